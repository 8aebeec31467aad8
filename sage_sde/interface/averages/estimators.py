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
from ...simulation.levels.tails import Gauged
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

_UNTAMED = "derivatives along paths that scatter or miss the mean, as in chaos"


class Estimators:
    """
    The estimators for ``run``, whose process is a walker, if it has so many ``paths``; by default, its own.

    ``chosen`` has one for each derivative that was asked for, and ``floors`` the bias that each must bear in any case.
    """

    def __init__(self, request: Request, run: Run, planner: Planner, workers: Workers, paths: int = 0) -> None:
        assert isinstance(run.process, Walker) and request.averaging and request.averaging.derivatives
        self._request, self._walker, self._workers = request, run.process, workers
        self._shifts, self._is_conditional = Shifts(request, run, planner), request.averaging.survivors_only
        self._run = run
        self._tol, asked = request.averaging.tol, request.averaging.derivatives.names
        share = _SURVIVORS_SHARE if self._is_conditional else _PILOT_SHARE
        self._pilot_paths = min(max(int(paths * share), _LEAST_PATHS * (1 if paths else 4)), _MOST_PATHS)
        self._dependence, self._cause = Lazy(self._dependence_on), Lazy(self._cause_against)
        firsts = dict.fromkeys((name,) for name in sum(asked, ()))
        self._keys = tuple(names for names in dict.fromkeys([*firsts, *asked]) if not self._cause[names])
        if self._keys and not self._pathwise(self._walker, self._keys).is_complete:
            lost = [names for names in self._keys if not self._pathwise(self._walker, (names,)).is_complete]
            self._cause.update(dict.fromkeys(lost, f"a step of {self._walker.method.name} that has no derivative"))
            self._keys = tuple(names for names in self._keys if names not in lost)
        self._flown: dict[Any, tuple[np.ndarray, Survivors | None]] = {}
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
        trial = self._searched(along, list((Counter(names) - Counter(along)).elements()))
        cause = self._cause[names] or next(filter(None, (self._choice[n,][0].cause for n in names if names[1:])), "")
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

    def _searched(self, along: Names, names: Sequence[str]) -> Trial | None:
        counts = Counter(names)
        search = Search(self._values, self.paths, {name: self._limits(name) for name in counts})
        if self._dependence[frozenset(names)].has_stairs and not self._request.prepared.model.is_stepless:
            stairs = math.sqrt(_LEVELS_REACH if self._tol else self._run.grid.count)
            wide = (Difference(n, order, _rounded(self._shifts.reach(n) / stairs)) for n, order in counts.items())
            if trial := search.over_stairs(Estimator(along, tuple(wide)), stairs):
                return trial
        firsts = (Difference(n, order, self._first_width(n, len(counts) > 1)) for n, order in counts.items())
        return search.best(Estimator(along, tuple(firsts)))

    def _limits(self, name: str) -> Limits:
        """The size of a start tells its scale only beside a root. A wide shift of a rate makes paths dearer."""
        shifts = self._shifts
        size, least = shifts.size(name), float(shifts.is_count(name))
        safe = max(size * _SAFE_SHARE, least)
        if shifts.place(name)[0] == "x" and not least:
            is_at_root = size < shifts.reach(name) * _SAFE_SHARE  # where paths part under any shift
            safe = (math.inf if is_at_root else safe) if self._dependence[frozenset([name])].has_roots else 0.0
        most = max(size / 2, 1 / self._run.grid.span, least) if shifts.is_in_rate(name) else math.inf
        return Limits(least, safe, most, not size)

    def _first_width(self, name: str, is_mixed: bool) -> float:
        """A mixed difference begins with the width of each variable alone, if that variable did anything alone."""
        if is_mixed and (alone := self._choice[name,][1]) and alone.move > _LEAST_MOVE:
            return alone.estimator.differences[0].width
        size, limits = self._shifts.size(name), self._limits(name)
        width = _rounded(size * _FIRST_SHARE if size else min(_FIRST_AT_ZERO, limits.most / 2))
        return max(round(width / _ODD), 1.0) if limits.least else width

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

    def _pilot_values(self, estimator: Estimator) -> dict[tuple[Shift, Names], np.ndarray]:
        values, keys = dict[tuple[Shift, Names], np.ndarray](), self._keys if estimator.along else ()
        for shift, run in self._shifts.copies(self._run, estimator.shifts).items():
            flown = self._fly(shift, run, keys)[0]
            values |= {(shift, key): flown[:, ((), *keys).index(key)] for key in ((), estimator.along)}
        return values

    def _fly(self, shift: Shift, run: Run, keys: tuple[Names, ...]) -> tuple[np.ndarray, Survivors | None]:
        """Return the pilot's values with the axes (path, key, expression), and what it tells of the survivors."""
        if (shift, run.grid, keys) not in self._flown:
            pilot = replace(_some_paths(run, self._pilot_paths), process=self._pathwise(run.process, keys))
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
            self._flown[shift, run.grid, keys] = values, survivors
        return self._flown[shift, run.grid, keys]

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


def _rounded(width: float) -> float:
    return _ODD * 2.0 ** round(math.log2(width / _ODD))


def _some_paths(run: Run, count: int) -> Run:
    """Return the pilot of a run. Of values that are given for each path, it takes some from all over."""
    if (rows := max([len(run.x0), *map(len, run.own.values())])) == 1:
        return replace(run, seed=_PILOT_SEED, paths=range(count))
    taken = np.linspace(0, rows - 1, count).round().astype(int)

    def some(array: Any) -> Any:
        return array[taken] if np.ndim(array) and len(array) == rows else array

    by_row = {name: some(getattr(run, name)) for name in ("x0", "exit_time", "overshoot", "rest") if hasattr(run, name)}
    own = {place: some(column) for place, column in run.own.items()}
    return replace(run, seed=_PILOT_SEED, paths=range(count), own=own, **by_row)
