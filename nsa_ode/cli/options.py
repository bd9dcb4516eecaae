"""The groups of options that commands share. This module imports nothing heavy, so that --help is quick."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option


def _in(panel: str) -> Callable[..., Any]:
    return lambda text, *names, **more: Option(*names, help=text, rich_help_panel=panel, **more)


_problem, _data, _parameter, _solving, _output = map(_in, ("Problem", "Data file", "Parameters", "Solving", "Output"))


@dataclass(frozen=True)
class ProblemOptions:
    problem: Annotated[
        str | None, _problem("A named problem; see `list`. The default is breast-cancer.", metavar="NAME")
    ] = None
    data: Annotated[str | None, _problem("LIBSVM, CSV, Matrix Market, .npy or .npz; needs --loss.", metavar="FILE")] = (
        None
    )
    loss: Annotated[
        str | None, _problem("logistic, least-squares, ridge, lasso, log-sum-exp or quadratic.", metavar="NAME")
    ] = None
    f: Annotated[str | None, _problem('A formula, such as "x^2 + 10y^2".', "--f", metavar="FORMULA")] = None
    objective: Annotated[str | None, _problem("A function or a Problem in a Python file.", metavar="FILE:NAME")] = None
    x0: Annotated[str | None, _problem("The start: 1,2 or one number for every entry.", metavar="NUMBERS")] = None
    l1: Annotated[float, _problem("Adds l1·|x|₁.", show_default=False)] = 0.0
    l2: Annotated[float, _problem("Adds l2·|x|² to the loss on --data.", show_default=False)] = 0.0


@dataclass(frozen=True)
class DataOptions:
    target: Annotated[str | None, _data("The target column, by name or position; by default the last.")] = None
    columns: Annotated[str | None, _data("The feature columns, separated by commas.")] = None
    classes: Annotated[str | None, _data("Two classes to keep, as a,b; b becomes +1.")] = None
    intercept: Annotated[bool, _data("Add a column of ones.", "--intercept")] = False
    standardize: Annotated[bool, _data("Scale each column to variance 1.", "--standardize")] = False
    degree: Annotated[int, _data("Add the powers of each column up to this.")] = 1
    drop_missing: Annotated[bool, _data("Leave out rows with missing values.", "--drop-missing")] = False
    drop_text: Annotated[bool, _data("Leave out columns of text.", "--drop-text")] = False
    delimiter: Annotated[str | None, _data("The separator, if it is misjudged.")] = None
    decimal: Annotated[str | None, _data("The decimal mark, . or ,")] = None
    encoding: Annotated[str | None, _data("The text encoding, such as cp1252.")] = None
    header: Annotated[bool | None, _data("Whether the first row holds names.", "--header/--no-header")] = None


@dataclass(frozen=True)
class Parameters:
    eta: Annotated[float | None, _parameter("The step size η; by default 1/(2L), or 1/(20L) for order.")] = None
    s: Annotated[float | None, _parameter("The proximal step of proximal-nsa; by default η.", "--s")] = None
    p: Annotated[float | None, _parameter("The damping of NSA; by default 3.", "--p")] = None
    beta: Annotated[float | None, _parameter("The Hessian damping β = s/√η.")] = None
    r: Annotated[float | None, _parameter("The damping of Nesterov, r = p + 1.", "--r")] = None
    set: Annotated[list[str] | None, _parameter("Any other parameter; repeatable.", "--set", metavar="NAME=VALUE")] = (
        None
    )
    steps: Annotated[
        float | None, _parameter("The number of steps; by default 200, or 100 for order.", metavar="COUNT")
    ] = None
    t_end: Annotated[float | None, _parameter("The horizon, in place of --steps.")] = None


@dataclass(frozen=True)
class Solving:
    backend: Annotated[str, _solving("auto, scipy, diffrax (compiled) or exact (quadratics).")] = "auto"
    solver: Annotated[str | None, _solving("One of the backend's solvers, such as LSODA.")] = None
    rtol: Annotated[float | None, _solving("The relative tolerance; by default 1e-11.")] = None
    atol: Annotated[float | None, _solving("The absolute tolerance; by default just above the noise.")] = None

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Output:
    out: Annotated[
        Path, _output("The folder for the figure and the files; those of the same name are replaced.", metavar="DIR")
    ] = Path("results")
    format: Annotated[str, _output("The figure's format: png, pdf or svg.")] = "png"
    json: Annotated[bool, _output("Print one JSON document in place of the table.", "--json")] = False


Method = Annotated[
    str | None,
    _parameter(
        "The method; see `list`. By default nesterov-spokoiny; proximal-nsa with --s or --beta; fista on f + φ.",
        metavar="NAME",
    ),
]
Flows = Annotated[list[str] | None, _parameter("A flow; see `list`. Repeatable.", "--flow", metavar="NAME")]
Samples = Annotated[int, _solving("The number of times at which a flow is sampled.")]
Every = Annotated[int, _solving("Keep every n-th sample.")]
Keep = Annotated[str, _solving("all, or scalars to keep no vectors.")]
Animate = Annotated[bool, _output("Also write the overlay as a GIF.", "--animate")]


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take groups of options as dataclasses, which Typer sees field by field."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in own if is_dataclass(p.annotation)}

    @wraps(command)
    def call(**values: Any) -> None:
        built = {name: kind(**{f.name: values.pop(f.name) for f in fields(kind)}) for name, kind in groups.items()}
        command(**built, **values)

    spread = [
        q for p in own for q in (inspect.signature(p.annotation).parameters.values() if p.name in groups else [p])
    ]
    call.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in spread])  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in spread}
    return call
