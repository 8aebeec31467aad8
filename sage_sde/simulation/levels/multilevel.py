"""
Multilevel Monte Carlo (Giles, 2008): a mean on a coarse grid, plus mean differences between ever finer grids.

Every decision depends on sampled values and counted steps alone, never on the clock, so a run can be
repeated, or resumed from a checkpoint, bit for bit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ..sampling.monte_carlo import NotFinite, running_estimate
from .allocation import Allocation
from .bias import Bias
from .evidence import SEARCH_SHARE, TELLING_LEVELS, Evidence, Foresight
from .ladder import Ladder, Rung
from .tails import ENOUGH_HITS, UNSEEN_HITS

#: The error that is aimed at, as a share of the tolerance; the rest is room for the error in estimating it.
#: Sampling gets what the bias leaves of it, up to its own share.
_AIM, _SAMPLING_SHARE = 0.9, 0.75

#: A level grows by at most this factor before its variance is estimated again, and by less in a search for hits.
_MAX_GROWTH, _SEARCH_GROWTH = 16, 4

#: Quasi-random errors fall faster than the law by which paths are asked for, so long strides would overshoot.
_QUASI_GROWTH = 2

#: A search for hits that may not exist ends at this many paths a level.
_SEARCH_PATHS = 2**23

#: A search for a hidden bias goes to this many steps at least.
_WARY_STEPS = 128

#: Why a run fell short: no grid was stable, too few hits were seen, all steps passed over a fast mode that
#: matters, or one of the two errors is too large.
Shortfall = Literal["stability", "hits", "plateau", "narrow", "bias", "sampling"]


class LevelReport(NamedTuple):
    """The steps and samples of a level, and the mean and variance of its term of the sum."""

    steps: int
    paths: int
    mean: np.ndarray
    variance: np.ndarray


class Outcome(NamedTuple):
    """
    The estimate for each expression, and the path-steps that it took.

    ``order`` is that of the largest bias. ``is_unseen`` says that an expression never varied, though it may.
    ``detail`` tells of a narrow feature that was passed over.
    """

    mean: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    cost: int
    levels: list[LevelReport]
    shortfall: Shortfall | None
    order: float
    is_unseen: bool
    detail: str = ""

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self.shortfall is None


class Multilevel:
    """One estimate: it decides which levels of ``ladder`` to run, and with how many paths."""

    def __init__(self, ladder: Ladder, foresight: Foresight, tol: float, least: Allocation | None = None) -> None:
        self._ladder, self._foresight, self._tol, self._least = ladder, foresight, tol, least

    def estimate(self) -> Outcome:
        """Add paths and levels until the tolerance is met or the budget is spent."""
        ladder, outcome, failure = self._ladder, None, None
        differences: Mapping[int, np.ndarray] = {}
        ladder.start_stable()
        while ladder.fit_to_budget(may_cut=outcome is not None):
            try:
                ladder.sample_wanted()
            except NotFinite as error:
                outcome, failure, differences = None, error, {}
                ladder.retreat_from(error)
                continue
            with np.errstate(all="ignore"):
                evidence = self._evidence(differences)
                outcome, differences = self._outcome(evidence), evidence.differences
                ladder.progress.note = partial(running_estimate, outcome.mean, outcome.stderr)
                wishes = self._want_coarsest, self._want_scouted, self._want_hits, self._want_paths, self._want_finer
                if not (ladder.is_stable and any(wish(evidence) for wish in (*wishes, self._want_least))):
                    break
        if outcome is None:
            raise failure or ladder.too_small_a_budget()
        return outcome._replace(cost=ladder.spent)

    def _evidence(self, differences: Mapping[int, np.ndarray]) -> Evidence:
        return Evidence(self._ladder, self._foresight, differences)

    def _sampling_share(self, evidence: Evidence) -> float:
        return _SAMPLING_SHARE

    def _levels_above(self, evidence: Evidence) -> int:
        """Return how many levels must stay above the coarsest, when that moves up."""
        return 2

    def _want_least(self, _: Evidence) -> bool:
        return self._least is not None and self._least.impose_on(self._ladder)

    def _want_coarsest(self, evidence: Evidence) -> bool:
        """Start from a finer level, if the same error is then reached at less cost."""
        levels = self._ladder.levels
        # The cost is the square of the sum of these.
        efforts = np.sqrt((evidence.variances * evidence.gains).max(axis=1) * evidence.costs[:, 0])
        best = 1
        if np.isfinite(efforts.sum()):
            # In chaos each level is dearer than the last, and moving up never pays.
            further = efforts[-1] * np.nan_to_num(efforts[-1] / efforts[-2]).clip(max=1.5) ** np.arange(1, 3)
            ends = {n: max(len(levels), n + 1 + self._levels_above(evidence)) for n in range(1, len(levels))}
            above = [np.r_[efforts, further][n + 1 : end].sum() for n, end in ends.items()]
            alone = np.sqrt(evidence.variances_as_coarsest().max(axis=1) * [2 * level.steps for level in levels[1:]])
            staying, moving = (
                (effort / (self._sampling_share(evidence) * self._tol)) ** 2
                for effort in (efforts.sum(), alone + above)
            )
            lost, left = np.cumsum(evidence.paths * evidence.costs)[1:], self._ladder.left
            is_affordable = (moving <= left) | (lost <= SEARCH_SHARE * left)
            best = int(np.argmax([0.0, *np.nan_to_num(np.where(is_affordable, 0.9 * staying - lost - moving, 0.0))]))
        if best:
            self._ladder.start_at(levels[best].halvings, self._levels_above(evidence))
        return best > 0

    def _alarmed_scouts(self, evidence: Evidence) -> list[Rung]:
        """Return the scouts whose differences matter and far exceed the finest level's: they should fall."""
        finest = np.hypot(evidence.means[-1], evidence.finest_spread)
        threshold = np.maximum(2 * finest, self._tol / 8)
        return [s for s in self._ladder.scouts if np.any(np.hypot(s.term[0], np.sqrt(s.term[1])) > threshold)]

    def _want_scouted(self, evidence: Evidence) -> bool:
        alarmed = self._alarmed_scouts(evidence)
        if alarmed:
            self._ladder.follow_up(alarmed[-1])
        return bool(alarmed)

    def _paths_for_hits(self, evidence: Evidence) -> np.ndarray:
        """Return the paths that each level needs to find what may not have happened yet, or has only seldom."""
        searching = np.array([self._ladder.is_basic(level) for level in self._ladder.levels])
        paths, costs = evidence.paths[:, 0], evidence.costs[:, 0]
        needed = np.inf if evidence.is_unseen.any() else UNSEEN_HITS * evidence.switches.max() / self._tol
        affordable = SEARCH_SHARE * self._ladder.budget / searching.sum() // costs
        wanted = np.where(searching, np.minimum(affordable, min(needed, _SEARCH_PATHS)), 0)
        wanted = np.maximum(wanted, searching * self._foresight.least_paths)
        for column in np.flatnonzero(evidence.is_unbounded & ~evidence.is_unseen):
            hits = np.maximum(evidence.tails.plain_hits[:, column], evidence.tails.hits[:, column] > 0)
            # The level that finds hits at least cost is grown. Any sample has one or two largest values.
            best = np.argmax((hits - 1.5).clip(0.01) * (hits > 0) / (paths * costs))
            wanted[best] = max(wanted[best], paths[best] * max(2, ENOUGH_HITS / hits[best]))
        return wanted

    def _want_hits(self, evidence: Evidence) -> bool:
        return self._ask(self._paths_for_hits(evidence), _SEARCH_GROWTH)

    def _want_paths(self, evidence: Evidence) -> bool:
        """Ask for the numbers of paths that reach the sampling error at least cost, unless the bias is far worse."""
        plain = np.abs(evidence.means[-1]) - 3 * evidence.errors[-1]
        if np.any(plain > np.maximum(evidence.stderr, self._tol)) and self._want_finer(evidence):
            return True
        taken = np.array([bias.with_room if bias.size <= self._allowed(bias) else 0.0 for bias in evidence.biases])
        target = np.minimum((self._sampling_share(evidence) * self._tol) ** 2, (_AIM * self._tol) ** 2 - taken**2)
        if np.all(evidence.stderr**2 <= target):
            return False
        numbers = evidence.paths_for(target)
        if not self._ladder.is_quasi:
            return self._ask(numbers, _MAX_GROWTH)
        # Out of reach of the budget all levels would double alike, so they first go to their shares of what it buys.
        # Rounding up to powers of 2 may double those.
        share = min(1.0, self._ladder.budget / (2 * numbers @ evidence.costs[:, 0]))
        return self._ask(share * numbers, _QUASI_GROWTH) or self._ask(numbers, _QUASI_GROWTH)

    def _allowed(self, bias: Bias) -> float:
        """Return the bias to settle for: the more slowly it falls, the more of the error it is worth leaving to it."""
        return _AIM * self._tol / math.sqrt(1 + 2 * max(bias.order, 0.2))

    def _want_finer(self, evidence: Evidence) -> bool:
        """Lower the bias by a finer level; or measure it better, if that promises more."""
        excess = self._biases(evidence) / [self._allowed(bias) for bias in evidence.biases]
        if excess.max() <= 1:
            is_early = evidence.is_wary and self._ladder.levels[-1].steps < _WARY_STEPS
            if is_early:
                self._ladder.add_level()
            return is_early
        column = int(excess.argmax())
        bias, paths = evidence.biases[column], evidence.paths[:, 0].copy()
        if bias.size > self._allowed(bias) and evidence.bias(column, growth=2).size < bias.size / 2**bias.order:
            paths[1:][-TELLING_LEVELS:] *= 2
            return self._ask(paths, _MAX_GROWTH)
        if paths[-1] * evidence.costs[-1, 0] > self._ladder.left:  # with too few paths it would only add noise
            return False
        self._ladder.add_level()
        return True

    def _ask(self, numbers: np.ndarray, growth: int) -> bool:
        """Raise the wanted paths of the levels towards ``numbers``, and tell whether any level is to have more."""
        for level, paths in zip(self._ladder.levels, numbers):
            wanted = min(paths, growth * level.paths)
            level.wanted = self._rounded(level, wanted) if wanted > level.paths else level.paths
        return any(level.wanted > level.paths for level in self._ladder.levels)

    def _rounded(self, level: Rung, paths: float) -> int:
        return self._ladder.rounded(paths)

    def _biases(self, evidence: Evidence) -> np.ndarray:
        """Return the biases that the levels foretell, or those that the scouts have seen."""
        seen = sum((abs(s.term[0]) - 4 * np.sqrt(s.term[1] / s.paths)).clip(0) for s in self._ladder.scouts)
        return np.maximum([bias.size for bias in evidence.biases], seen)

    def _shortfall(self, evidence: Evidence, stderr: np.ndarray, bias: np.ndarray) -> Shortfall | None:
        if not self._ladder.is_stable:
            return "stability"
        if np.any(self._paths_for_hits(evidence) > evidence.paths[:, 0]):
            return "hits"
        if self._alarmed_scouts(evidence):
            return "bias"
        worst = int(np.argmax(np.hypot(stderr, bias)))
        if np.hypot(stderr, bias)[worst] <= self._tol:
            return None
        is_plain = abs(evidence.means[-1, worst]) > 3 * stderr[worst]
        if is_plain or stderr[worst] < min(bias[worst], self._tol):
            return "bias"
        return "hits" if evidence.rests_on_few_hits(worst) else "sampling"

    def _outcome(self, evidence: Evidence) -> Outcome:
        stderr, bias = evidence.stderr, self._biases(evidence)
        levels = [LevelReport(level.steps, level.paths, *level.term) for level in self._ladder.levels]
        return Outcome(
            mean=np.sum([level.mean for level in levels], axis=0),
            stderr=stderr,
            bias=bias,
            cost=self._ladder.spent,
            levels=levels,
            shortfall=self._shortfall(evidence, stderr, bias),
            order=max(evidence.biases).order,
            is_unseen=bool(evidence.is_unseen.any()),
        )
