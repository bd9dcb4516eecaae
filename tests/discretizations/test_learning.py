"""SGD, Adam, RMSProp and restarted FISTA: their steps, their flows, and optax's optimisers as methods."""

from functools import partial

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support.samples import X0, black_box, half_square, random_convex, rises, softmax_gradient, softmax_value

import discretizations as dz
import nsa_ode
from discretizations.methods.optax_adapter import counterpart
from nsa_ode import flows, problems


def optax_points(optimiser, steps, x=X0, gradient=softmax_gradient):
    """The loop that a user of optax writes."""
    with jax.enable_x64(True):
        state, points, update = optimiser.init(x), [x], jax.jit(optimiser.update)
        for _ in range(steps):
            move, state = update(gradient(x), state, x)
            points.append(x := jax.tree.map(lambda part, by: part + np.asarray(by), x, move))
    return points


def decayed(optimiser):
    return optax.chain(optax.add_decayed_weights(0.1), optimiser)


@pytest.mark.parametrize(
    ("method", "theirs"),
    [
        (dz.SGD(0.05), optax.sgd(0.05)),
        (dz.SGD(0.05, 0.9, weight_decay=0.1), decayed(optax.sgd(0.05, 0.9))),
        (dz.SGD(0.05, 0.9, nesterov=True), optax.sgd(0.05, 0.9, nesterov=True)),
        (dz.Adam(0.01), optax.adam(0.01)),
        (dz.Adam(0.01, 0.8, 0.99, 1e-3, 0.1), optax.adamw(0.01, 0.8, 0.99, 1e-3, weight_decay=0.1)),
        (dz.RMSProp(0.01), optax.rmsprop(0.01, 0.99, eps_in_sqrt=False)),
    ],
)
def test_the_steps_are_those_of_optax(softmax, method, theirs):
    assert_allclose(dz.iterate(method, softmax, 200).x, optax_points(theirs, 200), rtol=0, atol=1e-12)


def test_optax_differs_where_the_manual_says(softmax):
    for method, theirs in [(dz.RMSProp(0.01), optax.rmsprop(0.01, 0.99)), (dz.Adam(0.01), optax.adamw(0.01))]:
        assert abs(dz.iterate(method, softmax, 50).x - optax_points(theirs, 50)).max() > 1e-8


def test_the_clock_of_sgd_follows_its_momentum():
    assert dz.SGD(0.04).clock(10) == pytest.approx(0.4) and dz.SGD(0.04, momentum=0.9).clock(10) == pytest.approx(2)
    assert dz.Method.momentum is True and dz.Nesterov.momentum and not dz.GradientDescent.momentum


@pytest.mark.parametrize(
    ("flow", "t", "reference"),
    [
        (flows.SGD(momentum=0.9), 1, (-0.5868368317, 0.1672891924)),
        (flows.HeavyBall(a=1), 10, (-0.5758701933, 0.1575386189)),
        (flows.Adam(a=10, b=1), 2, (0.2344581743, 0.1676441397)),
        (flows.Adam(a=10, b=1, weight_decay=0.1), 2, (0.0918895877, 0.1694550033)),
        (flows.RMSProp(b=1, s0=1), 2, (0.2449760328, 0.1709705216)),
        (flows.RestartedFISTA(), 12, (-0.5919781734, 0.1672275948)),
        (flows.RestartedFISTA(period=4), 12, (-0.5810977270, 0.1682847971)),
    ],
)
def test_reference_values(softmax, flow, t, reference):
    assert_allclose(nsa_ode.solve(flow, softmax, t, rtol=1e-12).x[0], reference, rtol=0, atol=1e-10)


def test_the_times_of_restarts(softmax):
    times = lambda flow, problem: [event.t for event in nsa_ode.solve(flow, problem, 11).events]
    assert times(flows.RestartedFISTA(), softmax)[0] == pytest.approx(5.8060666044, abs=1e-8)
    assert times(flows.RestartedFISTA(), half_square())[0] == pytest.approx(3.8317059702, abs=1e-8)  # a zero of J₁
    assert times(flows.RestartedFISTA(period=4), softmax) == pytest.approx([4, 8])


