"""The samples on which a solver's steps must end, so that no time-dependent term is jumped.

An adaptive solver sees the field only where it asks, and where all is quiet it asks seldom. So the field is first
followed through the sample times with the state held still. If a polynomial through a few times of each panel
predicts it at all the samples there, the samples hold no surprise. Elsewhere a step ends on each of them.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from discretizations.core.arrays import EPS, TINY, Array, Indices, Mask
from discretizations.core.capabilities import Capabilities
from nsa_ode.solvers.system import System

_GROWTH = 1.9  # each panel is this much older than the last, so that powers of t and r/t look alike on all
_OVERLAP = 1.1  # a panel reaches into its neighbours, so that a jump on its edge shows too
_NODES = chebyshev.chebpts1(24)  # enough to follow r/t across a panel to rounding
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_SURPRISE = 1e-11  # the share of the field by which the prediction may miss
_MAX_REMEMBERED = 20_000  # times, whose panels take 4 MB

_CLOSER_LOOK = 17  # times at which the guard is read around a peak that may reach zero between two of the others
_MAX_ZOOMS = 20
_SPREAD = np.concatenate([-np.logspace(-1, -9, 9), np.logspace(-9, -1, 9)])  # about a guess at the root
_EVEN = np.linspace(0, 1, 8)[1:-1]


def find_tstops(times: Array, can: Capabilities, t_end: float) -> Array:
    """Those of the `times`, which increase from the flow's start, that a step may not pass."""
    if len(times) <= 2:  # the last step ends on the last time anyway
        return times[:0]
    if not can.pure:
        return times[1:]
    return times[1:][can.remembered("stops", times, lambda: _surprising(times, can, t_end))]


class _Panels(NamedTuple):
    """The times after the start, each in its panel."""

    clocks: Array  # those times, and then the nodes of all the panels
    panel: Indices  # of each time
    weights: Array  # for each time, from the values at its panel's nodes to the polynomial's value there


@lru_cache(maxsize=1)  # the members of a sweep share their times
def _panels(packed_times: bytes, t_end: float) -> _Panels:
    times = np.frombuffer(packed_times)
    # If the flow has an end, ages stretch towards it, so that r/(T − t) looks like r/t.
    life = t_end - times[0]
    ages = (times[1:] - times[0]) / (1 - (times[1:] - times[0]) / life)
    octaves, panel = np.unique(np.floor(np.log(ages[-1] / ages) / np.log(_GROWTH)), return_inverse=True)
    oldest = ages[-1] / _GROWTH**octaves
    low, high = oldest / (_GROWTH * _OVERLAP), np.minimum(oldest * _OVERLAP, ages[-1])
    middle, radius = (high + low) / 2, (high - low) / 2
    nodes = middle[:, None] + radius[:, None] * _NODES
    basis = chebyshev.chebvander((ages - middle[panel]) / radius[panel], len(_NODES) - 1)
    return _Panels(np.append(times[1:], times[0] + nodes / (1 + nodes / life)), panel, basis @ _TO_COEFFICIENTS)


def _surprising(times: Array, can: Capabilities, t_end: float) -> Mask:
    """For each time after the start, whether its panel holds a surprise."""
    if times[-1] >= t_end:  # the field may have a pole there, and the last step ends on it anyway
        return np.append(_surprising(times[:-1], can, t_end), False)
    find = _panels if len(times) <= _MAX_REMEMBERED else _panels.__wrapped__
    clocks, panel, weights = find(np.asarray(times, dtype=float).tobytes(), float(t_end))
    profiles = can.rule_over(clocks)
    if profiles is None:
        return np.ones(len(panel), dtype=bool)
    rough = np.zeros(panel.max() + 1, dtype=bool)
    for profile in profiles:
        at_samples, at_nodes = profile[: len(panel)], profile[len(panel) :].reshape(len(rough), -1)
        predicted = np.einsum("sk,sk->s", weights, at_nodes[panel])
        as_predicted = abs(predicted - at_samples) <= _SURPRISE * abs(at_nodes).max(axis=1)[panel]
        rough[panel[~as_predicted]] = True
    return rough[panel]


def first_event(system: System, times: Array, path: Callable[[Array], Array], slack: float = 0.0) -> float | None:
    """The time of the switch, if there is one.

    The `times` span the step. `path` gives the states at any times within it, one a column. The answer may be
    late by `slack`, as a share of the step.
    """

    def guards(at: Array) -> Array:
        return system.guards(at, path(at))

    width = max(max(slack, system.event_slack) * (times[-1] - times[0]), 4 * EPS * times[-1])
    values = guards(times).tolist()
    for i in range(1, len(times)):
        if values[i] > 0:
            return _root(guards, times[i - 1], times[i], values[i - 1], values[i], width)
        around = values[i - 1 : i + 2]
        if values[i] == max(around) and 2 * values[i] > min(around):
            closer = np.linspace(times[i - 1], times[i - 2 + len(around)], _CLOSER_LOOK)
            nearby = guards(closer)
            positive = np.flatnonzero(nearby[1:] > 0)
            if len(positive):
                j = positive[0]
                return _root(guards, closer[j], closer[j + 1], nearby[j], nearby[j + 1], width)
    return None


def _root(
    guards: Callable[[Array], Array], before: float, after: float, low: float, high: float, width: float
) -> float:
    """The first time at which the guard is positive, or at most `width` later.

    A batch costs little more than one time does. So each round tries times at every scale about the secant's root,
    which doubles the digits, and some even ones, which narrow the bracket even if the guard jumps.
    """
    for _ in range(_MAX_ZOOMS):
        if after - before <= width:
            break
        secant = -low / (high - low + TINY) if low < 0 else 0.0
        shares = np.concatenate([secant + _SPREAD, _EVEN])
        times = before + (after - before) * np.sort(shares[(shares > 0) & (shares < 1)])
        values = guards(times)
        is_positive = values > 0
        if low > 0:  # a leg may begin a rounding beyond its guard's surface, and only a new crossing ends it
            if is_positive.all():
                break
            is_positive[: is_positive.argmin()] = False
        first = int(is_positive.argmax()) if is_positive.any() else len(times)
        if first < len(times):
            after, high = times[first], values[first]
        if first > 0:
            before, low = times[first - 1], values[first - 1]
    return float(after)
