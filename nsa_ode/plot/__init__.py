"""Results as matplotlib figures. Each function takes `ax=` (or `fig=`), returns it, and never calls `show`."""

from nsa_ode.plot.convergence import order, race
from nsa_ode.plot.labels import legend
from nsa_ode.plot.paths import animate, coordinates, overlay
from nsa_ode.plot.summary import summary
from nsa_ode.plot.sweeps import curves, heatmap, stability
from nsa_ode.plot.time_series import bands, budget, distance, energy, gap, tracked

__all__ = [
    "animate",
    "bands",
    "budget",
    "coordinates",
    "curves",
    "distance",
    "energy",
    "gap",
    "heatmap",
    "legend",
    "order",
    "overlay",
    "race",
    "stability",
    "summary",
    "tracked",
]
