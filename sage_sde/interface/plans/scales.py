"""
Refuse scales at which doubles cannot tell when a noisy path hits something.

The test for a hit between grid points squares lengths, which may overflow or underflow. And a state far from 0 moves
in *grains*, the gaps between doubles there, which must be fine beside its noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ...codegen.graph import Value
from ...codegen.numpy_source import evaluate
from ...schemes.contract import Entries
from ...simulation.grids.grid import Grid
from ...simulation.stepping.boundaries import gap
from ...simulation.stepping.firing.edges import Reading
from ...simulation.stepping.region import Face
from ...simulation.stepping.rules import Edge
from ...simulation.stepping.system import BoundSystem, Wall
from ...symbolic.translation.programs import Translation

#: The squares of numbers between these are doubles with enough digits.
_LEAST, _MOST = 1e-157, 1e153

#: The square of this is not yet 0.
_LEAST_DIVISOR = 1e-161

#: States beyond the first of these sizes, or below its reciprocal, are in odd units. Beyond the second, a level that is
#: 0 or infinite is taken to be so for that reason.
_ODD, _WILD = 1e12, 1e40

#: A level below this has underflowed, though a strict one keeps a hair.
_NOTHING = 1e-290

#: No path goes so many spreads of its noise.
_SPREADS = 40.0

#: A grain of this share of the noise of a step adds a thousandth to its variance.
_OF_STEP = 0.1

#: A leap is found to within a few grains, so they must be below this share of the noise of the whole interval.
_OF_SPAN = 5e-4

#: A level and its slopes.
_Level = tuple[Value, Mapping[int, Value]]


def require_workable_scales(
    translation: Translation, names: Sequence[str], p: np.ndarray, grid: Grid, x: np.ndarray
) -> None:
    """Check each absorbing wall and face, and each condition, as a path sees it from the start ``x``."""
    system = translation.system
    walls, faces = [wall for wall in system.walls if wall.kind == "absorb"], system.region.faces_that("absorb")
    if not (walls or faces or system.firings.edges):
        return
    barriers = translation.barriers.watched_as_edges(system) if faces else ()
    with np.errstate(all="ignore"):
        start = _Start(BoundSystem(system, p), names, grid, x)
        for wall in walls:
            start.check_wall(wall)
        for face in faces:
            start.check_face(face, is_watched_by_edges=bool(barriers))
        for barrier in barriers:
            for edge in barrier.when.edges if barrier.face is not None else ():
                start.check_edge(edge, f"absorbing face {faces[barrier.face or 0].text}")
        for edge in system.firings.edges.values():
            start.check_edge(edge, "condition of an event")


class _Start:
    def __init__(self, bound: BoundSystem, names: Sequence[str], grid: Grid, x: np.ndarray) -> None:
        self._bound, self._names, self._grid, self._x, self._t = bound, names, grid, x, np.float64(grid.first_time)
        self._G = bound.diffusion(self._t, x)

    def _noise(self, direction: Mapping[int, Value]) -> float:
        return _noise(self._bound, self._G, direction)

    def _spread(self, r: int) -> float:
        return self._noise({r: 1.0}) * math.sqrt(self._grid.span)

    def check_wall(self, wall: Wall) -> None:
        bound, across, place = self._bound, {wall.state: 1.0}, f"absorbing wall of {self._names[wall.state]}"
        noise, distance = self._noise(across), gap(wall, bound.levels[wall], self._x)
        if bound.rows[wall.state] and not noise and 0 < distance < _LEAST:  # the noise itself has underflowed
            raise _refusal(place, distance)
        if _is_extreme(noise, distance, self._grid):
            on_wall = self._x.copy()
            on_wall[wall.state] = bound.levels[wall]
            if _is_extreme(_noise(bound, bound.diffusion(self._t, on_wall), across), distance, self._grid):
                raise _refusal(place, noise)
        self._check_grains(distance, across)

    def check_face(self, face: Face, is_watched_by_edges: bool) -> None:
        place = f"absorbing face {face.text}"

        def read(x: np.ndarray) -> _Level:
            return face.level_at(self._t, x, self._bound.p), face.gradient(self._t, x, self._bound.p)

        level, gradient = read(self._x)
        self._check_range(place, read, not face.slopes.reads("x"), is_squared=not is_watched_by_edges)
        if not is_watched_by_edges:
            self._check_grains(level, gradient)
        if face.slopes.reads("x"):  # the slopes of a ratio hold the square of its divisor
            size = max(max(abs(self._x[r]), self._noise({r: 1.0})) for r in face.states)
            if self._noise(gradient) and (size > _MOST or 0 < size < _LEAST_DIVISOR):
                raise _refusal(place, size)

    def check_edge(self, edge: Edge, place: str) -> None:
        """A level that leaps tells no distance. It counts as near unless the drift outruns the noise."""
        bound, t, x = self._bound, self._t, self._x

        def read(point: np.ndarray) -> _Level:
            reading = Reading(edge, bound, t, point)
            period = evaluate(edge.period, t=[t], x=point, p=bound.p)[0] if edge.period else 0.0
            return reading.level % period if period else reading.level, reading.direction

        for r in edge.states if edge.may_break else ():
            spread, grain = self._spread(r), np.spacing(abs(x[r]))
            if _OF_SPAN * spread < grain < spread and abs(bound.drift(t, x)[r]) * self._grid.span < _SPREADS * spread:
                raise _coarseness(self._names[r], x[r])
        if not edge.has_leaps:
            self._check_range(place, read, edge.is_flat, is_squared=True)
        self._check_grains(*read(x))

    def _check_range(self, place: str, read: Callable[[np.ndarray], _Level], is_flat: bool, is_squared: bool) -> None:
        """
        A curved level is read a spread of the noise away, as a disc is flat at its centre.

        That is done only in odd units. In others, a level such as an exponential is extreme only far from its zero.
        """
        (level, gradient), aside = read(self._x), self._x.copy()
        if not is_flat:
            spreads = {r: spread for r in gradient if (spread := self._spread(r))}
            sizes = [size for r in spreads if not 1 / _ODD < (size := max(abs(aside[r]), spreads[r])) < _ODD]
            if not sizes:
                return
            aside[list(spreads)] += list(spreads.values())
            there, gradient = read(aside)
            is_lost = np.isinf(level) or np.isinf(there) or max(abs(level), abs(there)) < _NOTHING
            if is_lost and not 1 / _WILD < sizes[0] < _WILD:
                raise _refusal(place, sizes[0])
        if is_squared and _is_extreme(noise := self._noise(gradient), level, self._grid):
            raise _refusal(place, noise)

    def _check_grains(self, distance: Value, direction: Mapping[int, Value]) -> None:
        noise = self._noise(direction)
        grains = {r: abs(slope) * np.spacing(abs(self._x[r])) for r, slope in direction.items()}
        if 0 < abs(distance) < _SPREADS * noise * math.sqrt(self._grid.span):
            r = max(grains, key=grains.__getitem__)
            if grains[r] > _OF_STEP * noise * math.sqrt(self._grid.h):
                raise _coarseness(self._names[r], self._x[r])


def _noise(bound: BoundSystem, G: Entries, direction: Mapping[int, Value]) -> float:
    """Return the size of the noise along a direction, with no square taken."""
    loadings = np.zeros(bound.m)
    for r, weight in direction.items():
        for k in bound.rows[r]:
            loadings[k] += weight * G[r, k]
    return math.hypot(*loadings)


def _is_in_range(size: float) -> bool:
    return _LEAST < size < _MOST


def _is_extreme(noise: float, distance: Value, grid: Grid) -> bool:
    """A faint noise does no harm far from the wall."""
    if not 0 < noise < math.inf or (_is_in_range(noise) and _is_in_range(noise * math.sqrt(grid.h))):
        return False
    return bool(noise > 1 or 0 < abs(distance) < max(_SPREADS * noise * math.sqrt(grid.span), _LEAST))


def _refusal(place: str, size: float) -> ValueError:
    return ValueError(
        f"the {place} has a scale of about {size:.0e}, whose square or higher power is beyond the range of "
        "floating-point numbers, so hits would be missed; change the units, so that the states and their bounds "
        "are nearer to 1"
    )


def _coarseness(name: str, value: float) -> ValueError:
    return ValueError(
        f"{name} starts at {value:.3g}, where floating-point numbers lie {np.spacing(abs(value)):.1g} apart. That is "
        "too coarse beside its noise to tell when a wall or a condition is met; take as the state the difference "
        f"between {name} and its start"
    )
