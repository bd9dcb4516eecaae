"""A proof is of the code that was given: nothing that the tracer dropped, froze or swallowed is proved."""

import math
import pickle
from dataclasses import dataclass, field

import numpy as np
import pytest

import discretizations as dz
import nsa_ode
from discretizations.core.errors import InputError
from nsa_ode import certify, derive, find_energy, flows, problems

STEPS = [1.0] * 20 + [3.0] * 1000
CHANGES = {20: 3.0}


def descent(gain):
    """Gradient descent, with its step multiplied by `gain(k, x)`."""
    return dz.from_step(lambda k, s, f, eta: {"x": s["x"] - gain(k, s["x"]) * eta * f.grad(s["x"])}, 1.0)


def caught(gain):
    def guarded(k, x):
        try:
            return gain(k, x)
        except Exception:
            return 1.0

    return guarded


@pytest.mark.parametrize(
    "gain",
    [
        lambda k, x: STEPS[k],
        lambda k, x: CHANGES[k - 500],
        lambda k, x: {"500": 3}[str(k)],
        lambda k, x: 3 if int(k) == 500 else 1,
        lambda k, x: 3 if k >> 2 == 125 else 1,
        lambda k, x: 3 if k.bit_length() == 9 else 1,
        lambda k, x: 3 if abs(x).max() > 1e9 else 1,
        lambda k, x: 3 if x.std() > 1e9 else 1,
    ],
)
def test_a_refusal_that_the_step_catches_still_stands(gain):
    with pytest.raises(InputError):
        certify(descent(caught(gain)), "F", L=1)


def test_a_table_is_not_left_out_of_a_derived_equation():
    with pytest.raises(InputError, match="table"):
        derive(descent(caught(lambda k, x: STEPS[k])))


def test_a_caught_error_that_real_numbers_do_not_raise_is_no_obstacle():
    assert certify(descent(caught(lambda k, x: math.sqrt(k + 1) / (k + 1) ** 0.5)), "F", L=1)


@pytest.mark.parametrize("study", [derive, lambda method: certify(method, "F", L=1)])
@pytest.mark.parametrize(
    "gain",
    [lambda k, x: 3 if isinstance(k, int) and k == 20 else 1, lambda k, x: 3 if isinstance(k, int) and k > 5000 else 1],
)
def test_a_change_that_symbols_cannot_see_shows_along_a_run(study, gain):
    with pytest.raises(InputError, match=r"k = \d+, a real call disagrees"):
        study(descent(gain))


def test_a_counter_is_refused_and_left_as_it_was():
    box = {"calls": 0}

    def tick(counter):
        counter["calls"] += 1
        return counter["calls"]

    method = descent(lambda k, x: 1 if tick(box) < 10**6 else 30)
    with pytest.raises(InputError, match="memory"):
        certify(method, "F", L=1)
    assert box == {"calls": 0}


def test_deriving_leaves_a_log_as_it_was():
    log = []
    derive(descent(lambda k, x: log.append(k) or 1))
    assert log == []


def test_a_late_change_of_a_field_shows_too():
    flow = flows.from_rhs(lambda t, x, f: f.grad(x) if isinstance(t, float) and t > 700 else -f.grad(x))
    with pytest.raises(InputError, match="t = 1000, a real call disagrees"):
        certify(flow, "F")


@pytest.mark.parametrize(
    "study", [derive, lambda method: certify(method, "F", L=1), lambda method: find_energy(method, mu=0.1, L=1)]
)
def test_a_variable_that_the_step_adds_is_not_dropped(study):
    def heavy_ball(k, state, problem, eta):
        x = state["x"]
        return {"x": x - eta * problem.grad(x) + 0.95 * (x - state.get("prev", x)), "prev": x}

    with pytest.raises(InputError, match="same vectors and scalars"):
        study(dz.from_step(heavy_ball, 1.0))


def after_an_idle_step(rule):
    return dz.from_step(lambda k, s, f, eta: {"x": s["x"] if k == 0 else rule(s["x"], f, eta)}, 1.0, takes="composite")


def test_a_misplaced_prox_after_an_idle_step_is_not_proved():
    method = after_an_idle_step(lambda x, f, eta: f.penalty_prox(x, eta) - eta * f.grad(x))
    assert not certify(method, "F", L=1, budget=0)


def test_a_sound_prox_after_an_idle_step_is_proved_for_every_penalty():
    method = after_an_idle_step(lambda x, f, eta: f.forward_backward(x, eta))
    assert "every convex penalty" in certify(method, "F", L=1).text()


@dataclass(frozen=True)
class Doubled(dz.Method):
    def initial_state(self, problem):
        return {"x": problem.x0}

    def step(self, k, state, problem):
        return {"x": state["x"] - self.h * problem.grad(state["x"])}


@dataclass(frozen=True)
class ByField(Doubled):
    h: float = field(init=False)

    def __post_init__(self):
        object.__setattr__(self, "h", 2 * self.eta)


class ByInit(Doubled):
    def __init__(self, eta):
        super().__init__(eta)
        object.__setattr__(self, "h", 2 * eta)


class ByOtherInit(Doubled):
    def __init__(self, step):
        super().__init__(step)
        object.__setattr__(self, "h", 2 * step)


