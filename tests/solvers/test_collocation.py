"""The collocation backend, against closed forms, mpmath and SciPy, and the work that it takes."""

import subprocess
import sys

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import j1
from support.samples import black_box, half_square, random_convex

import nsa_ode
from nsa_ode import Problem, flows, problems
from nsa_ode.solvers.linear_structure import has_linear_structure
from nsa_ode.solvers.system import System
from nsa_ode.studies.pairing import build

END = 6.0


def collocated(flow, problem, t, **options):
    return nsa_ode.solve(flow, problem, t, backend="collocation", **options)


def apart(one, other):
    return np.linalg.norm(one.x - other.x, axis=1)


def graded(loss, rows=120, columns=6, seed=0):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((rows, columns)) * np.geomspace(1, 0.05, columns), rng.standard_normal(rows)
    return problems.logistic(A, np.sign(b)) if loss == "logistic" else problems.log_sum_exp(A, b, l2=0.001)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(flows.CATALOGUE.values())), ids=flows.CATALOGUE)
def test_every_flow_agrees_with_scipy_within_the_bars(seed, kind):
    problem = random_convex(seed, ("logistic", "log-sum-exp")[seed % 2], kind.takes)
    flow = build(kind, {"mu": problem.mu, "L": problem.L, "eta": 0.5 / problem.L, "beta": 0.3, "T": END})
    t = np.linspace(flow.t0, END, 121)
    path, check = collocated(flow, problem, t, rtol=1e-9), nsa_ode.solve(flow, problem, t, backend="scipy")
    assert path.solver.name == "Radau IIA"
    assert np.all(apart(path, check) <= path.error + check.error) and apart(path, check).max() < 1e-7
    assert np.all(abs(path.gap - check.gap) <= path.floor + check.floor)
    assert [event.kind for event in path.events] == [event.kind for event in check.events]


@pytest.mark.parametrize("rtol", 10.0 ** -np.arange(4, 14))
def test_the_true_error_lies_inside_the_bar(rtol):
    t = np.linspace(0.01, 200, 700)
    path = collocated(flows.SuBoydCandes(), half_square(), t, rtol=rtol)
    error = abs(path.x[:, 0] - 2 * j1(t) / t)
    assert np.all(error <= path.error) and error.max() < 10 * rtol


@pytest.fixture(scope="module")
def taylor_path():
    """A damped flow on a logistic loss of one variable, by mpmath's Taylor series."""
    a = np.array([2.0, -1.0, 0.5, 1.5])
    with mpmath.workdps(20):

        def field(t, y):
            slope = -sum(c / (1 + mpmath.exp(c * y[0])) for c in map(mpmath.mpf, a))
            return [y[1], -y[1] / 2 - slope]

        path, t = mpmath.odefun(field, 0, [3, 0], tol=1e-15, degree=10), np.linspace(0, 6, 40)
        return problems.logistic(a[:, None], np.ones(4), x0=[3.0]), t, np.array([float(path(at)[0]) for at in t])


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10, 1e-13])
def test_a_nonlinear_path_against_mpmath(taylor_path, rtol):
    problem, t, exact = taylor_path
    path = collocated(flows.HeavyBall(a=0.5), problem, t, rtol=rtol)
    error = abs(path.x[:, 0] - exact)
    assert np.all(error <= path.error) and error.max() < 30 * rtol


@pytest.mark.parametrize("loss", ["logistic", "log-sum-exp"])
@pytest.mark.parametrize("kind", [flows.NSA, flows.NSASecondOrder])
def test_cheaper_precisions_and_interpolated_gaps_cost_no_accuracy(loss, kind):
    problem = graded(loss)
    h = problem.L**-0.5
    flow, t = kind(beta=h), np.linspace(0, 300 * h, 601)
    check = nsa_ode.solve(flows.NSA(beta=h), problem, t, backend="scipy", rtol=1e-13)
    for rtol in (1e-5, 1e-8, 1e-12):
        path = nsa_ode.solve(flow, problem, t, rtol=rtol)
        assert path.solver.backend == "collocation" and np.all(apart(path, check) <= path.error + check.error)
        assert np.all(abs(path.gap - check.gap) <= path.floor + check.floor)
        assert np.all(abs(path.energy - check.energy) <= path.energy_error + check.energy_error)
        assert np.all(abs(path.grad_norm - check.grad_norm) <= problem.L * (path.error + check.error))
    assert path.solver.steps < 25 and path.solver.evaluations < check.solver.evaluations


