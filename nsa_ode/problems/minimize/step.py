"""What a solve with the Hessian gives, whichever way it is done."""

from dataclasses import dataclass
from typing import Protocol

from discretizations.core.arrays import Array
from nsa_ode.problems.minimize.faces import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """Newton's step in the free variables of a model."""

    move: Array
    decrement: float  # gᵀH⁻¹g, which is twice the gain that the model promises, in any units of x
    noise: float  # the decrement that the gradient's rounding could cause or hide
    deferred: float = 0.0  # the decrement along directions that this step leaves for a later one
    is_complete: bool = True  # the solve was tight enough for the decrement to be believed
    stray: Array | None = None  # a direction with a slope and no curvature to end it, of scaled length 1
    flat_slope: float = 0.0  # the most that the slope along such directions can be, rounding included
    concave: Array | None = None  # a direction of negative curvature


class Curvature(Protocol):
    @property
    def condition(self) -> float:
        """The square root of the scaled Hessian's condition number, flat directions aside, or 1 if not known."""

    def step(self, model: Model, tolerance: float) -> Step: ...

    def flat_part(self, v: Array, metric: Array, *, with_faint: bool = False) -> Array | None:
        """The projection of v on the directions without curvature, orthogonal once multiplied by `metric`.

        None if there are no such directions. `with_faint` counts those too whose curvature may be rounding alone.
        """
