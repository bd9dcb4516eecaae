"""Methods as papers write them: stored gradients, a later start, recursive weights, and named parameters."""

from dataclasses import dataclass

import numpy as np
import pytest
from support.referee import Function, Referee

import discretizations as dz
from nsa_ode import InputError, certify, energy_study, flows, problems


def igahd_energy(k, state, problem, eta):
    ahead = 3 * problem.displacement(state["x"]) + k * (state["y"] - state["x"] + state["g"] / 2)
    return eta * (k - 1) ** 2 * problem.gap(state["x"]) + ahead @ ahead / 2


def test_a_stored_gradient_is_known_to_be_the_gradient():
    proof = certify(dz.IGAHD(1.0, alpha=4, beta=0.5), igahd_energy, L=1, valid_from=3, budget=0)
    assert proof.status == "proved"
    assert "g = ∇f(x)" in proof.text()


def descent_that_stores(stored):
    def step(k, state, problem, eta):
        x = state["x"] - eta * state["g"]
        return {"x": x, "g": stored(problem, state["x"], x)}

    return dz.from_step(step, 1.0, initial={"g": lambda problem: problem.grad(problem.x0)})


def test_the_proof_with_a_stored_gradient_is_right():
    method = descent_that_stores(lambda problem, old, new: problem.grad(new))
    energy = lambda k, state, problem, eta: k * problem.gap(state["x"]) + problem.distance(state["x"]) ** 2 / 2
    proof = certify(method, energy, L=1, budget=0)
    assert Referee(proof.text(), Function(0, 0, 1)).check_method(method, 5, energy)


def test_a_stale_gradient_is_not_taken_for_the_current_one():
    method = descent_that_stores(lambda problem, old, new: problem.grad(old))
    assert certify(method, "F", L=1).status == "refuted"


@pytest.mark.slow
def test_the_first_steps_are_traced_from_the_true_start_if_need_be():
    proof = certify(dz.NSA(1.0), "F", L=1, budget=0)
    assert proof.status == "proved"
    assert Referee(proof.text(), Function(0, 0, 1)).check_method(dz.NSA(1.0), 5, lambda k, s, p, eta: p.gap(s["x"]))


@dataclass(frozen=True)
class LongFirstSteps(dz.Method):
    """Its step is 5/(k + 1), which is at most 2 from k = 2 on."""

    valid_from = 2

    def initial_state(self, problem):
        return {"x": problem.x0}

    def step(self, k, state, problem):
        return {"x": state["x"] - 5 * self.eta / (k + 1) * problem.grad(state["x"])}

    def energy(self, k, state, problem):
        return problem.gap(state["x"])

    def bound(self, k, start, problem):
        return start + 0 * k


def test_an_energy_that_rises_at_first_is_refuted_with_the_step_from_which_it_is_proved():
    proof = certify(LongFirstSteps(1.0), "F", L=1)
    assert proof.status == "refuted"
    assert "give valid_from=2" in proof.notes[-1]


def test_a_method_is_proved_from_its_valid_from():
    proof = certify(LongFirstSteps(1.0), L=1)
    assert proof.status == "proved"
    assert proof.valid_from == 2
    assert "E(2)" in proof.text()
    assert "E(0)" not in proof.text()


def test_a_refutation_lies_after_valid_from():
    proof = certify(LongFirstSteps(1.0), L=1, valid_from=1)
    assert proof.study.verdict.start_step == 1


def test_a_run_is_judged_and_bounded_from_valid_from():
    study = energy_study(LongFirstSteps(1.0), problems.quadratic([[1.0]]), steps=6)
    assert study.monotone
    assert study.bound.tolist() == [np.inf, np.inf, *[study.energy[2]] * 5]


@pytest.mark.parametrize(("start", "status"), [(0.5, "refuted"), (1.0, "proved")])
def test_a_flow_is_examined_from_valid_from(start, status):
    uphill_at_first = flows.from_rhs(lambda t, x, problem: (1 - t) * problem.grad(x))
    assert certify(uphill_at_first, "F", valid_from=start).status == status


@pytest.mark.parametrize(
    ("dynamics", "start"), [(dz.Nesterov(1.0), 1.5), (flows.OGMG(T=3), 4), (flows.NSA(beta=0), -1)]
)
def test_valid_from_must_be_a_time_of_the_run(dynamics, start):
    with pytest.raises(InputError, match="valid_from must be"):
        certify(dynamics, L=1, valid_from=start)
