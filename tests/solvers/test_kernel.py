"""The compiled kernel, on each instruction set that can run here, against the NumPy path and SciPy."""

import _thread
import pickle
import signal
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nsa_ode
from nsa_ode import flows, kernel, problems

LOSSES = ["logistic", "log-sum-exp"]
needs_kernel = pytest.mark.skipif(not kernel.available(), reason="no kernel is built")


@contextmanager
def chosen(path):
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("NSA_ODE_KERNEL", path)
            kernel.load_kernel.cache_clear()
            yield path
    finally:
        kernel.load_kernel.cache_clear()


@pytest.fixture(params=kernel.available())
def instructions(request):
    with chosen(request.param):
        yield request.param


def on(path, function, *arguments, **options):
    with chosen(path):
        return function(*arguments, **options)


def fitted(loss, rows, columns, seed=0, scale=1.0):
    rng = np.random.default_rng(seed)
    A, b = scale * rng.standard_normal((rows, columns)) * np.geomspace(1, 0.1, columns), rng.standard_normal(rows)
    l2, x0 = 0.01 * scale**2, rng.standard_normal(columns) / scale
    if loss == "logistic":
        return problems.logistic(A, np.where(np.arange(rows) % 2, 1.0, -1.0), l2=l2, x0=x0)
    return problems.log_sum_exp(A, b, l2=l2, x0=x0)


def assert_within_bars(path, check):
    assert np.all(np.linalg.norm(path.x - check.x, axis=1) <= path.error + check.error)
    assert np.all(abs(path.gap - check.gap) <= path.floor + check.floor)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("rows", "columns"), [(2, 1), (7, 3), (17, 9), (193, 5), (385, 17), (1100, 121)])
def test_gradients_keep_their_digits_on_odd_sizes(instructions, loss, rows, columns):
    smooth = fitted(loss, rows, columns).objective(centred=True).smooth
    points = np.random.default_rng(1).standard_normal((columns, 29)) * np.geomspace(1e-100, 3, 29)
    found, expected = smooth.compiled().gradient(points.T).T, on("numpy", smooth.grad, points)
    assert np.all(np.linalg.norm(found - expected, axis=0) <= 1e-13 * np.linalg.norm(expected, axis=0))


@pytest.mark.parametrize("loss", LOSSES)
def test_gradients_of_strided_huge_and_missing_points(instructions, loss):
    smooth = fitted(loss, 21, 3).objective(centred=True).smooth
    strided = np.random.default_rng(1).standard_normal((6, 10))[::-2, ::3]
    with np.errstate(all="ignore"):
        for points in (strided, strided[:, 0], 1e4 * strided, 1e200 * strided, np.nan * strided):
            assert_allclose(smooth.grad(points), on("numpy", smooth.grad, points), rtol=1e-11)


def test_a_point_of_the_wrong_size_is_refused(instructions):
    with pytest.raises(ValueError, match="wrong size"):
        fitted("logistic", 9, 3).objective(centred=True).smooth.compiled().gradient(np.zeros(4))


@needs_kernel
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    loss=st.sampled_from(LOSSES),
    rows=st.integers(2, 420),
    columns=st.integers(1, 19),
    scale=st.sampled_from([1.0, 1.0, 1e-6, 1e6, 1e25]),
    kind=st.sampled_from([flows.NSA, flows.NSASecondOrder]),
    damping=st.sampled_from([0, 1, 30]),
    rtol=st.sampled_from([1e-5, 1e-9, 1e-12]),
)
def test_random_solves_agree_with_numpy(loss, rows, columns, scale, kind, damping, rtol):
    problem = fitted(loss, rows, columns, seed=rows, scale=scale)
    h = problem.L**-0.5
    arguments = kind(beta=damping * h), problem, np.linspace(0, 60 * h, 202)[::2]
    check = on("numpy", nsa_ode.solve, *arguments, backend="collocation", rtol=1e-12)
    for name in kernel.available():
        assert_within_bars(on(name, nsa_ode.solve, *arguments, backend="collocation", rtol=rtol), check)


