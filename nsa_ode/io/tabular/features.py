"""Preprocessing of features: powers, standardising, one-hot coding, the intercept, and notes on suspect data.

Sparse data stay sparse.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from discretizations.core.arrays import EPS, Array, Mask
from discretizations.core.errors import InputError
from discretizations.core.parameters import MAX_ARRAY_ENTRIES, MAX_VARIABLES, require_at_most
from nsa_ode.io.tabular.cells import Words, are_names, distinct
from nsa_ode.io.tabular.messages import counted, shorten
from nsa_ode.io.tabular.table import Matrix, rows_with_missing, to_dense

MAX_DEGREE = 100

# A column whose relative range is below this is constant up to rounding, as 0.3 and 0.1 + 0.2 are. A sum of a dozen
# terms errs by a few EPS. It cannot be much larger: microseconds since 1970 differ by 2.5 EPS a tick.
_CONSTANT_RTOL = 4 * EPS
# Columns whose scales differ so much give a condition number of 10⁶, and gradient descent takes about as many steps.
_MAX_SCALE_RATIO = 1000
# A column is taken for an index if it rises by one in this fraction of the rows, given enough rows to rule out chance.
_INDEX_FRACTION = 0.9
_INDEX_MIN_ROWS = 10
_TOTAL_MIN_ROWS = 3  # two rows may sum to the third by chance, as 1, 2, 3 do
_TOTAL_RTOL = 1e-3  # a sheet exports its numbers as it shows them, to a few digits


class Features(NamedTuple):
    A: Matrix
    names: list[str] | None  # None for sparse data without names, which may have millions of columns

    def name(self, column: int) -> str:
        return f"column {column}" if self.names is None else self.names[column]

    def extended(self, blocks: list[Matrix], names: list[str]) -> Features:
        all_names = None if self.names is None else self.names + names
        if isinstance(self.A, np.ndarray):
            return Features(np.hstack([self.A, *map(to_dense, blocks)]), all_names)
        joined = sparse.hstack([sparse.csr_array(block) for block in (self.A, *blocks)], format="csr")
        return Features(sparse.csr_array(joined), all_names)


def require_degree(degree: int) -> None:
    if isinstance(degree, bool) or not isinstance(degree, int | np.integer) or not 1 <= degree <= MAX_DEGREE:
        raise InputError(f"degree (--degree) must be a whole number from 1 to {MAX_DEGREE}, not {degree!r}.")


def with_powers(features: Features, degree: int) -> Features:
    if degree == 1:
        return features
    A, powers, remedy = features.A, range(2, degree + 1), "Lower degree (--degree)."
    require_at_most("The number of features", A.shape[1] * degree, MAX_VARIABLES, remedy)
    require_at_most("The number of entries", A.size * degree, MAX_ARRAY_ENTRIES, remedy)
    with np.errstate(over="ignore"):
        blocks: list[Matrix] = [A**power for power in powers]
    if rows_with_missing(blocks[-1]).any():
        raise InputError(f"The powers of the features overflow. {remedy}")
    return features.extended(blocks, [f"{name}^{power}" for power in powers for name in features.names or ()])


def standardized(features: Features, notes: list[str]) -> Features:
    """Columns of variance one, changed in place. A constant column may be the user's own intercept, and stays."""
    A, (low, high) = features.A, _ranges(features.A)
    varies = _varies(low, high)
    exponent = np.frexp(np.maximum(-low, high))[1]  # scaling by a power of two is exact, and no square overflows
    if isinstance(A, np.ndarray):
        for j, column in enumerate(A.T):
            scaled = np.ldexp(column, -exponent[j])
            scaled -= scaled[0]  # exact for a narrow range far from zero, such as that of timestamps
            column[:] = (scaled - scaled.mean()) / scaled.std() if varies[j] else column[0]
    else:
        A.sum_duplicates()
        (height, width), j = A.shape, A.indices
        scaled = np.ldexp(A.data, -exponent[j])
        mean = np.bincount(j, scaled, width) / height
        zeros = height - np.bincount(j, minlength=width)
        squares = np.bincount(j, (scaled - mean[j]) ** 2, width) + zeros * mean**2
        A.data[:] = high[j]
        np.divide(scaled, np.sqrt(squares / height)[j], out=A.data, where=varies[j])
        notes.append("The columns were scaled but not centred, so that the data stay sparse.")
    if not varies.all():
        notes.append(f"Standardising left {counted(int(np.sum(~varies)), 'constant column')} unscaled.")
    return features


