"""The catalogue of flows, methods and problems, as JSON and as text, for `nsa-ode list` and the manual."""

import inspect
import json
import re
import shutil
import textwrap
from collections.abc import Iterator
from typing import NotRequired, TypedDict

import discretizations as dz
from discretizations.core.dynamics import About, Dynamics
from discretizations.core.errors import unknown
from nsa_ode import flows, problems
from nsa_ode.printing.symbols import latex_to_unicode_lines
from nsa_ode.studies.pairing import PAIRINGS
from nsa_ode.studies.proved_energies import standing

_MAX_TEXT_WIDTH = 110  # longer lines of prose are hard to follow
_LABEL_WIDTH = len("  parameters  ")
_MODULES = {"flows": "nsa_ode.flows", "methods": "nsa_ode.methods"}
_STANDINGS = {
    "proved": "proved by `nsa-ode certify`, for every f of its class and under the conditions above",
    "measured": "only measured: the energy did not rise on the problems tried, and `nsa-ode certify` has no proof",
}
_OVERVIEW_KEY = (
    "An energy is proved by `nsa-ode certify`, or only measured. [composite] entries take a nonsmooth term, such as "
    "--l1. `nsa-ode list NAME` gives the equations."
)
_KEY = (
    "F = f − f⋆, F₀ is F at the start, R = |x₀ − x⋆|, h = √η, m = √μ and q = mh. For f + φ, P is the forward-backward "
    "step, G(x) = (x − P(x))/γ, and M is the gap of its envelope. An operator T has the Jacobian J."
)


class PairingEntry(TypedDict):
    method: str
    flow: str
    sequence: str
    clock: str
    order: float | None


# A named problem has only the first two keys. `equation`, `energy` and `bound` are LaTeX.
CatalogueEntry = TypedDict(
    "CatalogueEntry",
    {
        "name": str,
        "title": str,
        "class": NotRequired[str],
        "summary": NotRequired[str],
        "takes": NotRequired[str],
        "parameters": NotRequired[dict[str, str]],
        "equation": NotRequired[str],
        "energy": NotRequired[str | None],
        "standing": NotRequired[str | None],  # of the energy: "proved", "measured", or None where there is none
        "bound": NotRequired[str | None],
        "assumes": NotRequired[list[str]],
        "source": NotRequired[str],
        "pairings": NotRequired[list[PairingEntry]],
        "on_operators": NotRequired[dict[str, str] | None],  # a second theorem: its energy, bound and assumptions
    },
)


def catalogue() -> dict[str, list[CatalogueEntry]]:
    return {
        "flows": [_entry(kind) for kind in flows.CATALOGUE.values()],
        "methods": [_entry(kind) for kind in dz.CATALOGUE.values()],
        "problems": [{"name": name, "title": _summary(build)} for name, build in problems.CATALOGUE.items()],
    }


def order_in_words(order: float | None) -> str:
    if order is None:
        return "no order claimed"
    return f"order {order:g}" if order else "does not converge"


def as_json(what: str | None) -> str:
    return json.dumps(_selected(what), indent=2)


def as_text(what: str | None, latex: bool) -> str:
    """A line for each entry if `what` is a group or None, and otherwise the details of the entries of that name."""
    groups = {group: entries for group, entries in _selected(what).items() if entries}
    if what is None or what in groups:
        blocks = [[group.capitalize(), *_overview(entries)] for group, entries in groups.items()]
        if groups.keys() != {"problems"}:
            blocks.append(textwrap.wrap(_OVERVIEW_KEY, _text_width()))
    else:
        blocks = [[group.capitalize(), *_details(entry, group, latex)] for group in groups for entry in groups[group]]
        if groups.keys() != {"problems"}:
            blocks.append(textwrap.wrap(_KEY, _text_width()))
    return "\n\n".join("\n".join(block) for block in blocks)