class ByProperty(Doubled):
    h = property(lambda self: 2 * self.eta)


IGNORING_ETA = dz.from_step(lambda k, s, f, eta: {"x": s["x"] - 0.25 * f.grad(s["x"])}, 0.25)


@pytest.mark.parametrize("method", [ByField(0.25), ByInit(0.25), ByOtherInit(0.25), IGNORING_ETA])
def test_a_parameter_that_the_hooks_never_read_has_no_range(method):
    with pytest.raises(InputError, match=r"never read eta|another eta"):
        certify(method, "F", L=1, over="eta")


def test_a_derived_constant_leaves_only_the_value_that_was_given():
    values = certify(ByField(0.25), "eta*F", L=1, over="eta").range
    assert (str(values), values.complete) == ("η = 1/4", False)


def test_a_property_follows_its_parameter():
    assert str(certify(ByProperty(0.25), "F", L=1, over="eta").range) == "0 < η ≤ 1"


def test_a_forgotten_mu_is_stated_and_noted():
    proof = certify(flows.GradientFlow(), "exp(5*sqrt(mu)*t)*F")
    assert proof.text().splitlines()[0].endswith("never rises, with μ = 0 given to its hooks.")
    assert "mu=" in proof.notes[0]


def test_a_proof_for_a_wider_class_says_which_mu_the_field_was_given():
    proof = certify(flows.from_rhs(lambda t, x, f: -(1 + f.mu) * f.grad(x)), "F", mu=1)
    assert "μ = 1" in proof.text().splitlines()[0]
    assert not proof.notes


@pytest.mark.parametrize("L", [25, 100, 1e6])
def test_a_step_that_is_too_long_is_refuted(L):
    assert certify(dz.Nesterov(0.1), L=L).status == "refuted"


def test_a_weight_that_overflows_on_one_function_is_refuted_on_the_next():
    energy = lambda k, state, problem, eta: 0.25 ** (-2 * k) * problem.distance(state["x"]) ** 2
    assert certify(dz.GradientDescent(1.0), energy, mu=0.5, L=1).status == "refuted"


def test_an_error_in_the_search_becomes_a_note():
    def field(t, x, problem):
        if isinstance(x, np.ndarray) and x.size == 1:
            raise NotImplementedError("one variable")
        return problem.grad(x)

    proof = certify(flows.from_rhs(field), "F", budget=math.inf)
    assert proof.status == "fails-pointwise"
    assert "NotImplementedError: one variable" in proof.notes[0]


@pytest.mark.slow
@pytest.mark.slow
def test_a_proof_with_very_long_numbers_prints():
    q = math.sqrt(0.1)

    def v_fista(k, state, problem, eta):
        x = problem.forward_backward(state["y"], eta)
        return {"x": x, "y": x + (1 - q) / (1 + q) * (x - state["x"])}

    def energy(k, state, problem, eta):
        z = problem.displacement(state["y"] + (state["y"] - state["x"]) / q)
        return (1 - q) ** -k * (problem.gap(state["x"]) + 0.05 * (z @ z))

    assert certify(dz.from_step(v_fista, 1.0, variables=("x", "y")), energy, mu=0.1, L=1).text().startswith("Proved")


@pytest.mark.parametrize(
    "make",
    [
        lambda: certify(descent(lambda k, x: 1), "F", L=1, over="eta"),
        lambda: certify(dz.GradientDescent(3.0), L=1),
        lambda: find_energy(flows.SuBoydCandes()),
        lambda: find_energy(dz.GradientDescent(1.0), mu=0.5, L=1),
    ],
)
def test_a_result_survives_pickling(make):
    result = make()
    again = pickle.loads(pickle.dumps(result))
    assert (bool(again), repr(again), again.latex()) == (bool(result), repr(result), result.latex())


def with_velocity():
    def step(k, state, problem, eta):
        v = state["v"] / 2 - eta * problem.grad(state["x"]) / 2
        return {"x": state["x"] + v, "v": v}

    return dz.from_step(step, 0.5, initial={"v": lambda problem: 0 * problem.x0})


def test_a_velocity_in_a_formula_is_not_measured_from_the_minimiser():
    assert certify(with_velocity(), "F + VV/(2*eta)", L=1)


def test_a_velocity_in_a_study_is_not_either():
    study = nsa_ode.energy_study(with_velocity(), problems.formula("(x - 3)^2/2", [4]), 1, energy="VV")
    assert study.energy == pytest.approx([0, 0.25**2])


def test_a_position_that_starts_at_zero_is_still_measured_from_the_minimiser():
    step = lambda k, s, f, eta: {"x": (s["x"] + s["z"]) / 2, "z": s["z"] - eta * f.grad(s["x"])}
    method = dz.from_step(step, 0.5, initial={"z": lambda problem: 0 * problem.x0})
    assert nsa_ode.energy_study(method, problems.formula("(x - 3)^2/2", [4]), 1, energy="ZZ").energy[
        0
    ] == pytest.approx(9)


@pytest.mark.parametrize("step", range(8, 16))
def test_a_change_shows_however_near_the_run_has_come_to_the_minimiser(step):
    with pytest.raises(InputError, match=rf"k = {step}, a real call disagrees"):
        derive(descent(lambda k, x: 3 if isinstance(k, int) and k == step else 1))
