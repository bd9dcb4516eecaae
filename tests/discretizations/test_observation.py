"""What a hook means is found by running it, and every fast path is held against plain calls."""

import time
import types
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support.samples import half_square

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems

LINE = half_square()
PLANE = problems.quadratic(np.diag([1.0, 10.0]), [1.0, 2.0], x0=[3.0, 3.0])
SETTINGS = types.SimpleNamespace(penalty=1.0, debug=False)


def by_scipy(field, problem, t):
    return solve_ivp(field, (0, t), problem.x0, "DOP853", rtol=1e-13, atol=1e-13, max_step=0.5).y[:, -1]


def test_a_field_that_calls_mean_is_solved_as_written():
    flow = flows.from_rhs(lambda t, x, problem: -(problem.grad(x) - np.mean(problem.grad(x))))
    assert_allclose(nsa_ode.solve(flow, problems.named("valley"), 5).x[0], [20 / 11, 2 / 11], atol=1e-9)


@pytest.mark.parametrize(
    "term",
    [
        lambda g: np.roll(g, 1),
        np.flip,
        np.median,
        np.average,
        lambda g: g / np.size(g),
        lambda g: np.asarray(g).sum(),
        lambda g: g.mean() if isinstance(g, np.ndarray) else g,
    ],
)
def test_no_call_of_numpy_is_taken_for_the_identity(term):
    field = lambda t, x, problem: -problem.grad(x) - term(problem.grad(x)) / 4
    path = nsa_ode.solve(flows.from_rhs(field), PLANE, 1)
    assert_allclose(path.x[0], by_scipy(lambda t, x: field(t, x, PLANE), PLANE, 1), rtol=0, atol=path.error[0])


def late_on_arrays(t, x, problem):
    """It is gradient flow on every trial, and on every tracer."""
    return -problem.grad(x) * (np.where(t > 40, 3, 1) if isinstance(x, np.ndarray) else 1) / 50


@pytest.mark.parametrize("backend", ["collocation", "diffrax"])
def test_a_model_that_stops_agreeing_gives_way_to_plain_calls(backend):
    with pytest.warns(nsa_ode.AccuracyWarning, match="SciPy took over"):
        path = nsa_ode.solve(flows.from_rhs(late_on_arrays), LINE, 50, backend=backend)
    assert path.x[0, 0] == pytest.approx(np.exp(-1.4), abs=1e-9)


def test_a_batch_that_couples_its_samples_late_gives_way_too():
    field = lambda t, x, problem: -np.tanh(problem.grad(x)) / (20 if np.any(t > 40) else 50)
    path = nsa_ode.solve(flows.from_rhs(field), LINE, 50)
    assert np.sinh(path.x[0, 0]) == pytest.approx(np.sinh(1) * np.exp(-1.3), abs=1e-9)


def test_an_energy_that_couples_its_samples_late_is_measured_one_by_one():
    energy = lambda t, x, problem: problem.gap(x) + float(np.any(t > 40))
    flow = flows.from_rhs(lambda t, x, problem: -problem.grad(x), energy=energy)
    path = nsa_ode.solve(flow, LINE, [0, 30, 50])
    assert_allclose(path.energy, [0.5, 0, 1], atol=1e-12)


def test_a_closed_form_is_held_against_the_real_problem():
    class Scaled(flows.GradientFlow):
        """Gradient flow on a problem with L = 3, and on no other."""

        invariant = True

        def vector_field(self, t, x, problem):
            return -3 / problem.L * problem.grad(x)

    assert nsa_ode.solve(Scaled(), LINE, 1).x[0, 0] == pytest.approx(np.exp(-3), abs=1e-10)


def test_a_compiled_step_that_differs_from_the_real_one_gives_way():
    def step(k, state, problem, eta):
        return {"x": state["x"] * (0.5 if isinstance(k, int) and k >= 3000 else 1) + jnp.zeros(1)}

    with pytest.warns(nsa_ode.AccuracyWarning, match="run in Python"):
        run = dz.iterate(dz.from_step(step, 0.1), LINE, 3003, backend="jax")
    assert run.x[2999:, 0].tolist() == [1, 1, 0.5, 0.25, 0.125]
    assert run.k.tolist() == list(range(3004))


BOX = {"calls": 0}


def tick(box):
    box["calls"] += 1
    return box["calls"]


def counting_step(k, state, problem, eta):
    gain = 1 if tick(BOX) < 1000 else 30
    return {"x": state["x"] - gain * eta * problem.grad(state["x"])}


def test_a_step_that_counts_is_not_certified(monkeypatch):
    monkeypatch.setitem(BOX, "calls", 0)
    with pytest.raises(nsa_ode.InputError, match="memory of its own"):
        nsa_ode.certify(dz.from_step(counting_step, 0.1), "F", L=10)
    assert BOX == {"calls": 0}


def test_a_step_that_counts_is_not_compiled(monkeypatch):
    monkeypatch.setitem(BOX, "calls", 0)
    with pytest.raises(nsa_ode.RunError, match="diverging"):
        dz.iterate(dz.from_step(counting_step, 0.1), LINE, 50_000)


def test_a_step_that_counts_is_not_compiled_on_request_either(monkeypatch):
    monkeypatch.setitem(BOX, "calls", 997)
    with pytest.warns(nsa_ode.AccuracyWarning, match="run in Python"):
        run = dz.iterate(dz.from_step(counting_step, 0.01), LINE, 3, backend="jax")
    assert_allclose(run.x[:, 0], [1, 0.99, 0.99**2, 0.7 * 0.99**2])


