"""Formulas typed as text: objectives with exact derivatives, and candidate energies.

`syntax` parses the text, and `typeset` writes it as LaTeX. For an objective, `algebra` converts the tree to SymPy,
`derivatives` differentiates it, and `formula` wraps the result as a function. `energy` evaluates the tree directly.
"""

from nsa_ode.formulas.formula import Formula, parse_formula

__all__ = ["Formula", "parse_formula"]
