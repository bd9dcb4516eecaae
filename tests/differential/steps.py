"""Random steps, run by `iterate` or `compare` and by a plain loop on the untouched function."""

import warnings

import jax
import numpy as np

import discretizations as dz
import nsa_ode
from differential.programs import GAINS, MEMORIES, NAMES, VECTOR_TERMS, header, load, pick, random_problem

STEPS, LATE = 40, 25
ROUNDING = 1e-11  # of forty steps of a stable method

GRADIENT = "t, g = k, problem.grad(state['{name}'])"
UPDATES = [
    "x = state['{name}'] - eta * ({gain}) * ({term}); return {{'x': x, '{name}': x + (x - state['x']) / 3}}",
    "x = state['{name}'] - eta * ({gain}) * ({term}); return {{'x': x, '{name}': x}}",
    "state['x'] -= eta * ({gain}) * ({term}); state['{name}'] = 1 * state['x']; return state",
    # Under NumPy `old` is changed too, and under JAX it is not.
    "old = x = state['x']; x -= eta * ({gain}) * ({term}); return {{'x': x, '{name}': x + (x - old) / 3}}",
]

FUNCTION = """
def step(k, state, problem, eta):
    {gradient}
    {update}

make = lambda eta: dz.from_step(step, eta, variables=("x", "{name}"), momentum=False)
"""

SUBCLASS = """
def step(k, state, problem, eta):
    {gradient}
    {update}

class Mine(dz.Method):
    invariant, momentum = True, False

    def initial_state(self, problem):
        return {{"x": problem.x0, "{name}": problem.x0}}

    def step(self, k, state, problem):
        return step(k, state, problem, self.eta)

make = Mine
"""


def plain_loop(step, problem, name, eta):
    states = [{"x": problem.x0, name: problem.x0}]
    with jax.enable_x64(True):
        for k in range(STEPS):
            states.append(step(k, {key: np.array(value) for key, value in states[-1].items()}, problem, eta))
    return {key: np.array([state[key] for state in states]) for key in ("x", name)}


def check(seed):
    rng = np.random.default_rng([2, seed])
    n, name = int(rng.integers(2, 5)), pick(rng, NAMES)
    parts = {
        "name": name,
        "gain": pick(rng, MEMORIES if rng.uniform() < 0.5 else GAINS),
        "term": pick(rng, VECTOR_TERMS) if rng.uniform() < 0.5 else "g",
    }
    gradient, update = GRADIENT.format(**parts), pick(rng, UPDATES).format(**parts)
    body = pick(rng, [FUNCTION, SUBCLASS]).format(gradient=gradient, update=update, name=name)
    source = header(rng, n, LATE) + "import discretizations as dz\n# prelude\n" + body
    problem, plain_problem = random_problem(rng, n)
    eta, every = 0.2 / problem.L, pick(rng, [1, 1, 8])
    method, route = load(source).make(eta), pick(rng, ["iterate", "iterate", "compare", "jax", "after jax"])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nsa_ode.AccuracyWarning)
            if route == "after jax":  # once a loop has been compiled for the problem, the default compiles too
                dz.iterate(dz.from_step(lambda k, state, problem, eta: state, eta), problem, 1, backend="jax")
            if route == "compare":
                run = nsa_ode.compare(method, problem, STEPS, every=every).run
            else:
                run = dz.iterate(method, problem, STEPS, every=every, backend="jax" if route == "jax" else "auto")
    except nsa_ode.Error:
        return "refused"
    for key, expected in plain_loop(load(source).step, plain_problem, name, eta).items():
        miss = abs((run.x if key == "x" else run.state[key]) - expected[::every]).max()
        assert miss <= ROUNDING * abs(expected).max(), f"{key} is off by {miss:.2g} by {route}, {every=}:\n{source}"
    return "agreed"
