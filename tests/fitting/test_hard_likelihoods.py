"""Likelihoods of models and readings that are far from smooth or from unit size, against closed forms."""

import numpy as np
import pytest
from fit_support import VASICEK, a, b, k, q, sigma, t, table, theta, x
from sage.all import cases, exp, floor, heaviside, max_symbolic, oo, sqrt, tanh
from scipy import integrate, stats

from sage_sde import SDE, Jump, laws
from sage_sde.fitting.report import _rounded
from sage_sde.interface.answers.grid_likelihood import grid_likelihood
from sage_sde.simulation.likelihoods.contract import Transitions

NORMAL, BROWNIAN = stats.norm, SDE(x, 0, 1)
WALK = np.cumsum(np.random.default_rng(1).normal(size=12))
ROWS = np.arange(12)


def pulse(height, start=0.3, end=0.31):
    return cases([(t < start, 0), (t < end, height), (True, 0)])


def one_step(model, source, target, params=None):
    return model.log_likelihood({"t": [0, 1], "x": [source, target]}, params, method="grid")


@pytest.mark.parametrize(("height", "end"), [(500, 5), (300, 0)])
def test_a_pulse_of_drift_among_calm_rows(height, end):
    """The inverse sinh of the state is Brownian motion plus the pulse."""
    model, z = SDE(x, x / 2 + sqrt(1 + x**2) * pulse(a), sqrt(1 + x**2)), np.array([0.4, 0, end, end - 1])
    truth = (NORMAL.logpdf(np.diff(z), [0, height / 100, 0]) - np.log(np.cosh(z[1:]))).sum()
    assert model.log_likelihood({"t": [-1, 0, 1, 2], "x": np.sinh(z)}, {a: height}) == pytest.approx(truth, abs=0.02)


def test_a_pulse_that_the_reading_defies():
    assert one_step(SDE(x, pulse(800), 1), 0, 0) == pytest.approx(NORMAL.logpdf(8), abs=0.02)


def test_a_grid_that_was_laid_for_a_weak_pulse_serves_a_strong_one():
    transition = Transitions(*np.array([[0.0], [1], [0], [6]]))
    likelihood = grid_likelihood(SDE(x, pulse(a), 1)._prepared, transition, np.array([0.0]))
    assert likelihood.terms(np.array([600.0])) == pytest.approx(NORMAL.logpdf(0), abs=0.02)


def test_a_burst_of_noise():
    assert one_step(SDE(x, 0, 1 + pulse(29)), 0, 6) == pytest.approx(NORMAL.logpdf(6, 0, 9.99**0.5), abs=0.02)


def test_a_pulse_into_a_wall():
    def density(source, target, time):
        return NORMAL.pdf([target, -target], source, time**0.5).sum()

    model = SDE(x, pulse(-1e5, end=0.30001), 1, domain={x: (0, oo)}, boundary="reflect")
    truth = integrate.quad(lambda u: density(0.5, u, 0.3) * density(max(u - 1, 0), 2, 0.7), 0, 9, points=[1])[0]
    assert one_step(model, 0.5, 2) == pytest.approx(np.log(truth), abs=0.02)


@pytest.mark.parametrize("offset", [0, 1e9, -1e12])
def test_no_noise_explains_no_scatter_at_any_offset(offset):
    with pytest.warns(RuntimeWarning, match="row 1.*impossible"):
        assert VASICEK.log_likelihood({"t": ROWS, "x": WALK + offset}, {k: 0.4, theta: offset, sigma: 0}) == -np.inf
    decay = {"t": ROWS, "x": offset + np.exp(-0.4 * ROWS)}
    assert VASICEK.log_likelihood(decay, {k: 0.4, theta: offset, sigma: 0}) == 0


@pytest.mark.parametrize(
    ("seen", "chance"), [(floor(x), NORMAL.cdf(2) - NORMAL.cdf(1)), (heaviside(x + 1), NORMAL.cdf(1))]
)
def test_a_stepwise_reading_has_a_chance(seen, chance):
    found = BROWNIAN.log_likelihood({"t": [0, 1], "y": [np.nan, 1]}, observed={"y": seen}, x0=0, seed=1)
    assert found == pytest.approx(np.log(chance), abs=0.08)


@pytest.mark.parametrize("seen", [abs(x), max_symbolic(x, 0)])
def test_an_exact_reading_through_a_kink_is_warned_of_and_a_noisy_one_is_right(seen):
    data = {"t": [0, 1], "y": [np.nan, 0.3]}
    with pytest.warns(RuntimeWarning, match="takes as smooth"):
        BROWNIAN.log_likelihood(data, observed={"y": seen}, x0=0.5)
    truth = integrate.quad(lambda u: NORMAL.pdf(u, 0.5) * NORMAL.pdf(0.3, float(seen(x=u)), 0.2), -7, 7, points=[0])[0]
    found = BROWNIAN.log_likelihood(data, observed={"y": laws.normal(seen, 0.2)}, x0=0.5, seed=1)
    assert found == pytest.approx(np.log(truth), abs=0.08)


