"""Noisy runs and their SDEs, against closed forms and within their own standard errors."""

import json
import tracemalloc
from dataclasses import replace

import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from support.samples import black_box, half_square

import discretizations as dz
import nsa_ode
from nsa_ode import ensemble, flows, plot, problems
from nsa_ode.cli import main
from nsa_ode.solvers.stochastic import Additive

PATHS = 2000
CURVATURES, X0 = np.array([1.0, 4.0]), np.array([1.0, -0.5])
BOWL = problems.quadratic(np.diag(CURVATURES), x0=X0)


def misses(band, expected):
    """The largest distance from the expected mean, in standard errors."""
    return np.max(abs(band.mean - expected)[1:] / band.standard_error[1:])


def miss(band, expected):
    return abs(band.mean[-1] - expected) / band.standard_error[-1]


def descent_gaps(eta, sigma, k):
    """The mean gaps of gradient descent and of gradient flow's SDE on the bowl."""
    ell, k = CURVATURES, k[:, None]
    decay, flow_decay = (1 - eta * ell) ** (2 * k), np.exp(-2 * ell * eta * k)
    of_method = decay * X0**2 + eta * sigma**2 * (1 - decay) / (ell * (2 - eta * ell))
    of_sde = flow_decay * X0**2 + eta * sigma**2 * (1 - flow_decay) / (2 * ell)
    return of_method @ ell / 2, of_sde @ ell / 2


@pytest.fixture(scope="module")
def descent():
    return ensemble(dz.GradientDescent(0.2), BOWL, 30, noise=0.5, paths=PATHS, keep="all")


def test_gradient_descent_and_its_sde_each_match_their_own_closed_form(descent):
    of_method, of_sde = descent_gaps(0.2, 0.5, descent.k)
    assert misses(descent.iterates.gap, of_method) < 4
    assert misses(descent.sde.gap, of_sde) < 4
    assert misses(descent.iterates.gap, of_sde) > 10
    assert misses(descent.sde.gap, of_method) > 10
    assert_allclose(descent.sde.mean_x, X0 * np.exp(-np.outer(descent.sde.t, CURVATURES)), atol=0.015)
    assert_allclose(descent.sde.variance_x[-1], 0.2 * 0.5**2 / (2 * CURVATURES), rtol=4 * (2 / PATHS) ** 0.5)


def test_a_wrong_scaling_of_the_noise_is_seen(monkeypatch):
    right = Additive.normal
    monkeypatch.setattr(Additive, "normal", lambda self, *draw: right(replace(self, sigma=1.1 * self.sigma), *draw))
    cloud = ensemble(dz.GradientDescent(0.2), BOWL, 30, noise=0.5, paths=PATHS)
    of_method, of_sde = descent_gaps(0.2, 0.5, cloud.k)
    assert misses(cloud.iterates.gap, of_method) > 6
    assert misses(cloud.sde.gap, of_sde) > 6


def test_the_final_gap_of_heavy_ball():
    eta, m, sigma = 0.04, 0.8, 0.5
    cloud = ensemble(dz.SGD(eta, m), BOWL, 100, noise=sigma, paths=PATHS, every=50)
    of_method = np.sum(eta * sigma**2 * (1 + m) / (2 * (1 - m) * (2 + 2 * m - eta * CURVATURES)))
    of_sde = 2 * eta * sigma**2 / (4 * (1 - m))
    assert cloud.sde.dynamics.name == "momentum"
    assert cloud.sde.t[0] == pytest.approx(0.1)
    assert miss(cloud.iterates.gap, of_method) < 4
    assert miss(cloud.sde.gap, of_sde) < 4
    assert miss(cloud.sde.gap, of_sde * eta**0.5) > 20  # c = σ√η, as for gradient flow, would be wrong here


def nsa_moments(p, beta, c, t):
    """E[X²] and E[Z²] for the NSA system on x²/2 from 1, by the equation of its second moments."""

    def field(t, flat):
        drift, push = np.array([[-p / t - beta, p / t], [-t / p, 0]]), -c * np.array([beta, t / p])
        moments = flat.reshape(2, 2)
        return (drift @ moments + moments @ drift.T + np.outer(push, push)).ravel()

    moments = solve_ivp(field, (1e-9, t[-1]), np.ones(4), "LSODA", t_eval=t.clip(1e-9), rtol=1e-11, atol=1e-13).y
    return moments[0], moments[3]


