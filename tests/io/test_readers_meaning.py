"""Data keep their meaning on the way in: masks, indexes, triangles, types, and whatever was decided for the user."""

import io
import os
import sys
import tracemalloc
from datetime import datetime
from decimal import Decimal
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat
from support.reading import read_dataset, read_matrix

from discretizations import InputError
from nsa_ode import problems
from nsa_ode.io.tabular import delimited, source

FRAME = pd.DataFrame({"u": [1, 2, 3], "y": [2, 5, 5]})


@pytest.fixture
def file(tmp_path):
    def write(content, name="data"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def notes(problem):
    return " ".join(problem.describe().notes)


@pytest.mark.parametrize("target", [FRAME.y, FRAME.y[::-1], FRAME[["y"]], FRAME.y.to_numpy(), FRAME.y.rename("other")])
def test_a_target_that_is_a_column_is_no_feature(target):
    fit = problems.load(FRAME, "least-squares", target=target)
    assert fit.n == 1
    assert fit.f_star == pytest.approx(27 / 28)
    assert "equals the column 'y'" in notes(fit)


def test_a_series_is_paired_by_its_index():
    y = pd.Series([30, 10, 20, 99], index=[2, 0, 1, 7])
    assert read_dataset(FRAME, target=y).y.tolist() == [10, 20, 30]
    with pytest.raises(InputError, match=r"index.*to_numpy"):
        read_dataset(FRAME, target=pd.Series([1, 2, 3], index=[1, 2, 3]))
    assert "stays a feature" in " ".join(read_dataset(FRAME, target=np.log(FRAME.y)).notes)


def test_a_masked_row_is_left_out():
    A, b = np.c_[np.arange(5.0), np.ones(5)], np.ma.masked_equal([1, 3, -999, 7, 9], -999)
    assert_allclose(problems.least_squares(A, b).x_star, [2, 1])
    A[2, 0] = -999
    assert_allclose(problems.least_squares(np.ma.masked_equal(A, -999), b.filled(0)).x_star, [2, 1])


def test_a_masked_entry_of_a_matrix_is_unobserved():
    masked = np.ma.masked_equal([[1.0, 2.0], [3.0, -999.0]], -999)
    fit = problems.matrix_completion(masked, nuclear=0.1).objective()
    assert fit.grad(np.zeros(4)).tolist() == [-2, -4, -6, 0]


@pytest.mark.parametrize("named", [dict, pd.Series])
def test_a_start_with_names_is_paired_by_them(named):
    assert problems.formula("x^2 + 2y^2", named({"y": 1, "x": 9})).x0.tolist() == [9, 1]
    fit = problems.load(FRAME, "least-squares", intercept=True, x0=named({"intercept": 1, "u": 9}))
    assert fit.x0.tolist() == [9, 1]
    with pytest.raises(InputError, match="the variables are x, y"):
        problems.formula("x^2 + 2y^2", {"x": 1, "z": 2})


@pytest.mark.parametrize("values", [[1, -999, 0], ["yes", "?!", "no"]])
def test_a_masked_target_is_missing(values):
    target = np.ma.array(values, mask=[0, 1, 0])
    with pytest.raises(InputError, match="missing or infinite in 1 row"):
        read_dataset(FRAME, binary=True, target=target)
    assert read_dataset(FRAME, binary=True, target=target, drop_missing=True).y.tolist() == [1, -1]


@pytest.mark.parametrize("options", [{}, {"l1": 0.1}])
def test_a_note_names_the_target_that_was_taken(file, options):
    assert "The target is 'u'" in notes(problems.load(file("y,u\n2,1\n5,2\n5,3\n"), "least-squares", **options))


def test_a_position_that_is_also_a_name_is_remarked():
    data = read_dataset(FRAME.set_axis([1, 0], axis=1), target=0)
    assert data.y.tolist() == [1, 2, 3]
    assert "0 was taken as a position" in data.notes[0]


SYMMETRIC = "%%MatrixMarket matrix coordinate real symmetric\n"


@pytest.mark.parametrize("entries", [["2 1 1"], ["1 2 1"], ["2 1 1", "1 2 1"]])
def test_a_symmetric_file_may_list_either_triangle_or_both(file, entries):
    text = SYMMETRIC + "\n".join([f"2 2 {2 + len(entries)}", "1 1 4", *entries, "2 2 4"])
    assert read_matrix(file(text)).toarray().tolist() == [[4, 1], [1, 4]]
    assert ("both triangles" in notes(problems.load(file(text), "quadratic"))) == (len(entries) == 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SYMMETRIC + "2 2 2\n2 1 1\n1 2 3\n", r"\(1, 2\).*do not agree"),
        (SYMMETRIC + "2 2 1\n1 1 4\n2 2 4\n", "too many"),
        (SYMMETRIC.replace("coordinate", "array") + "2 2\n4\n1\n", "3 entries are announced.*cut short"),
        (SYMMETRIC.replace("coordinate", "array") + "2 2\n4\n1\n1\n4\n", "too many"),
    ],
)
def test_a_symmetric_file_that_contradicts_itself(file, text, cause):
    with pytest.raises(InputError, match=cause):
        read_matrix(file(text))


