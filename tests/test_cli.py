import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nsa_ode
from nsa_ode.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("[b]$x_%.csv").write_text("=a;$b_%;Label\n1,5;0;no\n1;2;yes\n-1;1;yes\n2;1;no\n1;1;no\n1;0;yes\n")
    Path("separable").write_text("1 1:1\n-1 1:-1\n")
    Path("gaps.csv").write_text("kind,a,y\nu,1,2\nv,NA,3\nu,2,5\n")
    Path("model.py").write_text(
        "import jax.numpy as jnp\nprint('loading')\nloss = lambda x: jnp.sum(jnp.cosh(x - 1))\n"
        "broken = lambda x: x.nothing\nrising = lambda t, x, v, problem: problem.gap(x)\n"
    )

    def call(line, code=0):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        out, err = capsys.readouterr()
        assert (stopped.value.code or 0) == code and "Traceback" not in err, err
        return err if code else json.loads(out, parse_constant=pytest.fail) if "--json" in line else out

    return call


pytestmark = pytest.mark.filterwarnings("default::discretizations.AccuracyWarning")


@pytest.mark.parametrize("command", ["compare", "energy", "order", "solve", "sweep"])
def test_every_command_runs_with_no_options(run, command):
    written = [Path(line.removeprefix("wrote ")) for line in run(command).splitlines() if line.startswith("wrote")]
    assert [path.suffix for path in written] == [".nc", ".csv", ".png"] and all(path.stat().st_size for path in written)
    assert nsa_ode.load(written[0]).table()


@pytest.mark.parametrize("backend", ["scipy", "diffrax"])
def test_compare_as_json(run, backend):
    document = run(f"compare --problem softmax --eta 0.01 --beta 1 --t-end 10 --backend {backend} --json")
    assert document["problem"]["n"] == 2 and document["problem"]["f_star"] == pytest.approx(1.2762285312419674)
    assert document["method"]["name"] == "proximal-nsa" and document["method"]["steps"] == 100
    flow = document["flows"]["nsa"]
    assert flow["max_error"] == pytest.approx(0.2148, abs=1e-4) and flow["energy_monotone"] is True
    assert flow["solver"]["backend"] == backend


def test_data_files_and_what_is_unknown(run):
    assert "logistic on [b]$x_%.csv" in run("compare --data [b]$x_%.csv --loss logistic --target label --steps 5")
    document = run("compare --data separable --loss logistic --steps 5 --json")
    assert document["flows"]["nsa"]["energy_monotone"] is None and "no minimiser" in document["notes"][0]
    fitted = run("solve --data gaps.csv --loss least_squares --drop-missing --drop-text --steps 5 --json")
    assert fitted["problem"]["f_star"] == pytest.approx(0.1)


def test_a_formula_a_function_and_a_penalty(run):
    assert run("solve --f x^2+10y^2 --x0 1,2 --t-end 0 --json")["flows"]["nsa"]["final_gap"] == 41
    assert run("solve --objective model.py:loss --x0 0,0,0 --steps 5 --json")["problem"]["f_star"] == pytest.approx(3)
    assert run("compare --f (x-3)^2/2 --l1 1 --eta 0.1 --steps 5 --json")["problem"]["f_star"] == pytest.approx(2.5)


@pytest.mark.parametrize(("energy", "monotone"), [("F+VV/2", True), ("t^2*F", False), ("model.py:rising", False)])
def test_a_candidate_energy(run, energy, monotone):
    document = run(f"energy --problem valley --flow su-boyd-candes --t-end 4 --samples 41 --energy {energy} --json")
    assert document["flows"]["su-boyd-candes"]["energy_monotone"] is monotone


def test_parameters_reach_the_method_and_the_flows(run):
    document = run("compare --problem valley --method nsa --r 6 --beta 0.7 --steps 5 --json")
    assert document["method"]["parameters"]["p"] == 5 and document["flows"]["nsa"]["parameters"] == {
        "p": 5,
        "beta": 0.7,
    }
    document = run("order --problem valley --method heavy-ball --set a=2 --json")
    assert document["flows"]["heavy-ball"]["order"] == pytest.approx(2, abs=0.15)


