"""An ensemble's gap or energy against time: the mean over the paths, within a band of quantiles."""

from typing import TYPE_CHECKING

import numpy as np

from discretizations.core.errors import unknown
from nsa_ode.plot import palette, style, words
from nsa_ode.studies.ensemble.result import LEVELS, Band, Cloud, Ensemble

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = ("gap", "energy")
_BAND_OPACITY = 0.13  # two bands that overlap can still be told apart
_LOG_RANGE = 30  # the ratio of the highest to the lowest beyond which an energy gets a logarithmic axis
_BELOW_THE_BANDS = 10  # the noiseless run is followed down to this factor under the lowest band
_NOISELESS = {"color": palette.GREY, "linestyle": "--", "linewidth": 1}


def _band_of(cloud: Cloud | None, quantity: str) -> Band | None:
    if cloud is None:
        return None
    return cloud.height if quantity == "gap" else cloud.energy


def quantities(result: Ensemble) -> list[str]:
    """Those that either side has measured."""
    return [name for name in _QUANTITIES if _band_of(result.iterates, name) or _band_of(result.sde, name)]


def _draw(ax: "Axes", cloud: Cloud, band: Band, look: palette.Style, label: str, caption: str) -> None:
    style.line(ax, cloud.t, band.mean, look, label, f"{caption}: mean, 5% to 95%")
    low, high = band.quantiles[LEVELS[0]], band.quantiles[LEVELS[-1]]
    ax.fill_between(cloud.t, low, high, color=look["color"], alpha=_BAND_OPACITY, linewidth=0)


def bands(result: Ensemble, ax: "Axes | None" = None, *, quantity: str = "gap", legend: bool = True) -> "Axes":
    """Draw the mean over an ensemble's paths and the band from 5% to 95% of them, for the method and for its SDE.

    Args:
        result: An ensemble.
        ax: The axes to draw on. By default those of a new figure.
        quantity: "gap", which is f itself if f⋆ is unknown, or "energy".
        legend: Whether to put a legend under the axes.

    Example:
        >>> import discretizations as dz
        >>> from matplotlib.figure import Figure
        >>> from nsa_ode import ensemble, plot, problems
        >>> cloud = ensemble(dz.Adam(0.1), problems.named("valley"), 50, noise=0.5, paths=20)
        >>> plot.bands(cloud, Figure().subplots()).get_yscale()
        'log'
    """
    style.require(result, (Ensemble,), "bands")
    if quantity not in _QUANTITIES:
        raise unknown("quantity", quantity, _QUANTITIES)
    ax, run = style.axes(ax), result.noiseless
    ylabel = words.ENERGY if quantity == "energy" else "$f$" if run.gap is None else words.GAP
    of_method, of_sde = _band_of(result.iterates, quantity), _band_of(result.sde, quantity)
    if result.sde is not None and of_sde is not None:
        flow = result.sde.dynamics
        look = palette.line_styles({flow.name: flow.name})[flow.name]
        _draw(ax, result.sde, of_sde, look, "sde", f"SDE ({words.text(flow.title)})")
    if of_method is not None:
        _draw(ax, result.iterates, of_method, palette.dots(len(result.k)), "iterates", "iterates")
    drawn = [band for band in (of_method, of_sde) if band is not None]
    if not drawn:
        style.remark(ax, "no energy is known")
        return style.finish(ax, words.TIME, ylabel, legend)

    exact = run.energy if quantity == "energy" else run.value if run.gap is None else run.gap
    if exact is not None:
        style.line(ax, run.t, exact, _NOISELESS, "noiseless", "iterates without noise")
    lowest = min(np.nanmin(band.quantiles[LEVELS[0]]) for band in drawn)
    highest = max(np.nanmax(band.quantiles[LEVELS[-1]]) for band in drawn)
    if lowest > 0 and highest > _LOG_RANGE * lowest:
        style.log_scale(ax)
        ax.set_ylim(lowest / _BELOW_THE_BANDS, 2 * max(highest, *(np.nanmax(band.mean) for band in drawn)))
    return style.finish(ax, words.TIME, ylabel, legend)
