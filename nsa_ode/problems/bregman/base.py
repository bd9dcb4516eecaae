"""What the centred losses on data share. Inside them a batch has its samples first, so that rows run contiguously."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from discretizations.core.arrays import Array, Scalar
from discretizations.core.fingerprint import own_attributes
from discretizations.core.objective import Smooth
from nsa_ode.problems.bregman.plain import Numbers, Plain
from nsa_ode.problems.matrices import DataMatrix, dense

# Below this, a difference such as expm1(d) − d would lose more digits (ε/d) than four Taylor terms do (d⁴/360).
SERIES = 2e-3
SATURATED = 300.0  # exp of twice this is finite, and exp of its negative is nothing

# exp(d) − 1 takes a third of the time of expm1(d) on mixed arguments. Its rounding is ε and not ε|d|, which costs
# a sum three bits at most once the root mean square of d is above this.
_WIDE_SPREAD = 0.125
_SPREAD_ROWS = 32  # the rows on which the spread is judged
_BLOCK_NUMBERS = 2**17  # a megabyte, which the processor's cache holds
_LEAST_FILL, _MOST_DENSIFIED = 0.1, 2**23  # a sparse entry costs ten dense ones in a batch; the copy takes 64 MB


@dataclass(frozen=True, eq=False)
class Excess(Smooth):
    """A centred loss of the rows of A, plus l2·|e|²."""

    A: DataMatrix
    l2: Scalar  # one weight, or one for each variable

    @cached_property
    def single(self) -> Plain:
        """The plain gradient in float32, which has about six digits."""
        with np.errstate(over="ignore"):  # whoever uses it must be ready for a result that is not finite
            return self._plain(DataMatrix.of(self.A.matrix.astype(np.float32)), np.float32)

    @cached_property
    def double(self) -> Plain:
        return self._plain(self.A, np.float64)

    def working(self) -> AbstractContextManager[None]:
        """The setting in which many evaluations in a row are fastest."""
        return nullcontext()

    def _plain(self, A: DataMatrix, dtype: type[np.floating[Any]]) -> Plain:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, object]:
        return own_attributes(self)


def for_batches(A: DataMatrix) -> DataMatrix:
    """The same matrix, dense if it is sparse in name only: BLAS then takes a batch several times as fast."""
    entries = math.prod(A.shape)
    if A.rows is None or entries > _MOST_DENSIFIED or A.rows.nnz < _LEAST_FILL * entries:
        return A
    return DataMatrix(dense(A.transpose), None)


def scores(A: DataMatrix, e: Array) -> Array:
    """A·e, with one row for each sample of a batch."""
    return e.T.dot(A.transpose) if A.rows is None and e.ndim > 1 else A.times(e).T


def combined(A: DataMatrix, weights: Array) -> Array:
    """Aᵀ·weights, which takes what `scores` gives back to a point or a batch of points."""
    return weights.dot(A.transpose.T).T if A.rows is None and weights.ndim > 1 else A.back(weights.T)


def gram(A: DataMatrix, weights: Numbers) -> Array:
    """Aᵀ·diag(weights)·A as a dense matrix, for weights that are not negative."""
    if A.rows is not None:
        return A.gram(np.asarray(weights, dtype=float))
    (m, n), roots = A.shape, np.sqrt(weights)
    size, total = max(_BLOCK_NUMBERS // n, n), np.zeros((n, n))
    for start in range(0, m, size):
        block = A.transpose[:, start : start + size] * roots[start : start + size]
        total += block.dot(block.T)
    return total


def rise_in_place(d: Array, weights: Array) -> Array:
    """Overwrite NumPy's scores with exp(d) − 1, accurately enough for a sum with these weights."""
    stride = max(len(weights) // _SPREAD_ROWS, 1)
    some, their_weights = d[..., ::stride], weights[::stride]
    if (some * some - _WIDE_SPREAD**2).dot(their_weights).min() > 0:
        np.exp(d, out=d)
        d -= 1
    else:
        np.expm1(d, out=d)
    return d
