import random

import pytest
import sympy as sp
from support.referee import as_python

from nsa_ode.printing.notation import LATEX, TEXT
from nsa_ode.printing.printers import split_sign, to_latex, to_text

beta, t, gain = sp.symbols("beta t gain", positive=True)


@pytest.mark.parametrize(
    ("expr", "text"),
    [
        (sp.sqrt(beta) + beta / t**2, "√β + β/t²"),
        (t**-2, "1/t²"),
        (-3 * beta / (2 * sp.sqrt(t)), "−3β/(2√t)"),
        (2 * gain * t, "2·gain·t"),
        (3 * 2**t, "3·2^t"),
        (t ** sp.Rational(-3, 2), "1/t^(3/2)"),
        (sp.Mul(2, t + 1, evaluate=False), "2(t + 1)"),
        (sp.Symbol("root") - sp.Symbol("loop"), "−loop + root"),
        (-sp.oo, "−∞"),
    ],
)
def test_text_is_written_as_by_hand(expr, text):
    assert to_text(expr) == text


def random_expression(rng, depth):
    """It is positive, so that all its powers are real."""
    if not depth:
        return rng.choice([beta, t, gain, sp.Integer(2), sp.Rational(2, 3)])
    a, b = random_expression(rng, depth - 1), random_expression(rng, rng.randrange(depth))
    exponent = rng.choice([2, -1, -2, sp.S.Half, -sp.S.Half, sp.Rational(-3, 2), beta, -t / 2, t**2, beta - t])
    return rng.choice([a + b, a * b, a / b, a**exponent, b * a**exponent, sp.exp(-a / (a + b))])


def test_the_text_of_a_random_expression_has_its_value():
    rng, values = random.Random(0), {beta: 0.7, t: 1.3, gain: 0.4}
    names = {symbol.name: value for symbol, value in values.items()} | {"sqrt": sp.sqrt, "exp": sp.exp}
    for _ in range(100):
        expr = random_expression(rng, 3) - random_expression(rng, 2)
        read_back = eval(as_python(to_text(expr)), dict(names))
        assert float(read_back) == pytest.approx(float(expr.xreplace(values)), rel=1e-10), expr


def test_latex_sets_a_word_upright_and_apart():
    assert to_latex(beta * gain / t) == r"\frac{\beta\,\mathrm{gain}}{t}"


@pytest.mark.parametrize("notation", [TEXT, LATEX])
@pytest.mark.parametrize("name", ["eta", "x_prev", "look_ahead"])
def test_a_name_looks_the_same_alone_and_in_an_expression(notation, name):
    assert notation.name(name) == notation.scalar(sp.Symbol(name))


def test_a_common_minus_is_taken_out_of_a_coefficient():
    assert split_sign(-(beta + t) / t, t) == (True, 1 + beta / t)
