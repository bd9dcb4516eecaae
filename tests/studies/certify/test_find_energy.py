"""The best rates that `find_energy` proves, against published ones."""

import numpy as np
import pytest
import sympy as sp

import discretizations as dz
from nsa_ode import InputError, derive, energy_study, find_energy, flows, problems
from nsa_ode.formulas.energy import FlowEnergy


def polyak(kappa):
    """Heavy ball with the tuning that is best for quadratics."""
    momentum = ((kappa**0.5 - 1) / (kappa**0.5 + 1)) ** 2

    def step(k, state, problem, eta):
        x = state["x"]
        return {"x": x - eta * problem.grad(x) + momentum * (x - state["y"]), "y": x}

    return dz.from_step(step, 4 / (kappa**0.5 + 1) ** 2, variables=("x", "y"))


def assert_same_energy(found, expected, t=1.7):
    problem, (x, v) = problems.formula("cosh(x) + x^2").objective(), np.array([[0.6], [-1.3]])
    assert found(t, x, v, problem) == pytest.approx(expected(t, x, v, problem), rel=1e-12)


@pytest.mark.parametrize(("r", "power"), [(0.5, "1/3"), (1, "2/3"), (2, "4/3"), (3, "2"), (4, "2")])
def test_fading_damping_gets_the_power_of_attouch_chbani_and_riahi(r, power):
    found = find_energy(flows.SuBoydCandes(r=r))
    assert (found.kind, str(found.exact_rate), found.proof.status) == ("power", power, "proved")
    assert str(found.proof.rate * sp.Symbol("t", positive=True) ** found.exact_rate) == "1"


