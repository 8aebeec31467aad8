"""Values of the density, and of the density of the time of absorption, from the last levels of a solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import CubicSpline

from .axes import ABSORB, EDGE
from .field import Field
from .meshes import limit
from .snapshots import Snapshot
from .tails import power_at


class Law(Protocol):
    """The law at one time."""

    @property
    def levels(self) -> list[Snapshot]:
        """Its masses on three levels of a mesh."""

    @property
    def survival(self) -> float:
        """The mass that no wall has absorbed."""

    def density(self, x: list[np.ndarray]) -> np.ndarray:
        """Return the density at flat arrays of the states."""


class MeshLaw(NamedTuple):
    """A law that is the limit of its levels."""

    field: Field
    t: float
    levels: list[Snapshot]

    @property
    def survival(self) -> float:
        """The mass that no wall has absorbed."""
        return float(limit([np.array(each.survival) for each in self.levels])[0])

    def density(self, x: list[np.ndarray]) -> np.ndarray:
        """Return the density at flat arrays of the states."""
        return _density_of(self.field, self.t, self.levels, x)


def _density_of(field: Field, t: float, levels: Sequence[Snapshot], x: Sequence[np.ndarray]) -> np.ndarray:
    """Return the density at flat arrays of the states. Between a singular wall and the mesh, it is a power."""
    moved, factor = list(x), np.ones(len(x[0]))
    for k, (axis, mesh) in enumerate(zip(field.axes, levels[0].meshes)):
        for side, end in enumerate(mesh.ends):
            sign, u = 2 * side - 1, axis.coordinate(x[k])
            if end.is_singular and end.kind != EDGE:
                last = mesh.base[-side] - sign * min(1.0, np.ptp(mesh.base) / 4)
                is_near = sign * (u - last) > 0
                moved[k] = np.where(is_near, axis.state(np.array(last)), moved[k])
                nearer = field.coordinates(moved)
                nearer[k] = np.array(sign * min(sign * last + 12, max(sign * axis.limits[side] - 8, sign * last)))
                power = power_at(field, t, k, side, nearer)[0]
                factor *= np.where(is_near, (abs(x[k] - end.place) / abs(moved[k] - end.place)) ** power, 1.0)
            elif end.kind == ABSORB and field.has_noise(k):
                factor *= x[k] != end.place
    values = limit([each.density(field.axes, field.coordinates(moved)) for each in levels])[0]
    factor /= math.prod(axis.stretch(each)[0] for axis, each in zip(field.axes, moved))
    return in_states(field, values * factor, x)


def in_states(field: Field, values: np.ndarray, x: Sequence[np.ndarray]) -> np.ndarray:
    """Return the values of a density, with 0 for those that are not positive or lie beyond a wall."""
    is_inside = [
        axis.period or (y >= max(axis.low.place, axis.shown[0])) & (y <= min(axis.high.place, axis.shown[1]))
        for axis, y in zip(field.axes, x)
    ]
    return np.where((values > 0) & np.all(np.broadcast_arrays(*is_inside), axis=0), values, 0.0)


def marginal_of(field: Field, levels: Sequence[Snapshot], k: int, x: np.ndarray) -> np.ndarray:
    """Return the density of one of two states, well enough to draw it."""
    axis, last = field.axes[k], levels[-1]
    if field.shear[k]:
        u = last.meshes[1 - k].nodes(last.level + 1) + last.shift[1 - k]
        pair = [np.repeat(axis.coordinate(x), len(u)), np.tile(u, len(x))]
        values = last.density(field.axes, field.sheared(pair[:: 1 - 2 * k])).reshape(len(x), -1) @ np.gradient(u)
    else:
        values = limit([each.marginal(k).density([axis], [axis.coordinate(x)]) for each in levels])[0]
    return np.where((values > 0) & (x >= axis.shown[0]) & (x <= axis.shown[1]), values / axis.stretch(x)[0], 0.0)


def passage_density(survival: Callable[[float], float], start: float, end: float, times: np.ndarray) -> np.ndarray:
    """Return the rate at which the survival falls, well enough to draw it."""
    low, high = max(start, times.min()), min(end, times.max())
    knots = start + np.linspace(np.sqrt(low - start), np.sqrt(high - start), 41) ** 2
    rates = -CubicSpline(knots, [survival(t) for t in knots.clip(start, end).tolist()])(times, 1)
    return np.where((times >= low) & (times <= high), np.maximum(rates, 0.0), np.nan)
