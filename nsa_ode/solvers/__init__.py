"""From a flow, a problem and times to a trajectory: SciPy, diffrax or closed forms, and the choice among them."""
