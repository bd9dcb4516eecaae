import gc
import subprocess
import sys
import tracemalloc

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import j1
from support.samples import black_box, half_square

import discretizations as dz
import nsa_ode
from nsa_ode import Problem, flows, problems

SOLVERS = ["LSODA", "DOP853", "BDF", "Radau", "Dopri8", "Tsit5", "Kvaerno5"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
def test_errors_in_units_of_the_tolerance(solver, rtol):
    t = np.linspace(0.5, 10, 20)
    path = nsa_ode.solve(flows.SuBoydCandes(), half_square(), t, solver=solver, rtol=rtol)
    error = abs(path.x[:, 0] - 2 * j1(t) / t)
    assert np.all(error <= path.error) and error.max() < 100 * rtol


@pytest.mark.parametrize("backend", ["scipy", "diffrax", "collocation"])
@pytest.mark.parametrize("kind", [flows.NSA, flows.NSASecondOrder])
@pytest.mark.parametrize("p", [0.5, 10, 200])
def test_the_singular_start_at_any_damping_and_the_finest_tolerance(backend, kind, p):
    problem, t = problems.quadratic([[3.0, 1], [1, 2]], [0.1, 0.7]), [1e-12, 1e-6, 1e-3, 1, 5]
    path, exact = (nsa_ode.solve(kind(p=p, beta=0.3), problem, t, backend=b, rtol=1e-14) for b in (backend, "exact"))
    assert_allclose(path.x, exact.x, rtol=0, atol=1e-11)


def test_a_measured_error_is_close_to_the_true_one():
    t = np.linspace(1, 30, 30)
    path = nsa_ode.solve(flows.SuBoydCandes(), half_square(), t, solver="LSODA", rtol=1e-6, estimate_error=True)
    error = abs(path.x[:, 0] - 2 * j1(t) / t)
    assert np.all(error <= path.error) and path.error.max() < 10 * error.max()


def test_the_system_and_the_combined_ode_agree_on_a_black_box():
    t = np.linspace(0, 10, 51)
    system, combined = (nsa_ode.solve(kind(beta=0.5), black_box(), t) for kind in (flows.NSA, flows.NSASecondOrder))
    assert_allclose(system.x, combined.x, rtol=0, atol=1e-9)
    assert_allclose(system.energy, combined.energy, rtol=0, atol=1e-8)


@pytest.mark.parametrize("backend", ["collocation", "scipy", "diffrax", "exact"])
def test_a_tiny_solution_keeps_its_digits_or_is_marked(backend):
    path = nsa_ode.solve(flows.GradientFlow(), half_square(), [30, 50, 500], backend=backend)
    assert path.x[0, 0] == pytest.approx(np.exp(-30), rel=1e-6, abs=0)
    assert np.all(abs(path.x[:, 0] - np.exp(-path.t)) <= path.error) and path.error[1] < 1e-19
    assert path.resolved.tolist()[::2] == [True, False]


@pytest.mark.parametrize("backend", ["collocation", "scipy", "diffrax", "exact"])
def test_times_may_start_late_repeat_or_be_one_number(backend):
    solve = lambda t: nsa_ode.solve(flows.SuBoydCandes(), half_square(), t, backend=backend).x[:, 0]
    assert_allclose(solve([1, 1, 10]), [0.8801011715, 0.8801011715, 0.0086945492], rtol=0, atol=1e-10)
    assert_allclose([*solve(1), *solve(0)], [0.8801011715, 1], rtol=0, atol=1e-10)


@pytest.mark.parametrize("backend", ["collocation", "scipy", "diffrax", "exact"])
@pytest.mark.parametrize(
    ("Q", "x0", "end"), [([1, 2], [0, 0], [0, 0]), ([0, 0], [1, 2], [1, 2]), ([1, 0], [1, 2], [0.0171288354217, 2])]
)
def test_starts_at_a_minimiser_and_singular_hessians(backend, Q, x0, end):
    problem = problems.quadratic(np.diag(Q), x0=x0)
    path = nsa_ode.solve(flows.NSA(beta=0.1), problem, [0, 5, 10], backend=backend)
    assert_allclose(path.x[-1], end, rtol=0, atol=1e-10)
    assert np.isfinite(path.energy).all() and problem.x_star[1] == x0[1]
    assert all(np.isfinite(error).all() for error in nsa_ode.compare(dz.ProximalNSA(0.1), problem, 5).error.values())


@pytest.mark.parametrize("backend", ["scipy", "diffrax", "collocation"])
def test_blow_up_gives_the_time_and_the_partial_path(backend):
    with (
        pytest.warns(nsa_ode.AccuracyWarning, match="no minimiser"),
        pytest.raises(nsa_ode.RunError, match=r"at t = (1|0\.9999\d*):") as caught,
    ):
        nsa_ode.solve(flows.GradientFlow(), Problem(lambda x: -(x**3) / 3, 1.0), [0, 0.5, 1.5, 2], backend=backend)
    assert_allclose(caught.value.partial.x, [1, 2], rtol=1e-9)


def test_a_stiff_black_box_gets_a_stiff_solver():
    scales = np.array([1, 1e6])
    problem = Problem(lambda x: float(scales @ x**2 / 2), [1, 1], grad=lambda x: scales * x)
    path = nsa_ode.solve(flows.GradientFlow(), problem, 10)
    assert path.x[0, 0] == pytest.approx(np.exp(-10), rel=1e-6)
    assert "stiff" in path.solver.name and path.solver.evaluations < 5000
    with pytest.raises(nsa_ode.RunError, match=r"limit of 10,000,000.*too stiff"):
        nsa_ode.solve(flows.GradientFlow(), problem, 1e3, solver="DOP853")


@pytest.mark.parametrize("backend", ["scipy", "diffrax"])
@pytest.mark.slow
def test_a_large_stiff_problem_forms_no_jacobian(backend):
    curvatures = np.resize([1.0, 30.0, 1e6], 4000)
    problem = problems.quadratic(sparse.diags_array(curvatures), x0=np.ones(4000))
    path = nsa_ode.solve(flows.GradientFlow(), problem, 1, backend=backend, rtol=1e-6)
    assert path.solver.name in ("DOP853 (stiff: BDF with GMRES)", "Kvaerno5") and path.solver.steps < 1000
    assert_allclose(path.x[0], np.exp(-curvatures), rtol=0, atol=1e-5)


def test_new_parameters_times_and_starts_compile_nothing(softmax, caplog):
    def work(p, beta, problem):
        nsa_ode.solve(
            flows.NSA(p=p, beta=beta), problem, np.linspace(0, p, int(10 * p)), backend="diffrax", rtol=1e-9 / p
        )
        dz.iterate(dz.NSA(0.1 / p, p=p), problem, int(10 * p), backend="jax")

    work(3, 0, softmax)
    with jax.log_compiles():
        work(4.5, 0.2, softmax.starting_at([1, 1]))
        assert "Compiling" not in caplog.text
        dz.iterate(dz.Tikhonov(0.1), problems.quadratic(np.eye(7)), 1, backend="jax")
        assert "Compiling" in caplog.text


def test_no_global_setting_changes_and_jax_is_imported_only_when_needed():
    script = """
import sys, matplotlib, nsa_ode, discretizations as dz
before, problem = dict.copy(matplotlib.rcParams), nsa_ode.problems.named("softmax")
nsa_ode.plot.summary(nsa_ode.compare(dz.NSA(0.1), problem, 10), __import__("matplotlib.figure").figure.Figure())
assert not {"jax", "sklearn", "pandas", "sympy", "xarray"} & set(sys.modules)
assert dict.copy(matplotlib.rcParams) == before
assert nsa_ode.solve(nsa_ode.flows.GradientFlow(), problem, 1, backend="diffrax").x.dtype == "float64"
assert sys.modules["jax"].numpy.ones(1).dtype == "float32"
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_term_for_diffrax(softmax):
    with pytest.raises(nsa_ode.InputError, match="float64"):
        nsa_ode.to_diffrax(flows.NSA(beta=0.1), softmax)
    with jax.enable_x64(True):
        term, y0 = nsa_ode.to_diffrax(flows.NSA(beta=0.1), softmax)
        controller = diffrax.PIDController(1e-11, 1e-11)
        end = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, None, y0, stepsize_controller=controller).ys[0]
        assert_allclose(end[:2], [-0.580834127457, 0.176459408947], rtol=0, atol=1e-9)


@pytest.mark.slow
def test_jit_vmap_and_grad_pass_through(softmax):
    def gap(solve, theta):
        return solve(flows.NSA(p=theta[0], beta=theta[1]), theta[2:]).gap[-1]

    pure = lambda theta: gap(lambda flow, x0: nsa_ode.solve_jax(flow, softmax, [0, 5], x0=x0), theta)
    plain = lambda theta: gap(lambda flow, x0: nsa_ode.solve(flow, softmax.starting_at(x0), [0, 5]), theta)
    thetas = np.array([[3, 0.1, 2, 1.5], [4, 0.5, -1, 1]])
    with pytest.raises(nsa_ode.InputError, match="float64"):
        jax.jit(pure)(thetas[0])
    with jax.enable_x64(True):
        values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(pure)))(jnp.asarray(thetas)))
    assert_allclose(values, [plain(theta) for theta in thetas], rtol=1e-7)
    differences = [
        [(plain(theta + step) - plain(theta - step)) / 2e-4 for step in 1e-4 * np.eye(4)] for theta in thetas
    ]
    assert_allclose(slopes, differences, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t": [2, 1]}, "increasing order"),
        ({"t": [-1, 1]}, "negative"),
        ({"t": [0, np.nan]}, "NaN"),
        ({"t": []}, "vector of times"),
        ({"backend": "scipi"}, "Did you mean 'scipy'"),
        ({"backend": "scipy", "solver": "Tsit5"}, "dop853"),
        ({"backend": "diffrax", "problem": black_box()}, "cannot trace"),
        ({"rtol": 0}, "rtol"),
        ({"flow": "nsa"}, "Expected a flow"),
        ({"flow": flows.OGMG(T=0.5)}, "ends at t = 0.5"),
        (
            {"problem": problems.named("diabetes-lasso")},
            "proximal-gradient, accelerated-forward-backward, dual-averaging",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(nsa_ode.InputError, match=message):
        nsa_ode.solve(**{"flow": flows.SuBoydCandes(), "problem": half_square(), "t": 1} | options)


@pytest.mark.parametrize("parameters", [{"p": 0, "beta": 0}, {"beta": -1}, {"beta": np.nan}])
def test_a_bad_parameter_is_named(parameters):
    with pytest.raises(nsa_ode.InputError, match=f"^{next(iter(parameters))} must be"):
        flows.NSA(**parameters)


def test_lsoda_keeps_no_memory():
    problem = problems.quadratic(np.diag(np.linspace(1, 2, 300)))

    def held_after(count):
        for _ in range(count):
            nsa_ode.solve(flows.GradientFlow(), problem, 0.1, solver="LSODA", rtol=1e-4)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(1)
    tracemalloc.start()
    try:
        assert held_after(4) < 8 * 300**2
    finally:
        tracemalloc.stop()
