"""Easy mistakes get a note or an error that leads out of them, and their correct twins get none."""

import numpy as np
import pandas as pd
import pytest

import discretizations as dz
import nsa_ode
from nsa_ode import InputError, flows, problems
from nsa_ode.cli import main


def descent(k, state, problem, eta):
    return {"x": state["x"] - eta * problem.grad(state["x"])}


@pytest.mark.parametrize("momentum", [True, False])
def test_a_clock_that_does_not_suit_the_flow_is_noted(softmax, momentum):
    result = nsa_ode.compare(dz.from_step(descent, 0.01, momentum=momentum), softmax, 100, ["gradient-flow"])
    assert any("momentum=False" in note for note in result.notes) == momentum
    assert (result.error["gradient-flow"].max() > 0.1) == momentum


def test_a_candidate_claims_no_bound_and_its_nan_is_said():
    valley, flow = problems.named("valley"), flows.SuBoydCandes()
    with pytest.warns(nsa_ode.AccuracyWarning, match=r"NaN, first at t = 0\.84"):
        study = nsa_ode.energy_study(flow, valley, 2, energy=lambda t, x, v, p: np.sqrt(p.gap(x) - 1))
    assert study.bound is None and "The candidate energy" in study.table()
    assert nsa_ode.energy_study(flow, valley, 2).bound is not None


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda: flows.GradientFlow().with_energy(lambda t, x, v: 0), r"\(t, x, v, problem\), not one of \(t, x, v\)"),
        (lambda: flows.from_rhs(lambda t, x, v, problem: v), "With order=1"),
        (lambda: dz.from_step(lambda state: state, 0.1), "k, state, problem, eta"),
        (lambda: dz.iterate(dz.from_step(lambda k, s, p, eta: s["y"], 0.1), problems.named("valley"), 1), "variables="),
        (lambda: nsa_ode.compare(dz.NSA(0.1), problems.named("valley"), 1, ["nesterov"]), "is a method, not a flow"),
        (lambda: nsa_ode.plot.summary(nsa_ode.solve(flows.OGM(), problems.named("valley"), 1)), "linspace"),
    ],
)
def test_a_mistake_names_its_remedy(mistake, remedy):
    with pytest.raises(InputError, match=remedy):
        mistake()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_recorded_float32_iterates_have_the_floor_of_float32(dtype):
    problem, method = problems.formula("(x - 1/3)^2 + 10(y - 0.7)^2"), dz.GradientDescent(0.04)
    result = nsa_ode.compare(method, problem, iterates=dz.iterate(method, problem, 230).x.astype(dtype))
    assert result.run.resolved[-1] == (dtype is np.float64) != any("float32" in note for note in result.notes)
    assert problem.f_star == 0


def test_an_index_and_unlike_units_among_the_features_are_noted():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": range(20), "a": rng.normal(size=20), "b": rng.normal(size=20) * 1e4, "y": rng.random(20)}
    )
    said = lambda **options: " ".join(problems.load(frame, "least-squares", **options).describe().notes)
    assert "'id' counts the rows" in said() and "--standardize" in said()
    assert not any(word in said(columns=["a", "b"], standardize=True) for word in ("counts", "--standardize"))


def test_a_sweep_says_what_its_table_leaves_out():
    swept = lambda etas: nsa_ode.sweep(dz.GradientDescent(1), problems.named("valley"), grid={"eta": etas}, steps=50)
    assert "here are the 16 lowest" in swept(np.linspace(0.01, 0.1, 17)).table()
    mixed = swept([0.1, 1])
    assert mixed.table().splitlines()[-1].split() == ["1", "failed"]
    ax = nsa_ode.plot.curves(mixed)
    assert ax.get_ylim()[1] < 1e6 and ax.lines[1].get_label().endswith("(failed)")


@pytest.mark.parametrize(
    ("command", "code", "said"),
    [
        ("solve --problem valley --flow exponential-bregman", 0, "wrote"),
        ("compare --problem simplex --method accelerated-mirror-descent", 0, "never rises"),
        ("sweep --problem valley --grid p=2,3 --p 5", 2, "p has both a value and an axis"),
        ("energy --problem valley --energy mine.py", 2, "FILE:NAME"),
        ("energy --problem valley --energy mine.py:energy", 2, "(mine.py, line 2)"),
    ],
)
def test_on_the_command_line(command, code, said, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("def energy(t, x, v, problem):\n    return problem.f(x)\n")
    with pytest.raises(SystemExit) as stopped:
        main(command.split())
    assert (stopped.value.code or 0) == code and said in "".join(capsys.readouterr())


def test_an_unknown_sequence_is_refused_even_with_no_flows(softmax):
    with pytest.raises(InputError, match="has no sequence 'q'"):
        nsa_ode.compare(dz.Nesterov(0.01), softmax, 3, [], sequence="q")


def test_the_clock_that_is_reported_says_that_y_runs_a_step_ahead(softmax):
    result = nsa_ode.compare(dz.Nesterov(0.01), softmax, 3, "implicit-velocity", sequence="y")
    assert result.times["implicit-velocity"] == pytest.approx((result.k + 1 + 1 / 2) * 0.1)
    assert result.matches["implicit-velocity"].clock == "(k + 1/2)h, with k + 1 for k"
