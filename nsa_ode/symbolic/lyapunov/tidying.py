"""SymPy's `cancel` and `factor`, kept away from exponentials and roots of the time.

SymPy reads exp(0.123456789t) as the 123,456,789th power of exp(t/10⁹), and never returns.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache

import sympy as sp


@lru_cache(maxsize=4096)  # the branches of a method share most of their coefficients
def cancelled(expression: sp.Expr) -> sp.Expr:
    return _beside_powers(sp.cancel, expression)


def factored(expression: sp.Expr) -> sp.Expr:
    for sinh in expression.atoms(sp.sinh):
        expression = expression.xreplace({sp.sqrt(sinh**2 + 1): sp.cosh(*sinh.args)})
        expression = expression.xreplace({1 / sp.sqrt(sinh**2 + 1): 1 / sp.cosh(*sinh.args)})
    return _beside_powers(sp.factor, expression)


def oriented(product: sp.Expr, at: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """With each factor that is a sum turned so that it is positive `at` this time: 4/(10 − t)³, not −4/(t − 10)³."""
    factors = []
    for factor in sp.Mul.make_args(product):
        base, exponent = factor.as_base_exp()
        if base.is_Add and exponent.is_Integer and base.xreplace(dict(at)).is_negative:
            factors += [sp.S.NegativeOne**exponent, (-base) ** exponent]
        else:
            factors.append(factor)
    return sp.Mul(*factors)


def is_root(expression: sp.Basic) -> bool:
    return bool(expression.is_Pow and not expression.exp.is_Integer)


def _beside_powers(operation: Callable[[sp.Expr], sp.Expr], expression: sp.Expr) -> sp.Expr:
    nodes = sorted(expression.atoms(sp.exp, sp.Pow), key=sp.default_sort_key)
    hidden = {node: sp.Dummy() for node in nodes if node.free_symbols and (isinstance(node, sp.exp) or is_root(node))}
    return operation(expression.xreplace(hidden)).xreplace({name: node for node, name in hidden.items()})
