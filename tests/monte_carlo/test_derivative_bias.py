"""Derivatives that their step, or the width of their differences, puts far beyond their standard error."""

import math

import pytest
from sage.all import Infinity, exp, pi, sqrt
from support import variables

from sage_sde import SDE, Jump, exit_time

pytestmark = pytest.mark.filterwarnings("error")

a, b, t, x = variables("a b t x")
FELLER = SDE(x, 0, sqrt(x), domain={x: (0, Infinity)}, boundary="absorb")
BESSEL = SDE(x, 1 / x, 1)
PULSED = SDE(x, -x + exp(-((t - a) ** 2) / 2 / b**2) / sqrt(2 * pi) / b, 0.1, params={a: 0.33, b: 1e-5})


def slope(model, expr, x0, key, **options):
    options = ({} if "tol" in options else {"steps": 32, "paths": 20_000}) | {"seed": 1, "threads": 1} | options
    return model.expectation(expr, x0, (0, 1), derivatives=[key], **options).derivatives[key]


@pytest.mark.parametrize(
    ("model", "expr", "x0", "key", "paths", "truth"),
    [
        (FELLER, exit_time <= 1, 0.01, x, 50_000, -2 * math.exp(-0.02)),
        (BESSEL, x, 1e-3, x, 50_000, 2e-3 / 3 * math.sqrt(2 / math.pi)),
        (PULSED, x, 0, b, 100, 1e-5 * math.exp(-0.67)),
    ],
    ids=["root", "pole", "pulse"],
)
def test_a_step_that_puts_a_derivative_far_off(model, expr, x0, key, paths, truth):
    with pytest.warns(RuntimeWarning, match=f"the step is too long for d/d{key}"):
        own = slope(model, expr, x0, key, paths=paths, method="RI5")
    assert own.bias / 2 < abs(own.mean - truth) < 2 * own.bias


def test_a_smaller_error_from_the_step_is_reported_as_bias():
    own = slope(PULSED, x, 0, a, paths=100, params={b: 1e-3})
    assert own.bias == pytest.approx(abs(own.mean - math.exp(-0.67)), rel=0.1)


@pytest.mark.parametrize("options", [{}, {"tol": 0.01}], ids=str)
def test_an_infinite_slope_at_a_langevin_rate_of_0(options):
    births = SDE.from_reactions([x], [({x: 1}, b), ({x: -1}, x)])
    with pytest.warns(RuntimeWarning, match="d/db may not exist here"):
        own = slope(births, x, 0, b, params={b: 0}, **options)
    assert own.bias > own.mean


def test_a_slope_at_the_edge_of_a_range_says_so():
    own = slope(SDE(x, 0, 1, jumps=[Jump(a, {x: x + 1})], params={a: 0}), x, 0, a, steps=4)
    assert "on one side, as a is at or near the edge of its range" in repr(own)
    assert own.mean == pytest.approx(1, abs=4 * own.stderr)


def test_a_pole_in_the_drift_leaks_no_warning_of_numpy():
    """The mean is erf(x / sqrt(2)) / x."""
    own = slope(BESSEL, 1 / x, 1, x)
    assert own.mean == pytest.approx(math.sqrt(2 / math.pi / math.e) - math.erf(0.5**0.5), abs=4 * own.stderr)