@pytest.mark.parametrize("kind", [float, pd.SparseDtype(float, 0)])
def test_rounding_does_not_become_a_feature(kind):
    frame = pd.DataFrame({"a": [0.3, 0.1 + 0.2, 0.3], "microseconds": 1.7e15 + np.arange(3), "y": [1, 2, 3]})
    data = read_dataset(frame.astype(kind), standardize=True)
    A = sparse.csr_array(data.A).toarray()
    assert np.ptp(A[:, 0]) == 0
    assert A[0, 0] == pytest.approx(0.3)
    assert "1 constant column" in data.notes[-1]
    assert A[:, 1].std() == pytest.approx(1, rel=1e-15 if kind is float else 0.3)


def test_the_intercept_is_penalised_with_a_note_or_left_free():
    frame = FRAME.assign(y=FRAME.y + 100)
    assert "--free-intercept" in notes(problems.load(frame, "ridge", l2=1, intercept=True))
    # On centred data the slope is (Σuy − l1)/(Σu² + 2·l2), and the line passes through the means.
    for penalty, slope in [({"l2": 1}, 3 / 4), ({"l1": 1}, 2 / 2)]:
        fit = problems.load(frame, "least-squares", free_intercept=True, **penalty)
        assert_allclose(fit.x_star, [slope, 104 - 2 * slope], rtol=1e-10)
        assert "penalised" not in notes(fit)


@pytest.mark.parametrize("number", [1.234, np.float64(1.234), Decimal("1.234")])
@pytest.mark.parametrize("decimal", [",", None])
def test_a_number_is_never_parsed_again(number, decimal):
    frame = pd.DataFrame({"a": [number, "2,5"], "b": pd.Categorical([1.125, 2.5]), "y": [1, 2]})
    assert read_dataset(frame, decimal=decimal).A.tolist() == [[1.234, 1.125], [2.5, 2.5]]


@pytest.mark.parametrize(
    "top",
    [
        *(
            f"time,mass,y\n{units}\n"
            for units in ("s,kg,m/s", "(days),[stone],", "-,%,°C", "-,-,-", "blinks,blinks,furlongs")
        ),
        *(f"{above}\ntime,mass,y\n" for above in ("inputs,inputs,output", "inputs,,output", "My,first,trial")),
    ],
)
def test_names_are_told_from_units_and_from_titles(file, top):
    data = read_dataset(file(top + "1,2,3\n4,5,6\n"), target="y")
    assert (data.columns, data.y.tolist()) == (("time", "mass"), [3, 6])
    assert "Skipped line" in data.notes[0]


@pytest.mark.parametrize("cell", ["-nan", "+NaN", "-nan(ind)", "1.#QNAN", "-1.#IND00", "1.#INF"])
def test_every_spelling_of_nan_is_missing(file, cell):
    assert read_dataset(file(f"a;y\n1,5;2\n{cell};3\nNA;4\n"), drop_missing=True).A.tolist() == [[1.5]]


@pytest.mark.parametrize("intercept", [False, True])
def test_categories_are_coded_as_pandas_codes_them(intercept):
    frame = pd.DataFrame(
        {"kind": ["b", "a", "c", None, "a"], "u": [1, 2, 3, 4, 5], "sex": list("fmfmf"), "y": range(5)}
    )
    with pytest.raises(InputError, match="--one-hot"):
        read_dataset(frame)
    data = read_dataset(frame, one_hot=True, drop_missing=True, intercept=intercept)
    expected = pd.get_dummies(frame.dropna().drop(columns="y"), prefix_sep="=", drop_first=intercept)
    expected = expected.assign(intercept=1) if intercept else expected
    assert data.columns == tuple(expected.columns)
    assert_array_equal(data.A, expected.astype(float))


