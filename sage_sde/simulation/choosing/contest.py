"""Let the ways of stepping compete for a run, and settle for less where none can reach the tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...codegen import graph
from ..ensembles.adaptation import Hopeless
from .accuracy import Accuracy
from .narrows import Narrow
from .outliers import Outliers, is_worth_screening
from .pairs import PAIR_COST
from .search import FIRST, RESOLVED, Outlook, Search
from .trials import LEAST_PATHS, Trial
from .ways import COUNTED_PATHS, Plans, Way, has_levy_areas

#: Nominal seconds of a run from which on other ways are worth compiling; and those for each operation of a step.
_DEAR, _COMPILING = 0.25, 3e-3

#: Seconds to compile and try each operation of a long kernel; and what that may take if little is to be gained.
_LONG_COMPILING, _SHORT_WAIT = 4e-5, 0.5

#: Nominal seconds of a run from which on adaptive steps are tried, though nothing points to them.
_VERY_DEAR = 1.5

#: With areas, adaptive steps take so many times as long to compile and try.
_TRYING_AREAS = 4

#: A search costs about so many of its last trial.
_TRIALS = 2.7

#: From so many times of decay on, adaptive explicit steps are kept short everywhere, and gain nothing.
_MANY_DECAYS = 2e3

#: Nominal seconds beyond which a tolerance that nobody asked for is given up: if the error falls slowly, and if not.
#: Up to so many steps are always taken for it.
_SLOW_LIMIT, _LIMIT, _FEW_STEPS = 1.5, 10.0, 2**15

#: A run that cannot reach its tolerance takes so many nominal seconds, and at least so many steps.
_MODEST, _MODEST_STEPS = 0.3, 4000

#: The nominal seconds of all trials: if no tolerance was asked for, and else for each 10^10 path-steps of the budget.
_SHORT_SEARCH, _LONG_SEARCH = 2.0, 6.0

#: A drift is stiff if its usual rate times the step is above this, and uneven if that rate varies so much.
_STIFF, _UNEVEN = 0.1, 3.0


class Goal(NamedTuple):
    """A tolerance for so many ``paths``, within a ``budget`` of path-steps. Either may have been left to us."""

    tol: float
    budget: int
    paths: int
    is_tol_given: bool
    is_budget_given: bool

    @property
    def is_asked(self) -> bool:
        """Whether the user has said anything of it."""
        return self.is_tol_given or self.is_budget_given

    def affords(self, steps: float, seconds: float) -> bool:
        """Tell whether a search may begin at so many ``steps``, each of so many nominal ``seconds``."""
        search = _LONG_SEARCH * max(1.0, self.budget / 1e10) if self.is_asked else _SHORT_SEARCH
        is_short = self.is_asked or steps * seconds * self.paths <= _LIMIT
        return is_short and steps * self.paths <= self.budget and PAIR_COST * LEAST_PATHS * steps * seconds <= search


class Choice(NamedTuple):
    """How to step, and how well that will do. ``needed`` is the path-steps that would meet the tolerance, if known."""

    way: Way
    fineness: int
    accuracy: Accuracy
    needed: float | None = None
    outliers: Outliers | None = None
    narrow: Narrow | None = None


class Contest:
    """The first of ``ways`` is the usual one. The others enter only if it turns out dear, and the drift suits them."""

    def __init__(self, plans: Plans, ways: Sequence[Way], goal: Goal) -> None:
        self._plans, self._goal, self._waiting = plans, goal, list(ways[1:])
        self._counted = max(goal.paths, COUNTED_PATHS)
        self._searches = [Search(plans, ways[0], goal.paths, goal.tol)]
        self._worked = max(goal.paths, _TRIALS * self._searches[0].finest.trial.price)

    def decide(self) -> Choice:
        """Always refine the way that promises to be cheapest, until its promise stands."""
        with np.errstate(all="ignore"):
            while True:
                if self._explodes:
                    return self._choice(
                        self._searches[0],
                        self._searches[0].at(_MODEST_STEPS)._replace(error=math.inf, trial=self._best_trial),
                    )
                self._share_findings()
                hopeful = [search for search in self._searches if self._is_hopeful(search)]
                best = min(hopeful, key=Search.promise, default=None)
                is_falling = best is not None and best.promise() < best.outlook().seconds
                if (best is None or (self._is_dear(best.outlook()) and not is_falling)) and self._admit(best):
                    continue
                if best is None:
                    return self._settle()
                if (fineness := best.next_trial()) is None:
                    return self._choice(best, best.outlook())
                best.try_out(fineness)

    @property
    def _explodes(self) -> bool:
        """Whether no way has given an error, and even adaptive implicit steps, the most robust, have blown up."""
        trials = {search.way: search.finest.trial for search in self._searches}
        is_robust = (way.is_adaptive and way.method._is_implicit and each.has_blown_up for way, each in trials.items())
        return any(is_robust) and all(each.has_blown_up for each in trials.values())

    def _share_findings(self) -> None:
        """An implicit trial sees the modes of a drift that explicit steps cannot yet follow."""
        least = max(search.finest.trial.steps_for_noise(self._goal.tol) for search in self._searches)
        stable = self._decays / 2 if len(self._searches) > 1 and self._best_trial.error < RESOLVED else 0.0
        for search in self._searches:
            search.steps_for_noise = max(search.steps_for_noise, least)
            search.stable_steps = 0.0 if search.way.method._is_implicit else stable

    def _is_dear(self, outlook: Outlook) -> bool:
        """Each further way has to be compiled and tried, and so needs a dearer run to pay for it."""
        is_reducible = outlook.steps > 3 * self._plans.least
        compiling = max(_DEAR, _COMPILING * outlook.trial.run.process.cost)
        return is_reducible and outlook.seconds * self._worked > compiling * 3 ** (len(self._searches) - 1)

    def _stake(self, best: Search | None) -> float:
        """
        Return the nominal seconds that another way is worth: those of the ``best`` run, which it may save.

        With none in sight it is worth any wait, unless nobody asked for the tolerance and the law is right already.
        """
        if best is not None:
            return best.outlook().seconds * self._worked
        trial = self._best_trial
        is_content = not self._goal.is_asked and trial.error < RESOLVED and trial.law_error <= self._goal.tol
        return 0.0 if is_content and not self._symptoms()[0] else math.inf

    def _admit(self, best: Search | None) -> bool:
        """Let in the next way that may help, and tell whether there was one."""
        if not self._waiting:
            return False
        usual, (is_stiff, is_uneven) = self._searches[0].way, self._symptoms()
        for way in list(self._waiting):
            is_useless = way.method._is_implicit > (is_stiff or usual.method._is_implicit)
            is_useless = is_useless or (way.is_adaptive and not way.method._is_implicit and self._decays > _MANY_DECAYS)
            is_useless = is_useless or way.is_adaptive > (is_uneven or usual.is_adaptive)
            if not is_useless and self._pays(way, best):
                self._waiting.remove(way)
                try:
                    self._searches.append(Search(self._plans, way, self._goal.paths, self._goal.tol))
                except Hopeless:  # other methods of its kind would be halved by the same rule
                    kind = way.is_adaptive, way.method._is_implicit
                    self._waiting = [w for w in self._waiting if (w.is_adaptive, w.method._is_implicit) != kind]
                    return self._admit(best)
                return True
        return False

    def _pays(self, way: Way, best: Search | None) -> bool:
        seconds = _LONG_COMPILING * (length := self._plans.length_of(way))
        return length < graph.MAX_OPERATIONS and (seconds <= _SHORT_WAIT or seconds <= self._stake(best))

    @property
    def _decays(self) -> float:
        """The interval over the drift's usual time of decay: explicit steps are at least so many, adaptive or not."""
        trial = self._best_trial
        return 0.0 if trial.modes is None else float(np.median(trial.modes.speeds)) * trial.run.grid.span

    @property
    def _best_trial(self) -> Trial:
        return min((search.finest.trial for search in self._searches), key=lambda trial: trial.error)

    def _symptoms(self) -> tuple[bool, bool]:
        """Tell whether the drift may be stiff, and whether its rate may be uneven, by the best trial so far."""
        trial = self._best_trial
        if trial.is_aliased:
            return False, False
        if not (trial.error < RESOLVED or trial.is_rough or trial.steps_for_noise(self._goal.tol)):
            return True, True
        if trial.modes is None:
            return True, False
        steps = min((each.outlook().steps for each in self._searches if self._is_hopeful(each)), default=_FEW_STEPS)
        is_stiff = self._decays / steps > _STIFF or self._searches[0].steps_for_noise > 0
        # A sudden move can fall between all the points, so a very dear run is given the benefit of the doubt.
        smooth = [search.outlook().seconds for search in self._searches if not search.is_slow]
        is_very_dear = min(smooth, default=0.0) * self._worked > self._very_dear
        return is_stiff, is_very_dear or trial.modes.speeds.max() * trial.run.grid.span > _UNEVEN * (self._decays + 1)

    @property
    def _very_dear(self) -> float:
        """A dearer try needs a dearer run to pay for it, unless nothing else reaches the tolerance."""
        has_areas = has_levy_areas(self._searches[0].finest.trial.run)
        return _VERY_DEAR * (_TRYING_AREAS if has_areas and any(map(self._is_hopeful, self._searches)) else 1)

    def _is_affordable(self, outlook: Outlook) -> bool:
        return outlook.steps * self._goal.paths <= self._goal.budget

    def _may_try(self, outlook: Outlook) -> bool:
        goal, spent = self._goal, sum(search.spent for search in self._searches)
        allowed = _LONG_SEARCH * max(1.0, goal.budget / 1e10) if goal.is_asked else _SHORT_SEARCH
        left = max(allowed - spent, allowed / 10)
        return outlook.trial.price * outlook.seconds <= left and self._is_affordable(outlook)

    def _is_hopeful(self, search: Search) -> bool:
        """Tell whether a search has reached the tolerance within the limits, or may yet."""
        outlook, fineness, goal = search.outlook(), search.next_trial(), self._goal
        if not (goal.is_asked or outlook.steps <= _FEW_STEPS):
            paths, limit = (self._counted, _SLOW_LIMIT) if search.is_slow else (max(goal.paths, 8), _LIMIT)
            if outlook.seconds * paths > limit:
                return False
        if fineness is None or fineness < search.finest.fineness:
            return outlook.error <= goal.tol and (fineness is not None or self._is_affordable(outlook))
        # An error can fall faster once the steps resolve the model, so only a far miss is believed.
        is_in_sight = not search.is_slow or self._is_affordable(search.at(outlook.fineness / 8))
        return is_in_sight and self._may_try(search.at(fineness))

    def _settle(self) -> Choice:
        """Take what a modest cost buys, and more only to get the law of the paths right."""
        self._add_tails()
        tol, tried = self._goal.tol, {search: self._modest(search) for search in self._searches}
        while not (right := [search for search in tried if tried[search].trial.law_error <= tol]):
            finer = {search: search.at(3 * outlook.fineness) for search, outlook in tried.items()}
            open_ = [s for s in finer if finer[s].fineness > tried[s].fineness and self._may_refine(finer[s])]
            open_ = [s for s in open_ if math.isfinite(s.finest.error) and s.finest.trial.lost <= tol]
            if not open_:
                break
            cheapest = min(open_, key=lambda search: finer[search].seconds)
            tried[cheapest] = cheapest.try_out(finer[cheapest].fineness)
        best = min(right or tried, key=lambda s: tried[s].error if right else tried[s].trial.law_error)
        foretold = [s.outlook() for s in tried if s.measured_order is not None]
        needed = min((each.steps * self._goal.paths for each in foretold if each.error <= tol), default=None)
        return self._choice(best, tried[best])._replace(needed=needed)

    def _add_tails(self) -> None:
        """Of the ways that pass over fast fluctuations, keep one, and let it resolve them before each saved time."""
        passing = [search for search in self._searches if search.finest.trial.steps_for_noise(self._goal.tol)]
        if not passing:
            return
        kept = min(passing, key=lambda search: (not search.way.method._rings, search.finest.seconds))
        tailed = Search(self._plans, kept.way._replace(tail=kept.finest.trial.tail), self._goal.paths, self._goal.tol)
        self._searches = [*(search for search in self._searches if search not in passing), tailed]

    def _may_refine(self, outlook: Outlook) -> bool:
        is_short = outlook.steps <= _FEW_STEPS or outlook.seconds * self._goal.paths <= _LIMIT
        return self._may_try(outlook) and (is_short or self._goal.is_asked)

    def _modest(self, search: Search) -> Outlook:
        """Return the run of a modest cost, or all that a given budget pays for, from a trial near it."""

        def is_modest(outlook: Outlook) -> bool:
            paths = self._goal.paths if outlook.fineness <= 1.2 * search.finest.fineness else self._counted
            is_cheap = outlook.seconds * paths <= _MODEST or outlook.steps <= _MODEST_STEPS
            return self._is_affordable(outlook) and (is_cheap or self._goal.is_budget_given)

        outlook = search.finest_within(is_modest)
        if search.finest.error == math.inf and outlook.fineness <= search.finest.fineness:
            return outlook._replace(error=math.inf, trial=search.finest.trial)
        is_known = outlook.trial.steps <= outlook.steps <= 2 * outlook.trial.steps
        is_too_long = outlook.fineness > FIRST and not self._may_try(outlook)
        return outlook if is_known or is_too_long else search.try_out(outlook.fineness)

    def _choice(self, search: Search, outlook: Outlook) -> Choice:
        tol, trial = self._goal.tol, outlook.trial
        error = outlook.error if math.isfinite(outlook.error) else math.inf
        accuracy = Accuracy(tol, error, trial.window, error <= tol or trial.law_error <= tol)
        outliers = Outliers.feared(trial, error, tol, self._goal.paths)
        fineness = self._evened(search, outlook) if outliers else outlook.fineness
        return Choice(search.way, fineness, accuracy, outliers=outliers)

    def _evened(self, search: Search, outlook: Outlook) -> int:
        """A run can be screened only if it takes an even number of steps to each saved time. That is worth a third."""
        even = search.at(outlook.fineness + outlook.fineness % (2 * self._plans.unit))
        is_cheap = even.fineness <= 4 / 3 * outlook.fineness and self._is_affordable(even)
        is_useful = is_worth_screening(outlook.trial.run, self._goal.paths, outlook.steps)
        return even.fineness if is_cheap and is_useful else outlook.fineness
