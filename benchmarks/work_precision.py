"""Time against measured error on the two small logistic problems, drawn into the manual."""

from functools import partial
from pathlib import Path

import contenders
import numpy as np
from cases import CASES
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from timing import best_times, largest_error

from nsa_ode.plot.style import MARKERS, PALETTE

figure = Figure(figsize=(9, 4), layout="constrained")
for ax, key in zip(figure.subplots(1, 2), ("small", "medium"), strict=True):
    case, tolerances = CASES[key], 10.0 ** -np.arange(5, 13)
    reference = contenders.build("scipy DOP853", case)(1e-15)
    for name, colour, marker in zip(
        ("nsa-ode Dopri8", "nsa-ode Tsit5", *contenders.EXPLICIT), PALETTE, MARKERS, strict=False
    ):
        solver = contenders.build(name, case)
        errors = [largest_error(solver(tolerance), reference) for tolerance in tolerances]
        times = best_times({str(tolerance): partial(solver, tolerance) for tolerance in tolerances}, 0.3)
        ax.loglog(errors, 1e3 * np.array(list(times.values())), marker=marker, markersize=4, color=colour, label=name)
    ax.set(title=case.title, xlabel="largest error in $X$", ylabel="time, warm (ms)")
    ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e6e6")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, fontsize=9)
figure.savefig(Path(__file__).parents[1] / "docs" / "work-precision.png", dpi=130)
