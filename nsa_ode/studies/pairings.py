"""Which flow each method follows: with what parameters, in which sequence, on which clock, and at what order."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any

import numpy as np

import discretizations as dz
from discretizations.core.arrays import Array
from discretizations.core.errors import InputError, unknown
from discretizations.core.objective import Objective
from nsa_ode import flows


@dataclass(frozen=True)
class Clock:
    """The time of iterate k, with its formula in h, the plain time step."""

    formula: str
    times: Callable[[Any, Array], Array] = field(repr=False)


def _shifted(by: float, formula: str) -> Clock:
    return Clock(formula, lambda method, k: method.clock(k + by))


def _weight_times(method: Any, k: Array) -> Array:
    A = [getattr(method, "A0", 0.0)]
    for eta in np.resize(method.eta, max(int(k[-1]), 0)).tolist():
        A.append(A[-1] + (eta + (eta**2 + 4 * eta * A[-1]) ** 0.5) / 2)
    return 2 * (np.sqrt(A) - A[0] ** 0.5)[k]


PLAIN = Clock("kh", lambda method, k: method.clock(k))
_COUNT = Clock("k", lambda method, k: 1.0 * k)
_AHEAD, _BEHIND = _shifted(0.5, "(k + 1/2)h"), _shifted(-0.5, "(k − 1/2)h")
_WEIGHTS = Clock("2√A_k", _weight_times)
_MODIFIED = Clock("(k + (p − 1)/2)h", lambda m, k: m.clock(k + ((m.p if hasattr(m, "p") else m.r - 1) - 1) / 2))
_UNIFIED = Clock("−k·log(1 − q)/√μ", lambda m, k: 2 * m.u(k) * m.eta**0.5 / m.q)


@dataclass(frozen=True)
class Pairing:
    """The method's `sequence` follows the flow's `variable` with error O(hᵒʳᵈᵉʳ) on a fixed horizon.

    An order of 0 says that it does not converge, and None claims nothing. `applies` tests the method's
    parameters, and `shown` says whether `compare` draws the flow unasked.
    """

    method: type[dz.Method]
    flow: type[flows.Flow]
    order: float | None = 1
    clock: Clock = PLAIN
    sequence: str = "x"
    variable: str = "x"
    applies: Callable[[Any], Any] = field(default=lambda method: True, repr=False)
    shown: bool = True

    def for_sequence(self, sequence: str | None) -> "Pairing":
        """The pairing for another sequence of the method. y runs one step ahead of x, which order 2 can see."""
        if sequence in (None, self.sequence):
            return self
        if {sequence, self.sequence} != {"x", "y"}:
            return replace(self, sequence=sequence, variable=sequence)
        lead, clock = (1 if sequence == "y" else -1) * (self.order == 2), self.clock
        return replace(self, sequence=sequence, clock=Clock(clock.formula, lambda m, k: clock.times(m, k + lead)))


def _three_odes(method: type[dz.Method], order: float) -> list[Pairing]:
    return [Pairing(method, flow, order) for flow in (flows.NSA, flows.NSASecondOrder, flows.SuBoydCandes)]


def _classical(method: Any) -> bool:
    return bool(method.r == 3)


_FORWARD_BACKWARD = flows.AcceleratedForwardBackward
PAIRINGS: tuple[Pairing, ...] = (
    *(
        pairing
        for method in (dz.NSA, dz.InexactNSA, dz.CompositeNSA)
        for pairing in (*_three_odes(method, 0), Pairing(method, flows.NSASliding))
    ),
    *_three_odes(dz.NesterovSpokoiny, 1),
    Pairing(dz.NesterovSpokoiny, flows.NSAModified, 2, _MODIFIED),
    *_three_odes(dz.ProximalNSA, 1),
    Pairing(dz.ProximalNSA, flows.NSAModified, 2, _MODIFIED, applies=lambda m: (m.s or m.eta) <= 5 * m.eta),
    Pairing(dz.ProximalNSA, _FORWARD_BACKWARD, None, variable="u"),
    Pairing(dz.CompositeNSA, _FORWARD_BACKWARD, None, variable="u"),
    Pairing(dz.GradientDescent, flows.GradientFlow),
    Pairing(dz.ProximalPoint, flows.GradientFlow),
    Pairing(dz.ProximalPoint, flows.ProximalGradient, variable="u"),
    Pairing(dz.ISTA, flows.ProximalGradient, variable="u"),
    Pairing(dz.Nesterov, flows.SuBoydCandes),
    Pairing(dz.Nesterov, flows.NSAModified, 2, _MODIFIED, applies=lambda m: m.r >= 2, shown=False),
    Pairing(dz.Nesterov, flows.Subcritical, applies=lambda m: m.r <= 3, shown=False),
    Pairing(dz.Nesterov, flows.HighResolutionNesterov, 2, _shifted(1.5, "(k + 3/2)h"), "y", applies=_classical),
    Pairing(dz.Nesterov, flows.ImplicitVelocity, 2, _AHEAD, applies=_classical),
    Pairing(dz.Nesterov, flows.MuehlebachJordan, 1, _COUNT, applies=_classical, shown=False),
    Pairing(dz.AFBM, _FORWARD_BACKWARD, variable="u"),
    Pairing(dz.SpeedRestart, flows.SpeedRestart),
    Pairing(dz.GradientRestart, flows.GradientRestart),
    Pairing(dz.Tikhonov, flows.Tikhonov),
    Pairing(dz.FISTA, flows.SuBoydCandes, 1, _WEIGHTS),
    Pairing(dz.FISTA, _FORWARD_BACKWARD, 1, _WEIGHTS, variable="u"),
    Pairing(dz.LinearCoupling, flows.SuBoydCandes, 1, _WEIGHTS),
    Pairing(dz.AcceleratedProximalPoint, flows.SuBoydCandes, 1, _WEIGHTS),
    Pairing(dz.AcceleratedProximalPoint, _FORWARD_BACKWARD, None, _WEIGHTS, variable="u"),
    Pairing(dz.DualAveraging, flows.DualAveraging),
    Pairing(dz.NesterovSC, flows.StronglyConvex),
    Pairing(dz.NesterovSC, flows.HighResolutionNesterovSC, 2, _BEHIND, "y"),
    Pairing(dz.NesterovSC, flows.ImplicitVelocitySC, 2, _AHEAD),
    Pairing(dz.NesterovSC, flows.WellConditioned, 1, _COUNT, shown=False),
    Pairing(dz.NesterovSC, flows.MuehlebachJordanSC, 1, _COUNT, shown=False),
    Pairing(dz.HeavyBallSC, flows.StronglyConvex),
    Pairing(dz.HeavyBallSC, flows.HighResolutionHeavyBall, 2, _BEHIND),
    Pairing(dz.TripleMomentum, flows.TripleMomentum),
    Pairing(dz.UnifiedNAG, flows.UnifiedNAG, 1, _UNIFIED),
    Pairing(dz.HeavyBall, flows.HeavyBall, 2, _AHEAD),
    Pairing(dz.DIN, flows.DIN),
    Pairing(dz.IGAHD, flows.DINAVD),
    Pairing(dz.SemiImplicitEuler, flows.MuehlebachJordan, applies=lambda m: m.mu == 0),
    Pairing(dz.SemiImplicitEuler, flows.MuehlebachJordanSC, applies=lambda m: m.mu > 0),
    Pairing(dz.OGM, flows.OGM, 1, _WEIGHTS),
    Pairing(dz.OGMG, flows.OGMG, sequence="y"),
    Pairing(dz.Bregman, flows.PolynomialBregman),
    Pairing(dz.AcceleratedMirrorDescent, flows.AcceleratedMirrorDescent),
)


def matching_parameters(method: Any, problem: Objective, steps: int) -> dict[str, Any]:
    """The value that the method implies for each parameter that a flow may have."""
    own = {name: getattr(method, name) for name in method.parameters() if getattr(method, name) is not None}
    eta = float(np.max(method.eta))
    s = own.get("s", 2 * eta if isinstance(method, dz.InexactNSA) else eta)
    implied = {"beta": s / eta**0.5, "L": 1 / eta, "gamma": min(eta, 1 / problem.L), "T": method.clock(steps) or 1.0}
    if "p" in own:
        implied["r"] = own["p"] + 1
    if own.get("r", 0) > 1:
        implied["p"] = own["r"] - 1
    if isinstance(method, dz.IGAHD):
        implied["c"] = method.beta
    return ({"mu": problem.mu} if problem.mu else {}) | implied | own | {"eta": eta}


def build(kind: Any, available: Mapping[str, Any]) -> Any:
    """A flow or a method, from those of the available parameters that it has."""
    taken = {name: available[name] for name in kind.parameters() if name in available}
    if missing := [f.name for f in fields(kind) if f.default is MISSING and f.name not in taken]:
        remedy = f"Give it ({missing[0]}=..., or --set {missing[0]}=...)"
        raise InputError(f"{kind.name} needs {' and '.join(missing)}, which is not known here. {remedy}.")
    return kind(**taken)


def look_up(catalogue: Mapping[str, Any], name: str, what: str) -> Any:
    if (key := name.lower().replace("_", "-")) not in catalogue:
        other, others = ("flow", flows.CATALOGUE) if what == "method" else ("method", dz.CATALOGUE)
        if key in others:
            raise InputError(f"{name} is a {other}, not a {what}. `nsa-ode list {key}` shows what it is paired with.")
        raise unknown(what, name, catalogue)
    return catalogue[key]


def _default_pairings(method: dz.Method, problem: Objective) -> list[Pairing]:
    own = [p for p in PAIRINGS if p.method is type(method) and p.applies(method) and p.shown]
    if not own and not method.built_in:
        plain = (
            (flows.SuBoydCandes, _FORWARD_BACKWARD) if method.momentum else (flows.GradientFlow, flows.ProximalGradient)
        )
        own = [Pairing(type(method), flow, None) for flow in plain]
    fitting = [p for p in own if p.flow.accepts(problem)]
    return [p for p in fitting if p.flow.takes == "smooth"] or fitting


def pair(method: dz.Method, problem: Objective, steps: int, wanted: Any) -> dict[str, tuple[flows.Flow, Pairing]]:
    """The flows to compare with, by label. One given by name is matched; an instance is taken as it is."""
    available = matching_parameters(method, problem, steps)
    if wanted is None:
        return {p.flow.name: (build(p.flow, available), p) for p in _default_pairings(method, problem)}
    paired = {}
    for label, flow in labelled(wanted, (str, flows.Flow), "flow").items():
        if not isinstance(flow, str):
            paired[label] = flow, Pairing(type(method), type(flow), None)
            continue
        kind = look_up(flows.CATALOGUE, flow, "flow")
        known = (
            p if p.applies(method) else replace(p, order=None)
            for p in PAIRINGS
            if (p.method, p.flow) == (type(method), kind)
        )
        paired[label] = build(kind, available), next(known, Pairing(type(method), kind, None))
    return paired


def labelled(entries: Any, kinds: tuple[type, ...], what: str) -> dict[str, Any]:
    """One entry, a sequence of them or a mapping, as a mapping from labels."""
    if isinstance(entries, Mapping):
        items = [(str(label), entry) for label, entry in entries.items()]
    else:
        entries = entries if isinstance(entries, Iterable) and not isinstance(entries, str) else [entries]
        items = [("", entry) for entry in entries]
    found = {}
    for label, entry in items:
        if not isinstance(entry, kinds):
            raise InputError(f"Expected a {what}, not {entry!r}. A class needs its parameters: call it.")
        label = label or (entry if isinstance(entry, str) else entry.describe().name)  # type: ignore[attr-defined]
        if label in found:
            raise InputError(f"The label {label!r} is repeated. Pass a mapping {{label: {what}}} to tell them apart.")
        found[label] = entry
    return found
