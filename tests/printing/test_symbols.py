import subprocess
import sys

import pytest

import discretizations as dz
from nsa_ode import flows
from nsa_ode.printing.symbols import latex_to_unicode, latex_to_unicode_lines, name_to_latex, name_to_unicode


@pytest.mark.parametrize(
    ("latex", "text"),
    [
        (r"\ddot X + \frac{p+1}{t}\dot X + \beta\nabla^2 f(X)\dot X = 0", "X'' + ((p+1)/t)X' + β∇²f(X)X' = 0"),
        (r"\frac{R^2}{2t}", "R²/(2t)"),
        (r"\tfrac12\|X - x^\star\|^2", "½|X − x⋆|²"),
        (r"e^{-\sqrt\mu t}", "e^(−√μ t)"),
        (r"\sqrt{\mu t}", "√(μt)"),
        (r"\frac{\tanh u}{2}", "(tanh u)/2"),
        (r"\frac{\frac{a}{b}}{c}", "(a/b)/c"),
        (r"x_{k+1} \le x_0", "x_(k+1) ≤ x₀"),
        (r"\frac{a", "a/()"),
    ],
)
def test_brackets_keep_the_meaning(latex, text):
    assert latex_to_unicode(latex) == text


def test_a_system_gets_a_line_for_each_equation():
    assert latex_to_unicode_lines(r"\dot X = V,\quad \dot V = -\nabla f(X)") == ["X' = V", "V' = −∇f(X)"]


def test_no_markup_is_left_in_the_catalogue():
    for kind in [*flows.CATALOGUE.values(), *dz.CATALOGUE.values()]:
        for latex in (kind.about.equation, kind.about.energy, kind.about.bound):
            text = latex_to_unicode(latex)
            assert not set(text) & set("\\{}") and text.count("(") == text.count(")"), text


@pytest.mark.parametrize(
    ("name", "text", "latex"),
    [
        ("x1", "x1", "x_{1}"),
        ("beta_0", "β_0", r"\beta_{0}"),
        ("Lambda", "Λ", r"\Lambda"),
        ("θ", "θ", r"\theta"),
        ("x_prev", "x_prev", r"x_{\mathrm{prev}}"),
        ("look_ahead", "look_ahead", r"\mathrm{look\_ahead}"),
        ("Beta", "Beta", r"\mathrm{Beta}"),
        ("beta_decay_rate", "β_decay_rate", r"\mathrm{beta\_decay\_rate}"),
    ],
)
def test_a_name_is_written_by_one_rule(name, text, latex):
    assert (name_to_unicode(name), name_to_latex(name)) == (text, latex)


def test_names_are_printed_without_importing_sympy():
    code = "import sys, nsa_ode.printing.symbols, nsa_ode.formulas; sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
