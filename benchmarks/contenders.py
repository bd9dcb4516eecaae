"""Each contender as a competent user would write it. `build(name, case)` gives a function from tolerance to X(t)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from cases import Case

Solver = Callable[[float], np.ndarray]
EXPLICIT = ("scipy DOP853", "scipy LSODA", "diffrax Tsit5", "diffrax Dopri8", "CyRK DOP853", "CyRK Tsit5")
IMPLICIT = ("scipy LSODA", "scipy BDF", "scipy Radau", "diffrax Kvaerno5", "CyRK LSODA")


def gradient(case: Case, xp: Any, sigmoid: Any) -> Callable[[Any], Any]:
    A, b = case.data
    if case.loss == "least-squares":
        Q, c = xp.asarray(A.T @ A), xp.asarray(A.T @ b)
        return lambda x: Q @ x - c
    B = xp.asarray(-b[:, None] * A)
    return lambda x: sigmoid(B @ x) @ B


def with_scipy(case: Case, method: str, p: float | None = None) -> Solver:
    from scipy.integrate import solve_ivp
    from scipy.special import expit

    grad, n, p, beta, t = gradient(case, np, expit), case.n, p or case.p, case.beta, case.t

    def rhs(s: float, y: np.ndarray) -> np.ndarray:
        x, z = y[:n], y[n:]
        g = grad(x)
        return np.concatenate([p / s * (z - x) - beta * g if s else -beta / (p + 1) * g, -s / p * g])

    def jacobian(s: float, y: np.ndarray) -> np.ndarray:
        A, s, identity = case.data[0], max(s, 1e-12), np.eye(n)
        weights = expit(A @ y[:n])
        H = A.T * (weights * (1 - weights)) @ A
        return np.block([[-p / s * identity - beta * H, p / s * identity], [-s / p * H, 0 * H]])

    options = {"jac": jacobian} if case.stiff else {}
    return lambda tol: (
        solve_ivp(rhs, (0, t[-1]), np.zeros(2 * n), method, t, rtol=max(tol, 3e-14), atol=tol, **options).y[:n].T
    )


def diffrax_program(case: Case, method: str) -> Callable[..., Any]:
    """X(t) as a function of the tolerance and p, ready for jit and vmap."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import optimistix

    jax.config.update("jax_enable_x64", True)
    grad, n, beta, t = gradient(case, jnp, jax.nn.sigmoid), case.n, case.beta, case.t

    def rhs(s: Any, y: Any, p: Any) -> Any:
        x, z = y[:n], y[n:]
        g = grad(x)
        return jnp.concatenate([jnp.where(s > 0, p / s * (z - x) - beta * g, -beta / (p + 1) * g), -s / p * g])

    newton = {"root_finder": diffrax.with_stepsize_controller_tols(optimistix.Newton)()} if case.stiff else {}
    solver = getattr(diffrax, method)(**newton)
    return lambda tol, p: diffrax.diffeqsolve(
        diffrax.ODETerm(rhs), solver, 0, t[-1], None, jnp.zeros(2 * n), p, saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(tol, tol), max_steps=10**6,
    ).ys[:, :n]  # fmt: skip


def with_diffrax(case: Case, method: str) -> Solver:
    import jax

    program = jax.jit(diffrax_program(case, method))
    return lambda tol: np.asarray(program(tol, case.p))


def with_cyrk(case: Case, method: str) -> Solver:
    import numba
    from CyRK import pysolve_ivp

    (A, b), n, p, beta, t, logistic = case.data, case.n, case.p, case.beta, case.t, case.loss == "logistic"
    M, c = (-b[:, None] * A, b) if logistic else (A.T @ A, A.T @ b)

    @numba.njit(fastmath=True)
    def rhs(dy: np.ndarray, s: float, y: np.ndarray, M: np.ndarray, c: np.ndarray) -> None:
        g = (1 / (1 + np.exp(-(M @ y[:n])))) @ M if logistic else M @ y[:n] - c
        for i in range(n):
            dy[i] = p / s * (y[n + i] - y[i]) - beta * g[i] if s > 0 else -beta / (p + 1) * g[i]
            dy[n + i] = -s / p * g[i]

    def solve(tol: float) -> np.ndarray:
        options = {"t_eval": t, "args": (M, c), "rtol": tol, "atol": tol, "pass_dy_as_arg": True}
        return np.array(pysolve_ivp(rhs, (0.0, t[-1]), np.zeros(2 * n), method, **options).y[:n].T)

    return solve


def our_problem(case: Case) -> Any:
    from nsa_ode import problems

    return (problems.logistic if case.loss == "logistic" else problems.least_squares)(*case.data)


def with_us(case: Case, solver: str, keep: str = "points") -> Solver:
    import nsa_ode

    problem, flow = our_problem(case), nsa_ode.flows.NSA(p=case.p, beta=case.beta)

    def solve(tol: float) -> np.ndarray:
        solve.last = path = nsa_ode.solve(
            flow, problem, case.t, solver=None if solver == "auto" else solver, rtol=tol, atol=tol, keep=keep
        )  # type: ignore[attr-defined]
        return path.x

    return solve


def build(name: str, case: Case) -> Solver:
    library, *options = name.split()
    builders: dict[str, Any] = {"scipy": with_scipy, "diffrax": with_diffrax, "CyRK": with_cyrk, "nsa-ode": with_us}
    return builders[library](case, *options)


if __name__ == "__main__":  # one cold solve, for timing the whole process
    import sys

    from cases import CASES

    build(sys.argv[1], CASES[sys.argv[2]])(float(sys.argv[3]))
