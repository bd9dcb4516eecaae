"""Exact linear algebra over any field: sums of squares by LDLᵀ, and sparse linear equations."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

Exact: TypeAlias = Any  # an element of any of SymPy's fields
Affine: TypeAlias = dict[int, Exact]  # the coefficient of each unknown, and under ONE the constant; no zeros
Key = TypeVar("Key", bound=Hashable)

ONE = -1


def combination(parts: Iterable[tuple[Exact, Mapping[Key, Exact]]]) -> dict[Key, Exact]:
    """Σ weight·part, where each part maps keys to coefficients. What cancels is left out."""
    total: dict[Key, Exact] = {}
    for weight, part in parts:
        if not weight:
            continue
        for key, coefficient in part.items():
            total[key] = total[key] + weight * coefficient if key in total else weight * coefficient
    return {key: coefficient for key, coefficient in total.items() if coefficient}


class Square(NamedTuple):
    """weight·(Σ row[i]·vᵢ)²."""

    weight: Exact
    row: tuple[Exact, ...]


def squares(matrix: Sequence[Sequence[Exact]]) -> list[Square] | None:
    """A symmetric matrix as a weighted sum of squares. It is ≥ 0 if and only if each weight is.

    None if a zero on the diagonal has something left in its row, which makes the matrix indefinite.
    """
    rest = [list(row) for row in matrix]
    found = []
    for i, row in enumerate(rest):
        pivot = row[i]
        if not pivot:
            if any(row):
                return None
            continue
        scaled = tuple(entry / pivot for entry in row)
        found.append(Square(pivot, scaled))
        for j in range(i + 1, len(rest)):
            if row[j]:
                rest[j] = [entry - row[j] * share for entry, share in zip(rest[j], scaled, strict=True)]
    return found


class Equations:
    """Linear equations, solved as they come: each expresses one more unknown by those that are still free."""

    def __init__(self, one: Exact) -> None:
        self._one = one
        self.solved: dict[int, Affine] = {}

    def reduced(self, affine: Affine) -> Affine:
        """The same expression in the free unknowns."""
        return combination(
            (weight, self.solved.get(unknown, {unknown: self._one})) for unknown, weight in affine.items()
        )

    def add(self, affine: Affine) -> bool:
        """Require that `affine` is 0. False if that contradicts the equations so far.

        It is solved for its last unknown, so that the first ones stay free.
        """
        rest = self.reduced(affine)
        if not rest:
            return True
        unknown = max(rest)
        if unknown == ONE:
            return False
        pivot = rest.pop(unknown)
        self.solved[unknown] = {other: -weight / pivot for other, weight in rest.items()}
        for other, value in self.solved.items():
            if unknown in value:
                self.solved[other] = self.reduced(value)
        return True

    def add_forced(self, blocks: Sequence[Sequence[Sequence[Affine]]]) -> bool:
        """Add what follows if each block is semidefinite: a zero on its diagonal forces that row to be zero."""
        rows = [(row[i], row) for block in blocks for i, row in enumerate(block)]
        while True:
            vanishes = [not self.reduced(diagonal) for diagonal, _ in rows]
            if not any(vanishes):
                return True
            if not all(self.add(entry) for zero, (_, row) in zip(vanishes, rows, strict=True) if zero for entry in row):
                return False
            rows = [pair for zero, pair in zip(vanishes, rows, strict=True) if not zero]
