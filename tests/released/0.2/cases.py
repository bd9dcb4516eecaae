"""The calls behind the files in this folder, which commit 1ce5d8d wrote by running this script under Python 3.11.

The files stand for what users have on disk, so they are never written again by a later version. The stores know the
functions and classes below by their bytecode and docstrings, so those stay as they are too.
"""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

import discretizations as dz
import nsa_ode
from discretizations.core.parameters import Positive  # the one import from a submodule that the manual showed
from nsa_ode import Problem, flows, problems

FOLDER = Path(__file__).parent
PYTHON = (3, 11)
A = np.array([[1, 2], [-1, 1], [0.5, -2]])
B = np.array([0, 0.5, -1])
X0 = [2, 1.5]
T = np.linspace(0, 3, 4)
STARTS = {"x0": [[1, 1], [0, 1], [1, 0], [2, 2]]}
ETAS = {"eta": [0.01, 0.02, 0.05, 0.1]}
SETTINGS = {"momentum": 0.5}


def softmax():
    return problems.log_sum_exp(A, B, l2=0.05, x0=X0)


def quadratic():
    return problems.quadratic(np.diag([1.0, 4.0]), [1, 2], x0=X0)


def quartic():
    return Problem(lambda x: np.sum((x - B[1:]) ** 4 + x**2), X0, grad=lambda x: 4 * (x - B[1:]) ** 3 + 2 * x)


def formula():
    return problems.formula("log(1 + exp(x - y)) + x^2/2 + 0.25*y^4 + y^2", X0)


def positive_part():
    return problems.CustomPenalty(lambda x: 0 if (x >= 0).all() else np.inf, lambda v, step: np.maximum(v, 0))


def heavy_ball(k, state, problem, eta):
    x, before = state["x"], state["before"]
    return {"x": x + SETTINGS["momentum"] * (x - before) - eta * problem.grad(x), "before": x}


def admm(k, state, problem, eta):
    w = problem.smooth_prox(state["x"] - state["u"], eta)
    x = problem.penalty_prox(w + state["u"], eta)
    return {"x": x, "u": state["u"] + w - x}


def damped(t, x, v, problem):
    return -v - problem.grad(x)


def primal_dual(t, state, problem):
    miss = A[:1] @ state["x"] - 1
    return {"x": -problem.grad(state["x"]) - A[:1].T @ (state["y"] + miss), "y": miss}


def candidate(t, x, v, problem):
    return problem.gap(x) + problem.distance(x) ** 2 + v @ v / 2


def decaying(t, scale):
    return scale / (1 + t)


@dataclass(frozen=True, kw_only=True)
class ScaledGradient(flows.Flow):
    """Steepest descent at a chosen speed."""

    speed: Positive = 1.0

    invariant = True
    matching = flows.Matching(clock="eta")
    about = flows.About("Scaled gradient flow", equation=r"\dot X = -c\nabla f(X)", source="Folklore")

    def vector_field(self, t, x, problem):
        return -self.speed * problem.grad(x)

    def energy(self, t, x, problem):
        return self.speed * t * problem.gap(x) + problem.distance(x) ** 2 / 2


@dataclass(frozen=True, kw_only=True)
class ScaledDescent(dz.Method):
    """Gradient descent with a multiple of the step."""

    speed: Positive = 1.0

    momentum = False
    about = dz.About("Scaled descent", equation=r"x^+ = x - c\eta\nabla f(x)", source="Folklore")

    def initial_state(self, problem):
        return {"x": problem.x0}

    def step(self, k, state, problem):
        return {"x": state["x"] - self.speed * self.eta * problem.grad(state["x"])}


RESULTS = {
    "trajectory": lambda: nsa_ode.solve(flows.SpeedRestart(), softmax(), np.linspace(0, 9, 10)),
    "comparison": lambda: nsa_ode.compare(dz.NSA(0.2), softmax(), 6, ["nsa"]),
    "comparison-with-a-derived-flow": lambda: nsa_ode.compare(
        dz.from_step(heavy_ball, 0.01, variables=("x", "before")), formula(), 4, keep="scalars"
    ),
    "energy-study": lambda: nsa_ode.energy_study(flows.NSA(p=1, beta=0), softmax(), np.linspace(0, 9, 10)),
    "energy-study-of-a-method": lambda: nsa_ode.energy_study(dz.Nesterov(0.1), quadratic(), steps=6),
    "order-study": lambda: nsa_ode.order_study(dz.Nesterov(0.1), softmax(), 10, levels=2),
    "race": lambda: nsa_ode.race([dz.FISTA(0.1), flows.OGM()], softmax(), 10),
    "sweep": lambda: nsa_ode.sweep(flows.NSA(beta=0), softmax(), grid={"p": [-1, 3], "beta": [0, 1]}, t=T),
    "ensemble": lambda: nsa_ode.ensemble(dz.GradientDescent(0.05), softmax(), 4, noise=0.1, paths=8),
}

