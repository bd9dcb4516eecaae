from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import jn_zeros
from support.samples import half_square, random_convex, rises

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems

BACKENDS = pytest.mark.parametrize("backend", ["scipy", "diffrax"])


def assert_descends(path):
    assert np.all(np.diff(path.gap) <= path.floor[1:] + path.floor[:-1])
    assert not rises(path.energy, slack=1e-8)


@BACKENDS
def test_sliding_survives_many_switches(softmax, backend):
    path = nsa_ode.solve(flows.NSASliding(), softmax, np.linspace(0, 100, 2001), backend=backend)
    assert path.events[0].t == pytest.approx(6.187, abs=1e-3) and len(path.events) > 20
    assert [event.kind for event in path.events] == ["slide", "free"] * (len(path.events) // 2) + ["slide"] * (
        len(path.events) % 2
    )
    assert_descends(path)
    sliding = (path.t > path.events[0].t) & (path.t < path.events[1].t)
    assert np.ptp(path.gap[sliding]) < 1e-8 * path.gap[sliding][0]
    assert_allclose(
        path.x, nsa_ode.solve(flows.NSASliding(), softmax, path.t, solver="DOP853", rtol=1e-13).x, rtol=0, atol=1e-8
    )


@BACKENDS
def test_sliding_in_fifty_dimensions(backend):
    problem = random_convex(0, "logistic", n=50)
    path = nsa_ode.solve(flows.NSASliding(), problem, np.linspace(0, 30, 601), backend=backend)
    assert len(path.events) > 10
    assert_descends(path)


@BACKENDS
def test_in_one_dimension_sliding_stops_on_the_minimiser(backend):
    path = nsa_ode.solve(flows.NSASliding(p=2), half_square(), np.linspace(0, 100, 201), backend=backend)
    assert [(event.t, event.kind) for event in path.events] == [(pytest.approx(jn_zeros(1, 1)[0], abs=1e-9), "slide")]
    assert abs(path.x[8:]).max() < 1e-10 and not path.resolved[8:].any()


@BACKENDS
def test_the_damped_sliding_flow_gives_its_reference_values(softmax, backend):
    path = nsa_ode.solve(flows.NSASliding(p=3, beta=0.3), softmax, np.linspace(0.9, 10, 201), backend=backend)
    assert [event.kind for event in path.events] == ["slide", "plain"]
    assert_allclose([event.t for event in path.events], [6.1309615, 7.3590339], rtol=0, atol=1e-7)
    assert_allclose(path.x[-1], [-0.591667337189, 0.167210956204], rtol=0, atol=1e-10)


def test_neither_f_nor_the_energy_rises_in_any_mode_of_damped_sliding():
    changes = set()
    for seed in range(6):
        problem = random_convex(seed, ("logistic", "quadratic")[seed % 2], n=(1, 2, 5)[seed % 3])
        flow = flows.NSASliding(p=2 + seed / 2, beta=0.3 / problem.L**0.5)
        path = nsa_ode.solve(flow, problem, flow.t0 + np.linspace(0, 60 / problem.L**0.5, 601))
        assert np.all(np.diff(path.gap) <= path.floor[1:] + path.floor[:-1]) and np.all(path.gap <= path.bound)
        assert not rises(path.energy, path.gap > 1e7 * path.floor, slack=1e-6)
        changes |= set(pairwise(event.kind for event in path.events))
    assert changes >= {("free", "slide"), ("slide", "free"), ("slide", "plain"), ("plain", "slide")}


@pytest.mark.parametrize(
    ("name", "steps", "distances", "decades"),
    [("softmax", 200, (0.80, 0.094), (12.3, 1.7)), ("breast-cancer", 600, (0.28, 0.037), (1.3, 0.5))],
)
def test_at_a_usual_step_algorithm_one_follows_the_damped_flow(name, steps, distances, decades):
    problem = problems.named(name)
    result = nsa_ode.compare(dz.NSA(0.5 / problem.L), problem, steps, ["nsa-sliding", "nsa-sliding-damped"])
    assert [error.max() for error in result.error.values()] == pytest.approx(distances, rel=0.02)
    for path, expected in zip(result.paths.values(), decades, strict=True):
        both = path.resolved & result.run.resolved
        assert abs(np.log10(path.gap[both] / result.run.gap[both])).max() == pytest.approx(expected, abs=0.05)


@BACKENDS
@pytest.mark.parametrize(
    ("flow", "first_restart"), [(flows.SpeedRestart(), 2.29991), (flows.GradientRestart(), 3.83171)]
)
def test_the_first_restart_on_a_parabola(backend, flow, first_restart):
    path = nsa_ode.solve(flow, problems.quadratic([[25.0]]), np.linspace(0, 5, 101), backend=backend)
    assert 5 * path.events[0].t == pytest.approx(first_restart, abs=1e-5)
    assert np.all(np.diff(path.gap) <= path.floor[1:])
    if isinstance(flow, flows.GradientRestart):  # it ends on the minimiser, so what is left is error
        assert not path.resolved[path.t > path.events[0].t].any()


def test_a_restarted_method_restarts_when_its_flow_does(softmax):
    result = nsa_ode.compare(dz.SpeedRestart(1e-4), softmax, 1000)
    restarts = result.run.t[1:][result.run.j[1:] == 1]
    assert_allclose(restarts, [event.t for event in result.paths["speed-restart"].events], rtol=0.03)
