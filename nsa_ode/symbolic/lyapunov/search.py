"""The search for multipliers, simplest first. It may miss some, and what it suggests goes through the exact check."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import chain, combinations, islice

import numpy as np
from sympy.polys.fields import FracElement

from discretizations.core.arrays import Array
from nsa_ode.symbolic.lyapunov import sdp
from nsa_ode.symbolic.lyapunov.algebra import ONE, Affine, Equations
from nsa_ode.symbolic.lyapunov.certificate import Certificate, check
from nsa_ode.symbolic.lyapunov.claims import Claim
from nsa_ode.symbolic.lyapunov.polynomials import require_nonpositive
from nsa_ode.symbolic.lyapunov.programs import Program, box
from nsa_ode.symbolic.lyapunov.snapshots import Snapshot, snapshot
from nsa_ode.symbolic.tracing import Inner, Quantity

# Early and late, and no round numbers, at which a coefficient might happen to vanish.
_TIMES = (Fraction(137, 100), Fraction(13, 1000), Fraction(113, 10), Fraction(307))
_FEW = 6  # inequalities, those of two points: trying each subset is quicker than loading a solver
_MOST_SUBSETS = 4096  # about a fifth of a second
_MOST_EXACT_TRIES = 5  # of subsets that passed in floating point
_ROUNDING = 1e-9  # of a few small least-squares problems, on data of size 1
_LOOSENESS = 1e-7  # granted to the solver, since a tight proof has no interior; ten times its tolerance
_USED = 1e-4  # of the largest multiplier; below this, one is the solver's noise
_LARGEST_SCALED = 1e3  # an unbounded multiplier lets a solver call a false claim solved
_LARGEST_UNSCALED = 1e6
_LIFTS = (0, 1)  # extra degrees for polynomial multipliers


def find_certificate(claim: Claim) -> Certificate | None:
    if claim.is_unbounded:
        return None
    checked = (check(claim, multipliers) for multipliers in _suggestions(claim))
    return next((certificate for certificate in checked if certificate is not None), None)


def forced(claim: Claim, support: Sequence[int]) -> dict[int, FracElement] | None:
    """The multipliers of these inequalities, if linear equations leave no choice.

    The gaps must cancel, and a zero on the diagonal of what is left forces its row to be zero.
    """
    equations = _forced_equations(claim, support)
    if equations is None or len(equations.solved) < len(support):
        return None
    return {place: value.get(ONE, claim.field.zero) for place, value in equations.solved.items()}


def is_contradictory(claim: Claim) -> bool:
    """Whether those equations have no solution, with all the inequalities in play."""
    return _forced_equations(claim, range(len(claim.forms))) is None


def _forced_equations(claim: Claim, support: Sequence[int]) -> Equations | None:
    forms = {ONE: claim.target} | {place: claim.forms[place] for place in support}

    def coefficient(quantity: Quantity) -> Affine:
        return {unknown: form[quantity] for unknown, form in forms.items() if quantity in form}

    equations = Equations(claim.field.one)
    matrix = [[coefficient(Inner(a, b)) for b in claim.atoms] for a in claim.atoms]
    if all(equations.add(coefficient(value)) for value in claim.values) and equations.add_forced([matrix]):
        return equations
    return None


def _suggestions(claim: Claim) -> Iterator[dict[int, FracElement]]:
    every = list(range(len(claim.forms)))
    if len(every) <= _FEW:
        if (multipliers := forced(claim, every)) is not None:
            yield multipliers
            return
        if is_contradictory(claim):
            return
    snapshots = [snapshot(claim, u) for u in (_TIMES if claim.substitution.varies else _TIMES[:1])]
    if len(every) <= _FEW:
        yield from _from_subsets(claim, every, snapshots)
    used = _used_by_solver(snapshots)
    if used is None:
        return
    if len(every) > _FEW:
        yield from _from_subsets(claim, used, snapshots)
        yield from _from_subsets(claim, every, snapshots)
    for lift in _LIFTS if claim.substitution.varies else _LIFTS[:1]:
        for support in (used, every) if used != every else (every,):
            program = Program(claim.field)
            unknown = require_nonpositive(program, {ONE: claim.target}, {i: claim.forms[i] for i in support}, lift)
            if (x := program.solve(_LARGEST_UNSCALED)) is not None:
                yield unknown.at(x)


def _from_subsets(claim: Claim, pool: list[int], snapshots: list[Snapshot]) -> Iterator[dict[int, FracElement]]:
    subsets = chain.from_iterable(combinations(pool, size) for size in range(len(pool) + 1))
    passing = (subset for subset in islice(subsets, _MOST_SUBSETS) if all(_passes(subset, s) for s in snapshots))
    for subset in islice(passing, _MOST_EXACT_TRIES):
        if (multipliers := forced(claim, subset)) is not None:
            yield multipliers


def _passes(subset: Sequence[int], data: Snapshot) -> bool:
    """Whether these inequalities force multipliers that prove the claim at one time, in floating point."""
    values, grams = data.values[[*subset, -1]], data.grams[[*subset, -1]]
    if (values[-1].astype(bool) & ~values[:-1].any(axis=0)).any():
        return False
    zero_rows = ~grams.diagonal(axis1=1, axis2=2).any(axis=0)
    equations = np.hstack([values, grams[:, zero_rows].reshape(len(grams), -1)])
    multipliers, _, rank, _ = np.linalg.lstsq(equations[:-1].T, -equations[-1])
    weights = np.append(multipliers, 1.0)
    if rank < len(subset) or weights.min() < -_ROUNDING or abs(weights @ equations).max(initial=0) > _ROUNDING:
        return False
    return bool(np.linalg.eigvalsh(np.tensordot(weights, grams, 1)).max(initial=0) <= _ROUNDING)


def _used_by_solver(snapshots: list[Snapshot]) -> list[int] | None:
    """The inequalities in the proofs of least total weight, or None if at some time the solver finds no proof."""
    used: set[int] = set()
    for data in snapshots:
        multipliers = _least_multipliers(data)
        if multipliers is None:
            return None
        used |= set(np.flatnonzero(multipliers > _USED * multipliers.max(initial=0)).tolist())
    return sorted(used)


def _least_multipliers(data: Snapshot) -> Array | None:
    count, size = len(data.grams) - 1, data.grams.shape[1]
    if not count or not size:
        return None
    left = -data.grams
    left[-1] += _LOOSENESS * np.eye(size)
    limits = [np.eye(count + 1, count), box(count, count, _LARGEST_SCALED)]
    solution = sdp.minimise(np.ones(count), zero=[data.values], nonnegative=limits, semidefinite=[left])
    return solution.x if solution.usable else None
