"""Each likelihood against densities that are written out here."""

import itertools

import numpy as np
import pytest
from fit_support import CIR, VASICEK, a, b, k, q, r, sigma, t, theta, v, x, y
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import column_matrix, diagonal_matrix, exp, heaviside, log, oo, sin
from scipy import integrate, linalg, stats

from sage_sde import SDE, Event, Jump, interpolant, laws

RNG = np.random.default_rng(1)
TIMES, WALK = np.cumsum(RNG.exponential(0.5, 30)), 2 + 0.5 * RNG.normal(size=30)
VALUES, NOISY = {k: 1, theta: 2, sigma: 0.7}, {"y": laws.normal(x, 0.4)}


def dense(times, readings, covariance, mean=0.0):
    is_read = ~np.isnan(readings)
    times = times[is_read]
    return stats.multivariate_normal.logpdf(readings[is_read] - mean, cov=covariance(times[:, None], times))


def noisy_ou(s, u):
    return 0.7**2 / 2 * np.exp(-abs(s - u)) + 0.16 * (s == u)


@settings(max_examples=15, deadline=None)
@given(st.sets(st.integers(0, 29), max_size=25), st.integers(-9, 9), st.integers(-9, 9))
def test_a_stationary_start_with_gaps_in_any_units(missing, space, time):
    readings, size, pace = np.where(np.isin(np.arange(30), list(missing)), np.nan, WALK), 10.0**space, 10.0**time
    values = {k: 1 / pace, theta: 2 * size, sigma: 0.7 * size / pace**0.5, r: 0.4 * size}
    data = {"t": TIMES * pace, "y": readings * size}
    found = VASICEK.log_likelihood(data, values, observed={"y": x + laws.normal(0, r)}, x0="stationary")
    assert found == pytest.approx(dense(TIMES, readings, noisy_ou, 2) - (30 - len(missing)) * np.log(size), abs=1e-8)


def test_a_single_reading_and_several_series():
    def score(data, **options):
        return VASICEK.log_likelihood(data, VALUES, observed=NOISY, x0="stationary", **options)

    assert score({"t": [3], "y": [1]}) == pytest.approx(stats.norm.logpdf(1, 2, noisy_ou(0, 0) ** 0.5))
    names = np.arange(30) % 3
    parts = sum(dense(TIMES[names == n], WALK[names == n], noisy_ou, 2) for n in range(3))
    assert score({"t": TIMES, "y": WALK, "who": names}, by="who") == pytest.approx(parts)


@pytest.mark.parametrize("pace", [1, 1e-9, 1e9])
def test_a_hidden_flat_velocity_conditions_on_two_readings(pace):
    """Second differences of integrated Brownian motion are a moving average."""
    model, h = SDE([x, v], [v, 0], column_matrix([0, pace**-1.5])), 0.5
    covariance = h**3 * linalg.toeplitz([2 / 3, 1 / 6, *[0] * 26])
    truth = stats.multivariate_normal.logpdf(np.diff(WALK, 2), cov=covariance)
    assert model.log_likelihood({"t": h * pace * np.arange(30), "x": WALK}) == pytest.approx(truth)


def test_a_hidden_velocity_of_a_nonlinear_model_may_start_flat():
    data = {"t": 0.5 * np.arange(30), "x": WALK}
    bent, straight = (SDE([x, v], [v, -x - v - c * x**3], column_matrix([0, 1])) for c in (1e-9, 0))
    assert bent.log_likelihood(data) == pytest.approx(straight.log_likelihood(data), abs=1e-4)


def test_a_conserved_sum_adds_nothing_unless_it_is_broken():
    model, data = SDE([x, y], [0, 0], column_matrix([1, -1])), {"t": TIMES, "x": WALK, "y": 5 - WALK}
    assert model.log_likelihood(data) == pytest.approx(stats.norm.logpdf(np.diff(WALK), 0, np.diff(TIMES) ** 0.5).sum())
    data["y"][7] += 0.01
    with pytest.warns(RuntimeWarning, match="row 7.*impossible"):
        assert model.log_likelihood(data) == -np.inf


@pytest.mark.parametrize(
    ("forcing", "numbers", "switches"),
    [
        (sin(3 * t), lambda s: np.sin(3 * s), []),
        (1000 * (heaviside(t - 5.001) - heaviside(t - 5.002)), lambda s: 1000.0 * (5.001 < s < 5.002), [5.001, 5.002]),
        (interpolant([0, 4, 20], [0, 3, 1])(t), lambda s: np.interp(s, [0, 4, 20], [0, 3, 1]), [4]),
    ],
)
def test_coefficients_that_depend_on_the_time(forcing, numbers, switches):
    gaps = np.diff(TIMES)
    pushes = [
        integrate.quad(lambda s, end=end: np.exp(s - end) * numbers(s), start, end, points=switches or None)[0]
        for start, end in itertools.pairwise(TIMES)
    ]
    truth = stats.norm.logpdf(WALK[1:], WALK[:-1] * np.exp(-gaps) + pushes, np.sqrt(-np.expm1(-2 * gaps) / 2)).sum()
    assert SDE(x, forcing - x, 1).log_likelihood({"t": TIMES, "x": WALK}) == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize(("calculus", "growth"), [("ito", 0.1 - 0.18), ("stratonovich", 0.1)])
