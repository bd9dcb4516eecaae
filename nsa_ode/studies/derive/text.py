"""A derived equation in writing: as text for a terminal, and as LaTeX."""

import re
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import sympy as sp

from nsa_ode.studies.derive.tidying import signed
from nsa_ode.symbolic.modified_equation import Derivation, Expansion, H, Terms
from nsa_ode.symbolic.modified_equation.b_series import D, G, Tree, V, X, derivative_letter, subtrees, tree_name
from nsa_ode.symbolic.modified_equation.clock import Weight
from nsa_ode.symbolic.modified_equation.steps import PROBLEM_L, PROBLEM_MU, RESERVED
from nsa_ode.symbolic.tracing import K

_WIDTH = 100  # characters in a line of text
_LATEX_WIDTH = 170  # characters of LaTeX that about fill a line of a page
_GREEK = {
    "alpha": "α",
    "beta": "β",
    "gamma": "γ",
    "delta": "δ",
    "epsilon": "ε",
    "eta": "η",
    "theta": "θ",
    "kappa": "κ",
    "lambda": "λ",
    "mu": "μ",
    "nu": "ν",
    "rho": "ρ",
    "sigma": "σ",
    "tau": "τ",
    "omega": "ω",
}
_CONSTANT_FIRST = "rev-lex"  # SymPy's order of terms that writes 1 − ah
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Notation(NamedTuple):
    term: Callable[[sp.Expr, Tree], str]  # a term whose coefficient has no sign in front
    power: Callable[[int], str]  # a power of h, as it stands before a bracket
    minus: str
    brackets: tuple[str, str]


def _pieces(terms: Terms, notation: _Notation) -> list[list[str]]:
    """For each power of h, its signed terms, between which a line may break."""
    groups = []
    for power, same_power in groupby(terms, key=lambda term: term.power):
        group = list(same_power)
        if len(group) == 1:  # a lone term takes its power of h in, and needs no bracket
            group, power = [group[0]._replace(coefficient=group[0].coefficient * H**power)], 0
        written = [(*signed(term.coefficient), term.tree) for term in group]
        outside = bool(power) and written[0][0]
        sign = {True: notation.minus, False: "+"}
        pieces = [f"{sign[negative != outside]} {notation.term(size, tree)}" for negative, size, tree in written]
        if power:
            pieces[0] = f"{sign[outside]} {notation.power(power)}{notation.brackets[0]}{pieces[0][2:]}"
            pieces[-1] += notation.brackets[1]
        groups.append(pieces)
    return groups


def _wrapped(pieces: Sequence[str], width: int) -> list[str]:
    lines = [pieces[0]]
    for piece in pieces[1:]:
        if len(lines[-1]) + len(piece) < width:
            lines[-1] += f" {piece}"
        else:
            lines.append(piece)
    return lines


def _leading(line: str) -> str:
    """The first term of a sum has no plus, and no space after its minus."""
    return line[2:] if line.startswith("+") else line[0] + line[2:]


def _letter(weight: Weight) -> sp.Symbol:
    """A weight as it stands in a formula. Its own name may be a word, or be taken, as FISTA's t is."""
    is_letter = weight.name in _GREEK or (len(weight.name) == 1 and weight.name not in RESERVED)
    return sp.Symbol(f"{weight.name if is_letter else 'tau'}_k", positive=True)


def _clock(expansion: Expansion, write: Callable[[sp.Expr], str], brackets: tuple[str, str]) -> str:
    """The time of iterate k, as (k + shift)h wherever h is a factor of it."""
    weight, shift = expansion.clock.weight, sp.expand(expansion.shift)
    count = K if weight is None else weight.time(_letter(weight)) / H
    if count.has(H):
        return write(H * count + H * shift)
    if shift == 0:
        return f"{write(count)}h" if count == K else write(H * count)
    written = write(shift)
    signed = f"{written[0]} {written[1:].lstrip()}" if written[0] in "-−" else f"+ {written}"
    return f"{brackets[0]}{write(count)} {signed}{brackets[1]}h"


