"""Quasi-random means of populations that die out, against closed forms."""

import math

import pytest
from sage.all import SR, oo, sqrt

from sage_sde import SDE, exit_time

x, y, a, s, level = SR.var("x y a s level")
OPTIONS = {"steps": 16, "paths": 2**16, "sampling": "sobol", "seed": 1, "threads": 1, "check": False}


def feller_chance(rate, start):
    """The chance that dx = rate x dt + sqrt(x) dW has died out by the time 1."""
    return math.exp(-2 * start * (rate / -math.expm1(-rate) if rate else 1))


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("rate", "scale", "wall"), [(0, 1, 0), (1, 1e-9, 0), (-1, 1e9, 0), (0.5, 1, 7)])
def test_feller_diffusion_dies_out_as_often_as_it_should(side, rate, scale, wall):
    distance, bounds = side * (x - level), (level, oo) if side > 0 else (-oo, level)
    model = SDE(x, side * a * distance, sqrt(s * distance), domain={x: bounds}, boundary="absorb")
    params = {a: rate, s: scale, level: wall}
    found = model.expectation([exit_time < 2, distance / s], wall + side * scale / 2, (0, 1), params=params, **OPTIONS)
    assert found.mean == pytest.approx([feller_chance(rate, 0.5), math.exp(rate) / 2], abs=0.004, rel=0.005)


def test_genetic_drift_is_fixed_at_both_walls_and_keeps_its_sum():
    noise = sqrt(x * y)
    model = SDE([x, y], [0, 0], [[noise], [-noise]], domain={x: (0, oo), y: (0, oo)}, boundary="absorb")
    found = model.expectation([x, x * y, (x + y - 1) ** 2], [0.3, 0.7], (0, 1), **OPTIONS)
    assert found.mean[:2] == pytest.approx([0.3, 0.21 / math.e], abs=0.0015)
    assert found.mean[2] < 1e-20
