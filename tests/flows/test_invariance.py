"""Moving, turning or scaling a problem does the same to its flows and its iterates."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems

quick = settings(derandomize=True, database=None, deadline=None, max_examples=10)
seeds, dampings, T = st.integers(0, 10**6), st.floats(2, 6), np.linspace(0, 5, 6)


def data(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((4, 3))
    return np.vstack([A, -A]), rng.standard_normal(8), rng.standard_normal(3), rng  # bounded in every direction


@quick
@given(seeds, dampings)
def test_translation_and_rotation(seed, p):
    A, b, x0, rng = data(seed)
    shift, turn = 100 * rng.standard_normal(3), np.linalg.qr(rng.standard_normal((3, 3)))[0]
    here = problems.log_sum_exp(A, b, x0=x0)
    there = problems.log_sum_exp(A @ turn.T, b + A @ turn.T @ shift, x0=turn @ x0 + shift)
    for run in (
        lambda f: nsa_ode.solve(flows.NSA(p=p, beta=0.2), f, T),
        lambda f: dz.iterate(dz.NSA(0.05, p=p), f, 30),
    ):
        one, other = run(here), run(there)
        assert_allclose(one.x @ turn.T + shift, other.x, rtol=0, atol=1e-9)
        assert_allclose(one.energy, other.energy, rtol=1e-8)


@quick
@given(seeds, dampings, st.floats(-6, 6))
def test_scaling_f_is_scaling_time(seed, p, decades):
    (A, b, x0, _), c = data(seed), 10**decades
    plain, scaled = problems.log_sum_exp(A, b, x0=x0), problems.log_sum_exp(c * A, c * b, rho=c, x0=x0)
    one = nsa_ode.solve(flows.NSASecondOrder(p=p, beta=0.2), plain, T)
    other = nsa_ode.solve(flows.NSASecondOrder(p=p, beta=0.2 / c**0.5), scaled, T / c**0.5)
    assert_allclose(one.x, other.x, rtol=0, atol=1e-8)
    assert np.all(np.linalg.norm(one.x - other.x, axis=1) <= one.error + other.error)
    assert_allclose(
        dz.iterate(dz.NSA(0.05), plain, 30).x, dz.iterate(dz.NSA(0.05 / c), scaled, 30).x, rtol=0, atol=1e-11
    )


@quick
@given(seeds, st.floats(1.5, 4))
def test_polynomial_bregman_flows_are_one_curve(seed, p):
    A, b, x0, _ = data(seed)
    problem = problems.log_sum_exp(A, b, x0=x0)
    faster = nsa_ode.solve(flows.PolynomialBregman(p=p, C=0.25), problem, T ** (2 / p))
    assert_allclose(faster.x, nsa_ode.solve(flows.SuBoydCandes(), problem, T).x, rtol=0, atol=1e-8)
