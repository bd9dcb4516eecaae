"""Names and symbols in ASCII, Unicode and LaTeX, and the conversion of a LaTeX formula to Unicode text.

This module must not import SymPy: `nsa-ode list` and every figure use it.
"""

from __future__ import annotations

import re
import unicodedata
from collections import deque
from typing import NamedTuple

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu "
    "nu xi omicron pi rho sigma tau upsilon phi chi psi omega"
)
_SMALL = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
_ALPHABET = _SMALL | {name.capitalize(): letter.upper() for name, letter in _SMALL.items()}
GREEK_NAME_OF = {letter: name for name, letter in _ALPHABET.items()}
# The names that print as letters. LaTeX has no command for the others, which look like Latin letters.
GREEK = {name: letter for name, letter in _ALPHABET.items() if letter not in "οΑΒΕΖΗΙΚΜΝΟΡΤΧ"}

_INDEXED_NAME = re.compile(r"([^\W\d_]+)(?:_?([0-9]+)|_([^\W_]+))")  # x1, x_1 or x_prev
_LATEX_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "_%&#${}"}
    | {"^": r"\^{}", "~": r"\~{}", "\\": r"\textbackslash{}", "±": r"$\pm$"}
    | {"Ł": r"\L{}"}
    | {sign: f"${sign}$" for sign in "<>|"}  # the default text font has other glyphs in their places
    | dict.fromkeys(map(chr, (*range(32), 127)), " ")  # a blank line would end the paragraph
)
_LIGATURE = re.compile(r"(-(?=-)|[!?](?=`))")  # --eta must not become a dash
_MATH_SIGNS = {
    **{"−": "-", "√": r"\surd", "≈": r"\approx", "½": r"\tfrac12", "′": "{}'", "″": "{}''", "‖": r"\|"},
    **{"ᵀ": r"{}^\top", "∘": r"\circ", "µ": r"\mu"},
}
_TEXT_SIGNS = {
    **{"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "\u00a0": "~"},
    **{"ß": r"\ss", "æ": r"\ae", "Æ": r"\AE", "ø": r"\o", "Ø": r"\O", "ł": r"\l", "Ł": r"\L"},
}
_COMBINING_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_TEXT_ACCENTS = dict(zip(_COMBINING_MARKS, "`'^~=u.\"rHvc", strict=True))

_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|\s+|.", re.DOTALL)
_SYMBOLS = {
    **{"nabla": "∇", "partial": "∂", "star": "⋆", "infty": "∞", "sum": "Σ", "int": "∫", "ell": "ℓ", "prime": "'"},
    **{"langle": "⟨", "rangle": "⟩", "|": "|", "lVert": "|", "rVert": "|"},
    **{"cdot": "·", "times": "×", "odot": "⊙", "dots": "…", "ldots": "…", "top": "ᵀ", "vartheta": "ϑ"},
    **dict.fromkeys(("left", "right", "big", "Big", "bigl", "bigr", "textstyle", "displaystyle", "!"), ""),
    **dict.fromkeys((",", ";", " ", "quad", "qquad"), " "),
}
_RELATIONS = {"le": "≤", "leq": "≤", "ge": "≥", "geq": "≥", "ne": "≠", "gets": "←", "to": "→", "in": "∈", "pm": "±"}
_FONTS = {"text", "mathrm", "mathbf", "mathcal", "mathbb", "boldsymbol", "operatorname"}
_ACCENTS = {"dot": "'", "ddot": "''", "dddot": "'''", "hat": "\u0302", "bar": "\u0304", "tilde": "\u0303"}
_FRACTIONS = {"frac", "tfrac", "dfrac"}
_SCRIPTS = {  # letters are left out, because many fonts lack their small forms
    "^": dict(zip("0123456789+−⋆ᵀ'", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⋆ᵀ'", strict=True)),
    "_": dict(zip("0123456789+", "₀₁₂₃₄₅₆₇₈₉₊", strict=True)),
}
_ONE_SYMBOL = re.compile(r"√?(?:[0-9.]+|[^\W\d](?:_\w)?)[₀-₉⁰¹²³⁴-⁹⁺⁻⋆'\u0300-\u036f]*")
_NEEDLESS_SPACE = re.compile(r"(?<=∇²) | (?=[,;])")
_ENDS_A_PRODUCT = re.compile(r"[+−/]|sin|cos|tan|cot|log|exp")  # tanh u/2 would read as tanh(u/2)
_BEGINS_A_FACTOR = re.compile(r"[\w(|⟨√∇∂∫]")


def name_to_unicode(name: str) -> str:
    """A name with its Greek letters written as such: beta_0 is β_0."""
    return re.sub("[A-Za-z]+", lambda word: GREEK.get(word[0], word[0]), name)


def name_to_latex(name: str) -> str:
    """A name in math mode: beta is a Greek letter, x1 and x_prev have subscripts, and a word is set upright."""
    if name.endswith("⁺"):
        return f"{{{name_to_latex(name.rstrip('⁺'))}^{{{'+' * name.count('⁺')}}}}}"
    if indexed := _INDEXED_NAME.fullmatch(name):
        stem, number, label = indexed.groups()
        if number or not is_word(stem):
            return f"{name_to_latex(stem)}_{{{number or name_to_latex(label)}}}"
    if (spelled := GREEK_NAME_OF.get(name, name)) in GREEK:
        return f"\\{spelled}"
    if not re.fullmatch(r"\w+", name) or name == "_":  # a key of a user's state may be any text
        return rf"\text{{{escape_latex(name)}}}"
    return name if len(name) == 1 else rf"\mathrm{{{escape_latex(name)}}}"


def is_word(name: str) -> bool:
    """Whether a name, without its subscript, is longer than one Latin or Greek letter."""
    name = name.rstrip("⁺")
    indexed = _INDEXED_NAME.fullmatch(name)
    stem = indexed[1] if indexed else name
    return len(stem) > 1 and stem not in GREEK


def escape_latex(text: str) -> str:
    """Any text as LaTeX that prints it. Characters beyond ASCII are left to `unicode_declarations`."""
    return _LIGATURE.sub(r"\1{}", text.translate(_LATEX_ESCAPES))


def unicode_declarations(latex: str) -> str:
    """Lines for a preamble, with which pdflatex sets each character beyond ASCII, in text and in math mode."""
    characters = sorted(character for character in set(latex) if not character.isascii())
    return "".join(f"\\DeclareUnicodeCharacter{{{ord(one):04X}}}{{{_spelled(one)}}}\n" for one in characters)


def _spelled(character: str) -> str:
    """LaTeX for one character. One that the basic fonts lack is shown as its code point."""
    commands = {sign: name for name, sign in (_SYMBOLS | _RELATIONS | GREEK).items() if name.isalpha()}
    mathematics = _MATH_SIGNS | {sign: f"\\{name}" for sign, name in commands.items() if sign not in _MATH_SIGNS}
    for mark, scripts in _SCRIPTS.items():
        plain = {small: mathematics.get(large, large) for large, small in scripts.items()}
        mathematics = {small: f"{{}}{mark}{{{large}}}" for small, large in plain.items()} | mathematics
    if character in mathematics:
        return rf"\ensuremath{{{mathematics[character]}}}"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _TEXT_ACCENTS:
        return rf"\text{{\{_TEXT_ACCENTS[marks[0]]}{{{letter}}}}}"
    return rf"\text{{{_TEXT_SIGNS.get(character, f'[U+{ord(character):04X}]')}}}"


def superscript(number: int) -> str:
    """A non-negative integer in raised digits."""
    return "".join(_SCRIPTS["^"][digit] for digit in str(number))


def subscript(number: int) -> str:
    """A non-negative integer in lowered digits."""
    return "".join(_SCRIPTS["_"][digit] for digit in str(number))


# LaTeX to Unicode, by recursive descent over the tokens


class _Fragment(NamedTuple):
    """Converted text. `before_factor` is its form when a factor follows it: p/t then becomes (p/t)."""

    alone: str
    before_factor: str | None = None
    is_word: bool = False  # such as sinh, which must not run into a letter before it


def latex_to_unicode(latex: str) -> str:
    r"""A LaTeX formula as text that reads well in a terminal.

    Example:
        >>> print(latex_to_unicode(r"\ddot X + \tfrac3t\dot X + \nabla f(X) = 0"))
        X'' + (3/t)X' + ∇f(X) = 0
    """
    text = " ".join(_group(deque(_TOKEN.findall(latex))).split())
    return _NEEDLESS_SPACE.sub("", text)


def latex_to_unicode_lines(latex: str) -> list[str]:
    r"""As `latex_to_unicode`, with one line for each of the equations that a comma and \quad set apart."""
    return [latex_to_unicode(part) for part in re.split(r",\s*\\quad", latex)]


def _group(tokens: deque[str]) -> str:
    """Convert the tokens up to a closing brace, or up to the end."""
    pieces = []
    while tokens and tokens[0] != "}":
        pieces.append(_fragment(tokens))
    if tokens:
        tokens.popleft()
    text, word_follows = "", False
    for piece in reversed(pieces):
        if word_follows and piece.alone[-1:].isalnum():
            text = " " + text
        word_follows = piece.is_word
        if piece.before_factor is not None and _BEGINS_A_FACTOR.match(text.lstrip()):
            text = piece.before_factor + text
        else:
            text = piece.alone + text
    return text


def _argument(tokens: deque[str]) -> str:
    while tokens and tokens[0].isspace():
        tokens.popleft()
    return _fragment(tokens).alone.strip() if tokens else ""


def _fragment(tokens: deque[str]) -> _Fragment:
    """Convert the next token, together with the arguments that it takes."""
    token = tokens.popleft()
    if token == "{":
        return _Fragment(_group(tokens))
    if token in _SCRIPTS:
        return _script(token, _argument(tokens))
    if token.startswith("\\") and len(token) > 1:
        if token[1:].isalpha() and len(tokens) > 1 and tokens[0].isspace() and tokens[1].isalnum():
            tokens.popleft()  # this space only ends the command's name
        return _command(token[1:], tokens)
    return _Fragment("−" if token == "-" else token)


def _script(mark: str, text: str) -> _Fragment:
    """A superscript or a subscript: in small characters if Unicode has them all, and otherwise after ^ or _."""
    if all(character in _SCRIPTS[mark] for character in text):
        return _Fragment("".join(_SCRIPTS[mark][character] for character in text))
    written = mark + (text if len(text) == 1 else f"({text})")
    return _Fragment(written, f"{written} ")


def _command(name: str, tokens: deque[str]) -> _Fragment:
    if name in _FRACTIONS:
        return _fraction(_argument(tokens), _argument(tokens))
    if name == "sqrt":
        root = "√" + _as_one_symbol(_argument(tokens))
        return _Fragment(root, f"{root} ")
    if name in _ACCENTS:
        return _Fragment(_argument(tokens) + _ACCENTS[name])
    if name in _FONTS:
        text = _fragment(tokens).alone if tokens else ""
        return _word(text, tokens) if name == "operatorname" else _Fragment(text)
    if name in _RELATIONS:
        return _Fragment(f" {_RELATIONS[name]} ")
    if name in _SYMBOLS:
        return _Fragment(_SYMBOLS[name])
    if name.removeprefix("var") in GREEK:
        return _Fragment(GREEK[name.removeprefix("var")])
    return _word(name, tokens) if name.isalpha() else _Fragment(name)


def _word(name: str, tokens: deque[str]) -> _Fragment:
    is_attached = bool(tokens) and tokens[0] in ("(", "_", "^")
    return _Fragment(name if is_attached else f"{name} ", is_word=True)


def _fraction(numerator: str, denominator: str) -> _Fragment:
    if (numerator, denominator) == ("1", "2"):
        return _Fragment("½")
    is_product = not _ENDS_A_PRODUCT.search(_without_brackets(numerator))
    text = f"{numerator if is_product else f'({numerator})'}/{_as_one_symbol(denominator)}"
    return _Fragment(text, f"({text})")


def _as_one_symbol(text: str) -> str:
    """The text, in brackets unless it is a single number or letter."""
    return text if _ONE_SYMBOL.fullmatch(text) else f"({text})"


def _without_brackets(text: str) -> str:
    while (shorter := re.sub(r"\([^()]*\)", "", text)) != text:
        text = shorter
    return text
