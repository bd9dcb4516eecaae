"""DataFrames, the choice of target and features, labels, and what is done to the features."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support.reading import read_dataset

from discretizations import InputError
from nsa_ode.io.tabular import binary_labels

FRAME = pd.DataFrame({"a": [1, 2, 3], "Body mass": [4.0, 0.0, 8.0], "y": [7, 8, 9]})


def read(frame=FRAME, **options):
    return read_dataset(frame, **{"binary": False, **options})


@pytest.mark.parametrize("target", ["Body mass", "body  MASS", 1, "1", -2, np.int64(1)])
def test_the_target_by_name_or_position(target):
    data = read(target=target)
    assert (data.y.tolist(), data.columns) == ([4, 0, 8], ("a", "y"))


def test_the_target_as_values_leaves_every_column_a_feature():
    data = read(target=[0.5, 1, 2])
    assert (data.y.tolist(), data.A.tolist()) == ([0.5, 1, 2], FRAME.to_numpy().tolist())


def test_columns_come_in_the_order_asked_for():
    assert read(columns=["body mass", 0]).A.tolist() == [[4, 1], [0, 2], [8, 3]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target": "body mas"}, "Did you mean 'Body mass'"),
        ({"target": 3}, "from 0 to 2"),
        ({"target": 1.5}, "name or its position"),
        ({"target": [1, 2]}, "3 rows, but the target has 2"),
        ({"target": np.ones((3, 2))}, "must be a vector"),
        ({"columns": ["a", "y"]}, "cannot be in columns"),
        ({"columns": ["a", 0]}, "twice"),
        ({"classes": (7, 8)}, "classification"),
        ({"degree": 0}, "degree"),
        ({"degree": 1.5}, "degree"),
        ({"degree": 10**12}, "from 1 to 100"),
        ({"frame": FRAME * 1e200, "degree": 2}, "overflow"),
        ({"frame": FRAME.set_axis(["a", "a", "y"], axis=1), "target": "a"}, r"positions \[0, 1\]"),
        ({"frame": FRAME[:0]}, "empty"),
    ],
)
def test_a_bad_choice_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        read(**options)


def test_pandas_types():
    columns = {
        "count": pd.array([1, None, 3], dtype="Int64"),
        "flag": pd.array([True, True, False]),
        "level": pd.Categorical([5, 6, 7]),
        "day": pd.date_range("2024-01-01", periods=3),
        "y": ["no", "no", "yes"],
    }
    data = read(pd.DataFrame(columns), binary=True, drop_missing=True, drop_text=True)
    assert (data.A.tolist(), data.y.tolist()) == ([[1, 1, 5], [3, 0, 7]], [-1, 1])


def test_powers_then_standardising_then_the_intercept():
    frame = FRAME.copy()
    data = read(frame, degree=2, standardize=True, intercept=True)
    powers = np.array([[1, 4, 1, 16], [2, 0, 4, 0], [3, 8, 9, 64]])
    assert_allclose(data.A, np.c_[(powers - powers.mean(0)) / powers.std(0), np.ones(3)], rtol=1e-15)
    assert data.columns == ("a", "Body mass", "a^2", "Body mass^2", "intercept")
    assert frame.equals(FRAME)


def test_standardising_copes_with_constant_and_huge_columns():
    data = read(pd.DataFrame({"a": [0.1, 0.1], "b": [1e300, -1e300], "y": [1, 2]}), standardize=True)
    assert data.A.tolist() == [[0.1, 1], [0.1, -1]]
    assert "1 constant column" in data.notes[-1]


def test_a_sparse_frame_is_scaled_but_not_centred():
    data = read(FRAME.astype(pd.SparseDtype(float, 0)), standardize=True)
    dense = FRAME.to_numpy()[:, :2]
    assert sparse.issparse(data.A)
    assert "not centred" in data.notes[-1]
    assert_allclose(data.A.toarray(), dense / dense.std(axis=0), rtol=1e-15)


@pytest.mark.parametrize(
    ("y", "larger"),
    [
        ((1, 2, 2), "2"),
        ((0, 1, 1), "1"),
        (("no", "yes", "yes"), "'yes'"),
        (("no", "Yes", "Yes"), "'Yes'"),
        (("9", "10", "10"), "10"),
        ((False, True, True), "1"),
    ],
)
def test_the_larger_label_is_plus_one(y, larger):
    labels, kept, notes = binary_labels(y)
    assert labels.tolist() == [-1, 1, 1]
    assert kept.all()
    assert f"The larger label, {larger}, was taken as +1" in notes[0]


@pytest.mark.parametrize("y", [[1, -1], [1], [-1, -1]])
def test_signs_are_kept_without_remark(y):
    labels, _, notes = binary_labels(y)
    assert (labels.tolist(), notes) == (y, ())


@pytest.mark.parametrize("classes", [("c", "a"), "C, A"])
def test_two_classes_out_of_three(classes):
    data = read(FRAME.assign(y=["a", "b", "c"]), binary=True, classes=classes)
    assert (data.A[:, 0].tolist(), data.y.tolist()) == ([1, 3], [1, -1])
    assert "Left out 1 row of other classes." in data.notes


@pytest.mark.parametrize(
    ("y", "classes", "cause"),
    [
        (["a", "b", "c"], None, r"3 classes: 'a', 'b', 'c'.*classes=\('a', 'b'\)"),
        ([2, 2], None, "two classes are needed"),
        ([0, np.nan, 1], None, "missing or infinite in row 1"),
        (["a", None, "b"], None, "missing or infinite in row 1"),
        ([1, 2, 3], (1, 4), "No row has the class 4"),
        ([1, 2, 3], (1, 1), "two different labels"),
        ([1, 2, 3], (1, 2, 3), "two different labels"),
    ],
)
def test_faulty_labels(y, classes, cause):
    with pytest.raises(InputError, match=cause):
        binary_labels(y, classes)
