"""The grid likelihood against exact densities of transitions."""

import numpy as np
import pytest
from sage.all import heaviside, oo, sin, sqrt, var
from scipy import stats

from sage_sde import SDE
from sage_sde.interface.answers.grid_likelihood import grid_likelihood
from sage_sde.simulation.likelihoods.contract import Transitions

x, t, k, m, s = var("x t k m s")
CIR = SDE(x, k * (m - x), s * sqrt(x), domain={x: (0, oo)})


def terms(model, gaps, values, p):
    times, values, p = np.append(0, np.cumsum(gaps)), np.array(values, float), np.array(p, float)
    likelihood = grid_likelihood(model._prepared, Transitions(times[:-1], times[1:], values[:-1], values[1:]), p)
    return likelihood.terms(p), likelihood.residuals(p)


def cir_law(source, gap, rate, mean, noise):
    scale = -(noise**2) * np.expm1(-rate * gap) / (4 * rate)
    return stats.ncx2(4 * rate * mean / noise**2, source * np.exp(-rate * gap) / scale, scale=scale)


@pytest.mark.parametrize("gap", [1 / 250, 0.5, 50, "uneven"])
@pytest.mark.parametrize("p", [(1, 1, 0.5), (1, 0.04, 1), (1, 1e-9, 1.5e-5)])
def test_square_root_process(gap, p):
    generator = np.random.default_rng(1)
    gaps, values = generator.exponential(0.5, 150) if gap == "uneven" else np.full(150, gap), [p[1]]
    for each in gaps:
        scale = -(p[2] ** 2) * np.expm1(-each) / 4
        values.append(scale * generator.noncentral_chisquare(4 * p[1] / p[2] ** 2, values[-1] * np.exp(-each) / scale))
    law, (found, scores) = cir_law(np.array(values[:-1]), gaps, *p), terms(CIR, gaps, values, p)
    assert found.sum() == pytest.approx(law.logpdf(values[1:]).sum(), abs=0.02)
    assert scores == pytest.approx(stats.norm.ppf(law.cdf(values[1:])), abs=0.05)


def test_far_tails_keep_their_digits():
    values = np.array([0, 0.3, 7, -6, 0])
    truth = stats.norm(values[:-1] / np.e, np.sqrt(-np.expm1(-2) / 2)).logpdf(values[1:])
    assert truth.min() < -80
    assert terms(SDE(x, -k * x, s), np.ones(4), values, [1, 1])[0] == pytest.approx(truth, abs=0.01)


def test_readings_at_a_root():
    values, p = np.array([3, 1e-30, 3.1, 0, 2.9]), (0.04, 4, 0.67)
    found, truth = (
        terms(CIR, np.full(4, 0.25), values, p)[0],
        cir_law(values[:-1] + 1e-300, 0.25, *p).logpdf(values[1:]),
    )
    assert found[[0, 1, 3]] == pytest.approx(truth[[0, 1, 3]], abs=0.01)
    assert not np.isfinite(found[2])


def test_coefficients_that_depend_on_the_time():
    times, values = np.arange(9) / 2, np.random.default_rng(1).normal(size=9)
    variances = np.diff(times + 3 * np.maximum(times - 1.7, 0))
    truth = stats.norm(values[:-1] - np.diff(np.cos(times)), variances**0.5).logpdf(values[1:])
    model = SDE(x, sin(t), s * (1 + heaviside(t - 1.7)))
    assert terms(model, np.diff(times), values, [1])[0] == pytest.approx(truth, abs=0.005)


def test_absorbing_wall():
    model, density = SDE(x, 0, s, domain={x: (0, oo)}, boundary="absorb"), stats.norm.pdf
    truth = [*np.log([density(0.8) - density(1.2), 2 * stats.norm.cdf(-0.2)]), 0, -np.inf]
    assert terms(model, np.ones(4), [1, 0.2, 0, 0, 1], [1])[0] == pytest.approx(truth, abs=0.005)


@pytest.mark.parametrize("p", [(1, 1, 0.5), (1, 0.04, 1)])
def test_stationary_source(p):
    law = stats.gamma(2 * p[1] / p[2] ** 2, scale=p[2] ** 2 / 2)
    assert terms(CIR, [1], [np.nan, 0.3], p)[0] == pytest.approx(law.logpdf(0.3), abs=0.005)
