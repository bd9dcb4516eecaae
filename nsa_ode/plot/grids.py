"""Sweeps, as a heat map and as a family of curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.errors import InputError, unknown
from nsa_ode.plot import style
from nsa_ode.studies.sweeps.sweep import Sweep

_NAMES = {"gap": style.GAP, "value": "$f$", "energy": "energy $E$", "grad_norm": r"$\|\nabla f\|$", "bound": "bound"}
_GREEK = ("alpha", "beta", "gamma", "eta", "mu")


def _symbol(name: str) -> str:
    if name in _GREEK:
        return rf"$\{name}$"
    if name == "x0":
        return "start"
    return f"${name}$" if len(name) == 1 else style.text(name)


def _section(
    result: Sweep, quantity: str | None, fixed: Mapping[str, float] | None
) -> tuple[str, dict[str, Array], Array, Array]:
    """The quantity's name, the axes that are left free, its values above the floor, and which members failed."""
    quantity = quantity or ("value" if result.gap is None else "gap")
    if quantity not in (held := [name for name in _NAMES if getattr(result, name) is not None]):
        raise unknown("quantity", quantity, held)
    axes, values = dict(list(result.coords.items())[:-1]), getattr(result, quantity)
    shown = (
        values
        if result.gap is None or quantity in ("value", "bound")
        else np.where(result.gap > result.floor, values, np.nan)
    )
    failed = np.zeros(values.shape[:-1], bool)
    for failure in result.failures:
        failed[*(axes[name] == failure.parameters[name] for name in axes)] = True
    shown = np.where(failed[..., None] & (abs(shown) > 1e3 * abs(values[..., :1])), np.nan, shown)  # off the scale
    index: list[Any] = [slice(None)] * len(axes)
    for name, value in (fixed or {}).items():
        if name not in axes or not np.isclose(axes[name], value, atol=0).any():
            raise InputError(f"{name} = {value} is not a point of the grid, whose axes are {', '.join(axes)}.")
        index[list(axes).index(name)] = int(abs(axes[name] - value).argmin())
    free = {name: values for name, values in axes.items() if name not in (fixed or {})}
    return quantity, free, shown[*index], failed[*index]


def heatmap(
    result: Sweep, ax: Any = None, *, quantity: str | None = None, fixed: Mapping[str, float] | None = None
) -> Any:
    """A quantity at the last time over two axes of the grid, or over one axis and time. `fixed` pins any others.

    Grey is under the floor, and a cross is a member that failed.
    """
    from matplotlib import colormaps, colors

    style.require(result, (Sweep,), "heatmap")
    quantity, axes, values, failed = _section(result, quantity, fixed)
    (clock, times), label = list(result.coords.items())[-1], _NAMES[quantity]
    if len(axes) == 1:
        axes, values, failed = {clock: times} | axes, values.T, failed & (times == times[-1])[:, None]
    elif len(axes) == 2:
        values, label = values[..., -1], f"{label} at ${clock} = {times[-1]:.4g}$"
    else:
        raise InputError(
            f"A heat map shows one or two axes, and {', '.join(axes) or 'none'} are free. Pin the rest with fixed=."
        )
    ax, finite = style.axes(ax), values[np.isfinite(values)]
    scale = colors.LogNorm() if finite.size and finite.min() > 0 else None
    image = ax.imshow(
        values.T,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        norm=scale,
        cmap=colormaps["viridis"].with_extremes(bad="#dddddd"),
    )
    ax.plot(*np.nonzero(failed), "x", color=style.INK)
    if finite.size < values.size:
        ax.set_title("grey: under the floor or not reached" + "; ×: failed" * bool(failed.any()), fontsize=9)
    for axis, ticks in zip((ax.xaxis, ax.yaxis), axes.values(), strict=True):
        places = np.arange(0, len(ticks), -(-(len(ticks) - 1) // 6) or 1)
        axis.set_ticks(places, [f"{ticks[i]:.3g}" for i in places])
    ax.figure.colorbar(image, ax=ax, label=label)
    across, up = map(_symbol, axes)
    return style.finish(ax, across, up, legend=False, grid=False)


def curves(
    result: Sweep,
    ax: Any = None,
    *,
    quantity: str | None = None,
    fixed: Mapping[str, float] | None = None,
    legend: bool = True,
) -> Any:
    """A quantity against time, one curve for each member, or for nine that are evenly spread among more."""
    from matplotlib import colormaps

    style.require(result, (Sweep,), "curves")
    quantity, axes, values, failed = _section(result, quantity, fixed)
    (clock, times), ax = list(result.coords.items())[-1], style.axes(ax)
    members = np.unique(np.linspace(0, values[..., 0].size - 1, 9).round().astype(int))
    for member, colour in zip(members, colormaps["viridis"](np.linspace(0, 0.88, len(members))), strict=True):
        place = np.unravel_index(member, values.shape[:-1] or (1,))[: len(axes)]
        label = ", ".join(
            f"{_symbol(name)} = {ticks[i]:.3g}" for (name, ticks), i in zip(axes.items(), place, strict=True)
        )
        ax.plot(times, values[place], color=colour, linewidth=1.2, label=label + " (failed)" * bool(failed[place]))
    if not np.any(values <= 0):
        style.log_scale(ax)
    return style.finish(ax, style.TIME if clock == "t" else "iteration $k$", _NAMES[quantity], legend)
