"""What centring leaves open. It subtracts ∇f(x⋆) from every gradient, and so moves f's stationary point to x⋆."""

from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import EPS, Array, norm
from nsa_ode.problems.loss import Loss

_FEW_VARIABLES = 30  # with more, the Hessian's diagonal stands in for it
_FLAT = 1e-10  # of a scaled curvature. Along such a direction a slope that is only rounding says nothing
_NOISE_MARGIN = 10
_NEWTON_SHORTFALL = 10  # at the minimum of xᵖ, Newton's step covers only 1/(p − 1) of the way


class Offset(NamedTuple):
    """Estimates of the distance from x⋆ to the stationary point."""

    whole: float
    beyond_rounding: float  # the part that the rounding of the gradient does not explain


def stationary_offset(loss: Loss, x_star: Array, slope: Array) -> Offset:
    """From Newton's step, where `slope` is ∇f(x⋆). At a flat minimum it is long, although the slope is tiny."""
    if not slope.any():
        return Offset(0.0, 0.0)
    here = loss.expand(x_star)
    scales = here.scales
    slopes, noise = slope / scales, here.total_noise / scales + EPS * norm(scales * x_star)
    if x_star.size <= _FEW_VARIABLES:
        hessian = here.block(np.arange(x_star.size)) / np.outer(scales, scales)
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        slopes, noise = slopes @ axes, noise @ abs(axes)
        lengths = norm(axes / scales[:, None])
    else:
        curvatures, lengths = (here.roots / scales) ** 2, 1 / scales
    steps = _NEWTON_SHORTFALL * lengths * slopes / np.maximum(abs(curvatures), EPS)
    is_real = abs(slopes) > _NOISE_MARGIN * noise
    return Offset(float(norm(steps[is_real | (abs(curvatures) > _FLAT)])), float(norm(steps[is_real])))
