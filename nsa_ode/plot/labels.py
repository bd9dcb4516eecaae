"""The text of figures: axis labels, titles, captions and legends.

A line's label is its key in the result, by which a program finds it. Its caption is what a legend shows.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from discretizations.core.results import DynamicsInfo, ProblemInfo
from nsa_ode import problems
from nsa_ode.plot.palette import COLOURS
from nsa_ode.printing.symbols import name_to_latex

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend


GAP, TIME, ITERATION, ITERATES = r"$f - f^\star$", "time $t$", "iteration $k$", "iterates $x_k$"
DISTANCE, ENERGY = r"\|x_k - X(t_k)\|", "energy $E$"

_LONGEST_FORMULA = 90  # characters that a title has room for
_MARKUP = re.compile(r"\\(left|right|mathrm)|[{}\s]")  # the part of LaTeX that takes no room
_PLAIN_NUMBERS = (1e-3, 1e4)  # outside this range a number is written with a power of ten

_CAPTIONS: "WeakKeyDictionary[Artist, str]" = WeakKeyDictionary()
_LEGEND_PROPS: dict[str, Any] = {"frameon": False, "columnspacing": 1.2, "handlelength": 1.8, "handletextpad": 0.5}
_FONT_SIZE, _SMALLEST_FONT = 9.0, 5.0
_LEGEND_OFFSET = 28  # points from the axes down to the legend: tick labels and axis label, without the label's padding
_OVERHANG = 1.1  # a legend may be this much wider than its axes, since their labels are too
_MAX_LEGEND_WIDTH = 0.96  # fraction of the figure's width; text is slightly wider in some formats
_MAX_LEGEND_HEIGHT = 0.45  # fraction of the axes' height; a taller legend is placed inside them
_INSIDE_WIDTH, _INSIDE_SCALE = 0.95, 0.8  # for a legend inside the axes: fractions of their width, and of the font size
_ROW_HEIGHT = 1.8  # the height of a legend entry with its padding, in font sizes
_MAX_COLUMNS = 8
POINTS_PER_INCH = 72
SAFE_FIT = 0.97  # a margin when shrinking text, whose width is not exactly proportional to the font size


def escaped(label: object) -> str:
    """Escape a user's text, so that matplotlib treats it neither as math text nor as a hidden label."""
    plain = str(label).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def shortened(name: str, most: int = 60) -> str:
    return escaped(name if len(name) <= most else name[: most - 1] + "…")


def latex_number(value: float, digits: int = 3) -> str:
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
    return f"${latex}$" if name.isascii() and name.isidentifier() and "mathrm" not in latex else escaped(name)


def tracked(name: str) -> str:
    """The axis label of a tracked quantity."""
    known = {"distance": r"distance $\|x - x^\star\|$", "speed": r"speed $\|\dot x\|$"}
    return known.get(name) or escaped(name)


def settings(parameters: Mapping[str, object], digits: int = 3) -> list[str]:
    """Each parameter as in "η = 0.1"."""
    written = []
    for name, value in parameters.items():
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        shown = f"${latex_number(value, digits)}$" if is_number else escaped(value)  # type: ignore[arg-type]
        written.append(f"{symbol(name)} = {shown}")
    return written


def title_with_parameters(info: DynamicsInfo) -> str:
    """A flow or a method with the values of its numbers."""
    numbers = {name: value for name, value in info.parameters.items() if type(value) in (int, float)}
    return ", ".join([shortened(info.title), *settings(numbers)])


def caption_for(label: str, info: DynamicsInfo) -> str:
    """The legend's text for an entry: its title if the label is just its name, and otherwise the user's label."""
    if label == info.name or label in COLOURS:
        return escaped(info.title)
    if label.startswith(f"{info.name}("):  # a label such as nsa(p=3), among entries of one name
        named = re.findall(r"(\w+)=", label)
        return ", ".join([escaped(info.title), *settings({n: v for n, v in info.parameters.items() if n in named})])
    return escaped(label)


def differences(infos: Sequence[DynamicsInfo]) -> list[list[str]]:
    """For each entry, the parameters in which it differs from other entries of the same name."""
    differing = []
    for info in infos:
        same_name = [other.parameters for other in infos if other.name == info.name]
        own = info.parameters.items()
        differing.append({name: value for name, value in own if any(value != one.get(name) for one in same_name)})
    return distinct_settings(differing)


def distinct_settings(parameters: Iterable[Mapping[str, object]]) -> list[list[str]]:
    """`settings` for each, with as many digits as it takes for different values to read differently."""
    parameters = list(parameters)
    distinct = len({repr(one) for one in parameters})
    for digits in range(3, 17):
        written = [settings(one, digits) for one in parameters]
        if len({tuple(one) for one in written}) == distinct:
            break
    return written


def for_problem(label: str, problem: ProblemInfo) -> str:
    """An axis label, in which on an operator |T|² takes the place of the gap, and T that of the gradient."""
    if not problem.is_operator:
        return label
    for gap in ("(f - f^\\star)", "f - f^\\star"):
        label = label.replace(gap, r"\|T\|^2")
    return label.replace(r"\nabla f", "T").replace("y_j", "z_j")


