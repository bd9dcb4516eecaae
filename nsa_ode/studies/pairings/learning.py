"""The flows that the optimisers of machine learning, and restarted FISTA, follow."""

from typing import cast

import discretizations as dz
from discretizations.core.arrays import Array, Indices
from discretizations.methods.optax_adapter import counterpart
from nsa_ode import flows
from nsa_ode.studies.pairings.pairing import Clock, Pairing, shifted


def _filling_times(method: dz.Method, k: Indices) -> Array:
    """kη, less the time that is lost while the momentum buffer fills."""
    sgd = cast(dz.SGD, counterpart(method))
    kept = sgd.momentum
    lost = kept ** (2 if sgd.nesterov else 1) * (1 - kept**k) / (1 - kept)
    times: Array = method.eta * (k - lost)
    return times


def _has_momentum(method: dz.SGD) -> bool:
    return method.momentum > 0


_FILLING = Clock("(k − lag)η, the lag being that of the momentum buffer", _filling_times)
_NO_MEMORY = (
    "With {name} at 0, a running mean forgets at an infinite rate, so the method has no flow here. "
    "Take a small positive value, such as 0.01, to see a flow near that limit."
)
_WITH_MOMENTUM = {"eta": 0.0025, "momentum": 0.95}

LEARNING: tuple[Pairing, ...] = (
    Pairing(dz.SGD, flows.GradientFlow, applies=lambda method: not method.momentum and not method.weight_decay),
    Pairing(
        dz.SGD,
        flows.SGD,
        applies=lambda method: not method.momentum and method.weight_decay > 0,
        example={"weight_decay": 0.1},
    ),
    Pairing(dz.SGD, flows.Momentum, 2, shifted(0.5, "(k + 1/2)h"), applies=_has_momentum, example=_WITH_MOMENTUM),
    Pairing(
        dz.SGD,
        flows.HeavyBall,
        applies=lambda method: _has_momentum(method) and not method.weight_decay,
        shown=False,
        example=_WITH_MOMENTUM,
    ),
    # This limit is the one at a fixed momentum, which an order study takes with hold="momentum".
    Pairing(dz.SGD, flows.SGD, clock=_FILLING, shown=False, example={"eta": 0.01, "momentum": 0.5, "hold": "momentum"}),
    Pairing(
        dz.Adam,
        flows.Adam,
        applies=lambda method: method.beta1 * method.beta2 > 0,
        example={"eta": 0.01},
        why_not=_NO_MEMORY.format(name="beta1 or beta2"),
    ),
    Pairing(
        dz.RMSProp,
        flows.RMSProp,
        0.5,
        applies=lambda method: method.alpha > 0,
        example={"eta": 0.01},
        why_not=_NO_MEMORY.format(name="alpha"),
    ),
    # Within a leg, FISTA drifts from the plain clock by h·log(1/h), which measures as an order just under 1.
    Pairing(dz.RestartedFISTA, flows.RestartedFISTA, 0.9, variable="u"),
    # Nesterov's x is that of Nesterov and Spokoiny. Under noise, this flow's damping makes it the better model.
    Pairing(dz.Nesterov, flows.NSA, applies=lambda method: method.r > 1, shown=False),
)
