"""Searches and profiles on flat or ridged likelihoods, against the regression of each reading on the one before."""

import math

import numpy as np
import pytest
from fit_support import VASICEK, k, sigma, theta, x
from scipy.optimize import brentq

from sage_sde import SDE
from sage_sde.simulation.likelihoods.curvature import Maximum
from sage_sde.simulation.likelihoods.objective import Objective
from sage_sde.simulation.likelihoods.profile import Profile

pytestmark = pytest.mark.filterwarnings("error")

TIMES, START = np.arange(50) / 2, {k: 1, theta: 2, sigma: 0.5}


def profile(values, slope):
    rests = values[1:] - slope * values[:-1]
    return -len(rests) / 2 * (math.log(2 * math.pi * rests.var()) + 1)


def test_a_lower_end_far_below_an_estimate_that_ran_away():
    values = (-1.0) ** np.arange(50) + np.random.default_rng(3).normal(size=50)
    slope = brentq(lambda own: profile(values, own) - profile(values, 0) + 1.9207, 0, 1)
    with pytest.warns(RuntimeWarning, match="cannot identify k and sigma"):
        fit = VASICEK.fit({"t": TIMES, "x": values}, {k: 1e5, theta: 0, sigma: 500})
    assert fit.interval(k) == pytest.approx((-2 * math.log(slope), math.inf), rel=2e-3)


@pytest.mark.parametrize("model", [VASICEK, SDE(x, (theta - x) / k, sigma)], ids=["through 0", "through infinity"])
def test_a_maximum_at_the_other_sign(model):
    values = np.exp(0.1 * TIMES) + 0.05 * np.random.default_rng(9).normal(size=50).cumsum()
    fit = model.fit({"t": TIMES, "x": values}, START)
    assert not fit.flaws and fit.params[k] < 0
    assert fit.log_likelihood == pytest.approx(profile(values, np.polyfit(values[:-1], values[1:], 1)[0]), abs=1e-3)


class Formula:
    def __init__(self, terms):
        self.terms = lambda p: np.array(terms(*p), float)


def upper_end(terms, start):
    objective = Objective(Formula(terms), np.array(start), [0, 1], np.array([[-math.inf, math.inf]] * 2))
    top = np.array([0.0, 1.0])
    return Profile(objective, Maximum(top, objective.value(top), np.eye(2) / 100, {}), 0, 2.0).end(1)


def test_a_search_that_stays_on_a_lower_branch_ends_no_interval():
    """On the branch b = 1 the profile has fallen by 2 at a = 0.2, and on the other only at a = 2."""
    end = upper_end(lambda a, b: [-((b - 1) ** 2) - 50 * a * a if b < 5 else -((b - 9) ** 2) - a * a / 2, 0], [0, 10.0])
    assert end.place == pytest.approx(2, rel=0.01) and not end.is_cut


def test_an_end_that_the_data_do_not_set_and_a_higher_point_are_told():
    end = upper_end(lambda a, b: [-((b - 1) ** 2), a if a < 3 else math.nan], [0, 1.0])
    assert end.is_cut and [end.place, end.gain] == pytest.approx([3, 3], rel=1e-3)
