"""The logistic and log-sum-exp losses."""

from dataclasses import dataclass, replace

import numpy as np

from discretizations.core.arrays import Array, Mask, column, dot, namespace
from discretizations.core.entropy import log_sum_exp, softmax
from discretizations.core.errors import InputError
from discretizations.core.fingerprint import fingerprint
from discretizations.core.objective import Smooth
from nsa_ode.problems.bregman import LogisticExcess, LogSumExpExcess
from nsa_ode.problems.loss import Minimum, SumOfTerms, with_ridge
from nsa_ode.problems.matrices import DataMatrix
from nsa_ode.problems.minimize.faces import Region
from nsa_ode.problems.minimize.newton import descend
from nsa_ode.problems.minimize.separable import logistic_minimum
from nsa_ode.problems.on_data import OnData, Outer

_LARGEST_EXPONENT = 709.0  # exp of more overflows
_SMOOTH_SPREAD = 20.0  # scores within this range all have some weight, so Newton's method sees every row
_SHARPENING = 5.0  # the factor by which ρ falls from one stage of a first guess to the next
_STAGE_STEPS = 8  # of Newton's method, which starts each stage near its minimum


class _Exponential(OnData):
    def first_guess(self, x0: Array) -> Array:
        """The origin, if that is lower: on unscaled data any other start saturates every term."""
        return min(x0, np.zeros_like(x0), key=self.level)


def _sigmoid(margin: Array) -> Array:
    xp = namespace(margin)
    return 1 / (1 + xp.exp(xp.minimum(-margin, _LARGEST_EXPONENT)))


def _sigmoid_slope(margin: Array) -> Array:
    small = namespace(margin).exp(-abs(margin))
    return small / (1 + small) ** 2


@dataclass(frozen=True, eq=False)
class Logistic(_Exponential, SumOfTerms):
    """Σ log(1 + exp(aᵢ·x)) plus an l2 term, where each row has been multiplied by minus its label."""

    @property
    def terms(self) -> int:
        return self.A.shape[0]

    def outer_value(self, residuals: Array) -> Array:
        total: Array = namespace(residuals).logaddexp(0.0, residuals).sum(axis=0)
        return total

    def outer(self, residuals: Array) -> Outer:
        return Outer(np.exp(-np.logaddexp(0.0, -residuals)), _sigmoid_slope(residuals))

    # The defaults would work out both derivatives for either.

    def grad(self, x: Array) -> Array:
        return with_ridge(self.A.back(_sigmoid(self.A.times(x))), self.l2, x)

    def weighted_grad(self, x: Array, weights: Array) -> Array:
        return with_ridge(self.A.back(weights * _sigmoid(self.A.times(x))), self.l2, x)

    def hvp(self, x: Array, v: Array) -> Array:
        weights = column(_sigmoid_slope(self.A.times(x)), v)
        return with_ridge(self.A.back(weights * self.A.times(v)), self.l2, v)

    def digest(self) -> str:
        return fingerprint(("logistic", self.A.transpose, self.l2))

    def smoothness(self) -> float:
        return self.A.squared_norm() / 4 + 2 * float(np.max(self.l2))

    def excess(self, x_star: Array, slope: Array, x0: Array) -> Smooth:
        return LogisticExcess.at(self.A, self.l2, self.residuals(x_star)[0])

    def minimum(self, x0: Array) -> Minimum | None:
        return None if self.modulus() else logistic_minimum(self, self._on_rows, x0)

    def _on_rows(self, kept: Mask) -> "Logistic":
        return replace(self, A=DataMatrix.of(self.A.matrix[kept]))


@dataclass(frozen=True, eq=False)
class LogSumExp(_Exponential):
    """ρ·log Σ exp((aᵢ·x − bᵢ)/ρ) plus an l2 term."""

    b: Array
    rho: float

    @property
    def offset(self) -> Array:
        return self.b

    def outer_value(self, residuals: Array) -> Array:
        return self.rho * log_sum_exp(residuals / self.rho)

    def outer(self, residuals: Array) -> Outer:
        weights = softmax(residuals / self.rho)
        return Outer(weights, weights / self.rho, coupling=weights / self.rho**0.5)

    def grad(self, x: Array) -> Array:
        return with_ridge(self.A.back(softmax(self._plain_residuals(x) / self.rho)), self.l2, x)

    def hvp(self, x: Array, v: Array) -> Array:
        """The mean change goes first, so that nothing cancels where one weight is nearly 1."""
        weights, changes = column(softmax(self._plain_residuals(x) / self.rho), v), self.A.times(v)
        return with_ridge(self.A.back(weights * (changes - dot(weights, changes))) / self.rho, self.l2, v)

    def digest(self) -> str:
        return fingerprint(("log-sum-exp", self.A.transpose, self.b, self.rho, self.l2))

    def smoothness(self) -> float:
        longest_row = (self.A.matrix**2).sum(axis=1).max()
        return float(min(self.A.squared_norm() / 2, longest_row)) / self.rho + 2 * float(np.max(self.l2))

    def first_guess(self, x0: Array) -> Array:
        """With a small ρ the loss is all but a maximum, which has no curvature to follow. So ρ is lowered in stages."""
        x = guess = super().first_guess(x0)
        rho = float(np.ptp(self.residuals(x)[0])) / _SMOOTH_SPREAD
        if not np.isfinite(rho):
            raise InputError("x0 is so large that A·x0 overflows. Start nearer to the origin, or scale the data.")
        while rho > self.rho:
            stage = descend(replace(self, rho=rho), Region.everywhere(x.size), x, x0, steps=_STAGE_STEPS)
            x, rho = stage.end.x, rho / _SHARPENING
        return min(guess, x, key=self.level)

    def excess(self, x_star: Array, slope: Array, x0: Array) -> Smooth:
        return LogSumExpExcess.at(self.A, self.l2, self.residuals(x_star)[0] / self.rho, self.rho)
