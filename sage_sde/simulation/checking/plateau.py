"""
The bias that halving a step does not show.

While a step is far longer than the relaxation time of a noisy mode, half of it errs just as much, so two grids agree
on a wrong answer. The error lies in the law of that mode at the end, and in what slower states take from it on the way.
A mode is fast by its drift, or by a *fold*: its noise soon crosses the room between walls, or a coefficient's period.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...schemes.catalog import methods
from ...schemes.contract import Clock
from ...schemes.method import Method
from ..engines.run import Run
from ..ensembles.adaptation import proportional, tuned, tuning_of
from ..grids.grading import graded
from ..stepping.implicit import ImplicitSystem
from ..stepping.resolution import folding_step, resolving_step
from ..stepping.system import BoundSystem
from ..stepping.walker import Walker
from .gathering import Gathering
from .pilots import FIRST_PATH, FIRST_SEED, HINT, Pilots, Sample, proved

#: A grid is on a plateau if its step is so many times the one that resolves; a fold is complete sooner.
_FAR, FAR_FOR_FOLDS = 16, 4

#: The drift within a fold may ask for explicit steps that are so many times shorter. Beyond that, it is just stiff.
_STEEPEST = 16

#: Fluctuations below this share of a state's spread, and its square of the way that it has come, affect no others.
_FAINT = 0.01

#: A difference lasts if halving the step leaves this share.
_LASTING = 0.75

#: A slow state's noise is misjudged if it is off by this share, which is more than a step changes it.
_LACKING = 0.03

#: Whoever takes an implicit method expects it to damp fast fluctuations somewhat.
_SPREAD_WEIGHT = 0.5

_FEW_PATHS, _LEAST_PATHS, _MOST_PATHS = 32, 64, 8192

#: An implicit step costs so many times its nominal time.
_PRICE = 5

#: The least pilot, or one that follows a hint, may take so many times its seconds.
_OVERRUN = 8

#: The times at which a mode that rings is made to forget.
_FRESH_STARTS = 16


def may_plateau(method: Method) -> bool:
    """Tell whether a method is stable in steps that pass over a fast mode, and may then get its law wrong."""
    return method._is_implicit or method.family == "BAOAB"


def with_resolved_end(run: Run, shortest: float) -> Run:
    """Return a walker's run with steps that shrink to ``shortest`` towards its end."""
    assert isinstance(run.process, Walker)
    if run.process.tuning_at is not None:
        return tuned(run, tuning_of(run)._replace(last_step=shortest))
    return replace(run, grid=graded(run.grid, [run.grid.end], shortest))


