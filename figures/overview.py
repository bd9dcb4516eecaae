"""The picture of the README: the iterates beside their flows on the breast cancer data, as `make demo` draws it."""

from common import save
from matplotlib.figure import Figure

import discretizations as dz
from nsa_ode import compare, plot, problems

problem = problems.named("breast-cancer")
save(plot.summary(compare(dz.NesterovSpokoiny(0.5 / problem.L), problem, 200), Figure()), __file__, legend=False)
