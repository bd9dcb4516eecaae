"""What each release wrote to disk still opens, and its stores resume."""

import json
import shutil
import sys
from dataclasses import dataclass, is_dataclass
from importlib.util import module_from_spec, spec_from_file_location

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from released import cases
from scipy.io import netcdf_file
from support.samples import softmax_problem
from support.sweeping import computed_members, in_this_process  # noqa: F401 (a fixture)

import discretizations as dz
import nsa_ode
from discretizations.core.fingerprint import fingerprint
from nsa_ode import plot


def imported(name, path):
    spec = spec_from_file_location(name, path)
    sys.modules[name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


second = imported("cases_of_0_2", cases.FOLDER / "0.2" / "cases.py")
captured = imported("captured_in_0_2", second.FOLDER / "captured.py")
FILES = {f"0.1-{name}": cases.FOLDER / f"{name}.nc" for name in cases.RESULTS}
FILES |= {f"0.2-{name}": second.FOLDER / f"{name}.nc" for name in second.RESULTS}
SAME_BYTECODE = pytest.mark.skipif(
    sys.version_info[:2] != second.PYTHON, reason="a store knows the user's code by its bytecode"
)


def assert_holds(node, written, arrays):
    """`node` has all that the file's manifest lists, as read here without the library."""
    if not isinstance(written, dict):
        assert_array_equal(node, written)
    elif "record" in written:
        assert is_dataclass(node) and type(node).__name__ == written["record"]
        for name, child in written["fields"].items():
            assert_holds(getattr(node, name), child, arrays)
    elif "dict" in written:
        assert list(node) == [key for key, _ in written["dict"]]
        for key, child in written["dict"]:
            assert_holds(node[key], child, arrays)
    elif "tuple" in written:
        for item, child in zip(node, written["tuple"], strict=True):
            assert_holds(item, child, arrays)
    else:
        assert (node.dtype.name, list(node.shape)) == (written["dtype"], written["shape"])
        assert not node.size or np.array_equal(node, arrays[written["array"]], equal_nan=True)


@pytest.mark.parametrize("name", FILES)
def test_a_saved_file_opens_whole_and_shows_itself(name, tmp_path):
    path = FILES[name]
    with netcdf_file(path, mmap=False) as file:
        manifest, arrays = json.loads(file.manifest), {key: value.data for key, value in file.variables.items()}
    result = nsa_ode.load(path)
    assert_holds(result, manifest, arrays)
    assert_holds(nsa_ode.load(result.save(tmp_path / "again.nc")), manifest, arrays)
    assert "─" in repr(result) and plot.summary(result, Figure()).axes


def copy_of(name, tmp_path):
    return shutil.copytree(cases.FOLDER / f"store-{name}", tmp_path / "store")


def resumed(store, **arguments):
    with pytest.warns(nsa_ode.AccuracyWarning, match="begun by nsa-ode 0.1"), computed_members() as computed:
        return nsa_ode.sweep(**arguments, store=store), sorted(computed)


@pytest.mark.parametrize("name", cases.STORES)
def test_a_store_resumes_with_a_warning(name, tmp_path):
    store, arguments = copy_of(name, tmp_path), cases.STORES[name]()
    table, computed = resumed(store, **arguments)
    assert computed == [1, 3] and not table.failures and "0.1" in table.notes[0]
    assert table.backend == json.loads((store / "sweep.json").read_text())["backend"]
    fresh = nsa_ode.sweep(**arguments)
    for quantity in ("x", "gap", "value"):
        assert_allclose(getattr(table, quantity), getattr(fresh, quantity), rtol=1e-6, atol=1e-9)
    assert resumed(store, **arguments)[1] == []


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("flow", {"rtol": 1e-8}, "tolerances"),
        ("flow", {"problem": nsa_ode.problems.quadratic(np.eye(2), x0=[2, 1.5])}, "the problem"),
        ("penalty", {"problem": cases.lasso(0.3)}, "the problem"),
        ("own-method", {"base": dz.from_step(lambda k, s, f, eta: s, 0.01, variables=("x", "before"))}, "function"),
    ],
)
def test_a_store_still_refuses_another_sweep(name, change, cause, tmp_path):
    store = copy_of(name, tmp_path)
    with pytest.raises(nsa_ode.InputError, match=f"different settings .*{cause}"):
        nsa_ode.sweep(**cases.STORES[name]() | change, store=store)
    assert resumed(store, **cases.STORES[name]())[1] == [1, 3]


