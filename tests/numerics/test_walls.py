"""Clamping, absorbing and reflecting walls."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import oo, sqrt
from scipy import stats
from support import BACKENDS, assert_mean, slope, variables

from sage_sde import SDE, BrownianPath, models

x, y, b = variables("x y b")


def test_zero_does_not_trap_a_clamped_path():
    """The hidden state has the stationary density (1 + x)^3 e^(-2x) above 0 and e^(2x) below: 4/23 of it is below."""
    model = SDE.from_reactions(x, [(1, 1), (-1, x)])
    values = model.solve(1, (0, 40), dt=0.02, paths=5000, seed=1, save=[20, 40])[x]
    assert values.min() == 0
    assert_mean(values == 0, 4 / 23)
    assert_mean(values[values[:, 0] == 0, 1] == 0, 4 / 23)


@pytest.mark.parametrize("backend", BACKENDS)
def test_clamping_is_full_truncation(backend):
    model = SDE(x, 1 - x, sqrt(2) * x, domain={x: (0, oo)})
    path = BrownianPath([[[-2], [5], [5]]], (0, 3))
    sol = model.solve(1, (0, 3), noise=path, method="Euler", backend=backend, check=False)
    np.testing.assert_allclose(sol[x][0], [1, 0, 0, 3 - 2 * 2**0.5])


@settings(max_examples=25)
@given(st.tuples(*[st.sampled_from(["clamp", "absorb", "reflect"])] * 2), st.floats(0, 1), st.integers(0, 100))
def test_output_stays_in_the_domain_however_long_the_steps(kinds, x0, seed):
    model = SDE(x, 1 - 3 * x, 3 * sqrt(x * (1 - x)) + 1, domain={x: (0, 1)}, boundary={x: kinds})
    values = model.solve(x0, (0, 9), steps=9, paths=50, seed=seed, backend="numpy", check=False).x
    assert values.min() >= 0 and values.max() <= 1


@pytest.mark.parametrize("name", [None, "RI6"])
def test_reflection_in_an_interval(name):
    model = SDE(x, 0, 1, domain={x: (0, 1)}, boundary="reflect")
    ends = model.solve(0.3, (0, 3), steps=7, paths=100_000, seed=1, save="end", method=name).x
    assert_mean((ends - 0.5) ** 2, 1 / 12)
    assert stats.kstest(ends.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("name", ["Euler", "RI5"])
def test_reflection_has_weak_order_one(name):
    """With drift -1 the stationary law is exponential, of mean 1/2."""
    model, steps = SDE(x, -1, 1, domain={x: (0, oo)}, boundary="reflect"), [40, 80, 160]
    options = {"paths": 10**6, "seed": 1, "method": name, "check": False}
    errors = [model.expectation(x, 0.5, (0, 10), steps=n, **options).mean - 0.5 for n in steps]
    assert slope(steps, np.abs(errors)) > 0.85


@pytest.mark.parametrize("name", [None, "Euler", "RI6"])
@pytest.mark.parametrize(
    ("drift", "low", "x0", "top", "time"), [(0, 0, 0.3, 0.3, 0.21), (1, -1, 0, 0.880797, 0.761594)]
)
def test_absorption_between_two_walls(name, drift, low, x0, top, time):
    model = SDE(x, drift, 1, domain={x: (low, 1)}, boundary="absorb")
    sol = model.solve(x0, (0, 12), dt=0.01, paths=30_000, seed=1, save="end", method=name)
    assert set(sol.x.ravel()) == {low, 1}
    assert_mean(sol.x == 1, top)
    assert_mean(sol.exit_time, time, allowance=0.005)


def test_the_bias_of_absorption_is_of_order_h():
    """Geometric Brownian motion, whose diffusion is not constant over a step, falls to 0.7 within time 1."""
    model, steps = SDE(x, 0, x, domain={x: (0.7, oo)}, boundary="absorb"), [16, 32, 64]
    level = np.log(0.7)  # an order shows only once a step's spread, sqrt(h), is below this distance
    truth = stats.norm.cdf(level + 0.5) + np.exp(-level) * stats.norm.cdf(level - 0.5)
    shares = [1 - model.expectation(x, 1, (0, 1), steps=n, paths=4 * 10**6, seed=1).survival for n in steps]
    assert slope(steps, np.abs(np.array(shares) - truth)) > 0.85


def test_the_whole_path_stops_and_invariants_hold():
    sol = models.sir().solve([895, 5, 100], (0, 400), steps=800, paths=200, seed=1)
    is_stopped = sol.t >= sol.exit_time[:, None]
    assert is_stopped[:, -1].all()
    np.testing.assert_array_equal(sol.x[:, :, 1] == 0, is_stopped)
    assert not np.diff(sol.x, axis=1)[is_stopped[:, :-1]].any()
    np.testing.assert_allclose(sol.x.sum(axis=2), 1000)


def test_a_wall_may_be_a_parameter_and_a_path_may_start_on_it():
    model = SDE([x, y], [1, 2], 0, domain={x: (-oo, b)}, boundary="absorb")
    sol = model.solve([[0, 0], [0.25, 0], [-5, 0]], (0, 1), steps=3, params={b: 0.25})
    np.testing.assert_allclose(sol.exit_time, [0.25, 0, np.inf])
    np.testing.assert_allclose(sol.x[:, -1], [[0.25, 0.5], [0.25, 0], [-4, 2]])


@pytest.mark.parametrize("kind", ["clamp", "absorb", "reflect"])
def test_a_wall_hides_no_blow_up(kind):
    model = SDE([x, y], [-(y**2), y**2], 0, domain={x: (-1e308, oo)}, boundary=kind)
    with pytest.warns(RuntimeWarning, match="blew up"):
        sol = model.solve([0, 1e100], (0, 5), steps=5, method="Euler", check=kind == "absorb")
    assert not np.isfinite(sol.x[0, -1]).any()


@pytest.mark.parametrize("count", [3, 12])  # few exponentials are made inside the step, and many before it
def test_one_long_step_meets_any_of_many_walls(count):
    """For Brownian motion the bridge is exact, and the reflection principle gives each state's chance."""
    states = variables(" ".join(f"u{n}" for n in range(count)))
    model = SDE(states, [0] * count, np.eye(count), domain=dict.fromkeys(states, (0, oo)), boundary="absorb")
    sol = model.solve([2] * count, (0, 1), steps=1, paths=50_000, seed=1, method="Euler")
    assert_mean(sol.exit_time == np.inf, (1 - 2 * stats.norm.sf(2)) ** count)
