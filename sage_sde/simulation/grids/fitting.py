"""Fit a grid to what the coefficients do in time, and refuse times at which there is no solution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain

import numpy as np

from ...codegen.arithmetic import Lazy
from ...codegen.intervals import Interval, enclose
from ...codegen.program import Program, parameters_read
from ..stepping.system import System
from ..stepping.walker import Walker
from .conditions import points_for_conditions
from .grid import Grid
from .poles import Rates, approach
from .pulses import breaks_around_pulses, signals_of
from .switches import find_breaks, sides_of

_FAR = np.float64(1e30)

#: Only so many are looked at, from the start on.
_MAX_POLES, _MAX_PIECES = 1000, 10_000

_sides_of, _signals_of = lru_cache(maxsize=128)(sides_of), lru_cache(maxsize=128)(signals_of)


def fitted(grid: Grid, walker: Walker, programs: tuple[Program, ...], p: np.ndarray, x0: np.ndarray) -> Grid:
    """Return ``grid`` with breaks where the ``programs`` of a walker switch, and with short steps beside poles."""
    if not any(_sides_of(programs)):
        return grid
    slack, stages = 8 * math.ulp(max(abs(grid.start), abs(grid.end))), walker.method._stage_times
    reach = grid.start + min(0.0, *stages) * grid.h - slack, grid.end + (max(1.0, *stages) - 1) * grid.h + slack
    times, blurs = _breaks(
        programs, parameters_read(chain(*_sides_of(programs)), p), (grid.start, grid.end), reach, grid.count
    )
    if not len(times):
        return grid
    blurs, approaches, rates = blurs.copy(), [], Rates(walker, p, x0)
    edges = np.concatenate([[grid.start], times, [grid.end]])
    for n in np.flatnonzero(np.isinf(blurs))[:_MAX_POLES]:
        sides = [approach(rates, times[n], edge - times[n], grid) for edge in edges[[n, n + 2]] if edge != times[n]]
        approaches += [side.breaks for side in sides]
        blurs[n] = max((side.margin for side in sides if side.margin), default=math.inf)
    return with_more(_with_breaks(grid, times.tobytes(), blurs.tobytes()), approaches)


@lru_cache(maxsize=4)
def _with_breaks(grid: Grid, times: bytes, blurs: bytes) -> Grid:
    """Calls in a loop share the grid, and so its layout, which takes long where a table has many jumps."""
    return replace(grid, breaks=tuple(np.frombuffer(times).tolist()), blurs=tuple(np.frombuffer(blurs).tolist()))


def with_pulses_resolved(grid: Grid, programs: tuple[Program, ...], p: np.ndarray, h: float) -> Grid:
    """Return a fitted grid with breaks around the smooth pulses that steps of ``h`` would miss."""
    if not _signals_of(programs) or len(grid.breaks) > _MAX_PIECES:
        return grid
    return with_more(
        grid,
        _pulses(
            programs, parameters_read(_signals_of(programs), p), (grid.start, grid.end), grid.breaks, grid.blurs, h
        ),
    )


def with_conditions_resolved(grid: Grid, system: System, p: np.ndarray, x0: np.ndarray, h: float) -> Grid:
    """Return a fitted grid with more breaks, if steps of ``h`` would miss how an event's condition moves in time."""
    levels = [condition.level for condition in system.firings.conditions.values()]
    return with_more(grid, [points_for_conditions(grid, levels, p, x0, h)]) if levels else grid


@lru_cache(maxsize=32)
def _pulses(
    programs: tuple[Program, ...],
    p: bytes,
    interval: tuple[float, float],
    breaks: tuple[float, ...],
    blurs: tuple[float, ...],
    h: float,
) -> list[np.ndarray]:
    edges, margins = np.array([interval[0], *breaks, interval[1]]), np.minimum([0.0, *blurs, 0.0], h / 2)
    low, high = (edges + margins)[:-1], (edges - margins)[1:]
    pieces = Interval(low[low < high], high[low < high])
    signals = _signals_of(programs) if len(pieces.low) else ()
    return [breaks_around_pulses(signal, np.frombuffer(p), pieces, h) for signal in signals]


def with_more(grid: Grid, more: Sequence[np.ndarray]) -> Grid:
    """Return the grid with further breaks, at which nothing switches."""
    if not (count := sum(map(len, more))):
        return grid
    times, order = np.unique(np.concatenate([grid.breaks, *more]), return_index=True)
    return replace(
        grid, breaks=tuple(times.tolist()), blurs=tuple(np.append(grid.blurs, np.zeros(count))[order].tolist())
    )


@lru_cache(maxsize=32)
def _breaks(
    programs: tuple[Program, ...], p: bytes, interval: tuple[float, float], reach: tuple[float, float], steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the breaks in the interval. One that only stages beyond its ends would meet stands at that end."""
    found, widths = find_breaks(_sides_of(programs), np.frombuffer(p), *reach, steps)
    slack = np.where(np.isinf(widths), 64 * np.spacing(abs(found)), widths)
    is_beyond = (found + slack < interval[0]) | (found - slack > interval[1])
    moved = np.where(
        found - slack <= interval[0], interval[0], np.where(found + slack >= interval[1], interval[1], found)
    )
    times, position = np.unique(moved, return_inverse=True)
    blurs = np.zeros(len(times))
    np.maximum.at(blurs, position, np.where(is_beyond, 0.0, widths + abs(moved - found)))
    return times, blurs


def require_no_gap(grid: Grid, system: System, p: np.ndarray) -> None:
    """Refuse a piece of a fitted grid on which a coefficient is undefined, whatever the state."""
    edges = np.union1d(grid.breaks[:_MAX_PIECES], [grid.start, grid.end])
    middles, anything = (edges[1:] + edges[:-1]) / 2, Lazy(lambda _: Interval(-_FAR, _FAR))
    is_missing = np.zeros(len(middles), dtype=bool)
    for program in (system.drift, system.diffusion.program):
        for value in enclose(program, t=[Interval(middles, middles)], p=p, x=anything):
            is_missing |= np.isnan(value.low) & np.isnan(value.high)
    if is_missing.any():
        n = is_missing.argmax()
        raise ValueError(
            f"a coefficient has no value for t between {edges[n]:.6g} and {edges[n + 1]:.6g}: look for a gap "
            "between the pieces of piecewise. Define it there, or shorten the interval"
        )
