"""Semidefinite programs in floating point, by Clarabel. What comes from here is a suggestion, never a proof."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array


class Solution(NamedTuple):
    x: Array
    solved: bool  # to the solver's full tolerance
    usable: bool  # to a looser one, which is enough for a guess


def minimise(
    cost: Array, *, zero: Sequence[Array] = (), nonnegative: Sequence[Array] = (), semidefinite: Sequence[Array] = ()
) -> Solution:
    """Minimise cost·x. In each constraint, slice i of the array multiplies x[i], and the last slice is the constant.

    The slices are vectors in `zero` and `nonnegative`, and symmetric matrices in `semidefinite`.
    """
    import clarabel
    from scipy import sparse

    cones = [
        *(clarabel.ZeroConeT(block.shape[1]) for block in zero),
        *(clarabel.NonnegativeConeT(block.shape[1]) for block in nonnegative),
        *(clarabel.PSDTriangleConeT(block.shape[1]) for block in semidefinite),
    ]
    slices = np.hstack([*zero, *nonnegative, *map(_triangle, semidefinite)])
    if not np.isfinite(slices).all():
        return Solution(np.zeros(len(cost)), solved=False, usable=False)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    no_quadratic = sparse.csc_matrix((len(cost), len(cost)))
    constraints = sparse.csc_matrix(-slices[:-1].T)
    result = clarabel.DefaultSolver(no_quadratic, cost, constraints, slices[-1], cones, settings).solve()
    x, status = np.array(result.x), str(result.status)
    return Solution(x, solved=status == "Solved", usable="Infeasible" not in status and bool(np.isfinite(x).all()))


def _triangle(matrices: Array) -> Array:
    """Each matrix as the vector that Clarabel takes, whose length is the matrix's Frobenius norm."""
    rows, columns = np.tril_indices(matrices.shape[1])
    return matrices[:, rows, columns] * np.where(rows == columns, 1.0, 2**0.5)
