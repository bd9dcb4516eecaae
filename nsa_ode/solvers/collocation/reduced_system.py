"""The linear part of a window's equations, solved once: the states at the nodes as a function of the forces there.

A loss on data has three forms: in float32, the same in float64, and one that keeps its digits however near x⋆. Once the
second has been taken, the small moves that are left need only its tangent, for which float32 is plenty.

All else is linear, and is eliminated: points = free + K·forces. The equations are then forces = ∇f(points). With a
frozen Hessian, Newton's step splits along its eigenvectors into one small system for each, with the matrix I − λK.
"""

import math
from typing import NamedTuple

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.objective import Smooth
from discretizations.core.solver_objective import SolverObjective
from nsa_ode.problems.losses.on_data import CentredLoss, FloatArray
from nsa_ode.solvers.collocation.window import Window
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.linear_structure import LinearStructure, LinearTracer, Weights
from nsa_ode.solvers.system import System

# Costs, in multiplications, as measured.
_ITERATION_OVERHEAD = 10**6  # Python's share of an iteration
_HESSIAN_OVERHEAD = 10**6  # and of a Hessian
_EIGENVECTORS_SQUARE, _EIGENVECTORS_CUBE = 2000, 3  # times n², and times n³
_SYMMETRY = 0.4  # of a product that forms a Hessian, what is left since it is symmetric and rough

_FREE_ITERATIONS = 2  # those that a window would take with a fresh Hessian too
_MAX_SINGLE_STIFFNESS = (
    1e4  # the stiffness of a window, L·|K|, up to which the rounding of float32 does not slow Newton down
)

_SERIES_TERMS = 32  # of the series Σ (λK)ᵏ, which converges for every mode that the window resolves
_LAST_TERM = 1e-5  # the series serves where its last term is below this...
_LARGEST_TERM = 1e10  # ...and none is so large that cancellation costs more
_SERIES_FROM = 12_000  # eigenvalues times entries of K; below this, forming K's powers costs more than the inverses
_EXPONENTS = np.arange(_SERIES_TERMS)

# The rounding of a plain gradient, as a share of its own size plus the root of the Hessian's trace.
_SINGLE_NOISE, _DOUBLE_NOISE = 2e-7, 4e-16
_MARGIN = 10  # by which the noise must undercut the goal
_TANGENT_ROUNDING = 1e-6  # as a share of the change that it predicts

# More nodes make for fewer windows, and each costs the cube of their number for every variable of f.
_MAX_NODES, _MAX_NODES_IF_FEW, _FEW_VARIABLES = 24, 36, 8


def _responses(window: Window, flow: LinearStructure) -> Array:
    """Entry [v, i, j] is how variable v at node i depends on source j: the forces, and then the starting state."""
    nodes, variables = window.count, len(flow.drift)
    integral = window.length * window.rule.integral
    found = np.zeros((variables, nodes, nodes + variables))
    for variable in range(variables):
        found[variable, :, nodes + variable] = 1.0
        if variable in flow.gain:
            found[variable, :, :nodes] = integral * flow.gain[variable]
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


def _combination(weights: Weights, response: Array) -> Array:
    """How a combination of the variables at each node depends on the sources."""
    total: Array = sum((response[place].T * weight for place, weight in weights.items()), 0 * response[0].T)
    return total.T


class _HessianEigenbasis(NamedTuple):
    """A Hessian, with its eigenvalues in increasing order and its eigenvectors, one a row."""

    matrix: Array
    values: Array
    vectors: Array
    trace: float


def hessian_cost(problem: SolverObjective) -> float:
    """The multiplications that it takes to form a Hessian and find its eigenvectors."""
    n = problem.x0.size
    forming = _SYMMETRY * n * max(n * problem.width, problem.cost / 2)  # sparse rows are made dense for it
    return _HESSIAN_OVERHEAD + forming + n**2 * (_EIGENVECTORS_SQUARE + _EIGENVECTORS_CUBE * n)


