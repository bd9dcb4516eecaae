"""Random formulas with joints, bumps, plateaus and flat minima: the default solver against SciPy.

Each term is written twice, as text and as NumPy code with its own derivatives, so the reference shares nothing with
the package.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import nsa_ode
from nsa_ode import flows, problems

MOST_DISAGREEMENT = 1e-10  # of the two references. Beyond it the case is too sensitive to judge
MOST_AMPLIFICATION = 30  # of a change in x0. The inferred bar is documented not to know of errors that grow
NUDGE = 1e-7
ROUNDING = 1e-12  # of a reference that took thousands of steps


class Profile(NamedTuple):
    """A function of one number u, with its first two derivatives."""

    text: str
    value: Callable
    slope: Callable
    curvature: Callable


def number(rng, low, high):
    return round(float(rng.uniform(low, high)), 2)


def hinge(rng):
    p = float(rng.choice([2, 2, 3, 2.5]))
    return Profile(
        f"max({{u}}, 0)^{p:g}",
        lambda u: max(u, 0) ** p,
        lambda u: p * max(u, 0) ** (p - 1),
        lambda u: p * (p - 1) * u ** (p - 2) if u > 0 else 0.0,
    )


def huber(rng):
    w = number(rng, 0.05, 1)
    return Profile(
        f"huber({{u}}, {w})",
        lambda u: u * u / 2 if abs(u) < w else w * (abs(u) - w / 2),
        lambda u: min(max(u, -w), w),
        lambda u: float(abs(u) < w),
    )


def cubed_distance(rng):
    return Profile("abs({u})^3", lambda u: abs(u) ** 3, lambda u: 3 * u * abs(u), lambda u: 6 * abs(u))


def bump(rng):
    k = int(rng.choice([30, 1000, 10000]))
    return Profile(
        f"exp(-{k}*({{u}})^2)",
        lambda u: np.exp(-k * u * u),
        lambda u: -2 * k * u * np.exp(-k * u * u),
        lambda u: 2 * k * (2 * k * u * u - 1) * np.exp(-k * u * u),
    )


def plateau(rng):
    k = int(rng.choice([1, 3, 20]))
    return Profile(
        f"tanh({k}*({{u}}))^2",
        lambda u: np.tanh(k * u) ** 2,
        lambda u: 2 * k * np.tanh(k * u) * (1 - np.tanh(k * u) ** 2),
        lambda u: 2 * k * k * (1 - np.tanh(k * u) ** 2) * (1 - 3 * np.tanh(k * u) ** 2),
    )


def power(p):
    return Profile(f"({{u}})^{p}", lambda u: u**p, lambda u: p * u ** (p - 1), lambda u: p * (p - 1) * u ** (p - 2))


class Objective:
    """offset + Σ weight·profile(direction·x − shift)."""

    def __init__(self, rng, is_flat):
        self.n = n = int(rng.integers(1, 4))
        self.offset = int(rng.choice([0, 1, 100]))
        powers = rng.choice([4, 6], n) if is_flat else rng.choice([2, 2, 2, 4], n)
        self.terms = [
            (0.5, power(int(p)), axis, number(rng, -0.5, 0.5)) for p, axis in zip(powers, np.eye(n), strict=True)
        ]
        for _ in range(0 if is_flat else rng.integers(1, 3)):
            profile = rng.choice([hinge, huber, cubed_distance, bump, bump, plateau])(rng)
            direction = np.append(1.0, rng.choice([0, 0.5, -1], n - 1))
            self.terms.append((number(rng, 0.1, 1.5), profile, rng.permutation(direction), number(rng, -0.7, 0.7)))

    @property
    def text(self):
        parts = [str(self.offset)]
        for weight, profile, direction, shift in self.terms:
            u = " + ".join(f"{factor:g}*{name}" for factor, name in zip(direction, "xyz", strict=False) if factor)
            parts.append(f"{weight}*" + profile.text.format(u=f"{u} - {shift}"))
        return " + ".join(parts).replace("+ -", "- ").replace("- -", "+ ")

    def value(self, x):
        return self.offset + sum(w * profile.value(d @ x - c) for w, profile, d, c in self.terms)

    def grad(self, x):
        return sum(w * profile.slope(d @ x - c) * d for w, profile, d, c in self.terms)

    def hvp(self, x, v):
        return sum(w * profile.curvature(d @ x - c) * (d @ v) * d for w, profile, d, c in self.terms)


class Equation(NamedTuple):
    """X'' + a(t)X' + β(t)∇²f X' + b(t)∇f = 0 from rest at t0, or gradient flow if there are no coefficients."""

    text: str
    flow: flows.Flow
    coefficients: tuple[Callable, Callable, Callable] | None = None
    t0: float = 0.0


def coefficient(rng, low, high):
    """The source of a function of t, which is often kinked and sometimes jumps."""
    level, at = number(rng, low, high), number(rng, 1, 5) + 0.003
    shapes = [
        "1",
        "1 + np.sin(t) / 2",
        f"np.exp(-5 * abs(t - {at}))",
        f"np.exp(-5 * abs(t - {at}) ** 2)",
        f"1 + np.maximum(t - {at}, 0) / 4",
        f"1 + np.sqrt((t - {at}) ** 2) / 4",
        f"1 + np.round(t / {2 * at})",
        f"np.array([1, 0.5])[np.searchsorted([{at}], t)]",
    ]
    return f"lambda t: {level} * ({rng.choice(shapes)})"


def equation(rng):
    a, beta = number(rng, 0.1, 1.5), number(rng, 0.05, 0.5)
    kind = rng.choice(["gradient", "heavy ball", "heavy ball", "DIN", "coefficients", "coefficients"])
    if kind == "gradient":
        return Equation("GradientFlow()", flows.GradientFlow())
    if kind == "heavy ball":
        return Equation(f"HeavyBall(a={a})", flows.HeavyBall(a=a), (lambda t: a, lambda t: 0, lambda t: 1))
    if kind == "DIN":
        return Equation(f"DIN({a}, {beta})", flows.DIN(a=a, beta=beta), (lambda t: a, lambda t: beta, lambda t: 1))
    t0 = float(rng.choice([0, 0.5]))
    sources = [
        "lambda t: 3 / t" if t0 else coefficient(rng, 0.1, 1),
        coefficient(rng, 0.05, 0.5) if rng.random() < 0.7 else "lambda t: 0 * t",
        coefficient(rng, 0.5, 1.5) if rng.random() < 0.3 else "lambda t: 1",
    ]
    functions = tuple(eval(source, {"np": np}) for source in sources)
    text = f"from_coefficients({', '.join(sources)}, t0={t0})"
    return Equation(text, flows.from_coefficients(*functions, t0=t0), functions, t0)


def reference(f, ode, x0, times, rtol, max_step):
    """The positions at the times, or NaN if SciPy fails."""

    def field(t, y):
        if ode.coefficients is None:
            return -f.grad(y)
        x, v = y[: f.n], y[f.n :]
        a, beta, b = (function(t) for function in ode.coefficients)
        return np.concatenate([v, -a * v - b * f.grad(x) - (beta * f.hvp(x, v) if beta else 0)])

    y0 = x0 if ode.coefficients is None else np.append(x0, 0 * x0)
    found = solve_ivp(field, (ode.t0, times[-1]), y0, "DOP853", times, rtol=rtol, atol=rtol / 100, max_step=max_step)
    return found.y[: f.n].T if found.success else np.full((len(times), f.n), np.nan)


def distances(one, other):
    return np.linalg.norm(one - other, axis=1)


def check(seed: int) -> str:
    rng = np.random.default_rng(seed)
    is_flat = rng.random() < 0.15  # such a minimum is followed for a long time, to see where the path ends
    f = Objective(rng, is_flat)
    ode = Equation("GradientFlow()", flows.GradientFlow()) if is_flat else equation(rng)
    x0 = np.array([rng.choice([-1, 1]) * number(rng, 0.8, 1.8) for _ in range(f.n)])
    times = np.logspace(0, 8, 9) if is_flat else np.linspace(ode.t0, 6, rng.choice([2, 7, 41]))
    as_function = rng.random() < 0.25
    case = (
        f"seed {seed}: {ode.text} on {f.text!r}{' in NumPy' if as_function else ''} from {x0.tolist()}, "
        f"at {len(times)} times up to {times[-1]:g}"
    )
    try:
        with warnings.catch_warnings(action="ignore", category=nsa_ode.AccuracyWarning):
            if as_function:
                problem = nsa_ode.Problem(f.value, x0, grad=f.grad, hvp=f.hvp)
            else:
                problem = problems.formula(f.text, x0)
            path = nsa_ode.solve(ode.flow, problem, times)
    except (nsa_ode.InputError, nsa_ode.RunError):
        return "refused"
    except Exception as error:
        raise AssertionError(f"{case}: raised {error!r}") from error

    max_step = np.inf if is_flat else 0.03
    exact = reference(f, ode, x0, times, 3e-14, max_step)
    errors = distances(path.x, exact)
    if np.all(errors <= path.error + ROUNDING):
        return "agreed"

    # Before the solver is blamed, the reference must be seen to have converged.
    doubt = distances(exact, reference(f, ode, x0, times, 1e-13, max_step / 7)).max()
    nudged = (reference(f, ode, x0 + NUDGE * axis, times, 1e-12, max_step) for axis in np.eye(f.n))
    amplification = max(distances(exact, other).max() for other in nudged) / NUDGE
    if not (doubt <= MOST_DISAGREEMENT and amplification <= MOST_AMPLIFICATION):
        return "skipped"
    worst = int(np.argmax(np.nan_to_num(errors - path.error, nan=np.inf)))
    assert errors[worst] <= path.error[worst] + ROUNDING + 3 * doubt, (
        f"{case}: at t = {times[worst]:g}, {path.solver.name} is off by {errors[worst]:.1e}, "
        f"with a bar of {path.error[worst]:.1e}"
    )
    return "agreed"