def test_geometric_brownian_motion_is_exact(calculus, growth):
    model, gaps = SDE(x, k * x, sigma * x, calculus=calculus, domain={x: (0, oo)}), np.diff(TIMES)
    fit = model.fit({"t": TIMES, "x": WALK}, {k: 0.1, sigma: 0.6}, fixed=[k, sigma])
    truth = stats.lognorm.logpdf(WALK[1:], 0.6 * gaps**0.5, scale=WALK[:-1] * np.exp(growth * gaps)).sum()
    assert fit.is_exact and fit.log_likelihood == pytest.approx(truth) and np.allclose(fit.states[x], WALK)


def test_the_grid_skips_missing_rows_and_undoes_a_reading():
    readings = np.where(np.arange(30) % 7 == 0, np.nan, WALK)
    kept, gaps = WALK[~np.isnan(readings)], np.diff(TIMES[~np.isnan(readings)])
    scale = -0.49 * np.expm1(-gaps) / 4
    truth = stats.ncx2.logpdf(kept[1:], 8 / 0.49, kept[:-1] * np.exp(-gaps) / scale, scale=scale).sum()
    found = CIR.log_likelihood({"t": TIMES, "y": np.log(readings)}, VALUES, observed={"y": log(x)})
    assert found == pytest.approx(truth + np.log(kept[1:]).sum(), abs=0.02)


def test_mertons_prices_are_a_poisson_mixture():
    model = SDE(x, 0.1 * x, 0.2 * x, jumps=[Jump(2, {x: x * exp(laws.normal(-0.1, 0.3))})])
    n, gaps, returns = np.arange(60)[:, None], np.diff(TIMES), np.diff(np.log(WALK))
    parts = stats.poisson.pmf(n, 2 * gaps) * stats.norm.pdf(
        returns, 0.08 * gaps - 0.1 * n, (0.04 * gaps + 0.09 * n) ** 0.5
    )
    assert model.log_likelihood({"t": TIMES, "x": WALK}) == pytest.approx(
        np.log(parts.sum(0) / WALK[1:]).sum(), abs=1e-4
    )


@pytest.mark.parametrize(("method", "tolerance"), [("gaussian", 1e-8), ("particle", 0.25)])
def test_doses_at_given_times(method, tolerance):
    doses = [TIMES[0], 3.0, TIMES[12]]
    model = SDE(x, -x, 0.7, events=[Event(doses, {x: x + 3})])
    mean = sum(((dose <= TIMES) & (TIMES[0] < TIMES)) * np.exp(dose - TIMES) for dose in doses)
    data, start = {"t": TIMES, "y": WALK - 2 + 3 * mean}, laws.normal(0, 0.7 / 2**0.5)
    found = model.log_likelihood(data, observed=NOISY, x0=start, method=method, seed=1)
    assert found == pytest.approx(dense(TIMES, WALK, noisy_ou, 2), abs=tolerance)


@pytest.mark.parametrize("x0", [None, "stationary"])
def test_particles_agree_with_a_dense_gaussian(x0):
    found = VASICEK.log_likelihood({"t": TIMES, "y": WALK}, VALUES, observed=NOISY, x0=x0, method="particle", seed=1)
    fitted = VASICEK.log_likelihood({"t": TIMES, "y": WALK}, VALUES, observed=NOISY, x0=x0)
    assert found == pytest.approx(dense(TIMES, WALK, noisy_ou, 2) if x0 else fitted, abs=0.25)


def test_resampled_reactions_have_futures_of_their_own():
    counts, n = np.array([5, 7, 4, 4, 8, 6, 3, 5, 9, 6]), np.arange(50)
    rates = np.diag(np.full(49, 3.0), 1) + np.diag(0.5 * n[1:], -1)
    truth = np.log(linalg.expm(rates - np.diag(rates.sum(1)))[counts[:-1], counts[1:]]).sum()
    model = SDE.from_reactions(x, [(1, 3), (-1, x / 2)], exact=True)
    assert model.log_likelihood({"t": range(10), "x": counts}, seed=1) == pytest.approx(truth, abs=0.15)


def test_particles_wrap_around_a_period():
    model, data = SDE(x, 0, 2, domain={x: (0, 1)}, boundary="periodic"), {"t": [0, 1, 2], "y": [np.nan, 0.3, 1.2]}
    truth = np.log(stats.norm.cdf([0.3, 1.2], 0, 0.4) - stats.norm.cdf([0.3, 1.2], 1, 0.4)).sum()
    assert model.log_likelihood(data, observed=NOISY, x0=0.5, seed=1) == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"events": [Event(x >= 3, {x: 0})]}, "events"),
        ({"domain": {x: (0, 9)}, "boundary": "periodic"}, "periodic states"),
        ({"domain": {x: (0, 9)}, "boundary": "reflect"}, "reflecting walls"),
        ({"domain": [x**2 + y**2 <= 99], "boundary": "absorb"}, "region"),
    ],
)
@pytest.mark.parametrize("method", [None, "gaussian"])
def test_what_a_likelihood_cannot_take_is_refused_by_name(options, name, method):
    model = SDE([x, y], [-a * x, -b * y], diagonal_matrix([q, q]), params={a: 1, b: 1, q: 1}, **options)
    with pytest.raises(NotImplementedError, match=name):
        model.fit({"t": TIMES, "x": WALK, "y": WALK}, method=method)
