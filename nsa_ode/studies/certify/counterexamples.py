"""The search for a counterexample: a function on which the energy rises, in a run from the true start.

The trials are functions of one variable or, for operators, rotations of the plane. Each can be typed as a formula, and
bounds in closed form show that it lies in the class. A cheap run screens each of them. If it shows a rise,
`energy_study` must confirm that with its error bars.
"""

import math
import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import ROUND_DOWN, Context
from itertools import chain, islice, product
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from discretizations.core.arrays import Array, Scalar
from discretizations.core.energy import Energy
from discretizations.core.errors import without_warnings
from discretizations.core.jax_setup import float64_if_loaded
from discretizations.core.layout import Layout
from discretizations.core.objective import MonotoneOperator, Objective, Smooth
from discretizations.core.sample_problem import sample_objective
from discretizations.core.solver_objective import prepare
from discretizations.methods.base import Method
from nsa_ode.flows.base import Flow
from nsa_ode.formulas import parse_formula
from nsa_ode.printing.notation import Notation
from nsa_ode.problems import Problem, saddle
from nsa_ode.solvers.singular_start import start_offset
from nsa_ode.studies.energy import EnergyStudy, energy_study, study_of_method
from nsa_ode.studies.verdict import judge_energy
from nsa_ode.symbolic.lyapunov.problem import FunctionClass, LyapunovProblem
from nsa_ode.symbolic.lyapunov.prove import ProofResult
from nsa_ode.symbolic.tracing import exact
from nsa_ode.symbolic.tracing.records import copy_state

# The slope of a log cosh trial rises by `height` within about `width` of ±`shift`. Narrow ones approach |x|,
# which is where an energy that is only just false tends to rise.
_WIDTHS = (10.0, 0.3, 0.05, 3e-3, 1e-4)
_SHIFTS = (0.0, 0.5, 0.9)
_HEIGHTS = (1.0, 0.03, 30.0)  # used if L is infinite, and multiplied by the width if that exceeds 1
_FRACTIONS_OF_L = (1.0, 0.03, 0.3)  # used if L is finite: the largest added curvature, as a fraction of L − μ
_STEPS_WITHOUT_L = (4.0, 1.0)  # η times the curvature, if L is infinite: a step that is too long, and a usual one
_STARTS = 150  # starting points on a Huber function, spaced geometrically
_FARTHEST_START = 4500.0  # about the distance that 300 accelerated steps with η = 1/L cover
_COARSE_STRIDE = 10  # every tenth start is tried first
_RIPPLES = (4.0, 2.0, 1.25, 0.5)  # b/a in ax²/2 + b(1 − cos x), which is nonconvex above 1
_LEAST_SINC = -0.22  # sin(x)/x is above this
_DISTANCES = (1.0, 2.0, 3.0, 5.0, 10.0, 30.0)  # starts, in units of the length over which the curvature changes
_RADII = (1.0, 0.7, 0.3, 0.1, 0.03)  # the norms of the rotations, as fractions of the largest
_OFFSETS = (0.0, 10.0, -10.0)  # shifts of x⋆ or f⋆, which are large compared with a start at distance 1
_DIGITS = Context(prec=4, rounding=ROUND_DOWN)  # for typed coefficients; rounding down keeps the curvature ≤ L

EnergyFunction: TypeAlias = Callable[..., Any]  # a user's candidate, which runs on numbers and on tracers

_HORIZON = 10.0  # the length of a screening run: a few oscillations at curvature 1
_LONG_HORIZON = 100.0  # the least length of the second pass
_PAST_THE_WITNESS = 3.0  # the second pass also lasts at least this multiple of the time of the witness
_PAST_THE_PEAK = 1.5  # the confirming run lasts this multiple of the time of the rise
_SAMPLES = 300  # energies in a screening run: times of a flow, or steps of a method
# Times in the confirming run of a flow: enough for a smooth figure. Each costs 40 evaluations of the energy.
_SHOWN = 121
_START_OFFSET = start_offset(timescale=1.0)  # a screening run starts this late, since a field may be singular at t₀
_RTOL, _ATOL = 1e-7, 1e-10
_FLOW_RISE = 1e-5  # the least rise that counts, relative to the energy: a hundred times _RTOL
_METHOD_RISE = 1e-9  # the same for a method, whose iterates have rounding error only


