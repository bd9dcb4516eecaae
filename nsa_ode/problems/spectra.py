"""Eigenvalues of a Hessian: all of them if it is small and constant, and otherwise the extreme ones, by Lanczos."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import EPS, Array, Scalar, column, lanczos, norm
from discretizations.core.objective import Smooth
from nsa_ode.problems.user_code import OUTSIDE_DOMAIN

_CONVERGED = 1e-10  # an eigenvalue with this relative residual is right to every digit that is shown of L
_SHORTFALL = 0.005  # the relative amount by which an unconverged estimate may be below the largest eigenvalue
_RISK = 1e-10  # the probability, over the random start, that it is further below
_GRADED = 1e3  # if column norms differ by less, scaling them gains three digits at most
_MAX_JACOBI = 300  # with more columns, the Jacobi SVD takes seconds

_FEW_VARIABLES = 30  # up to here a whole Hessian takes no more products than the Lanczos iteration does
_POINTS_IF_FEW, _POINTS_IF_MANY = 9, 3
_LANCZOS_STEPS, _LANCZOS_TOLERANCE = 48, 1e-3  # a local estimate is shown with three digits
_LOOK_AHEAD = 0.1  # without x⋆, sample downhill from x0 over this fraction of 1 + |x0|


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A constant Hessian by its eigenvectors. Directions that they do not span have the eigenvalue `rest`."""

    values: Array
    vectors: Array
    rest: float = 0.0

    @property
    def is_thin(self) -> bool:
        return bool(self.vectors.shape[1] < self.vectors.shape[0])

    @property
    def smallest(self) -> float:
        return float(self.rest if self.is_thin else self.values.min())

    def apply(self, function: Callable[[Scalar], Scalar], v: Array) -> Array:
        """function(Hessian) times v."""
        parts = self.vectors.T @ v
        spanned = self.vectors @ (function(column(self.values, parts)) * parts)
        return spanned + function(self.rest) * (v - self.vectors @ parts) if self.is_thin else spanned

    def prox(self, v: Array, step: Scalar) -> Array:
        return self.apply(lambda value: 1 / (1 + step * value), v)

    def solve(self, v: Array) -> Array:
        """The pseudo-inverse times v."""
        return self.apply(lambda value: 1 / np.where(value > 0, value, np.inf), v)


def eigenvalue_rtol(n: int) -> float:
    """The error of a computed eigenvalue or singular value of an n × n matrix, relative to the largest."""
    return 4 * float(np.sqrt(n)) * EPS


def without_rounding(values: Array, n: int) -> Array:
    """Eigenvalues or singular values, with those that rounding alone could explain set to zero."""
    return np.where(abs(values) <= eigenvalue_rtol(n) * abs(values).max(), 0.0, values)


def is_graded(lengths: Array) -> bool:
    """Whether columns of these lengths call for `graded_spectrum`, and are few enough for it."""
    nonzero = lengths[lengths > 0]
    return nonzero.size > 0 and lengths.size <= _MAX_JACOBI and bool(nonzero.max() > _GRADED * nonzero.min())


def graded_spectrum(factor: Array, side: int) -> Spectrum:
    """The spectrum of factorᵀ·factor by LAPACK's Jacobi SVD, which is accurate however the columns are scaled."""
    from scipy.linalg.lapack import dgejsv

    # joba=0 is for columns of any length, and jobu=3 leaves out the left vectors.
    singular, _, vectors, scale, _, _ = dgejsv(factor, joba=0, jobu=3, jobv=0)
    singular = singular * scale[0] / scale[1]
    rounding = eigenvalue_rtol(side) * norm(norm(factor)[:, None] * vectors)
    return Spectrum(np.where(singular > rounding, singular, 0.0) ** 2, np.ascontiguousarray(vectors))


def lanczos_steps(n: int) -> int:
    """The Lanczos steps after which the estimate is within `_SHORTFALL`, whatever the spectrum.

    After k steps, a relative error above ε has a probability of at most 1.648·√n·exp(−√ε·(2k − 1)) (Kuczyński and
    Woźniakowski, 1992).
    """
    return int(np.log(1.648 * np.sqrt(n) / _RISK) / np.sqrt(_SHORTFALL) / 2) + 2


def largest_eigenvalue(apply: Callable[[Array], Array], n: int, ceiling: float = np.inf) -> float:
    """A tight upper bound on the spectrum of a positive semidefinite operator. `ceiling` is any known bound."""
    ritz = lanczos(apply, n, lanczos_steps(n), _CONVERGED)
    if ritz.residual <= _CONVERGED * ritz.highest:
        return min(ritz.highest + ritz.residual, ceiling)
    return min(ritz.highest / (1 - _SHORTFALL), ceiling)


class CurvatureRange(NamedTuple):
    lowest: float  # 0 if none is negative
    largest: float  # in absolute value


def curvature_range(loss: Smooth, x0: Array, x_star: Array | None) -> CurvatureRange:
    """The extreme curvatures between x0 and x⋆, or near x0 if x⋆ is unknown. They give a local estimate of L."""
    slope = loss.grad(x0)
    end = x0 - _LOOK_AHEAD * (1 + norm(x0)) * slope / (norm(slope) or 1) if x_star is None else x_star
    seen = [0.0]
    for fraction in np.linspace(0, 1, _POINTS_IF_FEW if x0.size <= _FEW_VARIABLES else _POINTS_IF_MANY):
        with suppress(*OUTSIDE_DOMAIN), np.errstate(all="ignore"):
            seen += _extremes(loss, x0 + fraction * (end - x0))
    return CurvatureRange(min(seen), max(map(abs, seen)))


def _extremes(loss: Smooth, x: Array) -> list[float]:
    if x.size <= _FEW_VARIABLES:
        hessian = np.nan_to_num(loss.hessian(x), posinf=0.0, neginf=0.0)
        values = np.linalg.eigvalsh((hessian + hessian.T) / 2)
        return [float(values[0]), float(values[-1])]
    ritz = lanczos(partial(loss.hvp, x), x.size, _LANCZOS_STEPS, _LANCZOS_TOLERANCE)
    return [ritz.lowest, ritz.highest + ritz.residual]
