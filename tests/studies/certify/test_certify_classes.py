"""`assume=` for classes of functions: known rates are proved, controls are not, and a refutation lies in the class."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import discretizations as dz
from nsa_ode import InputError, certify, flows, problems

FLOW = flows.GradientFlow()
PULLED = flows.from_rhs(lambda t, x, problem: -problem.grad(x) - problem.displacement(x) / 2, order=1)
LAGGING = dz.from_step(
    lambda k, state, problem, eta: {"x": state["x"] - eta * problem.grad(state["x"]), "p": state["x"]},
    0.25,
    variables=("x", "p"),
)


def fading(r, gamma):
    """The energy of Aujol, Dossal and Rondepierre for X'' + (r/t)X' + ∇f = 0, without its weight."""
    lam = f"(2*{r}/({gamma} + 2))"
    return f"(F + VV/2 + {lam} EV/t + {lam} (2 {lam} + 1 - {r}) EE/(2 t^2))"


def flat(r, gamma):
    return flows.SuBoydCandes(r=r), f"t^(2*{gamma}*{r}/({gamma} + 2)) {fading(r, gamma)}"


def sharp(factor):
    """At r = 6 and μ = 1, the weight has the logarithmic derivative 2r/(3t) − r³/(μt³)."""
    return flows.SuBoydCandes(r=6), f"t^(4*{factor}) exp(108/t^2) {fading(6, 1)}"


def pl_ball(factor):
    """L = 4 and μ = 7/4, so the friction 2√L − √(L − μ) is 5/2, and the rate 2(√L − √(L − μ)) is 1."""
    return flows.HeavyBall(a=2.5), f"exp({factor} t) (3.5 F + GV + VV)"


def growth_ball(factor):
    """μ = 1, with the friction 2 − √2/2 and the rate 2 − √2."""
    return flows.HeavyBall(a=2 - 2**0.5 / 2), f"exp({factor} (2 - sqrt(2)) t) (F + VV/2 + EV + sqrt(2) EE/4)"


PL, SMOOTH_PL = {"assume": "pl", "mu": 1}, {"assume": "pl", "mu": 0.1, "L": 1}
BALL_PL, GROWTH = {"assume": "pl", "mu": 1.75, "L": 4}, {"assume": "growth", "mu": 1}
SMOOTH = {"assume": "smooth", "L": 1}


def quasar(gamma, **others):
    return {"assume": "quasar", "gamma": gamma, **others}


THEOREMS = {
    "gradient flow, PL": (FLOW, "exp(2t) F", PL, "exp(-2*t)"),
    "descent, PL": (dz.GradientDescent(1.5), "F/(1 - 0.1*1.5*0.5)^k", SMOOTH_PL, "(37/40)**k"),
    "heavy ball, PL": (*pl_ball(1), BALL_PL, "exp(-t)"),
    "heavy ball, growth": (*growth_ball(1), GROWTH, "exp(-(2 - sqrt(2))*t)"),
    "r/t, flat": (*flat(1, 3), quasar(3), "t**(-6/5)"),
    "r/t, growth": (*sharp(1), GROWTH | {"valid_from": 200}, "t**-4*exp(-108/t**2)"),
    "r/t, quasar": (flows.SuBoydCandes(r=5), None, quasar(0.5), "t**-2"),
    "gradient flow, quasar": (FLOW, "t F/2 + EE/2", quasar(0.5), "1/t"),
    "gradient flow, strongly quasar": (FLOW, "exp(t/2) EE", quasar(0.5, mu=1), None),
    "algorithm 1, nonconvex": (dz.NSA(1.9), "F", SMOOTH | {"valid_from": 2}, "1"),
}
CONCLUSIONS = dict.fromkeys(
    ["gradient flow, PL", "descent, PL", "heavy ball, PL", "heavy ball, growth"], ("gap", "O", None)
)
CONCLUSIONS |= {
    "r/t, flat": ("gap", "O", 1.2),
    "r/t, growth": ("gap", "O", 4),
    "r/t, quasar": ("gap", "O", 2),
    "gradient flow, quasar": ("gap", "O", 1),
    "algorithm 1, nonconvex": ("grad_norm", "sum", 0),
}
CONTROLS = {
    "gradient flow, PL": (FLOW, "exp(2.01t) F", PL),
    "descent, PL": (dz.GradientDescent(0.5), "F/(1 - 1.5*0.1*0.5*1.5)^k", SMOOTH_PL),
    "heavy ball, PL": (*pl_ball(1.01), BALL_PL),
    "heavy ball, growth": (*growth_ball(1.01), GROWTH),
    "r/t, flat, by convexity alone": (*flat(1, 3), {}),
    "r/t, too flat for this r": (*flat(2, 3), quasar(3)),
    "r/t, growth": (*sharp(1.01), GROWTH | {"valid_from": 200}),
    "r/t, quasar, r too small": (flows.SuBoydCandes(r=4.9), None, quasar(0.5)),
    "nesterov, star-convex": (dz.Nesterov(0.5), None, quasar(1, L=1)),
    "gradient flow, quasar": (FLOW, "0.51 t F + EE/2", quasar(0.5)),
    "algorithm 1, long step": (dz.NSA(2.01), "F", SMOOTH | {"valid_from": 2}),
    "nesterov-spokoiny, nonconvex": (dz.NesterovSpokoiny(0.5), "F", SMOOTH),
    "the gradient, without convexity": (FLOW, "GG", SMOOTH_PL),
    "the distance, without convexity": (FLOW, "EE", SMOOTH_PL),
    "strong convexity, under growth": (FLOW, "exp(t/10) GG", GROWTH),
}


