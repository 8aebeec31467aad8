"""Pilots with the step and with a part of it, side by side over one stretch of the run."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ...noise.samplers import WeakSampler
from .comparison import Moves, Question, compare
from .course import Stretch, evenly_scattered
from .pilots import Pilots, Sample

_SECONDS_PER_VALUE, _MAX_VALUES, _MAX_PATHS = 6e-8, 2**21, 2**17

#: A spread is part of the answer in paths and in statistics over time. Beside a mean, it only must not be doubled.
_SPREAD_SHOWN, _SPREAD_BESIDE = 0.75, 0.1

#: A path that ends this many times further out than any on the finer grid has as good as blown up.
_RUNAWAY = 1e8

#: Chaos is the growth, by this factor, of a small disturbance against the size of the states.
_CHAOS, _NUDGE = 100.0, 1e-9


def saved_times(pilots: Pilots) -> int:
    """Return the number of times at which a pilot saves."""
    return min(pilots.steps, 8 if pilots.grid.save == "end" or pilots.walker.outputs > 32 else 24)


class Trial:
    """``starts`` are the states at the beginning of ``stretch``; ``None`` stands for the run's own."""

    def __init__(self, pilots: Pilots, stretch: Stretch, starts: np.ndarray | None) -> None:
        self._pilots, self._stretch, self._starts = pilots, stretch, starts
        self.is_whole = stretch.steps == pilots.steps
        self._most_paths = min(_MAX_PATHS, _MAX_VALUES // (saved_times(pilots) * pilots.walker.outputs))

    def seconds(self, paths: int, parts: int) -> float:
        """Return the nominal cost of a comparison."""
        pilots = self._pilots
        values = paths * saved_times(pilots) * pilots.walker.outputs
        return (1 + parts) * self._stretch.steps * pilots.pilot_seconds(paths) + _SECONDS_PER_VALUE * values

    def paths_within(self, seconds: float, parts: int) -> int:
        """Return the number of paths that a comparison can afford, but no fewer than it needs."""
        paths = self._pilots.least_paths
        while 2 * paths <= self._most_paths and self.seconds(2 * paths, parts) <= seconds:
            paths *= 2
        return paths

    @cached_property
    def _layout(self) -> tuple[tuple[int, ...], Question]:
        """The steps after which pilots save, and what is asked of them."""
        walker, grid, steps = self._pilots.walker, self._pilots.grid, self._stretch.steps
        count = saved_times(self._pilots)
        shares = (np.arange(count) + evenly_scattered(count)) / count
        saved = asked = np.unique([0, *np.ceil(shares * steps), steps])
        if not self.is_whole:
            asked = saved[saved >= steps / 2]  # by then, what the starts stirred up has settled
        elif grid.save == "end":
            asked = saved[-1:]
        elif grid.save != "all":
            listed = grid.saved_indices()
            asked = np.unique(listed[(np.append(shares, 1) * (len(listed) - 0.5)).astype(int)]).clip(1)
            saved = np.union1d(saved, asked)
        is_shown = walker.observables is None or grid.save != "end"
        # An implicit step leaves fast modes unresolved on purpose, which may change a spread and still not the mean.
        beside = 0.0 if walker.method._is_implicit else _SPREAD_BESIDE
        return tuple(int(n) for n in saved), Question(
            saved / steps,
            saved.searchsorted(asked if len(asked) > 4 else asked[asked > 0]),
            _SPREAD_SHOWN if is_shown else beside,
            walker.sampler == WeakSampler(walker.system.m),
        )

    def sample(self, paths: int, parts: int) -> Sample:
        """Run one pilot."""
        starts = self._pilots.starts(paths) if self._starts is None else self._starts
        return self._pilots.sample(self._stretch, starts, paths, parts=parts, saved=self._layout[0])

    def moves(self, coarse: Sample, fine: Sample, *, is_doubted: bool, is_last: bool) -> Moves | None:
        """Return the moves on the paths that are sound in both pilots, if there are enough."""
        is_sound = ~lost_paths(coarse, fine) & (fine.blow_up == math.inf)
        if is_sound.sum() < 4:
            return None
        before, after = (pilot.values if is_sound.all() else pilot.values[is_sound] for pilot in (coarse, fine))
        floor = self._floor(fine.states[is_sound][:256], is_doubted)
        return compare(before, after, self._layout[1], floor, look_back=is_doubted and is_last and len(after) > 2000)

    def _floor(self, states: np.ndarray, is_doubted: bool) -> np.ndarray:
        """
        Return how much each expression responds to moving the states within their spread.

        That is its natural size, where its terms cancel along the paths, as a conserved quantity's do.
        """
        walker, p = self._pilots.walker, self._pilots.run.p
        if walker.observables is None:
            return np.zeros(walker.outputs)
        t, d = self._pilots.course.times(sum(self._stretch)), states.shape[1]
        spread = np.median(abs(states - np.median(states, axis=0)), axis=0)
        nudge = 0.3 * spread + (1e-7 if is_doubted else 1e-2) * abs(states)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], states.shape)
        registers = walker.start(t, states.T, p)
        moved = [*(states + nudge * signs).T, *registers[d:]]
        pairs = zip(walker.observe(registers, t, p), walker.observe(moved, t, p))
        return np.nan_to_num([np.mean(abs(after - before)) for before, after in pairs], posinf=0.0)

    def vanishing(self, coarse: Sample, among: np.ndarray) -> np.ndarray:
        """Tell which of some values are all but zero, and go on shrinking with the step, as chatter does."""
        pilots, times = self._pilots, self._layout[1].times
        late = (times >= 0.75) if len(self._layout[1].judged) > 1 else (times == 1)
        first = pilots.walker.observe(pilots.run.part(0, 1).first_registers(), pilots.grid.start, pilots.run.p)
        sizes = abs(coarse.values).mean(axis=0)
        peak, size = np.maximum(sizes.max(axis=0), [abs(np.max(value)) for value in first]), sizes[late].mean(axis=0)
        is_small = among & (size < 0.05 * peak)
        if not is_small.any():
            return is_small
        pilots_by_parts = (self.sample(pilots.least_paths, parts) for parts in (4, 8, 32))
        *finer, finest = (abs(pilot.values[:, late]).mean(axis=(0, 1)) for pilot in pilots_by_parts)
        return is_small & (finest <= 0.55 * np.maximum(*finer))

    @cached_property
    def is_chaotic(self) -> bool:
        """Whether paths on the same noise part from close states, far faster than the states grow."""
        pilots, (first, steps), paths = self._pilots, self._stretch, self._pilots.least_paths
        starts = pilots.starts(paths) if self._starts is None else self._starts
        if steps < 8:
            return False
        settled = pilots.sample(Stretch(first, steps // 4), starts, paths).states
        rest, size = Stretch(first + steps // 4, steps - steps // 4), abs(settled).mean(axis=0)
        nudge = _NUDGE * size * np.random.default_rng(0).choice([-1.0, 1.0], settled.shape)
        one, other = (pilots.sample(rest, x, paths).states for x in (settled, settled + nudge))
        apart = abs(one - other) / (np.maximum(size, abs(one).mean(axis=0)) + 1e-300)
        return bool(np.median(apart.max(axis=1)) > _CHAOS * _NUDGE)


def lost_paths(coarse: Sample, fine: Sample) -> np.ndarray:
    """Tell which paths of the coarser pilot blew up or ran away."""
    sizes = abs(fine.values)
    reach = (sizes if np.isfinite(sizes).all() else np.nan_to_num(sizes)).max(axis=(0, 1))
    is_far = (abs(coarse.values) > _RUNAWAY * reach) & (reach > 0) & np.isfinite(coarse.values)
    return (coarse.blow_up < math.inf) | is_far.any(axis=(1, 2))
