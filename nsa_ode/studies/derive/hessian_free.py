"""A derived equation X'' = c·HV + …, with a constant c, as a system that needs no Hessian.

With W = X' − c∇f it is X' = W + c∇f and W' = …. That costs one gradient, and is continuous where the Hessian jumps.
Most equations of order 2 are of this kind, and so is the flow that a user's method gets unasked.
"""

from dataclasses import dataclass, fields
from functools import cached_property

from discretizations.core.arrays import Array, Scalar
from discretizations.core.objective import Objective
from nsa_ode.flows.base import State
from nsa_ode.studies.derive.evaluation import by_tree
from nsa_ode.studies.derive.ode import DerivedODE
from nsa_ode.symbolic.modified_equation import Terms
from nsa_ode.symbolic.modified_equation.trees import G, V

_HV = (V,)


def without_hessian(ode: DerivedODE) -> DerivedODE:
    """The same flow in the variables X and W, if it has such a form."""
    coefficients = by_tree(ode.derivation.expansion.force)
    curved = {tree for tree in coefficients if not isinstance(tree, str) and tree != G}
    if ode.time_order != 2 or curved != {_HV}:
        return ode
    if not coefficients[_HV].free_symbols <= {symbol for symbol in ode._values if symbol.name in ode.values}:
        return ode  # it changes with t, or with the problem
    return _HessianFree(**{field.name: getattr(ode, field.name) for field in fields(ode) if field.init})


@dataclass(frozen=True, kw_only=True, repr=False)
class _HessianFree(DerivedODE):
    variables = ("x", "w")
    invariant = DerivedODE.invariant  # a subclass inherits no claim

    def initial_state(self, problem: Objective) -> State:
        x, v = super().initial_state(problem)
        return x, v - self._c * problem.grad(x)

    def vector_field(self, t: Scalar, state: State, problem: Objective) -> State:
        x, w = state
        g = problem.grad(x)
        v = w + self._c * g
        return v, self._sum(self._rest, problem)(t, x, v, problem, g)

    def initial_slope(self, state: State, problem: Objective) -> State | None:
        x, v = self.report(self.t0, state, problem).values()
        slope = super().initial_slope((x, v), problem)
        return None if slope is None else (v, slope[1] - self._c * problem.hvp(x, v))

    def report(self, t: Scalar, state: State, problem: Objective) -> dict[str, Array]:
        x, w = state
        return {"x": x, "v": w + self._c * problem.grad(x)}

    @cached_property
    def _c(self) -> float:
        return float(by_tree(self._expansion.force)[_HV].xreplace(self._values))

    @cached_property
    def _rest(self) -> Terms:
        return tuple(term for term in self._expansion.force if term.tree != _HV)
