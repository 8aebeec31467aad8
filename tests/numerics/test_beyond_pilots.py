"""What the pilots of a run to a tolerance cannot see: rare paths that err much, and the noise between grid points."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from sage.all import exp, matrix
from support import variables

from sage_sde import SDE
from sage_sde.interface import solving
from sage_sde.simulation.choosing import outliers
from sage_sde.simulation.choosing.doubling import doubled

x, y, z = variables("x y z")

# Each has a coefficient that grows without bound, and states that are a formula in the time and the noise.
HEAVY = {
    "volatility exp(y)": (
        SDE([y, x], [0, 0], matrix([[1], [exp(y) * x]]), calculus="stratonovich"),
        {"x0": [0, 1], "interval": (0, 0.25), "paths": 4000},
        lambda t, W: [W, np.exp(np.exp(W) - 1)],
    ),
    "non-commuting": (
        SDE([x, y, z], [0, 0, x * y - z], matrix([[x / 2, 0], [0, y / 2], [z / 2 + y * (z - x * y), z / 2]])),
        {"x0": [1, 1, 1], "interval": (0, 1), "paths": 30_000},
        lambda t, A, B: [np.exp(A / 2 - t / 8), np.exp(B / 2 - t / 8), np.exp((A + B) / 2 - t / 4)],
    ),
}


def solved(name, seed):
    """Return the solution, its true error, and its worst path."""
    model, options, formula = HEAVY[name]
    save = np.arange(1, 5) * options["interval"][1] / 4
    sol = model.solve(**options, tol=1e-3, save=save, seed=seed, threads=1)
    truth = np.stack(formula(sol.t, *np.moveaxis(sol.W, 2, 0)), axis=2)
    squares = (sol.x - truth) ** 2 / np.mean(truth**2, axis=(0, 1))
    return sol, np.sqrt(squares.mean(axis=(0, 1)).max()), squares.sum(axis=(1, 2)).argmax()


@pytest.mark.parametrize("name", HEAVY)
def test_a_run_that_a_rare_path_spoils_says_so(name):
    with pytest.warns(RuntimeWarning, match="Rare paths") as caught:
        sol, error, worst = solved(name, seed=2)
    assert error > 2e-3 and not sol.converged and error / 2 < sol.error < 2 * error
    assert f"path {worst} holds" in str(caught[0].message)


@pytest.mark.parametrize("name", HEAVY)
def test_a_run_that_meets_no_such_path_is_left_alone(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sol, error, _ = solved(name, seed=3)
    assert sol.converged and error < 1e-3


def test_screening_clears_a_sound_run_but_none_with_one_wrong_path(monkeypatch):
    runs, simulate = [], solving.simulate
    monkeypatch.setattr(solving, "simulate", lambda run, *rest: runs.append(run) or simulate(run, *rest))
    sol = SDE(x, x / 2, x).solve(1, (0, 1), steps=100, paths=20_001, save=[0.3, 1], seed=1, threads=1, check=False)
    truth = np.exp(sol.W)
    error = np.linalg.norm(sol.x - truth) / np.linalg.norm(truth)
    check, (run,), values = outliers.Outliers(2 * error, np.zeros(1)), runs, sol.x.copy()
    finer = outliers.ready(outliers._retraced(run), run.backend)
    coarser = outliers.ready(doubled(run), run.backend)
    assert doubled(replace(run, grid=run.grid.with_steps(50))) is None  # t = 0.3 is 15 steps away
    assert check._is_cleared(coarser, finer, values, None)
    assert not check._replace(limit=error)._is_cleared(coarser, finer, values, None)
    values[-1, -1] += 2 * error * np.linalg.norm(truth)
    assert not check._is_cleared(coarser, finer, values, None)


def test_an_exact_solution_follows_adaptive_steps_between_the_grid_points():
    logistic = SDE(x, x * (1 - x), x / 2)
    sol = logistic.solve(0.1, (0, 10), paths=20, save=[5, 10], adaptive=True, seed=1, threads=1, tol=1e-5)
    assert sol.steps_taken.mean() > 16 * sol._source.grid.steps
    error = np.linalg.norm(logistic.exact_solution(0.1).evaluate(sol) - sol.x) / np.linalg.norm(sol.x)
    assert error <= 2e-5


def test_a_coarse_grid_lets_no_adaptive_step_leap_over_a_bump():
    flight = SDE([x, y], [1, exp(-(((x - 0.37) * 300) ** 2))], 0)
    sol = flight.solve([0, 0], (0, 1), tol=1e-6, save="end", adaptive=True, threads=1)
    assert sol[y][0, -1] == pytest.approx(np.sqrt(np.pi) / 300, rel=2e-6)
