"""From a statement to what symbols alone can say of it: certificates, a witness, or neither."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp

from nsa_ode.symbolic import Refused
from nsa_ode.symbolic.lyapunov.algebra import combination
from nsa_ode.symbolic.lyapunov.certificate import Certificate
from nsa_ode.symbolic.lyapunov.claims import Claim
from nsa_ode.symbolic.lyapunov.continuity import is_positive
from nsa_ode.symbolic.lyapunov.search import find_certificate
from nsa_ode.symbolic.lyapunov.statements import Case, FunctionClass, Statement
from nsa_ode.symbolic.lyapunov.witness import Witness, find_witness

# An energy whose other terms can be negative may still hold a share of its term in F.
_SHARES = (sp.S.One, sp.Rational(1, 2), sp.Rational(1, 10), sp.Rational(1, 100))
_MOST_ZEROS = 4  # steps are passed over, at which the weight of F may vanish, as k(k − 1) does


@dataclass(frozen=True)
class Decision:
    """A certificate for each case if the statement is proved. If not, perhaps a witness against one."""

    statement: Statement
    certificates: Sequence[Certificate] = ()
    witness: Witness | None = None

    @property
    def proved(self) -> bool:
        return bool(self.certificates)


@dataclass(frozen=True)
class Floor:
    """E ≥ weight·F, by the certificate. So if E never rises, F ≤ E(first)/weight; from `start` on, weight > 0."""

    weight: sp.Expr
    start: sp.Expr
    certificate: Certificate


def prove(case: Case, functions: FunctionClass) -> Certificate | None:
    """For the widest class in which a proof is found."""
    for wider in functions.widest_first():
        if (certificate := find_certificate(Claim(case, wider))) is not None:
            return certificate
    return None


def prove_all(cases: Sequence[Case], functions: FunctionClass) -> list[Certificate]:
    """One for each case, or none at all. The last case is the most general, and the likeliest to fail."""
    certificates: list[Certificate] = []
    for case in reversed(cases):
        if (certificate := prove(case, functions)) is None:
            return []
        certificates.insert(0, certificate)
    return certificates


def decide(statement: Statement, functions: FunctionClass) -> Decision:
    for cases in (statement.shortcut, statement.cases):
        if certificates := prove_all(cases, functions):
            return Decision(statement, certificates)
    witnesses = (find_witness(Claim(case, functions)) for case in statement.cases)
    return Decision(statement, witness=next((witness for witness in witnesses if witness is not None), None))


def find_floor(statement: Statement, functions: FunctionClass) -> Floor | None:
    energy = statement.energy
    if energy is None:
        return None
    gap = next(iter(statement.gap))
    weight, start = energy.form.get(gap, sp.S.Zero), energy.span.start
    if energy.span.discrete:
        start = next((k for k in range(start, start + _MOST_ZEROS) if _is_positive_from(k, weight, energy)), None)
    elif not _is_positive_from(start, weight, energy):
        start = None
    if start is None:
        return None
    try:
        for share in _SHARES:
            shortfall = combination([(share * weight, statement.gap), (sp.S.NegativeOne, energy.form)])
            if (certificate := prove(energy.about(shortfall), functions)) is not None:
                return Floor(share * weight, sp.sympify(start), certificate)
    except Refused:  # E itself may hold what its derivative does not, such as a logarithm
        return None
    return None


def _is_positive_from(start: sp.Expr, weight: sp.Expr, energy: Case) -> bool:
    try:
        return is_positive(weight, replace(energy.span, start=sp.sympify(start)))
    except Refused:
        return False
