"""Refuse units in which the test for a hit between grid points, which squares lengths, would overflow or underflow."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...codegen.graph import Value
from ...schemes.contract import Entries
from ...simulation.grids.grid import Grid
from ...simulation.stepping.boundaries import gap
from ...simulation.stepping.system import BoundSystem, System

#: The squares of numbers between these are doubles with enough digits.
_LEAST, _MOST = 1e-157, 1e153

#: The square of this is not yet 0.
_LEAST_DIVISOR = 1e-161

#: No path goes so many spreads of its noise.
_SPREADS = 40.0


def require_workable_scales(system: System, names: Sequence[str], p: np.ndarray, grid: Grid, x: np.ndarray) -> None:
    """Check each absorbing wall and face, as a path sees it from the start ``x``."""
    walls, faces = [wall for wall in system.walls if wall.kind == "absorb"], system.region.faces_that("absorb")
    if not (walls or faces):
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
        for face in faces:
            noise = _noise(bound, G, face.gradient(t, x, p))
            if _is_extreme(noise, face.level_at(t, x, p), grid):
                raise _refusal(f"face {face.text}", noise)
            if face.slopes.reads("x"):  # the slopes of a ratio hold the square of its divisor
                size = max(max(abs(x[r]), _noise(bound, G, {r: 1.0})) for r in face.states)
                if noise and (size > _MOST or 0 < size < _LEAST_DIVISOR):
                    raise _refusal(f"face {face.text}", size)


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
