"""Means to a tolerance, where the input itself states something rare that matters."""

import math

import pytest
from scipy import stats
from support import variables

from sage_sde import SDE, Event, Jump, laws

x, y, a = variables("x y a")
LARGE = 2e4
CHANCE = 0.1 / LARGE

#: A model, its start, its parameters, and the mean of x at time 1.
CASES = {
    "reaction": (SDE.from_reactions(x, [(1, 1), (LARGE, CHANCE)], exact=True), 0, None, 1.1),
    "start": (SDE(x, 0, 1), laws.choice([0, LARGE], [1 - CHANCE, CHANCE]), None, 0.1),
    "parameter": (SDE(x, a, 1), 0, {a: -LARGE * laws.poisson(CHANCE)}, -0.1),
    "scipy": (SDE(x, LARGE * a, 1), 0, {a: stats.bernoulli(CHANCE)}, 0.1),
    "mark": (SDE(x, 0, jumps=[Jump(1, {x: x + 1 + LARGE * laws.binomial(1, CHANCE)})]), 0, None, 1.1),
    "event": (SDE(x, 0, 1, events=[Event(0.5, {x: x + LARGE * laws.poisson(CHANCE)})]), 0, None, 0.1),
    "growth": (
        SDE([x, y], [LARGE * y, 0], [[1], [0]], jumps=[Jump(2 * CHANCE, {y: y + 1})]),
        [0, 0],
        None,
        0.1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_short_budget_is_no_convergence(name):
    model, x0, params, _ = CASES[name]
    with pytest.warns(Warning, match="too few paths showed"):
        assert not model.expectation(x, x0, (0, 1), tol=0.1, params=params, budget=10**6, seed=1, threads=1).converged


@pytest.mark.parametrize("name", ["reaction", "start"])
def test_the_mean_counts_it(name):
    model, x0, params, truth = CASES[name]
    mean = model.expectation(10 * x, x0, (0, 1), tol=0.3, params=params, seed=1, threads=1)
    assert mean.converged and abs(mean.mean - 10 * truth) < 0.7


def test_what_cannot_matter_costs_nothing():
    model = SDE.from_reactions(x, [(1, 1), (-1, x), (3, 1e-9)], exact=True)
    mean = model.expectation(x, 0, (0, 1), tol=0.05, seed=1, threads=1)
    assert mean.converged and mean.paths < 10**5 and abs(mean.mean - (1 - math.exp(-1))) < 0.1
    assert repr(mean).endswith("by Gillespie, seed 1")
