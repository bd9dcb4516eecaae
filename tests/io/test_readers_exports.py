"""Files as other programs export them: workbooks, Parquet, MATLAB 4, and columns of dates or censored values."""

import re
import struct
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat
from support.reading import read_dataset, read_matrix

from discretizations import InputError

A = np.array([[2.5, -1], [-1, 2], [0, 1e-3]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def workbook(path, rows, change, *, recalculate=False):
    """A workbook by openpyxl, with `change` applied to the XML of each of its parts."""
    book = pytest.importorskip("openpyxl").Workbook()
    book.calculation.fullCalcOnLoad = recalculate or None
    for row in rows:
        book.active.append(row)
    book.save(path.with_suffix(".xlsx"))
    with ZipFile(path.with_suffix(".xlsx")) as plain, ZipFile(path, "w") as changed:
        for name in plain.namelist():
            changed.writestr(name, change(plain.read(name).decode()))
    return path


def with_formulas(path, saved, *, recalculate):
    values = iter(saved)
    fill = lambda xml: re.sub(r"</f><v ?(/>|></v>)", lambda _: f"</f><v>{next(values)}</v>", xml)
    rows = [["a", "b", "y"], [1, "=A2-1", "=2*A2"], [2, "=A3-1", "=2*A3"]]
    return workbook(path, rows, fill, recalculate=recalculate)


@pytest.mark.parametrize(("saved", "cell"), [([0, 0, 0, 0], "B2"), ([0, 0, 1, 0], "C2")])
def test_the_zeros_that_xlsxwriter_saves_for_formulas_are_refused(path, saved, cell):
    with pytest.raises(InputError, match=f"formula in {cell} has no saved value.*recalculate"):
        read_dataset(with_formulas(path, saved, recalculate=True))


@pytest.mark.parametrize(("saved", "recalculate"), [([0, 0, 0, 0], False), ([0, 2, 1, 4], True)])
def test_a_zero_that_was_computed_is_read(path, saved, recalculate):
    data = read_dataset(with_formulas(path, saved, recalculate=recalculate))
    assert np.c_[data.A[:, 1], data.y].ravel().tolist() == saved
    assert ("may be out of date" in " ".join(data.notes)) == recalculate


def test_a_formula_without_a_value_is_found_in_indented_xml(path):
    indent = lambda xml: xml.replace("</f>", "</f>\n  ")
    with pytest.raises(InputError, match="formula in B2 has no saved value"):
        read_dataset(workbook(path, [["a", "y"], [1, "=A2"], [2, 5]], indent), drop_missing=True)


def test_a_strict_workbook_is_named(path):
    def strict(xml):
        xml = xml.replace("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml")
        return xml.replace("schemas.openxmlformats.org/officeDocument/2006", "purl.oclc.org/ooxml/officeDocument")

    with pytest.raises(InputError, match=r"Strict Open XML.*Save it as"):
        read_matrix(workbook(path, A.tolist(), strict))


@pytest.mark.parametrize(("write", "suffix"), [(pd.DataFrame.to_csv, ".csv"), (pd.DataFrame.to_excel, ".xlsx")])
def test_the_default_header_of_pandas_is_never_read_as_data(path, write, suffix):
    pytest.importorskip("openpyxl")
    path = path.with_suffix(suffix)
    write(pd.DataFrame(A), path)
    assert_array_equal(read_matrix(path), A)
    write(pd.DataFrame(A), path, index=False)
    with pytest.raises(InputError, match="names that pandas writes"):
        read_dataset(path)
    assert_array_equal(read_dataset(path, header=True).y, A[:, 1])


@pytest.mark.parametrize("levels", [[10, 20, 30], [0.5, 1.5, 2.5], [True, False, True], ["u", "v", "w"]])
def test_categories_in_parquet_are_coded_as_in_the_frame(path, levels):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"dose": [1, 2, 3, 4, 5, 7], "ward": pd.Categorical(levels * 2), "y": range(6)})
    frame.set_axis(list("abcdef")).to_parquet(path)
    from_file, from_frame = read_dataset(path, one_hot=True), read_dataset(frame, one_hot=True)
    assert from_file.A.shape == (6, 1 + len(set(levels)))
    assert from_file.columns == from_frame.columns
    assert_array_equal(from_file.A, from_frame.A)


