"""A sweep gives the same numbers on threads, on processes and on a cluster, or says why it cannot."""

import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import sweeping
from support.samples import black_box, half_square, softmax_problem
from support.sweeping import T, computed_members, in_this_process, swept  # noqa: F401 (a fixture)

import discretizations as dz
import nsa_ode
from nsa_ode import flows
from nsa_ode.studies.sweep import executors

STARTS = {"x0": [[1, 1], [0, 2], [2, 0], [1, 2], [2, 2]]}


@pytest.fixture(scope="module")
def here():
    return swept()


@pytest.mark.parametrize("solver", ["DOP853", "LSODA"])
def test_threads_give_the_same(solver):
    options = {"solver": solver, "grid": {"beta": [0, 1, 5, 20]}, "rtol": 1e-6}
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(swept(executor=pool, **options).x, swept(**options).x)


def test_explicit_solves_on_threads_overlap():
    meeting, arrived = threading.Barrier(4, timeout=20), set()

    def field(t, x, problem):
        if t > 1 and threading.get_ident() not in arrived:
            arrived.add(threading.get_ident())
            meeting.wait()  # passed only if four solvers are inside a step at once
        return -x

    with ThreadPoolExecutor(4) as pool:
        options = {"grid": {"x0": [1, 2, 3, 4]}, "t": [0, 2], "solver": "DOP853", "keep": "points"}
        assert not nsa_ode.sweep(flows.from_rhs(field), half_square(), executor=pool, **options).failures


