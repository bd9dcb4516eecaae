"""The phase transition at r = 3: on a nearly nonsmooth f the gap decays as t^(−2r/3), which passes 1/t² there."""

import numpy as np
from common import save, sheet

from nsa_ode import decay_rate, flows, problems, solve
from nsa_ode.plot.labels import GAP, TIME
from nsa_ode.plot.palette import GREY, PALETTE
from nsa_ode.plot.style import axes, finish

problem, t = problems.formula("sqrt(x^2 + 1e-14) - 1e-7"), np.geomspace(0.5, 60, 20_000)
figure, (left, right) = sheet(1, 2)
dampings, exponents = np.arange(1, 4.1, 0.5), []
for r in dampings:
    path = solve(flows.SuBoydCandes(r=r), problem, t, solver="DOP853", rtol=1e-9)
    exponents.append(decay_rate(path).exponent)
    if r.is_integer():
        envelope = np.maximum.accumulate(path.gap[::-1])[::-1]
        left.loglog(t[t < 50], envelope[t < 50], color=PALETTE[int(r) - 1], label=f"$r = {r:g}$")
right.plot(dampings, 2 * dampings / 3, color=GREY, label="$2r/3$")
right.plot(dampings, np.minimum(2 * dampings / 3, 2), "k--", linewidth=1, label="guaranteed")
right.plot(dampings, exponents, "ko", markersize=4, label="fitted")
finish(axes(left), TIME, f"envelope of {GAP}", legend=False)
finish(axes(right), "damping $r$", "decay exponent", legend=False)
save(figure, __file__)