@pytest.mark.parametrize(
    ("method", "flow", "order", "options"),
    [
        (dz.SGD(0.0025, 0.95, nesterov=True, weight_decay=0.1), "momentum", 2, {}),
        (dz.SGD(0.01, 0.5, nesterov=True), "sgd", 1, {"hold": "momentum"}),
        (dz.SGD(0.0025, 0.95), "sgd", None, {}),  # as the momentum tends to 1, the first-order flow is the wrong limit
        (dz.Adam(0.01, eps=0.1, weight_decay=0.1), "adam", 1, {}),
        (dz.RMSProp(0.01, eps=1.0), "rmsprop", 1, {}),
        (dz.RestartedFISTA(0.0025, "function"), "restarted-fista", 0.9, {}),
        (dz.RestartedFISTA(0.0025, "fixed", 80), "restarted-fista", 0.9, {}),
    ],
)
def test_orders(softmax, method, flow, order, options):
    found = nsa_ode.order_study(method, softmax, 200, flow, levels=3, rtol=1e-9, **options).order[flow]
    assert found == (order and pytest.approx(order, abs=0.15))


def test_the_order_of_restarts_beside_a_penalty(softmax):
    lasso = softmax.with_penalty(problems.L1Norm(0.05))
    found = nsa_ode.order_study(dz.RestartedFISTA(0.0025), lasso, 200, levels=3, rtol=1e-9).order["restarted-fista"]
    assert found == pytest.approx(0.9, abs=0.1)


def test_momentum_is_overlaid_with_the_closest_of_its_flows(softmax):
    method = dz.SGD(0.01, momentum=0.9)
    assert list(nsa_ode.compare(method, softmax, 10).paths) == ["momentum"]
    errors = nsa_ode.compare(method, softmax, 100, ["momentum", "heavy-ball"]).error
    assert errors["momentum"].max() < 0.004 and 0.1 < errors["heavy-ball"].max() < 0.14


@pytest.mark.parametrize("nesterov", [False, True])
def test_the_energy_of_sgd_falls_within_its_condition_only(nesterov):
    problem = random_convex(0, "quadratic")
    longest = (1 if nesterov else 2 * (1 - 0.8)) / (problem.L + 0.3)
    inside, outside = (dz.iterate(dz.SGD(eta, 0.8, nesterov, 0.3), problem, 60) for eta in (longest, 1.3 * longest))
    assert inside.guaranteed and not rises(inside.energy) and not outside.guaranteed
    assert nesterov or rises(outside.energy)


def test_adams_energy_needs_its_conditions(softmax):
    t = np.linspace(0, 4, 401)
    inside, outside = (nsa_ode.solve(flows.Adam(a=1, b=b), softmax, t) for b in (4, 20))
    assert inside.energy[0] == inside.gap[0] and not rises(inside.energy)
    assert rises(outside.energy) and not outside.guaranteed
    assert nsa_ode.solve(flows.Adam(weight_decay=0.1), softmax, 1).energy is None


def test_adams_flow_on_unscaled_data_is_within_its_error_bar():
    """Against the plain equations, each coordinate held to a relative tolerance."""
    curvatures, x0, start = np.array([1e-3, 1, 1e7]), np.array([0.3, 1, 2]), 1e-13

    def field(t, y):
        x, m, s = y.reshape(3, 3)
        g = curvatures * x
        return np.r_[m / np.expm1(-10 * t) / (np.sqrt(s / -np.expm1(-t)) + 1e-8), 10 * (g - m), g**2 - s]

    g0 = curvatures * x0
    y0 = np.r_[x0 - start, 10 * g0 * start, g0**2 * start]
    x, m, s = solve_ivp(field, (start, 1.5), y0, "DOP853", rtol=1e-13, atol=1e-40).y[:, -1].reshape(3, 3)
    path = nsa_ode.solve(flows.Adam(), problems.quadratic(np.diag(curvatures), x0=x0), 1.5)
    assert np.linalg.norm(path.x[0] - x) <= path.error[0] < 1e-7
    assert_allclose([path.m[0], path.s[0]], [m, s], rtol=1e-6)


def restarted_fista(problem, eta, steps, should_restart, l1):
    """Algorithm 1 of O'Donoghue and Candès, with θ from its defining equation."""
    x = y = problem.x0
    theta, points = 1.0, [x]
    for k in range(steps):
        moved = y - eta * problem.grad(y)
        new = np.sign(moved) * np.maximum(abs(moved) - eta * l1, 0)
        next_theta = np.roots([1, theta**2, -(theta**2)]).max()
        if should_restart(k, x, y, new):
            y, theta = new, 1.0
        else:
            y, theta = new + theta * (1 - theta) / (theta**2 + next_theta) * (new - x), next_theta
        points.append(x := new)
    return points


