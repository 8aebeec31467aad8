"""Likelihoods of one state that is read exactly, as products of the densities from each reading to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from .beliefs import with_jacobian
from .contract import Filtered, Likelihood, Readings, Transitions, slack_of

Scale = Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]


class TransitionLikelihood(Likelihood, Protocol):
    """Its terms go with some ``Transitions``."""

    def residuals(self, p: np.ndarray) -> np.ndarray:
        """Return the normal score of each target in its law."""


class Chain:
    """
    The rows of the readings as transitions. ``scale`` takes ``t`` and ``y`` to the state and the log of its slope.

    ``start`` is a number, or NaN for the stationary law, or ``None`` to condition on the first reading of each series.
    """

    def __init__(self, readings: Readings, scale: Scale, start: float | None, is_logged: bool = False) -> None:
        self.is_logged = is_logged
        t, y, self.size = readings.t, readings.values[:, 0], len(readings.t)
        with np.errstate(all="ignore"):
            self.x, stretch = (np.broadcast_to(own, t.shape) for own in scale(t, y))
        self.base, is_known = np.where(np.isnan(y) | np.isfinite(self.x), 0.0, -np.inf), np.isfinite(self.x)
        if start is not None and not math.isnan(start):
            self.base[readings.is_first & (abs(self.x - start) > slack_of(self.x) * abs(start))] = -np.inf
            self.x, is_known = np.where(readings.is_first, start, self.x), is_known | readings.is_first
        rows = np.flatnonzero(is_known)
        opens = np.diff(np.cumsum(readings.is_first)[rows], prepend=0) > 0
        before, is_scored = np.where(opens, rows, np.roll(rows, 1)), ~opens | (start is not None and math.isnan(start))
        sources = np.where(opens, np.nan, self.x[before])
        self.transitions = Transitions(*(own[is_scored] for own in (t[before], t[rows], sources, self.x[rows])))
        self.rows = rows[is_scored]
        self.base[self.rows] += stretch[self.rows]


class ChainLikelihood:
    """
    A ``Likelihood`` with a term for each row.

    ``make(p)`` lays out that of the transitions when it is first needed, refined at ``p``.
    That reads only so many ``parameters``.
    """

    def __init__(self, chain: Chain, make: Callable[[np.ndarray], TransitionLikelihood], parameters: int) -> None:
        self._chain, self._make, self._count = chain, make, parameters
        self._made: TransitionLikelihood | None = None
        self.error = 0.0

    def _inner(self, p: np.ndarray) -> TransitionLikelihood:
        self._made = self._made or self._make(p)
        return self._made

    def terms(self, p: np.ndarray) -> np.ndarray:
        """Return the log density of each row."""
        terms = self._chain.base.copy()
        if len(self._chain.rows):
            terms[self._chain.rows] += self._inner(p).terms(p[: self._count])
        return terms

    def refine(self, p: np.ndarray) -> bool:
        """Refine the grid."""
        if not len(self._chain.rows):
            return False
        is_changed = self._made is None or self._made.refine(p[: self._count])
        self.error = self._inner(p).error
        return is_changed

    def filtered(self, p: np.ndarray) -> Filtered:
        """Return the states, which are the readings themselves, and the residuals."""
        x, residuals = np.array(self._chain.x)[:, None], np.full((self._chain.size, 1), np.nan)
        residuals[self._chain.rows, 0] = self._inner(p).residuals(p[: self._count])
        x = np.exp(x) if self._chain.is_logged else x
        return Filtered(x, x, x, residuals)


class Linearised:
    """The likelihood with the drift taken as linear over each transition. It is biased, and serves only as a start."""

    error = 0.0

    def __init__(self, drift: Program, variance: Program, transitions: Transitions, p: np.ndarray) -> None:
        self._programs, (start, end, source, target) = (drift, variance), transitions
        with np.errstate(all="ignore"):
            is_noisy = np.isfinite(source) & (evaluate(variance, t=[start], x=[source], p=p)[0] > 0)
        self._t, self._x, self._h, self._change = (
            own[is_noisy] for own in (start, source, end - start, target - source)
        )

    def terms(self, p: np.ndarray) -> np.ndarray:
        """Return the log density of each transition, but for a constant."""
        (drift, variance), t, x, h = self._programs, self._t, self._x, self._h
        with np.errstate(all="ignore"):
            (f,), ((slope,),) = with_jacobian(drift, t, [x], p)
            growth = np.clip(slope * h, -1e6, 1.0) + 1e-300  # a drift that repels does not do so for long
            shift = f * h * (change := np.expm1(growth)) / growth
            spread = evaluate(variance, t=[t], x=[x + shift / 2], p=p)[0] * h * change * (change + 2) / (2 * growth)
            return -0.5 * (np.log(spread) + (self._change - shift) ** 2 / spread)

    def refine(self, p: np.ndarray) -> bool:
        """There is nothing to refine."""
        return False
