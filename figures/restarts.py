"""Restarting turns the polynomial decay of Su-Boyd-Candès into a geometric one."""

from common import save, sheet

import discretizations as dz
from nsa_ode import compare, flows, plot, problems

figure, axes = sheet(1, 2)
for ax, kind in zip(axes, (dz.SpeedRestart, dz.GradientRestart), strict=True):
    result = compare(kind(1e-5), problems.named("diabetes"), 3000, [flows.SuBoydCandes(), kind.name], every=15)
    plot.gap(result, ax, legend=False).set_title(kind.about.title)
save(figure, __file__, columns=3)
