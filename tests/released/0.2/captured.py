"""Objects of ours that a user's function may capture, and so put in the digests of a sweep's store.

captured.json has their fingerprints, as commit 1ce5d8d found them.
"""

import numpy as np
import scipy.sparse

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems

A, B, X0 = np.array([[1.0, 2.0], [0.5, -1.0], [-1.0, 0.25]]), np.array([1.0, 0.0, 2.0]), [2.0, 1.5]

OBJECTS = {
    "quadratic": lambda: problems.quadratic(np.diag([1.0, 4.0])),
    "sparse-ridge": lambda: problems.ridge(scipy.sparse.csr_array(A), B, 0.1),
    "logistic": lambda: problems.logistic(A, [1, -1, 1], l2=0.1),
    "log-sum-exp": lambda: problems.log_sum_exp(A, B, l2=0.1),
    "lasso": lambda: problems.lasso(A, B, 0.2),
    "matrix-completion": lambda: problems.matrix_completion(A, A > 0),
    "formula": lambda: problems.formula("x^4 + x^2 + huber(y, 1)", X0),
    "rosenbrock": lambda: problems.named("rosenbrock"),
    "objective": lambda: problems.quadratic(np.diag([1.0, 4.0])).objective(),
    "flow": lambda: flows.NSA(beta=0.5).with_matching(shift=0.5),
    "method": lambda: dz.NSA(0.5),
    "oracle": lambda: dz.RandomBasisDifferences(seed=1),
    "found-energy": lambda: nsa_ode.find_energy(flows.SuBoydCandes()).energy,
    "derived-flow": lambda: nsa_ode.derive(dz.Nesterov(0.01)),
}
