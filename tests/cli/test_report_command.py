"""`nsa-ode report` and `nsa-ode discretize`."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from nsa_ode.cli import main

MINE = r"""
import numpy as np
import nsa_ode

def step(k, state, problem, eta):
    x = state["y"] - eta * problem.grad(state["y"])
    return {"x": x, "y": x + k / (k + 4) * (x - state["x"])}

def wrong(k, state, problem, eta):
    return k**3 * problem.gap(state["x"])

def failing(k, state, problem, eta):
    raise RuntimeError("50% of {x_1} is \\bad & $lost")

def signs(k, state, problem, eta):
    return {"x": state["x"] - eta * np.tanh(problem.grad(state["x"]))}

mine = nsa_ode.from_step(step, 0.1, variables=("x", "y"), name="mine")
refuted = nsa_ode.from_step(step, 0.1, variables=("x", "y"), energy=wrong)
odd = nsa_ode.from_step(signs, 0.1, momentum=False, name="a_b #1 <|> --x é η² 中\n\nend")
broken = nsa_ode.from_step(failing, 0.1)
"""
SMALL = ("--problem", "softmax", "--steps", "20")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE, encoding="utf-8")

    def command(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main(list(arguments))
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed

    return command


def compiled():
    """The LaTeX of the report, once pdflatex has set it with no error and no line that sticks out."""
    if shutil.which("pdflatex") is None:
        pytest.skip("needs pdflatex")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "report.tex"]
    done = subprocess.run(command, cwd="results", capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
    return Path("results/report.tex").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_readmes_method_without_its_energy_becomes_a_paper(run):
    printed = run("report", "--method", "mine.py:mine", "--json")
    document = json.loads(printed.out)
    assert document["skipped"] == {}
    assert document["ode"]["coefficients"]["V"] == "-4/t"
    assert document["order"]["flows"]["derived"]["order"] == pytest.approx(2, abs=0.05)
    assert (document["theorem"]["rate"], document["theorem"]["L"]) == (2, 10)
    assert document["energy"]["flows"]["mine"]["energy_monotone"]
    assert "η = 0.1 is too long for this problem" in document["notes"][0]
    assert "[6/6]" in printed.err
    assert r"y^+ &= \frac{2 \left(k + 2\right)}{k + 4}\,x^+ - \frac{k}{k + 4}\,x" in compiled()


@pytest.mark.slow
def test_a_refuted_energy_is_said_to_be_so_and_another_is_found(run):
    document = json.loads(run("report", "--method", "mine.py:refuted", *SMALL, "--json").out)
    assert document["theorem"]["rate"] == 2
    latex = compiled()
    assert "own energy was not proved" in latex
    assert r"\textbf{Theorem.}" in latex


@pytest.mark.slow
def test_a_methods_own_energy_is_proved_and_the_overlay_is_that_of_compare(run):
    document = json.loads(run("report", "--method", "nesterov", *SMALL, "--json").out)
    alone = json.loads(run("compare", "--method", "nesterov", *SMALL, "--json").out)
    assert document["theorem"]["status"] == "proved"
    assert document["overlay"]["method"] == alone["method"]
    compiled()


def test_a_part_that_cannot_be_done_says_why_and_a_name_stays_text(run):
    document = json.loads(run("report", "--method", "mine.py:odd", *SMALL, "--json").out)
    assert {"method", "ode", "theorem"} <= document["skipped"].keys()
    assert document["overlay"]["flows"]["gradient-flow"]["max_error"] > 0
    latex = compiled()
    assert r"a\_b \#1 $<$$|$$>$ -{}-x é η² 中  end" in latex
    assert r"\DeclareUnicodeCharacter{4E2D}{\text{[U+4E2D]}}" in latex


def test_a_users_error_message_stays_text(run):
    run("report", "--method", "mine.py:broken", *SMALL)
    assert r"50\% of \{x\_1\} is \textbackslash{}bad \& \$lost" in compiled()


def test_bad_input_writes_nothing(run):
    assert "Unknown method" in run("report", "--method", "nestorov", *SMALL, code=2).err
    assert "Unknown scheme" in run("discretize", "--scheme", "rk4", code=2).err
    assert not Path("results").exists()


@pytest.mark.slow
def test_the_table_of_schemes_has_the_step_the_order_and_the_longest_proved_step(run):
    schemes = ("--scheme", "look-ahead", "--scheme", "split")
    document = json.loads(run("discretize", "--flow", "strongly-convex", "--mu", "0.04", *schemes, "--json").out)
    ahead, split = document["schemes"].values()
    assert "x⁺ = x + h·w⁺" in ahead["step"]
    assert ahead["order"] == pytest.approx(1, abs=0.05)
    assert ahead["h"] == 9 / 8
    # No proved factor can beat that on the quadratics of curvature μ and L: the roots of z² − (1 + b)az + ab.
    b, a = 1 - 0.4 * 9 / 8, 1 - 0.04 * (9 / 8) ** 2
    assert ((1 + b) * a + ((1 + b) ** 2 * a**2 - 4 * a * b) ** 0.5) / 2 <= ahead["found"]["rate"] < 0.88
    assert split["reasons"] == ["On this flow it is the same as look-ahead."]


def test_a_refused_scheme_is_a_row_of_the_table(run):
    out = run("discretize", "--flow", "gradient-flow", "--scheme", "symplectic").out
    assert "it has one variable" in out
    assert "symplectic  -      refused" in out


@pytest.mark.slow
def test_a_flow_keeps_its_own_eta_while_the_order_of_a_scheme_is_measured(run):
    document = json.loads(run("discretize", "--flow", "high-resolution-ogda", "--scheme", "explicit", "--json").out)
    assert document["schemes"]["explicit"]["order"] == pytest.approx(1, abs=0.05)
