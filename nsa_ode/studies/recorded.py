"""Iterates that were recorded elsewhere: reading them in whatever form, and checking them against the method.

The first iterate must be x0. Where a record can be read in several ways, that is what tells them apart.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from discretizations import Method
from discretizations.core.arrays import Array, Indices, norm
from discretizations.core.errors import InputError
from discretizations.core.layout import Layout, finite_array
from discretizations.core.objective import Objective
from discretizations.core.solver_objective import PreparedProblem
from discretizations.loops import PythonLoop

if TYPE_CHECKING:
    from nsa_ode.io.tabular.table import Dialect, Table


_SAME_POINT = 1e-6  # relative: a record may be in float32, or printed to seven digits
_NEGLIGIBLE = 1e-30  # an absolute tolerance, for x0 = 0
_SAME_DIRECTION = 1e-3  # between unit vectors: a short step between rounded points keeps only a few digits

# Nearly every method begins with a gradient step, and its momentum shows only in the next few. Much later, two
# correct runs may drift apart by rounding alone.
_STEPS = 5
_ALLOWED_FRACTION = 0.01  # of the path's length: a wrong η or damping changes a step by more, and float32 by less
_WRITTEN_DIGITS = 2e-5  # of the norm of a point: what six digits in a text file may lose, with a margin


@dataclass(frozen=True)
class RecordedFile:
    """A file of iterates, with what the user has said about how it is written."""

    path: str
    dialect: Dialect | None = None


def recorded_points(source: Any, problem: Objective, variables: Sequence[str] = ()) -> Array:
    """The iterates in `source`, with the entries of each in the order of the problem's flat x.

    The source is a sequence of points, each nested as x0 is (a PyTorch `state_dict` too); one such nesting in which
    every array has time as its first axis; or flat rows in an array, a DataFrame or a file. Columns are picked by
    name if they bear those of a formula's `variables`, or of the entries of x.
    """
    if isinstance(source, Iterator):
        source = list(source)
    if isinstance(source, str | os.PathLike | RecordedFile) or hasattr(source, "columns"):
        points = _from_table(source, problem, variables)
    elif problem.layout.parts is not None and not _holds_flat_rows(source, problem.layout):
        points = _from_nesting(source, problem)
    else:
        points = _from_rows(source, problem)
    if _is_start(points[0], problem):
        return points
    if len(points) > 1 and np.all(points == points[0]):
        raise InputError(
            "All the recorded iterates are equal, as when each is a view of the live weights. "
            "Record copies, such as x.copy() or copy.deepcopy(model.state_dict())."
        )
    raise InputError(
        "The first recorded iterate is not the problem's x0. Record the start too, or start the problem "
        "there, with problem.starting_at(...) or --x0."
    )


def _is_start(point: Array, problem: Objective) -> bool:
    return bool(norm(point - problem.x0) <= _SAME_POINT * norm(problem.x0) + _NEGLIGIBLE)


def _holds_flat_rows(source: Any, layout: Layout) -> bool:
    """Whether the source is an array or a list of vectors as long as x, and so has none of x's nesting."""
    if not isinstance(source, list | tuple):
        return not isinstance(source, Mapping)
    first = source[0] if source else None
    if isinstance(first, list | tuple):
        return len(first) == layout.size and all(np.isscalar(entry) for entry in first)
    shapes = {getattr(point, "shape", None) for point in source}
    return shapes == {(layout.size,)}


def _from_nesting(source: Any, problem: Objective) -> Array:
    """A list of points or, failing that, one nesting of stacked arrays, as `jax.lax.scan` returns it."""
    readings, faults = [], []
    for read in (_listed, _stacked):
        try:
            readings.append(read(source, problem.layout))
        except InputError as fault:
            faults.append(fault)
    if not readings:
        raise faults[-1] if isinstance(source, Mapping) else faults[0]
    return next((points for points in readings if _is_start(points[0], problem)), readings[0])


def _listed(source: Any, layout: Layout) -> Array:
    if isinstance(source, Mapping) or not source:
        raise InputError("iterates must be a list of points, with x0 first.")
    points = [layout.flatten(_wanted_keys(point, layout), f"iterates[{k}]") for k, point in enumerate(source)]
    return finite_array(points, "iterates")


