"""Evaluate a closed form on the noise that drove a numerical solution."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
import sympy as sp

from .algebra import is_zero
from .closed_form import ClosedForm
from .conversion import DIGITS, Term, on_arrays
from .drivers import Drivers
from .quadrature import Accumulator, Window, accumulate
from .region import Region

#: The most numbers in one working array.
_BLOCK = 2**19
_RULES = (4, 8, 16, 32)
_PILOT_PATHS = 4
#: Two rules that agree to the first share need no more nodes; beyond the second, neither can be trusted.
_SETTLED, _UNSETTLED = 1e-9, 1e-4
_ROUNDING = 1e-10
#: A path that is likelier than this to have crossed a margin within a step is not vouched for.
_CROSSING_CHANCE = 1e-3
_LARGEST_EXPONENT = 200.0


class LostDigits(NotImplementedError):
    """A formula cancels too much to be evaluated in doubles."""


class Evaluator:
    """
    A closed form with numbers for its parameters.

    ``starts`` gives a value a path for the symbols that remain. Inside, time is counted from the start.
    """

    def __init__(self, form: ClosedForm, values: Mapping[Term, Term], starts: Mapping[Term, np.ndarray]) -> None:
        drivers = form.drivers
        self._clock, self._starts = [drivers.time, *drivers.wiener], starts
        self._numbers = {symbol: sp.N(value, DIGITS) for symbol, value in values.items()}
        self._numbers[drivers.time] = drivers.time + sp.N(drivers.t0.xreplace(values), DIGITS)
        self._scaled: dict[Term, Term] = {}
        self._accumulators: dict[Term, Accumulator] = {}
        _require_no_areas(form)
        for name in drivers.needed_by([*form.path, *form.margins]):
            self._add(name, drivers)
        self._path = [self._prepared(entry) for entry in form.path]
        margins = [margin for margin in form.margins if not self._prepared(margin).is_positive]
        self._margins = [self._prepared(margin) for margin in margins]
        spreads = [sum(drivers.loading(m, k) ** 2 for k in range(len(drivers.wiener))) for m in margins]
        self._spreads = [self._prepared(spread) for spread in spreads]

    def _prepared(self, term: Term, factor: Term = 1) -> Term:
        numeric = (term.xreplace(self._numbers).xreplace(self._scaled) * factor).evalf(DIGITS)
        return sp.powsimp(_with_plain_exponents(numeric), combine="exp", deep=True)

    def _add(self, name: Term, drivers: Drivers) -> None:
        """Take the exponential growth out of an integral, which would overflow on a long interval."""
        t, (integrand, noise) = self._clock[0], drivers.integrals[name]
        size, rest = self._prepared(integrand).as_coeff_Mul()
        rates = [f.args[0].coeff(t) for f in sp.Mul.make_args(rest) if isinstance(f, sp.exp)]
        decay = sp.Add(*(rate for rate in rates if rate.is_Number and rate > 0))
        scale = (1 if size.is_zero else size) * sp.exp(decay * t)
        parts = drivers.stratonovich_drift(name), drivers.bracket(name), drivers.loading(name, noise or 0)
        drift, bracket, loading = (self._prepared(part, 1 / scale) for part in parts)
        self._accumulators[name] = Accumulator(drift, bracket, loading, noise or 0, float(decay))
        self._scaled[name] = scale * name

    def __call__(self, sol: Any) -> np.ndarray:
        """Return an array like ``sol.x``, with NaN from where the formula stops holding."""
        paths = len(sol.x)
        pilot = sol._driving_noise(0, min(paths, _PILOT_PATHS))
        with np.errstate(all="ignore"):
            self._require_digits(pilot, _RULES[0])
            nodes = self._nodes_for(pilot)
            result, chunk = np.empty(sol.x.shape), max(1, _BLOCK // (pilot[1][0].size * nodes))
            for first in range(0, paths, chunk):
                noise = sol._driving_noise(first, min(first + chunk, paths))
                result[first : first + chunk] = self._saved_values(noise, first, nodes)
        return result

    def _nodes_for(self, pilot: Any) -> int:
        if not self._accumulators:
            return 1
        coarse, change = self._saved_values(pilot, 0, _RULES[0]), 0.0
        for nodes, more in pairwise(_RULES):
            fine = self._saved_values(pilot, 0, more)
            change = _relative_gap(coarse, fine, fine)
            if change <= _SETTLED:
                return nodes
            coarse = fine
        if change > _UNSETTLED:
            raise NotImplementedError("the integrals of the solution vary too fast within a step; take more steps")
        return _RULES[-1]

    def _require_digits(self, pilot: Any, nodes: int) -> None:
        """Compare a few values of the first path with the same formula in high precision."""
        point, _ = next(self._walk(pilot, 0, nodes))
        shape = (len(pilot[1]), len(point[self._clock[0]]))
        columns = np.unique(np.linspace(1, shape[1] - 1, 4).astype(int))
        for entry, rounded in zip(self._path, on_arrays(self._path, point)):
            precise = [float(_region_at(point, shape, column).value(entry)) for column in columns]
            row = np.broadcast_to(rounded, shape)[0]
            if _relative_gap(row[columns], np.array(precise), row) > _ROUNDING:
                raise LostDigits(
                    "the formula loses its digits to cancellation, as the parameters are close to values at "
                    "which it changes its form; use those values exactly"
                )

    def _saved_values(self, noise: Any, first: int, nodes: int) -> np.ndarray:
        _, dW, _, saved = noise
        saved = np.asarray(saved)
        values, lost = np.empty((len(dW), len(saved), len(self._path))), np.zeros((len(dW), 1), dtype=bool)
        for point, offset in self._walk(noise, first, nodes):
            shape = (len(dW), len(point[self._clock[0]]))
            lost = np.logical_or.accumulate(np.hstack([lost[:, -1:], self._crossings(point, shape)]), axis=1)
            wanted = np.flatnonzero((saved >= offset) & (saved < offset + shape[1]))
            columns = saved[wanted] - offset
            chosen = {symbol: np.broadcast_to(array, shape)[:, columns] for symbol, array in point.items()}
            for i, entry in enumerate(on_arrays(self._path, chosen)):
                values[:, wanted, i] = np.where(lost[:, columns], np.nan, entry)
        return values

    def _walk(self, noise: Any, first: int, nodes: int) -> Iterator[tuple[dict[Term, np.ndarray], int]]:
        """Yield every symbol's values on the grid, a window at a time, and the window's first index."""
        times, dW, I10, _ = noise
        times, paths = times - times[0], len(dW)
        fixed = {symbol: column[first : first + paths] for symbol, column in self._starts.items()}
        fixed |= {name: np.zeros(paths) for name in self._accumulators}
        W = np.zeros((paths, 1, dW.shape[2]))
        length = self._window_length(times, dW[:, 0].size * nodes)
        for offset in range(0, len(times) - 1, length):
            steps = slice(offset, offset + length)
            W = np.cumsum(np.concatenate([W[:, -1:], dW[:, steps]], axis=1), axis=1)
            window = Window(times[offset : offset + length + 1], W, dW[:, steps], I10[:, steps])
            point = {symbol: column[:, None] for symbol, column in fixed.items()}
            point |= dict(zip(self._clock, [window.times, *np.moveaxis(W, 2, 0)]))
            if self._accumulators:
                point |= accumulate(self._accumulators, self._clock, window, fixed, nodes)
            fixed |= {name: point[name][:, -1] for name in self._accumulators}
            yield point, offset

    def _window_length(self, times: np.ndarray, numbers_a_step: int) -> int:
        fastest = max((a.decay for a in self._accumulators.values()), default=0.0) * np.diff(times).max()
        return max(1, int(min(_BLOCK / numbers_a_step, _LARGEST_EXPONENT / fastest if fastest else np.inf)))

    def _crossings(self, point: Mapping[Term, np.ndarray], shape: tuple[int, int]) -> np.ndarray:
        """Mark the steps in which a margin turns negative, or a Brownian bridge may well have touched zero."""
        crossed = np.zeros((shape[0], shape[1] - 1), dtype=bool)
        arrays = [np.broadcast_to(a, shape) for a in on_arrays([*self._margins, *self._spreads], point)]
        reach = -np.log(_CROSSING_CHANCE) / 2 * np.diff(point[self._clock[0]])
        for margin, spread in zip(arrays, arrays[len(self._margins) :]):
            crossed |= ~(margin[:, 1:] >= 0)
            crossed |= margin[:, :-1] * margin[:, 1:] < reach * np.sqrt(spread[:, :-1] * spread[:, 1:])
        return crossed


def _require_no_areas(form: ClosedForm) -> None:
    drivers = form.drivers
    random = drivers.moving[1:]
    if not any(j.noise is not None and j.integrand.has(*random) for j in drivers.integrals.values()):
        return
    for entry, (j, k) in product(form.path, combinations(range(len(drivers.wiener)), 2)):
        if not is_zero(drivers.loading(drivers.loading(entry, j), k) - drivers.loading(drivers.loading(entry, k), j)):
            raise NotImplementedError(
                "the noises do not commute, so the solution depends on more of the path than its increments "
                "and their time integrals; compare with a run on a finer grid"
            )


def _with_plain_exponents(term: Term) -> Term:
    """Move each constant out of an exponent, to meet the constant that cancels it before either overflows."""

    def split(exponent: Term) -> Term:
        constant, rest = sp.expand_mul(exponent).as_coeff_Add()
        return sp.exp(constant) * sp.exp(rest)

    return term.replace(sp.exp, split)


def _region_at(point: Mapping[Term, np.ndarray], shape: tuple[int, int], column: int) -> Region:
    numbers = {symbol: np.broadcast_to(array, shape)[0, column] for symbol, array in point.items()}
    return Region().at({symbol: sp.Float(float(number), DIGITS) for symbol, number in numbers.items()})


def _relative_gap(a: np.ndarray, b: np.ndarray, scale: np.ndarray) -> float:
    gap, size = np.abs(a - b), np.abs(scale[np.isfinite(scale)]).max(initial=1e-300)
    return float(gap[np.isfinite(gap)].max(initial=0.0) / size)
