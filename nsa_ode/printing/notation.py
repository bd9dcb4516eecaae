"""The layout of a proof: terms, sums, inner products and aligned displays.

A proof is written once against `Notation`, and comes out as plain text with `TEXT` or as LaTeX with `LATEX`.
"""

import copy
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from nsa_ode.printing.printers import prints_as_quotient, to_latex, to_text
from nsa_ode.printing.symbols import escape_latex, name_to_latex, name_to_unicode, subscript, superscript

_LOOSE, _END_LOOSE = "\n\\begingroup\\sloppy", "\n\\par\\endgroup"


class Line(NamedTuple):
    """One line of a display: `left` = `factor`·(sum of the signed `terms`), then an `ending` such as "≥ 0"."""

    left: str
    terms: Sequence[str]
    ending: str = ""
    remark: str = ""
    factor: sp.Expr = sp.S.One


class Notation:
    """The layout in plain text."""

    minus, at_least, at_most, times = "−", "≥", "≤", "·"
    minimiser, least, prime, next = "x⋆", "f⋆", "′", "⁺"
    gradient, subgradient, hessian, penalty, mu = "∇f", "∂φ", "∇²f", "φ", "μ"
    opening, closing = "[", "]"  # around a sum that may run over several rows
    minimum, maximum, infinity, previous = "min", "max", "∞", "⁻"
    names: Mapping[sp.Symbol, sp.Expr] = {}
    width = 90  # characters in a row of a display, beside its left side

    def for_operators(self) -> "Notation":
        """The same layout, with an operator T and its Jacobian J in the place of ∇f and ∇²f."""
        other = copy.copy(self)
        other.gradient, other.hessian = "T", "J"
        return other

    def with_names(self, names: Mapping[sp.Symbol, sp.Expr]) -> "Notation":
        """The same layout, in which each of these symbols is printed as its value."""
        other = copy.copy(self)
        other.names = dict(names)
        return other

    def scalar(self, value: sp.Expr) -> str:
        return to_text(self._renamed(value), positive_first=bool(self.names))

    def _renamed(self, value: sp.Expr) -> sp.Expr:
        return value.xreplace(self.names) if self.names else value

    def document(self, paragraphs: Sequence[str]) -> str:
        return "\n\n".join(paragraphs)

    def heading(self, word: str) -> str:
        return f"{word}."

    def listed(self, words: Sequence[str], conjunction: str = "and") -> str:
        return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else "".join(words)

    def items(self, opening: str, items: Sequence[str]) -> str:
        """A list under its opening words, with one item to a line."""
        return "\n    ".join([opening, *items])

    def total(self, time: sp.Symbol, start: str | None) -> str:
        """The sign of a sum over k, or of an integral over t, from `start` to ∞."""
        sign = "Σ" if time.is_integer else "∫"
        return f"{sign} " if start is None else f"{sign}_({time}{self.at_least}{start}) "

    def product(self, factors: Sequence[str]) -> str:
        return self.times.join(factors)

    def power(self, base: str, exponent: str) -> str:
        if exponent.isdigit():
            return base + superscript(int(exponent))
        return f"{base}^{exponent if exponent.isalnum() else self.bracketed(exponent)}"

    def function(self, name: str, argument: str) -> str:
        return f"{'√' if name == 'sqrt' else name}({argument})"

    def factor(self, value: sp.Expr) -> str:
        """A coefficient with its brackets and multiplication sign, ready to precede what it multiplies."""
        text = self.scalar(value)
        if _needs_brackets(value) or prints_as_quotient(value):
            return self.bracketed(text) + self.times
        return text if value.is_Integer else text + self.times

    def name(self, name: str) -> str:
        return name_to_unicode(name)

    def numbered(self, name: str, number: int) -> str:
        return name + subscript(number)

    def bracketed(self, text: str) -> str:
        return f"({text})"

    def inner(self, left: str, right: str) -> str:
        return f"|{left}|²" if left == right else f"⟨{left}, {right}⟩"

    def quotient(self, numerator: str, denominator: sp.Expr) -> str:
        text = self.scalar(denominator)
        is_compound = denominator.is_Add or denominator.is_Mul or sp.denom(denominator) != 1
        return f"{numerator}/{self.bracketed(text) if is_compound else text}"

    def inline(self, mathematics: str) -> str:
        return mathematics

    def prose(self, text: str) -> str:
        return text

    def typed(self, text: str) -> str:
        """A formula that the user can type back into the toolkit."""
        return text

    def term(self, weight: sp.Expr, body: str, sign: int | None = None) -> str:
        """ "± weight·body". The sign is taken out of the weight, unless `sign` is given. An empty body is 1."""
        is_negative = weight.could_extract_minus_sign() if sign is None else sign < 0
        size = -weight if is_negative and sign is None else weight
        if not body:
            text = self.bracketed(self.scalar(size)) if _needs_brackets(size) else self.scalar(size)
        else:
            text = body if size == 1 else self.factor(size) + body
        return f"{self.minus if is_negative else '+'} {text}"

    def sum(self, terms: Iterable[str]) -> str:
        """Join signed terms. The first loses its plus, or the space after its minus."""
        text = " ".join(terms).removeprefix("+ ")
        return text.replace(" ", "", 1) if text.startswith(self.minus) else text or "0"

    def display(self, lines: Sequence[Line]) -> str:
        """Lines aligned at their equals signs."""
        indent = max(len(line.left) for line in lines)
        rows = []
        for line in lines:
            first, *others = self._wrapped(line)
            rows += [f"    {line.left:>{indent}} = {first}", *(f"    {'':>{indent}}   {row}" for row in others)]
            if line.remark:
                rows[-1] += f"    ({line.remark})"
        return "\n".join(rows)

    def _length(self, text: str) -> int:
        return len(text)

    def _wrapped(self, line: Line) -> list[str]:
        """The right-hand side of a line, broken between terms into rows of at most `width`."""
        rows: list[list[str]] = [[]]
        room = self.width if line.factor == 1 else self.width - self._length(self.factor(line.factor))
        for term in line.terms:
            if rows[-1] and self._length(" ".join([*rows[-1], term])) > room:
                rows.append([])
                room = self.width
            rows[-1].append(term)
        texts = [self.sum(rows[0]), *map(" ".join, rows[1:])]
        if line.factor != 1 and line.terms:
            is_bare = len(line.terms) == 1 and line.terms[0].startswith("+") and not texts[0][0].isdigit()
            texts[0] = self.factor(line.factor) + ("" if is_bare else self.opening) + texts[0]
            texts[-1] += "" if is_bare else self.closing
        texts[-1] = f"{texts[-1]} {line.ending}".rstrip()
        return texts


