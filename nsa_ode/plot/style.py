"""The look of every figure. Nothing here changes a global setting of matplotlib."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.errors import InputError
from nsa_ode import flows

# The palette of Okabe and Ito, with two of Paul Tol's colours in place of its yellow and black.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#882255", "#999933")
INK, GREY = "#1a1a1a", "#8c8c8c"
MARKERS = "os^vDP<>"
GAP, TIME = r"$f - f^\star$", "time $t$"


def text(label: object) -> str:
    """A user's words, which matplotlib must read neither as mathematics nor as a hidden label."""
    plain = str(label).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def shortened(name: str, most: int = 60) -> str:
    return text(name if len(name) <= most else name[: most - 1] + "…")


def line_styles(names: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """A style for each label, given its flow's name. A flow keeps its colour, unless another here has it."""
    catalogue, styles = list(flows.CATALOGUE), {}
    taken: list[str] = []
    for label, name in names.items():
        own = PALETTE[catalogue.index(name) % len(PALETTE)] if name in catalogue else None
        spare = next((colour for colour in PALETTE if colour not in taken), None)
        taken.append(own if own and own not in taken else spare or PALETTE[len(taken) % len(PALETTE)])
        dashed = name == "nsa-second-order" or not spare  # that flow lies on top of the NSA system
        styles[label] = {"color": taken[-1], "linewidth": 1.5, "linestyle": (0, (3, 3)) if dashed else "-"}
    return styles


def entry_styles(entries: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Lines for flows, and lines with a few markers for methods."""
    styles = line_styles({label: entry.flow.name if hasattr(entry, "flow") else "" for label, entry in entries.items()})
    for i, ((label, entry), marker) in enumerate(zip(entries.items(), cycle(MARKERS), strict=False)):
        if hasattr(entry, "method"):
            styles[label] |= {"linewidth": 1.0, "marker": marker, "markersize": 4, "markevery": (0.02 * (i + 1), 0.14)}
    return styles


def dots(count: int) -> dict[str, Any]:
    size = 3.2 if count <= 150 else 2.2 if count <= 600 else 1.2
    return {"color": INK, "linestyle": "none", "marker": "o", "markersize": size, "markeredgewidth": 0, "zorder": 3}


def above(values: Array, floor: Array | None) -> Array:
    """NaN, which is not drawn, wherever a value does not stand above its floor."""
    return np.where(np.isfinite(values) & (values > (0 if floor is None else floor)), values, np.nan)


def axes(ax: Any) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.0, 4.8), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def log_scale(ax: Any, x: bool = False) -> None:
    """Logarithmic axes, if anything was drawn that they could show."""
    if any(np.any(np.asarray(line.get_ydata(), dtype=float) > 0) for line in ax.lines):
        ax.set_yscale("log")
        if ax.get_ylim()[1] > 300 * ax.get_ylim()[0]:  # minor ticks would be clutter, and are slow to draw
            ax.minorticks_off()
        if x:
            ax.set_xscale("log", nonpositive="mask")
    else:
        ax.text(0.5, 0.5, "all under the floor", color=GREY, ha="center", transform=ax.transAxes)


def finish(ax: Any, xlabel: str, ylabel: str, legend: bool, grid: bool = True) -> Any:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_xscale() == "linear" and 0 < max(map(abs, ax.get_xlim())) < 0.01:  # long labels would overprint
        ax.ticklabel_format(axis="x", scilimits=(0, 0), useMathText=True)
    if grid:
        ax.grid(color="#e6e6e6", linewidth=0.6)
        ax.set_axisbelow(True)
    handles, labels = ax.get_legend_handles_labels()
    if legend and handles:
        from matplotlib.transforms import offset_copy

        below = offset_copy(ax.transAxes, ax.figure, y=-34, units="points")  # under the axes, clear of the data
        room = 13 * ax.figure.get_figwidth() * ax.get_position().width  # in characters
        longest = max(len(label.replace("$", "").replace("\\beta", "β")) for label in labels)
        columns = int(np.clip(room // (longest + 6), 1, 4))
        ax.legend(
            handles,
            labels,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=columns,
            frameon=False,
            fontsize=9,
        )
    return ax


def require(result: object, kinds: tuple[type, ...], what: str) -> None:
    if not isinstance(result, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"plot.{what} draws a {names}, and this result is of another kind: {type(result).__name__}.")
