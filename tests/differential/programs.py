"""The parts from which random fields and steps are written: as source, so that each can be loaded afresh."""

import sys
import types
from itertools import count

import numpy as np

from nsa_ode import problems

# Maps of a vector g to a vector, where `xp` is NumPy or jax.numpy. Many look linear to overloaded operators.
VECTOR_TERMS = [
    "g",
    "g - xp.mean(g)",
    "g - g.mean(axis=0) / 2",
    "g + xp.roll(g, 1) / 3",
    "g + xp.roll(g, 1, axis=0) / 3",
    "g + xp.flip(g) / 4",
    "g + g[::-1] / 4",
    "g - xp.median(g) / 2",
    "g - xp.average(g) / 2",
    "g / xp.size(g)",
    "g * 2 / len(xp.atleast_1d(g))",
    "g - xp.sum(xp.asarray(g)) / 7",
    "g + xp.cumsum(g) / 5",
    "g + xp.sort(g) / 9",
    "g * xp.ndim(g)",
    "xp.ravel(g)",
    "xp.squeeze(g)",
    "xp.transpose(g)",
    "xp.tanh(g)",
    "g / (1 + xp.linalg.norm(g))",
    "g / (1 + xp.sum(g * g, axis=0))",
    "g / (1 + xp.dot(g, g))",
    "g / (1 + xp.std(g))",
    "xp.where(g > 0, g, g / 2)",
    "xp.clip(g, -0.7, 0.7)",
    "xp.add(g, xp.multiply(0.5, g))",
    "xp.dot(MATRIX, g)",
    "MATRIX @ g",
    "xp.einsum('ij,j...->i...', MATRIX, g)",
    "xp.linalg.solve(MATRIX, g)",
    "WEIGHTS * g",
    "g * 3 / problem.L",
    "g * len(problem.x0) / 2",
    "g - xp.mean(g) if isinstance(g, np.ndarray) else g",
    "clipped_if_possible(g)",
    "negated_in_place(-g)",
]

# Positive numbers that depend on the time or the step count `t`.
GAINS = [
    "1.0",
    "1 + 1 / (1 + t)",
    "1 + xp.sin(t) / 2",
    "xp.where(t > LATE, 0.5, 1.0)",
    "0.5 if t > LATE else 1.0",
    "0.5 if xp.any(t > LATE) else 1.0",
    "0.5 if xp.all(t > LATE) else 1.0",
    "xp.interp(t, xp.array([0.0, LATE]), xp.array([1.0, 0.5]))",
    "looked_up(t)",
    "settings.penalty",
    "settings.ode + settings.debug",
    "next(iter(groups))['lr']",
    "imported()",
]

# Positive numbers that depend on how often they have been asked for.
MEMORIES = [
    "1.0 if tick(box) < LATE else 0.5",
    "decay_groups()",
    "decay_array()",
    "decay_global()",
    "decay_closure()",
    "schedule()",
    "slotted()",
    "Counting.next_gain()",
    "1 + 1 / tick_attribute(imported)",
    "1 + 1 / tick_attribute(module)",
    "1 + 1 / tick(cached.box)",
    "1 + len(remember(history, t)) / 9",
    "decorated()",
    "0.5 + rng.uniform()",
    "next(stream)",
    "decay_groups() if t > LATE else 1.0",
]

PRELUDE = """
import collections, functools, itertools, types
import numpy as np

MATRIX = np.eye(N) + np.eye(N, k=1) / 4
WEIGHTS = np.linspace(0.5, 1, N)
TABLE = [1.0, 0.8, 0.6]
settings = types.SimpleNamespace(penalty=0.75, ode=0.5, debug=0.25)
box, groups, array, level, history = {"n": 0}, [{"lr": 1.0}], np.ones(1), 1.0, collections.deque(maxlen=5)
rng, stream = np.random.default_rng(0), itertools.cycle([1.0, 0.5])
module = types.ModuleType("settings_of_the_user")

def clipped_if_possible(g):
    try:
        return np.minimum(np.asarray(g, dtype=float), 0.5)
    except Exception:
        return g

def negated_in_place(g):
    return np.negative(g, g) if isinstance(g, np.ndarray) else -g

def looked_up(t):
    try:
        return TABLE[int(3 * t / LATE)]
    except Exception:
        return 0.5

def imported():
    from math import sqrt
    return sqrt(0.5)

def tick(counter):
    counter["n"] += 1
    return counter["n"]

def tick_attribute(owner):
    owner.calls = getattr(owner, "calls", 0) + 1
    return owner.calls

def remember(memory, value):
    memory.append(value)
    return memory

def decay_groups():
    for group in groups:
        group["lr"] *= 0.97
    return groups[0]["lr"]

def decay_array():
    return float(np.multiply(array, 0.97, out=array)[0])

def decay_global():
    global level
    level *= 0.97
    return level

def closure():
    gain = 1.0
    def decay():
        nonlocal gain
        gain *= 0.97
        return gain
    return decay

class Schedule:
    scale = 1.0
    def __call__(self):
        s = self.scale * 0.97
        self.scale = s
        return s

class Slotted:
    __slots__ = ("scale",)
    def __init__(self):
        self.scale = 1.0
    __call__ = Schedule.__call__

class Counting:
    calls = 0
    @classmethod
    def next_gain(cls):
        cls.calls += 1
        return 1 + 1 / cls.calls

class Cached:
    @functools.cached_property
    def box(self):
        return {"n": 0}

class Damped:
    def __init__(self, function):
        functools.update_wrapper(self, function)
        self.calls = 0
    def __call__(self):
        self.calls += 1
        return self.__wrapped__() * (1 + 1 / self.calls)

decay_closure, schedule, slotted, cached, decorated = closure(), Schedule(), Slotted(), Cached(), Damped(imported)
"""

# The names that a user may give to a variable. None of them says whether it moves with x.
NAMES = ["y", "z", "u", "v", "q", "w", "anchor", "penalty", "ode", "debug"]
_LOADS = count()


def pick(rng, options):
    return options[rng.integers(len(options))]


def header(rng, n, late):
    library = "jax.numpy" if rng.uniform() < 0.1 else "numpy"
    return f"import {library} as xp\nN, LATE = {n}, {late}\n"


def load(source):
    """The program as a module of its own, with all its memories fresh."""
    module = types.ModuleType(f"program_{next(_LOADS)}")
    sys.modules[module.__name__] = module
    try:
        exec(source.replace("# prelude", PRELUDE), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module


def random_problem(rng, n):
    """A problem of the library, and the same as plain functions."""
    A, b, x0 = rng.normal(size=(6, n)), rng.normal(size=6), rng.normal(size=n) + 2
    if rng.uniform() < 0.5:
        Q, c = A.T @ A / 6 + np.eye(n) / 2, A.T @ b
        problem, grad = problems.quadratic(Q, c, x0=x0), lambda x: Q @ x - c
    else:
        signs = np.sign(b)
        problem = problems.logistic(A, signs, l2=0.5, x0=x0)
        grad = problem.grad
    return problem, types.SimpleNamespace(grad=grad, x0=x0, L=problem.L)
