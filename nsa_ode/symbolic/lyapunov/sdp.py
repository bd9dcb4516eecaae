"""Semidefinite programs (SDPs) that suggest multipliers. No result of this module counts as a proof.

`solve_sdp` calls Clarabel in floating point. `ExactSDP` rounds its solution to exact numbers, and uses facial reduction
where the feasible set has no interior, as it has none for a tight proof. `require_nonpositive` poses the search for
multipliers that are polynomials in u as such a program.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from itertools import chain, combinations_with_replacement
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
_TOLERANCE = 1e-8  # Clarabel's default
_MAX_ITERATIONS = 60  # a program that the solver can solve at all takes about 20
_MARGIN_TOLERANCE = 1e-10  # null vectors get only about half of the solver's digits, so it is asked for more
# The margin is the least eigenvalue of all blocks, when their mean diagonal entry is 1. Above the first value a point
# is interior, and below the second there is no feasible point.
_INTERIOR, _EXTERIOR = 2e-8, -1e-5
_DUAL_RANGE = 1e-4  # an eigenvalue of the dual solution below this fraction of the largest is never taken as nonzero
_DUAL_NOISE = 1e-9  # and all those below this fraction are alike
_ON_AXIS = 1e-6  # a coordinate axis lies in a null space if the square of its distance from it is below this
_NULL_ERRORS = (3e-2, 1e-2, 3e-3, 1e-3, 2e-4, 2e-5)  # the error of a null vector varies this widely
_LEAST_NULL_ERROR = 1e-6
# Bounds q²·|x − p/q| for a guess at a null vector. Every x has fractions for which that is below 1.
_MAX_SCALED_ERROR = 0.2
_GUESSES = 3  # the roundings of a null space that are tried, best first
_MAX_FACES = 20  # the roundings that one reduction may try in all
_MAX_GROWTH = 100  # an optimum is sought among points whose trace is at most this multiple of the centre's
_GRIDS = (1, 4, 12, 120, 10**3, 10**4, 10**6, 10**8, 10**11)  # the denominators to which an interior point is rounded
_DEFINITE = 1e-11  # an eigenvalue above this is positive, whatever the rounding of entries of moderate size
_RANK_RTOL = 1e-10  # for numerical rank and semidefiniteness, on data that are exact up to rounding


class SDPSolution(NamedTuple):
    x: Array
    solved: bool  # to the solver's full tolerance
    usable: bool  # not found infeasible, and finite, which is enough for a guess
    dual: Array  # one entry for each row of the constraints


def solve_sdp(
    cost: Array,
    *,
    zero: Sequence[Array] = (),
    nonnegative: Sequence[Array] = (),
    semidefinite: Sequence[Array] = (),
    tolerance: float = _TOLERANCE,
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
        return SDPSolution(np.zeros(len(cost)), solved=False, usable=False, dual=np.zeros(slices.shape[1]))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    if tolerance < _TOLERANCE:
        settings.max_iter = _MAX_ITERATIONS
        settings.chordal_decomposition_enable = False  # the dual matrices are needed whole
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    no_quadratic = sparse.csc_matrix((len(cost), len(cost)))
    constraints = sparse.csc_matrix(-slices[:-1].T)
    result = clarabel.DefaultSolver(no_quadratic, cost, constraints, slices[-1], cones, settings).solve()
    x, status = np.array(result.x), str(result.status)
    usable = "Infeasible" not in status and bool(np.isfinite(x).all())
    return SDPSolution(x, solved=status == "Solved", usable=usable, dual=np.array(result.z))


def _triangle(matrices: Array) -> Array:
    """Clarabel's vectorisation of symmetric matrices: one triangle, with off-diagonal entries times √2."""
    rows, columns, weights = _triangle_entries(matrices.shape[1])
    return matrices[:, rows, columns] * weights


@cache
def _triangle_entries(size: int) -> tuple[Array, Array, Array]:
    rows, columns = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, 2**0.5)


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


def simplest_fraction(low: float, high: float) -> Fraction:
    """The fraction of least denominator in [low, high], by continued fractions."""
    if low <= 0 <= high:
        return Fraction(0)
    if high < 0:
        return -simplest_fraction(-high, -low)
    if math.ceil(low) <= high or low >= high:
        return Fraction(math.ceil(low)) if low < high else Fraction(low)
    whole = math.floor(low)
    return whole + 1 / simplest_fraction(1 / (high - whole), 1 / (low - whole))


