"""Exact solutions against published formulas, and their conditions and refusals."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import (
    QQ,
    SR,
    arccosh,
    arcsin,
    arcsinh,
    arctan,
    arctanh,
    column_matrix,
    cos,
    cosh,
    diagonal_matrix,
    exp,
    function,
    latex,
    log,
    max_symbolic,
    oo,
    pi,
    sech,
    sin,
    sinh,
    sqrt,
    tan,
    tanh,
)  # fmt: skip

from sage_sde import SDE, models

x, y, t, a, b, c, x0, W = (SR.symbol(name) for name in ("x", "y", "t", "a", "b", "c", "x0", "W"))
POINT = {"a": 0.7, "b": 0.4, "c": 0.3, "x0": 0.6, "t": 0.35, "W": -0.2, "W1": 0.15, "W2": -0.25}


def value(expr, **changes):
    point = POINT | changes
    return float(expr.subs({v: point[str(v)] for v in expr.variables()}))


# Kloeden and Platen, Numerical Solution of Stochastic Differential Equations, section 4.4.
FAMILIES = [
    (a * x, b * x, x0 * exp((a - b**2 / 2) * t + b * W)),
    (x / 2 + sqrt(x**2 + 1), sqrt(x**2 + 1), sinh(t + W + arcsinh(x0))),
    (-(a + b**2 * x) * (1 - x**2), b * (1 - x**2), tanh(-a * t + b * W + arctanh(x0))),
    (a**2 * x * (1 + x**2), a * (1 + x**2), tan(a * W + arctan(x0))),
    (-(a**2) * x / 2, a * sqrt(1 - x**2), sin(a * W + arcsin(x0))),
    (a**2 * x / 2, a * sqrt(x**2 - 1), cosh(a * W + arccosh(x0 + 1))),
    (-(a**2) * sin(x) * cos(x) ** 3, a * cos(x) ** 2, arctan(a * W + tan(x0))),
    (-(a**2) * tanh(x) * sech(x) ** 2 / 2, a * sech(x), arcsinh(a * W + sinh(x0))),
    (1, 2 * sqrt(x), (W + sqrt(x0)) ** 2),
    (x ** QQ("1/3") / 3, x ** QQ("2/3"), (x0 ** QQ("1/3") + W / 3) ** 3),
    (a * (a - 1) / 2 * x ** (1 - 2 / a), a * x ** (1 - 1 / a), (W + x0 ** (1 / a)) ** a),
    (-(a**2) * exp(-2 * x) / 2, a * exp(-x), log(a * W + exp(x0))),
    (-x * (2 * log(x) + 1), -2 * x * sqrt(-log(x)), exp(-((W + sqrt(-log(x0))) ** 2))),
    (a * (x + 1), b * (x + 1), (x0 + 1) * exp((a - b**2 / 2) * t + b * W) - 1),
    (0.73456 * x ** (2 * 0.73456 - 1) / 2, x**0.73456, (0.26544 * W + x0**0.26544) ** (1 / 0.26544)),
    (2 * x / (1 + t) + b * (1 + t) ** 2, b * (1 + t) ** 2, (1 + t) ** 2 * (x0 + b * (W + t))),
]


@pytest.mark.parametrize(("drift", "noise", "known"), FAMILIES, ids=lambda e: str(e)[:20])
def test_published_solutions(drift, noise, known):
    exact = SDE(x, drift, noise).exact_solution(x0)
    start = value(known, t=0, W=0)
    assert value(exact.expression[0], x0=start) == pytest.approx(value(known), rel=1e-13)
    assert all(value(relation.lhs(), x0=start) > 0 for relation in exact.valid_while)


def test_black_scholes_has_the_root_of_one_less_rho_squared():
    exact = models.black_scholes().exact_solution([1, 2], params={})
    expected = [math.exp(0.08 * 0.35 + 0.2 * 0.15), 2 * math.exp(0.08 * 0.35 + 0.2 * (0.8 * 0.15 - 0.6 * 0.25))]
    assert [value(entry) for entry in exact.expression] == pytest.approx(expected, rel=1e-14)


def test_stratonovich_equations_follow_the_ordinary_chain_rule():
    exact = SDE(x, 0, x * (1 - x), calculus="stratonovich").exact_solution(0.25)
    assert value(exact.expression[0]) == pytest.approx(1 / (1 + 3 * math.exp(0.2)))


def test_a_rotation_is_written_with_real_functions():
    exact = SDE([x, y], [-x / 2, -y / 2], column_matrix([-y, x])).exact_solution({x: 1, y: 0})
    assert str(exact.expression) == "(cos(W), sin(W))"


def test_uncoupled_states_are_solved_one_by_one():
    model = SDE([x, y], [x**3, 0], diagonal_matrix([x**2, 2]))
    assert [value(e) for e in model.exact_solution([2, 1]).expression] == pytest.approx([1 / 0.35, 0.5])


@pytest.mark.parametrize(
    "model",
    [
        SDE(x, function("theta")(t) - a * x, b),
        SDE(x, (b - x) / (1 - t), 1),
        SDE(x, a * x * (1 - x / c), b * x),
        SDE(x, -a * x * log(x / c), b * x),
        SDE(x, cos(t) * x + 1, [t * x, b]),
    ],
    ids=["Hull-White", "bridge", "logistic", "Gompertz", "two noises"],
)
def test_solutions_with_integrals_obey_the_equation(model):
    exact = model.exact_solution(x0)
    m, names, path = len(exact.wiener), list(exact.integrals), exact.expression[0]
    rows = [[int(j == k) for k in range(m)] for j in range(m)]
    rows += [list(d.diffusion) for d in exact.integrals.values()]
    drivers = SDE([*exact.wiener, *names], [0] * m + [d.drift for d in exact.integrals.values()], rows)
    found, at = drivers.ito(path), {str(name): 0.1 + 0.1 * k for k, name in enumerate(names)}
    wanted = [model.drift()[0], *model.diffusion()[0]]
    for left, right in zip([found.drift, *found.diffusion], wanted):
        gap = (left - right.subs({x: path})).substitute_function(function("theta"), cos)
        assert value(gap, **at) == pytest.approx(0, abs=1e-12)


def test_limits_of_validity_are_stated():
    exact = SDE(x, 1, 2 * sqrt(x), domain={x: (0, oo)}).exact_solution(x0)
    assert (str(exact.conditions), str(exact.valid_while)) == ("(x0 > 0,)", "(W + sqrt(x0) > 0,)")
    assert str(SDE(x, -x / (1 - t), 1).exact_solution(0).valid_while) == "(-t + 1 > 0,)"
    assert str(SDE(x, 1 - a * x, 1).exact_solution(0).conditions) == "(a != 0,)"
    assert "while" in latex(exact)


def test_only_walls_within_reach_limit_the_solution():
    walls = {"domain": {x: (0, oo)}, "boundary": "absorb"}
    assert SDE(x, a * x, b * x, **walls).exact_solution(1).valid_while == ()
    assert str(SDE(x, 0, 1, **walls).exact_solution(1).valid_while) == "(W + 1 > 0,)"


def test_singular_parameters_get_their_own_formula():
    assert str(SDE(x, 1 - a * x, 1).exact_solution(0, params={a: 0}).expression) == "(W + t)"


def test_the_branch_follows_the_start():
    model = SDE(x, x**3, x**2)
    assert value(model.exact_solution(-2).expression[0]) == pytest.approx(1 / (-0.5 + 0.2))
    assert str(model.exact_solution(0).expression) == "(0)"


def test_a_later_start_time():
    exact = SDE(x, t * x, 0).exact_solution(3, t0=2)
    assert value(exact.expression[0], t=3) == pytest.approx(3 * math.exp(2.5))


def test_names_of_the_model_are_not_reused():
    exact = SDE(W, SR.symbol("J1") * W, 1).exact_solution(1)
    assert [str(v) for v in (*exact.wiener, *exact.integrals)] == ["W_", "J1_"]


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.floats(0.1, 3), st.floats(-0.9, 0.9))
def test_any_floats_work(rate, start):
    exact = SDE(x, -(rate**2) * x * (1 - x**2), rate * (1 - x**2)).exact_solution(start)
    assert value(exact.expression[0]) == pytest.approx(math.tanh(math.atanh(start) - 0.2 * rate), abs=1e-13)


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.floats(1.1, 4), st.floats(0.1, 2))
def test_any_floats_work_as_exponents(power, start):
    k = power - 1
    exact = SDE(x, -(x**power), 0.3 * x, calculus="stratonovich").exact_solution(start)
    (name, differential), growth = *exact.integrals.items(), math.exp(0.3 * k * -0.2)
    assert value(differential.drift) == pytest.approx(growth, rel=1e-12)
    expected = (growth / (start**-k + k * 0.5)) ** (1 / k)
    assert value(exact.expression[0], **{str(name): 0.5}) == pytest.approx(expected, rel=1e-12)
    power_law = SDE(x, 0, x ** (1 - k), calculus="stratonovich").exact_solution(start + 1)
    assert value(power_law.expression[0]) == pytest.approx(((start + 1) ** k - 0.2 * k) ** (1 / k), rel=1e-12)


@pytest.mark.parametrize(
    ("model", "start", "reason"),
    [
        (SDE(x, x - x**3, 1), 1, "Lamperti"),
        (SDE(x, 1e-9 * x**2 - x / 2, sqrt(1 - x**2)), 0, "Lamperti"),
        (SDE(x, x**90 - x, 1), 0, "Lamperti"),
        (SDE(x, sqrt(x**2 - 20 * x + 100), 1), 1, "Lamperti"),
        (SDE(x, 1 / (1 + exp(300 - 100 * x)) - x, 1), 0, "Lamperti"),
        (models.predator_prey(), [50, 30], "coupled and not linear"),
        (SDE([x, y], [y, 0], column_matrix([0, x])), [1, 1], "do not commute"),
        (SDE(x, max_symbolic(x, 0), 1), 1, "kink"),
        (SDE(x, 1, 2 * sqrt(x)), -1, "not real"),
    ],
)
def test_what_is_out_of_reach_is_refused(model, start, reason):
    with pytest.raises(NotImplementedError, match=reason):
        model.exact_solution(start)


@pytest.mark.parametrize(
    ("start", "options", "error", "message"),
    [
        ([1, 2], {}, ValueError, "2 entries"),
        (x, {}, ValueError, "holds a state"),
        ("1", {}, TypeError, "text"),
        (-1, {}, ValueError, "outside its domain"),
        (math.nan, {}, ValueError, "finite"),
        (1, {"t0": t}, ValueError, "t0"),
        (1, {"params": {"z": 1}}, ValueError, "unknown parameter"),
        (1, {"params": {a: 0}}, ValueError, "not finite"),
        (1, {"timeout": -pi}, ValueError, "timeout"),
    ],
)
def test_bad_input(start, options, error, message):
    with pytest.raises(error, match=message):
        SDE(x, x / a, x, domain={x: (0, oo)}).exact_solution(start, **options)
