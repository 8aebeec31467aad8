"""Exit probabilities and mean exit times, against closed forms, published values and simulation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import (
    QQ,
    RR,
    assume,
    cases,
    coth,
    exp,
    floor,
    forget,
    latex,
    log,
    max_symbolic,
    oo,
    pi,
    sgn,
    sin,
    sqrt,
    tan,
    tanh,
)  # fmt: skip
from scipy.integrate import quad
from scipy.special import erfcx
from support import assert_estimate, variables

from sage_sde import SDE, Event, Jump, exit_time, interpolant, laws

x, y, t, a, b, k, mu, sigma = variables("x y t a b k mu sigma")
ABSORB, REFLECT, CLAMP = "absorb", ("reflect", "absorb"), ("clamp", "absorb")
HALF = QQ((1, 2))


def walled(drift, noise, ends, walls=ABSORB, **options):
    return SDE(x, drift, noise, domain={x: ends}, boundary={x: walls}, **options)


def close(value, rel=1e-10):
    return pytest.approx(float(value), rel=rel, abs=0)


@pytest.mark.parametrize("noise, time", [(1, 6.697757907), (0.5, 41.03428027), (0.1, 2.321208686e22)])
def test_the_double_well(noise, time):
    assert float(walled(x - x**3, noise, (-oo, 1)).mean_exit_time(-1)) == close(time, 1e-9)


def test_a_time_beyond_doubles_follows_kramers_with_its_first_correction():
    noise = QQ((1, 1000))
    kramers = (pi * sqrt(2) * exp(1 / (2 * noise**2)) * (1 + 3 * noise**2 / 4)).n(100)
    assert float(walled(x - x**3, noise, (-oo, 1)).mean_exit_time(-1) / kramers) == close(1, 1e-8)
    with pytest.warns(RuntimeWarning, match="only the logarithm"):
        assert float(walled(x - x**3, 1e-9, (-oo, 1)).mean_exit_time(-1).log()) == close(5e17)


def test_two_walls_two_exits_and_siegerts_rate():
    spring, genes = walled(-x, 1, (-1, 2)), walled(2 * x * (1 - x), sqrt(x * (1 - x)), (0, 1))
    assert float(spring.exit_probability(0)[1]) == close(0.0816426975, 1e-9)
    assert float(spring.mean_exit_time(0)) == close(3.566934687, 1e-9)
    assert float(genes.exit_probability(0.1)[1]) == close(math.expm1(-0.4) / math.expm1(-4))
    assert float(genes.mean_exit_time(0.1)) == close(0.79520935, 1e-8)
    siegert = math.sqrt(math.pi) * quad(lambda u: erfcx(-u), -0.8 / 0.3, 0.2 / 0.3)[0]
    assert float(walled(0.8 - x, 0.3, (-oo, 1)).mean_exit_time(0)) == close(siegert)
    assert 1 / siegert == close(0.2566527912, 1e-9)


TIMES = {
    "Bessel from its entrance": (walled(1 / x, 1, (0, 1), REFLECT), 0, 1 / 3),
    "upper entrance": (walled(1 / (x - 5), 1, (4, 5), REFLECT[::-1]), 5, 1 / 3),
    "hyperbolic Bessel": (walled(coth(x), 1, (0, 1), REFLECT), 0, coth(1) - 1),
    "speed barely finite": (walled(1e-6, 2 * sqrt(x), (0, 1), CLAMP), 0.25, 0.75e6),
    "weak noise downhill": (walled(1, 1e-9, (0, 1)), 0.25, 0.75),
    "natural point inside": (walled(x, x, (-oo, 2)), 1, 2 * log(2)),
    "far wall": (walled(0, sqrt((x - 10**9) * (10**9 + 1 - x)), (10**9, 10**9 + 1)), 1e9 + 0.5, 2 * log(2)),
    "start beside an exit": (walled(0, sqrt(x * (1 - x)), (0, 1)), 1e-40, 2e-40 * (1 + 40 * log(10))),
    "jump in the drift": (walled(-sgn(x), 1, (-1, 1)), 0, (exp(2) - 3) / 2),
    "jump in the noise": (walled(0, cases([(x < 1, 1), (True, 2)]), (0, 2)), 1, 5 / 8),
    "stairs": (walled(0, 1 + floor(x), (0, 2)), 1, 5 / 8),
    "table": (walled(interpolant([-1, 0, 1], [1, -1, -1], kind="previous")(x), 1, (-oo, 1)), 0, exp(2) - 2),
    "Stratonovich": (walled(0, 1 + abs(x), (-1, 1), calculus="stratonovich"), 0, log(2) ** 2),
    "sticky clamp": (walled(1, 1, (0, 1), CLAMP), 0, 1),
    "clamp under an outward drift": (walled(-1, 1, (0, 1), CLAMP), 0, (exp(2) - 3) / 2),
    "on the wall": (walled(0, 1, (0, 1)), 1, 0),
}


@pytest.mark.parametrize("name", TIMES)
def test_mean_times(name):
    model, start, time = TIMES[name]
    assert float(model.mean_exit_time(start)) == close(time)


def test_paths_pass_a_point_without_noise_in_one_direction():
    # The drift is 1, so the mean time is the distance to the wall by Wald's identity.
    model = walled(1, x / sqrt(1 + x**2), (-oo, 1))
    assert float(model.mean_exit_time(-2)) == close(3)


NEVER = {
    "escape": (walled(1, 1, (0, oo)), 1, (exp(-2), 0)),
    "escape downward": (walled(-1, 1, (-oo, 0)), -1, (0, exp(-2))),
    "null recurrence": (walled(0, 1, (0, oo)), 1, (1, 0)),
    "washboard": (walled(-sin(x), 1, (-oo, 3)), 0, (0, 1)),
    "explosion": (walled(x**2, 1, (0, oo)), 1, (quad(lambda u: math.exp(-2 * u**3 / 3), 1, 9)[0] / 1.022206365, 0)),
    "wall out of reach": (walled(0, x, (0, 2)), 1, (0, 0.5)),
    "held by a mirror": (walled(0, sqrt(x), (0, 2), REFLECT), 1, (0, 0.5)),
    "lingering at a clamp": (walled(0, 1, (0, 1), CLAMP), 0.5, (0, 1)),
    "noise that ends": (walled(-x, sqrt(max_symbolic(x, 0)), (-oo, 2)), 1, (0, 1 / (exp(2) + 1))),
    "cut off": (walled(x, x, (-oo, 2)), -1, (0, 0)),
}


@pytest.mark.parametrize("name", NEVER)
def test_infinite_mean_times(name):
    model, start, chances = NEVER[name]
    assert list(map(float, model.exit_probability(start))) == [close(chance, 1e-8) for chance in chances]
    assert model.mean_exit_time(start) == oo


def test_a_rare_chance_keeps_its_digits():
    low, high = walled(1000, 1, (0, 2)).exit_probability(1)
    assert float(low / RR(-2000).exp()) == close(1) and high == 1


def test_a_narrow_barrier_is_seen():
    width = 1e-7
    model = walled(-(5 * exp(-(((x - HALF) / width) ** 2))).diff(x), 1, (0, 1))
    extra = width * quad(lambda u: math.expm1(10 * math.exp(-u * u)), -9, 9)[0]
    assert float(model.exit_probability(0.25)[1]) == close(0.25 / (1 + extra))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(-9, 9), st.integers(-9, 9), st.sampled_from([-1, 1]), st.integers(-1000, 1000))
def test_units_do_not_matter(size, pace, side, shift):
    length, rate = side * QQ(10) ** size, QQ(10) ** pace
    u = x / length - shift
    ends = tuple(sorted(length * (shift + end) for end in (0, 1)))
    model, start = walled(2 * rate * length * u * (1 - u), length * sqrt(rate * u * (1 - u)), ends), QQ((1, 10))
    assert float(model.mean_exit_time(length * (shift + start)) * rate) == close(0.79520935, 1e-8)
    assert float(model.exit_probability(length * (shift + start))[side > 0]) == close(0.3358309117, 1e-9)


def test_many_starts():
    model, starts = walled(0, 1, (0, 1)), np.array([0, 0.1, 0.5, 0.8, 1])
    np.testing.assert_allclose(model.mean_exit_time(starts), starts * (1 - starts), rtol=1e-10)
    np.testing.assert_allclose(model.exit_probability(starts), [1 - starts, starts], rtol=1e-10)


def test_reactions_whose_rate_dips_below_zero_agree_with_their_paths():
    reactions = [(1, 2), (-1, x * (x - 1))]
    model = SDE.from_reactions(x, reactions, domain={x: (HALF / 2, 2)}, boundary=ABSORB)
    estimate = model.expectation(exit_time, 1, (0, oo), dt=0.002, paths=4000, seed=1, threads=1)
    assert_estimate(estimate, float(model.mean_exit_time(1)))


FORMULAS = {
    "drift": (walled(mu, sigma, (a, b)), {mu: -0.7, sigma: 1.3, a: -1, b: 2}),
    "half-line": (walled(-mu, sigma, (0, oo)), {mu: 0.7, sigma: 1.3}),
    "geometric": (walled(mu * x, sigma * x, (a, b)), {mu: 0.1, sigma: 0.3, a: 0.25, b: 2}),
    "Bessel": (walled((k - 1) / (2 * x), 1, (0, b), REFLECT), {k: 1.5, b: 2}),
    "power": (walled(0, x**k, (0, 1)), {k: 0.7}),
    "genes": (walled(0, sigma * sqrt(x * (1 - x)), (0, 1)), {sigma: 2}),
    "kink": (walled(-k * sgn(x - 1), 1, (-1, 2)), {k: 1.5}),
    "clamp": (walled(mu, sigma, (0, b), CLAMP), {mu: 0.7, sigma: 1.3, b: 2}),
    "Stratonovich": (walled(0, sigma * sqrt(1 + x**2), (-1, 1), calculus="stratonovich"), {sigma: 2}),
    "rational": (walled(0, sqrt(a + x**2), (-1, 1)), {a: 3}),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_formulas_agree_with_quadrature(name):
    model, values = FORMULAS[name]
    formulas = *model.exit_probability(y), model.mean_exit_time(y)
    numbers = *model.exit_probability(0.5, params=values), model.mean_exit_time(0.5, params=values)
    assert [float(formula.subs(values | {y: 0.5})) for formula in formulas] == list(map(close, numbers))
    assert all(map(latex, formulas))


def test_textbook_formulas():
    assert (walled(0, sigma, (a, b)).mean_exit_time(x) - (x - a) * (b - x) / sigma**2).expand().is_trivial_zero()
    assert float(walled(-k * x, 1, (-1, 2)).exit_probability(y)[1].subs(k=1, y=0)) == close(0.0816426975, 1e-9)
    assert float(walled(tanh(x), 1, (0, b)).exit_probability(y)[1].subs(b=2, y=1)) == close(tanh(1) / tanh(2))


def test_a_formula_names_its_case():
    model = walled(mu, 1, (0, oo))
    assert repr(model.exit_probability(y)[0]) == "e^(-2*mu*y)\nif mu > 0"
    assert repr(model.mean_exit_time(y)) == "-y/mu\nif mu < 0"
    assume(mu > 0)
    try:
        assert model.mean_exit_time(y).is_infinity()
    finally:
        forget(mu > 0)


def test_defaults_give_numbers_but_stay_symbols_in_a_formula():
    model = walled(0, sigma, (0, 1), params={sigma: 2})
    assert float(model.mean_exit_time(0.5)) == close(1 / 16)
    assert model.mean_exit_time(y).has(sigma) and not model.mean_exit_time(y, params={}).has(sigma)


REFUSED = [
    (SDE(x, 0, 1), 0, "absorbing wall"),
    (walled(0, 1, (0, 1)), 2, "outside its domain"),
    (walled(0, 1, (0, 1)), laws.uniform(0, 1), "random"),
    (walled(0, 1, (a, 1), params={a: 2}), 0, "empty"),
    (walled(t, 1, (0, 1)), 0.5, "depend on the time"),
    (walled(1, 0, (0, 1)), 0.5, "no noise"),
    (walled(0, 1, (0, 1), jumps=[Jump(1, {x: 0})]), 0.5, "jumps"),
    (walled(0, 1, (0, 1), events=[Event(1, {x: 0})]), 0.5, "events"),
    (SDE(x, 0, 1, domain=[x <= 1 + t], boundary=ABSORB), 0, "region"),
    (SDE(x, 0, 1, domain={x: (0, 1)}, boundary="periodic"), 0, "periodic"),
    (SDE([x, y], [0, 0], [[1, 0], [0, 1]], domain={x: (0, 1)}, boundary=ABSORB), [0, 0], "one state"),
    (walled(1 - x, 2 * sqrt(x), (-oo, 2)), 1, "put a wall there"),
    (walled(1 - x, sqrt(x), (-oo, 2)), -1, "not real"),
    (walled(-tan(x), 1, (-oo, 1)), 0, "between two"),
    (walled(1, 1 + sin(x), (-oo, 1)), 0, "between two"),
    (walled(x - x**3, sigma, (-2, 1)), 0, "give numbers for sigma"),
    (walled(0, sigma, (0, 1)), [0.1, 0.2], "several starts need numbers for sigma"),
]


@pytest.mark.parametrize("model, start, reason", REFUSED)
def test_refusals_name_their_cause(model, start, reason):
    for call in (model.exit_probability, model.mean_exit_time):
        with pytest.raises((ValueError, NotImplementedError), match=reason):
            call(start)


def test_a_parameter_may_stand_under_the_root_of_the_noise():
    u, n, births, deaths = variables("u n births deaths")
    genes = SDE(u, 0, sqrt(u * (1 - u) / (2 * n)), domain={u: (0, 1)}, boundary="absorb")
    time = genes.mean_exit_time(u)
    assert float(time.subs(u=0.25, n=10)) == pytest.approx(-40 * (0.25 * math.log(0.25) + 0.75 * math.log(0.75)))
    assert list(map(str, time.conditions)) == ["n > 0"] and genes.boundary_types() == ("exit", "exit")
    below = SDE(u, 0, sqrt(n * u), domain={u: (-1, 0)}, boundary="absorb").mean_exit_time(u)
    assert float(below.subs(u=-0.5, n=-2)) == pytest.approx(math.log(2) / 2)
    growth = {"domain": {u: (0, oo)}, "boundary": "absorb", "params": {births: 2, deaths: 1}}
    extinction = SDE(u, (births - deaths) * u, sqrt((births + deaths) * u), **growth).exit_probability(u)[0]
    assert float(extinction.subs(u=1.5, births=3, deaths=1)) == pytest.approx(math.exp(-1.5))
