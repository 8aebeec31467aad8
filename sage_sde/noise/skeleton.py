"""
The Brownian bridge of quasi-random noise, which gives the large features of a path to the first coordinates.

A skeleton is the path at a few *knots*. The first normal fixes its end. The next ones are the principal components of
the bridge to that end, on the first knots. Each further normal then splits the longest interval that is left.

All of that is a list of turns in planes, which take independent standard normals to the standardised increments between
the knots. So these have exactly the right law whatever the times are; good knots only lower the variance.
"""

from __future__ import annotations

import heapq
import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..codegen.graph import Value

#: The intervals on which principal components are taken. The work grows as the square of this.
_HEAD = 16


class Turn(NamedTuple):
    """The numbers in two slots are replaced by what :func:`turned` makes of them."""

    first: int
    second: int
    cosine: float
    sine: float


def turned(first: Value, second: Value, cosine: Value, sine: Value) -> tuple[Value, Value]:
    """Return two numbers under an orthogonal map that is its own inverse."""
    return cosine * first + sine * second, sine * first - cosine * second


class Skeleton(NamedTuple):
    """
    Interval j begins at the step ``starts[j]``, and ends at the time ``ends[j]`` after the start of the run.

    Slot n first holds normal n. After the ``turns``, the increment of interval j is in ``slots[j]``.
    """

    starts: tuple[int, ...]
    ends: tuple[float, ...]
    slots: tuple[int, ...]
    turns: tuple[Turn, ...]

    @classmethod
    def on(cls, steps: Sequence[int], times: Sequence[float], knots: int) -> Skeleton:
        """Return the skeleton with at most so many ``knots``, out of the points after these ``steps`` and ``times``."""
        splits = _splits(times, min(knots, len(times) - 1) - 1)
        head = sorted([0, len(times) - 1, *(middle for _, middle, _ in splits[: _HEAD - 1])])
        turns = _principal_turns(np.array([times[n] for n in head]))
        slots = {point: slot for slot, point in enumerate(head[:-1])}
        for low, middle, high in splits[_HEAD - 1 :]:
            slots[middle] = len(slots)
            angle = math.atan2(math.sqrt(times[high] - times[middle]), math.sqrt(times[middle] - times[low]))
            turns.append(Turn(slots[low], slots[middle], math.cos(angle), math.sin(angle)))
        points = sorted(slots)
        ends = tuple(times[n] for n in (*points[1:], -1))
        return cls(tuple(steps[n] for n in points), ends, tuple(slots[n] for n in points), tuple(turns))

    def halved(self, *, with_knots: bool) -> Skeleton:
        """Return the skeleton of the same paths on steps half as long, ``with_knots`` at the new points or not."""
        if not with_knots:
            return self._replace(starts=tuple(2 * start for start in self.starts))
        count, half = len(self.slots), math.sqrt(0.5)
        ends = tuple(time for low, high in zip((0.0, *self.ends), self.ends) for time in ((low + high) / 2, high))
        slots = tuple(own for slot in self.slots for own in (slot, count + slot))
        turns = (Turn(slot, count + slot, half, half) for slot in range(count))
        return Skeleton(tuple(range(2 * count)), ends, slots, (*self.turns, *turns))


def _splits(times: Sequence[float], count: int) -> list[tuple[int, int, int]]:
    """Return the ends and the middle of each interval that is split, the longest first."""
    splits: list[tuple[int, int, int]] = []
    waiting = [(0.0, 0, len(times) - 1)]
    while len(splits) < count:
        _, low, high = heapq.heappop(waiting)
        centre = (times[low] + times[high]) / 2
        after = bisect_left(times, centre, low + 1, high - 1)
        is_before = after > low + 1 and centre - times[after - 1] < 0.999 * (times[after] - centre)
        middle = after - is_before
        splits.append((low, middle, high))
        for first, last in ((low, middle), (middle, high)):
            if last > first + 1:  # equal lengths must not be put in order by their rounding
                heapq.heappush(waiting, (-round((times[last] - times[first]) / times[-1], 9), first, last))
    return splits


def _principal_turns(times: np.ndarray) -> list[Turn]:
    """The increments of the components are cosines. Givens's method makes them orthogonal, on uneven knots too."""
    count, middles = len(times) - 1, (times[:-1] + times[1:]) / (2 * times[-1])
    basis = np.sqrt(np.diff(times))[:, None] * np.cos(math.pi * np.outer(middles, np.arange(count)))
    turns = []
    for first in range(count):
        for second in range(first + 1, count):
            angle = math.atan2(basis[second, first], basis[first, first])
            turns.append(turn := Turn(first, second, math.cos(angle), math.sin(angle)))
            basis[first], basis[second] = turned(basis[first], basis[second], turn.cosine, turn.sine)
    return turns[::-1]
