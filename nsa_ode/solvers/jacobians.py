"""The derivative of a system's field, as implicit solvers need it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from discretizations.core.arrays import EPS, TINY, Array, norm
from discretizations.core.objective import Smooth
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.system import System

Jacobian = Callable[[Array], Array]  # from directions, one a column, to the changes of the field along them

_DIFFERENCE = 10 * EPS**0.5  # the length of a difference, as a share of the state: rounding and bending balance


@dataclass(frozen=True, eq=False)
class _Tangent(Smooth):
    """The quadratic whose Hessian is that of `inner` at x."""

    inner: Smooth
    x: Array

    def grad(self, x: Array) -> Array:
        return self.inner.hvp(self.x, x)

    def hvp(self, x: Array, v: Array) -> Array:
        return self.inner.hvp(self.x, v)


def is_linear(system: System) -> bool:
    """Whether the field is linear in the state and the gradient, with a point of f as its first variable."""
    return not system.flow.switches and system.capabilities.linear and system.spec.shapes[0] == system.problem.x0.shape


def jacobian(system: System, t: float, y: Array, tolerance: Tolerance) -> Jacobian:
    """For a linear flow, the same flow on f's tangent quadratic. For any other, differences.

    What is not finite counts as zero, so that a solver shortens its step and does not fail in its linear algebra.
    """
    if is_linear(system):
        system = system.with_smooth(_Tangent(system.problem.smooth, y[: system.problem.x0.size].copy()))
        base, length = 0 * y, 1.0
    else:
        base, length = y.copy(), _DIFFERENCE * float(norm(y) + tolerance.at(y) / tolerance.rtol)
    slope = system.field(t, base)[:, None]

    def applied(directions: Array) -> Array:
        scale = length / (norm(directions) + TINY**0.5)
        changes = (system.fields(np.full(len(scale), t), base[:, None] + scale * directions) - slope) / scale
        return np.where(np.isfinite(changes), changes, 0.0)

    return applied
