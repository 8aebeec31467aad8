"""Choose an estimator for each derivative: from the expressions, and where they leave a doubt, from pilot paths."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...codegen.arithmetic import Lazy
from ...simulation.derivatives.bundles import Bundle, Member, Survivors, combined
from ...simulation.derivatives.dependence import Dependence
from ...simulation.derivatives.pathwise import Pathwise
from ...simulation.derivatives.smoothness import SMOOTH
from ...simulation.derivatives.stencils import Difference, Estimator, Names, Shift, Stencil
from ...simulation.derivatives.trials import Trial
from ...simulation.derivatives.widths import Limits, Search
from ...simulation.engines.run import Run
from ...simulation.ensembles.driver import ready, simulate
from ...simulation.ensembles.workers import Workers
from ...simulation.levels.ladder import BATCH
from ...simulation.levels.tails import Gauged
from ...simulation.sampling.pilots import some_paths
from ...simulation.stepping.walker import Walker
from ..reading.request import Request
from .shifts import Planner, Shifts

#: Pilots have noise of their own, so the choice is the same for each seed, and does not bias the estimate.
_PILOT_SEED = 0xD1FF

#: A pilot has this share of the paths, within these limits. Means over survivors lean on theirs, which is larger.
_PILOT_SHARE, _SURVIVORS_SHARE, _LEAST_PATHS, _MOST_PATHS = 1 / 32, 1 / 8, 1024, 2**16
_LEAST_SURVIVORS = 30

#: The first width, as a share of a value; and for a value of 0.
_FIRST_SHARE, _FIRST_AT_ZERO = 1 / 16, 2.0**-16

#: The share of a parameter over which a mean is presumed smooth, and the standard deviations that are some effect.
_SAFE_SHARE, _LEAST_MOVE = 1 / 4, 0.01

#: A width is this times a power of 2. A round one could span whole periods of a model, and see nothing of them.
_ODD = math.sqrt(0.5)

#: Without noise, the levels of a mean to a tolerance come to some such number of steps.
_LEVELS_REACH = 1024

_UNTAMED = "derivatives along paths that scatter or miss the mean, as in chaos or at a steep step"

#: The first shift of a rate changes the number of jumps on a path by at least this, however rare they are.
_LEAST_JUMPS = 1 / 32

#: A shift by less than this share of a value may be taken for rounding; and in the time of an event.
_FINEST, _FINEST_IN_TIME = 2.0**-44, 2.0**-34

#: A slope beside a kink or a jump is taken so far from it, as a share of the width.
_BESIDE = 2.0**-26


class Estimators:
    """
    The estimators for ``run``, whose process is a walker, if it has so many ``paths``; by default, its own.

    ``chosen`` has one for each derivative that was asked for, and ``floors`` the bias that each must bear in any case.
    ``flaws`` tells of those at which the mean has a kink or a jump.
    """

    def __init__(self, request: Request, run: Run, planner: Planner, workers: Workers, paths: int = 0) -> None:
        assert isinstance(run.process, Walker) and request.averaging and request.averaging.derivatives
        self._request, self._walker, self._workers = request, run.process, workers
        self._shifts, self._is_conditional = Shifts(request, run, planner), request.averaging.survivors_only
        self._run = run
        self._tol, asked = request.averaging.tol, request.averaging.derivatives.names
        share = _SURVIVORS_SHARE if self._is_conditional else _PILOT_SHARE
        self._pilot_paths = min(max(int(paths * share), _LEAST_PATHS * (1 if paths else 4)), _MOST_PATHS)
        firings = self._walker.system.firings
        is_drawn = request.inputs.differ or len(run.x0) > 1 or any(map(firings.is_random, range(len(firings))))
        self.is_random = bool(self._walker.system.diffusion.places or firings.jumps or is_drawn)
        self._pilot_paths = self._pilot_paths if self.is_random else BATCH
        self._dependence, self._cause = Lazy(self._dependence_on), Lazy(self._cause_against)
        firsts = dict.fromkeys((name,) for name in sum(asked, ()))
        self._keys = tuple(names for names in dict.fromkeys([*firsts, *asked]) if not self._cause[names])
        if self._keys and not self._pathwise(self._walker, self._keys).is_complete:
            lost = [names for names in self._keys if not self._pathwise(self._walker, (names,)).is_complete]
            self._cause.update(dict.fromkeys(lost, f"a step of {self._walker.method.name} that has no derivative"))
            self._keys = tuple(names for names in self._keys if names not in lost)
        self._flown: dict[Any, tuple[np.ndarray, Survivors | None]] = {}
        self.spans_stairs = False
        self.flaws: dict[Names, str] = {}
        self._failure, self._choice = "", Lazy(self._choose)
        self.paths = paths or self._paths_for_tolerance()
        self.chosen: dict[Names, Estimator] = {names: self._choice[names][0] for names in asked}
        self.floors = {names: trial.floor for names in asked if (trial := self._choice[names][1])}

    @property
    def is_smooth(self) -> bool:
        """Whether the samples of all derivatives move continuously with the paths."""
        return all(self._dependence[frozenset(names)].mark.grade >= SMOOTH for names in self.chosen)

    def can_narrow(self, estimator: Estimator) -> bool:
        """Tell whether half the widths are allowed."""
        return all(each.width > 1 or not self._shifts.is_count(each.name) for each in estimator.differences)

    def _dependence_on(self, names: Collection[str]) -> Dependence:
        written = self._request.prepared.system(self._walker.method)
        return Dependence(self._run, self._walker, written, [self._shifts.place(name) for name in sorted(names)])

    def _cause_against(self, names: Names) -> str:
        """Return why the expressions forbid a derivative along paths; nothing if they allow it."""
        if any(map(self._shifts.is_in_formula, names)):
            return "a law or a formula in x0 or params"
        if self._request.start.rest is not None and self._walker.system.firings.holds:
            return "a hold in the run that is continued"
        mark = self._dependence[frozenset(names)].mark
        return str(mark) if mark.grade < len(names) else ""

    def _choose(self, names: Names) -> tuple[Estimator, Trial | None]:
        if not self._cause[names] and self._dependence[frozenset(names)].is_plain:
            return Estimator(names), None
        along = next(((name,) for name in names if len(names) > 1 and not self._choice[name,][0].differences), ())
        trial = self._searched(names, along)
        cause = self._cause[names] or next(filter(None, (self._choice[n,][0].cause for n in names if names[1:])), "")
        cause = cause or "a kink or a jump of the mean" * bool(trial and trial.estimator.origin)
        if not cause:
            samples = self.samples(Estimator(names))
            if trial.confirms(samples) if trial else np.isfinite(samples).all():
                return Estimator(names), None
        if not trial:
            raise ValueError(
                f"the derivative by {' and '.join(names)} needs differences, for {cause or _UNTAMED}, but no small "
                f"shift of it can be run: {self._failure}"
            )
        return trial.estimator._replace(cause=cause or _UNTAMED), trial

    def _searched(self, names: Names, along: Names) -> Trial | None:
        counts = Counter(names) - Counter(along)
        dependence = self._dependence[frozenset(counts)]
        search = Search(self._values, self.paths, {name: self._limits(name) for name in counts})
        has_stairs = dependence.has_stairs or (len(names) > 1 and dependence.has_extremes)
        has_stairs = has_stairs and not self._request.prepared.model.is_stepless
        stairs = math.sqrt(_LEVELS_REACH if self._tol else self._run.grid.count)
        if has_stairs:
            wide = (Difference(n, order, _rounded(self._shifts.reach(n) / stairs)) for n, order in counts.items())
            if trial := search.over_stairs(Estimator(along, tuple(wide)), stairs):
                self.spans_stairs = True
                return trial
        firsts = (Difference(n, order, self._first_width(n, len(counts) > 1)) for n, order in counts.items())
        best = search.best(first := Estimator(along, tuple(firsts)))
        (name, *others) = counts
        if not best or others or self._shifts.is_count(name) or not search.may_be_at_kink(best):
            return best
        if not (side := self._on_one_side(names, search, first, best, dependence.has_stairs)):
            return best
        return side._replace(floor=side.floor + has_stairs * abs(side.samples.mean(axis=0)) / stairs)

    def _on_one_side(
        self, names: Names, search: Search, first: Estimator, best: Trial, has_stairs: bool
    ) -> Trial | None:
        """
        Return the slope on a side where the mean goes on from its value, if it has a kink or a jump; and note that.

        Where paths begin on a switch, the first step makes a jump that the equation does not have.
        """
        name, _, width, *_ = first.differences[0]
        offset = max(_BESIDE * min(width, best.width), self._limits(name).least)
        found = {"right": search.beside(first, offset), "left": search.beside(first, -offset)}
        sides = {side: trial for side, trial in found.items() if trial}
        joined = [side for side, trial in sides.items() if self._is_joined(trial)]
        is_kinked = len(sides) == 2 and sides["right"].differs_from(sides["left"])
        if not is_kinked and len(joined) == len(sides):
            return None
        side = (joined or list(sides))[0]
        if is_kinked or not has_stairs:
            slopes = " and ".join(f"about {_listed(own.samples.mean(axis=0))} on the {at}" for at, own in sides.items())
            self.flaws[names] = (
                f"the mean has a {'kink' if len(joined) == len(sides) else 'jump'} at this value of "
                f"{name}, with a slope of {slopes}. The estimate is that on the {side}"
            )
        return sides[side]

    def _is_joined(self, trial: Trial) -> bool:
        """Tell whether the mean at the tiny offset of a trial is that at the value itself."""
        values, along = self._pilot_values(trial.estimator), trial.estimator.along
        gap = values[trial.estimator.origin, along] - values[(), along]
        reach = trial.width / 1000 + 2 * abs(trial.estimator.differences[0].centre)
        change = abs(trial.samples).mean(axis=0) * reach + trial.floor * trial.width
        return bool(np.all(abs(gap.mean(axis=0)) <= 4 * gap.std(axis=0) / math.sqrt(len(gap)) + change))

    def trial(self, estimator: Estimator, paths: int, halvings: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the expressions and an estimator on so many pilot paths, or raise a ``ValueError``."""
        values = self._pilot_values(estimator, replace(self._run, grid=self._run.grid.halved(halvings)), paths)
        return values[(), ()], combined(estimator.value, values)

    def scale(self, names: Names, estimator: Estimator) -> float:
        """Return the product of the sizes of the variables."""
        widths = {each.name: each.width for each in estimator.differences}
        return math.prod(max(self._shifts.reach(n), self._shifts.scatter(n), widths.get(n, 0.0)) for n in names)

    def starts_at_root(self, names: Names) -> bool:
        """Tell whether a change passes through a root or a pole, which the first steps may already reach."""
        return self._dependence[frozenset(names)].has_roots and self._shifts.starts_near_edge()

    def is_whole(self, estimator: Estimator) -> bool:
        """Tell whether it shifts a count."""
        return any(self._shifts.is_count(each.name) for each in estimator.differences)

    def _limits(self, name: str) -> Limits:
        """The size of a start tells its scale only beside a root. A wide shift of a rate makes paths dearer."""
        shifts = self._shifts
        size, is_whole, grid = shifts.size(name), shifts.is_count(name), self._run.grid
        least = 1.0 if is_whole else _FINEST * size
        if shifts.is_in_schedule(name):
            least = _FINEST_IN_TIME * (size or max(abs(grid.start), abs(grid.end)))
        safe = max(size * _SAFE_SHARE, least)
        if shifts.place(name)[0] == "x" and not is_whole:
            is_at_root = size < shifts.reach(name) * _SAFE_SHARE  # where paths part under any shift
            safe = (math.inf if is_at_root else safe) if self._dependence[frozenset([name])].has_roots else 0.0
        most = max(size / 2, 1 / self._run.grid.span, least) if shifts.is_in_rate(name) else math.inf
        return Limits(least, safe, most, not size, shifts.is_in_rate(name), is_whole)

    def _first_width(self, name: str, is_mixed: bool) -> float:
        """A mixed difference begins with the width of each variable alone, if that variable did anything alone."""
        if is_mixed and (alone := self._choice[name,][1]) and alone.move > _LEAST_MOVE:
            return alone.estimator.differences[0].width
        size, limits = self._shifts.size(name), self._limits(name)
        width = size * _FIRST_SHARE if size else min(_FIRST_AT_ZERO, limits.most / 2)
        if limits.is_rate and not limits.is_whole:
            width = max(width, min(_LEAST_JUMPS / self._shifts.rate_per_unit(name), limits.most / 2))
        width = _rounded(width)
        return max(round(width / _ODD), 1.0) if limits.is_whole else max(width, _rounded(1024 * limits.least or width))

    def _paths_for_tolerance(self) -> int:
        assert self._tol
        return int(min(max(2 * self.samples(Estimator(())).var(axis=0).max() / self._tol**2, 10**4), 10**10))

    def _pathwise(self, process: Any, keys: Iterable[Names]) -> Any:
        places = tuple(tuple(map(self._shifts.place, names)) for names in keys)
        return Pathwise(process, self._walker.system.d, places) if places else process

    def samples(self, estimator: Estimator) -> np.ndarray:
        """Return an estimator on each path of the pilot."""
        values = self._pilot_values(estimator)
        with np.errstate(all="ignore"):
            return combined(estimator.value, values)

    def _values(self, estimator: Estimator) -> dict[tuple[Shift, Names], np.ndarray] | None:
        try:
            values = self._pilot_values(estimator)
        except ValueError as error:
            self._failure = str(error)
            return None
        if not all(np.isfinite(own).all() for own in values.values()):
            self._failure = "paths or expressions are then infinite or NaN"
            return None
        return values

    def _pilot_values(
        self, estimator: Estimator, run: Run | None = None, paths: int = 0
    ) -> dict[tuple[Shift, Names], np.ndarray]:
        values, keys = dict[tuple[Shift, Names], np.ndarray](), self._keys if estimator.along else ()
        for shift, copy in self._shifts.copies(run or self._run, estimator.shifts).items():
            flown = self._fly(shift, copy, keys, paths)[0]
            values |= {(shift, key): flown[:, ((), *keys).index(key)] for key in ((), estimator.along)}
        return values

    def _fly(
        self, shift: Shift, run: Run, keys: tuple[Names, ...], count: int = 0
    ) -> tuple[np.ndarray, Survivors | None]:
        """Return the pilot's values with the axes (path, key, expression), and what it tells of the survivors."""
        if (shift, run.grid, keys, count) not in self._flown:
            pilot = some_paths(run, count or self._pilot_paths, _PILOT_SEED)
            pilot = replace(pilot, process=self._pathwise(run.process, keys), quasi=None)  # judged as independent paths
            paths = simulate(ready(pilot, self._request.execution.backend), "the pilot paths", "", self._workers)
            values, survivors = paths.values.reshape(len(pilot.paths), 1 + len(keys), -1), None
            if paths.blow_ups.paths:
                raise ValueError(paths.blow_ups.describe(len(values)))
            if self._is_conditional:
                is_alive = paths.exit_time == math.inf
                if is_alive.sum() < _LEAST_SURVIVORS:
                    raise ValueError(f"only {is_alive.sum()} of {len(values):,} trial paths survive; take more paths")
                survivors = Survivors(float(is_alive.mean()), values[is_alive].mean(axis=0))
                values = survivors.linearized(values, is_alive)
            self._flown[shift, run.grid, keys, count] = values, survivors
        return self._flown[shift, run.grid, keys, count]

    def bundled(self, run: Run, stencils: Sequence[Stencil]) -> Run:
        """Return a run of the walker, or of a gauged level of it, as one that saves ``stencils``."""
        if not isinstance(process := run.process, (Walker, Gauged)):
            return run
        places = list(dict.fromkeys([((), ()), *(place for stencil in stencils for place in stencil)]))
        keys, members = tuple(key for key in self._keys if any(key == own for _, own in places)), {}
        for shift, copy in self._shifts.copies(run, [shift for shift, _ in places]).items():
            own = keys if any(key for at, key in places if at == shift) else ()
            walker: Any = copy.process
            if isinstance(process, Gauged):
                level: Any = replace(process.level, walker=walker)
            else:
                level = replace(walker, antithetic=process.antithetic)
            survivors = self._fly(shift, replace(copy, process=walker), own)[1] if self._is_conditional else None
            copy = replace(copy, process=self._pathwise(level, own))
            members[shift] = Member(ready(copy, self._request.execution.backend), ((), *own), survivors)
        return Bundle.of(run, members, stencils, self._walker.outputs)


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value + 0.0:.2g}" for value in values)


def _rounded(width: float) -> float:
    return _ODD * 2.0 ** round(math.log2(width / _ODD))
