"""The text of figures: titles in place of slugs, symbols in math text, and a user's own words as they are."""

import re
from collections.abc import Iterable, Mapping, Sequence

from discretizations.core.results import DynamicsInfo, ProblemInfo
from nsa_ode import problems
from nsa_ode.formulas.typeset import name_to_latex
from nsa_ode.plot.palette import COLOURS

GAP, TIME, ITERATION, ITERATES = r"$f - f^\star$", "time $t$", "iteration $k$", "iterates $x_k$"
DISTANCE, ENERGY = r"\|x_k - X(t_k)\|", "energy $E$"

_LONGEST_FORMULA = 90  # characters that a title has room for
_MARKUP = re.compile(r"\\(left|right|mathrm)|[{}\s]")  # the part of LaTeX that takes no room
_PLAIN_NUMBERS = (1e-3, 1e4)  # outside this range a number is written with a power of ten


def text(label: object) -> str:
    """A user's words, which matplotlib must read neither as mathematics nor as a hidden label."""
    plain = str(label).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def shortened(name: str, most: int = 60) -> str:
    return text(name if len(name) <= most else name[: most - 1] + "…")


def number(value: float, digits: int = 3) -> str:
    """A number in LaTeX."""
    if not value or _PLAIN_NUMBERS[0] <= abs(value) < _PLAIN_NUMBERS[1]:
        return f"{float(f'{value:.{digits}g}'):.{max(digits, 4)}g}"
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    if not exponent:
        return rf"\mathrm{{{mantissa}}}"
    power = f"10^{{{int(exponent)}}}"
    return power if float(mantissa) == 1 else rf"{float(mantissa):.{digits}g} \times {power}"


def symbol(name: str) -> str:
    """The name of a variable or a parameter, in math text where it can be."""
    latex = name_to_latex(name)
    return f"${latex}$" if name.isascii() and name.isidentifier() and "mathrm" not in latex else text(name)


def settings(parameters: Mapping[str, object], digits: int = 3) -> list[str]:
    """Each parameter as in "η = 0.1"."""
    written = []
    for name, value in parameters.items():
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        shown = f"${number(value, digits)}$" if is_number else text(value)  # type: ignore[arg-type]
        written.append(f"{symbol(name)} = {shown}")
    return written


def titled(info: DynamicsInfo) -> str:
    """A flow or a method with the values of its numbers."""
    numbers = {name: value for name, value in info.parameters.items() if type(value) in (int, float)}
    return ", ".join([shortened(info.title), *settings(numbers)])


def caption(label: str, info: DynamicsInfo) -> str:
    """What a legend calls an entry: its title if the label is only its name, and else the user's label."""
    if label == info.name or label in COLOURS:
        return text(info.title)
    if label.startswith(f"{info.name}("):  # told from its namesakes by some parameters
        named = re.findall(r"(\w+)=", label)
        return ", ".join([text(info.title), *settings({n: v for n, v in info.parameters.items() if n in named})])
    return text(label)


def differences(infos: Sequence[DynamicsInfo]) -> list[list[str]]:
    """For each entry, the parameters in which it differs from a namesake."""
    differing = []
    for info in infos:
        namesakes = [other.parameters for other in infos if other.name == info.name]
        own = info.parameters.items()
        differing.append({name: value for name, value in own if any(value != one.get(name) for one in namesakes)})
    return told_apart(differing)


def told_apart(parameters: Iterable[Mapping[str, object]]) -> list[list[str]]:
    """`settings` for each, with as many digits as it takes for different values to read differently."""
    parameters = list(parameters)
    distinct = len({repr(one) for one in parameters})
    for digits in range(3, 17):
        written = [settings(one, digits) for one in parameters]
        if len({tuple(one) for one in written}) == distinct:
            break
    return written


def problem_title(problem: ProblemInfo, most: int) -> str:
    """A named problem's title, a typed formula in math text, or else the user's name in at most `most` letters."""
    name = problem.name
    if name in problems.CATALOGUE or name == "quadratic":
        return name.capitalize() if name.startswith("log-") else name.capitalize().replace("-", " ")
    if problem.latex:
        formula = f"$f = {problem.latex}$"
        if len(_MARKUP.sub("", problem.latex)) <= _LONGEST_FORMULA and _is_drawable(formula):
            return formula
        return f"A formula in {problem.n} variables" if problem.n > 1 else "A formula in one variable"
    return "$f$" if name == "f" else shortened(name, most)


def variables(problem: ProblemInfo, x: object, entries: Iterable[int]) -> list[str]:
    """The names of some entries of x: a formula's variables, the keys of a dict of numbers, or else x₁, x₂, …"""
    names = list(x) if isinstance(x, Mapping) else problem.variables
    if len(names) == problem.n and all(isinstance(name, str) for name in names):
        return [symbol(names[i]) for i in entries]
    return ["$x$" if problem.n == 1 else f"$x_{{{i + 1}}}$" for i in entries]


def _is_drawable(math: str) -> bool:
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(math)
    except ValueError:
        return False
    return True