@pytest.mark.parametrize("test", ["gradient", "function", "fixed"])
def test_restarted_fista_on_a_lasso(test):
    problem = problems.named("diabetes-lasso")
    rule = {
        "gradient": lambda k, x, y, new: (y - new) @ (new - x) > 0,
        "function": lambda k, x, y, new: problem.value(new) > problem.value(x),
        "fixed": lambda k, x, y, new: (k + 1) % 12 == 0,
    }[test]
    run = dz.iterate(dz.RestartedFISTA(1 / problem.L, test, 12 if test == "fixed" else None), problem, 400)
    assert_allclose(run.x[:41], restarted_fista(problem, 1 / problem.L, 40, rule, 20.0), rtol=0, atol=1e-12)
    assert run.restarts[40] >= 1 and abs(run.x[-1] - problem.x_star).max() < 1e-13
    assert run.gap[60] < dz.iterate(dz.FISTA(1 / problem.L), problem, 60).gap[-1] / 100


def test_a_fixed_period_may_let_f_rise_but_not_the_energy(softmax):
    path = nsa_ode.solve(flows.RestartedFISTA(period=8), softmax, np.linspace(0, 12, 121))
    assert rises(path.gap) and not rises(path.energy)


@pytest.mark.parametrize("optimiser", [optax.lion, partial(optax.noisy_sgd, key=jax.random.key(1))], ids=range(2))
def test_any_optax_optimiser_runs_as_in_its_own_loop(softmax, optimiser):
    run = dz.iterate(dz.from_optax(optimiser, 0.01), softmax, 30)
    with jax.enable_x64(True):
        assert_allclose(run.x, optax_points(optimiser(0.01), 30), rtol=0, atol=1e-12)


def test_an_optax_optimiser_sees_each_layer():
    x0 = {"w": np.array([[3.0, 1], [0, 2]]), "b": np.array([0.1, 0.2])}
    gradient = lambda x: {"w": x["w"], "b": 4 * x["b"]}
    problem = nsa_ode.Problem(lambda x: (x["w"] ** 2).sum() / 2 + 2 * (x["b"] ** 2).sum(), x0, grad=gradient)
    run, theirs = dz.iterate(dz.from_optax(optax.lamb, 0.1), problem, 5), optax_points(optax.lamb(0.1), 5, x0, gradient)
    for name in x0:
        assert_allclose(run.x[name][-1], theirs[-1][name], rtol=0, atol=1e-14)


def test_optax_optimisers_that_need_values(softmax):
    polyak = dz.iterate(dz.from_optax(partial(optax.polyak_sgd, f_min=softmax.f_star), 10.0), black_box(), 1)
    g = softmax_gradient(X0)
    assert_allclose(polyak.x[1], X0 - (softmax_value(X0) - softmax.f_star) / (g @ g) * g, rtol=1e-12)
    with pytest.raises(dz.InputError, match="line search"):
        dz.iterate(dz.from_optax(optax.lbfgs, 1.0), black_box(), 1)
    assert dz.iterate(dz.from_optax(optax.lbfgs, 1.0), problems.named("valley"), 8).gap[-1] < 1e-20


@pytest.mark.parametrize("clipped", [False, True])
def test_lookahead_runs_on_its_fast_weights(softmax, clipped):
    def make(rate):
        lookahead = optax.lookahead(optax.adam(rate), sync_period=3, slow_step_size=0.5)
        return optax.chain(optax.clip(0.5), lookahead) if clipped else lookahead

    with jax.enable_x64():
        optimiser, pair = make(0.1), optax.LookaheadParams.init_synced(jax.numpy.asarray(X0))
        state, expected = optimiser.init(pair), [X0]
        for _ in range(7):
            moves, state = optimiser.update(softmax_gradient(expected[-1]), state, pair)
            pair = optax.apply_updates(pair, moves)
            expected.append(np.asarray(pair.fast))
    assert_allclose(dz.iterate(dz.from_optax(make, 0.1), softmax, 7).x, expected, rtol=0, atol=1e-12)


