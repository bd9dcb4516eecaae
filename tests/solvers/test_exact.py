"""The exact backend against mpmath."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.samples import black_box

import nsa_ode
from nsa_ode import flows, problems


def kummer(curvature, r, beta, c, t):
    with mpmath.workdps(50):
        curvature, r, beta, c, t = map(mpmath.mpf, (curvature, r, beta, c, t))
        d = mpmath.sqrt(beta**2 * curvature**2 - 4 * curvature)
        rho = (d - beta * curvature) / 2
        k = r * rho + c * curvature
        return float(
            mpmath.re(mpmath.exp(rho * t) * (mpmath.hyp1f1(k / d, r, -d * t) if d else mpmath.hyp0f1(r, -k * t)))
        )


def assert_matches(curvature, r, beta, c, t):
    flow = flows.DINAVD(alpha=r, beta=beta, c=c)
    path = nsa_ode.solve(flow, problems.quadratic([[curvature]]), t, backend="exact")
    truth = np.array([kummer(curvature, r, beta, c, at) for at in t])
    size = np.hypot(truth, path.v[:, 0] / max(curvature, 1e-300) ** 0.5)
    assert np.all(abs(path.x[:, 0] - truth) <= 1e-11 * size + 1e-290)
    assert np.all(abs(path.x[:, 0] - truth) <= path.error + 1e-300)


@pytest.mark.parametrize("r", [1.5, 3, 4, 21])
@pytest.mark.parametrize(
    ("curvature", "beta"),
    [
        (0, 1),
        (1e-12, 1),
        (1, 0),
        (1e3, 0),
        (1, 0.1),
        (4, 1),
        (4 - 1e-9, 1),
        (4 + 1e-9, 1),
        (4.6, 1),
        (1e4, 1),
        (1e12, 1),
    ],
)
def test_zero_oscillating_critical_and_stiff_modes(curvature, r, beta):
    assert_matches(curvature, r, beta, beta, [0, 1e-14, 1e-3, 0.5, 3, 10, 40, 100])


@given(st.floats(-4, 4), st.floats(1.1, 9), st.floats(0, 2), st.floats(0, 3), st.floats(0.1, 30))
@settings(derandomize=True, database=None, deadline=None, max_examples=60)
def test_any_member_of_the_family(decades, r, beta, ratio, t):
    assert_matches(10**decades, r, beta, ratio * beta, [t / 7, t])


@pytest.mark.parametrize("a", [0.1, 2, 2 + 1e-9, 1e6])
def test_constant_friction(a):
    with mpmath.workdps(50):
        truth = [float(mpmath.expm(mpmath.matrix([[0, 1], [-1, -a]]) * t)[0, 0]) for t in (0.1, 5, 30)]
    path = nsa_ode.solve(flows.HeavyBall(a=a), problems.quadratic([[1.0]]), [0.1, 5, 30], backend="exact")
    assert_allclose(path.x[:, 0], truth, rtol=1e-12)


@pytest.mark.parametrize(("rows", "l2"), [(30, 0), (4, 0), (4, 0.3)])
def test_many_modes_against_scipy(rows, l2):
    rng = np.random.default_rng(0)
    problem = problems.ridge(rng.standard_normal((rows, 12)), rng.standard_normal(rows), l2, x0=rng.standard_normal(12))
    exact, stepped = (
        nsa_ode.solve(flows.NSA(beta=0.4), problem, np.linspace(0, 20, 41), backend=b) for b in ("auto", "scipy")
    )
    assert exact.solver.backend == "exact"
    assert_allclose(exact.z, stepped.z, rtol=0, atol=1e-9)
    assert_allclose(exact.energy, stepped.energy, rtol=1e-6)


def test_what_it_cannot_take_is_refused():
    with pytest.raises(nsa_ode.InputError, match="not a built-in quadratic"):
        nsa_ode.solve(flows.SuBoydCandes(), black_box(), 1, backend="exact")
    with pytest.raises(nsa_ode.InputError, match="no closed form"):
        nsa_ode.solve(flows.NSASliding(), problems.named("valley"), 1, backend="exact")
