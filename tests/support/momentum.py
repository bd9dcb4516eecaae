"""Methods with a momentum that depends on k, and PEPit's worst case for any method that does not branch."""

import pytest

import discretizations as dz


def momentum(beta, over=lambda k: 0, eta=1.0):
    """x⁺ = y − η∇f(y) and y⁺ = x⁺ + beta(k)·(x⁺ − x) + over(k)·(x⁺ − y)."""

    def step(k, state, problem, eta):
        x = state["y"] - eta * problem.grad(state["y"])
        return {"x": x, "y": x + beta(k) * (x - state["x"]) + over(k) * (x - state["y"])}

    return dz.from_step(step, eta, variables=("x", "y"))


def worst_gap(method, steps, proximal=False):
    """The largest F(x_N) for L = 1 and |x0 − x⋆| = 1, by running the method's own step on PEPit's points."""
    pep = pytest.importorskip("PEPit").PEP()
    from PEPit.functions import ConvexFunction, SmoothConvexFunction
    from PEPit.primitive_steps import proximal_step

    f = pep.declare_function(ConvexFunction) if proximal else pep.declare_function(SmoothConvexFunction, L=1)
    penalty = pep.declare_function(ConvexFunction) if method.takes == "composite" and not proximal else None
    total = f if penalty is None else f + penalty
    minimiser = total.stationary_point()

    class Problem:
        x0, grad = pep.set_initial_point(), staticmethod(f.gradient)
        prox = staticmethod(lambda v, step: proximal_step(v, total, step)[0])
        forward_backward = staticmethod(lambda v, step: proximal_step(v - step * f.gradient(v), penalty, step)[0])

    state = method.initial_state(Problem)
    for k in range(steps):
        state = method.step(k, dict(state), Problem)
    pep.set_initial_condition((Problem.x0 - minimiser) ** 2 <= 1)
    pep.set_performance_metric(total(state["x"]) - total(minimiser))
    return pep.solve(verbose=0, solver="CLARABEL")
