"""Steps as people write them: each style gives the equation of its plain twin, and the rest are refused by name."""

import math
from dataclasses import dataclass
from math import sqrt

import numpy as np
import pytest
import sympy as sp
from support.derivable import descent, heavy_ball

import discretizations as dz
import nsa_ode
from nsa_ode import InputError, problems
from nsa_ode.studies.pairing import build

ETA = 0.0025
HEAVY_BALL = heavy_ball(ETA, lambda eta: 1 - eta**0.5)


def numbers(ode, t=1.3):
    values = {"t": t, **ode.values}
    at = lambda c: float(c.subs({symbol: values[symbol.name] for symbol in c.free_symbols}))
    return {term: at(coefficient) for term, coefficient in ode.coefficients.items()}


def with_velocity(step, start=lambda problem: 0 * problem.x0):
    return dz.from_step(step, ETA, initial={"v": start})


def in_place(k, state, problem, eta):
    state["v"] *= 1 - np.sqrt(eta)
    state["v"] -= eta * problem.grad(state["x"])
    state["x"] += state["v"]
    return state


def friction(eta):
    return sqrt(eta)


def with_helper(k, state, problem, eta):
    x, move = np.asarray(state["x"], dtype=float), np.zeros(len(state["x"]))
    move += np.sum([state["v"], -friction(eta) * state["v"], -eta * problem.grad(x)], axis=0)
    return {"x": x + move, "v": move}


def with_jax(k, state, problem, eta):
    import jax.numpy as jnp

    v = (1 - jnp.sqrt(eta)) * state["v"] - eta * problem.grad(jnp.asarray(state["x"]))
    return {"x": state["x"] + v, "v": v}


@dataclass(frozen=True)
class WithProperty(dz.Method):
    a: float = 1.0

    @property
    def beta(self):
        return 1 - self.a * math.sqrt(self.eta)

    def step(self, k, state, problem):
        x = state["x"]
        return {"x": x + self.beta * (x - state["y"]) - self.eta * problem.grad(x), "y": x}


@dataclass(frozen=True)
class Precomputed(dz.Method):
    def __post_init__(self):
        object.__setattr__(self, "beta", 1 - self.eta**0.5)

    step = WithProperty.step


@pytest.mark.parametrize(
    "method",
    [
        with_velocity(in_place, np.zeros(2)),
        with_velocity(with_helper, lambda problem: np.zeros(len(problem.x0))),
        with_velocity(with_jax),
        WithProperty(ETA),
        Precomputed(ETA),
    ],
)
def test_heavy_ball_in_any_style_has_one_equation_and_start(method):
    ode, plain = nsa_ode.derive(method, 3), nsa_ode.derive(HEAVY_BALL, 3)
    assert numbers(ode) == pytest.approx(numbers(plain))
    problem = problems.quadratic(np.diag([1.0, 2.0])).objective()
    np.testing.assert_allclose(ode.initial_state(problem), plain.initial_state(problem))


def test_tracing_leaves_the_names_of_the_users_module_alone():
    nsa_ode.derive(with_velocity(with_helper))
    assert sqrt is math.sqrt and np.__name__ == "numpy" and "len" not in globals()


def beck_teboulle(k, state, problem, eta):
    x, t = state["y"] - eta * problem.grad(state["y"]), (1 + math.sqrt(1 + 4 * state["t"] ** 2)) / 2
    return {"x": x, "y": x + (state["t"] - 1) / t * (x - state["x"]), "t": t}


def two_weights(k, state, problem, eta):
    y = state["x"] + (state["t_old"] - 1) / state["t"] * (state["x"] - state["y"])
    t = (1 + np.sqrt(1 + 4 * state["t"] ** 2)) / 2
    return {"x": y - eta * problem.grad(y), "y": state["x"], "t": t, "t_old": state["t"]}


