"""Derivatives by finite differences, with a spacing that is tested and so suits any unit of x."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.errors import InputError
from nsa_ode.problems.user_code import or_nan

Function = Callable[[Array], Array]

# Of the outer points to the inner. With 2, differences of a few last bits would agree by chance.
_RATIO = 1 + 633 / 1024
_RUNG = 64.0  # between two spacings that are tried
_RUNGS = 7  # each way, which spans units from 1e-12 to 1e12
_AGREEMENT_CAP = 0.03  # what float32 can be held to
_ROUNDING_SAMPLES = 2  # the shortest spacings, over which a gradient changes by rounding alone
_ABOVE_ROUNDING = 300  # more than samples of rounding differ by, and less than two rungs of a true curvature
_CLAIM_SHARE = 1e-5  # a supplied derivative may differ from ours by this share, besides our own error
_CLAIM_MARGIN = 10  # which is at most this many times the change from one spacing to the next
_OFF_JOINT = 2.0  # spacings: more than _RATIO, so that no point of a difference lies across the joint
_VALUE_ROUNDINGS = 100  # that a value of f may have
_BESIDE, _LEAST_SIZE = 0.01, 0.1  # a point beside x is off by this share of each entry, or of this size if that is zero


class WrongDerivative(InputError):
    """Finite differences contradict a derivative."""


class _Extrapolation(NamedTuple):
    value: Array
    disagreement: Array  # between the two central differences that it was extrapolated from


class FiniteDifferences:
    """For one function, which is taken to vary on the scale of x0 until that is seen to fail."""

    def __init__(self, x0: Array, precision: float) -> None:
        self.length = min(float(abs(x0).max()) or 1.0, 1.0) ** 0.5
        self.precision = precision
        # The usual spacing leaves a disagreement of precision^0.4, and the estimate's error is about its square.
        self.agreement = min(200 * precision**0.4, _AGREEMENT_CAP)
        self.stretches = np.ones(x0.size)  # of each variable's spacing in a gradient

    def spacing(self, x: Array, direction: Array) -> float:
        """The power of two that balances truncation, which goes as its fourth power, against rounding."""
        far = max(float(abs(x * direction).max()) / self.length, 1.0)
        spacing = self.length * max((self.precision * far) ** 0.2 / 3, far * self.precision**0.5)
        return float(2.0 ** np.round(np.log2(spacing)))

    def _axes(self, x: Array) -> Iterator[tuple[Array, float]]:
        for i, stretch in enumerate(self.stretches):
            axis = np.eye(1, x.size, i)[0]
            yield axis, stretch * self.spacing(x / stretch, axis)

    def gradient(self, f: Function, x: Array, widen: float = 1.0) -> Array:
        return np.array([_estimate(f, x, axis, widen * spacing).value for axis, spacing in self._axes(x)])

    def gradient_rounding(self, x: Array, value_noise: float) -> Array:
        return np.array([2 * value_noise / spacing for _, spacing in self._axes(x)])

    def calibrate(self, f: Function, x: Array) -> None:
        """Fit each variable's spacing to its unit. At a good one, two second differences agree."""
        defined, level = partial(or_nan, f, shape=()), f(x)

        def bend(move: Array) -> float:
            return float((defined(x + move) - level) + (defined(x - move) - level))

        for i, (axis, usual) in enumerate(list(self._axes(x))):
            slope = _estimate(defined, x, axis, usual).value
            rounding = _VALUE_ROUNDINGS * self.precision * abs(level) / usual
            for spacing in _spacings(usual, may_grow=True):
                near, far = bend(spacing * axis), bend(_RATIO * spacing * axis) / _RATIO**2
                if not abs(near - far) < self.agreement * abs(near):
                    continue
                # Seen from afar, a function with kinks may look like a parabola, but not one with the same slope.
                if spacing <= usual or abs(_estimate(defined, x, axis, spacing).value - slope) <= rounding:
                    self.stretches[i] = spacing / usual
                    break

    def hessian_product(self, grad: Function, x: Array, v: Array, *, widen: float, may_grow: bool) -> Array:
        """The spacing shrinks until the estimate holds. If it `may_grow`, a curvature lost in rounding is found too."""
        size = float(abs(v).max())
        if not 0 < size < np.inf:
            return 0 * v
        direction, defined = v / size, partial(or_nan, grad, shape=x.shape)
        stretched = direction / self.stretches
        longest = float(abs(stretched).max())
        usual = widen * self.spacing(x / self.stretches, stretched / longest) / 2.0 ** round(np.log2(longest))
        vanished_at, failures = 0.0, {}
        for spacing in _spacings(usual, may_grow):
            if spacing < vanished_at:
                continue
            estimate = _estimate(defined, x, direction, spacing)
            if abs(direction @ estimate.disagreement) < self.agreement * abs(direction @ estimate.value):
                return size * estimate.value
            if np.isfinite(estimate.value).all():
                failures[spacing] = estimate
            if spacing <= usual and not estimate.value.any():
                vanished_at = spacing
        if not failures:
            return np.full(x.size, np.nan)
        return size * (_least_noisy(failures, direction) if may_grow else next(iter(failures.values()))).value

    def check(self, function: Function, claim: Callable[[Array, Array], Array], x0: Array, name: str, of: str) -> None:
        """Refuse a supplied directional derivative that no spacing bears out, at x0 or beside it."""
        rng = np.random.default_rng(0)
        for x in (x0, point_beside(x0)):
            v = rng.uniform(0.5, 1, x.size) * rng.choice([-1, 1], x.size)
            ratio = self._mismatch(function, claim, x, v)
            if ratio is None:
                continue
            # On a joint of two pieces, a central difference is their mean. Each piece is then tested apart.
            move = _OFF_JOINT * self.spacing(x, v) * v
            if any(self._mismatch(function, claim, side, v) is not None for side in (x + move, x - move)):
                raise WrongDerivative(
                    f"{name} is not the derivative of {of}: along a test direction it is {ratio:.5g} times "
                    f"the finite difference. Look for a lost factor or sign in it, or leave {name} out."
                )

    def _mismatch(self, function: Function, claim: Callable[[Array, Array], Array], x: Array, v: Array) -> float | None:
        """The ratio of the claim to the finite difference along v, or None if they agree at some spacing."""
        claimed, spacings = claim(x, v), _spacings(self.spacing(x, v), may_grow=False)
        estimates = (_estimate(function, x, v, spacing).value for spacing in spacings)
        coarse, fine = next(estimates), next(estimates)
        size = max(_largest(function(x)), _largest(function(x + self.spacing(x, v) * v)))
        rounding = _VALUE_ROUNDINGS * self.precision**0.8 * size / self.length
        doubt = _CLAIM_MARGIN * _largest(coarse - fine) + rounding + _CLAIM_SHARE * _largest(claimed)
        if all(_largest(claimed - estimate) > doubt for estimate in chain([coarse, fine], estimates)):
            return float(np.sum(claimed * coarse) / (np.sum(coarse**2) or np.nan))
        return None


