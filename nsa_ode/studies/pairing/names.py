"""From a name to an entry of the catalogue, and from entries to the labels of a result."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import discretizations as dz
from discretizations.core.dynamics import Dynamics
from discretizations.core.errors import InputError, unknown
from nsa_ode import flows
from nsa_ode.studies.pairing.parameters import Entry


def normalised(name: str) -> str:
    return name.lower().replace("_", "-")


def look_up(catalogue: Mapping[str, type[Entry]], name: str, what: str) -> type[Entry]:
    """The class of this name. `what` is "flow" or "method"."""
    key = normalised(name)
    if key in catalogue:
        return catalogue[key]
    other = "flow" if what == "method" else "method"
    if key in (flows.CATALOGUE if other == "flow" else dz.CATALOGUE):
        raise InputError(f"{name} is a {other}, not a {what}. `nsa-ode list {key}` shows what it is paired with.")
    raise unknown(what, name, catalogue)


def listed(entries: Any) -> list[tuple[str, Any]]:
    """One entry, a sequence of them or a mapping, as pairs of a label and an entry. A label not given is empty."""
    if isinstance(entries, Mapping):
        return [(str(label), entry) for label, entry in entries.items()]
    if isinstance(entries, Iterable) and not isinstance(entries, str):
        return [("", entry) for entry in entries]
    return [("", entries)]


def labelled(entries: Any, kinds: tuple[type, ...], what: str) -> dict[str, Any]:
    """One entry, a sequence of them or a mapping, as a mapping from labels."""
    pairs = listed(entries)
    return dict(zip(labels(pairs, kinds, what), (entry for _, entry in pairs), strict=True))


def labels(pairs: list[tuple[str, Any]], kinds: tuple[type, ...], what: str) -> list[str]:
    """A label for each entry: the one given, or its name, with the parameters that tell it from its namesakes."""
    for _, entry in pairs:
        if not isinstance(entry, kinds):
            raise InputError(f"Expected a {what}, not {entry!r}. A class needs its parameters: call it.")
    instances = [entry for label, entry in pairs if not label and isinstance(entry, Dynamics)]
    found: list[str] = []
    for given, entry in pairs:
        label = given or (entry if isinstance(entry, str) else _distinguished(entry, instances))
        if label in found:
            raise InputError(
                f"The label {label!r} is repeated. To tell them apart, pass a mapping {{label: {what}}}, or give each "
                "of your own a name=."
            )
        found.append(label)
    return found


def _distinguished(entry: Dynamics, everyone: list[Dynamics]) -> str:
    info = entry.describe()
    namesakes = [other for other in (one.describe() for one in everyone) if other.name == info.name]
    differing = {
        name: value
        for name, value in info.parameters.items()
        if any(other.parameters.get(name) != value for other in namesakes)
    }
    return str(replace(info, parameters=differing))