def test_a_failing_optimiser_is_not_taken_for_a_line_search(softmax):
    def update(gradient, state, x):
        raise ValueError("no such layer")

    method = dz.from_optax(lambda rate: optax.GradientTransformation(lambda x: (), update), 0.1)
    with pytest.raises(dz.InputError, match=r"no such layer\. Choose"):
        dz.iterate(method, softmax, 1)


@pytest.mark.parametrize("method", [dz.Adam(0.01, beta1=0), dz.Adam(0.01, beta2=0), dz.RMSProp(0.01, alpha=0)])
def test_a_mean_with_no_memory_is_said_to_have_no_flow(softmax, method):
    (note,) = nsa_ode.compare(method, softmax, 3).notes
    assert "infinite rate" in note
    with pytest.raises(dz.InputError, match="infinite rate"):
        nsa_ode.compare(method, softmax, 3, method.name)


def test_an_optax_optimiser_races_and_is_overlaid(softmax):
    method = dz.from_optax(lambda rate: optax.chain(optax.clip(100), optax.sgd(rate)), 0.01, name="clipped")
    theirs, ours = (nsa_ode.compare(one, softmax, 20, keep="scalars") for one in (method, dz.GradientDescent(0.01)))
    assert_allclose(theirs.error["gradient-flow"], ours.error["gradient-flow"], rtol=0, atol=1e-12)
    assert "optax computes on numbers" in theirs.notes[0]
    entries = [dz.from_optax(partial(optax.lion, b1=b1), 0.01) for b1 in (0.5, 0.9)]
    assert list(nsa_ode.race(entries, softmax, 20).entries) == ["optax-lion(b1=0.5)", "optax-lion(b1=0.9)"]


@pytest.mark.parametrize(
    ("optimiser", "ours"),
    [
        (optax.adamw, dz.Adam(0.01, weight_decay=1e-4)),
        (partial(optax.sgd, momentum=0.9, nesterov=True), dz.SGD(0.01, 0.9, nesterov=True)),
        (partial(optax.rmsprop, eps_in_sqrt=False), dz.RMSProp(0.01, alpha=0.9)),
    ],
    ids=["adamw", "sgd", "rmsprop"],
)
def test_an_optax_optimiser_that_equals_ours_follows_the_same_flow(softmax, optimiser, ours):
    method = dz.from_optax(optimiser, 0.01)
    assert counterpart(method) == ours and counterpart(method.refined(2)) == ours.refined(2)
    theirs, expected = (nsa_ode.compare(one, softmax, 20, keep="scalars").error for one in (method, ours))
    assert_allclose(theirs[next(iter(expected))], *expected.values(), rtol=0, atol=1e-12)


def test_an_optax_optimiser_that_differs_from_ours_is_not_taken_for_it():
    schedule = optax.constant_schedule(0.1)
    for optimiser in (optax.rmsprop, partial(optax.adam, nesterov=True), partial(optax.adamw, weight_decay=schedule)):
        method = dz.from_optax(optimiser, 0.01)
        assert counterpart(method) is method


def test_what_an_optax_schedule_captures_is_not_frozen():
    scale = [1.0]
    method = dz.from_optax(lambda rate: optax.sgd(lambda count: rate * scale[0]), 0.1)
    first = dz.iterate(method, half_square(), 1).x[1, 0]
    scale[0] = 2.0
    assert [first, dz.iterate(method, half_square(), 1).x[1, 0]] == pytest.approx([0.9, 0.8])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dz.SGD(0.1, momentum=1), "momentum must be"),
        (lambda: dz.Adam(0.1, beta2=-0.1), "beta2 must be"),
        (lambda: dz.RestartedFISTA(0.1, "gradiant"), "Did you mean 'gradient'"),
        (lambda: dz.RestartedFISTA(0.1, "fixed"), "needs a period"),
        (lambda: dz.RestartedFISTA(0.1, period=10), "no effect"),
        (lambda: dz.RestartedFISTA(0.1, "fixed", 2.5), "whole number"),
        (lambda: dz.from_optax(optax.adam(0.1), 0.1), r"not optax.adam\(0.01\)"),
        (lambda: dz.from_optax(optax.sgd, 0.1, momentum=0.9), "chooses the clock"),
        (lambda: dz.from_optax(optax.adam, optax.constant_schedule(0.1)), "Put a schedule in the function"),
        (lambda: dz.from_optax(lambda rate: rate, 0.1), "must return an optax optimiser"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dz.InputError, match=message):
        call()
