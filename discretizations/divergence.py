"""Whether a run has diverged, and what to tell the user if it has."""

import numpy as np

from discretizations.core.arrays import Array, squared
from discretizations.core.solver_objective import SolverObjective
from discretizations.methods.base import Method

_VAST = 1e10  # no momentum overshoots by this many times the whole descent
_NOISE_MARGIN = 1e3  # times the uncertainty of a gap, for a run that starts at x⋆
_ROUNDING = 1e-9  # the share of f(x0) that a rise must exceed
_UNDERFLOW = 1e-200  # a rise that counts for nothing even where f(x0) = 0


def is_implicit(method: Method) -> bool:
    """Whether each step solves a proximal problem in f, which makes it stable at any length."""
    return method.stable_step == np.inf and method.takes == "composite"


def _is_unstable(method: Method, problem: SolverObjective) -> bool:
    """`stable_step` has a default, which is believed only of a method that states its equation."""
    return bool(method.about.equation) and np.max(method.eta) * problem.L > method.stable_step


def has_diverged(method: Method, problem: SolverObjective, last: Array) -> bool:
    """Momentum may overshoot for a while, so a rise counts only if it is vast or the step is unstable."""
    smooth, start = problem.smooth, problem.x0
    level = smooth.value(start)
    descent = squared(smooth.grad(start)) / problem.L + np.abs(problem.penalty_value(start))
    if problem.f_star is not None:
        descent = descent + abs(problem.gap(start)) + _NOISE_MARGIN * problem.gap_noise
    allowed = descent + _ROUNDING * abs(level)
    if not _is_unstable(method, problem):
        allowed = _VAST * allowed
    return not smooth.value(last) - level <= allowed + _UNDERFLOW  # so written that NaN has diverged too


def divergence_message(method: Method, problem: SolverObjective, k: int) -> str:
    name, eta, limit = method.describe().name, np.max(method.eta), method.stable_step
    if is_implicit(method):
        return (
            f"{name} broke down by step {k}: it is diverging, or a proximal step has no solution because f is not "
            "convex enough. Take a smaller step."
        )
    if _is_unstable(method, problem):
        stable = f"0 < η < {limit:.3g}/L = {limit / problem.L:.6g}"
        return f"{name} is diverging by step {k}: η = {eta:g} lies outside the stable range {stable}."
    return (
        f"{name} is diverging by step {k}, at η = {eta:g} with 1/L = {1 / problem.L:.6g}. Take a smaller η, "
        "and check that f is bounded below and finite along the way."
    )
