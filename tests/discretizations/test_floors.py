"""The floor of a run covers its rounding, and on unscaled data is not much more than that."""

import mpmath
import numpy as np
import pytest

import discretizations as dz
from discretizations.core.error_bounds import gap_floor, run_floor
from nsa_ode import problems

TIMES = np.column_stack([1.7e9 + 86400 * np.arange(6), np.ones(6)])
CASES = {
    "timestamps": (TIMES, np.array([0.0, 0, 1, 0, 1, 1]), 0.0),
    "one long column": (np.diag([1e8, 1]), np.array([1e8, 3]), 1.0),
    "converging": (np.diag([3.0, 1]), np.array([10.0, 3]), 1.0),
}


def exact_values(A, b, l1, eta, steps):
    """Of ISTA from zero."""
    A, b, x, values = mpmath.matrix(A), mpmath.matrix(b), mpmath.zeros(2, 1), []
    for _ in range(steps + 1):
        values.append(mpmath.norm(A * x - b) ** 2 / 2 + l1 * mpmath.norm(x, 1))
        x = (x - eta * (A.T * (A * x - b))).apply(lambda v: mpmath.sign(v) * max(abs(v) - mpmath.mpf(eta) * l1, 0))
    return values


@pytest.mark.parametrize("case", CASES)
def test_the_floor_of_a_run_against_exact_arithmetic(case):
    A, b, l1 = CASES[case]
    problem = problems.lasso(A, b, l1) if l1 else problems.least_squares(A, b)
    eta, steps = 0.5 / problem.L, 700 if case == "converging" else 50
    run = dz.iterate(dz.ISTA(eta), problem, steps)
    distance = np.linalg.norm(run.x - problem.x_star, axis=1)
    columns = {"gap": run.gap, "grad_norm": run.grad_norm, "distance": distance}
    floor = run_floor(problem.objective(centred=True), run.k, columns)
    with mpmath.workdps(60):
        gram = mpmath.matrix(A).T * mpmath.matrix(A)
        x_star = mpmath.lu_solve(gram, mpmath.matrix(A).T * mpmath.matrix(b) - l1 * mpmath.ones(2, 1))
        least = mpmath.norm(mpmath.matrix(A) * x_star - mpmath.matrix(b)) ** 2 / 2 + l1 * mpmath.norm(x_star, 1)
        gaps = np.array([float(value - least) for value in exact_values(A, b, l1, eta, steps)])
    assert np.all(abs(run.gap - gaps) <= floor)
    if case == "converging":
        assert run.gap[-1] < floor[-1] < 1e-26
    else:
        assert floor[-1] < 1e-2 * run.gap[-1]


def test_an_error_that_pushes_a_point_off_a_kink_is_covered():
    objective, error = problems.lasso(np.eye(3), [5, 0.5, 0], 2).objective(), np.array([1e-6])
    at_minimum = dict.fromkeys(["gap", "grad_norm", "distance"], np.zeros(1))
    change = objective.gap(objective.x_star + error * [0, -0.8, 0.6])
    assert gap_floor(objective, at_minimum, error) < change < gap_floor(objective, at_minimum, error, is_proximal=False)
