"""Small runs on the kernel of a given run, which compile nothing, and what they cost."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...noise.streams import GIVEN, Stream
from ..engines import llvm_engine, numpy_engine
from ..engines.run import Run
from ..stepping.boundaries import gap
from ..stepping.system import BoundSystem
from ..stepping.tally import STEPS, tally_of
from ..stepping.walker import Walker
from .course import Stretch, course_of, evenly_scattered

# Costs are nominal seconds, from counts of operations. A clock would make the verdict depend on the machine's load.
_IN_LANES, _ONE_BY_ONE, _NUMPY_CALL, _NUMPY_ENTRY = 6e-11, 2e-10, 7e-6, 6e-9
_CALL, _CALL_PER_STATE, _GIVEN_NUMBER = 2.5e-4, 2e-5, 2e-8

#: One adaptive step, with the choice of its length, costs about so many plain ones.
_ADAPTIVE_PRICE = 10.0

FIRST_SEED = 0

#: Pilots number their paths apart from those of any solution.
FIRST_PATH = 2**61

#: The standard errors that prove a difference, and that hint at one.
PROOF, HINT = 4.0, 1.5

#: The most numbers of given noise that a pilot holds at once.
_MAX_GIVEN = 2**21


class Sample(NamedTuple):
    """What a pilot saved, as (path, time, value); when its paths blew up or were absorbed; and how they ended."""

    values: np.ndarray
    states: np.ndarray
    blow_up: np.ndarray
    exit_time: np.ndarray
    functionals: np.ndarray


def proved(one: np.ndarray, other: np.ndarray, errors: float = PROOF) -> np.ndarray:
    """Return the mean difference over the paths, or 0 where chance may explain it."""
    changes = np.where(np.isfinite(one - other), one - other, 0.0)
    mean, error = changes.mean(axis=0), changes.std(axis=0) / np.sqrt(len(changes))
    return np.where(abs(mean) > errors * error, mean, 0.0)


class Pilots:
    """Runs of the process of ``run``, on seeds of their own: the verdict does not depend on the user's."""

    def __init__(self, run: Run) -> None:
        assert isinstance(run.process, Walker)
        self.run, self.walker, self.course = run, run.process, course_of(run.grid)
        self.grid, self.steps, self.spent = self.course.grid, self.course.steps, 0.0
        self.is_compiled = run.backend == "llvm"
        self.lanes, self._step_cost = 32, float(self.walker.cost)
        if self.is_compiled:
            kernel = llvm_engine.kernel_for(run, self.walker.layout.size)
            series, self.lanes = kernel.trace.series, kernel.tile.lanes
            terms = series.terms(self.grid.h, self.grid.span) if series else 0
            self._step_cost = kernel.step_cost + terms * kernel.term_cost
        if self.walker.tuning_at is not None:
            self._step_cost = _ADAPTIVE_PRICE * self.walker.cost
        self._uncut_cost = self._step_cost
        self.steps_taken = 0.0  # by a path of the last pilot, if they are adaptive

    @property
    def least_paths(self) -> int:
        """The fewest paths from which a law is judged."""
        return max(self.lanes, 8)

    @property
    def call_seconds(self) -> float:
        """The cost of starting a pilot."""
        return _CALL + _CALL_PER_STATE * self.walker.system.d

    def step_seconds(self, paths: int) -> float:
        """Return the cost of one step of so many paths."""
        if not self.is_compiled:
            return self._step_cost * (_NUMPY_CALL + _NUMPY_ENTRY * paths)
        each = self._step_cost * (_ONE_BY_ONE if self.lanes == 1 else _IN_LANES)
        return each * (paths + -paths % self.lanes)

    def pilot_seconds(self, paths: int) -> float:
        """Return the cost of one step of a pilot, which has to draw any noise that the run was given."""
        return self.step_seconds(paths) + paths * self._given_width * _GIVEN_NUMBER

    @cached_property
    def _given_width(self) -> int:
        m = self.walker.system.m
        return sum(m * m if stream == GIVEN["I2"] else m for stream in self.run.given)

    def starts(self, paths: int) -> np.ndarray:
        """Return the run's one start; or a row for each path, with the extremes of the first states in front."""
        x0 = self.run.x0
        if len(x0) == 1:
            return x0
        leading = x0[:, : max(3, paths // 16)]
        extremes = np.unique([leading.argmax(axis=0), leading.argmin(axis=0)])
        return x0[np.concatenate([extremes, (evenly_scattered(paths) * len(x0)).astype(int)])[:paths]]

    def inside(self, states: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Return ``states``, with each entry that is not inside the domain taken from ``otherwise``."""
        result = states.copy()
        for wall, level in BoundSystem(self.walker.system, self.run.p).levels.items():
            is_out = gap(wall, level, states.T) <= 0
            result[is_out, wall.state] = otherwise[is_out, wall.state]
        return result

    def sample(
        self, stretch: Stretch, starts: np.ndarray, paths: int, *, parts: int = 1, saved: tuple[int, ...] = ()
    ) -> Sample:
        """Run a pilot. It saves after the steps in ``saved``, or at its end; and cuts each into ``parts``."""
        (grid, places), first = self.course.grid_of(stretch, saved, parts), stretch.first
        self.spent += self.call_seconds + grid.steps * self.pilot_seconds(paths)
        rows = starts if len(starts) in (1, paths) else starts[np.arange(paths) % len(starts)]
        indices = range(first * 2**20 % 2**47, first * 2**20 % 2**47 + paths)  # each stretch has noise of its own
        run = replace(self.run, grid=grid, x0=rows, seed=FIRST_SEED + parts, paths=indices, given={})
        sample = self._simulate_on_given(run) if self.run.given else self.simulate(run)
        return sample._replace(values=sample.values[:, places]) if len(saved) > grid.saved_count else sample

    def _simulate_on_given(self, run: Run) -> Sample:
        size = max(1, _MAX_GIVEN // (run.grid.steps * self._given_width))
        blocks = (run.part(n, n + size) for n in range(0, len(run.paths), size))
        samples = [self.simulate(replace(block, given=self._noise(block))) for block in blocks]
        return Sample(*map(np.concatenate, zip(*samples)))

    def simulate(self, run: Run) -> Sample:
        """Carry out a run of this walker, or of one with the same registers."""
        values, paths = np.empty(run.shape), len(run.paths)
        registers = (llvm_engine if self.is_compiled else numpy_engine).simulate(run, values, lambda _: None)
        rows = range(self.walker.system.d)
        states = np.asfortranarray(registers[rows]) if self.is_compiled else np.array([registers[r] for r in rows]).T
        blow_up, exit_time = (np.full(paths, time) for time in self.walker.fate(registers))
        if self.walker.tuning_at is not None and (tally := tally_of(registers)).size:
            self.steps_taken = float(tally[STEPS].mean())
        for cuts in self.walker.layout.read(registers, "cuts"):
            self._note_cuts(float(np.mean(cuts)), run)
        functionals = np.array(self.walker.layout.read(registers, "y")).reshape(-1, paths).T
        return Sample(values, states, blow_up, exit_time, functionals)

    def _note_cuts(self, cuts: float, run: Run) -> None:
        """Each firing costs about as much as the whole step, and only a run shows how many there are."""
        cost = self._uncut_cost * (1 + cuts / run.grid.steps)
        self.spent += run.grid.steps * self.step_seconds(len(run.paths)) * max(0.0, cost / self._step_cost - 1)
        self._step_cost = max(self._step_cost, cost)

    def _noise(self, run: Run) -> dict[Stream, np.ndarray]:
        """Draw what the kernel expects to be given. It reads only the areas of I2, for which normals stand in."""
        generator, m = np.random.default_rng([run.seed, run.paths[0]]), self.walker.system.m
        shape, h = (len(run.paths), run.grid.steps, m), np.diff(run.grid.times())[:, None]
        arrays = {GIVEN["dW"]: (dW := np.sqrt(h) * generator.standard_normal(shape))}
        if GIVEN["I10"] in self.run.given:
            arrays[GIVEN["I10"]] = h / 2 * dW + np.sqrt(h**3 / 12) * generator.standard_normal(shape)
        if GIVEN["I2"] in self.run.given:
            arrays[GIVEN["I2"]] = h / math.sqrt(2) * generator.standard_normal((*shape[:2], m * m))
        return {stream: array.reshape(len(array), -1) for stream, array in arrays.items()}