def _wanted_keys(point: Any, layout: Layout) -> Any:
    """A model's `state_dict` also holds buffers and frozen weights, which are no part of x."""
    if isinstance(point, Mapping) and layout.parts is not None and layout.parts.keys() <= point.keys():
        return {key: point[key] for key in layout.parts}
    return point


def _stacked(source: Any, layout: Layout, what: str = "iterates") -> Array:
    if layout.parts is None:
        return _as_rows(finite_array(source, what), layout, what)
    if layout.container is dict:
        fits = isinstance(source, Mapping) and layout.parts.keys() <= source.keys()
    else:
        fits = isinstance(source, list | tuple) and len(source) == len(layout.parts)
    if not fits:
        raise InputError(f"{what} must be nested as x0 is, {layout}, with time as the first axis of each array.")
    blocks = [_stacked(source[key], part, f"{what}[{key!r}]") for key, part in layout.parts.items() if part.size]
    if len({len(block) for block in blocks}) > 1:
        raise InputError(f"The arrays of {what} differ in their first axis. Each needs one entry for each k.")
    return np.hstack(blocks)


def _as_rows(array: Array, layout: Layout, what: str) -> Array:
    """Each point may be flat, or shaped as x is. One that is shaped otherwise, as a transpose is, would be jumbled."""
    if not array.ndim or not len(array) or array[0].size != layout.size:
        raise InputError(f"{what} has shape {array.shape}, but needs one row of {layout.size} numbers for each k.")
    found, wanted = ([size for size in shape if size != 1] for shape in (array.shape[1:], layout.shape))
    if len(found) > 1 and len(wanted) > 1 and found != wanted:
        raise InputError(f"The points of {what} have shape {array.shape[1:]}, but x0 has shape {layout.shape}.")
    return array.reshape(len(array), layout.size)


def _from_rows(source: Any, problem: Objective) -> Array:
    layout = problem.layout
    if isinstance(source, list | tuple) and any(hasattr(point, "detach") for point in source):
        # These are tensors, which NumPy may not be able to stack.
        source = [finite_array(point, "An iterate") for point in source]
    array = finite_array(source, "iterates")
    if isinstance(source, tuple) and array.ndim > 1 and array.swapaxes(0, 1).shape[1:] == layout.shape:
        # x0 may be a tuple of like arrays, and this the tuple of their histories.
        is_list_of_points = array[0].size == layout.size and _is_start(array[0].ravel(), problem)
        array = array if is_list_of_points else array.swapaxes(0, 1)
    return _in_our_order(_as_rows(array, layout, "iterates"), problem)


def _in_our_order(points: Array, problem: Objective) -> Array:
    """Flat rows with a dict's entries in the order of x0, whether they came so or sorted by key, as JAX has them."""
    if problem.layout.parts is None:
        return points
    reordered = np.empty_like(points)
    reordered[:, _sorted_places(problem.layout.restore(np.arange(problem.x0.size, dtype=float)))] = points
    if np.array_equal(reordered, points):
        return points
    readings = [reading for reading in (points, reordered) if _is_start(reading[0], problem)]
    if len(readings) < 2:
        return readings[0] if readings else points
    descending = [reading for reading in readings if _begins_down_the_gradient(reading, problem)]
    if len(descending) == 1:
        return descending[0]
    raise InputError(
        f"The flat iterates may have the keys in the order of x0, {problem.layout}, or sorted, as JAX's ravel_pytree "
        "has them. Pass a list of points that are nested as x0 is, or name the columns of the file."
    )


def _sorted_places(places: Any) -> Indices:
    """The numbers in a nesting, in the order in which JAX flattens it."""
    if isinstance(places, dict):
        try:
            places = [places[key] for key in sorted(places)]
        except TypeError:  # keys that cannot be sorted, and which JAX therefore cannot have flattened
            places = list(places.values())
    if isinstance(places, list | tuple):
        return np.concatenate([np.empty(0, np.intp), *map(_sorted_places, places)])
    return np.ravel(places).astype(np.intp)


def _begins_down_the_gradient(points: Array, problem: Objective) -> bool:
    """Whether the first move is along −∇f(x0), as that of gradient descent and of every momentum method is."""
    move = next((point - points[0] for point in points if np.any(point != points[0])), None)
    gradient = problem.grad(problem.x0)
    if move is None or not gradient.any():
        return False
    return bool(norm(move / norm(move) + gradient / norm(gradient)) <= _SAME_DIRECTION)