def test_stiffness_costs_nothing():
    problem = graded("logistic")
    mild, stiff = (nsa_ode.solve(flows.NSA(beta=beta), problem, 10).solver for beta in (1, 1e4))
    assert stiff.backend == "collocation" and stiff.evaluations < 3 * mild.evaluations < 5000


def test_a_linear_structure_is_found_only_where_there_is_one(softmax):
    def is_linear(field):
        class Mine(flows.Flow):
            variables = ("x", "v")

            def vector_field(self, t, state, problem):
                return field(t, *state, problem)

        return has_linear_structure(System(Mine(), softmax.objective()))

    assert is_linear(lambda t, x, v, f: (v, -np.sqrt(1 + t) * v - f.grad(x + v / (1 + t))))
    assert is_linear(lambda t, x, v, f: (v - x, -f.hvp(x, v) / 2 - f.grad(x)))
    assert not is_linear(lambda t, x, v, f: (v, -v * abs(v) - f.grad(x)))
    assert not is_linear(lambda t, x, v, f: (v, -f.grad(x) - f.grad(v)))
    assert not is_linear(lambda t, x, v, f: (v, 1 - f.grad(x)))
    assert not is_linear(lambda t, x, v, f: (v - f.grad(x), -f.hvp(x, v)))


def test_a_field_that_stops_being_linear_is_followed(softmax):
    class Clipped(flows.Flow):
        def vector_field(self, t, x, problem):
            return -problem.grad(x) if t < 2 else -np.tanh(problem.grad(x))

    t = np.linspace(0, 4, 9)
    path, check = collocated(Clipped(), softmax, t), nsa_ode.solve(Clipped(), softmax, t, backend="scipy")
    assert_allclose(path.x, check.x, rtol=0, atol=1e-9)


@pytest.mark.parametrize("backend", ["collocation", "auto"])
def test_a_forcing_term_is_never_jumped(backend):
    class Pulse(flows.Flow):
        def vector_field(self, t, x, problem):
            return -problem.grad(x) + np.exp(-((t - 50) ** 2))

    class Gate(flows.Flow):
        def vector_field(self, t, x, problem):
            return -1.0 * ((t > 2) & (t < 4)) * problem.grad(x)

    pulse = nsa_ode.solve(Pulse(), half_square(), np.linspace(0, 100, 201), backend=backend)
    assert pulse.x[102, 0] == pytest.approx(0.6365176766, abs=1e-9)
    gate = nsa_ode.solve(Gate(), half_square(), np.linspace(0, 10, 98), backend=backend)
    assert abs(gate.x[-1, 0] - np.exp(-2)) <= gate.error[-1] < 1e-6


def test_max_step_catches_a_pulse_between_the_samples():
    class Brief(flows.Flow):
        def vector_field(self, t, x, problem):
            return -np.exp(-((5 * (t - 37)) ** 2)) * problem.grad(x)

    path = collocated(Brief(), half_square(), 100, max_step=1)
    assert path.x[0, 0] == pytest.approx(np.exp(-(np.pi**0.5) / 5), abs=1e-9)


def test_a_path_leaves_a_saddle():
    """An L-stable method would damp the growing mode, if its window were long enough."""
    problem, t = problems.formula("x^2/2 + y^4/4 - y^2/2", x0=[1, 1e-6]), np.linspace(0, 30, 31)
    path = collocated(flows.GradientFlow(), problem, t)
    assert_allclose(path.x[:, 1], (1 + (1e12 - 1) * np.exp(-2 * t)) ** -0.5, rtol=1e-4)


def test_progress_rises_to_one(softmax):
    fractions = []
    collocated(flows.SuBoydCandes(), softmax, 3000, progress=fractions.append)
    assert len(fractions) > 1 and fractions == sorted(fractions) and fractions[-1] == 1


@pytest.mark.parametrize("penalty", [problems.L1Norm(2.0, free=[0]), problems.Box(-0.1, [0.2] * 5 + [np.inf])])
@pytest.mark.parametrize("kind", [flows.AcceleratedForwardBackward, flows.DualAveraging])
def test_kinks_end_segments_and_are_no_events(kind, penalty):
    problem = graded("logistic").with_penalty(penalty)
    t = np.linspace(0, 30 * problem.L**-0.5, 61)
    path, check = nsa_ode.solve(kind(), problem, t), nsa_ode.solve(kind(), problem, t, backend="scipy", rtol=1e-12)
    assert path.solver.name == "Radau IIA" and not path.events and path.solver.steps < check.solver.steps / 4
    assert np.all(apart(path, check) <= path.error + check.error) and apart(path, check).max() < 1e-9