def test_recorded_iterates_an_animation_and_a_redrawing(run):
    np.save("steps.npy", 0.9 ** np.arange(11)[:, None])
    document = run("compare --f x^2/2 --method gradient-descent --eta 0.1 --iterates steps.npy --animate --json")
    assert document["flows"]["gradient-flow"]["max_error"] == pytest.approx(np.exp(-1) - 0.9**10)
    run("plot results/compare.nc --format pdf --out again")
    assert Path("again/compare.pdf").read_bytes().startswith(b"%PDF") and Path("results/compare.gif").exists()


def test_a_sweep_with_a_store(run):
    line = "sweep --problem valley --method nesterov --grid r=3:5:3 --grid x0=1,1;2,0 --steps 9 --store kept --json"
    first = run(line)
    assert np.shape(first["final_gap"]) == (3, 2) and run(line) == first
    assert "different settings" in run(line + " --eta 0.01", code=2)


@pytest.mark.filterwarnings("ignore")
def test_a_sweep_on_a_scheduler(run):
    from distributed import LocalCluster

    line = "sweep --problem valley --grid p=2,3 --steps 9 --json"
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert run(f"{line} --scheduler {cluster.scheduler_address}") == run(line)


def test_the_list(run):
    listed = run("list --json")
    assert [entry["name"] for entry in listed["flows"]] == list(nsa_ode.flows.CATALOGUE)
    assert (
        listed["methods"]
        and listed["problems"]
        and "order 2" in run("list nsa-modified")
        and "fista" in run("list methods")
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare --steps 1e12", "limit of 100,000,000"),
        ("solve --samples 100000000000", "above the limit"),
        ("compare --eta 0", "eta must be"),
        ("solve --p -1", "p must be"),
        ("solve --beta -1", "beta must be"),
        ("solve --f x^2 --x0 nan", "x0 contains NaN"),
        ("solve --f __import__('os')", "formula"),
        (f"solve --f {'(' * 10_000}x{')' * 10_000}", "limit of 50"),
        ("solve --f x^2 --l1 1 --flow nsa", "proximal-gradient"),
        ("solve --f x^2 --problem valley", "Give one"),
        ("solve --problem valley --x0 1,2,3", "2 variables"),
        ("solve --problem valley --set mu=1", "Nothing here has the parameter mu"),
        ("solve --problem log-cosh --flow strongly-convex", "--set mu="),
        ("solve --objective model.py:lose --x0 1", "Did you mean 'loss'"),
        ("solve --objective model.py:broken --x0 1", "AttributeError"),
        ("compare --method nesterof", "Did you mean 'nesterov'"),
        ("compare --stesp 5", "--steps"),
        ("compare --data absent.csv --loss logistic", "no such file"),
        ("compare --data gaps.csv --loss least-squares", "--drop-missing"),
        ("compare --data gaps.csv", "needs --loss"),
        ("compare --out gaps.csv/here", "must be a folder"),
        ("plot gaps.csv", "not a result"),
        ("list flow", "Did you mean 'flows'"),
    ],
    ids=lambda value: value[:40],
)
def test_bad_input_exits_with_two(run, line, message):
    assert message in run(line, code=2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare --f x^2/2 --method gradient-descent --eta 3", "0 < η < 2/L"),
        ("solve --f=-x^3/3 --flow gradient-flow --t-end 2", "stopped at t = 1"),
    ],
)
def test_a_failed_run_exits_with_one(run, line, message):
    assert message in run(line, code=1)


def test_the_module_runs_and_help_imports_nothing_heavy():
    call = lambda *arguments: subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    assert call("-m", "nsa_ode", "--version").stdout.strip() == f"nsa-ode {nsa_ode.__version__}"
    helped = call("-X", "importtime", "-m", "nsa_ode", "--help")
    assert "compare" in helped.stdout and "numpy" not in helped.stderr
