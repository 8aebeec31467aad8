"""The compiled weights of particles, against their definitions."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from sage_sde.simulation.likelihoods.weights import Weights


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.floats(-1e4, 1e4), st.floats(0, 50), st.floats(0.001, 0.999))
def test_weights_multiply_and_resampling_is_systematic(count, level, spread, shift):
    scores = level + spread * np.random.default_rng(count).normal(size=(3, count))
    scores[0, 1::5], scores[1, 2::7] = math.nan, -math.inf
    weights, logs = Weights(count), np.where(np.isnan(scores), -math.inf, scores).sum(axis=0)
    assert sum(map(weights.weigh, scores)) == pytest.approx(logsumexp(logs) - math.log(count), abs=1e-9)
    np.testing.assert_allclose(weights.shares / weights.shares.sum(), shares := softmax(logs), atol=1e-10)
    assert weights.effective == pytest.approx(1 / (shares @ shares))
    assert np.array_equal(weights.resample(shift), shares.cumsum().searchsorted((np.arange(count) + 1 - shift) / count))
    assert np.all(weights.shares == 1 / count)


def test_scores_that_leave_no_weight_change_nothing():
    weights = Weights(3)
    assert math.isnan(weights.weigh(np.full(3, math.nan)))
    assert weights.weigh(np.array([math.nan, -math.inf, -math.inf])) == -math.inf
    assert np.all(weights.shares == 1 / 3)


def test_a_reading_may_favour_particles_that_had_almost_no_weight():
    weights = Weights(3)
    total = weights.weigh(np.array([0.0, -500, -500])) + weights.weigh(np.array([-2000.0, 0, 0]))
    assert total == pytest.approx(math.log(2 / 3) - 500)
    assert weights.effective == pytest.approx(2)
    assert weights.weigh(np.zeros(3)) == pytest.approx(0)
