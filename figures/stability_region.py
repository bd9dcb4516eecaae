"""Heavy ball on curvatures from 1 to 25: it is stable for ηL < 2(1 + β), and fastest at η = 1/9 and β = 4/9."""

import numpy as np
from common import save, sheet

from nsa_ode import methods, plot, quadratic_rate

grid = {"eta": np.linspace(0.001, 0.18, 80), "beta": np.linspace(0, 0.99, 80)}
radii = quadratic_rate(lambda eta, beta: methods.SGD(eta, momentum=beta), mu=1, L=25, grid=grid)
figure, (ax,) = sheet(1, 1, height=4)
plot.stability(radii, ax)
save(figure, __file__, legend=False)
