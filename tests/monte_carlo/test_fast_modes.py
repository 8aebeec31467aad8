"""Means that depend on a noisy mode far faster than the steps: they are right, or they say that they are not."""

import math

import numpy as np
import pytest
from sage.all import column_matrix, exp, identity_matrix, max_symbolic, min_symbolic, oo, sqrt
from scipy import stats
from support import variables

from sage_sde import SDE, exit_time, models, time_integral

x, y, q, p, S = variables("x y q p S")
QUIET = {"seed": 1, "threads": 1}

#: The mean of x^2 under Gibbs's law for the potential x^4/4.
QUARTIC = 2 * math.gamma(3 / 4) / math.gamma(1 / 4)


def fast(rate, power):
    return SDE(x, -rate * x**power, sqrt(2 * rate))


def driven(rate, power):
    return SDE([x, y], [y**2, -rate * y**power], column_matrix([0, sqrt(2 * rate)]))


def overdamped(friction):
    return SDE([q, p], [p, -q - friction * p], [[0], [sqrt(2 * friction)]])


stiff_root = models.cox_ingersoll_ross(kappa=1e7, theta=1, sigma=1e7**0.5)  # its law is Gamma(2, 1/2)
volatile = SDE([x, y], [0, -1e8 * y], [[y, 0], [0, 2e8**0.5]])


@pytest.mark.parametrize(
    ("model", "expr", "x0", "method", "truth"),
    [
        (fast(1e9, 3), x**2, 0, None, QUARTIC),
        (SDE(x, 1e8 * (1 - x), 4e7**0.5 * x), x**2, 1, None, 1.25),
        (stiff_root, x**2, 1, None, 1.5),
        (stiff_root, x**3 / 2, 1, "QE", 1.5),
        (fast(1e9, 1), x**2, 0, "ISRA", 1),
        (driven(1e6, 1), x, [0, 0], None, 1),
        (driven(1e4, 3), x, [0, 0], None, QUARTIC),
    ],
)
def test_a_tolerance_is_met_across_a_fast_mode(model, expr, x0, method, truth):
    result = model.expectation(expr, x0, (0, 1), tol=0.03, method=method, **QUIET)
    assert result.converged and result.mean == pytest.approx(truth, abs=0.07)


@pytest.mark.parametrize(
    ("model", "expr", "x0", "end", "method", "truth"),
    [
        (fast(1e8, 3), time_integral(x**2), 0, 1, None, QUARTIC),
        (driven(1e8, 1), x, [0, 0], 1, "ISRA", 1),
        (driven(1e10, 1), x**2 / 4, [0, 0], 1, None, 1 / 4),
        (volatile, x**2, [0, 0], 1, None, 1),
        (overdamped(1e4), q, [1, 0], 1e3, "BAOAB", math.exp(-0.1)),
    ],
)
def test_what_slow_states_inherit_is_reported_if_out_of_reach(model, expr, x0, end, method, truth):
    with pytest.warns(RuntimeWarning, match="a mode that is too fast"):
        result = model.expectation(expr, x0, (0, end), tol=0.04, method=method, budget=10**9, **QUIET)
    assert not result.converged and 0.4 < result.bias / abs(result.mean - truth) < 2.5


@pytest.mark.parametrize(
    ("model", "expr", "x0", "end", "method", "steps"),
    [
        (fast(1e5, 3), x**2, 0, 1, "Trapezoid", 2000),
        (fast(1e9, 1), x**2, 0, 1, "ISRA", 100),
        (overdamped(1000), q, [1, 0], 100, "BAOAB", 200),
    ],
)
def test_the_step_check_sees_past_a_plateau(model, expr, x0, end, method, steps):
    with pytest.warns(RuntimeWarning, match="passes over a fast mode"):
        model.expectation(expr, x0, (0, end), steps=steps, paths=100, method=method, **QUIET)


def test_long_steps_that_are_right_get_no_warning():
    resting = overdamped(20).expectation(q**2, [0, 0], (0, 200), dt=0.5, paths=4000, method="BAOAB", **QUIET)
    linear = fast(1e5, 1).expectation(x**2, 0, (0, 1), steps=2000, paths=4000, method="Trapezoid", **QUIET)
    assert [resting.mean, linear.mean] == pytest.approx([1, 1], abs=0.08)


