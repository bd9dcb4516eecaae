"""Typed formulas: what they mean, their derivatives, and what is refused."""

import cProfile
import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import discretizations as dz
from discretizations import InputError
from nsa_ode import problems
from nsa_ode.formulas import Formula, parse_formula
from nsa_ode.formulas.energy import FlowEnergy, MethodEnergy

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 + 10y^2", 94),
        ("x**2 + 10*y**2", 94),
        ("x² + 10·y²", 94),
        ("x[0]^2 + 10x[1]^2", 94),
        ("x_{1}^2 + 10x_{2}^2", 94),
        ("x₁² + 10x₂²", 94),
        ("-x^2 − y", -7),
        ("x^y^2", 512),
        ("x^-1 + y", 3.5),
        ("1/2 x^2 - y", -1),
        ("x/2y", 3),
        ("y - x - 1", 0),
        ("(x + y)(x - y)", -5),
        ("x(y + 1)", 8),
        ("2[x + {y}]", 10),
        ("|x - y| + 2|x||y|", 13),
        ("max(x, y, 0) - min(x, y)", 1),
        ("1e2x + .5y", 201.5),
        ("pi x + e^y", 2 * np.pi + np.exp(3)),
        ("ln(x) + arctan(y)", np.log(2) + np.arctan(3)),
    ],
)
def test_value_at_2_and_3(text, expected):
    assert parse_formula(text).value(np.array([2.0, 3.0])) == pytest.approx(expected, rel=1e-15)


def test_variables_are_in_natural_order():
    assert parse_formula("x10 + x2 + beta + X1").variables == ("beta", "X1", "x2", "x10")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "at the start"),
        ("x +", "found the end"),
        ("(x", r"'\)'"),
        ("x 2", "expected an operator"),
        ("f(x) = x^2", "found '='"),
        ("x.real", r"found '\.'"),
        ("sin x", r"as in sin\(x\)"),
        ("x^2 + sinx", r"sin\(x\)"),
        ("Sin(x)", "Did you mean 'sin'"),
        ("sin(x, y)", "one argument"),
        ("max(x)", "two arguments"),
        ("(xy - 1)^2", r"x\*y"),
        ("a^2 + b^2 + ab", r"a\*b"),
        ("x(1)^2 + x(2)^2", "write x1 for an entry"),
        ("2pi", "no variable"),
        ("x/0", "undefined"),
        ("x + sqrt(-1)", "not real"),
        ("x + 9^9^9^9", "limit of 1.8e308"),
        (None, "is a string"),
        pytest.param("(" * 10_000 + "x" + ")" * 10_000, "depth.*limit of 50", id="deep brackets"),
        pytest.param("sin(" * 10_000 + "x" + ")" * 10_000, "depth.*limit of 50", id="deep calls"),
        pytest.param("x" + "^x" * 10_000, "depth.*limit of 50", id="deep powers"),
        pytest.param("x+" * 100_000 + "x", "length.*limit of 100,000", id="long"),
    ],
)
def test_refusal_names_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_formula(text)


@pytest.mark.parametrize("code", ["__import__('os').mkdir('ran')", "open('ran', 'w')", "x; open('ran', 'w')"])
def test_code_is_refused_and_never_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        parse_formula(code)
    with pytest.raises(InputError):
        FlowEnergy(code)
    assert not list(tmp_path.iterdir())


mp = mpmath.mp
SAME_NAME = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "atanh")
SAME_NAME += ("exp", "expm1", "log", "log1p", "log10", "sqrt")
REFERENCES = {f"{name}(x y)": lambda x, y, name=name: getattr(mp, name)(x * y) for name in SAME_NAME} | {
    "acosh(1 + x y)": lambda x, y: mp.acosh(1 + x * y),
    "log2(x + y)": lambda x, y: mp.log(x + y, 2),
    "(1 - x)^2 + 100(y - x^2)^2": lambda x, y: (1 - x) ** 2 + 100 * (y - x**2) ** 2,
    "x^y + 2^x/y": lambda x, y: x**y + 2**x / y,
    "|x - y|^3": lambda x, y: abs(x - y) ** 3,
    "max(x, y)^2 + min(x, y)^3": lambda x, y: max(x, y) ** 2 + min(x, y) ** 3,
    "log(cosh(x - 2y))": lambda x, y: mp.log(mp.cosh(x - 2 * y)),
    "log(2 + exp(x) + exp(x y))": lambda x, y: mp.log(2 + mp.exp(x) + mp.exp(x * y)),
}