class Bound(NamedTuple):
    """low ≤ quantity ≤ high, at every x.

    The "curvature" is f″, the "secant" is f′/(x − x⋆), and the "degree" is f′·(x − x⋆)/F. For an operator, the
    "decay" is <Ju, u>/|u|² and the "gain" is |Ju|²/|u|², for every u.
    """

    quantity: Literal["curvature", "secant", "degree", "decay", "gain"]
    low: float
    high: float = math.inf

    def written(self, notation: Notation) -> str:
        slope, e = f"f{notation.prime}(x)", f"(x {notation.minus} {notation.minimiser})"
        names = {"curvature": "f" + 2 * notation.prime + "(x)", "secant": f"{slope}/{e}", "degree": f"{slope}{e}/F(x)"}
        length = notation.inner("u", "u")
        names |= {"decay": f"{notation.inner('Ju', 'u')}/{length}", "gain": f"{notation.inner('Ju', 'Ju')}/{length}"}
        low, high = (f"{each:.12g}".replace("-", notation.minus) for each in (self.low, self.high))
        if self.low == self.high:
            return f"{names[self.quantity]} = {low}"
        upper = f" {notation.at_most} {high}" if math.isfinite(self.high) else ""
        return f"{low} {notation.at_most} {names[self.quantity]}{upper}"


def membership(trial: "TrialFunction", functions: FunctionClass) -> list[Bound] | None:
    """Bounds from which it follows that a trial lies in the class. None if it does not follow.

    If the secant is between m and M, then m·e²/2 ≤ F ≤ M·e²/2 and |f′| ≥ m|e|, where e = x − x⋆.
    """
    if functions.is_operator:
        a, gain = exact(trial.mu), exact(trial.mu) ** 2 + exact(trial.weight) ** 2
        is_member = a >= functions.mu and a >= functions.c * gain and gain <= functions.L**2
        return [Bound("decay", trial.mu, trial.mu), Bound("gain", float(gain), float(gain))] if is_member else None
    curvature, secant = trial.curvature, trial.secant
    low, high, m, M = map(exact, (curvature.low, curvature.high, secant.low, secant.high))
    mu, gamma = functions.mu, functions.gamma
    if max(-low, high) > functions.L or (functions.is_convex and low < 0):
        return None
    if functions.assume == "smooth" or (low >= mu and gamma <= 1):  # strong convexity implies each of the conditions
        return [curvature]
    if functions.assume == "quasar" and mu == 0 and exact(trial.degree.low) >= gamma:
        return [curvature, trial.degree]
    by_secant = {"pl": m * m >= mu * M, "growth": m >= mu, "quasar": 2 * m >= gamma * (M + mu)} if M.is_finite else {}
    return [curvature, secant] if m > 0 and by_secant.get(functions.assume) else None


@dataclass(frozen=True)
class TrialFunction(Smooth):
    """f(x) = μe²/2 + weight·h(e) + f⋆ with e = x − x⋆, and a start at e = `distance`.

    Here h(e) = e²/2. Subclasses override h (`_nonlinearity`), h′ (`_slope`) and h″ (`_curvature`).
    """

    mu: float
    weight: float
    distance: float = 1.0
    x_star: float = 0.0
    f_star: float = 0.0

    def value(self, x: Array) -> Array:
        e: Array = x[0] - self.x_star
        return self.mu * e**2 / 2 + self.weight * self._nonlinearity(e) + self.f_star

    def grad(self, x: Array) -> Array:
        e = x - self.x_star
        return self.mu * e + self.weight * self._slope(e)

    def hvp(self, x: Array, v: Array) -> Array:
        return (self.mu + self.weight * self._curvature(x - self.x_star)) * v

    @property
    def curvature(self) -> Bound:
        return Bound("curvature", self.mu + self.weight, self.mu + self.weight)

    @property
    def secant(self) -> Bound:
        """A secant is a mean of the curvature."""
        return self.curvature._replace(quantity="secant")

    @property
    def degree(self) -> Bound:
        return Bound("degree", -math.inf)

    @property
    def formula(self) -> str:
        text = self._at_origin()
        if self.x_star:
            text = re.sub(r"\bx\b", f"(x {_signed(-self.x_star)})", text)
        return f"{text} {_signed(self.f_star)}" if self.f_star else text

    def objective(self, mu: float, L: float) -> Objective:
        """A cheap objective for the screening run, in which the hooks see this μ and L."""
        x0, x_star, excess = np.array([self._x0]), np.array([self.x_star]), replace(self, x_star=0.0, f_star=0.0)
        sample = sample_objective(Layout(x0), quadratic=False, composite=False)
        return replace(
            sample,
            x0=x0,
            x_star=x_star,
            f_star=self.f_star,
            smooth=self,
            excess=excess,
            L=self._reported_L(L),
            mu=mu,
        )

    def problem(self, mu: float, L: float) -> Problem:
        """The problem for the confirming run. It is parsed from the formula that the user is shown."""
        typed = parse_formula(self.formula)
        x0, x_star, L = [self._x0], [self.x_star], self._reported_L(L)
        return Problem(typed.value, x0, grad=typed.grad, hvp=typed.hvp, x_star=x_star, L=L, mu=mu, name=self.formula)

    @property
    def _x0(self) -> float:
        return round(self.x_star + self.distance, _DIGITS.prec)

    def _reported_L(self, L: float) -> float:
        """The L that a hook sees: that of the class if it is finite."""
        if math.isfinite(L):
            return L
        largest = self.curvature.high
        return largest if math.isfinite(largest) else float(self.hvp(np.array(self._x0), np.ones(())))

    def _at_origin(self) -> str:
        """The formula for x⋆ = 0 and f⋆ = 0."""
        return f"{_times(self.mu + self.weight)}x^2/2"

    def _nonlinearity(self, x: Array) -> Array:
        return x**2 / 2

    def _slope(self, x: Array) -> Array:
        return x

    def _curvature(self, x: Array) -> Array:
        return np.ones_like(x)

    def _plus_mu_term(self, term: str) -> str:
        return f"{_times(self.mu)}x^2/2 + {term}" if self.mu else term