@pytest.mark.parametrize("seen", [x**3 + x, x**3, -x - exp(x), tanh(x / 5)])
def test_a_monotone_reading_tells_the_state(seen):
    y, slopes = (np.array([float(own(x=u)) for u in WALK]) for own in (seen, seen.diff(x)))
    truth = (NORMAL.logpdf(np.diff(WALK)) - np.log(abs(slopes[1:]))).sum()
    assert BROWNIAN.log_likelihood({"t": ROWS, "y": y}, observed={"y": seen}) == pytest.approx(truth, abs=0.01)


def test_a_reading_that_turns_back_does_not():
    with pytest.raises(ValueError, match="do not tell where x starts"):
        BROWNIAN.log_likelihood({"t": ROWS, "y": WALK}, observed={"y": x**3 - x})


@pytest.mark.parametrize("noise", [3e-4, 1e-9])
def test_jumps_beside_a_faint_noise(noise):
    n, steps = np.arange(40)[:, None], np.array([0.3, noise, -2, 0, 1e-3])
    data = {"t": range(6), "x": np.cumsum([0, *steps])}
    truth = np.log((stats.poisson.pmf(n, 1) * NORMAL.pdf(steps, 0, np.sqrt(noise**2 + n))).sum(0)).sum()
    model = SDE(x, 0, sigma, jumps=[Jump(1, {x: x + laws.normal(0, 1)})])
    assert model.log_likelihood(data, {sigma: noise}) == pytest.approx(truth, abs=1e-3)


def test_exponential_jumps_beside_a_faint_noise():
    n, steps = np.arange(1, 40)[:, None], np.array([0.3, 2, 0.05])
    truth = np.log((stats.poisson.pmf(n, 1) * stats.gamma.pdf(steps, n)).sum(0)).sum()
    model = SDE(x, 0, 1e-6, jumps=[Jump(1, {x: x + laws.exponential(1)})])
    assert model.log_likelihood({"t": range(4), "x": np.cumsum([0, *steps])}) == pytest.approx(truth, abs=1e-3)


def test_whole_times_beyond_the_digits_of_a_double():
    data = {"t": 1_700_000_000_000_000_000 + 300 * ROWS, "x": WALK}
    assert BROWNIAN.log_likelihood(data) == pytest.approx(NORMAL.logpdf(np.diff(WALK), 0, 300**0.5).sum())
    with pytest.raises(ValueError, match="subtract 1700000000000000000"):
        SDE(x, 1 / t, 1).log_likelihood(data)


@pytest.mark.parametrize("rate", [10, 40])
def test_particles_settle_under_a_fast_pull(rate):
    data, seen = {"t": range(3), "y": WALK[:3]}, {"y": laws.normal(x, 1)}
    values = {k: rate, theta: 0, sigma: (2 * rate) ** 0.5}
    found = VASICEK.log_likelihood(data, values, observed=seen, x0="stationary", method="particle", seed=1)
    assert found == pytest.approx(NORMAL.logpdf(WALK[:3], 0, 2**0.5).sum(), abs=0.08)


def test_particles_name_a_product_that_is_not_identified():
    data, seen = {"t": ROWS, "y": np.diff(WALK, prepend=0) + WALK / 2}, {"y": laws.normal(x, 1)}
    with pytest.warns(RuntimeWarning, match="cannot identify a and b"):
        fit = SDE(x, a * b, 1).fit(data, {a: 1, b: 1}, observed=seen, x0=0, method="particle", seed=1)
    assert fit.flaws == {"a": "not identified", "b": "not identified"}


def test_a_change_point_on_a_reading_has_an_interval_but_no_standard_error():
    model, start = (
        SDE(x, k * (cases([(t < q, a), (True, b)]) - x), sigma),
        {sigma: 200, k: 1, q: 1897.5, a: 1000, b: 900},
    )
    with pytest.warns(RuntimeWarning, match="kink at the estimate of q"):
        fit = model.fit(table("nile"), start, time="year", observed={"volume": x})
    assert fit.flaws == {"q": "on a kink"} and "1898, on a kink" in repr(fit) and fit.converged
    assert fit.interval(q) == pytest.approx((1895.9, 1898.9), abs=0.1)


@pytest.mark.parametrize(
    ("numbers", "shown"),
    [
        ((9999999.76, 0.2), ("9999999.76", "0.20", 0)),
        ((38538.0, 3814.0), ("38500", "3800", 0)),
        ((-0.001, 0.0996), ("0.00", "0.10", 0)),
        ((2.341e9, 1.2e8), ("2.34", "0.12", 9)),
        ((2.341e-9, 1.2e-10), ("2.34", "0.12", -9)),
    ],
)
def test_an_estimate_is_shown_to_the_second_digit_of_its_error(numbers, shown):
    assert _rounded(*numbers) == shown