def _from_table(source: Any, problem: Objective, variables: Sequence[str]) -> Array:
    from nsa_ode.io.tabular.dataset import read_table
    from nsa_ode.io.tabular.delimited import AmbiguousHeader
    from nsa_ode.io.tabular.table import Dialect

    dialect = Dialect()
    if isinstance(source, RecordedFile):
        source, dialect = source.path, source.dialect or dialect
    try:
        points = _table_points(read_table(source, dialect), problem, variables)
    except AmbiguousHeader:
        points = _table_points(read_table(source, replace(dialect, header=True)), problem, variables)
        if _is_start(points[0], problem):
            return points
        return _table_points(read_table(source, replace(dialect, header=False)), problem, variables)
    # pandas' default header 0, 1, 2, ... is read as data if the rows below it hold whole numbers.
    is_count = len(points) > 1 and np.array_equal(points[0], np.arange(problem.x0.size))
    return _in_our_order(points[1:], problem) if is_count and not _is_start(points[0], problem) else points


def _table_points(table: Table, problem: Objective, variables: Sequence[str]) -> Array:
    from nsa_ode.io.tabular.table import to_dense

    places = {name: place for place, name in enumerate(table.names)}
    for names in _column_names(problem.layout, variables) if places else ():
        if places.keys() >= set(names):
            return to_dense(table.matrix([places[name] for name in names]))
    return _from_rows(to_dense(table.matrix()), problem)


def _column_names(layout: Layout, variables: Sequence[str]) -> Iterator[Sequence[str]]:
    """The ways in which the entries of x may be named: as a formula, a dict, or our own `to_csv` does."""
    if variables:
        yield variables
    if layout.container is dict:
        yield [name.removeprefix(".") for name in _entry_names(layout, "")]
    for prefix in ("x", "run.x"):
        yield _entry_names(layout, prefix)


def _entry_names(layout: Layout, path: str) -> list[str]:
    if layout.parts is None:
        return [path + "".join(f"[{i}]" for i in index) for index in np.ndindex(layout.shape)]
    return [name for key, part in layout.parts.items() for name in _entry_names(part, f"{path}.{key}")]


def check_recorded_iterates(method: Method, problem: PreparedProblem, points: Array, sequence: str) -> list[str]:
    """A note if the first steps of the method's `sequence` differ from the `points`. An impure step is not run."""
    if len(points) < 2 or not method.accepts(problem.objective()):
        return []
    if not problem.capabilities(method).pure:
        return ["The recorded iterates were not checked against the method, since its step is random or has a memory."]
    recorded = points[: _STEPS + 1]
    with np.errstate(all="ignore"):
        loop = PythonLoop(method, problem.objective(), problem.capabilities(method))
        batches = [states for _, states in loop.batches(loop.start(), np.arange(len(recorded)))]
    joined = {name: np.concatenate([states[name] for states in batches]) for name in batches[0]}
    computed = {name: samples for name, samples in joined.items() if samples.shape == recorded.shape}
    if sequence not in computed:
        return []
    differing = _differing_steps(computed[sequence], recorded)
    if not differing.size:
        return []
    k, info = int(differing[0]), method.describe()
    finding = (
        f"{info} cannot have made these iterates as its {sequence}: at k = {k} it lands "
        f"{norm(computed[sequence][k] - recorded[k]):.2g} from the recorded point, which moved by "
        f"{norm(recorded[k] - recorded[k - 1]):.2g}."
    )
    for name, samples in computed.items():
        if not _differing_steps(samples, recorded).size:
            return [f"{finding} They are its {name}: pass sequence={name!r} (--sequence {name})."]
    return [f"{finding} Check the method, η and the problem, unless the gradients were noisy."]


def _differing_steps(computed: Array, recorded: Array) -> Indices:
    """The steps at which the two differ by more than rounding explains."""
    travelled = np.cumsum(norm(np.diff(recorded, axis=0).T))
    allowed = _ALLOWED_FRACTION * travelled + _WRITTEN_DIGITS * norm(recorded[1:].T)
    with np.errstate(all="ignore"):
        agrees = norm((computed - recorded)[1:].T) <= allowed
    return 1 + np.flatnonzero(~agrees)
