"""The expansion of a function of which only values and derivatives can be had, so that its rounding is measured."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from discretizations.core.arrays import EPS, Array, Indices, column, norm
from nsa_ode.problems.expansion import Expansion
from nsa_ode.problems.loss import Loss
from nsa_ode.problems.matrices import DENSE_HESSIAN

_PROBES = 3  # the largest of three samples is seldom far under the typical error
_PROBE_LENGTH = 1e3  # in roundings of x: enough to round anew, and too little for a third derivative to show
_NUDGE = 1e-100  # off a point where the gradient is 0/0. Its square does not underflow
# Under this scaled curvature, the rounding of a plain gradient would alone hide a gain in the tenth digit of f.
_RESOLUTION = 1e-20
COARSE_RESOLUTION = 1e-10  # the same for a gradient by differences, or in float32
_ABOVE_NOISE = 100  # over a long secant, the least curvature that counts changes a slope by this many times its noise
_SCALING_PROBES = 8  # random Hessian products, which give the size of each row to within a factor of about two
_SCALING_ROUNDS = 8  # each halves the logarithm of what is left, so that 1e18 becomes 1.2
_ALIKE = 30.0  # rows within this factor of one another gain nothing from scaling that its own noise would not lose


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredExpansion(Expansion):
    product: Callable[[Array, Array], Array]  # the Hessian at a point times a vector or a batch
    differenced: Callable[[Array], Array] | None  # the gradient, if `product` is made of its differences

    def hvp(self, v: Array) -> Array:
        return np.nan_to_num(self.product(self.x, v), posinf=0.0, neginf=0.0)

    def faint_hvp(self, v: Array) -> Array:
        if self.differenced is None:
            return self.hvp(v)
        return np.column_stack([self._long_secant(self.differenced, direction) for direction in v.T])

    def _long_secant(self, grad: Callable[[Array], Array], v: Array) -> Array:
        """Two gradients, far apart, show that a direction is flat. Finding that no spacing works takes sixty."""
        length = norm(self.scales * v)
        distance = _ABOVE_NOISE * norm(self.total_noise / self.scales) / self.resolution + norm(self.scales * self.x)
        t = (distance or 1.0) / length
        secant: Array = (grad(self.x + t * v) - grad(self.x - t * v)) / (2 * t)
        return secant if abs(v @ secant) <= self.resolution * length**2 else self.hvp(v)

    @cached_property
    def _hessian(self) -> Array:
        return self.hvp(np.eye(self.x.size))

    def block(self, variables: Indices) -> Array:
        if self.x.size <= DENSE_HESSIAN:
            return self._hessian[np.ix_(variables, variables)]
        axes = np.zeros((self.x.size, variables.size))
        axes[variables, np.arange(variables.size)] = 1.0
        return self.hvp(axes)[variables]

    def diagonal(self) -> Array:
        if self.x.size <= DENSE_HESSIAN:
            return self._hessian.diagonal()
        # Scale rows and columns until all rows are of one size (Bradley and Murray, 2011).
        rng, scales = np.random.default_rng(0), np.ones(self.x.size)
        for _ in range(_SCALING_ROUNDS):
            probes = rng.standard_normal((self.x.size, _SCALING_PROBES))
            rows = np.sqrt((self.hvp(probes / column(scales, probes)) ** 2).mean(axis=1)) / scales
            curved = rows[rows > 0]
            if not curved.size or curved.max() <= _ALIKE * curved.min():
                return scales**2 * (np.median(curved) if curved.size else 0.0)
            scales = scales * np.sqrt(np.where(rows > 0, rows, np.median(curved)))
        return scales**2


def measured_expansion(
    loss: Loss, x: Array, product: Callable[[Array, Array], Array], *, is_exact: bool
) -> MeasuredExpansion:
    grad = loss.grad_if_defined(x)
    if not np.isfinite(grad).all():  # as that of norm(x)**2 is at 0, and nowhere near it
        x = x + loss.precision * abs(x) + _NUDGE
        grad = loss.grad_if_defined(x)
    value = loss.level(x)
    moves = _PROBE_LENGTH * loss.precision * abs(x) * np.random.default_rng(0).standard_normal((_PROBES, x.size))
    bends, surprises = [], []
    for move in moves:
        ahead, behind = loss.grad_if_defined(x + move), loss.grad_if_defined(x - move)
        bends.append(ahead + behind - 2 * grad)
        surprises.append(loss.level(x + move) - value - move @ (grad + ahead) / 2)
    return MeasuredExpansion(
        x=x,
        value=value,
        grad=grad,
        value_noise=loss.precision * abs(value) + float(abs(np.nan_to_num(surprises, posinf=0.0)).max()),
        grad_noise=loss.precision * abs(grad),
        noise_samples=np.nan_to_num(np.transpose(bends), posinf=0.0, neginf=0.0),
        resolution=COARSE_RESOLUTION if loss.precision > EPS else _RESOLUTION,
        product=product,
        differenced=None if is_exact else loss.grad_if_defined,
    )
