"""What would stop a comparison, found before the method takes its first step."""

import math

import numpy as np

from discretizations import Method
from discretizations.core.errors import InputError
from nsa_ode.problems import Problem
from nsa_ode.solvers import backends as solvers
from nsa_ode.solvers.error_control import Settings
from nsa_ode.solvers.solve import checked_times, objective_for
from nsa_ode.studies.pairing.choice import Choice


def require_solvable(choice: Choice, method: Method, problem: Problem, steps: int, settings: Settings) -> None:
    """Refuse a flow that does not take the problem, ends too soon, or does not suit the backend that was named."""
    for label, (flow, pairing) in choice.paired.items():
        objective = objective_for(flow, problem)
        if pairing.first > steps:
            raise InputError(f"{label} is compared from step {pairing.first}, but there are only {steps}. Take more.")
        needs_horizon = math.isfinite(flow.t_end) or settings.max_step is not None
        last = steps if needs_horizon else min(steps, 1)  # a clock may take a pass over all the steps
        times = checked_times(np.maximum(pairing.clock.times(method, np.array([0, last])), flow.t0), flow)
        settings.require_reach(float(times[-1] - flow.t0))
        if label not in choice.optional and (settings.backend != "auto" or settings.solver is not None):
            solvers.choose_backend(flow, problem, objective, times[-1] - flow.t0, settings.backend, settings.solver)


def require_sequences(choice: Choice, method: Method, problem: Problem, sequence: str | None) -> None:
    """Refuse a sequence that the method does not have, whether it was asked for or a flow names it."""
    wanted = {sequence} if sequence else {one.pairing.sequence for one in choice.paired.values()}
    if wanted <= {"x"}:
        return
    known = method.initial_state(problem.objective())
    if missing := sorted(wanted - set(known)):
        name = method.describe().name
        raise InputError(f"{name} has no sequence {missing[0]!r}. Its sequences are {', '.join(known)}.")
