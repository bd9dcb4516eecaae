"""`trace_symbolic`, which runs a call on tracers once for each branch, and the symbolic problem that it queries."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NoReturn, TypeVar

import sympy as sp

from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import Error
from nsa_ode.symbolic import Refused, recorded_refusals
from nsa_ode.symbolic.tracing.algebra import (
    F_STAR,
    SLOPE,
    X0,
    X_STAR,
    Gap,
    Gradient,
    HessianTimes,
    Vector,
    exact,
    inner,
    require_finite,
    symbol_of,
    vector,
)
from nsa_ode.symbolic.tracing.math_shims import with_shims
from nsa_ode.symbolic.tracing.records import Call, Function, Nest, ProxCall, QueryPoint, Trace, TraceConfig, map_leaves
from nsa_ode.symbolic.tracing.tracers import NeedsPlainValue, ScalarTracer, TraceContext, VectorTracer, unguarded
from nsa_ode.symbolic.tracing.verify_trace import verify_trace

AnyDynamics = TypeVar("AnyDynamics", bound=Dynamics)


def trace_symbolic(dynamics: Dynamics, call: Call, state: Nest, config: TraceConfig) -> list[Trace]:
    """Trace `call(dynamics, time, state, problem)` exactly, and return one `Trace` for each of its branches.

    Args:
        dynamics: A flow or a method. The call receives a copy whose parameters are exact.
        call: Runs the hooks to be traced, and returns scalars and vectors in dicts and tuples.
        state: The state that the call receives: `Vector`s, symbols and numbers, nested in the same way.
        config: The times, the parameters and the class of problems.

    Raises:
        Refused: If the call has no exact meaning, or if a real call disagrees with the trace.

    Example:
        >>> import discretizations as dz
        >>> from nsa_ode.symbolic.tracing import K, vector
        >>> step = lambda method, k, state, problem: method.step(k, state, problem)
        >>> (trace,) = trace_symbolic(dz.GradientDescent(0.1), step, {"x": vector("x")}, TraceConfig(time=K))
        >>> trace.result
        {'x': (1)·x + (-1/10)·g0}
    """
    traces = []
    pending: list[list[bool]] = [[]]
    while pending:
        choices = pending.pop()
        try:
            context = TraceContext(config, choices)
            traces.append(_run(dynamics, call, state, config, context, use_shims=False))
        except NeedsPlainValue:
            context = TraceContext(config, choices)
            traces.append(_run(dynamics, call, state, config, context, use_shims=True))
        made = context.branches.choices
        pending += [[*made[:i], True] for i in range(len(choices), len(made))]
    verify_trace(dynamics, call, state, config, traces)
    return traces


def _run(
    dynamics: Dynamics, call: Call, state: Nest, config: TraceConfig, context: TraceContext, use_shims: bool
) -> Trace:
    own = {f.name: getattr(dynamics, f.name) for f in fields(dynamics) if f.repr}
    parameters = {name: value for name, value in own.items() if isinstance(value, float)} | dict(config.parameters)
    clone = _with_parameters(dynamics, map_leaves(context.wrap, parameters))
    if use_shims:
        clone = with_shims(clone)
    problem = SymbolicObjective(context, config)
    try:
        with recorded_refusals() as refusals:
            returned = call(clone, context.wrap(config.time), map_leaves(context.wrap, state), problem)
    except Error:
        raise
    except Exception as error:  # a user's hook may raise anything when it is given a tracer
        cause = str(error).partition("\n")[0].rstrip(".")
        raise NeedsPlainValue(f"it cannot run on symbols ({type(error).__name__}: {cause})") from error
    if refusals:  # the hook caught a refusal, and then took a path that it does not take on numbers
        raise refusals[0]
    return Trace(
        result=map_leaves(lambda leaf: _finished(context.unwrap(leaf)), returned),
        points=tuple(map(_finished_point, problem.points)),
        constraints=tuple(map(_finite, context.branches.constraints)),
        conditions=tuple(context.branches.conditions),
        parameters=map_leaves(context.unwrap, parameters),
        constants=problem.constants,
    )


def _with_parameters(dynamics: AnyDynamics, parameters: Mapping[str, object]) -> AnyDynamics:
    """A copy with other parameters. It bypasses the constructor, which would convert them to floats."""
    clone = copy.copy(dynamics)
    for name in list(vars(clone)):
        if isinstance(getattr(type(clone), name, None), cached_property):
            del vars(clone)[name]
    vars(clone).update(parameters)
    return clone


def _finite(scalar: sp.Expr) -> sp.Expr:
    scalar = unguarded(scalar)
    require_finite(scalar)
    return scalar


def _finished(value: sp.Expr | Vector) -> sp.Expr | Vector:
    """A result with the limit GUARD → 0 taken, and its coefficients checked to be finite."""
    if isinstance(value, Vector):
        return value.map(_finite)
    if value in (sp.oo, -sp.oo):  # a sentinel, such as t_end = ∞, rather than a coefficient
        return value
    return _finite(value)


def _finished_point(point: QueryPoint) -> QueryPoint:
    prox = point.prox
    if prox is not None:
        prox = replace(prox, centre=prox.centre.map(_finite), step=_finite(prox.step))
    return replace(point, at=point.at.map(_finite), prox=prox)


class SymbolicObjective:
    """The `problem` that a traced hook sees: an `Objective` for an arbitrary f and penalty.

    Each new point at which f or the penalty is evaluated is appended to `points`, and gets symbols for its gap and its
    gradient.
    """

    def __init__(self, context: TraceContext, config: TraceConfig) -> None:
        self.points: list[QueryPoint] = list(config.points)
        self.constants: dict[str, sp.Expr] = {}
        self._context = context
        self._config = config
        self._minimiser = Vector() if config.centred else vector(X_STAR)
        self._slope = vector(SLOPE) if config.composite else Vector()

        self.symmetric = config.c is None
        self.x_star = self._vector(self._minimiser)
        self.x0 = self._vector(self._minimiser + vector(X0))
        self.slope = self._vector(self._slope)
        self.f_star = self._scalar(symbol_of(F_STAR))
        self.excess = _SymbolicBregman(self._excess_value, self._excess_grad)

    @property
    def mu(self) -> ScalarTracer:
        self.constants["mu"] = exact(self._config.mu)
        return self._scalar(self._config.mu)

    @property
    def L(self) -> ScalarTracer:
        if exact(self._config.L) is sp.oo:
            raise Refused("it asks for problem.L, and no L is assumed")
        self.constants["L"] = exact(self._config.L)
        return self._scalar(self._config.L)

    @property
    def c(self) -> ScalarTracer:
        return self._scalar(1 / self.L.expr if self._config.c is None else self._config.c)

    @property
    def penalty(self) -> None:
        if self._config.composite:
            raise Refused("it asks for problem.penalty. Call problem.penalty_prox or problem.gap")

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        raise Refused(f"it asks for problem.{name}, which has no meaning for a whole class of problems")

    def value(self, x: object) -> ScalarTracer:
        return self._scalar(self.f_star.expr + self.gap(x).expr)

    def gap(self, x: object) -> ScalarTracer:
        gap = symbol_of(Gap(self._point_index("f", x)))
        if self._config.composite:
            gap += symbol_of(Gap(self._point_index("penalty", x)))
        return self._scalar(gap)

    def penalty_value(self, x: object) -> float:
        if self._config.composite:
            raise Refused("it asks for the value of the penalty alone. Call problem.gap")
        return 0.0

    def grad(self, x: object) -> VectorTracer:
        return self._vector(vector(Gradient(self._point_index("f", x))) + self._slope)

    def hvp(self, x: object, v: object) -> VectorTracer:
        point = self._point_index("f", x)
        return self._vector(Vector({HessianTimes(point, atom): c for atom, c in self._context.vector(v).terms.items()}))

    def displacement(self, x: object) -> VectorTracer:
        return self._vector(self._context.vector(x) - self._minimiser)

    def distance(self, x: object) -> ScalarTracer:
        displacement = self.displacement(x).vector
        return self._scalar(sp.sqrt(inner(displacement, displacement)))

    def is_lower(self, u: object, v: object) -> bool:
        return self.gap(u) < self.gap(v)

    def prox(self, v: object, step: object) -> VectorTracer:
        return self._implicit("prox", v, step, ("f", "penalty") if self._config.composite else ("f",), Vector())

    def smooth_prox(self, v: object, step: object) -> VectorTracer:
        return self._implicit("smooth_prox", v, step, ("f",), self._slope)

    def penalty_prox(self, v: object, step: object) -> VectorTracer:
        if not self._config.composite:
            return self._vector(self._context.vector(v))
        return self._implicit("penalty_prox", v, step, ("penalty",), -self._slope)

    def forward_backward(self, x: object, step: object) -> VectorTracer:
        moved = self._context.vector(x) - self.grad(x).vector * self._context.scalar(step)
        return self.penalty_prox(moved, step)

    def _implicit(
        self, name: str, v: object, step: object, functions: tuple[Function, ...], tilt: Vector
    ) -> VectorTracer:
        """A proximal point, by its optimality condition u = v − step·Σ ∇h(u) over the `functions` h.

        Each gradient at u is a new atom. `tilt` converts the gradients of the tilted functions to the true ones.
        """
        prox = ProxCall(name, self._context.vector(v), self._context.scalar(step))
        for point in self.points:  # a proximal map is single-valued, so the same call gives the same point
            if point.prox is not None and point.prox.equals(prox):
                return self._vector(point.at)
        gradients = [vector(Gradient(len(self.points) + i)) for i in range(len(functions))]
        at = prox.centre - sum(gradients, tilt) * prox.step
        for function, gradient in zip(functions, gradients, strict=True):
            self.points.append(QueryPoint(function, at, gradient, prox))
        return self._vector(at)

    def _point_index(self, function: Function, x: object) -> int:
        """The index of the query point x, which is recorded on its first use."""
        at = self._context.vector(x)
        for index, point in enumerate(self.points):
            if point.function == function and point.at.equals(at):
                return index
        index = len(self.points)
        self.points.append(QueryPoint(function, at, vector(Gradient(index)) if function == "f" else None))
        return index

    def _excess_value(self, displacement: object) -> ScalarTracer:
        return self._scalar(symbol_of(Gap(self._point_index("f", self.x_star + displacement))))

    def _excess_grad(self, displacement: object) -> VectorTracer:
        return self.grad(self.x_star + displacement) - self.slope

    def _scalar(self, value: object) -> ScalarTracer:
        return ScalarTracer(self._context, self._context.scalar(value))

    def _vector(self, value: Vector) -> VectorTracer:
        return VectorTracer(self._context, value)


@dataclass(frozen=True)
class _SymbolicBregman:
    """`problem.excess`: the Bregman divergence D_f(x⋆ + e, x⋆) as a function of e, and its gradient."""

    value: Callable[[object], ScalarTracer]
    grad: Callable[[object], VectorTracer]