def tseng(k, state, problem, eta):
    x, theta = state["x"], state["theta"]
    z = state["y"] - eta / theta * problem.grad((1 - theta) * x + theta * state["y"])
    return {"x": (1 - theta) * x + theta * z, "y": z, "theta": (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2}


@pytest.mark.parametrize(
    ("step", "initial"), [(beck_teboulle, {"t": 1}), (two_weights, {"t": 1, "t_old": 1}), (tseng, {"theta": 1})]
)
def test_fista_in_any_style_has_one_equation_and_its_own_clock(step, initial, softmax):
    method = dz.from_step(step, ETA, variables=("x", "y"), initial=initial)
    assert numbers(nsa_ode.derive(method)) == pytest.approx(numbers(nsa_ode.derive(dz.FISTA(ETA))))
    assert nsa_ode.order_study(method, softmax, 30, "derived", levels=2).order["derived"] == pytest.approx(2, abs=0.25)


@dataclass(frozen=True)
class LazyStart(dz.Method):
    """FISTA with t⁺ = (p + √(q + 4t²))/2, whose t grows like pk/2."""

    p: float = 0.5
    q: float = 1.0

    def initial_state(self, problem):
        return {"x": problem.x0, "y": problem.x0, "t": 1.0}

    def step(self, k, state, problem):
        x, t = problem.forward_backward(state["y"], self.eta), (self.p + (self.q + 4 * state["t"] ** 2) ** 0.5) / 2
        return {"x": x, "y": x + (state["t"] - 1) / t * (x - state["x"]), "t": t}


def test_a_weight_keeps_its_parameters_as_symbols():
    p, t = sp.symbols("p t", positive=True)
    coefficients = nsa_ode.derive(LazyStart(ETA), 1).coefficients
    assert coefficients["g"] == -1 and sp.cancel(coefficients["V"] + (1 + 2 / p) / t) == 0


def carried_anchor(k, state, problem, eta):
    x, x0 = state["x"], state["x0"]
    return {"x": x0 / (k + 2) + (k + 1) / (k + 2) * (x - eta * problem.grad(x)), "x0": x0}


@pytest.mark.parametrize(
    "method",
    [
        descent(lambda k, x, f, eta: f.x0 / (k + 2) + (k + 1) / (k + 2) * (x - eta * f.grad(x)), 0.02),
        dz.from_step(carried_anchor, 0.02, variables=("x", "x0"), momentum=False),
    ],
)
def test_halperns_iteration_follows_the_anchored_gradient_flow(method):
    assert nsa_ode.derive(method, 1).equation == "X' = −D/t − g"


def test_momentum_with_a_pull_to_x0_has_its_order_away_from_the_origin(softmax):
    def step(k, state, problem, eta):
        v = (1 - eta**0.5) * state["v"] - eta * (problem.grad(state["x"] + state["v"]) + state["x"] - problem.x0)
        return {"x": state["x"] + v, "v": v}

    study = nsa_ode.order_study(with_velocity(step), softmax, 30, "derived-4", levels=2)
    assert study.order["derived-4"] == pytest.approx(4, abs=0.25)


def test_a_velocity_of_ones_own_is_met_by_starting_from_an_iterate(softmax):
    def step(k, state, problem, eta):
        v = (1 - eta**0.5) * state["v"] - eta**0.5 * problem.grad(state["x"])
        return {"x": state["x"] + eta**0.5 * v, "v": v}

    study = nsa_ode.order_study(with_velocity(step, np.array([1.0, -1.0])), softmax, 40, "derived", levels=2)
    assert study.order["derived"] == pytest.approx(2, abs=0.25) and "starts from the iterate" in study.notes[0]


@pytest.mark.parametrize(
    ("kind", "reason", "flow"),
    [
        (dz.NSA, "branches", "nsa-sliding"),
        (dz.InexactNSA, "branches", "nsa-sliding"),
        (dz.CompositeNSA, "branches", "nsa-sliding"),
        (dz.SpeedRestart, "branches", "speed-restart"),
        (dz.GradientRestart, "branches", "gradient-restart"),
        (dz.RestartedFISTA, "branches", "restarted-fista"),
        (dz.AcceleratedMirrorDescent, "one by one", "accelerated-mirror-descent"),
        (dz.Adam, "not linear", "adam"),
        (dz.RMSProp, "not linear", "rmsprop"),
        (dz.SemiImplicitEuler, "at a distance", "muehlebach-jordan"),
        (dz.OGMG, "no clock", "ogm-g"),
    ],
)
def test_a_method_of_the_catalogue_is_refused_with_the_flow_to_use(kind, reason, flow):
    with pytest.raises(InputError, match=f"{reason}.*Use the flow .*{flow}"):
        nsa_ode.derive(build(kind, {"eta": 0.01, "L": 4.0}))


def averaged(k, state, problem, eta):
    z = state["z"] - eta * problem.grad(state["z"])
    return {"x": state["x"] + (z - state["x"]) / (k + 1), "z": z}


RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        (descent(lambda k, x, f, eta: x - eta * np.sign(f.grad(x))), "not linear"),
        (descent(lambda k, x, f, eta: x - eta * f.grad(x) / np.linalg.norm(f.grad(x))), "not linear"),
        (descent(lambda k, x, f, eta: x - eta * f.hvp(x, f.grad(x))), "Hessian"),
        (descent(lambda k, x, f, eta: x - eta * f.grad(x + 0.05 * f.grad(x))), "at a distance"),
        (dz.from_step(averaged, 0.1, variables=("x", "z"), momentum=False), "at a distance"),
        (heavy_ball(0.01, lambda eta: -1), "does not decay"),
        (heavy_ball(0.01, lambda eta: 1.1), "does not decay"),
        (descent(lambda k, x, f, eta: x - eta * (1 + k % 2) * f.grad(x)), "periodic"),
        (descent(lambda k, x, f, eta: x - (eta if k < 100 else eta / 2) * f.grad(x)), "k = 100"),
        (descent(lambda k, x, f, eta: x - eta / (k + 1) * f.grad(x)), "does not balance"),
        (descent(lambda k, x, f, eta: x - eta / (k + 1) ** 0.5 * f.grad(x)), "no series"),
        (descent(lambda k, x, f, eta: x - eta * 0.99**k * f.grad(x)), "no series"),
        (descent(lambda k, x, f, eta: x - 0.1 * f.grad(x)), "ignores η"),
        (descent(lambda k, x, f, eta: x - eta * RANDOM.uniform() * f.grad(x)), "random"),
        (descent(lambda k, x, f, eta: x - eta * np.diag([1.0, 2.0]) @ f.grad(x)), "array of its own"),
        (descent(lambda k, x, f, eta: x - eta * f.grad(x) + np.zeros(2)), "trial problem with 5 variables"),
        (descent(lambda k, x, f, eta: x - eta * f.grad(x) / len(x)), "dimension"),
        (descent(lambda k, x, f, eta: x - (eta if int(x.size) < 100 else eta / 2) * f.grad(x)), "dimension"),
        (descent(lambda k, x, f, eta: x - (eta if np.zeros(x.shape).size < 100 else 1) * f.grad(x)), "dimension"),
        (descent(lambda k, x, f, eta: x - (eta if len(x) < 100 else eta / 2) * f.grad(x)), "dimension"),
        (descent(lambda k, x, f, eta: x - eta * (x - f.x_star)), "minimiser"),
    ],
)
def test_a_step_without_an_ode_is_refused_with_the_reason(method, reason):
    with pytest.raises(InputError, match=f"No ODE can be derived for custom: .*{reason}"):
        nsa_ode.derive(method)


def test_a_step_that_decays_in_time_has_an_ode():
    method = descent(lambda k, x, f, eta: x - eta / (1 + k * eta) * f.grad(x))
    assert nsa_ode.derive(method, 1).equation == "X' = −g/(t + 1)"
