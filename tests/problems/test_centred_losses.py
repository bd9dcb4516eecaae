"""The centred losses against mpmath, from far away down to 1e-30 of x⋆, on scaled and unscaled data."""

from concurrent.futures import ThreadPoolExecutor

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from nsa_ode.problems import matrices
from nsa_ode.problems.losses.log_sum_exp import CentredLogSumExp
from nsa_ode.problems.losses.logistic import CentredLogistic
from nsa_ode.problems.matrices import DataMatrix

L2, RHO = 0.01, 0.7
DISTANCES = [1e-30, 1e-9, 1e-3, 0.03, 1.0, 40.0, 3000.0]


@pytest.fixture(autouse=True)
def sparse_stays_sparse(monkeypatch):
    """These small data take the paths of large ones."""
    monkeypatch.setattr("nsa_ode.problems.losses.on_data._MAX_DENSIFIED", 0)
    monkeypatch.setattr("nsa_ode.problems.losses.logistic._FEW_SCORES", 30)
    monkeypatch.setattr(matrices, "_ENTRIES_PER_PART", 15)


def build(kind, *, scales=(1, 1, 1), reach=1.0, stored=np.asarray, l2=L2):
    """A kernel, a direction, and the loss in mpmath. A larger `reach` saturates rows at x⋆."""
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((20, 3)) * scales, rng.standard_normal(20)
    x_star, direction = reach * rng.standard_normal(3) / scales, rng.standard_normal(3) / scales
    rows, centre = mpmath.matrix(A.tolist()), mpmath.matrix(x_star.tolist())

    def loss(x):
        """The value and the gradient."""
        if kind == "logistic":
            odds = [mpmath.exp(score) for score in rows * x]
            value, weights = sum(map(mpmath.log1p, odds)), [odd / (1 + odd) for odd in odds]
        else:
            terms = [mpmath.exp((score - level) / RHO) for score, level in zip(rows * x, b, strict=True)]
            total = sum(terms)
            value, weights = RHO * mpmath.log(total), [term / total for term in terms]
        return value + l2 * (x.T * x)[0], rows.T * mpmath.matrix(weights) + 2 * l2 * x

    def exact(e):
        with mpmath.workdps(150):
            e = mpmath.matrix(e.tolist())
            (value, slope), (least, tangent) = loss(centre + e), loss(centre)
            return float(value - least - (tangent.T * e)[0]), np.array(list(slope - tangent), dtype=float)

    operator = DataMatrix.of(stored(A))
    if kind == "logistic":
        return CentredLogistic.at(operator, l2, A @ x_star), direction, exact
    return CentredLogSumExp.at(operator, l2, (A @ x_star - b) / RHO, RHO), direction, exact


@pytest.mark.parametrize("kind", ["logistic", "log-sum-exp"])
@pytest.mark.parametrize(
    "options", [{}, {"scales": (1e9, 1, 1e-9), "l2": 0.0}, {"reach": 300.0}, {"stored": sparse.csr_array}]
)
def test_nothing_cancels_at_any_distance(kind, options):
    excess, direction, exact = build(kind, **options)
    points, scales = np.outer(direction, DISTANCES), np.array(options.get("scales", 1))
    together = excess.value(points), excess.grad(points)
    for i, e in enumerate(points.T):
        value, slope = exact(e)
        pair = np.column_stack([e, e])  # a batch of like points takes the quickest path
        for found in (excess.value(e), excess.value(pair)[0], together[0][i]):
            assert found == pytest.approx(value, rel=1e-11, abs=0)
        for found in (excess.grad(e), excess.grad(pair)[:, 0], together[1][:, i]):
            assert_allclose(found / scales, slope / scales, rtol=0, atol=1e-12 * abs(slope / scales).max())


@pytest.mark.parametrize("kind", ["logistic", "log-sum-exp"])
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_the_hessian(kind, stored):
    excess, e, exact = build(kind, stored=stored)
    differences = np.array([(exact(e + step)[1] - exact(e - step)[1]) / 2e-6 for step in 1e-6 * np.eye(3)])
    assert_allclose(excess.hessian(e), differences, rtol=1e-7)
    assert_allclose(excess.hvp(e, np.eye(3)), differences, rtol=1e-7)
    assert_allclose(excess.hvp(np.column_stack([e, e, e]), np.eye(3)), differences, rtol=1e-7)


@pytest.mark.parametrize("kind", ["logistic", "log-sum-exp"])
def test_jax_traces_and_differentiates_them(kind):
    excess, direction, _ = build(kind)
    points = np.outer(direction, DISTANCES)
    with jax.enable_x64(True):
        both = jax.jit(lambda e: (excess.value(e), excess.grad(e), jax.grad(lambda e: excess.value(e).sum())(e)))
        value, slope, derived = map(np.asarray, both(points))
    assert_allclose(value, excess.value(points), rtol=1e-11)
    assert_allclose(slope, excess.grad(points), rtol=1e-11)
    assert_allclose(derived, slope, rtol=1e-9)


def test_threads_change_no_digit_and_the_parts_copy_no_data(monkeypatch):
    excess, e, _ = build("logistic", stored=sparse.csr_array)
    assert len(excess._parts) == 4
    assert all(np.shares_memory(part.A.transpose.data, excess.A.rows.data) for part in excess._parts)
    with ThreadPoolExecutor(3) as pool:
        found = []
        for chosen in (None, pool):
            monkeypatch.setattr(matrices, "_pool", lambda process, chosen=chosen: chosen)
            found.append([excess.value(e), *excess.grad(e), *excess.hvp(e, e), *excess.grad(2 * e)])
    assert found[0] == found[1]


def test_blas_gets_its_threads_back(monkeypatch):
    excess, _, _ = build("logistic", stored=sparse.csr_array)
    monkeypatch.setattr(matrices, "_pool", lambda process: object())

    def blas_threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with excess.working(), excess.working():
            assert blas_threads() <= {1}
        assert blas_threads() == before
