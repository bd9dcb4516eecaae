"""Where a result is written, and what its file can hold."""

import csv
import os
import stat
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

import nsa_ode
from nsa_ode.io import Result
from nsa_ode.io.result import read_netcdf

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and names that are bytes")
Layer = namedtuple("Layer", "W b")


@dataclass(frozen=True, repr=False)
class Sample(Result):
    coords: dict
    value: object

    def _axes(self):
        return self.coords


PLAIN = Sample({"t": np.arange(3.0)}, np.ones(3))


def reloaded(result, path):
    return read_netcdf(result.save(path), {"Sample": Sample})


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
@pytest.mark.parametrize("name", ["x.nc", "x.csv"])
def test_saving_over_a_file_keeps_its_mode(tmp_path, name, mode):
    (tmp_path / name).touch()
    (tmp_path / name).chmod(mode)
    saved = PLAIN.save(tmp_path / name).stat()
    assert saved.st_size
    assert stat.S_IMODE(saved.st_mode) == mode


@posix
def test_a_link_is_followed_and_a_pipe_is_left_alone(tmp_path):
    (tmp_path / "latest.nc").symlink_to("runs/first")
    assert reloaded(PLAIN, tmp_path / "latest.nc").value.tolist() == [1, 1, 1]
    assert (tmp_path / "latest.nc").is_symlink()
    assert (tmp_path / "runs" / "first").is_file()
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(nsa_ode.Error, match="a pipe"):
        PLAIN.save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    assert [PLAIN.save("~/x.nc"), PLAIN.to_csv("~/x.csv")] == [tmp_path / "home" / name for name in ("x.nc", "x.csv")]
    assert read_netcdf("~/x.nc", {"Sample": Sample}).value.size == 3
    assert not (tmp_path / "~").exists()


def test_any_nesting_comes_back_in_its_own_containers(tmp_path):
    x = [Layer(np.ones((3, 2, 2)), np.zeros((3, 5))), {("a", 1): (np.arange(3.0),), "γ": [], "Γ": np.full(3, 2**40)}]
    loaded = reloaded(Sample(PLAIN.coords, x), tmp_path / "x.nc").value
    assert repr(loaded) == repr(x)


@pytest.mark.parametrize("axis", ["γ", "步", "_a", "value", "k"])
def test_an_axis_may_have_any_name(tmp_path, axis):
    result = Sample({axis: np.array([0.5, 2.0]), "gamma": np.array(["fixed", "free"])}, np.arange(4.0).reshape(2, 2))
    loaded = reloaded(result, tmp_path / "x.nc")
    assert repr(loaded.coords) == repr(result.coords)
    assert_array_equal(loaded.value, result.value)
    dataset = result.to_xarray()
    name = "value_" if axis == "value" else "value"
    assert dataset[name].sel({axis: 2.0, "gamma": "fixed"}) == 2
    with result.to_csv(tmp_path / "x.csv").open(encoding="utf-8") as file:
        assert list(csv.DictReader(file))[2] == {axis: "2.0", "gamma": "fixed", name: "2.0"}
    with xarray.open_dataset(tmp_path / "x.nc", engine="scipy") as opened:
        assert_array_equal(opened[name], result.value)


def test_a_label_in_any_script_is_kept_in_headings(tmp_path):
    labels = ["поток", "метод", "步长", "गति", "größe", "мой шаг", "мой_шаг", "γ", "my flow"]
    headings = ["поток", "метод", "步长", "गति", "größe", "мой_шаг", "мой_шаг_", "gamma", "my_flow"]
    result = Sample(PLAIN.coords, {label: np.full(3, float(i)) for i, label in enumerate(labels)})
    with result.to_csv(tmp_path / "x.csv").open(encoding="utf-8") as file:
        first = next(csv.DictReader(file))
    assert [float(first[f"value.{heading}"]) for heading in headings] == list(range(len(labels)))
    with xarray.open_dataset(result.save(tmp_path / "x.nc"), engine="scipy") as opened:
        for dataset in (opened, result.to_xarray()):
            (found,) = dataset.filter_by_attrs(long_name="value.步长").values()
            assert found.values.tolist() == [2, 2, 2]


def test_an_array_beyond_the_format_is_refused_with_the_remedy(tmp_path):
    huge = Sample(PLAIN.coords, np.broadcast_to(0.0, (3, 10**8)))
    with pytest.raises(nsa_ode.InputError, match="every="):
        huge.save(tmp_path / "x.nc")
    assert not list(tmp_path.iterdir())
