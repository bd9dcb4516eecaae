"""A page in the browser on which a comparison follows a few sliders.

The controls state a `Request`, which names entries of the `Menu`. A worker thread makes a `Plan` of it, hands that
to `compare`, and turns the result into a `Picture`. Only then does the page change. None of that needs Bokeh.
"""

from nsa_ode.explorer.launch import Explorer, explore

__all__ = ["Explorer", "explore"]
