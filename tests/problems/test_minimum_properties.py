"""Seeded properties of the minimum: units and origins of the columns do not matter, and penalised minima are right."""

import itertools
import warnings

import mpmath
import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

from nsa_ode import AccuracyWarning, Problem, problems

TEN_DIGITS = 1e-11


def sample(seed, n=4, m=50):
    """Features on a grid, so that a whole shift is exact, and then an intercept."""
    rng = np.random.default_rng(seed)
    A = np.column_stack([np.round(64 * rng.standard_normal((m, n - 1))) / 64, np.ones(m)])
    return rng, A, A @ rng.standard_normal(n) / 3 + rng.standard_normal(m)


def shifted_by(A, shifts):
    return A + np.append(shifts, 0)


def own_squares(A, b, **options):
    options = {"grad": lambda x: A.T @ (A @ x - b)} | options
    return Problem(lambda x: np.sum((A @ x - b) ** 2) / 2, np.zeros(A.shape[1]), **options)


def own_logistic(A, b, **options):
    y = np.sign(b)
    options = {"grad": lambda x: -A.T @ (y * expit(-y * (A @ x)))} | options
    return Problem(lambda x: np.logaddexp(0, -y * (A @ x)).sum(), np.zeros(A.shape[1]), **options)


def logistic(A, b):
    return problems.logistic(A, np.sign(b))


def log_sum_exp(A, b):
    return problems.log_sum_exp(np.vstack([A, -A]), np.concatenate([b, -b]), rho=0.3)


PLAIN = {own_squares: problems.least_squares, own_logistic: logistic}
LOSSES = [problems.least_squares, logistic, log_sum_exp, own_squares, own_logistic]


def assert_least_value(problem, expected):
    """To the digits that are shown, or else to a small error that is both stated and counted."""
    info = problem.describe()
    error = abs(info.f_star - expected)
    if error > TEN_DIGITS * abs(expected):
        assert any("uncertain by" in note for note in info.notes)
        assert error <= problem.objective().gap_noise <= 1e-7 * abs(expected)


@pytest.mark.parametrize("build", LOSSES)
@pytest.mark.parametrize("seed", range(4))
def test_the_units_of_the_columns_do_not_matter(build, seed):
    rng, A, b = sample(seed)
    problem = build(A * 10 ** rng.uniform(-9, 9, 4), b)
    assert problem.f_star == pytest.approx(PLAIN.get(build, build)(A, b).f_star, rel=TEN_DIGITS)


@pytest.mark.parametrize("build", LOSSES)
@pytest.mark.parametrize("seed", range(4))
def test_nor_do_their_origins_beside_an_intercept(build, seed):
    rng, A, b = sample(seed)
    shifted = shifted_by(A, np.round(10 ** rng.uniform(2, 6, 3))) * 2.0 ** rng.integers(-30, 30, 4)
    assert_least_value(build(shifted, b), PLAIN.get(build, build)(A, b).f_star)


@pytest.mark.parametrize("build", LOSSES)
@pytest.mark.parametrize("seed", range(2))
def test_nor_do_columns_that_depend_on_others(build, seed):
    rng, A, b = sample(seed)
    categories = np.eye(3)[rng.integers(3, size=len(A))]
    redundant = np.column_stack([A, categories, 2 * A[:, 0], 0 * b]) * 2.0 ** rng.integers(-20, 20, 9)
    expected = PLAIN.get(build, build)(np.column_stack([A, categories[:, :2]]), b).f_star
    assert build(redundant, b).f_star == pytest.approx(expected, rel=TEN_DIGITS)


def test_nor_do_they_without_a_gradient():
    _, A, b = sample(0, n=3, m=20)
    for changed in (A * [1e-6, 1e6, 1], shifted_by(A, [1000, 0]), np.column_stack([A, A[:, 0] + 1])):
        with pytest.warns(AccuracyWarning, match="finite differences"):
            problem = own_logistic(changed, b, grad=None)
        assert_least_value(problem, logistic(A, b).f_star)
    assert "seems flat" in problem.describe().notes[-1]


@pytest.mark.parametrize(("options", "shift"), [({}, 1e9), ({}, 1e11), ({"grad": None}, 1e6)])
@pytest.mark.parametrize("seed", range(2))
def test_where_rounding_hides_the_minimum_none_is_claimed(options, shift, seed):
    _, A, b = sample(seed, n=3, m=20)
    for build, plain in PLAIN.items():
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            problem = build(shifted_by(A, [shift, shift / 4]), b, **options)
            found = problem.f_star
        if found is None:
            assert "No minimiser was found" in problem.describe().notes[-1]
        else:
            assert abs(found - plain(A, b).f_star) <= TEN_DIGITS * found + problem.objective().gap_noise < 1e-3


