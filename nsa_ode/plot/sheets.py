"""A whole figure for any result."""

from functools import partial
from typing import Any

from discretizations.core.errors import InputError
from discretizations.core.records import DynamicsInfo
from nsa_ode.plot import convergence, decay, grids, paths, style
from nsa_ode.solvers.trajectory import Trajectory
from nsa_ode.studies.compare import Comparison
from nsa_ode.studies.energy import EnergyStudy
from nsa_ode.studies.order import OrderStudy
from nsa_ode.studies.rates import Race
from nsa_ode.studies.sweeps.sweep import Sweep

_LETTERS = {"alpha": "α", "beta": "β", "gamma": "γ", "eta": "η", "mu": "μ"}


def _titled(info: DynamicsInfo) -> str:
    values = (f"{_LETTERS.get(k, k)} = {v:.3g}" for k, v in info.parameters.items() if not isinstance(v, str))
    return ", ".join([info.title, *values])


def _panels(result: Any) -> tuple[str, list[Any]]:
    """What was run, and the panels that what it kept can fill."""
    if isinstance(result, Comparison):
        seen = result.plane is not None or (result.problem.n == 1 and result.run.x is not None)
        measured = result.run.value is not None
        shown = {paths.overlay: seen, decay.gap: measured, decay.distance: True, decay.energy: measured}
        return _titled(result.run.method), [panel for panel in shown if shown[panel]]
    if isinstance(result, Trajectory):
        if len(result.t) < 2:
            raise InputError("This trajectory has one sample, which makes no curve. Solve at np.linspace(0, t, 201).")
        scalars = [] if result.value is None else [decay.gap, decay.energy]
        return _titled(result.flow), scalars if result.x is None else [paths.coordinates, *scalars]
    if isinstance(result, EnergyStudy):
        return _titled(result.path.flow), [decay.energy, decay.budget, decay.gap]
    if isinstance(result, OrderStudy):
        return _titled(result.method), [convergence.order]
    if isinstance(result, Race):
        return "A race", [convergence.race, partial(convergence.race, against="calls")]
    axes = list(result.coords.items())[:-1]
    pinned = lambda free: {name: values[0] for name, values in axes[free:]}
    heatmap = lambda result, ax, legend: grids.heatmap(result, ax, fixed=pinned(2))
    held = "".join(f", curves at {_LETTERS.get(name, name)} = {value:.3g}" for name, value in pinned(1).items())
    return result.base.title + held, [partial(grids.curves, fixed=pinned(1)), heatmap]


def summary(result: Any, fig: Any = None) -> Any:
    """The figure that the command line writes: every panel that suits the result, over one legend."""
    style.require(result, (Comparison, Trajectory, EnergyStudy, OrderStudy, Race, Sweep), "summary")
    title, panels = _panels(result)
    rows, columns = (2, 2) if len(panels) == 4 else (1, len(panels))
    if fig is None:
        from matplotlib import pyplot

        fig = pyplot.figure()
    fig.set_size_inches({1: 6.4, 2: 10, 3: 12}[columns], 3.3 * rows + 1.2 + 0.5 * (columns == 1))
    fig.set_layout_engine("constrained")
    entries: dict[str, Any] = {}
    for panel, ax in zip(panels, fig.subplots(rows, columns, squeeze=False).flat, strict=True):
        panel(result, ax, legend=False)
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    problem = result.path.problem if isinstance(result, EnergyStudy) else result.problem
    fig.suptitle(f"{style.shortened(problem.name, 12 + 22 * columns)}: {style.shortened(title)}", fontsize=11)
    if entries:
        across = (
            len(entries) if sum(len(label) + 7 for label in entries) < 55 * columns else 2 * columns + (columns > 1)
        )
        fig.legend(entries.values(), entries, loc="outside lower center", ncols=across, frameon=False, fontsize=9)
    return fig
