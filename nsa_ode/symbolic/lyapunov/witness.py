"""A state in which the energy rises, for some function of the class. A run may never reach it."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import sympy as sp

from discretizations.core.arrays import Array
from nsa_ode.symbolic.lyapunov import sdp
from nsa_ode.symbolic.lyapunov.claims import Claim, ExactForm
from nsa_ode.symbolic.lyapunov.programs import box
from nsa_ode.symbolic.lyapunov.snapshots import Snapshot, snapshot
from nsa_ode.symbolic.tracing import CONSTANT, HessianTimes, Inner, Quantity

_DECADES = (0, -1, 1, -2, 2, -3, 3, 4, -5, 6)  # of the time since the start, in the order in which they are tried
_SLACK = 0.01  # of the rise, by which each inequality must hold, so that rounding the state breaks none
_LARGEST_GAP = 100.0  # beside vectors of length 1; with no L, nothing else bounds a gap
_LEAST_RISE = 1e-9  # below the solver's tolerance, so not worth an exact test


@dataclass(frozen=True)
class Witness:
    """The energy rises at `time`. That is None if it takes a large curvature, at a time that was not sought."""

    time: sp.Expr | None


def find_witness(claim: Claim) -> Witness | None:
    """Each is checked exactly: rational vectors and gaps obey every inequality, and make the target positive."""
    if claim.is_unbounded:
        return Witness(None)
    if any(isinstance(atom, HessianTimes) for atom in claim.atoms):  # no inequality ties it down, as f does
        return None
    field = claim.field
    for u in _times(claim):
        constant = claim.target.get(CONSTANT)
        if constant is not None and field.sign(field.at(constant, u)) > 0:  # the state that rests at x⋆ will do
            return Witness(claim.substitution.time_at(u))
        state = _worst_state(claim, snapshot(claim, u))
        if state is not None and all(_sign(claim, form, state, u) > 0 for form in (claim.target, *claim.forms)):
            return Witness(claim.substitution.time_at(u))
    return None


def _times(claim: Claim) -> list[Fraction]:
    span, substitution = claim.case.span, claim.substitution
    if not substitution.varies:
        return [Fraction(1)]
    if span.discrete:
        return [Fraction(0), *(Fraction(10**n) for n in _DECADES if n >= 0)] if substitution.is_shift else []
    times = [Fraction(10) ** n for n in _DECADES]
    return [u for u in times if span.start < substitution.time_at(u) < span.end]


def _worst_state(claim: Claim, data: Snapshot) -> dict[Quantity, Fraction] | None:
    """The gaps and inner products that make the target largest, among Gram matrices of trace 1."""
    size, gaps = len(claim.atoms), len(claim.values)
    if not size:
        return None
    rows, columns = np.tril_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[range(len(rows)), rows, columns] = basis[range(len(rows)), columns, rows] = 1
    # The unknowns are the gaps, the entries of the Gram matrix, and the rise.
    share = np.append(np.full(len(claim.forms), _SLACK), 1.0)
    levels = np.vstack([data.values.T, np.einsum("fij,bij->bf", data.grams, basis), -share, 0 * share])
    matrix = np.concatenate([np.zeros((gaps, size, size)), basis, np.zeros((2, size, size))])
    trace = np.trace(matrix, axis1=1, axis2=2)
    trace[-1] = -1
    count = len(levels) - 1
    limits = [levels, box(count, gaps, _LARGEST_GAP)] if gaps else [levels]
    solution = sdp.minimise(-np.eye(count)[-1], zero=[trace[:, None]], nonnegative=limits, semidefinite=[matrix])
    if not solution.usable or solution.x[-1] < _LEAST_RISE:
        return None
    eigenvalues, directions = np.linalg.eigh(np.tensordot(solution.x[gaps:-1], basis, 1))
    vectors = directions * eigenvalues.clip(0) ** 0.5 * data.atom_units[:, None]
    return _exact_state(claim, solution.x[:gaps] * data.value_units, vectors)


def _exact_state(claim: Claim, gaps: Array, vectors: Array) -> dict[Quantity, Fraction]:
    """Floats are rational numbers already, so these are real vectors and their true inner products."""
    state: dict[Quantity, Fraction] = dict(zip(claim.values, map(Fraction, gaps), strict=True))
    exact = {atom: list(map(Fraction, row)) for atom, row in zip(claim.atoms, vectors, strict=True)}
    for a, first in exact.items():
        for b, second in exact.items():
            state[Inner(a, b)] = sum((x * y for x, y in zip(first, second, strict=True)), Fraction(0))
    return state


def _sign(claim: Claim, form: ExactForm, state: dict[Quantity, Fraction], u: Fraction) -> int:
    """Without its constant, which a large enough multiple of the state outweighs."""
    field = claim.field
    terms = (field.at(element, u) * field.rational(state[q]) for q, element in form.items() if q != CONSTANT)
    return field.sign(sum(terms, field.constants.zero))
