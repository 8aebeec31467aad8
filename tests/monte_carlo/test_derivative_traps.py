"""Derivatives that the mean's own paths, or a difference of the first width, would get wrong."""

import numpy as np
import pytest
from sage.all import Infinity, cos, erf, exp, heaviside, max_symbolic, sin, sqrt, tanh
from scipy import stats
from support import assert_estimate, variables

from sage_sde import SDE, Event, Jump, exit_time, running_max, time_integral
from sage_sde.results.estimates import with_error

pytestmark = pytest.mark.filterwarnings("error")

a, t, x, y = variables("a t x y")
phi = stats.norm.pdf
WALK, FAINT, STOCK = SDE(x, 0, 1), SDE(x, 0, 0.01), SDE(x, 0, x / 5)
RESTING = SDE([x, y], [100 * (a - x), -y], [[0], [1]], params={a: 1})


def slope(model, expr, x0, key, end=1, **options):
    grid = {} if "tol" in options else {"steps": 16, "paths": 20_000}
    options = grid | {"seed": 1, "threads": 1} | options
    return model.expectation(expr, x0, (0, end), derivatives=[key], **options).derivatives[key]


def assert_slope(own, truth, share=0.1):
    assert_estimate(own, float(truth), 1e-3 * abs(float(truth)))
    assert own.stderr <= share * abs(float(truth))


@pytest.mark.parametrize(
    ("model", "expr", "x0"), [(RESTING, x + y, [1, 0]), (SDE(x, 100 * x * (1 - x / a), 0, params={a: 1}), x, 1)]
)
def test_levels_are_stable_for_the_derivative_of_a_resting_path(model, expr, x0):
    assert slope(model, expr, x0, a, tol=0.01).mean == pytest.approx(1, abs=1e-3)


def test_a_step_that_is_too_long_only_for_the_derivative():
    with pytest.warns(RuntimeWarning, match="too long for d/da"):
        slope(RESTING, x + y, [1, 0], a, steps=40)
    assert_slope(slope(RESTING, x + y, [1, 0], a, steps=100), 1)
    invaded = SDE([x, y], [x * (1 - x), a - 50 * y * x], [[x / 10, 0], [0, y / 10]], params={a: 0})
    with pytest.warns(RuntimeWarning, match="too long for d/da"):
        slope(invaded, y, [1, 0], a, steps=20, paths=1000)


PULSED = SDE(x, 1 + 100 * a * exp(-((t - 0.37) ** 2) / 2e-6), 0.1, params={a: 0})
WAVE = sin(100 * x) * heaviside(x - 1)
RIGHT = {
    "pulse of height 0": (PULSED, x, 0, a, 0.1 * np.sqrt(2 * np.pi)),
    "wave": (FAINT, WAVE, 100, x, 100 * np.cos(1e4) * np.exp(-0.5)),
    "far wave": (FAINT, WAVE, 10**6, x, 100 * np.cos(1e8) * np.exp(-0.5)),
    "rare jump": (SDE(x, 0, 1, jumps=[Jump(a, {x: x + 1000})], params={a: 1e-6}), x, 0, a, 1000),
    "erf": (STOCK, (1 + erf(10**4 * (x - 100))) / 2, 100, x, phi(0.1) / 20),
    "logistic": (STOCK, 1 / (1 + exp(-20 * (x - 100))), 100, x, phi(0.1) / 20),
    "tanh": (WALK, tanh(10**7 * x), 0, x, 2 * phi(0)),
    "ramp": (WALK, 1e7 * (max_symbolic(x, 0) - max_symbolic(x - 1e-7, 0)), 0, x, phi(0)),
    "rounded kink": (WALK, sqrt(x**2 + 1e-14), 0, (x, x), 2 * phi(0)),
}


@pytest.mark.parametrize("name", RIGHT)
def test_right_and_silent(name):
    *problem, truth = RIGHT[name]
    assert_slope(slope(*problem), truth)


def test_by_a_frequency():
    """The state is normal with the mean sin(a)/a."""
    own = slope(SDE(x, cos(a * t), 0.001, params={a: 1000}), x > 0, 0, a, steps=2000, paths=2000)
    assert_slope(own, phi(np.sin(1000)) * (np.cos(1000) - np.sin(1000) / 1000), share=0.25)


def test_vega_beside_a_barrier():
    """Few paths survive, so no shift moves their law by much. The price is that of the method of images."""

    def call(spot, vol):
        d = (np.log(spot / 100) + 0.05) / vol + vol / 2
        return spot * np.exp(0.05) * stats.norm.cdf(d) - 100 * stats.norm.cdf(d - vol)

    low, high = (call(91, vol) - (90 / 91) ** (0.1 / vol**2 - 1) * call(90**2 / 91, vol) for vol in (0.199, 0.201))
    model = SDE(x, x / 20, a * x, params={a: 0.2}, domain={x: (90, Infinity)}, boundary="absorb")
    for paths in (4000, 20_000):
        assert_slope(slope(model, max_symbolic(x - 100, 0), 91, a, steps=32, paths=paths), (high - low) / 0.002, 2)


def test_an_event_that_no_trial_path_shows():
    assert_slope(slope(WALK, x > 3.8, 0, x), phi(3.8), share=1)


@pytest.mark.parametrize("options", [{"steps": 1000, "paths": 2}, {"tol": 1e-3}], ids=str)
def test_the_curvature_of_a_maximum_without_noise(options):
    own = slope(SDE([x, y], [y, -a * x], 0, params={a: 4}), running_max(x), [0, 1], (a, a), end=2, **options)
    assert abs(own.mean - 0.75 * 4**-2.5) <= own.bias <= 0.003
    assert own.converged is not False and own.paths < 2000


def test_a_start_on_the_jump_of_an_integrand():
    own = slope(WALK, time_integral(heaviside(x)), 0, x, steps=256)
    assert abs(own.mean - 2 * phi(0)) <= own.bias + 2 * own.stderr <= 0.07


DOSED = SDE(x, -x / 5, 0.01, events=[Event([0, a, 2 * a, 3 * a], {x: x + 1})], params={a: 8})
KICKED = SDE(x, -x, 0.01, events=[Event(a, {x: x + 1})], params={a: 0})


@pytest.mark.parametrize(
    ("model", "expr", "x0", "end", "flaw", "side", "truth"),
    [
        (SDE(x, 0, a * x, params={a: 0}), max_symbolic(x - 100, 0), 100, 1, "kink", "right", 100 * phi(0)),
        (DOSED, x, 0, 24, "jump", "left", sum(n / 5 * np.exp(1.6 * (n - 3)) for n in range(4))),
        (KICKED, x, 0, 1, "jump", "right", np.exp(-1)),
    ],
)
def test_a_slope_on_one_side(model, expr, x0, end, flaw, side, truth):
    with pytest.warns(RuntimeWarning, match=f"the mean has a {flaw} at this value of a.* that on the {side}"):
        assert_slope(slope(model, expr, x0, a, end, steps=32), truth)


def test_a_kink_that_only_the_whole_run_shows():
    model = SDE(x, a, sqrt(x), domain={x: (0, Infinity)}, boundary="absorb", params={a: 0.5})
    with pytest.warns(RuntimeWarning, match="d/da did not settle|d/da has no single value"):
        slope(model, exit_time <= 1, 0.2, a, steps=32)


def test_tiny_errors_are_printed_plainly():
    assert with_error(1.0000000000056, 1.2e-12) == ("1.0000000000056", "1.2e-12")
    assert with_error(0.569210784604, 7e-18) == ("0.569210784604", "0")
