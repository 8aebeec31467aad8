"""Send each transition the cheapest way that is accurate for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ...forward.axes import ABSORB, Axis
from ...forward.field import Field
from ...forward.meshes import Mesh, extrapolated
from ...forward.timeline import Timeline
from ..contract import Transitions
from .courses import Courses, are_swept
from .lattice import Unfit, lattice
from .modes import Modes, Stationary
from .series import DEGREES, Series
from .swept import SweptWindows
from .windows import Windows

#: The error of the sum that is aimed at.
AIM = 0.006

#: Gaps within this factor share a mesh.
_LIKE_GAPS = 16.0

#: Windows serve parameters that sweep a transition up to so many standard deviations further.
_MOST_SHIFT = 2.5

_MOST_NODES_FOR_MODES, _HIGHEST_LEVEL = 2500, 8

#: The nodes times the steps that the windows of one call may take: some tenths of a second, and more for many rows.
_WORK, _WORK_FOR_ROW = 3e6, 2e4


_Maker = Callable[[np.ndarray, int], Modes | Windows | Stationary]


class _Levels(NamedTuple):
    """The limit of a way on successive levels of a mesh."""

    mesh: Mesh
    ways: list[Modes | Windows | Stationary]
    chosen: np.ndarray | slice = slice(None)

    def solve(self, field: Field) -> np.ndarray:
        return extrapolated(*(way.solve(field) for way in self.ways))[self.chosen]

    def residuals(self, field: Field) -> np.ndarray:
        return self.ways[-1].residuals(field)[self.chosen]


def _limit(levels: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the limit of the last three levels, and its error. In theory that falls 16 or 64 times a level."""
    values = extrapolated(*levels[-3:])
    is_settled = abs(levels[-1] - levels[-2]) < 0.03  # else the steps in time, which converge more slowly, may lead
    errors = (values - extrapolated(*levels[-4:-1])) / np.where(is_settled, 12, 1.5)
    errors = np.where(np.isfinite(errors), errors, values - levels[-1])
    return values, np.where(np.isfinite(errors), errors, math.inf)


class _Share(NamedTuple):
    """Some transitions, and the way that they go."""

    rows: np.ndarray
    way: Series | _Levels


def total_error(errors: np.ndarray) -> float:
    """Errors of both signs cancel in a sum, but no more is trusted to that than to chance."""
    return float(abs(errors.sum()) + np.sqrt(errors @ errors))