@pytest.mark.parametrize(("flow", "beta"), [(flows.NSA(beta=0), 0), (None, 0.1)])
def test_the_nsa_system(flow, beta):
    cloud = ensemble(dz.NesterovSpokoiny(0.01), half_square(), 100, flow, noise=0.1**-0.5, paths=PATHS, every=5)
    t = cloud.sde.t
    xx, zz = nsa_moments(3, beta, 1.0, t)
    assert beta or xx[-1] == pytest.approx(0.9765512435, abs=1e-7)
    assert misses(cloud.sde.gap, xx / 2) < 4
    assert misses(cloud.sde.energy, (t**2 * xx + 9 * zz) / 2) < 4
    assert cloud.sde.mean_energy[-1] > 5 * cloud.sde.mean_energy[0]


def test_nesterov_gets_the_damped_system_and_shares_its_noise():
    distances = []
    for h in (0.1, 0.05):
        cloud = ensemble(dz.Nesterov(h**2, r=4), half_square(), t_end=5, noise=0.3 / h**0.5, paths=PATHS, keep="all")
        distances.append(np.mean(abs(cloud.iterates.x - cloud.sde.x).max(axis=0) ** 2) ** 0.5)
    assert cloud.sde.dynamics.parameters == pytest.approx({"p": 3, "beta": 0.05})
    assert np.log2(distances[0] / distances[1]) == pytest.approx(1, abs=0.15)


