"""Proximal steps that have no closed form, solved to rounding. One that fails comes out as NaN."""

from collections.abc import Callable
from typing import Any

from discretizations.core.arrays import EPS, TINY, Array, Scalar, dot, norm, squared, where, while_loop

Operator = Callable[[Array], Array]


def conjugate_gradients(apply: Operator, b: Array, rtol: float, limit: int) -> Array:
    """Solve apply(x) = b. Ours because SciPy's cannot be traced and JAX's cannot run without JAX."""

    def improve(carry: Any) -> Any:
        x, residual, direction, size, count = carry
        image = apply(direction)
        length = size / dot(direction, image)
        residual = residual - length * image
        new_size = squared(residual)
        return x + length * direction, residual, residual + new_size / size * direction, new_size, count + 1

    scale = abs(b).max() + TINY  # squares of a converged run's residuals would underflow
    unit = b / scale
    unfinished = lambda carry: (carry[3] > rtol**2) & (carry[4] < limit)
    return scale * while_loop(unfinished, improve, (0 * b, unit, unit, squared(unit), 0), like=b)[0]


def smooth_prox(grad: Operator, hvp: Callable[[Array, Array], Array], v: Array, step: Scalar, noise: Scalar) -> Array:
    """Solve u + step·∇f(u) = v by Newton's method, halving each move until the residual falls."""
    residual_at = lambda u: u - v + step * grad(u)
    start = residual_at(v)
    scale = norm(v) + 1e-100
    rounding = 2 * EPS * scale + step * noise

    def newton(carry: Any) -> Any:
        u, residual, _, count = carry
        size = norm(residual)
        move = conjugate_gradients(lambda w: w + step * hvp(u, w), -residual, 1e-6, 20 + 5 * v.size)
        shortest = where(size > 1e4 * rounding, 1e-9, 1.0)
        too_long = lambda trial: ~(norm(trial[1]) < size) & (trial[0] > shortest)
        halve = lambda trial: (trial[0] / 2, residual_at(u + trial[0] / 2 * move))
        length, reached = while_loop(too_long, halve, (1.0, residual_at(u + move)), like=start)
        better = norm(reached) < size
        return where(better, u + length * move, u), where(better, reached, residual), better, count + 1

    unfinished = lambda carry: (norm(carry[1]) > rounding) & carry[2] & (carry[3] < 200)
    u, residual, _, _ = while_loop(unfinished, newton, (v, start, True, 0), like=start)
    return u * where(norm(residual) <= 1e-9 * (scale + norm(u)) + 100 * rounding, 1.0, float("nan"))


def composite_prox(
    grad: Operator, penalty_prox: Callable[[Array, Scalar], Array], v: Array, step: Scalar, L: Scalar
) -> Array:
    """The proximal point of f + φ, by accelerated forward-backward steps on its strongly convex problem."""
    inner = 1 / (L + 1 / step)
    root = (inner / step) ** 0.5

    def advance(carry: Any) -> Any:
        u, y, _, count = carry
        new = penalty_prox(y - inner * (grad(y) + (y - v) / step), inner)
        change = norm(new - y) / (norm(new) + norm(v) + TINY)
        return new, new + (1 - root) / (1 + root) * (new - u), change, count + 1

    unfinished = lambda carry: (carry[2] > EPS) & (carry[3] < 20 + 80 / root)
    u, _, change, _ = while_loop(unfinished, advance, (v, v, 1.0, 0), like=v)
    return u * where(change < 1e-9, 1.0, float("nan"))
