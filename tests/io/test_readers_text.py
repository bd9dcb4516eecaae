"""Delimited text as people and spreadsheets save it."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.reading import read_dataset, read_matrix

from discretizations import InputError
from nsa_ode.io.tabular import source

CLEAN = "dose,größe,y\n1,1250.5,3\n2,-0.25,4.5\n3,8,-1\n"
BODY = CLEAN.partition("\n")[2]
A, Y = [[1, 1250.5], [2, -0.25], [3, 8]], [3, 4.5, -1]


@pytest.fixture
def read(tmp_path):
    def read(content, binary=False, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(path, binary=binary, **options)

    return read


SAME_TABLE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "minus sign": CLEAN.replace("-", "−"),
    "Fortran exponent": CLEAN.replace("1250.5", "1.2505D+03"),
    "quoted header": '"dose","größe","y"\n' + BODY,
    "title": "Trial of 2024\n\n" + CLEAN,
    "padded title and footer": "Trial,,\n" + CLEAN + "End of report,,\n",
    "comments": "# made today\n" + CLEAN + "# 7,8,9\n",
    "savetxt header": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty margins": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "pandas index": ",dose,größe,y\n0,1,1250.5,3\n1,2,-0.25,4.5\n2,3,8,-1\n",
    "numeric row names": "rownames,dose,größe,y\n1947,1,1250.5,3\n1948,2,-0.25,4.5\n1949,3,8,-1\n",
    "marked row names": '#"","dose","größe","y"\n"a 1",1,1250.5,3\n"b 2",2,-0.25,4.5\n"c",3,8,-1\n',
    "write.table": 'dose größe y\n"a" 1 1250.5 3\n"b" 2 -0.25 4.5\n"c" 3 8 -1\n',
    "gzip": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_table(read, form):
    data = read(SAME_TABLE[form])
    assert (data.A.tolist(), data.y.tolist(), data.columns) == (A, Y, ("dose", "größe"))


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("clean", "The target is 'y', the last column"),
        ("cp1252", "Windows-1252"),
        ("decimal commas", "decimal marks"),
        ("title", "Skipped line 1"),
        ("numeric row names", "row names"),
    ],
)
def test_what_was_decided_is_said(read, form, note):
    assert note in " ".join(read(SAME_TABLE[form]).notes)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "line 1: the file is empty"),
        ("a,y\n", "line 1: there are no rows of numbers"),
        ("a,y\n1,2\n3,4,5\n6,7\n", "line 3: this row has 3 cells, but the table has 2"),
        ("a,y\n1,2\n3,4\n5\n", "line 4: this row has 1 cell"),
        ("a,b,y\n1,2\n3,4\n", "line 1: the header has 3 names"),
        ('a,y\n"1,2\n3,4\n', "line 2: a quote is never closed"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "line 2: this is a binary file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot be read"),
        ("a;y\n1,234;2\n3;4\n", "line 2: in '1,234'.*--decimal"),
        ("a,2020\n1,2\n3,4\n", "line 1: .*header or faulty data"),
        ("0,1\n0.5,1.5\n2.5,3.5\n", "line 1: .*names that pandas writes"),
        ("a,y\n1,2\n1_0,4\n5,6\n", "'1_0' in line 3"),
        ("a,y\n#DIV/0!,4\n1,2\n5,6\n", "'a' are missing .*line 2"),
        ("a,y\n1,2\n#REF!,#REF!\n5,6\n", "'a', 'y' are missing .*line 3"),
        ("a,y\n1,2\n3,4\n5,oops\n", "target must be numbers.*'oops' in line 4"),
        ("a,y\n1,\n2,\n", "Every row lacks a value in 'y'.*--target"),
        ("a,b,y\n1,,2\n2,,3\n", "Every row lacks a value in 'b'.*--columns"),
        ("1\n2\n", "no column of numbers beside the target"),
    ],
)
def test_a_faulty_file_is_named_with_the_cause(read, content, cause):
    with pytest.raises(InputError, match=rf"data\.csv.*{cause}"):
        read(content)


def test_no_header(read):
    data = read(BODY)
    assert (data.A.tolist(), data.y.tolist()) == (A, Y)
    assert "No header was found" in data.notes[0]


@pytest.mark.parametrize(
    ("content", "options", "first_column"),
    [
        ("a;y\n1,234;2\n3;4\n", {"decimal": ","}, [1.234, 3]),
        ("a;y\n1,234;2\n3;4\n", {"decimal": "."}, [1234, 3]),
        ("0,1\n0.5,1.5\n2.5,3.5\n", {"header": True}, [0.5, 2.5]),
        ("0,1\n0.5,1.5\n2.5,3.5\n", {"header": False}, [0, 0.5, 2.5]),
        ("a,2020\n1,2\n3,4\n", {"header": True, "target": "2020"}, [1, 3]),
        ("a:y\n1:2\n3:4\n", {"delimiter": ":"}, [1, 3]),
        ("a\ty\n1\t2\n3\t4\n", {"delimiter": "tab"}, [1, 3]),
        ("доза,y\n1,2\n3,4\n".encode("cp1251"), {"encoding": "cp1251", "columns": "доза"}, [1, 3]),
    ],
)
def test_options_settle_what_the_file_leaves_open(read, content, options, first_column):
    assert read(content, **options).A[:, 0].tolist() == first_column


@pytest.mark.parametrize(
    ("option", "value"),
    [("delimiter", "ab"), ("delimiter", 3), ("decimal", ";"), ("encoding", "runes"), ("encoding", "ascii")],
)
def test_a_bad_option_is_named(read, option, value):
    with pytest.raises(InputError, match=option):
        read(CLEAN, **{option: value})


@pytest.mark.parametrize("name", ["$cost$", "a_b", "% fat", "%fat", "[b]", "=A1"])
def test_odd_column_names_stay_as_written(read, name):
    assert read(f"{name},y\n1,2\n3,4\n").columns == (name,)


@pytest.mark.parametrize("date", ["2024-01-05", "1/5/2024", "05-Jan-24"])
def test_a_time_of_day_is_no_libsvm_pair(read, date):
    data = read(f"a,y,when\n1,2,{date} 12:30\n3,4,{date} 9:45\n", target="y", drop_text=True)
    assert (data.A.tolist(), data.y.tolist()) == ([[1], [3]], [2, 4])


def test_missing_values_and_text_are_named_together_and_dropped_on_request(read):
    text = "kind,a,b,y\nred,1,2,3\nblue,NA,5,6\nred,7,8,\nblue,9,10,11\n"
    with pytest.raises(InputError, match=r"'kind'.*--drop-text.*'a', 'y'.*lines 3, 4.*--drop-missing"):
        read(text)
    data = read(text, drop_text=True, drop_missing=True)
    assert (data.A.tolist(), data.y.tolist()) == ([[1, 2], [9, 10]], [3, 11])
    assert "'kind'" in data.notes[1]
    assert "lines 3, 4" in data.notes[2]
    assert read(text, target="b", columns="y", drop_missing=True).y.tolist() == [2, 5, 10]


def test_nist_layout_has_its_target_first(read):
    prose = "NIST/ITL StRD\nData:  1 Response Variable (y)\n  4 Observations\n  B0  0.5  0.25E-01\n\n"
    rows = "Data:   y    x\n  .5  0\n  3.5  1\n  8.5  2\n  15.5  3\n   \n"
    data = read((prose + rows).replace("\n", "\r\n"), degree=2, intercept=True)
    assert data.columns == ("x", "x^2", "intercept")
    assert_allclose(np.linalg.lstsq(data.A, data.y)[0], [2, 1, 0.5], rtol=1e-12)


def test_a_matrix_has_no_row_names_text_or_missing_values(tmp_path):
    path = tmp_path / "Q.csv"
    path.write_text(",a,b\na,2,1\nb,1,3\n")
    assert read_matrix(path).tolist() == [[2, 1], [1, 3]]
    for text, cause in [("2,1\n1,NA\n", "line 2: a value is missing"), ("2,1\n1,x\n3,4\n", "'x' in line 2")]:
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            read_matrix(path)


def zipped(path, names):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return path


def test_a_zip_holds_one_table(tmp_path):
    path = tmp_path / "data.zip"
    assert read_dataset(zipped(path, ["d/a.csv", "__MACOSX/d/._a.csv"]), binary=False).A.tolist() == A
    with pytest.raises(InputError, match=r"holds a\.csv, b\.csv"):
        read_matrix(zipped(path, ["a.csv", "b.csv"]))
    with pytest.raises(InputError, match="Save the table as CSV"):
        read_matrix(zipped(path, ["[Content_Types].xml", "xl/workbook.xml"]))


def test_the_size_limit_holds_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(source, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read(gzip.compress(b"1,2\n" * 1000))


def test_what_is_no_file_is_refused(tmp_path):
    for given, cause in [
        (tmp_path / "absent.csv", "no such file"),
        (tmp_path / "absent" / "a.csv", "no such folder"),
        (tmp_path, "is a folder"),
        ((tmp_path / "a.csv").as_uri(), "is an address"),
        ([[1, 2]], "a path or a pandas DataFrame"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_dataset(given, binary=False)
