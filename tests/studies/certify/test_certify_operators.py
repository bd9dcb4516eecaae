"""`certify` for monotone and cocoercive operators: each energy is proved, and each control is refuted on a rotation."""

import math

import numpy as np
import pytest

import discretizations as dz
from nsa_ode import InputError, certify, energy_study, flows, problems
from nsa_ode.studies.proved_energies import standing

MONOTONE, LIPSCHITZ = {"assume": "monotone"}, {"assume": "monotone", "L": 1}
STRONGLY, COCOERCIVE = {"assume": "monotone", "mu": 0.25, "L": 1}, {"assume": "cocoercive", "c": 1}
FLOW = flows.GradientFlow()

THEOREMS = {
    "flow, distance": (FLOW, "exp(t/2) EE", STRONGLY),
    "flow, residual": (FLOW, "exp(t/2) GG", STRONGLY),
    "flow, cocoercive": (FLOW, None, COCOERCIVE),
    "high-resolution extragradient": (flows.HighResolutionExtragradient(eta=2), None, LIPSCHITZ),
    "regularised newton": (flows.RegularisedNewton(beta=0.05), None, MONOTONE),
    "high-resolution ogda": (flows.HighResolutionOGDA(eta=0.1), None, MONOTONE),
    "anchor": (flows.Anchor(p=1), None, MONOTONE),
    "stronger anchor": (flows.Anchor(p=2.5), None, MONOTONE),
    "tikhonov": (flows.OperatorTikhonov(p=1.5), None, MONOTONE),
    "fast ogda": (flows.FastOGDA(alpha=3), None, MONOTONE),
    "inertial flow": (flows.HeavyBall(a=1), None, COCOERCIVE),
    "descent-ascent, strongly monotone": (dz.GradientDescent(0.25), "EE/(1 - 2*0.25*0.25 + 0.25^2)^k", STRONGLY),
    "descent-ascent, cocoercive": (dz.GradientDescent(1.5), None, COCOERCIVE),
    "extragradient": (dz.Extragradient(0.5), None, LIPSCHITZ),
    "optimistic": (dz.OptimisticGradient(1 / 3), None, LIPSCHITZ),
    "proximal point": (dz.ProximalPoint(3.0), None, MONOTONE),
    "halpern": (dz.Halpern(3.0), None, MONOTONE),
    "fast extragradient": (dz.FastExtragradient(1.0), None, LIPSCHITZ),
    "heavy ball": (dz.OperatorHeavyBall(0.25, a=1), None, COCOERCIVE),
    "heavy ball, whose multiplier is a surd": (dz.OperatorHeavyBall(0.1, a=2.5), None, COCOERCIVE),
}
CONTROLS = {
    "flow, too fast": (FLOW, "exp(0.51 t) EE", STRONGLY),
    "flow, not cocoercive": (FLOW, "EE/2 + t GG", LIPSCHITZ),
    "high-resolution gda": (flows.HighResolutionGDA(eta=0.1), "GG", LIPSCHITZ),
    "high-resolution extragradient": (flows.HighResolutionExtragradient(eta=2.1), None, LIPSCHITZ),
    "anchor, distance": (flows.Anchor(p=1), "EE", MONOTONE),
    "weak anchor": (flows.Anchor(p=0.5), None, MONOTONE),
    "tikhonov": (flows.OperatorTikhonov(p=0.5), None, MONOTONE),
    "fast ogda": (flows.FastOGDA(alpha=1.5), None, MONOTONE),
    "inertial flow": (flows.HeavyBall(a=0.9), None, COCOERCIVE),
    "descent-ascent": (dz.GradientDescent(0.5), "EE", LIPSCHITZ),
    "descent-ascent, long step": (dz.GradientDescent(2.1), "EE", COCOERCIVE),
    "extragradient": (dz.Extragradient(1.05), "EE", LIPSCHITZ),
    "optimistic": (dz.OptimisticGradient(0.585), None, LIPSCHITZ),
    "proximal point": (dz.ProximalPoint(0.5), "EE + 0.3 k GG", MONOTONE),
    "fast extragradient": (dz.FastExtragradient(1.1), None, LIPSCHITZ),
    "heavy ball": (dz.OperatorHeavyBall(0.25, a=0.5), None, COCOERCIVE),
    "halpern": (dz.Halpern(1.0), "EE", MONOTONE),
    "regularised newton": (flows.RegularisedNewton(beta=0.5), "EE/2 + t GG", MONOTONE),
    "high-resolution ogda": (flows.HighResolutionOGDA(eta=0.1), "EE/2 + t GG", MONOTONE),
}


