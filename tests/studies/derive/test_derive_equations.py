"""Derived equations against reference ones, and the order at which the iterates really approach each."""

import math
from dataclasses import replace

import pytest
import sympy as sp
from support.derivable import (
    descent,
    extragradient,
    heavy_ball,
    heun,
    lagging,
    optimistic,
    random_two_step,
    three_point,
)

import discretizations as dz
import nsa_ode
from nsa_ode.studies.derive.building import build_ode
from nsa_ode.symbolic.modified_equation.b_series import tree_name

H = 0.05
FLOWS = ["derived-1", "derived", "derived-3", "derived-4"]
SLACK = 0.25

# The method, what is held, and the steps that are compared.
CASES = {
    "descent": (dz.GradientDescent(H), "ratio", 10),
    "proximal": (dz.ProximalPoint(H), "ratio", 10),
    "extragradient": (extragradient(H / 2), "ratio", 20),
    "heun": (heun(H), "ratio", 10),
    "momentum": (dz.SGD(0.00025, momentum=0.9), "momentum", 600),
    "heavy-ball": (heavy_ball(H**2, lambda eta: 1 - eta**0.5), "ratio", 30),
    "nag-sc": (dz.NesterovSC(H**2, mu=0.1), "ratio", 30),
    "triple": (dz.TripleMomentum(H**2, mu=0.1), "ratio", 30),
    "nesterov": (dz.Nesterov(H**2), "ratio", 50),
    "proximal-nsa": (dz.ProximalNSA(H**2, s=H), "beta", 50),
    "igahd": (dz.IGAHD(H**2, beta=0.5), "ratio", 50),
    "fista": (dz.FISTA(H**2), "ratio", 50),
    "ogm": (dz.OGM(H**2), "ratio", 50),
    "lagging": (lagging(0.02), "ratio", 70),
    "three-point": (three_point(H**2), "ratio", 70),
}

# The order to which a reference is written out, and its right-hand side. TVV is T(V,V), and m is √μ.
DESCENT = "-g - h*Hg/2 - h**2*(HHg/3 + Tgg/12) - h**3*(HHHg/4 + HTgg/12 + TgHg/12)"
EQUATIONS = {
    "descent": (4, DESCENT),
    "proximal": (4, DESCENT.replace("h", "(-h)")),
    "extragradient": (4, "-g + h*Hg/2 + h**2*(2*HHg/3 - Tgg/12) + h**3*(HHHg/4 + HTgg/12 - 5*TgHg/12)"),
    "heun": (4, "-g + h**2*(HHg/6 - Tgg/12) + h**3*(HHHg - TgHg)/8"),
    "momentum": (
        3,
        "-g/(1-B) - h*(1+B)*Hg/(2*(1-B)**3) - h**2*(4*(1+4*B+B**2)*HHg + (1+10*B+B**2)*Tgg)/(12*(1-B)**5)",
    ),
    "heavy-ball": (4, "-(1 + h/2 + h**2/3 + h**3/4)*(V + g) + h**2*(TVV - Hg)/12 + h**3*(TVV - 2*Hg)/24"),
    "nag-sc": (3, "-2*m*V - g - h*(HV + m*g) - h**2*(8*m**3*V + 4*m**2*g + 7*Hg + 5*TVV)/12"),
    "triple": (3, "-3*m*V - 2*g - h*(HV + 2*m*g + m**2*V/2) - h**2*(m**3*V + m**2*g/2 + 4*Hg/3 + TVV/12)"),
    "nesterov": (
        4,
        "-r*V/t - g - h*(HV + r*g/(2*t)) - h**2*(7*Hg + 5*TVV + r*(r-2)*(g/t**2 + (r+1)*V/t**3))/12"
        "- h**3*(HHV/2 + 3*TVg/4 + QVVV/12 + r*(2*Hg - TVV)/(8*t) + r*(r-2)*(r+1)*g/(24*t**3))",
    ),
    "proximal-nsa": (2, "-(p+1)*V/t - c*HV - (1+c/t)*g + h*(c**2*HHV - c*TVV + c*(1+c/t)*Hg - (p-1)*g/t)/2"),
    "igahd": (
        2,
        "-A*V/t - B*HV - (1+B/t)*g - h*((1 + (A-1)*B/t)*HV + (A*g/t + B**2*HHV - B*TVV + B*(1+B/t)*Hg)/2)",
    ),
    "fista": (3, "-3*V/t - g - h*(HV + g/(2*t)) - h**2*(7*Hg + 5*TVV - 6*HV/t)/12"),
    "ogm": (3, "-3*V/t - 2*g - h*HV - h**2*(4*Hg/3 + TVV/3 - HV/(2*t) + 2*g/t**2 + 4*V/t**3)"),
    "lagging": (2, "-(g + X/10) - h*((Hg + HX/10)/2 + (g + X/10)/20)"),
    "three-point": (2, "-3*V/t - 3*g/4 - 21*h*(HV + g/t)/16"),
}
SHORTHAND = {"beta": "B", "momentum": "B", "alpha": "A", "mu": "m**2"}


