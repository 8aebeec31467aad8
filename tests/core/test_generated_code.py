"""Generated code against Sage's own values."""

import math
import pickle

import mpmath
import numpy as np
import pytest
import sage.all as sage
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sage.all import QQ, SR, RealField, cases, erf, matrix, max_symbolic, oo, piecewise, sqrt
from support import BACKENDS, compiled_values, variables

from sage_sde import SDE

x, y, a, b, t = variables("x y a b t")
POINTS = [-2.3, -0.6, -0.2, 0.3, 0.8, 1.7, 6.1]

ONE_ARGUMENT = """exp log sqrt sin cos tan sec csc cot arcsin arccos arctan arcsec arccsc arccot sinh cosh tanh sech
csch coth arcsinh arccosh arctanh arcsech arccsch arccoth sgn floor ceil frac heaviside unit_step erf erfc erfi
erfinv gamma
log_gamma psi factorial lambert_w airy_ai airy_bi airy_ai_prime airy_bi_prime Ei exp_integral_e1 log_integral
sin_integral cos_integral sinh_integral cosh_integral fresnel_sin fresnel_cos zeta dilog elliptic_kc elliptic_ec"""
WITH_ORDER = "bessel_J bessel_Y bessel_I bessel_K struve_H struve_L psi spherical_bessel_J spherical_bessel_Y"
FUNCTIONS = [
    *(getattr(sage, name)(x) for name in ONE_ARGUMENT.split()),
    *(getattr(sage, name)(order, x) for name in WITH_ORDER.split() for order in (1, 2)),
    *(x ** QQ(power) for power in ("-3", "-1/2", "3/2", "1/3", "11")),
    *(abs(x), 2**x, sage.log(x, 2), sage.lambert_w(-1, x), sage.arctan2(x, -2), sage.beta(x, SR(1) / 3)),
    *(sage.gamma(SR(4) / 3, x), sage.gamma_inc_lower(SR(4) / 3, x), sage.binomial(x, 3, hold=True)),
    *(sage.elliptic_f(x, SR(1) / 3), sage.elliptic_e(x, SR(1) / 3), sage.min_symbolic(x, 1, x**2)),
]


def sage_value(expr, point):
    """Return Sage's value, or NaN where it is not real."""
    try:
        value = complex(expr.subs({key: RealField(100)(value) for key, value in point.items()}).n(100))
    except (ValueError, ZeroDivisionError):
        return math.nan
    return value.real if abs(value.imag) <= 1e-25 else math.nan


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_function_equals_sage_and_is_nan_where_sage_is_complex(backend):
    for expr, values in zip(FUNCTIONS, compiled_values(FUNCTIONS, [x], POINTS, backend)):
        truth = [sage_value(expr, {x: point}) for point in POINTS]
        np.testing.assert_allclose(values, truth, rtol=2e-13, err_msg=str(expr))


@pytest.mark.parametrize("backend", BACKENDS)
def test_real_roots(backend):
    roots = [sage.real_nth_root(x, n) for n in (2, 3, 5)]
    truth = [[math.nan, 32**0.5], [-(32 ** (1 / 3)), 32 ** (1 / 3)], [-2, 2]]
    np.testing.assert_allclose(compiled_values(roots, [x], [-32, 32], backend), truth, rtol=1e-15)


def tamed(name):
    return lambda u: getattr(sage, name)(u)


