"""
Signs that the Gaussian filter is far off, from its own forecasts.

Where a coefficient bends within the spread of a forecast, the true law has a skewness g. By Edgeworth's series, the
log density at z standard deviations is then off by about g (z^3 - 3 z)/6.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from .beliefs import pairs
from .filter_step import Design

#: Errors that are too large: in one row or in all; as a root mean square over the rows; and as their mean.
_LARGE, _TYPICAL, _STEADY = 3.0, 0.5, 0.05

#: Coefficients are probed so many standard deviations from a forecast.
_REACH = 1.5


class Forecasts(NamedTuple):
    """
    For each state and row, the ``mean`` and the ``sd`` before its readings, and how many sd they ``moved`` the mean.

    ``residuals`` has the axes (column, row).
    """

    t: np.ndarray
    gaps: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    moved: np.ndarray
    residuals: np.ndarray


@np.errstate(all="ignore")
def is_far_off(design: Design, forecasts: Forecasts, p: np.ndarray) -> bool:
    """Tell whether the normal law is a poor account of most forecasts, or a very poor one of some reading."""
    of_states, of_readings = map(np.array, zip(*_skews(design, forecasts, p)))
    d, z = design.dynamics.d, np.vstack([forecasts.moved, forecasts.residuals])
    cubic, largest = (z**3 - 3 * z) / 6, np.fmax(np.fmax.reduce(abs(of_states)), _at_walls(design, forecasts, p))
    sizes = np.fmax.reduce(np.vstack([largest, np.fmax.reduce(of_readings)]) * np.fmax(abs(cubic), 1 / math.sqrt(6)))
    if not len(sizes := sizes[~np.isnan(sizes) & np.any(forecasts.sd > 0, axis=0)]):
        return False
    # The skew that a state gives itself has a known sign, so small errors can be seen to add up.
    total = abs(np.nansum(of_states[range(d), range(d)] * cubic[:d]))
    return bool(
        np.sqrt(np.mean(sizes**2)) > _TYPICAL or sizes.max() > _LARGE or total > max(_LARGE, _STEADY * len(sizes))
    )


def _skews(design: Design, forecasts: Forecasts, p: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield those of the states and of the readings, along each state, and along two diagonals for products."""
    dynamics, (t, gaps, mean, sd, *_), d = design.dynamics, forecasts, design.dynamics.d
    diagonal = [n for n, (i, j) in enumerate(pairs(d)) if i == j]

    def along(direction: np.ndarray) -> Callable[[Program], np.ndarray]:
        points = [dynamics.inside(mean + side * _REACH * direction[:, None] * sd, p) for side in (-1, 0, 1)]
        return lambda program: np.array(
            [np.broadcast_arrays(t, *evaluate(program, t=[t], x=x, p=p))[1:] for x in points]
        )

    noise = along(np.zeros(d))(dynamics.variance)[1, diagonal]
    memory = np.fmin(gaps, sd**2 / noise)  # a pull makes a state forget what it met earlier in a gap
    for direction in (*np.eye(d), np.ones(d) / math.sqrt(d), (-1.0) ** np.arange(d) / math.sqrt(d)):
        probe = along(direction)
        states = _bend(probe(dynamics.drift)) * memory / sd + _tilt(probe(dynamics.variance)[:, diagonal])
        readings = np.empty((len(design.channels), len(t)))
        for k, channel in enumerate(design.channels):
            means, variances = probe(channel.moments).swapaxes(0, 1)
            variance = variances[1] + (np.ptp(means, axis=0) / _REACH / 2) ** 2
            readings[k] = 3 * abs(_bend(means)) / np.sqrt(variance) + abs(_tilt(variances)) * variances[1] / variance
        yield states, readings


def _bend(values: np.ndarray) -> np.ndarray:
    """Return the second derivative, in units of a standard deviation."""
    return (values[0] + values[2] - 2 * values[1]) / _REACH**2


def _tilt(variances: np.ndarray) -> np.ndarray:
    """Return the skewness that comes of a noise which grows to one side."""
    return 0.75 * (variances[2] - variances[0]) / _REACH / (variances.mean(axis=0) + 1e-300)


def _at_walls(design: Design, forecasts: Forecasts, p: np.ndarray) -> np.ndarray:
    """Return a skewness that is 1, as for half a normal law, if half of a forecast lies beyond a wall."""
    low, high = np.reshape(evaluate(design.dynamics.limits, p=p), (-1, 2)).T[:, :, None]
    return np.exp(-0.5 * (np.fmin(forecasts.mean - low, high - forecasts.mean) / forecasts.sd) ** 2)
