"""The distance between a flow and iterates, measured while the flow is being solved, so that neither need be held."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from discretizations.core.arrays import Array, Indices, norm
from discretizations.core.coordinates import offset
from discretizations.core.errors import InputError
from discretizations.core.measuring import Columns
from nsa_ode.solvers.sampling import reported
from nsa_ode.solvers.system import System

_SAME_TIME = 1 + 1e-14  # a solve may clip its last time by this much rounding


class DistanceObserver:
    """A probe for `trace`. It measures the flow's `variable` against one of `iterates` at each of `times`.

    It also keeps the variable at the times `extra`, for drawing.
    """

    def __init__(self, variable: str, iterates: Iterable[Array], times: Array, extra: Array) -> None:
        self._variable, self._times, self._extra = variable, times, extra
        self._iterates: Array | Iterator[Array] = iterates if isinstance(iterates, np.ndarray) else iter(iterates)
        self._distances: list[Array] = []
        self._points: list[Array] = []

    @property
    def distances(self) -> Array:
        return np.concatenate(self._distances)

    @property
    def points(self) -> Array:
        return np.concatenate(self._points)

    def __call__(self, system: System, t: Array, states: Array) -> Columns:
        name, variables = system.flow.describe().name, reported(system, t, states)
        if self._variable not in variables:
            raise InputError(f"{name} has no variable {self._variable!r}, only {', '.join(variables)}.")
        path = variables[self._variable].T.reshape(len(t), -1)
        shift = offset(system.problem, self._variable in system.capabilities.points)
        due, self._times = _reached(self._times, t)
        drawn, self._extra = _reached(self._extra, t)
        if len(due):
            iterates = self._next(len(due))
            if iterates.shape[1] != path.shape[1]:
                raise InputError(
                    f"The variable {self._variable!r} of {name} has {path.shape[1]} numbers, and the sequence that it "
                    f"is compared with has {iterates.shape[1]}. Name another, as in flow.with_matching(variable=...)."
                )
            self._distances.append(norm((iterates - shift - path[due]).T))
        self._points.append(path[drawn] + shift)
        return {}

    def _next(self, count: int) -> Array:
        if isinstance(self._iterates, np.ndarray):
            taken, self._iterates = self._iterates[:count], self._iterates[count:]
            return taken
        return np.array(list(islice(self._iterates, count)))


def _reached(times: Array, t: Array) -> tuple[Indices, Array]:
    """The places in the block t of the times that it holds, and the times that are still to come."""
    count = times.searchsorted(t[-1] * _SAME_TIME, side="right")
    return t.searchsorted(np.minimum(times[:count], t[-1])), times[count:]