UNARY = [*map(tamed, ["sin", "cos", "arctan", "tanh", "erf", "arcsinh"]), abs, lambda u: -u, lambda u: u**3]
UNARY += [lambda u: sqrt(1 + u**2), lambda u: sage.log(2 + u**2), lambda u: sage.exp(-(u**2))]
BINARY = [lambda u, v: u + v, lambda u, v: u - v, lambda u, v: u * v, lambda u, v: u / (1 + v**2)]
BINARY += [max_symbolic, sage.min_symbolic, lambda u, v: (1 + u**2) ** sage.sin(v)]
leaves = st.sampled_from([x, y, x, y, SR(sage.pi)]) | st.fractions(-3, 3, max_denominator=7).map(lambda q: SR(QQ(q)))
trees = st.recursive(
    leaves | st.floats(0.1, 2).map(SR),
    lambda inner: (
        st.builds(lambda f, u: SR(f(u)), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, u, v: SR(f(u, v)), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=10,
)


@settings(max_examples=120)
@given(trees, st.floats(-2, 2), st.floats(-2, 2))
def test_random_trees_equal_sage(expr, at_x, at_y):
    truth = sage_value(expr, {x: at_x, y: at_y})
    assume(abs(truth) < 1e3)
    f, _ = SDE([x, y], [expr, 0], 0).lambdify()
    assert f(0, [at_x, at_y])[0] == pytest.approx(truth, rel=1e-10, abs=1e-10)
    assert compiled_values([expr], [x, y], [at_x, at_y])[0, 0] == pytest.approx(truth, rel=1e-10, abs=1e-10)


def ulps(values, function, *columns):
    with mpmath.workprec(120):
        truth = [function(*map(mpmath.mpf, args)) for args in zip(*columns)]
        return max(float(abs(value - exact) / math.ulp(float(exact))) for value, exact in zip(values.tolist(), truth))


@pytest.mark.parametrize(
    ("name", "sample"),
    [
        ("exp", lambda r: np.r_[r.uniform(-745, 709.7, 1500), r.normal(size=1500)]),
        ("log", lambda r: np.r_[np.exp(r.uniform(-744, 709, 1500)), r.uniform(0.5, 2, 1500)]),
        *(
            (name, lambda r: np.r_[r.normal(size=1500) * 10 ** r.uniform(-3, 12, 1500), np.arange(1, 999) * np.pi / 2])
            for name in ("sin", "cos")
        ),
    ],
)
def test_vector_functions_are_right_to_two_ulp(name, sample):
    points = sample(np.random.default_rng(1))
    assert ulps(compiled_values([getattr(sage, name)(x)], [x], points)[0], getattr(mpmath, name), points) <= 2


def test_vector_power_is_right_to_three_ulp():
    r = np.random.default_rng(2)
    base = np.r_[r.uniform(0.5, 2, 3000), np.exp(r.uniform(-300, 300, 1000))]
    exponent = r.uniform(-1, 1, 4000) * r.choice([1, 60, 700], 4000) / np.abs(np.log(base))
    assert ulps(compiled_values([x**y], [x, y], np.c_[base, exponent])[0], mpmath.power, base, exponent) <= 3


def test_vector_functions_at_the_edges():
    edges = [0.0, -0.0, 1.0, -1.0, -3.0, 0.5, 5e-324, 1e-310, 710.0, -746.0, 1e308, -1e308, np.inf, -np.inf, np.nan]
    u, v = (array.ravel() for array in np.meshgrid(edges, edges))
    exprs = [sage.exp(x), sage.log(x), sage.sin(x), sage.cos(x), x**y, max_symbolic(x, y), sage.sgn(x)]
    with np.errstate(all="ignore"):
        truth = [np.exp(u), np.log(u), np.sin(u), np.cos(u), np.power(u, v), np.maximum(u, v), np.sign(u)]
    np.testing.assert_allclose(compiled_values(exprs, [x, y], np.c_[u, v]), truth, rtol=1e-15)


@pytest.mark.parametrize("branch", [0, -1])
def test_lambert_w_over_its_whole_range(branch):
    near = -1 / math.e + 10.0 ** np.arange(-6, -0.5, 0.25)
    points = np.r_[near, -(10.0 ** np.arange(-300, 0, 7.5)), 10.0 ** np.arange(-300, 300, 7.5) if branch == 0 else []]
    truth = [float(mpmath.lambertw(point, branch).real) for point in points]
    np.testing.assert_allclose(compiled_values([sage.lambert_w(branch, x)], [x], points)[0], truth, rtol=1e-12)


def drift_at(expr, points, **params):
    return SDE(x, expr, 1).lambdify(params)[0](0, np.array(points, dtype=float)[:, None])[:, 0]


def test_known_values():
    np.testing.assert_allclose(drift_at(erf(x), np.ones(3)), 0.842701, atol=1e-6)
    assert list(drift_at(max_symbolic(x, 0), [-1, 1])) == [0, 1]
    assert list(drift_at(cases([(x == 0, 0), (True, 1 / x)]), [0, 2])) == [0, 0.5]
    assert list(drift_at(a**x, [0.3, -4], a=1.0)) == [1, 1]
    assert list(drift_at(sage.heaviside(x), [-1, 0, 1])) == [0, 0.5, 1]


def test_floats_are_kept_exactly():
    assert drift_at(sage.RDF(1 / 3) * x, [1])[0] == 1 / 3
    assert drift_at(sympy.Float(1 / 3) * sympy.Symbol("x"), [1])[0] == 1 / 3
    assert drift_at(sqrt(SR(10) ** 30 + 1) * x, [1])[0] == 1e15


def test_constant_entries_are_broadcast():
    _, G = SDE([x, y], [0, 0], matrix([[x, b], [x + b, b**2]])).lambdify({b: 10})
    assert G(0, np.ones((5, 2))).tolist() == [[[1, 10], [11, 100]]] * 5


def test_piecewise_with_a_parameter_and_a_gap():
    pieces = piecewise([((0, 1), a * x), ([1, 2], x**2), ((3, oo), 7)], var=x)
    np.testing.assert_array_equal(
        drift_at(2 * pieces, [0, 0.5, 1, 2, 2.5, 3, 4], a=3), [np.nan, 3, 2, 8, np.nan, np.nan, 14]
    )


def test_an_undefined_condition_picks_no_branch():
    np.testing.assert_array_equal(drift_at(cases([(sqrt(x) > 1, 1), (True, 0)]), [-1, 4]), [np.nan, 1])


def test_other_kinds_of_input():
    u = sympy.Symbol("x")
    assert list(drift_at(sympy.Max(u, 0) + sympy.Piecewise((1, (u > 0) & (u < 2)), (5, True)), [-1, 1, 3])) == [5, 2, 8]
    assert drift_at(sympy.LambertW(u), [0.6])[0] == pytest.approx(0.4015636367870726)
    assert drift_at(QQ["x"].gen() ** 2, [3])[0] == 9
    assert drift_at((x**3).function(x), [2])[0] == 8


def test_names_never_reach_the_source():
    names = "lambda_ gamma np dt e I exp special out v0 x0"
    symbols = variables(names)
    expr = sum(symbol * x**n for n, symbol in enumerate(symbols)) + sage.exp(x) * sage.e
    f, _ = SDE(x, expr, 1).lambdify(dict(zip(symbols, range(1, 12))))
    assert f(0, [1.0])[0] == pytest.approx(66 + math.e**2)
    assert "lambda_" not in f.source and "gamma" not in f.source
    assert pickle.loads(pickle.dumps(f))(0, [1.0]) == f(0, [1.0])


def test_the_source_of_a_matrix_root_needs_only_numpy():
    _, G = SDE([x, y], [0, 0], covariance=[[x, 4], [4, y]]).lambdify()
    namespace = {"np": np}
    exec(G.source, namespace)
    np.testing.assert_allclose(namespace["G"](0, np.array([5.0, 5.0])), [[2, 1], [1, 2]])


def test_shared_subexpressions_are_computed_once():
    f, _ = SDE([x, y], [sage.sin(x * y) + 1, sage.sin(x * y) * x], 0).lambdify()
    assert f.source.count("np.sin") == 1


def test_a_deeply_shared_expression_is_not_unfolded():
    expr, value = x, 0.3
    for _ in range(16):
        expr, value = sage.sin(expr) + sage.cos(expr), math.sin(value) + math.cos(value)
    f, _ = SDE(x, expr, 1).lambdify()
    assert f(0, [0.3])[0] == pytest.approx(value)
    assert f.source.count("np.sin") == 16


@pytest.mark.parametrize(
    ("expr", "message"),
    [
        (sage.dirac_delta(x), "dirac_delta"),
        (sage.hypergeometric([1], [3], x), "hypergeometric"),
        (sage.function("unknown")(x), "unknown"),
        (sage.I * x, "complex"),
        (SR(-8) ** QQ("1/3") * x, "complex"),
        (SR(10) ** 400 * x, "not finite"),
        (cases([(x < 0, -x)]), "no condition holds"),
        (sage.lambert_w(2, x), "branch"),
    ],
)
def test_what_has_no_real_code_is_refused_by_name(expr, message):
    with pytest.raises(ValueError, match=message):
        SDE(x, expr, 1).solve(1, (0, 1), steps=1)


def test_too_deep_an_expression_is_refused():
    expr = x
    for _ in range(1100):
        expr = sage.sin(expr)
    with pytest.raises(ValueError, match="nested more than"):
        SDE(x, expr, 1)
