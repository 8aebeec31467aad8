"""Starts whose laws are not normal, and likelihoods that say when they are approximate."""

import math

import numpy as np
import pandas as pd
import pytest
from fit_support import VASICEK, a, b, k, sigma, table, theta, x, y
from sage.all import diagonal_matrix, exp, oo, sqrt
from scipy import integrate, stats

from sage_sde import SDE, laws

pytestmark = pytest.mark.filterwarnings("error")

OU, DATA = SDE(x, -x, 1), {"t": [0, 1], "x": [2, 1]}
VARIANCE = -math.expm1(-2) / 2
STEP = stats.norm.logpdf(1, 2 / math.e, math.sqrt(VARIANCE))


@pytest.mark.parametrize(
    ("law", "first"),
    [
        (laws.gamma(0.5, 5), stats.gamma.logpdf(2, 0.5, scale=0.2)),
        (3 - laws.exponential(2), math.log(2) - 2),
        (laws.choice([0, 2]), math.log(0.5)),
        (laws.poisson(3), stats.poisson.logpmf(2, 3)),
    ],
)
@pytest.mark.parametrize("method", [None, "grid"])
def test_a_start_that_is_read_adds_its_own_density(law, first, method):
    assert OU.log_likelihood(DATA, x0=law, method=method) == pytest.approx(first + STEP, abs=1e-3 if method else 1e-9)


def test_a_start_that_is_read_through_a_function():
    value = OU.log_likelihood({"t": [0, 1], "y": np.exp([2, 1])}, observed={"y": exp(x)}, x0=laws.uniform(0, 4))
    assert value == pytest.approx(STEP - math.log(4) - 3)


@pytest.mark.parametrize("law", [laws.uniform(0, 1), laws.choice([0, 3]), -laws.lognormal(0, 1)])
def test_an_impossible_first_reading_is_named(law):
    with pytest.warns(RuntimeWarning, match="x = 2 in row 0, at t = 0, is impossible"):
        assert OU.log_likelihood(DATA, x0=law) == -math.inf
    with pytest.raises(ValueError, match="x = 2 in row 0, at t = 0, is impossible"):
        VASICEK.fit(DATA, {k: 1, theta: 0, sigma: 1}, x0=law)