def parsed(formula):
    return sp.sympify(formula).xreplace({sp.Symbol("m"): sp.Symbol("m", positive=True)})


def as_formula(terms):
    """The terms as one expression, in which each tree is a symbol."""
    letters = lambda tree: "".join(filter(str.isalpha, tree_name(tree)))
    total = sp.Add(*(c * sp.Symbol("h") ** power * sp.Symbol(letters(tree)) for power, tree, c in terms))
    return total.xreplace({symbol: parsed(SHORTHAND.get(symbol.name, symbol.name)) for symbol in total.free_symbols})


def derived(name, order):
    method, hold, _ = CASES[name]
    return nsa_ode.derive(method, order, hold=hold)


def measured(method, problem, steps, flows, hold="ratio"):
    study = nsa_ode.order_study(method, problem, steps, flows, levels=2, hold=hold, rtol=1e-9)
    return [math.log2(coarse / fine) for coarse, fine in study.error.values()]


@pytest.mark.parametrize("name", CASES)
def test_the_equation_is_the_reference(name):
    order, reference = EQUATIONS[name]
    assert sp.cancel(as_formula(derived(name, order).derivation.expansion.force) - parsed(reference)) == 0


@pytest.mark.parametrize(
    ("name", "order", "offset", "velocity"),
    [
        ("descent", 4, "0", "0"),
        ("momentum", 3, "h*B*g/(1-B)**2 + h**2*B*(2+B)*Hg/(1-B)**4", "0"),
        ("heavy-ball", 4, "0", "-h*g/2 - h**2*g/6 - h**3*(g + Hg)/12"),
        ("nag-sc", 4, "0", "-h*g/2 - h**2*m*g/3 - h**3*Hg/4"),
        ("triple", 3, "0", "-h*g - h**2*m*g/2"),
        ("lagging", 3, "h**2*(Hg + HX/10)", "0"),
    ],
)
def test_the_start_is_the_reference(name, order, offset, velocity):
    launch = derived(name, order).derivation.expansion.initial_condition
    assert sp.cancel(as_formula(launch.offset) - parsed(offset)) == 0
    assert sp.cancel(as_formula(launch.velocity) - parsed(velocity)) == 0


@pytest.mark.parametrize(
    ("name", "clock"),
    [
        ("nag-sc", "kh"),
        ("nesterov", "(k + r/2 − 1)h"),
        ("proximal-nsa", "(k + p/2 − 1/2)h"),
        ("igahd", "(k − α/2)h"),
        ("fista", "2√A_k"),
        ("ogm", "(2θ_k − 1)h"),
        ("three-point", "(k + 5/2)h"),
    ],
)
def test_the_clock_is_the_reference(name, clock):
    assert derived(name, 2).clock == clock


@pytest.mark.parametrize("name", CASES)
def test_each_equation_has_its_order(name, softmax):
    method, hold, steps = CASES[name]
    expected = [2 if name == "heun" else 1, 2, 3, 4]
    assert measured(method, softmax, steps, FLOWS, hold) == pytest.approx(expected, abs=SLACK)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_two_step_rule_reaches_the_order_asked_for(seed, softmax):
    order = 3 + seed // 3
    flows = ["derived", f"derived-{order}"]
    assert measured(random_two_step(seed, 0.02), softmax, 80, flows) == pytest.approx([2, order], abs=SLACK)


