"""The logistic and log-sum-exp losses, each with a form centred on x⋆ in which nothing cancels."""

from dataclasses import dataclass

import numpy as np

from discretizations.core.arrays import Array, Scalar, column, dot, namespace, select, squared
from discretizations.core.entropy import log_sum_exp, softmax
from discretizations.core.functions import Smooth
from nsa_ode.problems.linear import Operator
from nsa_ode.problems.loss import Loss, Minimum, no_minimiser, with_ridge
from nsa_ode.problems.search import descend, search

_SERIES = 2e-3  # below this, four terms of a Taylor series are better than a difference
_SATURATED = 300.0  # exp of twice this is finite, and exp of its negative is nothing


def _sigmoid(m: Array) -> Array:
    xp = namespace(m)
    return 1 / (1 + xp.exp(xp.minimum(-m, 709.0)))


@dataclass(frozen=True, eq=False)
class _OnData(Loss):
    A: Operator
    l2: float

    def size(self, n: int) -> tuple[int, int]:
        return self.A.width, 2 * self.A.cost + 30 * self.A.width

    def modulus(self) -> float:
        return 2 * self.l2


@dataclass(frozen=True, eq=False)
class Logistic(_OnData):
    """Σ log(1 + exp(aᵢ·x)) + l2·|x|², where each row has been multiplied by minus its label."""

    def value(self, x: Array) -> Scalar:
        return namespace(x).logaddexp(0.0, self.A.times(x)).sum(axis=0) + self.l2 * squared(x)

    def grad(self, x: Array) -> Array:
        return with_ridge(self.A.back(_sigmoid(self.A.times(x))), self.l2, x)

    def hvp(self, x: Array, v: Array) -> Array:
        return with_ridge(_logistic_hvp(self.A, self.A.times(x), v), self.l2, v)

    def smoothness(self) -> float:
        return self.A.squared_norm() / 4 + 2 * self.l2

    def excess(self, x_star: Array, x0: Array) -> Smooth:
        # A term's excess is the same with its row negated, so every probability can be made at most ½.
        margin = self.A.times(x_star)
        kept = np.maximum(-abs(margin), -_SATURATED)
        shift = -abs(margin) - kept
        rows = self.A.scaled_rows(np.where(margin > 0, -1.0, 1.0))
        s = _sigmoid(kept)
        return _LogisticExcess(rows, self.l2, kept, s, s * (1 - s), shift if shift.any() else None)

    def minimum(self, x0: Array) -> Minimum | None:
        if self.l2:
            return None
        separates = lambda x: bool(np.all(self.A.times(x) < 0))
        x = descend(self, x0, stop=separates)[-1]
        if separates(x):
            return no_minimiser("the classes are linearly separable, so f only tends to 0", infimum=0.0)
        if self.A.times(x).min() < -15 and self._has_escape():
            return no_minimiser("some of the samples are linearly separable from the rest")
        return search(self, x, start=x0, rays=False)

    def _has_escape(self) -> bool:
        """Whether some direction lowers a term and raises none, which is a linear programme."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import csr_array

        A = csr_array(self.A.matrix)
        A = A * (1 / np.maximum(abs(A).max(axis=0).toarray().ravel(), 1e-300))
        options = {"time_limit": 30}
        best = milp(A.sum(axis=0), constraints=LinearConstraint(A, -1, 0), bounds=Bounds(), options=options)
        return bool(best.fun is not None and best.fun < -0.5)


def _logistic_hvp(A: Operator, margin: Array, v: Array) -> Array:
    small = namespace(margin).exp(-abs(margin))
    return A.back(column(small / (1 + small) ** 2, v) * A.times(v))


@dataclass(frozen=True, eq=False)
class _LogisticExcess(Smooth):
    A: Operator
    l2: float
    margin: Array
    s: Array  # the probabilities at x⋆
    w: Array  # s(1 − s)
    shift: Array | None  # the part of a margin beyond saturation

    def change(self, e: Array) -> Array:
        d = self.A.times(e)
        if self.shift is None:
            return d
        shift = column(self.shift, d)
        return namespace(d).where(shift < 0, namespace(d).maximum(d + shift, 0.0), d)

    def value(self, e: Array) -> Scalar:
        xp, d = namespace(e), self.change(e)
        s, w = column(self.s, d), column(self.w, d)

        def series() -> Array:
            third, fourth, fifth = (w * (1 - 2 * s) / 6, w * (1 - 6 * w) / 24, w * (1 - 2 * s) * (1 - 12 * w) / 120)
            return d * d * (w / 2 + d * (third + d * (fourth + d * fifth)))

        def closed() -> Array:
            capped = xp.minimum(d, 2 * _SATURATED)
            return xp.log1p(s * xp.expm1(capped)) + (d - capped) - s * d

        return select(abs(d) < _SERIES, series, closed).sum(axis=0) + self.l2 * squared(e)

    def grad(self, e: Array) -> Array:
        xp = namespace(e)
        rise = xp.expm1(xp.minimum(self.change(e), 2 * _SATURATED)).T  # so that a batch broadcasts
        return with_ridge(self.A.back((self.w * rise / (1 + self.s * rise)).T), self.l2, e)

    def hvp(self, e: Array, v: Array) -> Array:
        return with_ridge(_logistic_hvp(self.A, column(self.margin, e) + self.change(e), v), self.l2, v)


@dataclass(frozen=True, eq=False)
class LogSumExp(_OnData):
    """ρ·log Σ exp((aᵢ·x − bᵢ)/ρ) + l2·|x|²."""

    b: Array
    rho: float

    def scores(self, x: Array) -> Array:
        return (self.A.times(x) - column(self.b, x)) / self.rho

    def value(self, x: Array) -> Scalar:
        return self.rho * log_sum_exp(self.scores(x)) + self.l2 * squared(x)

    def grad(self, x: Array) -> Array:
        return with_ridge(self.A.back(softmax(self.scores(x))), self.l2, x)

    def hvp(self, x: Array, v: Array) -> Array:
        p, d = column(softmax(self.scores(x)), v), self.A.times(v)
        return with_ridge(self.A.back(p * (d - dot(p, d))) / self.rho, self.l2, v)

    def smoothness(self) -> float:
        longest_row = (self.A.matrix**2).sum(axis=1).max()
        return float(min(self.A.squared_norm() / 2, longest_row)) / self.rho + 2 * self.l2

    def excess(self, x_star: Array, x0: Array) -> Smooth:
        scores = self.scores(x_star)
        return _LogSumExpExcess(self.A, self.l2, self.rho * (log_sum_exp(scores) - scores), self.rho, softmax(scores))


@dataclass(frozen=True, eq=False)
class _LogSumExpExcess(LogSumExp):
    p: Array  # the weights at x⋆, which are exp(−b/ρ)

    def change(self, e: Array) -> tuple[Array, Array, Array]:
        """The weights, the change of each score less their mean change, and whether its exp is safe."""
        p, d = column(self.p, e), self.A.times(e) / self.rho
        d = d - dot(p, d)
        return p, namespace(d).minimum(d, _SATURATED), d.max(axis=0) < _SATURATED

    def value(self, e: Array) -> Scalar:
        xp, (p, d, safe) = namespace(e), self.change(e)
        bend = xp.where(abs(d) < _SERIES, d * d * (1 / 2 + d * (1 / 6 + d * (1 / 24 + d / 120))), xp.expm1(d) - d)
        near = lambda: self.rho * xp.log1p(dot(p, bend)) + self.l2 * squared(e)
        return select(safe, near, lambda: LogSumExp.value(self, e) - dot(p, self.A.times(e)))

    def grad(self, e: Array) -> Array:
        p, d, safe = self.change(e)
        rise = namespace(e).expm1(d)
        near = lambda: p * (rise - dot(p, rise)) / (1 + dot(p, rise))
        return with_ridge(self.A.back(select(safe, near, lambda: softmax(self.scores(e)) - p)), self.l2, e)
