"""Ito's formula and means with jumps and timed events, against closed forms and the master equation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import QQ, cases, exp, latex, log, oo, sin, sqrt
from scipy.linalg import expm
from support import variables

from sage_sde import SDE, Event, Jump, laws, models, time_integral

x, y, n, t, a, b, p, S, P, eta = variables("x y n t a b p S P eta")


def at(mean, time=1, **values):
    return float(mean.subs(t=time, **values))


def test_itos_formula_has_a_term_for_each_jump_and_event():
    jump = Jump(a, {x: 2 * x})
    model = SDE(x, 1, 0, jumps=[jump], events=[Event(x > 5, {x: 0})])
    assert repr(model.ito(x**2)) == "2*x dt + 3*x^2 dN1 - x^2 dN2"
    assert repr(model.ito(jump.count + time_integral(x))) == "x dt + dN1"
    assert "dN_{2}" in latex(model.ito(x))
    with pytest.raises(NotImplementedError, match="events"):
        model.generator(x)


def test_the_generator_reads_the_state_before_the_jump():
    swap = SDE([x, y], [0, 0], jumps=[Jump(x, {x: y, y: x})])
    assert (swap.generator(x - y) - 2 * x * (y - x)).expand().is_trivial_zero()
    assert float(SDE(n, 0, jumps=[Jump(3, {n: n + 1})]).generator(n >= 2).subs(n=1)) == 3


@pytest.mark.parametrize(
    ("mark", "function", "mean"),
    [
        (laws.normal(1, 2), x**3, 13),
        (laws.normal(1, 2), sin(x), math.sin(1) * math.exp(-2)),
        (laws.uniform(0, 2), exp(x) - 1, (math.e**2 - 1) / 2 - 1),
        (laws.uniform(0, 1), log(1 + x), 2 * math.log(2) - 1),
        (laws.gamma(3, 2), x * exp(x), 24),
        (laws.lognormal(0, 1), x**2, math.e**2),
        (laws.poisson(laws.exponential(2)), x**2, 1),
        (laws.geometric(1 / 4), x, 3),
        (laws.binomial(4, 1 / 2), 2**x - 1, 1.5**4 - 1),
        (cases([(laws.uniform(0, 1) < 1 / 4, laws.exponential(1)), (True, -laws.exponential(2))]), x, -1 / 8),
    ],
)
def test_the_generator_takes_the_mean_over_each_law(mark, function, mean):
    assert float(SDE(x, 0, jumps=[Jump(1, {x: x + mark})]).generator(function).subs(x=0)) == pytest.approx(mean)


def test_mertons_moments():
    model = models.merton()
    (jump,) = model.jumps()
    drift = 0.05 - (math.exp(-0.1 + 0.15**2 / 2) - 1) - 0.02
    for k in (2, -1, QQ(1) / 2):
        truth = math.exp(k * drift + 0.02 * k * k + math.exp(-0.1 * k + 0.15**2 * k * k / 2) - 1)
        assert at(model.moment(S**k, 1, {})) == pytest.approx(truth)
    assert at(model.moment(log(S) * jump.count, 1, {})) == pytest.approx(drift - 0.2)


def test_kous_moments_exist_only_below_the_rate_of_the_tail():
    size = laws.choice([laws.exponential(eta), -laws.exponential(2)], [p, 1 - p])
    model = SDE(S, 0, S, jumps=[Jump(1, {S: S * exp(size)})], params={p: 0.5})
    second = model.moment(S**2, 1)
    assert at(second, eta=3, p=0.5) == pytest.approx(math.exp(1 + 3 / 2 + 1 / 4 - 1))
    assert list(map(str, second.conditions)) == ["eta > 2"]
    with pytest.raises(NotImplementedError, match="infinite"):
        model.moment(S**2, 1, {eta: 2})
    with pytest.raises(NotImplementedError, match="infinite"):
        model.moment_equations(2).solve(1, (0, 1), params={eta: 1.5})


def test_hawkes_counts_have_their_known_mean_and_variance():
    model = models.hawkes()
    count = model.jumps()[0].count
    mean, second = (model.moment(count**k, 2, {}) for k in (1, 2))
    assert at(mean, 7) == pytest.approx(14)
    assert float((second - mean**2).diff(t).subs(t=200)) == pytest.approx(1 / (1 - 0.5) ** 3)


def test_the_fano_factor_of_gene_expression():
    model = models.gene_expression()
    mean, second = (at(model.moment(P**k, [0, 0], {}), 500) for k in (1, 2))
    assert (mean, second / mean - mean) == pytest.approx((100, 1 + 5 / 1.1))
    curves = model.moment_equations(2).solve([0, 0], (0, 500))
    assert curves[P**2][-1] == pytest.approx(second)


def master_equation(reactions, size, start, time=1):
    rates = np.zeros((size, size))
    for change, rate in reactions:
        for k in range(max(0, -change), min(size, size - change)):
            rates[k, [k + change, k]] += float(rate.subs(n=k)) * np.array([1, -1])
    return expm(rates * time)[start]


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.integers(0, 4), st.integers(1, 4), st.integers(0, 5))
def test_birth_and_death_agree_with_the_master_equation(burst, birth, death, start):
    reactions = [(burst, 1 + 0 * n), (1, birth * n / 8), (-1, death * n / 2)]
    law, model = master_equation(reactions, 120, start), SDE.from_reactions(n, reactions, exact=True)
    assert at(model.moment(n**3, start)) == pytest.approx(law @ np.arange(120) ** 3)
    assert at(model.moment(2**-n, start)) == pytest.approx(law @ 0.5 ** np.arange(120))


def test_a_count_with_few_values_closes():
    reactions = [(1, n * (2 - n)), (-1, n)]
    mean = SDE.from_reactions(n, reactions, exact=True).moment(n, 1)
    assert at(mean) == pytest.approx(master_equation(reactions, 3, 1) @ np.arange(3))


def test_a_closure_of_exact_reactions():
    reactions = [(1, 200 + 0 * n), (-2, n * (n - 1) / 100)]
    curves = SDE.from_reactions(n, reactions, exact=True).moment_equations(2, "normal").solve(50, (0, 1))
    assert curves[n][-1] == pytest.approx(master_equation(reactions, 200, 50) @ np.arange(200), rel=1e-4)


def test_doses_at_given_times():
    dose = Event([1, 2], {x: x + laws.normal(1, 1)})
    model = SDE(x, -x, 0, events=[dose, Event(2, {x: 2 * x})])
    mean = model.moment(x + dose.count, 0)
    assert [at(mean, time) for time in (0.5, 1, 3)] == pytest.approx([0, 2, 2 + 2 * (math.exp(-2) + math.exp(-1))])
    assert at(model.moment(x**2, 0), 1.5) == pytest.approx(2 / math.e)
    above = SDE(x, 0, 1, events=[Event(1, {x: 2 * x + 1})]).moment(x > 0, 0)
    assert at(above, 2) == pytest.approx(math.erfc(-1 / math.sqrt(10)) / 2)


def test_a_month_of_daily_doses():
    mean = SDE(x, -x / 3, 1, events=[Event(range(1, 31), {x: x + 1})]).moment(x, 0)
    assert at(mean, 30.5) == pytest.approx(sum(math.exp((day - 30.5) / 3) for day in range(1, 31)))


HALF_LINE = {x: (0, oo)}


@pytest.mark.parametrize(
    ("model", "expr", "reason"),
    [
        (SDE.from_reactions(x, [(1, 1), (-1, 2)], exact=True), x, "wall"),
        (SDE.from_reactions(x, [(QQ(1) / 2, 1), (-1, x)], exact=True), x, "wall"),
        (SDE.from_reactions(x, [(-2, x)], exact=True), x, "wall"),
        (SDE.from_reactions(x, [(1, 1), (-1, x)], exact=True, boundary="absorb"), x, "wall"),
        (SDE(x, 1, jumps=[Jump(1, {x: x + laws.normal(0, 1)})], domain=HALF_LINE), x, "wall"),
        (SDE(x, 1, jumps=[Jump(1, {x: 0})], domain=HALF_LINE, boundary="absorb"), x, "wall"),
        (SDE(x, 1, 0, events=[Event(1, {x: x - 5})], domain=HALF_LINE), x, "wall"),
        (SDE(x, -x, 1, jumps=[Jump(x, {x: x + 1})]), x, "wall"),
        (SDE(x, 0, jumps=[Jump(x**2, {x: x * laws.choice([1 / 2, 3 / 2], [1 / 2, 1 / 2])})]), x, "mean zero"),
        (SDE(x, 0, x, jumps=[Jump(1, {x: x - 1})]), sqrt(x), "close"),
        (SDE.from_reactions(x, [(2, x), (-1, x)], exact=True), x == 0, "density"),
        (SDE(x, 1, 1, events=[Event(x > 2, {x: 0})]), x, "given times"),
        (SDE(x, 1, 1, events=[Event(2, stop=True)]), x, "given times"),
        (SDE(x, 1, 1, events=[Event(2, hold=1)]), x, "given times"),
    ],
)
def test_means_that_would_be_wrong_are_refused(model, expr, reason):
    with pytest.raises(NotImplementedError, match=reason):
        model.moment(expr, 1)


def test_bad_numbers_are_named():
    with pytest.raises(ValueError, match="negative rate"):
        SDE(x, 0, jumps=[Jump(a, {x: x + 1})]).moment(x, 0, {a: -1})
    with pytest.raises(ValueError, match="sd must be"):
        models.merton().moment(S, 1, {"s": -1})
