"""Eliminates a method's state, which leaves linear relations among its iterates and its gradients alone."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import sympy as sp

from nsa_ode.symbolic.modified_equation.clock import Clock
from nsa_ode.symbolic.modified_equation.field import Coefficient, Field, over_a_field
from nsa_ode.symbolic.modified_equation.laurent import H
from nsa_ode.symbolic.modified_equation.steps import ANCHOR, Steps
from nsa_ode.symbolic.tracing import Free, Gradient, T, Vector


@dataclass(frozen=True)
class Location:
    """The sequence of the points at which the gradient with this number is taken."""

    point: int


Unknown: TypeAlias = str | Location  # a string is the sequence whose equation is sought
Source: TypeAlias = Unknown | Gradient  # or ANCHOR, the sequence that stays at x0


class Shifted(NamedTuple):
    """A sequence, so many steps ahead."""

    source: Source
    ahead: int


_Row: TypeAlias = dict[Free | Shifted, Coefficient]  # a Free atom is a vector of the present state


@dataclass(frozen=True)
class Relations:
    """For each unknown, a sum of shifted sequences that is zero; and the time that so many steps take."""

    rows: dict[Unknown, dict[Shifted, sp.Expr]]
    lags: list[sp.Expr]

    @property
    def symbols(self) -> set[sp.Symbol]:
        coefficients = [c for row in self.rows.values() for c in row.values()]
        return {symbol for expr in (*coefficients, *self.lags) for symbol in expr.free_symbols} - {H}


def relations_of(steps: Steps, clock: Clock, sequence: str) -> Relations:
    rule = steps.rule.map(clock.in_time)
    state = dict(rule.vectors)
    times = [T]
    for _ in state:  # a state of n vectors is gone from n + 1 iterates
        times.append(clock.next_time(steps).xreplace({T: times[-1]}))
    symbols = {H}.union(*(expr.free_symbols for expr in (*rule.coefficients(), *times)))
    points = {Location(number): row for number, row in rule.points}
    rows = over_a_field(symbols, lambda field: _Elimination(field, state, points, times).relations(sequence))
    furthest = max(shifted.ahead for row in rows.values() for shifted in row)
    return Relations(rows, [time - T for time in times[: furthest + 1]])


class _Elimination:
    """Gaussian elimination of the present state from the later values of each unknown, in turn."""

    def __init__(
        self, field: Field, state: dict[str, Vector], points: dict[Location, Vector], times: list[sp.Expr]
    ) -> None:
        self._field = field
        self._state = state
        self._points = points
        self._times = times
        self._pivots: dict[Free, _Row] = {}
        self._later_state = cache(self._state_ahead)

    def relations(self, sequence: str) -> dict[Unknown, dict[Shifted, sp.Expr]]:
        unknowns: list[Unknown] = [sequence, *self._points]
        return {unknown: self._relation(unknown) for unknown in unknowns}

    def _relation(self, unknown: Unknown) -> dict[Shifted, sp.Expr]:
        """The first combination of the unknown's shifts, and of earlier pivots, that is free of the state."""
        ahead = 0
        while True:
            if isinstance(unknown, Location):
                value = self._applied(self._points[unknown], ahead)
            else:
                value = self._later_state(unknown, ahead)
            row = value | {Shifted(unknown, ahead): -self._field.one}
            for atom, pivot in self._pivots.items():
                if atom in row:
                    row = self._combined([(self._field.one, row), (-row[atom] / pivot[atom], pivot)])
            remaining = [atom for atom in row if isinstance(atom, Free)]
            if not remaining:
                return {key: c.as_expr() for key, c in row.items() if isinstance(key, Shifted)}
            self._pivots[remaining[0]] = row
            ahead += 1

    def _state_ahead(self, name: str, ahead: int) -> _Row:
        return self._applied(self._state[name], ahead - 1) if ahead else {Free(name): self._field.one}

    def _applied(self, row: Vector, ahead: int) -> _Row:
        """A row of the step, as it is taken so many steps ahead."""
        parts: list[tuple[Coefficient, _Row]] = []
        for atom, expr in row.terms.items():
            factor = self._field.element(expr.xreplace({T: self._times[ahead]}))
            if atom == Free(ANCHOR):
                parts.append((factor, {Shifted(ANCHOR, 0): self._field.one}))
            elif isinstance(atom, Free):
                parts.append((factor, self._later_state(atom.name, ahead)))
            elif isinstance(atom, Gradient):
                parts.append((factor, {Shifted(atom, ahead): self._field.one}))
        return self._combined(parts)

    def _combined(self, parts: Iterable[tuple[Coefficient, _Row]]) -> _Row:
        total: _Row = {}
        for factor, row in parts:
            for key, c in row.items():
                total[key] = total.get(key, self._field.zero) + factor * c
        return {key: c for key, c in total.items() if c}
