"""The times of the iterates on a derived clock."""

import math
from dataclasses import dataclass

import numpy as np

from discretizations import Method
from discretizations.core.arrays import Array, Indices
from discretizations.core.errors import InputError
from nsa_ode.studies.derive.text import clock_text
from nsa_ode.symbolic.modified_equation import Derivation, H
from nsa_ode.symbolic.modified_equation.clock import weight_times
from nsa_ode.symbolic.modified_equation.scaling import ETA


@dataclass(frozen=True)
class Timing:
    """A clock function for `Matching`. The times are those of the method from which the equation was derived."""

    derivation: Derivation

    @property
    def formula(self) -> str:
        return clock_text(self.derivation.expansion)

    def __call__(self, method: Method, k: Indices | int) -> Array:
        own, other = dict(self.derivation.values)[ETA], float(np.max(method.eta))
        if not math.isclose(own, other):
            raise InputError(
                f"This ODE was derived at η = {own:g}, and its clock does not suit a method with η = {other:g}. "
                'Derive it again, or give the name "derived" in its place.'
            )
        return self.times(k)

    def times(self, k: Indices | int) -> Array:
        expansion, values = self.derivation.expansion, dict(self.derivation.values)
        weight, steps = expansion.clock.weight, np.asarray(k)
        if weight is None:
            plain = steps * values[H]
        else:
            plain = weight_times(weight, expansion.steps, values, int(steps.max(initial=0)))[steps]
        times: Array = plain + float(expansion.shift.xreplace(values)) * values[H]
        return times

    def step_at(self, time: float) -> int:
        """The iterate nearest to a time, but none before the first steps are over and the clock has passed h."""
        expansion, values = self.derivation.expansion, dict(self.derivation.values)
        h, shift = values[H], float(expansion.shift.xreplace(values))
        earliest = max(math.ceil(1 - shift), len(expansion.steps.special), 1)
        nearest = max(round(time / h - shift), earliest)
        if expansion.clock.weight is None:
            return nearest
        candidates = np.arange(earliest, 2 * nearest + 1)  # a weight drifts from kh, but slowly
        return int(candidates[np.abs(self.times(candidates) - time).argmin()])
