"""Pulses, barriers and waves in a state, which steps and their halves can pass over alike."""

import math

import numpy as np
import pytest
from sage.all import cos, exp, pi, sin
from support import assert_mean, variables

from sage_sde import SDE, Event

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

x, y, t = variables("x y t")
FAINT = [[1e-4], [0]]


def solve(model, x0, end, **options):
    return model.solve(x0, (0, end), seed=1, threads=1, **options)


def pulse(rate):
    return SDE([x, y], [rate * exp(-(((y - 0.3137) * rate) ** 2)), 1], FAINT)


@pytest.mark.parametrize(
    ("force", "x0", "end", "save"),
    [
        (48 / x**13 - 24 / x**7, 313.7, 1000, "end"),
        (2 * x * exp(-(x**2)), 3137, 1e4, None),
        (2 * x * exp(-(x**2)), 31370, 1e5, None),
    ],
)
def test_a_lone_collision_keeps_the_energy_and_is_no_chaos(force, x0, end, save):
    sol = solve(SDE([x, y], [y, force], 0), [x0, -1], end, **{"save": save} if save else {})
    assert sol.converged and sol.window is None
    assert sol[y][0, -1] == pytest.approx(1, abs=3e-3)


def test_a_brief_response_to_an_event_has_its_whole_area():
    synapse = SDE([x, y], [1e6 * (t - y) * exp(-1e3 * (t - y)), 0], FAINT, events=[Event(50, {y: t})])
    sol = solve(synapse, [0, -1], 100)
    assert sol.converged and sol[x][0, -1] == pytest.approx(1, abs=4e-3)


def test_a_pulse_in_a_state_is_met_by_paths_and_by_means():
    assert solve(pulse(1e5), [0, 0], 1)[x][0, -1] == pytest.approx(math.sqrt(math.pi), abs=3e-3)
    estimate = pulse(1e3).expectation(x, [0, 0], (0, 1), tol=0.01, seed=1, threads=1)
    assert estimate.converged and estimate.mean == pytest.approx(math.sqrt(math.pi), abs=0.02)


def test_a_pulse_beyond_the_budget_is_reported_with_its_time():
    with pytest.warns(RuntimeWarning, match=r"near t = 0\.3137 the paths cross a pulse"):
        assert not solve(pulse(1e11), [0, 0], 1).converged
    with pytest.warns(RuntimeWarning, match=r"near t = 0\.3137 the paths cross a pulse"):
        assert not pulse(1e9).expectation(x, [0, 0], (0, 1), tol=0.01, seed=1, threads=1).converged


def test_a_cycle_whose_phase_is_a_state_is_not_aliased():
    sol = solve(SDE([x, y], [cos(2 * pi * y) - x / 100, 1], [[0.01], [0]]), [0, 0], 8000, save="end")
    assert abs(sol[x][0, -1]) < 0.3  # the standard deviation is 0.07; an aliased cycle gives 100


def test_a_smooth_model_keeps_its_few_steps():
    assert "1,000 steps" in str(solve(SDE([x, y], [y, -sin(x) - y], [[0], [0.1]]), [1, 0], 5))


def test_a_dose_that_is_long_absorbed_does_not_count_as_an_error():
    doses = np.arange(0, 48, 8)
    model = SDE([x, y], [-1e6 * x, 1e6 * x - 0.1 * y], [[0], [0.01 * y]], events=[Event(doses.tolist(), {x: x + 1})])
    sol = solve(model, [0, 0], 48, paths=50, save="end")
    assert sol.converged
    assert_mean(sol[y], np.exp(-0.1 * (48 - doses)).sum(), allowance=0.002)


def test_runs_of_adaptive_steps_do_not_stride_over_a_pulse_in_time():
    model = SDE(x, 300 * x / (1 + (1000 * (t - 0.37)) ** 2), x / 4)
    sol = solve(model, 1, 1, paths=2000, tol=1e-4, save=[0.25, 0.5, 0.75, 1], method="SRK1W1", adaptive=True)
    exact = np.exp(0.3 * (np.arctan(630) + np.arctan(370)) - 1 / 32 + sol.W[:, -1, 0] / 4)
    assert sol.converged and np.sqrt(np.mean((sol[x][:, -1] / exact - 1) ** 2)) < 2e-4
    assert int(repr(sol).splitlines()[-1].split()[0].replace(",", "")) < 1000