# The flow or method, the problem and the grid of each sweep. It has four members, of which its store holds two.
LIBRARY_SWEEPS = {
    "loss": lambda: (flows.NSA(beta=0.1), softmax(), {"p": [2, 3, 4, 5]}),
    "quadratic": lambda: (dz.Nesterov(0.1), quadratic(), ETAS),
    "penalty": lambda: (dz.FISTA(0.1), problems.lasso(A, B, 0.2, x0=X0), ETAS),
    "formula": lambda: (flows.HeavyBall(a=1), formula(), {"a": [1, 2, 3, 4]}),
    "matching": lambda: (flows.SuBoydCandes().with_matching(shift=0.5), quadratic(), STARTS),
    "constant-coefficients": lambda: (flows.from_coefficients(1.0, 0.1), quadratic(), STARTS),
}
OWN_SWEEPS = {
    "function": lambda: (dz.GradientDescent(0.01), quartic(), {"eta": [0.001, 0.002, 0.005, 0.01]}),
    "custom-penalty": lambda: (dz.FISTA(0.1), quadratic().with_penalty(positive_part()), ETAS),
    "from-rhs": lambda: (flows.from_rhs(damped, order=2).with_energy(candidate), softmax(), STARTS),
    "from-rhs-with-initial": lambda: (flows.from_rhs(primal_dual, initial={"y": [0.0]}), quadratic(), STARTS),
    "from-coefficients": lambda: (
        flows.from_coefficients(lambda t: 3 / t, partial(decaying, scale=0.5)),
        quadratic(),
        STARTS,
    ),
    "from-step": lambda: (dz.from_step(heavy_ball, 0.01, variables=("x", "before")), softmax(), ETAS),
    "from-step-with-initial": lambda: (
        dz.from_step(admm, 0.1, initial={"u": np.zeros(2)}, momentum=False),
        problems.lasso(A, B, 0.2, x0=X0),
        ETAS,
    ),
    "flow-subclass": lambda: (ScaledGradient(), softmax(), {"speed": [0.5, 1, 2, 3]}),
    "method-subclass": lambda: (ScaledDescent(0.01, speed=2), softmax(), ETAS),
}
SWEEPS = LIBRARY_SWEEPS | OWN_SWEEPS

# The other losses and penalties, of which digests.json keeps what a store would.
PROBLEMS = {
    "least-squares": lambda: problems.least_squares(A, B),
    "sparse-ridge": lambda: problems.ridge(scipy.sparse.csr_array(A), B, 0.1, free=[0]),
    "logistic": lambda: problems.logistic(A, [1, -1, 1], l2=0.1),
    "matrix-completion": lambda: problems.matrix_completion(A, A > 0),
    "free-lasso": lambda: problems.lasso(A, B, 0.2, free=[1]),
    "box": lambda: quadratic().with_penalty(problems.Box(0, [3, 2])),
    "ball": lambda: quadratic().with_penalty(problems.Ball(3.0)),
    "simplex": lambda: quadratic().starting_at([0.5, 0.5]).with_penalty(problems.Simplex()),
    "rosenbrock": lambda: problems.named("rosenbrock"),
    "quadratic-formula": lambda: problems.formula("x^2 + 4y^2 - x", X0),
    "formula-with-joints": lambda: problems.formula("huber(x, 1) + max(y - 0.5, 0)^2 + y^2", X0),
}


def arguments_of(name):
    base, problem, grid = SWEEPS[name]()
    return {"base": base, "problem": problem, "grid": grid} | (
        {"steps": 5} if isinstance(base, dz.Method) else {"t": T}
    )


def write():
    for name, make in RESULTS.items():
        make().save(FOLDER / f"{name}.nc")
    for name in SWEEPS:
        store = FOLDER / f"store-{name}"
        nsa_ode.sweep(**arguments_of(name), store=store)
        for chunk in sorted(store.glob("chunk-*"))[1::2]:
            chunk.unlink()
    digests = {name: make().digests() for name, make in PROBLEMS.items()}
    (FOLDER / "digests.json").write_text(json.dumps(digests, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    write()