def test_a_stray_word_does_not_turn_measurements_into_categories(file):
    path = file("dose,children,y\nfailed,3+,0\n" + "".join(f"{i % 20}.5,{i % 3},{i}\n" for i in range(40)))
    with pytest.raises(InputError, match=r"among the numbers in 'dose' \('failed' in line 2\)"):
        read_dataset(path, one_hot=True)
    assert read_dataset(path, columns=["children"], one_hot=True).A.shape == (41, 4)
    assert "stray word" in " ".join(read_dataset(path, target=np.arange(41), drop_text=True).notes)


def test_an_accent_is_the_same_however_it_is_spelled(file):
    one, two = "caf\u00e9", "cafe\u0301"
    path = file(f"u,{two}\n1,{one}\n2,{two}\n3,tea\n")
    assert read_dataset(path, binary=True, target=one, classes=["tea", two]).y.tolist() == [1, 1, -1]


def test_categories_that_differ_only_in_case_are_remarked():
    data = read_dataset(pd.DataFrame({"sex": list("fFmf"), "y": range(4)}), one_hot=True)
    assert data.A.shape == (4, 3)
    assert "only in case" in data.notes[-1]


def test_numbers_that_are_typed_as_categories_are_coded_on_request():
    frame = pd.DataFrame({"ward": pd.Categorical([*range(12), 0, None]), "y": pd.Categorical(range(14))})
    assert read_dataset(frame, drop_missing=True).columns == ("ward",)
    data = read_dataset(frame, one_hot=True, drop_missing=True)
    assert set(data.columns) == {f"ward={i}" for i in range(12)}
    assert data.A[:, 0].tolist() == [1, *[0] * 11, 1]


@pytest.mark.parametrize(("last", "remarked"), [("Total,8.1,11", True), ("z,8.1,12", False)])
def test_a_row_of_totals_is_remarked(file, last, remarked):
    data = read_dataset(file(f",a,y\nu,1.05,2\nv,3.05,5\nw,4,4\n{last}\n"))
    assert ("sum of those above" in " ".join(data.notes)) == remarked


def test_names_are_no_categories():
    with pytest.raises(InputError, match="its own text in 'who'"):
        read_dataset(FRAME.assign(who=list("abc")), target="y", one_hot=True)


