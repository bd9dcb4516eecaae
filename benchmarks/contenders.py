"""Each contender as a competent user would write it. `build(name, case)` gives a function from tolerance to X(t).

Run as a script, it makes one solve, for timing a whole process: NAME KEY DAMPED STEPS TOLERANCE [FOLDER].
"""

import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from cases import Case, Data, load

Solver = Callable[[float], np.ndarray]
EXPLICIT = ("SciPy DOP853", "SciPy LSODA", "diffrax Tsit5", "diffrax Dopri8", "CyRK DOP853", "CyRK Tsit5")
IMPLICIT = ("SciPy LSODA", "SciPy BDF", "diffrax Kvaerno5", "CyRK LSODA")
TAYLOR = "heyoka Taylor"
MAX_TAYLOR_ENTRIES = 20_000  # of the data: each is a term of the expression that heyoka compiles
FINEST = 3e-14  # SciPy warns of a smaller rtol


def operands(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the vector from which the gradient is quickest."""
    if data.loss == "least-squares":
        return data.A.T @ data.A, data.A.T @ data.b
    return (-data.b[:, None] * data.A if data.loss == "logistic" else data.A), data.b


def gradient(data: Data, xp: Any, sigmoid: Callable[[Any], Any]) -> Callable[[Any], Any]:
    M, c = map(xp.asarray, operands(data))

    def log_sum_exp(x: Any) -> Any:
        scores = M @ x - c
        weights = xp.exp(scores - scores.max())
        return weights @ M / weights.sum()

    plain = {"least-squares": lambda x: M @ x - c, "logistic": lambda x: sigmoid(M @ x) @ M, "log-sum-exp": log_sum_exp}
    loss = plain[data.loss]
    return (lambda x: loss(x) + 2 * data.l2 * x) if data.l2 else loss


def with_scipy(case: Case, method: str, p: float | None = None, max_step: float = np.inf) -> Solver:
    from scipy.integrate import solve_ivp
    from scipy.special import expit

    A, grad, p, beta, t = case.data.A, gradient(case.data, np, expit), p or case.p, case.beta, case.t
    n = A.shape[1]

    def rhs(s: float, y: np.ndarray) -> np.ndarray:
        x, z = y[:n], y[n:]
        g = grad(x)
        return np.concatenate([p / s * (z - x) - beta * g if s else -beta / (p + 1) * g, -s / p * g])

    def jacobian(s: float, y: np.ndarray) -> np.ndarray:
        s, identity, weights = max(s, 1e-12), np.eye(n), expit(A @ y[:n])
        H = A.T * (weights * (1 - weights)) @ A
        return np.block([[-p / s * identity - beta * H, p / s * identity], [-s / p * H, 0 * H]])

    def solve(tol: float) -> np.ndarray:
        options = {"max_step": max_step} | ({"jac": jacobian} if case.is_stiff else {})
        return (
            solve_ivp(rhs, (0, t[-1]), np.zeros(2 * n), method, t, rtol=max(tol, FINEST), atol=tol, **options).y[:n].T
        )

    return solve


@cache
def reference(case: Case) -> np.ndarray:
    """X(t) by SciPy at its finest tolerance, with short steps, since its interpolant is less exact than they are."""
    if case.is_stiff:
        return with_scipy(case, "Radau")(1e-12)
    return with_scipy(case, "DOP853", max_step=2 * case.h)(1e-15)


def diffrax_program(data: Data, method: str) -> Callable[..., Any]:
    """X(t) as a function of the tolerance, p, β and t, ready for jit and vmap."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import optimistix

    jax.config.update("jax_enable_x64", True)
    grad, n = gradient(data, jnp, jax.nn.sigmoid), data.A.shape[1]

    def rhs(s: Any, y: Any, parameters: Any) -> Any:
        (p, beta), x, z = parameters, y[:n], y[n:]
        g = grad(x)
        return jnp.concatenate([jnp.where(s > 0, p / s * (z - x) - beta * g, -beta / (p + 1) * g), -s / p * g])

    newton = diffrax.with_stepsize_controller_tols(optimistix.Newton)()
    solver = diffrax.Kvaerno5(root_finder=newton) if method == "Kvaerno5" else getattr(diffrax, method)()

    def program(tol: float, p: float, beta: float, t: np.ndarray) -> Any:
        options = {"saveat": diffrax.SaveAt(ts=t), "stepsize_controller": diffrax.PIDController(tol, tol)}
        term, y0 = diffrax.ODETerm(rhs), jnp.zeros(2 * n)
        return diffrax.diffeqsolve(term, solver, 0, t[-1], None, y0, (p, beta), max_steps=10**6, **options).ys[:, :n]

    return program


@cache
def _compiled_diffrax(key: str, folder: Path | None, method: str) -> Callable[..., Any]:
    import jax

    return jax.jit(diffrax_program(load(key, folder)[0], method))


def with_diffrax(case: Case, method: str) -> Solver:
    program, arguments = _compiled_diffrax(case.key, case.folder, method), (case.p, case.beta, case.t)
    return lambda tol: np.asarray(program(tol, *arguments))


@cache
def _numba_rhs(loss: str) -> Callable[..., None]:
    import numba

    is_logistic, is_quadratic = loss == "logistic", loss == "least-squares"

    @numba.njit(fastmath=True)
    def rhs(dy: np.ndarray, s: float, y: np.ndarray, M: np.ndarray, c: np.ndarray, numbers: np.ndarray) -> None:
        n, (p, beta, l2) = M.shape[1], numbers
        scores = M @ y[:n]
        if is_quadratic:
            g = scores - c
        elif is_logistic:
            g = (1 / (1 + np.exp(-scores))) @ M
        else:
            scores -= c
            weights = np.exp(scores - scores.max())
            g = weights @ M / weights.sum()
        for i in range(n):
            pull = g[i] + 2 * l2 * y[i]
            dy[i] = p / s * (y[n + i] - y[i]) - beta * pull if s > 0 else -beta / (p + 1) * pull
            dy[n + i] = -s / p * pull

    return rhs


def with_cyrk(case: Case, method: str) -> Solver:
    from CyRK import pysolve_ivp

    data, t = case.data, case.t
    rhs, n = _numba_rhs(data.loss), data.A.shape[1]
    arguments = (*map(np.ascontiguousarray, operands(data)), np.array([case.p, case.beta, data.l2]))

    def solve(tol: float) -> np.ndarray:
        options = {"t_eval": t, "args": arguments, "rtol": max(tol, FINEST), "atol": tol, "pass_dy_as_arg": True}
        return np.array(pysolve_ivp(rhs, (0.0, t[-1]), np.zeros(2 * n), method, **options).y[:n].T)

    return solve


def with_heyoka(case: Case, _: str) -> Solver:
    """For a logistic loss. It cannot start on the pole, so it is given the state at the first sample, for free."""
    import heyoka
    from scipy.integrate import solve_ivp
    from scipy.special import expit

    data, t, p, beta = case.data, case.t, case.p, case.beta
    M, n, grad = operands(data)[0], data.A.shape[1], gradient(data, np, expit)

    def rhs(s: float, y: np.ndarray) -> np.ndarray:
        g = grad(y[:n])
        return np.concatenate([p / s * (y[n:] - y[:n]) - beta * g if s else -beta / (p + 1) * g, -s / p * g])

    start = solve_ivp(rhs, (0, t[1]), np.zeros(2 * n), "DOP853", rtol=FINEST, atol=1e-16).y[:, -1]

    def combination(numbers: np.ndarray, terms: list[Any]) -> Any:
        return heyoka.sum([float(number) * term for number, term in zip(numbers, terms, strict=True) if number])

    x, z = ([heyoka.expression(f"{name}{j}") for j in range(n)] for name in "xz")
    weights = [heyoka.sigmoid(combination(row, x)) for row in M]
    g = [combination(np.append(M[:, j], 2 * data.l2), [*weights, x[j]]) for j in range(n)]
    equations = [(x[j], p / heyoka.time * (z[j] - x[j]) - beta * g[j]) for j in range(n)]
    equations += [(z[j], -heyoka.time / p * g[j]) for j in range(n)]

    @cache
    def compiled(tol: float) -> Any:
        return heyoka.taylor_adaptive(equations, start, tol=tol, compact_mode=True)

    def solve(tol: float) -> np.ndarray:
        integrator = compiled(tol)
        integrator.time, integrator.state[:] = t[1], start
        return np.vstack([np.zeros(n), integrator.propagate_grid(t[1:])[-1][:, :n]])

    return solve


@cache
def our_problem(key: str, folder: Path | None) -> Any:
    from nsa_ode import problems

    _, loss, A, b, l2 = load(key, folder)[0]
    if loss == "least-squares":
        return problems.least_squares(A, b)
    return problems.logistic(A, b, l2) if loss == "logistic" else problems.log_sum_exp(A, b, l2=l2)


def with_us(case: Case, keep: str) -> Solver:
    """The default backend."""
    import nsa_ode

    problem, flow, t = our_problem(case.key, case.folder), nsa_ode.flows.NSA(p=case.p, beta=case.beta), case.t
    return lambda tol: nsa_ode.solve(flow, problem, t, rtol=max(tol, 1e-14), atol=tol, keep=keep).x


def blas_limit(case: Case, tol: float) -> Callable[[], None]:
    """The two matrix products of each gradient that we take, in float64 and batches of 24, and nothing else."""
    import nsa_ode

    problem, flow = our_problem(case.key, case.folder), nsa_ode.flows.NSA(p=case.p, beta=case.beta)
    gradients = nsa_ode.solve(flow, problem, case.t, rtol=max(tol, 1e-14), atol=tol).solver.evaluations
    A = np.ascontiguousarray(case.data.A.T)
    points, scores, sums = np.ones((24, len(A))), np.empty((24, A.shape[1])), np.empty((24, len(A)))

    def products() -> None:
        for _ in range(round(gradients / 24)):
            np.dot(np.dot(points, A, out=scores), A.T, out=sums)

    return products


@cache
def build(name: str, case: Case) -> Solver:
    library, option = name.split()
    builders = {
        "SciPy": with_scipy,
        "diffrax": with_diffrax,
        "CyRK": with_cyrk,
        "heyoka": with_heyoka,
        "nsa-ode": with_us,
    }
    return builders[library](case, option)


if __name__ == "__main__":
    name, key, damped, steps, tolerance, *folder = sys.argv[1:]
    build(name, Case(key, damped == "True", int(steps), *map(Path, folder)))(float(tolerance))
