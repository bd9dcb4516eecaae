"""Random monotone and rotational fields, in any unit and far from the origin, against SciPy and a plain loop."""

import warnings

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems


class RandomField:
    """T = gain·(Me + bend·tanh e) with e = z − zero. M is a rotation plus a symmetric part that may be 0."""

    def __init__(self, rng):
        n = rng.choice([2, 2, 4, 6, 40])
        skew, factor = rng.standard_normal((2, n, n)) / n**0.5
        self.damping, self.bend = rng.choice([0.0, 0.05, 1.0]), rng.choice([0.0, 0.5])
        self.matrix = skew - skew.T + self.damping * (factor @ factor.T + np.eye(n))
        self.gain, self.zero = 10.0 ** rng.choice([-4, 0, 0, 5]), rng.choice([0, 1, 1e3]) * rng.standard_normal(n)
        self.start = self.zero + rng.standard_normal(n)
        self.L = self.gain * (np.linalg.norm(self.matrix, 2) + self.bend)

    def __call__(self, z):
        return self.gain * (self.matrix @ (z - self.zero) + self.bend * np.tanh(z - self.zero))

    def resolvent(self, v, s):
        jacobian = lambda u: (
            np.eye(len(v)) + s * self.gain * (self.matrix + np.diag(self.bend / np.cosh(u - self.zero) ** 2))
        )
        return root(lambda u: u + s * self(u) - v, v, jac=jacobian, tol=1e-14).x


def plain_loop(kind, T, s, steps):
    z = z0 = before = u = T.start
    for k in range(steps):
        if kind is dz.Extragradient:
            z = z - s * T(z - s * T(z))
        elif kind is dz.OptimisticGradient:
            z, before = z - s * (2 * T(z) - T(before)), z
        elif kind is dz.FastExtragradient:
            base = z + (z0 - z) / (k + 1)
            z = base - s * T(base - s * k / (k + 1) * T(z))
        elif kind is dz.ProximalPoint:
            z = T.resolvent(z, s)
        else:
            z = T.resolvent(u, s)
            u = (z0 + (k + 1) * (2 * z - u)) / (k + 2)
    return z


def flow_and_field(rng, T):
    """A flow, and the right-hand side of the same equation with its start."""
    z0, n, s = T.start, len(T.start), 0.3 / T.L
    return [
        (flows.GradientFlow(), lambda t, z: -T(z), z0),
        (
            flows.from_rhs(lambda t, x, problem: -problem.grad(x) / (1 + T.L * t)),
            lambda t, z: -T(z) / (1 + T.L * t),
            z0,
        ),
        (flows.Anchor(p=2), lambda t, z: -T(z) - 2 * (z - z0) / t if t else -T(z) / 3, z0),
        (
            flows.HighResolutionOGDA(eta=s),
            lambda t, y: np.append(2 * (y[n:] - y[:n]) / s - 2 * T(y[:n]), -T(y[:n])),
            np.append(z0, z0 + s * T(z0) / 2),
        ),
    ][rng.integers(4)]


def check(seed):
    rng = np.random.default_rng(seed)
    T = RandomField(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = problems.operator(T, T.start, mu=T.gain * T.damping, L=T.L)
        info = problem.describe()
        assert info.minimum == ("solved" if T.damping else "estimate")
        assert not any("not monotone" in note for note in info.notes)
        assert np.linalg.norm(problem.x_star - T.zero) < 1e-7

        kinds = dz.Extragradient, dz.OptimisticGradient, dz.FastExtragradient, dz.ProximalPoint, dz.Halpern
        kind, s = kinds[rng.integers(len(kinds))], 0.3 / T.L
        study = nsa_ode.energy_study(kind(s), problem, steps=12)
        assert np.linalg.norm(study.run.x[-1] - plain_loop(kind, T, s, 12)) < 1e-9
        assert study.run.guaranteed
        assert study.monotone
        assert np.all(study.run.gap <= study.run.bound * (1 + 1e-9) + study.run.floor)

        flow, field, y0 = flow_and_field(rng, T)
        t, backend = np.linspace(0, 10 / T.L, 6), rng.choice(["auto", "scipy", "collocation"])
        path = nsa_ode.solve(flow, problem, t, backend=str(backend), rtol=1e-8)
    theirs = solve_ivp(field, t[[0, -1]], y0, "DOP853", t, rtol=3e-14, atol=1e-13).y[: problem.n].T
    ratios = np.linalg.norm(path.x - theirs, axis=1)[1:] / path.error[1:]
    assert ratios.max() <= 1, f"{path.flow} by {path.solver} errs by {ratios} of its bars, at L = {T.L:.3g}"
    assert np.all(abs(path.gap - [T(z) @ T(z) for z in theirs])[1:] <= path.floor[1:])
    return info.minimum
