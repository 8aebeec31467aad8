"""The levels of a multilevel estimate on ever finer grids: their samples, and what those cost."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...noise.sobol import PERIOD, SCRAMBLES
from ..engines.run import Process, Run
from ..sampling.monte_carlo import MonteCarlo, NotFinite
from ..sampling.summary import Summary
from .coupling import Coupled, Mirrored
from .stability import Strained, Survey, is_stable, survey
from .tails import Gauged, Tails

#: Fewer paths would not fill the lanes of the kernel, and would compile another.
BATCH = 32

#: The first paths of a level: of one that the run begins with, of a later one, and the least where steps are many.
_PILOT_PATHS, _LATE_PILOT_PATHS, _MIN_PILOT_PATHS = 4096, 512, 64
_MAX_PILOT_COST, _PILOT_SHARE = 2**25, 1 / 16

#: An implicit or adaptive step costs about so many plain ones.
_HALVING_PRICE = 16

#: Coarse grids can agree with each other by accident, so a few paths scout the finer ones: up to this many
#: steps, and further on a long interval or if the levels themselves come near.
_SCOUTED_STEPS, _SCOUTED_STEPS_PER_TIME, _MAX_STEPS_FOR_TIME = 2048, 16, 2**16

#: Where breaks cut the steps into many parts, up to this many parts count as one step in scouting.
_SCOUTED_PARTS = 8

_MIN_FINEST_STEPS = 16

#: If paths fail on a grid this fine, and this many halvings beyond a stable one, the step size is not to blame.
_MAX_UNSTABLE_STEPS, _MAX_UNSTABLE_HALVINGS = 4096, 3

#: The path-steps that the least run takes, for each step of its coarsest grid.
_LEAST_COST_PER_STEP = 2048

#: Each use of paths on each grid has 2^46 indices of its own, and so noise of its own.
_COARSEST, _DIFFERENCE, _SCOUT, _SURVEY = range(4)
_INDEX_BITS = 46

#: A variance from a few scrambles is raised by its own standard deviation, lest a run stop on one that is low by luck.
_DOUBT = 1 + math.sqrt(2 / (SCRAMBLES - 1))


@dataclass
class Rung:
    """
    The samples on the grid of so many ``halvings``: antithetic pairs, or else paths less paths of half the steps.

    ``centres`` are the values of one more sample, from which :class:`Gauged` measures deviations in ``unit``.
    """

    use: int
    halvings: int
    steps: int
    cost: int
    wanted: int
    width: int
    unit: float
    summary: Summary | None = None
    centres: np.ndarray | None = None

    @property
    def paths(self) -> int:
        """The number of samples so far."""
        return self.summary.paths if self.summary else 0

    @property
    def term(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of this term of the sum."""
        assert self.summary
        mean, variance = (Gauged.split(x[0], self.width)[0] for x in (self.summary.mean, self.summary.moments.variance))
        if self.use == _COARSEST and not self.summary.scrambles:  # scrambles leave the control little to do
            mean, variance = Mirrored.controlled(mean, variance)
        return mean[: self.width], variance[: self.width]

    @property
    def gains(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares of the variances of the term and of the plain value that quasi-random noise leaves in a mean."""
        assert self.summary
        if not self.summary.scrambles:
            return np.ones(self.width), np.ones(self.width)
        with np.errstate(all="ignore"):
            shares = _DOUBT * self.paths * self.summary.stderr[0] ** 2 / self.summary.moments.variance[0]
        shares = Gauged.split(np.where(np.isfinite(shares), shares, 1.0), self.width)[0]
        return shares[: self.width], shares[-self.width :]

    @property
    def plain_variance(self) -> np.ndarray:
        """The variance of the expressions themselves on this grid."""
        assert self.summary
        return Gauged.split(self.summary.moments.variance[0], self.width)[0][-self.width :]

    @property
    def tails(self) -> Tails:
        """The hits so far."""
        assert self.summary
        return Tails.of(self.summary, self.width, self.unit)

    @property
    def has_exits(self) -> bool:
        """Whether a path has been absorbed."""
        return bool(self.summary and Gauged.split(self.summary.mean[0], self.width)[2])


class Ladder:
    """
    The ``levels`` of the sum, and the ``scouts`` beyond them. ``run`` has the coarsest grid that may be used.

    ``prepared`` chooses the back end of a run. ``budget`` is the most path-steps to take, and ``unit`` a small
    error. Path indices start at the number ``family``, so that a checkpoint keeps different families apart.
    ``steps`` is what a path takes on the coarsest grid, if it halves them adaptively. The steps must also be
    stable for the ``nudged`` copy of a run, which shows what derivatives will meet.
    """

    def __init__(
        self,
        sampler: MonteCarlo,
        run: Run,
        coupled: Coupled,
        prepared: Callable[[Run], Run],
        *,
        budget: int,
        unit: float,
        family: int,
        steps: int | None = None,
        nudged: Callable[[Run], Run] | None = None,
    ) -> None:
        self._sampler, self._run, self._coupled, self._prepared = sampler, run, coupled, prepared
        self._unit, self._family, self._stable, self._nudged = unit, family, 0, nudged
        self._strain, self._coarsest_steps = cache(self._strain_on), steps or run.grid.steps
        self.budget, self.spent, self.progress = budget, 0, sampler.workers.progress
        self.levels: list[Rung] = []
        self.scouts: list[Rung] = []
        self.is_stable, self._width = True, coupled.walker.outputs
        self.is_noisy: tuple[bool, ...] = ()
        self.most_first_paths, self._above = _PILOT_PATHS, 2
        scouted = max(_SCOUTED_STEPS, min(_SCOUTED_STEPS_PER_TIME * run.grid.span, _MAX_STEPS_FOR_TIME))
        coarsest = steps or max(run.grid.count, run.grid.steps / _SCOUTED_PARTS)
        self._scouted = max(0, math.ceil(math.log2(scouted / coarsest)))

    def widened(self, width: int, changed: Callable[[Run], Run], part: int) -> Ladder:
        """Return a ladder with no samples yet, whose runs are ``changed`` to save ``width`` values a path."""
        ladder = copy.copy(self)
        ladder.levels, ladder.scouts, ladder._width = [], [], width
        ladder._sampler = self._sampler._replace(part=self._sampler.part + part)
        ladder._prepared = lambda run: changed(self._prepared(run))
        return ladder

    @property
    def coarsest(self) -> Run:
        """The run of the walker alone, on the grid of the first level."""
        return replace(self._run, grid=self._run.grid.halved(self.levels[0].halvings), quasi=None)

    @property
    def left(self) -> int:
        """What remains of the budget."""
        return self.budget - self.spent

    def rounded(self, paths: float, parts: int = 1) -> int:
        """Return the least fit number of paths that is no smaller: quasi-random ones fill ``parts`` of a power of 2."""
        batches = max(1, math.ceil(paths / BATCH))
        unit = max(1, (1 << (batches - 1).bit_length()) // parts) if self._run.quasi else 1
        return BATCH * unit * math.ceil(batches / unit)

    @property
    def is_quasi(self) -> bool:
        """Whether the noise is quasi-random."""
        return self._run.quasi is not None

    def _steps(self, halvings: int) -> int:
        return self._coarsest_steps << halvings

    def is_stable_with(self, steps: float = 0.0) -> bool:
        """Tell whether about so many steps are stable and affordable; by default, as many as scouts take."""
        self._require_budget()
        halvings = max(self._scouted, min(int(steps // self._steps(0)).bit_length() - 1, self._last_affordable))
        return is_stable(self._strain(halvings))

    def affords(self, steps: float) -> bool:
        """Tell whether what is left pays for levels that begin with so many steps."""
        return _LEAST_COST_PER_STEP * steps <= self.left

    @property
    def _last_affordable(self) -> int:
        return (self.budget // (_LEAST_COST_PER_STEP * self._steps(0))).bit_length() - 1

    def _require_budget(self) -> None:
        self.start_at(0)
        if self._owed() + 2 * BATCH * self._steps(self._scouted) > self.budget:
            raise self.too_small_a_budget()

    def start_stable(self) -> None:
        """Start at the coarsest grid from which on the steps are stable, if the budget allows one."""
        self._require_budget()
        if self._coupled.walker.halves:  # such steps are stable on any grid
            found = Survey(0, self._strain(0)[1:] > 0)
        else:
            found = survey(self._strain, self._scouted, self._last_affordable)
        self.is_stable, self.is_noisy = found.halvings is not None, tuple(found.is_noisy.tolist())
        self._stable = found.halvings or 0
        self.start_at(self._stable)

    def _strain_on(self, halvings: int) -> np.ndarray:
        self.spent += BATCH * self._steps(halvings)
        run = self._run_of(Strained(self._coupled.walker), halvings, self._indices(_SURVEY, halvings)[:BATCH])
        means = self._sampler.sample(run).mean[0]
        if self._nudged and is_stable(means):
            self.spent += BATCH * self._steps(halvings)
            run = self._nudged(replace(run, paths=self._indices(_SURVEY, halvings)[BATCH : 2 * BATCH]))
            return np.r_[self._sampler.sample(self._prepared(run)).mean[0, 0], means[1:]]
        return means

    def start_at(self, halvings: int, above: int = 2) -> None:
        """Make a grid the coarsest, with at least so many levels ``above`` it."""
        self._above = above
        self.levels = [
            self._rung(_COARSEST, halvings, _PILOT_PATHS),
            *(x for x in self.levels if x.halvings > halvings),
        ]
        for rung in self.levels[1:] + self.scouts:
            rung.wanted = rung.paths or rung.wanted
        while self.is_basic(self._rung(_DIFFERENCE, self.levels[-1].halvings + 1, 0)):
            self.add_level(_PILOT_PATHS)

    def keep_only(self, halvings: int) -> None:
        """Put a single grid in the place of all levels and scouts."""
        self.levels, self.scouts = [self._rung(_COARSEST, halvings, _PILOT_PATHS)], []

    def is_basic(self, level: Rung) -> bool:
        """Tell whether a level is one of those that every run has."""
        is_coarse = level.steps < 2 * _MIN_FINEST_STEPS
        return is_coarse or level.halvings <= self.levels[0].halvings + self._above

    def add_level(self, paths: int = _LATE_PILOT_PATHS) -> None:
        """Add the next finer level, and send scouts further on."""
        halvings = self.levels[-1].halvings + 1
        self.levels.append(self._rung(_DIFFERENCE, halvings, paths))
        known = {scout.halvings: scout for scout in self.scouts}
        beyond = range(halvings + 1, max(halvings + 2, self._scouted) + 1)
        self.scouts = [known.get(n) or self._rung(_SCOUT, n, BATCH) for n in beyond]

    def follow_up(self, scout: Rung) -> None:
        """Look again at what a scout has found, which may be one stray path; the second time, add levels up to it."""
        if scout.paths == BATCH:
            scout.wanted = self._pilot(_LATE_PILOT_PATHS, scout.cost)
            return
        while self.levels[-1].halvings < scout.halvings:
            self.add_level()

    def _rung(self, use: int, halvings: int, paths: int) -> Rung:
        steps = self._steps(halvings)
        cost = 2 * steps if use == _COARSEST else steps // 2 * self._coupled.steps_per_step
        return Rung(use, halvings, steps, cost, self._pilot(paths, cost), self._width, self._unit)

    def _pilot(self, paths: int, cost: int) -> int:
        most = _MAX_PILOT_COST // (_HALVING_PRICE if self._coupled.walker.halves else 1)
        affordable = int(min(most, _PILOT_SHARE * self.budget)) // (cost * BATCH) * BATCH
        affordable = self.rounded(affordable + 1) // 2 if self.is_quasi else affordable
        return min(paths, max(affordable, _MIN_PILOT_PATHS), self.most_first_paths)

    def retreat_from(self, error: NotFinite) -> None:
        """Drop the grid on which paths failed, and all coarser ones: long steps can be unstable on rare paths."""
        failed = next(rung for rung in self.levels + self.scouts if rung.wanted > rung.paths)
        if failed.steps > _MAX_UNSTABLE_STEPS and failed.halvings > self._stable + _MAX_UNSTABLE_HALVINGS:
            raise error
        self.start_at(failed.halvings + (failed.use == _COARSEST))

    def _owed(self) -> int:
        return sum((r.wanted - r.paths + self._lacks_centres(r)) * r.cost for r in self.levels + self.scouts)

    @staticmethod
    def _lacks_centres(rung: Rung) -> bool:
        return rung.centres is None and rung.use != _SCOUT

    def fit_to_budget(self, may_cut: bool) -> bool:
        """Cut the wanted paths down to the budget, and tell whether anything worth doing is left."""
        left, owed = self.left, self._owed()
        if owed <= left:
            return True
        if not (may_cut and all(rung.summary for rung in self.levels + self.scouts)):
            return False
        for rung in self.levels + self.scouts:
            if not self.is_quasi:
                rung.wanted = rung.paths + (rung.wanted - rung.paths) * left // (owed * BATCH) * BATCH
            elif (price := (rung.wanted - rung.paths) * rung.cost) <= left:
                left -= price
            else:  # a part of a doubling would spoil the even pattern, and could raise the error
                rung.wanted = rung.paths
        return self._owed() > self.spent // 100

    def too_small_a_budget(self) -> ValueError:
        """Return the error for a budget that does not pay for the first paths of each level."""
        stiff = f", which are stable only from {self._steps(self._stable):,} steps on" * bool(self._stable)
        return ValueError(
            f"budget is {self.budget:,} path-steps, too few to try the levels out{stiff}; "
            f"give {3 * (self.spent + self._owed()):,} or more"
        )

    def sample_wanted(self) -> None:
        """Bring every level and scout up to its wanted paths."""
        for rung in self.levels + self.scouts:
            if rung.wanted == rung.paths:
                continue
            if self._lacks_centres(rung):
                rung.centres = self._centres(rung)
            first = PERIOD if self.is_quasi else 1  # path 0 gave the centres
            summary = self._sample(rung, slice(first + rung.paths, first + rung.wanted))
            rung.summary = rung.summary.merged(summary) if rung.summary else summary

    def _centres(self, rung: Rung) -> np.ndarray:
        try:
            values = Gauged.split(self._sample(rung, slice(0, 1)).mean[0], rung.width)[0]
        except NotFinite:
            self._sample(rung, slice(0, BATCH))  # fails too, with a count that says more
            raise
        return np.concatenate([values[: rung.width], values[-rung.width :]])

    def _sample(self, rung: Rung, part: slice) -> Summary:
        level = Mirrored(self._coupled.walker) if rung.use == _COARSEST else self._coupled
        indices = self._indices(rung.use, rung.halvings)
        run = self._run_of(Gauged(level, len(self._run.p)), rung.halvings - (rung.use != _COARSEST), indices)
        centres = np.zeros(2 * rung.width) if rung.centres is None else rung.centres
        self.spent += len(indices[part]) * rung.cost
        return self._sampler.sample(replace(run, paths=indices[part], p=np.r_[run.p, 1 / self._unit, centres]))

    def _indices(self, use: int, halvings: int) -> range:
        first = ((self._family * 4 + use) * 64 + halvings) << _INDEX_BITS
        return range(first, first + 2**_INDEX_BITS)

    def _run_of(self, process: Process, halvings: int, paths: range) -> Run:
        quasi = self._run.quasi if isinstance(process, Gauged) else None
        if quasi and isinstance(process, Gauged) and isinstance(process.level, Coupled):
            quasi = quasi._replace(parts=process.level.parts)
        grid = self._run.grid.halved(halvings)
        return self._prepared(replace(self._run, process=process, grid=grid, paths=paths, quasi=quasi))
