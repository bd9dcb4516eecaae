"""Radau IIA collocation over long windows (Hairer and Wanner, Solving Ordinary Differential Equations II).

On a window the path is the polynomial that obeys the flow at 6 to 36 nodes. Newton's method finds it with one batch of
gradients an iteration. The method is L-stable, and no node lies at the start, so stiffness and r/t need no care.

    window      the nodes, and a polynomial through them
    reading     a flow's coefficients, read from its own `vector_field`
    linear      the states at the nodes, as a linear function of the gradients there
    gradients   those gradients, each time in the cheapest precision that will do
    forces      the equations of a window for a flow that could be read: the unknowns are the gradients
    curvature   the frozen Hessian that preconditions them
    resolvents  the small inverses, one for each of its eigenvalues
    states      the equations for any other flow: the unknowns are the states
    newton      the iteration that solves either
    defect      the check between the nodes, for a flow or an f that is not ours
    planning    the length and the number of nodes of the next window
    measures    gaps and gradients at the samples, from those at the nodes
    stepper     window after window
"""

from nsa_ode.solvers.collocation.reduced_system import hessian_cost
from nsa_ode.solvers.collocation.stepper import MAX_STATE, NAME, CollocationStepper, is_efficient_for, why_unsupported

__all__ = ["MAX_STATE", "NAME", "CollocationStepper", "hessian_cost", "is_efficient_for", "why_unsupported"]