# The n in |T|² = O(1/kⁿ), as published.
POWERS = dict.fromkeys(["anchor", "stronger anchor", "fast ogda", "halpern", "fast extragradient"], 2)
POWERS |= dict.fromkeys(["flow, cocoercive", "regularised newton", "high-resolution ogda"], 1)
POWERS |= dict.fromkeys(["descent-ascent, cocoercive", "extragradient", "proximal point"], 1)


@pytest.mark.parametrize("name", THEOREMS)
def test_an_energy_is_proved_and_gives_its_rate(name):
    dynamics, energy, its_class = THEOREMS[name]
    proof = certify(dynamics, energy, **its_class, budget=0)
    assert proof.status == "proved"
    if name in POWERS:
        assert ("grad_norm", "O", POWERS[name]) in [(c.quantity, c.kind, c.power) for c in proof.conclusions]


def test_these_are_the_entries_that_the_catalogue_calls_proved():
    entries = (kind for catalogue in (flows.CATALOGUE, dz.CATALOGUE) for kind in catalogue.values())
    with_energy = {kind for kind in entries if kind.on_operators or (kind.takes == "operator" and kind.about.energy)}
    assert with_energy == {type(dynamics) for dynamics, energy, _ in THEOREMS.values() if energy is None}
    assert {standing(kind) for kind in with_energy} == {"proved"}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLS)
def test_a_control_is_refuted_within_the_class(name):
    dynamics, energy, its_class = CONTROLS[name]
    proof = certify(dynamics, energy, **its_class, budget=math.inf)
    assert proof.status == "refuted"
    typed = problems.saddle(proof.formula, 1.0, 0.0).objective()
    jacobian = np.column_stack([typed.hvp(typed.x0, u) for u in np.eye(2)])
    decay, gain = (jacobian + jacobian.T) / 2, jacobian.T @ jacobian
    assert np.linalg.eigvalsh(decay).min() >= its_class.get("mu", 0) - 1e-12
    assert np.linalg.eigvalsh(decay - its_class.get("c", 0) * gain).min() >= -1e-12
    assert np.linalg.norm(jacobian, 2) <= its_class.get("L", math.inf) + 1e-12


@pytest.mark.parametrize(
    ("dynamics", "energy"),
    [
        pytest.param(dz.GradientDescent(0.5), "EE", id="the theorem of Baillon and Haddad"),
        pytest.param(FLOW, "EE/2 + t GG/2", id="the same along a flow"),
        pytest.param(flows.HeavyBall(a=1), "EE/2 + EV + VV", id="inertia"),
        pytest.param(flows.HighResolutionGDA(eta=0.1), "GG", id="a symmetric Jacobian"),
    ],
)
def test_what_holds_only_for_gradients_is_not_proved(dynamics, energy):
    if not isinstance(dynamics, flows.HighResolutionGDA):  # its Hessian appears twice, which is refused for f
        assert certify(dynamics, energy, L=1, budget=0)
    assert not certify(dynamics, energy, **LIPSCHITZ, budget=0)


def test_a_refutation_can_be_typed_back():
    method = dz.GradientDescent(0.5)
    proof = certify(method, "EE", **LIPSCHITZ)
    assert proof.formula == "x*y"
    assert energy_study(method, problems.saddle(proof.formula, 1, 0), 10, energy="EE").monotone is False


def test_the_proof_is_written_in_T_and_J():
    proof = certify(FLOW, **COCOERCIVE)
    assert "monotone operator T that is c-cocoercive" in proof.text()
    assert "⟨J(x)·x′, x′⟩ − |J(x)·x′|² ≥ 0    (cocoercivity)" in proof.text()
    assert [sign for sign in ("∇", "f⋆", "F(", "minimiser") if sign in proof.text()] == []
    assert "nabla" not in proof.latex()


@pytest.mark.parametrize(
    ("dynamics", "energy"),
    [(FLOW, "F"), (FLOW, "f + EE"), (flows.SuBoydCandes(), None), (dz.NSA(0.5), "EE"), (dz.Nesterov(0.5), None)],
)
def test_what_needs_f_is_refused(dynamics, energy):
    with pytest.raises(InputError, match="needs values of f, and an operator has none"):
        certify(dynamics, energy, **LIPSCHITZ)


def test_a_method_for_operators_that_is_proved_for_gradients_says_so():
    assert 'assume="monotone"' in certify(dz.Extragradient(0.5), L=1).notes[0]
