"""Between a singular wall and the mesh, the density is a power of the distance: an exponential in the coordinate."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .axes import ABSORB, EDGE
from .field import Field

#: An expression is sampled at distances from the wall that are powers of 2, so many apart, which are exact.
_OCTAVES = 4
_STEP = _OCTAVES * math.log(2)


def power_at(field: Field, t: float, k: int, side: int, u: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the power of the distance from a singular wall that the density follows, and whether it follows any."""
    inward = 1 - 2 * side
    drift, D = field.along(k, t, u)
    fade = np.log(field.along(k, t, [each - inward * (n == k) for n, each in enumerate(u)])[1] / D)
    odds = inward * drift / D
    end = field.axes[k].ends[side]
    is_drained = (end.kind == ABSORB or end.is_trap) | (odds + fade <= 1e-6)
    # The two solutions there have no flux, or a constant one. A wall that takes paths in leaves the faster to fall.
    power = np.where(is_drained, np.maximum(odds, 0.0), odds) + fade - 1
    return np.where(abs(power) < 1e-6, 0.0, power), fade > 1e-3


def keeps_mass(field: Field, t: float, k: int, side: int, u: list[np.ndarray]) -> np.ndarray:
    """Tell whether paths that come to a singular wall stay on it, for a while or for good."""
    drift, D = field.along(k, t, u)
    fade = np.log(field.along(k, t, [each + (2 * side - 1) * (n == k) for n, each in enumerate(u)])[1] / D)
    return field.axes[k].ends[side].is_sticky | ((1 - 2 * side) * drift / D + fade <= 1e-6)


def ladder(field: Field, k: int, side: int) -> np.ndarray:
    """Return coordinates that lead to a singular wall in equal steps, as near as doubles can tell distances."""
    axis = field.axes[k]
    place, width = axis.ends[side].place, axis.high.place - axis.low.place
    nearest = math.floor(math.log2(max(abs(place) * 1e-13, 1e-305)))
    distances = 2.0 ** np.arange(nearest, min(math.log2(width) - 1, nearest + 1100), _OCTAVES)[::-1]
    return axis.coordinate(place + (1 - 2 * side) * distances)


def has_tail(field: Field, k: int, side: int) -> bool:
    """Tell whether an end is a singular wall."""
    end = field.axes[k].ends[side]
    return end.is_singular and end.kind != EDGE


class Tail(NamedTuple):
    """
    The mass beyond ``start`` falls at some ``rate`` in the coordinate. ``rungs`` are the last four of a ladder.

    Where the rate depends on another state, it is a typical one, and ``least_rate`` a low one.
    """

    start: float
    rate: float
    least_rate: float
    rungs: np.ndarray

    def slowest(self) -> Tail:
        """Return the tail with the least rate."""
        return self._replace(rate=self.least_rate)

    def nodes(self) -> np.ndarray:
        """Return the ends of ever longer cells, from the mesh to the last rung."""
        length, first = self.rungs[-1] - self.start, min(0.5, 0.5 / self.rate)
        steps = np.expm1(np.linspace(0, top := math.log1p(abs(length) / first / 4), math.ceil(top / 0.2) + 2))
        return self.start + length * steps[1:] / steps[-1]

    def beyond(self, u: np.ndarray) -> np.ndarray:
        """Return the share of the mass that lies beyond some places."""
        return np.exp(-self.rate * abs(u - self.start))

    def rest(self, values: np.ndarray) -> np.ndarray:
        """Return the mean beyond the last rung, from the values on the rungs: as a power, or else as a cubic."""
        first, second, third = (np.diff(values, n)[..., -1] for n in (1, 2, 3))
        earlier, growth = np.moveaxis(np.log(np.diff(values)[..., 1:] / np.diff(values)[..., :-1]), -1, 0)
        fall, is_level = self.rate * _STEP, abs(first) <= 1e-11 * abs(values[..., -1])
        is_power = (abs(growth) > 1e-6) & (growth > earlier - 1e-3 * abs(growth))
        as_power = first * growth / -np.expm1(-growth) / np.where(growth < fall * (1 - 1e-5), fall - growth, 0.0)
        as_cubic = (first + second / 2 + third / 3) / fall + (second + third) / fall**2 + third / fall**3
        is_smooth = abs(second) < abs(first) / 2
        return values[..., -1] + np.where(is_level, 0.0, np.where(is_power, as_power, np.where(is_smooth, as_cubic, 0)))
