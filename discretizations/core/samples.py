"""What is measured along a path or a run, how far it can be trusted, and what it reveals about f."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from discretizations.core.arrays import EPS, Array, Scalar, dot, namespace, norm
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import unknown, warn
from discretizations.core.functions import Smooth
from discretizations.core.limits import MAX_ARRAY_ENTRIES, require_at_most
from discretizations.core.objective import Objective
from discretizations.core.records import digits
from discretizations.core.tracing import float64_if_loaded

Progress: TypeAlias = Callable[[float], None]
Columns: TypeAlias = dict[str, Array]

KEEP = ("all", "scalars", "points")
POINT_NAMES = ("x", "y", "z", "u")  # variables that move with the origin; any other is a direction
DEPTH = 1e-22  # how far a run is followed towards x⋆, as a share of its starting distance


def require_room(keep: str, samples: int, n: int) -> None:
    if keep not in KEEP:
        raise unknown("value of keep", keep, KEEP)
    remedy = "Keep fewer samples (every=, --every) or only the scalars (keep='scalars', --keep scalars)."
    require_at_most(
        "The count of numbers to keep", samples * (8 if keep == "scalars" else n + 8), MAX_ARRAY_ENTRIES, remedy
    )


def part_of(progress: Progress | None, before: int, total: int, size: int = 1) -> Progress | None:
    """The progress of one stage, which is `size` of the `total` work and comes after `before` of it."""
    return progress and (lambda share: progress((before + share * size) / total))


def batch_size(problem: Objective, numbers: int = 2**17) -> int:
    """How many samples to measure at once, so that the work stays in the cache."""
    return max(numbers // problem.width, 4)


@dataclass(eq=False)
class _Remembering(Smooth):
    """Repeats its last answers: an energy asks again for the gap and the gradient just measured."""

    inner: Smooth
    _value: Any = (None, None)
    _grad: Any = (None, None)

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.inner.quadratic

    def value(self, x: Array) -> Scalar:
        if not np.array_equal(x, self._value[0]):
            self._value = x, self.inner.value(x)
        return self._value[1]

    def grad(self, x: Array) -> Array:
        if not np.array_equal(x, self._grad[0]):
            self._grad = x, self.inner.grad(x)
        return self._grad[1]

    def hvp(self, x: Array, v: Array) -> Array:
        return self.inner.hvp(x, v)


def measure(dynamics: Any, problem: Objective, clock: Array, x: Array, state: Any) -> Columns:
    """The scalars of a batch of samples. `clock` is t for a flow and k for a method."""
    xp = namespace(x)
    if xp is np and dynamics.built_in and problem.excess is not None:
        problem = replace(problem, smooth=_Remembering(problem.smooth), excess=_Remembering(problem.excess))
    g = slope = problem.grad(x)
    if problem.penalty is not None:
        slope = (x - problem.forward_backward(x, 1 / problem.L)) * problem.L
    columns = {"grad_norm": norm(slope)}
    if problem.f_star is None:
        columns["value"] = problem.value(x)
    else:
        columns["gap"] = problem.gap(x)
        columns["value"] = problem.f_star + columns["gap"]
    columns["distance"] = norm(x) if problem.x_star is None else problem.distance(x)
    if problem.convex is None:
        step, change = x - xp.roll(x, 1, axis=1), g - xp.roll(g, 1, axis=1)
        slack = 1e3 * problem.grad_noise + 1e-9 * (norm(g) + norm(change) + problem.L * columns["distance"])
        columns["concave"] = dot(step, change) < -slack * norm(step)
    if problem.x_star is not None:
        energy = each_sample(dynamics, lambda at, one: dynamics.energy(at, one, problem), clock, state)
        if energy is not None:
            columns["energy"] = energy
    return columns


def each_sample(dynamics: Dynamics, hook: Callable[[Any, Any], Any], clock: Array, state: Any) -> Any:
    """`hook` over a batch: at once if the mathematics is ours, and sample by sample if it is the user's."""
    if dynamics.built_in:
        return hook(clock, state)
    pick = lambda i: {k: v[..., i] for k, v in state.items()} if isinstance(state, dict) else state[..., i]
    with float64_if_loaded():
        values = [hook(at, pick(i)) for i, at in enumerate(clock)]
    return None if values[0] is None else np.moveaxis(np.array(values, dtype=float), 0, -1)


def position_floor(problem: Objective) -> float:
    """The least error in x that can be claimed, whatever the tolerance."""
    start = problem.x0 if problem.x_star is None else problem.displacement(problem.x0)
    return float(DEPTH * norm(start) + 10 * problem.grad_noise / problem.L)


