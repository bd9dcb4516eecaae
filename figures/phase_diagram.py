"""The rate of r/t damping on |x|^γ: the gap decays as t^(−2rγ/(γ + 2)) up to r = (γ + 2)/(γ − 2)."""

import numpy as np
from common import save, sheet

from nsa_ode import flows, plot, problems, sweep

grid = {"r": np.linspace(1.1, 6, 20), "gamma": np.linspace(3, 6, 20)}
power, t = lambda gamma: problems.formula(f"|x|^{gamma}"), np.geomspace(1, 1000, 1000)
table = sweep(flows.SuBoydCandes(), power, grid=grid, t=t, keep="scalars", rtol=1e-6)
figure, (ax,) = sheet(1, 1, height=4)
plot.heatmap(table, ax, rate="exponent").images[0].set_clim(1, 7)
save(figure, __file__, legend=False)
