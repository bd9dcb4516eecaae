"""Iterates that were recorded elsewhere come back in the order of the problem's own x."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from discretizations import InputError
from discretizations.core.layout import Layout
from nsa_ode import Problem, problems
from nsa_ode.studies.recorded import recorded_points


def bowl(x0):
    """|x − (1, 2, 3, ...)|²/2 on the flat entries of any nesting."""
    layout = Layout(x0)
    centre = np.arange(1.0, layout.size + 1)
    return Problem(
        lambda x: np.sum((layout.flatten(x) - centre) ** 2) / 2,
        x0,
        grad=lambda x: layout.restore(layout.flatten(x) - centre),
    ).objective()


def descent(problem, steps=3):
    points = [problem.x0]
    for _ in range(steps):
        points.append(points[-1] - 0.5 * problem.grad(points[-1]))
    return np.array(points)


@pytest.mark.parametrize("x0", [[0.0], [5.0], [0.0, 1.0], [5.0, 0.5], [0.0, 1.0, 2.0, 3.0]])
@pytest.mark.parametrize("options", [{"index": False}, {}, {"index": False, "header": False}])
def test_a_frame_and_its_csv_file(tmp_path, x0, options):
    problem = bowl(x0)
    points = descent(problem)
    pd.DataFrame(points).to_csv(tmp_path / "steps.csv", **options)
    assert_array_equal(recorded_points(tmp_path / "steps.csv", problem), points)
    assert_array_equal(recorded_points(pd.DataFrame(points), problem), points)


@pytest.mark.parametrize(
    ("text", "x0", "expected"),
    [("0,1\n8,4\n4,2\n", [8, 4], [[8, 4], [4, 2]]), ("0,1\n0.5,1.5\n", [0, 1], [[0, 1], [0.5, 1.5]])],
)
def test_the_start_tells_names_from_data(tmp_path, text, x0, expected):
    (tmp_path / "steps.csv").write_text(text)
    assert recorded_points(tmp_path / "steps.csv", bowl(x0)).tolist() == expected


def test_named_columns_are_picked_in_the_order_of_x():
    frame = pd.DataFrame({"k": [0, 1], "y": [1, 0.8], "x": [1, 0.9]})
    formula = problems.formula("x^2 + 2y^2").objective()
    assert recorded_points(frame, formula, ("x", "y")).tolist() == [[1, 1], [0.9, 0.8]]
    frame = pd.DataFrame({"b": [0, 3], "w[0]": [0, 1], "w[1]": [0, 2]})
    assert recorded_points(frame, bowl({"w": np.zeros(2), "b": 0})).tolist() == [[0, 0, 0], [1, 2, 3]]


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_flat_rows_may_have_the_keys_in_either_order(start):
    from jax.flatten_util import ravel_pytree

    problem = bowl({"w": np.zeros(2), "b": start})
    points = descent(problem)
    sorted_rows = np.array([ravel_pytree(problem.layout.restore(point))[0] for point in points])
    assert not np.allclose(sorted_rows, points)
    assert_allclose(recorded_points(sorted_rows, problem), points, rtol=1e-6)
    assert_array_equal(recorded_points(list(points), problem), points)


def test_an_order_that_nothing_settles_is_refused():
    with pytest.raises(InputError, match="ravel_pytree"):
        recorded_points([[0, 0], [0.1, 0.3]], bowl({"w": 0, "b": 0}))


@pytest.mark.parametrize(
    "x0",
    [
        [(np.ones((2, 3)), np.zeros(2)), (np.ones((1, 2)), 0.5)],
        {"z": [np.ones(2), np.zeros(4)], "a": {"c": 1.0, "b": 2.0}},
        (np.zeros(4), np.ones(4)),
        np.zeros((2, 3)),
        3.0,
    ],
)
def test_a_list_of_points_and_a_nesting_of_histories(x0):
    problem = bowl(x0)
    points = descent(problem)
    assert_array_equal(recorded_points((problem.layout.restore(point) for point in points), problem), points)
    assert_array_equal(recorded_points(problem.layout.restore(points), problem), points)


def test_a_tuple_of_histories_for_a_tuple_of_like_arrays():
    problem = bowl((np.zeros(4), np.ones(4)))
    points = descent(problem)
    assert_array_equal(recorded_points((points[:, :4], points[:, 4:]), problem), points)


def test_state_dicts_with_buffers_and_in_float32():
    torch = pytest.importorskip("torch")
    model = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.BatchNorm1d(2))
    problem = bowl({name: weights.detach().numpy().copy() for name, weights in model.named_parameters()})
    copies, views = [], []
    for _ in range(3):
        copies.append(copy.deepcopy(model.state_dict()))
        views.append(model.state_dict())
        for weights in model.parameters():
            weights.data *= 2
    assert_array_equal(recorded_points(copies, problem), np.outer([1, 2, 4], problem.x0))
    with pytest.raises(InputError, match="deepcopy"):
        recorded_points(views, problem)


@pytest.mark.parametrize(
    ("x0", "source", "cause"),
    [
        ([1, 2], [[0, 0], [1, 1]], "not the problem's x0"),
        ([1, 2], [[1, 2, 3]], "one row of 2 numbers"),
        ([1, 2], [], "one row of 2 numbers"),
        ([1, 2], [[1, 2], [np.nan, 0]], "NaN"),
        ([1, 2], np.ma.masked_equal([[1, 2], [-999, 0]], -999), "masked"),
        (np.zeros((2, 3)), np.zeros((4, 3, 2)), r"shape \(3, 2\), but x0 has shape \(2, 3\)"),
        ({"w": 1, "b": 2}, [{"w": 1, "b": 2}, {"w": 1}], r"iterates\[1\] must be a dict with the keys"),
        ({"w": 1, "b": 2}, {"w": [1, 0], "b": [2]}, "differ in their first axis"),
    ],
)
def test_a_faulty_record(x0, source, cause):
    with pytest.raises(InputError, match=cause):
        recorded_points(source, bowl(x0))
