"""Semidefinite programs with exact data: solved in floating point, then rounded to a point that is checked exactly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from typing import TypeAlias

import numpy as np

from discretizations.core.arrays import Array
from nsa_ode.symbolic.lyapunov import sdp
from nsa_ode.symbolic.lyapunov.algebra import ONE, Affine, Equations, combination, squares
from nsa_ode.symbolic.lyapunov.numbers import Constant, Field

Block: TypeAlias = list[list[Affine]]

_ROUNDS = 12  # of finding a face; each removes at least one dimension, and the catalogue needs at most four
_MOST_MARGIN = 0.01  # more room than this buys nothing, and drives the unknowns to their bounds
_INFEASIBLE = -1e-6  # a margin below this is no error of the solver, whose tolerance is 1e-8
_NULL = 1e-5  # an eigenvalue below this is taken as 0. Without an interior, a solver gets half of its digits
_NULL_DENOMINATOR = 50  # so a null vector, good to about four digits, can name only so simple a fraction
_SIMPLE_DENOMINATORS = (1, 2, 4, 12, 20, 100, 10**3)  # a lower cost is not worth longer fractions than these
_DENOMINATORS = (*_SIMPLE_DENOMINATORS, 10**4, 10**6, 10**8)
_RANK = 1e-10  # relative size of a column that depends on others, in data that are exact to rounding


@dataclass(frozen=True)
class Floats:
    """A program in floating point, laid out as `sdp.minimise` takes it."""

    equations: Array
    blocks: list[Array]

    def minimise(self, cost: Array, limits: Array) -> sdp.Solution:
        """Subject to the program, and to `limits` ≥ 0."""
        scalars = [block[:, 0] for block in self.blocks if block.shape[1] == 1]
        matrices = [block for block in self.blocks if block.shape[1] > 1]
        zero = [self.equations] if self.equations.size else []
        return sdp.minimise(cost, zero=zero, nonnegative=[np.hstack([limits, *scalars])], semidefinite=matrices)


def box(count: int, bounded: int, bound: float) -> Array:
    """The limits |x[i]| ≤ bound on the first `bounded` of `count` unknowns."""
    chosen = np.eye(count, bounded)
    return np.vstack([np.hstack([chosen, -chosen]), np.full(2 * bounded, bound)])


class Program:
    """Unknown numbers, for which each of the `equations` must be 0 and each of the `blocks` semidefinite."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.count = 0
        self.equations: list[Affine] = []
        self.blocks: list[Block] = []

    def unknown(self, *, nonnegative: bool = False) -> int:
        self.count += 1
        if nonnegative:
            self.blocks.append([[{self.count - 1: self.field.constants.one}]])
        return self.count - 1

    def floats(self) -> Floats:
        unknowns = range(self.count)
        blocks = [self._array(block, unknowns) for block in self.blocks]
        return Floats(self._array([self.equations], unknowns)[:, 0], blocks)

    def solve(self, bound: float, cost: Affine | None = None, also: Sequence[Affine] = ()) -> list[Constant] | None:
        """An exact solution that `also` obeys these equations, with a low `cost`, among unknowns up to `bound`."""
        equations = Equations(self.field.constants.one)
        pending = [*also, *self.equations]
        for _ in range(_ROUNDS):
            if not all(map(equations.add, pending)) or not equations.add_forced(self.blocks):
                return None
            free = [unknown for unknown in range(self.count) if unknown not in equations.solved]
            blocks = [[[equations.reduced(entry) for entry in row] for row in block] for block in self.blocks]
            blocks = [part for block in blocks if (part := self._independent_part(block, free))]
            floats = Floats(np.zeros((len(free) + 1, 0)), [self._array(block, free) for block in blocks])
            centre, margin = _deepest_point(floats, bound)
            if margin < _INFEASIBLE:
                return None
            guesses = _roundings(centre, floats, _DENOMINATORS)
            if cost is not None and free:
                goal = self._array([[equations.reduced(cost)]], free)[:-1, 0, 0]
                cheapest = floats.minimise(goal, box(len(free), len(free), bound)).x
                guesses = chain(_roundings(cheapest, floats, _SIMPLE_DENOMINATORS), guesses)
            for fractions in guesses:
                values = self._values(equations, dict(zip(free, fractions, strict=True)))
                if self._holds(values):
                    return values
            pending = [
                equation
                for block, array in zip(blocks, floats.blocks, strict=True)
                for equation in self._face(block, _at(array, centre))
            ]
            if not pending:
                return None
        return None

    def _array(self, block: Sequence[Sequence[Affine]], unknowns: Sequence[int]) -> Array:
        places = {unknown: place for place, unknown in enumerate([*unknowns, ONE])}
        array = np.zeros((len(places), len(block), len(block[0])))
        for i, row in enumerate(block):
            for j, entry in enumerate(row):
                for unknown, value in entry.items():
                    array[places[unknown], i, j] = self.field.as_float(value)
        return array

    def _independent_part(self, block: Block, free: Sequence[int]) -> Block:
        """Without the rows that are sums of others for all values of the unknowns: they would allow no margin."""
        columns = self._array(block, free).reshape(-1, len(block))
        kept: list[int] = []
        for i in range(len(block)):
            if np.linalg.matrix_rank(columns[:, [*kept, i]], rtol=_RANK) > len(kept):
                kept.append(i)
        return [[block[i][j] for j in kept] for i in kept]

    def _values(self, equations: Equations, chosen: dict[int, Fraction]) -> list[Constant]:
        known = {unknown: self.field.rational(value) for unknown, value in chosen.items()}
        known[ONE] = self.field.constants.one
        known |= {unknown: self._value(affine, known) for unknown, affine in equations.solved.items()}
        return [known[unknown] for unknown in range(self.count)]

    def _value(self, affine: Affine, known: dict[int, Constant]) -> Constant:
        return sum((weight * known[unknown] for unknown, weight in affine.items()), self.field.constants.zero)

    def _holds(self, values: list[Constant]) -> bool:
        known = dict(enumerate(values)) | {ONE: self.field.constants.one}
        for block in sorted(self.blocks, key=len):
            found = squares([[self._value(entry, known) for entry in row] for row in block])
            if found is None or any(self.field.sign(square.weight) < 0 for square in found):
                return False
        return True

    def _face(self, block: Block, matrix: Array) -> Iterator[Affine]:
        """Equations which say that the numerical null vectors of a block, rounded, are exact ones."""
        from scipy.linalg import qr

        eigenvalues, vectors = np.linalg.eigh(matrix)
        null = vectors[:, eigenvalues < _NULL].T
        if not len(null):
            return
        # Only in echelon form are the entries of a basis likely to be simple.
        pivots = qr(null, pivoting=True)[2][: len(null)]
        for vector in np.linalg.solve(null[:, pivots], null):
            exact = [self._simple_number(entry) for entry in vector]
            yield from (combination(zip(exact, row, strict=True)) for row in block)

    def _simple_number(self, value: float) -> Constant:
        """A simple fraction near the value, or a simple multiple of a surd if that comes nearer."""
        field = self.field
        units = [field.constants.one, *map(field.number, field.surds)]
        candidates = [
            unit * field.rational(Fraction(value / field.as_float(unit)).limit_denominator(_NULL_DENOMINATOR))
            for unit in units
        ]
        return min(candidates, key=lambda candidate: abs(field.as_float(candidate) - value))


