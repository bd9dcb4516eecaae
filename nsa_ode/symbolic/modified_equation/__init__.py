"""The modified equation of a method: the ODE that its iterates follow, as an exact series in the time step h.

This is backward error analysis of a multistep method; see Hairer, Lubich and Wanner, Geometric Numerical Integration,
chapters IX and XV. `expansion.expand` runs these stages in turn:

    steps              traces the method's step as a linear map, and finds how its parameters scale with η
    clock              assigns a time to each iterate
    equation           eliminates the state, and turns shifts in time into derivatives
    initial_condition  finds where the ODE must start in order to reach its order

They compute with the scalar series of `laurent` and the vector series of `b_series`.
"""

from nsa_ode.symbolic.modified_equation.b_series import Term, Terms
from nsa_ode.symbolic.modified_equation.expansion import Derivation, Expansion, InitialCondition, expand
from nsa_ode.symbolic.modified_equation.laurent import H

__all__ = ["Derivation", "Expansion", "H", "InitialCondition", "Term", "Terms", "expand"]
