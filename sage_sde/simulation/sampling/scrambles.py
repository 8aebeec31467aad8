"""What is kept of each scramble of a quasi-random run. Scrambles are independent, and the paths within one are not."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...noise.sobol import PERIOD, SCRAMBLES, scramble_of
from .moments import Moments

#: If this share of the scrambles agree to rounding, the values consist of jumps alone.
_AGREEING, _ROUNDING = 3 / 4, 1e-13


class Scrambles(NamedTuple):
    """The paths that count, their mean, and their least and greatest value; the last axis runs over the scrambles."""

    weight: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, counted: np.ndarray | None, paths: range) -> Scrambles:
        """Summarise the last axis, which runs over ``paths`` once or, for antithetic twins, twice."""
        places, counts = _places(paths.start % PERIOD, len(paths), values.shape[-1] // len(paths))
        values = values.take(places, axis=-1)
        if counted is not None:
            counts = counted.take(places, axis=-1) & counts
        where = True if counts.all() else counts
        weight = np.broadcast_to(counts.sum(axis=-1), values.shape[:-1]).astype(float)
        mean = values.sum(axis=-1, where=where) / np.maximum(weight, 1)
        low, high = values.min(axis=-1, where=where, initial=np.inf), values.max(axis=-1, where=where, initial=-np.inf)
        return cls(weight, mean, low, high)

    def merged(self, other: Scrambles) -> Scrambles:
        """Return those of both samples together."""
        weight = self.weight + other.weight
        mean = self.mean + other.weight / np.maximum(weight, 1) * (other.mean - self.mean)
        return Scrambles(weight, mean, np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def clusters(self) -> Moments:
        """The moments of the means of the scrambles, each weighted by the square of its number of paths."""
        return Moments.of(self.mean, self.weight**2)

    @property
    def jump(self) -> np.ndarray:
        """
        The range of the values if they consist of jumps, however narrow or many, and else 0.

        Even points put the same number of paths beyond a threshold in nearly all scrambles, and often in all.
        """
        low, high = self.low.min(axis=-1), self.high.max(axis=-1)
        span = np.where(high > low, high - low, 0.0)
        distances = abs(self.mean - np.median(self.mean, axis=-1, keepdims=True))
        agree = (distances <= _ROUNDING * np.maximum(high, -low)[..., None]) & (self.weight > 0)
        return np.where(agree.mean(axis=-1) >= _AGREEING, span, 0.0)


@lru_cache(maxsize=8)
def _places(first: int, count: int, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where the paths of each scramble lie, and which of these places lie within the block."""
    rows = np.arange(first - first % SCRAMBLES, first + count, SCRAMBLES, dtype=np.uint64)
    within = (np.arange(SCRAMBLES)[:, None] - scramble_of(rows).astype(np.int64)) % SCRAMBLES
    places = within + (rows.astype(np.int64) - first)
    is_path, places = (places >= 0) & (places < count), places.clip(0, count - 1)
    return np.hstack([places + n * count for n in range(copies)]), np.hstack([is_path] * copies)
