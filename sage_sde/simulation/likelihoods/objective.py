"""A likelihood as a function of the parameters that are estimated."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .contract import Likelihood

#: A difference moves the terms by about this much, which is as many standard errors.
_NUDGE = 3e-4


class Objective:
    """
    ``start`` holds all parameters, of which those at the places ``free`` vary, between ``low`` and ``high``.

    If it ``has_slopes``, the likelihood gives the derivatives of its terms; otherwise they are differenced. Unless
    it ``is_cheap``, its cost grows with the parameters, and searches keep from wild ones.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        start: np.ndarray,
        free: Sequence[int],
        bounds: np.ndarray,
        has_slopes: bool = False,
        is_cheap: bool = True,
    ) -> None:
        self.is_cheap, self.calls = is_cheap, 0
        self.likelihood, self._start, self._free, self._has_slopes = likelihood, start, list(free), has_slopes
        self.first, (self.low, self.high) = start[self._free], np.reshape(bounds, (-1, 2)).T
        self._steps = 1e-6 * self.sizes(self.first)
        self._known: dict[tuple[str, bytes], np.ndarray] = {}

    def sizes(self, theta: np.ndarray) -> np.ndarray:
        """Return the size of each parameter: its own, or else that of its start, or else 1."""
        return np.where(theta != 0, abs(theta), np.where(self.first != 0, abs(self.first), 1.0))

    def full(self, theta: np.ndarray) -> np.ndarray:
        """Return all parameters."""
        p = self._start.copy()
        p[self._free] = theta
        return p

    def clipped(self, theta: np.ndarray) -> np.ndarray:
        """Return the nearest point within the bounds."""
        return np.clip(theta, self.low, self.high)

    def refine(self, theta: np.ndarray) -> bool:
        """Refine the likelihood, and tell whether it changed."""
        if is_changed := self.likelihood.refine(self.full(theta)):
            self._known.clear()
        return is_changed

    def terms(self, theta: np.ndarray) -> np.ndarray:
        """Return the terms. The latest are remembered."""
        if (key := ("terms", theta.tobytes())) not in self._known:
            self._known, self.calls = {key: self.likelihood.terms(self.full(theta))}, self.calls + 1
        return self._known[key]

    def value(self, theta: np.ndarray) -> float:
        """Return the log-likelihood, or minus infinity where there is none."""
        with np.errstate(all="ignore"):
            total = float(self.terms(theta).sum()) if np.isfinite(theta).all() else math.nan
        return total if math.isfinite(total) else -math.inf

    def scores(self, theta: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """Return the derivatives of the terms, with a column for each parameter that is ``moving``."""
        terms = self.terms(theta)
        if (key := (str(moving), theta.tobytes())) not in self._known:
            with np.errstate(all="ignore"):
                columns = [self._score(theta, terms, n) for n in np.flatnonzero(moving).tolist()]
            self._known[key] = np.reshape(columns, (-1, len(terms))).T
        return self._known[key]

    def _score(self, theta: np.ndarray, terms: np.ndarray, n: int) -> np.ndarray:
        if self._has_slopes:
            slopes = self.likelihood.slopes(self.full(theta), self._free[n])  # type: ignore[attr-defined]
            if np.isfinite(slopes).all():
                return slopes
        longest = min(1e-4 * abs(theta[n]) or math.inf, (self.high[n] - self.low[n]) / 4)
        longest = max(longest, 1e-6 * abs(self.first[n]))
        step, score = min(self._steps[n], longest), np.zeros_like(terms)
        for attempt in range(6):
            moved = theta.copy()
            moved[n] += step if theta[n] + step <= self.high[n] and not (attempt > 2 and not score.any()) else -step
            change = self.likelihood.terms(self.full(self.clipped(moved))) - terms
            if not math.isfinite(size := float(np.linalg.norm(change))):
                step /= 30
                continue
            score = change / (moved[n] - theta[n]) if moved[n] != theta[n] else score
            better = max(min(step * _NUDGE / max(size, 1e-5 * _NUDGE), longest), 1e-12 * abs(theta[n]))
            step, is_good = better, 1 / 300 < step / better < 10
            if is_good:
                break
        self._steps[n] = step
        return score