def _at(array: Array, x: Array) -> Array:
    return np.tensordot(np.append(x, 1.0), array, 1)


def _deepest_point(floats: Floats, bound: float) -> tuple[Array, float]:
    """The x at which the least eigenvalue of all the blocks is largest, and that eigenvalue."""
    count = len(floats.equations) - 1
    # The margin is one more unknown, which is taken off every diagonal.
    blocks = [np.insert(block, count, -np.eye(block.shape[1]), axis=0) for block in floats.blocks]
    cap = np.zeros((count + 2, 1))
    cap[count:, 0] = -1.0, _MOST_MARGIN
    cost = np.append(np.zeros(count), -1.0)
    solution = Floats(np.zeros((count + 2, 0)), blocks).minimise(cost, np.hstack([box(count + 1, count, bound), cap]))
    return solution.x[:-1], float(solution.x[-1]) if solution.usable else -np.inf


def _roundings(x: Array, floats: Floats, denominators: Sequence[int]) -> Iterator[list[Fraction]]:
    """Rational points near x, simplest first, less those that fail in floating point already."""
    if not np.isfinite(x).all():
        return
    for denominator in denominators:
        fractions = [Fraction(value).limit_denominator(denominator) for value in x]
        matrices = (_at(block, np.array(fractions, dtype=float)) for block in floats.blocks)
        if all(np.linalg.eigvalsh(matrix)[0] >= -_RANK * (1 + abs(matrix).max()) for matrix in matrices):
            yield fractions
