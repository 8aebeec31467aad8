"""How far the law of the answer moves between two pilots, against its size. Arrays are (path, time, value)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

#: What has decayed below this share of its peak is zero.
_DECAYED = 1e-6

#: From so many saved times on, the answer is a curve; before, each time is an answer of its own.
_CURVE = 5


class Question(NamedTuple):
    """
    What is asked of pilots that save at the shares ``times`` of their interval, of which the first is 0.

    The answer lies at the positions ``judged``. A relative move of the spread counts ``spread_weight`` times as much
    as one of the mean. On a lattice, only moments mean anything.
    """

    times: np.ndarray
    judged: np.ndarray
    spread_weight: float
    is_on_lattice: bool


class Moves(NamedTuple):
    """Relative moves and their standard errors, with the axes (criterion, value)."""

    size: np.ndarray
    error: np.ndarray
    paths: int

    def largest(self, errors: float) -> float:
        """Return the largest move, with so many standard errors added."""
        return float((self.size + errors * self.error).max())

    def beyond(self, limit: float, errors: float) -> np.ndarray:
        """Return for each value its largest move above ``limit`` and so many standard errors above half that, or 0."""
        # More values give chance more tries, and few paths give Student's tails.
        errors = math.sqrt(errors**2 + 2 * math.log(self.size.shape[1]))
        errors *= 1 + (errors**2 + 1) / (3 * self.paths)
        is_beyond = (self.size > limit) & (self.size - errors * self.error > limit / 2)
        return np.where(is_beyond, self.size, 0.0).max(axis=0)


@dataclass
class _Measure:
    """The ``change`` of a statistic on each path, and its ``size`` on the finer grid."""

    change: np.ndarray
    size: np.ndarray

    @cached_property
    def pointwise(self) -> tuple[np.ndarray, np.ndarray]:
        return _mean_and_error(self.change)

    def averaged(self, times: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Errors that keep their sign stand out of the noise in a mean over time."""
        return _mean_and_error((self.change[:, times] / size).mean(axis=1))


def _mean_and_error(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return abs(change.mean(axis=0)), change.std(axis=0) / math.sqrt(len(change) - 1)


def compare(coarse: np.ndarray, fine: np.ndarray, question: Question, floor: np.ndarray, *, look_back: bool) -> Moves:
    """
    Return the moves of the mean and of the spread. No value has a size below its ``floor``.

    With ``look_back``, a time at which tails are too heavy to tell is judged by the last one at which they were not.
    """
    coarse, fine, floor = _tamed(coarse, fine, floor)
    size = abs(fine).mean(axis=0)
    least = np.maximum(floor, _DECAYED * size.max(axis=0))
    mean, spread = _Measure(coarse - fine, np.maximum(size, least)), _spread(coarse, fine, question)
    spread.size = np.maximum(spread.size, np.maximum(least, 1e-2 * spread.size.max(axis=0)))
    if len(question.judged) >= _CURVE:
        of_mean, of_spread = [*_gaps(mean, question), *_trends(mean, question)], list(_trends(spread, question))
    else:
        of_mean = [_at_time(mean, question.times, k, look_back) for k in question.judged]
        of_spread = [_at_time(spread, question.times, k, look_back, may_decay=False) for k in question.judged]
    moves = np.concatenate([of_mean, question.spread_weight * np.array(of_spread)])
    return Moves(moves[:, 0], moves[:, 1], len(fine))


def _tamed(coarse: np.ndarray, fine: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """
    Return the values in units of the finer pilot's largest, with none missing and none wild.

    A few wild values would make any move insignificant, as they raise its standard error just as much.
    """
    is_known = np.isfinite(coarse) & np.isfinite(fine)
    if not is_known.all():  # such as the exit time of a survivor
        usual = np.where(is_known, fine, 0).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
        coarse, fine = np.where(is_known, coarse, usual), np.where(is_known, fine, usual)
    unit = np.maximum(abs(fine).max(axis=(0, 1)), floor)
    unit = np.where(unit > 0, unit, abs(coarse).max(axis=(0, 1)) + 1e-300)
    return np.clip(coarse / unit, -10, 10), fine / unit, floor / unit + 1e-100


def _spread(coarse: np.ndarray, fine: np.ndarray, question: Question) -> _Measure:
    """The mean deviation from the mean, which heavy tails upset less than the standard deviation."""
    before, after = abs(coarse - coarse.mean(axis=0)), abs(fine - fine.mean(axis=0))
    if not question.is_on_lattice:
        return _Measure(before - after, after.mean(axis=0))
    before, after = before**2, after**2
    spreads = np.sqrt([before.mean(axis=0), after.mean(axis=0)])
    return _Measure((before - after) / (spreads.sum(axis=0) + 1e-300), spreads[1])


def _parts(measure: _Measure, question: Question) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the times and the sizes of the whole curve, and of its last quarter."""
    judged = question.judged
    size = np.maximum(measure.size, 0.2 * measure.size[judged].mean(axis=0))
    for times in (judged, judged[-max(2, len(judged) // 4) :]):
        yield times, size[times]


def _gaps(measure: _Measure, question: Question) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the area between the two curves, less what noise adds to it, against the area under one."""
    change, error = measure.pointwise
    gap = np.sqrt(np.maximum(change**2 - error**2, 0))
    for times, size in _parts(measure, question):
        yield gap[times].sum(axis=0) / size.sum(axis=0), error[times].sum(axis=0) / size.sum(axis=0)


def _trends(measure: _Measure, question: Question) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for times, size in _parts(measure, question):
        yield measure.averaged(times, np.maximum(size, np.median(size, axis=0)))


def _at_time(
    measure: _Measure, times: np.ndarray, k: int, look_back: bool, *, may_decay: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """
    A value that is passing through zero is measured against what it was lately.

    One that decays is measured against itself. It is told apart by having been larger and already wrong.
    """
    (change, error), own = measure.pointwise, measure.size
    lately = own[min(k - 1, times.searchsorted(times[k] / 2)) : k + 1].max(axis=0)
    earlier = min(k - 1, int(times.searchsorted(0.7 * times[k])))
    is_decaying = may_decay & (own[k] < own[earlier]) & (change[earlier] * own[k] > 0.3 * change[k] * own[earlier])
    size = np.where(is_decaying, own[k], np.maximum(own[k], lately / 3))
    move, noise = change[k] / size, error[k] / size
    if look_back:
        is_clear = error[: k + 1] < 0.1 * own[: k + 1]
        last = k - np.argmax(is_clear[::-1], axis=0), np.arange(own.shape[1])
        is_lost = (noise > 0.1) & (last[0] > 0)
        move, noise = np.where(is_lost, (change / own)[last], move), np.where(is_lost, (error / own)[last], noise)
    return move, noise
