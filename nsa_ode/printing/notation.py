"""Mathematics as plain text and as LaTeX. A proof is written once, in terms of either."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sympy as sp

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_LATEX_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "_%&#${}"} | {"^": r"\^{}", "~": r"\~{}", "\\": r"\textbackslash{}", "±": r"$\pm$"}
)


class Line(NamedTuple):
    """`left` = `factor`·(the sum of the `terms`, each with its sign), and then the `ending`, such as "≥ 0"."""

    left: str
    terms: Sequence[str]
    ending: str = ""
    remark: str = ""
    factor: sp.Expr = sp.S.One


class Notation:
    """Plain text."""

    minus, at_least, at_most, times = "−", "≥", "≤", "·"
    minimiser, least, prime, next = "x⋆", "f⋆", "′", "⁺"
    gradient, subgradient, hessian, penalty, mu = "∇f", "∂φ", "∇²f", "φ", "μ"
    opening, closing = "[", "]"  # around a sum that may run over several rows
    width = 90  # characters in a row of a display, beside its left side

    def scalar(self, value: sp.Expr) -> str:
        text = sp.sstr(value)
        text = re.sub(r"sqrt\((\w+)\)", r"√\1", text).replace("sqrt", "√")
        text = re.sub(r"\*\*(\d+)", lambda power: power[1].translate(_SUPERSCRIPTS), text).replace("**", "^")
        text = re.sub(r"(?<![\d√/^])(\d+)\*(?=[tk(√])", r"\1", text)
        return text.replace("*", self.times).replace("-", self.minus).replace("oo", "∞")

    def factor(self, value: sp.Expr) -> str:
        """A coefficient, ready to stand before what it multiplies."""
        text = self.scalar(value)
        if _needs_brackets(value) or "/" in re.sub(r"(exp|sinh|cosh|\^)\([^()]*\)", "", text):
            return self.bracketed(text) + self.times
        return text if value.is_Integer else text + self.times

    def name(self, name: str) -> str:
        return name

    def numbered(self, name: str, number: int) -> str:
        return name + str(number).translate(_SUBSCRIPTS)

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
        """A formula as the toolkit takes it."""
        return text

    def term(self, weight: sp.Expr, body: str, sign: int | None = None) -> str:
        """weight·body, with its own sign in front, or else times the given `sign`. An empty body stands for 1."""
        is_negative = weight.could_extract_minus_sign() if sign is None else sign < 0
        size = -weight if is_negative and sign is None else weight
        if not body:
            text = self.bracketed(self.scalar(size)) if _needs_brackets(size) else self.scalar(size)
        else:
            text = body if size == 1 else self.factor(size) + body
        return f"{self.minus if is_negative else '+'} {text}"

    def sum(self, terms: Iterable[str]) -> str:
        text = " ".join(terms).removeprefix("+ ")
        return text.replace(" ", "", 1) if text.startswith(self.minus) else text or "0"

    def display(self, lines: Sequence[Line]) -> str:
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
        rows: list[list[str]] = [[]]
        for term in line.terms:
            if rows[-1] and self._length(" ".join([*rows[-1], term])) > self.width:
                rows.append([])
            rows[-1].append(term)
        texts = [self.sum(rows[0]), *map(" ".join, rows[1:])]
        if line.factor != 1 and line.terms:
            is_bare = len(line.terms) == 1 and line.terms[0].startswith("+") and not texts[0][0].isdigit()
            texts[0] = self.factor(line.factor) + ("" if is_bare else self.opening) + texts[0]
            texts[-1] += "" if is_bare else self.closing
        texts[-1] = f"{texts[-1]} {line.ending}".rstrip()
        return texts


class LatexNotation(Notation):
    """For the body of a document that loads amsmath."""

    minus, at_least, at_most, times = "-", r"\ge", r"\le", r"\,"
    minimiser, least, prime, next = r"x^\star", r"f^\star", "'", "^+"
    gradient, subgradient, hessian, penalty, mu = r"\nabla f", r"\partial\varphi", r"\nabla^2 f", r"\varphi", r"\mu"
    opening, closing = r"\Big[", r"\Big]"
    width = 64  # so many, without the commands, fit the narrow page of an article

    def scalar(self, value: sp.Expr) -> str:
        return str(sp.latex(value))

    def factor(self, value: sp.Expr) -> str:
        text = self.scalar(value)
        return (self.bracketed(text) if _needs_brackets(value) else text) + self.times

    def name(self, name: str) -> str:
        """Such as x, a Greek letter, x_prev with a subscript, or a word in upright type."""
        head, _, tail = name.partition("_")
        letter = self.scalar(sp.Symbol(head))
        if len(head) > 1 and letter == head:
            return rf"\mathrm{{{self.prose(name)}}}"
        return rf"{{{letter}}}_{{\mathrm{{{self.prose(tail)}}}}}" if tail else letter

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
        return text.translate(_LATEX_ESCAPES)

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

    def _length(self, text: str) -> int:
        return len(re.sub(r"\\[a-z]+|[{}\\^_]", "", text))


def _needs_brackets(value: sp.Expr) -> bool:
    return bool(value.is_Add or value.could_extract_minus_sign())


TEXT, LATEX = Notation(), LatexNotation()
