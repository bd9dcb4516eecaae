"""Whether a method can have made iterates that were recorded elsewhere, found by taking its first steps."""

import numpy as np

from discretizations import Method
from discretizations.core.arrays import Array, Indices, norm
from discretizations.core.prepared import Prepared
from discretizations.stepping import PythonLoop

# Nearly every method begins with a gradient step, and its momentum shows only in the next few. Much later, two
# correct runs may part by rounding alone.
_STEPS = 5
_SHARE_OF_MOVE = 0.01  # a wrong η or damping changes a step by more, and float32's gradients by less
_WRITTEN_DIGITS = 2e-5  # of the norm of a point: what six digits in a text file may lose, with a margin


def replay_notes(method: Method, problem: Prepared, points: Array, sequence: str) -> list[str]:
    """A note if the method's `sequence` parts from the recorded `points`. A step that is not pure is not taken."""
    if len(points) < 2 or not method.accepts(problem):
        return []
    if not method.capabilities(problem).pure:
        return ["The recorded iterates were not checked against the method, since its step is random or has a memory."]
    recorded = points[: _STEPS + 1]
    with np.errstate(all="ignore"):
        batches = [states for _, states in PythonLoop(method, problem, None).batches(np.arange(len(recorded)))]
    joined = {name: np.concatenate([states[name] for states in batches]) for name in batches[0]}
    made = {name: samples for name, samples in joined.items() if samples.shape == recorded.shape}
    if sequence not in made:
        return []
    parted = _parted(made[sequence], recorded)
    if not parted.size:
        return []
    k, info = int(parted[0]), method.describe()
    finding = (
        f"{info} cannot have made these iterates as its {sequence}: at k = {k} it lands "
        f"{norm(made[sequence][k] - recorded[k]):.2g} from the recorded point, which moved by "
        f"{norm(recorded[k] - recorded[k - 1]):.2g}."
    )
    for name, samples in made.items():
        if not _parted(samples, recorded).size:
            return [f"{finding} They are its {name}: pass sequence={name!r} (--sequence {name})."]
    return [f"{finding} Check the method, η and the problem, unless the gradients were noisy."]


def _parted(made: Array, recorded: Array) -> Indices:
    """The steps at which the two differ by more than rounding explains."""
    travelled = np.cumsum(norm(np.diff(recorded, axis=0).T))
    allowed = _SHARE_OF_MOVE * travelled + _WRITTEN_DIGITS * norm(recorded[1:].T)
    with np.errstate(all="ignore"):
        agrees = norm((made - recorded)[1:].T) <= allowed
    return 1 + np.flatnonzero(~agrees)
