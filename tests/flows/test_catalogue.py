"""Every registered flow and pairing. A new entry is covered by being registered."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support.samples import random_convex, rises, softmax_problem

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems
from nsa_ode.studies.pairing import build

FLOWS = pytest.mark.parametrize("kind", flows.CATALOGUE.values(), ids=flows.CATALOGUE)
END = 6.0


def fitted(kind, problem):
    return build(kind, {"mu": problem.mu, "L": problem.L, "eta": 0.5 / problem.L, "beta": 0.3, "T": END, "s0": 1.0})


def test_the_size_of_the_catalogue():
    assert len(flows.CATALOGUE) >= 28 and len(dz.CATALOGUE) >= 22
    assert {pairing.method for pairing in nsa_ode.PAIRINGS} == set(dz.CATALOGUE.values())


@pytest.mark.parametrize(
    ("kind", "loss"),
    [
        pytest.param(kind, loss, id=f"{loss}-{name}")
        for name, kind in flows.CATALOGUE.items()
        for loss in (["log-sum-exp"] if kind.takes == "operator" else ["quadratic", "log-sum-exp"])
    ],
)
def test_backends_agree_and_the_guarantee_holds(kind, loss):
    problem = random_convex(1, loss, kind.takes)
    flow = fitted(kind, problem)
    t = np.linspace(flow.t0, END, 241)
    path, compiled = (nsa_ode.solve(flow, problem, t, backend=backend) for backend in ("scipy", "diffrax"))
    apart = np.linalg.norm(path.x - compiled.x, axis=1)
    assert apart.max() < 1e-8 and np.all(apart <= path.error + compiled.error + 1e-14)
    assert [event.kind for event in path.events] == [event.kind for event in compiled.events]
    if path.energy is None:
        assert (flow.unmet(problem.objective()) or not kind.about.energy) and path.bound is None
        return
    assert path.guaranteed and (path.bound is None) == (not kind.about.bound)
    for solved in (path, compiled):
        judged = (t >= flow.valid_from) & np.isfinite(solved.energy)
        assert judged.sum() > 150 and not rises(solved.energy[judged], slack=1e-7)
        assert solved.bound is None or np.all(solved.gap <= solved.bound * (1 + 1e-12))


@FLOWS
def test_the_right_hand_side_alone_gives_the_same_curve(kind):
    problem = random_convex(2, "quadratic", kind.takes)
    flow = fitted(kind, problem)
    if flow.switches:
        with pytest.raises(nsa_ode.InputError, match="no single ODE"):
            nsa_ode.to_scipy(flow, problem)
        return
    fun, y0 = nsa_ode.to_scipy(flow, problem)
    theirs = solve_ivp(fun, (flow.t0, 3), y0, "DOP853", rtol=1e-12, atol=1e-12).y[: problem.n, -1]
    ours = nsa_ode.solve(flow, problem, 3)  # by the exact backend, where there is one
    assert_allclose(getattr(ours, flow.variables[0])[0], theirs, rtol=0, atol=1e-9)


@FLOWS
def test_a_singular_start_has_the_limit_of_the_field(kind):
    problem = random_convex(3, "log-sum-exp", kind.takes)
    flow = fitted(kind, problem)
    if not flow.switches:
        fun, y0 = nsa_ode.to_scipy(flow, problem)
        slope = fun(flow.t0, y0)
        size = max(1, abs(slope).max())  # the adaptive flows start steeply
        step = 1e-7 / size
        assert_allclose(fun(flow.t0 + step, y0 + step * slope), slope, rtol=0, atol=1e-4 * size)
    assert "\\" in flow._repr_latex_() and flow.about.source


def problem_for(pairing):
    if "operator" in (pairing.flow.takes, pairing.method.takes):
        return problems.named("soft-saddle")
    if pairing.flow.takes == "simplex":
        return problems.quadratic(np.diag([1.0, 2, 3]), [0.5, 0.3, 0.8], x0=[0.2, 0.5, 0.3]).with_penalty(
            problems.Simplex()
        )
    return (
        softmax_problem().with_penalty(problems.L1Norm(0.05))
        if pairing.flow.takes == "composite"
        else softmax_problem()
    )


@pytest.mark.parametrize(
    "pairing", [p for p in nsa_ode.PAIRINGS if p.order is not None], ids=lambda p: f"{p.method.name}:{p.flow.name}"
)
def test_the_order_of_every_pairing(pairing):
    parameters = {"eta": 0.0025 if pairing.method.momentum else 0.05, "beta": 0.3, "L": 4.6}
    candidates = (build(pairing.method, parameters | {"mu": mu} | pairing.example) for mu in (0.1, 0.0))
    method = next(method for method in candidates if pairing.applies(method))
    hold = pairing.example.get("hold", "ratio")
    fit = nsa_ode.order_study(method, problem_for(pairing), 200, pairing.flow.name, levels=3, hold=hold, rtol=1e-9)
    assert fit.order[pairing.flow.name] == (pytest.approx(pairing.order, abs=0.15) if pairing.order else None)


@pytest.mark.parametrize(
    ("method", "flow", "order"),
    [
        (dz.IGAHD(0.0025, alpha=4, beta=0.5), flows.DINAVD(beta=0.5), None),
        (dz.IGAHD(0.0025, alpha=4, beta=0.5, c=0), flows.DINAVD(beta=0.5), 1),
        (dz.HeavyBall(0.0025), flows.HeavyBall(), 1),  # an instance runs on the plain clock, which costs an order
        (dz.Nesterov(0.0025), flows.SuBoydCandes(r=4), None),
    ],
)
def test_a_wrong_match_is_seen(softmax, method, flow, order):
    study = nsa_ode.order_study(method, softmax, 200, [flow], levels=3)
    assert study.order[flow.name] == (order and pytest.approx(order, abs=0.15))