@pytest.mark.parametrize("text", REFERENCES)
def test_derivatives_agree_with_mpmath(text):
    f, x, v = parse_formula(text), np.array([0.3, 0.8]), np.array([1.0, -2.0])
    with mpmath.workdps(40):
        d = lambda *orders: float(mp.diff(REFERENCES[text], [mp.mpf(entry) for entry in x], orders))
        assert_allclose(f.value(x), d(0, 0), rtol=1e-13)
        assert_allclose(f.grad(x), [d(1, 0), d(0, 1)], rtol=1e-13)
        assert_allclose(f.hvp(x, v), np.array([[d(2, 0), d(1, 1)], [d(1, 1), d(0, 2)]]) @ v, rtol=1e-13)


def test_derivatives_agree_with_autodiff_under_jit():
    f = parse_formula("log(1 + exp(x y)) + log(cosh(x)) + max(x, y)^2 + asin(y)/x")
    x, v = np.array([0.3, 0.8]), np.array([1.0, -2.0])

    @jax.jit
    def derivatives(x, v):
        return f.grad(x), f.hvp(x, v), *jax.jvp(jax.grad(f.value), (x,), (v,))

    with jax.enable_x64(True):
        results = [np.asarray(result) for result in derivatives(jnp.asarray(x), jnp.asarray(v))]
    assert_allclose(results, [f.grad(x), f.hvp(x, v)] * 2, rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        ("log(1 + exp(-x))", -1000, [1000, -1, 0]),
        ("log(1 + exp(-x))", 40, np.exp(-40) * np.array([1, -1, 1])),
        ("log(cosh(x))", 1000, [1000 - np.log(2), 1, 0]),
        ("log(cosh(x))", 1e-9, [5e-19, 1e-9, 1]),
        ("tanh(x)", 30, [1, 4 * np.exp(-60), -8 * np.exp(-60)]),
        ("exp(x - 800)", 800, [1, 1, 1]),
        ("|x|^2", 0, [0, 0, 2]),
        ("1e-4 log(cosh((x - 0.5)/1e-4))", 1000.5, [1000 - 1e-4 * np.log(2), 1, 0]),
        ("log(2cosh(x)^2)", 1000, [2000 - np.log(2), 2, 0]),
        ("log(1 + 2exp(x))", 1000, [1000 + np.log(2), 1, 0]),
        ("huber(x, 1e-9)", -1e9, [1, -1e-9, 0]),
        ("huber(x, 1e-9)", 1e-10, [5e-21, 1e-10, 1]),
        ("min(|x|, 1)(|x| - min(|x|, 1)/2)", 0, [0, 0, 1]),
        ("max(x, 0)^2 + max(-2x, 0)^2/4", 0, [0, 0, 2]),
        ("max(x, 0) - max(-x, 0)", 0, [0, 1, 0]),
    ],
)
def test_extreme_points(text, x, expected):
    f, x = parse_formula(text), np.array([float(x)])
    assert_allclose([f.value(x), *f.grad(x), *f.hvp(x, np.ones(1))], expected, rtol=1e-14)


CYCLE = "12.5x^2 - 12max(x - 1, 0)^2 + 12max(x - 2, 0)^2"  # f' = 25x, x + 24 and 25x − 24
SMOOTH = [
    *("x^4", "|x|^2", "|x|^3", "sqrt(1 + x^2)", "abs(-2) x", "x|x|", "max(x, 0)^2", "min(0, 1 - x y)^3", CYCLE),
    *("x^2/2 - max(|x| - 0.1, 0)^2/2", "min(|x|, 0.3)(|x| - min(|x|, 0.3)/2)", "huber(x - y, 2)"),
    *("max(x, y)^2 + min(x, y)^2", "(x - 1/3) max(3x - 1, 0)", "(max(x, 1) - 1)^2", "expm1(max(x, 0))^2"),
]
KINKED = [
    *("|x|", "sqrt(x^2)", "max(x, 0)", "min(x, y)", "|x|^1.5", "max(x, 0)^1.5", "abs(|x| - 1)^3", "max(x, 1)^2"),
    *("max(x, y, 0)^2", "max(|x| + |y| - 1, 0)^2", "max(x, 0) max(y - 100, 0)^2", "1e13 max(x, 0)^2 + 1e-9|x|"),
    *("(x - 0.333333) max(3x - 1, 0)", "huber(|x| - 1, 2)", "max(x^2, 1)", "log(1 + |x|)"),
]


def test_a_piecewise_formula_is_smooth_only_if_its_gradient_is_continuous():
    assert [text for text in KINKED + SMOOTH if parse_formula(text).smooth] == SMOOTH
    with pytest.raises(InputError, match="--l1"):
        problems.formula("x^2 + |x|")


@pytest.mark.parametrize("text", ["abs(x)^1.5", "y^2 + max(x - 1, 0)^1.2"])
def test_an_unbounded_curvature_is_not_called_a_kink(text):
    with pytest.raises(InputError, match="curvature is unbounded"):
        problems.formula(text)