def test_a_containers_quota_is_respected(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    monkeypatch.setattr(os.path, "exists", lambda path: path == "/sys/fs/cgroup/cpu.max")
    with mock.patch("builtins.open", mock.mock_open(read_data="300000 100000")):
        assert executors.cores() == 3


class Counting(ProcessPoolExecutor):
    sent = 0

    def submit(self, work, *arguments):
        self.sent += any(isinstance(argument, bytes) for argument in arguments)
        return super().submit(work, *arguments)


@pytest.fixture(scope="module")
def process():
    with Counting(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


def test_a_process_is_sent_the_data_once(here, process):
    before = process.sent
    assert_array_equal(swept(executor=process).x, here.x)
    assert process.sent == before + 1


def jax_problem():
    import jax

    with jax.enable_x64(True):
        centre = jax.numpy.array([0.1, 1 / 3])
    return nsa_ode.Problem(lambda x: jax.numpy.cosh(x - centre).sum(), [1.0, 1.0])


def test_float64_data_of_jax_arrive_whole(process):
    arguments = {"base": dz.GradientDescent(0.1), "problem": jax_problem(), "grid": {"eta": [0.1, 0.9]}, "steps": 30}
    there = nsa_ode.sweep(**arguments, executor=process)
    assert_array_equal(there.x, nsa_ode.sweep(**arguments).x)
    assert_allclose(there.x[1, -1], [0.1, 1 / 3], rtol=1e-15)


def test_a_worker_whose_module_has_other_globals_is_refused(process, monkeypatch):
    monkeypatch.setattr(sweeping, "GAIN", 2.0)
    with pytest.raises(nsa_ode.InputError, match="copy of the sweep differs"):
        nsa_ode.sweep(flows.from_rhs(sweeping.late_gain), softmax_problem(), grid=STARTS, t=T, executor=process)


def test_a_worker_of_another_version_is_refused(process, monkeypatch):
    monkeypatch.setattr(nsa_ode, "__version__", "0.0.1")
    with pytest.raises(nsa_ode.InputError, match=r"this process has 0\.0\.1"):
        swept(executor=process)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="nothing forks here")
def test_a_forking_pool_is_refused_for_jax_alone(here):
    problem = jax_problem()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with pytest.raises(nsa_ode.InputError, match=r"hangs in a forked process.*spawn"):
            swept(problem, executor=pool)
        with mock.patch.object(pool, "submit", side_effect=InterruptedError), pytest.raises(InterruptedError):
            swept(black_box(), executor=pool)


@pytest.fixture
def eager(monkeypatch):
    """Two cores, on which processes are always worth starting."""
    monkeypatch.setattr(executors, "_WORTH_STARTING", 0)
    monkeypatch.setattr(executors, "_WORTH_SENDING", 0)
    monkeypatch.setattr(executors, "cores", lambda: 2)
    monkeypatch.setattr(executors, "_recent_work", executors.RecentWork())


@pytest.mark.slow
def test_slow_python_work_moves_to_processes_and_outlasts_one(here, eager):
    killed = []

    def kill_a_worker(fraction):
        if fraction > 0.3 and not killed:
            killed.append(next(iter(executors.LokyWorkers._pools[os.getpid()]._processes)))
            os.kill(killed[0], signal.SIGKILL)

    with computed_members() as computed:
        assert_array_equal(swept(progress=kill_a_worker).x, here.x)
    assert killed
    assert len(computed) == 2


def test_a_series_of_short_sweeps_moves_to_processes_unless_it_pauses(here, eager, monkeypatch):
    clock = mock.Mock(perf_counter=itertools.count().__next__)  # by which each chunk takes a second
    clock.monotonic.return_value = 0.0
    monkeypatch.setattr(executors, "time", clock)

    def chunks_here():
        with computed_members() as computed:
            assert_array_equal(swept().x, here.x)
        return len(computed)

    monkeypatch.setattr(executors, "_WORTH_STARTING", np.inf)
    all_chunks = chunks_here()
    monkeypatch.setattr(executors, "_WORTH_STARTING", all_chunks)
    clock.monotonic.return_value = 60.0
    assert chunks_here() == all_chunks
    assert chunks_here() == 2 < all_chunks


def test_work_that_would_arrive_changed_stays_here(eager, monkeypatch):
    monkeypatch.setattr(sweeping, "GAIN", 2.0)
    arguments = {"grid": {"x0": [1, 2, 3, 4, 5]}, "t": [0, 3], "backend": "scipy", "rtol": 1e-6}
    table = nsa_ode.sweep(flows.from_rhs(sweeping.late_gain), half_square(), **arguments)
    assert_allclose(table.x[:, 1, 0], np.arange(1, 6) * np.exp(-4), rtol=1e-3)


def test_a_step_that_draws_gets_fresh_draws_for_each_member(eager):
    rng = np.random.default_rng(0)
    noisy = dz.from_step(lambda k, state, problem, eta: {"x": rng.uniform(size=1)}, 0.1)
    table = nsa_ode.sweep(noisy, half_square(), grid={"eta": np.arange(1, 9) / 10}, steps=1)
    assert_array_equal(table.x[:, 1, 0], np.random.default_rng(0).uniform(size=8))


def test_workers_that_would_share_draws_are_pointed_out(process):
    rng = np.random.default_rng(0)
    noisy = dz.from_step(lambda k, state, problem, eta: {"x": rng.uniform(size=1)}, 0.1)
    with pytest.warns(nsa_ode.AccuracyWarning, match="may share their draws"):
        nsa_ode.sweep(noisy, half_square(), grid={"eta": [0.1, 0.2]}, steps=1, executor=process)


def test_a_sweep_runs_inside_a_pools_worker():
    script = """
import multiprocessing
from support import sweeping
from nsa_ode.studies import sweep
from nsa_ode.studies.sweep import executors
executors._WORTH_STARTING, executors.cores = 0, lambda: 2
sweep._backend_for = lambda job: "diffrax"  # as for a long sweep; in a fork it could hang
def outcome(_):
    table = sweeping.swept(grid={"p": [2, 3, 4, 5, 6]}, backend="auto")
    return table.backend, table.failures
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map(outcome, [0]) == [("scipy", ())]
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)


@pytest.mark.filterwarnings("ignore")  # Dask warns of each worker that it loses
@pytest.mark.slow
def test_a_cluster_that_starts_empty_and_loses_its_only_worker():
    import dask
    from distributed import Client, LocalCluster

    def step(k, state, problem, eta):
        if eta == 0.3:
            os._exit(1)
        return {"x": (1 - eta) * state["x"]}

    options = {"n_workers": 0, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    config = {
        "distributed.scheduler.allowed-failures": 0,  # so that each death costs one restart
        "distributed.deploy.lost-worker-timeout": "1h",  # on a busy machine a restart is slow
    }
    with (
        dask.config.set(config),
        LocalCluster(**options, scheduler_kwargs={"dashboard": False}, silence_logs=50) as cluster,
        Client(cluster) as client,
    ):
        adaptive = cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=10**6)
        arguments = {"base": dz.from_step(step, 0.1), "problem": half_square(), "steps": 1, "executor": client}
        assert_array_equal(nsa_ode.sweep(**arguments, grid={"eta": [0.25]}).x[0, 1], [0.75])
        adaptive.stop()
        table = nsa_ode.sweep(**arguments, grid={"eta": [0.1, 0.3, 0.5]})
    assert [failure.parameters for failure in table.failures] == [{"eta": 0.3}]
    assert "died" in table.failures[0].cause
    assert_array_equal(table.x[::2, 1, 0], [0.9, 0.5])


LONG_SWEEP = """
import multiprocessing, numpy as np, discretizations as dz, nsa_ode

def report(share):
    if multiprocessing.active_children():
        print("on workers", flush=True)

grid = {"eta": np.linspace(0.01, 0.02, 32)}
problem = nsa_ode.problems.named("softmax")
nsa_ode.sweep(dz.Nesterov(0.01), problem, grid=grid, steps=10_000, every=10_000, backend="numpy", progress=report)
"""


@pytest.mark.slow
@pytest.mark.skipif(executors.cores() == 1, reason="one core starts no workers")
@pytest.mark.parametrize("stop", ["terminate", "kill"])
def test_the_workers_of_a_sweep_that_is_killed_end_too(stop):
    psutil = pytest.importorskip("psutil")

    def is_alive(process):
        with suppress(psutil.NoSuchProcess):  # a container may have no init that reaps orphans
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    with subprocess.Popen([sys.executable, "-c", LONG_SWEEP], stdout=subprocess.PIPE, text=True) as sweep:
        try:
            said = sweep.stdout.readline()
            children = psutil.Process(sweep.pid).children(recursive=True)
        finally:
            getattr(sweep, stop)()
    deadline = time.monotonic() + 15  # before the 20 seconds after which an idle worker leaves anyway
    while any(map(is_alive, children)) and time.monotonic() < deadline:
        time.sleep(0.1)
    survivors = list(filter(is_alive, children))
    for process in survivors:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    assert said == "on workers\n"
    assert children
    assert not survivors
