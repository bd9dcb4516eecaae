"""Heavy ball and NAG-SC share one low-resolution flow. Only the high-resolution flows tell them apart."""

import numpy as np
from common import save, sheet

import discretizations as dz
from nsa_ode import compare, plot, problems

problem = problems.quadratic(np.diag([0.05, 1.0]))
figure, axes = sheet(2, 3)
pairs = ((dz.HeavyBallSC, "high-resolution-heavy-ball"), (dz.NesterovSC, "high-resolution-nesterov-sc"))
for row, (kind, fine) in zip((axes[:3], axes[3:]), pairs, strict=True):
    result = compare(kind(0.09, mu=0.05), problem, 100, ["strongly-convex", fine])
    for ax, draw in zip(row, (plot.overlay, plot.gap, plot.distance), strict=True):
        draw(result, ax, legend=False).set_title(kind.about.title)
save(figure, __file__)
