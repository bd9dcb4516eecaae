"""The shape of the code base: no import cycle, few files, one meaning for a name, and nothing prepared twice."""

import ast
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import numpy as np
import pytest

import discretizations as dz
import nsa_ode
from discretizations.core.capabilities import Capabilities
from nsa_ode.problems.definition import Definition

ROOT = Path(__file__).parents[1]
MAX_FILES = 270
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for package in ("nsa_ode", "discretizations")
    for path in sorted((ROOT / package).rglob("*.py"))
}


def imports_of(tree):
    """The modules of ours that a file imports, inside functions and for type checking too."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found.update(name if name in TREES else node.module for name in names)
    return found & TREES.keys()


def require_no_cycle(trees):
    # `nsa_ode` itself imports nothing as it loads: it names each export for the type checker, and fetches it on use.
    TopologicalSorter({name: imports_of(tree) for name, tree in trees.items() if name != "nsa_ode"}).prepare()


def test_no_module_imports_itself_by_any_route():
    require_no_cycle(TREES)
    with pytest.raises(CycleError):
        require_no_cycle(TREES | {"discretizations.core.arrays": ast.parse("def f(): import discretizations.run")})


def test_the_files_stay_few():
    assert len(TREES) <= MAX_FILES


def test_a_public_class_name_has_one_meaning():
    """A flow and the method that it models may have one name, such as `flows.NSA` and `methods.NSA`."""
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(module)
    paired = set(nsa_ode.flows.__all__) & set(dz.__all__)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1 and name not in paired} == {}


def test_one_compare_prepares_its_problem_and_each_hook_once(monkeypatch):
    problem = nsa_ode.Problem(lambda x: np.cosh(x).sum(), [1.0, -2.0], grad=np.sinh)
    method = nsa_ode.from_step(lambda k, s, f, eta: {"x": s["x"] - eta * f.grad(s["x"])}, 0.01, momentum=False)
    own = nsa_ode.flows.from_rhs(lambda t, x, f: -f.grad(x), name="own")
    counts, refreshed, construct = Counter(), Definition.refreshed, Capabilities.__init__

    def counted_refresh(definition):
        counts["problem"] += 1
        return refreshed(definition)

    def counted_construction(capabilities, dynamics, objective):
        counts[dynamics.describe().name] += 1
        construct(capabilities, dynamics, objective)

    monkeypatch.setattr(Definition, "refreshed", counted_refresh)
    monkeypatch.setattr(Capabilities, "__init__", counted_construction)
    nsa_ode.compare(method, problem, 50, [own, "gradient-flow", "speed-restart", "derived"])
    assert counts == dict.fromkeys(["problem", "custom", "own", "gradient-flow", "speed-restart", "derived"], 1)
