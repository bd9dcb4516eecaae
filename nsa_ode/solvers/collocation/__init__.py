"""Radau IIA collocation of high order (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.5).

A step is called a window, since it spans many oscillations. On it the solution is the polynomial that satisfies the ODE
at 6 to 36 nodes. Newton's method finds it with one batch of gradients in each iteration. The method is L-stable, and no
node lies at a window's start, so neither stiffness nor a singular r/t needs special care.

    window          the Radau rule, and polynomials on its nodes
    reduced_system  the equations of a flow with a `LinearStructure`, whose unknowns are the gradients at the nodes
    full_system     the equations of any other flow, whose unknowns are the states at the nodes
    newton          the iteration that solves either, and the interface that both offer
    step_control    the error estimates, and the next window's length and number of nodes
    dense_output    gaps and gradients at the samples, from the gradients at the nodes
    stepper         the loop over windows, in NumPy and on the compiled kernel
"""

from nsa_ode.solvers.collocation.reduced_system import hessian_cost
from nsa_ode.solvers.collocation.stepper import (
    MAX_STATE,
    NAME,
    CollocationStepper,
    CompiledStepper,
    is_efficient_for,
    releases_the_gil,
    why_unsupported,
)

__all__ = [
    "MAX_STATE",
    "NAME",
    "CollocationStepper",
    "CompiledStepper",
    "hessian_cost",
    "is_efficient_for",
    "releases_the_gil",
    "why_unsupported",
]
