"""Models on which a run and one with half its steps agree, though both are wrong. ``solve`` must not be misled."""

import numpy as np
import pytest
from sage.all import column_matrix, cos, exp, heaviside, oo, pi, sgn, sin, sqrt
from scipy.integrate import solve_ivp
from support import assert_mean, variables

from sage_sde import SDE, Event, models

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

x, y, t = variables("x y t")
BOX = {"domain": {x: (0, 1)}, "boundary": "absorb"}


def solve(model, x0, end, **options):
    return model.solve(x0, (0, end), **{"seed": 1, "threads": 1, "save": "end"} | options)


@pytest.mark.parametrize(
    ("model", "x0", "end", "mean", "variance"),
    [
        (models.cox_ingersoll_ross(), 0.04, 1e6, 0.04, 2.5e-4),
        (SDE(x, -1e8 * (x + 1), 1e4 * sqrt(-x), domain={x: (-oo, 0)}), -1, 1, -1, 0.5),
        (SDE.from_reactions([x], [([1], 1e11), ([-1], 1e8 * x)]), 1000, 1, 1000, 1000),
        (SDE(x, 1e8 * (1 - x), sqrt(4e7) * x), 1, 1, 1, 0.25),
    ],
)
def test_fast_states_have_their_stationary_law(model, x0, end, mean, variance):
    ends = solve(model, x0, end, paths=2000).x
    assert_mean(ends, mean)
    assert_mean((ends - mean) ** 2, variance)


def test_fast_fluctuations_are_independent_at_the_saved_times():
    values = solve(SDE(x, -1e9 * x, sqrt(2e9)), 0, 1, paths=20, save="all")[x][:, 1:]
    assert_mean(values**2, 1, allowance=0.01)
    assert_mean(values[:, 1:] * values[:, :-1], 0)


def test_what_a_slow_state_may_inherit_is_told():
    with pytest.warns(RuntimeWarning, match="mean or spread is off"):
        solve(SDE([x, y], [y**2, -1e8 * y**3], column_matrix([0, sqrt(2e8)])), [0, 0], 1)


def test_baoab_at_high_friction_is_not_believed():
    damped = SDE([x, y], [y, -x - 1e6 * y], column_matrix([0, sqrt(2e6)]))
    with pytest.warns(RuntimeWarning, match="could not follow the drift"):
        solve(damped, [3, 0], 1e5, method="BAOAB", budget=10**5)


def test_periods_that_divide_the_steps_are_seen():
    assert abs(solve(SDE(x, cos(2 * pi * t) - x / 100, 0), 0, 8000, save="all")[x]).max() < 0.2
    ends = solve(SDE(x, -x, sin(2 * pi * 8000 * t)), 0, 1, paths=200, tol=0.03)[x]
    assert_mean(ends**2, (1 - np.exp(-2)) / 4)


@pytest.mark.parametrize(
    ("model", "x0", "end", "truth"),
    [(SDE(x, x**2, 0), 1, 0.9999, 1e4), (SDE([x, y], [exp(x), -y], 0), [0, 1], 0.99999, np.log(1e5))],
)
def test_the_approach_to_an_explosion_is_no_chaos(model, x0, end, truth):
    sol = solve(model, x0, end)
    assert sol.window is None and sol.x[0, 0, 0] == pytest.approx(truth, rel=2e-3)


def test_no_finite_value_is_claimed_past_an_explosion():
    with pytest.warns(RuntimeWarning, match="explode"):
        assert not solve(SDE(x, x**2, 0), 1, 1.0005).converged


@pytest.mark.parametrize(("noise", "end", "delay"), [(1, 1e4, 0), (heaviside(t - 100), 200, 100)])
def test_exits_between_two_walls_on_a_long_interval(noise, end, delay):
    sol = solve(SDE(x, 0, noise, **BOX), 0.3, end, paths=2000)
    assert_mean(sol[x], 0.3)
    assert_mean(sol.exit_time - delay, 0.21)


@pytest.mark.parametrize("rate", [30, 100])
def test_a_decayed_state_is_right_against_its_own_size(rate):
    sol = solve(SDE(x, -rate * x, x), 6e23, 1, tol=1e-3, paths=50)
    exact = 6e23 * np.exp(-rate - 0.5 + sol.W)
    assert np.linalg.norm(sol.x - exact) <= 2e-3 * np.linalg.norm(exact)


def test_a_state_that_ends_at_zero_is_no_failure():
    assert abs(solve(SDE(x, -sgn(x), 0), 0.4321, 1).x).max() < 1e-3
    assert solve(SDE([x, y], [y, -x], 0), [0, 1], np.pi).x[0, 0] == pytest.approx([0, -1], abs=1e-3)


def oregonator(_, state):
    a, b, c = state
    return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]


def test_spikes_at_a_few_saved_times_are_held():
    states = variables("x y z")
    sol = solve(SDE(states, oregonator(0, states), 0), [1, 2, 3], 360, save="all")
    truth = solve_ivp(oregonator, (0, 360), [1, 2, 3], "LSODA", t_eval=sol.t, rtol=1e-10, atol=1e-12).y.T
    assert np.all(np.linalg.norm(sol.x[0] - truth, axis=0) <= 2e-3 * np.linalg.norm(truth, axis=0))


def test_a_fast_oscillation_is_followed():
    sol = solve(SDE([x, y], [1e4 * y, -1e4 * x], 0), [1, 0], 1, tol=1e-2)
    assert sol.x[0, 0] == pytest.approx([np.cos(1e4), -np.sin(1e4)], rel=2e-2)


def test_a_neuron_that_all_but_explodes_at_each_spike():
    sol = solve(SDE(x, x**2 + 1, 0, events=[Event(x >= 1e4, {x: -1e4})]), 0, 10)
    assert sol.converged and sol[x].item() == pytest.approx(np.tan(10 + 6e-4), rel=2e-3)


def test_a_late_interval_is_printed_in_full():
    assert "[1000000000, 1000000001]" in repr(SDE(x, -x, 1).solve(0, (1e9, 1e9 + 1), steps=100, seed=1))
