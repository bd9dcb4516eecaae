"""Everything that a function's result can depend on: its code, and the globals and the values that it captures.

One walk over these gives a hash, by which a compiled program or a stored result is known. Nothing is run, so a
function that counts its calls or draws random numbers is not disturbed.
"""

import builtins
import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from types import BuiltinFunctionType, CodeType, FunctionType, GenericAlias, MethodType, ModuleType, UnionType
from typing import Any, NamedTuple

import numpy as np

from discretizations.core.bytecode import CodeNames, Inferred, names_in


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# A library's code is known by its name. These compute from their arguments alone, bar the functions listed below.
_PURE_LIBRARIES = _words("""
    abc builtins cmath collections dataclasses discretizations enum fractions functools itertools jax jaxlib math
    mpmath nsa_ode numbers numpy operator _operator optax scipy sympy types typing
""")
_OTHER_LIBRARIES = sys.stdlib_module_names | {"IPython", "matplotlib", "pandas", "pytest", "sklearn", "torch", "tqdm"}
_EXTERNAL_FUNCTIONS = _words("""
    random default_rng print open input breakpoint eval exec globals __import__ id hash load loadtxt genfromtxt
    fromfile save savez savetxt debug
""")
_EXTERNAL_METHODS = _words("rvs tofile")  # of SciPy's distributions and of arrays, which may be built in the call
# These play no part once an instance exists, and the ones that a dataclass generates differ between processes.
_CONSTRUCTION = _words("""
    __init__ __post_init__ __init_subclass__ __new__ __repr__ __eq__ __hash__ __setattr__ __delattr__ __getstate__
    __setstate__ __replace__ __annotate_func__
""")
# Sweep stores hold fingerprints of our own objects, so each is hashed as it was in release 0.2: under the name that it
# had then, and without the attributes that it has gained, which all follow from the others.
_RELEASED_NAMES = {
    "CentredLogistic": "LogisticExcess",
    "CentredLogSumExp": "LogSumExpExcess",
    "DerivedClock": "Timing",
    "LinearStep": "Step",
    "LinearSteps": "Steps",
    "SymbolicClock": "Clock",
    "DataMatrix": "Operator",
    "DerivedConstants": "Findings",
    "FiniteDifferences": "Differences",
    "SolverObjective": "Prepared",
}
_NEW_ATTRIBUTES = frozenset({"operator_notation", "origin_error"})
_OUR_PACKAGES = ("discretizations", "nsa_ode")
_MAX_DEPTH = 100  # beyond any sensible nesting, and within Python's limit on recursion


_PLAIN = frozenset({type(None), bool, int, float, complex, str, Inferred, bytes, range, slice, type(Ellipsis)})


class Variables(NamedTuple):
    """Some variables of a module."""

    namespace: dict[str, Any]
    names: frozenset[str]


class Inspection(NamedTuple):
    """What a walk found. `digest` covers all that `fingerprint` does, and also what code reaches indirectly."""

    digest: str
    # It reaches something whose changes no digest shows, or that could not be put back after a trial: a source of
    # random numbers, an iterator, a clock, a file or the screen.
    is_external: bool
    catches: bool  # a function of the user's catches exceptions, and so may swallow the one that a tracer raises
    names: set[str]  # the attributes and the library functions that the code mentions
    generators: list[object]  # the sources of random numbers that it holds
    objects: list[object]  # all that a call could change in place
    caches: list[object]  # the values of the user's cached properties, which the digest leaves out


def inspected(value: object, *, with_data: bool = True, ignoring: object = None) -> Inspection:
    """Walk over `value`, bar the object `ignoring`. Without data, the digest leaves out the entries of arrays."""
    walk = _Walk(with_data, ignoring)
    walk.visit(value)
    walk.visit_indirect()
    digest = walk.hash.hexdigest()
    return Inspection(digest, walk.is_external, walk.catches, walk.names, walk.generators, walk.objects, walk.caches)


def fingerprint(value: object) -> str:
    """A digest of data, of an object, or of a function with all that it captures.

    Every process finds the same. Sweep stores hold these, so what is hashed here must never change.
    """
    walk = _Walk(with_data=True, ignoring=None)
    walk.visit(value)
    return walk.hash.hexdigest()


def is_constant(value: object) -> bool:
    """Whether this is an object of ours that holds nothing but numbers and strings, and so runs no code of a user's."""
    is_ours = type(value).__module__.partition(".")[0] in _OUR_PACKAGES and hasattr(value, "__dict__")
    return is_ours and all(type(item) in _PLAIN for item in vars(value).values())


def is_library(module: str) -> bool:
    package = module.partition(".")[0]
    return package in _PURE_LIBRARIES or package in _OTHER_LIBRARIES


