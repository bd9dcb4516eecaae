"""`summary`: a figure with every panel that a result can fill."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from discretizations import Run
from discretizations.core.errors import InputError
from discretizations.core.results import ProblemInfo
from nsa_ode.plot import convergence, labels, paths, sweeps, time_series
from nsa_ode.plot.time_series import bands, measured_quantities
from nsa_ode.plot.tracks import Drawable, series_of
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.studies.compare import Comparison
from nsa_ode.studies.energy import EnergyStudy
from nsa_ode.studies.ensemble import Ensemble
from nsa_ode.studies.order import OrderStudy
from nsa_ode.studies.race import Race
from nsa_ode.studies.sweep import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[["Axes"], object]

_WIDTHS = {1: 6.4, 2: 10.0, 3: 12.0}  # inches, by the number of columns
_ROW_HEIGHT, _MARGINS = 3.4, 1.3  # inches, the latter for the title and the legend
_TITLE_SIZE = 11
_LETTERS_PER_INCH = 5  # limits the problem's name in the title, which also names the method


class _SummaryLayout(NamedTuple):
    """The problem and the subject of a figure's title, and a function to draw each panel."""

    problem: ProblemInfo
    subject: str
    panels: list[Panel]


def summary(result: object, fig: "Figure | None" = None) -> "Figure":
    """Draw the figure that the command line writes: every panel that the result can fill, over one legend.

    Args:
        result: A comparison, a run, a trajectory, a study, a race, a sweep or an ensemble.
        fig: An empty figure to draw on, which is resized. By default a new one.

    Example:
        >>> import discretizations as dz
        >>> from matplotlib.figure import Figure
        >>> from nsa_ode import compare, plot, problems
        >>> result = compare(dz.Nesterov(0.1), problems.quadratic([[1.0]]), 20, ["su-boyd-candes"])
        >>> len(plot.summary(result, Figure()).axes)
        4
    """
    layout = _layout(result)
    panels = [*layout.panels, *_tracked_panels(result)]
    columns = 2 if len(panels) == 4 else min(len(panels), max(_WIDTHS))
    rows = math.ceil(len(panels) / columns)
    if fig is None:
        from matplotlib import pyplot

        fig = pyplot.figure()
    fig.set_size_inches(_WIDTHS[columns], _ROW_HEIGHT * rows + _MARGINS)
    fig.set_layout_engine("constrained")
    grid = fig.add_gridspec(rows, columns)
    for panel, ax in [(panel, fig.add_subplot(grid[i])) for i, panel in enumerate(panels)]:
        panel(ax)
    problem = labels.problem_title(layout.problem, int(_LETTERS_PER_INCH * _WIDTHS[columns]))
    title = fig.suptitle(f"{problem}: {layout.subject}", fontsize=_TITLE_SIZE)
    if title.get_window_extent().width > fig.bbox.width:
        title.set_text(f"{problem}\n{layout.subject}")
        title.set_fontsize(_TITLE_SIZE * min(labels.SAFE_FIT * fig.bbox.width / title.get_window_extent().width, 1.0))
    labels.legend(fig)
    return fig


def _layout(result: object) -> _SummaryLayout:
    if isinstance(result, Comparison):
        return _of_comparison(result)
    if isinstance(result, Trajectory | Run):
        return _of_path_or_run(result)
    if isinstance(result, EnergyStudy):
        return _of_energy_study(result)
    if isinstance(result, OrderStudy):
        return _SummaryLayout(
            result.problem, labels.title_with_parameters(result.method), [_panel(convergence.order, result)]
        )
    if isinstance(result, Race):
        panels = [_panel(convergence.race, result, against=against) for against in ("iterations", "calls")]
        return _SummaryLayout(result.problem, "a race", panels)
    if isinstance(result, Sweep):
        return _of_sweep(result)
    if isinstance(result, Ensemble):
        panels = [_panel(bands, result, quantity=quantity) for quantity in measured_quantities(result)]
        return _SummaryLayout(
            result.problem, f"{labels.title_with_parameters(result.iterates.dynamics)}; {result.setting}", panels
        )
    raise InputError(
        "plot.summary draws a Comparison, Run, Trajectory, EnergyStudy, OrderStudy, Race, Sweep or Ensemble, "
        f"and this result is of another kind: {type(result).__name__}."
    )


