"""The equations of a window for a flow that could be read. The unknowns are the forces at the nodes.

All else is linear, and is eliminated: points = free + K·forces. The equations are then forces = ∇f(points). With a
frozen Hessian, Newton's step splits along its eigenvectors into one small system for each, with the matrix I − λK.
"""

import math
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array
from nsa_ode.solvers.collocation.curvature import FrozenHessian
from nsa_ode.solvers.collocation.gradients import Gradients
from nsa_ode.solvers.collocation.linear import combination, growth_rate, responses
from nsa_ode.solvers.collocation.resolvents import resolvents
from nsa_ode.solvers.collocation.window import Window
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.linear_structure import Coefficients, LinearTracer
from nsa_ode.solvers.system import System

# More nodes make for fewer windows, and each costs the cube of their number for every variable of f.
_MOST_NODES, _MOST_NODES_IF_FEW, _FEW_VARIABLES = 24, 36, 8
_DEAR = 10**6  # multiplications in a batch, from which mixing saves more than it costs


class Start(NamedTuple):
    """What a window inherits from the one before."""

    state: Array
    force: Array
    argument: Array  # what the Hessian would multiply to give the force, were f quadratic


class ForceModel:
    """What the windows of one leg share."""

    def __init__(self, system: System, y: Array, tolerance: Tolerance) -> None:
        problem = system.problem
        self.weights = tolerance.weights.reshape(system.count, 1, -1) if tolerance.is_weighted else None
        self.reader, self.smooth, self.cost = LinearTracer(system), problem.smooth, problem.cost
        self.most_nodes = _MOST_NODES_IF_FEW if problem.x0.size <= _FEW_VARIABLES else _MOST_NODES
        x = y[: problem.x0.size]
        self.hessian = FrozenHessian(problem, x)
        self.start = Start(y, self.smooth.grad(x), x)

    def equations(self, window: Window, goal: float) -> "ForceEquations | None":
        """None if the flow cannot be read on this window."""
        flow = self.reader.at(window.times)
        return None if flow is None else ForceEquations(self, window, flow, goal)

    def accepted(self, equations: "ForceEquations", y: Array, iterations: int) -> None:
        self.start = Start(y, equations.unknowns[-1], equations.last_argument())
        self.hessian.accepted(equations.window, equations.points, iterations)


class ForceEquations:
    """`points` are those at which f was last asked."""

    least_contraction = 0.0

    def __init__(self, model: ForceModel, window: Window, flow: Coefficients, goal: float) -> None:
        start, nodes = model.start, window.count
        self.window, self.flow, self.opening, self._y = window, flow, start.force, start.state
        self._response = response = responses(window, flow)
        self._argument = self._point = response[0] if flow.point is None else combination(flow.point, response)
        self._direction = None if flow.direction is None else combination(flow.direction, response)
        if self._direction is not None:
            self._argument = self._point + self._direction
        self._effect = response[:, :, :nodes].reshape(-1, nodes) / math.sqrt(nodes)

        K = np.ascontiguousarray(self._argument[:, :nodes])
        curvature = model.hessian.for_window(_size(K))
        self._vectors, self._resolvents = curvature.vectors, resolvents(curvature.values, K)
        self.growth = growth_rate(flow, curvature.values[0]) if curvature.values[0] < 0 else 0.0
        size = math.sqrt(curvature.trace) + _size(start.force)  # of what is rounded in a gradient
        self._weights = model.weights
        if model.weights is not None:
            size *= model.weights.max()
        self._gradients = Gradients(model.smooth, size * _size(self._effect), goal)
        self.is_dear = nodes * model.cost > _DEAR
        self.noise = self._gradients.noise

        # The forces stand above the starting state, so that one product gives anything at the nodes.
        self._sources = np.zeros((response.shape[2], start.force.size))
        self._sources[nodes:] = start.state.reshape(len(response), -1)
        self.unknowns = self._sources[:nodes]
        # The flow on a quadratic model of f about the start costs no gradient.
        self.points = self._argument.dot(self._sources)
        self.unknowns += self._preconditioned((self.points - start.argument).dot(curvature.matrix) + start.force)

    def correction(self, rough: bool, last_size: float) -> tuple[Array, Array]:
        self.points = self._point.dot(self._sources)
        directions = None if self._direction is None else self._direction.dot(self._sources)
        correction = self._preconditioned(self._gradients.at(self.points, directions, rough, last_size) - self.unknowns)
        move = self._effect.dot(correction)
        if self._weights is not None:
            move = move.reshape(len(self._weights), len(correction), -1) * self._weights
        return correction, move.ravel()

    def states(self) -> Array:
        states = np.empty((len(self.unknowns) + 1, self._y.size))
        states[0] = self._y
        by_variable = states[1:].reshape(len(self.unknowns), len(self._response), -1)
        np.matmul(self._response, self._sources, out=by_variable.transpose(1, 0, 2))
        return states

    def last_argument(self) -> Array:
        argument: Array = self._argument[-1].dot(self._sources)
        return argument

    def _preconditioned(self, residual: Array) -> Array:
        along = self._vectors.dot(residual.T)
        solved: Array = np.matmul(self._resolvents, along[:, :, None])[:, :, 0]
        back: Array = solved.T.dot(self._vectors)
        return back


def _size(matrix: Array) -> float:
    flat = matrix.ravel()
    return math.sqrt(flat.dot(flat))
