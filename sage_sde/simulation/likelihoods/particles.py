"""The likelihood by a bootstrap particle filter. Its exponential is an unbiased estimate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from ...codegen.numpy_source import evaluate
from ...codegen.pointwise import Pointwise
from ...codegen.program import Program
from ..engines.run import Run
from .beliefs import Belief
from .contract import Filtered, Readings
from .swarm import KernelChanged, Swarm
from .weights import Weights

#: The stream from which starts are drawn and particles resampled.
_STREAM = 23

#: The runs from which the noise of one is judged, and the noise that one may have.
_REPLICATES, _NOISE = 6, 0.2

#: The least and the most particles, and the most particle-steps in a run.
_FEW, _MANY, _MAX_WORK = 1024, 2**18, 2**26

#: The least and the most steps in a mean gap between readings.
_FEW_STEPS, _MANY_STEPS = 2, 1024

#: The longest wait for the stationary law is 2 to this power, in gaps.
_MAX_DOUBLINGS = 13

#: It takes the parameters, the times to stop at, the steps in a mean gap, and the starts.
Planner = Callable[[np.ndarray, np.ndarray, int, np.ndarray], Run]


class Sensors(NamedTuple):
    """
    Programs of ``t`` and ``p``. For each column, ``densities`` scores ``y`` at ``x``, and ``draws`` simulates it.

    ``start`` draws the state from a ``key`` and the first row ``y``, and so uses up the columns in ``spent``. The
    states in ``settled`` set out from a guess ``x``, and then take their stationary law.
    """

    densities: tuple[Program, ...]
    draws: tuple[Program, ...]
    start: Program
    spent: tuple[int, ...]
    settled: tuple[int, ...]


class _Moment(NamedTuple):
    """The particles at one row, with their weights before and after its readings, each up to a factor."""

    row: int
    term: float
    x: np.ndarray
    before: np.ndarray
    after: np.ndarray


class ParticleFilter:
    """
    A ``Likelihood`` with noise. ``count`` fixes the number of particles; steps matter unless it ``is_stepless``.

    ``noise`` is the standard deviation of one run. ``flaw`` says what the latest :meth:`refine` could not mend.
    While it ``is_tolerant``, parameters that the simulator refuses give NaN. ``normal_rest(p)`` is the packed
    belief of the stationary states, if their law is normal.
    """

    def __init__(
        self,
        sensors: Sensors,
        readings: Readings,
        guess: np.ndarray,
        plan: Planner,
        seed: int,
        count: int | None,
        is_stepless: bool,
        normal_rest: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._sensors, self._readings, self._plan, self._is_stepless = sensors, readings, plan, is_stepless
        self.count, self._is_fixed, self._steps = count or _FEW, count is not None, 1 if is_stepless else _FEW_STEPS
        self._seeds, self._wait, self._has_lost = (seed * 2**32 + n for n in itertools.count()), 0, False
        self._gap = float(np.mean(readings.gaps[~readings.is_first])) if not readings.is_first.all() else 1.0
        self._guess, self._normal_rest = guess, normal_rest
        self.noise = self.error = math.nan
        self.flaw, self.is_tolerant = "", False

    def _swarm(self, p: np.ndarray, times: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> Swarm:
        run = self._plan(p, times, self._steps, x)
        return Swarm(replace(run, x0=x, paths=range(len(x)), seed=int(rng.integers(2**63))))

    def _start(self, p: np.ndarray, row: int, count: int, rng: np.random.Generator) -> np.ndarray:
        t, start = self._readings.t[row], Pointwise(self._sensors.start, count, "key")
        start.share(1, t=[t], y=self._readings.values[row], x=self._guess, p=p)
        x = start(_keys(count, rng)[:, None]).T.copy()
        settled = list(self._sensors.settled)
        if self._normal_rest:
            x[:, settled] = _drawn(Belief.unpacked(list(self._normal_rest(p)), len(settled)), count, rng)
        elif self._wait and np.isfinite(x).all():
            x[:, settled] = self._swarm(p, t + self._gap * np.arange(-self._wait, 1), x, rng).finish()[:, settled]
        return x

    def _moments(self, p: np.ndarray, count: int, rng: np.random.Generator) -> Iterator[_Moment]:
        """Yield each row. A series ends at a reading that no particle can explain."""
        (t, values, _), weights = self._readings, Weights(count)
        programs = enumerate(self._sensors.densities)
        densities = [Pointwise(density, count, out=None if k else weights.room) for k, density in programs]
        is_read = ~np.isnan(values)
        is_read[np.ix_(self._readings.is_first, np.array(self._sensors.spent, int))] = False
        for density, column, is_own in zip(densities, values.T, is_read.T):
            density.share(int(is_own.sum()), y=[column[is_own]], t=[t[is_own]], p=p)
        cases = np.where(is_read, is_read.cumsum(axis=0) - 1, -1)
        for series in self._readings.series:
            if series.stop - series.start == 1 and np.isnan(values[series]).all():
                continue
            x = self._start(p, series.start, count, rng)
            weights.even_out()
            if not np.isfinite(x).all():
                yield _Moment(series.start, math.nan, x, weights.shares, weights.shares)
                continue
            swarm = self._swarm(p, t[series], x, rng) if series.stop - series.start > 1 else None
            for row, own in enumerate(cases[series].tolist(), series.start):
                if swarm and row > series.start:
                    x = swarm.advance()
                scores = [density(x, case)[0] for density, case in zip(densities, own) if case >= 0]
                before = weights.shares
                term = weights.weigh(sum(scores[1:], scores[0])) if scores else 0.0
                yield _Moment(row, term, x, before, weights.shares)
                self._has_lost |= not self._is_stepless and math.isnan(x.sum())
                if not math.isfinite(term):
                    break
                if swarm and weights.effective < count / 2:
                    swarm.resample(weights.resample(rng.random()))

    def _run(self, p: np.ndarray, count: int, take: Callable[[_Moment], None]) -> None:
        seed = np.random.SeedSequence(next(self._seeds), spawn_key=(_STREAM,))
        while True:
            with suppress(KernelChanged), np.errstate(all="ignore"):
                for moment in self._moments(p, count, np.random.default_rng(seed)):
                    take(moment)
                return

    def terms(self, p: np.ndarray) -> np.ndarray:
        """Return the log density of each row, from a fresh run."""
        terms = np.zeros(len(self._readings.t))
        try:
            self._run(p, self.count, lambda moment: terms.__setitem__(moment.row, moment.term))
        except ValueError:
            if not self.is_tolerant:
                raise
            terms[0] = math.nan
        return terms

    def _totals(self, p: np.ndarray) -> np.ndarray:
        return np.array([self.terms(p).sum() for _ in range(_REPLICATES)])

    def estimate(self, p: np.ndarray) -> float:
        """Return the log-likelihood from several runs, and note its ``error``."""
        totals = np.concatenate([self._totals(p), self._totals(p)])
        self.error = _spread(totals) / math.sqrt(len(totals))
        return float(logsumexp(totals) - math.log(len(totals)))

    def refine(self, p: np.ndarray) -> bool:
        """Choose the wait for a stationary start, the number of particles, and then the step."""
        old, self.flaw = (self.count, self._steps, self._wait), ""
        self.settle(p)
        if not (self._is_fixed and self._is_stepless):
            self._choose_steps(p, self._choose_count(p))
        return old != (self.count, self._steps, self._wait)

    def settle(self, p: np.ndarray) -> None:
        """Choose the wait for a stationary start, if there is one."""
        if self._sensors.settled and not (self._normal_rest and np.isfinite(self._normal_rest(p)).all()):
            self._wait = self._time_to_settle(p)

    def _choose_count(self, p: np.ndarray) -> np.ndarray:
        """Return the totals of some runs with the chosen number."""
        most = max(_FEW, min(_MANY, _MAX_WORK // (len(self._readings.t) * self._steps)))
        while True:
            totals = self._totals(p)
            self.noise = _spread(totals)
            if self._is_fixed or self.noise <= 1.3 * _NOISE or self.count >= most or np.isnan(totals).all():
                return totals
            self.count = min(most, int(self.count * min(16.0, (self.noise / _NOISE) ** 2)))

    def _choose_steps(self, p: np.ndarray, totals: np.ndarray) -> None:
        """Halve the step until that changes nothing beyond the noise. A first halving is then kept as a margin."""
        while not self._is_stepless:
            if self._steps >= _MANY_STEPS:
                self.flaw = f"the likelihood still changes with the step at {self._steps} steps between readings"
                return
            coarse, self._steps, self._has_lost = totals, 2 * self._steps, False
            totals = self._totals(p)
            if self._has_lost:
                continue
            change, noise = totals.mean() - coarse.mean(), math.hypot(_spread(totals), _spread(coarse))
            if not np.isfinite(totals).any() or abs(change) <= 2 * noise / math.sqrt(_REPLICATES) + 0.02 < math.inf:
                self.noise = _spread(totals)
                return

    def _waited(self, p: np.ndarray, x: np.ndarray, gaps: int, rng: np.random.Generator) -> np.ndarray:
        while True:
            with suppress(KernelChanged):
                return self._swarm(p, self._readings.t[0] + self._gap * np.arange(-gaps, 1), x, rng).finish().copy()

    def _steady_steps(self, p: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> None:
        """Halve the step while it is so long that it makes paths fly apart, which would then never settle."""

        def spread() -> np.ndarray:
            ends = self._waited(p, x, 8, rng)[:, list(self._sensors.settled)]
            return np.ptp(np.quantile(ends, [0.1, 0.9], axis=0), axis=0)

        coarse = math.nan if self._is_stepless else spread()
        while not self._is_stepless and self._steps < _MANY_STEPS:
            self._steps *= 2
            if np.all((coarse <= 2 * (fine := spread())) & (fine <= 2 * coarse) & (fine < math.inf)):
                self._steps //= 2
                return
            coarse = fine

    def _time_to_settle(self, p: np.ndarray) -> int:
        """Return a number of gaps after which the quantiles of the states no longer move."""
        rng, count, levels = np.random.default_rng(next(self._seeds)), 4 * _FEW, [0.1, 0.5, 0.9]
        self._wait, settled = 0, list(self._sensors.settled)
        with np.errstate(all="ignore"):
            x = self._start(p, 0, count, rng)
            self._steady_steps(p, x[:256], rng)
        for n in range(_MAX_DOUBLINGS):
            old, x = x[:, settled], self._waited(p, x, 2**n, rng)
            if not (abs(x) < 1e150).all():
                break
            shift = abs(np.quantile(x[:, settled], levels, axis=0) - np.quantile(old, levels, axis=0))
            if n > 1 and np.all(shift <= 0.1 * old.std(axis=0)) and np.all(x[:, settled].std(0) <= 1.1 * old.std(0)):
                return 2 ** (n + 2)
        cause = ", or do so too fast for any step" * (self._steps >= _MANY_STEPS)
        raise ValueError(
            f"x0 is 'stationary', but paths do not settle down at these parameters within {2**_MAX_DOUBLINGS:,} "
            f"times the gap between readings{cause}; give values or laws"
        )

    def filtered(self, p: np.ndarray) -> Filtered:
        """Return the states, and the normal scores of the readings among simulated ones."""
        (t, values, is_first), rng = self._readings, np.random.default_rng(next(self._seeds))
        bands, scores = np.full((3, len(t), len(self._sensors.start.outputs)), np.nan), np.full(values.shape, np.nan)

        def take(moment: _Moment) -> None:
            row, x = moment.row, moment.x
            before, after = moment.before / moment.before.sum(), moment.after / moment.after.sum()
            for r, column in enumerate(x.T):
                order = column.argsort()
                ranks = np.cumsum(after[order]).searchsorted([0.025, 0.975]).clip(max=len(x) - 1)
                bands[:, row, r] = after @ np.nan_to_num(column), *column[order[ranks]]
            for k, (draw, y) in enumerate(zip(self._sensors.draws, values[row])):
                if not (math.isnan(y) or (is_first[row] and k in self._sensors.spent)):
                    (drawn,) = evaluate(draw, t=[t[row]], x=x.T, p=p, key=[_keys(len(x), rng)])
                    rank = np.sum(before * ((drawn < y) + 0.5 * (drawn == y)))
                    scores[row, k] = ndtri(np.clip(rank, 0.5 / len(x), 1 - 0.5 / len(x)))

        self._run(p, max(self.count, min(8 * _FEW, _MAX_WORK // (8 * len(t)))), take)
        return Filtered(bands[0], bands[1], bands[2], scores)


def _drawn(belief: Belief, count: int, rng: np.random.Generator) -> np.ndarray:
    mean, covariance = np.array(belief.mean, float), np.array(belief.covariance, float)
    if not np.isfinite(covariance).all():
        return np.full((count, len(mean)), math.nan)
    spread = np.sqrt(covariance.diagonal().clip(1e-300))
    correlation = covariance / np.outer(spread, spread)
    return mean + spread * rng.multivariate_normal(0 * mean, correlation, count, check_valid="ignore")


def _keys(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**64, size=count, dtype=np.uint64)


def _spread(totals: np.ndarray) -> float:
    return float(totals.std(ddof=1)) if np.isfinite(totals).all() else math.inf
