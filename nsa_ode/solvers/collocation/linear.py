"""The linear part of a window's equations, solved once: the states at the nodes as a function of the forces there."""

import numpy as np

from discretizations.core.arrays import Array
from nsa_ode.solvers.collocation.window import Window
from nsa_ode.solvers.linear_structure import Coefficients, Weights, at_last_time


def responses(window: Window, flow: Coefficients) -> Array:
    """Entry [v, i, j] is how variable v at node i depends on source j: the forces, and then the starting state."""
    nodes, variables = window.count, len(flow.drift)
    integral = window.length * window.rule.integral
    found = np.zeros((variables, nodes, nodes + variables))
    for variable in range(variables):
        found[variable, :, nodes + variable] = 1.0
        if variable in flow.push:
            found[variable, :, :nodes] = integral * flow.push[variable]
    if any(other < variable for variable, drift in enumerate(flow.drift) for other in drift):
        return _solved_together(integral, flow.drift, found)
    # As is usual, each variable drifts only with itself and the later ones. So they are solved for, last one first.
    for variable in reversed(range(variables)):
        drift, response = flow.drift[variable], found[variable]
        for later, weight in drift.items():
            if later != variable:
                response += (integral * weight).dot(found[later])
        if variable in drift:
            response[:] = np.linalg.solve(window.rule.identity - integral * drift[variable], response)
    return found


def _solved_together(integral: Array, drifts: list[Weights], sources: Array) -> Array:
    variables, nodes, _ = sources.shape
    matrix = np.eye(variables * nodes)
    blocks = matrix.reshape(variables, nodes, variables, nodes)
    for variable, drift in enumerate(drifts):
        for other, weight in drift.items():
            blocks[variable, :, other] -= integral * weight
    solution = np.linalg.solve(matrix, sources.reshape(len(matrix), -1))
    return np.asarray(solution, dtype=float).reshape(sources.shape)


def combination(weights: Weights, response: Array) -> Array:
    """How a combination of the variables at each node depends on the sources."""
    total: Array = sum((response[place].T * weight for place, weight in weights.items()), 0 * response[0].T)
    return total.T


def growth_rate(flow: Coefficients, eigenvalue: float) -> float:
    """The rate at which the flow leaves a saddle along an eigenvector, at the end of the window."""
    count = len(flow.drift)
    push, point, direction = at_last_time([flow.push, flow.point or {0: 1.0}, flow.direction or {}], count)
    jacobian = at_last_time(flow.drift, count) + eigenvalue * np.outer(push, point + direction)
    return float(np.linalg.eigvals(jacobian).real.max())
