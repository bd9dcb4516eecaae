"""`nsa-ode certify`."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import nsa_ode
from nsa_ode.cli import options

if TYPE_CHECKING:
    from nsa_ode.studies.certify import FoundEnergy, Proof

_L_OF_A_METHOD = 1.0  # only ηL matters, and a method's default step is a share of 1/L


def command(
    *,
    flow: options.Flow = None,
    method: options.MethodForFlow = None,
    parameters: options.Parameters,
    energy: options.Energy = None,
    mu: Annotated[
        float | None, options.own("The least curvature of f; by default the parameter mu, or 0.", metavar="NUMBER")
    ] = None,
    L: Annotated[
        float | None,
        options.own(
            "The largest curvature of f; by default the parameter L, or inf for a flow and 1 for a method.",
            "--L",
            metavar="NUMBER",
        ),
    ] = None,
    over: Annotated[
        str | None, options.own("Find the values of this parameter for which it is proved.", metavar="NAME")
    ] = None,
    find: Annotated[bool, options.own("Search for the energy with the best rate.", "--find")] = False,
    budget: Annotated[float, options.own("The seconds to search for a counterexample.", metavar="NUMBER")] = 10.0,
    latex: options.Latex = False,
    output: options.Output,
) -> None:
    """Prove an energy for every convex f, or refute it.

    The answer is proved, refuted, fails-pointwise or undecided, and the exit code is 0 for each. A refutation writes
    a figure of the rise.

    Examples:
        nsa-ode certify --flow nsa --beta 0.1 --over p
        nsa-ode certify --flow su-boyd-candes --energy "t^2 F + VV/2"
        nsa-ode certify --method nesterov-sc --mu 1 --L 25 --eta 0.04 --find
    """
    from nsa_ode.cli import dynamics, inputs, report
    from nsa_ode.studies.certify.certify import checked_class

    if find and (energy is not None or over is not None):
        raise nsa_ode.InputError("--find searches for an energy, so it takes neither --energy nor --over.")
    checked_class(mu or 0.0, math.inf if L is None else L)
    known = {"mu": mu, "L": None if L == math.inf else L}  # noqa: SIM300
    stated = {name: value for name, value in known.items() if value is not None}
    subject = dynamics.method_or_flow(method, flow, parameters, default="nsa", known=stated)
    own, notes = subject.describe().parameters, []
    mu = float(own.get("mu", 0.0)) if mu is None else mu
    if L is None:
        L = float(own.get("L", math.inf if method is None else _L_OF_A_METHOD))
        if method is not None and "L" not in own:
            notes.append(f"L = {L:g} was assumed. For another, give --L.")

    result: Proof | FoundEnergy
    with report.progress():
        if find:
            result = nsa_ode.find_energy(subject, mu=mu, L=L)
        else:
            result = nsa_ode.certify(subject, inputs.candidate(energy), mu=mu, L=L, over=over, budget=budget)
    text, files = result.latex() if latex else result.text(), []
    if (study := getattr(result, "study", None)) is not None:
        files.append(report.save_figure(partial(nsa_ode.plot.summary, study), output, f"rise-{result.subject.name}"))
        text += f"\n\n{'% ' if latex else ''}wrote {files[0]}"
    document: dict[str, Any] = {**result._document(), "notes": [], "files": files} if output.json else {}
    report.show(text, document, as_json=output.json, notes=[*notes, *result.notes])