class _Face(NamedTuple):
    """A guess at the null space of one block: a basis in echelon form, with a 1 at each of `pivots`."""

    block: int
    pivots: tuple[int, ...]
    vectors: tuple[tuple[Constant, ...], ...]


class ConicProgram:
    """Unknowns with exact linear equations, some of which form positive semidefinite blocks.

    The equations are eliminated as they come, so that any rational values of the free unknowns obey them. The constant
    term is one more unknown, ONE ≥ 0, which makes the feasible set a cone. A tight proof has no interior point, and
    only an interior point can be rounded. So `reduce` finds the smallest face that holds the feasible set (Borwein and
    Wolkowicz, 1981), with a linear program for its diagonal part (Permenter and Parrilo, 2018).

    Attributes:
        centre: After `reduce`, the value of each unknown at an interior point.
    """

    def __init__(self, field: RationalFunctionField) -> None:
        self.field = field
        self.count = 0
        self.centre = np.ones(1)
        self._equations = LinearEquations(field.constants.one)
        self._is_consistent = True
        self._blocks: list[Array] = [np.array([[ONE]])]  # symmetric matrices of the indices of unknowns
        self._free: list[int] = []
        self._basis = np.ones((1, 1))  # its columns span the solutions of the equations

    def unknown(self, *, nonnegative: bool = False) -> int:
        """Add an unknown, and return its index. Those of low index are the last to be eliminated."""
        self.count += 1
        if nonnegative:
            self._blocks.append(np.array([[self.count - 1]]))
        return self.count - 1

    def semidefinite(self, size: int) -> list[list[int]]:
        """Add a positive semidefinite matrix of unknowns, and return their indices."""
        block = np.zeros((size, size), dtype=int)
        for i, j in combinations_with_replacement(range(size), 2):
            block[i, j] = block[j, i] = self.unknown()
        if size:
            self._blocks.append(block)
        indices: list[list[int]] = block.tolist()
        return indices

    def equate(self, affine: Affine) -> None:
        """Add the equation `affine` = 0."""
        self._is_consistent = self._is_consistent and self._equations.add(affine)

    def given(self, values: Mapping[int, Constant], faces: int = _MAX_FACES) -> "ConicProgram | None":
        """The reduced program in which these unknowns have these values, or None if it has no interior point."""
        other = self.copy()
        for unknown, value in values.items():
            other.equate({unknown: self.field.constants.one, ONE: -value})
        return other.reduced(faces)

    def value(self, unknown: int) -> Constant | None:
        """The value of an unknown, if the equations fix it."""
        affine = self._equations.solved.get(unknown)
        return None if affine is None or affine.keys() - {ONE} else affine.get(ONE, self.field.constants.zero)

    def reduced(self, faces: int = _MAX_FACES) -> "ConicProgram | None":
        """The program on a face in which it has an interior point. None if none is found within so many guesses."""
        return self.copy()._reduce(iter(range(faces)))

    def minimiser(self, cost: Mapping[int, float]) -> Array | None:
        """The unknowns at a point of least cost, in floating point. The program must be reduced."""
        basis, diagonal = self._basis, self._diagonal()
        room = basis[ONE] - basis[diagonal].sum(axis=0) / (_MAX_GROWTH * self.centre[diagonal].sum())
        goal = sum((weight * basis[unknown] for unknown, weight in cost.items()), np.zeros(basis.shape[1]))
        solution = self._solve(basis, goal, basis[ONE], 1.0, limits=[np.append(room, 0.0)[:, None]])
        return basis @ solution.x if solution.usable else None

    def extreme(self, unknown: int, sign: int) -> float:
        """The largest value of an unknown if `sign` is 1, and its least if that is −1. The program must be reduced."""
        point = self.minimiser({unknown: -sign})
        found = self.centre[unknown] if point is None else point[unknown]
        return sign * float(max(sign * found, sign * self.centre[unknown]))

    def exact_point(self) -> list[Constant] | None:
        """The centre on the coarsest grid at which it is still interior. The last entry is ONE."""
        field = self.field
        for grid in _GRIDS:
            point = [field.constants.zero] * (self.count + 1)
            for unknown in self._free:
                point[unknown] = field.rational(Fraction(round(self.centre[unknown] * grid), grid))
            coordinates = np.array([field.as_float(point[unknown]) for unknown in self._free])
            if self._margin(self._basis @ (coordinates / self._basis[self._free].diagonal())) > _DEFINITE:
                for unknown, affine in self._equations.solved.items():
                    point[unknown] = sum((weight * point[free] for free, weight in affine.items()), point[unknown])
                return point
        return None

    @property
    def size(self) -> int:
        """The number of free unknowns of a reduced program, which measures the cost of a solve."""
        return len(self._free)

    def copy(self) -> "ConicProgram":
        other = copy.copy(self)
        other._blocks, other._equations = list(self._blocks), copy.copy(self._equations)
        other._equations.solved = dict(self._equations.solved)
        return other

    def _reduce(self, allowance: Iterator[int]) -> "ConicProgram | None":
        """Facial reduction in place, and then on copies where a face must be guessed. Each guess uses `allowance`."""
        while True:
            self._drop_zero_rows()
            if not self._is_consistent:
                return None
            self._update_basis()
            zeros = self._zero_diagonals()
            if not zeros:
                solution = self._max_margin()
                if not solution.usable or solution.x[-1] < _EXTERIOR:
                    return None
                point = self._basis @ solution.x[:-1]
                if self._margin(point) > _INTERIOR:
                    self.centre = point / point[ONE]
                    return self
                null_spaces = self._null_spaces(solution.dual)
                # Null vectors on the axes need no rounding, so they are imposed first.
                for block, null in zip(self._blocks, null_spaces, strict=True):
                    zeros += block.diagonal()[(null**2).sum(axis=0) > 1 - _ON_AXIS].tolist()
            if not zeros:
                break
            for unknown in sorted(zeros, reverse=True):
                self.equate({unknown: self.field.constants.one})
        for face, _ in zip(self._faces(null_spaces)[:_GUESSES], allowance, strict=False):
            if (found := self._on_face(face)._reduce(allowance)) is not None:
                return found
        return None

    def _drop_zero_rows(self) -> None:
        """A zero on a diagonal forces its row to be zero."""
        is_changed = True
        while is_changed and self._is_consistent:
            is_changed, kept = False, []
            for block in self._blocks:
                zeros = [i for i, entry in enumerate(block.diagonal()) if self._equations.solved.get(entry) == {}]
                for entry in sorted(set(block[zeros].ravel().tolist()), reverse=True):
                    self.equate({entry: self.field.constants.one})
                    is_changed = True
                if len(zeros) < len(block):
                    kept.append(_without(block, zeros) if zeros else block)
            self._blocks = sorted(kept, key=len)

    def _update_basis(self) -> None:
        solved = self._equations.solved
        self._free = [*(unknown for unknown in range(self.count) if unknown not in solved), ONE]
        columns = {unknown: column for column, unknown in enumerate(self._free)}
        basis = np.zeros((self.count + 1, len(columns)))
        basis[self._free, range(len(columns))] = 1
        for unknown, affine in solved.items():
            for free, weight in affine.items():
                basis[unknown, columns[free]] = self.field.as_float(weight)
        self._basis = basis / abs(basis).max(axis=0)

    def _diagonal(self) -> Array:
        return np.concatenate([block.diagonal() for block in self._blocks])

    def _margin(self, point: Array) -> float:
        scalars = [block[0, 0] for block in self._blocks if len(block) == 1]
        least = (np.linalg.eigvalsh(point[block])[0] for block in self._blocks if len(block) > 1)
        return float(min([point[scalars].min(), *least]))

    def _zero_diagonals(self) -> list[int]:
        """The diagonal entries d that are 0 whenever none is negative: maximise Σ min(dᵢ, 1), a linear program."""
        from scipy import sparse
        from scipy.optimize import linprog

        diagonal = self._diagonal()
        entries = self._basis[diagonal] / abs(self._basis[diagonal]).max(axis=1, keepdims=True)
        entries = entries[:, entries.any(axis=0)]
        count, free = entries.shape
        result = linprog(
            np.append(np.zeros(free), -np.ones(count)),
            A_ub=sparse.csc_matrix(np.hstack([-entries, np.eye(count)])),
            b_ub=np.zeros(count),
            bounds=[(None, None)] * free + [(0, 1)] * count,
        )
        zeros: list[int] = diagonal[result.x[free:] < 0.5].tolist() if result.success else []
        return zeros

    def _max_margin(self) -> SDPSolution:
        """Maximise the margin at a fixed trace. It is one more unknown, which is subtracted from every diagonal."""
        diagonal = self._diagonal()
        shift = np.zeros(self.count + 1)
        shift[diagonal] = -1
        trace = np.append(self._basis[diagonal].sum(axis=0), 0.0)
        cost = np.append(np.zeros(len(self._free)), -1.0)
        return self._solve(np.column_stack([self._basis, shift]), cost, trace, len(diagonal), _MARGIN_TOLERANCE)

    def _solve(
        self,
        basis: Array,
        cost: Array,
        row: Array,
        level: float,
        tolerance: float = _TOLERANCE,
        limits: Sequence[Array] = (),
    ) -> SDPSolution:
        """Minimise cost·x where row·x = `level`, and the unknowns basis·x make every block semidefinite."""
        unknowns = np.vstack([basis.T, np.zeros(len(basis))])
        scalars = [block[0, 0] for block in self._blocks if len(block) == 1]
        return solve_sdp(
            cost,
            zero=[np.append(row, -level)[:, None]],
            nonnegative=[unknowns[:, scalars], *limits],
            semidefinite=[unknowns[:, block] for block in self._blocks if len(block) > 1],
            tolerance=tolerance,
        )

    def _null_spaces(self, dual: Array) -> list[Array]:
        """For each block, rows that span the range of its dual matrix. At margin 0 they are null at every solution."""
        spectra, used = [], 1  # the first entry belongs to the equation of the trace
        for block in self._blocks:
            rows, columns, weights = _triangle_entries(len(block))
            matrix = np.zeros(block.shape)
            matrix[rows, columns] = matrix[columns, rows] = dual[used : used + len(rows)] / weights
            used += len(rows)
            spectra.append(np.linalg.eigh(matrix))
        # The spectrum of all blocks together is cut at its widest gap.
        values = np.sort(np.concatenate([eigenvalues for eigenvalues, _ in spectra]))[::-1]
        relative = np.append(np.maximum(values / values[0], _DUAL_NOISE), _DUAL_NOISE)
        cut = values[np.where(relative[:-1] > _DUAL_RANGE, relative[:-1] / relative[1:], 0).argmax()]
        return [vectors[:, eigenvalues >= cut].T for eigenvalues, vectors in spectra]

    def _faces(self, null_spaces: Iterable[Array]) -> list[_Face]:
        """Roundings of one block's null space. The most convincing, with small denominators and errors, come first."""
        from scipy.linalg import qr

        scaled_errors = {}
        for block, null in enumerate(null_spaces):
            if not len(null):
                continue
            # Only in echelon form are the entries of a basis likely to be simple.
            pivots = tuple(qr(null, pivoting=True)[2][: len(null)].tolist())
            echelon = np.linalg.solve(null[:, pivots], null)
            for error in _NULL_ERRORS:
                rounded = [[self._simple_number(entry, error) for entry in row] for row in echelon]
                vectors = tuple(tuple(number for _, number in row) for row in rounded)
                distance = abs(np.array([list(map(self.field.as_float, row)) for row in vectors]) - echelon).max()
                denominator = max(denominator for row in rounded for denominator, _ in row)
                if (scaled_error := denominator**2 * (distance + _LEAST_NULL_ERROR)) < _MAX_SCALED_ERROR:
                    scaled_errors[_Face(block, pivots, vectors)] = scaled_error
        return sorted(scaled_errors, key=scaled_errors.__getitem__)

    def _simple_number(self, value: float, error: float) -> tuple[int, Constant]:
        """The simplest fraction, or rational multiple of a surd, within `error` of a value, after its denominator."""
        field, options = self.field, []
        for unit in (field.constants.one, *map(field.number, field.surds)):
            size = field.as_float(unit)
            multiple = simplest_fraction((value - error) / size, (value + error) / size)
            options.append((multiple.denominator, unit * field.rational(multiple)))
        return min(options, key=lambda option: option[0])

    def _on_face(self, face: _Face) -> "ConicProgram":
        other = self.copy()
        block = other._blocks.pop(face.block)
        for vector in face.vectors:
            for row in block.tolist():
                other.equate({unknown: weight for unknown, weight in zip(row, vector, strict=True) if weight})
        if len(face.pivots) < len(block):
            other._blocks.append(_without(block, face.pivots))
        return other


def _without(block: Array, indices: Sequence[int]) -> Array:
    return np.delete(np.delete(block, indices, axis=0), indices, axis=1)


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
