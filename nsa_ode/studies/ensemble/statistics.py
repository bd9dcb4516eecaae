"""Streaming statistics of an ensemble. Paths are added a group at a time, so that none need be kept."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import RunError
from discretizations.core.measuring import batch_size, with_cache
from discretizations.core.simulation import own_energies
from discretizations.core.solver_objective import SolverObjective
from discretizations.core.state import HookState, StateSpec
from nsa_ode.studies.ensemble.result import LEVELS, Band, Cloud

_CACHED_NUMBERS = 2**15  # in one array; computing a gap takes a dozen, which should all fit the CPU's cache


class _Moments:
    """Means and variances over the last axis, by the pairwise update of Chan, Golub and LeVeque (1979).

    For groups of sizes m and n whose means differ by δ, the sums of squared deviations combine as
    S = S₁ + S₂ + δ²·mn/(m + n).
    """

    def __init__(self, shape: tuple[int, ...], paths: int, keep: bool) -> None:
        self.mean, self._squared_deviations, self._paths = np.zeros(shape), np.zeros(shape), paths
        self.kept = np.empty((*shape, paths)) if keep else None

    def add(self, samples: slice, group: slice, values: Array) -> None:
        before, size = group.start, group.stop - group.start
        mean = values.mean(axis=-1)
        deviations, shift = values - mean[..., None], mean - self.mean[samples]
        self._squared_deviations[samples] += np.vecdot(deviations, deviations) + shift**2 * (before * size / group.stop)
        self.mean[samples] += shift * (size / group.stop)
        if self.kept is not None:
            self.kept[samples, ..., group] = values

    @property
    def variance(self) -> Array:
        return self._squared_deviations / (self._paths - 1)


class _Quantiles(_Moments):
    """The moments and the quantiles of a scalar. Over several groups, a quantile is the mean of theirs."""

    def __init__(self, samples: int, paths: int, keep: bool) -> None:
        super().__init__((samples,), paths, keep)
        self._quantiles = np.zeros((len(LEVELS), samples))

    def add(self, samples: slice, group: slice, values: Array) -> None:
        super().add(samples, group, values)
        size = values.shape[-1]
        if size == self._paths:
            ranks = np.multiply(LEVELS, size - 1)  # as `np.quantile` has them
        else:
            # Blom's plotting positions p = (i − 3/8)/(n + 1/4), for i from 1. NumPy's default ones are biased
            # toward the median, and averaging over groups would not remove a bias.
            ranks = np.clip(np.multiply(LEVELS, size + 1 / 4) - 5 / 8, 0, size - 1)
        ordered = np.sort(values)
        below, above = ordered[:, np.floor(ranks).astype(int)], ordered[:, np.ceil(ranks).astype(int)]
        self._quantiles[:, samples] += (below + ranks % 1 * (above - below)).T * (size / self._paths)

    def band(self) -> Band:
        return Band(
            mean=self.mean,
            standard_error=np.sqrt(self.variance / self._paths),
            quantiles=dict(zip(LEVELS, self._quantiles, strict=True)),
            paths=self.kept,
        )


class PathStatistics:
    """Measures the paths of a method or of an SDE at the `clocks`: values of k for a method, and of t for a flow.

    `position` gives x for a batch of clocks and states.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        problem: SolverObjective,
        spec: StateSpec,
        position: Callable[[Array, HookState], Array],
        clocks: Array,
        paths: int,
        keep: str,
    ) -> None:
        self._dynamics, self._problem, self._spec, self._position = dynamics, problem, spec, position
        self._clocks, self._paths, self._keep = clocks, paths, keep
        self._batched = dynamics.capabilities(problem).takes_batches("energy")
        self._x = _Moments((len(clocks), problem.x0.size), paths, keep == "all")
        self._scalars: dict[str, _Quantiles] = {}

    def add(self, group: slice, states: Iterator[Array], report: Callable[[float], None] | None) -> None:
        """Add one group of paths. `states` yields their flat states, one column for each path, at each clock."""
        size, total = group.stop - group.start, len(self._clocks)
        block_size = max(batch_size(self._problem, _CACHED_NUMBERS) // size, 1)
        for first in range(0, total, block_size):
            samples = slice(first, min(first + block_size, total))
            flat = np.concatenate(list(islice(states, block_size)), axis=1)
            clocks, state = np.repeat(self._clocks[samples], size), self._spec.shaped(flat)
            x = self._position(clocks, state)
            if not np.isfinite(x).all():
                raise RunError(
                    f"Some paths of {self._dynamics.describe().name} diverge under this noise. "
                    "Take a smaller η, less noise or a larger batch."
                )
            self._x.add(samples, group, x.reshape(len(x), -1, size).swapaxes(0, 1))
            for name, values in self._measure(clocks, x, state).items():
                if name not in self._scalars:
                    self._scalars[name] = _Quantiles(total, self._paths, self._keep != "statistics")
                self._scalars[name].add(samples, group, values.reshape(-1, size))
            if report is not None:
                report(samples.stop / total)

    def _measure(self, clocks: Array, x: Array, state: HookState) -> dict[str, Array]:
        if self._problem.f_star is None and self._problem.symmetric:
            return {"value": self._problem.value(x)}
        problem = with_cache(self._problem) if self._batched else self._problem
        scalars = {"gap": problem.gap(x) if problem.symmetric else problem.quantities(x)["gap"]}
        if problem.x_star is not None:
            energy = own_energies(self._dynamics, clocks, state, problem, self._batched)
            if energy is not None:
                scalars["energy"] = energy
        return scalars

    def cloud(self, t: Array) -> Cloud:
        bands, restore = {name: spread.band() for name, spread in self._scalars.items()}, self._problem.layout.restore
        return Cloud(
            dynamics=self._dynamics.describe(),
            t=t,
            value=bands.get("value"),
            gap=bands.get("gap"),
            energy=bands.get("energy"),
            mean_x=restore(self._x.mean),
            variance_x=restore(self._x.variance),
            x=None if self._x.kept is None else restore(self._x.kept.swapaxes(1, 2)),
        )
