"""The user's own right-hand side, coefficients and energy."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from support.samples import half_square

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems

T = np.linspace(0, 10, 41)
BACKENDS = pytest.mark.parametrize("backend", ["scipy", "diffrax"])


@BACKENDS
def test_coefficients_with_a_singular_start(softmax, backend):
    mine = flows.from_coefficients(lambda t: 4 / t, 0.1, lambda t: 1 + 0.1 / t)
    assert_allclose(
        nsa_ode.solve(mine, softmax, 10, backend=backend).x[0], [-0.580834127457, 0.176459408947], rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("exp", [np.exp, math.exp])
@pytest.mark.parametrize("t0", [0, 0.5])
def test_a_changing_hessian_damping_against_the_equation_as_written(softmax, exp, t0):
    beta, b = lambda t: exp(-t), lambda t: 1 + t / 10
    written = flows.from_rhs(
        lambda t, x, v, f: -v - beta(t) * f.hvp(x, v) - b(t) * f.grad(x), order=2, t0=t0, v0=[1, 0]
    )
    reduced = flows.from_coefficients(1, beta, b, t0=t0, v0=[1, 0])
    one, other = (nsa_ode.solve(flow, softmax, t0 + T) for flow in (written, reduced))
    assert_allclose([one.x, one.v], [other.x, other.v], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "beta",
    [lambda t: 1.0 if t < 1 else 0.2, lambda t: np.where(np.exp(-t) > np.exp(-1), 1.0, 0.2)],
    ids=["if", "where"],
)
def test_a_hessian_damping_that_jumps(beta):
    before, after = (expm(np.array([[0, 1], [-1, -0.5 - value]])) for value in (1.0, 0.2))
    path = nsa_ode.solve(flows.from_coefficients(0.5, beta), half_square(), [1, 2])
    assert_allclose([path.x[1, 0], path.v[1, 0]], (after @ before)[:, 0], rtol=0, atol=1e-9)


def test_a_pole_beside_a_damping_that_takes_no_complex_time(softmax):
    mine = flows.from_coefficients(lambda t: 4 / t, lambda t: 0.1 * math.exp(0 * t), lambda t: 1 + 0.1 / t)
    assert mine.variables == ("x", "v") and flows.from_coefficients(1, np.exp).variables == ("x", "w")
    assert_allclose(nsa_ode.solve(mine, softmax, 10).x[0], [-0.580834127457, 0.176459408947], rtol=0, atol=1e-9)


def test_a_coefficient_is_read_when_the_flow_is_solved():
    gain = 1.0
    flow = flows.from_coefficients(0.5, lambda t: gain)
    gain = 2.0
    expected = expm(np.array([[0, 1], [-1, -2.5]]))[0, 0]
    assert nsa_ode.solve(flow, half_square(), 1).x[0, 0] == pytest.approx(expected, abs=1e-9)


@BACKENDS
def test_a_users_flow_sees_true_coordinates(backend):
    pulled = flows.from_rhs(lambda t, x, problem: -problem.grad(x) - x)
    path = nsa_ode.solve(pulled, problems.quadratic([[1.0]], [2.0]), T, backend=backend)
    assert_allclose(path.x[:, 0], 1 - np.exp(-2 * T), rtol=0, atol=1e-9)


def test_nothing_is_evaluated_before_the_start():
    seen = []
    flow = flows.from_rhs(lambda t, x, problem: seen.append(t) or -x / t, t0=1)
    assert nsa_ode.solve(flow, half_square(), [1, 3]).x[1, 0] == pytest.approx(1 / 3, abs=1e-10) and min(seen) == 1


@BACKENDS
def test_a_first_slope_that_is_not_finite(backend):
    naive = flows.from_rhs(lambda t, x, v, problem: -3 / t * v - problem.grad(x), order=2)
    with pytest.raises(nsa_ode.RunError, match=r"NaN or infinite at its start, t = 0.*from_coefficients"):
        nsa_ode.solve(naive, half_square(), T, backend=backend)


@pytest.mark.parametrize("solver", ["LSODA", "DOP853", "Dopri8"])
def test_a_later_nan_stops_the_solve(solver):
    flow = flows.from_rhs(lambda t, x, problem: -x * (2 - t) ** 0.5)
    with pytest.raises(nsa_ode.RunError, match=r"stopped at t = (2|1\.9)") as caught:
        nsa_ode.solve(flow, half_square(), [0, 1, 3], solver=solver)
    assert caught.value.partial.t.tolist() == [0, 1]


@dataclass(frozen=True, kw_only=True)
class Scaled(flows.Flow):
    speed: float = 1.0

    def vector_field(self, t, x, problem):
        return -self.speed * problem.grad(x)

    def energy(self, t, x, problem):
        return self.speed * t * problem.gap(x) + np.sum((x - problem.x_star) ** 2) / 2


def test_a_subclass_works_with_every_study(softmax):
    assert nsa_ode.energy_study(Scaled(), softmax, 5).monotone
    assert nsa_ode.order_study(dz.GradientDescent(0.05), softmax, 50, [Scaled()], levels=3).order[
        "scaled"
    ] == pytest.approx(1, abs=0.1)
    gaps = nsa_ode.sweep(Scaled(), softmax, grid={"speed": [1, 2]}, t=[1, 2])["gap"]
    assert float(gaps.sel(speed=2, t=1)) == pytest.approx(float(gaps.sel(speed=1, t=2)), rel=1e-9)
    assert nsa_ode.plot.race(nsa_ode.race([Scaled(), dz.NSA(0.1)], softmax, 20)).get_legend()


def test_a_candidate_that_rises_gets_its_time_size_and_error_bar():
    """The gap of Su-Boyd-Candès on x²/2 rises from the first zero of J₁ to the first zero of J₂."""
    verdict = nsa_ode.energy_study(flows.SuBoydCandes(), half_square(), 10, energy=lambda t, x, v, f: f.gap(x)).verdict
    assert (verdict.start, verdict.end) == pytest.approx((3.83171, 5.13562), abs=0.01)
    assert verdict.rise == pytest.approx(0.132279**2 / 2, rel=1e-4) and verdict.error < 1e-9


def test_a_candidate_that_subtracts_the_least_value_shows_no_false_rise():
    problem = problems.named("logistic")
    beta, x_star, f_star = problem.L**-0.5, problem.x_star, problem.f_star

    def naive(t, x, v, f):
        return np.sum((3 * (x - x_star) + t * (v + beta * f.grad(x))) ** 2) / 2 + t**2 * (problem.value(x) - f_star)

    study = nsa_ode.energy_study(flows.NSA(beta=beta), problem, np.linspace(0, 15, 151), energy=naive)
    assert np.sum(np.diff(study.energy) > 0) > 10
    assert study.monotone and 2 < study.verdict.judged_until < 15


def test_a_candidate_travels_with_its_flow(softmax):
    flow = flows.SuBoydCandes().with_energy(lambda t, x, v, problem: problem.value(x) + v @ v / 2)
    assert nsa_ode.compare(dz.Nesterov(0.01), softmax, 100, [flow], backend="diffrax").verdicts[flow.name].monotone


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: flows.from_coefficients(lambda t: 1 / t**2), "no limit at t = 0"),
        (lambda: flows.from_coefficients(lambda t: 3 / t, v0=[1.0]), "fixes X'"),
        (lambda: flows.from_rhs(lambda t, x, problem: x, order=3), "order=2"),
        (lambda: nsa_ode.solve(flows.from_rhs(lambda t, x, problem: np.ones(3)), half_square(), 1), r"shape \(1,\)"),
        (lambda: nsa_ode.energy_study(flows.from_coefficients(1.0), half_square(), 1), "no energy.*candidate"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(nsa_ode.InputError, match=message):
        call()
