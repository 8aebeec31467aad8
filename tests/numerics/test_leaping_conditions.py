"""Conditions and faces whose level leaps: at the seam of a periodic state, a step, a pole or a branch cut."""

import math

import numpy as np
import pytest
from sage.all import SR, arctan2, cases, floor, frac, max_symbolic, min_symbolic, oo, pi, sgn, sin, tan

from sage_sde import SDE, Event, exit_time, interpolant

x, y, t, a = SR.var("x y t a")
RING = {"domain": {x: (0, 1)}, "boundary": "periodic"}
RUN = {"seed": 1, "threads": 1}
STEPS = interpolant([-9, 0.35, 1, 1.25], [0, 5, -5, 0], kind="previous")


def assert_exit(model, start, low, high, **more):
    """Brownian motion leaves an interval at the mean time (start - low)(high - start)."""
    found = model.expectation(exit_time, start, (0, oo), dt=0.01, paths=2000, **RUN, **more)
    assert abs(found.mean - (start - low) * (high - start)) < 4 * found.stderr


@pytest.mark.parametrize(
    ("when", "region", "start", "low", "high"),
    [
        (abs(x - 0.3) < 0.05, RING, 0.8, 0.35, 1.25),
        (sin(x) > math.sin(0.9), RING, 0.2, 0, 0.9),
        (abs(frac(x) - 0.3) < 0.05, {}, 0.8, 0.35, 1.25),
        (abs(STEPS(x)) < 1, {}, 0.8, 0.35, 1.25),
    ],
)
def test_noise_stops_only_where_the_condition_holds(when, region, start, low, high):
    assert_exit(SDE(x, 0, 1, events=[Event(when, stop=True)], **region), start, low, high)


def test_an_obstacle_on_a_ring_does_not_absorb_at_the_seam():
    model = SDE(x, 0, 1, domain=[{x: (0, 1)}, (x - 0.3) ** 2 >= 0.0025], boundary=["periodic", "absorb"])
    assert_exit(model, 0.8, 0.35, 1.25)
