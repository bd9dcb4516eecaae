"""A user's function is run as written: not frozen by compiling, not stepped over, and not held once dropped."""

import gc
import random
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint
from scipy.special import erf
from support.samples import half_square

import discretizations as dz
import nsa_ode
from nsa_ode import Problem, flows, problems

GAIN = 1.0
LINE = half_square()


def decay(t, x, problem):
    return -GAIN * x


def shrink(k, state, problem, eta):
    return {"x": (1 - GAIN * eta) * state["x"]}


def test_a_changed_global_is_seen_by_a_compiled_program(monkeypatch):
    for gain in (1.0, 2.0):
        monkeypatch.setattr(sys.modules[__name__], "GAIN", gain)
        assert nsa_ode.solve(flows.from_rhs(decay), LINE, 1, solver="Tsit5").x[0, 0] == pytest.approx(np.exp(-gain))
        assert dz.iterate(dz.from_step(shrink, 0.1), LINE, 1, backend="jax").x[1, 0] == pytest.approx(1 - gain / 10)


def test_an_array_that_was_changed_in_place_is_seen_too():
    gain = np.ones(1)
    method = dz.from_step(lambda k, state, problem, eta: {"x": state["x"] / gain}, 0.1)
    for value in (2.0, 4.0):
        gain[0] = value
        assert dz.iterate(method, LINE, 1, backend="jax").x[1, 0] == 1 / value


@pytest.mark.parametrize("source", ["numpy", "generator", "python", "rarely"])
def test_a_random_draw_is_never_frozen(source):
    rng = np.random.default_rng(0)
    draw = {
        "numpy": lambda: np.random.standard_normal(),
        "generator": lambda: rng.standard_normal(),
        "python": lambda: random.gauss(0, 1),
        "rarely": lambda: float(rng.uniform() < 1e-9),
    }[source]
    method = dz.from_step(lambda k, state, problem, eta: {"x": 0 * state["x"] + draw()}, 0.1)
    with pytest.raises(nsa_ode.InputError, match="draws random numbers"):
        dz.iterate(method, LINE, 5, backend="jax")
    run = dz.iterate(method, LINE, 50_000, every=10_000)  # so long that a pure step would be compiled
    assert run.backend == "numpy" and (source == "rarely" or len(set(run.x[1:, 0])) == 5)


def test_a_step_with_side_effects_runs_once_for_each_step():
    seen, rng = [], np.random.default_rng(1)
    method = dz.from_step(lambda k, state, problem, eta: seen.append(k) or {"x": rng.normal(size=1)}, 0.1)
    assert_allclose(dz.iterate(method, LINE, 4).x[1:, 0], np.random.default_rng(1).normal(size=4))
    assert seen == [0, 1, 2, 3]


def window(t, x, problem):
    return -x if 2 < t < 4 else 0 * x


@pytest.mark.parametrize("options", [{}, {"solver": "LSODA"}, {"solver": "DOP853", "estimate_error": True}])
@pytest.mark.parametrize("end", [8, 10])
def test_a_window_of_time_is_not_jumped(options, end):
    path = nsa_ode.solve(flows.from_rhs(window), LINE, np.linspace(0, end, 101), **options)
    assert abs(path.x[-1, 0] - np.exp(-2)) <= path.error[-1] < 1e-7


@pytest.mark.parametrize("backend", ["auto", "scipy", "diffrax"])
def test_a_pulse_is_not_jumped(backend):
    exp = jnp.exp if backend == "diffrax" else np.exp
    flow = flows.from_rhs(lambda t, x, problem: -x + exp(-((t - 50) ** 2)))
    path = nsa_ode.solve(flow, LINE, np.linspace(0, 100, 1001), backend=backend)
    exact = np.exp(-51) + np.sqrt(np.pi) / 2 * np.exp(-0.75) * (1 + erf(0.5))
    assert abs(path.x[510, 0] - exact) <= path.error[510] < 1e-7


