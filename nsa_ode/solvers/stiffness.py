"""When to change between an explicit solver and an implicit one, judged from the steps that they take."""

import numpy as np

from discretizations.core.arrays import TINY, Array, norm
from nsa_ode.solvers.error_control import Tolerance
from nsa_ode.solvers.jacobians import Jacobian, jacobian
from nsa_ode.solvers.system import System

_EXPLICIT_TRIAL, _IMPLICIT_TRIAL = 40, 200  # steps between two judgements; an implicit solver starts slowly
_AT_STABILITY_LIMIT = 2.5  # step × fastest rate: DOP853 is stable up to 6, and accurate only well below that
_POWER_ITERATIONS = 4
_STEPS_WORTH_SAVING = 500  # explicit steps still to come, for each unit of an implicit step's cost


class StiffnessWatch:
    """`cost` is that of an implicit step, in explicit ones."""

    def __init__(self, system: System, tolerance: Tolerance, t: float, end: float, cost: float) -> None:
        self.system, self.tolerance, self.end, self.cost = system, tolerance, end, cost
        self.is_stiff = False
        self._since, self._steps, self._trial = t, 0, _EXPLICIT_TRIAL
        self._explicit_step, self._failures = 0.0, 0
        self._direction = generic_direction(system.spec.size)

    def changes_after_step(self, t: float, y: Array) -> bool:
        """Count a step that ended at (t, y), and say whether `is_stiff` has changed."""
        self._steps += 1
        if self._steps < self._trial:
            return False
        step, was_stiff = (t - self._since) / self._steps, self.is_stiff
        if was_stiff:
            self.is_stiff = step > self._explicit_step
            self._failures += int(not self.is_stiff)
        else:
            is_long = self.end - t > _STEPS_WORTH_SAVING * self.cost * step
            self.is_stiff = is_long and step * self._fastest_rate(t, y) > _AT_STABILITY_LIMIT
            self._explicit_step = step
        self._since, self._steps = t, 0
        if self.is_stiff:
            self._trial = _IMPLICIT_TRIAL
        else:  # each implicit trial that did not pay puts off the next, until their cost is small beside the rest
            self._trial = int(self.cost * _IMPLICIT_TRIAL) * 2**self._failures if was_stiff else _EXPLICIT_TRIAL
        return self.is_stiff != was_stiff

    def _fastest_rate(self, t: float, y: Array) -> float:
        rate, direction = fastest_mode(jacobian(self.system, t, y, self.tolerance), self._direction)
        if rate > 0:
            self._direction = direction
        return rate


def generic_direction(size: int) -> Array:
    direction: Array = np.cos(np.arange(size) ** 2.0)[:, None]
    return direction


def fastest_mode(derivative: Jacobian, guess: Array) -> tuple[float, Array]:
    """Its rate and direction, by the power method. Position and velocity take turns to grow, so two growths count."""
    direction, growths = guess / norm(guess), []
    for _ in range(_POWER_ITERATIONS):
        direction = derivative(direction)
        growths.append(float(norm(direction)[0]))
        direction = direction / (growths[-1] + TINY)
    return float(np.sqrt(growths[-1] * growths[-2])), direction
