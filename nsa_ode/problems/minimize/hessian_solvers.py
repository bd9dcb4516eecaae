"""What a solve with the Hessian gives, whichever way it is done.

One eigendecomposition cannot see a curvature under 1e-16 of the largest, such as a column of timestamps has beside
an intercept. So the directions that it leaves in doubt are stretched, and measured again by Hessian products, which
for a loss on data see down to 1e-30.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from discretizations.core.arrays import Array, column, norm, squared
from discretizations.core.proximal import CGState
from nsa_ode.problems.losses import Loss
from nsa_ode.problems.matrices import DENSE_HESSIAN, MAX_SPECTRUM
from nsa_ode.problems.minimize.faces import ReducedModel
from nsa_ode.problems.spectra import eigenvalue_rtol

TIGHTEST = 1e-8  # the tolerance of an iterative solve near the minimum
_PRODUCTS = (100, 5000)  # the least and the most that one solve is allowed
_SOLVE_WORK = 2e10  # multiplications, or some seconds, for one solve where no factorisation can stand in
_BATCH_SPEED = 10  # the products that form a Hessian run this many times as fast as single ones
_CALL_COST = 1e5  # the overhead of one product in Python, in multiplications

_ROUNDS = 4  # two do for exact Hessian products, and differences may need more
_CLEAR = 1e-8  # an eigenvalue above this share of the largest has half its digits
_ABOVE_NOISE = 1e3  # or three digits, if the Hessian's asymmetry shows more error than rounding
_ALWAYS_CLEAR = 1e-2  # however noisy the Hessian, each round settles its largest eigenvalues
_NOISE_MARGIN = 3  # a slope under this many times its noise is not followed along a faint direction
_FLAT_MARGIN = 1e3  # nor along a flat one under this many, which covers a curvature just too small to count
_MEASURED_FLAT_MARGIN = 30  # where more counts as flat, a smaller slope must give it away
_LEAK = 1e-7  # the share of the gradient that shows along a faint or flat direction because that is not known exactly
_STRAY_ENTRY = 1e-12  # a smaller scaled entry of a flat direction is rounding

_TIGHT = 1e-5  # a looser solve may overlook a soft direction, which holds little of the residual and much of the gain
_PROJECTION = 1e-12  # the tolerance of a projection on the flat directions
_NO_FLAT_PART = 1e-6  # a smaller share of a vector is that projection's own error


@dataclass(frozen=True, eq=False, kw_only=True)
class NewtonSolution:
    """Newton's step in the free variables of a model."""

    move: Array
    decrement: float  # gᵀH⁻¹g, which is twice the gain that the model promises, in any units of x
    noise: float  # the decrement that the gradient's rounding could cause or hide
    deferred: float = 0.0  # the decrement along directions that this step leaves for a later one
    is_complete: bool = True  # the solve was tight enough for the decrement to be believed
    null_direction: Array | None = None  # a direction with a slope and no curvature to end it, of scaled length 1
    flat_slope: float = 0.0  # the most that the slope along such directions can be, rounding included
    concave: Array | None = None  # a direction of negative curvature


class HessianSolver(Protocol):
    @property
    def condition(self) -> float:
        """The square root of the scaled Hessian's condition number, flat directions aside, or 1 if not known."""

    def solve(self, model: ReducedModel, tolerance: float) -> NewtonSolution: ...

    def null_component(self, v: Array, metric: Array, *, with_weak: bool = False) -> Array | None:
        """The projection of v on the directions without curvature, orthogonal once multiplied by `metric`.

        None if there are no such directions. `with_faint` counts those too whose curvature may be rounding alone.
        """


