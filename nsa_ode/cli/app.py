"""The commands. Each imports what it needs only once it runs."""

import atexit
import gc
import sys
import warnings
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

import nsa_ode
from nsa_ode.cli import options as o
from nsa_ode.cli.options import grouped

app = Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)  # fmt: skip


def _version(wanted: bool) -> None:
    if wanted:
        print(f"nsa-ode {nsa_ode.__version__}")
        raise Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Optimisation algorithms in continuous time. Every command runs with no options: try `nsa-ode compare`."""


@app.command()
@grouped
def compare(
    *,
    source: o.ProblemOptions,
    method: o.Method = None,
    flow: o.Flows = None,
    parameters: o.Parameters,
    iterates: Annotated[
        str | None, Option(help="Iterates recorded elsewhere, x0 first; needs --eta.", metavar="FILE")
    ] = None,
    sequence: Annotated[str | None, Option(help="Which of the method's sequences to compare: x, y or z.")] = None,
    oracle: Annotated[str | None, Option(help="Estimate gradients from values: coordinate or random.")] = None,
    seed: Annotated[int, Option(help="The seed of the random oracle.")] = 0,
    table: o.DataOptions,
    solving: o.Solving,
    every: o.Every = 1,
    keep: o.Keep = "all",
    output: o.Output,
    animate: o.Animate = False,
) -> None:
    """Lay a method's iterates beside the flows that model it."""
    from nsa_ode.cli import dynamics, inputs, report

    problem = inputs.problem(source, table, output)
    chosen, flows, horizon = dynamics.method_and_flows(method, flow, parameters, problem, recorded=iterates is not None)
    with report.progress() as progress:
        result = nsa_ode.compare(
            chosen, problem, flows=flows, **horizon, iterates=iterates, sequence=sequence,
            oracle=dynamics.oracle(oracle, seed), every=every, keep=keep, **solving.keywords(), progress=progress,
        )  # fmt: skip
    report.deliver({"compare": result}, output, animate)


@app.command()
@grouped
def energy(
    *,
    source: o.ProblemOptions,
    flow: o.Flows = None,
    parameters: o.Parameters,
    energy: Annotated[
        str | None,
        Option(
            help="A candidate energy: FILE:NAME, or a formula in t, F (the gap), f, and the inner products EE, EV, VV, "
            "GE, GV, GG of e = x − x⋆, v = X' and g = ∇f.",
            metavar="FORMULA",
        ),
    ] = None,
    table: o.DataOptions,
    solving: o.Solving,
    samples: o.Samples = 601,
    keep: o.Keep = "all",
    output: o.Output,
) -> None:
    """Follow a flow's energy and its budget, and judge whether it rises."""
    from nsa_ode.cli import dynamics, inputs, report

    problem, candidate = inputs.problem(source, table, output), inputs.candidate(energy)
    with report.progress() as progress:
        results = {
            f"energy-{chosen.name}": nsa_ode.energy_study(
                chosen, problem, t, energy=candidate, keep=keep, **solving.keywords(), progress=progress
            )
            for chosen, t in dynamics.flows_and_times(flow, parameters, problem, samples)
        }
    report.deliver(results, output)


@app.command()
@grouped
def order(
    *,
    source: o.ProblemOptions,
    method: o.Method = None,
    flow: o.Flows = None,
    parameters: o.Parameters,
    levels: Annotated[int, Option(help="The number of time steps, each half the last.")] = 4,
    hold: Annotated[str, Option(help="What proximal-nsa keeps as η shrinks: ratio (s/η) or beta (s/√η).")] = "ratio",
    table: o.DataOptions,
    solving: o.Solving,
    output: o.Output,
) -> None:
    """Shrink η on a fixed horizon, and fit the order at which the iterates approach each flow."""
    from nsa_ode.cli import dynamics, inputs, report

    problem = inputs.problem(source, table, output)
    name = method or ("proximal-nsa" if hold == "beta" else None)
    chosen, flows, horizon = dynamics.method_and_flows(name, flow, parameters, problem, fine=True)
    with report.progress() as progress:
        result = nsa_ode.order_study(
            chosen, problem, flows=flows, **horizon, levels=levels, hold=hold, **solving.keywords(), progress=progress
        )
    report.deliver({"order": result}, output)