@pytest.mark.parametrize("build", [problems.least_squares, logistic, lambda A, b: problems.lasso(A, b, 1, free=[-1])])
def test_wide_sparse_data_with_a_column_of_times(build):
    """Too many columns for a Hessian to be formed at first."""
    rng, A, b = sample(0, n=2, m=3000)
    words = sparse.random_array((3000, 350), density=0.02, rng=rng)
    expected = build(sparse.hstack([words, A]), b).f_star
    assert build(sparse.hstack([words, shifted_by(A, [1e7])]), b).f_star == pytest.approx(expected, rel=TEN_DIGITS)


@pytest.mark.parametrize("seed", range(10))
def test_the_infimum_of_partly_separable_data_is_the_minimum_of_the_rest(seed):
    rng, A, b = sample(seed, n=3)
    count = rng.integers(1, 8)
    telling = np.where(np.arange(len(b)) < count, np.sign(b) * rng.uniform(0.1, 2, len(b)), 0.0)
    problem = logistic(np.column_stack([A, telling]) * 10 ** rng.uniform(-9, 9, 4), b)
    with pytest.warns(AccuracyWarning, match=f"{count} of the 50 samples"):
        assert problem.f_star == pytest.approx(logistic(A[count:], b[count:]).f_star, rel=TEN_DIGITS)


# Penalised least squares, against 60-digit arithmetic.


def by_enumeration(A, b, pieces, sums_to_one=False):
    """The least value over all faces. A piece of a variable is (lower, upper, the penalty's slope there)."""
    A, b, values = mpmath.matrix(A), mpmath.matrix(b), []
    gram, pull, n = A.T * A, A.T * b, A.cols
    for face in itertools.product(pieces, repeat=n):
        is_free = [lower < upper for lower, upper, _ in face]
        if sums_to_one and not any(is_free):
            continue
        rows = [
            [*gram[i, :], sums_to_one, pull[i] - slope] if is_free[i] else [*np.eye(n)[i], 0, lower]
            for i, (lower, _, slope) in enumerate(face)
        ]
        system = mpmath.matrix([*rows, [*[1] * n, 0, 1] if sums_to_one else [*[0] * n, 1, 0]])
        solution = mpmath.lu_solve(system[:, : n + 1], system[:, n + 1])
        x = [solution[i] if is_free[i] else face[i][0] for i in range(n)]
        if all(lower <= entry <= upper for entry, (lower, upper, _) in zip(x, face, strict=True)):
            values.append(mpmath.norm(A * mpmath.matrix(x) - b) ** 2 / 2 + mpmath.fdot(x, [piece[2] for piece in face]))
    return min(values)


def on_a_ball(A, b, radius):
    """By bisection on the multiplier."""
    A, b = mpmath.matrix(A), mpmath.matrix(b)
    values, vectors = mpmath.eigsy(A.T * A)
    pull, low, high = vectors.T * A.T * b, mpmath.mpf(1e-40), mpmath.mpf(1e40)
    for _ in range(70):
        middle = mpmath.sqrt(low * high)
        x = mpmath.matrix([part / (value + middle) for part, value in zip(pull, values, strict=True)])
        low, high = (middle, high) if mpmath.norm(x) > radius else (low, middle)
    return mpmath.norm(A * vectors * x - b) ** 2 / 2


L1_PIECES = [(-np.inf, 0, -0.3), (0, 0, 0), (0, np.inf, 0.3)]
OWN_L1 = problems.CustomPenalty(lambda x: 0.3 * abs(x).sum(), lambda v, step: v - np.clip(v, -0.3 * step, 0.3 * step))
PENALTIES = {
    "l1": (problems.L1Norm(0.3), lambda A, b: by_enumeration(A, b, L1_PIECES)),
    "own l1": (OWN_L1, lambda A, b: by_enumeration(A, b, L1_PIECES)),
    "box": (problems.Box(-0.1, 2), lambda A, b: by_enumeration(A, b, [(-0.1, -0.1, 0), (-0.1, 2, 0), (2, 2, 0)])),
    "simplex": (problems.Simplex(), lambda A, b: by_enumeration(A, b, [(0, 0, 0), (0, 1, 0)], sums_to_one=True)),
    "ball": (problems.Ball(0.3), lambda A, b: on_a_ball(A, b, 0.3)),
}


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("seed", range(4))
def test_a_penalised_minimum_against_mpmath(name, seed):
    (rng, A, b), (penalty, reference) = sample(seed, n=3, m=12), PENALTIES[name]
    farthest = 1 if penalty is OWN_L1 else 6  # a penalty of the user's has no faces for Newton's method to work on
    A = shifted_by(A, 10 ** rng.uniform(farthest - 4, farthest, 2)) if seed % 2 else A * 10 ** rng.uniform(-9, 9, 3)
    with mpmath.workdps(60):
        expected = float(reference(A, b))
    assert_least_value(problems.least_squares(A, b).with_penalty(penalty), expected)
    if seed < 2:
        assert_least_value(own_squares(A, b, penalty=penalty), expected)