class Plateau:
    """
    Pilots of a run whose back end is chosen, of about so many nominal ``seconds`` each.

    Biases have an entry for each saved value, which is 0 unless it is proved.
    """

    def __init__(self, run: Run, seconds: float) -> None:
        self._is_mended = False
        if getattr(run.process, "tuning_at", None) is not None:  # such steps may resolve the end, but no other time
            self._is_mended = tuning_of(run).last_step < math.inf and run.grid.save == "end"
            run = with_resolved_end(run, math.inf)
        self._run = run = proportional(replace(run, grid=replace(run.grid, save="end"), given={}))
        self._pilots, self._seconds = Pilots(run), seconds
        self._walker = self._pilots.walker

    @property
    def is_affordable(self) -> bool:
        """Whether the least pilots take not much more than their time."""
        return self._batch_seconds <= _OVERRUN * self._seconds

    @property
    def _batch_seconds(self) -> float:
        steps = self._pilots.steps_taken or self._run.grid.steps
        price = _PRICE if may_plateau(self._walker.method) else 1
        return price * steps * self._pilots.step_seconds(_LEAST_PATHS)

    @cached_property
    def _few(self) -> Sample:
        return self._sample(self._run, _FEW_PATHS)

    @cached_property
    def resolving_step(self) -> float:
        """The step that resolves the noisy modes at the end."""
        least = 0.0 if may_plateau(self._walker.method) else self.folding_step / _STEEPEST
        return min(self.folding_step, max(self._step_for_drift, least))

    @cached_property
    def _step_for_drift(self) -> float:
        run = self._run
        return resolving_step(self._walker.system, run.p, run.grid.end, self._few.states, run.grid.span)

    @cached_property
    def folding_step(self) -> float:
        """The step that resolves the folds at the end, unless adaptive steps do, or a stiff drift holds paths back."""
        run, walker = self._run, self._walker
        if walker.tuning_at is not None:
            return run.grid.span
        states = np.where(np.isfinite(self._few.states), self._few.states, run.x0[0])
        step = folding_step(walker.system, run.p, run.grid.end, states, run.grid.span)
        return run.grid.span if walker.method._is_implicit and step > _STEEPEST * self._step_for_drift else step

    @property
    def is_folded(self) -> bool:
        """Whether the steps pass over a fold."""
        return self._run.grid.h >= FAR_FOR_FOLDS * self.folding_step

    @property
    def is_reached(self) -> bool:
        """Whether the steps pass over a mode that is fast by its drift, and are stable all the same."""
        return may_plateau(self._walker.method) and self._run.grid.h >= _FAR * self._step_for_drift

    @cached_property
    def is_felt(self) -> bool:
        """Whether the fluctuations of such a mode are large enough to act on other states."""
        if not self.is_reached:
            return False
        run, x = self._run, self._few.states
        variance = self._variances(x) * self.resolving_step
        reach = np.nanmean(_deviations(x), axis=0) + _FAINT * abs(np.nanmean(x, axis=0) - run.x0[0])
        return bool((np.sqrt(np.nanmean(variance, axis=0)) > _FAINT * reach).any())

    @property
    def _bound(self) -> BoundSystem:
        return BoundSystem(self._walker.system.untamed or self._walker.system, self._run.p)

    @cached_property
    def _paths(self) -> int:
        return min(_MOST_PATHS, _LEAST_PATHS * max(1, int(self._seconds / self._batch_seconds)))

    def _sample(self, run: Run, paths: int) -> Sample:
        starts = self._pilots.starts(paths)
        return self._pilots.simulate(
            replace(run, x0=starts, seed=FIRST_SEED, paths=range(FIRST_PATH, FIRST_PATH + paths))
        )

    def _ends(self, run: Run, method: Method | None = None, halvings: int = 0) -> Sample:
        walker = replace(self._walker, method=method or self._walker.method)
        return self._sample(replace(run, process=walker, grid=run.grid.halved(halvings)), self._paths)

    @cached_property
    def _resolved_run(self) -> Run:
        return with_resolved_end(self._run, self.resolving_step)

    @cached_property
    def _pair(self) -> tuple[Sample, Sample]:
        """The run as it is, and with its last steps resolved. A hint that they differ buys more paths."""
        own, resolved = self._ends(self._run), self._ends(self._resolved_run)
        pairs = [(own.values[:, -1], resolved.values[:, -1]), (self._fast_parts(own), self._fast_parts(resolved))]
        if self._paths < _MOST_PATHS and any((proved(*pair, HINT) != proved(*pair)).any() for pair in pairs):
            self._paths = min(_MOST_PATHS, _OVERRUN * self._paths)
            return self._ends(self._run), self._ends(self._resolved_run)
        return own, resolved

    def _fast_parts(self, sample: Sample) -> np.ndarray:
        """The drift measures a state from where it rests, and so shows its fast part alone."""
        x = sample.states.T
        return _deviations(np.transpose([f + 0 * x[0] for f in self._bound.drift(np.float64(self._run.grid.end), x)]))

    @property
    def sizes(self) -> np.ndarray:
        """The mean absolute values at the end, with the last steps resolved."""
        return np.asarray(np.nanmean(abs(self._pair[1].values[:, -1]), axis=0))

    def at_end(self, *, with_spread: bool) -> np.ndarray:
        """Return how far the means, or else the mean deviations, move if the last steps are resolved."""
        return np.asarray(abs(_moves(*self._pair, with_spread)).max(axis=0) * (not self._is_mended))

    def on_the_way(self, *, with_spread: bool = False) -> np.ndarray:
        """
        Return the bias that is left once the last steps are resolved.

        Trapezoid keeps the fluctuations of a fast mode and ImplicitEuler loses them, so the difference of the two is
        all that they do to the answer. Trapezoid gets that as wrong as it gets their law, which is exact if linear.
        """
        biases = [self._from_folds(with_spread)]
        if not self.is_felt:
            return biases[0]
        biases.append(self._from_noise(with_spread))
        if not self._walker.method._rings:
            return np.asarray(np.max([*biases, self._lasting_difference(methods["Trapezoid"], with_spread)], axis=0))
        if error := self._error_in_law():
            biases.append(error * self._lasting_difference(methods["ImplicitEuler"], False))
        return np.asarray(np.max([*biases, self._from_freezing()], axis=0))

    def _from_folds(self, with_spread: bool) -> np.ndarray:
        if not self.is_folded:
            return np.zeros(self._walker.outputs)
        ends = self._sample(self._resolved_run, _LEAST_PATHS)
        gathering = Gathering(self._pilots, ends, self.folding_step, self.resolving_step, self._seconds)
        return np.asarray(gathering.bias(with_spread=with_spread).max(axis=0))

    def _from_noise(self, with_spread: bool) -> np.ndarray:
        """
        Return the effect of the noise that slow states lack if a fast one sets its strength, as a volatility may.

        No method sees that: Trapezoid too reads the diffusion where the drift has brought the fast state to rest.
        """
        walker, p, grid = self._walker, self._run.p, self._run.grid
        t, h, (own, true) = np.float64(grid.end), np.float64(grid.h), (sample.states for sample in self._pair)
        if not walker.method._is_implicit or not walker.system.diffusion.program.reads("x"):
            return np.zeros(walker.outputs)
        system = ImplicitSystem(walker.system, p, Clock(t - h, t, h, np.sqrt(h)))
        if walker.method._rings:
            own = np.transpose(system.predicted(t, h / 2, list(own.T)))
        jacobian = system.linearized_at(t)(list(true.T))[1]
        rates = np.array([max(0.0, -np.nanmean(jacobian.get((r, r), 0.0))) for r in range(true.shape[1])])
        variances = self._variances(true)
        lacking = abs(proved(variances, self._variances(own)))
        lacking[(rates * h > 1) | (lacking < _LACKING * np.nanmean(variances, axis=0))] = 0.0
        kicks = np.sqrt(lacking / (1 / grid.span + 2 * rates)) * np.random.default_rng(0).standard_normal(true.shape)

        def shown(x: np.ndarray) -> Sample:
            values = np.transpose([v + 0 * x[:, 0] for v in walker.observe(walker.start(t, x.T, p), t, p)])
            return self._pair[1]._replace(values=values[:, None])

        kicked, still = shown(np.r_[true + kicks, true - kicks]), shown(np.r_[true, true])
        return np.asarray(abs(_moves(kicked, still, with_spread)).max(axis=0))

    def _variances(self, x: np.ndarray) -> np.ndarray:
        """Return the rates at which the noise spreads each state."""
        variances = np.zeros(x.shape)
        for (r, _), entry in self._bound.diffusion(np.float64(self._run.grid.end), x.T).items():
            variances[:, r] += entry * entry
        return variances

    def _error_in_law(self) -> float:
        own, resolved = map(self._fast_parts, self._pair)
        return float(min(1.0, np.nan_to_num(abs(proved(own, resolved)) / np.nanmean(resolved, axis=0)).max()))

    def _from_freezing(self) -> np.ndarray:
        """A mode that rings keeps its amplitude for long, so its effects do not average out as they should."""
        run, grid = self._resolved_run, self._run.grid
        memory = grid.h**2 / (_FAR * self.resolving_step)
        if memory < grid.span / _FRESH_STARTS or self._walker.tuning_at is not None:
            return np.zeros(self._walker.outputs)
        times = np.linspace(grid.start, grid.end, _FRESH_STARTS + 1)[1:-1]
        fresh = replace(run, grid=graded(run.grid, times, self.resolving_step, per_halving=2))
        return abs(proved(self._pair[1].values[:, -1], self._ends(fresh).values[:, -1]))

    def _lasting_difference(self, other: Method, with_spread: bool) -> np.ndarray:
        """A difference that falls with the step is an ordinary error of one of the methods."""
        run = self._resolved_run
        if self._walker.tuning_at is None:  # or else Trapezoid would ring from the start
            run = replace(run, grid=graded(run.grid, [run.grid.start], self.resolving_step, side=1, per_halving=2))

        def difference(halvings: int) -> np.ndarray:
            return _moves(self._ends(run, None, halvings), self._ends(run, other, halvings), with_spread)

        if not (coarse := difference(0)).any():
            return np.zeros(self._walker.outputs)
        fine = difference(1)
        return np.asarray(np.where(fine * coarse > _LASTING * coarse**2, abs(fine), 0.0).max(axis=0))


def felt_plateau(run: Run, seconds: float, *, seems_folded: bool) -> Plateau | None:
    """Return the plateau of a walker's run, if it passes over fluctuations that may matter and pilots can tell."""
    assert isinstance(run.process, Walker)
    if not (seems_folded or may_plateau(run.process.method)) or run.given:
        return None
    plateau = Plateau(run, seconds)
    return plateau if plateau.is_affordable and (plateau.is_felt or plateau.is_folded) else None


def _moves(one: Sample, other: Sample, with_spread: bool) -> np.ndarray:
    """Return a row for the means at the end, and perhaps one for the spreads."""
    a, b = one.values[:, -1], other.values[:, -1]
    return np.array([proved(a, b), *[_SPREAD_WEIGHT * proved(_deviations(a), _deviations(b))] * with_spread])


def _deviations(values: np.ndarray) -> np.ndarray:
    return np.asarray(abs(values - np.nanmean(values, axis=0)))