def _entry(kind: type[Dynamics]) -> CatalogueEntry:
    about = kind.about
    return {
        "name": kind.name,
        "class": kind.__name__,
        "title": about.title,
        "summary": _summary(kind),
        "takes": kind.takes,
        "parameters": kind.parameters(),
        "equation": about.equation,
        "energy": about.energy or None,
        "standing": standing(kind),
        "bound": about.bound or None,
        "assumes": list(about.assumes),
        "source": about.source,
        "on_operators": _second_theorem(kind.on_operators),
        "pairings": [
            {
                "method": pairing.method.name,
                "flow": pairing.flow.name,
                "sequence": pairing.sequence,
                "clock": pairing.clock.formula,
                "order": pairing.order,
            }
            for pairing in PAIRINGS
            if kind in (pairing.method, pairing.flow)
        ],
    }


def _second_theorem(about: About | None) -> dict[str, str] | None:
    if about is None:
        return None
    return {"energy": about.energy, "bound": about.bound, "assumes": "; ".join(about.assumes), "source": about.source}


def _summary(documented: object) -> str:
    """The docstring on one line, without its sections."""
    prose = re.split(r"^(?:Args|Example):", inspect.getdoc(documented) or "", flags=re.MULTILINE)[0]
    return " ".join(prose.split())


def _selected(what: str | None) -> dict[str, list[CatalogueEntry]]:
    groups = catalogue()
    if what is None:
        return groups
    if what in groups:
        return {what: groups[what]}
    named = {group: [entry for entry in entries if entry["name"] == what] for group, entries in groups.items()}
    if not any(named.values()):
        names = dict.fromkeys(entry["name"] for entries in groups.values() for entry in entries)
        raise unknown("name", what, [*groups, *names])
    return named


def _standing(entry: CatalogueEntry) -> str:
    return entry.get("standing") or ""


def _overview(entries: list[CatalogueEntry]) -> Iterator[str]:
    names = max(len(entry["name"]) for entry in entries)
    standings = max(len(_standing(entry)) for entry in entries)
    for entry in entries:
        line = f"  {entry['name']:<{names}}  "
        if standings:
            line += f"{_standing(entry):<{standings}}  "
        line += entry["title"]
        if parameters := entry.get("parameters"):
            line += f" ({', '.join(parameters)})"
        if (takes := entry.get("takes", "smooth")) != "smooth":
            line += f" [{takes}]"
        yield line


def _details(entry: CatalogueEntry, group: str, latex: bool) -> Iterator[str]:
    yield f"{entry['name']}: {entry['title']}"
    if "summary" not in entry:
        return
    yield from textwrap.wrap(entry["summary"], _text_width(), initial_indent="  ", subsequent_indent="  ")
    yield ""
    for label, formula in (("equation", entry["equation"]), ("energy", entry["energy"]), ("bound", entry["bound"])):
        if formula:
            yield from _labelled(label, [formula] if latex else latex_to_unicode_lines(formula))
    if entry["assumes"]:
        yield from _labelled("assumes", [", ".join(entry["assumes"])])
    if entry["standing"] is not None:
        yield from _labelled("standing", [_STANDINGS[entry["standing"]]])
    if second := entry["on_operators"]:
        formulas = [second["energy"], second["bound"]]
        lines = formulas if latex else [line for formula in formulas for line in latex_to_unicode_lines(formula)]
        yield from _labelled("operators", [*lines, f"for {second['assumes'] or 'a monotone T'}"])
    valid = entry["parameters"]
    yield from _labelled("parameters", [f"{name}: {valid[name].removeprefix(', ')}" for name in valid])
    pairing = "{sequence} of {method} beside {flow} at t = {clock}: "
    yield from _labelled("pairings", [pairing.format(**p) + order_in_words(p["order"]) for p in entry["pairings"]])
    yield from _labelled("in Python", [f"{_MODULES[group]}.{entry['class']}"])
    yield from _labelled("source", textwrap.wrap(entry["source"], _text_width() - _LABEL_WIDTH))


def _labelled(label: str, lines: list[str]) -> Iterator[str]:
    for position, line in enumerate(lines):
        yield (f"  {label}" if position == 0 else "").ljust(_LABEL_WIDTH) + line


def _text_width() -> int:
    return min(shutil.get_terminal_size((_MAX_TEXT_WIDTH, 0)).columns, _MAX_TEXT_WIDTH)
