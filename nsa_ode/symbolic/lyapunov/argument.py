"""A proof as a short argument that a person can follow: the inequalities, the identity, and the rate."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import sympy as sp

from nsa_ode.printing.notation import Line, Notation
from nsa_ode.symbolic.lyapunov.certificate import Certificate
from nsa_ode.symbolic.lyapunov.decision import Decision, Floor
from nsa_ode.symbolic.lyapunov.plain import with_textbook_inequalities
from nsa_ode.symbolic.lyapunov.statements import Case, FunctionClass, Statement
from nsa_ode.symbolic.lyapunov.substitution import Span
from nsa_ode.symbolic.lyapunov.tidying import factored
from nsa_ode.symbolic.lyapunov.writing import Writer
from nsa_ode.symbolic.tracing import SLOPE, X_STAR, HessianTimes, vector


def class_in_words(functions: FunctionClass, notation: Notation) -> str:
    """Such as "convex f that is L-smooth, with L = 2"."""
    inline = notation.inline
    properties, values = [], []
    if functions.mu != 0:
        properties.append(f"{inline(notation.mu)}-strongly convex")
        values.append(inline(f"{notation.mu} = {notation.scalar(functions.mu)}"))
    if functions.L is not sp.oo:
        properties.append(f"{inline('L')}-smooth")
        values.append(inline(f"L = {notation.scalar(functions.L)}"))
    if not properties:
        return f"convex {inline('f')}"
    return f"convex {inline('f')} that is {' and '.join(properties)}, with {' and '.join(values)}"


def span_in_words(span: Span, notation: Notation) -> str:
    start, time = notation.scalar(span.start), span.time
    if span.start == span.end:
        return notation.inline(f"{time} = {start}")
    if span.end is not sp.oo:
        return notation.inline(f"{start} < {time} < {notation.scalar(span.end)}")
    return notation.inline(f"{time} {notation.at_least if span.discrete else '>'} {start}")


def class_used(certificates: Iterable[Certificate]) -> FunctionClass:
    """The widest class for which all of them hold."""
    classes = [certificate.identity.claim.functions for certificate in certificates]
    return FunctionClass(max(each.mu for each in classes), min(each.L for each in classes))


class Argument:
    """Writes the paragraphs of one proof, and numbers its inequalities throughout."""

    def __init__(self, notation: Notation) -> None:
        self.notation = notation
        self._count = 0

    def of_energy(self, decision: Decision, floor: Floor | None) -> Iterator[str]:
        notation, statement = self.notation, decision.statement
        certificates = list(map(with_textbook_inequalities, decision.certificates))
        cases = [certificate.identity.claim.case for certificate in certificates]
        is_method = cases[-1].span.discrete
        used = class_used([*certificates, floor.certificate] if floor else certificates)
        times = notation.inline(f"k {notation.at_least} 0") if is_method else span_in_words(cases[-1].span, notation)
        yield self.scope(times, used, cases)
        yield self.conventions(statement.parameters, statement.positions, cases)
        if statement.energy is not None:
            yield from self.form("The energy is", "E", Writer(statement.energy, notation))
        for case, certificate in zip(cases, certificates, strict=True):
            writer = Writer(case, notation)
            yield from self.rule(self._step_opening(writer) if is_method else "The flow is", writer)
            change = f"E{notation.next} {notation.minus} E" if is_method else "dE/dt"
            yield from self.identity(certificate, change, writer, sign=-1)
        if floor is None:
            yield f"No bound on {notation.inline('F')} was found to follow from this energy."
        else:
            yield from self._rate(statement, floor)

    def scope(self, times: str, functions: FunctionClass, cases: Sequence[Case]) -> str:
        notation = self.notation
        function = class_in_words(functions, notation)
        if not cases[-1].span.discrete or any(_holds_hessian(case) for case in cases):
            function = f"twice differentiable {function}"
        elif functions.L is sp.oo:
            function = f"differentiable {function}"
        penalty = f", and every convex penalty {notation.inline(notation.penalty)}" if _is_composite(cases) else ""
        return f"This holds for {times}, in every dimension, for every {function}{penalty}."

    def conventions(self, parameters: Mapping[str, sp.Expr], positions: Sequence[str], cases: Sequence[Case]) -> str:
        notation, inline = self.notation, self.notation.inline
        values = [inline(f"{notation.name(name)} = {notation.scalar(value)}") for name, value in parameters.items()]
        sentences = [f"The parameters are read exactly as {_listed(values)}."] if values else []
        points = _listed([inline(name) for name in (*map(notation.name, positions), notation.numbered("x", 0))])
        sentences.append(f"The points {points} are measured from the minimiser {inline(notation.minimiser)}.")
        atoms = {atom for case in cases for value in case.rule.values() for atom in value.terms}
        if X_STAR in atoms or any(case.holds_minimiser for case in cases):
            sentences.append(f"As a vector, {inline(notation.minimiser)} is its place in the original coordinates.")
        if _is_composite(cases):
            slope = f"{notation.gradient}({notation.minimiser})"
            slope = f"{notation.numbered('s', 0)} = {slope}" if SLOPE in atoms else slope
            sentences.append(
                f"A linear term of slope {inline(slope)} is moved from {inline('f')} to {inline(notation.penalty)}, "
                f"and a constant is taken from each, so that each has the least value 0 there. The gap {inline('F')} "
                f"is their sum, and {inline(notation.subgradient)} is the subgradient that the proximal step supplies."
            )
        else:
            sentences.append(f"The gap is {inline(f'F = f {notation.minus} {notation.least}')}.")
        return " ".join(sentences)

    def form(self, opening: str, name: str, writer: Writer) -> Iterator[str]:
        lines = [writer.with_squares(name, writer.case.form)]
        yield f"{opening}\n{self.notation.display(lines + writer.definitions())}"

    def rule(self, opening: str, writer: Writer) -> Iterator[str]:
        notation, case = self.notation, writer.case
        mark = notation.next if case.span.discrete else notation.prime
        related = {name: value for name, value in case.state.items() if not value.equals(vector(name))}
        lines = [Line(notation.name(name), writer.vector_terms(value)) for name, value in related.items()]
        lines += [Line(notation.name(name) + mark, writer.vector_terms(value)) for name, value in case.rule.items()]
        yield f"{opening}\n{notation.display(lines + writer.definitions())}"

    def identity(
        self, certificate: Certificate, left: str, writer: Writer, *, sign: int, rest: str | None = None
    ) -> Iterator[str]:
        """`left` is the form of the case times −sign, so that it is a sum of terms of that sign."""
        notation, identity = self.notation, certificate.identity
        facts = writer.inequalities(identity, self._count + 1)
        lines = [writer.identity(identity, self._count + 1, sign, rest)]
        self._count += len(facts)
        is_short = sign < 0 and not writer.case.span.discrete and not identity.claim.curvatures
        if is_short and (expanded := writer.target(identity.claim)).terms != lines[0].terms:
            lines.insert(0, expanded)
        lines[0] = lines[0]._replace(left=left)
        if known := [*writer.definitions(), *facts]:
            yield f"We have\n{notation.display(known)}"
        yield f"{'Then, as no weight is negative,' if lines[-1].terms else 'Then'}\n{notation.display(lines)}"

    def _step_opening(self, writer: Writer) -> str:
        times = span_in_words(writer.case.span, self.notation)
        if writer.case.facts:
            conditions = _listed([writer.condition(fact) for fact in writer.case.facts])
            return f"For {times}, on the branch where {conditions}, the step is"
        return f"For {times} the step is"

    def _rate(self, statement: Statement, floor: Floor) -> Iterator[str]:
        notation, inline = self.notation, self.notation.inline
        certificate = with_textbook_inequalities(floor.certificate)
        case = certificate.identity.claim.case
        span, share = case.span, notation.term(floor.weight, "F", -1)
        if certificate.identity.multipliers:
            writer = Writer(case, notation)
            yield from self.identity(certificate, notation.sum(["+ E", share]), writer, sign=1)
            opening = "Hence"
        else:
            least = notation.sum([notation.term(floor.weight, "F", 1)])
            opening = f"Since {inline(f'E {notation.at_least} {least}')}, we have"
        start = "E(0)" if span.discrete else f"E({notation.scalar(span.start)})"
        times = span_in_words(replace(span, start=floor.start), notation)
        if not statement.is_finite_at_start:
            start, times = "E(s)", inline(f"t {notation.at_least} s > {notation.scalar(span.start)}")
        numerator, denominator = sp.fraction(factored(1 / floor.weight))
        bound = start if numerator == 1 else notation.factor(numerator) + start
        bound = bound if denominator == 1 else notation.quotient(bound, denominator)
        conclusion = f"{opening} {inline(f'F {notation.at_most} {bound}')} for {times}"
        if statement.first is None:
            yield f"{conclusion}."
        else:
            yield from self.form(f"{conclusion}, where", start, Writer(statement.first, notation))


def _listed(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def _holds_hessian(case: Case) -> bool:
    return any(isinstance(atom, HessianTimes) for value in case.rule.values() for atom in value.terms)


def _is_composite(cases: Sequence[Case]) -> bool:
    return any(point.function == "penalty" for case in cases for point in case.asked.values())
