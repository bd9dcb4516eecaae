"""`Proof`, the result of `certify`, and its printing as text and as LaTeX."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, TypeAlias

import sympy as sp

from discretizations.core.results import DynamicsInfo
from nsa_ode.printing.notation import LATEX, TEXT, Notation
from nsa_ode.problems import Problem
from nsa_ode.studies.certify.counterexamples import Bound
from nsa_ode.studies.energy import EnergyStudy
from nsa_ode.symbolic.lyapunov.parameter_range import ParameterRange
from nsa_ode.symbolic.lyapunov.problem import Assumption, LyapunovProblem
from nsa_ode.symbolic.lyapunov.prove import EnergyLowerBound, ProofResult
from nsa_ode.symbolic.lyapunov.report import ProofPrinter, class_in_words, span_in_words

Status: TypeAlias = Literal["proved", "refuted", "fails-pointwise", "undecided"]


class Printable:
    """A result that prints as a mathematical argument: as text, as LaTeX, and in a notebook."""

    notes: tuple[str, ...]
    _unpicklable: ClassVar[tuple[str, ...]]  # attributes that contain hooks or SymPy's fields

    def _paragraphs(self, notation: Notation) -> Iterator[str]:
        raise NotImplementedError

    def _written(self, notation: Notation) -> str:
        stored: dict[type, str] = vars(self).get("_stored", {})
        return stored.get(type(notation)) or "\n\n".join(self._paragraphs(notation))

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the printed argument, since the objects that it is printed from cannot be pickled."""
        stored = {type(notation): self._written(notation) for notation in (TEXT, LATEX)}
        return vars(self) | dict.fromkeys(self._unpicklable) | {"_stored": stored}

    def text(self) -> str:
        """The argument as plain text, without the notes."""
        return self._written(TEXT)

    def latex(self) -> str:
        """The argument as LaTeX, for the body of a document that loads amsmath."""
        return self._written(LATEX)

    def __repr__(self) -> str:
        return "\n\n".join([self.text(), *(f"Note: {note}" for note in self.notes)])

    def _repr_markdown_(self) -> str:
        body = self.latex().replace("\\[", "\n$$").replace("\\]", "$$").replace(r"\^{}", "^").replace("*", r"\*")
        return "\n\n".join([body, *(f"Note: {note}" for note in self.notes)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Proof(Printable):
    """Whether an energy never rises, for every function of a class. It is true in an `if` only when proved.

    Attributes:
        status: "proved" by the exact check; "refuted" by a run from the true start; "fails-pointwise" if some state
            makes the energy rise, but no run was found that reaches one; or "undecided".
        subject: The flow or the method.
        mu: The least curvature of the class.
        L: Its largest curvature.
        assume: The name of the class, which says what μ is the constant of.
        rate: If proved, a SymPy expression in t or k such that F ≤ rate·E(start). None if no such bound was found.
        counterexample: If refuted, a problem on which the energy rises.
        formula: Its function, as `problems.formula` and `--f` take it. For an operator it is a saddle function, as
            `problems.saddle` and `--saddle` take it.
        study: The `energy_study` that shows the rise. `plot.energy` and `plot.summary` draw it.
        range: With `over=`, the values of that parameter for which the energy is proved.
        valid_from: The step k or the time t from which the energy was examined. It is the start in `rate`.
        notes: Advice on what was asked.
    """

    status: Status
    subject: DynamicsInfo
    mu: float
    L: float
    assume: Assumption = "convex"
    rate: sp.Expr | None = None
    counterexample: Problem | None = None
    formula: str | None = None
    study: EnergyStudy | None = None
    range: ParameterRange | None = None
    valid_from: float = 0.0
    notes: tuple[str, ...] = ()
    _lyapunov: LyapunovProblem = field(repr=False)
    _result: ProofResult = field(repr=False)
    _lower_bound: EnergyLowerBound | None = field(default=None, repr=False)
    _bounds: Sequence[Bound] = field(default=(), repr=False)
    _unpicklable = ("_lyapunov", "_result", "_lower_bound")

    def __bool__(self) -> bool:
        return self.status == "proved"

    def _paragraphs(self, notation: Notation) -> Iterator[str]:
        if self._lyapunov.functions.is_operator:
            notation = notation.for_operators()
        energy = notation.prose(f"the {'candidate ' if self._lyapunov.is_candidate else ''}energy of {self.subject}")
        functions = class_in_words(self._lyapunov.functions, notation)
        if self.status == "proved":
            span = self._result.decrease.branches[0].span
            span = replace(span, end=self._result.decrease.branches[-1].span.end)
            is_partial = span.start != 0 or span.end is not sp.oo
            times = f" for {span_in_words(span, notation)}" if is_partial else ""
            yield f"Proved: {energy} never rises{times}{self._constants(notation)}."
            yield from ProofPrinter(notation).of_energy(self._result, self._lower_bound)
        elif self.status == "refuted":
            yield f"Refuted: {energy} rises for a {functions}."
            yield self._counterexample(notation)
        elif self.status == "fails-pointwise":
            yield f"Fails pointwise: {energy} rises in some state, for a {functions}."
            yield f"{self._witness(notation)} No run from the true start was found to rise, and there may be none."
        else:
            yield f"Undecided: {energy} was not proved for every {functions}."
            yield "Nor was a state or a run found in which it rises."
        if self.range is not None:
            beyond = "No proof of this kind exists for" if self.range.complete else "It may also hold for"
            yield (
                f"With the other parameters fixed, it is proved for {self.range.written(notation)}. "
                f"{beyond} other values."
            )

    def _constants(self, notation: Notation) -> str:
        """A clause with the μ and L that the hooks used. A proof for a wider class still depends on those."""
        symbols = {"mu": notation.mu, "L": "L"}
        given = sorted(self._result.decrease.constants.items(), reverse=True)
        values = [notation.inline(f"{symbols[name]} = {notation.scalar(value)}") for name, value in given]
        return f", with {' and '.join(values)} given to its hooks" if values else ""

    def _counterexample(self, notation: Notation) -> str:
        assert self.counterexample is not None and self.study is not None
        start = notation.inline(f"{notation.numbered('x', 0)} = {self.counterexample.x0[0]:g}")
        function, verdict = notation.typed(f"f(x) = {self.formula}"), notation.prose(str(self.study.verdict))
        if self._lyapunov.functions.is_operator:
            function = f"the saddle function {notation.typed(str(self.formula))}"
            start = notation.inline(f"(x, y) = ({self.counterexample.x0[0]:g}, 0)")
        sentence = f"On {function}, from {start}, it {verdict}."
        bounds = [notation.inline(bound.written(notation)) for bound in self._bounds]
        if self.assume == "convex":
            return sentence
        return f"{sentence} That lies in the class, since {' and '.join(bounds)}."

    def _witness(self, notation: Notation) -> str:
        witness = self._result.witness
        assert witness is not None
        if witness.time is None:
            return f"A term of {notation.inline('dE/dt')} grows with the curvature, which the class does not bound."
        time = self._result.decrease.branches[0].span.time
        return f"Such a state was checked exactly at {notation.inline(f'{time} = {float(witness.time):g}')}."
