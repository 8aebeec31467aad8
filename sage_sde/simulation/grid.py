"""The times of a run, in memory that does not grow with the number of steps."""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..arguments import positive, real_array, time_interval, whole

#: A time within this share of a step of a grid point is that point.
_SNAP = 1e-9
_MAX_STEPS = 2**40


class Segment(NamedTuple):
    """Equal steps from point ``first`` on: point i lies at origin + (i + shift) h."""

    first: int
    origin: float
    shift: int
    h: float


class Window(NamedTuple):
    """Some consecutive points: the time of each, its row in ``Grid.lengths``, and its place in the output or -1."""

    times: np.ndarray
    rows: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True)
class Grid:
    """
    ``count`` steps of length ``h``, the last of which may be shorter.

    ``save`` is ``"all"``, ``"end"``, or increasing times; one that is no grid point splits its step in two.
    """

    start: float
    end: float
    h: float
    count: int
    save: str | tuple[float, ...] = "end"

    @cached_property
    def _layout(self) -> tuple[list[Segment], np.ndarray]:
        """The segments, the last being the end point alone; and the indices of the points in a list of times."""
        listed = () if isinstance(self.save, str) else self.save
        places = [self._place(time) for time in listed]
        inside: dict[int, list[float]] = (
            {} if self._place(self._regular(self.count)) == (self.count, True) else {self.count - 1: []}
        )
        indices, added = [], 0
        for time, (step, is_point) in zip(listed, places):
            if not is_point:
                inside.setdefault(step, []).append(time)
                added += 1
            indices.append(step + added)
        if len(set(indices)) < len(indices):
            raise ValueError("save holds two times that differ only by rounding; keep one")
        return self._segments(inside), np.array(indices, dtype=np.int64)

    def _segments(self, inside: dict[int, list[float]]) -> list[Segment]:
        segments, added = [Segment(0, self.start, 0, self.h)], 0
        for step in sorted(inside):
            points = [self._regular(step), *inside[step], min(self._regular(step + 1), self.end)]
            segments += [
                Segment(step + added + n, left, -(step + added + n), right - left)
                for n, (left, right) in enumerate(pairwise(points))
            ]
            added += len(inside[step])
            segments.append(Segment(step + 1 + added, self.start, -added, self.h))
        last = self.count + added
        return [*segments, Segment(last, self.end, -last, self.h)]

    def _regular(self, step: int) -> float:
        return self.start + step * self.h

    def _place(self, time: float) -> tuple[int, bool]:
        """Return the regular point at or before ``time``, and whether ``time`` is that point."""
        tolerance = _rounding(self.start, self.end, self.h)
        if abs(time - self.end) <= tolerance:
            return self.count, True
        nearest = round((time - self.start) / self.h)
        if nearest < self.count and abs(time - self._regular(nearest)) <= tolerance:
            return nearest, True
        return math.floor((time - self.start) / self.h), False

    @property
    def steps(self) -> int:
        """The number of steps, the split ones counted in pieces."""
        return self._layout[0][-1].first

    @property
    def span(self) -> float:
        """The length of the interval."""
        return self.end - self.start

    @property
    def is_uniform(self) -> bool:
        """Whether all steps have the length ``h``."""
        return len(self._layout[0]) == 2

    @cached_property
    def lengths(self) -> np.ndarray:
        """The distinct lengths of steps, in increasing order."""
        return np.array(sorted({segment.h for segment in self._layout[0]}))

    @property
    def saved_count(self) -> int:
        """The number of saved times."""
        return self.steps + 1 if self.save == "all" else 1 if self.save == "end" else len(self.save)

    def saved_indices(self) -> np.ndarray:
        """Return the indices of the saved points."""
        if isinstance(self.save, str):
            return np.arange(0 if self.save == "all" else self.steps, self.steps + 1)
        return self._layout[1]

    def saved_times(self) -> np.ndarray:
        """Return the saved times."""
        if isinstance(self.save, str):
            return self.times() if self.save == "all" else np.array([self.end])
        return np.array(self.save)

    @cached_property
    def reached_times(self) -> np.ndarray:
        """The saved times as the steps reach them, which may differ by rounding from those that were asked for."""
        if isinstance(self.save, str):
            return self.saved_times()
        return np.concatenate([self.times(index, index) for index in self.saved_indices().tolist()])

    def times(self, first: int = 0, last: int | None = None) -> np.ndarray:
        """Return the times of the points from ``first`` to ``last``, both included."""
        times = np.arange(first, (self.steps if last is None else last) + 1, dtype=float)
        for segment, piece in self._pieces(first, len(times)):
            part = times[piece]
            part += segment.shift
            part *= segment.h
            part += segment.origin
        return times

    def window(self, first: int, last: int) -> Window:
        """Return the points from ``first`` to ``last``. The first is saved only if it starts the run."""
        rows = np.zeros(last - first + 1, dtype=np.int64)
        if len(self.lengths) > 1:
            for segment, piece in self._pieces(first, len(rows)):
                rows[piece] = self.lengths.searchsorted(segment.h)
        if self.save == "all":
            slots = np.arange(first, last + 1, dtype=np.int64)
        else:
            saved = self.saved_indices()
            low, high = saved.searchsorted([first, last + 1])
            slots = np.full(len(rows), -1, dtype=np.int64)
            slots[saved[low:high] - first] = np.arange(low, high)
        if first:
            slots[0] = -1
        return Window(self.times(first, last), rows, slots)

    def _pieces(self, first: int, size: int) -> list[tuple[Segment, slice]]:
        segments = self._layout[0]
        low, high = (bisect_right(segments, point, key=lambda s: s.first) for point in (first, first + size - 1))
        chosen = segments[low - 1 : high]
        edges = [0, *(segment.first - first for segment in chosen[1:]), size]
        return [(segment, slice(left, right)) for segment, left, right in zip(chosen, edges, edges[1:])]


