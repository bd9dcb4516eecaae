"""The logistic loss has no minimiser if some direction lowers a term and raises none. Its infimum is still known."""

from collections.abc import Callable

import numpy as np

from discretizations.core.arrays import Array, Mask
from nsa_ode.problems.loss import Minimum, no_minimiser
from nsa_ode.problems.minimize.certificate import is_certain, not_found
from nsa_ode.problems.minimize.faces import Region
from nsa_ode.problems.minimize.newton import descend
from nsa_ode.problems.minimize.smooth import conclude, is_certified
from nsa_ode.problems.on_data import OnData

_FAINT = 1e-12  # Newton's method drives a separable row's term under this share of f before rounding stops it
_MOVED = 1e-3  # a margin that the flat directions have changed by more than this depends on them
_MAX_RESTARTS = 5  # each uncovers what one more vast row had hidden


def logistic_minimum(loss: OnData, on_rows: Callable[[Mask], OnData], x0: Array) -> Minimum:
    """The minimum, or else the infimum. `on_rows` gives the same loss on some of the rows.

    No term is negative, so the minimum without the faint terms is a lower bound. If only those terms hold x in
    some direction, they can be made to vanish, and that bound is the infimum.
    """

    def separates(x: Array) -> bool:
        return not np.any(loss.l2) and bool(np.all(loss.residuals(x)[0] < 0))

    everywhere, x = Region.everywhere(x0.size), loss.first_guess(x0)
    lengths = np.where(loss.A.column_lengths > 0, loss.A.column_lengths, 1.0)
    for _ in range(_MAX_RESTARTS):
        whole = descend(loss, everywhere, x, x0, stop=separates)
        x, value = whole.end
        if separates(x):
            return no_minimiser("the classes are linearly separable, so f only tends to 0", infimum=0.0)
        terms = np.logaddexp(0.0, loss.residuals(x)[0])
        is_faint = terms <= _FAINT * max(value, 1.0)
        if not is_faint.any():
            return conclude(loss, whole, x0) if is_certified(loss, whole) else not_found(value, whole.error)

        rest_loss = on_rows(~is_faint)
        rest = descend(rest_loss, everywhere, x, x0)
        gap = abs(value - rest.end.value) + rest.error
        if rest.last is not None and is_certain(loss, max(value, 1.0), 0.0, gap, is_settled=False):
            free_part = rest.last.curvature.flat_part(x, lengths)
            is_moved = np.zeros_like(is_faint) if free_part is None else abs(loss.residuals(free_part)[0]) > _MOVED
            if (count := np.count_nonzero(is_faint & is_moved)) > 0:
                infimum = rest.end.value + float(terms[is_faint & ~is_moved].sum())
                cause = f"{count:,} of the {terms.size:,} samples can be linearly separated from the rest"
                return no_minimiser(cause, infimum if infimum > gap else 0.0, gap)
            if is_certified(loss, whole):
                return conclude(loss, whole, x0)
        if not loss.level(rest.end.x) < value:
            break
        x = rest.end.x  # the curvature of one vast row had hidden what the others could gain
    return not_found(value, np.inf)
