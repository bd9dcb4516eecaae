"""What `nsa-ode compare --problem logistic` draws, as a plain SciPy and matplotlib script. It takes the PNG's path."""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.special import expit

rng = np.random.default_rng(0)
A, b = rng.standard_normal((200, 5)), rng.standard_normal(200)
B, p, n, k = -np.sign(b)[:, None] * A, 3, 5, np.arange(201)
eta = 2 / np.linalg.norm(A, 2) ** 2
h = eta**0.5
f = lambda x: np.logaddexp(0, x @ B.T).sum(axis=-1)
grad = lambda x: expit(x @ B.T) @ B
hvp = lambda x, v: (expit(B @ x) * expit(-B @ x) * (B @ v)) @ B
best = minimize(f, np.zeros(n), jac=grad, tol=1e-12)

xs, zs = [np.zeros(n)], [np.zeros(n)]
for alpha in p / (k[:-1] + p):
    y = (1 - alpha) * xs[-1] + alpha * zs[-1]
    move = eta * grad(y)
    xs.append(y - move)
    zs.append(zs[-1] - move / alpha)
x, z, t = np.array(xs), np.array(zs), k * h


def system(s: float, y: np.ndarray) -> np.ndarray:
    g = grad(y[:n])
    return np.concatenate([p / s * (y[n:] - y[:n]) - h * g if s else -h / (p + 1) * g, -s / p * g])


def second_order(beta: float, c: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def rhs(s: float, y: np.ndarray) -> np.ndarray:
        X, V = y[:n], y[n:]
        if not s:
            return np.concatenate([V, -(grad(X) + (beta + c) * hvp(X, V)) / (p + 2)])
        return np.concatenate([V, -(p + 1) / s * V - (beta * hvp(X, V) if beta else 0) - (1 + c / s) * grad(X)])

    start = np.concatenate([x[0], -c / (p + 1) * grad(x[0])])
    X, V = np.split(solve_ivp(rhs, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-10).y.T, 2, axis=1)
    return X, X + times[:, None] / p * (V + beta * grad(X))


paths = {
    "nsa": np.split(solve_ivp(system, (0, t[-1]), np.zeros(2 * n), "DOP853", t, rtol=1e-10, atol=1e-10).y.T, 2, axis=1),
    "nsa-second-order": second_order(h, h, t),
    "su-boyd-candes": second_order(0, 0, t),
    "nsa-modified": second_order(h, 2 * h, t + h),
}
figure = Figure(figsize=(10, 7.8), layout="constrained")
plane, gap, distance, energy = figure.subplots(2, 2).flat
basis = np.linalg.svd(x - best.x, full_matrices=False)[2][:2]
for label, (X, Z) in (*paths.items(), ("iterates", (x, z))):
    style = "k." if X is x else "-"
    plane.plot(*((X - best.x) @ basis.T).T, style, label=label)
    gap.semilogy(t, abs(f(X) - best.fun), style)
    energy.semilogy(t, p**2 / 2 * ((Z - best.x) ** 2).sum(axis=1) + t**2 * (f(X) - best.fun), style)
    if X is not x:
        distance.semilogy(t[1:], np.linalg.norm(X - x, axis=1)[1:])
u, v = np.meshgrid(np.linspace(*plane.get_xlim(), 49), np.linspace(*plane.get_ylim(), 49))
plane.contour(u, v, f(best.x + np.stack([u, v], axis=-1) @ basis), 13, colors="0.8")
gap.semilogy(t[1:], p**2 * (best.x @ best.x) / (2 * t[1:] ** 2), "-.")
plane.set(xlabel="first principal direction", ylabel="second principal direction")
for ax, name in ((gap, r"$f - f^\star$"), (distance, r"$\|x_k - X(t_k)\|$"), (energy, "energy $E$")):
    ax.set(xlabel="time $t$", ylabel=name)
    ax.grid()
figure.legend(loc="outside lower center", ncols=5)
figure.savefig(sys.argv[1], dpi=150)