def test_the_law_of_the_start_is_estimated():
    first = np.random.default_rng(0).lognormal(0, 1, 60)
    values = np.column_stack([first, first / math.e + 0.2 * np.sin(7.0 * np.arange(60))]).ravel()
    data = {"id": np.arange(120) // 2, "t": np.arange(120) % 2, "x": values}
    fit = SDE(x, -k * x, sigma).fit(data, {k: 1, sigma: 1, a: 0, b: 1}, x0=laws.lognormal(a, b), by="id")
    assert fit.is_exact
    assert [fit.params[a], fit.params[b]] == pytest.approx([np.log(first).mean(), np.log(first).std()], abs=2e-3)


def given_start(z, noise):
    return stats.norm.pdf(2, z, noise) * stats.norm.pdf(1, z / math.e, math.sqrt(VARIANCE + noise**2))


@pytest.mark.parametrize(
    ("law", "own", "noise"),
    [
        (laws.uniform(0, 1), stats.uniform(), 0.3),
        (laws.gamma(0.5, 5), stats.gamma(0.5, scale=0.2), 1),
        (laws.lognormal(0, 2), stats.lognorm(2), 1),
        (laws.lognormal(0, 5), stats.lognorm(5), 0.1),
        (laws.exponential(1), stats.expon(), 1e-6),
    ],
)
def test_a_start_that_is_read_with_noise(law, own, noise):
    ends = np.clip([2 - 12 * noise, 2 + 12 * noise], *own.support())
    truth = integrate.quad(lambda z: own.pdf(z) * given_start(z, noise), *ends, epsabs=0, epsrel=1e-7)[0]
    value = OU.log_likelihood(DATA, x0=law, observed={"x": laws.normal(x, noise)})
    assert value == pytest.approx(math.log(truth), abs=1e-5)


def test_a_start_among_some_values():
    value = OU.log_likelihood(DATA, x0=laws.choice([0, 2], [0.9, 0.1]), observed={"x": laws.normal(x, 1)})
    assert value == pytest.approx(math.log(0.9 * given_start(0, 1) + 0.1 * given_start(2, 1)))


def test_only_some_series_read_their_start():
    data = {"id": [0, 0, 1, 1], "t": [0, 1, 0, 1], "x": [2, 1, np.nan, 1]}
    unread = -np.diff(stats.norm.cdf(1, [0, 4 / math.e], math.sqrt(VARIANCE)))[0] * math.e / 4
    assert OU.log_likelihood(data, x0=laws.uniform(0, 4), by="id") == pytest.approx(STEP + math.log(unread / 4))
    with pytest.warns(RuntimeWarning, match="row 0, at t = 0, is impossible"):
        assert OU.log_likelihood(data, x0=laws.uniform(0, 1), by="id") == -math.inf


def test_other_starts_go_to_the_particles():
    truth = sum(stats.poisson.pmf(n, 0.3) * given_start(n, 0.4) for n in range(9))
    value = OU.log_likelihood(DATA, x0=laws.poisson(0.3), observed={"x": laws.normal(x, 0.4)}, seed=1)
    assert value == pytest.approx(math.log(truth), abs=0.2)


def test_an_approximation_says_so_unless_it_was_asked_for():
    with pytest.warns(RuntimeWarning, match="takes the start of x as normal"):
        OU.log_likelihood(DATA, x0=laws.uniform(0, 1) + laws.uniform(0, 2))
    pair = SDE([x, y], [1 - x, -y], diagonal_matrix([sqrt(x), 1]), domain={x: (0, oo)})
    data = {"t": np.arange(31), "x": np.full(31, 2.0), "y": np.zeros(31)}
    with pytest.warns(RuntimeWarning, match="this log-likelihood is approximate"):
        value = pair.log_likelihood(data)
    assert pair.log_likelihood(data, method="gaussian") == value
    scale = 4 / -math.expm1(-1)
    root = stats.ncx2.logpdf(2 * scale, 4, 2 * scale / math.e) + math.log(scale)
    assert abs(value - 30 * (root + stats.norm.logpdf(0, 0, math.sqrt(VARIANCE)))) > 5


def test_an_approximation_that_is_good_is_silent():
    model = SDE([x, y], [0.53 - 0.026 * exp(y), 0.0235 * exp(x) - 0.77], diagonal_matrix([0.18, 0.21]))
    data, observed = table("lynx_hare"), {"hare": exp(x), "lynx": exp(y)}
    in_logarithms = np.log(data[["hare", "lynx"]].to_numpy()[1:]).sum()
    assert model.log_likelihood(data, time="year", observed=observed) + in_logarithms == pytest.approx(8.847, abs=0.3)


def test_particles_take_a_stationary_law_that_is_reached_slowly():
    options = {"x0": "stationary", "observed": {"x": laws.normal(x, 1)}, "method": "particle", "seed": 1}
    covariance = 0.09 / 2e-4 * np.exp(-1e-4 * (1 - np.eye(2))) + np.eye(2)
    value = VASICEK.log_likelihood(DATA, {k: 1e-4, theta: 0, sigma: 0.3}, **options)
    assert value == pytest.approx(stats.multivariate_normal.logpdf([2, 1], cov=covariance), abs=0.2)


def test_leftover_row_numbers_are_not_silently_taken_for_times():
    frame = pd.DataFrame({"when": [0, 0.1, 0.5, 0.7], "junk": [3, 1, 2, 0], "x": [2, 1, 0, 1]}).iloc[[0, 1, 3]]
    with pytest.warns(RuntimeWarning, match="if they are in 'when', pass time='when'"):
        OU.log_likelihood(frame)
    assert OU.log_likelihood(frame.drop(columns="when")) == OU.log_likelihood({"t": [0, 1, 3], "x": [2, 1, 1]})
