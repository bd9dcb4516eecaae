import os
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import half_square, softmax_problem

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems
from nsa_ode.studies.sweeps import executors

T, GRID = np.linspace(0, 3, 7), {"p": [2, 3, 5, 8], "beta": [0, 0.1, 0.5]}


def swept(problem=None, **options):
    options = {"t": T, "grid": GRID, "backend": "scipy"} | options
    return nsa_ode.sweep(flows.NSA(beta=0), problem or softmax_problem(), **options)


@pytest.fixture(scope="module")
def local():
    return swept()


@pytest.mark.parametrize("backend", ["scipy", "diffrax"])
def test_members_equal_single_solves(softmax, backend):
    table, single = swept(softmax, backend=backend), nsa_ode.solve(flows.NSA(p=5, beta=0.1), softmax, T)
    assert table["gap"].dims == ("p", "beta", "t") and not table.failures
    for name in ("gap", "energy", "x"):
        assert_allclose(table[name].sel(p=5, beta=0.1), getattr(single, name), rtol=1e-8)


def test_methods_and_starts(softmax):
    same = {"steps": 20, "every": 5, "backend": "numpy"}  # "auto" takes the compiled loop once that is paid for
    table = nsa_ode.sweep(dz.NSA(0.1), softmax, grid={"x0": [[0, 0], [1, -1]], "eta": [0.05, 0.1]}, **same)
    single = dz.iterate(dz.NSA(0.05), softmax.starting_at([1, -1]), **same)
    assert_array_equal(table["gap"].sel(x0=1, eta=0.05), single.gap)
    assert table["t"].dims == ("x0", "eta", "k") and table.starts == ((0, 0), (1, -1))


def test_a_member_that_fails_is_marked_and_the_rest_finish():
    table = nsa_ode.sweep(dz.GradientDescent(1), half_square(), grid={"eta": [-1, 0.5, 3]}, steps=2000)
    assert [failure.parameters for failure in table.failures] == [{"eta": -1}, {"eta": 3}]
    assert "must be" in table.failures[0].cause and "diverging" in table.failures[1].cause
    assert (
        np.isnan(table.gap[0]).all()
        and table.gap[1, 1] == 0.125
        and table.gap[2, 1] == 2
        and np.isnan(table.gap[2, -1])
    )


def test_threads_give_the_same(local):
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(swept(executor=pool).x, local.x)


def test_a_process_is_sent_the_data_once(local):
    class Counting(ProcessPoolExecutor):
        sent = 0

        def submit(self, work, key, payload, members):
            self.sent += payload is not None
            return super().submit(work, key, payload, members)

    with Counting(1, get_context("spawn")) as pool:
        assert_array_equal(swept(executor=pool).x, local.x)
    assert pool.sent == 1


def test_slow_python_work_moves_to_processes(local, monkeypatch):
    monkeypatch.setattr(executors, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr(executors, "cores", lambda: 2)
    flow = flows.NSA(beta=0).with_energy(lambda t, x, v, problem: os.getpid())
    table = nsa_ode.sweep(flow, softmax_problem(), t=T, grid=GRID, backend="scipy")
    assert_array_equal(table.x, local.x)
    assert len(np.unique(table.energy)) > 1


@pytest.mark.filterwarnings("ignore")  # Dask warns of the worker that it loses
def test_dask_gives_the_same_even_if_a_worker_is_killed(local):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        assert_array_equal(swept(executor=client).x, local.x)
        victims = list(client.run(os.getpid).values())[:1]
        table = swept(executor=client, progress=lambda share: victims and os.kill(victims.pop(), signal.SIGKILL))
    assert not victims and not table.failures
    assert_array_equal(table.x, local.x)


def test_a_sweep_that_is_killed_resumes_without_recomputing(local, tmp_path, monkeypatch):
    script = f"""
import os, signal, test_sweep
test_sweep.swept(store={str(tmp_path)!r}, progress=lambda share: share > 0.4 and os.kill(os.getpid(), signal.SIGKILL))
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=os.path.dirname(__file__), check=False).returncode == -9
    kept = sorted(tmp_path.glob("chunk-*"))
    kept[0].write_bytes(b"damaged")
    computed, run = [], executors.Job.run
    monkeypatch.setattr(executors.Job, "run", lambda job, members: computed.extend(members) or run(job, members))
    assert_array_equal(swept(store=tmp_path).x, local.x)
    assert (len(kept), len(computed)) == (5, 8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": 2 * T}, "times"),
        ({"grid": {"p": [4]}}, "grid"),
        ({"rtol": 1e-8}, "tolerances"),
        ({"problem": problems.quadratic(np.eye(2), x0=[2, 1.5])}, "the problem"),
    ],
)
def test_a_store_from_other_settings_is_refused(tmp_path, change, message):
    swept(grid={"p": [3]}, store=tmp_path)
    with pytest.raises(nsa_ode.InputError, match=f"different settings .*{message}"):
        swept(**{"grid": {"p": [3]}, "store": tmp_path} | change)


def test_memory_grows_only_by_the_output():
    problem, spare = problems.quadratic(np.diag(np.linspace(1, 2, 100))), []
    for count in (4, 32, 320):
        tracemalloc.start()
        with ThreadPoolExecutor(1) as pool:
            table = swept(
                problem,
                grid={"p": np.linspace(2, 5, count)},
                t=np.linspace(0, 0.1, 101),
                keep="scalars",
                backend="exact",
                executor=pool,
            )
        spare.append(tracemalloc.get_traced_memory()[1] - 6 * table.gap.nbytes)
        tracemalloc.stop()
    assert spare[2] < 1.3 * spare[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"q": [1]}}, "p, beta, x0"),
        ({"grid": {"p": [2, 2]}}, "different numbers"),
        ({"grid": {"p": range(1, 10**5), "beta": range(10**5)}}, "limit of 1,000,000"),
        ({"steps": 5}, "flow takes t"),
        ({"executor": "many"}, "executor must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(nsa_ode.InputError, match=message):
        swept(**options)
