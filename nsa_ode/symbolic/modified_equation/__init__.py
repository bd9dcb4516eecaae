"""Expands a method in its time step h, which gives the ODE that its iterates follow.

`steps` reads the method, `relations` eliminates its state, `equation` turns shifts into derivatives, and `start`
finds where the flow must begin. `expand` does all four. Each coefficient is exact.
"""

from nsa_ode.symbolic.modified_equation.b_series import Term, Terms
from nsa_ode.symbolic.modified_equation.expansion import Derivation, Expansion, InitialCondition, expand
from nsa_ode.symbolic.modified_equation.laurent import H

__all__ = ["Derivation", "Expansion", "H", "InitialCondition", "Term", "Terms", "expand"]
