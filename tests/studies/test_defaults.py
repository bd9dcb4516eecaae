"""The rules by which the front ends make methods, flows and horizons from a few values."""

import numpy as np
import pytest
from support.samples import random_convex

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems
from nsa_ode.studies import defaults

PROBLEM = problems.quadratic(np.diag([1.0, 50.0]))  # the default step is 0.01


@pytest.mark.parametrize(
    ("entry", "given", "expected"),
    [
        (None, {}, dz.NesterovSpokoiny(0.01)),
        (None, {"r": 6}, dz.NesterovSpokoiny(0.01, p=5)),
        (None, {"beta": 2, "eta": 0.25}, dz.ProximalNSA(0.25, s=1)),
        ("nesterov", {"p": 4}, dz.Nesterov(0.01, r=5)),
        ("inexact-nsa", {}, dz.InexactNSA(0.005)),
        ("semi-implicit-euler", {}, dz.SemiImplicitEuler(0.5, L=50, mu=1)),
        (dz.NesterovSC, {}, dz.NesterovSC(0.01, mu=1)),
        (dz.Nesterov(0.3, r=7), {}, dz.Nesterov(0.3, r=7)),
        (dz.Nesterov(0.3, r=7), {"eta": 0.1}, dz.Nesterov(0.1, r=7)),
    ],
)
def test_methods(entry, given, expected):
    method = defaults.method_for(entry, PROBLEM, given)
    assert type(method) is type(expected)
    assert method.describe().parameters == pytest.approx(expected.describe().parameters)


def test_the_default_entries_suit_the_problem():
    lasso = random_convex(0, "quadratic", "composite")
    assert defaults.default_method(lasso, {}) is dz.FISTA and defaults.default_flow(lasso) is flows.DualAveraging
    assert defaults.default_method(None, {}, hold="beta") is dz.ProximalNSA
    assert all(dz.CATALOGUE[name].takes == "composite" for name in defaults.default_race(lasso))


@pytest.mark.parametrize(
    ("name", "given", "parameters", "horizon"),
    [
        (None, {"s": 0.03, "r": 6}, {"p": 5, "beta": 0.3}, 20),
        ("gradient-flow", {}, {}, 2),
        ("nsa-sliding", {}, {"p": 3, "beta": 0}, 20),
        ("nsa-sliding-damped", {}, {"p": 3, "beta": 0.1}, 20),
        ("muehlebach-jordan", {}, {"L": 50}, 200),
        ("exponential-bregman", {"c": 2}, {"c": 2}, np.log(11)),
        ("ogm-g", {}, {"T": 20}, 20),
        ("ogm-g", {"T": 3}, {"T": 3}, 3),
    ],
)
def test_flows_and_their_horizons(name, given, parameters, horizon):
    flow, t_end = defaults.flow_and_horizon(name, PROBLEM, given)
    assert flow.describe().parameters == pytest.approx(parameters) and t_end == pytest.approx(horizon)


def test_a_value_that_the_method_lacks_goes_to_the_flows_that_take_it():
    assert defaults.flows_beside(dz.NSA(0.01), None, PROBLEM, 10, {"eta": 0.01, "r": 4}) is None
    assert defaults.flows_beside(dz.FISTA(0.01), None, PROBLEM, 10, {"p": 4}) == [flows.SuBoydCandes(r=5)]
    chosen = defaults.flows_beside(dz.NSA(0.01), ["nsa", "nsa-sliding", "derived"], PROBLEM, 10, {"beta": 2})
    assert chosen == [flows.NSA(beta=2), "nsa-sliding", "derived"]
    with pytest.raises(nsa_ode.InputError, match="Nothing here has the parameter gamma"):
        defaults.flows_beside(dz.NSA(0.01), None, PROBLEM, 10, {"gamma": 1})


def test_a_class_is_matched_at_whatever_step_the_method_has():
    (matched,) = defaults.flows_beside(dz.NSA(0.01, p=5), [flows.NSA], PROBLEM, 10, {})
    assert matched(dz.NSA(0.25, p=5)) == flows.NSA(p=5, beta=0.5)


def test_a_parameter_that_lacks_its_decorator_gets_the_remedy():
    class Plain(dz.GradientDescent):
        c: float = 0.5

    with pytest.raises(nsa_ode.InputError, match=r"one of Plain, put @dataclass"):
        defaults.flows_beside(Plain(0.01), None, PROBLEM, 10, {"c": 0.2})