def gap_floor(problem: Objective, columns: Columns, error: Array) -> Array | None:
    """The uncertainty of each gap, given that of each position."""
    if "gap" not in columns:
        return None
    distance = columns["distance"]
    moved = error * (columns["grad_norm"] + problem.L * error)
    rounding = 3e-11 * abs(columns["gap"]) + problem.gap_noise + problem.grad_noise * distance
    return moved + rounding + problem.L * (10 * EPS * distance) ** 2


def judge(dynamics: Dynamics, problem: Objective, columns: Columns, floor: Array | None) -> tuple[bool, list[str]]:
    """Whether the guarantee applies, and the notes that say why not."""
    notes = []
    if floor is not None and np.any(columns["gap"] < -10 * floor):
        depth = -np.nanmin(columns["gap"])
        fall = f"{depth:.3g}" if depth < np.inf else "without limit"
        notes.append(
            warn(
                f"f fell {fall} below f⋆, so that f⋆ is wrong or only a local minimum. Gaps are left negative. "
                "Pass the right x_star or f_star."
            )
        )
    if problem.convex is False or np.any(columns.get("concave", False)):
        notes.append("f is not convex, so the guarantees do not apply, and any x⋆ may be only local.")
    if unmet := dynamics.unmet(problem):
        notes.append(f"The guarantee of {dynamics.describe().name} is off: it needs {' and '.join(unmet)}.")
    return not notes and problem.x_star is not None, notes


def offset(problem: Objective, name: str) -> Array:
    """What takes the variable `name` to the user's coordinates: x⋆ for a point of a centred problem, else 0."""
    return problem.origin if problem.origin is not None and name in POINT_NAMES else 0.0


def in_user_coordinates(problem: Objective, name: str, flat: Array) -> Any:
    """Samples of one variable, time first, moved in place to the position and the shape of the user's x."""
    if problem.origin is not None and name in POINT_NAMES:
        at_start = len(flat) and np.array_equal(flat[0], problem.x0)
        flat += problem.origin
        if at_start:
            flat[0] = problem.start  # (x0 − x⋆) + x⋆ is not quite x0
    return problem.layout.restore(flat)


class Gathered:
    """Columns that arrive in batches, time first, written straight into their place."""

    def __init__(self, length: int) -> None:
        self.length, self.filled = length, 0
        self._columns: Columns = {}

    def add(self, batch: Columns) -> None:
        end = self.filled
        for name, values in batch.items():
            if name not in self._columns:
                self._columns[name] = np.empty((self.length, *values.shape[1:]), values.dtype)
            end = self.filled + len(values)
            self._columns[name][self.filled : end] = values
        self.filled = end

    def take(self) -> Columns:
        return {name: self._columns.pop(name)[: self.filled] for name in list(self._columns)}


class Sampled:
    """What a trajectory and a run share: a floor under the gap, and variables that read as attributes."""

    value: Any
    gap: Any
    floor: Any
    energy: Any
    bound: Any

    @property
    def resolved(self) -> Array | None:
        """Where the gap stands above its numerical floor. The rest is rounding and solver error."""
        return None if self.gap is None else abs(self.gap) > self.floor

    def _gap_text(self, i: int) -> str:
        return "-" if self.gap is None else digits(self.gap[i], self.floor[i])

    def _rows(self, name: str, clock: Array) -> list[list[str]]:
        """A table of five samples, evenly spread."""
        rows = [[name, "f", "gap", "bound", "energy"]]
        for i in np.unique(np.linspace(0, len(clock) - 1, 5).round().astype(int)) if len(clock) else ():
            value = "-" if self.value is None else f"{self.value[i]:.7g}"
            if self.gap is not None and self.floor[i] > 1e-7 * abs(self.value[i]):
                value = digits(self.value[i], self.floor[i])
            bound = digits(None if self.bound is None else self.bound[i])
            judged = self.energy is not None and (self.gap[i] == 0 == i or abs(self.gap[i]) > self.floor[i])
            error = judged and self.gap[i] and abs(self.energy[i] * self.floor[i] / self.gap[i])
            energy = digits(self.energy[i], error) if judged else "-"
            rows.append([f"{clock[i]:g}", value, self._gap_text(i), bound, energy])
        return rows

    def __getattr__(self, name: str) -> Any:
        state = vars(self).get("state", {})
        if name not in state:
            raise AttributeError(f"No attribute {name!r}. Besides x, the state here holds {list(state)}.")
        return state[name]
