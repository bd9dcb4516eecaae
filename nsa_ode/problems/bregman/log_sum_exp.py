"""The log-sum-exp loss, centred.

With weights p at x⋆, and scores that move by d less its mean under p, the excess is ρ·log(1 + Σ p·(exp(d) − 1 − d)).
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from discretizations.core.arrays import Array, Scalar, is_numpy, namespace, select
from discretizations.core.entropy import log_sum_exp, softmax
from nsa_ode.problems.bregman.base import (
    SATURATED,
    SERIES,
    Excess,
    combined,
    for_batches,
    gram,
    rise_in_place,
    scores,
)
from nsa_ode.problems.bregman.plain import Numbers, Plain
from nsa_ode.problems.loss import ridge_value, with_ridge, with_ridge_hessian
from nsa_ode.problems.matrices import DataMatrix


@dataclass(frozen=True, eq=False)
class LogSumExpExcess(Excess):
    rho: float
    p: Array  # the weights at x⋆
    log_p: Array  # which is finite even where p underflows

    @classmethod
    def at(cls, A: DataMatrix, l2: Scalar, levels: Array, rho: float) -> Self:
        """The excess of ρ·log Σ exp((aᵢ·x − bᵢ)/ρ) + l2·|x|² over its tangent at x⋆. `levels` is (A·x⋆ − b)/ρ."""
        levels = levels - levels.max()
        return cls(for_batches(A), l2, rho, softmax(levels), levels - log_sum_exp(levels))

    def hvp(self, e: Array, v: Array) -> Array:
        weights, move = self._weights(self._change(e)), scores(self.A, v / self.rho)
        move = move - (weights * move).sum(axis=-1, keepdims=True)
        return with_ridge(combined(self.A, weights * move), self.l2, v)

    def hessian(self, e: Array) -> Array:
        return with_ridge_hessian(_covariance(self.A, self._weights(self._change(e))) / self.rho, self.l2)

    def _plain(self, A: DataMatrix, dtype: type[np.floating[Any]]) -> Plain:
        return _Softmaxes(A, self.l2, self.p.astype(dtype), 1 / self.rho, self.log_p.astype(dtype))

    def _change(self, e: Array) -> Array:
        """How far each score has moved, less the mean move."""
        d = scores(self.A, e / self.rho)
        d -= (d @ self.p)[..., None]
        return d

    def _weights(self, d: Array) -> Array:
        return softmax((self.log_p + d).T).T

    def value(self, e: Array) -> Array:
        d = self._change(e)
        xp = namespace(d)

        def near() -> Array:
            small = d * (abs(d) < SERIES)  # both forms give 0 for a row that belongs to the other
            large = xp.minimum(d - small, SATURATED)
            series = small * small * (1 / 2 + small * (1 / 6 + small * (1 / 24 + small / 120)))
            return xp.log1p((series + (xp.expm1(large) - large)) @ self.p)

        def far() -> Array:
            return xp.maximum(log_sum_exp((self.log_p + d).T), 0.0)

        return self.rho * select(self._is_near(d), near, far) + ridge_value(self.l2, e)

    def grad(self, e: Array) -> Array:
        d = self._change(e)
        xp = namespace(d)
        if d.ndim == 2 and is_numpy(d) and d.max() < SATURATED:  # the solver's inner loop, with no temporary array
            pulls = rise_in_place(d, self.p)
            mean = pulls.dot(self.p)
            pulls -= mean[:, None]
            pulls *= self.p
            return with_ridge(combined(self.A, pulls) / (1 + mean), self.l2, e)

        def near() -> Array:
            rise = xp.expm1(xp.minimum(d, SATURATED))
            mean = (rise @ self.p)[..., None]
            return self.p * (rise - mean) / (1 + mean)

        pulls = select(self._is_near(d)[..., None], near, lambda: self._weights(d) - self.p)
        return with_ridge(combined(self.A, pulls), self.l2, e)

    def _is_near(self, d: Array) -> NDArray[np.bool_]:
        """Whether exp(d) is safe to take."""
        near: NDArray[np.bool_] = d.max(axis=-1) < SATURATED
        return near


def _covariance(A: DataMatrix, weights: NDArray[Any]) -> Array:
    """The covariance of the rows under the weights. Dense rows lose their mean first, so that nothing cancels."""
    mean = combined(A, weights)
    if A.rows is None:
        return gram(DataMatrix(A.transpose - mean[:, None], None), weights)
    return gram(A, weights) - np.outer(mean, mean)


@dataclass(frozen=True, eq=False)
class _Softmaxes(Plain):
    log_p: Numbers

    def weights(self, points: Array) -> Numbers:
        found = self._scores(points)
        found += self.log_p
        found -= found.max(axis=-1, keepdims=True)
        np.exp(found, out=found)
        found /= found.sum(axis=-1, keepdims=True)
        return found

    def hessian(self, e: Array) -> Array:
        return with_ridge_hessian(self.rate * _covariance(self.A, self.weights(e)), self.l2)

    def _bent(self, weights: Numbers, changes: Numbers) -> Numbers:
        changes *= weights
        changes -= weights * changes.sum(axis=-1, keepdims=True)
        return changes
