"""Find states that the paths of a run visit, over its whole interval."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .course import Stretch
from .pilots import Pilots, Sample

_MAX_PATHS, _MAX_LEGS, _VISITS = 128, 16, 6

#: The nominal cost of the tests at the states of one path.
_SECONDS_PER_PATH = 1e-5

_MOST_FOR_CALLS = 0.01


class Visits(NamedTuple):
    """
    The ``states`` of living paths after each number of ``steps``, with the axes (visit, path, state).

    ``lifetime`` is the number of steps that half of the paths take before they are absorbed. Scouts that
    have leapt over parts of the run have only guessed at its later states.
    """

    steps: np.ndarray
    states: np.ndarray
    has_blown_up: bool
    lifetime: float
    has_leapt: bool


def scout(pilots: Pilots, seconds: float) -> Visits:
    """Follow a few paths, for about so many nominal seconds."""
    count, paths = pilots.steps, min(pilots.lanes, 8)
    while paths < _MAX_PATHS and count * pilots.pilot_seconds(2 * paths) + paths * _SECONDS_PER_PATH <= seconds / 2:
        paths *= 2
    log = _Log(pilots, paths)
    legs = min(count, _MAX_LEGS, max(2, int(seconds / 2 / pilots.call_seconds)))
    affordable = int(seconds / pilots.pilot_seconds(paths))
    is_dear = count * pilots.pilot_seconds(paths) > seconds + min(1e-3, 2 * legs * pilots.call_seconds)
    if 2 * legs * pilots.call_seconds > max(4 * seconds, _MOST_FOR_CALLS) and is_dear:
        return log.visits(True)  # so many states that even starting a scout costs too much
    if must_leap := is_dear and count >= 8 * legs:
        log.leap(legs, max(2, affordable // (2 * legs)))
    elif pilots.walker.observables is None:
        log.walk_and_save(max(legs, min(count, _VISITS)))
    else:
        log.walk(legs)
    return log.visits(must_leap)


class _Log:
    def __init__(self, pilots: Pilots, paths: int) -> None:
        self._pilots, self._paths, self._count = pilots, paths, pilots.steps
        self._x = pilots.starts(paths if len(pilots.run.x0) == 1 else max(paths, 8))
        self._paths = max(paths, len(self._x))
        self._steps, self._states = [0], [self._x.repeat(self._paths // len(self._x), axis=0)]
        self._blow_up, self._exit_time = np.full((2, self._paths), math.inf)
        self._are_all_living = True

    def visits(self, has_leapt: bool) -> Visits:
        grid = self._pilots.grid
        lifetime = (np.sort(self._exit_time)[self._paths // 2] - grid.start) / grid.span * self._count
        has_blown_up = not self._are_all_living and bool(self._blow_up.min() < math.inf)
        return Visits(np.array(self._steps), np.array(self._states), has_blown_up, lifetime, has_leapt)

    def walk(self, legs: int) -> None:
        """Stop after each leg, since only the last states of a pilot can be read."""
        for leg in range(legs):
            first, last = self._count * leg // legs, self._count * (leg + 1) // legs
            self._note(last, self._advance(Stretch(first, last - first)).states)

    def walk_and_save(self, visits: int) -> None:
        """A kernel that saves the states needs only one leg."""
        saved = tuple(self._count * n // visits for n in range(1, visits + 1))
        values = self._advance(Stretch(0, self._count), saved).values
        for n, step in enumerate(saved):
            self._note(step, values[:, n])

    def leap(self, legs: int, steps: int) -> None:
        """
        Walk twice so many ``steps`` of each leg, and leap over the rest.

        States that move steadily are extrapolated over the gap. The others are fast or noisy, and soon forget it.
        """
        for leg in range(legs):
            first, last = self._count * leg // legs, self._count * (leg + 1) // legs
            before, middle = self._x, self._advance(Stretch(first, steps)).states
            after = self._advance(Stretch(first + steps, steps)).states
            self._note(first + 2 * steps, after)
            gap = (last - first) / steps - 2
            is_steady = abs(after - 2 * middle + before) * gap < abs(after - middle)
            if is_steady.any():
                guess = np.where(is_steady.all(axis=0), after + gap * (after - middle), after)
                self._x = self._pilots.inside(guess, after)
        self._note(self._count, self._x)

    def _advance(self, stretch: Stretch, saved: tuple[int, ...] = ()) -> Sample:
        sample = self._pilots.sample(stretch, self._x, self._paths, saved=saved)
        self._x = sample.states
        np.minimum(self._blow_up, sample.blow_up, out=self._blow_up)
        np.minimum(self._exit_time, sample.exit_time, out=self._exit_time)
        self._are_all_living = np.minimum(self._blow_up, self._exit_time).min() == math.inf
        return sample

    def _note(self, step: int, states: np.ndarray) -> None:
        """The living paths fill the places of the others."""
        if self._are_all_living:
            self._steps.append(step)
            self._states.append(states)
            return
        living = np.flatnonzero(np.minimum(self._blow_up, self._exit_time) > self._pilots.course.times(step))
        if len(living):
            self._steps.append(step)
            self._states.append(states[np.resize(living, len(states))])