@pytest.mark.parametrize(
    ("flow", "share", "rate", "estimate"),
    [
        (flows.StronglyConvex(mu=1), 1, "1", 1),
        (flows.StronglyConvex(mu=1), 0.1, "4/3", 4 / 3),
        (flows.StronglyConvex(mu=1), 0.01, "4/3", 4 / 3),
        (flows.HeavyBall(a=3 / 2**0.5), 1e-6, "707/500", 2**0.5),
        (flows.HighResolutionHeavyBall(mu=1, eta=0.01), 0.01, "4/3", 4 / 3),
        (flows.HighResolutionNesterovSC(mu=1, eta=0.01), 0.01, "763/500", 1.5262),
        (flows.GradientFlow(), 0.01, "2", 2),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_constant_coefficients_get_an_exponential_rate(flow, share, rate, estimate):
    found = find_energy(flow, mu=1, share=share)
    assert (found.kind, str(found.exact_rate), found.proof.status) == ("exponential", rate, "proved")
    assert found.estimate == pytest.approx(estimate, abs=5e-5)


@pytest.mark.parametrize("mu", [1e-6, 0.37, 1e4])
def test_the_rate_does_not_depend_on_the_units(mu):
    assert find_energy(flows.StronglyConvex(mu=mu), mu=mu).rate == pytest.approx(4 / 3 * mu**0.5, rel=1e-14)


@pytest.mark.parametrize(("p", "beta"), [(2, 0), (2, 1), (3, 0.1), (3, 1), (5, 1)])
def test_the_papers_energy_is_found_unaided(p, beta):
    def papers(t, x, v, problem):
        z = x + t / p * (v + beta * problem.grad(x))
        return t**2 * problem.gap(x) + p**2 / 2 * z @ z

    assert_same_energy(find_energy(flows.NSA(p=p, beta=beta)).energy, papers)


def test_without_hessian_damping_a_smaller_energy_is_found():
    found = find_energy(flows.NSA(p=3, beta=0))
    assert_same_energy(found.energy, FlowEnergy("t^2 F + 3(EE + 2t/3 EV + t^2/9 VV) + 3/2 t^2/9 VV"))
    assert "E(0) = 3|x₀|²" in found.text()


@pytest.mark.parametrize("beta", [0, 1])
def test_nsa_keeps_a_lower_power_below_two(beta):
    assert str(find_energy(flows.NSA(p=1.5, beta=beta)).exact_rate) == "5/3"


@pytest.mark.parametrize("flow", [flows.TimeScaled(alpha=4, n=1), flows.PolynomialBregman(p=3)], ids=str)
def test_a_growing_force_gets_a_power_above_two(flow):
    assert find_energy(flow).rate == 3


def test_a_proof_may_start_late():
    """Attouch, Peypouquet and Redont's energy falls from t = β(α − 2)/(α − 3) on."""
    found = find_energy(flows.DINAVD(alpha=4, beta=1))
    assert (found.rate, found.proof.valid_from) == (2, 2)
    assert_same_energy(found.energy, FlowEnergy("t(t - 1) F + t^2 (VV + 2 GV + GG)/2 + 3t (EV + GE) + 9 EE/2"))


def test_a_derived_flow_is_searched_like_any_other():
    assert find_energy(derive(dz.Nesterov(0.01))).rate == 2


def test_a_study_accepts_the_energy():
    flow = flows.SuBoydCandes(r=2)
    found = find_energy(flow)
    assert energy_study(flow, problems.quadratic([[4.0]]), np.linspace(0, 5, 21), energy=found.energy).monotone


@pytest.mark.parametrize(
    ("method", "kappa", "estimate"),
    [
        (dz.GradientDescent(1 / 25), 25, 24 / 25),
        (dz.GradientDescent(2 / 26), 25, 12 / 13),
        (dz.TripleMomentum(1 / 10, mu=1), 10, 1 - 10**-0.5),
        (dz.TripleMomentum(1 / 25, mu=1), 25, 0.8),
        (dz.TripleMomentum(1 / 100, mu=1), 100, 0.9),
        (dz.NesterovSC(1 / 10, mu=1), 10, 0.751821),
        (dz.NesterovSC(1 / 25, mu=1), 25, 0.849622),
        (dz.NesterovSC(1 / 100, mu=1), 100, 0.927933),
        (polyak(9), 9, 0.83233),
        (polyak(17.9), 17.9, 0.99946),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_fixed_momentum_gets_the_best_certified_rate(method, kappa, estimate):
    found = find_energy(method, mu=1, L=kappa)
    assert found.kind == "geometric" and found.estimate == pytest.approx(estimate, abs=5e-6)
    assert estimate - 5e-6 <= found.rate <= estimate + 1e-4


def test_the_rate_of_gradient_descent_is_exact_and_its_proof_short():
    found = find_energy(dz.GradientDescent(1 / 25), mu=1, L=25)
    assert found.exact_rate == sp.Rational(24, 25)
    assert "O(0.96^k)" in found.text() and "V = |x|²" in found.text() and found.latex().isascii()


@pytest.mark.parametrize("kappa", [1e6, 1e8])
def test_a_large_condition_number_gets_a_rate_between_the_textbook_and_the_quadratic(kappa):
    rate = find_energy(dz.NesterovSC(1 / kappa, mu=1), mu=1, L=kappa).rate
    assert 1 - kappa**-0.5 < rate < (1 - kappa**-0.5) ** 0.5


def heun(k, state, problem, eta):
    x, g = state["x"], problem.grad(state["x"])
    return {"x": x - eta * (g + problem.grad(x - eta * g)) / 2}


def alternating(k, state, problem, eta):
    return {"x": state["x"] - eta * (0.7, 1.5)[k % 2] * problem.grad(state["x"])}


def symplectic_euler(k, state, problem, eta):
    """With Hessian damping by a difference of gradients, one of which the previous step has taken too."""
    x = state["x"] + state["v"] / 2
    return {"x": x, "v": (state["v"] - problem.grad(x) + problem.grad(state["x"]) / 2) / 1.2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "on_quadratic"),
    [
        (dz.from_step(heun, 1.0), 1 - 0.1 + 0.1**2 / 2),
        (dz.from_step(alternating, 1.0), ((1 - 0.07) * (1 - 0.15)) ** 0.5),
        (dz.from_step(symplectic_euler, 1.0, initial={"v": lambda problem: 0 * problem.x0}), (0.975 / 1.2) ** 0.5),
    ],
    ids=["two gradients", "a cycle", "a reused gradient"],
)
def test_other_steps_get_a_rate_near_that_on_a_quadratic(method, on_quadratic):
    assert on_quadratic <= find_energy(method, mu=0.1, L=1).rate < on_quadratic + 0.02


@pytest.mark.parametrize(("kappa", "estimate"), [(18, 1.00091), (25, 1.09337)])
def test_heavy_ball_has_no_rate_beyond_the_known_limit(kappa, estimate):
    found = find_energy(polyak(kappa), mu=1, L=kappa)
    assert not found and found.rate is None and f"{estimate:.5f}" in found.text()


def test_and_there_it_cycles():
    """On the function of Lessard, Recht and Packard."""
    problem = problems.formula("25x^2/2 - 12 max(x - 1, 0)^2 + 12 max(x - 2, 0)^2", [3.3])
    assert sorted(dz.iterate(polyak(25), problem, 300).x[-3:, 0]) == pytest.approx([-1.8024, 0.6465, 2.1159], abs=1e-4)


@pytest.mark.parametrize(
    ("subject", "options", "reason"),
    [
        (dz.GradientDescent(0.1), {}, "Give L"),
        (
            dz.from_step(lambda k, s, problem, eta: {"x": s["x"] - problem.grad(s["x"]) / (k + 1) ** 0.5}, 1),
            {"L": 1},
            "rational",
        ),
        (flows.UnifiedNAG(mu=1), {"mu": 1}, "neither constant nor rational"),
        (flows.OGMG(T=3), {}, "final time"),
        (flows.SpeedRestart(), {}, "switches"),
        (flows.GradientFlow(), {"share": 2}, "share must be"),
    ],
)
def test_what_cannot_be_searched_is_refused_with_the_reason(subject, options, reason):
    with pytest.raises(InputError, match=reason):
        find_energy(subject, **options)
