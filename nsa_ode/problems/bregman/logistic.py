"""The logistic loss, centred.

A row whose probability at x⋆ is s, and whose score moves by d, adds log(1 + s·(exp(d) − 1)) − s·d.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from discretizations.core.arrays import Array, Scalar, is_numpy, namespace, select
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
from nsa_ode.problems.bregman.threads import cores_for_parts, row_parts, summed
from nsa_ode.problems.loss import ridge_value, with_ridge, with_ridge_hessian
from nsa_ode.problems.matrices import DataMatrix

_FEW_SCORES = 1000  # for fewer, judging their spread costs more than the quicker exponential saves


@dataclass(frozen=True, eq=False)
class LogisticExcess(Excess):
    margin: Array  # the scores at x⋆, none of which is positive
    s: Array  # the probabilities at x⋆
    w: Array  # the curvatures at x⋆, s(1 − s)
    beyond: Array | None  # the part of a margin beyond saturation, if any row has one

    @classmethod
    def at(cls, A: DataMatrix, l2: Scalar, signed: Array) -> Self:
        """The excess of Σ log(1 + exp(aᵢ·x)) + l2·|x|² over its tangent at x⋆, where `signed` is A·x⋆."""
        # A term's excess is the same with its row negated, so every probability can be made at most ½.
        rows = for_batches(A).scaled_rows(np.where(signed > 0, -1.0, 1.0))
        margin = np.maximum(-abs(signed), -SATURATED)
        beyond = -abs(signed) - margin
        s = 1 / (1 + np.exp(-margin))
        return cls(rows, l2, margin, s, s * (1 - s), beyond if beyond.any() else None)

    def hvp(self, e: Array, v: Array) -> Array:
        if is_numpy(e, v) and self._parts:
            return with_ridge(summed(lambda part: part.hvp(e, v), self._parts), self.l2, v)
        curvatures = _curvature(self.margin + self._change(e))
        return with_ridge(combined(self.A, curvatures * scores(self.A, v)), self.l2, v)

    def hessian(self, e: Array) -> Array:
        return with_ridge_hessian(gram(self.A, _curvature(self.margin + self._change(e))), self.l2)

    def working(self) -> AbstractContextManager[None]:
        return cores_for_parts() if self._parts else super().working()

    def _plain(self, A: DataMatrix, dtype: type[np.floating[Any]]) -> Plain:
        margin = self.margin if self.beyond is None else self.margin + self.beyond
        return _Sigmoids(A, self.l2, self.s.astype(dtype), 1.0, margin.astype(dtype))

    def _change(self, e: Array) -> Array:
        """How far each score has moved. A saturated row stays put until it has come back within range."""
        d = scores(self.A, e)
        if self.beyond is None:
            return d
        xp = namespace(d)
        return xp.where(self.beyond < 0, xp.maximum(d + self.beyond, 0.0), d)

    def value(self, e: Array) -> Array:
        if is_numpy(e) and self._parts:
            return summed(lambda part: part.value(e), self._parts) + ridge_value(self.l2, e)
        d = self._change(e)
        xp, s, w = namespace(d), self.s, self.w
        is_small = abs(d) < SERIES

        def series(d: Array) -> Array:
            c2, c3, c4, c5 = w / 2, w * (1 - 2 * s) / 6, w * (1 - 6 * w) / 24, w * (1 - 2 * s) * (1 - 12 * w) / 120
            second = d * d
            if not is_numpy(d):  # XLA makes one pass of this, while NumPy is faster with matrix products
                total: Array = (second * (c2 + d * (c3 + d * (c4 + d * c5)))).sum(axis=-1)
                return total
            fourth = second * second
            return second @ c2 + (second * d) @ c3 + fourth @ c4 + (fourth * d) @ c5

        def closed(d: Array) -> Array:
            capped = xp.minimum(d, 2 * SATURATED)
            total: Array = (xp.log1p(s * xp.expm1(capped)) + (d - capped) - s * d).sum(axis=-1)
            return total

        def mixed() -> Array:
            small = d * is_small  # both forms give 0 for a row that belongs to the other
            return series(small) + closed(d - small)

        return select(is_small.all(axis=-1), lambda: series(d), mixed) + ridge_value(self.l2, e)

    def grad(self, e: Array) -> Array:
        if is_numpy(e) and self._parts:
            return with_ridge(summed(lambda part: part.grad(e), self._parts), self.l2, e)
        d = self._change(e)
        if d.size > _FEW_SCORES and is_numpy(
            d
        ):  # the solver's inner loop, where each temporary array shows in the time
            if not d.max() < 2 * SATURATED:
                np.minimum(d, 2 * SATURATED, out=d)
            pulls = rise_in_place(d, self.w)
            pulls /= pulls + self._inverse_s
            pulls *= self._complement
        else:
            xp = namespace(d)
            rise = xp.expm1(xp.minimum(d, 2 * SATURATED))
            pulls = self.w * rise / (1 + self.s * rise)
        return with_ridge(combined(self.A, pulls), self.l2, e)

    @cached_property
    def _parts(self) -> list["_Part"]:
        if not is_numpy(self.s):
            return []
        return [
            _Part(
                A,
                0.0,
                self.margin[rows],
                self.s[rows],
                self.w[rows],
                None if self.beyond is None else self.beyond[rows],
            )
            for rows, A in row_parts(self.A)
        ]

    @cached_property
    def _inverse_s(self) -> Array:
        return 1 / self.s

    @cached_property
    def _complement(self) -> Array:
        return 1 - self.s


@dataclass(frozen=True, eq=False)
class _Part(LogisticExcess):
    """Some rows of large sparse data. It keeps its last scores, since a value or a Hessian often follows a gradient."""

    _last: list[tuple[Array, Array]] = field(default_factory=list)

    @cached_property
    def _parts(self) -> list["_Part"]:
        return []

    def _change(self, e: Array) -> Array:
        for point, d in self._last[:]:
            if np.array_equal(point, e):
                return d.copy()
        d = np.ascontiguousarray(super()._change(e))
        self._last[:] = [(e.copy(), d.copy())]
        return d


def _curvature(score: Array) -> Array:
    """The sigmoid's derivative."""
    small = namespace(score).exp(-abs(score))
    return small / (1 + small) ** 2


@dataclass(frozen=True, eq=False)
class _Sigmoids(Plain):
    margin: Numbers

    def weights(self, points: Array) -> Numbers:
        found = self._scores(points, -1.0)
        found -= self.margin
        np.exp(found, out=found)
        found += 1
        return np.reciprocal(found, out=found)

    def hessian(self, e: Array) -> Array:
        weights = self.weights(e)
        return with_ridge_hessian(gram(self.A, weights * (1 - weights)), self.l2)

    def _bent(self, weights: Numbers, changes: Numbers) -> Numbers:
        changes *= weights
        changes *= 1 - weights
        return changes
