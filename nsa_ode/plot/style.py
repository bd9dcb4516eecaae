"""Helpers for every panel: creating axes, drawing lines, scales and ticks. No global setting is changed."""

from typing import TYPE_CHECKING, Any

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.errors import InputError
from nsa_ode.plot import labels
from nsa_ode.plot.palette import GREY, Style
from nsa_ode.studies.projection import LARGEST_DRAWN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.lines import Line2D
    from matplotlib.patheffects import AbstractPathEffect


_SIZE = (6.0, 4.8)  # inches, of a figure with one panel
_MINOR_TICKS_UP_TO = 300  # the range of a logarithmic axis beyond which they are clutter, and slow to draw
_UNDER_OFFSET = 16  # points from the tick labels to a label that must clear the row of their offset
_LOG_RANGE = 30  # the ratio of the highest value to the lowest beyond which a linear scale hides the low ones
_PLAIN_TICKS = (-3, 4)  # the powers of ten between which tick labels are written out


def axes(ax: "Axes | None") -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=_SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line(ax: "Axes", xs: Array, ys: Array, props: Style, label: str, caption: str | None = None) -> "Line2D":
    """Draw a line, or thinned markers joined by a thin line if `props` has no line. A legend shows its `caption`."""
    xs, ys = (np.where(np.abs(values) < LARGEST_DRAWN, values, np.nan) for values in (xs, ys))
    if np.count_nonzero(np.isfinite(ys)) == 1:  # one point makes no line
        props = {"marker": "o", "markersize": 4} | props
    if props.get("linestyle") == "none":
        from nsa_ode.plot.artists import ThinnedMarkers, Trail

        markers = ThinnedMarkers(xs, ys, label=label, **props)
        drawn = ax.add_line(markers)
        ax.add_artist(Trail(markers))
        ax.autoscale_view()
    else:
        (drawn,) = ax.plot(xs, ys, label=label, **props)
    if caption is not None:
        labels.set_caption(drawn, caption)
    return drawn


def above(values: Array, floor: Array | None) -> Array:
    """The values, with NaN (which is not drawn) wherever they do not exceed the floor, or 0 if there is none."""
    return np.where(np.isfinite(values) & (values > (0 if floor is None else floor)), values, np.nan)


def resolved(values: Array, floor: Array | None) -> Array:
    """Values of either sign, with NaN wherever their size is under the floor, if there is one."""
    return values if floor is None else np.where(abs(values) > floor, values, np.nan)


def suits_log_scale(values: Array) -> bool:
    """Whether no value is negative, and the positive ones span a wide range."""
    positive = values[values > 0]
    return bool(positive.size and not np.any(values < 0) and positive.max() > _LOG_RANGE * positive.min())


def remark(ax: "Axes", words: str) -> None:
    """Write a note in the centre of a panel, to explain why it is empty."""
    ax.text(0.5, 0.5, words, color=GREY, ha="center", transform=ax.transAxes)


def halo() -> "list[AbstractPathEffect]":
    """A white edge, which keeps text legible over lines."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=3, foreground="white")]


def log_scale(ax: "Axes", x: bool = False) -> None:
    """Make the y axis logarithmic, and with `x` the x axis too, unless no positive value was drawn."""
    if not any(np.any(np.asarray(drawn.get_ydata(), dtype=float) > 0) for drawn in ax.lines):
        remark(ax, "all under the floor")
        return
    ax.set_yscale("log")
    if x:
        from matplotlib.ticker import LogFormatter

        ax.set_xscale("log", nonpositive="mask")
        ax.xaxis.set_minor_formatter(LogFormatter())  # "2", where "2 × 10⁰" would run into its neighbour
    if ax.get_ylim()[1] > _MINOR_TICKS_UP_TO * ax.get_ylim()[0]:
        ax.minorticks_off()


def space_ticks(axis: "Axis") -> None:
    """Keep the tick labels short, and apart."""
    from matplotlib.ticker import LogLocator, ScalarFormatter

    from nsa_ode.plot.artists import NonOverlappingLocator

    formatter, locator = axis.get_major_formatter(), axis.get_major_locator()
    if isinstance(formatter, ScalarFormatter):
        formatter.set_powerlimits(_PLAIN_TICKS)
        formatter.set_useMathText(True)
    if not isinstance(locator, NonOverlappingLocator | LogLocator):  # the latter keeps its own labels apart
        axis.set_major_locator(NonOverlappingLocator(locator))


def _has_offset(axis: "Axis") -> bool:
    """Whether the tick labels have an additive offset, as matplotlib uses for a short range far from zero."""
    formatter = axis.get_major_formatter()
    formatter.set_locs(list(axis.get_major_locator()()))
    return bool(getattr(formatter, "offset", 0))


def finish(ax: "Axes", xlabel: str, ylabel: str, legend: bool, grid: bool = True) -> "Axes":
    from nsa_ode.plot.artists import ThinnedMarkers

    ax.set(xlabel=xlabel, ylabel=ylabel)
    space_ticks(ax.xaxis)
    space_ticks(ax.yaxis)
    if _has_offset(ax.xaxis):
        ax.xaxis.labelpad = _UNDER_OFFSET
    if grid:
        ax.grid(color="#e6e6e6", linewidth=0.6)
        ax.set_axisbelow(True)
    if legend:
        labels.legend_below_axes(ax)
    for drawn in ax.lines:
        if isinstance(drawn, ThinnedMarkers):
            drawn.thin()
    return ax


def require(result: Any, kinds: tuple[type, ...], what: str) -> None:
    if not isinstance(result, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"plot.{what} draws a {names}, and this result is of another kind: {type(result).__name__}.")
