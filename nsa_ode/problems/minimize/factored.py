"""Newton's step from a basis in which the Hessian is the identity.

One eigendecomposition cannot see a curvature under 1e-16 of the largest, such as a column of timestamps has beside
an intercept. So the directions that it leaves in doubt are stretched, and measured again by Hessian products, which
for a loss on data see down to 1e-30.
"""

import numpy as np

from discretizations.core.arrays import Array, column, norm, squared
from nsa_ode.problems.minimize.faces import Model
from nsa_ode.problems.minimize.step import Step
from nsa_ode.problems.spectra import rounding_share

_ROUNDS = 4  # two do for exact Hessian products, and differences may need more
_CLEAR = 1e-8  # an eigenvalue above this share of the largest has half its digits
_ABOVE_NOISE = 1e3  # or three digits, if the Hessian's asymmetry shows more error than rounding
_ALWAYS_CLEAR = 1e-2  # however noisy the Hessian, each round settles its largest eigenvalues
_NOISE_MARGIN = 3  # a slope under this many times its noise is not followed along a faint direction
_FLAT_MARGIN = 1e3  # nor along a flat one under this many, which covers a curvature just too small to count
_MEASURED_FLAT_MARGIN = 30  # where more counts as flat, a smaller slope must give it away
_LEAK = 1e-7  # the share of the gradient that shows along a faint or flat direction because that is not known exactly
_STRAY_ENTRY = 1e-12  # a smaller scaled entry of a flat direction is rounding


class Factored:
    def __init__(self, model: Model) -> None:
        self.scales = model.scales
        size = self.scales.size
        self.basis, self.signs = np.empty((size, 0)), np.empty(0)  # basisᵀ·H·basis = diag(signs)
        self.flat = np.empty((size, 0))
        doubtful = np.diag(1 / self.scales)
        if size:
            doubtful = self._settle(doubtful, model.hessian() / self.scales / self.scales[:, None], model, least=1.0)
        self.firm = self.signs.size  # the columns after these are faint: only a later round could see them
        for _ in range(_ROUNDS - 1):
            if not doubtful.size:
                break
            doubtful -= self.basis @ (self.signs[:, None] * (self.basis.T @ model.faint_hvp(doubtful)))
            doubtful = self._settle(doubtful, doubtful.T @ model.faint_hvp(doubtful), model, least=0.0)
        self.flat = np.hstack([self.flat, doubtful])
        self.flat /= self._lengths(self.flat)

    def _lengths(self, directions: Array) -> Array:
        return norm(column(self.scales, directions) * directions)

    def _settle(self, directions: Array, hessian: Array, model: Model, least: float) -> Array:
        """Sort directions with this Hessian into curved and flat ones, and hand back those that are still in doubt."""
        hessian = np.nan_to_num(hessian, posinf=0.0, neginf=0.0)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        directions = directions @ vectors
        largest = max(abs(values).max(), least)
        noise = max(abs(hessian - hessian.T).max(), rounding_share(values.size) * largest)
        sizes = np.maximum(abs(values), noise)
        is_flat = sizes <= model.here.resolution * max(largest, 1.0) * self._lengths(directions) ** 2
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

    def step(self, model: Model, tolerance: float = 0.0) -> Step:
        """A negative curvature counts by its size, so that the step leads away from a saddle."""
        slopes, noise = self.basis.T @ model.grad, model.noise_along(self.basis, model.here.gain)
        is_doubtful = abs(slopes) <= _NOISE_MARGIN * noise
        is_doubtful[: self.firm] = False
        # A faint direction is not known exactly, so its slope is believed only once the firm ones have lost theirs.
        is_deferred = ~is_doubtful & (abs(slopes) <= _LEAK * norm(slopes[: self.firm]) * self._lengths(self.basis))
        is_deferred[: self.firm] = False
        followed = np.where(is_doubtful | is_deferred, 0.0, slopes)

        flat_slopes, flat_noise = self.flat.T @ model.grad, model.noise_along(self.flat, 1.0)
        margin = _MEASURED_FLAT_MARGIN if model.here.is_measured else _FLAT_MARGIN
        allowance = margin * flat_noise + _LEAK * norm(model.grad / self.scales)
        downhill = -self.flat @ np.where(abs(flat_slopes) > allowance, flat_slopes, 0.0)
        downhill = downhill / (abs(downhill).max(initial=0.0) or 1.0)  # or else its square may underflow
        concave = np.flatnonzero(self.signs[: self.firm] < 0)
        return Step(
            move=-self.basis @ followed,
            decrement=float(squared(followed)),
            noise=float(squared(noise[~is_deferred]) + squared(slopes[is_doubtful])),
            deferred=float(squared(slopes[is_deferred]) + squared(noise[is_deferred])),
            stray=downhill / self._lengths(downhill) if downhill.any() else None,
            flat_slope=float(norm(abs(flat_slopes) + flat_noise)),
            concave=self.basis[:, concave[0]] if concave.size else None,
        )

    def to_stationary(self, model: Model) -> Array:
        """The move to where the gradient vanishes, be that a minimum, a saddle or a maximum."""
        return -self.basis @ (self.signs * (self.basis.T @ model.grad))

    def flat_part(self, v: Array, metric: Array, *, with_faint: bool = False) -> Array | None:
        directions = np.hstack([self.flat, self.basis[:, self.firm :]]) if with_faint else self.flat
        if not directions.size:
            return None
        # In another metric, an entry that is only rounding could outweigh the true ones.
        scaled = self.scales[:, None] * directions
        directions = np.where(abs(scaled) > _STRAY_ENTRY * norm(scaled), directions, 0.0)
        directions /= norm(metric[:, None] * directions)
        return np.asarray(directions @ np.linalg.lstsq(metric[:, None] * directions, metric * v)[0])
