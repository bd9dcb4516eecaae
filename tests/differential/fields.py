"""Random right-hand sides, solved by the default path and by SciPy on the untouched function."""

import warnings

import jax
import numpy as np
from scipy.integrate import solve_ivp

import nsa_ode
from differential.programs import GAINS, NAMES, VECTOR_TERMS, header, load, pick, random_problem

HORIZON, LATE = 3.0, 1.7
REFERENCE_RTOLS = (1e-11, 1e-13)

FIRST_ORDER = """
def rhs(t, x, problem):
    g = problem.grad(x)
    return -({gain}) * ({term})

flow = flows.from_rhs(rhs)
names, start = ["x"], lambda x0: [x0]
plain = lambda t, state, problem: [rhs(t, state[0], problem)]
"""

SECOND_ORDER = """
def rhs(t, x, v, problem):
    g = problem.grad(x)
    return -v - ({gain}) * ({term})

flow = flows.from_rhs(rhs, order=2)
names, start = ["x", "v"], lambda x0: [x0, 0 * x0]
plain = lambda t, state, problem: [state[1], rhs(t, *state, problem)]
"""

GRADIENT_SUBCLASS = """
class Mine(flows.GradientFlow):
    invariant = True

    def vector_field(self, t, x, problem):
        g = problem.grad(x)
        return -({gain}) * ({term})

flow = Mine()
names, start = ["x"], lambda x0: [x0]
plain = lambda t, state, problem: [flow.vector_field(t, state[0], problem)]
"""

# The second variable is a point or a direction, whatever its name.
TWO_VARIABLES = """
class Mine(flows.Flow):
    invariant = True
    variables = ("x", "{name}")

    def initial_state(self, problem):
        return problem.x0, {moves} * problem.x0

    def vector_field(self, t, state, problem):
        g = problem.grad(state[0])
        return state[1] - {moves} * state[0], -({gain}) * ({term}) - (1 - {moves}) * state[1]

flow = Mine()
names, start, plain = flow.variables, lambda x0: [x0, {moves} * x0], flow.vector_field
"""


def reference(program, problem, t, rtol):
    n = len(problem.x0)

    def field(t, y):
        return np.concatenate(program.plain(np.float64(t), list(y.reshape(-1, n).copy()), problem))

    with jax.enable_x64(True):
        y0 = np.concatenate(program.start(problem.x0))
        return solve_ivp(field, (0, t[-1]), y0, "DOP853", t, rtol=rtol, atol=rtol).y.reshape(-1, n, len(t))


def check(seed):
    rng = np.random.default_rng([1, seed])
    n = int(rng.integers(2, 5))
    body = pick(rng, [FIRST_ORDER, SECOND_ORDER, GRADIENT_SUBCLASS, TWO_VARIABLES]).format(
        gain=pick(rng, GAINS) if rng.uniform() < 0.5 else "1.0",
        term=pick(rng, VECTOR_TERMS) if rng.uniform() < 0.75 else "g",
        name=pick(rng, NAMES),
        moves=int(rng.integers(2)),
    )
    source = header(rng, n, LATE) + "from nsa_ode import flows\n# prelude\n" + body
    problem, plain_problem = random_problem(rng, n)
    t = np.linspace(0, HORIZON, pick(rng, [4, 31]))
    backend = "diffrax" if rng.uniform() < 0.02 else "auto"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nsa_ode.AccuracyWarning)
            path = nsa_ode.solve(load(source).flow, problem, t, backend=backend)
    except nsa_ode.Error:
        return "refused"
    program = load(source)
    coarse, fine = (reference(program, plain_problem, t, rtol) for rtol in REFERENCE_RTOLS)
    allowed = path.error + abs(coarse - fine).max() + 100 * REFERENCE_RTOLS[-1]
    for name, expected in zip(program.names, fine, strict=True):
        found = path.x if name == "x" else path.state[name]
        miss = np.linalg.norm(found - expected.T, axis=1)
        assert np.all(miss <= allowed), f"{name} is off by {miss.max():.2g} on {path.solver}:\n{source}"
    return "agreed"
