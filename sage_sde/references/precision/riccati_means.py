"""Exponential moments by integrating Riccati's equations, and their parts beyond a level by Fourier's inversion."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import DOP853, LSODA
from scipy.special import erfc

from .quadrature import Unsettled, integrals

#: A function of the time, the frequency, the share of the jumps that count, and then the unknowns.
Formula = Callable[[Sequence[Any]], Any]

_STEP_TOLERANCE, _TOLERANCE = 1e-12, 1e-10
_MOST_FREQUENCIES, _MOST_DOUBLINGS = 10**5, 14
#: The most steps of single frequencies for one mean, which take some 20 s; and as how many a step itself counts.
_MOST_WORK, _COST_OF_STEP = 4 * 10**7, 300
#: A solution explodes if its rate has grown by this factor, and would double it within this share of the time.
_EXPLOSIVE, _SUDDEN = 1e12, 1e-8
#: A margin that is about to be used up within this share of the span counts as used up.
_IMMINENT = 1e-7
#: Steps at least in the whole span, and between two stops. They see all that is too wide to have stops of its own.
_FEWEST_STEPS, _FEWEST_IN_PIECE = 64, 4
#: The far tail of a pulse would make LSODA divide by a difference that underflows.
_LEAST_RATE = 1e-200
#: Equations that need more explicit steps than this are stiff.
_MOST_EXPLICIT_STEPS = 300


class _Explosion(Exception):
    """The mean is infinite."""


@dataclass
class Riccati:
    """
    Equations that run back in time, from the last of ``times`` to the first.

    The rates have no switch and no narrow pulse between two of those. The mean is ``factor * exp(exponent)`` at the
    end, if ``margins`` stay positive. ``units`` bounds each unknown's natural size, by which it would change the mean.
    """

    times: Sequence[float]
    initial: Sequence[Formula]
    rates: Sequence[Formula]
    units: np.ndarray
    margins: Sequence[Formula]
    factor: Formula
    exponent: Formula
    is_timed: bool
    _work_left: int = _MOST_WORK
    _is_stiff: bool = False

    def __post_init__(self) -> None:
        """An unknown matters as much as it moves those that read it, over the whole span."""
        pull = self._pull()
        is_settled = ~pull.any(axis=0)
        for _ in self.units:
            bounds = (self.units[:, None] / pull)[is_settled].min(axis=0, initial=np.inf)
            self.units = np.where(is_settled, self.units, np.minimum(self.units, bounds))
            reached = np.isfinite(bounds) & ~is_settled
            is_settled |= reached if reached.any() else self._read_by_exponent()

    def _pull(self) -> np.ndarray:
        """Return the integral over the time of the size of the slope of rate j in unknown k, where all are zero."""
        count, edges, step = len(self.units), np.array(self.times), 1e-30
        times = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(_FEWEST_STEPS) + 0.5) / _FEWEST_STEPS
        pull = np.zeros((count, count))
        for k, z in enumerate(1e-100 + 1j * step * np.eye(count)):
            for j, rate in enumerate(self.rates):
                slopes = abs(np.imag(rate([times, 0.0, 1.0, *z]) + 0 * times)) / step
                pull[j, k] = slopes.mean(axis=1) @ np.diff(edges) * (j != k)
        return np.nan_to_num(pull, posinf=0)

    def _read_by_exponent(self) -> np.ndarray:
        return np.array([self.exponent([0, 0, 1, *z]) != self.exponent([0, 0, 1, *0 * z]) for z in np.diag(self.units)])

    def mean(self) -> complex:
        """Return the mean. If it does not exist, return infinity for a positive function, and NaN for any other."""
        zero = np.zeros(1)
        is_real = not self._start(zero).imag.any()
        try:
            factor, exponent = self._solved(zero, is_bound=True)
        except _Explosion:
            return np.inf if is_real and len(self.initial) == self._plain_unknowns() else np.nan
        if not is_real:
            factor, exponent = self._solved(zero)
        return complex((factor * np.exp(exponent))[0])

    def _plain_unknowns(self) -> int:
        """Return the number of unknowns, or 0 if the factor reads any: it may then be negative."""
        return len(self.initial) * bool(np.isfinite(self.factor([0, 0, 1, *[np.nan] * len(self.initial)])))

    def part_beyond_level(self) -> float:
        """Return the mean on the event whose Fourier transform the frequency gives, by the formula of Gil-Pelaez."""
        whole = self.mean().real
        if not np.isfinite(whole):
            raise Unsettled("the inversion needs an exponential moment that is infinite")
        if self.times[0] == self.times[-1]:
            return whole * (1 + np.sign(self._solved(np.ones(1))[1].imag[0])) / 2
        unit = self._frequency_of_decay()
        factors, exponents = self._solved(np.array([0, unit]))
        size, top = float(abs(factors * np.exp(exponents)).max()), 32 * unit
        total = whole / 2 + self._band(lambda w: _window(w / top), 1e-18 * top, top, size)
        for _ in range(_MOST_DOUBLINGS):
            more = self._band(lambda w, top=top: _window(w / top / 2) - _window(w / top), top / 32, 2 * top, size)
            total, top = total + more, 2 * top
            if abs(more) <= _TOLERANCE * size:
                return total if abs(total) > _TOLERANCE * size else 0.0
        raise Unsettled("the law is too rough for Fourier's inversion")

    def _band(self, window: Callable[..., np.ndarray], low: float, high: float, size: float) -> float:
        def integrand(_: np.ndarray, logarithm: np.ndarray) -> np.ndarray:
            factor, exponent = self._solved(np.exp(logarithm))
            return (factor * np.exp(exponent)).imag * window(np.exp(logarithm)) / np.pi

        depths = np.array([0, 1, 2, 3, 4, 6, 9, 13, 20, 30])
        edges = np.r_[np.log(low), (np.log(high) - depths[depths < np.log(high / low)])[::-1]]
        return float(integrals(integrand, edges, 1, _TOLERANCE / 10, _MOST_FREQUENCIES, size)[0])

    def _frequency_of_decay(self) -> float:
        """Return where the noise alone begins to damp the transform. What jumps take from it may come back later."""
        frequency = 1 / abs(self._start(np.ones(1)).imag / self.units).max()
        for _ in range(30):
            decay = -np.diff(self._solved(np.array([0, frequency]), jumps=0.0)[1].real)[0]
            if 0.05 < decay < 1:
                return frequency
            frequency *= np.clip(np.sqrt(0.5 / max(decay, 1e-300)), 1e-3, 1e3)
        raise Unsettled("the law has no density")

    def _start(self, w: np.ndarray) -> np.ndarray:
        return np.stack([value([self.times[-1], w, 1.0]) + 0j * w for value in self.initial], axis=1)

    def _solved(self, w: np.ndarray, jumps: float = 1.0, is_bound: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor and the exponent at each frequency. The real start, ``is_bound``, bounds all others."""
        start = self._start(w)
        # A start off zero keeps sinh(z)/z, which a uniform law brings, from being 0/0.
        z = (start.real + 0j if is_bound else start) / self.units + 1e-100
        for low, high in list(pairwise(self.times))[::-1]:
            z = self._back(z, low, high, [w, jumps], is_bound) if low < high else z
        point = [self.times[0], w, jumps, *(z * self.units).T]
        return self.factor(point) + 0j * w, self.exponent(point) + 0j * w

    def _margins(self, point: Sequence[Any]) -> np.ndarray:
        return np.array([np.min(margin(point).real) for margin in self.margins])

    def _back(self, z: np.ndarray, low: float, high: float, fixed: list[Any], is_bound: bool) -> np.ndarray:
        def point(share: float, flat: np.ndarray) -> list[Any]:
            time = np.clip(high - (high - low) * share, np.nextafter(low, high), np.nextafter(high, low))
            return [time, *fixed, *(np.ascontiguousarray(flat).view(complex).reshape(z.shape) * self.units).T]

        def slopes(share: float, flat: np.ndarray) -> np.ndarray:
            values, found = point(share, flat), np.empty_like(z)
            for k, rate in enumerate(self.rates):
                found[:, k] = rate(values)
            scaled = (found * ((high - low) / self.units)).view(float).ravel()
            scaled[abs(scaled) < _LEAST_RATE] = 0
            return scaled

        share = (self.times[-1] - self.times[0]) / (high - low) / _FEWEST_STEPS
        longest = min(share, 1 / _FEWEST_IN_PIECE) if self.is_timed else np.inf
        if not is_bound and (end := self._explicitly(slopes, z, longest)) is not None:
            return end
        band = 2 * z.shape[1] - 1
        options = {"rtol": _STEP_TOLERANCE, "atol": _STEP_TOLERANCE / 10, "lband": band, "uband": band}
        solver = LSODA(slopes, 0.0, z.view(float).ravel(), 1.0, max_step=longest, **options)
        limit = _EXPLOSIVE * (1 + abs(slopes(0.0, solver.y)).max())
        first = last = self._margins(point(0.0, solver.y))
        while self._work_left > 0:
            self._work_left -= len(z) + _COST_OF_STEP
            if is_bound:
                # No solver steps across the pole at the end of a margin, so it must be seen coming.
                before, last = last, self._margins(point(solver.t, solver.y))
                ahead = last + (last - before) / (solver.step_size or 1) * min(_IMMINENT, 1 - solver.t)
                is_racing = slopes(solver.t, solver.y) > np.maximum(limit, abs(solver.y) / _SUDDEN)
                if np.any((ahead <= 0) & (last <= np.maximum(first / 1000, 0))) or is_racing.any():
                    raise _Explosion
            if solver.status != "running":
                break
            with warnings.catch_warnings(action="ignore"):
                solver.step()
        if solver.status != "finished" or not np.isfinite(solver.y).all():
            raise Unsettled("Riccati's equations could not be followed")
        return solver.y.copy().view(complex).reshape(z.shape)

    def _explicitly(self, slopes: Callable[..., np.ndarray], z: np.ndarray, longest: float) -> np.ndarray | None:
        """Try a method of high order, which is several times quicker unless the equations are stiff."""
        if self._is_stiff:
            return None
        tolerance = _STEP_TOLERANCE / 4  # it measures the mean error of all frequencies, and not the worst
        solver = DOP853(slopes, 0.0, z.view(float).ravel(), 1.0, max_step=longest, rtol=tolerance, atol=tolerance / 10)
        for _ in range(_MOST_EXPLICIT_STEPS):
            self._work_left -= 6 * (len(z) + _COST_OF_STEP)
            if solver.status != "running" or not np.isfinite(solver.f).all():
                break
            solver.step()
        self._is_stiff = solver.status != "finished" or self._work_left < 0
        return None if self._is_stiff else solver.y.copy().view(complex).reshape(z.shape)


def _window(share: np.ndarray) -> np.ndarray:
    """Fall smoothly from 1 at 0 to 0 at 1. A smooth cut makes a slow, oscillating tail converge quickly."""
    return erfc(12 * share - 6) / 2