def test_a_dictionary_of_arrow_is_a_category():
    pyarrow = pytest.importorskip("pyarrow")
    ward = pd.arrays.ArrowExtensionArray(pyarrow.array([10, 20, 10]).dictionary_encode())
    assert read_dataset(pd.DataFrame({"ward": ward, "y": range(3)}), one_hot=True).columns == ("ward=10", "ward=20")


@pytest.mark.parametrize("matrix", [A, A.astype(np.float32), A.astype(np.int16), sparse.csr_array(A)])
def test_matlab_4_is_read(path, matrix):
    savemat(path, {"A": matrix, "b": [1.0, 2.0, 3.0]}, format="4", appendmat=False)
    data = read_dataset(path)
    assert_array_equal(sparse.csr_array(data.A).toarray(), sparse.csr_array(matrix).toarray())
    assert data.y.tolist() == [1, 2, 3]


def test_matlab_4_may_be_big_endian(path):
    path.write_bytes(struct.pack(">5i", 1000, 3, 2, 0, 2) + b"A\0" + A.astype(">f8").tobytes("F"))
    assert_array_equal(read_matrix(path), A)


@pytest.mark.parametrize(("rows", "columns"), [(10**4, 10**4), (-22, 1)])
def test_the_sizes_in_matlab_4_are_checked(path, rows, columns):
    savemat(path, {"A": A}, format="4", appendmat=False)
    path.write_bytes(path.read_bytes() + struct.pack("<5i", 50, rows, columns, 0, 2) + b"b\0")
    with pytest.raises(InputError, match=r"MATLAB 4 file, but is damaged or cut short"):
        read_matrix(path)


DAYS = pd.date_range("2024-01-13", periods=4)
FORMATS = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y %I:%M %p", "%d-%b-%y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%d:%M"]
DATES = [DAYS, DAYS.tz_localize("UTC"), DAYS.date, DAYS - DAYS[0], *map(DAYS.strftime, FORMATS)]


@pytest.mark.parametrize("dates", DATES)
def test_dates_are_named_and_each_remedy_works(dates):
    frame = pd.DataFrame({"when": dates, "dose": [1, 2, 4, 8], "y": range(4)})
    with pytest.raises(InputError, match=r"dates or times in 'when'.*--drop-text.*--columns") as refusal:
        read_dataset(frame)
    assert "one-hot" not in str(refusal.value)
    with pytest.raises(InputError, match=r"dates or times in 'when'.*--columns") as refusal:
        read_dataset(frame, one_hot=True)
    assert "drop-text" not in str(refusal.value)
    assert read_dataset(frame, drop_text=True).columns == ("dose",)
    with pytest.raises(InputError, match="target must be numbers, but there are dates"):
        read_dataset(frame, target="when")


def test_dates_that_recur_may_be_categories():
    assert read_dataset(pd.DataFrame({"visit": DAYS[[0, 1, 0, 1]], "y": range(4)}), one_hot=True).A.shape == (4, 2)


def test_one_hot_is_not_advised_for_names():
    with pytest.raises(InputError, match="its own text in 'who'") as refusal:
        read_dataset(pd.DataFrame({"who": list("abc"), "y": range(3)}))
    assert "one-hot" not in str(refusal.value)


def test_censored_values_are_named_when_refused_and_when_left_out(path):
    path.write_text("lead,zinc,y\n<0.1,<0.5,n.d.\n1,2,3\n4,5,7\n")
    with pytest.raises(InputError, match=r"missing .*line 2.*--drop-missing.*censored values in 'lead' \('<0.1'"):
        read_dataset(path)
    assert "may bias the fit" in " ".join(read_dataset(path, drop_missing=True).notes)


def test_bounds_may_be_labels(path):
    path.write_text("children,age,visits\n0,<50,0\n1,>50,>0\n>1,<50,0\n1,>50,>0\n")
    data = read_dataset(path, binary=True, one_hot=True)
    assert data.columns == ("children=0", "children=1", "children=>1", "age=<50", "age=>50")
    assert data.y.tolist() == [-1, 1, -1, 1]


def test_an_error_among_categories_is_missing(path):
    path.write_text("state,y\nND,1\n#REF!,2\nSD,3\nND,4\n")
    assert read_dataset(path, one_hot=True, drop_missing=True).columns == ("state=ND", "state=SD")
