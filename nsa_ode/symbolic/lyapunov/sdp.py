"""Semidefinite programs (SDPs) that suggest multipliers. No result of this module counts as a proof.

`solve_sdp` calls Clarabel in floating point. `ExactSDP` rounds its solution to exact numbers, and uses facial reduction
where the feasible set has no interior, as it has none for a tight proof. `require_nonpositive` poses the search for
multipliers that are polynomials in u as such a program.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
from sympy.polys.fields import FracElement
from sympy.polys.rings import PolyElement

from discretizations.core.arrays import Array
from nsa_ode.symbolic.lyapunov.exact_arithmetic import (
    ONE,
    Affine,
    Constant,
    LinearEquations,
    RationalFunctionField,
    common_denominator,
    ldl_squares,
    linear_combination,
)
from nsa_ode.symbolic.lyapunov.inequalities import ExactForm, atoms_of, values_of
from nsa_ode.symbolic.tracing import Atom, Inner, Quantity

Block: TypeAlias = list[list[Affine]]

_MAX_FACIAL_REDUCTIONS = (  # each removes at least one dimension; the catalogue needs at most four
    12  # of finding a face; each removes at least one dimension, and the catalogue needs at most four
)
_MAX_MARGIN = 0.01  # a larger least eigenvalue does not help rounding, and drives the unknowns to their bounds
_INFEASIBLE = -1e-6  # a least eigenvalue below this means infeasible; the solver's tolerance is 1e-8
# Smaller eigenvalues count as 0. Without an interior point, the solver attains only half of its digits.
_NULL_EIGENVALUE = 1e-5
_NULL_DENOMINATOR = 50  # a null vector has about four correct digits, which identify no larger denominator
# For rounding the point of least cost, which is not worth longer fractions.
_SIMPLE_DENOMINATORS = (1, 2, 4, 12, 20, 100, 10**3)
_DENOMINATORS = (*_SIMPLE_DENOMINATORS, 10**4, 10**6, 10**8)
_RANK_RTOL = 1e-10  # for numerical rank and semidefiniteness, on data that are exact up to rounding


class SDPSolution(NamedTuple):
    x: Array
    solved: bool  # to the solver's full tolerance
    usable: bool  # not found infeasible, and finite, which is enough for a guess


def solve_sdp(
    cost: Array, *, zero: Sequence[Array] = (), nonnegative: Sequence[Array] = (), semidefinite: Sequence[Array] = ()
) -> SDPSolution:
    """Minimise cost·x subject to constraints Σ x[i]·A[i] + A[-1] in a cone, where each A is one of the given arrays.

    The A[i] are vectors for the cones `zero` and `nonnegative`, and symmetric matrices for `semidefinite`.
    """
    import clarabel
    from scipy import sparse

    cones = [
        *(clarabel.ZeroConeT(block.shape[1]) for block in zero),
        *(clarabel.NonnegativeConeT(block.shape[1]) for block in nonnegative),
        *(clarabel.PSDTriangleConeT(block.shape[1]) for block in semidefinite),
    ]
    slices = np.hstack([*zero, *nonnegative, *map(_triangle, semidefinite)])
    if not np.isfinite(slices).all():
        return SDPSolution(np.zeros(len(cost)), solved=False, usable=False)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    no_quadratic = sparse.csc_matrix((len(cost), len(cost)))
    constraints = sparse.csc_matrix(-slices[:-1].T)
    result = clarabel.DefaultSolver(no_quadratic, cost, constraints, slices[-1], cones, settings).solve()
    x, status = np.array(result.x), str(result.status)
    return SDPSolution(x, solved=status == "Solved", usable="Infeasible" not in status and bool(np.isfinite(x).all()))


def _triangle(matrices: Array) -> Array:
    """Clarabel's vectorisation of symmetric matrices: one triangle, with off-diagonal entries times √2."""
    rows, columns = np.tril_indices(matrices.shape[1])
    return matrices[:, rows, columns] * np.where(rows == columns, 1.0, 2**0.5)


@dataclass(frozen=True)
class FloatSDP:
    """An SDP in floating point, with arrays laid out as for `solve_sdp`."""

    equations: Array
    blocks: list[Array]

    def minimise(self, cost: Array, limits: Array) -> SDPSolution:
        """Minimise cost·x subject to the program and to the further linear constraints `limits` ≥ 0."""
        scalars = [block[:, 0] for block in self.blocks if block.shape[1] == 1]
        matrices = [block for block in self.blocks if block.shape[1] > 1]
        zero = [self.equations] if self.equations.size else []
        return solve_sdp(cost, zero=zero, nonnegative=[np.hstack([limits, *scalars])], semidefinite=matrices)


def box(count: int, bounded: int, bound: float) -> Array:
    """The linear constraints |x[i]| ≤ bound on the first `bounded` of `count` unknowns."""
    chosen = np.eye(count, bounded)
    return np.vstack([np.hstack([chosen, -chosen]), np.full(2 * bounded, bound)])