def with_indicators(features: Features, columns: Mapping[str, Words], intercept: bool, notes: list[str]) -> Features:
    """A column of 0 and 1 for each category. Beside an intercept, which they would sum to, the first is left out."""
    for name, words in columns.items():
        categories = distinct(words)
        if are_names(words):
            raise InputError(
                f"Every row has its own text in {name!r}, so it is a name and no category. "
                "Pick the other columns with columns= (--columns)."
            )
        entries = len(words) * (features.A.shape[1] + len(categories))
        require_at_most("The number of entries", entries, MAX_ARRAY_ENTRIES, f"Leave out {name!r} (--columns).")
        place = {category: position for position, category in enumerate(categories)}
        first = 1 if intercept else 0
        indicators = np.array([place[word] for word in words])[:, None] == np.arange(first, len(categories))
        features = features.extended([indicators], [f"{name}={category}" for category in categories[first:]])
        baseline = ", of which the first is the baseline" if intercept else ""
        notes.append(f"{name!r} was coded one-hot, as {shorten([repr(word) for word in categories])}{baseline}.")
        if len({str(category).casefold() for category in categories}) < len(categories):
            notes.append(f"Some categories of {name!r} differ only in case, and were kept apart.")
    return features


def with_intercept(features: Features) -> Features:
    return features.extended([np.ones((features.A.shape[0], 1))], ["intercept"])


def index_notes(features: Features) -> list[str]:
    """A note on any feature that is a row index, which makes the fit meaningless but is not an error."""
    A = features.A
    if not isinstance(A, np.ndarray) or len(A) < _INDEX_MIN_ROWS:
        return []
    with np.errstate(over="ignore"):
        counters = [j for j, column in enumerate(A.T) if np.mean(np.diff(column) == 1) > _INDEX_FRACTION]
    if not counters:
        return []
    names = shorten([repr(features.name(j)) for j in counters])
    return [f"The feature {names} counts the rows, as an index does. Pick the features with columns= (--columns)."]


def total_notes(features: Features, y: Array) -> list[str]:
    """A spreadsheet often ends in a row of totals, which would outweigh all the others in a fit."""
    A = features.A
    if not isinstance(A, np.ndarray) or len(A) <= _TOTAL_MIN_ROWS or not A[-1].any() or not y[-1]:
        return []
    with np.errstate(all="ignore"):
        sums, last = np.append(A[:-1].sum(axis=0), y[:-1].sum()), np.append(A[-1], y[-1])
        if not np.allclose(last, sums, rtol=_TOTAL_RTOL, atol=0):
            return []
    return ["The last row is the sum of those above it. If it holds totals, delete it: it was taken as data."]


def scale_notes(features: Features) -> list[str]:
    """A note on badly scaled features: the largest sets the step size, and the smallest one's weight hardly moves."""
    low, high = _ranges(features.A)
    sizes = np.maximum(-low, high)
    with np.errstate(over="ignore"):
        spreads = np.where(_varies(low, high), np.minimum(high - low, sizes), sizes)
    if np.count_nonzero(sizes) < 2:
        return []
    largest, smallest = int(sizes.argmax()), int(np.where(sizes > 0, spreads, np.inf).argmin())
    if sizes[largest] / _MAX_SCALE_RATIO <= spreads[smallest]:
        return []
    other = "it" if smallest == largest else repr(features.name(smallest))
    measure = "is" if spreads[smallest] == sizes[smallest] else "varies by"
    return [
        f"The features are of unlike size: {features.name(largest)!r} reaches {sizes[largest]:.2g}, and {other} "
        f"{measure} at most {spreads[smallest]:.2g}. So descent hardly moves, and the picture shows little. "
        "Scale them with standardize=True (--standardize)."
    ]


def _ranges(A: Matrix) -> tuple[Array, Array]:
    """The least and the largest entry of each column."""
    if isinstance(A, np.ndarray):
        return A.min(axis=0), A.max(axis=0)
    return A.min(axis=0).toarray().ravel(), A.max(axis=0).toarray().ravel()


def _varies(low: Array, high: Array) -> Mask:
    return high / 2 - low / 2 > _CONSTANT_RTOL / 2 * np.maximum(-low, high)  # in halves, which cannot overflow
