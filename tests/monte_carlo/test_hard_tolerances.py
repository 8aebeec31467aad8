"""Estimates to a tolerance where samples mislead: stiff drifts, rare events, constants and heavy tails."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from sage.all import cases, column_matrix, exp, heaviside, max_symbolic, min_symbolic, oo, sqrt, tanh
from scipy import stats
from support import variables

from sage_sde import SDE, exit_time, models, running_max, time_integral

x, y, z, t, a, S, I, R = variables("x y z t a S I R")
wiener, POSITIVE = SDE(x, 0, 1), {x: (0, oo)}
has_exited = cases([(exit_time <= t, 1), (True, 0)])
robertson = SDE.from_reactions(
    [x, y, z], [([-1, 1, 0], 0.04 * x), ([0, -1, 1], 0.3 * y**2), ([1, -1, 0], 1e-4 * y * z)]
)


def estimate(model, expr, x0, end, tol, **more):
    return model.expectation(expr, x0, (0, end), tol=tol, **{"seed": 1, "threads": 1, "budget": 2 * 10**9} | more)


@pytest.mark.parametrize(
    ("model", "expr", "x0", "end", "tol", "truth"),
    [
        (SDE(x, -1e4 * (x - 1), 1, domain=POSITIVE, boundary="absorb"), x, 3, 1, 0.01, 1),
        (SDE(x, -1e4 * (x - 1e-6), sqrt(x) / 1000, domain=POSITIVE), x, 3e-6, 1, 1e-8, 1e-6),
        (SDE(x, -2e4 * x, 20, domain={x: (-1, 1)}, boundary="reflect"), x**2, 0, 1, 0.003, 0.01),
        (robertson, z, [1e8, 0, 0], 4, 1e4, 9.44589e6),  # the rate equations' values, here and below
        (SDE([x, y], [y, 1000 * ((1 - x**2) * y - x)], column_matrix([0, 0.1])), x, [2, 0], 6.3, 0.03, -1.676),
    ],
)
def test_a_stiff_drift_starts_from_a_stable_grid(model, expr, x0, end, tol, truth):
    result = estimate(model, expr, x0, end, tol, method="SRA1" if model.noise_type() == "additive" else "SRK2Wm")
    assert result.converged and result.mean == pytest.approx(truth, abs=3 * tol)
    assert result.levels[0].steps > 2000


@pytest.mark.parametrize(
    ("model", "expr", "x0", "truth"),
    [
        (SDE(x, cases([(x < 0, 3), (True, -1)]), 0), x, 0, 0),
        (SDE([x, y], [y / 10 - 1, 0], column_matrix([0, 1]), domain=POSITIVE), x + y**2, [0, 0], 1),
        (SDE(x, 1 / x, 1, domain=POSITIVE, boundary="reflect"), x**2, 1e-9, 3),
    ],
)
def test_jumps_walls_and_poles_do_not_pass_for_stiffness(model, expr, x0, truth):
    result = estimate(model, expr, x0, 1, 0.02)
    assert result.mean == pytest.approx(truth, abs=0.06) and result.cost < 10**7


@pytest.mark.parametrize(
    ("model", "expr", "x0", "tol", "truth"),
    [
        (wiener, heaviside(x - 4.3), 0, 4e-6, stats.norm.sf(4.3)),
        (wiener, 1 - 1e-9 * heaviside(-4 - x), 0, 1e-14, 1 - 1e-9 * stats.norm.sf(4)),
        (wiener, 1e9 * max_symbolic(x - 4, 0), 0, 2e3, 1e9 * (stats.norm.pdf(4) - 4 * stats.norm.sf(4))),
        (wiener, x + 1e4 * max_symbolic(x - 4, 0), 0, 0.02, 1e4 * (stats.norm.pdf(4) - 4 * stats.norm.sf(4))),
        (wiener, 1 + tanh(1000 * (x - 4)), 0, 1e-5, 2 * stats.norm.sf(4)),
        (SDE(x, 0, 1, domain={x: (-oo, 4)}, boundary="absorb"), has_exited, 0, 2e-5, 2 * stats.norm.sf(4)),
    ],
)
def test_rare_events_are_found(model, expr, x0, tol, truth):
    result = estimate(model, expr, x0, 1, tol)
    assert result.converged and abs(result.mean - truth) < min(3 * tol, 0.9 * abs(truth))


@pytest.mark.parametrize(
    ("model", "expr", "x0", "tol", "truth"),
    [
        (models.sir(), S + I + R, [890, 10, 100], 1e-6, 1000),
        (SDE([x, y], [y - x, x - y], column_matrix([1, -1])), x + y, [1, 2], 1e-9, 3),
        (SDE(x, 1, a, params={a: 0}), x, 1, 1e-9, 2),
        (SDE([x, y], [0, 1], column_matrix([1, 0])), time_integral(y), [0, 0], 1e-9, 0.5),
        (SDE(x, 1, 1, domain=POSITIVE, boundary="absorb"), x, 0, 1e-9, 0),
        (SDE(x, 0.55, sqrt(x), domain=POSITIVE, boundary="absorb"), has_exited, 0.2, 1e-9, 0),
        (SDE(x, 0.55, sqrt(x), domain=POSITIVE, boundary="absorb"), min_symbolic(exit_time, 1), 0.2, 1e-9, 1),
        (SDE(x, 0, 1, domain={x: (-20, oo)}, boundary="absorb"), has_exited, 0, 1e-4, 0),
    ],
)
def test_a_constant_is_cheap_and_draws_no_warning(model, expr, x0, tol, truth):
    result = estimate(model, expr, x0, 1, tol)
    assert result.converged and result.mean == pytest.approx(truth, rel=1e-13, abs=0) and result.cost < 10**7


@pytest.mark.parametrize(
    ("model", "expr", "x0", "end", "tol", "cause"),
    [
        (wiener, heaviside(x - 7), 0, 1, 1e-13, "rare event"),
        (SDE(x, 0, 3 * x), x, 1, 4, 0.1, "heavy tail"),
        (wiener, exp(8 * x - 32), 0, 1, 0.3, "heavy tail"),
        (wiener, 1 / abs(x), 0.1, 1, 0.5, "may be infinite"),
        (SDE(x, -1e9 * (x - 1), sqrt(x), domain=POSITIVE), running_max(x) + x, 3, 1, 0.01, "too stiff"),
        (SDE(x, x, 0), x, 1, 1, 1e-13, "steps a path were too few"),
        (SDE(x, -x, 1), x**2, 1, 1, 1e-5, "there were too few paths"),
    ],
)
def test_a_miss_names_its_cause(model, expr, x0, end, tol, cause):
    with pytest.warns(RuntimeWarning, match=f"was not reached.*{cause}"):
        result = estimate(model, expr, x0, end, tol, budget=10**7)
    assert not result.converged and result.cost <= 10**7


def test_a_value_that_never_changed_and_has_no_bound_is_told():
    with pytest.warns(RuntimeWarning, match="same value on all"):
        result = estimate(wiener, max_symbolic(x - 9, 0), 0, 1, 0.01, budget=10**8)
    assert result.mean == 0 and result.cost < 10**7


def test_the_budget_that_an_error_asks_for_is_enough():
    with pytest.raises(ValueError, match="too few") as refusal:
        estimate(wiener, x**2, 0, 1, 0.1, budget=1000)
    budget = int(str(refusal.value).split("give ")[1].split()[0].replace(",", ""))
    assert estimate(wiener, x**2, 0, 1, 0.1, budget=budget).converged


def test_a_checkpoint_of_version_0_1_0_opens_and_its_biased_levels_are_not_used(tmp_path):
    """The file holds this run, finished with a mean of 6.62. Never regenerate it: users have files like it."""
    path = shutil.copy(Path(__file__).with_name("checkpoint_of_levels_0_1_0.npz"), tmp_path)
    model, call = models.heston(0.0319, 6.21, 0.019, 0.61, -0.7), exp(-0.0319) * max_symbolic(S - 100, 0)
    resumed = estimate(model, call, [100, 0.010201], 1, 0.2, checkpoint=path, seed=None)
    assert resumed.mean == estimate(model, call, [100, 0.010201], 1, 0.2, seed=7, method="SRK2Wm").mean
    assert resumed.converged and resumed.mean == pytest.approx(6.8061, abs=0.4)
    assert pickle.loads(pickle.dumps(resumed)).levels[0].steps == resumed.levels[0].steps


def test_a_run_that_spent_its_budget_can_be_given_more(tmp_path):
    arguments = (SDE(x, -x, sqrt(2)), heaviside(x - 3), 0, 3, 2e-4)
    with pytest.warns(RuntimeWarning, match="was not reached"):
        estimate(*arguments, budget=10**6, checkpoint=tmp_path / "run")
    resumed = estimate(*arguments, checkpoint=tmp_path / "run")
    assert resumed.converged and np.array_equal(resumed.mean, estimate(*arguments).mean)


def test_paths_of_a_level_go_on_until_all_are_absorbed():
    """Every path leaves long before the end, and the mean time is (1 - x)(1 + x)."""
    model = SDE(x, 0, 1, domain={x: (-1, 1)}, boundary="absorb")
    assert estimate(model, min_symbolic(exit_time, 50), 0.5, 50, 0.02).mean == pytest.approx(0.75, abs=0.06)