@pytest.mark.parametrize("name", THEOREMS)
def test_a_known_rate_is_proved(name):
    dynamics, energy, its_class, rate = THEOREMS[name]
    proof = certify(dynamics, energy, **its_class, budget=0)
    assert proof.status == "proved"
    if rate is not None:
        ratio = proof.rate / sp.sympify(rate, locals={str(each): each for each in proof.rate.free_symbols})
        assert sp.simplify(ratio).is_number
    if name in CONCLUSIONS:
        assert CONCLUSIONS[name] in [(each.quantity, each.kind, each.power) for each in proof.conclusions]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "over", "inside", "outside"),
    [("r/t, quasar", "r", 5, 4.99), ("algorithm 1, nonconvex", "eta", 2, 2.01)],
)
def test_the_range_of_a_parameter_is_that_of_the_theorem(name, over, inside, outside):
    dynamics, energy, its_class, _ = THEOREMS[name]
    values = certify(dynamics, energy, **its_class, over=over, budget=0).range
    assert inside in values
    assert outside not in values


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLS)
def test_a_control_is_not_proved(name):
    dynamics, energy, its_class = CONTROLS[name]
    assert not certify(dynamics, energy, **its_class, budget=0)


def test_outside_convexity_no_state_is_claimed_to_fail():
    assert certify(FLOW, "exp(2.01t) F", **PL, budget=0).status == "undecided"


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("descent, PL", ["nonconvex", "Polyak-Łojasiewicz", "(PL inequality)", "(smoothness)"]),
        ("heavy ball, growth", ["μ-quadratic growth", "(quadratic growth)", "(convexity)"]),
        ("r/t, flat", ["γ-quasar-convex", "γ = 3", "(quasar-convexity)"]),
    ],
)
def test_the_proof_states_the_class_and_names_its_inequalities(name, phrases):
    dynamics, energy, its_class, _ = THEOREMS[name]
    text = certify(dynamics, energy, **its_class, budget=0).text()
    assert [phrase for phrase in phrases if phrase not in text] == []


