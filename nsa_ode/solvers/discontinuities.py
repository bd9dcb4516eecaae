"""The samples on which a solver's steps must end, so that no time-dependent term is jumped.

An adaptive solver sees the field only where it asks, and where all is quiet it asks seldom. So the field is first
followed through the sample times with the state held still. If a polynomial through a few times of each panel
predicts it at all the samples there, the samples hold no surprise. Elsewhere a step ends on each of them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from discretizations.core.arrays import Array, Indices, Mask
from discretizations.core.capabilities import Capabilities

_GROWTH = 1.9  # each panel is this much older than the last, so that powers of t and r/t look alike on all
_OVERLAP = 1.1  # a panel reaches into its neighbours, so that a jump on its edge shows too
_NODES = chebyshev.chebpts1(24)  # enough to follow r/t across a panel to rounding
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_SURPRISE = 1e-11  # the share of the field by which the prediction may miss
_MOST_REMEMBERED = 20_000  # times, whose panels take 4 MB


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
    find = _panels if len(times) <= _MOST_REMEMBERED else _panels.__wrapped__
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
