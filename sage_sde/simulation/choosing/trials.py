"""Measure the error of one run by pilots."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from ..checking.course import Stretch, course_of, evenly_scattered
from ..engines.run import Run
from ..stepping.system import BoundSystem
from ..stepping.walker import Walker
from . import chaos
from .blind_spots import aliased, is_too_long, leaps_between_walls, nonlinearity
from .errors import errors_by_path, law_error, path_error, relative, sizes_of
from .pairs import PAIR_COST, Pair, pair
from .spent import with_traces
from .stiffness import Modes, Points, modes_at
from .ways import Tail, pilots_of, step_seconds

#: The paths of a pilot, and the values that it may save.
LEAST_PATHS, _MOST_PATHS, _MOST_VALUES = 32, 4096, 2**19

#: Times that a pilot saves: of those that the run saves, and others to see where the paths go.
_JUDGED_TIMES, _JUDGED_VALUES, _OTHER_TIMES = (192, 4096), 2**15, 24

#: The states at which the model is looked at.
_VISITS = 1024

#: A path on its own takes as long as so many in the lanes of a large run.
_LONE_PATH = 4

#: Chaos is looked for where the error is above this, and its error is measured in so many windows. Twins are compared
#: at so many times, which up to so many states are cheap to save in advance.
_SUSPECT, _WINDOWS, _TWIN_TIMES, _TWIN_STATES = 0.02, 8, 64, 128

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
    has_tails: bool = False
    spent: float = 0.0

    def __post_init__(self) -> None:
        assert isinstance(self.run.process, Walker)
        self._walker, self._course = self.run.process, course_of(self.run.grid)
        self._points, self._weights = self._saved_points()
        steps = self._course.steps if self._walker.tuning_at is None else self.expected
        affordable = self.seconds / (PAIR_COST * steps * step_seconds(self.run))
        paths = min(affordable, _MOST_PATHS, _MOST_VALUES / (len(self._points) * self._walker.outputs))
        system, differ = self._walker.system, self.run.own or self.run.drawing or len(self.run.x0) > 1
        is_random = differ or system.diffusion.places or system.firings.jumps
        self._paths = LEAST_PATHS * max(1, int(paths / LEAST_PATHS)) if is_random else 1
        self.run = pilots_of(self.run, self._paths)
        self._whole, self._twin = self._whole_and_twin()
        self.sizes = sizes_of(self._whole, self._weights, self._course.times(self._points) - self.run.grid.start)
        self.sizes = with_traces(self.sizes, self._visited, abs(self._whole.fine).max(axis=(0, 1)))
        self.steps, self.error, self.window = self._whole.steps, self._error(), None
        # A single state is never chaotic, though it may explode.
        may_be_chaotic = system.d > 1 and self.error < math.inf and not self.is_aliased and self._has_parted
        if may_be_chaotic and not self.is_rough and (window := self._window()):
            self.error, self.window = self._error_in_windows(window), window

    @property
    def path_seconds(self) -> float:
        """The nominal time of one path of the run."""
        return self.steps * step_seconds(self.run)

    @property
    def price(self) -> float:
        """What the least pilots cost, in paths of a large run."""
        return PAIR_COST * (LEAST_PATHS if self._paths > 1 else _LONE_PATH)

    @property
    def errors_by_path(self) -> np.ndarray:
        """The error of each pilot."""
        return errors_by_path(self._whole, self._weights, self.sizes)

    @property
    def has_blown_up(self) -> bool:
        """Whether a pilot has left the finite numbers."""
        return not np.isfinite(self._whole.gaps).all()

    @property
    def law_error(self) -> float:
        """The error in the means and the spreads that is proved, or to be expected."""
        return max(self.plain_law_error, min(self.error, self.lost))

    @cached_property
    def plain_law_error(self) -> float:
        """That error, if a method that rings is trusted with the fast fluctuations."""
        if self.window is not None or not math.isfinite(self.error) or self._misjudges_walls:
            return self.error
        lost = 0.0 if self._walker.method._rings else self.lost
        return min(self.error, max(law_error(self._whole, self._weights, self.sizes), lost, self._aliased))

    @cached_property
    def lost(self) -> float:
        """
        The error in law from fluctuations that are too fast for the steps.

        A method that rings keeps their law as far as they are linear. Tails mend them, but not what they have driven.
        """
        if not (self._unresolved and self.modes):
            return 0.0
        if self.has_tails and np.isfinite(self.modes.decays(self._h)).all(axis=1).mean() > 0.5:
            return 0.0
        if not self._walker.method._rings:
            return self._unresolved
        return self._unresolved * min(1.0, 10 * nonlinearity(self._visited, self.modes.unresolved(self._h)) ** 2)

    @cached_property
    def _aliased(self) -> float:
        """Adaptive steps look at the coefficients between their stages themselves."""
        return 0.0 if self._walker.tuning_at is not None else min(1.0, relative(aliased(self._visited), self.sizes))

    @property
    def is_aliased(self) -> bool:
        """Whether the coefficients change in time far faster than the steps."""
        return math.isfinite(self.error) and self._aliased > _SUSPECT

    @property
    def _has_parted(self) -> bool:
        """Whether many pairs end far apart, as they do in chaos, and not only after mistiming a sudden move."""
        sizes = np.sqrt(np.mean(self._whole.fine[:, -1] ** 2, axis=0))
        gaps = np.quantile(abs(self._whole.gaps[:, -1]), chaos.SENSITIVE, axis=0)
        return self.error > _SUSPECT and relative(gaps, np.maximum(sizes, self.sizes)) > _SUSPECT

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
        if not (has_cause and self._paths > 1 and np.isfinite(later).all()):
            return False
        return self.modes is None or float(np.median(self.modes.speeds)) * self.run.grid.h < _SHORT_STEP

    @cached_property
    def _visited(self) -> Points:
        """Some of the states of running paths, if there are any."""
        fine, size = self._whole.fine, min(8 * len(self._points), _VISITS)
        paths, times = np.arange(size) % len(fine), (evenly_scattered(size) * len(self._points)).astype(int)
        if (is_running := self._whole.is_running[paths, times]).any():
            paths, times = paths[is_running], times[is_running]
        run = replace(self.run, own={place: column[paths] for place, column in self.run.own.items()})
        points = Points(run, self._course.times(self._points[times]), fine[paths, times])
        return points.off_the_walls(self.run.x0[paths % len(self.run.x0)])

    @cached_property
    def modes(self) -> Modes | None:
        """The modes of the drift at visited states."""
        return modes_at(*self._visited)

    @property
    def _h(self) -> float:
        return self.run.grid.h if self._walker.tuning_at is None else self.run.grid.span / self._whole.steps

    @cached_property
    def _unresolved(self) -> float:
        return self._unresolved_at(self._h)

    def _unresolved_at(self, h: float) -> float:
        if not self._walker.method._is_implicit or self.modes is None:
            return 0.0
        return relative(self.modes.unresolved(h), self.sizes)

    def steps_for_noise(self, tol: float) -> float:
        """Return the steps that any way needs for fast fluctuations above ``tol``, if this one has passed over some."""
        if not math.isfinite(self.error) or self._unresolved <= tol:
            return 0.0
        enough = next(h for k in count(1) if self._unresolved_at(h := self._h / 2**k) <= tol)
        return _STEPS_PER_DECAY * self.run.grid.span / enough

    @property
    def tail(self) -> Tail:
        """The tail for the modes that are too fast. It outlasts the slowest of them, and resolves the fastest."""
        assert self.modes
        decays = self.modes.decays(self._h)
        decays = decays[np.isfinite(decays).any(axis=1)]
        slowest, fastest = np.quantile(np.nanmin(decays, axis=1), 0.2), np.quantile(np.nanmax(decays, axis=1), 0.9)
        return Tail(12 / float(slowest), 0.3 / float(fastest))

    @property
    def _is_misled(self) -> bool:
        """Whether both of a pair are wrong alike. Without walls, unstable explicit steps show for themselves."""
        walker, method = self._walker, self._walker.method
        if leaps_between_walls(self._visited, self._whole.exit_time):
            return True
        may_hide = walker.system.walls or walker.system.firings or method._is_implicit or method._needs
        return bool(may_hide and walker.tuning_at is None and self.modes and is_too_long(self._visited, self.modes))

    @property
    def _misjudges_walls(self) -> bool:
        """Between steps, walls are watched as if no drift held the noise back, so both of a pair can hit falsely."""
        return self._unresolved > 0 and not self._whole.is_running.all()

    def _error(self) -> float:
        error = path_error(self._whole, self._weights, self.sizes)
        if not math.isfinite(error) or self._is_misled:
            return math.inf
        if not self._whole.is_running.all():  # whether and when a path stops is chance, and is held in law
            error = max(error, law_error(self._whole, self._weights, self.sizes), float(self._misjudges_walls))
        return math.hypot(error, self.lost if self.has_tails else self._unresolved, self._aliased)

    def _saved_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the points that pilots save, and the share of the run's saved times that each stands for."""
        saved, steps = self.run.grid.saved_indices(), self._course.steps
        others = np.append(np.ceil(evenly_scattered(_OTHER_TIMES) * steps).astype(int), steps)
        if "exit_time" in self._walker.layout.places:  # by the saved times, every path may have stopped
            saved = np.union1d(saved, [*others, *_spread(steps, _OTHER_TIMES)])
        if self._walker.method._rings:  # after an even number of steps, both of a pair may ring alike
            saved = np.union1d(saved, saved[saved > 1] - 1)
        places = np.arange(len(saved))
        # A spike can hold most of the error at one saved time, so all are judged unless that is too much.
        judged = int(np.clip(_JUDGED_VALUES // self._walker.outputs, *_JUDGED_TIMES))
        if len(saved) > judged:  # closely at first, where transients are
            scattered = (evenly_scattered(judged - _OTHER_TIMES) * len(saved)).astype(int)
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
        self.spent += PAIR_COST * max(paths, _LONE_PATH) * found.steps
        return found.at(places)

    def _whole_and_twin(self) -> tuple[Pair, np.ndarray | None]:
        """Dear pilots also save what :meth:`_window` needs of the first of its twins, which then is not run again."""
        steps, starts = self._course.steps, self._starts(self._paths)
        if self._paths > LEAST_PATHS or not 1 < self._walker.system.d <= _TWIN_STATES:
            return self._pair(Stretch(0, steps), self._points, starts, self._paths), None
        both = np.union1d(self._points, others := _spread(steps, _TWIN_TIMES))
        found = self._pair(Stretch(0, steps), both, starts, self._paths)
        return found.at(both.searchsorted(self._points)), found.fine[:, both.searchsorted(others)]

    def _window(self) -> float | None:
        """Return the time in which twins, which start all but together, move apart tenfold, if they are chaotic."""
        steps, paths = self._course.steps, min(self._paths, LEAST_PATHS)
        starts = self._starts(paths)
        sizes = np.sqrt(np.mean(self._whole.fine**2, axis=(0, 1)))
        is_walled = np.isin(range(len(sizes)), [wall.state for wall in self._walker.system.walls])
        nudges = chaos.NUDGE * (0.5 + evenly_scattered(len(sizes))) * np.where(starts.any() | is_walled, starts, sizes)
        points = _spread(steps, _TWIN_TIMES)
        first = self._pair(Stretch(0, steps), points, starts, paths).fine if self._twin is None else self._twin
        second = self._pair(Stretch(0, steps), points, starts - nudges, paths).fine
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
        error = _error_at_ends(pairs)
        if parting := self._parting(length, paths, error):
            error = max(error, _error_at_ends([*pairs, parting]))
        return error

    def _parting(self, length: int, paths: int, error: float) -> Pair | None:
        """Close in on a window in which the pilots part at a stroke, as in a collision that the others have missed."""
        first, x, points, found = 0, self._starts(paths), self._points, self._whole
        sizes = np.sqrt(np.mean(found.fine**2, axis=(0, 1)))
        while (n := chaos.sudden_parting(found.gaps[:paths], sizes, error)) is not None:
            before = int(points[n - 1]) if n else 0
            first, x, steps = first + before, found.fine[:paths, n - 1] if n else x, int(points[n]) - before
            if steps <= length:
                steps = min(length, self._course.steps - first)
                return self._pair(Stretch(first, steps), np.array([steps]), x, paths)
            points = np.unique(np.linspace(0, steps, 4 * _WINDOWS).round().astype(int))[1:]
            found = self._pair(Stretch(first, steps), points, x, paths)
        return None


def _error_at_ends(pairs: list[Pair]) -> float:
    fine, gaps, is_running = (np.concatenate([each[n] for each in pairs]) for n in range(3))
    return path_error(Pair(fine, gaps, is_running, 0), np.ones(1), np.sqrt(np.mean(fine**2, axis=(0, 1))))


def _spread(last: int, most: int) -> np.ndarray:
    """Return up to ``most`` whole numbers from 1 to ``last``, evenly on a scale of logarithms."""
    return np.unique(np.geomspace(1, last, most).round().astype(int))