class EigenSolver:
    def __init__(self, model: ReducedModel) -> None:
        self.scales = model.scales
        size = self.scales.size
        self.basis, self.signs = np.empty((size, 0)), np.empty(0)  # basisᵀ·H·basis = diag(signs)
        self.flat = np.empty((size, 0))
        doubtful = np.diag(1 / self.scales)
        if size:
            doubtful = self._settle(doubtful, model.hessian() / self.scales / self.scales[:, None], model, least=1.0)
        self.n_strong = self.signs.size  # the columns after these are faint: only a later round could see them
        for _ in range(_ROUNDS - 1):
            if not doubtful.size:
                break
            doubtful -= self.basis @ (self.signs[:, None] * (self.basis.T @ model.weak_hvp(doubtful)))
            doubtful = self._settle(doubtful, doubtful.T @ model.weak_hvp(doubtful), model, least=0.0)
        self.flat = np.hstack([self.flat, doubtful])
        self.flat /= self._lengths(self.flat)

    def _lengths(self, directions: Array) -> Array:
        return norm(column(self.scales, directions) * directions)

    def _settle(self, directions: Array, hessian: Array, model: ReducedModel, least: float) -> Array:
        """Sort directions with this Hessian into curved and flat ones, and hand back those that are still in doubt."""
        hessian = np.nan_to_num(hessian, posinf=0.0, neginf=0.0)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        directions = directions @ vectors
        largest = max(abs(values).max(), least)
        noise = max(abs(hessian - hessian.T).max(), eigenvalue_rtol(values.size) * largest)
        sizes = np.maximum(abs(values), noise)
        is_flat = sizes <= model.local.resolution * max(largest, 1.0) * self._lengths(directions) ** 2
        threshold = np.clip(_ABOVE_NOISE * noise, _CLEAR * largest, _ALWAYS_CLEAR * largest)
        is_clear = ~is_flat & (abs(values) >= threshold)
        self.basis = np.hstack([self.basis, directions[:, is_clear] / np.sqrt(abs(values[is_clear]))])
        self.signs = np.append(self.signs, np.sign(values[is_clear]))
        self.flat = np.hstack([self.flat, directions[:, is_flat]])
        in_doubt = ~is_flat & ~is_clear
        return np.asarray(directions[:, in_doubt] / np.sqrt(sizes[in_doubt]))

    @property
    def condition(self) -> float:
        lengths = self._lengths(self.basis)
        return float(lengths.max() / lengths.min()) if lengths.size else 1.0

    def solve(self, model: ReducedModel, tolerance: float = 0.0) -> NewtonSolution:
        """A negative curvature counts by its size, so that the step leads away from a saddle."""
        slopes, noise = self.basis.T @ model.grad, model.noise_along(self.basis, model.local.rounding_factor)
        is_doubtful = abs(slopes) <= _NOISE_MARGIN * noise
        is_doubtful[: self.n_strong] = False
        # A faint direction is not known exactly, so its slope is believed only once the firm ones have lost theirs.
        is_deferred = ~is_doubtful & (abs(slopes) <= _LEAK * norm(slopes[: self.n_strong]) * self._lengths(self.basis))
        is_deferred[: self.n_strong] = False
        followed = np.where(is_doubtful | is_deferred, 0.0, slopes)

        flat_slopes, flat_noise = self.flat.T @ model.grad, model.noise_along(self.flat, 1.0)
        margin = _MEASURED_FLAT_MARGIN if model.local.is_sampled else _FLAT_MARGIN
        allowance = margin * flat_noise + _LEAK * norm(model.grad / self.scales)
        downhill = -self.flat @ np.where(abs(flat_slopes) > allowance, flat_slopes, 0.0)
        downhill = downhill / (abs(downhill).max(initial=0.0) or 1.0)  # or else its square may underflow
        concave = np.flatnonzero(self.signs[: self.n_strong] < 0)
        return NewtonSolution(
            move=-self.basis @ followed,
            decrement=float(squared(followed)),
            noise=float(squared(noise[~is_deferred]) + squared(slopes[is_doubtful])),
            deferred=float(squared(slopes[is_deferred]) + squared(noise[is_deferred])),
            null_direction=downhill / self._lengths(downhill) if downhill.any() else None,
            flat_slope=float(norm(abs(flat_slopes) + flat_noise)),
            concave=self.basis[:, concave[0]] if concave.size else None,
        )

    def to_stationary(self, model: ReducedModel) -> Array:
        """The move to where the gradient vanishes, be that a minimum, a saddle or a maximum."""
        return -self.basis @ (self.signs * (self.basis.T @ model.grad))

    def null_component(self, v: Array, metric: Array, *, with_weak: bool = False) -> Array | None:
        directions = np.hstack([self.flat, self.basis[:, self.n_strong :]]) if with_weak else self.flat
        if not directions.size:
            return None
        # In another metric, an entry that is only rounding could outweigh the true ones.
        scaled = self.scales[:, None] * directions
        directions = np.where(abs(scaled) > _STRAY_ENTRY * norm(scaled), directions, 0.0)
        directions /= norm(metric[:, None] * directions)
        return np.asarray(directions @ np.linalg.lstsq(metric[:, None] * directions, metric * v)[0])


