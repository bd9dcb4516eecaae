"""The catalogue as data and as text, made from the entries themselves."""

import json
from typing import Any

import discretizations as dz
from discretizations.core.errors import unknown
from nsa_ode import flows, problems
from nsa_ode.studies.pairings import PAIRINGS


def _entry(kind: Any) -> dict[str, Any]:
    about = kind.about
    return {
        "name": kind.name,
        "class": kind.__name__,
        "title": about.title,
        "summary": " ".join(kind.__doc__.split()),
        "takes": kind.takes,
        "parameters": kind.parameters(),
        "equation": about.equation,
        "energy": about.energy or None,
        "bound": about.bound or None,
        "assumes": list(about.assumes),
        "source": about.source,
        "pairings": [
            {
                "method": p.method.name,
                "flow": p.flow.name,
                "sequence": p.sequence,
                "clock": p.clock.formula,
                "order": p.order,
            }
            for p in PAIRINGS
            if kind in (p.method, p.flow)
        ],
    }


def catalogue() -> dict[str, list[dict[str, Any]]]:
    return {
        "flows": [_entry(kind) for kind in flows.CATALOGUE.values()],
        "methods": [_entry(kind) for kind in dz.CATALOGUE.values()],
        "problems": [{"name": name, "title": build.__doc__} for name, build in problems.CATALOGUE.items()],
    }


def order_in_words(order: float | None) -> str:
    return "no order claimed" if order is None else f"order {order:g}" if order else "does not converge"


def _details(entry: dict[str, Any]) -> list[str]:
    lines = [f"{entry['name']}: {entry['title']}"]
    lines += [f"  {entry['summary']}"] if "summary" in entry else []
    lines += [f"  {name}: {valid}" for name, valid in entry.get("parameters", {}).items()]
    lines += [f"  {key}: {entry[key]}" for key in ("equation", "energy", "bound", "source") if entry.get(key)]
    lines += [f"  assumes: {', '.join(entry['assumes'])}"] if entry.get("assumes") else []
    pairing = "  {sequence} of {method} beside {flow} at t = {clock}: "
    return lines + [pairing.format(**p) + order_in_words(p["order"]) for p in entry.get("pairings", [])]


def _line(entry: dict[str, Any]) -> str:
    parameters = f" ({', '.join(entry['parameters'])})" if entry.get("parameters") else ""
    kind = f" [{entry['takes']}]" if entry.get("takes", "smooth") != "smooth" else ""
    return f"  {entry['name']:<30}{entry['title']}{parameters}{kind}"


def render(what: str | None, as_json: bool) -> str:
    groups = catalogue()
    named = what is not None and what not in groups
    if named:
        names = [*groups, *dict.fromkeys(entry["name"] for entries in groups.values() for entry in entries)]
        groups = {group: [entry for entry in entries if entry["name"] == what] for group, entries in groups.items()}
        if not any(groups.values()):
            raise unknown("name", what, names)
    elif what is not None:
        groups = {what: groups[what]}
    if as_json:
        return json.dumps(groups, indent=2)
    text = lambda entry: "\n".join(_details(entry)) if named else _line(entry)
    return "\n\n".join(
        "\n".join([group.capitalize(), *map(text, entries)]) for group, entries in groups.items() if entries
    )
