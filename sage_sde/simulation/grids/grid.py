"""The times of a run, in memory that does not grow with the number of regular steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...alerts import warn
from ...arguments import positive, real_array, time_interval, whole
from ...schemes.contract import Piece

#: A saved time within this share of a step of a grid point is that point.
_SNAP = 1e-9

#: But it never moves by more than this share of the way to its neighbours.
_SNAP_APART = 1e-3

#: A break must be as close as rounding allows, or a pulse shorter than that share would be lost.
_BREAK_SNAP = 8 * np.finfo(float).eps

_MAX_STEPS = 2**40


class Segment(NamedTuple):
    """Stretches of equal steps, as columns. From point ``first`` on, point i lies at origin + (i + shift) h."""

    first: np.ndarray
    origin: np.ndarray
    shift: np.ndarray
    h: np.ndarray


class Window(NamedTuple):
    """Some consecutive points: the time of each, its row in ``Grid.lengths``, and its place in the output or -1."""

    times: np.ndarray
    rows: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True)
class Grid:
    """
    ``count`` regular steps of length ``h``, the last of which may be shorter.

    ``save`` is ``"all"`` for the regular points, ``"end"``, ``"steps"`` for every point, or increasing times.
    ``breaks`` are the times at which a coefficient switches, each known to within its entry of ``blurs``, which is
    infinite for a pole. A saved time or a break that is no regular point splits its step in two.
    After ``halvings``, the points are those of the grid before, with each of its steps cut into equal parts.
    """

    start: float
    end: float
    h: float
    count: int
    save: str | tuple[float, ...] = "end"
    breaks: tuple[float, ...] = ()
    blurs: tuple[float, ...] = ()
    halvings: int = 0

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles hold cached layouts too, in another form.
        self.__dict__.update({field.name: state[field.name] for field in fields(self) if field.name in state})

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Each block of a run looks its grid up, which may have very many breaks."""
        return hash(tuple(self.__getstate__().values()))

    def with_steps(self, count: int) -> Grid:
        """Return the grid with the same interval, saved times and breaks, and ``count`` regular steps."""
        return replace(self, h=self.span / count, count=count, halvings=0)

    def halved(self, times: int = 1) -> Grid:
        """Return the grid with every step cut into ``2**times`` equal parts. It saves the same times."""
        return replace(self, h=self.h / 2**times, count=self.count << times, halvings=self.halvings + times)

    def saving_every_step(self) -> Grid:
        """Return the grid with the same steps that saves all its points."""
        return replace(self, save="steps", breaks=tuple(self.splits.tolist()), blurs=())

    def _regular(self, steps: Any) -> Any:
        return self.start + steps * (self.h * 2**self.halvings)

    def _place(self, times: np.ndarray, tolerance: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the regular point at or before each time, and whether the time is that point."""
        count, shares = self.count >> self.halvings, (times - self.start) / (self.h * 2**self.halvings)
        nearest, is_end = np.rint(shares), abs(times - self.end) <= tolerance
        is_point = (nearest < count) & (abs(times - self._regular(nearest)) <= tolerance)
        before = np.minimum(nearest - (times < self._regular(nearest)), count - 1)
        return np.where(is_end, count, np.where(is_point, nearest, before)).astype(np.int64), is_end | is_point

    def _place_saved(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Times on a scale of logarithms are all near the start, and yet far from it and from each other."""
        times = times.clip(self.start, self.end)
        gaps = np.diff(times, prepend=self.start, append=math.inf)
        own = _SNAP_APART * np.minimum(gaps[:-1], gaps[1:]) + self._break_tolerance(times)
        return self._place(times, np.minimum(own, _rounding(self.start, self.end, self.h * 2**self.halvings)))

    def _break_tolerance(self, times: np.ndarray) -> np.ndarray:
        return _BREAK_SNAP * np.maximum(abs(times), abs(self.start))

    @cached_property
    def _listed(self) -> np.ndarray:
        return np.array(() if isinstance(self.save, str) else self.save, dtype=float)

    @cached_property
    def splits(self) -> np.ndarray:
        """The saved times and the breaks that are no regular points."""
        if not self.breaks and isinstance(self.save, str):
            return np.empty(0)
        saved, breaks = self._listed[~self._place_saved(self._listed)[1]], np.array(self.breaks)
        tolerance = self._break_tolerance(breaks)
        is_saved = saved.searchsorted(breaks - tolerance) < saved.searchsorted(breaks + tolerance, "right")
        return np.union1d(saved, breaks[~(is_saved | self._place(breaks, tolerance)[1])])

    @cached_property
    def _segments(self) -> Segment:
        """The segments, the last being the end point alone."""
        count, parts = self.count >> self.halvings, 2**self.halvings
        is_short = abs(self._regular(count) - self.end) > _rounding(self.start, self.end, self.h * parts)
        if is_short or self.breaks or len(self.splits):
            first, origin, shift, h = self._uneven_segments(count, is_short)
            return Segment(first * parts, origin, shift * parts, h / parts)
        columns = (0, self.count), (self.start, self.end), (0, -self.count), (self.h, self.h)
        return Segment(*map(np.array, columns))

    def _uneven_segments(self, count: int, is_short: bool) -> Segment:
        splits, breaks = self.splits, np.array(self.breaks)
        split_steps = self._place(splits, -1.0)[0]
        uneven = np.union1d(split_steps, np.array([count - 1] * is_short, dtype=np.int64))
        at_breaks = self._place(breaks, self._break_tolerance(breaks))[0]
        points = np.unique(np.concatenate([[0, count], uneven, uneven + 1, at_breaks]))
        first = np.concatenate([points + split_steps.searchsorted(points), split_steps + 1 + np.arange(len(splits))])
        order = first.argsort()
        first, steps = first[order], np.concatenate([points, split_steps])[order]
        times = np.concatenate([self._regular(points[:-1]), [self.end], splits])[order]
        is_regular, h = ~np.isin(steps, uneven) & (steps < count), self.h * 2**self.halvings
        lengths = np.where(is_regular, h, np.append(np.diff(times), h))
        return Segment(first, np.where(is_regular, self.start, times), np.where(is_regular, steps, 0) - first, lengths)

    @cached_property
    def steps(self) -> int:
        """The number of steps, the split ones counted in pieces."""
        return int(self._segments.first[-1])

    @property
    def span(self) -> float:
        """The length of the interval."""
        return self.end - self.start

    @property
    def is_uniform(self) -> bool:
        """Whether all steps have the length ``h``."""
        return self.steps == self.count and bool(np.all(self.lengths == self.h))

    @property
    def lengths(self) -> np.ndarray:
        """The length of the steps of each segment."""
        return self._segments.h[:-1]

    @cached_property
    def pieces(self) -> Piece:
        """The breaks on either side of each segment, as columns."""
        first, origin, shift, h = (column[:-1] for column in self._segments)
        if not self.blurs:
            return Piece(*(np.full(len(h), value) for value in Piece()))
        breaks, blurs = np.array([-np.inf, *self.breaks, np.inf]), np.array([0.0, *self.blurs, 0.0])
        after = breaks.searchsorted(origin + (first + shift + 0.5) * h)
        return Piece(breaks[after - 1], blurs[after - 1], breaks[after], blurs[after])

    @property
    def first_time(self) -> float:
        """The first time at which a coefficient is evaluated: the start, unless there is a break at it."""
        if self.breaks[:1] != (self.start,):
            return self.start
        return self.start + (self.blurs[0] if self.blurs[0] < math.inf else float(self.lengths[0]) / 2)

    @cached_property
    def saved_count(self) -> int:
        """The number of saved times."""
        if isinstance(self.save, str):
            return {"all": self.count >> self.halvings, "steps": self.steps, "end": 0}[self.save] + 1
        return len(self.save)

    @property
    def _saves_every_point(self) -> bool:
        return isinstance(self.save, str) and self.saved_count == self.steps + 1

    def saved_indices(self) -> np.ndarray:
        """Return the indices of the saved points."""
        return np.arange(self.steps + 1) if self._saves_every_point else self._saved_indices

    @cached_property
    def _saved_indices(self) -> np.ndarray:
        if self.save == "end":
            return np.array([self.steps])
        split_steps = self._place(self.splits, -1.0)[0]
        if self.save == "all":
            points = np.arange(self.saved_count)
            return (points + split_steps.searchsorted(points)) << self.halvings
        steps, is_point = self._place_saved(self._listed)
        indices = steps + np.where(
            is_point, split_steps.searchsorted(steps), self.splits.searchsorted(self._listed) + 1
        )
        if np.any(np.diff(indices) == 0):
            raise ValueError("save holds two times that differ only by rounding; keep one")
        return indices << self.halvings

    def saved_times(self) -> np.ndarray:
        """Return the saved times."""
        if self._saves_every_point and self.steps <= _MOST_KEPT_STEPS:
            return self.window(0, self.steps).times.copy()
        return self._times_of_saved_points() if isinstance(self.save, str) else self._listed.copy()

    @cached_property
    def reached_times(self) -> np.ndarray:
        """The saved times as the steps reach them, which may differ by rounding from those that were asked for."""
        return self._times_of_saved_points()

    def _times_of_saved_points(self) -> np.ndarray:
        if self._saves_every_point:
            return self.times()
        return self.times_at(self._saved_indices, self.segment_of(self._saved_indices))

    def times(self, first: int = 0, last: int | None = None) -> np.ndarray:
        """Return the times of the points from ``first`` to ``last``, both included."""
        return self._times_and_rows(first, self.steps if last is None else last)[0]

    def segment_of(self, points: Any) -> np.ndarray:
        """Return the segment in which each of some points lies."""
        return self._segments.first.searchsorted(points, "right") - 1

    def times_at(self, points: np.ndarray, segment: Any) -> np.ndarray:
        """Return the times of some points, given their segments."""
        _, origin, shift, h = self._segments
        times = np.add(points, shift[segment], dtype=float)
        times *= h[segment]
        times += origin[segment]
        return times

    def _times_and_rows(self, first: int, last: int) -> tuple[np.ndarray, Any]:
        """Return the times, and the segment of each point or the one that they share. The end counts to the last."""
        starts = self._segments.first[:-1]
        low, high = starts.searchsorted([first, last], "right").tolist()
        segment: Any = low - 1
        if low < high:
            edges = np.concatenate([[first], starts[low:high], [last + 1]])
            segment = np.arange(low - 1, high).repeat(edges[1:] - edges[:-1])
        times = self.times_at(np.arange(first, last + 1), segment)
        if last == self.steps:
            times[-1] = self.end
        return times, segment

    def window(self, first: int, last: int) -> Window:
        """Return the points from ``first`` to ``last``. The first is saved only if it starts the run."""
        is_whole = first == 0 and last == self.steps <= _MOST_KEPT_STEPS
        return (_kept_window if is_whole else Grid._window)(self, first, last)

    def _window(self, first: int, last: int) -> Window:
        (times, segment), points = self._times_and_rows(first, last), np.arange(first, last + 1, dtype=np.int64)
        rows = np.empty_like(points)
        rows[:] = segment
        if self._saves_every_point:
            slots = points
        else:
            saved = self._saved_indices
            low, high = saved.searchsorted([first, last + 1])
            slots = np.full(len(rows), -1, dtype=np.int64)
            slots[saved[low:high] - first] = np.arange(low, high)
        if first:
            slots[0] = -1
        return Window(times, rows, slots)


#: A grid works out its layout once, so calls in a loop share one.
_kept_grid = lru_cache(maxsize=8)(Grid)

#: The blocks of a run share their window, as do calls in a loop, so nobody may write to one.
_kept_window, _MOST_KEPT_STEPS = lru_cache(maxsize=8)(Grid._window), 2**14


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
        if (h := positive(dt, "dt")) > (end - start) * (1 + _SNAP):
            warn(f"dt is {h:g}, longer than the interval ({start:g}, {end:g}), so it is one step; did you mean steps=?")
        h = min(h, end - start)
        share = min((end - start) / h, 2 * _MAX_STEPS)
        divides = abs(round(share) * h - (end - start)) <= _rounding(start, end, h)
        count = round(share) if divides else math.ceil(share)
        h = (end - start) / count if divides else h
    if count > _MAX_STEPS or h < 64 * math.ulp(max(abs(start), abs(end))):
        raise ValueError(f"the steps are too short to tell their times apart on ({start}, {end}); take fewer")
    return _kept_grid(start, end, h, count, _read_save(save, start, end, _rounding(start, end, h)))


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
