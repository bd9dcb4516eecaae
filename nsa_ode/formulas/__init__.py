"""Typed formulas: objectives with exact derivatives, and candidate energies."""

from nsa_ode.formulas.formula import Formula, parse_formula

__all__ = ["Formula", "parse_formula"]
