"""Orders of accuracy, and races."""

from typing import Any

import numpy as np

from discretizations.core.errors import InputError, unknown
from nsa_ode.plot import style
from nsa_ode.studies.order import OrderStudy
from nsa_ode.studies.rates import Race

_AGAINST = {"iterations": "iteration $k$", "calls": "oracle calls", "time": "time (s)"}
_QUANTITIES = {
    "gap": style.GAP,
    "scaled_gap": r"$k^2\,(f - f^\star)$",
    "scaled_gradient": r"$k^3 \min_{j \leq k} \|\nabla f(y_j)\|^2$",
    "gradient_sum": r"$\sum_{j \leq k} j^2 \|\nabla f(y_j)\|^2$",
}


def order(result: OrderStudy, ax: Any = None, *, legend: bool = True) -> Any:
    """The largest error against the time step on logarithmic axes, with the fitted orders."""
    style.require(result, (OrderStudy,), "order")
    ax, styles = style.axes(ax), style.line_styles({label: flow.name for label, flow in result.flows.items()})
    for label, error in result.error.items():
        shown = style.above(error, 3 * result.floor[label])
        ax.plot(
            result.h,
            shown,
            **styles[label],
            marker="o",
            markersize=4,
            label=f"{style.text(label)}: {result.fits[label]}",
        )
    style.log_scale(ax, x=True)
    ax.set_xticks(result.h, [f"{h:.3g}" for h in result.h])
    ax.set_xticks([], minor=True)
    return style.finish(ax, "time step $h$", r"$\max_k \|x_k - X(t_k)\|$", legend)


def race(
    result: Race,
    ax: Any = None,
    *,
    against: str = "iterations",
    quantity: str = "gap",
    loglog: bool = False,
    legend: bool = True,
) -> Any:
    """Every entry against "iterations", "calls" or "time". `quantity` is "gap" or one of the race's scaled ones."""
    style.require(result, (Race,), "race")
    for name, value, known in (("value of against", against, _AGAINST), ("quantity", quantity, _QUANTITIES)):
        if value not in known:
            raise unknown(name, value, known)
    if quantity == "scaled_gap" and not result.scaled_gap:
        raise InputError("The scaled gap needs f⋆, which this problem lacks. Draw another quantity.")
    ax, styles = style.axes(ax), style.entry_styles(result.entries)
    for label, entry in result.entries.items():
        xs = {"iterations": result.k, "calls": result.calls[label], "time": result.seconds[label]}[against]
        if quantity != "gap":
            ys = style.above(getattr(result, quantity)[label], None)
        else:
            ys = entry.value if entry.gap is None else style.above(entry.gap, entry.floor)
        shown = np.isfinite(ys) & ((xs > 0) | (not loglog))
        ax.plot(xs[shown], ys[shown], **styles[label], label=style.text(label))
    plain = quantity == "gap" and result.problem.f_star is None
    if not plain or all(np.all(entry.value > 0) for entry in result.entries.values()):  # type: ignore[operator]
        style.log_scale(ax, loglog)
    return style.finish(ax, _AGAINST[against], "$f$" if plain else _QUANTITIES[quantity], legend)
