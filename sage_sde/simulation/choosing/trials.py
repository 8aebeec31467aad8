"""Measure the error of one run by pilots."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from ..checking.course import Stretch, course_of, evenly_scattered
from ..engines.run import Run
from ..ensembles.cases import Cases
from ..stepping.system import BoundSystem
from ..stepping.walker import Walker
from . import chaos
from .errors import law_error, path_error, relative, sizes_of
from .pairs import PAIR_COST, Pair, pair
from .stiffness import Modes, modes_at
from .ways import step_seconds

#: The paths of a pilot, and the values that it may save.
LEAST_PATHS, _MOST_PATHS, _MOST_VALUES = 32, 4096, 2**18

#: Times that a pilot saves: of those that the run saves, and others to see where the paths go.
_JUDGED_TIMES, _OTHER_TIMES = 192, 24

#: Chaos is looked for where the error is above this, and its error is measured in so many windows.
_SUSPECT, _WINDOWS = 0.02, 8

#: A step resolves a drift whose rate times the step is below this.
_SHORT_STEP = 0.3

#: Once a mode has ceased to be too fast for the steps, following it takes this many times as many.
_STEPS_PER_DECAY = 4

#: Pilots number their paths apart from those of any solution.
_FIRST_PATH = 2**60


@dataclass
class Trial:
    """
    The pilots of ``run``, which may take so many nominal ``seconds``, and more only for their least paths.

    Adaptive paths are taken to need the ``expected`` steps.
    """

    run: Run
    seconds: float
    expected: float = math.inf
    spent: float = 0.0

    def __post_init__(self) -> None:
        assert isinstance(self.run.process, Walker)
        self._walker, self._course = self.run.process, course_of(self.run.grid)
        self._points, self._weights = self._saved_points()
        steps = self._course.steps if self._walker.tuning_at is None else self.expected
        affordable = self.seconds / (PAIR_COST * steps * step_seconds(self.run))
        paths = min(affordable, _MOST_PATHS, _MOST_VALUES / (len(self._points) * self._walker.outputs))
        self._paths = LEAST_PATHS * max(1, int(paths / LEAST_PATHS))
        if self.run.own or self.run.drawing or len(self.run.x0) > 1:
            self.run = Cases(self.run).pilots(self._paths)
        self._whole = self._pair(Stretch(0, self._course.steps), self._points, self._starts(self._paths), self._paths)
        self._sizes = sizes_of(self._whole.fine, self._weights)
        self.steps, self.error, self.window = self._whole.steps, self._error(), None
        if self.error < math.inf and self._has_parted and not self.is_rough and (window := self._window()):
            self.error, self.window = self._error_in_windows(window), window

    @property
    def path_seconds(self) -> float:
        """The nominal time of one path of the run."""
        return self.steps * step_seconds(self.run)

    @cached_property
    def law_error(self) -> float:
        """The error that is proved in the means and the spreads."""
        if self.window is not None or not math.isfinite(self.error) or self._misjudges_walls:
            return self.error
        lost = 0.0 if self._walker.method._rings else self._unresolved
        return min(self.error, max(law_error(self._whole, self._weights, self._sizes), lost))

    @property
    def _has_parted(self) -> bool:
        """Whether many pairs end far apart, as they do in chaos, and not only after mistiming a sudden move."""
        sizes = np.sqrt(np.mean(self._whole.fine[:, -1] ** 2, axis=0))
        gaps = np.quantile(abs(self._whole.gaps[:, -1]), chaos.SENSITIVE, axis=0)
        return self.error > _SUSPECT and relative(gaps, np.maximum(sizes, self._sizes)) > _SUSPECT

    @property
    def is_smooth(self) -> bool:
        """Whether the model has nothing that could lower the order of a method."""
        system = self._walker.system
        return not (system.walls or system.firings or system.is_rough or system.untamed)

    @cached_property
    def is_rough(self) -> bool:
        """Whether the steps resolve the drift, but a root at a clamp or a firing may drive paths apart."""
        levels = BoundSystem(self._walker.system, self.run.parameters).levels.items()
        later = self._whole.fine[:, self._points > 0]
        rests = (level == later[..., wall.state].T for wall, level in levels if wall.kind == "clamp")
        firings = self._walker.system.firings
        has_cause = firings.conditions or firings.varying or any(is_on.any() and not is_on.all() for is_on in rests)
        if not (has_cause and np.isfinite(later).all()):
            return False
        return self.modes is None or float(np.median(self.modes.speeds)) * self.run.grid.h < _SHORT_STEP

    @cached_property
    def modes(self) -> Modes | None:
        """The modes of the drift at visited states."""
        fine, size = self._whole.fine, 8 * len(self._points)
        paths, times = np.arange(size) % len(fine), (evenly_scattered(size) * len(self._points)).astype(int)
        run = replace(self.run, own={place: column[paths] for place, column in self.run.own.items()})
        return modes_at(run, self._course.times(self._points[times]), fine[paths, times])

    @cached_property
    def _unresolved(self) -> float:
        return self._unresolved_in(self._whole.steps)

    def _unresolved_in(self, steps: float) -> float:
        if not self._walker.method._is_implicit or self.modes is None:
            return 0.0
        return relative(self.modes.unresolved(self.run.grid.span / steps), self._sizes)

    def steps_for_noise(self, tol: float) -> float:
        """Return the steps that any way needs for fast fluctuations above ``tol``, if this one has passed over some."""
        if not math.isfinite(self.error) or self._unresolved <= tol:
            return 0.0
        return _STEPS_PER_DECAY * next(n for k in count(1) if self._unresolved_in(n := self.steps * 2**k) <= tol)

    @property
    def _misjudges_walls(self) -> bool:
        """Between steps, walls are watched as if no drift held the noise back, so both of a pair can hit falsely."""
        return self._unresolved > 0 and not self._whole.is_running.all()

    def _error(self) -> float:
        error = path_error(self._whole, self._weights, self._sizes)
        if not math.isfinite(error):
            return error
        if not self._whole.is_running.all():  # whether and when a path stops is chance, and is held in law
            error = max(error, law_error(self._whole, self._weights, self._sizes), float(self._misjudges_walls))
        return math.hypot(error, self._unresolved)

    def _saved_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the points that pilots save, and the share of the run's saved times that each stands for."""
        saved, steps = self.run.grid.saved_indices(), self._course.steps
        others = np.append(np.ceil(evenly_scattered(_OTHER_TIMES) * steps).astype(int), steps)
        if "exit_time" in self._walker.layout.places:  # by the saved times, every path may have stopped
            saved = np.union1d(saved, [*others, *_spread(steps, _OTHER_TIMES)])
        if self._walker.method._rings:  # after an even number of steps, both of a pair may ring alike
            saved = np.union1d(saved, saved[saved > 1] - 1)
        places = np.arange(len(saved))
        if len(saved) > _JUDGED_TIMES:  # closely at first, where transients are
            scattered = (evenly_scattered(_JUDGED_TIMES - _OTHER_TIMES) * len(saved)).astype(int)
            places = np.union1d([0, *_spread(len(saved) - 1, _OTHER_TIMES)], scattered)
        points = np.union1d(saved[places], others)
        weights = np.zeros(len(points))
        weights[points.searchsorted(saved[places])] = np.gradient(np.r_[-1, places, len(saved)])[1:-1]
        return points, weights / weights.sum()

    def _starts(self, paths: int) -> np.ndarray:
        return self.run.x0[:paths]

    def _pair(self, stretch: Stretch, points: np.ndarray, starts: np.ndarray, paths: int) -> Pair:
        grid, places = self._course.grid_of(stretch, tuple(points.tolist()), 1)
        first = _FIRST_PATH + stretch.first % 2**32 * _MOST_PATHS
        found = pair(replace(self.run.part(0, paths), grid=grid, x0=starts, seed=0, paths=range(first, first + paths)))
        self.spent += PAIR_COST * paths * found.steps
        return Pair(found.fine[:, places], found.gaps[:, places], found.is_running[:, places], found.steps)

    def _window(self) -> float | None:
        """Return the time in which twins, which start all but together, move apart tenfold, if they are chaotic."""
        steps, starts = self._course.steps, self._starts(LEAST_PATHS)
        sizes = np.sqrt(np.mean(self._whole.fine**2, axis=(0, 1)))
        is_walled = np.isin(range(len(sizes)), [wall.state for wall in self._walker.system.walls])
        nudges = chaos.NUDGE * (0.5 + evenly_scattered(len(sizes))) * np.where(starts.any() | is_walled, starts, sizes)
        points = _spread(steps, 64)
        first, second = (self._pair(Stretch(0, steps), points, x, LEAST_PATHS).fine for x in (starts, starts - nudges))
        scales = np.maximum(np.sqrt(np.mean(first**2, axis=0)), sizes)
        distances = (abs(first - second) / np.where(scales > 0, scales, 1.0)).max(axis=2)
        return chaos.window_of(self._course.times(points) - self.run.grid.start, distances)

    def _error_in_windows(self, window: float) -> float:
        """Start pairs afresh from states along the way."""
        steps, paths = self._course.steps, min(self._paths, 8 * LEAST_PATHS)
        length = min(steps, math.ceil(window / self.run.grid.span * steps))
        fitting = np.flatnonzero(self._points <= steps - length)
        chosen = fitting[:: max(1, len(fitting) // _WINDOWS)]
        starts = [(0, self._starts(paths)), *((int(self._points[n]), self._whole.fine[:paths, n]) for n in chosen)]
        pairs = [self._pair(Stretch(first, length), np.array([length]), x, paths) for first, x in starts]
        fine, gaps, is_running = (np.concatenate([each[n] for each in pairs]) for n in range(3))
        return path_error(Pair(fine, gaps, is_running, length), np.ones(1), sizes_of(fine, np.ones(1)))


def _spread(last: int, most: int) -> np.ndarray:
    """Return up to ``most`` whole numbers from 1 to ``last``, evenly on a scale of logarithms."""
    return np.unique(np.geomspace(1, last, most).round().astype(int))
