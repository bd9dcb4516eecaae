"""Finding x⋆ to rounding, apart from any run, and noticing when there is none or f is not convex."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from discretizations.core.arrays import EPS, Array, norm
from discretizations.core.functions import Penalty
from discretizations.core.proximal import conjugate_gradients
from nsa_ode.problems.linear import DENSE_HESSIAN, extreme_eigenvalue
from nsa_ode.problems.loss import Loss, Minimum, no_minimiser

_OUTSIDE_DOMAIN = (ArithmeticError, ValueError)  # a search may leave the region where a user's f makes sense
_UNBOUNDED = no_minimiser("f falls without bound")
_NOT_FOUND = Minimum(
    warning="No minimiser was found: the search did not converge, so x⋆, f⋆ and the energy are unknown. "
    "Pass x_star= if you know it, and any nonsmooth term as penalty=."
)


def _value(loss: Loss, x: Array) -> float:
    with suppress(*_OUTSIDE_DOMAIN):
        if not np.isnan(value := float(loss.value(x))):
            return value
    return np.inf


def _hessian(loss: Loss, x: Array) -> Array:
    hessian = np.nan_to_num(loss.hvp(x, np.eye(x.size)), posinf=0.0, neginf=0.0)
    return (hessian + hessian.T) / 2


def descend(loss: Loss, x0: Array, stop: Callable[[Array], bool] = lambda x: False) -> list[Array]:
    """L-BFGS, then Newton's method for as long as it gains. Gives the last few points, the best one last."""
    from scipy.optimize import minimize

    trail = [x0]

    def visit(x: Array) -> None:
        trail[:] = [*trail[-3:], x.copy()]
        if stop(x) or not norm(x) < 1e15 * (1 + norm(x0)):
            raise StopIteration

    def both(x: Array) -> tuple[float, Array]:
        value = _value(loss, x)
        return (value, loss.grad(x)) if np.isfinite(value) else (value, 0 * x)

    options = {"maxiter": 50 if loss.convex and x0.size <= DENSE_HESSIAN else 2000, "ftol": 1e-13, "gtol": 0}
    minimize(both, x0, jac=True, method="L-BFGS-B", callback=visit, options=options)
    with suppress(StopIteration):
        visit(trail.pop())
        for _ in range(100):
            if (better := _newton_step(loss, trail[-1])) is None:
                break
            visit(better)
    return trail


def _newton_step(loss: Loss, x: Array) -> Array | None:
    """A point that is clearly lower, or level with a clearly smaller gradient."""
    value, g = _value(loss, x), loss.grad(x)
    if not np.isfinite(g).all():
        return None
    if x.size > DENSE_HESSIAN:
        moves = [conjugate_gradients(lambda v: loss.hvp(x, v), -g, 1e-5, 5000), -g] if g.any() else []
    else:
        curvatures, axes = np.linalg.eigh(_hessian(loss, x))
        curved = abs(curvatures) > 30 * loss.precision * abs(curvatures).max()
        moves = [-axes[:, curved] @ (g @ axes[:, curved] / abs(curvatures[curved]))]
        moves += [-(1 + norm(x)) * g / norm(g)] if g.any() else []  # where f is flat
        moves += [axes[:, 0], -axes[:, 0]] if curvatures[0] < -1e-6 * abs(curvatures).max() else []  # a saddle
    level = 100 * loss.precision * abs(value)
    for move in moves:
        for length in 0.5 ** np.arange(0, 40, 2):
            trial = x + length * move
            reached = _value(loss, trial)
            flatter = lambda point=trial: norm(loss.grad(point)) < 0.9 * norm(g)
            if reached < value - level or (length == 1 and reached <= value + 1e-9 * (1 + abs(value)) and flatter()):
                return trial
    return None


def search(loss: Loss, x0: Array, start: Array | None = None, rays: bool = True) -> Minimum:
    """The minimum of a smooth loss. `start` is the problem's own x0, if the search begins elsewhere."""
    start, trail = x0 if start is None else start, descend(loss, x0)
    x = trail[-1]
    value, g = _value(loss, x), loss.grad(x)
    if not (np.isfinite(value) and norm(x) < 1e15 * (1 + norm(start))):
        return _UNBOUNDED
    reach, last = norm(x - start), x - trail[0]
    if rays and not loss.modulus() and g.any() and norm(last) > 1e-3 * reach:
        # The search was still on the move. If f falls behind it and not ahead, it would never have stopped.
        level = value + 100 * loss.precision * abs(value)
        for ray in ((x - trail[-2]) * reach / norm(x - trail[-2]), x - start):
            if _value(loss, x + ray) <= level < _value(loss, x - ray) and norm(x - trail[-2]) > 1e-5 * reach:
                return no_minimiser("f keeps falling as x goes to infinity")
    if not norm(g) <= 100 * loss.grad_noise(x) + 1e-8 * norm(loss.grad(start)):
        return _NOT_FOUND
    tidy = np.round(x, 5) + 0.0  # a flat minimum, such as that of x⁴, is only ever approached
    if _value(loss, tidy) <= value and norm(loss.grad(tidy)) <= norm(g):
        x = tidy
    return Minimum(x, _value(loss, x), "solved")


def composite_search(loss: Loss, penalty: Penalty, x0: Array, L: float) -> Minimum:
    """The minimum of f + φ by restarted FISTA, which doubles L whenever the gradient outruns it."""
    x = y = penalty.prox(x0, 0.0)
    count, least, since = 0, np.inf, 0
    for k in range(int(np.clip(2e10 / loss.size(x0.size)[1], 5000, 500_000))):
        g = loss.grad(y)
        new = penalty.prox(y - g / L, 1 / L)
        move, size = norm(new - y), norm(new) + norm(g) / L
        if not size < 1e15 * (1 + norm(x0)):
            return _UNBOUNDED
        if not loss.convex and move > 1e-8 * size and norm(loss.grad(new) - g) > 1.001 * L * move:
            L *= 2
            continue
        count = 0 if (y - new) @ (new - x) > 0 else count + 1
        x, y = new, new + count / (count + 3) * (new - x)
        if move < least:
            least, since = move, k
        if move <= EPS * size / 4 or (least <= 1e3 * loss.precision * size and k > 1.2 * since + 50):
            break
    if least > max(1e-11, 1e3 * loss.precision) * size:
        return _NOT_FOUND
    return Minimum(x, float(loss.value(x) + penalty.value(x)), "solved")


def curvature_range(loss: Loss, x0: Array, x_star: Array | None) -> tuple[float, float]:
    """The lowest and the largest curvature seen between x0 and x⋆, or around x0 if there is no x⋆."""
    g = loss.grad(x0)
    end = x0 - 0.1 * (1 + norm(x0)) * g / (norm(g) or 1) if x_star is None else x_star
    seen = [0.0]
    for share in np.linspace(0, 1, 9 if x0.size <= 30 else 3):
        x = x0 + share * (end - x0)
        with suppress(*_OUTSIDE_DOMAIN):
            if x.size <= 30:
                seen.extend(np.linalg.eigvalsh(_hessian(loss, x)))
            elif np.isfinite(loss.grad(x)).all():
                seen.append(extreme_eigenvalue(lambda v, at=x: loss.hvp(at, v), x.size, 1e-3))  # type: ignore[misc]
    return float(min(seen)), float(np.max(np.abs(seen)))