def test_an_initial_layer_of_several_steps_is_left_out(softmax):
    assert measured(optimistic(H / 4), softmax, 30, ["derived-4"]) == pytest.approx([4], abs=SLACK)


def test_another_sequence_has_an_equation_of_its_own(softmax):
    ode = nsa_ode.derive(dz.NesterovSC(H**2, mu=0.1), 3, sequence="y")
    assert ode.start != derived("nag-sc", 3).start
    assert measured(ode.method, softmax, 30, [ode]) == pytest.approx([3], abs=SLACK)


def test_a_flow_from_an_iterate_starts_at_one_time_as_it_is_refined(softmax):
    ode = nsa_ode.derive(dz.FISTA(H**2), 3, t0=1.0)
    assert [ode.t0, ode.refined(4).t0] == pytest.approx([1, 1], abs=H / 2)
    assert measured(ode.method, softmax, 50, [ode]) == pytest.approx([3], abs=SLACK)


def test_a_slow_layer_does_not_move_the_start_between_the_levels_of_a_study(softmax):
    def step(k, state, problem, eta):
        x, move, before = state["x"], state["x"] - state["x1"], state["x1"] - state["x2"]
        return {"x": x + k / (k + 4) * (0.4 * move + 0.6 * before) - eta * problem.grad(x), "x1": x, "x2": state["x1"]}

    method = dz.from_step(step, 0.001, variables=("x", "x1", "x2"))
    assert measured(method, softmax, 80, ["derived-3"]) == pytest.approx([3], abs=SLACK)


def test_on_a_quadratic_gradient_descent_has_the_series_of_a_logarithm():
    """Along an eigenvector, x⁺ = (1 − hλ)x is followed exactly by X' = log(1 − hλ)X/h."""
    h, coefficients = sp.Symbol("h", positive=True), derived("descent", 4).coefficients
    chains = sum(coefficients["H" * n + "g"] for n in range(4))
    assert sp.expand(chains - (sp.log(1 - h) / h).series(h, 0, 4).removeO()) == 0


def test_a_rule_of_fourth_order_needs_no_correction():
    def runge_kutta(k, x, f, eta):
        slopes = [f.grad(x)]
        for share in (1 / 2, 1 / 2, 1):
            slopes.append(f.grad(x - share * eta * slopes[-1]))
        return x - eta * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6

    assert nsa_ode.derive(descent(runge_kutta), 4).coefficients == {"g": -1}


# Controls: an equation of order 4 that is wrong in one respect must lose its order.


def doctored(change):
    def flow(method):
        ode = nsa_ode.derive(method, 4, t0=1.0 if isinstance(method, dz.Nesterov) else None)
        derivation = ode.derivation._replace(expansion=change(ode.derivation.expansion))
        return build_ode(method, ode.request, derivation, ode.start_step)

    return flow


def without_third_derivative(expansion):
    return expansion._replace(force=tuple(term for term in expansion.force if tree_name(term.tree) != "T(g,g)"))


def with_friction_three(expansion):
    r = sp.Symbol("r", positive=True)
    terms = (term._replace(coefficient=term.coefficient.subs(r, 3)) for term in expansion.force)
    return expansion._replace(force=tuple(terms))


@pytest.mark.parametrize(
    ("name", "flow", "order"),
    [
        ("proximal", lambda method: nsa_ode.derive(dz.GradientDescent(method.eta), 4), 1),
        ("descent", doctored(without_third_derivative), 2),
        (
            "nag-sc",
            doctored(
                lambda expansion: expansion._replace(
                    initial_condition=expansion.initial_condition._replace(velocity=())
                )
            ),
            1,
        ),
        ("nesterov", doctored(lambda expansion: expansion._replace(shift=sp.S.Zero)), 1),
    ],
)
def test_a_wrong_equation_start_or_clock_loses_the_order(name, flow, order, softmax):
    method, _, steps = CASES[name]
    assert measured(method, softmax, steps, [flow]) == pytest.approx([order], abs=SLACK)


def test_the_equation_of_another_friction_is_not_approached(softmax):
    method = replace(CASES["nesterov"][0], r=4)
    assert measured(method, softmax, 50, [doctored(with_friction_three)]) == pytest.approx([0], abs=SLACK)
