"""What a fit reports, above all when its estimates are none."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from fit_support import CIR, LEVEL, RATE, VASICEK, VOLUME, a, b, k, q, r, sigma, table, theta, x, y
from sage.all import diagonal_matrix, latex, sqrt
from scipy import optimize, stats

from sage_sde import SDE, laws

TBILL, START = table("tbill"), {k: 1, theta: 1, sigma: 1}


def test_the_profile_interval_of_a_noise_is_the_known_one():
    steps = np.random.default_rng(1).normal(size=12)
    fit, best = SDE(x, 0, sigma).fit({"t": range(13), "x": np.append(0, steps.cumsum())}, {sigma: 3}), np.mean(steps**2)

    def excess(s):
        return 12 * (np.log(s * s / best) + best / s**2 - 1) - stats.chi2.ppf(0.9, 1)

    ends = [optimize.brentq(excess, best**0.5, far) for far in (0.01, 100)]
    assert fit.interval(sigma, 0.9) == pytest.approx(ends, rel=3e-3)


def test_an_approximate_likelihood_has_sandwich_errors():
    """With heavy tails, the error of a variance is set by the fourth moment."""
    counts = np.random.default_rng(1).laplace(size=400)
    data, reading = {"t": range(400), "y": counts}, {"y": x + laws.uniform(-a, a)}
    fit = SDE(x, 0, 0).fit(data, {a: 1}, observed=reading, x0=0, method="gaussian")
    variance = np.mean(counts**2)
    assert fit.params[a] == pytest.approx((3 * variance) ** 0.5, rel=1e-3)
    assert fit.stderr[a] == pytest.approx(fit.params[a] * np.std(counts**2) / (2 * variance * 20), rel=0.01)


@pytest.mark.parametrize(
    ("model", "error"),
    [
        (SDE(x, a * b * (theta - x), sigma), 0.0898),
        (SDE(x, (a + b) * (theta - x), sigma), 0.0898),
        (SDE([x, y], [0.172737 * (theta - x), -a * y], diagonal_matrix([sigma, b])), 0.0876),
        (SDE(x, a * b * (theta - x), sigma * sqrt(x)), 0.0336),
    ],
)
def test_what_the_data_cannot_identify_is_named(model, error):
    with pytest.warns(RuntimeWarning, match="cannot identify a and b"):
        fit = model.fit(TBILL, {a: 1, b: 0.3, theta: 4, sigma: 1}, **RATE)
    assert fit.flaws == {"a": "not identified", "b": "not identified"} and np.isnan(fit.stderr[a])
    assert "a      not identified" in repr(fit) and fit.stderr[sigma] == pytest.approx(error, rel=0.02)


def test_a_start_of_the_wrong_size_gives_no_false_answer():
    with pytest.warns(RuntimeWarning):
        fit = VASICEK.fit({"t": (TBILL.t - 1959) * 1e-9, "x": TBILL.rate * 1e-9}, START)
    assert {"k", "theta"} <= fit.flaws.keys()


def test_an_estimate_on_a_bound_is_named():
    with pytest.warns(RuntimeWarning, match="k lies on a bound"):
        assert VASICEK.fit(TBILL, START | {k: 0.05}, bounds={k: (0, 0.1)}, **RATE).params[k] == 0.1
    smooth = np.convolve(np.random.default_rng(1).normal(size=201), [1, 0.5], "valid").cumsum()
    with pytest.warns(RuntimeWarning, match="r lies on a bound"):
        fit = LEVEL.fit({"year": range(200), "volume": smooth}, {q: 1, r: 1}, **VOLUME)
    assert fit.params[q] == pytest.approx(np.mean(np.diff(smooth) ** 2), rel=1e-3)
    assert fit.interval(r)[0] == 0 < fit.interval(r)[1] < 0.1


def test_a_likelihood_with_no_maximum_has_not_converged():
    with pytest.warns(RuntimeWarning, match="stalled"):
        fit = SDE(x, 0, sigma).fit({"t": range(9), "x": [1] * 9}, {sigma: 1}, bounds={sigma: (None, None)})
    assert not fit.converged and "not converged" in repr(fit)


@pytest.mark.parametrize("model", [CIR, SDE(x, k * (theta - x), sigma * sqrt(x)), SDE(x, k * theta * x, sigma * x)])
def test_an_impossible_reading_is_named_by_its_row(model):
    data = TBILL.assign(rate=TBILL.rate.mask(TBILL.index == 17, -1))[::-1]
    with pytest.raises(ValueError, match=r"rate = -1 in row 185 \(labelled 17\).*impossible"):
        model.fit(data, START, **RATE)


def test_a_reading_that_kills_every_particle_is_named():
    model = SDE.from_reactions(x, [(-1, x / 3)], exact=True)
    with pytest.warns(RuntimeWarning, match="x = 6 in row 2.*each of 500 particles"):
        assert model.log_likelihood({"t": range(4), "x": [9, 5, 6, 1]}, particles=500, seed=1) == -np.inf
    with pytest.raises(ValueError, match=r"row 1.*whole numbers"):
        model.fit({"t": range(3), "n": [9, 2.5, 1]}, observed={"n": laws.poisson(x)}, x0=9)


def test_states_residuals_and_forecasts():
    fit = LEVEL.fit(table("nile"), {q: 1469.1, r: 15099}, fixed=[q, r], **VOLUME)
    assert fit.states[x][-1] == pytest.approx(798.37, abs=0.01)  # as in Durbin and Koopman's book
    assert np.ptp(fit.bands[x][:, -1]) == pytest.approx(2 * 1.96 * 4032.16**0.5, rel=1e-4)
    assert fit.residuals["volume"][1] == pytest.approx(40 / (2 * 15099 + 1469.1) ** 0.5)
    assert fit.model.solve(0, (0, 1), steps=1, paths=4000, seed=1)[x][:, -1].var() == pytest.approx(1469.1, rel=0.1)
    assert len(fit.plot().matplotlib().axes) == 2


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_pickle_prints_plots_and_profiles(is_stored):
    fit = LEVEL.fit(table("nile"), {q: 1000, r: 10000}, **VOLUME)
    copy = pickle.loads((Path(__file__).parent / "fit_1.pickle").read_bytes() if is_stored else pickle.dumps(fit))
    assert "+/- 3100" in repr(copy) and r"\pm 3100" in latex(copy) and copy.plot()
    assert copy.interval(q) == pytest.approx(fit.interval(q), rel=0.01)
