"""Whether a formula that holds abs, max or min is smooth enough for a flow, as max(x, 0)² is and |x| is not.

Each of these functions joins two pieces along a surface u = 0, and its derivative holds the factor side(u) = ±1.
The formula is smooth if, on each such joint, the gradient is the same on both sides and the curvature is finite.
What cannot be shown to be so is taken to be a kink.
"""

from __future__ import annotations

import random
from collections import defaultdict
from fractions import Fraction

import sympy

from nsa_ode.formulas.algebra import Expr, absolute, maximum, minimum, partials, side, side_of

_PIECEWISE = (absolute, maximum, minimum)

# The test is made in 60 digits, and a jump counts as none if it is under 1e-40 of its size away from the joint.
_DIGITS = 60
_NO_JUMP = 1e-40
# A typed 1/3 or 0.1 has been rounded to a float. It is taken for the simple fraction that is this close to it.
_LARGEST_DENOMINATOR = 10**6
_ROUNDING = 1e-15


def is_smooth(expression: Expr) -> bool:
    if not _has_bare_piece(expression):
        return True
    precise = expression.xreplace({number: _as_meant(float(number)) for number in expression.atoms(sympy.Float)})
    for slope in partials(precise).values():
        terms_at = defaultdict(list)
        for term in sympy.Add.make_args(slope):
            for joint in term.atoms(side):
                terms_at[_key(joint)].append(term)
        if not all(_joins_smoothly(sympy.Add(*terms), key) for key, terms in terms_at.items()):
            return False
    return True


def has_low_power(expression: Expr) -> bool:
    """Whether it holds |u|ᵖ, max(u, 0)ᵖ or min(u, 0)ᵖ with 1 < p < 2."""
    return any(_is_power_of_piece(power) and 1 < power.exp < 2 for power in expression.atoms(sympy.Pow))


def _is_power_of_piece(node: Expr) -> bool:
    """Whether it is |u|ᵖ, max(u, 0)ᵖ or min(u, 0)ᵖ for a number p."""
    if not (node.is_Pow and node.base.func in _PIECEWISE and node.exp.is_Number):
        return False
    return node.base.func is absolute or any(piece.is_zero for piece in node.base.args)


def _has_bare_piece(node: Expr) -> bool:
    """Whether abs, max or min occurs other than as |u|ᵖ, max(u, 0)ᵖ or min(u, 0)ᵖ with p ≥ 2, which are smooth."""
    if _is_power_of_piece(node) and node.exp >= 2:
        return any(map(_has_bare_piece, node.base.args))
    return node.func in _PIECEWISE or any(map(_has_bare_piece, node.args))


def _as_meant(number: float) -> Expr:
    meant = Fraction(number).limit_denominator(_LARGEST_DENOMINATOR)
    if abs(meant - Fraction(number)) > _ROUNDING * abs(number):
        meant = Fraction(repr(number))
    return sympy.Float(sympy.Rational(meant), _DIGITS)


def _key(joint: Expr) -> frozenset[tuple[Expr, float]]:
    """What two `side`s of one surface have in common, though their coefficients differ in the last of the digits."""
    return frozenset((rest, float(factor)) for rest, factor in joint.args[0].as_coefficients_dict().items())


def _joins_smoothly(slope: Expr, key: frozenset[tuple[Expr, float]]) -> bool:
    joints = [joint for joint in slope.atoms(side) if _key(joint) == key]
    above, below = (slope.xreplace(dict.fromkeys(joints, sympy.Integer(sign))) for sign in (1, -1))
    jump = above - below
    on, away = _at_a_generic_point(_on_joint(jump, joints[0])), _at_a_generic_point(jump)
    if not (on.is_finite and away.is_finite and abs(on) <= _NO_JUMP * abs(away)):
        return False
    curvatures = [*partials(above).values(), *partials(below).values()]
    return all(_at_a_generic_point(_on_joint(curvature, joints[0])).is_finite for curvature in curvatures)


def _on_joint(expression: Expr, joint: Expr) -> Expr:
    """The expression where the argument of `joint` is zero."""
    tied = {}
    for piece in expression.atoms(*_PIECEWISE):
        first, second = piece.args if len(piece.args) == 2 else (piece.args[0], sympy.S.Zero)
        _sign, own_joint = side_of(first - second).as_coeff_Mul()
        if own_joint.func is side and _key(own_joint) == _key(joint):
            tied[piece] = first if first.is_Number else second
    expression = expression.xreplace(tied)

    # Where the joint can be solved for one of its terms, as x − 1 and |x| − 1 can, that term is replaced too.
    terms = joint.args[0].as_coefficients_dict()
    for unknown in sorted(terms, key=sympy.default_sort_key):
        others = sympy.Add(*(factor * rest for rest, factor in terms.items() if rest != unknown))
        if unknown.free_symbols and not others.has(unknown):
            return expression.xreplace({unknown: -others / terms[unknown]})
    return expression


def _at_a_generic_point(expression: Expr) -> Expr:
    """The value at random numbers, at which a smooth function is zero only if it is zero everywhere.

    What is still piecewise gets a random value of its own, so that no piece of another joint goes unseen.
    """
    free = sorted(expression.atoms(sympy.Symbol, side, *_PIECEWISE), key=sympy.default_sort_key)
    draw = random.Random(0)
    return expression.xreplace({atom: sympy.Float(draw.random(), _DIGITS) for atom in free})