class LatexNotation(Notation):
    """The layout in LaTeX, for the body of a document that loads amsmath."""

    minus, at_least, at_most, times = "-", r"\ge", r"\le", r"\,"
    minimiser, least, prime, next = r"x^\star", r"f^\star", "'", "^+"
    gradient, subgradient, hessian, penalty, mu = r"\nabla f", r"\partial\varphi", r"\nabla^2 f", r"\varphi", r"\mu"
    opening, closing = r"\Big[", r"\Big]"
    minimum, maximum, infinity, previous = r"\min", r"\max", r"\infty", "^-"
    width = 58  # visible characters that fit the text width of the article class

    def scalar(self, value: sp.Expr) -> str:
        return to_latex(self._renamed(value), positive_first=bool(self.names))

    def heading(self, word: str) -> str:
        return rf"\textbf{{{word}.}}"

    def items(self, opening: str, items: Sequence[str]) -> str:
        return "\n\n".join([opening, *items])

    def total(self, time: sp.Symbol, start: str | None) -> str:
        if time.is_integer:
            return r"\sum " if start is None else rf"\sum_{{{time} \ge {start}}} "
        return r"\int " if start is None else rf"\int_{{{start}}}^\infty "

    def product(self, factors: Sequence[str]) -> str:
        return " ".join(rf"\cdot {each}" if i and each[0].isdigit() else each for i, each in enumerate(factors))

    def power(self, base: str, exponent: str) -> str:
        return f"{{{base}}}^{{{exponent}}}" if "^" in base else f"{base}^{{{exponent}}}"

    def function(self, name: str, argument: str) -> str:
        return rf"\sqrt{{{argument}}}" if name == "sqrt" else rf"\operatorname{{{name}}}({argument})"

    def factor(self, value: sp.Expr) -> str:
        text = self.scalar(value)
        numerator, denominator = sp.fraction(value)
        if denominator != 1 and self._length(self.scalar(numerator)) > self.width / 2:  # a fraction cannot be broken
            return self.quotient("1", denominator) + self.factor(numerator)
        return (self.bracketed(text) if _needs_brackets(value) else text) + self.times

    def name(self, name: str) -> str:
        return name_to_latex(name)

    def numbered(self, name: str, number: int) -> str:
        return f"{name}_{{{number}}}"

    def bracketed(self, text: str) -> str:
        return rf"\left({text}\right)"

    def inner(self, left: str, right: str) -> str:
        return rf"\left\|{left}\right\|^2" if left == right else rf"\left\langle {left}, {right}\right\rangle"

    def quotient(self, numerator: str, denominator: sp.Expr) -> str:
        return rf"\frac{{{numerator}}}{{{self.scalar(denominator)}}}"

    def inline(self, mathematics: str) -> str:
        return f"${mathematics}$"

    def prose(self, text: str) -> str:
        return escape_latex(text)

    def typed(self, text: str) -> str:
        return rf"\texttt{{{self.prose(text)}}}"

    def display(self, lines: Sequence[Line]) -> str:
        rows = []
        for line in lines:
            first, *others = self._wrapped(line)
            rows += [f"{line.left} &= {first}", *(rf"&\quad {{}}{row}" for row in others)]
            remark = rf"\qquad \text{{({line.remark})}}"
            if line.remark and self._length(rows[-1] + remark) <= self.width:
                rows[-1] += f" {remark}"
            elif line.remark:
                rows.append(f"&{remark}")
        return "\\[\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}\\]"

    def document(self, paragraphs: Sequence[str]) -> str:
        """The paragraphs have looser spaces, so that their formulas stay within the margin.

        TeX sets a paragraph when it ends, so the command may follow the first, and the document opens with its claim.
        """
        first, *others = paragraphs
        return "\n\n".join([first + _LOOSE, *others]) + _END_LOOSE

    def _wrapped(self, line: Line) -> list[str]:
        return super()._wrapped(line._replace(terms=[part for term in line.terms for part in self._pieces(term)]))

    def _pieces(self, term: str) -> list[str]:
        """A term that is longer than a row, cut before each sign outside braces. Its brackets then get a fixed size."""
        if self._length(term) <= self.width:
            return [term]
        pieces, depth = [""], 0
        for word in re.sub(r"\\(left|right)\b", lambda side: rf"\big{side[1][0]}", term).split(" "):
            if word in ("+", "-") and depth == 0 and pieces[-1]:
                pieces.append("")
            pieces[-1] = f"{pieces[-1]} {word}".lstrip()
            depth += word.count("{") - word.count("}")
        return pieces

    def _length(self, text: str) -> int:
        return len(re.sub(r"\\[a-z]+|[{}\\^_]", "", text))


def without_layout(latex: str) -> str:
    """A document without the commands that only a page needs, for a notebook."""
    return latex.replace(_LOOSE, "").replace(_END_LOOSE, "")


def _needs_brackets(value: sp.Expr) -> bool:
    return bool(value.is_Add or value.could_extract_minus_sign())


TEXT, LATEX = Notation(), LatexNotation()
