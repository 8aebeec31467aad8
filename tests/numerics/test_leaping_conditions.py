"""Conditions and faces whose level leaps: at the seam of a periodic state, a step, a pole or a branch cut."""

import math

import numpy as np
import pytest
from sage.all import SR, arctan2, cases, cos, floor, frac, oo, pi, sgn, sin, tan

from sage_sde import SDE, Event, exit_time, interpolant

x, y, a = SR.var("x y a")
RING = {"domain": {x: (0, 1)}, "boundary": "periodic"}
RUN = {"seed": 1, "threads": 1}
STEPS = interpolant([-9, 0.35, 1, 1.25], [0, 5, -5, 0], kind="previous")


def assert_exit(model, start, low, high):
    """Brownian motion leaves an interval at the mean time (start - low)(high - start)."""
    found = model.expectation(exit_time, start, (0, oo), dt=0.01, paths=1000, **RUN)
    assert abs(found.mean - (start - low) * (high - start)) < 4 * found.stderr


@pytest.mark.parametrize(
    ("when", "region", "start", "low", "high"),
    [
        (abs(frac(x) - 0.3) < 0.05, {}, 0.8, 0.35, 1.25),
        (x**2 + x > 1.71, RING, 0.2, 0, 0.9),
        (abs(STEPS(x)) < 1, {}, 0.8, 0.35, 1.25),
    ],
)
def test_noise_stops_only_where_the_condition_holds(when, region, start, low, high):
    assert_exit(SDE(x, 0, 1, events=[Event(when, stop=True)], **region), start, low, high)


def test_an_obstacle_on_a_ring_does_not_absorb_at_the_seam():
    model = SDE(x, 0, 1, domain=[{x: (0, 1)}, (x - 0.3) ** 2 >= 0.0025], boundary=["periodic", "absorb"])
    assert_exit(model, 0.8, 0.35, 1.25)


def test_a_curved_level_is_not_followed_across_a_leap():
    model = SDE(x, 0, 1, events=[Event(abs(frac(x) ** 2 + frac(x) - 0.4) < 0.05, stop=True)])
    ends = model.solve(0.95, (0, 4), dt=0.02, paths=64, save="end", **RUN).x[:, -1, 0]
    assert set(ends.round(4)) == {round(0.7**0.5 - 0.5, 4), round(0.6**0.5 + 0.5, 4)}


@pytest.mark.parametrize("face", [frac(x) <= 0.5, cases([(x < 0, -1), (True, 0.5 - x)]) >= 0, None])
def test_a_face_reflects_where_its_level_leaps(face):
    """Between mirrors at 0 and 1/2, the density settles to a multiple of exp(2x)."""
    ring = {"domain": [{x: (0, 1)}, x**2 <= 0.25], "boundary": ["periodic", "reflect"]}
    model = SDE(x, 1, 1, **(ring if face is None else {"domain": [face], "boundary": "reflect"}))
    found = model.expectation(x, 0.2, (0, 1), dt=0.002, paths=2000, **RUN)
    assert abs(found.mean - (0.5 / (1 - math.exp(-1)) - 0.5)) < 4 * found.stderr


@pytest.mark.parametrize("when", [abs(x - 1) < 0.1, abs(x) > 3])
def test_a_rotor_passes_a_detector_once_a_turn(when):
    model = SDE([x, y], [a, 0], 0, events=[Event(when, {y: y + 1})], domain={x: (-pi, pi)}, boundary="periodic")
    for speed in (1, -1, 30):
        assert model.solve([0, 0], (0, 20 * pi), dt=0.1, params={a: speed}, **RUN).x[0, -1, 1] == 10 * abs(speed)


@pytest.mark.parametrize(
    ("when", "start", "time"),
    [
        (abs(x - floor(x) - 0.3) < 0.05, 0.8, 0.45),
        (abs(frac(x**2) - 0.3) < 0.05, 0.8, 1.25**0.5 - 0.8),
        (abs(1 / x - 2) < 0.5, -1, 1.4),
        (abs(tan(x) - 1) < 0.1, 1, math.pi + math.atan(0.9) - 1),
        (abs(arctan2(sin(x), cos(x)) + 1) < 0.1, 0, 2 * math.pi - 1.1),
        (abs(x + 2 * sgn(x) - 1.5) < 0.2, -1, math.inf),
    ],
)
def test_a_path_without_noise_passes_a_leap_over_a_window(when, start, time):
    sol = SDE(x, 1, 0, events=[Event(when, stop=True)]).solve(start, (0, 6), dt=0.07, **RUN)
    assert np.allclose(sol.exit_time, time, rtol=1e-8)


def test_a_drift_that_holds_a_path_on_the_seam_fires_nothing():
    sol = SDE(x, x - 0.5, 0, events=[Event(abs(x - 0.3) < 0.05, stop=True)], **RING).solve(0.8, (0, 2), dt=0.01, **RUN)
    assert sol.exit_time[0] == math.inf
    assert abs(sol.x[0, -1, 0] - 0.5) > 0.49


def test_levels_agree_though_their_steps_are_cut_at_a_seam():
    model = SDE(x, 0, 1, events=[Event(abs(x - 0.3) < 0.05, stop=True)], **RING)
    assert abs(model.expectation(exit_time, 0.8, (0, oo), tol=0.003, **RUN).mean - 0.45**2) < 0.008
