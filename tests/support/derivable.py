"""Methods that are in no catalogue, for the tests of `derive`."""

import numpy as np

import discretizations as dz


def descent(step, eta=0.1, variables=("x",)):
    """A method without momentum, from a function of (k, x, problem, η) that gives the next x."""
    update = lambda k, state, problem, eta: state | {"x": step(k, state["x"], problem, eta)}
    return dz.from_step(update, eta, momentum=False, variables=variables)


def extragradient(eta):
    return descent(lambda k, x, f, eta: x - eta * f.grad(x - eta * f.grad(x)), eta)


def heun(eta):
    return descent(lambda k, x, f, eta: x - eta * (f.grad(x) + f.grad(x - eta * f.grad(x))) / 2, eta)


def heavy_ball(eta, beta, **options):
    """Polyak's method from rest, with the momentum β as a function of η."""

    def step(k, state, problem, eta):
        x = state["x"]
        return {"x": x + beta(eta) * (x - state["last"]) - eta * problem.grad(x), "last": x}

    return dz.from_step(step, eta, variables=("x", "last"), **options)


def optimistic(eta):
    """The last gradient is taken back. Its spurious root is of size η, so its layer lasts several steps."""

    def step(k, state, problem, eta):
        x = state["x"]
        return {"x": x - eta * (2 * problem.grad(x) - problem.grad(state["last"])), "last": x}

    return dz.from_step(step, eta, variables=("x", "last"), momentum=False)


def lagging(eta):
    """Half the gradient is taken at a lagging average, and half implicitly, with a weight decay."""

    def step(k, state, problem, eta):
        w = (state["w"] + state["x"]) / 2
        return {"x": problem.prox((1 - eta / 10) * state["x"] - eta * problem.grad(w) / 2, eta / 2), "w": w}

    return dz.from_step(step, eta, variables=("x", "w"), momentum=False)


def three_point(eta):
    """Momentum from the last two moves, and a second gradient far ahead."""

    def step(k, state, problem, eta):
        x, d, before = state["x"], state["x"] - state["x1"], state["x1"] - state["x2"]
        y = x + k / (k + 4) * (2 * d + before) / 3
        return {"x": y - eta * (problem.grad(y) + problem.grad(x + 2 * d)) / 2, "x1": x, "x2": state["x1"]}

    return dz.from_step(step, eta, variables=("x", "x1", "x2"))


def random_two_step(seed, h):
    """x⁺ = x + βd − η(b·∇f(x + γd) + (1 − b)·∇f(x − δd)), with a momentum that is fixed, or tends to 1, or fades."""
    b, gamma, delta, friction = np.random.default_rng(seed).uniform([0.2, -1, 0, 0.5], [1.5, 1.5, 1, 2]).tolist()
    kind = seed % 3

    def step(k, state, problem, eta):
        x, d = state["x"], state["x"] - state["last"]
        beta = (friction / 5, 1 - friction * eta**0.5, k / (k + 1 + 2 * friction))[kind]
        pull = b * problem.grad(x + gamma * d) + (1 - b) * problem.grad(x - delta * d)
        return {"x": x + beta * d - eta * pull, "last": x}

    return dz.from_step(step, h * h if kind else h / 5, variables=("x", "last"), momentum=bool(kind))
