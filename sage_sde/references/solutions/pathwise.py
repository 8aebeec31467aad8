"""
Evaluate a closed form on the noise that drove a numerical solution.

Every value carries a bound on its rounding error. A path whose bound is too large is computed again with more digits.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations, pairwise, product
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.ndimage import maximum_filter1d

from ..algebra.conversion import DIGITS, Term, substituted
from ..algebra.rearranging import is_zero
from ..precision.narrow_terms import narrows_of
from ..precision.rounding import DOUBLE, MOST_BITS, Arithmetic, Rounded, doubles, size
from .closed_form import ClosedForm
from .drivers import Drivers
from .path_integrals import Accumulator, Window, accumulate, running_sum

#: The most doubles in one working array.
_BLOCK = 2**17
_RULES = (4, 8, 16, 32)
_PILOT_PATHS = 4
#: Two rules that agree to the first share need no more nodes; beyond the second, neither can be trusted.
_SETTLED, _UNSETTLED = 1e-9, 1e-4
#: The largest bound on the rounding error, as a share of the largest value within this part of the path.
_ROUNDING, _NEARBY = 1e-9, 1 / 16
#: A bound that overflows even with so many bits says nothing more.
_BITS_WITHOUT_BOUND = 512
#: A path that is likelier than this to have crossed a margin within a step is not vouched for.
_CROSSING_CHANCE = 1e-3
_LARGEST_EXPONENT = 200.0
_TOO_FAST = "the integrals of the solution vary too fast within a step; take more steps"
#: The finest rule cannot integrate over a step that is so many times longer than a length that resolves a pulse.
_UNSEEN = 200


class _Paths(NamedTuple):
    """The noise of some paths, and the columns of those initial values that differ between them."""

    times: np.ndarray
    dW: np.ndarray
    I10: np.ndarray
    saved: np.ndarray
    starts: Mapping[Term, np.ndarray]

    def only(self, rows: np.ndarray) -> _Paths:
        starts = {symbol: column[rows] for symbol, column in self.starts.items()}
        return self._replace(dW=self.dW[rows], I10=self.I10[rows], starts=starts)


class Evaluator:
    """A closed form with numbers for its parameters. ``starts`` gives a value a path for the symbols that remain."""

    def __init__(self, form: ClosedForm, values: Mapping[Term, Term], starts: Mapping[Term, np.ndarray]) -> None:
        _require_no_areas(form)
        self._form, self._values, self._starts = form, values, starts
        self._in_doubles = _Formulas(form, values, Arithmetic())
        self._longer: dict[Arithmetic, _Formulas] = {}

    def __call__(self, sol: Any) -> np.ndarray:
        """Return an array like ``sol.x``, with NaN from where the formula stops holding."""
        pilot = self._paths(sol, 0, _PILOT_PATHS)
        nodes, change = self._nodes_for(pilot)
        if change > _UNSETTLED:
            raise NotImplementedError(_TOO_FAST)
        result, chunk = np.empty(sol.x.shape), max(1, _BLOCK // (pilot.dW[0].size * nodes))
        for first in range(0, len(result), chunk):
            result[first : first + chunk] = self._precise_values(self._paths(sol, first, chunk), nodes)
        return result

    def suits_doubles(self, sol: Any) -> bool:
        """Tell whether doubles will do for the first few paths."""
        return not np.any(self._in_doubles.saved_values(self._paths(sol, 0, _PILOT_PATHS), _RULES[0])[1])

    def settles(self, sol: Any) -> bool:
        """Tell whether quadrature gives the integrals of the first few paths to their full accuracy."""
        return self._nodes_for(self._paths(sol, 0, _PILOT_PATHS))[1] <= _SETTLED

    def _paths(self, sol: Any, first: int, count: int) -> _Paths:
        last = min(first + count, len(sol.x))
        times, dW, I10, saved = sol._driving_noise(first, last)
        starts = {symbol: column[first:last, None] for symbol, column in self._starts.items()}
        return _Paths(times, dW, I10, np.asarray(saved), starts)

    def _nodes_for(self, pilot: _Paths) -> tuple[int, float]:
        """Return the number of nodes, and by how much the values changed with the last doubling."""
        if not self._in_doubles.accumulators:
            return 1, 0.0
        excess = self._step_over_pulse(pilot.times)
        if excess > _UNSEEN:
            return _RULES[-1], np.inf
        rules = _RULES[-2:] if excess > _RULES[0] else _RULES
        coarse, change = self._precise_values(pilot, rules[0]), 0.0
        for nodes, more in pairwise(rules):
            fine = self._precise_values(pilot, more)
            change = max(map(_relative_gap, coarse.T, fine.T))
            if change <= _SETTLED:
                return nodes, change
            coarse = fine
        return _RULES[-1], change

    def _step_over_pulse(self, times: np.ndarray) -> float:
        """Return the largest ratio of a step to a length that resolves a pulse in it. Two rules could miss that."""
        drivers = self._form.drivers
        terms = [substituted(drivers.integrals[name].integrand, self._values) for name in self._in_doubles.accumulators]
        _, places, widths = narrows_of(terms, drivers.time, times[[0, -1]])
        steps = np.diff(times)[np.searchsorted(times[1:-1], places, side="right")]
        return float((steps[widths > 0] / widths[widths > 0]).max(initial=0))

    def _precise_values(self, paths: _Paths, nodes: int) -> np.ndarray:
        formulas, rows = self._in_doubles, np.arange(len(paths.dW))
        values, missing = formulas.saved_values(paths, nodes)
        while missing.any():
            if formulas.arithmetic.bits == MOST_BITS:
                raise NotImplementedError(f"the formula loses more than {MOST_BITS} bits to cancellation")
            arithmetic, rows = formulas.arithmetic.longer(missing.max()), rows[missing > 0]
            if arithmetic not in self._longer:
                self._longer[arithmetic] = _Formulas(self._form, self._values, arithmetic)
            formulas = self._longer[arithmetic]
            values[rows], missing = formulas.saved_values(paths.only(rows), nodes)
        return values


class _Formulas:
    """The parts of a closed form, made ready for one arithmetic. Time is counted from the start."""

    def __init__(self, form: ClosedForm, values: Mapping[Term, Term], arithmetic: Arithmetic) -> None:
        drivers, self.arithmetic = form.drivers, arithmetic
        self._clock = [drivers.time, *drivers.wiener]
        # Constants cancel before the bound can see them, and the more so the further the parameters are from one.
        decades = sum(abs(float(sp.log(abs(sp.N(value)), 10))) for value in values.values() if not value.is_zero)
        self._digits = DIGITS + arithmetic.bits // 3 + 4 * int(decades)
        self._numbers = {symbol: sp.N(value, self._digits) for symbol, value in values.items()}
        self._numbers[drivers.time] = drivers.time + sp.N(drivers.t0.xreplace(values), self._digits)
        self._scaled: dict[Term, Term] = {}
        self.accumulators: dict[Term, Accumulator] = {}
        for name in drivers.needed_by([*form.path, *form.margins]):
            self._add(name, drivers)
        self._path = [self._prepared(entry) for entry in form.path]
        margins = [margin for margin in form.margins if not self._prepared(margin).is_positive]
        self._margins = [self._prepared(margin) for margin in margins]
        spreads = [sum(drivers.loading(m, k) ** 2 for k in range(len(drivers.wiener))) for m in margins]
        self._spreads = [self._prepared(spread) for spread in spreads]

    def _prepared(self, term: Term, factor: Term = 1) -> Term:
        numeric = (term.xreplace(self._numbers).xreplace(self._scaled) * factor).evalf(self._digits)
        return sp.powsimp(_with_plain_exponents(numeric), combine="exp", deep=True)

    def _add(self, name: Term, drivers: Drivers) -> None:
        """Take the exponential growth out of an integral, which would overflow on a long interval."""
        t, (integrand, noise) = self._clock[0], drivers.integrals[name]
        constant, rest = self._prepared(integrand).as_coeff_Mul()
        rates = [f.args[0].coeff(t) for f in sp.Mul.make_args(rest) if isinstance(f, sp.exp)]
        decay = sp.Add(*(rate for rate in rates if rate.is_Number and rate > 0))
        scale = (1 if constant.is_zero else constant) * sp.exp(decay * t)
        parts = drivers.stratonovich_drift(name), drivers.bracket(name), drivers.loading(name, noise or 0)
        drift, bracket, loading = (self._prepared(part, 1 / scale) for part in parts)
        self.accumulators[name] = Accumulator(drift, bracket, loading, noise or 0, decay)
        self._scaled[name] = scale * name

    def saved_values(self, paths: _Paths, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at the saved times, and how many bits each path lacks."""
        rows, saved = len(paths.dW), paths.saved
        values, errors = np.empty((2, rows, len(saved), len(self._path)))
        lost, missing = np.zeros((rows, 1), dtype=bool), np.zeros(rows)
        with self.arithmetic.in_force():
            for point, offset in self._walk(paths, nodes):
                shape = (rows, len(point[self._clock[0]].value))
                lost, lacking = self._lost(point, shape, lost[:, -1:])
                missing = np.maximum(missing, lacking)
                wanted = np.flatnonzero((saved >= offset) & (saved < offset + shape[1]))
                columns = saved[wanted] - offset
                chosen = {symbol: _at_columns(numbers, columns) for symbol, numbers in point.items()}
                for i, (value, error) in enumerate(self.arithmetic.evaluate(self._path, chosen)):
                    values[:, wanted, i] = np.where(lost[:, columns], np.nan, doubles(value))
                    errors[:, wanted, i] = np.where(lost[:, columns], 0.0, error)
            return values, np.maximum(missing, self._missing_bits(values, errors).max(axis=1))

    def _missing_bits(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Judge each error by the values around it along axis 1, as a path that passes through zero loses nothing."""
        bits, is_finite = self.arithmetic.bits, np.isfinite(values)
        if np.all(np.ldexp(errors, -bits) <= _ROUNDING * np.where(is_finite, np.abs(values), 0.0)):
            return np.zeros(values[:, 0].shape)
        reach = 1 + int(_NEARBY * values.shape[1])
        nearby = maximum_filter1d(np.where(is_finite, np.abs(values), 0.0), 2 * reach + 1, axis=1)
        missing = np.log2(np.ldexp(errors, -bits) / (_ROUNDING * nearby + np.finfo(float).tiny))
        # What overflows in doubles may have a value all the same.
        is_hopeless = ~np.isfinite(errors) & ((bits >= _BITS_WITHOUT_BOUND) | (~is_finite & (bits > DOUBLE)))
        return np.where(is_hopeless, 0.0, np.where(np.isnan(missing), np.inf, missing)).max(axis=1, initial=0.0)

    def _walk(self, paths: _Paths, nodes: int) -> Iterator[tuple[dict[Term, Rounded], int]]:
        """Yield every symbol's values on the grid, a window at a time, and the window's first index."""
        array, (rows, steps, noises) = self.arithmetic.array, paths.dW.shape
        zero, times = np.zeros((rows, 1)), array(paths.times) - paths.times[0]
        fixed = {symbol: Rounded(array(column), zero) for symbol, column in paths.starts.items()}
        fixed |= dict.fromkeys(self.accumulators, Rounded(array(zero), zero))
        W = Rounded(array(np.zeros((rows, 1, noises))), np.zeros((rows, 1, noises)))
        length = self._window_length(paths.times, rows * noises * nodes)
        for offset in range(0, steps, length):
            dW, I10 = (array(part[:, offset : offset + length]) for part in (paths.dW, paths.I10))
            W = running_sum(_last(W), dW)
            window = Window(times[offset : offset + length + 1], W, dW, I10)
            point = fixed | {self._clock[0]: Rounded(window.times, size(window.times))}
            point |= {symbol: Rounded(W.value[..., k], W.error[..., k]) for k, symbol in enumerate(self._clock[1:])}
            if self.accumulators:
                point |= accumulate(self.accumulators, self._clock, window, fixed, nodes, self.arithmetic)
            fixed |= {name: _last(point[name]) for name in self.accumulators}
            yield point, offset

    def _window_length(self, times: np.ndarray, numbers_a_step: int) -> int:
        fastest = max((float(a.decay) for a in self.accumulators.values()), default=0.0) * np.diff(times).max()
        if fastest > 1.5 * _LARGEST_EXPONENT:
            raise NotImplementedError(_TOO_FAST)
        room = _BLOCK if self.arithmetic.bits == DOUBLE else _BLOCK / 8
        return max(1, int(min(room / numbers_a_step, _LARGEST_EXPONENT / fastest if fastest else np.inf)))

    def _lost(
        self, point: Mapping[Term, Rounded], shape: tuple[int, int], before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """
        Mark the times after a margin turns negative, or a Brownian bridge may well have touched zero.

        Return with them how many bits each path lacks for that to be sure.
        """
        crossed = np.hstack([before, np.zeros((shape[0], shape[1] - 1), dtype=bool)])
        results = self.arithmetic.evaluate([*self._margins, *self._spreads], point)
        arrays = [np.broadcast_to(doubles(result.value), shape) for result in results]
        reach = -np.log(_CROSSING_CHANCE) / 2 * np.diff(doubles(point[self._clock[0]].value))
        for margin, spread in zip(arrays, arrays[len(self._margins) :]):
            crossed[:, 1:] |= ~(margin[:, 1:] >= 0)
            crossed[:, 1:] |= margin[:, :-1] * margin[:, 1:] < reach * np.sqrt(spread[:, :-1] * spread[:, 1:])
        lost, missing = np.logical_or.accumulate(crossed, axis=1), np.zeros(shape[0])
        for margin, (_, error) in zip(arrays, results[: len(self._margins)]):
            is_moot = np.hstack([before, lost[:, :-1]]) | np.isnan(margin)
            missing = np.maximum(missing, self._missing_bits(margin, np.where(is_moot, 0.0, error)))
        return lost, missing


def _last(numbers: Rounded) -> Rounded:
    return Rounded(*(part[:, -1:] for part in numbers))


def _at_columns(numbers: Rounded, columns: np.ndarray) -> Rounded:
    return Rounded(*(part[..., columns] if part.shape[-1] > 1 else part for part in numbers))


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


def _relative_gap(coarse: np.ndarray, fine: np.ndarray) -> float:
    both = np.isfinite(coarse) & np.isfinite(fine)
    return float(np.abs(coarse[both] - fine[both]).max(initial=0.0) / np.abs(fine[both]).max(initial=1e-300))
