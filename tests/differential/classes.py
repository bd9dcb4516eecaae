"""Random energies under each `assume=`. Whatever `certify` proves must not rise on any member of the class.

Most of the energies fall for strongly convex f, so a prover that used convexity or a symmetric Jacobian where the class
has none would accept them. The members are nonconvex functions, a square of minimisers and rotations.
"""

import math
import random
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import discretizations as dz
import nsa_ode
from discretizations.core.errors import Error
from nsa_ode import flows

_STEPS, _HORIZON = 40, 4.0
_RISE = 1e-6  # of the largest energy so far: far above rounding, and the tolerance of the solver
_L, _MU, _GAMMA = 8.0, 0.175, 0.496  # the constants of x² + 3 sin²x
_STARTS = ([1.9, -0.6], [4.4, 2.6])


@dataclass
class Member:
    """A function or an operator of two variables, with what a hook asks of a problem."""

    name: str
    grad: callable
    gap: callable = None
    displacement: callable = field(default=lambda x: x)

    def prox(self, v, step):
        return fsolve(lambda u: u + step * self.grad(u) - v, v, xtol=1e-13, full_output=True)[0]


def _separable(name, f, slope):
    return Member(name, slope, lambda x: np.sum(f(x)))


def _quadratic(low):
    curvatures = np.array([low, _L])
    return _separable(f"curvatures {curvatures}", lambda x: curvatures * x**2 / 2, lambda x: curvatures * x)


def _rotation(a, b):
    return Member(f"{a:g} + {b:g}i", lambda z: np.array([a * z[0] + b * z[1], a * z[1] - b * z[0]]))


def _away(x):
    return x - np.clip(x, -1, 1)


def _huber(x, width):
    return np.clip(x, -width, width) * (x - np.clip(x, -width, width) / 2)


_WAVY = _separable("x² + 3 sin²x", lambda x: x**2 + 3 * np.sin(x) ** 2, lambda x: 2 * x + 3 * np.sin(2 * x))
_COSINE = _separable("1 − cos x", lambda x: 2 * _L * np.sin(x / 2) ** 2, lambda x: _L * np.sin(x))
_ROOT = _separable(
    "(1 + x²)^(γ/2)",
    lambda x: _L / _GAMMA * np.expm1(_GAMMA / 2 * np.log1p(x**2)),
    lambda x: _L * x * (1 + x**2) ** (_GAMMA / 2 - 1),
)
_PLATEAU = _separable(
    "a plateau of the slope",
    lambda x: _L * _huber(x, 2 * _MU / _L) + _MU * (x**2 / 2 - _huber(x, 2)),
    lambda x: _L * np.clip(x, -2 * _MU / _L, 2 * _MU / _L) + _MU * (x - np.clip(x, -2, 2)),
)
_SQUARE = Member(
    "a square of minimisers", lambda x: _quadratic(_MU).grad(_away(x)), lambda x: _quadratic(_MU).gap(_away(x)), _away
)
_BENT = Member("a rotation beside tanh", lambda z: _MU * z + 3 * np.tanh(z) + _rotation(0, 4).grad(z))
_CLIPPED = Member("a clipped gradient", lambda z: _L * np.clip(z, -1, 1))

CLASSES = {
    "smooth": ({"L": _L}, [_WAVY, _COSINE, _quadratic(0)]),
    "pl": ({"mu": _MU, "L": _L}, [_WAVY, _quadratic(_MU), _SQUARE]),
    "growth": ({"mu": _MU, "L": _L}, [_PLATEAU, _quadratic(_MU), _SQUARE]),
    "quasar": ({"gamma": _GAMMA, "L": _L}, [_WAVY, _ROOT, _quadratic(0)]),
    "monotone": ({"mu": _MU, "L": _L}, [_rotation(_MU, (_L**2 - _MU**2) ** 0.5), _quadratic(_MU), _BENT]),
    "cocoercive": ({"c": 1 / _L}, [_rotation(_L / 2, _L / 2), _rotation(_L / 50, 7 * _L / 50), _CLIPPED]),
}

# A field is that of the first or of the second order, by its arguments.
_FIELDS = {
    "gradient": lambda t, x, problem: -problem.grad(x),
    "heavy ball": lambda t, x, v, problem: -4 * v - problem.grad(x),
}
_STEP_RULES = {
    "descent": lambda x, problem, eta: x - eta * problem.grad(x),
    "extragradient": lambda x, problem, eta: x - eta * problem.grad(x - eta * problem.grad(x)),
    "proximal": lambda x, problem, eta: problem.prox(x, eta),
}