def test_a_pulse_between_the_samples_needs_max_step():
    flow = flows.from_rhs(lambda t, x, problem: 0 * x + np.exp(-((t - 50) ** 2)))
    blind = nsa_ode.solve(flow, LINE, 100, backend="scipy").x[0, 0]  # collocation's nodes happen to meet the pulse
    careful = nsa_ode.solve(flow, LINE, 100, backend="scipy", max_step=1).x[0, 0]
    assert careful == pytest.approx(1 + np.sqrt(np.pi), abs=1e-9) and blind != pytest.approx(careful, abs=1)
    with pytest.raises(nsa_ode.InputError, match="Raise max_step"):
        nsa_ode.solve(flow, LINE, 100, max_step=1e-9)


class KickedLate(flows.GradientFlow):
    invariant = True

    def vector_field(self, t, state, problem):
        return -problem.grad(state) + np.exp(-((t - 500) ** 2))


def test_a_flow_that_has_arrived_is_still_moved_by_a_later_force():
    path = nsa_ode.solve(KickedLate(), LINE, np.linspace(0, 510, 511))
    assert path.solver.backend != "exact" and abs(path.x[400, 0]) < 1e-20
    assert path.x[501, 0] == pytest.approx(0.6365176766, abs=1e-9)


def test_smooth_coefficients_cost_no_extra_steps():
    flow = flows.from_rhs(lambda t, x, v, f: -3 / t * v - np.sqrt(t) * f.grad(x), order=2, t0=1)
    few, many = (nsa_ode.solve(flow, LINE, np.linspace(1, 9, count), backend="scipy") for count in (2, 2000))
    assert many.solver.steps == few.solver.steps


def test_what_is_dropped_is_freed():
    def solved():
        data = np.linspace(1, 2, 3)
        problem = Problem(lambda x: jnp.sum(jnp.cosh(x - data)), np.zeros(3))
        nsa_ode.solve(flows.from_rhs(lambda t, x, f: -data * f.grad(x)), problem, 1, solver="Tsit5")
        dz.iterate(dz.GradientDescent(0.1), problem, 3, backend="jax")
        return weakref.ref(data), weakref.ref(problem)

    references = solved()
    for _ in range(3):  # one cache lets go only once another has
        gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.parametrize("solver", [None, "LSODA"])
def test_an_objective_that_itself_calls_odeint(solver):
    def shrunk(x):
        return odeint(lambda y, t: -y, x, [0, 1], rtol=1e-13, atol=1e-14)[-1]

    problem = Problem(lambda x: shrunk(x) @ x / 2, [1.0], grad=shrunk, convex=False)
    path = nsa_ode.solve(flows.from_rhs(lambda t, x, f: -f.grad(x)), problem, 1, solver=solver, rtol=1e-8)
    assert path.x[0, 0] == pytest.approx(np.exp(-np.exp(-1)), abs=1e-7)


@pytest.mark.parametrize("solver", ["BDF", "Radau"])
def test_an_implicit_solver_that_meets_nan_gives_the_partial_path(solver):
    flow = flows.from_rhs(lambda t, x, problem: -x * np.sqrt(1 - t))
    with pytest.raises(nsa_ode.RunError, match=r"stopped at t = (1|0\.999)") as caught:
        nsa_ode.solve(flow, LINE, [0, 0.75, 2], solver=solver)
    assert caught.value.partial.x[1, 0] == pytest.approx(np.exp(-7 / 12), abs=1e-8)


def test_a_path_along_a_kink_is_given_up_soon_with_advice_that_works():
    flow = flows.from_rhs(lambda t, x, problem: -np.sign(x) * [1, 0] - [0, 1] * x)
    problem = problems.quadratic(np.eye(2), x0=[0.1, 1])
    with pytest.raises(nsa_ode.RunError, match="rtol=1e-5") as caught:
        nsa_ode.solve(flow, problem, 0.2)
    assert caught.value.partial.solver.steps <= 3000
    assert_allclose(nsa_ode.solve(flow, problem, 0.2, rtol=1e-5).x[0], [0, np.exp(-0.2)], atol=1e-3)


def test_solves_on_threads_wait_for_no_lock():
    from nsa_ode.solvers import scipy_backend

    with scipy_backend._LSODA_LOCK, ThreadPoolExecutor(1) as pool:
        path = pool.submit(nsa_ode.solve, flows.GradientFlow(), LINE, 1, backend="scipy").result(timeout=60)
    assert path.x[0, 0] == pytest.approx(np.exp(-1))