def test_a_proximal_step_sees_the_noise():
    cloud = ensemble(dz.ProximalPoint(0.5), BOWL, 20, noise=0.5, paths=PATHS // 8, every=20)
    assert miss(cloud.iterates.gap, np.sum(0.5 * 0.5**2 / (2 * (2 + 0.5 * CURVATURES)))) < 3
    with pytest.raises(nsa_ode.InputError, match="in place of batch"):
        ensemble(dz.ProximalPoint(0.5), problems.least_squares([[1.0], [2.0]], [0, 1]), 2, batch=1)


def test_a_users_method_gets_the_sde_of_its_derived_flow():
    def step(k, state, problem, eta):
        return {"x": state["x"] - eta * problem.grad(state["x"])}

    cloud = ensemble(dz.from_step(step, 0.05, momentum=False), BOWL, 30, noise=0.5, paths=PATHS)
    assert cloud.sde.dynamics.name == "derived"
    assert misses(cloud.sde.gap, descent_gaps(0.05, 0.5, cloud.k)[0]) < 4


def test_an_optax_optimiser_meets_the_same_noise_as_ours():
    theirs, ours = (
        ensemble(method, BOWL, 10, noise=1, paths=8) for method in (dz.from_optax(optax.adam, 0.1), dz.Adam(0.1))
    )
    assert_allclose(theirs.iterates.mean_gap, ours.iterates.mean_gap, rtol=1e-12)


def test_without_noise_the_sides_are_the_run_and_the_flow():
    method = dz.NesterovSpokoiny(0.5)
    cloud, both = ensemble(method, half_square(), 40, noise=0, paths=PATHS), nsa_ode.compare(method, half_square(), 40)
    assert_allclose(cloud.iterates.mean_x, both.run.x, rtol=0, atol=1e-13)
    assert_allclose(cloud.sde.mean_x, both.paths["nsa"].x, rtol=0, atol=1e-6)


def test_minibatches_against_the_backward_equations():
    """The mean of four logistic terms, here written as their sum with a quarter of the step."""
    problem = problems.logistic([[2], [1], [1.5], [0.5]], [1, 1, -1, 1], l2=0.2, x0=[2])
    cloud = ensemble(dz.SGD(0.1 / 4), problem, 20, batch=1, paths=20 * PATHS, every=20)
    for side, (mean, variance, value) in [
        (cloud.iterates, (1.2097823720, 0.0531221821, 0.7682145909)),
        (cloud.sde, (1.2169828410, 0.0523731734, 0.7701144292)),
    ]:
        assert side.mean_x[-1, 0] == pytest.approx(mean, abs=3 * (variance / cloud.paths) ** 0.5)
        assert side.variance_x[-1, 0] == pytest.approx(variance, rel=3 * (2 / cloud.paths) ** 0.5)
        assert miss(side.gap, 4 * value - problem.f_star) < 3


def test_a_batch_is_drawn_without_replacement():
    rng = np.random.default_rng(0)
    A, b, eta = rng.standard_normal((6, 1)), rng.standard_normal(6), 1e-3
    problem = problems.ridge(A, b, l2=0.5, x0=[1.0])
    cloud = ensemble(dz.GradientDescent(eta), problem, 1, batch=4, paths=PATHS)
    variance = eta**2 * np.var(6 * A[:, 0] * (A[:, 0] - b)) * (6 - 4) / (4 * (6 - 1))
    for side in (cloud.iterates, cloud.sde):
        assert side.variance_x[-1, 0] == pytest.approx(variance, rel=4 * (2 / PATHS) ** 0.5)
    whole = ensemble(dz.GradientDescent(eta), problem, 5, batch=6, paths=PATHS)
    assert_allclose(whole.iterates.mean_gap, whole.noiseless.gap, rtol=1e-12)


def test_the_statistics_are_those_of_the_paths(descent):
    for side in (descent.iterates, descent.sde):
        gaps = side.x**2 @ CURVATURES / 2
        assert_allclose(side.gap.paths, gaps, rtol=1e-12)
        assert_allclose(side.mean_gap, gaps.mean(axis=1), rtol=1e-12)
        assert_allclose(side.gap.standard_error, gaps.std(axis=1, ddof=1) / PATHS**0.5, rtol=1e-9, atol=1e-15)
        assert_allclose(list(side.gap.quantiles.values()), np.quantile(gaps, list(side.gap.quantiles), axis=1))


def test_groups_of_paths_are_merged():
    cloud = ensemble(dz.Adam(0.1), BOWL, 10, noise=2, paths=5001, keep="scalars")
    band = cloud.iterates.gap
    assert cloud.sde is None
    assert "no SDE" in cloud.notes[0]
    assert "3 groups" in cloud.notes[1]
    assert len(np.unique(band.paths[-1])) == 5001
    assert_allclose(band.standard_error[1:], band.paths[1:].std(axis=1, ddof=1) / 5001**0.5, rtol=1e-9)
    assert_allclose(band.mean, band.paths.mean(axis=1), rtol=1e-12)
    assert_allclose(band.quantiles[0.75][-1], np.quantile(band.paths[-1], 0.75), rtol=0.01)


def test_the_seed_fixes_the_numbers(descent):
    run = lambda **options: ensemble(dz.GradientDescent(0.2), BOWL, 30, noise=0.5, paths=PATHS, **options)
    same, other = run(every=10), run(seed=1)
    for side in ("iterates", "sde"):
        assert_array_equal(getattr(same, side).mean_gap, getattr(descent, side).mean_gap[::10])
        assert getattr(other, side).mean_gap[-1] != getattr(descent, side).mean_gap[-1]


def test_memory_does_not_grow_with_the_paths(descent):
    def peak(paths):
        tracemalloc.start()
        ensemble(dz.GradientDescent(0.2), BOWL, 30, noise=0.5, paths=paths)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(10 * PATHS) < 1.5 * peak(2 * PATHS)  # to hold one side's x would double it


def test_a_users_method_flow_and_function_give_the_same_numbers(softmax):
    def step(k, state, problem, eta):
        state["x"] -= eta * problem.grad(np.array(list(state["x"]))).reshape(2)  # neither a batch nor a tracer passes
        return state

    class Downhill(flows.Flow):
        def vector_field(self, t, state, problem):
            return -np.asarray(problem.grad(state)).reshape(2)

    ours = ensemble(dz.GradientDescent(0.1), softmax, 5, noise=1, paths=4)
    theirs = ensemble(dz.from_step(step, 0.1, momentum=False), black_box(), 5, Downhill(), noise=1, paths=4)
    assert_allclose(theirs.iterates.mean_gap, ours.iterates.mean_gap, rtol=1e-12)
    assert_allclose(theirs.sde.mean_gap, ours.sde.mean_gap, rtol=1e-12)


def test_a_step_with_a_memory_of_its_own_is_flagged():
    seen = []

    def step(k, state, problem, eta):
        seen.append(problem.grad(state["x"]))
        return {"x": state["x"] - eta * np.mean(seen, axis=0)}

    assert "all the paths would share" in ensemble(dz.from_step(step, 0.1), BOWL, 2, noise=1, paths=2).notes[-1]


def test_paths_that_leave_the_planned_curvature_are_flagged():
    problem = nsa_ode.Problem(lambda x: (x**2 / 2 + x**4 / 4).sum(), [0.1])
    with pytest.warns(nsa_ode.AccuracyWarning, match="greater curvature"):
        ensemble(dz.GradientDescent(0.2), problem, 2, noise=4, paths=50)


def test_unstable_noise_is_reported():
    problem = problems.least_squares(np.array([[3.0], [0.1], [0.1], [0.1]]), np.zeros(4), x0=[1.0])
    with pytest.warns(nsa_ode.AccuracyWarning, match="A few paths"):
        ensemble(dz.RestartedFISTA(0.1, "fixed", 1), problem, 40, batch=1, paths=200)
    with pytest.raises(nsa_ode.RunError, match="diverge"):
        ensemble(dz.RestartedFISTA(0.2, "fixed", 1), problem, 2000, batch=1, paths=4)


def test_saving_and_drawing(descent, tmp_path):
    loaded = nsa_ode.load(descent.save(tmp_path / "cloud.nc"))
    assert repr(loaded) == repr(descent)
    assert "2,000 paths, noise σ = 0.5" in repr(loaded)
    assert_array_equal(loaded.sde.x, descent.sde.x)
    assert_array_equal(loaded.iterates.energy.quantiles[0.05], descent.iterates.energy.quantiles[0.05])
    gap_axes, energy_axes = plot.summary(loaded, Figure()).axes
    assert_array_equal(gap_axes.lines[0].get_ydata(), descent.sde.mean_gap)
    assert len(gap_axes.collections) == len(energy_axes.collections) == 2


def test_the_command(tmp_path, capsys):
    words = f"ensemble --problem valley --method adam --noise 0.5 --steps 20 --paths 1e2 --json --out {tmp_path}"
    with pytest.raises(SystemExit):
        main(words.split())
    document = json.loads(capsys.readouterr().out)
    expected = ensemble(dz.Adam(0.01), problems.named("valley"), 20, noise=0.5, paths=100)
    assert document["iterates"]["gap"]["mean"] == expected.iterates.mean_gap[-1]
    assert document["sde"] is None
    assert {path.suffix for path in tmp_path.iterdir()} == {".nc", ".csv", ".png"}


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (dz.SGD(0.1), {}, r"Say how.*noise=.*batch="),
        (dz.SGD(0.1), {"noise": 1, "batch": 1}, "either noise or batch"),
        (dz.SGD(0.1), {"noise": -1}, "noise must be"),
        (dz.SGD(0.1), {"batch": 2}, "sum over rows"),
        (dz.SGD(0.1), {"noise": 1, "paths": 1}, "paths must be"),
        (dz.SGD(0.1), {"noise": 1, "paths": 10**7, "keep": "all"}, "only the statistics"),
        (dz.SGD(0.1), {"noise": 1, "flow": "adam"}, "has no SDE"),
        (dz.OGMG(0.1), {"noise": 1, "flow": "ogm-g"}, "has no SDE"),
        (dz.from_step(lambda k, state, problem, eta: state, 0.1), {"noise": 1, "flow": "nsa"}, "takes no gradient"),
    ],
)
def test_bad_input(method, options, message):
    with pytest.raises(nsa_ode.InputError, match=message):
        ensemble(method, BOWL, 10, **options)