@dataclass(frozen=True)
class Case:
    assume: str
    rule: str
    energy: str  # a formula that Python can evaluate too
    eta: float = 0.0

    def subject(self):
        if self.rule in _FIELDS:
            return flows.from_rhs(_FIELDS[self.rule], order=1 if self.rule == "gradient" else 2)
        rule = _STEP_RULES[self.rule]
        return dz.from_step(lambda k, state, problem, eta: {"x": rule(state["x"], problem, eta)}, self.eta)

    def energies(self, member, start):
        """Along a run by SciPy or a plain loop."""
        if self.rule in _STEP_RULES:
            points = [np.array(start)]
            for _ in range(_STEPS):
                points.append(_STEP_RULES[self.rule](points[-1], member, self.eta))
            return np.array([self._energy(member, k, x, 0 * x) for k, x in enumerate(points)])
        rule, order = _FIELDS[self.rule], 1 if self.rule == "gradient" else 2
        slope = lambda t, y: np.concatenate([y[2:], rule(t, *np.split(y, order), member)])
        times, first = _HORIZON * np.linspace(0, 1, 41) ** 2, [*start, 0, 0][: 2 * order]
        path = solve_ivp(slope, (0, _HORIZON), first, "LSODA", times, rtol=1e-10, atol=1e-12).y.T
        return np.array([self._energy(member, t, y[:2], slope(t, y)[:2]) for t, y in zip(times, path, strict=True)])

    def _energy(self, member, time, x, v):
        vectors = {"E": member.displacement(x), "G": member.grad(x), "V": v}
        names = {a + b: vectors[a] @ vectors[b] for a in vectors for b in vectors}
        return eval(self.energy, names | {"t": time, "k": time, "exp": math.exp, "F": member.gap and member.gap(x)})

    def rises_on(self, members):
        """The name of a member on which the energy rises, or None."""
        for member in members:
            for values in (self.energies(member, start) for start in _STARTS):
                if np.any(values - np.minimum.accumulate(values) > _RISE * np.maximum.accumulate(abs(values))):
                    return member.name
        return None


def random_case(draw, assume):
    is_operator = assume in ("monotone", "cocoercive")
    # A proximal point of a nonconvex f need not be unique.
    rule = draw.choice([*_FIELDS, "descent", "descent", "extragradient" if is_operator else "descent"])
    rule = "proximal" if assume in ("growth", "monotone", "cocoercive") and draw.random() < 0.15 else rule
    eta, time = draw.choice([0.02, 0.5, 1, 1.5, 2.1]) / _L, "t" if rule in _FIELDS else "k"
    height, unit = "GG" if is_operator else "F", 1 if rule in _FIELDS else eta
    weight = draw.choice([0.01, 0.1, 0.45, 1]) * unit * (unit / 2 if is_operator and rule not in _FIELDS else 1)
    energy = draw.choice([height, height, "EE", "GG", f"EE/2 + {weight:.6g}*{time}*{height}", f"{height} - EE/1000"])
    if rule == "heavy ball":
        mechanical = ["EE*8 + 4*EV + 2*VV"] if is_operator else ["F + VV/2", "F + VV/2 + GV/10"]
        energy = draw.choice([*mechanical, f"{mechanical[0]} + {draw.choice([0.1, 1])}*(EV + 2*EE)"])
    if assume in ("pl", "growth", "monotone") and (rate := draw.choice([0, 0, 0.1, 0.5, 1, 2, 2.5]) * _MU * unit):
        energy = f"exp({rate:.6g}*t)*({energy})" if rule in _FIELDS else f"({energy})/{1 - rate:.6g}**k"
    return Case(assume, rule, energy, eta)


def outcome(case):
    constants, members = CLASSES[case.assume]
    try:
        proof = nsa_ode.certify(case.subject(), case.energy, assume=case.assume, **constants, budget=0)
    except Error:
        return "refused"
    if not proof:
        return "undecided"
    # The distance on the square is from the nearest minimiser, which only such a proof covers.
    covers_square = "E" not in case.energy or "nearest to x" in proof.text()
    with np.errstate(all="ignore"):
        rising = case.rises_on(member for member in members if member is not _SQUARE or covers_square)
    assert rising is None, f"{case} is proved, but rises on {rising}"
    return "proved"


def check(seed: int) -> str:
    """The outcome of the case with this seed. A fault raises an AssertionError that shows the case."""
    return outcome(random_case(random.Random(seed), list(CLASSES)[seed % len(CLASSES)]))