def test_the_remedy_for_an_unbounded_curvature_works():
    assert problems.formula("(u^2 + 1e-6)^0.75").f_star == pytest.approx(1e-6**0.75, rel=1e-12)


def total(n, term):
    return " + ".join(term.replace("#", str(i)) for i in range(1, n + 1))


LONG = {
    "log-sum-exp": lambda n: f"log({total(n, 'exp(x#)')})",
    "norm": lambda n: f"sqrt(1 + {total(n, '# x#^2')})",
    "product": lambda n: f"({total(n, 'x#').replace('+', '*')} - 1)^2",
    "piecewise": lambda n: f"max({total(n, 'x#/#')}, 0)^3 + huber({total(n, 'x#')}, 100) + x1^x2",
    "one variable": lambda n: f"log({total(n, 'exp(x/#)')})",
}


@pytest.mark.parametrize("kind", LONG)
def test_the_derivatives_of_a_long_term_agree_with_autodiff(kind):
    f = parse_formula(LONG[kind](12 if kind == "one variable" else 5))
    x, v = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(f.variables)))
    with jax.enable_x64(True):
        expected = jax.jit(lambda x, v: jax.jvp(jax.grad(f.value), (x,), (v,)))(x, v)
    assert_allclose([f.grad(x), f.hvp(x, v)], expected, rtol=1e-12)


def test_a_formula_too_deep_to_differentiate_is_refused():
    with pytest.raises(InputError, match="nested too deeply"):
        problems.formula("sin(1 + y*z/" * 48 + "x" + "^2)" * 48)


def test_finite_differences_do_not_overrule_the_derivatives_of_a_formula():
    assert problems.formula("sin(1 + y*z/" * 24 + "x" + "^2)" * 24).n == 3


def calls_to_build(text):
    """Of Python functions, SymPy's among them."""
    sympy.core.cache.clear_cache()
    with cProfile.Profile() as profile:
        problems.formula(text)
    return sum(entry.callcount for entry in profile.getstats())


@pytest.mark.parametrize("kind", ["log-sum-exp", "norm", "product"])
def test_the_work_to_build_a_formula_is_linear_in_its_length(kind):
    problems.formula(LONG[kind](5))  # imports are not counted
    assert calls_to_build(LONG[kind](40)) < 5 * calls_to_build(LONG[kind](10))


def test_heavy_ball_cycles_on_the_typed_piecewise_quadratic():
    """Polyak's tuning for μ = 1 and L = 25, on the example of Lessard, Recht and Packard."""
    polyak = dz.from_step(
        lambda k, s, f, eta: {"x": s["x"] - eta * f.grad(s["x"]) + 4 / 9 * (s["x"] - s["y"]), "y": s["x"]},
        1 / 9,
        variables=("x", "y"),
    )
    problem = problems.formula(CYCLE, [3.3])
    assert problem.f_star == pytest.approx(0, abs=1e-20)
    assert_allclose(np.sort(dz.iterate(polyak, problem, 200).x[-3:, 0]), np.array([-2208, 792, 2592]) / 1225)


@pytest.mark.parametrize("text", ["x + exp(x y) + 3z", "max(x - 0.15, 0)^2 + min(y, 0.5)^2 z + huber(z, 1)"])
def test_a_batch_gives_what_each_point_does(text):
    f, points = parse_formula(text), np.arange(12.0).reshape(3, 4) / 10
    for function in (f.value, f.grad, lambda x: f.hvp(x, 2 * x)):
        assert_allclose(function(points).T, [function(point) for point in points.T], rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("x1^2 + 10beta^2", r"x_{1}^{2} + 10 \beta^{2}"),
        ("a - (b - c) - 2*3x/2", r"a - \left(b - c\right) - \frac{2 \cdot 3 x}{2}"),
        ("(-x)^2 + (-x + 1)/2", r"\left(-x\right)^{2} + \frac{-x + 1}{2}"),
        (
            "1e-4 log(cosh(|w_in|))",
            r"10^{-4} \mathrm{log}\left(\mathrm{cosh}\left(\left|w_{\mathrm{in}}\right|\right)\right)",
        ),
    ],
)
def test_the_latex_is_the_formula_as_typed_and_matplotlib_can_draw_it(text, latex):
    from matplotlib.mathtext import MathTextParser

    assert parse_formula(text).latex == latex
    MathTextParser("path").parse(f"${latex}$")


def test_quadratics_are_recognised():
    Q, b, c = parse_formula("(x - 1)^2 + 3x y + 5y^2 + 2").quadratic
    assert (Q.tolist(), b.tolist(), c) == ([[2, 3], [3, 10]], [2, 0], 3)
    assert_array_equal(parse_formula("(x + 1)^3 - x^3").quadratic[0], [[6]])
    assert_array_equal(parse_formula("x + y").quadratic[0], np.zeros((2, 2)))
    assert [parse_formula(text).quadratic for text in ("x^4", "1/x", "sin(x)", "x^2 y")] == [None] * 4


