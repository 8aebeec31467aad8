"""The likelihood by the Gaussian filter: exact for a linear model, and by normal closure for any other."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from ...codegen.program import Program
from . import linear
from .beliefs import packed_size
from .closure import Dynamics
from .contract import Filtered, Readings, slack_of
from .filter_step import Design, compiled
from .skewness import Forecasts, is_far_off

_BAND = float(ndtri(0.975))

#: A belief has settled if doubling the time changes it by this share of its spread, within so many doublings.
_SETTLED, _MAX_DOUBLINGS = 1e-6, 40


class GaussianFilter:
    """
    A ``Likelihood``. ``breaks(p)`` gives the times at which coefficients switch, which no step may cross.

    A nonlinear model finds its stationary law from the state ``guess``. The states in ``logged`` are logarithms.
    ``events`` holds the times of each of the design's kicks. A reading at such a time sees the state after it,
    unless it is the first of its series, as in ``solve``.
    """

    error = 0.0

    def __init__(
        self,
        design: Design,
        readings: Readings,
        breaks: Callable[[np.ndarray], np.ndarray],
        guess: np.ndarray,
        logged: tuple[int, ...],
        events: Sequence[np.ndarray],
    ) -> None:
        self._design, self._readings, self._find_breaks, self._guess = design, readings, breaks, guess
        self._logged, self._events, self._breaks = list(logged), events, np.empty(0)
        self._slack = np.array(
            [slack_of(column) if own.is_exact else 0.0 for column, own in zip(readings.values.T, design.channels)]
        )
        self._lay_out()

    def _lay_out(self) -> None:
        """Put a row with no readings at each break, and at each event that falls on no row."""
        readings, extra = self._readings, np.unique(np.concatenate([self._breaks, *self._events]))
        self._kept: slice | np.ndarray = slice(None)
        if len(extra):
            (t, values, is_first), series = readings, readings.series
            added = [extra[(t[s][0] < extra) & (extra < t[s][-1]) & ~_is_among(extra, t[s])] for s in series]
            fires_first = _is_among(t[is_first], np.sort(np.concatenate([[], *self._events])))
            added = [np.append(t[s][: int(fires)], own) for s, own, fires in zip(series, added, fires_first)]
            places = np.concatenate([s.start + t[s].searchsorted(own, "right") for s, own in zip(series, added)])
            times, blanks = np.insert(t, places, np.concatenate(added)), np.insert(values, places, np.nan, axis=0)
            readings = Readings(times, blanks, np.insert(is_first, places, False))
            self._kept = np.insert(np.ones(len(t), bool), places, False)
        gaps, fires = readings.gaps, (_is_among(readings.t, np.sort(own)) & ~readings.is_first for own in self._events)
        self._rows = np.column_stack([readings.t, gaps, readings.is_first, readings.values, *fires])
        if self._design.has_formula:
            self._gaps, self._choices = _distinct(gaps, readings)

    def refine(self, p: np.ndarray) -> bool:
        """Find the breaks."""
        if self._design.dynamics.is_autonomous or np.array_equal(breaks := self._find_breaks(p), self._breaks):
            return False
        self._breaks = breaks
        self._lay_out()
        return True

    def _results(self, p: np.ndarray, dp: np.ndarray | None, count: int) -> np.ndarray:
        design, shared = self._design, None
        with np.errstate(all="ignore"):
            if design.has_formula:
                shared = linear.transitions(linear.coefficients(design.dynamics, p, dp), self._gaps), self._choices
            settled = self._settled(design.settling, p, dp) if design.settling else np.empty(0)
        size = packed_size(len(design.settled), 0)
        slopes = () if dp is None else (dp, settled[size:], 0 * self._slack)
        bank = np.concatenate([p, settled[:size], self._slack, *slopes])
        return compiled(design, dp is not None)(self._rows, bank, count, shared)[0][self._kept]

    def _settled(self, dynamics: Dynamics, p: np.ndarray, dp: np.ndarray | None) -> np.ndarray:
        if dynamics.is_linear:
            return linear.stationary(linear.coefficients(dynamics, p, dp))
        d, size = dynamics.d, packed_size(dynamics.d, 0)
        scan = compiled(Design(dynamics, (), len(p), Program.of([0.0] * size)), dp is not None)
        belief, bank = np.zeros(size * (1 if dp is None else 2)), p if dp is None else np.concatenate([p, dp])
        belief[:d], gap = self._guess[list(self._design.settled)], self._rows[:, 1].mean() or 1.0
        rows, columns = np.triu_indices(d)
        for n in range(_MAX_DOUBLINGS):
            old, belief = belief, scan(np.array([[0.0, gap * 2**n, 0.0]]), bank, 0, first=belief)[1]
            spread = np.sqrt(abs(belief[d:size][rows == columns])) + 1e-6 * abs(belief[:d])
            if not np.any(abs(belief - old)[:size] > _SETTLED * np.append(spread, spread[rows] * spread[columns])):
                return belief
        return belief * np.nan

    def terms(self, p: np.ndarray) -> np.ndarray:
        """Return the log density of each row."""
        return self._results(p, None, 1)[:, 0]

    def slopes(self, p: np.ndarray, place: int) -> np.ndarray:
        """Return the derivative of each term in one parameter."""
        return self._results(p, np.eye(len(p))[place], 2)[:, 1]

    @np.errstate(all="ignore")
    def is_far_off(self, p: np.ndarray) -> bool:
        """Tell whether its own forecasts show that the law of the state is far from normal."""
        (t, gaps, _), k, d = self._rows.T[:3], len(self._design.channels), self._design.dynamics.d
        # Each row is split into one that moves on to its time, and one that takes its readings.
        split = copy.copy(self)
        split._rows, split._kept = self._rows.repeat(2, axis=0), slice(None)
        split._rows[0::2, 3 : 3 + k], split._rows[1::2, 1:3], split._rows[1::2, 3 + k :] = np.nan, 0.0, 0.0
        if self._design.has_formula:
            split._gaps, split._choices = np.unique(split._rows[:, 1], return_inverse=True)
        residuals, mean, variance = np.split(split._results(p, None, 1 + k + 2 * d).T[1:], [k, k + d])
        sd = np.where(variance < np.inf, np.sqrt(variance), np.nan)[:, 0::2]
        moved = (mean[:, 1::2] - mean[:, 0::2]) / sd
        return is_far_off(self._design, Forecasts(t, gaps, mean[:, 0::2], sd, moved, residuals[:, 1::2]), p)

    def filtered(self, p: np.ndarray) -> Filtered:
        """Return the states and the residuals. A state that is still flat is NaN."""
        k, d = len(self._design.channels), self._design.dynamics.d
        residuals, mean, variance = np.split(self._results(p, None, 1 + k + 2 * d)[:, 1:], [k, k + d], axis=1)
        mean, reach = np.where(variance < np.inf, mean, np.nan), _BAND * np.sqrt(variance.clip(0))
        with np.errstate(all="ignore"):
            states, low, high = (
                np.transpose(self._design.dynamics.inside((mean + s).T, p)) for s in (0, -reach, reach)
            )
            for array in (states, low, high):
                array[:, self._logged] = np.exp(array[:, self._logged])
        return Filtered(states, low, high, residuals)


def _is_among(times: np.ndarray, increasing: np.ndarray) -> np.ndarray:
    """Tell which times are among others, but for rounding."""
    slack = 8 * np.spacing(abs(times))
    return increasing.searchsorted(times - slack) < increasing.searchsorted(times + slack, "right")


def _distinct(gaps: np.ndarray, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct gaps, and the position of each among them. Even times differ only by their rounding."""
    inner = gaps[~readings.is_first]
    if len(inner) and np.ptp(inner) <= min(4 * np.spacing(abs(readings.t).max()), 1e-8 * inner[0]):
        return inner.mean(keepdims=True), np.zeros(len(gaps), np.int64)
    return np.unique(gaps, return_inverse=True)