def test_adaptive_steps_resolve_the_end_but_warn_of_earlier_times():
    options = {"steps": 10, "paths": 4000, "adaptive": True, "method": "ISRA", **QUIET}
    assert fast(1e5, 1).expectation(x**2, 0, (0, 1), **options).mean == pytest.approx(1, abs=0.08)
    with pytest.warns(RuntimeWarning, match="passes over a fast mode"):
        fast(1e5, 1).statistics(x**2, 0, (0, 1), **options)


stopped = min_symbolic(exit_time, 100)


@pytest.mark.parametrize(
    ("model", "expr", "x0", "truth"),
    [
        (SDE(x, 0, 1, domain={x: (0, 1)}, boundary="absorb"), [stopped, x], 0.3, [0.21, 0.3]),
        (SDE(x, 1, 1, domain={x: (-oo, 1000)}, boundary="absorb"), [stopped], 999.5, [0.5]),
        (
            SDE([x, y], [0, 0], identity_matrix(2), domain=[x**2 + y**2 < 1], boundary="absorb"),
            [stopped],
            [0, 0],
            [0.5],
        ),
        (SDE(x, -1, 1, domain={x: (0, oo)}, boundary="reflect"), [x], 1, [0.5]),
    ],
)
def test_adaptive_steps_resolve_walls(model, expr, x0, truth):
    result = model.expectation(expr, x0, (0, 100), steps=10, paths=3000, adaptive=True, **QUIET)
    assert np.all(abs(result.mean - truth) < 4 * result.stderr)


def test_adaptive_errors_that_add_up_are_noticed():
    spring = SDE([q, p], [p, -q], [[0], [0.001]])
    with pytest.warns(RuntimeWarning, match="adaptive steps are too long.*steps=131072"):
        spring.solve([1, 0], (0, 1000), steps=100, adaptive=True, **QUIET)
    sol = spring.solve([1, 0], (0, 1000), steps=131072, adaptive=True, save="end", **QUIET)
    assert sol.x[0, -1, 0] == pytest.approx(math.cos(1000), abs=0.07)


def test_qe_resolves_the_law_close_to_its_wall():
    model, scale = models.cox_ingersoll_ross(kappa=0.5, theta=0.04, sigma=1), -math.expm1(-0.5) / 2
    shift = 0.04 * math.exp(-0.5)
    laplace = (1 + 2e4 * scale) ** -0.04 * math.exp(-1e4 * shift / (1 + 2e4 * scale))
    law, options = stats.ncx2(0.08, shift / scale, scale=scale), {"steps": 20, "paths": 40_000, **QUIET}
    power = law.ppf((np.arange(2000) + 0.5) / 2000) ** 0.1
    result = model.expectation([x**0.1, exp(-1e4 * x)], 0.04, (0, 1), **options)
    assert result.method == "QE" and result.mean == pytest.approx([power.mean(), laplace], abs=0.01)
    quartile = model.statistics(x, 0.04, (0, 1), quantiles=[0.75], save="end", **options).quantiles
    assert quartile.item() == pytest.approx(law.ppf(0.75), rel=0.3)


def test_uncoupled_levels_of_qe_leave_the_finest_alone():
    """The truth is Andersen's, for his first case, in which the put is worth as much as the call."""
    model = models.heston(r=0, kappa=0.5, xi=1, rho=-0.9)
    put = model.expectation(max_symbolic(100 - S, 0), [100, 0.04], (0, 10), tol=0.2, **QUIET)
    assert put.converged and put.mean == pytest.approx(13.0847, abs=0.5)
    assert len(put.levels) == 1 and "1 level, bias about" in repr(put)


def test_levels_turn_adaptive_where_rare_paths_blow_up():
    result = SDE(x, 0, x**2).expectation(x, 1, (0, 1), tol=0.03, **QUIET)
    assert result.converged and result.mean == pytest.approx(2 * stats.norm.cdf(1) - 1, abs=0.06)


def test_saved_times_on_a_scale_of_logarithms():
    times = np.array([1e-12, 1e-11, 1, 1e3])
    sol = SDE(x, 1, 0).solve(0, (0, 1e3), steps=10, save=times, **QUIET)
    assert sol.x[0, :, 0] == pytest.approx(times, rel=1e-9, abs=0)