def test_a_wrong_shape_names_both():
    with pytest.raises(InputError, match=r"x, y need shape \(2,\), not \(3,\)"):
        parse_formula("x + y").value(np.zeros(3))


def test_a_used_formula_can_be_pickled():
    f, x = parse_formula("exp(x) + |y|"), np.array([0.0, -1.0])
    assert f.grad(x).tolist() == pickle.loads(pickle.dumps(f)).grad(x).tolist() == [1, -1]


@pytest.fixture(scope="module")
def bowl():
    return problems.formula("(x - 1)^2/2 + y^2 + 7").objective()


def test_a_flows_energy_names_the_gap_the_parameters_and_inner_products(bowl):
    x, v = np.array([4.0, 1.0]), np.array([1.0, -2.0])  # e = (3, 1) and g = (3, 2)
    expected = {"F": 5.5, "f": 12.5, "EE": 10, "EV": 1, "VE": 1, "VV": 5, "GE": 11, "GV": -1, "GG": 13, "p t L": 12}
    assert {text: FlowEnergy(text, {"p": 3})(2.0, x, v, bowl) for text in expected} == pytest.approx(expected)
    batch = FlowEnergy("t^2 F + VV")(np.array([1.0, 2.0]), np.c_[x, x], np.c_[v, 0 * v], bowl)
    assert_allclose(batch, [10.5, 22])
    with pytest.raises(InputError, match="Unknown name 'EW'"):
        FlowEnergy("t F + EW")


def test_a_methods_energy_names_the_vectors_and_scalars_of_its_state(bowl):
    state = {"x": np.array([4.0, 1.0]), "z": np.array([1.0, 3.0]), "A": 10.0}
    assert MethodEnergy("k eta F + A + ZZ + EZ")(2, state, bowl, 0.5) == pytest.approx(5.5 + 10 + 9 + 3)
    with pytest.raises(InputError, match="Unknown name 'YY'"):
        MethodEnergy("YY")(0, state, bowl)


def test_an_energy_runs_on_symbols_and_asks_only_for_what_it_names():
    import sympy

    t, gap = sympy.symbols("t gap")
    problem = SimpleNamespace(gap=lambda x: gap, displacement=pytest.fail, grad=pytest.fail)
    assert (
        FlowEnergy("t^(4/3) F/10", number=sympy.Rational)(t, None, None, problem)
        == t ** sympy.Rational(4, 3) * gap / 10
    )


def _combined(parts):
    pairs = st.tuples(parts, st.sampled_from("+-*"), parts).map(" ".join)
    return pairs | st.builds(str.format, st.sampled_from(["({})", "-({})", "({})**2", "abs({})"]), parts)


@seeded
@given(st.recursive(st.sampled_from(["x", "y", "2", "0.5"]), _combined, max_leaves=6))
def test_arithmetic_means_what_it_does_in_python(text):
    point = {"x": 1.5, "y": -0.25}
    assert FlowEnergy(text, point)(0.0, None, None, SimpleNamespace(grad=len, displacement=len)) == pytest.approx(
        eval(text, dict(point)), rel=1e-13
    )
    formula = parse_formula(f"{text} + 0x + 0y")
    assert formula.value(np.array([1.5, -0.25])) == pytest.approx(eval(text, dict(point)), rel=1e-13)


PIECES = [*"xy012.+-*/^()|,e²[] ", "sin(", "log(", "exp(", "sqrt(", "max(", "1e308", "(x-x)"]


@settings(seeded, max_examples=300)
@given(st.text(max_size=12) | st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_any_text_gives_a_function_or_an_input_error(text):
    try:
        f = parse_formula(text)
    except InputError as error:
        assert str(error).endswith(".")
        return
    x = np.full(len(f.variables), 0.5)
    with np.errstate(all="ignore"):
        assert (np.shape(f.value(x)), f.grad(x).shape, f.hvp(x, x).shape) == ((), x.shape, x.shape)
    assert f.smooth in (True, False) and f.latex


def test_the_problem_of_a_formula_evaluates_a_batch_in_one_call(monkeypatch):
    objective = problems.formula("x^4 + x y + y^4").objective()
    calls, evaluate = [], Formula._evaluate
    monkeypatch.setattr(Formula, "_evaluate", lambda *arguments: calls.append(1) or evaluate(*arguments))
    x, y = points = np.arange(10.0).reshape(2, 5)
    assert_allclose(objective.grad(points), [4 * x**3 + y, x + 4 * y**3])
    assert len(calls) == 1
