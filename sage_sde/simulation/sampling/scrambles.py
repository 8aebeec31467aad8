"""The moments of each scramble of a quasi-random run. Scrambles are independent, and the paths within one are not."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...noise.sobol import PERIOD, SCRAMBLES, scramble_of
from .moments import Moments


def by_scramble(values: np.ndarray, counted: np.ndarray | None, paths: range) -> Moments:
    """Summarise the last axis, which runs over ``paths`` once or, for twins, twice; and put the scrambles there."""
    places, is_path = _places(paths.start % PERIOD, len(paths), values.shape[-1] // len(paths))
    if counted is not None:
        return Moments.of(values.take(places, axis=-1), counted.take(places, axis=-1) & is_path)
    return Moments.of(values.take(places, axis=-1), None if is_path.all() else is_path)


@lru_cache(maxsize=8)
def _places(first: int, count: int, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where the paths of each scramble lie, and which of these places lie within the block."""
    rows = np.arange(first - first % SCRAMBLES, first + count, SCRAMBLES, dtype=np.uint64)
    within = (np.arange(SCRAMBLES)[:, None] - scramble_of(rows).astype(np.int64)) % SCRAMBLES
    places = within + (rows.astype(np.int64) - first)
    is_path, places = (places >= 0) & (places < count), places.clip(0, count - 1)
    return np.hstack([places + n * count for n in range(copies)]), np.hstack([is_path] * copies)


def as_clusters(scrambles: Moments) -> Moments:
    """Return the moments of the means of the scrambles, each weighted by the square of its number of paths."""
    return Moments.of(scrambles.mean, scrambles.weight**2)