@app.command()
@grouped
def solve(
    *,
    source: o.ProblemOptions,
    flow: o.Flows = None,
    parameters: o.Parameters,
    table: o.DataOptions,
    solving: o.Solving,
    samples: o.Samples = 601,
    keep: o.Keep = "all",
    output: o.Output,
) -> None:
    """Integrate a flow."""
    from nsa_ode.cli import dynamics, inputs, report

    problem = inputs.problem(source, table, output)
    with report.progress() as progress:
        results = {
            f"solve-{chosen.name}": nsa_ode.solve(
                chosen, problem, t, keep=keep, **solving.keywords(), progress=progress
            )
            for chosen, t in dynamics.flows_and_times(flow, parameters, problem, samples)
        }
    report.deliver(results, output)


@app.command()
@grouped
def sweep(
    *,
    source: o.ProblemOptions,
    grid: Annotated[
        list[str] | None,
        Option(help="An axis: p=2,3,5 or p=2:6:9 (nine values) or 'x0=1,2;3,4'. Repeatable.", metavar="NAME=VALUES"),
    ] = None,
    method: Annotated[str | None, Option(help="Sweep this method, in place of a flow.", metavar="NAME")] = None,
    flow: o.Flows = None,
    parameters: o.Parameters,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.", metavar="ADDRESS")] = None,
    store: Annotated[
        Path | None, Option(help="Keep finished chunks here, and resume from them.", metavar="DIR")
    ] = None,
    table: o.DataOptions,
    solving: o.Solving,
    samples: o.Samples = 201,
    every: o.Every = 1,
    keep: o.Keep = "scalars",
    output: o.Output,
) -> None:
    """Run a flow or a method over a grid of parameters or starts."""
    from nsa_ode.cli import dynamics, inputs, report

    problem = inputs.problem(source, table, output)
    base, axes, clock = dynamics.swept(method, flow, parameters, problem, inputs.grid(grid, problem), samples)
    with inputs.cluster(scheduler) as executor, report.progress() as progress:
        result = nsa_ode.sweep(
            base, problem, grid=axes, **clock, executor=executor, store=store, every=every, keep=keep,
            **solving.keywords(), progress=progress,
        )  # fmt: skip
    if result.value is None and result.x is None:
        raise nsa_ode.RunError(result.notes[-1])
    report.deliver({"sweep": result}, output)


@app.command("list")
def list_(
    what: Annotated[str | None, Argument(help="flows, methods, problems, or one name for its details.")] = None,
    json: Annotated[bool, Option("--json", help="Print one JSON document.")] = False,
) -> None:
    """Show the flows, the methods and the named problems."""
    from nsa_ode.cli import listing

    print(listing.render(what, json))


@app.command()
@grouped
def plot(
    *,
    file: Annotated[Path, Argument(help="A result that was saved as .nc.")],
    output: o.Output,
    animate: o.Animate = False,
) -> None:
    """Draw a saved result again."""
    from nsa_ode.cli import report

    report.deliver({file.stem: nsa_ode.load(file)}, output, animate, save=False)


def main(arguments: list[str] | None = None) -> Any:
    """Bad input exits with 2 and a failed run with 1, each with a message and no traceback."""
    if arguments is None:  # the process is ours, and collecting among the libraries' objects costs a fifth of it
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="replace")  # a legacy console lacks ⋆ and ∇
    say_once = cache(lambda text: print(f"note: {text}", file=sys.stderr))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: say_once(str(message))
        try:
            app(arguments, prog_name="nsa-ode")
        except Exception as error:
            from nsa_ode.cli.report import described

            print(f"error: {error if isinstance(error, nsa_ode.Error) else described(error)}", file=sys.stderr)
            sys.exit(2 if isinstance(error, nsa_ode.InputError) else 1)