# Text


def formula(expr: sp.Expr, order: str | None = None) -> str:
    """An expression as it would be written by hand."""
    text = re.sub(r"(\w+)\*\*\(-(\d+)\)", r"1/\1**\2", sp.sstr(expr, order=order))
    text = re.sub(r"[A-Za-z]+", lambda word: _GREEK.get(word[0], word[0]), text)
    text = re.sub(r"sqrt\((\w+)\)", r"√\1", text).replace("sqrt", "√")
    text = re.sub(r"\*\*(\d+)", lambda power: power[1].translate(_SUPERSCRIPTS), text).replace("**", "^")
    text = re.sub(r"(?<![\w^.])([\d.]+)\*(?![a-zA-Z]{2})", r"\1", text)  # 2t, but 2·gain
    return text.replace("*", "·").replace("-", "−")


def _term_text(size: sp.Expr, tree: Tree) -> str:
    """Such as "r g/(2t)" or "(1 + β/t) g"."""
    above, below = sp.fraction(size)
    written = tree_name(tree)
    if above != 1:
        written = f"({formula(above)}) {written}" if above.is_Add else f"{formula(above)} {written}"
    if below != 1:
        written += f"/({formula(below)})" if below.is_Add or below.is_Mul else f"/{formula(below)}"
    return written


_TEXT = _Notation(_term_text, lambda power: formula(H**power), "−", ("[", "]"))


def equation_text(expansion: Expansion) -> str:
    left = "X" + "'" * expansion.time_order + " = "
    lines, width = [], _WIDTH - 2 * len(left)
    for pieces in _pieces(expansion.force, _TEXT):
        first, *rest = _wrapped([part for piece in pieces for part in _split(piece, width)], width)
        lines += [first, *(f"      {line}" for line in rest)]
    return left + f"\n{' ' * len(left)}".join([_leading(lines[0]), *lines[1:]])


def _split(piece: str, width: int) -> list[str]:
    """A term that is longer than a line may break before any of its signs."""
    return [piece] if len(piece) <= width else re.split(r" (?=[+−] )", piece)


def _sum_text(terms: Terms) -> str:
    """A series of the start, in which X is x0."""
    return " ".join(piece for pieces in _pieces(terms, _TEXT) for piece in pieces).replace(X, "x0")


def clock_text(expansion: Expansion) -> str:
    return _clock(expansion, formula, ("(", ")"))


def start_text(expansion: Expansion, step: int | None, t0: float) -> str:
    initial_condition = expansion.initial_condition
    if step is not None or initial_condition is None:
        slope = ", with the slope of the iterates around it" if expansion.time_order == 2 else ""
        return f"X({t0:.4g}) is iterate {step}{slope}"
    position = f"X(0) = x0 {_sum_text(initial_condition.offset)}".strip()
    velocity = f"X'(0) = {_leading(_sum_text(initial_condition.velocity)) if initial_condition.velocity else 0}"
    written = ",  ".join([position, velocity][: expansion.time_order])
    return f"{written},  with the derivatives of f taken at x0" if initial_condition.offset else written


def legend(derivation: Derivation) -> str:
    """What each letter of the equation means."""
    expansion, values = derivation.expansion, dict(derivation.values)
    nodes = {node for term in expansion.force for node in subtrees(term.tree)}
    degrees = sorted({len(node) for node in nodes if not isinstance(node, str)} | {0})
    entries = [f"h = {'η' if expansion.clock.eta_power == 1 else '√η'} = {values[H]:.6g}"]
    entries += [meaning for leaf, meaning in ((V, "V = X'"), (D, "D = X − x0")) if leaf in nodes]
    for degree in degrees:
        entries.append(
            f"{derivative_letter(degree)} = ∇{str(degree + 1).translate(_SUPERSCRIPTS) if degree else ''}f(X)"
        )
    for name, law in derivation.laws:
        constants = (f"{formula(symbol)} = {values[symbol]:.6g}" for symbol in law.free_symbols - {H})
        entries.append(f"{_GREEK.get(name, name)} = {formula(law, _CONSTANT_FIRST)} with {' and '.join(constants)}")
    for symbol, meaning in ((PROBLEM_L, "problem.L"), (PROBLEM_MU, "problem.mu")):
        if any(term.coefficient.has(symbol) for term in expansion.force):
            entries.append(f"{formula(symbol)} = {meaning}")
    if (weight := expansion.clock.weight) is not None:
        entries.append(f"{formula(_letter(weight))} = the method's {weight.name}")
    return ",  ".join(entries)