def test_an_excel_sheet_with_a_title_units_and_a_margin(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.append(["nothing here"])
    sheet = book.create_sheet("Trial")
    for row in (
        ["Trial"],
        [],
        ["dose", "day", "y"],
        ["mg", None, "%"],
        [1.234, datetime(2024, 1, 2), 3],
        ["2,5", None, 4],
    ):
        sheet.append([None, *row])
    book.save(tmp_path / "book.xlsx")
    for name in ("trial", 1, "1"):
        data = read_dataset(tmp_path / "book.xlsx", sheet=name, drop_text=True)
        assert (data.A.tolist(), data.y.tolist(), data.columns) == ([[1.234], [2.5]], [3, 4], ("dose",))
    for options, cause in [
        ({}, "sheet 'Sheet'.*no rows of numbers.*Trial.*--sheet"),
        ({"sheet": "Trail"}, "Did you mean 'Trial'"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_dataset(tmp_path / "book.xlsx", **options)


def test_a_formula_that_was_never_computed_is_no_empty_cell(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.calculation.fullCalcOnLoad = None
    for sheet, last in ((book.active, '=""'), (book.create_sheet("Plain"), 7)):
        sheet.append([1, 2, last])
        sheet.append([3, 5, last])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="formula in C1 has no saved value"):
        read_dataset(tmp_path / "book.xlsx")
    assert read_dataset(tmp_path / "book.xlsx", sheet="Plain").y.tolist() == [7, 7]

    with ZipFile(tmp_path / "book.xlsx") as typed, ZipFile(tmp_path / "blank.xlsx", "w") as computed:
        for name in typed.namelist():  # as Excel saves a formula whose value is the empty text
            computed.writestr(name, typed.read(name).replace(b"><f>", b' t="str"><f>'))
    assert read_dataset(tmp_path / "blank.xlsx").y.tolist() == [2, 5]


def test_a_parquet_file_keeps_its_types_and_its_index(tmp_path):
    pytest.importorskip("pyarrow")
    frame = FRAME.assign(u=[Decimal("1.234"), None, Decimal("3.000")]).set_axis([5, 9, 7])
    frame.to_parquet(tmp_path / "data")
    data = read_dataset(tmp_path / "data", drop_missing=True)
    assert (data.A.tolist(), data.y.tolist()) == ([[1.234], [3]], [2, 5])


@pytest.mark.parametrize(("library", "write"), [("openpyxl", FRAME.to_excel), ("pyarrow", FRAME.to_parquet)])
def test_a_damaged_file_or_a_missing_library_is_named(file, monkeypatch, library, write):
    pytest.importorskip(library)
    write(content := io.BytesIO())
    with pytest.raises(InputError, match=r"not a valid|cannot be read"):
        read_matrix(file(content.getvalue()[:-40]))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"needs {library}.*\[tables\]"):
        read_matrix(file(content.getvalue()))


A = np.array([[1.0, 0], [2, 3], [0, 4]])


@pytest.mark.parametrize(
    "content",
    [
        {"A": A, "b": [1, -1, 1]},
        {"X": sparse.csc_array(A), "y": np.array([["yes"], ["no"], ["yes"]], dtype=object), "remark": "text"},
        {"Problem": {"name": "test", "A": sparse.csc_array(A), "b": sparse.csc_array([[1], [0], [1]])}},
        {"table": np.c_[A, [1, 0, 1]].astype(np.uint8)},
    ],
)
def test_a_matlab_file(tmp_path, content):
    savemat(tmp_path / "data.mat", content, do_compression=True)
    data = read_dataset(tmp_path / "data.mat", binary=True)
    assert (sparse.csr_array(data.A).toarray().tolist(), data.y.tolist()) == (A.tolist(), [1, -1, 1])


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"), (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(9), r"CSV or \.xlsx")],
)
def test_a_kindred_format_gets_its_remedy(file, content, cause):
    with pytest.raises(InputError, match=cause):
        read_matrix(file(content))


@pytest.mark.parametrize(
    ("text", "intercept", "remarked"),
    [
        ("1 1:50000 2:0.5\n-1 1:90000 2:0.1\n", False, True),
        ("1 1:5 2:0.5\n-1 1:9 2:0.1\n", False, False),
        ("time,y\n1700000000,0\n1700086400,1\n", True, True),
        ("time,y\n1700000000,0\n1700086400,1\n", False, False),
        ("kelvin,y\n300.01,0\n300.02,1\n", True, True),
    ],
)
def test_features_of_unlike_size_are_remarked(file, text, intercept, remarked):
    for standardize in (False, True):
        said = " ".join(read_dataset(file(text), intercept=intercept, standardize=standardize).notes)
        assert ("--standardize" in said) == (remarked and not standardize)


@pytest.mark.parametrize("form", ["plain", "decimal commas", "labels and gaps"])
def test_reading_takes_at_most_five_times_the_file(file, form):
    numbers = np.random.default_rng(0).normal(size=(6000, 12))
    lines = [";".join(f"{value:.6f}" for value in row) for row in numbers]
    if form == "labels and gaps":
        lines = [f"{line};{'yes' if i % 2 else 'no'}" for i, line in enumerate([*lines, "NA;" * 11 + "1"])]
    text = ";".join("€bcdefghijklm"[: lines[0].count(";") + 1]) + "\r\n" + "\r\n".join(lines)
    path = file(text.replace(".", ",") if form == "decimal commas" else text)
    options = {"binary": form == "labels and gaps", "drop_missing": True, "intercept": True, "standardize": True}
    tracemalloc.start()
    try:
        data = read_dataset(path, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(data.y) == len(numbers)
    assert peak <= 5 * path.stat().st_size


def test_a_word_far_down_makes_the_whole_column_text(file):
    text = "a,y\n" + "1,7\n" * 6000 + "\n2,other\n"
    assert read_dataset(file(text), binary=True).y.sum() == 1 - 6000
    with pytest.raises(InputError, match="'other' in line 6003"):
        read_dataset(file(text))


def test_limits_are_checked_before_reading(file, monkeypatch):
    path = file("1,2\n" * 300)
    monkeypatch.setattr(delimited, "MAX_ARRAY_ENTRIES", 500)
    monkeypatch.setattr(np, "loadtxt", pytest.fail)
    with pytest.raises(InputError, match="cells is 600, above the limit of 500"):
        read_matrix(path)
    monkeypatch.setattr(source, "MAX_FILE_BYTES", 1000)
    monkeypatch.setattr(type(path), "open", pytest.fail)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read_matrix(path)
    with pytest.raises(InputError, match="degree"):
        read_dataset(path, degree=101)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_a_file_name_that_is_not_utf8(file):
    fit = problems.load(file("u,y\n1,2\n", os.fsdecode(b"caf\xe9.csv")), "least-squares")
    assert fit.name.encode() == "least-squares on caf\ufffd.csv".encode()
