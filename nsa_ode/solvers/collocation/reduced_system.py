"""The collocation equations of a flow with a `LinearStructure`, reduced to the forces at the nodes.

The force is the one nonlinear term: ∇f, plus a Hessian-vector product if the flow has one. The rest is linear and is
eliminated, which gives the points at which f is evaluated as X = X₀ + K·G, for the forces G and a small matrix K.
That leaves G = ∇f(X₀ + K·G). With a frozen Hessian Q·diag(λ)·Qᵀ, Newton's step decouples in the eigenvectors into one
system (I − λK)·Δ = residual for each eigenvalue.

`ReducedEquations` sees the flow only as arrays of coefficients, and f only through its gradient and its Hessian.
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

# More nodes mean fewer windows, but each window costs nodes³ for every variable of f.
_MAX_NODES, _MAX_NODES_IF_FEW, _FEW_VARIABLES = 24, 36, 8

# Measured costs, in units of one multiplication.
_ITERATION_OVERHEAD = 10**6  # Python's overhead in one Newton iteration
_HESSIAN_OVERHEAD = 10**6  # and in forming one Hessian
_EIGENVECTORS_SQUARE, _EIGENVECTORS_CUBE = 2000, 3  # `eigh` costs 2000·n² + 3·n³
_SYMMETRY = 0.4  # the cost of a symmetric product in float32, relative to a general one in float64

_FREE_ITERATIONS = 2  # a window takes this many even with a fresh Hessian
_MAX_SINGLE_STIFFNESS = 1e4  # up to this L·|K|, a Hessian in float32 does not slow Newton's method down

# The Neumann series (I − λK)⁻¹ = Σ (λK)ᵏ converges for every mode that the window resolves. With tens of variables or
# more, a solve takes up to half as long again without it.
_SERIES_TERMS = 32
_LAST_TERM = 1e-5  # it is used where its last term is below this,
_LARGEST_TERM = 1e10  # and no term is above this, so that cancellation leaves as many digits
_SERIES_FROM = 12_000  # eigenvalues × entries of K; below this, the powers of K cost more than the inverses
_EXPONENTS = np.arange(_SERIES_TERMS)

# The rounding error of a gradient in float32 and in float64, relative to |∇f| + √(trace of the Hessian).
_SINGLE_NOISE, _DOUBLE_NOISE = 2e-7, 4e-16
_MARGIN = 10  # the factor by which that error must stay under Newton's goal
_TANGENT_ROUNDING = 1e-6  # the relative error of a Hessian-vector product in float32


def _responses(window: Window, structure: LinearStructure) -> Array:
    """Solve the linear part. Entry [v, i, j] is the derivative of variable v at node i by source j.

    The sources are the forces at the nodes, followed by the variables at the window's start.
    """
    nodes, variables = window.count, len(structure.drift)
    integral = window.length * window.rule.integral
    found = np.zeros((variables, nodes, nodes + variables))
    for variable in range(variables):
        found[variable, :, nodes + variable] = 1.0
        if variable in structure.gain:
            found[variable, :, :nodes] = integral * structure.gain[variable]
    if any(other < variable for variable, drift in enumerate(structure.drift) for other in drift):
        return _solved_together(integral, structure.drift, found)
    # The drift matrix is upper triangular, as it is for most flows, so back substitution will do.
    for variable in reversed(range(variables)):
        drift, response = structure.drift[variable], found[variable]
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
    """The response of a linear combination of the variables."""
    total: Array = sum((response[place].T * weight for place, weight in weights.items()), 0 * response[0].T)
    return total.T


class _HessianEigenbasis(NamedTuple):
    """A Hessian, with its eigenvalues in increasing order and its eigenvectors, one a row."""

    matrix: Array
    values: Array
    vectors: Array
    trace: float


def hessian_cost(problem: SolverObjective) -> float:
    """The cost, in multiplications, of forming a Hessian and finding its eigenvectors."""
    n = problem.x0.size
    forming = _SYMMETRY * n * max(n * problem.width, problem.cost / 2)  # sparse rows are made dense for it
    return _HESSIAN_OVERHEAD + forming + n**2 * (_EIGENVECTORS_SQUARE + _EIGENVECTORS_CUBE * n)


class _FrozenHessian:
    """The preconditioner. It is renewed once the extra iterations have cost as much as a new one would."""

    def __init__(self, problem: SolverObjective, x: Array) -> None:
        self._problem = problem
        self._cost = hessian_cost(problem)
        self._centre, self._last_point = x, x  # where the next one will be formed, and the path's last point
        self._curvature: _HessianEigenbasis | None = None
        self._is_single = False
        self._wasted = 0.0  # the cost of the iterations that a fresh Hessian might have saved

    def for_window(self, response: float) -> _HessianEigenbasis:
        """The Hessian for a window whose matrix K has the norm `response`."""
        may_use_single = (
            isinstance(self._problem.smooth, CentredLoss) and self._problem.L * response < _MAX_SINGLE_STIFFNESS
        )
        if self._curvature is None or (self._is_single and not may_use_single):
            self._curvature, self._is_single, self._wasted = self._formed(may_use_single), may_use_single, 0.0
        return self._curvature

    def accepted(self, window: Window, points: Array, iterations: int) -> None:
        """Record an accepted window, with the `points` at which it evaluated f."""
        problem = self._problem
        self._last_point = points[-1]
        self._wasted += max(iterations - _FREE_ITERATIONS, 0) * (window.count * problem.cost + _ITERATION_OVERHEAD)
        # Unless f is convex, an old Hessian could also hide a direction along which the path is unstable.
        if not problem.smooth.quadratic and (self._wasted > self._cost or problem.convex is not True):
            self._centre, self._curvature = window.rule.extrapolation.dot(points), None

    def diverged(self) -> None:
        if self._centre is not self._last_point:
            self._centre, self._curvature = self._last_point, None

    def _formed(self, single_precision: bool) -> _HessianEigenbasis:
        smooth = self._problem.smooth
        matrix = (smooth.single if single_precision and isinstance(smooth, CentredLoss) else smooth).hessian(
            self._centre
        )
        if not math.isfinite(matrix.sum()):  # the centre is extrapolated, and may lie outside the domain of f
            matrix = np.nan_to_num(smooth.hessian(self._last_point), posinf=0.0, neginf=0.0)
        values, vectors = np.linalg.eigh(matrix)
        if self._problem.convex is True:
            values = np.maximum(values, 0.0)
        return _HessianEigenbasis(matrix, values, np.ascontiguousarray(vectors.T), float(abs(values).sum()))


def _resolvents(eigenvalues: Array, K: Array) -> Array:
    """(I − λK)⁻¹ for each of the increasing eigenvalues λ. They only precondition, so a few digits will do."""
    if len(eigenvalues) * K.size < _SERIES_FROM:
        return _inverted(eigenvalues, K)
    scale = np.sqrt(np.vdot(K, K))
    powers = _powers(K / scale).reshape(_SERIES_TERMS, -1)
    sizes = np.sqrt(np.einsum("ij,ij->i", powers, powers))
    radius = min(
        (_LAST_TERM / sizes[-1]) ** (1 / (_SERIES_TERMS - 1)),
        ((_LARGEST_TERM / sizes[1:]) ** (1 / _EXPONENTS[1:])).min(),
    )
    scaled = scale * eigenvalues
    count = int(scaled.searchsorted(radius)) if scaled[0] > -radius else 0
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
    """Where the gradient was last evaluated in float64, and about which it is linearised."""

    points: Array
    forces: Array
    weights: FloatArray


class _MixedPrecisionGradient:
    """The forces at the nodes, by the cheapest form of the gradient that is accurate enough.

    A centred loss on data has three forms: a difference of two gradients in float32, the same in float64, and one
    without cancellation. After one evaluation in float64, small moves need only a Hessian-vector product in float32.
    On thousands of rows, a solve takes 1.3 times as long in float64 alone.

    A relative error δ in the gradient moves the states by `gain`·δ, and they must be within `goal`. `noise` is the
    error that float32 leaves in them, or infinite if f has no such form.
    """

    def __init__(self, smooth: Smooth, gain: float, goal: float) -> None:
        self._smooth, self._goal = smooth, goal
        self._loss = smooth if isinstance(smooth, CentredLoss) else None
        self.noise = math.inf if self._loss is None else _SINGLE_NOISE * gain
        self._may_use_double = _MARGIN * _DOUBLE_NOISE * gain < goal
        self._anchor: _Anchor | None = None
        self._moved = 0.0  # how far the states have moved since the anchor

    def at(self, points: Array, directions: Array | None, single_precision: bool, last_size: float) -> Array:
        """∇f + ∇²f·direction, one point a row. `last_size` is how far the last correction moved the states."""
        loss = self._loss
        if loss is None or not (single_precision or self._may_use_double):
            forces = self._smooth.grad(points.T)
            return forces.T if directions is None else (forces + self._smooth.hvp(points.T, directions.T)).T
        if single_precision:
            return loss.single.force(loss.single.weights(points), points, directions)
        if self._anchor is not None:
            self._moved += last_size
            change = self._along_tangent(loss, self._anchor, points)
            if change is not None:
                return self._anchor.forces + change
        weights = loss.double.weights(points)
        if directions is not None:
            return loss.double.force(weights, points, directions)
        kept = weights.astype(np.float32)
        self._anchor, self._moved = _Anchor(points, loss.double.force(weights, points, None), kept), 0.0
        return self._anchor.forces

    def _along_tangent(self, loss: CentredLoss, anchor: _Anchor, points: Array) -> Array | None:
        rtol = self._goal / self._moved  # the relative error that the linearisation may have
        if rtol < _TANGENT_ROUNDING:
            return None
        return loss.single.tangent(anchor.weights, points - anchor.points, rtol)


class _WindowStart(NamedTuple):
    """What a window inherits from the one before."""

    state: Array
    force: Array
    argument: Array  # point + direction: on a quadratic, the force is the Hessian times this


class ReducedSystem:
    """What the windows of one segment have in common."""

    def __init__(self, system: System, y: Array, tolerance: Tolerance) -> None:
        problem = system.problem
        self.weights = tolerance.weights.reshape(system.count, 1, -1) if tolerance.is_weighted else None
        self.tracer, self.smooth = LinearTracer(system), problem.smooth
        self.max_nodes = _MAX_NODES_IF_FEW if problem.x0.size <= _FEW_VARIABLES else _MAX_NODES
        x = y[: problem.x0.size]
        self.hessian = _FrozenHessian(problem, x)
        self.start = _WindowStart(y, self.smooth.grad(x), x)

    def equations(self, window: Window, goal: float) -> "ReducedEquations | None":
        """None if the flow has no linear structure on this window."""
        structure = self.tracer.at(window.times)
        return None if structure is None else ReducedEquations(self, window, structure, goal)


class ReducedEquations:
    """G = ∇f(X₀ + K·G) on one window. `points` are those at which f was last evaluated."""

    min_contraction, jacobian_evaluations = 0.0, 0

    def __init__(self, reduced: ReducedSystem, window: Window, structure: LinearStructure, goal: float) -> None:
        start, nodes = reduced.start, window.count
        self._reduced, self._window, self._structure = reduced, window, structure
        self.initial, self._y = start.force, start.state
        self.unknowns_are_gradients = structure.point is None and structure.direction is None
        self._response = response = _responses(window, structure)
        self._argument = self._point = (
            response[0] if structure.point is None else _combination(structure.point, response)
        )
        self._direction = None if structure.direction is None else _combination(structure.direction, response)
        if self._direction is not None:
            self._argument = self._point + self._direction
        self._effect = response[:, :, :nodes].reshape(-1, nodes) / math.sqrt(nodes)

        K = np.ascontiguousarray(self._argument[:, :nodes])
        curvature = reduced.hessian.for_window(_frobenius_norm(K))
        self._vectors, self._resolvents = curvature.vectors, _resolvents(curvature.values, K)
        self.growth_rate = structure.growth_rate(curvature.values[0]) if curvature.values[0] < 0 else 0.0
        size = math.sqrt(curvature.trace) + _frobenius_norm(start.force)  # the scale of a gradient's rounding
        self._weights = reduced.weights
        if reduced.weights is not None:
            size *= reduced.weights.max()
        self._gradients = _MixedPrecisionGradient(reduced.smooth, size * _frobenius_norm(self._effect), goal)
        self.noise = self._gradients.noise

        # The forces are stacked on the starting state, so that one product with a response gives values at the nodes.
        self._sources = np.zeros((response.shape[2], start.force.size))
        self._sources[nodes:] = start.state.reshape(len(response), -1)
        self.unknowns = self._sources[:nodes]
        # The first guess solves the flow on the quadratic model of f at the start, which costs no gradient.
        self.points = self._argument.dot(self._sources)
        self.unknowns += self._preconditioned((self.points - start.argument).dot(curvature.matrix) + start.force)

    def correction(self, single_precision: bool, last_size: float) -> tuple[Array, Array]:
        self.points = self._point.dot(self._sources)
        directions = None if self._direction is None else self._direction.dot(self._sources)
        correction = self._preconditioned(
            self._gradients.at(self.points, directions, single_precision, last_size) - self.unknowns
        )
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
        return self._reduced.tracer.is_real(self._structure, self._window.end, states[-1], self.unknowns[-1])

    def accept(self, states: Array, iterations: int) -> None:
        self._reduced.start = _WindowStart(states[-1], self.unknowns[-1], self._argument[-1].dot(self._sources))
        self._reduced.hessian.accepted(self._window, self.points, iterations)

    def _preconditioned(self, residual: Array) -> Array:
        along = self._vectors.dot(residual.T)
        solved: Array = np.matmul(self._resolvents, along[:, :, None])[:, :, 0]
        back: Array = solved.T.dot(self._vectors)
        return back


def _frobenius_norm(matrix: Array) -> float:
    flat = matrix.ravel()
    return math.sqrt(flat.dot(flat))
