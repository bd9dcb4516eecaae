"""Newton's step by conjugate gradients in scaled variables, for a Hessian that is too large to form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array, norm, squared
from nsa_ode.problems.minimize.faces import Model
from nsa_ode.problems.minimize.step import Step

_TIGHT = 1e-5  # a looser solve may overlook a soft direction, which holds little of the residual and much of the gain
_PROJECTION = 1e-12  # the tolerance of a projection on the flat directions
_NO_FLAT_PART = 1e-6  # a smaller share of a vector is that projection's own error


class _Solution(NamedTuple):
    x: Array
    residual: float
    softest: float  # the least scaled curvature that was met
    stray: Array | None  # a direction without curvature, if one ended the solve


def _solve(hvp: Callable[[Array], Array], b: Array, scales: Array, target: float, limit: int, flat: float) -> _Solution:
    """Solve H·x = b until the scaled residual is under `target`. Curvatures under `flat` count as none."""
    residual = b / scales
    x, direction, size, softest = np.zeros(b.size), residual, float(squared(residual)), 1.0
    for _ in range(limit):
        if size <= target**2:
            break
        image = hvp(direction / scales) / scales
        curvature, length = float(direction @ image), float(squared(direction))
        if not curvature > flat * length:
            return _Solution(x / scales, size**0.5, softest, direction / scales / length**0.5)
        softest = min(softest, curvature / length)
        x += size / curvature * direction
        residual = residual - size / curvature * image
        previous, size = size, float(squared(residual))
        direction = residual + size / previous * direction
    return _Solution(x / scales, size**0.5, softest, None)


@dataclass(frozen=True, eq=False)
class Iterative:
    model: Model
    limit: int  # of Hessian products in one solve

    condition = 1.0

    def step(self, model: Model, tolerance: float) -> Step:
        scales, x = model.scales, model.here.x[model.face.free]
        slope, noise = float(norm(model.grad / scales)), float(norm(model.noise / scales))
        target = max(tolerance * slope, noise)
        solution = _solve(model.hvp, -model.grad, scales, target, self.limit, model.here.resolution)

        # What the residual and the noise may hide. A soft direction that no solve met shows in x, which is long there.
        left, length = solution.residual + noise, float(norm(scales * x))
        softest = min(solution.softest, abs(float(x @ model.hvp(x))) / length**2) if length else solution.softest
        hidden = left**2 / softest if left < softest * length or not length else left * length
        return Step(
            move=solution.x,
            decrement=abs(float(model.grad @ solution.x)),
            noise=hidden if solution.residual <= noise else hidden * (noise / left) ** 2,
            is_complete=solution.residual <= max(min(tolerance, _TIGHT) * slope, noise),
            stray=solution.stray,
            flat_slope=0.0 if solution.residual <= target else slope + noise,
        )

    def flat_part(self, v: Array, metric: Array, *, with_faint: bool = False) -> Array | None:
        """v less the shortest vector with the same image, which is what conjugate gradients find."""
        image = self.model.hvp(v)
        target = _PROJECTION * float(norm(image / metric))
        curved = _solve(self.model.hvp, image, metric, target, self.limit, 0.0)
        if curved.residual > target or norm(metric * (v - curved.x)) <= _NO_FLAT_PART * norm(metric * v):
            return None
        return v - curved.x
