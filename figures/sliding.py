"""Algorithm 1 refuses to go uphill, so it leaves the NSA system and follows the sliding flow."""

from common import save, sheet

import discretizations as dz
from nsa_ode import compare, plot, problems

result = compare(dz.NSA(1e-4), problems.named("valley"), 800, ["nsa", "nsa-sliding"], every=5)
figure, axes = sheet(1, 3)
for ax, draw in zip(axes, (plot.overlay, plot.gap, plot.distance), strict=True):
    draw(result, ax, legend=False)
save(figure, __file__, columns=8)
