"""The tests of one step, from the cheapest on. Doubt and evidence each buy more time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..engines.run import Run
from ..stepping.resolution import spans_a_fold
from .course import Stretch
from .doubling import doubling_seconds
from .pilots import Pilots
from .plateau import FAR_FOR_FOLDS
from .ringing import ringing_state
from .sudden_moves import is_scrambled
from .survey import GROSS, MANY_PARTS, Survey
from .trial import Trial, lost_paths

#: The move of the answer, against its size, that is too large.
TOO_FAR = 0.1

#: Errors of single steps have built up after so many steps; and so many paths are needed to see them in a spread.
_SHORT, _MANY_PATHS = 128, 512

# Nominal seconds. The pilots of a run that gives no cause for doubt take a share of it, or a moment if it is short.
_SCOUTING_SHARE, _PILOT_SHARE, _MOMENT, _MOST = 0.01, 0.02, 2.5e-3, 2.0
_LEAST_SCOUTING, _LEAST_PILOTS, _DOUBLING = 1e-4, 1e-3, 0.02
_IN_DOUBT, _THOROUGH, _WITH_EVIDENCE = 0.04, 0.08, 0.3

#: An error of a single implicit step from which on a sudden move is suspected.
_SUDDEN = 0.2

#: The NumPy back end is allowed this many times as long.
_SLOWER = 3.0


class Fault(NamedTuple):
    """``move`` is how far value number ``output`` moves, against its size, when the step is cut into ``parts``."""

    kind: Literal["unstable", "blow-up", "inaccurate", "ringing", "scrambled", "plateau", "fold", "crossings"]
    move: float = math.inf
    output: int = 0
    parts: int = 2
    has_blown_up: bool = False


class _Test(NamedTuple):
    """Pilots of at most so many ``steps`` from a ``visit``, or from the start if they can afford the whole run."""

    visit: int
    parts: int
    steps: float = math.inf


class Examination:
    """
    Whether halving the step of ``run`` moves its answer by more than ``limit``.

    Afterwards, ``has_seen_all`` tells whether pilots covered the whole interval, and
    ``at_most`` bounds the moves that they saw.
    """

    def __init__(self, run: Run, *, is_thorough: bool, limit: float = TOO_FAR) -> None:
        self._pilots = pilots = Pilots(run)
        self._limit, self._is_thorough, self._pace = limit, is_thorough, 1.0 if pilots.is_compiled else _SLOWER
        self._run_seconds = pilots.steps * pilots.step_seconds(len(run.paths))
        self.has_seen_all, self.at_most, self._survey = False, 0.0, self._surveyed()

    @property
    def spent(self) -> float:
        """The nominal time that the pilots have taken."""
        return self._pilots.spent

    @property
    def is_plainly_resolved(self) -> bool:
        """Whether single steps were tried, and were so accurate that they pass over no fast mode."""
        return self._survey.errors is not None and self._survey.single < 1

    @property
    def visited(self) -> np.ndarray:
        """The states that scouts have visited, a row for each."""
        return self._survey.visits.states.reshape(-1, self._pilots.walker.system.d)

    @property
    def seems_folded(self) -> bool:
        """Whether the noise of a step passes over a fold, from the states at the last visit."""
        run, states = self._pilots.run, self._survey.visits.states[-1]
        return spans_a_fold(self._pilots.walker.system, run.p, run.grid.end, states, run.grid.h / FAR_FOR_FOLDS)

    def fault(self, *, has_judge: bool = False) -> Fault | None:
        """Return the first fault that is proved. With ``has_judge``, implicit steps are compared with adaptive ones."""
        seconds, survey = self._pilot_seconds(), self._survey
        may_ring = self._pilots.walker.method._rings and not self.is_plainly_resolved
        if may_ring and (state := ringing_state(self._pilots)) is not None:
            return Fault("ringing", output=state)
        if has_judge and self._may_scramble and is_scrambled(self._pilots):
            return Fault("scrambled")
        if seconds < _LEAST_PILOTS and survey.doubt <= 1 and survey.errors:
            return None
        if survey.is_unstable(math.log(2) * (self._limit / TOO_FAR) ** 2):
            return Fault("unstable", has_blown_up=survey.visits.has_blown_up)
        tests = list(self._tests(seconds))
        fault = next(filter(None, (self._carry_out(test, seconds / len(tests)) for test in tests)), None)
        return Fault("unstable") if fault and fault.kind == "inaccurate" and survey.is_often_unstable else fault

    @property
    def _may_scramble(self) -> bool:
        """The test compiles a kernel, so it needs a cause for doubt."""
        return self._pilots.walker.method._is_implicit and self._survey.single > _SUDDEN

    def _allowance(self, share: float) -> float:
        return min(_MOST, max(share * self._run_seconds, min(self._run_seconds / 2, self._pace * _MOMENT)))

    def _pilot_seconds(self) -> float:
        in_doubt = _IN_DOUBT * min(1.0, self._survey.doubt / 3) ** 3 if self._survey.doubt > 1 else 0.0
        return max(self._allowance(_PILOT_SHARE), self._pace * (_THOROUGH if self._is_thorough else in_doubt))

    def _surveyed(self) -> Survey:
        """Single steps are tried unless the model is so large that NumPy would take longer than pilots do."""
        pilots, seconds = self._pilots, self._allowance(_SCOUTING_SHARE)
        is_doubled = doubling_seconds(pilots.walker) <= max(_DOUBLING, seconds / 10) or not pilots.is_compiled
        least = self._pace * _THOROUGH / 8 if self._is_thorough else _LEAST_SCOUTING
        survey = Survey(pilots, max(least, seconds), is_doubled=is_doubled)
        if survey.visits.has_leapt and survey.single > GROSS and seconds < self._pace * _THOROUGH / 2:
            return Survey(pilots, self._pace * _THOROUGH, is_doubled=is_doubled)
        return survey

    def _tests(self, seconds: float) -> Iterator[_Test]:
        pilots, worst = self._pilots, self._survey.worst_visits
        yield from (_Test(visit, 2) for visit in (worst[:1] if self._survey.errors else worst))
        is_short_of_paths = 3 * pilots.steps * pilots.pilot_seconds(_MANY_PATHS) > seconds / 2
        if self._survey.single > 1 and worst[-1] > 0 and is_short_of_paths and pilots.steps > 4 * _SHORT:
            yield _Test(worst[-1], 2, _SHORT)
        if self._survey.single > GROSS:
            yield _Test(worst[0], MANY_PARTS)

    def _trial(self, test: _Test, seconds: float) -> Trial:
        pilots, total = self._pilots, self._pilots.steps
        affordable = seconds / (1 + test.parts) / pilots.pilot_seconds(pilots.least_paths)
        steps = int(max(16, min(affordable, test.steps)))
        if 1.5 * steps >= total:
            self.has_seen_all = True
            return Trial(pilots, Stretch(0, total), None)
        first = min(int(self._survey.visits.steps[test.visit]), total - steps)
        return Trial(pilots, Stretch(first, steps), self._survey.visits.states[test.visit] if first else None)

    def _carry_out(self, test: _Test, seconds: float) -> Fault | None:
        """Take ever more paths, until the move is known to be small or large, or the time is up."""
        limit, parts = self._limit * 2 * (1 - 1 / test.parts), test.parts  # as an error of order 1 would move
        trial, ample = self._trial(test, seconds), max(seconds, self._pace * _WITH_EVIDENCE)
        paths = min(trial.paths_within(seconds, parts), 256 if self._survey.doubt > 1 and self._pace == 1 else 4096)
        while True:
            coarse, fine = trial.sample(paths, 1), trial.sample(paths, parts)
            is_last, lost = paths >= trial.paths_within(seconds, parts), lost_paths(coarse, fine).sum()
            moves = trial.moves(coarse, fine, is_doubted=self._survey.doubt > 1, is_last=is_last)
            if moves is None or self._are_too_many(lost, paths):
                return Fault("blow-up", has_blown_up=True)
            is_hinted = moves.beyond(limit, 2.0 if self._survey.doubt > 1 else 3.0).any()
            if is_hinted and self._survey.is_resolved and self._is_chaotic(test, trial):
                return None
            # A move on a part of the run is believed only once no longer part can be afforded.
            may_lengthen = not trial.is_whole and test.steps == math.inf and seconds < ample and self._limit == TOO_FAR
            if not may_lengthen and (proved := moves.beyond(limit, self._proof)).any():
                proved = np.where(trial.vanishing(coarse, proved > 0), 0.0, proved)
                return Fault("inaccurate", float(proved.max()), int(proved.argmax()), parts) if proved.any() else None
            if is_hinted or lost:
                seconds = min(ample, 4 * seconds)
                if may_lengthen:
                    trial = self._trial(test, seconds)
                    paths = min(paths, trial.paths_within(seconds, parts))
                    continue
                seconds = min(ample, max(seconds, trial.seconds(4 * paths, parts)))
            most, bound = trial.paths_within(seconds, parts), moves.largest(2.0)
            if paths >= most or (bound < limit and not lost):
                self.at_most = max(self.at_most, bound * self._limit / limit)
                return None
            paths = min(most, 4 * paths) if self._survey.doubt > 1 or is_hinted else most

    def _is_chaotic(self, test: _Test, trial: Trial) -> bool:
        """Chaos takes longer to show than a short test lasts."""
        return (trial if test.steps == math.inf else self._long_trial).is_chaotic

    @cached_property
    def _long_trial(self) -> Trial:
        return self._trial(_Test(0, 2), self._pace * _IN_DOUBT)

    def _are_too_many(self, lost: int, paths: int) -> bool:
        """Tell whether so many of a pilot's paths blew up that one of the run's may have."""
        return lost >= (1 if self._is_thorough else 3) and lost / paths * len(self._pilots.run.paths) >= 0.05

    @property
    def _proof(self) -> float:
        """In standard errors. Advice needs less: a step that is too short does no harm."""
        return 4.0 if self._limit == TOO_FAR else 3.0
