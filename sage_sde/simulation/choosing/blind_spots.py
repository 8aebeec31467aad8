"""Faults that both of a pair can share, so that halving the step does not show them. The model itself is asked."""

from __future__ import annotations

import math

import numpy as np

from ..checking.course import course_of, evenly_scattered
from ..stepping.system import BoundSystem
from .stiffness import Modes, Points

#: A mode's rate times the step: beyond which explicit steps are unstable, and beyond which nothing follows the mode.
_UNSTABLE, _UNFOLLOWED = 2.5, 1.0

#: An oscillation that decays by this exponent in a step may be damped away.
_GONE = 0.1

#: The share of the points at which a fault must show.
_OFTEN = 0.25

#: Coefficients are sampled at these shares of a step. The last is one that no period is likely to divide.
NODES, PROBE = np.array([2, 3, 4, 5]) / 8, (3 + (3 - math.sqrt(5)) / 2) / 8

#: The noise of a step may be this share of the distance between two walls.
_ROOM = 0.2


def is_too_long(points: Points, modes: Modes) -> bool:
    """
    Tell whether equal steps are too long for the modes of the drift.

    Unstable paths can rest on a wall, BAOAB misjudges the mobility at high friction, and implicit steps lose an
    oscillation that they do not resolve.
    """
    method, scaled = points.walker.method, modes.rates * points.run.grid.h
    if method._is_implicit:
        is_wrong = (abs(scaled.imag) > _UNFOLLOWED) & (scaled.real > -_GONE * abs(scaled.imag))
    else:
        is_wrong = abs(scaled) > (_UNFOLLOWED if method.family == "BAOAB" else _UNSTABLE)
    return method.family != "QE" and is_wrong.any(axis=1).mean() > _OFTEN


def aliased(points: Points) -> np.ndarray:
    """Return how far each state may be moved by changes in time that fall between the stages of the steps."""
    system, grid = points.walker.system, points.run.grid
    if not (system.drift.reads("t") or system.diffusion.program.reads("t")):
        return np.zeros(system.d)
    clock = course_of(grid).clocks((evenly_scattered(len(points.x)) * grid.steps).astype(int))
    samples = (np.array(points.coefficients(clock.t + share * clock.h, points.x)) for share in (*NODES, PROBE))
    drift, noise = off_the_curve(*samples)
    shares = clock.h / clock.h.sum()
    return np.asarray(shares @ drift * grid.span + np.sqrt(shares @ noise**2 * grid.span))


def off_the_curve(*samples: np.ndarray) -> np.ndarray:
    """Return how far the value at the probe lies from the cubic through those at the nodes, or 0 if it is close."""
    *nodes, probe = samples
    weights = [math.prod((PROBE - b) / (a - b) for b in NODES if b != a) for a in NODES]
    missed, variation = abs(probe - np.tensordot(weights, nodes, 1)), np.ptp(samples, axis=0)
    return np.where(missed > 0.01 * variation + 1e-9 * abs(probe), missed, 0.0)


def leaps_between_walls(points: Points, exit_times: np.ndarray) -> bool:
    """Tell whether paths stop in steps whose noise can reach two opposite walls. Each wall is watched on its own."""
    grid, times = points.run.grid, exit_times[np.isfinite(exit_times) & (exit_times > points.run.grid.start)]
    levels = BoundSystem(points.walker.system, points.run.parameters).levels
    sides = {wall[:2]: level for wall, level in levels.items()}
    states = [r for r, side in sides if side < 0 and (r, 1) in sides]
    if not (states and len(times)):
        return False
    t, x = np.resize(times, len(points.x)), points.x.copy()
    for r in states:
        x[:, r] = (sides[r, -1] + sides[r, 1]) / 2
    cuts = np.r_[grid.start, grid.splits, grid.end]
    h = np.minimum(np.diff(cuts)[(cuts.searchsorted(t) - 1).clip(0, len(cuts) - 2)], grid.h)
    spreads = points.coefficients(t, x)[1]
    return any(np.mean(spreads[:, r] * np.sqrt(h) > _ROOM * (sides[r, 1] - sides[r, -1])) > 0.01 for r in states)


def nonlinearity(points: Points, fluctuations: np.ndarray) -> float:
    """Return by what share the slope of the drift, or the noise, changes over ``fluctuations`` of the states."""
    moves = fluctuations * np.where(evenly_scattered(points.x.size).reshape(points.x.shape) < 0.5, -1.0, 1.0)
    (f, G), (f_up, G_up), (f_down, G_down) = (points.coefficients(points.t, points.x + n * moves) for n in (0, 1, -1))
    changes = np.array([abs(f_up + f_down - 2 * f), abs(G_up - G_down) / 2])
    wholes = np.array([abs(f_up - f_down), np.maximum(G, (G_up + G_down) / 2)])
    shares = np.nan_to_num(changes.mean(axis=1) / wholes.mean(axis=1))
    return float(shares[:, fluctuations > 0].max(initial=0.0))