def test_the_stored_gaps_give_away_what_the_old_probes_miss(tmp_path):
    store, arguments = copy_of("flow", tmp_path), cases.STORES["flow"]()
    with np.load(store / "chunk-0000000.npz") as file:
        entries = dict(file)
    np.savez(store / "chunk-0000000.npz", **entries | {"gap": entries["gap"] + 0.01})  # as from a wrong f⋆
    with pytest.raises(nsa_ode.InputError, match="f⋆"):
        nsa_ode.sweep(**arguments, store=store)


def test_once_resumed_a_store_knows_its_sweep_by_digest(tmp_path):
    store, arguments = copy_of("flow", tmp_path), cases.STORES["flow"]()
    resumed(store, **arguments)
    nudged = nsa_ode.problems.log_sum_exp(cases.A, cases.B, l2=0.05 + 1e-15, x0=[2, 1.5])
    with pytest.raises(nsa_ode.InputError, match="the problem"):
        nsa_ode.sweep(**arguments | {"problem": nudged}, store=store)


def test_a_parameter_that_the_store_lacks_had_its_default(tmp_path):
    @dataclass(frozen=True)
    class Grown(dz.FISTA):
        name = "fista"
        takes = "composite"
        later: float = 10.0

    store, arguments = copy_of("penalty", tmp_path), cases.STORES["penalty"]()
    with pytest.raises(nsa_ode.InputError, match="flow or method"):
        nsa_ode.sweep(**arguments | {"base": Grown(0.1, later=3)}, store=store)
    assert resumed(store, **arguments | {"base": Grown(0.1)})[1] == [1, 3]


def test_a_member_that_ran_out_of_memory_is_computed_again(tmp_path):
    store, arguments = copy_of("method", tmp_path), cases.STORES["method"]()
    np.savez(store / "chunk-0000001.npz", members=[1], remarks=json.dumps([{1: "MemoryError()"}, []]))
    table, computed = resumed(store, **arguments | {"problem": softmax_problem()})
    assert computed == [1, 3] and not table.failures


@pytest.mark.parametrize(
    "name", [*second.LIBRARY_SWEEPS, *(pytest.param(name, marks=SAME_BYTECODE) for name in second.OWN_SWEEPS)]
)
def test_a_store_known_by_digests_resumes(name, tmp_path):
    store = shutil.copytree(second.FOLDER / f"store-{name}", tmp_path / "store")
    finished = []
    for path in store.glob("chunk-*"):
        with np.load(path) as chunk:
            finished += chunk["members"].tolist()
    with computed_members() as computed:
        table = nsa_ode.sweep(**second.arguments_of(name), store=store)
    assert len(computed) == 2
    assert sorted(computed + finished) == [0, 1, 2, 3]
    assert not table.failures
    fresh = nsa_ode.sweep(**second.arguments_of(name))
    for quantity in ("x", "gap", "value"):
        assert_allclose(getattr(table, quantity), getattr(fresh, quantity), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", second.PROBLEMS)
def test_a_problem_of_the_library_keeps_its_digests(name):
    stored = json.loads((second.FOLDER / "digests.json").read_text(encoding="utf-8"))
    assert second.PROBLEMS[name]().digests() == stored[name]


@SAME_BYTECODE
@pytest.mark.parametrize("name", captured.OBJECTS)
def test_an_object_that_a_function_captures_keeps_its_digest(name):
    stored = json.loads((second.FOLDER / "captured.json").read_text(encoding="utf-8"))
    assert fingerprint(captured.OBJECTS[name]()) == stored[name]


@SAME_BYTECODE
def test_a_store_known_by_digests_sees_a_changed_global(tmp_path, monkeypatch):
    store = shutil.copytree(second.FOLDER / "store-from-step", tmp_path / "store")
    monkeypatch.setitem(second.SETTINGS, "momentum", 0.5 + 1e-15)
    with pytest.raises(nsa_ode.InputError, match="a function or what it holds"):
        nsa_ode.sweep(**second.arguments_of("from-step"), store=store)
