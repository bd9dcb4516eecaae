"""The discrete methods. These are the names of the package `discretizations`, so that one import is enough.

Example:
    >>> import nsa_ode
    >>> method = nsa_ode.methods.GradientDescent(0.5)
    >>> nsa_ode.iterate(method, nsa_ode.problems.quadratic([[1.0]]), 2).x.ravel().tolist()
    [1.0, 0.5, 0.25]
"""

from discretizations import *  # noqa: F403