def problem_title(problem: ProblemInfo, most: int) -> str:
    """A named problem's title, a typed formula in math text, or else the user's name in at most `most` letters."""
    name = problem.name
    if name in problems.CATALOGUE or name == "quadratic":
        return name.capitalize() if name.startswith("log-") else name.capitalize().replace("-", " ")
    if problem.latex:
        symbol = r"\Phi" if problem.is_operator else "f"
        formula = f"${symbol} = {problem.latex}$"
        if len(_MARKUP.sub("", problem.latex)) <= _LONGEST_FORMULA and _is_drawable(formula):
            return formula
        return f"A formula in {problem.n} variables" if problem.n > 1 else "A formula in one variable"
    return f"${name}$" if name in ("f", "T") else shortened(name, most)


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


def set_caption(artist: "Artist", caption: str) -> None:
    _CAPTIONS[artist] = caption


def _legend_entries(panels: "Iterable[Axes]") -> "dict[str, Artist]":
    """The entries of a legend for these panels: one artist for each caption."""
    found: dict[str, Artist] = {}
    order: list[str] = []
    for ax in panels:
        place = len(order)
        for caption, handle in reversed(_entries_of(ax).items()):
            if caption in found:
                place = order.index(caption)
            else:  # ahead of what follows it in its own panel, so that flows stay together
                order.insert(place, caption)
                found[caption] = handle
    return {caption: found[caption] for caption in order}


def _entries_of(ax: "Axes") -> "dict[str, Artist]":
    found: dict[str, Artist] = {}
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        found.setdefault(_CAPTIONS.get(handle, label), handle)
    found.pop("", None)
    return found


def legend(fig: "Figure") -> "Figure":
    """Put one legend under all the panels of a figure, which were drawn with `legend=False`.

    It shows titles, where matplotlib's own would show the keys that the lines are labelled with.

    Args:
        fig: The figure. It is given a constrained layout, which makes room for the legend.

    Example:
        >>> from matplotlib.figure import Figure
        >>> from nsa_ode import flows, plot, problems, solve
        >>> path, figure = solve(flows.GradientFlow(), problems.quadratic([[1.0]]), [0, 1, 2]), Figure()
        >>> _ = plot.overlay(path, figure.subplots(), legend=False)
        >>> plot.legend(figure).legends[0].texts[0].get_text()
        'Gradient flow'
    """
    if not fig.get_constrained_layout():
        fig.set_layout_engine("constrained")
    shown = _legend_entries(fig.axes)
    if shown:
        _fitted_legend(fig, shown, _MAX_LEGEND_WIDTH * fig.bbox.width, loc="outside lower center")
    return fig


def legend_below_axes(ax: "Axes") -> None:
    from matplotlib.transforms import offset_copy

    shown, figure = _legend_entries([ax]), ax.figure.figure  # the whole figure, if the axes are in a subfigure
    if not shown:
        return
    cell, point = ax.get_position(original=True), figure.dpi / POINTS_PER_INCH
    room = cell.transformed(ax.figure.transSubfigure)
    under = offset_copy(ax.transAxes, figure, y=-(_LEGEND_OFFSET + ax.xaxis.labelpad), units="points")
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": under,
        "borderaxespad": 0.3,
    }
    height = _fitted_legend(ax, shown, _OVERHANG * room.width, **place).get_window_extent().height
    if height > _MAX_LEGEND_HEIGHT * room.height:
        inside: dict[str, Any] = {"loc": "best", "frameon": True, "framealpha": 0.8, "edgecolor": "none"}
        size = min(room.height / (_ROW_HEIGHT * len(shown) * point), _INSIDE_SCALE * _FONT_SIZE)
        _fitted_legend(ax, shown, _INSIDE_WIDTH * room.width, max(size, _SMALLEST_FONT), max_columns=1, **inside)
    elif not _lays_itself_out(figure):
        # There is no layout engine to make room for the legend, so shrink the axes from below.
        foot = cell.height * (height + ax.xaxis.labelpad * point) / room.height
        ax.set_position((cell.x0, cell.y0 + foot, cell.width, cell.height - foot))
        ax.set_in_layout(True)  # setting a position turns this off, and a later tight_layout needs it


def _lays_itself_out(figure: "Figure") -> bool:
    from matplotlib.layout_engine import PlaceHolderLayoutEngine

    engine = figure.get_layout_engine()
    return engine is not None and not isinstance(engine, PlaceHolderLayoutEngine)


def _fitted_legend(
    owner: "Axes | Figure",
    shown: "dict[str, Artist]",
    width: float,
    size: float = _FONT_SIZE,
    max_columns: int = _MAX_COLUMNS,
    **place: Any,
) -> "Legend":
    """The legend with the fewest rows that fits in `width` pixels. If one column is too wide, the font shrinks."""

    def build(columns: int, size: float) -> "Legend":
        return owner.legend(list(shown.values()), list(shown), ncols=columns, fontsize=size, **_LEGEND_PROPS | place)

    counts = {math.ceil(len(shown) / rows) for rows in range(1, len(shown) + 1)}
    for columns in sorted((count for count in counts if count <= max_columns), reverse=True):
        legend = build(columns, size)
        excess = legend.get_window_extent().width / width
        if excess <= 1:
            return legend
        legend.remove()
    return build(1, max(SAFE_FIT * size / excess, _SMALLEST_FONT))
