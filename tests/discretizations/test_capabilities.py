"""What a solver assumes of a hook is found out and checked, whoever wrote the hook."""

import ast
import inspect
import subprocess
import sys
import time
import types
from collections import namedtuple
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.samples import random_convex

import discretizations as dz
import nsa_ode
from discretizations.core.fingerprint import fingerprint
from discretizations.core.snapshot import is_pure
from nsa_ode import Problem, flows, problems
from nsa_ode.studies.pairing import build

PLANE = problems.quadratic(np.diag([1.0, 4.0]), [1.0, 2.0], x0=[3.0, -1.0])
LOG, COUNT, MATRIX = [], 0, np.eye(2)


@cache
def pasted(module_name):
    """The source of one of our modules, run as a user's script."""
    script = types.ModuleType("script_" + module_name.replace(".", "_"))
    sys.modules[script.__name__] = script
    exec(compile(ast.parse(inspect.getsource(sys.modules[module_name])), "script.py", "exec"), vars(script))
    return script


def both_copies(kind, problem):
    parameters = {"mu": problem.mu, "L": problem.L, "eta": 0.2 / problem.L, "beta": 0.3, "T": 6.0}
    return build(kind, parameters), build(getattr(pasted(kind.__module__), kind.__name__), parameters)


@pytest.mark.parametrize("kind", flows.CATALOGUE.values(), ids=flows.CATALOGUE)
@pytest.mark.parametrize("loss", ["quadratic", "logistic"])
def test_a_pasted_flow_gives_the_same_numbers_by_the_same_work(kind, loss):
    problem = random_convex(1, loss, kind.takes)
    original, copy = both_copies(kind, problem)
    t = np.linspace(original.t0, 3, 31)
    ours, theirs = (nsa_ode.solve(flow, problem, t, rtol=1e-7) for flow in (original, copy))
    for name in ("x", "gap", "energy", "bound", "error", "energy_error"):
        assert_array_equal(getattr(theirs, name), getattr(ours, name))
    assert str(theirs.solver) == str(ours.solver)
    can = copy.capabilities(problem.objective())
    assert can.pure and can.returns_arrays() and can.invariant == original.invariant
    takes_batches = kind is not flows.RegularisedNewton  # its field is a proximal map
    assert can.batches == can.takes_batches("energy") == takes_batches


@pytest.mark.parametrize("kind", dz.CATALOGUE.values(), ids=dz.CATALOGUE)
def test_a_pasted_method_does_too(kind):
    problem = random_convex(1, "logistic", kind.takes)
    original, copy = both_copies(kind, problem)
    ours, theirs = (dz.iterate(method, problem, 20) for method in (original, copy))
    for name in ("x", "gap", "energy", "bound", "floor"):
        assert_array_equal(getattr(theirs, name), getattr(ours, name))
    can = copy.capabilities(problem.objective())
    assert can.pure and can.batches and can.returns_arrays()


def test_auto_compiles_a_users_pure_step():
    method = dz.from_step(lambda k, state, problem, eta: {"x": state["x"] - eta * problem.grad(state["x"])}, 1e-5)
    run = dz.iterate(method, PLANE, 50_000, every=50_000)
    assert run.backend == "jax" and run.x[-1, 0] == pytest.approx(1 + 2 * (1 - 1e-5) ** 50_000, rel=1e-10)


@pytest.mark.parametrize(
    ("rhs", "batches", "linear"),
    [
        (lambda t, x, f: -t * f.grad(x) + 1, True, True),
        (lambda t, x, f: -MATRIX @ f.grad(x), True, True),
        (lambda t, x, f: -np.tanh(f.grad(x)), True, False),
        (lambda t, x, f: -f.grad(x) * min(1, 1e3 / np.linalg.norm(f.grad(x))), False, False),
        (lambda t, x, f: -f.grad(x) * (np.abs(x).max() > 1e-12), False, True),
        (lambda t, x, f: -np.array([1, 2]) * f.grad(x), False, True),
        (lambda t, x, f: -f.grad(x) if t > 1 else 0 * x, False, True),
    ],
)
def test_batches_and_linearity_are_found_by_trying(rhs, batches, linear):
    can = flows.from_rhs(rhs).capabilities(PLANE.objective())
    assert (can.batches, can.linear) == (batches, linear)


def counts():
    global COUNT
    COUNT += 1


def edits_its_own(state):
    terms = []
    terms.append(state["x"])
    state["x"] -= MATRIX @ terms[0]
    return state


def remembers(x, seen=[]):  # noqa: B006
    seen.append(x)


def imports_as_it_runs():
    import math

    from numpy import sqrt

    return sqrt(math.pi)


def draws_after_an_import():
    import numpy

    return numpy.random.rand() > 2


SETTINGS = types.SimpleNamespace(debug=False, load=2.0, random=1.0)


