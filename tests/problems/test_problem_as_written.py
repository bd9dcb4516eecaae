"""A user's objective is run as written, known by what defines it, and sent to another process unchanged."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import discretizations as dz
import nsa_ode
from nsa_ode import AccuracyWarning, InputError, Problem, flows, problems

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((10, 3)), RNG.standard_normal(10)
CENTRE = 1.0


def off_centre(x):
    return (x - CENTRE) ** 2 + CENTRE


@pytest.mark.parametrize("grad", [None, lambda x: 2 * (x - CENTRE)])
def test_a_changed_global_changes_the_problem(monkeypatch, grad):
    problem = Problem(off_centre, 0.0, grad=grad)
    assert (problem.x_star, problem.f_star, problem.value(0)) == (1, 1, 2)
    before = problem.digests()
    monkeypatch.setitem(globals(), "CENTRE", 3.0)
    assert (problem.value(0), problem.x_star, problem.f_star) == (12, 3, 3) and problem.digests() != before
    assert dz.iterate(dz.GradientDescent(0.25), problem, 1).gap == pytest.approx([9, 2.25])


def test_so_does_an_array_that_a_penalty_captured():
    bound = np.ones(1)
    below = problems.CustomPenalty(lambda x: 0.0 if x <= bound else np.inf, lambda v, step: np.minimum(v, bound))
    problem = problems.quadratic([[1.0]], [5]).with_penalty(below)
    assert problem.x_star == 1
    bound += 1
    assert problem.x_star == 2


def test_a_built_in_problem_keeps_its_own_copy_of_the_data():
    data = A.copy(order="F")
    problem, expected = problems.least_squares(data, B), np.linalg.lstsq(A, B)[0]
    data[:] = 0
    assert_allclose(problem.x_star, expected, rtol=1e-13)


def test_an_object_that_holds_its_own_problem_is_solved_once():
    class Model:
        def __init__(self):
            self.centre = 2.0
            self.problem = Problem(self.loss, 0.0, grad=self.slope)

        def loss(self, x):
            return (x - self.centre) ** 2

        def slope(self, x):
            return 2 * (x - self.centre)

    model = Model()
    assert model.problem.objective() is model.problem.objective()
    model.centre = 5.0
    assert model.problem.x_star == 5 and model.problem.objective() is model.problem.objective()


def test_a_function_that_counts_its_calls_sees_every_one():
    calls = []

    def counted(x):
        calls.append(1)
        return jnp.sum(x**2)

    problem = Problem(counted, [1.0, 2.0], grad=lambda x: 2 * x)
    calls.clear()
    assert [problem.value([k, 0]) for k in range(3)] == [0, 1, 4] and len(calls) == 3 and not problem.traceable


@pytest.mark.parametrize("draw", [np.random.default_rng(0).choice, np.random.choice])
def test_a_minibatch_is_drawn_afresh_at_every_step(draw):
    def loss(x):
        rows = draw(10, 2)
        return ((A[rows] @ x - B[rows]) ** 2).sum() / 2

    with pytest.warns(AccuracyWarning, match="differs from call to call"):
        problem = Problem(loss, np.zeros(3))
    assert len({problem.grad(np.ones(3))[0] for _ in range(8)}) > 2 and problem.f_star is None
    first, second = (dz.iterate(dz.GradientDescent(0.1), problem, 4).x[-1] for _ in range(2))
    assert not np.array_equal(first, second)
    with pytest.raises(InputError):
        dz.iterate(dz.GradientDescent(0.1), problem, 4, backend="jax")
    with pytest.raises(InputError, match="has no flow"):
        nsa_ode.solve(flows.GradientFlow(), problem, 1)


def test_a_random_function_is_not_differenced():
    with pytest.raises(InputError, match=r"differs from call to call.*grad="):
        Problem(lambda x: float(x) ** 2 + np.random.normal(), 1.0)


def test_a_dropped_problem_frees_its_data():
    data = np.linspace(1, 2, 3)
    problem = Problem(lambda x, data=data: jnp.sum(jnp.cosh(x - data)), np.zeros(3))
    nsa_ode.solve(flows.GradientFlow(), problem, 1, backend="scipy")
    references = weakref.ref(data), weakref.ref(problem)
    del data, problem
    for _ in range(3):  # one cache lets go only once another has
        gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_any_change_changes_a_digest_and_solving_does_not():
    ridge, nudged = problems.ridge(A, B, 1e-8), A + 1e-15 * np.eye(10, 3)
    square = {"f": lambda x: x**2, "x0": 1.0, "grad": lambda x: 2 * x}
    variants = [
        ridge,
        problems.ridge(A, B, 1e-9),
        problems.ridge(A, B, 1e-8, free=[-1]),
        problems.ridge(nudged, B, 1e-8),
        problems.ridge(A, -B, 1e-8),
        ridge.starting_at([1, 0, 0]),
        *(problems.log_sum_exp(A, B, rho, l2=1) for rho in (1, 2)),
        *(problems.logistic(A, sign * B > 0, l2=1) for sign in (1, -1)),
        *(ridge.with_penalty(kind(size)) for kind in (problems.L1Norm, problems.Ball) for size in (2, 5)),
        *(ridge.with_penalty(problems.Box(-1, upper)) for upper in (1, 2)),
        ridge.with_penalty(problems.L1Norm(2, free=[0])),
        *(Problem(**square, **stated) for stated in ({}, {"L": 3}, {"mu": 1}, {"convex": True}, {"f_star": 0})),
    ]
    before = [problem.digests() for problem in variants]
    assert len({str(digests) for digests in before}) == len(variants)
    for problem, digests in zip(variants, before, strict=True):
        problem.objective(centred=True)
        assert problem.digests() == pickle.loads(pickle.dumps(problem)).digests() == digests


def test_float64_data_of_jax_survive_pickling():
    with jax.enable_x64(True):
        centre = jnp.asarray([0.1, 1 / 3])
    sent = Problem(lambda x: jnp.sum((x - centre) ** 2), np.zeros(2))
    arrived = pickle.loads(pickle.dumps(sent))
    assert arrived.grad([0, 0]).tolist() == [-0.2, -2 / 3] and arrived.digests() == sent.digests()


@pytest.mark.parametrize("build", [problems.ridge, problems.logistic])
def test_minibatch_gradients_are_those_of_their_rows(build):
    y, x, weights = np.sign(B), RNG.standard_normal((3, 2)), np.eye(10)[[2, 5, 5]].sum(axis=0)
    loss, of_rows = build(A, y, 0.3).objective().smooth, build(A[[2, 5, 5]], y[[2, 5, 5]], 0.3).objective().smooth
    both = loss.weighted_grad(x, np.column_stack([weights, np.ones(loss.terms)]))
    assert_allclose(both.T, [of_rows.grad(x[:, 0]), loss.grad(x[:, 1])], rtol=1e-13)


def test_batches_and_hessians_of_a_jax_function():
    quartic = Problem(lambda x: jnp.sum(x**4) + x[0] * x[1], [1.0, 2.0], convex=False).objective().smooth
    for width in (3, 20, 130):
        x = RNG.standard_normal((2, width))
        assert_allclose(quartic.grad(x), 4 * x**3 + x[::-1], rtol=1e-13)
    assert_allclose(quartic.hessian(np.array([1.0, 2.0])), [[12, 1], [1, 48]], rtol=1e-13)


@pytest.mark.parametrize("penalty", [{"l2": 0.7}, {"l1": 0.7}])
def test_a_free_intercept_is_the_same_as_centring(penalty):
    build = problems.ridge if "l2" in penalty else problems.lasso
    free = build(np.column_stack([A + 1e6, np.ones(10)]), B + 100, **penalty, free=[-1])
    centred = build(A - A.mean(axis=0), B - B.mean(), **penalty)
    assert_allclose([*free.x_star[:3], free.f_star], [*centred.x_star, centred.f_star], rtol=0, atol=1e-8)
    assert free.gap(free.x_star + np.eye(4)[3]) == pytest.approx(5)


def test_series_are_matched_to_a_frame_by_their_labels():
    frame = pd.DataFrame(A, columns=list("abc"))
    problem = problems.least_squares(frame, pd.Series(B)[::-1], x0=pd.Series({"c": 3.0, "a": 1.0, "b": 2.0}))
    assert_allclose(problem.x_star, np.linalg.lstsq(A, B)[0], rtol=1e-13)
    assert problem.x0.tolist() == [1, 2, 3] and "matched by label" in problem.describe().notes[0]
    with pytest.warns(AccuracyWarning, match="taken by position"):
        problems.least_squares(frame, pd.Series(B, index=range(1, 11)))


def test_the_rows_of_a_quadratic_are_matched_to_its_columns():
    Q = pd.DataFrame([[1.0, 4.0], [4.0, 1.0]], index=["b", "a"], columns=["a", "b"])
    assert_allclose(problems.quadratic(Q, pd.Series({"b": 1.0, "a": 4.0})).x_star, [1, 0], atol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.ridge(A, B, 1, free=[3]), "index 3, but the problem has 3"),
        (lambda: problems.lasso(A, B, 1, free=[True, False, False]), "must list the indices"),
        (lambda: problems.quadratic(np.ma.masked_equal([[1, 9], [9, 1]], 9)), "masked"),
        (lambda: problems.least_squares(A, np.ma.masked_all(10)), "Every row"),
        (lambda: problems.least_squares(A, B, x0=np.ma.masked_equal([1, 2, 3], 2)), "masked"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