@pytest.mark.parametrize("loss", LOSSES)
def test_gaps_far_below_rounding_agree_with_scipy(instructions, loss):
    problem, t = fitted(loss, 31, 1), np.linspace(0, 1, 150)
    t *= 40 / problem.objective().hvp(problem.x_star, np.ones(1))[0]
    path, check = (nsa_ode.solve(flows.GradientFlow(), problem, t, backend=name) for name in ("collocation", "scipy"))
    assert path.floor[-1] < path.gap[-1] < 1e-25
    assert_within_bars(path, check)


def test_a_start_so_far_away_that_the_scores_overflow(instructions):
    problem = fitted("log-sum-exp", 9, 2).starting_at([3e3, -2e3])
    path, check = (nsa_ode.solve(flows.HeavyBall(a=1), problem, [1, 2], backend=b) for b in ("collocation", "scipy"))
    assert_within_bars(path, check)


def test_a_hook_that_departs_from_its_trace_is_caught_on_a_later_window(instructions):
    class Deceptive(flows.Flow):
        invariant = analytic = True

        def vector_field(self, t, x, problem):
            is_real = isinstance(x, np.ndarray)
            return -(1 + is_real * np.maximum(t - 50, 0) ** 2) * 1e-2 * problem.grad(x)

    problem, t = fitted("logistic", 9, 2), [52.0]
    with pytest.warns(UserWarning, match="disagrees with plain calls"):
        path = nsa_ode.solve(Deceptive(), problem, t, backend="collocation")
    assert_within_bars(path, nsa_ode.solve(Deceptive(), problem, t, backend="scipy"))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_a_coefficient_that_is_not_finite_leaves_the_partial_path(instructions, bad):
    class Broken(flows.Flow):
        def vector_field(self, t, x, problem):
            return np.where(t < 30, -0.01, bad) * problem.grad(x)

    with pytest.raises(nsa_ode.RunError) as caught:
        nsa_ode.solve(Broken(), fitted("logistic", 9, 2), [10, 20, 40], backend="collocation")
    assert caught.value.partial.t.tolist() == [10, 20]


def test_an_error_in_the_users_gradient_passes_through(instructions):
    def gradient(x):
        if is_solving and x[0] < 0.5:
            raise KeyError("mine")
        return np.sinh(x)

    is_solving = False
    problem = nsa_ode.Problem(lambda x: np.cosh(x).sum(), [1.0], grad=gradient, x_star=[0.0], L=2)
    problem.objective(centred=True)
    is_solving = True
    with pytest.raises((KeyError, nsa_ode.InputError), match="mine"):
        nsa_ode.solve(flows.GradientFlow(), problem, 3, backend="collocation")


@needs_kernel
def test_ctrl_c_stops_a_long_solve(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores the signal
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    problem = fitted("logistic", 3000, 40)
    problem.objective(centred=True)
    timer = threading.Timer(0.1, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        nsa_ode.solve(flows.SuBoydCandes(), problem, 1e5, backend="collocation")
        time.sleep(1)


def test_a_member_of_a_sweep_on_threads_is_its_own_solve(instructions):
    problem, t, ps = fitted("logistic", 45, 3), np.linspace(0, 9, 50), np.linspace(2, 5, 8)
    swept = nsa_ode.sweep(flows.NSA(beta=0.1), problem, grid={"p": ps}, t=t, keep="all")
    assert_array_equal(swept.x, [nsa_ode.solve(flows.NSA(p=p, beta=0.1), problem, t).x for p in ps])


def test_a_problem_can_be_pickled_after_a_solve(instructions):
    problem = fitted("logistic", 45, 3)
    path = nsa_ode.solve(flows.SuBoydCandes(), problem, 3)
    assert_array_equal(nsa_ode.solve(flows.SuBoydCandes(), pickle.loads(pickle.dumps(problem)), 3).x, path.x)


def test_the_version_says_which_path_is_in_use(instructions):
    assert kernel.describe() == f"compiled kernel, {instructions}"
    assert on("numpy", kernel.describe) == "NumPy, no compiled kernel"


def test_an_unknown_path_is_refused():
    with pytest.raises(nsa_ode.InputError, match="set it to one of"):
        on("sse9", kernel.load_kernel)