def _rounding(start: float, end: float, h: float) -> float:
    return _SNAP * h + 4 * math.ulp(max(abs(start), abs(end)))


def make_grid(interval: Any, steps: Any, dt: Any, save: Any = "end") -> Grid:
    """Return the grid for the arguments as the user typed them."""
    start, end = time_interval(interval)
    if (steps is None) == (dt is None):
        raise ValueError("give exactly one of steps and dt, such as steps=1000 or dt=1e-3")
    if steps is not None:
        count = whole(steps, "steps")
        h = (end - start) / min(count, 2 * _MAX_STEPS)
    else:
        h = min(positive(dt, "dt"), end - start)
        share = min((end - start) / h, 2 * _MAX_STEPS)
        divides = abs(round(share) * h - (end - start)) <= _rounding(start, end, h)
        count = round(share) if divides else math.ceil(share)
        h = (end - start) / count if divides else h
    if count > _MAX_STEPS or h < 64 * math.ulp(max(abs(start), abs(end))):
        raise ValueError(f"the steps are too short to tell their times apart on ({start}, {end}); take fewer")
    return Grid(start, end, h, count, _read_save(save, start, end, _rounding(start, end, h)))


def _read_save(save: Any, start: float, end: float, tolerance: float) -> str | tuple[float, ...]:
    if isinstance(save, str):
        if save not in ("all", "end"):
            raise ValueError(f"save must be 'all', 'end' or a list of times; got {save!r}")
        return save
    times = np.atleast_1d(real_array(save, "save"))
    if times.ndim != 1 or not len(times) or np.any(np.diff(times) <= 0):
        raise ValueError("save must be a flat, non-empty list of times in increasing order, none twice")
    if times[0] < start - tolerance or times[-1] > end + tolerance:
        raise ValueError(f"save runs from {times[0]} to {times[-1]}, outside the interval ({start}, {end})")
    return tuple(times.tolist())
