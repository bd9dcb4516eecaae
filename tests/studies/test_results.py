"""Every kind of result is saved, exported, shown and drawn."""

import csv
import errno
import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file
from support.samples import half_square, softmax_problem

import discretizations as dz
import nsa_ode
from nsa_ode import flows, plot

AWKWARD = r"=$\bad_{ 5% [b] <i>é"
MAKERS = {
    "trajectory": lambda f: nsa_ode.solve(flows.SpeedRestart(), f, np.linspace(0, 9, 20)),
    "comparison": lambda f: nsa_ode.compare(dz.NSA(0.1), f, 30, {AWKWARD: "nsa", "_slides": "nsa-sliding"}),
    "energy": lambda f: nsa_ode.energy_study(flows.NSA(p=1, beta=0), f, np.linspace(0, 9, 20)),
    "order": lambda f: nsa_ode.order_study(dz.Nesterov(0.1), f, 10, levels=2),
    "race": lambda f: nsa_ode.race([dz.FISTA(0.1), flows.OGM()], f, 30),
    "sweep": lambda f: nsa_ode.sweep(flows.NSA(beta=0), f, grid={"p": [-1, 3], "beta": [0, 1]}, t=[0, 1]),
    "starts": lambda f: nsa_ode.sweep(dz.NSA(0.1), f, grid={"x0": [[1, 1], [0, 0]]}, steps=3),
    "scalars": lambda f: nsa_ode.compare(dz.FISTA(0.1), f, 0, keep="scalars"),
    "dict": lambda f: nsa_ode.compare(
        dz.NSA(0.1), nsa_ode.Problem(lambda x: x["a"] ** 2 + (x[7] ** 2).sum(), {"a": 1, 7: np.eye(2)}), 3
    ),
    "line": lambda f: nsa_ode.compare(dz.NSA(0.1), half_square(), 50),
}


@pytest.fixture(scope="module", params=MAKERS)
def result(request):
    problem = softmax_problem()
    problem.name = AWKWARD
    return MAKERS[request.param](problem)


def assert_same(one, other):
    if is_dataclass(one):
        assert type(one) is type(other)
        one, other = ({f.name: getattr(record, f.name) for f in fields(record)} for record in (one, other))
    if isinstance(one, dict):
        assert list(one) == list(other)
        one, other = tuple(one.values()), tuple(other.values())
    if isinstance(one, tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        assert_array_equal(one, other, strict=True)


@pytest.mark.parametrize("keep", ["all", "scalars", "points"])
@pytest.mark.parametrize("steps", [0, 7])
def test_a_saved_run_comes_back_whole(keep, steps, tmp_path):
    problem = nsa_ode.Problem(lambda x: x["a"] ** 2 + (x[7] ** 2).sum(), {"a": 1, 7: np.eye(2)})
    run = dz.iterate(dz.NSA(0.1), problem, steps, every=3, keep=keep)
    assert_same(nsa_ode.load(nsa_ode.save(run, tmp_path / "run.nc")), run)


def test_a_run_is_exported_with_a_row_for_each_iterate(tmp_path):
    path = nsa_ode.save(dz.iterate(dz.GradientDescent(0.5), half_square(), 2), tmp_path / "run.csv")
    rows = list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
    assert [(int(row["k"]), float(row["x[0]"])) for row in rows] == [(0, 1), (1, 0.5), (2, 0.25)]


def test_the_function_save_writes_what_the_method_does(result, tmp_path):
    assert nsa_ode.save(result, tmp_path / "a.nc").read_bytes() == result.save(tmp_path / "b.nc").read_bytes()


def test_a_result_without_samples_is_saved_but_makes_no_table(tmp_path):
    rate = nsa_ode.decay_rate(dz.iterate(dz.GradientDescent(0.1), half_square(), 50))
    assert_same(nsa_ode.load(nsa_ode.save(rate, tmp_path / "rate.nc")), rate)
    with pytest.raises(nsa_ode.InputError, match=r"no samples.*\.nc"):
        nsa_ode.save(rate, tmp_path / "rate.csv")


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: nsa_ode.derive(dz.GradientDescent(0.1)), "latex"),
        (lambda: "run.nc", "result first"),
        (lambda: [dz.iterate(dz.NSA(0.1), half_square(), 1)], "one by one"),
    ],
)
def test_what_cannot_be_saved_is_refused_with_a_remedy(make, remedy, tmp_path):
    with pytest.raises(nsa_ode.InputError, match=remedy):
        nsa_ode.save(make(), tmp_path / "result.nc")
    assert not list(tmp_path.iterdir())


def test_a_saved_result_comes_back_whole(result, tmp_path):
    path = result.save(tmp_path / "new" / "result.nc")
    assert_same(nsa_ode.load(path), result)
    with xarray.open_dataset(path, engine="scipy") as opened:
        assert opened.attrs["format_version"] == 1
        assert json.loads(opened.attrs["versions"])["numpy"] == np.__version__
        assert opened.equals(result.to_xarray())


def test_csv_holds_every_digit_and_no_formula(result, tmp_path):
    with result.save(tmp_path / "table.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    dataset = result.to_xarray()
    assert all(name[0].isalpha() for name in header)
    assert len(rows) == np.prod([len(axis) for axis in dataset.coords.values()])
    name = next(name for name in reversed(header) if name in dataset and dataset[name].size == len(rows))
    assert_array_equal([float(row[header.index(name)]) for row in rows], dataset[name].values.ravel())


def test_a_result_shows_and_draws_itself(result, tmp_path):
    assert "─" in repr(result)
    assert "<table>" in result._repr_html_()
    assert "<i>" not in result._repr_html_()
    figure = Figure()
    assert plot.summary(result, figure) is figure
    figure.savefig(tmp_path / "figure.svg")
    assert all(ax.get_ylabel() for ax in figure.axes)


def test_a_file_of_format_version_one_opens(softmax):
    saved = nsa_ode.load(Path(__file__).parents[1] / "comparison-v1.nc")
    fresh = nsa_ode.compare(dz.NSA(0.2), softmax, 20, ["nsa-sliding"])
    assert_allclose(saved.error["nsa-sliding"], fresh.error["nsa-sliding"], rtol=0, atol=1e-8)
    assert saved.paths["nsa-sliding"].events[0].kind == "slide"
    assert saved.departure == fresh.departure
    assert plot.overlay(saved).lines


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_an_interrupted_save_leaves_the_earlier_file_whole(tmp_path, monkeypatch, fault):
    path = nsa_ode.solve(flows.OGM(), half_square(), 1)
    before = path.save(tmp_path / "path.nc").read_bytes()

    def half_written(flat, scratch):
        scratch.write_bytes(before[:100])
        raise fault

    monkeypatch.setattr("nsa_ode.io.result.write_netcdf", half_written)
    with pytest.raises(type(fault)):
        path.save(tmp_path / "path.nc")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_files_that_are_no_results(tmp_path):
    path = nsa_ode.solve(flows.OGM(), half_square(), [0, 1]).save(tmp_path / "path.nc")
    whole = path.read_bytes()
    with netcdf_file(path, "a", mmap=False) as file:
        file.format_version = 2
    with pytest.raises(nsa_ode.InputError, match=r"format version 2.*Upgrade"):
        nsa_ode.load(path)
    for content in (b"", b"a,b\n1,2", whole[:200], whole[:-9]):
        path.write_bytes(content)
        with pytest.raises(nsa_ode.InputError, match="damaged"):
            nsa_ode.load(path)
