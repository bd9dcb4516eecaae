"""An interactive page in the browser, which reruns a comparison as its controls change.

The controls produce a `PageRequest`. A worker thread resolves it to a `CompareCall`, runs that, and converts the result
to `PlotData`, which the panels then display. Only `controls`, `panels` and `server` import Bokeh.
"""

from nsa_ode.explorer.launch import Explorer, explore

__all__ = ["Explorer", "explore"]
