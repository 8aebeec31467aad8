"""Choose the method and the steps of a request for paths to a tolerance."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arguments import positive, whole
from ...codegen import graph
from ...schemes.catalog import fitting_method, methods
from ...schemes.method import Method
from ...simulation.choosing.accuracy import Accuracy, one_digit
from ...simulation.choosing.contest import Choice, Contest, Goal
from ...simulation.choosing.narrows import passed_over
from ...simulation.choosing.pairs import PAIR_COST
from ...simulation.choosing.search import FIRST, is_resolved
from ...simulation.choosing.shaping import graded, stops_early, with_tails
from ...simulation.choosing.thresholds import first_tuning, strides_over, tuning_for
from ...simulation.choosing.ways import Plans, Way, eased_in, step_seconds
from ...simulation.engines.absorption import exit_program
from ...simulation.engines.run import Run
from ...simulation.ensembles.adaptation import tuned, tuning_of
from ...simulation.ensembles.driver import ready
from ...simulation.ensembles.workers import Workers
from ...simulation.grids.grid import Grid, make_grid
from ...simulation.stepping.halving import run_length
from ...simulation.stepping.tuning import Tuning
from ...simulation.stepping.walker import Walker
from ..reading.request import DEFAULT_BUDGET, SAVED_PARTS, Request, Times
from .planning import ADAPTIVE_COPIES, plan

_DEFAULT_TOL, _LEAST_STEPS, _MOST_STEPS = 1e-3, 4, 2**32

#: Without the compiler, a step takes up to a millisecond however few the paths are.
_MOST_STEPS_IN_NUMPY = 2**14

#: The steps after which a first adaptive pilot is given up, unless such steps were asked for.
_PATIENCE = 2**17

#: The adaptive steps in the time of the longest, if the saved times allow that. With more, the rule could pass over a
#: brief pulse.
_ADAPTIVE_PARTS = 4


class Target(NamedTuple):
    """``tol`` and ``budget`` of ``solve``, each ``None`` if it was left out; and whether a grid was given too."""

    tol: float | None
    budget: int | None
    has_grid: bool

    @classmethod
    def read(cls, times: Times, noise: Any, tol: Any, budget: Any) -> Target | None:
        """Return ``None`` if the steps are the user's own."""
        has_grid = times.steps is not None or times.dt is not None
        if tol is not None and noise is not None:
            raise ValueError("tol chooses the steps, but noise sets them; give only one of the two")
        if tol is None and (has_grid or noise is not None):
            if budget is not None:
                raise ValueError("budget limits a run to a tolerance; give tol too, or leave budget out")
            return None
        if tol is not None and positive(tol, "tol") >= 1:
            raise ValueError(f"tol is a share of each state's size, so it must be below 1, such as 1e-3; got {tol}")
        return cls(None if tol is None else float(tol), None if budget is None else whole(budget, "budget"), has_grid)

    def goal(self, paths: int) -> Goal:
        """Return it with the defaults filled in."""
        tol, budget = self.tol or _DEFAULT_TOL, self.budget or max(DEFAULT_BUDGET, 10 * SAVED_PARTS * paths)
        return Goal(tol, budget, paths, self.tol is not None, self.budget is not None)