class ExactSDP:
    """A feasibility SDP with exact data: each of `equations` must be 0, and each of `blocks` positive semidefinite."""

    def __init__(self, field: RationalFunctionField) -> None:
        self.field = field
        self.count = 0
        self.equations: list[Affine] = []
        self.blocks: list[Block] = []

    def unknown(self, *, nonnegative: bool = False) -> int:
        """Add an unknown, and return its index."""
        self.count += 1
        if nonnegative:
            self.blocks.append([[{self.count - 1: self.field.constants.one}]])
        return self.count - 1

    def floats(self) -> FloatSDP:
        unknowns = range(self.count)
        blocks = [self._array(block, unknowns) for block in self.blocks]
        return FloatSDP(self._array([self.equations], unknowns)[:, 0], blocks)

    def solve(self, bound: float, cost: Affine | None = None, also: Sequence[Affine] = ()) -> list[Constant] | None:
        """An exact feasible point with a low `cost`, or None if none is found.

        The equations, with those in `also`, are eliminated exactly. The free unknowns, bounded by `bound`, are found
        numerically and rounded to fractions. If no rounding is feasible, the numerical null vectors of the blocks are
        rounded and imposed as further equations (facial reduction), and the search is repeated.
        """
        equations = LinearEquations(self.field.constants.one)
        pending = [*also, *self.equations]
        for _ in range(_MAX_FACIAL_REDUCTIONS):
            if not all(map(equations.add, pending)) or not equations.add_forced(self.blocks):
                return None
            free = [unknown for unknown in range(self.count) if unknown not in equations.solved]
            blocks = [[[equations.reduced(entry) for entry in row] for row in block] for block in self.blocks]
            blocks = [part for block in blocks if (part := self._independent_part(block, free))]
            floats = FloatSDP(np.zeros((len(free) + 1, 0)), [self._array(block, free) for block in blocks])
            centre, margin = _max_margin_point(floats, bound)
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
                for equation in self._face_equations(block, _at(array, centre))
            ]
            if not pending:
                return None
        return None

    def _array(self, block: Sequence[Sequence[Affine]], unknowns: Sequence[int]) -> Array:
        indices = {unknown: index for index, unknown in enumerate([*unknowns, ONE])}
        array = np.zeros((len(indices), len(block), len(block[0])))
        for i, row in enumerate(block):
            for j, entry in enumerate(row):
                for unknown, value in entry.items():
                    array[indices[unknown], i, j] = self.field.as_float(value)
        return array

    def _independent_part(self, block: Block, free: Sequence[int]) -> Block:
        """The block without its linearly dependent rows and columns, which would make it always singular."""
        columns = self._array(block, free).reshape(-1, len(block))
        kept: list[int] = []
        for i in range(len(block)):
            if np.linalg.matrix_rank(columns[:, [*kept, i]], rtol=_RANK_RTOL) > len(kept):
                kept.append(i)
        return [[block[i][j] for j in kept] for i in kept]

    def _values(self, equations: LinearEquations, chosen: dict[int, Fraction]) -> list[Constant]:
        known = {unknown: self.field.rational(value) for unknown, value in chosen.items()}
        known[ONE] = self.field.constants.one
        known |= {unknown: self._value(affine, known) for unknown, affine in equations.solved.items()}
        return [known[unknown] for unknown in range(self.count)]

    def _value(self, affine: Affine, known: dict[int, Constant]) -> Constant:
        return sum((weight * known[unknown] for unknown, weight in affine.items()), self.field.constants.zero)

    def _holds(self, values: list[Constant]) -> bool:
        """Whether every block is positive semidefinite at these values, exactly."""
        known = dict(enumerate(values)) | {ONE: self.field.constants.one}
        for block in sorted(self.blocks, key=len):
            found = ldl_squares([[self._value(entry, known) for entry in row] for row in block])
            if found is None or any(self.field.sign(square.weight) < 0 for square in found):
                return False
        return True

    def _face_equations(self, block: Block, matrix: Array) -> Iterator[Affine]:
        """The equations block·v = 0, for each numerical null vector v rounded to simple numbers."""
        from scipy.linalg import qr

        eigenvalues, vectors = np.linalg.eigh(matrix)
        null = vectors[:, eigenvalues < _NULL_EIGENVALUE].T
        if not len(null):
            return
        # Only in echelon form are the entries of a basis likely to be simple.
        pivots = qr(null, pivoting=True)[2][: len(null)]
        for vector in np.linalg.solve(null[:, pivots], null):
            exact = [self._simple_number(entry) for entry in vector]
            yield from (linear_combination(zip(exact, row, strict=True)) for row in block)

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


