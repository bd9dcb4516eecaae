"""Values that were computed apart from this package, by mpmath and by other solvers."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.samples import black_box

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems

BACKENDS = ["collocation", "scipy", "diffrax"]


@pytest.mark.parametrize("backend", [*BACKENDS, "exact"])
@pytest.mark.parametrize(
    ("curvature", "r", "beta", "c", "t", "phi"),
    [
        (1, 3, 0, 0, 10, 0.00869454923377229),
        (1, 4, 0.1, 0.1, 10, 0.0171288354217016),
        (1, 4, 0.1, 0.2, 10, 0.0144544928102847),
        (1, 4, 0.1, 0.1, 500, 1.61996837659523e-16),
        (4, 4, 1, 1, 10, 1.19310917755738e-6),
        (1e4, 4, 1, 1, 10, 1.36376753297794e-9),
    ],
)
def test_one_mode(backend, curvature, r, beta, c, t, phi):
    path = nsa_ode.solve(flows.DINAVD(alpha=r, beta=beta, c=c), problems.quadratic([[curvature]]), t, backend=backend)
    assert abs(path.x[0, 0] - phi) <= min(1e-9, 1e-4 * phi, path.error[0])


def test_the_minimum(softmax):
    assert_allclose(softmax.x_star, [-0.589397564807, 0.166908018786], rtol=0, atol=1e-12)
    assert softmax.f_star == pytest.approx(1.2762285312419674, abs=5e-16)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("flow", "x", "energy"),
    [
        (flows.SuBoydCandes(), (-0.461950853402, 0.185693876482), None),
        (flows.SuBoydCandes(r=4), (-0.580643314629, 0.182466116254), 1.1033332627),
        (flows.NSA(beta=0), (-0.580643314629, 0.182466116254), 1.1033332627),
        (flows.NSA(beta=0.1), (-0.580834127457, 0.176459408947), 0.5718740669),
        (flows.NSA(beta=1), (-0.598416291948, 0.165549253380), 0.0030648339),
        (flows.NSASecondOrder(beta=0.1), (-0.580834127457, 0.176459408947), 0.5718740669),
        (flows.NSASecondOrder(beta=1), (-0.598416291948, 0.165549253380), 0.0030648339),
        (flows.NSASliding(), (-0.675426670, 0.154932881), None),
    ],
)
def test_flows_at_ten(softmax, backend, flow, x, energy):
    path = nsa_ode.solve(flow, softmax, [0, 10], backend=backend)
    assert_allclose(path.x[1], x, rtol=0, atol=1e-9)
    assert path.x[0].tolist() == [2, 1.5]
    if energy is not None:
        assert_allclose(path.energy, [38.1695129055, energy], rtol=0, atol=1e-9)


@pytest.mark.parametrize("backend", ["numpy", "jax"])
@pytest.mark.parametrize(
    ("method", "second", "last"),
    [
        (dz.NesterovSpokoiny(0.01), (1.976138706737, 1.457278574788), (-0.557782325551, 0.176948534124)),
        (dz.Nesterov(0.01, r=4), (1.976138706737, 1.457278574788), (-0.557782325551, 0.176948534124)),
        (dz.NSA(0.01), (1.976138706737, 1.457278574788), (-0.604266797791, 0.172133026171)),
        (dz.ProximalNSA(0.01), (1.976169599376, 1.457343167703), (-0.560585960000, 0.177712329895)),
        (dz.ProximalNSA(0.01, s=0.1), (1.844565805391, 1.223129178957), (-0.597429293163, 0.165690403636)),
    ],
)
def test_iterates(softmax, backend, method, second, last):
    run = dz.iterate(method, softmax, 100, backend=backend)
    assert_allclose(run.x[[2, 100]], [second, last], rtol=0, atol=1e-12)
    assert_allclose(dz.iterate(method, black_box(), 100).x, run.x, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("method", "hold", "rows"),
    [
        (
            dz.ProximalNSA(0.01),
            "ratio",
            {
                "nsa": (1, [0.1821, 0.09759, 0.05055, 0.02573]),
                "nsa-second-order": (1, [0.1821, 0.09759, 0.05055, 0.02573]),
                "su-boyd-candes": (1, [0.2824, 0.1487, 0.07620, 0.03856]),
                "nsa-modified": (2, [0.01468, 0.003672, 0.0009181, 0.0002295]),
            },
        ),
        (
            dz.ProximalNSA(0.01, s=0.1),
            "beta",
            {
                "nsa": (1, [0.2148, 0.1143, 0.05889, 0.02988]),
                "su-boyd-candes": (None, [0.8371, 0.7709, 0.7340, 0.7146]),
            },
        ),
        (
            dz.NSA(0.01),
            "ratio",
            {"nsa": (None, [0.2126, 0.2119, 0.2121, 0.2148]), "nsa-sliding": (1, [0.2876, 0.1498, 0.07646, 0.03862])},
        ),
    ],
)
def test_errors_as_the_step_shrinks(softmax, method, hold, rows):
    study = nsa_ode.order_study(method, softmax, flows=list(rows), t_end=10, hold=hold)
    for label, (order, errors) in rows.items():
        assert_allclose(study.error[label], errors, rtol=4e-4)
        assert study.order[label] == (order and pytest.approx(order, abs=0.15))
        assert ("does not converge" in str(study.fits[label])) == (order is None)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gaps_far_below_the_rounding_of_the_least_value(backend):
    """The gap of the computed displacement against 60-digit arithmetic, and its decay against the linear theory."""
    rng = np.random.default_rng(1)
    A, y = rng.standard_normal((40, 1)), rng.choice([-1.0, 1.0], 40)
    problem = problems.logistic(A, y, x0=[1.0])
    with mpmath.workdps(60):
        f = lambda x: sum(mpmath.log1p(mpmath.exp(-mpmath.mpf(a) * x)) for a in A[:, 0] * y)
        x_star = mpmath.findroot(lambda x: mpmath.diff(f, x), 0)
        for e in (3.0, 1e-2, 1e-3, 1e-7, -1e-13):
            gap = problem.objective(centred=True).gap(np.array([e]))
            assert gap == pytest.approx(float(f(x_star + e) - f(x_star)), rel=1e-12, abs=0)
        curvature = float(mpmath.diff(f, x_star, 2))
    beta = problem.L**-0.5
    path = nsa_ode.solve(flows.NSA(beta=beta), problem, np.linspace(0, 16, 601), backend=backend)
    assert path.resolved.all() and path.gap[-1] < 1e-8 * np.spacing(problem.f_star)
    assert np.all(np.diff(path.energy) < 0)
    late = np.polyfit(path.t[300:], np.log(path.energy[300:]), 1)[0]
    assert late == pytest.approx(-beta * curvature, rel=0.1)