def by_groups():
    groups = [{"lr": 1.0}]

    def rate():
        for group in groups:
            group["lr"] *= 0.9
        return groups[0]["lr"]

    return rate


def by_out():
    lr = np.ones(1)
    return lambda: np.multiply(lr, 0.9, out=lr)


class ByAttribute:
    scale = 1.0

    def __call__(self):
        s = self.scale * 0.9
        self.scale = s
        return s


class ByCachedProperty:
    @cached_property
    def rate(self):
        return by_groups()

    def __call__(self):
        return self.rate()


@pytest.mark.parametrize("schedule", [by_groups, by_out, ByAttribute, ByCachedProperty])
def test_no_trial_spoils_a_schedule(schedule):
    rate = schedule()
    step = lambda k, state, problem, eta: {"x": state["x"] - eta * rate() * problem.grad(state["x"])}
    run = nsa_ode.compare(dz.from_step(step, 0.05, momentum=False), PLANE, 20).run
    assert_allclose(run.x[-1], [2.3397614, 0.22722631], rtol=1e-7)


def test_a_memory_that_no_trial_reaches_is_not_run_twice():
    n, rate = 2**13, by_groups()
    problem = nsa_ode.Problem(lambda x: x @ x / 2, np.ones(n), grad=lambda x: x, x_star=np.zeros(n), L=1)

    def step(k, state, problem, eta):
        return {"x": state["x"] - eta * (rate() if k == 50 else 1) * problem.grad(state["x"])}

    method = dz.from_step(step, 0.01, momentum=False)
    result = nsa_ode.compare(method, problem, 70, ["gradient-flow"], keep="scalars")
    expected = n**0.5 * abs(0.99**69 * 0.991 - np.exp(-0.7))
    assert result.error["gradient-flow"][-1] == pytest.approx(expected, rel=1e-6)


def test_members_on_threads_lose_nothing_of_a_shared_log():
    log, pause = [], np.frompyfunc(time.sleep, 1, 1)  # as a ufunc, it does not mark the step as reading a clock

    def step(k, state, problem, eta):
        log.append(eta)
        pause(1e-3)
        return state

    etas = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
    with ThreadPoolExecutor(3) as pool:
        nsa_ode.sweep(dz.from_step(step, 0.1), LINE, grid={"eta": etas}, steps=10, executor=pool)
    assert sorted(log) == sorted(etas * 10)


def test_innocent_names_leave_a_hook_pure():
    def step(k, state, problem, eta):
        import math

        x = state[next(iter(state))]
        return {"x": x if SETTINGS.debug else x - math.sqrt(eta) * np.add(0, problem.grad(x))}

    assert dz.from_step(step, 0.01).capabilities(LINE.objective()).pure


LASSO = problems.quadratic([[1.0]], [1.0]).with_penalty(problems.L1Norm(0.5))


@pytest.mark.parametrize("pure", [None, False])
def test_a_name_does_not_make_a_hook_composite(pure):
    flow = flows.from_rhs(lambda t, x, problem: -SETTINGS.penalty * problem.grad(x), pure=pure)
    with pytest.raises(nsa_ode.InputError, match="needs a smooth problem"):
        nsa_ode.solve(flow, LASSO, 5)
    step = lambda k, state, problem, eta: {"x": state["x"] - eta * SETTINGS.penalty * problem.grad(state["x"])}
    with pytest.raises(nsa_ode.InputError, match="needs a smooth problem"):
        dz.iterate(dz.from_step(step, 0.5, pure=pure), LASSO, 5)


@pytest.mark.parametrize(("name", "pure"), [("forward_backward", None), (None, False)])
def test_a_hook_that_is_seen_to_use_the_penalty_is_composite(name, pure):
    by_name = lambda k, state, problem, eta: {"x": getattr(problem, name)(state["x"], eta)}
    directly = lambda k, state, problem, eta: {"x": problem.forward_backward(state["x"], eta)}
    run = dz.iterate(dz.from_step(by_name if name else directly, 0.5, pure=pure), LASSO, 60)
    assert run.x[-1, 0] == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["z", "q"])
@pytest.mark.parametrize("is_point", [True, False])
def test_a_variable_is_a_point_by_how_it_moves_and_not_by_its_name(name, is_point):
    @dataclass(frozen=True, kw_only=True)
    class Pulled(flows.Flow):
        invariant = True
        variables = ("x", name)

        def initial_state(self, problem):
            return problem.x0, is_point * problem.x0

        def vector_field(self, t, s, problem):
            return s[1] - is_point * s[0], -problem.grad(s[0]) - (not is_point) * s[1]

    path = nsa_ode.solve(Pulled(), problems.quadratic([[1.0]], [2.0], x0=[5.0]), [0, 60])
    assert_allclose(path.state[name][:, 0], [5, 2] if is_point else [0, 0], atol=1e-9)


def test_an_energy_that_is_not_invariant_keeps_true_coordinates():
    class Measured(flows.GradientFlow):
        invariant = True

        def energy(self, t, x, problem):
            return x @ x

    assert nsa_ode.solve(Measured(), PLANE, 0).energy.tolist() == [18]
