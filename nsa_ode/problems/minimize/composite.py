"""The minimum of f + φ, by the surest way that the penalty φ allows."""

from dataclasses import replace

import numpy as np

from discretizations.core.arrays import Array, Scalar
from discretizations.core.objective import Penalty
from nsa_ode.problems.loss import Loss, Minimum
from nsa_ode.problems.minimize.ball import ball_minimum
from nsa_ode.problems.minimize.certificate import UNBOUNDED, not_found, on_plateau, solved
from nsa_ode.problems.minimize.faces import Region
from nsa_ode.problems.minimize.flatness import MAX_DESCENTS, surroundings
from nsa_ode.problems.minimize.newton import MAX_STEPS, Descent, descend, has_run_away
from nsa_ode.problems.minimize.proximal import accelerate, certify
from nsa_ode.problems.minimize.smooth import is_certified, refusal
from nsa_ode.problems.penalties import Ball, Box, CustomPenalty, L1Norm, Simplex

_FIRST_STAGES = (300, 3000)  # proximal steps, after each lot of which the scales are measured again
_WORK = 2e10  # multiplications, or some seconds, for the last stage
_LAST_STAGE = (5000, 200_000)  # the least and the most steps that this may come to
_NEAR_ENOUGH = 1e-9  # a proximal step this short beside x has all but surely found the right face
_STEP_RATIO = 4.0  # a user's separable prox is called once for each power of this among the steps
_TRIAL_SIZES, _SEPARABILITY_TRIALS = (1e-3, 1e6), 8  # of the moves by which a prox is tried, as shares of x


def composite_minimum(loss: Loss, penalty: Penalty, x0: Array) -> Minimum:
    start = penalty.prox(x0, 0.0) if np.isinf(penalty.value(x0)) else x0
    if region := _region(penalty, x0.size):
        return _by_faces(loss, penalty, region, start)
    if not isinstance(penalty, Ball):
        return _by_proximal_steps(loss, penalty, start)
    # Duality needs convexity. A function that may lack it first gets the chance to descend to a local minimum.
    found = Minimum() if loss.convex else _by_proximal_steps(loss, penalty, start, is_brief=True)
    return found if found.x is not None else ball_minimum(loss, penalty.radius, start)


def _region(penalty: Penalty, n: int) -> Region | None:
    zeros, infinite = np.zeros(n), np.full(n, np.inf)
    if isinstance(penalty, L1Norm):
        return Region(zeros + penalty._weights(zeros), -infinite, infinite)
    if isinstance(penalty, Box):
        return Region(zeros, penalty.lower, penalty.upper)
    return Region(zeros, zeros, infinite, sums_to_one=True) if isinstance(penalty, Simplex) else None


def _stages(loss: Loss, n: int) -> tuple[int, ...]:
    return (*_FIRST_STAGES, int(np.clip(_WORK / loss.size(n).cost, *_LAST_STAGE)))


def _scales(loss: Loss, x: Array, *, is_separable: bool) -> Array:
    scales = loss.expand(x).scales
    return scales if is_separable else np.full(x.size, scales.max())


def _by_faces(loss: Loss, penalty: Penalty, region: Region, x0: Array) -> Minimum:
    start = x0
    for _ in range(MAX_DESCENTS):
        descent = _descend_on_faces(loss, penalty, region, start, x0)
        if (refused := refusal(loss, descent, x0)) is not None:
            return refused
        around = surroundings(descent, x0)
        if around.is_plateau:
            return on_plateau(descent.end.value)
        if around.lower is None:
            assert descent.last is not None
            here = descent.last.model.here
            slope = here.grad + here.hvp(descent.last.move)
            found = solved(descent.end, here, descent.drop, descent.stated_error, slope=slope)
            return replace(found, is_isolated=around.is_isolated)
        start = around.lower
    return not_found(loss.level(start) + region.penalty(start), np.inf)


def _descend_on_faces(loss: Loss, penalty: Penalty, region: Region, x: Array, x0: Array) -> Descent:
    """Proximal steps find the face roughly. Newton's method corrects it, and checks the optimality conditions."""
    for steps in _stages(loss, x0.size):
        scales = _scales(loss, x, is_separable=not region.sums_to_one)
        x = accelerate(loss, penalty, x, scales, steps, _NEAR_ENOUGH).x
        descent = descend(loss, region, x, x0, steps=MAX_STEPS + min(x0.size, steps))
        if descent.is_unbounded or is_certified(loss, descent):
            break
        x = descent.end.x
    return descent


def _by_proximal_steps(loss: Loss, penalty: Penalty, x0: Array, *, is_brief: bool = False) -> Minimum:
    is_separable = isinstance(penalty, CustomPenalty) and _is_separable(penalty, x0)
    stages = _FIRST_STAGES if is_brief else _stages(loss, x0.size)
    if loss.quadratic and not is_separable:  # the scales cannot change, and a new stage would lose the momentum
        stages = (sum(stages),)
    x, found = x0, not_found(loss.level(x0) + float(penalty.value(x0)), np.inf)
    for stage, steps in enumerate(stages, start=1):
        scales = _scales(loss, x, is_separable=is_separable)
        if is_separable:
            scales = _STEP_RATIO ** (np.round(2 * np.log(scales) / np.log(_STEP_RATIO)) / 2)
            steps = min(steps, _LAST_STAGE[1] // np.unique(scales).size)  # a prox is called for each size of step
        landing = accelerate(loss, _OneStepEach(penalty) if is_separable else penalty, x, scales, steps)
        if has_run_away(x := landing.x, x0):
            return UNBOUNDED
        if is_separable and not _is_separable(penalty, x):  # as a large ball seems to be from well inside it
            is_separable = False
        elif landing.is_at_rest or stage == len(stages):
            found = certify(loss, penalty, landing, x0)
            if found.x is not None:
                break
    return found


def _is_separable(penalty: Penalty, x: Array) -> bool:
    """Whether each entry of the prox depends on its own entry alone, at points of several sizes."""
    rng = np.random.default_rng(0)
    for size in np.geomspace(*_TRIAL_SIZES, _SEPARABILITY_TRIALS) * (abs(x).max() or 1.0):
        v, other = x + size * rng.standard_normal((2, x.size))
        before = penalty.prox(v, 1.0)
        for _ in range(int(np.log2(x.size)) + 2):  # random halves, until any two entries have likely been parted
            is_kept = rng.uniform(size=x.size) < 0.5
            if not np.array_equal(penalty.prox(np.where(is_kept, v, other), 1.0)[is_kept], before[is_kept]):
                return False
    return True


class _OneStepEach(Penalty):
    """A separable penalty of the user's, whose prox takes one step size, made to take one for each variable."""

    def __init__(self, inner: Penalty) -> None:
        self.inner = inner

    def prox(self, v: Array, step: Scalar) -> Array:
        result = np.empty_like(v)
        for size in np.unique(step):
            result = np.where(step == size, self.inner.prox(v, float(size)), result)
        return result
