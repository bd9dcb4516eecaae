"""The tests that a hook makes. Each is settled for the whole range, followed both ways, or refused."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import sympy as sp

from nsa_ode.symbolic import Refused, recorded_refusals
from nsa_ode.symbolic.tracing.literals import exact
from nsa_ode.symbolic.tracing.setting import K, Setting, T

Relation: TypeAlias = Literal["<", "<=", ">", ">=", "==", "!="]

GUARD = sp.Dummy("guard", positive=True)  # what `off_zero` makes of zero; it tends to 0 once the hook has run
_MOST_FORKS = 6  # tests on the state in one call: 64 branches
_DIGITS = 15  # that a number must be known to before its sign is believed


class Unsettled(Refused):
    """A test on the time falls both ways within the range. From `after` on, it falls one way."""

    def __init__(self, test: sp.Basic, variable: sp.Symbol, after: sp.Expr) -> None:
        super().__init__(f"it tests whether {test}, and so changes its rule at {variable} = {float(after):g}")
        self.after = after


class Branches:
    """Answers the tests of one run of a hook. Those on the state are answered by `choices`, and then by False."""

    def __init__(self, setting: Setting, choices: Sequence[bool]) -> None:
        self.setting = setting
        self.choices = list(choices)
        self.facts: list[sp.Expr] = []
        self.conditions: list[sp.Basic] = []
        self._values = {symbol: exact(value) for symbol, value in setting.values.items()}
        self._outcomes: dict[sp.Basic, bool] = {}

    def decide(self, difference: sp.Expr, relation: Relation) -> bool:
        """Whether `difference` stands in this relation to 0."""
        if difference.has(GUARD):
            difference = unguarded(difference)
        if difference.has(sp.nan, sp.zoo):
            raise Refused("it tests a number that is not finite")
        if difference.has(sp.oo, -sp.oo):
            return _holds(_infinite_part(difference), relation)
        if difference.free_symbols - {T, K} - self._values.keys():
            return self._on_state(difference, relation)
        outcome = self._on_time(difference.subs(self._values), relation)
        if difference.free_symbols & self._values.keys():
            self._note_condition(sp.Rel(difference, 0, relation), outcome)
        return outcome

    def _note_condition(self, test: sp.Basic, outcome: bool) -> None:
        condition = test if outcome else sp.Not(test)
        if condition is sp.false:
            raise Refused("it tests a parameter whose value has another sign than its symbol")
        if condition is not sp.true and condition not in self.conditions:
            self.conditions.append(condition)

    def _on_state(self, difference: sp.Expr, relation: Relation) -> bool:
        if not self.setting.fork or relation in ("==", "!="):
            raise Refused("it branches on the state")
        test = sp.Rel(difference, 0, relation, evaluate=False)
        if test in self._outcomes:
            return self._outcomes[test]
        if len(self.facts) == _MOST_FORKS:
            raise Refused(f"it tests the state more than {_MOST_FORKS} times")
        if len(self.facts) == len(self.choices):
            self.choices.append(False)
        outcome = self._outcomes[test] = self.choices[len(self.facts)]
        is_positive = outcome == (relation in (">", ">="))
        self.facts.append(difference if is_positive else -difference)
        return outcome

    def _on_time(self, difference: sp.Expr, relation: Relation) -> bool:
        if difference.is_number:
            return _holds(difference, relation)
        (time,) = difference.free_symbols
        start, end = exact(self.setting.start), exact(self.setting.end)
        roots = [root for root in _sign_changes(difference, time, start) if start <= root < end]
        if time == K:
            near_roots = {sp.floor(root) + offset for root in roots for offset in (-1, 0, 1)}
            samples = sorted(k for k in {start} | near_roots if start <= k < end)
        else:
            last = max([start, *roots])
            samples = [start, last + 1 if end == sp.oo else (last + end) / 2]
        outcomes = [_holds_at(difference, relation, time, sample) for sample in samples]
        if outcomes[-1] is None:
            raise Refused("it tests a number that is not finite")
        changes = [sample for sample, outcome in zip(samples, outcomes, strict=True) if outcome != outcomes[-1]]
        if time == T:
            changes += [root for root in roots if root > start]
        if changes:
            after = max(changes) + 1 if time == K else max(changes)
            raise Unsettled(sp.Rel(difference, 0, relation, evaluate=False), time, after)
        return outcomes[-1]


def unguarded(scalar: sp.Expr) -> sp.Expr:
    """The limit as the guard tends to zero. Putting 0 in its place could give 0/0."""
    if not scalar.has(GUARD):
        return scalar
    plain = scalar.xreplace({GUARD: sp.S.Zero})
    if not plain.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        return plain
    if scalar.is_Add or scalar.is_Mul:  # a limit of the parts is far quicker than one of the whole
        by_parts = _limit_by_parts(scalar)
        if by_parts is not None:
            return by_parts
    limit = sp.limit(scalar, GUARD, 0, "+")
    if limit.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.Limit, sp.AccumBounds):
        raise Refused("one of its coefficients is not finite")
    return limit


def _limit_by_parts(scalar: sp.Expr) -> sp.Expr | None:
    try:
        with recorded_refusals():  # a part may have no limit where the whole has one
            return scalar.func(*map(unguarded, scalar.args))
    except Refused:
        return None


def _holds(number: sp.Expr, relation: Relation) -> bool:
    return bool(sp.Rel(_sign(number), 0, relation))


def _sign(number: sp.Expr) -> sp.Expr:
    """SymPy's own comparison works at a low precision, and can miss that a sum of roots is zero."""
    try:
        sign = sp.sign(number.evalf(_DIGITS, strict=True))
    except sp.PrecisionExhausted:
        sign = sp.S.Zero if number.equals(0) else sp.nan
    if sign not in (-1, 0, 1):
        raise Refused(f"it tests the sign of {number}, which cannot be decided")
    return sign


def _holds_at(difference: sp.Expr, relation: Relation, time: sp.Symbol, at: sp.Expr) -> bool | None:
    """None at a pole."""
    number = difference.subs(time, at)
    return _holds(number, relation) if number.is_finite else None


def _infinite_part(difference: sp.Expr) -> sp.Expr:
    for term in sp.Add.make_args(difference):
        if term in (sp.oo, -sp.oo):
            return term
    raise Refused("it tests a number that is not finite")


def _sign_changes(difference: sp.Expr, time: sp.Symbol, start: sp.Expr) -> list[sp.Expr]:
    """The real zeros and poles of a function of the time; or none, if it plainly keeps its sign after `start`."""
    later = difference.subs(time, start + sp.Dummy(positive=True))
    if later.is_positive or later.is_negative:
        return [start]
    undecided = f"it tests the sign of {difference}, which cannot be decided for every {time}"
    if not difference.is_rational_function(time):
        raise Refused(undecided)
    roots = []
    for part in sp.fraction(sp.together(difference)):
        polynomial = sp.Poly(part, time, extension=True)
        if polynomial.degree() < 1:
            continue
        if polynomial.domain.is_AlgebraicField:
            with_conjugates = polynomial.lift().real_roots()
            roots += [root for root in with_conjugates if _sign(part.subs(time, root)) == 0]
        elif polynomial.domain.is_QQ or polynomial.domain.is_ZZ:
            roots += polynomial.real_roots()
        else:
            raise Refused(undecided)
    return roots
