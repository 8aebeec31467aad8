"""
Carry out a request on an interval with no end, until every path has stopped.

Scouts find out how long paths live, and the request is then carried out on an ordinary interval that is long enough.
Stopped paths take no steps, so a generous one costs little. If a path outlives it after all, it is made longer.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..alerts import warn
from ..arguments import positive, real, real_array, seed_or_fresh, whole
from ..codegen.arithmetic import where
from ..codegen.graph import Graph, Value
from ..codegen.program import Instruction, Program
from ..simulation.engines.run import Run
from ..simulation.ensembles.adaptation import lax, piloted
from ..simulation.ensembles.driver import ready, simulate
from ..simulation.grids.grid import make_grid
from ..simulation.sampling.checkpoint import OtherRun
from ..simulation.sampling.monte_carlo import NotFinite
from ..symbolic.expressions.functionals import SIDES, exit_time
from ..symbolic.tree import Expr, name_of
from ..symbolic.tree import replace as rewrite
from .plans.planning import plan
from .reading.request import DEFAULT_BUDGET, Request, Times

Task = Callable[[Request], Any]

#: The scouts of a mean with a given step; and with none, when they take adaptive steps on a grid of so many.
_SCOUTS, _ADAPTIVE_SCOUTS, _SCOUTED_STEPS = 1024, 96, 256
_SCOUT_SEED = 0x5C0

#: A path that runs on keeps this many busy.
_LANES = 32

#: A run to a tolerance is taken to cost as much as so many scouts at least.
_PATHS_FOR_TOL = 10**4

#: Levels whose steps outlast most paths can agree on a wrong mean. So the first has a step for a life, up to so many.
_FIRST_STEPS = 32

#: An interval grows by this factor: so many times at most for the scouts, and so many for the run.
_GROWTH, _SCOUTINGS, _ATTEMPTS = 4, 64, 4

#: A budget that pays for less growth than this is spent.
_LEAST_GROWTH = 1.25

#: The interval is this many times as long as any scout lived; less if all its times are saved.
_MARGIN, _MARGIN_IF_SAVED = 6, 2


class _Lives(NamedTuple):
    """How long the scouts lived, at most and on average, the steps that one took, and the work on those left."""

    longest: float
    mean: float
    steps: float
    work: float
    have_ended: bool


@dataclass(frozen=True)
class End:
    """
    The end of an interval. If it ``is_open``, ``times`` holds a short stand-in, with which a request can be read.

    ``budget`` is what the user gave, if it is for the choice of steps; ``limit`` bounds the run on an open interval.
    """

    times: Times
    budget: Any
    is_open: bool = False
    limit: int = DEFAULT_BUDGET

    #: A stored checkpoint may have the grid of scouts that took all their adaptive steps, and of no least count.
    is_as_stored: bool = False

    @classmethod
    def read(cls, times: Times, budget: Any, tol: Any = None, noise: Any = None) -> End:
        """Read the arguments. Those of an ordinary interval are left for others to check."""
        if not _is_open(times.interval):
            return cls(times, budget)
        if times.steps is not None or noise is not None:
            raise ValueError("an interval with no end has no number of steps; give dt in place of steps or noise")
        start = real(times.interval[0], "the start of interval")
        span = max(1.0, abs(start)) if times.dt is None else positive(times.dt, "dt")
        saved = () if isinstance(times.save, str) else np.ravel(real_array(times.save, "save"))
        stand_in = times._replace(interval=(start, max([start + span, *saved])))
        limit = DEFAULT_BUDGET if budget is None else whole(budget, "budget")
        return cls(stand_in, None if tol is None else budget, True, limit)

    def of(self, task: Task) -> Task:
        """Return the task for this end."""
        if not self.is_open:
            return task
        return lambda request: (self._mean if request.averaging else self._paths)(task, _stoppable(request))

    def _paths(self, task: Task, request: Request) -> Any:
        """With a given step the scouts are the paths themselves, so the solution ends with the last of them."""
        request = replace(request, seed=seed_or_fresh(request.seed))
        lives = self._scouted(request)
        span = lives.longest * (1 if self.times.dt or not lives.have_ended else _MARGIN_IF_SAVED)
        for attempt in range(1, _ATTEMPTS + 1):
            solution = task(self._on(request, span))
            left = np.count_nonzero((solution.exit_time == math.inf) & np.isfinite(solution.x[:, -1]).all(axis=1))
            if not (left and lives.have_ended) or attempt == _ATTEMPTS:
                break
            span *= _MARGIN_IF_SAVED
        if left:
            warn(f"{self._unstopped(f'{left:,} of {request.paths:,} paths', span)}. Their exit_time is infinite")
        return solution

    def _mean(self, task: Task, request: Request) -> Any:
        try:
            return self._mean_after_scouts(task, request)
        except OtherRun as error:
            with suppress(OtherRun):
                return replace(self, is_as_stored=True)._mean_after_scouts(task, request)
            raise error

    def _mean_after_scouts(self, task: Task, request: Request) -> Any:
        averaging, is_saved = request.averaging, self.times.save != "end"
        assert averaging
        if averaging.survivors_only and not is_saved:
            raise ValueError("on an interval with no end no path survives; leave survivors_only out")
        if averaging.point and self.times.save == "all":
            raise ValueError("a sweep needs the same times for all its values; give a list as save, or a finite end")
        if not (lives := self._scouted(request)).have_ended:
            raise ValueError(self._unstopped("some trial paths", lives.longest))
        span = lives.longest * (_MARGIN_IF_SAVED if self.times.save == "all" else _MARGIN)
        request = request if is_saved else _observed_at_stop(request)
        if averaging.tol is not None:
            return self._to_tolerance(task, request, span, lives)
        # A checkpoint belongs to one grid.
        for attempt in range(_ATTEMPTS if averaging.checkpoint is None else 1):
            result = task(self._on(request, span * _GROWTH**attempt))
            if not isinstance(self.times.save, str) or not np.ravel(result.survival)[-1]:
                return result
        raise ValueError(self._unstopped("a few paths", span * _GROWTH**attempt))

    def _to_tolerance(self, task: Task, request: Request, span: float, lives: _Lives) -> Any:
        """Levels count the steps that stopped paths skip, which the default budget makes up for."""
        averaging = request.averaging
        assert averaging
        if lives.mean and not (self.is_as_stored or request.prepared.model.is_stepless):
            count = 1 << int(min(span / lives.mean, _FIRST_STEPS)).bit_length() >> 1
            request = replace(request, grid=request.grid.with_steps(max(request.grid.count, count)))
        if self.budget is None and lives.mean:
            request = replace(request, averaging=replace(averaging, budget=int(self.limit * span / lives.mean)))
        for attempt in range(_ATTEMPTS if averaging.checkpoint is None else 1):
            try:
                return task(self._on(request, span * _GROWTH**attempt))
            except NotFinite as error:
                failure = error
        unstopped = self._unstopped("a few paths", span * _GROWTH**attempt)
        raise NotFinite(f"either {unstopped}; or else {failure}") from None

    def _unstopped(self, which: str, span: float) -> str:
        return (
            f"{which} had not stopped by the time {self.times.interval[0] + span:.6g}, as far as the budget of "
            f"{self.limit:,} path-steps was spent on them. They may never stop, or their time of exit may have no "
            "mean. Give the interval an end, or raise budget"
        )

    def _on(self, request: Request, span: float) -> Request:
        """Return the request on an ordinary interval, which holds the saved times."""
        (start, least), dt = self.times.interval, self.times.dt
        span = span if isinstance(self.times.save, str) else max(span, least - start)
        if dt is None:
            return replace(request, grid=make_grid((start, start + span), request.grid.count, None, self.times.save))
        end = start + max(1, math.ceil(span / float(dt))) * float(dt)
        return replace(request, grid=make_grid((start, end), None, dt, self.times.save))

    def _scouted(self, request: Request) -> _Lives:
        """Lengthen the interval until all scouts stop in it. With no step given, it may also have to shrink."""
        dt, is_to_tolerance = self.times.dt, request.averaging and request.averaging.tol
        paths = max(request.paths, _PATHS_FOR_TOL if is_to_tolerance or dt is None else 1)
        if request.prepared.model.is_stepless and not is_to_tolerance:  # its steps are its firings
            paths = max(request.paths, 10 * _ADAPTIVE_SCOUTS)
        longest_paid = math.inf if dt is None else float(dt) * max(1, self.limit // paths)
        span = self.times.interval[1] - self.times.interval[0] if dt is None else min(64 * float(dt), longest_paid)
        lives = self._scout(request, span)
        for _ in range(_SCOUTINGS):
            if not lives.have_ended:
                # At worst, the steps grow in proportion to the interval.
                if (growth := min(_GROWTH, self.limit / max(paths * lives.steps, lives.work, 1.0))) < _LEAST_GROWTH:
                    break
                span *= growth
            elif dt is None and 0 < lives.longest < span / _GROWTH**2:
                span = _GROWTH * lives.longest
            else:
                break
            lives = self._scout(request, span)
        if lives.have_ended and dt and lives.steps * paths > self.limit and not is_to_tolerance:
            raise ValueError(
                f"the paths take about {lives.steps * paths:.2g} steps in all until they stop, but the budget is "
                f"{self.limit:,}; raise budget or dt, or take fewer paths"
            )
        return lives if lives.longest else lives._replace(longest=span / 64)

    def _planned(self, scouts: Request) -> Run:
        """The scouts of a mean need only a rough idea of the lives, so they halve few steps of a given grid."""
        is_on_grid = bool(scouts.averaging and self.times.dt)
        run, walker = plan(scouts, "means" if is_on_grid else "paths", pilot=False)
        if walker.tuning_at is None:
            return run
        run = piloted(run, scouts.execution.backend, by_lives=bool(self.times.dt) and not self.is_as_stored)
        return lax(run) if is_on_grid and not self.is_as_stored else run

    def _scout(self, request: Request, span: float) -> _Lives:
        start, dt, is_own = self.times.interval[0], self.times.dt, bool(self.times.dt and not request.averaging)
        count = request.paths if is_own else _SCOUTS if dt else _ADAPTIVE_SCOUTS
        grid = self._on(request, span).grid if dt else make_grid((start, start + span), _SCOUTED_STEPS, None)
        grid, span = replace(grid, save="end") if grid.save == "all" else grid, grid.span
        scouts = replace(request, grid=grid, paths=count if request.inputs.rows == 1 else request.paths)
        if dt is None and not (request.method and request.method._is_weak):
            scouts = replace(scouts, adaptive=True)
        with warnings.catch_warnings():  # what planning has to say, it will say of the run itself
            warnings.simplefilter("ignore")
            run = self._planned(scouts)
        run = request.start.resumed(request.start.seeded(run, request.seed or 0 if is_own else _SCOUT_SEED))
        with request.execution.workers() as workers:
            ends = simulate(ready(run.part(0, count), request.execution.backend), "the scouts", "", workers)
        lives = np.clip(ends.exit_time - start, 0.0, span)
        steps = lives.mean() / grid.h if ends.steps is None else ends.steps.mean()
        # The run itself reports paths that blow up.
        left = int(np.count_nonzero(ends.exit_time == math.inf)) - ends.blow_ups.paths
        work = grid.steps * min(len(lives), _LANES * left)
        return _Lives(float(lives.max()), float(lives.mean()), float(steps), work, left <= 0)


def _is_open(interval: Any) -> bool:
    try:
        _, end = interval
        return real(end, "the end of interval", finite=False) == math.inf
    except (TypeError, ValueError):
        return False


def _stoppable(request: Request) -> Request:
    if not request.prepared.model.can_stop:
        raise ValueError(
            "the interval has no end, but nothing stops a path of this model; give it a finite end, or give the model "
            "a domain with boundary='absorb', or an Event with stop=True"
        )
    return request


def _observed_at_stop(request: Request) -> Request:
    """
    Let the time stand for that of the stop. A path that has not stopped must not pass unseen.

    On one grid the survival tells of it, so its values are kept finite. Levels have none, so there they are NaN.
    """
    averaging, model = request.averaging, request.prepared.model
    assert averaging

    def at_stop(node: Expr, _: list[Expr]) -> Expr | None:
        return node if name_of(node) in SIDES else exit_time if str(node) == str(model.time) else None

    exprs = [rewrite(expr, at_stop) for expr in averaging.exprs]
    observed, graph = request.prepared.observables(exprs), Graph()
    has_stopped = graph.input("exit") < math.inf

    def read(line: Instruction) -> Value:
        value = graph.input(*line.data)
        return where(has_stopped, value, graph.input("t")) if line.data[0] == "exit" else value

    values = observed.program.replay(read)
    program = Program.of(where(has_stopped, value, math.nan) if averaging.tol else value for value in values)
    return replace(request, averaging=replace(averaging, exprs=exprs), observed=observed._replace(program=program))