def test_a_larger_lasso_uses_active_sets_on_scipy():
    problem = graded("logistic", columns=40).with_penalty(problems.L1Norm(0.5))
    flow, t = flows.AcceleratedForwardBackward(), np.linspace(0, 30 * problem.L**-0.5, 13)
    path, check = nsa_ode.solve(flow, problem, t), nsa_ode.solve(flow, problem, t, backend="scipy")
    assert path.solver.backend == "scipy" and path.solver.evaluations < check.solver.evaluations / 2
    assert np.all(apart(path, check) <= path.error + check.error) and apart(path, check).max() < 1e-8


def test_auto_leaves_it_where_it_would_not_pay():
    assert nsa_ode.solve(flows.GradientFlow(), black_box(), 1).solver.backend == "scipy"
    assert nsa_ode.solve(flows.NSA(beta=0.1), graded("logistic", 900, 400), 0.1).solver.backend == "scipy"


def test_a_state_that_is_too_large_is_refused():
    problem = Problem(lambda x: float(x @ x), np.ones(700), grad=lambda x: 2 * x, x_star=np.zeros(700), L=2)
    with pytest.raises(nsa_ode.InputError, match="up to a state of 600 entries"):
        collocated(flows.from_rhs(lambda t, x, problem: -np.tanh(x)), problem, 1)


def test_a_comparison_on_data_imports_neither_jax_nor_scipys_solvers():
    script = """
import sys, nsa_ode, discretizations as dz
problem = nsa_ode.problems.named("logistic")
result = nsa_ode.compare(dz.NesterovSpokoiny(0.5 / problem.L), problem, 500)
assert {path.solver.backend for path in result.paths.values()} == {"collocation"}
assert not {"jax", "scipy.integrate"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("kind", [flows.NSA, flows.NSASecondOrder, flows.NSASliding])
def test_gaps_keep_their_digits_beside_a_column_of_unix_times(kind):
    rng = np.random.default_rng(0)
    days = rng.uniform(0, 100, 80)
    A = np.column_stack([1.7e9 + 86400 * days, rng.standard_normal(80), np.ones(80)])
    problem = problems.logistic(A, np.sign(days - 30 + 20 * rng.standard_normal(80)))
    h = problem.L**-0.5
    flow = kind(beta=h)
    t = np.linspace(flow.t0, 40 * h, 41)
    fun, y0 = nsa_ode.to_scipy(flows.NSA(beta=h), problem)
    path, check = (nsa_ode.solve(flow, problem, t, backend=backend) for backend in ("collocation", "scipy"))
    assert np.all(abs(path.gap - check.gap) <= path.floor + check.floor) and np.all(path.floor < 1e-4 * path.gap)
    if not flow.switches:  # in true coordinates, each entry to its own scale
        x = solve_ivp(fun, (0, t[-1]), y0, "DOP853", t, rtol=1e-11, atol=1e-24, first_step=1e-3 * h).y[:3]
        assert np.all(abs(path.value - problem.objective().value(x)) <= path.floor)


def test_unscaled_least_squares_leave_the_exact_backend():
    rng = np.random.default_rng(0)
    days = rng.uniform(0, 100, 80)
    problem = problems.least_squares(np.column_stack([1.7e9 + 86400 * days, np.ones(80)]), days + rng.normal(size=80))
    h = problem.L**-0.5
    path = nsa_ode.solve(flows.NSA(beta=h), problem, [h, 200 * h])
    assert path.solver.backend == "collocation" and np.all(path.floor < 1e-4 * path.gap)


def test_a_small_entry_of_a_nonlinear_flow_is_not_taken_for_converged():
    """RMSProp moves every entry at one speed, so one of them arrives while the other is still thousands away."""
    rng = np.random.default_rng(1)
    A = rng.standard_normal((8, 2)) * [1e-2, 1e-5]
    problem = problems.log_sum_exp(A, rng.standard_normal(8), l2=1e-4)
    problem = problem.starting_at(problem.x_star + np.array([15, -2700]))
    t = np.linspace(0, 2500, 6)
    path = collocated(flows.RMSProp(), problem, t, rtol=1e-7)
    check = nsa_ode.solve(flows.RMSProp(), problem, t, backend="scipy", rtol=1e-9)
    assert np.all(apart(path, check) <= path.error + check.error)