def big_o(order: int) -> str:
    return f"O({formula(H**order)})"


def labelled(label: str, fact: str) -> str:
    return textwrap.fill(fact, _WIDTH, initial_indent=f"  {label:<7}", subsequent_indent=" " * 9)


# LaTeX


def _formula_latex(expr: sp.Expr, order: str | None = None) -> str:
    words = {s: s.name.replace("_", r"\_") for s in expr.free_symbols if len(s.name.partition("_")[0]) > 1}
    names = {s: rf"\mathrm{{{word}}}" for s, word in words.items() if s.name.partition("_")[0] not in _GREEK}
    return str(sp.latex(expr, symbol_names=names, mul_symbol=r"\," if names else None, order=order))


def _tree_latex(tree: Tree, at_start: bool) -> str:
    if isinstance(tree, str):
        return {V: r"\dot X", D: "(X - x_0)", X: "x_0" if at_start else "X"}[tree]
    f = "f(x_0)" if at_start else "f"
    if tree == G:
        return rf"\nabla {f}"
    children = ", ".join(_tree_latex(child, at_start) for child in tree)
    return rf"\nabla^2 {f}\,{children}" if len(tree) == 1 else rf"\nabla^{len(tree) + 1} {f}[{children}]"


def _term_latex(size: sp.Expr, tree: Tree, at_start: bool) -> str:
    factor, vector = _formula_latex(size), _tree_latex(tree, at_start)
    if size == 1:
        return vector
    return rf"\left({factor}\right){vector}" if size.is_Add else rf"{factor}\,{vector}"


def _rows_latex(left: str, terms: Terms, first: Sequence[str] = (), at_start: bool = False) -> list[str]:
    term = partial(_term_latex, at_start=at_start)
    notation = _Notation(term, lambda power: _formula_latex(H**power), "-", (r"\Bigl(", r"\Bigr)"))
    groups = [line for group in _pieces(terms, notation) for line in _wrapped(group, _LATEX_WIDTH)]
    top, *rest = _wrapped([*first, *groups] or ["+ 0"], _LATEX_WIDTH)  # a short power of h may share a line
    return [f"{left} &= {_leading(top)}", *(rf"&\quad {line}" for line in rest)]


def latex(derivation: Derivation, step: int | None, with_start: bool) -> str:
    expansion, initial_condition = derivation.expansion, derivation.expansion.initial_condition
    rows = _rows_latex((r"\dot X", r"\ddot X")[expansion.time_order - 1], expansion.force)
    if with_start:
        clock = _clock(expansion, _formula_latex, (r"\left(", r"\right)"))
        laws = [
            f"{_formula_latex(sp.Symbol(name))} = {_formula_latex(law, _CONSTANT_FIRST)}"
            for name, law in derivation.laws
        ]
        h = r"h = \eta" if expansion.clock.eta_power == 1 else r"h = \sqrt{\eta}"
        rows.append(r",\quad ".join([f"t_k &= {clock}", h, *laws]))
        if step is not None or initial_condition is None:
            rows.append(f"X(t_{{{step}}}) &= x_{{{step}}}")
        else:
            rows += _rows_latex("X(0)", initial_condition.offset, first=["+ x_0"], at_start=True)
            if expansion.time_order == 2:
                rows += _rows_latex(r"\dot X(0)", initial_condition.velocity, at_start=True)
    body = " \\\\\n".join(rows)
    return f"\\begin{{aligned}}\n{body}\n\\end{{aligned}}"