class _Walk:
    """A depth-first traversal of an object graph, which hashes it and collects the fields of an `Inspection`."""

    def __init__(self, with_data: bool, ignoring: object) -> None:
        self.hash, self.with_data, self._ignoring = hashlib.sha256(), with_data, ignoring
        self.is_external = self.catches = False
        self.names: set[str] = set()
        self.generators: list[object] = []
        self.objects: list[object] = []
        self.caches: list[object] = []
        self._path: list[int] = []  # the objects that are being visited, so that a cycle ends
        self._done: dict[int, tuple[int, object]] = {}  # functions and classes, held so that no id is used again
        self._indirect: list[object] = []
        self._owners: dict[int, object] = {}
        self._modules: dict[str, ModuleType] = {}  # the user's own

    def visit_indirect(self) -> None:
        """Local imports, globals that are only written, and attributes that another function may read or set."""
        seen: set[tuple[str, str]] = set()
        while True:
            for module in list(self._modules.values()):
                names = sorted(name for name in self.names & vars(module).keys() if (module.__name__, name) not in seen)
                seen.update((module.__name__, name) for name in names)
                self._indirect.extend(vars(module)[name] for name in names)
                self.objects.append(Variables(vars(module), frozenset(self.names)))
            if not self._indirect:
                return
            waiting, self._indirect = self._indirect, []
            self._all(*waiting)

    def _later(self, owner: object, *values: object) -> None:
        """Visit what `owner` holds after the part that `fingerprint` covers, and only once."""
        if id(owner) not in self._owners:
            self._owners[id(owner)] = owner
            self._indirect.extend(values)

    def note(self, *texts: object) -> None:
        """Add these to the hash."""
        self.hash.update(repr(texts).encode(errors="backslashreplace"))

    def visit(self, value: Any) -> None:
        if type(value) in _PLAIN:
            self.note(value)
        elif value is self._ignoring:
            self.note(None)
        elif id(value) in self._done:
            self.note("again", self._done[id(value)][0])
        elif id(value) in self._path:
            self.note("cycle", self._path.index(id(value)))
        elif len(self._path) > _MAX_DEPTH:
            self.is_external = True
        else:
            self.objects.append(value)
            if isinstance(value, FunctionType | type):
                self._done[id(value)] = len(self._done), value
            self._path.append(id(value))
            self._dispatch(value)
            self._path.pop()

    def _all(self, *values: object) -> None:
        self.note(len(values))
        for value in values:
            self.visit(value)

    def _dispatch(self, value: Any) -> None:
        if isinstance(value, tuple | list | Mapping) and not is_library(type(value).__module__):
            self._later(value, type(value), *getattr(value, "__dict__", {}).values())
        if isinstance(value, np.ndarray | np.generic):
            self._array(value)
        elif isinstance(value, tuple | list):
            self._all(*value)
        elif isinstance(value, Mapping):
            self._all(*value.keys(), *value.values())
        elif isinstance(value, set | frozenset):
            self._all(*sorted(value, key=fingerprint))
        elif isinstance(value, FunctionType):
            self._function(value)
        elif isinstance(value, CodeType):
            self.note(value.co_code, value.co_names)
            self._all(*value.co_consts)
        elif isinstance(value, ModuleType):
            if not self._is_library(value.__name__, ""):
                self._modules[value.__name__] = value
        elif isinstance(value, type):
            self._class(value)
        else:
            self._instance(value)

    def _array(self, array: Any) -> None:
        self.note(array.dtype.str, array.shape)
        if hasattr(array, "mask"):
            self._all(np.ma.getmaskarray(array), np.asarray(array))
        elif array.dtype.hasobject:
            self._all(*array.ravel())
        elif self.with_data:
            self.hash.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)

    def _is_library(self, module: str, name: str) -> bool:
        """Whether `name` belongs to a library, in which case it is noted by that name and not looked into."""
        if not is_library(module):
            return False
        parts = module.split(".")
        if parts[0] in _OUR_PACKAGES:
            name = ".".join(_RELEASED_NAMES.get(word, word) for word in name.split("."))
        self.note(parts[0], name)
        self.names.add(name)
        if parts[0] not in _PURE_LIBRARIES or "random" in parts or name in _EXTERNAL_FUNCTIONS:
            self.is_external = True
        return True

    def _function(self, function: FunctionType) -> None:
        code, captured = function.__code__, dict(_closure(function))
        if self._is_library(function.__globals__.get("__name__", ""), code.co_qualname):
            self._all(*captured.values())  # what jax.grad returns holds the user's function
            return
        mentioned = names_in(code)
        for name in mentioned.globals_read:
            captured[name] = function.__globals__.get(name, getattr(builtins, name, None))
        defaults = zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False)
        captured |= dict(defaults) | (function.__kwdefaults__ or {})
        self._note_reach(function, mentioned, captured)
        settings = {name: value for name, value in vars(function).items() if name in mentioned.attributes}
        self._all(code, captured, settings)
        for value in captured.values():
            if isinstance(value, ModuleType):
                self._module(value, mentioned.attributes, set())

    def _note_reach(self, function: FunctionType, mentioned: CodeNames, captured: dict[str, object]) -> None:
        """What a function of the user's can reach beyond the values that it captures."""
        self.catches |= mentioned.catches
        self.names.update(name for _, name in mentioned.paths)
        self.objects.append(Variables(function.__globals__, mentioned.globals_written))
        self._indirect.extend(function.__globals__.get(name) for name in sorted(mentioned.globals_written))
        self._indirect.extend(vars(function).values())
        self._indirect.extend(sys.modules.get(name) for name in sorted(mentioned.imports))
        if any(name not in sys.modules and name.partition(".")[0] not in _PURE_LIBRARIES for name in mentioned.imports):
            self.is_external = True  # a module that has not been loaded yet cannot be looked into
        for variable, name in mentioned.paths:
            module = captured.get(variable)
            of_library = is_library(module.__name__) if isinstance(module, ModuleType) else False
            may_be_imported = bool(mentioned.imports) and variable not in captured
            if name in _EXTERNAL_METHODS or (name in _EXTERNAL_FUNCTIONS and (of_library or may_be_imported)):
                self.is_external = True

    def _module(self, module: ModuleType, attributes: tuple[str, ...], seen: set[str]) -> None:
        """Of a module of the user's, such as one of settings, whatever the code may read."""
        if module.__name__ in seen or self._is_library(module.__name__, ""):
            return
        for name in attributes:
            member = vars(module).get(name)
            self.visit(member)
            if isinstance(member, ModuleType):
                self._module(member, attributes, seen | {module.__name__})

    def _class(self, kind: type) -> None:
        if self._is_library(kind.__module__, kind.__qualname__):
            return
        self._all(*kind.__bases__)
        for name, member in sorted(vars(kind).items()):
            is_special = name.startswith("__") or name == "_abc_impl"
            if not is_special or (isinstance(member, FunctionType) and name not in _CONSTRUCTION):
                self._all(name, member)

    def _instance(self, value: Any) -> None:
        kind = type(value)
        if isinstance(value, MethodType):
            self._all(value.__func__, value.__self__)
        elif isinstance(value, BuiltinFunctionType):
            self._is_library(value.__module__ or "builtins", value.__name__)
            self.visit(value.__self__)
        elif kind in (GenericAlias, UnionType) or kind.__module__ == "typing":  # an annotation
            self.note(str(value))
        elif isinstance(value, np.ufunc):
            self.note(value.__name__)
        elif isinstance(value, partial):
            self._all(value.func, value.args, value.keywords)
        elif isinstance(value, property):
            self.visit(value.fget)
        elif isinstance(value, cached_property):
            self.visit(value.func)
        elif hasattr(kind, "tocoo"):
            self._sparse(value)
        elif hasattr(kind, "__array__") and hasattr(kind, "dtype"):
            self._foreign_array(value)
        elif hasattr(kind, "to_numpy") and hasattr(kind, "columns"):
            self._all(list(value.columns), value.to_numpy())
        elif callable(value) and "__wrapped__" in dir(value):  # as by jax.jit, staticmethod or functools.cache
            self.visit(value.__wrapped__)
            if not is_library(kind.__module__):  # a decorator of the user's, which may hold a counter
                self._later(value, kind, *getattr(value, "__dict__", {}).values())
        else:
            if isinstance(value, Iterator):
                self.is_external = True
            if "random" in kind.__module__.split("."):
                self.generators.append(value)
            self._all(kind, self._contents(value))

    def _sparse(self, sparse: Any) -> None:
        """In one canonical form, since SciPy sorts a matrix's entries in place when it sees fit."""
        if self.with_data:
            matrix = sparse.tocsr(copy=True)
            matrix.sum_duplicates()
            self._all(matrix.shape, matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64))

    def _foreign_array(self, array: Any) -> None:
        """An array of JAX, PyTorch or pandas."""
        try:
            self.visit(np.asarray(array.detach() if hasattr(array, "detach") else array))
        except TypeError:  # a tracer or a random key, which shows no numbers
            self.note(str(array))

    def _contents(self, value: Any) -> object:
        """An object's attributes less its caches, or else what it would be pickled as."""
        if getattr(value, "__dict__", None):
            own = own_attributes(value)
            if not is_library(type(value).__module__):
                self.caches.extend(item for name, item in vars(value).items() if name not in own)
            elif type(value).__module__.partition(".")[0] in _OUR_PACKAGES:
                own = {name: item for name, item in own.items() if name not in _NEW_ATTRIBUTES}
            return dict(sorted(own.items()))
        try:
            recipe = value.__reduce_ex__(2)
        except Exception:  # a lock or an open file refuses in a way of its own
            self.is_external = True
            return None
        if isinstance(recipe, str):
            return recipe
        return [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]


def own_attributes(value: object) -> dict[str, object]:
    """An object's attributes, less what a `cached_property` has left there."""
    kind = type(value)
    return {name: item for name, item in vars(value).items() if not isinstance(getattr(kind, name, 0), cached_property)}


def _closure(function: FunctionType) -> Iterator[tuple[str, object]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not yet assigned
            continue