class _FrozenHessian:
    def __init__(self, problem: SolverObjective, x: Array) -> None:
        self._problem = problem
        self._price = hessian_cost(problem)
        self._centre, self._last_point = x, x  # where the next one is to be taken, and where the path has got to
        self._curvature: _HessianEigenbasis | None = None
        self._is_single = False
        self._wasted = 0.0  # on iterations that a fresh one might have saved

    def for_window(self, response: float) -> _HessianEigenbasis:
        """`response` is the size of the window's matrix K, which takes the forces to the points."""
        may_use_single = (
            isinstance(self._problem.smooth, CentredLoss) and self._problem.L * response < _MAX_SINGLE_STIFFNESS
        )
        if self._curvature is None or (self._is_single and not may_use_single):
            self._curvature, self._is_single, self._wasted = self._formed(may_use_single), may_use_single, 0.0
        return self._curvature

    def accepted(self, window: Window, points: Array, iterations: int) -> None:
        """Note a solved window, with the `points` at which it asked about f."""
        problem = self._problem
        self._last_point = points[-1]
        self._wasted += max(iterations - _FREE_ITERATIONS, 0) * (window.count * problem.cost + _ITERATION_OVERHEAD)
        # Unless f is convex, an old Hessian could also hide a direction along which the path is unstable.
        if not problem.smooth.quadratic and (self._wasted > self._price or problem.convex is not True):
            self._centre, self._curvature = window.rule.ahead.dot(points), None

    def diverged(self) -> None:
        if self._centre is not self._last_point:
            self._centre, self._curvature = self._last_point, None

    def _formed(self, rough: bool) -> _HessianEigenbasis:
        smooth = self._problem.smooth
        matrix = (smooth.single if rough and isinstance(smooth, CentredLoss) else smooth).hessian(self._centre)
        if not math.isfinite(matrix.sum()):  # the centre is a forecast, and may lie outside the domain of f
            matrix = np.nan_to_num(smooth.hessian(self._last_point), posinf=0.0, neginf=0.0)
        values, vectors = np.linalg.eigh(matrix)
        if self._problem.convex is True:
            values = np.maximum(values, 0.0)
        return _HessianEigenbasis(matrix, values, np.ascontiguousarray(vectors.T), float(abs(values).sum()))


def _resolvents(eigenvalues: Array, K: Array) -> Array:
    """One matrix for each of the eigenvalues, which are in increasing order."""
    if len(eigenvalues) * K.size < _SERIES_FROM:
        return _inverted(eigenvalues, K)
    scale = np.sqrt(np.vdot(K, K))
    powers = _powers(K / scale).reshape(_SERIES_TERMS, -1)
    sizes = np.sqrt(np.einsum("ij,ij->i", powers, powers))
    reach = min(
        (_LAST_TERM / sizes[-1]) ** (1 / (_SERIES_TERMS - 1)),
        ((_LARGEST_TERM / sizes[1:]) ** (1 / _EXPONENTS[1:])).min(),
    )
    scaled = scale * eigenvalues
    count = int(scaled.searchsorted(reach)) if scaled[0] > -reach else 0
    found = np.empty((len(eigenvalues), *K.shape))
    np.dot(np.vander(scaled[:count], _SERIES_TERMS, increasing=True), powers, out=found[:count].reshape(count, K.size))
    if count < len(eigenvalues):
        found[count:] = _inverted(eigenvalues[count:], K)
    return found


def _inverted(eigenvalues: Array, K: Array) -> Array:
    matrices = np.multiply.outer(-eigenvalues, K)
    matrices.reshape(len(eigenvalues), -1)[:, :: len(K) + 1] += 1
    return np.linalg.inv(matrices)


def _powers(K: Array) -> Array:
    """I, K, K², …, one below the other. Each product doubles the number that are known."""
    size = len(K)
    powers = np.empty((_SERIES_TERMS * size, size))
    powers[:size], powers[size : 2 * size] = np.eye(size), K
    known = 2 * size
    while known < len(powers):
        K = K.dot(K)
        np.dot(powers[:known], K, out=powers[known : 2 * known])
        known *= 2
    return powers


class _Anchor(NamedTuple):
    """Where the gradient was taken in float64."""

    points: Array
    forces: Array
    weights: FloatArray


