"""L-BFGS, which takes a function of unknown shape down its own valley before any Hessian is formed.

SciPy's takes longer to import than most searches take, and its line search jumps over poles.
"""

from collections import deque

import numpy as np

from discretizations.core.arrays import Array, norm
from nsa_ode.problems.losses import Loss
from nsa_ode.problems.matrices import DENSE_HESSIAN
from nsa_ode.problems.minimize.faces import Face
from nsa_ode.problems.minimize.line_search import EvaluatedPoint, SearchPath
from nsa_ode.problems.minimize.newton import has_diverged

_MEMORY = 10  # pairs of moves and changes, as in SciPy
_STEPS_BEFORE_FACTORING, _STEPS_BEFORE_ITERATING = 200, 2000  # Newton's method is the surer for few variables
_FIRST_MOVE = 1e-3  # as a share of x, or of 1 at the origin. It is doubled for as long as f falls
_LONGEST = 2.0**60  # times the move: any unit of x is within reach
_STALLED = 1e-13  # the share of f, or of its fall, under which a gain is left to Newton's method


def lbfgs(loss: Loss, x0: Array) -> Array:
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
        move, change = lower.x - point.x, new_gradient - gradient
        if move @ change > 0:
            pairs.append((move, change))
        point, gradient = lower, new_gradient
    return point.x


def _inverse_hessian_times(v: Array, pairs: deque[tuple[Array, Array]]) -> Array:
    """The two-loop recursion, over moves and the changes of gradient that they brought."""
    shares = []
    for move, change in reversed(pairs):
        shares.append(move @ v / (move @ change))
        v = v - shares[-1] * change
    move, change = pairs[-1]
    v = v * (move @ change) / (change @ change)
    for (move, change), share in zip(pairs, reversed(shares), strict=True):
        v = v + (share - change @ v / (move @ change)) * move
    return v