class TestSeveralMinimisers:
    """Quadratic growth holds for the nearest minimiser, which moves with x."""

    @pytest.mark.parametrize(
        ("dynamics", "energy"),
        [
            (FLOW, "exp(t) EE"),
            (FLOW, "F - EE/100"),
            (flows.HeavyBall(a=1.25), "exp(t/2) (F + VV/2 + EV + 3 EE/8)"),
            (dz.GradientDescent(0.25), "EE/0.75^k"),
        ],
    )
    def test_are_allowed_if_their_motion_cannot_raise_the_energy(self, dynamics, energy):
        assert "nearest to x" in certify(dynamics, energy, **GROWTH, L=4, budget=0).text()

    @pytest.mark.parametrize(
        ("dynamics", "energy"),
        [
            pytest.param(
                flows.HeavyBall(a=3), "F + VV/2 + GV/10 - EV/1000 - 3 EE/2000", id="the wrong sign of <d, x'>"
            ),
            pytest.param(dz.GradientDescent(0.25), "F - EE/100", id="the wrong sign of |d|^2"),
            pytest.param(LAGGING, "(EE + PP/10)/0.9^k", id="the distance of another point"),
            pytest.param(PULLED, "exp(2t) EE", id="a field that uses the minimiser"),
        ],
    )
    def test_are_excluded_otherwise(self, dynamics, energy):
        proof = certify(dynamics, energy, **GROWTH, L=4, budget=0)
        assert proof.status == "proved"
        assert "a unique minimiser" in proof.text()

    def test_the_nearest_one_must_be_used(self):
        """On a function whose minimisers fill a square, the proved energy falls, and with a fixed x⋆ it rises."""
        away = lambda x: x - np.clip(x, -1, 1)
        grad = lambda x: np.array([1.0, 6.0]) * away(x)
        field = lambda t, y: np.concatenate([y[2:], -(2 - 0.5**0.5) * y[2:] - grad(y[:2])])
        path = solve_ivp(field, (0, 12), [9, 4, 0, 0], "DOP853", np.linspace(0, 12, 200), rtol=1e-10, atol=1e-12)

        def energies(displacement):
            states = ((y[:2], y[2:], displacement(y[:2])) for y in path.y.T)
            values = [grad(x) @ away(x) / 2 + v @ v / 2 + d @ v + 2**0.5 / 4 * d @ d for x, v, d in states]
            return np.exp((2 - 2**0.5) * path.t) * values

        assert np.diff(energies(away)).max() < 1e-6
        assert np.diff(energies(lambda x: x - 1)).max() > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dynamics", "energy", "its_class", "shape"),
    [
        (FLOW, "exp(2.01t) F", PL, "x^2/2"),
        (FLOW, "GG", {"assume": "pl", "mu": 0.1, "L": 8}, "cos"),
        (FLOW, "EE", SMOOTH, "cos"),
        (FLOW, "t F + EE/2", quasar(0.5), "(1 + x^2)^0.25"),
        (FLOW, "4 t F + EE/2", quasar(3), "abs(x)^3"),
        (dz.GradientDescent(1.0), "1.05^k GG", {"assume": "growth", "mu": 0.1, "L": 1}, "huber"),
    ],
)
def test_a_counterexample_lies_in_the_class(dynamics, energy, its_class, shape):
    proof = certify(dynamics, energy, **its_class, budget=math.inf)
    assert shape in proof.formula
    assert "lies in the class, since" in proof.text()

    typed, x = problems.formula(proof.formula, [1.0]).objective(), np.linspace(-60, 60, 601)[None] + 0.01
    gap, slope = typed.smooth.value(x) - typed.smooth.value(np.zeros(1)), typed.grad(x)[0]
    curvature, mu = np.diff(slope) / np.diff(x[0]), its_class.get("mu", 0)
    margins = {
        "smooth": gap,
        "pl": slope**2 - 2 * mu * gap,
        "growth": np.append(gap - mu * x[0] ** 2 / 2, curvature),
        "quasar": slope * x[0] - its_class.get("gamma", 0) * gap,
    }
    assert margins[its_class["assume"]].min() >= -1e-12 * gap.max()
    assert abs(curvature).max() <= its_class.get("L", math.inf) + 1e-9


@pytest.mark.slow
def test_a_function_outside_the_class_refutes_nothing():
    """E rises if f is flatter than μ = 1/10 allows."""
    energy = "(F + GG/1000)/0.95^k"
    assert certify(dz.GradientDescent(1.0), energy, **SMOOTH, budget=math.inf).status == "refuted"
    assert certify(dz.GradientDescent(1.0), energy, **SMOOTH_PL, budget=math.inf).status != "refuted"


def test_a_method_that_takes_a_penalty_is_proved_without_one_and_says_so():
    proof = certify(dz.ISTA(1.0), "F", **SMOOTH)
    assert "penalty" not in proof.text()
    assert "no penalty" in proof.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"assume": "PL"}, "Did you mean 'pl'"),
        ({"assume": "pl"}, "positive mu"),
        ({"assume": "growth"}, "positive mu"),
        ({"assume": "smooth", "mu": 1}, "has no mu"),
        ({"assume": "quasar"}, "positive gamma"),
        ({"assume": "cocoercive"}, "positive c"),
        ({"gamma": 1}, 'belongs to assume="quasar"'),
        (quasar(-1), "gamma"),
        (quasar(3, L=1), "grows faster"),
        ({"assume": "cocoercive", "c": 2, "mu": 1}, "No operator"),
        (PL, "Hessian.*Give L"),
    ],
)
def test_a_class_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        certify(FLOW, "GG", **options)
