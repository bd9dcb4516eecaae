"""What the page may choose from. It sends keys, which mean only what these tables say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np

import discretizations as dz
from discretizations.core.errors import InputError, unknown
from nsa_ode import flows, problems
from nsa_ode.flows import Flow
from nsa_ode.problems import Problem
from nsa_ode.studies.pairing.choice import FlowEntry
from nsa_ode.studies.pairing.parameters import Values

Entry = TypeVar("Entry")

FORMULA = "formula"  # the key of the problem that is typed
FIRST_PROBLEM = "softmax"  # two variables, and flows that visibly differ
MOST_LETTERS = 400  # of a typed formula: SymPy cannot be interrupted, and takes seconds over a longer one
_DERIVED = ("derived-1", "derived", "derived-3", "derived-4")
_PROBLEMS_KEPT = 8  # each holds its minimum, which would else be sought at every move of a slider


@dataclass(frozen=True)
class Offer(Generic[Entry]):
    """An entry of the menu, with its name on the page and the Python expression that stands for it."""

    entry: Entry
    title: str
    code: str


class Request(NamedTuple):
    """The state of the controls. None leaves the choice to the studies."""

    problem: str
    formula: str
    x0: tuple[float, ...] | None
    method: str | None
    flows: tuple[str, ...] | None
    values: Values
    steps: int

    @property
    def posed(self) -> tuple[str, str]:
        """What tells its problem from another, wherever they start."""
        return self.problem, self.formula if self.problem == FORMULA else ""


@dataclass(frozen=True)
class Own:
    """What the user started the explorer with. A name is that of an entry of the catalogue."""

    problem: str | Offer[Problem] | None = None
    formula: str | None = None
    x0: tuple[float, ...] | None = None
    method: str | Offer[dz.Method | type[dz.Method]] | None = None
    flows: Sequence[str | Offer[FlowEntry | type[Flow]]] | None = None
    values: Values = field(default_factory=dict)
    steps: int | None = None


class Menu:
    """The catalogue, after the user's own entries."""

    def __init__(self, own: Own) -> None:
        self.own = own
        self.methods: dict[str, Offer[dz.Method | type[dz.Method]]] = {}
        self.flows: dict[str, Offer[FlowEntry | type[Flow]]] = {}
        self.problem_titles: dict[str, str] = {}
        if isinstance(own.problem, Offer):
            self.problem_titles[own_key(0)] = own.problem.title
        if isinstance(own.method, Offer):
            self.methods[own_key(0)] = own.method
        for index, offer in enumerate(own.flows or ()):
            if isinstance(offer, Offer):
                self.flows[own_key(index)] = offer

        self.problem_titles[FORMULA] = "the formula below"
        self.problem_titles |= {name: name for name in problems.CATALOGUE}
        self.methods |= {name: Offer(kind, name, f"dz.{kind.__name__}") for name, kind in dz.CATALOGUE.items()}
        self.flows |= {name: Offer(name, name, repr(name)) for name in (*_DERIVED, *flows.CATALOGUE)}
        self._unmoved = lru_cache(_PROBLEMS_KEPT)(self._build)
        self._moved = lru_cache(_PROBLEMS_KEPT)(self._move)

    def problem(self, request: Request) -> Offer[Problem]:
        """The problem that is asked for. Its code leaves out a start that was moved."""
        return self._unmoved(*request.posed) if request.x0 is None else self._moved(*request.posed, request.x0)

    def _build(self, key: str, formula: str) -> Offer[Problem]:
        title = chosen(self.problem_titles, key, "problem")
        if key == FORMULA:
            if len(formula) > MOST_LETTERS and formula != self.own.formula:
                raise InputError(
                    f"The page takes formulas of up to {MOST_LETTERS} letters. Give a longer one with --f."
                )
            return Offer(problems.formula(formula), title, f"problems.formula({formula!r})")
        if isinstance(self.own.problem, Offer) and key == own_key(0):
            return self.own.problem
        return Offer(problems.named(key), title, f"problems.named({key!r})")

    def _move(self, key: str, formula: str, x0: tuple[float, ...]) -> Offer[Problem]:
        offer = self._unmoved(key, formula)
        problem = offer.entry
        return Offer(problem.starting_at(problem._layout.restore(np.array(x0))), offer.title, offer.code)


def own_key(index: int) -> str:
    """The key of one of the user's entries. No name in a catalogue has a space."""
    return f"own {index}"


def chosen(table: Mapping[str, Entry], key: str, what: str) -> Entry:
    if key not in table:
        raise unknown(what, key, table)
    return table[key]
