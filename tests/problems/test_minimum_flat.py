"""Points at which the second-order test says nothing: plateaus, inflections, degenerate saddles and valleys."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsa_ode import AccuracyWarning, InputError, Problem, problems


def says_many(problem):
    return any("one of many minimisers" in note for note in problem.describe().notes)


@pytest.mark.parametrize(
    ("text", "x0", "f_star"),
    [
        ("1 - exp(-x^2)", [10], 0),
        ("tanh(x)^2", [20], 0),
        ("(x*y*z - 1)^2", [0, 0, 0], 0),
        ("x^4 + x^3", [0], -27 / 256),
        ("x^4 + x|x|", [0], -1 / 4),
        ("x^2 + x y^2 + y^6", [0, 0], -1 / 432),
    ],
)
def test_the_search_goes_on_from_a_stationary_point_that_is_no_minimum(text, x0, f_star):
    assert problems.formula(text, x0).f_star == pytest.approx(f_star, abs=1e-14)


@pytest.mark.parametrize(
    ("text", "x0", "cause"),
    [
        ("x^2 + y^3", [1, 0], "no minimiser"),
        ("x^3 + 1", [1], "no minimiser"),
        ("(y - x^2)(y - 2x^2)", [0, 0], "no minimiser"),
        ("1 - exp(-x^2)", [100], "plateau"),
        ("tanh(x - 300)^2 + y^2", [0, 1], "plateau"),
        ("tanh(x - 1000)^2 + y^2", [0, 1], "plateau"),
        ("exp(-x)", [1000], "plateau"),
    ],
)
def test_where_f_is_not_seen_to_rise_the_minimum_is_unknown(text, x0, cause):
    with pytest.warns(AccuracyWarning, match=cause):
        assert problems.formula(text, x0).f_star is None


def test_a_users_function_is_followed_off_its_plateau():
    problem = Problem(lambda x: np.tanh(x) ** 2, 20.0, grad=lambda x: 2 * np.tanh(x) * (1 - np.tanh(x) ** 2))
    assert problem.f_star == 0


def test_an_inflection_among_many_variables():
    f, grad = lambda x: x[1:] @ x[1:] + x[0] ** 4 + x[0] ** 3, lambda x: [4 * x[0] ** 3 + 3 * x[0] ** 2, *(2 * x[1:])]
    assert Problem(f, np.arange(400.0), grad=grad).f_star == pytest.approx(-27 / 256)


def test_an_inflection_inside_a_box():
    assert_allclose(problems.formula("x^2 + y^3", [1, 0]).with_penalty(problems.Box(-2, 2)).x_star, [0, -2], atol=1e-12)


def test_an_inflection_inside_a_ball_is_not_solved():
    with pytest.warns(AccuracyWarning, match="No minimiser was found"):
        assert problems.formula("x^2 + y^3", [1, 0]).with_penalty(problems.Ball(2)).f_star is None


@pytest.mark.parametrize("text", ["(x + 5y - 5)^2", "(x + y - 1)^4", "(x y - 1)^2 + 3", "max(|x| - 1, 0)^2 + y^2"])
def test_one_of_many_minimisers_is_noted(text):
    assert says_many(problems.formula(text, [3, 2]))


@pytest.mark.parametrize("text", ["x^2 + y^2", "x^8 + y^4 + 1", "(x + y - 1)^6 + (x - y)^2", "max(x, 0)^2 + x^2 + y^4"])
def test_a_flat_minimiser_that_stands_alone_is_not(text):
    assert not says_many(problems.formula(text, [3, 2]))


def test_dependent_columns_are_noted():
    assert says_many(problems.least_squares([[1, 2], [2, 4], [3, 6]], [1, 0, 1]))


@pytest.mark.parametrize("text", ["(x + 5y - 5)^2", "log(cosh(x + 5y - 5))"])
def test_a_formula_takes_the_minimiser_to_measure_from(text):
    problem = problems.formula(text, [3, 2], x_star={"y": 1, "x": 0})
    assert problem.x_star.tolist() == [0, 1]
    assert not says_many(problem)


@pytest.mark.parametrize(
    ("x_star", "cause"),
    [([1, 1], "x_star is wrong"), ([1], "x_star needs one entry"), ({"z": 1}, "x_star has the keys")],
)
def test_a_formula_checks_that_minimiser(x_star, cause):
    with pytest.raises(InputError, match=cause):
        problems.formula("(x + 5y - 5)^2", [3, 2], x_star=x_star)
