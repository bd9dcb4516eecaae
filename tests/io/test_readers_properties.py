"""What is written is read back, and no content gives anything but data or an InputError."""

import io
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat
from support.reading import read_dataset

from discretizations import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
shapes = st.tuples(st.integers(1, 5), st.integers(2, 4))
tables = arrays(float, shapes, elements=st.floats(allow_nan=False, allow_infinity=False))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "data"


@seeded
@given(
    table=tables,
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " ."]),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    header=st.booleans(),
)
def test_delimited_round_trip(path, table, marks, newline, encoding, header):
    delimiter, decimal = marks
    rows = [list("abcd"[: table.shape[1]])] if header else []
    rows += [[f"{value:.16e}".replace(".", decimal) for value in row] for row in table]
    path.write_bytes(newline.join(map(delimiter.join, rows)).encode(encoding))
    data = read_dataset(path, binary=False)
    assert_array_equal(np.c_[data.A, data.y], table, strict=True)


@seeded
@given(table=tables, first=st.sampled_from([0, 1]))
def test_libsvm_round_trip(path, table, first):
    pairs = lambda row: " ".join(f"{j}:{value}" for j, value in enumerate(row, first))
    path.write_text("".join(f"{row[-1]} {pairs(row[:-1])}\n" for row in table))
    data = read_dataset(path, binary=False)
    assert_array_equal(np.c_[data.A.toarray(), data.y], table, strict=True)


@seeded
@given(
    table=arrays(float, st.tuples(st.integers(2, 5), st.integers(2, 4)), elements=st.floats(-1e6, 1e6)),
    marks=st.lists(
        st.sampled_from(["<0.1", "< 5", ">1e3", "≤0,5", "<LOD", "n.d.", "ND", "BDL", "#DIV/0!", "#WERT!", "Err:502"]),
        min_size=4,
        max_size=4,
    ),
    position=st.integers(0, 5),
    drop_text=st.booleans(),
)
def test_a_row_of_censored_values_and_errors_is_missing_wherever_it_stands(path, table, marks, position, drop_text):
    names = list("abcd"[: table.shape[1]])
    rows = [[f"{value:.16e}" for value in row] for row in table]
    rows.insert(position, marks[: len(names)])
    path.write_text("\n".join(map(";".join, [names, *rows])), encoding="utf-8")
    data = read_dataset(path, drop_missing=True, drop_text=drop_text)
    assert data.columns == tuple(names[:-1])
    assert_array_equal(np.c_[data.A, data.y], table, strict=True)


def saved(save, content):
    file = io.BytesIO()
    save(file, content)
    return file.getvalue()


SOUND_FILES = [
    b'Title\n"a",b,y\n1,2.5,0\n3,NA,1\n5,6,1\n',
    b"+1 qid:1 1:0.5 3:2 # remark\n-1 2:1e-3\n",
    b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 2.5\n2 1 -1\n",
    b"%%MatrixMarket matrix array real general\n2 2\n1\n2\n3\n4\n",
    b"NIST/ITL StRD\nData: y x\n1 2\n3 4\n",
    saved(np.save, np.eye(2)),
    saved(np.savez, np.eye(2)),
    saved(sparse.save_npz, sparse.csr_array(np.eye(2))),
    saved(partial(savemat, format="4"), {"A": np.eye(2), "b": np.ones(2)}),
    saved(partial(savemat, format="4"), {"A": sparse.csr_array(np.eye(2))}),
]
PIECES = [*'012a,;.:-#%" \t\n', "\n", "1,2\n", "NA", "1e999", "qid:", "é", "<0.1", "n.d.", "#REF!", "2024-01-05"]
scraps = st.binary(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=20).map("".join).map(str.encode)


@st.composite
def damaged_files(draw):
    content = draw(st.sampled_from(SOUND_FILES))
    start, scrap = draw(st.integers(0, len(content))), draw(scraps)[:3]
    return content[:start] + scrap + content[start + draw(st.integers(0, 3)) :]


@settings(seeded, max_examples=400)
@given(content=scraps | damaged_files(), binary=st.booleans(), header=st.sampled_from([None, True, False]))
def test_any_content_gives_finite_data_or_an_input_error(path, content, binary, header):
    path.write_bytes(content)
    try:
        data = read_dataset(path, binary=binary, header=header, drop_missing=True, drop_text=True)
    except InputError as error:
        assert str(path) in str(error)
        return
    assert data.A.shape[0] == data.y.size > 0
    assert np.isfinite(sparse.csr_array(data.A).data).all()
    assert np.isfinite(data.y).all()
