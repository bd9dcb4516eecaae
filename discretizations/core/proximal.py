"""Proximal maps that have no closed form, solved iteratively to rounding. A solve that fails returns NaN.

Each loop is a `while_loop` over a named tuple, so that the same code runs in NumPy and compiles in JAX.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import (
    EPS,
    TINY,
    Array,
    Condition,
    Scalar,
    dot,
    is_numpy,
    namespace,
    norm,
    squared,
    where,
    while_loop,
)

VectorMap = Callable[[Array], Array]
LinearSolver = Callable[[VectorMap, Array, float, int], Array]  # of (apply, b, rtol, max_steps)

_SOLVED = 1e-9  # a relative residual above this is a failure
_ROUNDING_MARGIN = 100  # unless it is within this many times the expected rounding error
_NEWTON_STEPS = 200  # a convex f needs a handful; this only ends a hopeless case
_LINEAR_RTOL = 1e-6  # each Newton step then gains six digits, and two or three reach rounding
_SHORTEST_MOVE = 1e-9  # backtracking gives up at this fraction of Newton's step
_NEAR_ROUNDING = 1e4  # no backtracking once the residual is within this many rounding errors
_E_FOLDINGS = 80  # allow enough accelerated steps to reduce the error by e⁸⁰, which is about 1/ε²
_FEW_UNKNOWNS = 30  # up to this, forming a matrix is faster than GMRES
_KRYLOV_VECTORS = 500  # GMRES restarts after this many, which bounds its memory
_RESTARTS = 5
_SPARE_STEPS = 20  # added to each limit, for tiny problems


class CGState(NamedTuple):
    """The recurrence of conjugate gradients for A·x = b (Hestenes and Stiefel, 1952). The caller decides when to stop.

    SciPy's `cg` cannot be traced, JAX's needs JAX, and neither shows the curvature dᵀAd that it meets.
    """

    x: Array
    residual: Array
    direction: Array
    squared_residual: Array
    steps: int

    @classmethod
    def start(cls, b: Array) -> "CGState":
        return cls(0 * b, b, b, squared(b), 0)

    def advance(self, image: Array) -> "CGState":
        """One iteration, where `image` is A·direction."""
        alpha = self.squared_residual / dot(self.direction, image)
        residual = self.residual - alpha * image
        squared_residual = squared(residual)
        direction = residual + squared_residual / self.squared_residual * self.direction
        return CGState(self.x + alpha * self.direction, residual, direction, squared_residual, self.steps + 1)


def conjugate_gradients(apply: VectorMap, b: Array, rtol: float, max_steps: int) -> Array:
    """Solve apply(x) = b for a symmetric positive definite map, until |residual| ≤ rtol·max|b|."""

    def unfinished(now: CGState) -> Condition:
        return (now.squared_residual > rtol**2) & (now.steps < max_steps)

    scale: float = abs(b).max() + TINY  # late in a run, b is so small that its square would underflow
    end = while_loop(unfinished, lambda now: now.advance(apply(now.direction)), CGState.start(b / scale), like=b)
    return scale * end.x


def solve_unsymmetric(apply: VectorMap, b: Array, rtol: float, max_steps: int) -> Array:
    """Solve apply(x) = b for any linear map that takes batches: directly if it is small, and else by GMRES."""
    if b.size <= _FEW_UNKNOWNS:
        matrix = apply(np.eye(b.size))
        with suppress(np.linalg.LinAlgError):
            solution: Array = namespace(matrix, b).linalg.solve(matrix, b)
            return solution
        return np.nan * b
    scale: float = abs(b).max() + TINY
    restart = min(b.size, max_steps, _KRYLOV_VECTORS)
    if is_numpy(b):
        from scipy.sparse import linalg

        operator = linalg.LinearOperator((b.size, b.size), apply, dtype=float)
        solution = linalg.gmres(operator, b / scale, rtol=rtol, restart=restart, maxiter=_RESTARTS)[0]
    else:
        from jax.scipy.sparse import linalg as traced

        gmres: Callable[..., tuple[Array, object]] = traced.gmres
        solution = gmres(apply, b / scale, tol=rtol, restart=restart, maxiter=_RESTARTS, solve_method="incremental")[0]
    return scale * solution


class _Newton(NamedTuple):
    u: Array
    residual: Array
    improved: Condition
    steps: int


class _Trial(NamedTuple):
    length: float
    residual: Array


def smooth_prox(
    grad: VectorMap,
    hvp: Callable[[Array, Array], Array],
    v: Array,
    step: Scalar,
    noise: Scalar,
    solve: LinearSolver = conjugate_gradients,
    guess: Array | None = None,
) -> Array:
    """Solve u + step·∇f(u) = v by Newton's method from `guess` or v, backtracking on the residual.

    `noise` is the gradient's error. A field that is no gradient needs `solve_unsymmetric` for its linear systems.
    """

    def residual_at(u: Array) -> Array:
        return u - v + step * grad(u)

    first = v if guess is None else guess
    start = residual_at(first)
    scale = norm(v) + TINY ** (1 / 3)  # at v = 0, squares of the rounding must not underflow
    rounding = 2 * EPS * scale + step * noise

    def unfinished(now: _Newton) -> Condition:
        go_on: Condition = (norm(now.residual) > rounding) & now.improved & (now.steps < _NEWTON_STEPS)
        return go_on

    def newton(now: _Newton) -> _Newton:
        u, size = now.u, norm(now.residual)
        limit = _SPARE_STEPS + 5 * v.size  # n steps suffice in exact arithmetic
        move = solve(lambda w: w + step * hvp(u, w), -now.residual, _LINEAR_RTOL, limit)
        shortest = where(size > _NEAR_ROUNDING * rounding, _SHORTEST_MOVE, 1.0)

        def too_long(trial: _Trial) -> Condition:
            return ~(norm(trial.residual) < size) & (trial.length > shortest)

        def halved(trial: _Trial) -> _Trial:
            return _Trial(trial.length / 2, residual_at(u + trial.length / 2 * move))

        length, reached = while_loop(too_long, halved, _Trial(1.0, residual_at(u + move)), like=start)
        better = norm(reached) < size
        return _Newton(where(better, u + length * move, u), where(better, reached, now.residual), better, now.steps + 1)

    end = while_loop(unfinished, newton, _Newton(first, start, True, 0), like=start)
    solved = norm(end.residual) <= _SOLVED * (scale + norm(end.u)) + _ROUNDING_MARGIN * rounding
    return end.u * where(solved, 1.0, np.nan)


class _Accelerated(NamedTuple):
    u: Array
    ahead: Array  # the extrapolated point
    change: Scalar  # of the last step, relative to the size of the point
    steps: int


def composite_prox(
    grad: VectorMap, penalty_prox: Callable[[Array, Scalar], Array], v: Array, step: Scalar, L: Scalar
) -> Array:
    """The u that minimises f(u) + φ(u) + |u − v|²/(2·step), by accelerated proximal gradient.

    The smooth part has the condition number κ = 1 + step·L, so the momentum is the constant (√κ − 1)/(√κ + 1).
    """
    inner_step = 1 / (L + 1 / step)
    rate = (inner_step / step) ** 0.5  # 1/√κ, the fraction of the error that each step removes

    def unfinished(now: _Accelerated) -> Condition:
        return (now.change > EPS) & (now.steps < _SPARE_STEPS + _E_FOLDINGS / rate)

    def advance(now: _Accelerated) -> _Accelerated:
        u = penalty_prox(now.ahead - inner_step * (grad(now.ahead) + (now.ahead - v) / step), inner_step)
        change = norm(u - now.ahead) / (norm(u) + norm(v) + TINY)
        return _Accelerated(u, u + (1 - rate) / (1 + rate) * (u - now.u), change, now.steps + 1)

    end = while_loop(unfinished, advance, _Accelerated(v, v, 1.0, 0), like=v)
    return end.u * where(end.change < _SOLVED, 1.0, np.nan)
