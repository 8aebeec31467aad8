"""
A mergeable quantile sketch with a guaranteed error in rank.

A sample is stood for by equally spaced order statistics; thinning to ``size`` of them moves a rank by at
most 1/(2 size). Sketches merge in a balanced tree, so each value is thinned only log2(blocks) times.
The libraries' sketches either toss unseeded coins (KLL), which would break reproducibility, or state no
bound (t-digest).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

_MAX_POINTS, _MIN_SIZE, _MAX_SIZE = 2**19, 256, 8192


def sketch_size(columns: int) -> int:
    """Return how many points to keep of each of this many distributions."""
    return max(_MIN_SIZE, min(_MAX_SIZE, _MAX_POINTS // columns))


class Sketch(NamedTuple):
    """For each row, sorted ``points`` that share a ``weight``; thinned ``depth`` times at most."""

    points: np.ndarray
    weight: np.ndarray
    depth: int

    @classmethod
    def of(cls, values: np.ndarray, is_counted: np.ndarray | None) -> Sketch:
        """Summarise each row of ``values``."""
        size = sketch_size(len(values))
        count = np.full(len(values), values.shape[1]) if is_counted is None else is_counted.sum(axis=1)
        ordered = np.sort(values if is_counted is None else np.where(is_counted, values, np.inf), axis=1)
        ranks = (_midpoints(size) * count[:, None]).astype(np.int64)
        return cls(np.take_along_axis(ordered, ranks, axis=1), count.astype(float), 1)

    def merged(self, other: Sketch) -> Sketch:
        """Return the sketch of both samples together."""
        rows, size = self.points.shape
        both, count = np.concatenate([self.points, other.points], axis=1), self.weight + other.weight
        order = np.argsort(both, axis=1, kind="stable")
        share = (self.weight / np.maximum(count, 1))[:, None]
        reached = np.where(order < size, share, 1 - share).cumsum(axis=1)
        # A point is kept once for each of the ranks 1/2, 3/2, ... that its weight covers.
        copies = np.diff(np.floor(reached + 0.5).astype(np.int64), axis=1, prepend=0)
        points = np.repeat(np.take_along_axis(both, order, axis=1).ravel(), copies.ravel())
        return Sketch(points.reshape(rows, size), count, 1 + max(self.depth, other.depth))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return an array with a row for each distribution; NaN for an empty one."""
        size = self.points.shape[1]
        chosen = self.points[:, np.minimum((probabilities * size).astype(np.int64), size - 1)]
        return np.where(self.weight[:, None] > 0, chosen, np.nan)

    @property
    def rank_error(self) -> float:
        """The most by which the rank of a quantile, as a share of the sample, can be off."""
        return (self.depth + 1) / (2 * self.points.shape[1])


def _midpoints(size: int) -> np.ndarray:
    return (np.arange(size) + 0.5) / size


def pushed(stack: Sequence[Sketch], sketch: Sketch) -> tuple[Sketch, ...]:
    """Add a sketch to a stack, merging those of equal depth as a binary counter carries."""
    if stack and stack[-1].depth <= sketch.depth:
        return pushed(stack[:-1], stack[-1].merged(sketch))
    return (*stack, sketch)


def collapsed(stack: Sequence[Sketch]) -> Sketch:
    """Return one sketch for a whole stack."""
    return reduce(Sketch.merged, reversed(stack))
