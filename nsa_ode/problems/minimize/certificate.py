"""The verdict on a search: what it must have shown for its result to be called solved."""

from dataclasses import replace

from discretizations.core.arrays import EPS, Array, squared
from nsa_ode.problems.expansion import Expansion
from nsa_ode.problems.loss import Loss, Minimum, no_minimiser
from nsa_ode.problems.minimize.line import Point

_ENOUGH = 1e-8  # the share of f⋆ that may be left open
_COARSE_MARGIN = 1e3  # or this many roundings, for a function that works in float32
SHOWN = 1e-11  # results print ten digits of f⋆, so a larger error is stated
_LEAST_FALL = 1e-150  # from an x0 of zero: under any choice of units, and far above underflow
_NOISE_MARGIN = 3  # noise is estimated from only a few samples

UNBOUNDED = no_minimiser("f falls without bound")
KEEPS_FALLING = no_minimiser("f keeps falling as x goes to infinity")


def fall_from(x0: Array, drop: float, here: Expansion) -> float:
    """The `drop` of f from x0, which is counted as if x0 were at least eight digits off: it may be x⋆ itself."""
    return max(drop, EPS * float(squared(here.roots * x0)), _LEAST_FALL)


def is_certain(loss: Loss, value: float, drop: float, error: float, *, is_settled: bool) -> bool:
    """Whether the error is small beside f⋆, or beside the fall from x0 if rounding alone is to blame for it."""
    size = abs(value) + (drop if is_settled else 0.0)
    return error <= max(_ENOUGH, _COARSE_MARGIN * loss.precision) * size


def solved(end: Point, here: Expansion, drop: float, error: float, *, slope: Array | None = None) -> Minimum:
    """The minimum at a point that `is_certain`. A value that cannot be told from zero is given as zero."""
    rounding = _NOISE_MARGIN * here.value_noise
    found = Minimum(
        x=end.x, value=end.value, origin="solved", error=error, rounding=rounding, slope=slope, scales=here.scales
    )
    doubt = error + rounding
    if abs(end.value) <= _NOISE_MARGIN * doubt <= SHOWN * drop:
        return replace(found, value=0.0, error=max(error, abs(end.value) - rounding))
    if doubt <= SHOWN * abs(end.value):
        return found
    return replace(found, notes=(f"Rounding leaves f⋆ uncertain by {doubt:.0e}, which is counted in the floor.",))


def not_found(value: float, error: float) -> Minimum:
    doubt = f"could not rule out a value lower by {error:.0e}" if error < abs(value) else "did not converge"
    return Minimum(
        warning=f"No minimiser was found: the search reached {value:.7g} but {doubt}, so x⋆, f⋆ and the energy are "
        "unknown. Pass x_star= if you know it, and any nonsmooth term as penalty=. On data, standardize=True "
        "(--standardize) or an l2 term helps.",
        reached=value,
    )


def on_plateau(value: float) -> Minimum:
    return Minimum(
        warning=f"No minimiser was found: the search ended on a plateau at {value:.7g}, where rounding hides the slope "
        "of f, so x⋆, f⋆ and the energy are unknown. Start nearer to a minimiser, or pass x_star=.",
        reached=value,
    )