def point_beside(x: Array) -> Array:
    """A point that is near x, and at which nothing vanishes by symmetry."""
    return x + _BESIDE * (abs(x) + _LEAST_SIZE) * np.random.default_rng(0).uniform(size=x.size)


def _largest(values: Array) -> float:
    return float(np.max(np.abs(values)))


def _least_noisy(estimates: dict[float, _Extrapolation], direction: Array) -> _Extrapolation:
    """Of Hessian products that all failed, by their spacings, the one that bounds the curvature most closely.

    Rounding must not pass for curvature, nor must a function that is all but linear from afar pass for flat. So
    the spacing grows only until the gradient changes by clearly more than its rounding.
    """
    bounds: dict[float, float] = {}
    roundings: list[float] = []
    for spacing in sorted(estimates):
        estimate = estimates[spacing]
        bound = float(abs(direction @ estimate.value) + abs(direction @ estimate.disagreement))
        if len(roundings) == _ROUNDING_SAMPLES and spacing * bound > _ABOVE_ROUNDING * max(roundings):
            break
        if bound:
            bounds[spacing] = bound
            roundings = [*roundings, spacing * bound][:_ROUNDING_SAMPLES]
    return estimates[min(bounds, key=bounds.__getitem__, default=max(estimates))]


def _spacings(usual: float, may_grow: bool) -> Iterator[float]:
    yield usual
    for rung in range(1, _RUNGS + 1):
        yield usual / _RUNG**rung
        if may_grow:
            yield usual * _RUNG**rung


def _estimate(function: Function, x: Array, direction: Array, spacing: float) -> _Extrapolation:
    """Two central differences, extrapolated to fourth order."""

    def central(h: float) -> Array:
        return (function(x + h * direction) - function(x - h * direction)) / (2 * h)

    near, far = central(spacing), central(_RATIO * spacing)
    return _Extrapolation(near + (near - far) / (_RATIO**2 - 1), near - far)
