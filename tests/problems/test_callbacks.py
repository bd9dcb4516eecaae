"""Objectives as users have them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.samples import X0, A, B, black_box, softmax_gradient, softmax_value

import discretizations as dz
import nsa_ode
from nsa_ode import AccuracyWarning, InputError, Problem, flows, problems

AT_TEN = [-0.580834127457, 0.176459408947]
square = lambda x: float(np.sum(x**2) / 2)


def overwriting(x):
    x[:] = softmax_gradient(x)
    return x


def reusing(x, buffer=np.zeros(2)):  # noqa: B008
    buffer[:] = softmax_gradient(x)
    return buffer


@pytest.mark.parametrize("grad", [overwriting, reusing])
def test_an_unclean_gradient_changes_nothing(grad):
    x0 = X0.copy()
    unclean, clean = (
        nsa_ode.compare(dz.NSA(0.01), problem, 30) for problem in (Problem(softmax_value, x0, grad=grad), black_box())
    )
    assert all(np.array_equal(unclean.error[label], clean.error[label]) for label in clean.error)
    assert np.array_equal(x0, X0)


@pytest.mark.parametrize("x0", [1, np.float32(1), [1, 1], np.ones((2, 3), int)])
def test_shapes_are_kept_and_types_promoted(x0):
    path = nsa_ode.solve(flows.GradientFlow(), Problem(square, x0, grad=lambda x: x), [0, 1])
    assert path.x.shape == (2, *np.shape(x0)) and path.x.dtype == float
    assert_allclose(path.x[1], np.exp(-1), rtol=1e-9)


@pytest.mark.parametrize("wrap", [lambda x: [x], lambda x: (x,), lambda x: {"a": x}])
def test_x0_may_be_nested_twenty_deep_and_no_deeper(wrap):
    x0 = 1.0
    for _ in range(20):
        x0 = wrap(x0)
    assert Problem(lambda x: 0.0, x0, grad=lambda x: jax.tree.map(np.zeros_like, x)).n == 1
    with pytest.raises(InputError, match="limit of 20 levels"):
        Problem(square, wrap(x0))


@pytest.mark.parametrize("backend", ["scipy", "diffrax"])
def test_a_dict_of_arrays_in_jax(backend):
    f = lambda x: jnp.sum((x["W"] - np.eye(2)) ** 2) / 2 + x["more"]["b"] ** 2
    path = nsa_ode.solve(
        flows.GradientFlow(), Problem(f, {"W": np.zeros((2, 2)), "more": {"b": 1}}), 1, backend=backend
    )
    assert_allclose(path.x["W"][0], (1 - np.exp(-1)) * np.eye(2), rtol=0, atol=1e-10)
    assert path.x["more"]["b"][0] == pytest.approx(np.exp(-2)) and not path.notes


def test_without_a_gradient_differences_are_used_and_the_floor_is_raised(softmax):
    with pytest.warns(AccuracyWarning, match="finite differences"):
        problem = Problem(softmax_value, X0)
    t = np.linspace(0, 120, 61)
    path, truth = (nsa_ode.solve(flows.NSA(beta=1), each, t) for each in (problem, softmax))
    assert np.all(np.linalg.norm(path.x - truth.x, axis=1) <= path.error) and path.error.max() < 1e-6
    assert np.all(abs(path.gap - truth.gap) <= path.floor) and truth.resolved[30] and not path.resolved[30]


def test_a_black_box_gap_is_right_or_marked(softmax):
    t = np.linspace(0, 300, 301)
    path, truth = (nsa_ode.solve(flows.NSA(beta=1), each, t) for each in (black_box(), softmax))
    assert np.all(abs(path.gap - truth.gap) <= path.floor + truth.floor) and path.gap[path.resolved].min() < 1e-20
    assert path.solver.evaluations < 20_000


def test_single_precision_is_warned_of():
    with pytest.warns(AccuracyWarning, match="float32"):
        coarse = Problem(softmax_value, X0, grad=lambda x: softmax_gradient(x).astype(np.float32))
    path = nsa_ode.solve(flows.NSA(beta=0.1), coarse, 10)
    assert np.linalg.norm(path.x[0] - AT_TEN) <= path.error[0] and path.solver.evaluations < 20_000
    single = jnp.asarray(A.astype(np.float32))
    with pytest.warns(AccuracyWarning, match="float32 constants"):
        Problem(lambda x: jnp.sum((single @ x - B) ** 2), X0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grad": lambda x: x[:, None]}, r"shape \(2, 1\), but x0 has shape \(2,\)"),
        ({"grad": lambda x: 2 * x}, "not the derivative.* 2 times"),
        ({"grad": lambda x: -x, "x0": [0, 0]}, "not the derivative.* -1 times"),
        ({"hvp": lambda x, v: 2 * v}, "hvp is not the derivative"),
        ({"x0": [1, np.nan]}, "x0 contains NaN"),
        ({"x0": "one"}, "x0 must be a real number"),
        ({"f": lambda x: x**2}, "must be one number"),
        ({"f_star": 1e-6}, "f_star = 1e-06 is wrong"),
        ({"f_star": -1e-6}, "f_star = -1e-06 is wrong"),
        ({"x_star": [0.1, 0]}, "x_star is wrong"),
    ],
)
def test_what_is_supplied_is_checked(options, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"f": square, "x0": [1.0, 2.0], "grad": lambda x: x} | options)


@pytest.mark.parametrize(
    ("text", "x0"),
    [("huber(x, 1)", None), ("huber(x, 1)", [-1]), ("x^2 + max(x - 2, 0)^2 + huber(x - y, 1) + y^2", [2, 1])],
)
def test_a_formula_may_start_on_a_joint(text, x0):
    assert_allclose(problems.formula(text, x0).x_star, 0, atol=1e-12)


@pytest.mark.parametrize("at_joint", [0.0, 0.5, 1.0])
def test_a_function_may_start_on_a_joint(at_joint):
    f, grad = lambda x: x**2 + max(x - 1, 0) ** 2, lambda x: 2 * x + 2 * max(x - 1, 0)
    assert Problem(f, 1.0, grad=grad, hvp=lambda x, v: (2 + 2 * np.heaviside(x - 1, at_joint)) * v).x_star == 0


@pytest.mark.parametrize("curvature", [2, 4])
def test_on_a_joint_the_curvature_of_each_piece_is_checked(curvature):
    f, grad = lambda x: x**2 + max(x - 1, 0) ** 2, lambda x: 2 * x + 2 * max(x - 1, 0)
    with pytest.raises(InputError, match="hvp is not the derivative"):
        Problem(f, 1.0, grad=grad, hvp=lambda x, v: curvature * v)


def test_the_result_says_where_the_minimum_came_from():
    supplied = Problem(square, 1.0, grad=lambda x: x, x_star=0, f_star=0)
    origins = [problem.describe().minimum for problem in (supplied, black_box(), problems.named("valley"))]
    assert origins == ["supplied", "solved", "exact"]


def test_a_rounded_minimiser_does_not_bend_the_path():
    problem = Problem(softmax_value, X0, grad=softmax_gradient, x_star=[-0.5894, 0.1669])
    assert_allclose(nsa_ode.solve(flows.NSA(beta=0.1), problem, 10).x[0], AT_TEN, rtol=0, atol=1e-9)


def test_a_gap_below_the_rounding_of_f():
    assert Problem(lambda x: 1 + square(x), 1.0, grad=lambda x: x).gap(1e-9) == pytest.approx(5e-19, rel=1e-9, abs=0)
    near = Problem(lambda x: 1 + x**2 / 2, 1e-9)
    assert dz.iterate(dz.GradientDescent(0.5), near, 1).gap == pytest.approx([5e-19, 1.25e-19], rel=1e-9, abs=0)


def test_the_least_value_is_not_the_best_one_seen():
    scales = np.array([1, 1e-4])
    problem = Problem(lambda x: float(scales @ x**2 / 2), [1, 1], grad=lambda x: scales * x)
    assert dz.iterate(dz.GradientDescent(1), problem, 20).gap[-1] == pytest.approx(5e-5 * (1 - 1e-4) ** 40, rel=1e-12)


def test_a_local_smoothness_and_nonconvexity_are_said():
    quartic = nsa_ode.compare(dz.NSA(0.01), problems.formula("x^4"), 50)
    assert pytest.approx(12) == quartic.problem.L and quartic.problem.L_is_local and quartic.run.guaranteed
    wells = nsa_ode.compare(dz.NSA(0.01), problems.formula("(x^2 - 1)^2", x0=0.1), 50)
    assert not wells.run.guaranteed and wells.paths["nsa"].bound is None and "not convex" in wells.notes[0]


def test_a_smoothness_that_is_too_small_is_corrected():
    with pytest.warns(AccuracyWarning, match="L = 0.1 is too small"):
        run = dz.iterate(dz.GradientDescent(1.5), Problem(square, 1.0, grad=lambda x: x, L=0.1), 5)
    assert not run.guaranteed


def test_a_function_with_a_domain():
    problem = Problem(lambda x: x - math.log(x), 0.05, grad=lambda x: 1 - 1 / x)
    assert problem.x_star == pytest.approx(1, abs=1e-14)


def test_a_start_on_a_saddle_finds_a_true_minimum():
    assert problems.formula("(x^2 - 1)^2 + y^2", x0=[0, 1]).f_star == pytest.approx(0, abs=1e-25)
