"""Jumps, against closed forms and values that were computed without the package."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import diagonal_matrix, exp, heaviside, max_symbolic, oo, sin, sqrt
from scipy import stats
from support import assert_estimate, slope, variables

from sage_sde import SDE, BrownianPath, Jump, laws, running_max, time_integral
from sage_sde.codegen.intervals import Interval, enclose_in_step
from sage_sde.codegen.numpy_source import evaluate

x, y, t, a, S = variables("x y t a S")
QUICK = {"seed": 1, "threads": 1}

CRASH = Jump(1, {S: S * exp(laws.normal(-0.1, 0.15))})
MERTON = SDE(S, (0.05 - math.expm1(-0.1 + 0.15**2 / 2)) * S, 0.2 * S, jumps=[CRASH])
CALL, PRICE = math.exp(-0.05) * max_symbolic(S - 100, 0), 12.76128859

#: Brownian motion that is halved at the rate 2 x^2. The mean of x^2 is from the backward equation, by collocation.
HALVING = Jump(2 * x**2, {x: x / 2})
HALVED, MEAN_SQUARE = SDE(x, 0, 1, jumps=[HALVING]), 0.50303112


def test_merton_call_in_few_steps():
    estimate = MERTON.expectation([CALL, CRASH.count], 100, (0, 1), steps=4, paths=400_000, antithetic=True, **QUICK)
    assert_estimate(estimate, [PRICE, 1])


def test_levels_share_their_jumps():
    estimate = MERTON.expectation(CALL, 100, (0, 1), tol=0.03, **QUICK)
    assert abs(estimate.mean - PRICE) < 0.09
    # Jumps of this model commute with its noise, and those of the next do not.
    kicked = SDE(x, -x, sqrt(1 + x**2) / 2, jumps=[Jump(3, {x: x + laws.normal(0, 1)})])
    for levels in (estimate.levels, kicked.expectation(x**2, 1, (0, 1), tol=0.03, **QUICK).levels):
        assert (
            slope([level.steps for level in levels[-3:]], [np.ravel(level.variance)[0] for level in levels[-3:]]) > 1.6
        )


def test_rate_that_follows_the_noise_needs_no_small_steps():
    assert_estimate(HALVED.expectation(x**2, 1, (0, 1), steps=2, paths=200_000, **QUICK), MEAN_SQUARE)


def test_means_have_weak_order_two():
    """The mean of x obeys dm = (2 - 0.02) m dt, and the weak error of the method alone is large."""
    model = SDE(x, 2 * x, x / 20, jumps=[Jump(x / 10, {x: x - 0.2})], domain={x: (0, oo)})
    truth, counts = math.exp(1.98), [4, 8, 16]
    means = [
        model.expectation(x, 1, (0, 1), steps=n, paths=200_000, method="RI6", check=False, **QUICK) for n in counts
    ]
    errors = [abs(estimate.mean - truth) for estimate in means]
    assert errors[-1] > 10 * means[-1].stderr and errors[0] / errors[1] > 2.8 and errors[1] / errors[2] > 3.2


def test_paths_keep_the_strong_order_of_their_method():
    noise, factors = BrownianPath.sample(1, (0, 1), 64, paths=200, seed=2), [1, 4, 16]
    model, errors = SDE(S, S / 2, S / 2, jumps=[Jump(2, {S: S * 0.75})]), []
    for factor in factors:
        sol = model.solve(1, (0, 1), noise=noise.coarsen(factor), check=False, **QUICK)
        jumps = np.array([len(times) for times in sol.times_of(model.jumps()[0])])
        errors.append(np.mean(abs(sol.x[:, -1, 0] - np.exp(0.375 + sol.W[:, -1, 0] / 2) * 0.75**jumps)))
    assert slope([64 // factor for factor in factors], errors) > 1.35


def test_a_finer_grid_meets_the_same_jumps():
    noise = BrownianPath.sample(1, (0, 1), 4096, paths=50, seed=3)
    fine, coarse = (
        HALVED.solve(1, (0, 1), noise=path, **QUICK).times_of(HALVING) for path in (noise, noise.coarsen(16))
    )
    assert sum(map(len, fine)) > 30 and sum(np.array_equal(*pair) for pair in zip(fine, coarse)) >= 45


def test_gene_that_its_product_switches_off():
    gene = SDE([x, y], [4 * y - x, 0], jumps=[Jump(1 - y, {y: 1}), Jump(x * y, {y: 0})])
    assert_estimate(gene.expectation(x, [0, 0], (0, 12), dt=0.2, paths=20_000, **QUICK), 1.37939284)


def test_mean_count_of_hawkes_process():
    jump = Jump(x, {x: x + 1})
    estimate = SDE(x, 2 * (1 - x), jumps=[jump]).expectation(jump.count, 1, (0, 5), steps=50, paths=20_000, **QUICK)
    assert_estimate(estimate, 9 + math.exp(-5))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_times_follow_a_rate_that_varies_within_a_step(scale):
    """On the clock of the integrated rate they are a Poisson process, however many fall into one step."""
    jump = Jump(40 * (1 + sin(t / a)) / a, {x: x + 1})
    sol = SDE(x, 1 / a, jumps=[jump]).solve(0, (0, 50 * scale), steps=3, params={a: scale}, check=False, **QUICK)
    (times,) = sol.times_of(jump)
    waits = np.diff(40 * (times / scale - np.cos(times / scale)))
    assert stats.kstest(waits, "expon").pvalue > 1e-3 and sol.x[0, -1, 0] == pytest.approx(50 + len(times))


@pytest.mark.parametrize(
    ("drift", "rate", "truth"),
    [
        ([1, 0], 1000 * exp(-(((x - 0.37) * 1000) ** 2)), math.sqrt(math.pi)),  # a bump between the steps
        ([y, 6], x, 1),  # the state begins at rest, so its drift foretells no rate
        ([1, 0], exp(40 * (x - 1)) * 40, 1),
        ([1, 0], 5 * heaviside(x - 0.6), 2),
    ],
)
def test_rates_that_the_ends_of_a_step_do_not_bound(drift, rate, truth):
    jump = Jump(rate, {})
    model = SDE([x, y], drift, jumps=[jump])
    assert_estimate(model.expectation(jump.count, [0, 0], (0, 1), steps=2, paths=10_000, **QUICK), truth)


def test_functionals_see_each_jump():
    jump = Jump(2, {x: x + 1})
    exprs = [time_integral(jump.count), time_integral(x), running_max(x) > 0.5]
    estimate = SDE(x, 0, 1e-9, jumps=[jump]).expectation(exprs, 0, (0, 1), steps=1, paths=20_000, **QUICK)
    assert_estimate(estimate, [1, 1, 1 - math.exp(-2)])


def test_ruin_by_a_jump_over_an_absorbing_wall():
    """Cramer and Lundberg: with claims of mean 1 at the rate 1 and a premium of 2, ruin has the chance exp(-x/2)/2."""
    model = SDE(x, 2, jumps=[Jump(1, {x: x - laws.exponential(1)})], domain={x: (0, oo)}, boundary="absorb")
    sol = model.solve(1, (0, 60), steps=6, paths=10_000, **QUICK)
    is_ruined = np.isfinite(sol.exit_time)
    assert abs(is_ruined.mean() - math.exp(-0.5) / 2) < 0.018 and np.all(sol.x[is_ruined, -1] == 0)


def test_back_ends_and_lanes_agree():
    jumps = [Jump(1 + y**2, {x: x + laws.normal(0, 1), y: x}), Jump(3, {y: y / 2})]
    model = SDE([x, y], [-x, -y], diagonal_matrix([1, x / 2]), jumps=jumps)
    options = {"steps": 4, "check": False, **QUICK}
    compiled = model.solve([0, 1], (0, 1), paths=20, **options).x
    assert model.solve([0, 1], (0, 1), paths=20, backend="numpy", **options).x == pytest.approx(compiled, abs=1e-9)
    assert model.solve([0, 1], (0, 1), paths=2, **options).x == pytest.approx(compiled[:2], abs=1e-9)


@pytest.mark.parametrize(
    ("rate", "update", "words"),
    [
        (1 - x, x, "became negative"),
        (a, x, "became negative"),
        (sqrt(1 - x), x, "had no value"),
        (1 + x**4, x + 1, "probably explodes"),
        (5, sqrt(-1 - x), "infinite value or NaN"),
    ],
)
def test_unsound_jumps_are_reported(rate, update, words):
    model = SDE(x, 1, jumps=[Jump(rate, {x: update})], params={a: -1} if rate is a else {})
    with pytest.raises(ValueError, match=rf"jumps\[0\] .*{words}"):
        model.expectation(x, 0, (0, 9), steps=9, paths=2, **QUICK)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.floats(0, 4), st.floats(0, 1))
def test_ranges_hold_every_value_in_the_box(low, width, share):
    exprs = [
        x**2 - x**3,
        sin(3 * x) / (2 + x**2),
        exp(-abs(x)),
        max_symbolic(x, 1 - x),
        heaviside(x) * x,
        abs(x) ** 1.7,
    ]
    program = SDE(variables("x b c d e f"), exprs, 0)._prepared.translation.written_drift
    bounds = enclose_in_step(program, x=[Interval(np.float64(low), np.float64(low + width))])
    for (least, most), value in zip(bounds, evaluate(program, x=[np.float64(low + share * width)])):
        assert least - 1e-12 <= value <= most + 1e-12
