"""What decays with time: the gap, the distance between flow and iterates, and the energy."""

from typing import Any

import numpy as np

from discretizations import Run
from discretizations.core.errors import InputError
from nsa_ode.plot import style
from nsa_ode.plot.paths import mark_departure, mark_events
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.studies.compare import Comparison
from nsa_ode.studies.energy import EnergyStudy

_SERIES = (Comparison, Trajectory, EnergyStudy, Run)


def _series(result: Any) -> tuple[Any, Any, dict[str, Any], dict[str, dict[str, Any]]]:
    """The times, the run if there is one, and the paths with their styles."""
    result = result.path if isinstance(result, EnergyStudy) else result
    if isinstance(result, Trajectory):
        run, paths = None, {result.flow.name: result}
    else:
        run, paths = (result, {}) if isinstance(result, Run) else (result.run, result.paths)
    styles = style.line_styles({label: path.flow.name for label, path in paths.items()})
    return (run or result).t, run, paths, styles


def gap(result: Any, ax: Any = None, *, loglog: bool = False, legend: bool = True) -> Any:
    """f − f⋆ with its bound, down to the numerical floor. If f⋆ is unknown, f itself."""
    style.require(result, _SERIES, "gap")
    (t, run, paths, styles), ax = _series(result), style.axes(ax)
    everything: list[Any] = [*paths.values(), *([run] if run else [])]
    if everything[0].value is None:
        raise InputError("This result kept no values of f. Run it with keep='all' or keep='scalars'.")
    known = everything[0].gap is not None
    heights = lambda series: style.above(series.gap, series.floor) if known else series.value
    for label, path in paths.items():
        ax.plot(t, heights(path), **styles[label], label=style.text(label))
    if run is not None:
        ax.plot(t, heights(run), **style.dots(len(t)), label="iterates $x_k$")
        mark_departure(ax, run, t, heights(run))
    for label, path in paths.items():
        mark_events(ax, path, styles[label]["color"], t, heights(path))
    if not known:
        return style.finish(ax, style.TIME, "$f$", legend)
    if (bounded := next((series for series in everything if series.bound is not None), None)) is not None:
        name = bounded.method.name if bounded is run else bounded.flow.name
        ceiling = np.where(bounded.bound < 30 * bounded.gap.max(), bounded.bound, np.nan)
        ax.plot(
            t,
            style.above(ceiling, None),
            color=style.GREY,
            linestyle="-.",
            linewidth=1,
            label=f"bound of {style.text(name)}",
        )
    hidden = [series for series in everything if np.mean(~series.resolved) > 0.05]
    if hidden:
        floor = np.where(hidden[0].resolved, np.nan, hidden[0].floor)
        ax.plot(t, style.above(floor, None), color=style.GREY, linestyle=":", label="numerical floor")
    style.log_scale(ax, loglog)
    return style.finish(ax, style.TIME, style.GAP, legend)


def distance(result: Comparison, ax: Any = None, *, legend: bool = True) -> Any:
    """The distance between each flow and the iterates, down to the solver's error."""
    style.require(result, (Comparison,), "distance")
    (t, _, paths, styles), ax = _series(result), style.axes(ax)
    for label, path in paths.items():
        floor = path.error + 1e-14 * np.max(result.error[label])
        ax.plot(t, style.above(result.error[label], floor), **styles[label], label=style.text(label))
    style.log_scale(ax)
    return style.finish(ax, style.TIME, r"$\|x_k - X(t_k)\|$", legend)


def energy(result: Any, ax: Any = None, *, legend: bool = True) -> Any:
    """E against time. A study also shows its parts, and shades a rise."""
    style.require(result, _SERIES, "energy")
    (t, run, paths, styles), ax = _series(result), style.axes(ax)
    for label, path in paths.items():
        if path.energy is not None:
            ax.plot(
                t,
                np.where(np.isfinite(path.energy_error), path.energy, np.nan),
                **styles[label],
                label=f"candidate on {style.text(label)}" if path.candidate else style.text(label),
            )
    if run is not None and run.energy is not None:
        ax.plot(t, np.where(run.resolved, run.energy, np.nan), **style.dots(len(t)), label="iterates $x_k$")
    if not ax.lines:
        ax.text(0.5, 0.5, "no energy is known", color=style.GREY, ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return style.finish(ax, style.TIME, "energy $E$", legend)
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    drawn = drawn[np.isfinite(drawn)]
    if drawn.size and 0 < 30 * drawn.min() < drawn.max():
        style.log_scale(ax)
    if isinstance(result, EnergyStudy):
        for (name, part), colour in zip(result.parts.items(), ("#f0c566", "#b0b0b0"), strict=False):
            ax.plot(
                t,
                np.where(result.path.resolved & (part > 0), part, np.nan),
                color=colour,
                linewidth=0.8,
                zorder=1.9,
                label=f"{name} part",
            )
        if result.parts and ax.get_yscale() == "log":
            ax.set_ylim(drawn.min() / 100, drawn.max() * 3)
        if result.monotone is False:
            ax.axvspan(
                result.verdict.start, result.verdict.end, color="#D55E00", alpha=0.15, linewidth=0, label="largest rise"
            )
    return style.finish(ax, style.TIME, "energy $E$", legend)


def budget(result: EnergyStudy, ax: Any = None, *, legend: bool = True) -> Any:
    """dE/dt and the terms that it is the sum of, for as long as they are large enough to see."""
    style.require(result, (EnergyStudy,), "budget")
    ax, size = style.axes(ax), np.nan_to_num(abs(result.rate), posinf=0.0)
    shown = slice(max(np.flatnonzero(size >= 2e-3 * size.max())[-1] + 2, 20))
    for (name, term), colour in zip(result.terms.items(), style.PALETTE[4:], strict=False):
        ax.plot(result.t[shown], term[shown], color=colour, linewidth=1.2, label=f"{name} term")
    ax.plot(result.t[shown], result.rate[shown], color=style.INK, linewidth=1.6, label="$dE/dt$")
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    cut = ", while the rate can be seen" if shown.stop < len(result.t) else ""
    return style.finish(ax, style.TIME + cut, "$dE/dt$", legend)