def _panel(draw: Callable[..., object], result: object, **options: object) -> Panel:
    return partial(draw, result, legend=False, **options)


def _tracked_panels(result: object) -> list[Panel]:
    if isinstance(result, Sweep):
        fixed = {name: float(values[0]) for name, values in list(sweeps.free_axes(result).items())[1:]}
        return [_panel(sweeps.curves, result, quantity=name, fixed=fixed) for name in result.tracked]
    if isinstance(result, Comparison | Trajectory | Run | Race):
        return [partial(_tracked_panel, result, name) for name in result.tracked]
    return []


def _tracked_panel(result: Drawable | Race, name: str, ax: "Axes") -> None:
    time_series.tracked(result, name, ax, legend=False)


def _gap_panels(result: Drawable) -> list[Panel]:
    for series in series_of(result, "summary"):
        value, resolved = series.samples.value, series.samples.resolved
        if value is not None if resolved is None else resolved.any():
            return [_panel(time_series.gap, result)]
    return []


def _energy_panels(result: Drawable) -> list[Panel]:
    has_energy = any(np.isfinite(values).any() for _, values in time_series.trusted_energies(result))
    return [_panel(time_series.energy, result)] if has_energy else []


def _of_comparison(result: Comparison) -> _SummaryLayout:
    panels = [] if result.run.x is None else [_panel(paths.overlay, result)]
    panels += _gap_panels(result)
    if any(np.isfinite(distance).any() for distance in time_series.resolved_distances(result).values()):
        panels.append(_panel(time_series.distance, result))
    panels += _energy_panels(result)
    return _SummaryLayout(
        result.problem,
        labels.title_with_parameters(result.run.method),
        panels or [_panel(time_series.distance, result)],
    )


def _of_path_or_run(result: Trajectory | Run) -> _SummaryLayout:
    if isinstance(result, Run):
        info, points = result.method, _panel(paths.overlay, result)
    elif len(result.t) < 2:
        raise InputError("This trajectory has one sample, which makes no curve. Solve at np.linspace(0, t, 201).")
    else:
        info, points = result.flow, _panel(paths.coordinates, result)
    panels = ([] if result.x is None else [points]) + _gap_panels(result) + _energy_panels(result)
    return _SummaryLayout(
        result.problem, labels.title_with_parameters(info), panels or [_panel(time_series.gap, result)]
    )


def _of_energy_study(result: EnergyStudy) -> _SummaryLayout:
    panels = [_panel(time_series.energy, result)]
    if np.isfinite(result.rate).any():
        panels.append(_panel(time_series.budget, result))
    return _SummaryLayout(
        result.path.problem, labels.title_with_parameters(result.path.flow), panels + _gap_panels(result)
    )


def _of_sweep(result: Sweep) -> _SummaryLayout:
    """Curves along the first axis, and a heat map over the first two. Any further axis is held at its first value."""
    if result.grad_norm is None and result.x is not None:
        return _SummaryLayout(result.problem, labels.shortened(result.base.title), [_panel(paths.overlay, result)])
    firsts = [(name, float(values[0])) for name, values in sweeps.free_axes(result).items()]
    for_curves, for_map = dict(firsts[1:]), dict(firsts[2:])
    panels = [_panel(sweeps.curves, result, fixed=for_curves)]
    if sweeps.has_final_values(result, for_map):
        panels.append(partial(sweeps.heatmap, result, fixed=for_map))
    held = f", curves at {', '.join(labels.settings(for_curves))}" if for_curves else ""
    return _SummaryLayout(result.problem, labels.shortened(result.base.title) + held, panels)
