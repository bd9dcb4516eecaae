"""dE/dt along a flow, read from its field and its energy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from nsa_ode.flows.base import Flow
from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.lyapunov.algebra import combination
from nsa_ode.symbolic.lyapunov.continuity import require_smooth
from nsa_ode.symbolic.lyapunov.statements import (
    Case,
    Form,
    Question,
    Statement,
    case_of,
    copied,
    free_state,
    from_the_start,
    inner_form,
    positions_in,
    scalar_parameters,
    tested,
)
from nsa_ode.symbolic.lyapunov.substitution import Span
from nsa_ode.symbolic.lyapunov.tidying import cancelled
from nsa_ode.symbolic.tracing import (
    Atom,
    Call,
    Free,
    Gap,
    Gradient,
    HessianTimes,
    Inner,
    Point,
    Quantity,
    Reading,
    Setting,
    T,
    Unsettled,
    Vector,
    linear_form,
    read,
    vector,
)
from nsa_ode.symbolic.tracing.replay import replay_along_run
from nsa_ode.symbolic.tracing.setting import Nest, leaves
from nsa_ode.symbolic.tracing.specimen import specimen


@dataclass(frozen=True)
class Motion:
    """The velocity of each atom of the state, from which follows that of every vector and form."""

    velocities: Mapping[Atom, Vector]
    points: Mapping[int, Point]

    def of_vector(self, moving: Vector) -> Vector:
        explicit = moving.map(lambda coefficient: coefficient.diff(T))
        return sum((self.of_atom(atom) * weight for atom, weight in moving.terms.items()), explicit)

    def of_atom(self, atom: Atom) -> Vector:
        if isinstance(atom, HessianTimes):
            raise Refused("The energy holds the Hessian, so dE/dt holds third derivatives, which no class bounds.")
        if isinstance(atom, Gradient):
            velocity = self.of_vector(self.points[atom.point].at)
            return Vector({HessianTimes(atom.point, inner): weight for inner, weight in velocity.terms.items()})
        return self.velocities.get(atom, Vector())

    def of_form(self, form: Form) -> Form:
        explicit = {quantity: weight.diff(T) for quantity, weight in form.items()}
        carried = [(weight, self._of_quantity(quantity)) for quantity, weight in form.items()]
        return combination([(sp.S.One, explicit), *carried])

    def _of_quantity(self, quantity: Quantity) -> Form:
        if isinstance(quantity, Gap):
            return inner_form(vector(Gradient(quantity.point)), self.of_vector(self.points[quantity.point].at))
        if isinstance(quantity, Inner):
            pairs = (quantity.left, quantity.right), (quantity.right, quantity.left)
            return combination((sp.S.One, inner_form(self.of_atom(a), vector(b))) for a, b in pairs)
        return {}


class FlowReader:
    """Reads a flow on a free state, over the times at which its energy is meant to fall."""

    def __init__(self, question: Question) -> None:
        flow = question.dynamics
        assert isinstance(flow, Flow)
        _require_smooth_flow(flow)
        self._question, self._flow, self._setting = question, flow, question.setting()
        opening = lambda flow, t, state, problem: (flow.t0, flow.valid_from, flow.t_end, flow.initial_state(problem))
        (self._opening,) = read(flow, opening, None, replace(self._setting, time=sp.S.One))
        self.t0, valid_from, self._t_end, self.start = self._opening.result
        if not all(isinstance(value, Vector) for value in leaves(self.start)):
            raise Refused("Its state holds a scalar that moves, so the coefficients are not known functions of t.")
        self.state = free_state(dict(zip(flow.variables, leaves(self.start), strict=True)))
        self.span = Span(T, self.t0 if question.is_candidate else valid_from, self._t_end, question.sample)
        if self.span.start.xreplace(dict(question.sample)) < 0:
            raise Refused("It starts before t = 0. Shift its time.")
        if self._t_end.free_symbols:
            raise Refused("The end of its range of times moves with the parameter.")
        self._setting = self._with_final_state(self._setting)

    def read(self, call: Call) -> Reading:
        """On the free state. A flow with a final time is read up to its first change of rule."""
        state = self._packed(self.state)
        while True:
            setting = self._over_span()
            try:
                (reading,) = read(self._flow, call, state, setting)
            except Unsettled as change:
                if self._t_end is sp.oo or not setting.start < change.after < self.span.end:
                    raise
                self.span = replace(self.span, end=change.after)
                continue
            if any(point.prox is not None for point in reading.points):
                raise Refused("It takes a proximal step, which has no derivative here.")
            return reading

    def _over_span(self) -> Setting:
        start = self.span.start if self.span.start.is_number else sp.S.Zero
        return replace(self._setting, start=start, end=self.span.end)

    def motion(self, field: Nest, case: Case) -> Motion:
        return Motion(dict(zip(map(Free, self.state), leaves(field), strict=True)), case.points)

    def statement(self) -> Statement:
        def hooks(flow: Flow, t: sp.Expr, state: Nest, problem: Nest) -> Nest:
            energy = self._question.energy(flow, t, state, problem)
            gap = problem.gap(flow.report(t, state, problem)["x"])
            return energy, gap, flow.vector_field(t, copied(state), problem)

        reading = self.read(hooks)
        energy, gap, field = reading.result
        if energy is None:
            raise Refused("It has no energy. Give a candidate (energy=, --energy), or seek one (find_energy, --find).")
        if self.span.end != self._t_end:
            self._require_no_energy_later()
        case = case_of(linear_form(energy), reading, self.span)
        watched = tested([self._opening, reading])
        watched += require_smooth([*case.form.values(), *case.coefficients()], self.span, "The energy")
        watched += require_smooth((c for v in leaves(field) for c in v.terms.values()), self.span, "The field")
        if not self._question.sample:
            replay_along_run(self._flow, hooks, self._packed(self.state), self._over_span(), [reading])
        rule = {name: value.map(cancelled) for name, value in zip(self.state, leaves(field), strict=True)}
        is_finite = not self._question.sample and self._is_finite_at_start(case)
        return Statement(
            cases=[replace(case, rule=rule).about(self.motion(field, case).of_form(case.form))],
            energy=case.about(case.form, [linear_form(gap)]),
            gap=linear_form(gap),
            first=self._first_energy() if is_finite and self.span.start == self.t0 else None,
            is_finite_at_start=is_finite,
            positions=positions_in(self.state),
            parameters=scalar_parameters(reading),
            constants=reading.constants,
            watched=watched,
        )

    def _is_finite_at_start(self, energy: Case) -> bool:
        values = (cancelled(each).subs(T, self.span.start) for each in (*energy.form.values(), *energy.coefficients()))
        return not any(value.has(sp.nan, sp.zoo, sp.oo) for value in values)

    def _first_energy(self) -> Case:
        def at_start(coefficient: sp.Expr) -> sp.Expr:
            return cancelled(coefficient).subs(T, self.t0)

        reading = self.read(from_the_start(self._question.energy))
        form = combination([(sp.S.One, {q: at_start(c) for q, c in linear_form(reading.result).items()})])
        case = case_of(form, reading, Span(T, self.t0, self.t0))
        points = {number: replace(point, at=point.at.map(at_start)) for number, point in case.points.items()}
        return replace(case, asked=points).about(form)

    def _require_no_energy_later(self) -> None:
        """The range may stop short of the final time only where the energy does, for a cap is never dropped."""
        problem = specimen(1.0, False, False).objective(0.0)
        state = self._flow.initial_state(problem)
        later = float(self.span.end + self._t_end) / 2
        if not math.isnan(self._question.energy(self._flow.ending_at(state), later, state, problem)):
            raise Refused(f"It changes its rule at t = {float(self.span.end):g}, where the energy could jump.")

    def _with_final_state(self, setting: Setting) -> Setting:
        """An energy that refers to the last state gets a free vector for it."""
        final = {name: vector(f"{name}_T") + value - vector(name) for name, value in self.state.items()}
        ended = vars(self._flow.ending_at(self._packed(final)))
        kept = {name: value for name, value in ended.items() if isinstance(value, Vector)}
        return replace(setting, parameters={**setting.parameters, **kept})

    def _packed(self, state: Mapping[str, Vector]) -> Nest:
        if isinstance(self.start, Vector):
            return next(iter(state.values()))
        return dict(state) if isinstance(self.start, Mapping) else tuple(state.values())


def flow_statement(question: Question) -> Statement:
    return FlowReader(question).statement()


def _require_smooth_flow(flow: Flow) -> None:
    if flow.switches:
        raise Refused("It switches between rules, and its jumps and guards are not modelled.")
    if flow.takes == "simplex":
        raise Refused("It works on the simplex, whose geometry is not Euclidean.")
    if flow.takes == "composite":
        raise Refused("It is a composite flow, and a proximal map has no derivative here.")