class _CGResult(NamedTuple):
    x: Array
    residual: float
    least_curvature: float  # the smallest Rayleigh quotient dᵀHd/dᵀd of a search direction, in scaled variables
    null_direction: Array | None  # the direction of zero or negative curvature that ended the solve, if any


def _truncated_cg(model: ReducedModel, b: Array, scales: Array, atol: float, max_steps: int, flat: float) -> _CGResult:
    """Solve H·x = b by CG with the preconditioner diag(scales²). Stop at a scaled curvature of `flat` or less."""
    state, least_curvature, null_direction = CGState.start(b / scales), 1.0, None
    while state.steps < max_steps and not state.squared_residual <= atol**2:
        image = model.hvp(state.direction / scales) / scales
        curvature, squared_length = float(state.direction @ image), float(squared(state.direction))
        if not curvature > flat * squared_length:
            null_direction = state.direction / scales / squared_length**0.5
            break
        least_curvature = min(least_curvature, curvature / squared_length)
        state = state.advance(image)
    return _CGResult(state.x / scales, float(state.squared_residual) ** 0.5, least_curvature, null_direction)


@dataclass(frozen=True, eq=False)
class CGSolver:
    model: ReducedModel
    limit: int  # of Hessian products in one solve

    condition = 1.0

    def solve(self, model: ReducedModel, tolerance: float) -> NewtonSolution:
        scales, x = model.scales, model.local.x[model.face.free]
        slope, noise = float(norm(model.grad / scales)), float(norm(model.noise / scales))
        target = max(tolerance * slope, noise)
        solution = _truncated_cg(model, -model.grad, scales, target, self.limit, model.local.resolution)

        # What the residual and the noise may hide. A soft direction that no solve met shows in x, which is long there.
        left, length = solution.residual + noise, float(norm(scales * x))
        softest = (
            min(solution.least_curvature, abs(float(x @ model.hvp(x))) / length**2)
            if length
            else solution.least_curvature
        )
        hidden = left**2 / softest if left < softest * length or not length else left * length
        return NewtonSolution(
            move=solution.x,
            decrement=abs(float(model.grad @ solution.x)),
            noise=hidden if solution.residual <= noise else hidden * (noise / left) ** 2,
            is_complete=solution.residual <= max(min(tolerance, _TIGHT) * slope, noise),
            null_direction=solution.null_direction,
            flat_slope=0.0 if solution.residual <= target else slope + noise,
        )

    def null_component(self, v: Array, metric: Array, *, with_weak: bool = False) -> Array | None:
        """v less the shortest vector with the same image, which is what conjugate gradients find."""
        image = self.model.hvp(v)
        target = _PROJECTION * float(norm(image / metric))
        curved = _truncated_cg(self.model, image, metric, target, self.limit, 0.0)
        if curved.residual > target or norm(metric * (v - curved.x)) <= _NO_FLAT_PART * norm(metric * v):
            return None
        return v - curved.x


class SolverSelector:
    """Picks the way to solve with each Hessian: a large one is factored only once iterating has failed on it."""

    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self.largest_factored = DENSE_HESSIAN
        self.unfinished = 0
        self._kept: dict[tuple[bytes, int | None], EigenSolver] = {}

    def solve(
        self, model: ReducedModel, tolerance: float = TIGHTEST, *, factor_if_need_be: bool = True
    ) -> tuple[HessianSolver, NewtonSolution]:
        size = model.face.free.size
        if size > self.largest_factored:
            iterative = CGSolver(model, self._product_limit(model))
            step = iterative.solve(model, tolerance)
            has_converged = not step.flat_slope
            if has_converged or size > MAX_SPECTRUM or not factor_if_need_be:
                self.unfinished += 0 if has_converged else 1
                return iterative, step
            self.largest_factored = MAX_SPECTRUM
        key = model.face.free.tobytes(), model.face.pivot
        if not (self.loss.quadratic and key in self._kept):
            self._kept = {key: EigenSolver(model)}
        return self._kept[key], self._kept[key].solve(model)

    def _product_limit(self, model: ReducedModel) -> int:
        """As many as take the time of a factorisation."""
        size, cost = model.face.free.size, self.loss.size(model.local.x.size).cost
        work = size * cost / _BATCH_SPEED + size**3 if size <= MAX_SPECTRUM else _SOLVE_WORK
        return int(np.clip(work / (cost + _CALL_COST), *_PRODUCTS))
