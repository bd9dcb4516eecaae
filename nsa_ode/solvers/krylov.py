"""An implicit solver for states too large for a Jacobian: BDF of orders 1 to 5, with Newton's method and GMRES.

SciPy's own BDF must factorise a matrix. This one needs only Jacobian-vector products. It is the variable-coefficient
form (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, III.5): every formula comes from the
polynomial through the last few points, so the steps may have any length.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver
from scipy.sparse.linalg import LinearOperator, gmres

from discretizations.core.arrays import EPS, TINY, Array, norm
from nsa_ode.solvers.linear_structure import Jacobian

_MAX_ORDER = 5  # beyond it the formulas are hardly stable
_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.8, 0.2, 3.0  # on a change of the step
_NEWTON_STEPS, _NEWTON_TOLERANCE = 4, 0.03  # the latter is relative to the step's tolerance
_GMRES = {"rtol": 1e-4, "restart": 60, "maxiter": 10}


def _lagrange(nodes: Array, t: Array) -> Array:
    """The weight of each node's value in the polynomial through them all, for each of the times t."""
    weights = np.ones((len(nodes), len(t)))
    for j, node in enumerate(nodes):
        for other in np.delete(nodes, j):
            weights[j] *= (t - other) / (node - other)
    return weights


class _Polynomial(DenseOutput):  # type: ignore[misc]
    """The polynomial through `values`, one a row, at `nodes`, the latest first."""

    def __init__(self, nodes: Array, values: Array) -> None:
        super().__init__(nodes[1], nodes[0])
        self.nodes, self.values = nodes, values

    def _call_impl(self, t: Array) -> Array:
        changes = (self.values - self.values[0]).T @ _lagrange(self.nodes, np.atleast_1d(t))
        states: Array = self.values[0][:, None] + changes
        return states if t.ndim else states[:, 0]


class KrylovBDF(OdeSolver):  # type: ignore[misc]
    """The root mean square of a step's error is held under `atol`, which the caller may change between steps."""

    t: float
    y: Array

    def __init__(
        self,
        field: Callable[[float, Array], Array],
        t: float,
        y: Array,
        end: float,
        jacobian: Callable[[float, Array], Jacobian],
        atol: Array,
        first_step: float,
    ) -> None:
        super().__init__(field, t, y, end, vectorized=False)
        self.jacobian, self.atol, self.max_step = jacobian, atol, np.inf
        self.length, self.order, self.equal_steps = first_step, 1, 0
        # The latest point comes first. The one before the start is extrapolated, to give the first prediction a slope.
        self.nodes = np.array([t, t - first_step])
        self.values = np.array([y, y - first_step * field(t, y)])

    def _step_impl(self) -> tuple[bool, str | None]:
        while self.length > 10 * EPS * self.t + TINY:
            t = min(self.t + min(self.length, self.max_step), self.t_bound)
            y = self._corrected(t)
            error = np.inf if y is None else self._error(t, y, self.order)
            if y is not None and error <= 1:
                self._accept(t, y)
                return True, None
            self.length, self.equal_steps = (t - self.t) * max(self._factor(error, self.order), _MIN_FACTOR), 0
        return False, self.TOO_SMALL_STEP

    def _predicted(self, t: float, order: int) -> Array:
        return _Polynomial(self.nodes[: order + 1], self.values[: order + 1])._call_impl(np.array(t))

    def _weight(self, t: float, order: int) -> float:
        """γ in the formula y = ψ + γ·field(t, y)."""
        return float(1 / np.sum(1 / (t - self.nodes[:order])))

    def _corrected(self, t: float) -> Array | None:
        """The y at which the polynomial through it and the last points has the slope of the field."""
        nodes, gamma = self.nodes[: self.order], self._weight(t, self.order)
        weights = gamma * _lagrange(nodes, np.array([t]))[:, 0] / (t - nodes)
        psi = self.y + weights @ (self.values[: self.order] - self.y)
        y, shape = self._predicted(t, self.order), (self.n, self.n)
        derivative = self.jacobian(t, y)
        newton = LinearOperator(shape, lambda d: d - gamma * derivative(d.reshape(-1, 1))[:, 0], dtype=float)
        for _ in range(_NEWTON_STEPS):
            residual = psi + gamma * self.fun(t, y) - y
            if not np.isfinite(residual).all():
                return None
            move: Array = gmres(newton, residual, **_GMRES)[0]
            y = y + move
            if norm(move) <= _NEWTON_TOLERANCE * norm(self.atol) + EPS * norm(y):
                return y
        return None

    def _error(self, t: float, y: Array, order: int) -> float:
        """What the step's error would be at this order, relative to the tolerance."""
        error = norm(y - self._predicted(t, order)) * self._weight(t, order) / (t - self.nodes[order])
        return float(error / (norm(self.atol) + EPS * norm(y)))

    @staticmethod
    def _factor(error: float, order: int) -> float:
        return float(min(_SAFETY * (error + TINY) ** (-1 / (order + 1)), _MAX_FACTOR))

    def _accept(self, t: float, y: Array) -> None:
        used, self.equal_steps = self.order, self.equal_steps + 1
        if self.equal_steps > used:  # changing any sooner could make the formulas unstable
            orders = range(max(used - 1, 1), min(used + 1, _MAX_ORDER, len(self.nodes) - 1) + 1)
            factor, self.order = max((self._factor(self._error(t, y, order), order), order) for order in orders)
            self.length, self.equal_steps = min(self.length, self.max_step) * factor, 0
        self.nodes = np.append(t, self.nodes[:_MAX_ORDER])
        self.values = np.vstack([y, self.values[:_MAX_ORDER]])
        self.t, self.y = t, y
        self._last_step = _Polynomial(self.nodes[: used + 1], self.values[: used + 1])

    def _dense_output_impl(self) -> _Polynomial:
        return self._last_step
