"""The arithmetic that the exact check trusts, on polynomials whose signs and factors are known by construction."""

import numpy as np
import pytest
import sympy as sp

from nsa_ode.symbolic.lyapunov.exact_arithmetic import (
    RationalFunctionField,
    U,
    fraction_free_squares,
    is_nonnegative,
    ldl_squares,
)

TINY = sp.Rational(1, 10**12)


@pytest.mark.parametrize("root", [sp.Rational(1, 2), sp.S.One, sp.Integer(7), sp.sqrt(2), 3 - sp.sqrt(5)], ids=str)
@pytest.mark.parametrize(("lift", "nonnegative"), [(TINY, True), (0, True), (-TINY, False)])
def test_a_sign_is_decided_however_shallow_the_dip(root, lift, nonnegative):
    polynomial = sp.expand(((U - root) ** 2 + lift) * (U**2 - U + 1) * (U + root))
    field = RationalFunctionField([polynomial])
    assert is_nonnegative(field, field.convert(polynomial)) == nonnegative


@pytest.mark.parametrize("seed", range(4))
def test_elimination_without_fractions_finds_the_squares_of_ldl(seed):
    """The matrix has rank 2 or 3, an indefinite part, and for odd seeds a zero row."""
    rng = np.random.default_rng(seed)
    factor = sp.Matrix(4, 3, lambda i, j: int(rng.integers(-3, 4)) + int(rng.integers(3)) * sp.sqrt(2) * U)
    if seed % 2:
        factor[1, :] = sp.zeros(1, 3)
    product = factor * sp.diag(1, 1 / (U + 1), -(seed // 2)) * factor.T
    field = RationalFunctionField([sp.sqrt(2)])
    matrix = [[field.convert(entry) for entry in row] for row in product.tolist()]
    found, expected = fraction_free_squares(field, matrix), ldl_squares(matrix)
    assert len(found) == len(expected)
    for (weight, row), (expected_weight, expected_row) in zip(found, expected, strict=True):
        for one, other in zip((weight, *row), (expected_weight, *expected_row), strict=True):
            assert one.numer * other.denom == other.numer * one.denom


def test_a_zero_pivot_beside_an_entry_has_no_squares():
    field = RationalFunctionField([sp.sqrt(2)])
    assert fraction_free_squares(field, [[field.zero, field.u], [field.u, field.one]]) is None
