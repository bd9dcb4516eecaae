"""FILE:NAME: running a user's Python file, and blaming its failures on the right line."""

import inspect
import runpy
import site
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any

import discretizations
import nsa_ode
from discretizations.core.errors import InputError, unknown
from discretizations.core.jax_setup import float64_if_loaded


def is_reference(text: str) -> bool:
    """Whether the text is meant as FILE:NAME. Neither a name of the catalogue nor a formula holds a colon."""
    return ":" in text or text.endswith(".py")


def load(reference: str) -> Any:
    """The object that FILE:NAME stands for."""
    file, _, name = reference.rpartition(":")
    path = Path(file).expanduser()
    if file and not path.is_file():  # as a module would be named
        path = Path(f"{path}.py")
    if not path.is_file():
        raise InputError(f"Expected FILE:NAME with a Python file that exists, as in model.py:loss, not {reference!r}.")
    with as_input_error(file):
        names = _run(path.resolve(), path.read_bytes())
    if name not in names:
        public = [key for key, value in names.items() if not key.startswith("_") and not inspect.ismodule(value)]
        raise unknown(f"name in {file}:", name, public)
    return names[name]


@cache
def _run(path: Path, content: bytes) -> dict[str, Any]:
    """A file runs once for as long as its `content` stays the same, however many options name it."""
    sys.path.append(str(path.parent))  # for the modules beside it
    return runpy.run_path(str(path))


@contextmanager
def as_input_error(what: str) -> Iterator[None]:
    """The user's own code: its failure is bad input, and what it prints must not spoil the table or the JSON."""
    try:
        with redirect_stdout(sys.stderr), float64_if_loaded():
            yield
    except nsa_ode.Error:
        raise
    except Exception as error:
        raise InputError(f"{what} failed with {describe_error(error)}") from error


def describe_error(error: Exception) -> str:
    """An error that is not ours, with the line of the user's code that it came from."""
    installed = (sys.prefix, sys.base_prefix, site.getusersitepackages())
    libraries = (*installed, *nsa_ode.__path__, *discretizations.__path__, "<")  # as in <frozen runpy>
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    place = f" ({_shortened(Path(frames[-1].filename))}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


def _shortened(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