@pytest.mark.parametrize(
    ("function", "pure"),
    [
        (lambda: edits_its_own({"x": np.ones(2)}), True),
        (lambda: np.add(1, MATRIX[0]), True),
        (lambda: np.sqrt(SETTINGS.load * SETTINGS.random) + SETTINGS.debug, True),
        (lambda: next(iter({"x": 1})), True),
        (imports_as_it_runs, True),
        (draws_after_an_import, False),
        (counts, False),
        (lambda: counts(), False),
        (lambda: remembers(1), False),
        (lambda: LOG.append(1), False),
        (lambda: print(1), False),
        (lambda: time.time(), False),
        (lambda: np.random.rand(), False),
        (np.random.default_rng(0).normal, False),
        (lambda batches=iter(range(9)): batches.__next__(), False),  # noqa: B008
    ],
)
def test_purity_is_observed_and_leaves_no_trace(function, pure, capsys):
    assert is_pure(function, function) == pure
    assert (LOG, COUNT, remembers.__defaults__, capsys.readouterr().out) == ([], 0, ([],), "")


def test_a_digest_sees_code_and_captured_values_and_is_the_same_in_another_process():
    scaled = lambda gain: lambda x: gain * x
    different = [scaled(1), scaled(2), scaled(np.ones(2)), scaled(-np.ones(2)), lambda x: x, lambda x: -x, np.sin]
    assert len(set(map(fingerprint, different))) == len(different) and fingerprint(scaled(1)) == fingerprint(scaled(1))
    script = "from discretizations.core.fingerprint import *; print(fingerprint(lambda x: x in {'a', 'b', 'c'}))"
    assert len({subprocess.check_output([sys.executable, "-c", script]) for _ in range(2)}) == 1


class WronglyInvariant(flows.Flow):
    invariant = True

    def vector_field(self, t, x, problem):
        return -problem.grad(x) - x


def test_a_wrong_claim_of_invariance_is_not_believed():
    path = nsa_ode.solve(WronglyInvariant(), problems.quadratic([[1.0]], [2.0]), 1)
    assert path.x[0, 0] == pytest.approx(1 - np.exp(-2), abs=1e-9)


@dataclass(frozen=True, kw_only=True)
class TwiceAsStrong(flows.HeavyBall):
    """It inherits constants that are no longer its own."""

    invariant = True

    def vector_field(self, t, state, problem):
        return state[1], -self.a * state[1] - 2 * problem.grad(state[0])


def test_constants_are_checked_before_the_closed_form_is_used():
    path = nsa_ode.solve(TwiceAsStrong(a=2), problems.quadratic([[1.0]]), 1)
    assert path.x[0, 0] == pytest.approx(np.exp(-1) * (np.cos(1) + np.sin(1)), abs=1e-9)
    with pytest.raises(nsa_ode.InputError, match="no closed form"):
        nsa_ode.solve(TwiceAsStrong(a=2), PLANE, 1, backend="exact")


class Mixed(flows.Flow):
    """Gradient flow beside a scalar and a vector of another length."""

    variables = ("x", "elapsed", "y")

    def initial_state(self, problem):
        return problem.x0, 0.0, np.array([1.0, 2.0, 3.0])

    def vector_field(self, t, state, problem):
        return -problem.grad(state[0]), 1.0, -state[1] * state[2]

    def energy(self, t, state, problem):
        return state[1] * problem.gap(state[0]) + problem.distance(state[0]) ** 2 / 2


@pytest.mark.parametrize("solver", [None, "BDF", "Tsit5"])
def test_a_flows_state_holds_scalars_and_vectors_of_any_length(solver):
    t = np.linspace(0, 2, 5)
    path = nsa_ode.solve(Mixed(), PLANE, t, solver=solver)
    assert_allclose(path.elapsed, t, atol=1e-9)
    assert_allclose(path.y, np.outer(np.exp(-(t**2) / 2), [1, 2, 3]), atol=1e-8)
    assert_allclose(path.energy, nsa_ode.solve(flows.GradientFlow(), PLANE, t).energy, atol=1e-8)


Layer = namedtuple("Layer", "W b")


def test_x0_is_any_nesting():
    def f(x):
        (W, b), rest = x
        return (np.sum((W - 1) ** 2) + np.sum(b**2) + (rest["gain"] - 2) ** 2 + np.sum(rest["more"][1] ** 2)) / 2

    def grad(x):
        return [(x[0].W - 1, x[0].b), {"gain": x[1]["gain"] - 2, "more": (0.0, x[1]["more"][1])}]

    problem = Problem(f, [Layer(np.zeros((2, 3)), np.ones(2)), {"gain": 0, "more": (5, [1, 2])}], grad=grad)
    layer, rest = nsa_ode.solve(flows.GradientFlow(), problem, [0, 1]).x
    assert isinstance(layer, Layer) and layer.W.shape == (2, 2, 3) and rest["more"][0].tolist() == pytest.approx([5, 5])
    assert_allclose([layer.W[1, 0, 0], layer.b[1, 0], rest["gain"][1] / 2], [1 - 1 / np.e, 1 / np.e, 1 - 1 / np.e])
    assert nsa_ode.compare(dz.GradientDescent(0.01), problem, 10).error["gradient-flow"].max() < 0.01
    with pytest.raises(nsa_ode.InputError, match="2 parts, like x0"):
        problem.value([np.zeros(3)])
