"""Calling a user's function without side effects: copy what it can change, call it, compare, and restore."""

from collections.abc import Callable, Iterator, MutableMapping, MutableSequence, MutableSet
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

from discretizations.core.fingerprint import Variables, inspected, is_constant, is_library

Undo = Callable[[], object]


class Snapshot:
    """The state of all that `value` captures, bar the object `ignoring`.

    As a context manager it undoes whatever the block changed, and `changed` then says whether there was anything.
    `is_external` says that the code also reaches state that cannot be copied, such as a file or a random generator.
    """

    def __init__(self, value: object, ignoring: object = None) -> None:
        self.is_external = self.changed = False
        self._undo: list[Undo] = []
        if is_constant(value):
            return
        found = inspected(value, ignoring=ignoring)
        if found.caches:  # filling a cached property is no change, but changing what it holds is one
            value = (value, found.caches)
            found = inspected(value, ignoring=ignoring)
        self._value, self._ignoring, self._digest = value, ignoring, found.digest
        self._undo = [undo for one in {id(one): one for one in found.objects}.values() for undo in _saved(one)]
        self.is_external = found.is_external

    def has_changed(self) -> bool:
        return bool(self._undo) and inspected(self._value, ignoring=self._ignoring).digest != self._digest

    def restore(self) -> None:
        for undo in self._undo:
            undo()

    def __enter__(self) -> "Snapshot":
        return self

    def __exit__(self, *exception: object) -> None:
        self.changed = self.has_changed()
        if self.changed:
            self.restore()


def is_pure(value: object, call: Callable[[], object], ignoring: object = None) -> bool:
    """Whether `call`, which runs the functions in `value`, is seen to change nothing and to give one result.

    Code that reaches outside what a snapshot holds is not called, and counts as impure.
    """
    if is_constant(value):
        return True
    with Snapshot(value, ignoring) as before:
        if before.is_external:
            return False
        first = _outcome(call)
        with Snapshot(value, ignoring) as between:  # it also holds the caches that the first call filled
            second = _outcome(call)
        if between.changed:
            before.restore()
    return first == second and not (before.changed or between.changed)


def _outcome(call: Callable[[], object]) -> str | None:
    """A digest of the result, or None if the call raises."""
    try:
        with np.errstate(all="ignore"):
            return inspected(call()).digest
    except Exception:  # a fault of the user's code shows in the real run
        return None


def _saved(value: Any) -> Iterator[Undo]:
    """The steps that give one object its present contents again. Whatever it refers to is saved on its own."""
    if isinstance(value, Variables):
        held = {name: value.namespace[name] for name in value.names & value.namespace.keys()}
        yield partial(_restore_names, value.namespace, value.names, held)
        return
    if isinstance(value, ModuleType):
        return
    if isinstance(value, type):
        if not is_library(value.__module__):
            yield partial(_restore_class, value, dict(vars(value)))
        return
    if isinstance(value, FunctionType):
        for cell in value.__closure__ or ():
            yield from _saved_cell(cell)
    yield from _saved_contents(value)
    if isinstance(getattr(value, "__dict__", None), dict):
        yield partial(_restore_mapping, vars(value), dict(vars(value)))
    for kind in type(value).__mro__:
        if "__slots__" in vars(kind) and not is_library(kind.__module__):
            slots = (name for name, member in vars(kind).items() if isinstance(member, MemberDescriptorType))
            yield from (partial(object.__setattr__, value, n, getattr(value, n)) for n in slots if hasattr(value, n))


def _saved_cell(cell: CellType) -> Iterator[Undo]:
    with suppress(ValueError):  # not yet assigned
        yield partial(setattr, cell, "cell_contents", cell.cell_contents)


def _saved_contents(value: Any) -> Iterator[Undo]:
    if isinstance(value, np.ndarray):
        if value.flags.writeable:
            yield partial(np.copyto, value, value.copy())
    elif isinstance(value, MutableMapping):
        yield partial(_restore_mapping, value, dict(value))
    elif isinstance(value, MutableSequence | MutableSet):
        yield partial(_restore_items, value, list(value))
    elif hasattr(type(value), "tocoo"):  # a sparse matrix
        yield from (undo for part in vars(value).values() for undo in _saved_contents(part))
    elif hasattr(type(value), "iloc"):  # a table or a column of pandas
        yield partial(value.iloc.__setitem__, slice(None), value.copy())


def _restore_names(namespace: dict[str, Any], names: frozenset[str], held: dict[str, Any]) -> None:
    for name in names - held.keys():
        namespace.pop(name, None)
    namespace.update(held)


def _restore_class(kind: type, held: dict[str, Any]) -> None:
    for name in vars(kind).keys() - held.keys():
        delattr(kind, name)
    for name, member in held.items():
        if vars(kind).get(name) is not member:
            setattr(kind, name, member)


def _restore_mapping(mapping: MutableMapping[Any, Any], held: dict[Any, Any]) -> None:
    if list(mapping) != list(held):
        mapping.clear()
    for key, item in held.items():
        mapping[key] = item


def _restore_items(items: MutableSequence[Any] | MutableSet[Any], held: list[Any]) -> None:
    while items:
        items.pop()
    if isinstance(items, MutableSet):
        items |= set(held)
    else:
        items.extend(held)
