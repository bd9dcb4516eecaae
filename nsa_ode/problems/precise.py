"""A matrix times a vector with six more digits than float64 gives, for sums that cancel.

Each factor is split into a leading part and a rest. The leading parts have so few bits that their products and all
partial sums are exact, and what rounds is a million times smaller than the whole (Ozaki, Ogita, Oishi and Rump, 2012).
Unlike `np.longdouble`, this is the same on every platform, and works on sparse data.
"""

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.jax_setup import is_sparse
from nsa_ode.problems.matrices import Matrix, blocks, with_entries

_MATRIX_BITS, _VECTOR_BITS = 31, 20  # together under the 53 bits of a float, with two to spare for the sum
GAIN = 2.0**-18  # the rounding that is left, as a share of the usual


def precise_product(A: Matrix, x: Array, offset: Array) -> Array:
    """A·x − offset."""
    # With x's exponents moved into the columns, an entry of the matrix is as large as its term in the sum.
    mantissas, exponents = np.frexp(x)
    powers = np.ldexp(np.where(x == 0, 0.0, 1.0), exponents)
    if is_sparse(A):
        terms = A.data * powers[A.indices]
        row_sizes = with_entries(A, abs(terms)) @ np.ones(x.size)
        leading = _rounded(terms, np.repeat(row_sizes, np.diff(A.indptr)), _MATRIX_BITS)
        return _summed(with_entries(A, leading), with_entries(A, terms - leading), mantissas, offset)
    product = np.empty(len(A))
    for rows in blocks(len(A), x.size):
        terms = A[rows] * powers
        leading = _rounded(terms, abs(terms).sum(axis=1, keepdims=True), _MATRIX_BITS)
        product[rows] = _summed(leading, terms - leading, mantissas, offset[rows])
    return product


def _rounded(values: Array, size: Array | float, bits: int) -> Array:
    """`values` on a grid that is `bits` binary places finer than `size`. Adding a large number drops the rest."""
    large = np.ldexp(1.5, np.frexp(size)[1] + 52 - bits)
    return np.asarray((values + large) - large)


def _summed(leading: Matrix, rest: Matrix, x: Array, offset: Array) -> Array:
    x_leading = _rounded(x, 0.5, _VECTOR_BITS)
    exact = leading @ x_leading
    return np.asarray((exact - offset) + (leading @ (x - x_leading) + rest @ x))
