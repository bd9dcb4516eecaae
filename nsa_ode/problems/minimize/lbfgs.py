"""L-BFGS (Liu and Nocedal, 1989), which brings a general f near its local minimum before any Hessian is formed.

SciPy's L-BFGS-B does not serve: its line search steps over poles into another basin, and importing it takes longer than
most searches do.
"""

from collections import deque

import numpy as np

from discretizations.core.arrays import Array, norm
from nsa_ode.problems.losses import Loss
from nsa_ode.problems.matrices import DENSE_HESSIAN
from nsa_ode.problems.minimize.faces import Face
from nsa_ode.problems.minimize.line_search import EvaluatedPoint, SearchPath
from nsa_ode.problems.minimize.newton import has_diverged

_MEMORY = 10  # the number of pairs (s, y), as in SciPy
_STEPS_BEFORE_FACTORING, _STEPS_BEFORE_ITERATING = 200, 2000  # with few variables, hand over to Newton's method sooner
_FIRST_MOVE = 1e-3  # the first step, relative to |x|, or to 1 at the origin. It is doubled while f falls
_LONGEST = 2.0**60  # the most that a step is extended by, which covers any unit of x
_STALLED = 1e-13  # stop once a step decreases f by less than this times max(|f|, f(x0) − f)


def lbfgs(loss: Loss, x0: Array) -> Array:
    """The last iterate from x0. It is a starting point for Newton's method, and need not be a minimiser."""
    n = x0.size
    unconstrained = Face(np.arange(n), np.zeros(n), np.full(n, -np.inf), np.full(n, np.inf))
    point, gradient = EvaluatedPoint(x0, loss.precise_value(x0)), loss.grad(x0)
    first = point.value
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    for _ in range(_STEPS_BEFORE_FACTORING if n <= DENSE_HESSIAN else _STEPS_BEFORE_ITERATING):
        if not 0 < norm(gradient) < np.inf:
            break
        if pairs:
            direction = -_inverse_hessian_times(gradient, pairs)
        else:
            direction = -gradient / norm(gradient) * _FIRST_MOVE * (norm(point.x) or 1.0)
        noise = loss.precision * abs(point.value)
        line = SearchPath(
            loss=loss, face=unconstrained, start=point, gradient=gradient, direction=direction, noise=noise
        )
        if (lower := line.search(_LONGEST)) is None:
            break
        gain = point.value - lower.value
        if has_diverged(lower.x, x0) or not gain > _STALLED * max(abs(lower.value), first - lower.value):
            return lower.x
        new_gradient = loss.grad(lower.x)
        s, y = lower.x - point.x, new_gradient - gradient
        if s @ y > 0:
            pairs.append((s, y))
        point, gradient = lower, new_gradient
    return point.x


def _inverse_hessian_times(v: Array, pairs: deque[tuple[Array, Array]]) -> Array:
    """The two-loop recursion, over the pairs s = x⁺ − x and y = ∇f(x⁺) − ∇f(x)."""
    alphas = []
    for s, y in reversed(pairs):
        alphas.append(s @ v / (s @ y))
        v = v - alphas[-1] * y
    s, y = pairs[-1]
    v = v * (s @ y) / (y @ y)
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        v = v + (alpha - y @ v / (s @ y)) * s
    return v
