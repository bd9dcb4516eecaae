"""Whether the guarantee of a flow or a method applies to a run, in the light of what the run revealed about f."""

import numpy as np

from discretizations.core.arrays import Array
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import warn
from discretizations.core.measuring import Columns
from discretizations.core.solver_objective import SolverObjective

_SURELY_NEGATIVE = 10  # a gap must lie this many floors below zero before f⋆ is blamed


def judge(
    dynamics: Dynamics, problem: SolverObjective, columns: Columns, floor: Array | None
) -> tuple[bool, list[str]]:
    """Whether the guarantee applies, and the notes that say why not."""
    notes = []
    if floor is not None and np.any(columns["gap"] < -_SURELY_NEGATIVE * floor):
        depth = -np.nanmin(columns["gap"])
        fall = f"{depth:.3g}" if depth < np.inf else "without limit"
        message = (
            f"f fell {fall} below f⋆, so that f⋆ is wrong or only a local minimum. Gaps are left negative. "
            "Pass the right x_star or f_star."
        )
        notes.append(warn(message))
    if problem.convex is False or np.any(columns.get("concave", False)):
        notes.append("f is not convex, so the guarantees do not apply, and any x⋆ may be only local.")
    if unmet := dynamics.unmet(problem):
        notes.append(f"The guarantee of {dynamics.describe().name} is off: it needs {' and '.join(unmet)}.")
    return not notes and problem.x_star is not None, notes


def has_theorem(dynamics: Dynamics, columns: Columns) -> bool:
    """False for an energy that was measured, but of which the flow or the method claims nothing in its `about`."""
    return "energy" not in columns or bool(dynamics.about.energy or dynamics.about.bound)