def _max_margin_point(floats: FloatSDP, bound: float) -> tuple[Array, float]:
    """The x that maximises the least eigenvalue over all blocks, and that eigenvalue (the margin)."""
    count = len(floats.equations) - 1
    # The margin is one more unknown, which is subtracted from every diagonal.
    blocks = [np.insert(block, count, -np.eye(block.shape[1]), axis=0) for block in floats.blocks]
    cap = np.zeros((count + 2, 1))
    cap[count:, 0] = -1.0, _MAX_MARGIN
    cost = np.append(np.zeros(count), -1.0)
    solution = FloatSDP(np.zeros((count + 2, 0)), blocks).minimise(cost, np.hstack([box(count + 1, count, bound), cap]))
    return solution.x[:-1], float(solution.x[-1]) if solution.usable else -np.inf


def _roundings(x: Array, floats: FloatSDP, denominators: Sequence[int]) -> Iterator[list[Fraction]]:
    """Rational points near x, simplest first, without those that are already infeasible in floating point."""
    if not np.isfinite(x).all():
        return
    for denominator in denominators:
        fractions = [Fraction(value).limit_denominator(denominator) for value in x]
        matrices = (_at(block, np.array(fractions, dtype=float)) for block in floats.blocks)
        if all(np.linalg.eigvalsh(matrix)[0] >= -_RANK_RTOL * (1 + abs(matrix).max()) for matrix in matrices):
            yield fractions


@dataclass(frozen=True)
class PolynomialMultipliers:
    """Multipliers with unknown coefficients: λᵢ(u) = factors[i]·Σⱼ x[unknowns[i][j]]·uʲ."""

    field: RationalFunctionField
    unknowns: Mapping[int, Sequence[int]]
    factors: Mapping[int, FracElement]

    def at(self, x: Sequence[Constant]) -> dict[int, FracElement]:
        field, found = self.field, {}
        for index, unknowns in self.unknowns.items():
            terms = (field.constant(x[unknown]) * field.u**power for power, unknown in enumerate(unknowns))
            found[index] = self.factors[index] * sum(terms, field.zero)
        return found


def require_nonpositive(
    program: ExactSDP, parts: Mapping[int, ExactForm], inequalities: Mapping[int, ExactForm], lift: int = 0
) -> PolynomialMultipliers:
    """Add to the program the constraint Σ x[n]·parts[n] + Σ λᵢ(u)·inequalities[i] ≤ 0, for new λᵢ ≥ 0.

    Denominators are cleared, and the constraint is imposed on the coefficient of each power of u, which is sufficient
    for all u > 0. Multiplying by (1 + u)^lift first, as in Pólya's theorem, makes that less conservative.
    """
    field = program.field
    factor = (
        common_denominator(field, (each for form in parts.values() for each in form.values())) * (1 + field.u) ** lift
    )
    terms = [(unknown, 0, _polynomials(field, form, factor)) for unknown, form in parts.items()]
    top = max(_degree(polynomials) for _, _, polynomials in terms)
    unknowns, factors = {}, {}
    for index, form in inequalities.items():
        denominator = common_denominator(field, form.values())
        polynomials = _polynomials(field, form, denominator)
        unknowns[index] = [program.unknown(nonnegative=True) for _ in range(max(top - _degree(polynomials), 0) + 1)]
        factors[index] = denominator / factor
        terms += [(unknown, shift, polynomials) for shift, unknown in enumerate(unknowns[index])]

    by_power: dict[int, dict[Quantity, Affine]] = {}
    for unknown, shift, polynomials in terms:
        for quantity, polynomial in polynomials.items():
            for (power,), coefficient in polynomial.items():
                by_power.setdefault(power + shift, {}).setdefault(quantity, {})[unknown] = coefficient
    everything = [*parts.values(), *inequalities.values()]
    atoms, values = atoms_of(everything), values_of(everything)
    for _, at_power in sorted(by_power.items()):
        program.equations += [at_power[value] for value in values if value in at_power]
        if atoms:
            program.blocks.append([[_negated_entry(field, at_power, a, b) for b in atoms] for a in atoms])
    return PolynomialMultipliers(field, unknowns, factors)


def _negated_entry(field: RationalFunctionField, form: Mapping[Quantity, Affine], a: Atom, b: Atom) -> Affine:
    """Minus the entry (a, b) of the symmetric matrix of a form."""
    return linear_combination([(field.rational(Fraction(-1, 1 if a == b else 2)), form.get(Inner(a, b), {}))])


def _polynomials(field: RationalFunctionField, form: ExactForm, factor: FracElement) -> dict[Quantity, PolyElement]:
    cleared = {quantity: element * factor for quantity, element in form.items()}
    return {quantity: field.sampled(each.numer.exquo(each.denom)) for quantity, each in cleared.items()}


def _degree(polynomials: Mapping[Quantity, PolyElement]) -> int:
    return max((polynomial.degree() for polynomial in polynomials.values()), default=0)
