"""
Refuse scales at which doubles cannot tell when a noisy path hits something.

The test for a hit between grid points squares lengths, which may overflow or underflow. And a state far from 0 moves
in *grains*, the gaps between doubles there, which must be fine beside its noise.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...codegen.graph import Value
from ...codegen.numpy_source import evaluate
from ...schemes.contract import Entries
from ...simulation.grids.grid import Grid
from ...simulation.stepping.boundaries import gap
from ...simulation.stepping.firing.edges import Reading
from ...simulation.stepping.rules import Edge
from ...simulation.stepping.system import BoundSystem, System

#: The squares of numbers between these are doubles with enough digits.
_LEAST, _MOST = 1e-157, 1e153

#: The square of this is not yet 0.
_LEAST_DIVISOR = 1e-161

#: No path goes so many spreads of its noise.
_SPREADS = 40.0

#: A grain of this share of the noise of a step adds a thousandth to its variance.
_OF_STEP = 0.1

#: A leap is found to within a few grains, so they must be below this share of the noise of the whole interval.
_OF_SPAN = 5e-4


def require_workable_scales(system: System, names: Sequence[str], p: np.ndarray, grid: Grid, x: np.ndarray) -> None:
    """Check each absorbing wall and face, and each condition, as a path sees it from the start ``x``."""
    walls, faces = [wall for wall in system.walls if wall.kind == "absorb"], system.region.faces_that("absorb")
    if not (walls or faces or system.firings.edges):
        return
    bound, t = BoundSystem(system, p), np.float64(grid.first_time)
    with np.errstate(all="ignore"):
        G = bound.diffusion(t, x)
        for wall in walls:
            level, across = bound.levels[wall], {wall.state: 1.0}
            noise, distance = _noise(bound, G, across), gap(wall, level, x)
            if _is_extreme(noise, distance, grid):
                on_wall = x.copy()
                on_wall[wall.state] = level
                if _is_extreme(_noise(bound, bound.diffusion(t, on_wall), across), distance, grid):
                    raise _refusal(f"wall of {names[wall.state]}", noise)
            _require_fine_grains(names, x, across, noise, distance, grid)
        for edge in system.firings.edges.values():
            _check_edge(edge, bound, G, names, x, grid)
        for face in faces:
            noise = _noise(bound, G, face.gradient(t, x, p))
            if _is_extreme(noise, face.level_at(t, x, p), grid):
                raise _refusal(f"face {face.text}", noise)
            _require_fine_grains(names, x, face.gradient(t, x, p), noise, face.level_at(t, x, p), grid)
            if face.slopes.reads("x"):  # the slopes of a ratio hold the square of its divisor
                size = max(max(abs(x[r]), _noise(bound, G, {r: 1.0})) for r in face.states)
                if noise and (size > _MOST or 0 < size < _LEAST_DIVISOR):
                    raise _refusal(f"face {face.text}", size)


def _check_edge(edge: Edge, bound: BoundSystem, G: Entries, names: Sequence[str], x: np.ndarray, grid: Grid) -> None:
    """A level that leaps tells no distance. It counts as near unless the drift outruns the noise."""
    t = np.float64(grid.first_time)
    if edge.may_break:
        for r in edge.states:
            spread, grain = _noise(bound, G, {r: 1.0}) * math.sqrt(grid.span), np.spacing(abs(x[r]))
            if _OF_SPAN * spread < grain < spread and abs(bound.drift(t, x)[r]) * grid.span < _SPREADS * spread:
                raise _coarseness(names[r], x[r])
    reading = Reading(edge, bound, t, x)
    distance = reading.level % evaluate(edge.period, t=[t], x=x, p=bound.p)[0] if edge.period else reading.level
    _require_fine_grains(names, x, reading.direction, _noise(bound, G, reading.direction), distance, grid)


def _require_fine_grains(
    names: Sequence[str], x: np.ndarray, direction: Mapping[int, Value], noise: float, distance: Value, grid: Grid
) -> None:
    grains = {r: abs(slope) * np.spacing(abs(x[r])) for r, slope in direction.items()}
    if 0 < abs(distance) < _SPREADS * noise * math.sqrt(grid.span):
        r = max(grains, key=grains.__getitem__)
        if grains[r] > _OF_STEP * noise * math.sqrt(grid.h):
            raise _coarseness(names[r], x[r])


def _coarseness(name: str, value: float) -> ValueError:
    return ValueError(
        f"{name} starts at {value:.3g}, where floating-point numbers lie {np.spacing(abs(value)):.1g} apart. That is "
        "too coarse beside its noise to tell when a wall or a condition is met; take as the state the difference "
        f"between {name} and its start"
    )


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
        f"the absorbing {place} has a scale of about {size:.0e}, whose square is beyond the range of floating-point "
        "numbers, so hits would be missed; change the units, so that the states and their bounds are nearer to 1"
    )