class Plan:
    """The ways of all transitions, chosen for one ``field``, with the terms that they give there and their error."""

    def __init__(self, field: Field, data: Transitions, timeline: Timeline, times: np.ndarray) -> None:
        self.field, self.timeline, self._times, self._x, axis = field, timeline, times, data.target, field.axes[0]
        self._rows = np.array([data.start, data.end, axis.coordinate(data.source), axis.coordinate(data.target)])
        self._gap = np.where(np.isnan(data.source), math.inf, data.end - data.start)
        self._settled, is_open, self._is_kept = _settled(axis, data)
        self._shares: list[_Share] = []
        self._values, self._errors = np.full(len(self._gap), math.nan), np.zeros(len(self._gap))
        self._series_error, self._work_left = 0.0, _WORK + _WORK_FOR_ROW * len(self._gap)
        rows = self._open = np.flatnonzero(is_open)
        is_plain = np.isfinite(self._gap) & ~self._is_kept
        if not field.reads_time:
            rows = np.setdiff1d(rows, self._take_series(rows[is_plain[rows]]))
        on_wall = np.isinf(self._rows[2:, rows]).any(axis=0)  # these need a mesh that reaches much further
        self._is_swept = np.zeros(len(self._gap), bool)
        if field.reads_time and len(rows):
            self._is_swept[rows] = are_swept(field, self._rows[:, rows], timeline)
        for group in (*self._like_meshes(rows[~on_wall]), *self._like_meshes(rows[on_wall])):
            with suppress(Unfit):
                self._take_meshed(group)
        if not field.reads_time and len(rows := rows[np.isnan(self._values[rows]) & is_plain[rows]]):
            self._take_series(rows, is_last=True)
        self.error = total_error(self._errors[np.isfinite(self._values)]) + self._series_error
        self.first_terms = self._in_states(field, self._values)

    def follows(self, field: Field, share: float = 1.0) -> bool:
        """Tell whether the windows still lie along the transitions that another field sweeps, within a share."""
        if not field.reads_time or not len(self._open):
            return True
        rows = self._rows[:, self._open]
        rows = rows[:, self._is_swept[self._open] | are_swept(field, rows, self.timeline)]
        if not rows.size:
            return True
        try:
            held, new = (Courses(own, rows, self.timeline) for own in (self.field, field))
        except Unfit:
            return True
        return not held.shift_to(new) > share * _MOST_SHIFT

    def _take_series(self, rows: np.ndarray, *, is_last: bool = False) -> np.ndarray:
        """Give the series the transitions that it is good for, or else fair as a last resort, and return those."""
        field, axis = self.field, self.field.axes[0]
        u = self._rows[2:, rows]
        spread = np.sqrt(2 * field.along(0, 0.0, [u])[1] * self._gap[rows])
        is_clear = np.isfinite(u + spread).all(axis=0) & (axis.is_plain | (spread < 1).all(axis=0))
        for place in (*axis.limits, *axis.pins_within(*axis.limits)):
            is_clear &= ((u - place) / spread).prod(axis=0) > 9
        if not is_clear.any():
            return rows[:0]
        rows, u, spread = rows[is_clear], u[:, is_clear], spread[:, is_clear]
        ends = max((u - 2.5 * spread).min(), axis.limits[0]), min((u + 2.5 * spread).max(), axis.limits[1])
        resolved = (n for n in DEGREES if Series(u[:, :1], self._gap[:1], ends, n).is_resolved(field))
        if (degree := next(resolved, None)) is None:
            return rows[:0]
        series = Series(u, self._gap[rows], ends, degree)
        values, errors = series.solve(field)
        # The error is the size of terms that are summed, so what is left out is some way smaller.
        order = errors.argsort()
        good = (
            np.flatnonzero(errors < 0.01 * abs(values))
            if is_last
            else np.sort(order[np.cumsum(errors[order]) < 2 * AIM])
        )
        is_even = not is_last and self._gap[rows].max() < 2 * self._gap[rows].min()
        if len(good) <= len(rows) * 0.7 * is_even:  # a mesh is then needed in any case, and the rest cost it little
            return rows[:0]
        series = series if len(good) == len(rows) else Series(u[:, good], self._gap[rows[good]], ends, degree)
        self._shares.append(_Share(rows[good], series))
        self._values[rows[good]] = values[good]
        self._series_error += float(errors[good].sum() / 2)
        return rows[good]

    def _like_meshes(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        for own in (rows[self._is_swept[rows]], rows[~self._is_swept[rows]]):
            yield from _like_gaps(own, self._gap)

    def _mesh(self, field: Field, rows: np.ndarray) -> Mesh:
        u, gaps = self._rows[2:, rows].clip(*field.axes[0].limits), self._gap[rows]
        times, is_swept = self._times, bool(self._is_swept[rows[0]])
        if self._is_swept.any():  # times within other transitions may fall on a pulse that these never feel
            picks, shares = np.divmod((np.arange(18) + 0.382) * len(rows) / 18, 1)
            times = self._rows[0, rows[picks.astype(int)]] + shares * gaps[picks.astype(int)]
        if is_swept:
            u = np.append(u, Courses(field, self._rows[:, rows], self.timeline).visited())
        return lattice(field, u[np.isfinite(u)], (gaps.min(), gaps.max()), times, is_swept)

    def _on(self, mesh: Mesh, rows: np.ndarray) -> np.ndarray:
        """Return the table of some transitions, with the readings beyond the mesh moved onto its ends."""
        table = self._rows[:, rows]
        table[2:] = np.clip(table[2:], mesh.base[0], mesh.base[-1])
        table[3] = np.where(self._is_kept[rows], np.where(table[3] == mesh.base[0], -math.inf, math.inf), table[3])
        return table

    def _windows(self, field: Field, mesh: Mesh, rows: np.ndarray, level: int) -> Windows:
        """Return windows, as long as the work that one call may do lasts."""
        kind = SweptWindows if self._is_swept[rows[0]] else Windows
        windows = kind(field, mesh, level, self._on(mesh, rows), self.timeline)
        if not windows.work <= self._work_left:
            raise Unfit
        self._work_left -= windows.work
        return windows

    def _take_meshed(self, rows: np.ndarray) -> None:
        mesh = self._mesh(self.field, rows)

        def modes(rows: np.ndarray, level: int) -> Modes:
            return Modes(mesh, level, self._on(mesh, rows)[2:], self._gap[rows])

        if math.isinf(self._gap[rows[0]]):
            self._climb(mesh, rows, lambda rows, level: Stationary(mesh, level, self._on(mesh, rows)[3]))
            return
        if not self.field.reads_time and (highest := int(math.log2(_MOST_NODES_FOR_MODES / mesh.cells))) >= 2:
            is_kept = self._is_kept[rows]
            rows = np.concatenate([self._sift(mesh, rows[~is_kept], modes, highest), rows[is_kept]])
        for group in self._like_steps(self.field, mesh, rows):
            self._climb(mesh, group, partial(self._windows, self.field, mesh))

    def _like_steps(self, field: Field, mesh: Mesh, rows: np.ndarray) -> list[np.ndarray]:
        """Part transitions by the steps that they need, since all windows of one system take the same."""
        if not len(rows) or self._is_swept[rows[0]]:
            return [rows] if len(rows) else []
        classes = np.floor(np.log2(Windows(field, mesh, 0, self._on(mesh, rows), self.timeline).steps))
        return [rows[classes == each] for each in np.unique(classes)]

    def _allowed(self, rows: np.ndarray) -> float:
        return AIM * (0.1 + 0.7 * math.sqrt(len(rows) / len(self._gap)))

    def _sift(self, mesh: Mesh, rows: np.ndarray, make: _Maker, highest: int) -> np.ndarray:
        """Give one level of a way all transitions that it is good for, and return the few others."""
        ways, levels = [], []
        for level in range(highest + 1 if len(rows) else 0):
            ways.append(make(rows, level))
            levels.append(ways[-1].solve(self.field))
            if level >= 2:
                values, errors = _limit(levels)
                is_good = _within(errors, self._allowed(rows)) | (total_error(errors) < 1.6 * self._allowed(rows))
                if level == highest or (~is_good & np.isfinite(levels[-1])).sum() <= min(len(rows) / 300, 10):
                    self._hold(rows[is_good], _Levels(mesh, ways[-3:], is_good), values[is_good], errors[is_good])
                    return rows[~is_good]
        return rows

    def _climb(self, mesh: Mesh, rows: np.ndarray, make: _Maker) -> None:
        """Give each transition the first level of a way that is good for it, or else the last that can be had."""
        levels: list[np.ndarray] = []

        def hold(rows: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
            left, self._work_left = self._work_left, math.inf  # this work has been counted already
            if len(rows):
                self._hold(rows, _Levels(mesh, [make(rows, len(levels) - n) for n in (3, 2, 1)]), values, errors)
            self._work_left = left

        with suppress(Unfit):
            while len(rows) and len(levels) <= _HIGHEST_LEVEL:
                levels.append(make(rows, len(levels)).solve(self.field))
                if len(levels) >= 3:
                    values, errors = _limit(levels)
                    is_good = _within(errors, self._allowed(rows)) | ~np.isfinite(levels[-3:]).any(axis=0)
                    hold(rows[is_good], values[is_good], errors[is_good])
                    rows, levels = rows[~is_good], [each[~is_good] for each in levels]
        if len(levels) >= 3:
            hold(rows, *_limit(levels))

    def _hold(self, rows: np.ndarray, way: _Levels, values: np.ndarray, errors: np.ndarray) -> None:
        if len(rows):
            self._shares.append(_Share(rows, way))
            self._values[rows], self._errors[rows] = values + self._to_density(self.field, way.mesh, rows), errors

    def _to_density(self, field: Field, mesh: Mesh, rows: np.ndarray) -> np.ndarray:
        """Return the logarithm of 1/D, and of the power by which D times the density goes on beyond the mesh."""
        start, end, _, target = self._rows[:, rows]
        times = self.timeline.within(start, end - start, 1) if field.reads_time else 0.0
        drift, D = field.along(0, times, [target])
        beyond = target - np.clip(target, mesh.base[0], mesh.base[-1])
        return np.where(self._is_kept[rows], 0.0, drift / D * beyond - np.log(D))

    def _in_states(self, field: Field, values: np.ndarray) -> np.ndarray:
        values = values - np.where(self._is_kept, 0.0, np.log(field.axes[0].stretch(self._x)[0]))
        return np.where(np.isnan(self._settled), values, self._settled)

    def _solved(self, field: Field, rows: np.ndarray, way: Series | _Levels) -> np.ndarray:
        if isinstance(way, Series):
            return way.solve(field)[0]
        return way.solve(field) + self._to_density(field, way.mesh, rows)

    def terms(self, field: Field, *, mend: bool = True) -> np.ndarray:
        """Return the log densities. With ``mend``, those that the ways held have lost are worked out afresh."""
        values = np.full(len(self._gap), math.nan)
        for rows, way in self._shares:
            values[rows] = self._solved(field, rows, way)
        self._work_left = _WORK / 2 + _WORK_FOR_ROW * len(values) * field.reads_time
        lost = np.flatnonzero(~np.isfinite(values) & np.isfinite(self._values) & np.isfinite(self._gap))
        for group in self._like_meshes(lost) if mend else ():
            with suppress(Unfit):
                mesh = self._mesh(field, group)
                for rows in self._like_steps(field, mesh, group):
                    ways = _Levels(mesh, [self._windows(field, mesh, rows, level) for level in (1, 2)])
                    values[rows] = self._solved(field, rows, ways)
        return self._in_states(field, values)

    def residuals(self, field: Field) -> np.ndarray:
        """Return the normal scores. A reading on a wall that keeps paths has none."""
        scores = np.full(len(self._gap), math.nan)
        for rows, way in self._shares:
            scores[rows] = way.residuals(field)
            if isinstance(way, _Levels):
                scores[rows] = self._beyond(field, way.mesh, rows, scores[rows])
        return np.where(self._is_kept, math.nan, scores)

    def _beyond(self, field: Field, mesh: Mesh, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Correct the scores of targets beyond the mesh, where the mass of the tail falls as the density does."""
        target, last = self._rows[3, rows], self._on(mesh, rows)[3]
        fall = self._to_density(field, mesh, rows) + np.log(field.along(0, self._rows[1, rows], [last])[1])
        side = np.sign(last - target)
        return np.where(side == 0, scores, side * ndtri_exp(log_ndtr(side * scores) + fall))


def _within(errors: np.ndarray, allowed: float) -> np.ndarray:
    """Tell which errors, from the smallest on, add up to no more than is allowed."""
    order = abs(errors).argsort()
    totals = abs(np.cumsum(errors[order])) + np.sqrt(np.cumsum(errors[order] ** 2))
    count = np.flatnonzero(np.append(True, totals <= allowed))[-1]
    return np.isin(np.arange(len(errors)), order[:count])


def _like_gaps(rows: np.ndarray, gaps: np.ndarray) -> Iterator[np.ndarray]:
    while len(rows):
        is_like = gaps[rows] <= _LIKE_GAPS * gaps[rows].min()
        yield rows[is_like]
        rows = rows[~is_like]


def _settled(axis: Axis, data: Transitions) -> Sequence[np.ndarray]:
    """Return the terms that the walls decide, which others need work, and which of those end on a wall that keeps."""
    terms, is_kept = np.full(len(data.target), math.nan), np.zeros(len(data.target), bool)
    for sign, end in zip((-1, 1), axis.ends):
        is_kept |= (data.target == end.place) & (end.kind == ABSORB or end.is_singular)
        if end.kind == ABSORB:
            terms = np.where(data.source == end.place, np.where(data.target == end.place, 0.0, -math.inf), terms)
        terms[(sign * (data.target - end.place) > 0) | (sign * (data.source - end.place) > 0)] = -math.inf
    readings, (low, high) = np.array([data.source, data.target]), axis.shown
    terms[((readings < low) | (readings > high)).any(axis=0)] = -math.inf
    # On a clamp that noise acts on, the true state is hidden. Such terms stay unknown.
    return terms, np.isnan(terms) & ~np.isin(readings, axis.shown).any(axis=0), is_kept
