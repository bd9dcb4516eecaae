"""LIBSVM, Matrix Market, .npy and .npz."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import mmwrite
from sklearn.datasets import load_svmlight_file
from support.reading import read_dataset, read_matrix

from discretizations import InputError

Q = np.array([[2.5, -1, 0], [-1, 2, 0], [0, 0, 1e-3]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.mark.parametrize(
    "text",
    [
        "+1 1:0.5 3:-1.25 \n-1 2:2 4:1e-3 \n",
        "# about\n1\t2:.5 21:1.234567890123456e10 # remark\n\n2\n3 1:-7",
        "0.5 0:1 2:3\r\n-2.5 1:4\r\n",
        "2 qid:1 1:1 3:2\n0 qid:2 2:5\n",
    ],
)
def test_libsvm_agrees_with_scikit_learn(path, text):
    path.write_bytes(text.encode())
    A, y = load_svmlight_file(str(path))
    data = read_dataset(path, binary=False)
    assert sparse.issparse(data.A)
    assert (data.A.toarray().tolist(), data.y.tolist()) == (A.toarray().tolist(), y.tolist())


def test_libsvm_indices_may_come_in_any_order(path):
    path.write_text("1 3:1 1:2\n")
    assert read_matrix(path).toarray().tolist() == [[2, 0, 1]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# two\n1,0 2:1 5:2\n", "line 2: .*several labels, '1,0'.*multilabel"),
        ("1 1:1\n 2:1 5:2\n", "line 2: this row has no label"),
        ("1 1:1 2:1\n-1 1:1 2:x\n", "line 2: '2:x' is not an index:value pair"),
        ("1 1:1 2:1\n-1 1:1 2:0,5\n", "line 2: '2:0,5'"),
        ("1 1:1\n-1 -2:1\n", "line 2: '-2:1'"),
        ("1 1:1\n-1 2:1 2:3\n", "line 2: an index occurs twice"),
        ("1 1:1\n-1 1000000000000:1\n", "line 2: the index is 1,000,000,000,000.*limit of 10,000,000"),
        ("1 1:1\n-1 1:nan\n", "line 2.*--drop-missing"),
    ],
)
def test_faulty_libsvm(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        read_dataset(path, binary=True)


def test_sparse_data_stay_sparse_under_every_option(path):
    path.write_text("1 1:2\n2 100000:4\n3 1:9\n1 1:nan\n")
    options = {"classes": (1, 2), "drop_missing": True, "degree": 2, "standardize": True, "intercept": True}
    A = read_dataset(path, binary=True, **options).A
    assert (A.shape, A.nnz) == ((2, 200_001), 6)
    assert A[:, [0, 99_999, 100_000, 199_999, 200_000]].toarray().tolist() == [[2, 0, 2, 0, 1], [0, 2, 0, 2, 1]]


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("kind", [np.array, sparse.coo_array])
def test_matrix_market_round_trip(tmp_path, kind, symmetry):
    mmwrite(tmp_path / "Q.mtx", kind(Q), comment="two\nlines", symmetry=symmetry)
    matrix = read_matrix(tmp_path / "Q.mtx")
    assert sparse.issparse(matrix) == (kind is sparse.coo_array)
    assert_array_equal(sparse.csr_array(matrix).toarray(), Q)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (BANNER + "2 2 2\n1 2 +1.5D+03\n2 1 -2", [[0, 1500], [-2, 0]]),
        (BANNER.replace("real", "pattern") + "2 2 1\n2 1\n", [[0, 0], [1, 0]]),
        (BANNER.replace("real general", "integer skew-symmetric") + "2 2 1\n2 1 3\n", [[0, -3], [3, 0]]),
    ],
)
def test_matrix_market_dialects(path, text, expected):
    path.write_text(text)
    assert read_matrix(path).toarray().tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BANNER, "line of sizes"),
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3: '1 1 1,5'"),
        (BANNER + "2 2 2\n1 1 1\n", "2 entries are announced, but the file is cut short: 1"),
        (BANNER + "2 2 1\n3 1 1\n", "Line 3.*out of bounds"),
        (BANNER + "1000000000000 2 1\n1 1 1\n", "limit of 10,000,000"),
        (BANNER + "2 2 1000000\n1 1 1\n", "cut short"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "complex"),
        (BANNER.replace("general", "symmetric") + "2 3 1\n1 1 1\n", "not square"),
    ],
)
def test_faulty_matrix_market(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        read_matrix(path)


@pytest.mark.parametrize("array", [Q, np.asfortranarray(Q[:2]), Q.astype(">f4"), np.arange(3)])
def test_npy_becomes_float64(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(read_matrix(tmp_path / "a.npy"), array.astype(float), strict=True)


@pytest.mark.parametrize(
    ("array", "cause"),
    [(np.array([{}]), "pickled"), (1j * Q, "real numbers"), (np.empty((0, 2)), "shape"), (Q * np.nan, "missing")],
)
def test_faulty_npy(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=cause):
        read_matrix(tmp_path / "a.npy")


@pytest.mark.parametrize(("side", "cause"), [(10**6, "limit of 250,000,000"), (100, "cut short")])
def test_the_size_that_npy_claims_is_checked_first(path, side, cause):
    head = io.BytesIO()
    np.lib.format.write_array_header_1_0(head, {"descr": "<f8", "fortran_order": False, "shape": (side, side)})
    path.write_bytes(head.getvalue())
    with pytest.raises(InputError, match=cause):
        read_matrix(path)


@pytest.mark.parametrize("names", [("A", "b"), ("X", "y"), ("arr_0", "arr_1"), ("A", "b", "x")])
def test_npz_holds_a_matrix_and_a_target(tmp_path, names):
    np.savez_compressed(tmp_path / "a.npz", **dict(zip(names, [Q, [1, 2, 3], [0, 0, 0]], strict=False)))
    data = read_dataset(tmp_path / "a.npz", binary=False)
    assert (data.A.tolist(), data.y.tolist()) == (Q.tolist(), [1, 2, 3])


def test_npz_with_other_names_lists_them(tmp_path):
    np.savez(tmp_path / "a.npz", left=Q, right=Q)
    with pytest.raises(InputError, match="left, right"):
        read_matrix(tmp_path / "a.npz")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia"])
def test_sparse_npz(tmp_path, layout):
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(Q).asformat(layout))
    data = read_dataset(tmp_path / "a.npz", binary=False, target=0)
    assert (data.A.toarray().tolist(), data.y.tolist()) == (Q[:, 1:].tolist(), Q[:, 0].tolist())