class _MixedPrecisionGradient:
    """`gain` takes a share of noise in the gradient to the states, which are to be within `goal`.

    `noise` is then how far a rough correction may be off. It is infinite if there is no rough form.
    """

    def __init__(self, smooth: Smooth, gain: float, goal: float) -> None:
        self._smooth, self._goal = smooth, goal
        self._excess = smooth if isinstance(smooth, CentredLoss) else None
        self.noise = math.inf if self._excess is None else _SINGLE_NOISE * gain
        self._may_be_plain = _MARGIN * _DOUBLE_NOISE * gain < goal
        self._anchor: _Anchor | None = None
        self._moved = 0.0  # in the states, since the anchor

    def at(self, points: Array, directions: Array | None, rough: bool, last_size: float) -> Array:
        """∇f + ∇²f·direction, one point a row. `last_size` is how far the last correction moved the states."""
        excess = self._excess
        if excess is None or not (rough or self._may_be_plain):
            forces = self._smooth.grad(points.T)
            return forces.T if directions is None else (forces + self._smooth.hvp(points.T, directions.T)).T
        if rough:
            return excess.single.force(excess.single.weights(points), points, directions)
        if self._anchor is not None:
            self._moved += last_size
            change = self._along_tangent(excess, self._anchor, points)
            if change is not None:
                return self._anchor.forces + change
        weights = excess.double.weights(points)
        if directions is not None:
            return excess.double.force(weights, points, directions)
        kept = weights.astype(np.float32)
        self._anchor, self._moved = _Anchor(points, excess.double.force(weights, points, None), kept), 0.0
        return self._anchor.forces

    def _along_tangent(self, excess: CentredLoss, anchor: _Anchor, points: Array) -> Array | None:
        share = self._goal / self._moved  # by which the tangent may be off
        if share < _TANGENT_ROUNDING:
            return None
        return excess.single.tangent(anchor.weights, points - anchor.points, share)


class _WindowStart(NamedTuple):
    """What a window inherits from the one before."""

    state: Array
    force: Array
    argument: Array  # what the Hessian would multiply to give the force, were f quadratic


class ReducedSystem:
    """What the windows of one leg share."""

    def __init__(self, system: System, y: Array, tolerance: Tolerance) -> None:
        problem = system.problem
        self.weights = tolerance.weights.reshape(system.count, 1, -1) if tolerance.is_weighted else None
        self.tracer, self.smooth = LinearTracer(system), problem.smooth
        self.max_nodes = _MAX_NODES_IF_FEW if problem.x0.size <= _FEW_VARIABLES else _MAX_NODES
        x = y[: problem.x0.size]
        self.hessian = _FrozenHessian(problem, x)
        self.start = _WindowStart(y, self.smooth.grad(x), x)

    def equations(self, window: Window, goal: float) -> "ReducedEquations | None":
        """None if the flow cannot be read on this window."""
        flow = self.tracer.at(window.times)
        return None if flow is None else ReducedEquations(self, window, flow, goal)


class ReducedEquations:
    """`points` are those at which f was last asked."""

    min_contraction, jacobian_evaluations = 0.0, 0

    def __init__(self, model: ReducedSystem, window: Window, flow: LinearStructure, goal: float) -> None:
        start, nodes = model.start, window.count
        self._model, self._window, self._structure = model, window, flow
        self.initial, self._y = start.force, start.state
        self.unknowns_are_gradients = flow.point is None and flow.direction is None
        self._response = response = _responses(window, flow)
        self._argument = self._point = response[0] if flow.point is None else _combination(flow.point, response)
        self._direction = None if flow.direction is None else _combination(flow.direction, response)
        if self._direction is not None:
            self._argument = self._point + self._direction
        self._effect = response[:, :, :nodes].reshape(-1, nodes) / math.sqrt(nodes)

        K = np.ascontiguousarray(self._argument[:, :nodes])
        curvature = model.hessian.for_window(_frobenius_norm(K))
        self._vectors, self._resolvents = curvature.vectors, _resolvents(curvature.values, K)
        self.growth_rate = flow.growth_rate(curvature.values[0]) if curvature.values[0] < 0 else 0.0
        size = math.sqrt(curvature.trace) + _frobenius_norm(start.force)  # of what is rounded in a gradient
        self._weights = model.weights
        if model.weights is not None:
            size *= model.weights.max()
        self._gradients = _MixedPrecisionGradient(model.smooth, size * _frobenius_norm(self._effect), goal)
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

    def matches_real_calls(self, states: Array) -> bool:
        return self._model.tracer.is_real(self._structure, self._window.end, states[-1], self.unknowns[-1])

    def accept(self, states: Array, iterations: int) -> None:
        self._model.start = _WindowStart(states[-1], self.unknowns[-1], self._argument[-1].dot(self._sources))
        self._model.hessian.accepted(self._window, self.points, iterations)

    def _preconditioned(self, residual: Array) -> Array:
        along = self._vectors.dot(residual.T)
        solved: Array = np.matmul(self._resolvents, along[:, :, None])[:, :, 0]
        back: Array = solved.T.dot(self._vectors)
        return back


def _frobenius_norm(matrix: Array) -> float:
    flat = matrix.ravel()
    return math.sqrt(flat.dot(flat))