class Chooser:
    """The choice for ``request``, whose grid tells what is saved."""

    def __init__(self, request: Request, target: Target) -> None:
        self._request, self._target, self.goal = request, target, target.goal(request.paths)
        grid = request.grid
        self._is_divided = target.has_grid or grid.save == "all"
        unit = grid.count if self._is_divided else _even_parts(grid)
        least = unit if self._is_divided else max(_LEAST_STEPS, grid.saved_count - 1)
        most = int(min(_MOST_STEPS, grid.span / (2**10 * math.ulp(max(abs(grid.start), abs(grid.end))))))
        self._tunings: dict[Way, Tuning] = {}
        self._suits_runs: dict[Way, bool] = {}
        self._is_graded = False
        self._plans = Plans(self.run_of, unit, least, max(most, least), self._length_of)

    def choose(self) -> Choice:
        """Run the pilots."""
        self._request.prepared.require_room(self._usual_method, copies=PAIR_COST)
        with quietly():
            usual = self.run_of(Way(self._usual_method), self._plans.rounded(SAVED_PARTS))
            self._is_graded = self._request.prepared.model.can_stop and stops_early(usual)
            return self._meeting_narrows(self._limited(usual), self._ways(usual))

    def _meeting_narrows(self, plans: Plans, ways: list[Way]) -> Choice:
        """Hold the contest again among shorter steps, for as long as the winner passes over a narrow feature."""
        while True:
            choice = Contest(plans, ways, self.goal).decide()
            run = self.run_of(choice.way, choice.fineness)
            if not (choice.accuracy.holds_law and (narrow := passed_over(run, self.goal.tol))):
                return choice
            least, seconds = (
                max(math.ceil(narrow.steps), 2 * plans.least),
                step_seconds(self.run_of(ways[0], self._plans.rounded(FIRST))),
            )
            if least > plans.most or not self.goal.affords(plans.rounded(least), seconds):
                return Choice(
                    choice.way, choice.fineness, Accuracy(self.goal.tol, math.inf, None, False), narrow=narrow
                )
            self._plans = plans = plans._replace(least=least)

    def _limited(self, usual: Run) -> Plans:
        plans, goal = self._plans, self.goal
        if exit_program(usual.process):  # an exit is timed only to within a step, which pilots that stop cannot show
            plans = plans._replace(least=max(plans.least, min(round(1 / goal.tol), SAVED_PARTS)))
        if not goal.is_budget_given and ready(usual, usual.backend).backend == "numpy":
            plans = plans._replace(most=max(plans.least, min(plans.most, _MOST_STEPS_IN_NUMPY)))
        if (least := plans.rounded(0) * goal.paths) > goal.budget:
            raise ValueError(
                f"budget is {goal.budget:,} path-steps, but the fewest steps take {least:,}; "
                "raise it, take fewer paths, or save fewer times"
            )
        return plans

    def _grid_of(self, steps: int) -> Grid:
        grid = self._request.grid
        if not self._is_divided:
            return grid.with_steps(steps)
        if steps == grid.count:
            return grid
        save = grid.saved_times() if grid.save == "all" else grid.save
        return make_grid((grid.start, grid.end), None, grid.h / (steps // grid.count), save)

    def finer(self, choice: Choice) -> Choice | None:
        """Return the choice with much shorter steps, if it was thought good and the budget allows them."""
        fineness = self._plans.rounded(4 * choice.fineness)
        is_allowed = choice.fineness < fineness <= self.goal.budget / self.goal.paths
        return choice._replace(fineness=fineness) if is_allowed and choice.accuracy.converged else None

    def run_of(self, way: Way, fineness: int) -> Run:
        """Plan the run of a way."""
        # Lanes wait for each other at each point of the grid, so adaptive steps get few. Exits are timed by the grid.
        is_free = way.is_adaptive and not self._request.prepared.model.can_stop
        steps = self._plans.rounded(fineness / max(1, min(_ADAPTIVE_PARTS, FIRST // self._plans.least)))
        run = self._planned(way, steps if is_free else fineness)
        if way.is_adaptive:
            if way not in self._tunings:
                patience = math.inf if self._request.adaptive else _PATIENCE * (8 if self.goal.is_asked else 1)
                self._tunings[way] = first_tuning(run, patience)
            run = tuned(run, tuning_for(self._tunings[way], fineness))
            run = self._in_runs(way, run) if is_free else run
        run = graded(run) if self._is_graded else run
        return eased_in(with_tails(run, way.tail) if way.tail else run)

    def _planned(self, way: Way, steps: int) -> Run:
        request = replace(self._request, method=way.method, adaptive=way.is_adaptive, grid=self._grid_of(steps))
        return replace(plan(request, "paths", pilot=False)[0], backend=request.execution.backend)

    def _in_runs(self, way: Way, run: Run) -> Run:
        """Cheap steps are quickest in runs. So let a run fill each step of a coarser grid, and no step grow longer."""
        assert isinstance(run.process, Walker)
        tuning = tuning_of(run)
        length = run_length(run.process, tuning)
        steps = self._plans.rounded(run.grid.count / length)
        if length == 1 or run.grid.steps > run.grid.count or steps * length > _ADAPTIVE_PARTS / 2 * run.grid.count:
            return run
        coarser = tuned(self._planned(way, steps), tuning._replace(longest=1 / length))
        if way not in self._suits_runs:
            self._suits_runs[way] = not strides_over(coarser, run)
        return coarser if self._suits_runs[way] else run

    @property
    def _usual_method(self) -> Method:
        request, prepared = self._request, self._request.prepared
        if request.method or not prepared.affords_areas:
            return request.method or methods["EulerMaruyama"]
        # Pilots agree on when a condition turns true only by a method that does not read the integral of the noise.
        method = fitting_method("SRK2Wm" if prepared.has_conditions else None, prepared.structure)
        return method if self._fits(Way(method, bool(request.adaptive))) else methods["EulerMaruyama"]

    def _fits(self, way: Way) -> bool:
        """Tell whether the kernel of the pilots is short enough to compile."""
        return self._length_of(way) < graph.MAX_OPERATIONS

    def _length_of(self, way: Way) -> float:
        return (ADAPTIVE_COPIES if way.is_adaptive else PAIR_COST) * self._request.prepared.operations(way.method)

    def _ways(self, usual: Run) -> list[Way]:
        """Return the way to begin with, and then its rivals, the most promising first."""
        request, method = self._request, self._usual_method
        if request.method:  # a weak one has no adaptive steps, and planning says so if they are asked for
            return _allowed(request, [Way(method, False), Way(method, True)])
        damped, trapezoid = _damped(request), methods["Trapezoid"]
        ways = [Way(method), Way(damped), Way(damped, True), Way(method, True)]
        if request.adaptive and is_resolved(usual):
            ways.reverse()
        if request.prepared.affords_areas:
            # It has a higher order than ImplicitMilstein in the drift, but not than ISRA.
            ways.insert(len(ways) if request.prepared.structure.additive else 2, Way(trapezoid))
            ways.append(Way(trapezoid, True))
        if request.prepared.affords_areas and not request.prepared.structure.commutative:
            # Where areas are dear, a smaller constant in the error or a step without them may pay.
            names = ["Milstein"] * request.prepared.translation.is_smooth + ["EulerMaruyama"]
            ways += [Way(methods[name]) for name in names]
        return _allowed(request, ways)


def stiff_ways(request: Request) -> list[Way]:
    """Return the ways for the levels of a stiff mean. Trapezoid comes first, as it keeps the variance of fast modes."""
    if request.method:
        is_open = request.method._is_implicit and request.adaptive is None
        return [Way(request.method, False), Way(request.method, True)] * is_open
    trapezoid = methods["Trapezoid"]
    return _allowed(request, [Way(trapezoid), Way(trapezoid, True), Way(_damped(request), True)])


def _damped(request: Request) -> Method:
    """Return the implicit method of the highest order that lets stiff transients die out."""
    if request.prepared.structure.additive:
        return methods["ISRA"]
    gains_order = request.prepared.affords_areas and request.prepared.translation.is_smooth
    return methods["ImplicitMilstein" if gains_order else "ImplicitEuler"]


def _allowed(request: Request, ways: list[Way]) -> list[Way]:
    if request.adaptive is None:
        return [way for way in ways if not (way.is_adaptive and way.method._is_weak)]
    return [way for way in ways if way.is_adaptive == request.adaptive]


@contextmanager
def quietly() -> Iterator[None]:
    """Surround pilots. What planning has to say about their grids, it will say of the one that is chosen."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _even_parts(grid: Grid) -> int:
    """Return the number of equal steps that hit all saved times, if that is small; else 1."""
    shares = (grid.saved_times() - grid.start) / grid.span
    gaps = np.diff(np.r_[0, shares, 1])
    parts = round(1 / gaps[gaps > 1e-9].min())
    is_even = parts <= 4 * len(gaps) and np.allclose(shares * parts, np.rint(shares * parts), rtol=0, atol=1e-10)
    return parts if is_even else 1


def judged(choice: Choice, goal: Goal, run: Run, values: np.ndarray, workers: Workers) -> tuple[Accuracy, str]:
    """Return the accuracy of a finished run, and its warning, if it has one."""
    with np.errstate(all="ignore"):
        overrun = choice.outliers.overrun(run, values, workers) if choice.outliers else None
    if overrun is None:
        return choice.accuracy, _shortfall(choice, goal)
    return choice.accuracy._replace(error=overrun.error), goal.is_tol_given * (
        f"the tolerance {goal.tol:g} was not reached: the error of these paths is about {one_digit(overrun.error)}. "
        f"Rare paths err far more than the others here, and path {overrun.path} holds {overrun.share:.0%} of the "
        "squared error. Lower tol, or solve for variables that stay moderate, such as logarithms"
    )


def _shortfall(choice: Choice, goal: Goal) -> str:
    """
    Return the warning for a choice that misses its tolerance.

    There is none if nobody asked for that tolerance and the law of the paths is right: the result tells the rest.
    """
    accuracy = choice.accuracy
    if accuracy.converged or (accuracy.holds_law and not goal.is_tol_given):
        return ""
    text = f"the tolerance {goal.tol:g} was not reached"
    if choice.narrow:
        return f"{text}: {choice.narrow.describe()}. Raise budget, or shorten the interval"
    if not math.isfinite(accuracy.error):
        return (
            f"{text}: however short their steps were, trial paths blew up or could not follow the drift. The solution "
            "may explode or leave the domain of a coefficient; if it does not, leave any method out, raise budget or "
            "shorten the interval"
        )
    law = "none was found in their mean and spread" if accuracy.holds_law else "their mean or spread is off too"
    mend = "Raise budget or tol"
    if choice.needed and choice.needed > goal.budget:
        mend = f"It would take about {choice.needed:.0e} path-steps; raise budget or tol"
    within = f" within the budget of {goal.budget:,} path-steps" * goal.is_asked
    mend = mend if within else f"Give tol={goal.tol:g} to spend more on it"
    return f"{text}{within}: the error of the paths is about {one_digit(accuracy.error)}, and {law}. {mend}"
