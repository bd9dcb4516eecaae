"""The paths of collocation that only larger problems take, each against SciPy on the flow's plain field."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import nsa_ode
from nsa_ode import flows, problems


def graded(rows, columns):
    rng = np.random.default_rng(0)
    return rng.standard_normal((rows, columns)) * np.geomspace(1, 0.03, columns), rng.standard_normal(rows)


def logistic(rows, columns):
    A, b = graded(rows, columns)
    return problems.logistic(A, np.sign(b), l2=0.01)


def assert_agrees_with_scipy(flow, problem, t, rtol=1e-9, **scipy_options):
    path = nsa_ode.solve(flow, problem, t, backend="collocation", rtol=rtol)
    fun, y0 = nsa_ode.to_scipy(flow, problem)
    x = solve_ivp(fun, (0, t[-1]), y0, "DOP853", t, rtol=1e-13, atol=1e-14, **scipy_options).y[: problem.n]
    assert path.solver.name == "Radau IIA"
    distance = np.linalg.norm(path.x - x.T, axis=1)
    assert np.all(distance <= path.error)
    assert distance.max() < 100 * rtol * np.linalg.norm(problem.x0 - problem.x_star)
    assert np.all(abs(path.value - problem.objective().value(x)) <= path.floor)


@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
@pytest.mark.parametrize("beta", [0, 8], ids=["oscillating", "stiff"])
def test_inverses_by_the_neumann_series(beta, rtol):
    """With stiff damping the series diverges for the steep modes, which are inverted directly."""
    problem = logistic(500, 60)
    h = problem.L**-0.5
    assert_agrees_with_scipy(flows.NSA(beta=beta * h), problem, np.linspace(0, 60 * h, 201), rtol)


@pytest.mark.parametrize("kind", [flows.NSA, flows.NSASecondOrder])
def test_mixed_precision_on_log_sum_exp(kind):
    problem = problems.log_sum_exp(*graded(400, 40), l2=0.001)
    h = problem.L**-0.5
    assert_agrees_with_scipy(kind(beta=h), problem, np.linspace(0, 100 * h, 201))


def test_sparse_data():
    A, b = graded(2000, 120)
    A[np.random.default_rng(1).random(A.shape) > 0.03] = 0
    problem = problems.logistic(sparse.csr_array(A), np.sign(b), l2=0.01)
    assert_agrees_with_scipy(flows.SuBoydCandes(), problem, np.linspace(0, 50 * problem.L**-0.5, 101))


def test_defect_control_on_a_state_too_large_for_a_jacobian():
    """The pulse of damping lies between the nodes. Without defect control the error is 0.19."""

    class Pulsed(flows.Flow):
        variables = ("x", "v")

        def vector_field(self, t, state, problem):
            x, v = state
            return v, -(1 + 50 * np.exp(-((400 * (t - 0.2)) ** 2))) * v - problem.grad(x)

    assert_agrees_with_scipy(Pulsed(), logistic(60, 310), np.array([0, 0.5]), rtol=1e-8, max_step=0.002)


def test_simplified_newton_on_a_nonlinear_flow():
    flow = flows.from_rhs(lambda t, x, problem: -np.tanh(problem.grad(x)))
    assert_agrees_with_scipy(flow, logistic(200, 80), np.linspace(0, 1, 11))


def test_too_many_variables_for_a_hessian_are_refused():
    problem = problems.least_squares(sparse.eye_array(3001, format="csr"), np.ones(3001))
    with pytest.raises(nsa_ode.InputError, match="at most 3,000 variables"):
        nsa_ode.solve(flows.SuBoydCandes(), problem, 1, backend="collocation")
