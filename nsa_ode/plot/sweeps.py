"""Sweeps, as a heat map and as a family of curves."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from discretizations.core.arrays import Array, Mask
from discretizations.core.errors import InputError, unknown
from nsa_ode.plot import labels, style
from nsa_ode.plot.palette import INK
from nsa_ode.studies.sweep import Sweep
from nsa_ode.studies.sweep.grid import START_AXIS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

GridIndex: TypeAlias = tuple[int, ...]  # a member's index along each axis

MAX_CURVES = 9  # the most curves that can be distinguished by colour
_MAX_TICKS = 7
_DIVERGED = 1e3  # a failed member is hidden once it exceeds this multiple of its first value
_COLOUR_MAP_END = 0.88  # the colour map is cut here, since its yellow end is too faint for a line
_NAMES = {"gap": labels.GAP, "value": "$f$", "energy": labels.ENERGY, "grad_norm": r"$\|\nabla f\|$", "bound": "bound"}


class _Section(NamedTuple):
    """A slice of a sweep, indexed by the free axes and then time. Values that are not drawn are NaN."""

    label: str
    axes: dict[str, Array]
    values: Array
    failed: Mask


def free_axes(result: Sweep) -> dict[str, Array]:
    """The axes of the grid, without the clock."""
    return dict(list(result.coords.items())[:-1])


def failed_members(result: Sweep) -> Mask:
    axes = free_axes(result)
    failed = np.zeros([len(values) for values in axes.values()], dtype=bool)
    for failure in result.failures:
        failed[np.ix_(*(axes[name] == failure.parameters[name] for name in axes))] = True
    return failed


def spread_members(shape: tuple[int, ...], most: int) -> list[GridIndex]:
    """The indices of at most `most` members, evenly spaced through the grid."""
    members = np.unique(np.linspace(0, math.prod(shape) - 1, most).round().astype(int))
    return [tuple(int(index) for index in np.unravel_index(member, shape)) for member in members]


def member_captions(axes: Mapping[str, Array], places: Sequence[GridIndex]) -> list[str]:
    points = []
    for place in places:
        along = zip(axes.items(), place, strict=True)
        points.append({"start" if name == START_AXIS else name: float(values[i]) for (name, values), i in along})
    return [", ".join(written) for written in labels.distinct_settings(points)]


def ordered_colours(count: int) -> list[tuple[float, ...]]:
    from matplotlib import colormaps

    return [tuple(colour) for colour in colormaps["viridis"](np.linspace(0, _COLOUR_MAP_END, count)).tolist()]


def _axis_label(name: str) -> str:
    return "start" if name == START_AXIS else labels.symbol(name)


def _clock_label(clock: str) -> str:
    return labels.TIME if clock == "t" else labels.ITERATION


def _section(result: Sweep, quantity: str | None, fixed: Mapping[str, float] | None) -> _Section:
    quantity = quantity or ("value" if result.gap is None else "gap")
    held = [name for name in _NAMES if getattr(result, name) is not None]
    if quantity not in held:
        raise unknown("quantity", quantity, held)
    axes, failed, values = free_axes(result), failed_members(result), getattr(result, quantity)
    hidden = failed[..., None] & (abs(values) > _DIVERGED * abs(values[..., :1]))
    if result.gap is not None and result.floor is not None and quantity not in ("value", "bound"):
        hidden |= ~(result.gap > result.floor)

    index: dict[str, int | slice] = dict.fromkeys(axes, slice(None))
    for name, value in (fixed or {}).items():
        if name not in axes or not np.isclose(axes[name], value, atol=0).any():
            raise InputError(f"{name} = {value} is not a point of the grid, whose axes are {', '.join(axes)}.")
        index[name] = int(abs(axes[name] - value).argmin())
    free = {name: ticks for name, ticks in axes.items() if name not in (fixed or {})}
    place = tuple(index.values())
    return _Section(
        labels.for_problem(_NAMES[quantity], result.problem),
        free,
        np.where(hidden, np.nan, values)[place],
        np.asarray(failed[place]),
    )


def has_final_values(result: Sweep, fixed: Mapping[str, float]) -> bool:
    """Whether a heat map of the default quantity would show any colour."""
    section = _section(result, None, fixed)
    return bool(np.isfinite(section.values[..., -1] if len(section.axes) > 1 else section.values).any())


def heatmap(
    result: Sweep, ax: "Axes | None" = None, *, quantity: str | None = None, fixed: Mapping[str, float] | None = None
) -> "Axes":
    """Draw a quantity at the last time over two axes of the grid, or over one axis and time.

    Grey is under the floor, and a cross is a member that failed.

    Args:
        result: A sweep.
        ax: The axes to draw on. By default those of a new figure.
        quantity: "gap", "value", "energy", "grad_norm" or "bound". By default the gap, or else the value.
        fixed: A value for each further axis of the grid.

    Example:
        >>> import discretizations as dz
        >>> from matplotlib.figure import Figure
        >>> from nsa_ode import plot, problems, sweep
        >>> grid = {"eta": [0.1, 0.2], "r": [3, 4, 5]}
        >>> table = sweep(dz.Nesterov(0.1), problems.quadratic([[1.0]]), grid=grid, steps=5)
        >>> plot.heatmap(table, Figure().subplots()).images[0].get_size()
        (3, 2)
    """
    from matplotlib import colormaps, colors

    style.require(result, (Sweep,), "heatmap")
    label, axes, values, failed = _section(result, quantity, fixed)
    clock, times = list(result.coords.items())[-1]
    sides = [(_axis_label(name), ticks) for name, ticks in axes.items()]
    if len(axes) == 1:
        sides.insert(0, (_clock_label(clock), times))
        values, failed = values.T, failed & (times == times[-1])[:, None]
    elif len(axes) == 2:
        values, label = values[..., -1], f"{label} at ${clock} = {labels.latex_number(times[-1], 4)}$"
    else:
        free = ", ".join(axes) or "none"
        raise InputError(f"A heat map shows one or two axes, and {free} are free. Pin the rest with fixed=.")

    ax, finite = style.axes(ax), values[np.isfinite(values)]
    image = ax.imshow(
        values.T,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        norm=colors.LogNorm() if finite.size and finite.min() > 0 else None,
        cmap=colormaps["viridis"].with_extremes(bad="#dddddd"),
    )
    ax.plot(*np.nonzero(failed), "x", color=INK)
    if finite.size < values.size:
        crosses = "; ×: failed" if failed.any() else ""
        ax.set_title(f"grey: under the floor or not reached{crosses}", fontsize=9)
    (across, columns), (up, rows) = sides
    _label_cells(ax.xaxis, columns)
    _label_cells(ax.yaxis, rows)
    ax.figure.colorbar(image, ax=ax, label=label)
    return style.finish(ax, across, up, legend=False, grid=False)


def _label_cells(axis: "Axis", values: Array) -> None:
    stride = max(math.ceil((len(values) - 1) / (_MAX_TICKS - 1)), 1)
    axis.set_ticks(np.arange(0, len(values), stride))
    axis.set_major_formatter(
        lambda cell, _: f"${labels.latex_number(values[np.clip(round(cell), 0, len(values) - 1)])}$"
    )


def curves(
    result: Sweep,
    ax: "Axes | None" = None,
    *,
    quantity: str | None = None,
    fixed: Mapping[str, float] | None = None,
    legend: bool = True,
) -> "Axes":
    """Draw a quantity against time: one curve for each member, or for nine that are evenly spread among more.

    Args:
        result: A sweep.
        ax: The axes to draw on. By default those of a new figure.
        quantity: "gap", "value", "energy", "grad_norm" or "bound". By default the gap, or else the value.
        fixed: A value for any axes of the grid that should not vary.
        legend: Whether to put a legend under the axes.

    Example:
        >>> import discretizations as dz
        >>> from matplotlib.figure import Figure
        >>> from nsa_ode import plot, problems, sweep
        >>> table = sweep(dz.Nesterov(0.1), problems.quadratic([[1.0]]), grid={"r": [3, 4, 5]}, steps=5)
        >>> len(plot.curves(table, Figure().subplots()).lines)
        3
    """
    style.require(result, (Sweep,), "curves")
    section, ax = _section(result, quantity, fixed), style.axes(ax)
    clock, times = list(result.coords.items())[-1]
    places = spread_members(section.failed.shape, MAX_CURVES)
    captions, colours = member_captions(section.axes, places), ordered_colours(len(places))
    for place, caption, colour in zip(places, captions, colours, strict=True):
        outcome = " (failed)" if section.failed[place] else ""
        label = _line_label(section.axes, place) + outcome
        style.line(ax, times, section.values[place], {"color": colour, "linewidth": 1.2}, label, caption + outcome)
    if not np.any(section.values <= 0):
        style.log_scale(ax)
    return style.finish(ax, _clock_label(clock), section.label, legend)


def _line_label(axes: Mapping[str, Array], place: GridIndex) -> str:
    """The label by which a program finds a member's line."""
    along = zip(axes.items(), place, strict=True)
    return ", ".join(f"{_axis_label(name)} = {values[i]:.3g}" for (name, values), i in along)
