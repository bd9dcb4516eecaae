"""Paths and iterates in space."""

from typing import Any

import numpy as np

from discretizations import Run
from discretizations.core.arrays import Array
from discretizations.core.errors import InputError
from discretizations.core.layout import rows
from nsa_ode.plot import style
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.studies.compare import Comparison
from nsa_ode.studies.plane import Plane

_EVENT_MARKERS = {"slide": "D", "free": "s", "restart": "X"}


def mark_events(ax: Any, path: Trajectory, colour: str, xs: Array, ys: Array) -> None:
    """The switches of a path that is drawn through (xs, ys)."""
    for kind, marker in _EVENT_MARKERS.items():
        times = [event.t for event in path.events if event.kind == kind]
        at = [np.interp(times, path.t, values) for values in (xs, ys)]
        if np.isfinite(at[1]).any():
            label = {"slide": "sliding begins", "free": "sliding ends"}.get(kind, kind)
            label = "_" if label in ax.get_legend_handles_labels()[1] else label
            ax.plot(*at, marker, color=colour, markerfacecolor="white", markersize=5, zorder=4, label=label)


def mark_departure(ax: Any, run: Run, xs: Array, ys: Array) -> None:
    if run.departure is not None and np.isfinite(ys[i := min(run.k.searchsorted(run.departure), len(ys) - 1)]):
        ax.plot(xs[i], ys[i], "o", color=style.INK, markerfacecolor="none", markersize=9, label="first plain step")


def _clear_of_the_star(points: Array, plane: Plane | None) -> Array:
    """NaN where a marker would only pile up on that of x⋆."""
    if plane is None or plane.minimiser is None:
        return points
    apart = np.hypot(*((points - plane.minimiser) / (np.ptp(plane.u), np.ptp(plane.v))).T) > 0.035
    return np.where(apart[:, None], points, np.nan)


def _tracks(result: Comparison) -> tuple[Array, dict[str, Array]]:
    """The iterates and each path as points of the picture: of the plane, or (t, x) in one dimension."""
    if result.plane is not None:
        return result.plane.iterates, result.plane.paths
    if result.run.x is None or result.problem.n > 1:
        raise InputError("This comparison kept no plane to draw on. Run it with keep='all'.")
    against_time = lambda x: np.column_stack([result.run.t, rows(x)])
    return against_time(result.run.x), {label: against_time(path.x) for label, path in result.paths.items()}


def overlay(result: Comparison, ax: Any = None, *, legend: bool = True) -> Any:
    """Flows as lines and iterates as dots, over the contours of f. In one dimension, x against time."""
    style.require(result, (Comparison,), "overlay")
    (iterates, curves), plane, ax = _tracks(result), result.plane, style.axes(ax)
    styles = style.line_styles({label: path.flow.name for label, path in result.paths.items()})
    for label, curve in curves.items():
        ax.plot(*curve.T, **styles[label], label=style.text(label), gid=f"flow {label}")
    ax.plot(*iterates.T, **style.dots(len(iterates)), label="iterates $x_k$", gid="iterates")
    for label, curve in curves.items():
        sampled = curve if plane is None else curve[plane.rows]
        mark_events(ax, result.paths[label], styles[label]["color"], *_clear_of_the_star(sampled, plane).T)
    mark_departure(ax, result.run, *_clear_of_the_star(iterates, plane).T)
    if plane is None:
        return style.finish(ax, style.TIME, "$x$", legend)
    _contours(ax, plane)
    heading = (iterates[min(3, len(iterates) - 1)] - iterates[0]) / (np.ptp(plane.u), np.ptp(plane.v))
    behind = -11 * heading / np.linalg.norm(heading) if heading.any() else (0, 11)
    ax.annotate("$x_0$", iterates[0], xytext=behind, textcoords="offset points", ha="center", va="center")
    if plane.minimiser is not None:
        ax.plot(
            *plane.minimiser, "*", color="white", markeredgecolor=style.INK, markersize=10, zorder=5, label=r"$x^\star$"
        )
    if result.problem.n == 2:
        return style.finish(ax, "first coordinate", "second coordinate", legend, grid=False)
    share = f"{np.floor(1000 * plane.share) / 10:g}% of the motion"
    ax.text(0.98, 0.02, share, color="#555555", fontsize=8, ha="right", va="bottom", transform=ax.transAxes)
    return style.finish(ax, "first principal direction", "second principal direction", legend, grid=False)


def _contours(ax: Any, plane: Plane) -> None:
    height = np.ma.masked_invalid(plane.height)
    if (
        height.count()
        and len(levels := np.unique(np.quantile(height.compressed(), np.linspace(0.06, 0.97, 13) ** 2))) > 1
    ):
        ax.contour(plane.u, plane.v, height, levels, colors="#c9c9c9", linewidths=0.6, linestyles="solid", zorder=0)
    ax.set(xlim=plane.u[[0, -1]], ylim=plane.v[[0, -1]])


def coordinates(result: Trajectory, ax: Any = None, *, legend: bool = True) -> Any:
    """The entries of X against time: all of them up to eight, or else the eight that move most."""
    style.require(result, (Trajectory,), "coordinates")
    if result.x is None:
        raise InputError("This trajectory kept no points. Solve it with keep='all'.")
    x, ax = rows(result.x), style.axes(ax)
    taken = style.line_styles({"": result.flow.name})[""]["color"]  # by the flow, in the panels beside this one
    colours = [colour for colour in (*style.PALETTE, style.INK) if colour != taken]
    for i, colour in zip(np.sort(np.argsort(-np.ptp(x, axis=0))[:8]), colours, strict=False):
        ax.plot(result.t, x[:, i], color=colour, linewidth=1.3, label=f"$X_{{{i + 1}}}$")
    return style.finish(ax, style.TIME, "$X(t)$", legend)
