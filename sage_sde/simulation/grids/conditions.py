"""Put more points into a grid whose steps are too long for the way in which the condition of an event moves in time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from .grid import Grid

#: On nine steps in ten, a level must keep to its chord within this share of its range. Switches spoil the tenth.
_BEND, _MOST_STEPS = 0.03, 90

_PROBES, _MOST_POINTS = 200, 2**17

#: Irrational steps, which no period is in time with.
_GOLDEN, _SILVER = 0.6180339887498949, 0.41421356237309515


def points_for_conditions(grid: Grid, levels: Sequence[Program], p: np.ndarray, x0: np.ndarray, h: float) -> np.ndarray:
    """Return even times between which the ``levels`` at ``x0`` are nearly straight; none if they are over ``h``."""
    moving, step = [level for level in levels if level.reads("t")], h
    while any(_is_bent(level, grid, p, x0, step) for level in moving) and 2 * grid.span <= _MOST_POINTS * step:
        step /= 2
    return np.arange(grid.start + step, grid.end - step / 2, step) if step < h else np.empty(0)


def _is_bent(level: Program, grid: Grid, p: np.ndarray, x0: np.ndarray, h: float) -> bool:
    scatter = np.arange(_PROBES)
    starts, shares = grid.start + scatter * _GOLDEN % 1 * (grid.span - h), 0.3 + 0.4 * (scatter * _SILVER % 1)
    with np.errstate(all="ignore"):
        values = evaluate(level, t=[np.array([starts, starts + shares * h, starts + h])], x=x0, p=p)[0]
        first, inner, last = values
        bend = np.percentile(abs(inner - first - shares * (last - first)), _MOST_STEPS)
        return bool(bend > _BEND * np.ptp(values) + 1e-12 * abs(values).max())
