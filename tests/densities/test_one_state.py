"""Densities of one state against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import cases, exp, heaviside, oo, pi, sgn, sin, sqrt, var
from scipy import stats

from sage_sde import SDE, interpolant, laws

x, t, k, m, s = var("x t k m s")
POSITIVE = {x: (0, oo)}
OU, WELL = SDE(x, k * (m - x), s), SDE(x, x - x**3, 1)
normal = stats.norm


def require_law(p, law, tol=1e-5):
    """The integral of the absolute error is within the reported error, and that within the tolerance."""
    for time in p.t[[1, 17, -1]]:
        points = law(time).ppf((np.arange(2000) + 0.5) / 2000)
        assert abs(p(time, points) / law(time).pdf(points) - 1).mean() <= p.error <= tol


def ou_law(x0, rate, mean, noise):
    return lambda t: normal(
        mean + (x0 - mean) * np.exp(-rate * t), noise * np.sqrt(-np.expm1(-2 * rate * t) / 2 / rate)
    )


def test_double_well():
    p = WELL.density(-1, (0, 1))
    assert p(1, [-1, 0, 1]) == pytest.approx([0.7459566587, 0.2201792319, 0.0654860868], abs=1e-6)


def test_slowest_decay_of_the_double_well():
    early, late = WELL.density(-1, (0, 10)).mean(x, [8, 10])
    assert math.log(early / late) / 2 == pytest.approx(0.4229446454, abs=1e-5)


def test_escape_that_takes_1e22():
    model = SDE(x, x - x**3, 0.1, domain={x: (-oo, 1)}, boundary="absorb")
    assert model.density(-1, (0, 2e22)).survival[-1] == pytest.approx(math.exp(-2 / 2.321208686), abs=1e-5)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(-9, 9), st.integers(-9, 9), st.floats(-30, 30), st.floats(0.01, 30))
def test_any_scale(size, pace, start, span):
    unit, rate = 10.0**size, 10.0**pace
    values = {k: rate, m: 5 * unit, s: unit * rate**0.5}
    p = OU.density(start * unit, (0, span / rate), params=values, tol=1e-4)
    require_law(p, ou_law(start * unit, *values.values()), 1e-4)


def test_strong_drift():
    require_law(SDE(x, 100, 0.01).density(0, (0, 1)), lambda t: normal(100 * t, 0.01 * t**0.5))


def test_times_that_were_not_kept():
    p, law = OU.density(1, (0, 2), params={k: 1, m: 0, s: 1}), ou_law(1, 1, 0, 1)
    times = np.array([1e-7, 0.0123, 0.777])
    assert p(times, 1) == pytest.approx(law(times).pdf(1), rel=1e-5)
    assert p.mean(x > 0.3)(0.777) == pytest.approx(law(0.777).sf(0.3), abs=1e-6)


def test_mean_that_rests_on_a_far_tail():
    p = SDE(x, x / 20, x).density(1, (0, 25), tol=1e-4)
    require_law(p, lambda t: stats.lognorm(t**0.5, scale=np.exp(-0.45 * t)), 1e-4)
    assert p.mean(x, 25) == pytest.approx(math.exp(1.25), rel=1e-3)


def test_stratonovich_below_zero():
    p = SDE(x, 0, x, calculus="stratonovich").density(-1e-9, (0, 4))
    assert p(4, -1e-9) == pytest.approx(stats.lognorm(2, scale=1e-9).pdf(1e-9), rel=1e-5)


@pytest.mark.parametrize(("mean", "noise", "x0"), [(1, 0.5, 0.5), (0.04, 0.5, 0.04), (0.04, 1, 0.04), (1, 1, 0)])
def test_square_root_process_on_both_sides_of_fellers_condition(mean, noise, x0):
    def law(t):
        scale, freedom = -(noise**2) * np.expm1(-t) / 4, 4 * mean / noise**2
        return stats.ncx2(freedom, x0 * np.exp(-t) / scale, scale=scale) if x0 else stats.chi2(freedom, scale=scale)

    p = SDE(x, mean - x, noise * sqrt(x), domain=POSITIVE).density(x0, (0, 2))
    require_law(p, law)
    assert (p(2, 0), p(2, -1)) == (math.inf if 2 * mean < noise**2 else 0, 0)


def test_clamp_holds_an_atom():
    p = SDE(x, 0, sqrt(x), domain=POSITIVE).density(1, (0, 3))
    assert [p.mean(x > 0, 3), p.mean(x, 3), p.survival[-1]] == pytest.approx([1 - math.exp(-2 / 3), 1, 1], abs=1e-6)


def test_state_runs_on_beyond_a_clamp_that_has_noise():
    p = SDE(x, 0, 1, domain=POSITIVE).density(1, (0, 1))
    assert [p.mean(x > 0, 1), p(1, 0.5), p(1, -0.5)] == pytest.approx([normal.cdf(1), normal.pdf(0.5), 0], abs=1e-6)
    assert SDE(x, -1, 1, domain=POSITIVE).density(1, (0, 40)).mean(x, 40) == pytest.approx(0.5, abs=1e-5)
    assert SDE(x, 0.5 - x, 1.2, domain=POSITIVE).density(1, (0, 400)).mean(x, 400) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("drift", [0, 0.2 - x])
def test_clamp_with_weakly_vanishing_noise_does_not_push(drift):
    p = SDE(x, drift, 1.3 * x**0.25, domain=POSITIVE).density(0.7, (0, 2))
    assert p.mean(x, 2) == pytest.approx(0.7 if drift == 0 else 0.2 + 0.5 * math.exp(-2), abs=1e-5)


def test_mean_after_all_paths_are_absorbed():
    p = SDE(x, -1.4, 0.5, domain=POSITIVE, boundary="absorb").density(0.6, (0, 24))
    assert p.mean(x**2, 24) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("distance", "drift", "noise"), [(1, 0, 1), (1, -1, 0.1), (1e-4, 1, 1)])
def test_first_passage(distance, drift, noise):
    model = SDE(x, -drift, noise, domain={x: (-oo, 5)}, boundary="absorb")
    p = model.density(5 - distance, (0, 2))
    times = p.t[1:]
    direct, image = ((sign * distance + drift * times) / noise / times**0.5 for sign in (1, -1))
    truth = normal.cdf(direct) - np.exp(normal.logcdf(image) - 2 * distance * drift / noise**2)
    assert abs(p.survival[1:] - truth).max() <= p.error <= 1e-5


def test_absorption_at_roots():
    p = SDE(x, 0.4, sqrt(x), domain=POSITIVE, boundary="absorb").density(1, (0, 3))
    assert p.survival[1:] == pytest.approx(stats.gamma(0.2).cdf(2 / p.t[1:]), abs=1e-6)
    alleles = SDE(x, 2 * x * (1 - x), sqrt(x * (1 - x)), domain={x: (0, 1)}, boundary="absorb")
    assert alleles.density(0.1, (0, 20)).mean(x, 20) == pytest.approx(0.3358309117, abs=1e-6)


def test_start_on_a_mirror():
    p = SDE(x, 0, 1, domain=POSITIVE, boundary="reflect").density(0, (0, 1))
    require_law(p, lambda t: stats.halfnorm(0, t**0.5))


def test_circle():
    p = SDE(x, 1, 1, domain={x: (0, 2 * pi)}, boundary="periodic").density(1, (0, 5))
    for time in (0.5, 5):
        truth = normal(1 + time, time**0.5).pdf(3 + 2 * np.pi * np.arange(-5, 6)).sum()
        assert p(time, [3, 3 - 4 * np.pi]) == pytest.approx(truth, abs=1e-6)


def test_coefficients_that_jump_in_the_state():
    assert SDE(x, -sgn(x), 1).density(0, (0, 40))(40, [0, 0.5]) == pytest.approx(np.exp([0, -1]), abs=1e-5)
    p = SDE(x, 0, cases([(x < 0, 1), (True, 2)])).density(0, (0, 1))
    assert p(1, [-0.5, 0.5]) == pytest.approx([4 / 3 * normal.pdf(0.5), 2 / 3 * normal(0, 2).pdf(0.5)], abs=1e-6)


@pytest.mark.parametrize(
    ("drift", "mean"),
    [
        (sin(5 * t), lambda t: (1 - np.cos(5 * t)) / 5),
        (5 * heaviside(t - 0.33), lambda t: 5 * max(t - 0.33, 0)),
        (interpolant([0, 0.511, 0.512], [0, 100, 0], kind="previous")(t), lambda t: 0.1 * (t > 0.52)),
        (300 * exp(-(((t - 0.511) * 1000) ** 2)), lambda t: 0.3 * np.pi**0.5 * (t > 0.52)),
    ],
)
def test_coefficients_that_depend_on_the_time(drift, mean):
    require_law(SDE(x, drift, 1).density(0, (0, 1), tol=1e-4), lambda t: normal(mean(t), t**0.5), 1e-4)


@pytest.mark.parametrize("start", [1 + 2 * laws.normal(0, 1), normal(1, 2)])
def test_start_from_a_normal_law(start):
    p = SDE(x, 0, 1).density(start, (0, 2))
    require_law(p, lambda t: normal(1, (4 + t) ** 0.5))
    assert p(0, 2) == pytest.approx(normal(1, 2).pdf(2), rel=1e-5)


def test_start_from_other_laws():
    walk = SDE(x, 0, 1)
    p = walk.density(laws.choice([-100, 5], [0.3, 0.7]), (0, 1))
    assert p(1, [-100, 5]) == pytest.approx(normal.pdf(0) * np.array([0.3, 0.7]), abs=1e-6)
    assert walk.density(laws.uniform(0, 1), (0, 1))(1, 0) == pytest.approx(normal.cdf(1) - 0.5, abs=1e-6)


def test_root_that_rounding_moves_off_an_absorbing_wall():
    wall = -100.3
    noise = sqrt(((wall - x) * (x - wall + 1)).expand())
    model = SDE(x, 0.5 * (wall - x) - 0.25, noise, domain={x: (wall - 1, wall)}, boundary="absorb")
    # Twice the arcsine of the root of the distance is a Brownian motion between 0 and pi.
    truth = sum(4 / np.pi / n * np.sin(n * np.pi / 2) * np.exp(-(n**2) / 2) for n in (1, 3, 5))
    assert model.density(wall - 0.5, (0, 1), tol=1e-4).survival[-1] == pytest.approx(truth, abs=1e-4)


def test_mesh_turns_with_a_strong_drift_on_a_circle():
    p = SDE(x, -1e4, 1, domain={x: (0, 2 * pi)}, boundary="periodic").density(0, (0, 2), tol=1e-4)
    assert p.mean(sin(x), [0.77, 2]) == pytest.approx([-math.sin(1e4 * t) * math.exp(-t / 2) for t in (0.77, 2)], 1e-4)
    waves = np.arange(1, 9)
    assert p.mean(x, 2) == pytest.approx(np.pi + 2 * np.sin(2e4 * waves) / waves @ np.exp(-(waves**2)), abs=1e-4)


@pytest.mark.parametrize(("rate", "walls"), [(0, "clamp"), (0, "reflect"), (1e-3, "clamp")])
def test_alleles_with_little_or_no_mutation(rate, walls):
    model = SDE(x, rate * (0.5 - x), sqrt(x * (1 - x)), domain={x: (0, 1)}, boundary=walls)
    p, settled = model.density(0.5, (0, 2)), rate / 2 / (1 + 2 * rate)
    assert p.error <= 1e-5
    assert p.mean(x * (1 - x), 2) == pytest.approx(settled + (0.25 - settled) * math.exp(-2 - 4 * rate), abs=1e-6)


@pytest.mark.parametrize("power", [0.6, 0.75])
def test_clamp_keeps_the_paths_where_drift_and_noise_both_vanish(power):
    # The integral of 1 over the noise is a Brownian motion, which stops at 0.
    p = SDE(x, 0, x**power, calculus="stratonovich", domain=POSITIVE).density(1, (0, 9), tol=1e-4)
    assert p.mean(x > 0, 9) == pytest.approx(1 - 2 * normal.cdf(-1 / (1 - power) / 3), abs=1e-4)


def test_noise_that_takes_rare_paths_to_any_distance():
    p = SDE(x, 0, 1 + x**2).density(1, (0, 20), tol=1e-4)
    assert p(20, [0, 2]) == pytest.approx(2 / np.pi / np.array([1, 25]), abs=1e-4)