@dataclass(frozen=True)
class _HuberTrial(TrialFunction):
    """h is the Huber function: e²/2 for |e| ≤ 1, and |e| − 1/2 beyond."""

    @property
    def curvature(self) -> Bound:
        return Bound("curvature", self.mu, self.mu + self.weight)

    def _at_origin(self) -> str:
        return self._plus_mu_term(f"{_times(self.weight)}huber(x, 1)")

    def _nonlinearity(self, x: Array) -> Array:
        return self._slope(x) * (x - self._slope(x) / 2)

    def _slope(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, -1.0), 1.0)

    def _curvature(self, x: Array) -> Array:
        return np.where(abs(x) <= 1, 1.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class _LogCoshTrial(TrialFunction):
    """h(e) is the mean of log cosh((e − shift)/width) and log cosh((e + shift)/width), minus its value at 0."""

    width: float
    shift: float

    @property
    def curvature(self) -> Bound:
        return Bound("curvature", self.mu, self.mu + self.weight / self.width**2)

    def _at_origin(self) -> str:
        term = f"log(cosh({{}}/{self.width:g}))"
        if not self.shift:
            return self._plus_mu_term(_times(self.weight) + term.format("x"))
        pair = " + ".join(term.format(f"(x {sign} {self.shift:g})") for sign in "-+")
        return self._plus_mu_term(f"{_times(self.weight)}({pair})/2")

    def _nonlinearity(self, x: Array) -> Array:
        left, right, at_zero = (
            np.logaddexp(y / self.width, -y / self.width) for y in (x - self.shift, x + self.shift, self.shift)
        )
        term: Array = (left + right) / 2 - at_zero
        return term

    def _slope(self, x: Array) -> Array:
        left, right = self._tanhs(x)
        return (left + right) / (2 * self.width)

    def _curvature(self, x: Array) -> Array:
        left, right = self._tanhs(x)
        return (2 - left**2 - right**2) / (2 * self.width**2)

    def _tanhs(self, x: Array) -> tuple[Array, Array]:
        return np.tanh((x - self.shift) / self.width), np.tanh((x + self.shift) / self.width)


@dataclass(frozen=True, kw_only=True)
class _PlateauTrial(_HuberTrial):
    """Huber's function, plus `tail`·(|e| − `knee`)²/2 beyond the knee. It is convex, but not strongly."""

    tail: float
    knee: float

    @property
    def secant(self) -> Bound:
        return Bound("secant", min(self.tail, self.weight / self.knee), self.weight)

    def _at_origin(self) -> str:
        return f"{super()._at_origin()} + {_times(self.tail)}(x^2/2 - huber(x, {self.knee:g}))"

    def _nonlinearity(self, x: Array) -> Array:
        inner = np.clip(x, -1.0, 1.0)
        return inner * (x - inner / 2) + self.tail / self.weight * self._beyond(x) ** 2 / 2

    def _slope(self, x: Array) -> Array:
        return super()._slope(x) + self.tail / self.weight * self._beyond(x)

    def _curvature(self, x: Array) -> Array:
        return super()._curvature(x) + self.tail / self.weight * (abs(x) > self.knee)

    def _beyond(self, x: Array) -> Array:
        return x - np.clip(x, -self.knee, self.knee)


@dataclass(frozen=True)
class _CosineTrial(TrialFunction):
    """h(e) = 1 − cos e. It is nonconvex if the weight exceeds μ."""

    @property
    def curvature(self) -> Bound:
        return Bound("curvature", self.mu - self.weight, self.mu + self.weight)

    @property
    def secant(self) -> Bound:
        return Bound("secant", self.mu + _LEAST_SINC * self.weight, self.mu + self.weight)

    def _at_origin(self) -> str:
        return self._plus_mu_term(f"{_times(self.weight)}(1 - cos(x))")

    def _nonlinearity(self, x: Array) -> Array:
        term: Array = 2 * np.sin(x / 2) ** 2
        return term

    def _slope(self, x: Array) -> Array:
        return np.sin(x)

    def _curvature(self, x: Array) -> Array:
        return np.cos(x)


@dataclass(frozen=True, kw_only=True)
class _PowerTrial(TrialFunction):
    """h(e) = (1 + e²)^(γ/2) − 1, or |e|^γ for γ > 2. With μ = 0 it is γ-quasar-convex, and no more than that."""

    gamma: float

    @property
    def curvature(self) -> Bound:
        if self.gamma > 2:
            return Bound("curvature", 0.0)
        at_zero = self.weight * self.gamma
        return Bound("curvature", -at_zero if self.gamma < 1 else 0.0, at_zero)

    @property
    def degree(self) -> Bound:
        return Bound("degree", self.gamma)

    def _at_origin(self) -> str:
        power = f"abs(x)^{_typed(self.gamma)}" if self.gamma > 2 else f"((1 + x^2)^{_typed(self.gamma / 2)} - 1)"
        return _times(self.weight) + power

    def _nonlinearity(self, x: Array) -> Array:
        return abs(x) ** self.gamma if self.gamma > 2 else np.expm1(self.gamma / 2 * np.log1p(x**2))

    def _slope(self, x: Array) -> Array:
        return self.gamma * x * self._base(x) ** (self.gamma / 2 - 1)

    def _curvature(self, x: Array) -> Array:
        bend = self.gamma - 1 if self.gamma > 2 else (1 + (self.gamma - 1) * x**2) / (1 + x**2)
        return self.gamma * bend * self._base(x) ** (self.gamma / 2 - 1)

    def _base(self, x: Array) -> Array:
        return x**2 if self.gamma > 2 else 1 + x**2


@dataclass(frozen=True, kw_only=True)
class _RotationTrial(TrialFunction):
    """The operator of Φ = μ(x² − y²)/2 + weight·xy, which multiplies x + iy by μ − i·weight. Hooks see `c`."""

    c: float

    def grad(self, x: Array) -> Array:
        return self.hvp(x, x - self._zero)

    def hvp(self, x: Array, v: Array) -> Array:
        return self._matrix @ v

    def prox(self, v: Array, step: Scalar, noise: Scalar) -> Array:
        e = np.linalg.solve(np.eye(2) + step * self._matrix, v - self._zero)
        return self._zero + np.asarray(e, dtype=np.float64)

    def objective(self, mu: float, L: float) -> Objective:
        x0 = np.array([self._x0, 0.0])
        sample = sample_objective(Layout(x0), quadratic=False, composite=False)
        own = replace(sample, x0=x0, x_star=self._zero, smooth=self, L=self._reported_L(L), mu=mu)
        return MonotoneOperator(**vars(own), cocoercivity=self.c)

    def problem(self, mu: float, L: float) -> Problem:
        return saddle(self.formula, self._x0, 0.0, mu=mu, L=self._reported_L(L), c=self.c, x_star=self._zero)

    @property
    def _matrix(self) -> Array:
        return np.array([[self.mu, self.weight], [-self.weight, self.mu]])

    @property
    def _zero(self) -> Array:
        return np.array([self.x_star, 0.0])

    def _reported_L(self, L: float) -> float:
        return L if math.isfinite(L) else math.hypot(self.mu, self.weight)

    def _at_origin(self) -> str:
        terms = [(self.mu, "(x^2 - y^2)/2"), (self.weight, "x*y")]
        return " + ".join(_times(factor) + term for factor, term in terms if factor)


def _rotations(functions: FunctionClass, eta: float | None) -> Iterator[TrialFunction]:
    """For each of a few norms, the operator of the class that turns most, and then the one that does not turn."""
    mu, c = float(functions.mu), float(functions.c)
    largest = min(float(functions.L), 1 / c if c else math.inf)
    if math.isfinite(largest):
        norms = [fraction * largest for fraction in _RADII]
    else:
        norms = [mu + size / (eta or 1.0) for size in (*_HEIGHTS, *_STEPS_WITHOUT_L)]
    for norm in (each for each in dict.fromkeys([*norms, mu]) if each >= mu and each > 0):
        a = max(mu, _rounded_up(c * norm**2) if c else 0.0)
        yield _RotationTrial(a, _round_down(math.sqrt(max(norm**2 - a**2, 0))), c=c)
    yield from (_RotationTrial(_round_down(norm), 0.0, c=c) for norm in norms)


def _trials(functions: FunctionClass, eta: float | None) -> Iterator[TrialFunction]:
    """The trials that lie in a class, for a method with the step η or else for a flow."""
    mu, L = float(functions.mu), float(functions.L)
    if functions.is_operator:
        return (trial for trial in _rotations(functions, eta) if membership(trial, functions))
    convex = _flow_trials(mu, L) if eta is None else _method_trials(mu, L, eta)
    if functions.assume == "convex":
        return convex
    largest = L if math.isfinite(L) else max(_HEIGHTS) * mu or (_STEPS_WITHOUT_L[0] / eta if eta else 1.0)
    quadratics = list(islice(convex, 2 if mu else 1))  # these come first, being the simplest to explain
    others = (
        replace(trial, distance=_round_down(distance * trial.distance))
        for distance in _DISTANCES
        for trial in _beyond_strong_convexity(functions, largest)
    )
    return (trial for trial in chain(quadratics, others, convex) if membership(trial, functions))


def _beyond_strong_convexity(functions: FunctionClass, largest: float) -> Iterator[TrialFunction]:
    """Functions that are nonconvex or flat in places, with a curvature of at most `largest`."""
    mu, gamma = float(functions.mu), float(functions.gamma)
    if functions.assume == "growth":
        knee = _round_down(_round_down(largest) / mu)
        if knee >= 1:
            yield _PlateauTrial(0.0, _round_down(largest), distance=knee, tail=mu, knee=knee)
        return
    if functions.assume == "quasar":
        yield _PowerTrial(0.0, _round_down(largest / gamma) if gamma <= 2 else 1.0, gamma=gamma)
    yield _CosineTrial(0.0, _round_down(largest))
    for ripple in _RIPPLES:
        a = largest / (1 + ripple)
        yield _CosineTrial(_round_down(a), _round_down(ripple * a))
        if mu:  # the flattest multiple that is still shown to satisfy the PL inequality
            a = _rounded_up(mu * (1 + ripple) / (1 + _LEAST_SINC * ripple) ** 2)
            yield _CosineTrial(a, _round_down(ripple * a))


def _flow_trials(mu: float, L: float) -> Iterator[TrialFunction]:
    """Quadratics, which are the simplest to explain, and then log cosh functions."""
    if mu:
        yield TrialFunction(mu, 0.0)
    yield TrialFunction(mu, L - mu if math.isfinite(L) else 1.0)
    for width, shift, size in product(_WIDTHS, _SHIFTS, _FRACTIONS_OF_L if math.isfinite(L) else _HEIGHTS):
        height = size * (L - mu) * width if math.isfinite(L) else size * max(width, 1)
        yield _LogCoshTrial(mu, _round_down(height * width), width=width, shift=shift)


def _method_trials(mu: float, L: float, eta: float) -> Iterator[TrialFunction]:
    """Quadratics, and then Huber functions from many starting points."""
    weights = [_round_down(L - mu)] if math.isfinite(L) else [_round_down(step / eta) for step in _STEPS_WITHOUT_L]
    yield TrialFunction(mu, L - mu if math.isfinite(L) else weights[0])
    if mu:
        yield TrialFunction(mu, 0.0)
    starts = np.geomspace(1, _FARTHEST_START, _STARTS)[1:]  # a start at 1 is in the quadratic part
    for offset, weight in product(range(_COARSE_STRIDE), weights):
        yield from (_HuberTrial(mu, weight, _round_down(start)) for start in starts[offset::_COARSE_STRIDE])


def _shifted_trials(trials: Iterable[TrialFunction], *, along_x: bool, along_f: bool) -> Iterator[TrialFunction]:
    """Each trial, also with x⋆ or f⋆ shifted, for an energy that depends on those."""
    for trial in trials:
        for x_star, f_star in product(_OFFSETS if along_x else (0.0,), _OFFSETS if along_f else (0.0,)):
            yield replace(trial, x_star=x_star, f_star=f_star)


def _signed(value: float) -> str:
    return f"{'-' if value < 0 else '+'} {abs(value):g}"


def _round_down(value: float) -> float:
    return float(_DIGITS.create_decimal(f"{value:.14g}"))


def _typed(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _times(value: float) -> str:
    return "" if value == 1 else f"{_typed(value)}*"


@dataclass(frozen=True)
class Counterexample:
    problem: Problem
    formula: str
    study: EnergyStudy
    bounds: list[Bound]  # which show that it lies in the class


class _OutOfTime(Exception):
    """The time budget is spent. Raised inside the vector field, it also stops SciPy's solver."""


class CounterexampleSearch:
    """Tries the trial functions in turn, for at most `seconds`.

    Attributes:
        tried: The number of functions that were screened.
        timed_out: Whether the time ran out before the last one.
        failure: The first error that a run raised. Such a run refutes nothing, and the search continues.
    """

    def __init__(
        self, lyapunov: LyapunovProblem, candidate: EnergyFunction | None, result: ProofResult, seconds: float
    ) -> None:
        self._lyapunov, self._candidate, self._result = lyapunov, candidate, result
        self._mu, self._L = float(lyapunov.functions.mu), float(lyapunov.functions.L)
        self._start = float(result.decrease.branches[0].span.start)
        self._deadline = time.monotonic() + seconds
        self.tried, self.timed_out = 0, False
        self.failure: str | None = None

    def run(self) -> Counterexample | None:
        dynamics = self._lyapunov.dynamics
        assert isinstance(dynamics, (Flow, Method))
        screened = self._screen_flow(dynamics) if isinstance(dynamics, Flow) else self._screen_method(dynamics)
        # Trials often overflow or stall. The warnings of a confirmed one are kept in the notes of its study.
        with float64_if_loaded(), np.errstate(all="ignore"), without_warnings():
            try:
                confirmed = (self._confirmed(dynamics, trial, horizon) for trial, horizon in screened)
                return next((refutation for refutation in confirmed if refutation is not None), None)
            except _OutOfTime:
                self.timed_out = True
                return None

    def _confirmed(self, dynamics: Flow | Method, trial: TrialFunction, horizon: float) -> Counterexample | None:
        functions = self._lyapunov.functions
        with self._recording_errors():
            # A problem's μ is that of strong convexity, so it is given another constant only if the hooks need it.
            is_needed = functions.assume == "convex" or functions.is_operator or "mu" in self._result.decrease.constants
            problem = trial.problem(self._mu if is_needed else max(trial.curvature.low, 0.0), self._L)
            study = self._study(dynamics, problem, horizon)
            if study.monotone is False:
                return Counterexample(problem, trial.formula, study, membership(trial, functions) or [])
        return None

    def _study(self, dynamics: Flow | Method, problem: Problem, horizon: float) -> EnergyStudy:
        if isinstance(dynamics, Flow):
            times = np.linspace(dynamics.t0, horizon, _SHOWN)
            study = energy_study(dynamics, problem, times, energy=self._candidate, backend="scipy")
            if self._lyapunov.valid_from is None:
                return study
            path = replace(study.path, valid_from=self._start)
            return replace(study, path=path, verdict=judge_energy(path.t, path.energy, path.energy_error, self._start))
        # If the method diverges, its iterates up to there are still valid, and can show a rise.
        energy, first = Energy(self._candidate), int(self._start)
        return study_of_method(dynamics, prepare(problem), int(horizon), energy, may_diverge=True, valid_from=first)

    @contextmanager
    def _recording_errors(self) -> Iterator[None]:
        try:
            yield
        except _OutOfTime:
            raise
        except Exception as error:  # a user's hook may raise anything on a function that it was not written for
            cause = str(error).partition("\n")[0].rstrip(".")
            self.failure = self.failure or f"{type(error).__name__}: {cause}"

    def _shifted(self, functions: Iterator[TrialFunction]) -> Iterator[TrialFunction]:
        decrease = self._result.decrease
        return _shifted_trials(functions, along_x=decrease.depends_on_x_star, along_f=decrease.depends_on_f_star)

    def _check_time(self) -> None:
        if time.monotonic() >= self._deadline:
            raise _OutOfTime

    def _screen_flow(self, flow: Flow) -> Iterator[tuple[TrialFunction, float]]:
        """Each trial function on which a cheap run shows a rise, with a horizon that includes it."""
        span, witness = self._result.decrease.branches[0].span, self._result.witness
        start = float(span.start)
        known = float(witness.time) if witness is not None and witness.time is not None else 0.0
        lengths = (_HORIZON, max(_LONG_HORIZON, _PAST_THE_WITNESS * known, _HORIZON / math.sqrt(self._L)))
        for end in dict.fromkeys(min(start + length, float(span.end)) for length in lengths):
            times = np.linspace(start + _START_OFFSET, end, _SAMPLES, endpoint=False)
            for trial in self._shifted(_trials(self._lyapunov.functions, None)):
                self._check_time()
                peak = None
                with self._recording_errors():
                    peak = _peak(self._flow_energies(flow, trial.objective(self._mu, self._L), times), _FLOW_RISE)
                self.tried += 1
                if peak is not None:
                    yield trial, min(end, _rounded_up(start + _PAST_THE_PEAK * (times[peak] - start)))

    def _flow_energies(self, flow: Flow, problem: Objective, times: Array) -> Array:
        from scipy.integrate import solve_ivp

        first = flow.initial_state(problem)
        shaped = (lambda y: y) if len(flow.variables) == 1 else (lambda y: tuple(y.reshape(len(flow.variables), -1)))

        def field(t: float, y: Array) -> Array:
            self._check_time()
            return np.ravel(flow.vector_field(t, shaped(y.copy()), problem))

        span = (flow.t0 + _START_OFFSET, times[-1])
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # LSODA's, when it gives up
            path = solve_ivp(field, span, np.ravel(first), "LSODA", times, rtol=_RTOL, atol=_ATOL)
        if not len(path.t):
            return np.zeros(1)
        ended = flow.ending_at(shaped(path.y[:, -1]))
        samples = zip(path.t, path.y.T, strict=True)
        return np.array([self._lyapunov.energy(ended, t, shaped(y), problem) for t, y in samples], dtype=float)

    def _screen_method(self, method: Method) -> Iterator[tuple[TrialFunction, float]]:
        for trial in self._shifted(_trials(self._lyapunov.functions, method.eta)):
            self._check_time()
            rise = None
            with self._recording_errors():
                rise = self._first_rise(method, trial.objective(self._mu, self._L))
            self.tried += 1
            if rise is not None:
                yield trial, self._lyapunov.steps or math.ceil(_PAST_THE_PEAK * (rise + 1))

    def _first_rise(self, method: Method, problem: Objective) -> int | None:
        """The first k at which the energy is higher than at the step before."""
        state = method.initial_state(problem)
        first = int(self._start)
        for k in range(first):
            state = method.step(k, copy_state(state), problem)
        energies = [self._lyapunov.energy(method, first, state, problem)]
        for k in range(first, min(first + _SAMPLES, self._lyapunov.steps or first + _SAMPLES)):
            state = method.step(k, copy_state(state), problem)
            energies.append(self._lyapunov.energy(method, k + 1, state, problem))
            if not energies[-1] - energies[-2] <= _METHOD_RISE * max(abs(energies[0]), abs(energies[-2])):
                return k + 1
        return None


def _peak(energies: Array, threshold: float) -> int | None:
    """The index at which the largest rise ends, if that exceeds `threshold` times the largest |E| so far."""
    finite = np.where(np.isfinite(energies), energies, np.nan)
    rises = finite - np.fmin.accumulate(finite)
    clear = np.where(rises > threshold * np.fmax.accumulate(abs(finite)), rises, 0.0)
    return int(clear.argmax()) if clear.any() else None


def _rounded_up(value: float) -> float:
    """Round up to two significant digits, so that the horizon is easy to type."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")
