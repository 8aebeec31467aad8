"""The knots of a spline along one argument, and the search for the piece that holds a point."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .arithmetic import at_least, at_most, floor, where
from .graph import Value
from .tables import Table, lookup

#: Knots that stray from even ones by less than this share of their span are even: the rest is rounding.
_EVEN = 2e-15

_BUCKETS_PER_KNOT = 2


class Axis:
    """Increasing ``knots``. A piece runs from one to the next; with ``has_last_piece``, the last begins one too."""

    def __init__(self, knots: np.ndarray, has_last_piece: bool) -> None:
        self.knots, self.pieces = knots, len(knots) - (not has_last_piece)
        self.first, self.last = float(knots[0]), float(knots[-1])
        self._span = (self.last - self.first) or 1.0

    def locate(self, x: Value, is_continuous: bool) -> tuple[Value, Value]:
        """
        Return the piece of the nearest point between the ends, and that point's distance from the start of the piece.

        For a function that ``is_continuous``, rounding may choose either piece at a knot, so even knots need no search.
        """
        x = at_most(at_least(x, self.first), self.last)
        if is_continuous and self._is_even:
            place = (x - self.first) * (self.pieces / self._span)
            piece = at_most(floor(place), self.pieces - 1.0)
            return piece, (place - piece) * (self._span / self.pieces)
        earliest, starts, rounds = self._search
        piece = lookup(earliest, self._bucket(x))
        for stride in (2.0**n for n in reversed(range(rounds))):
            piece = where(lookup(starts, piece + stride) <= x, piece + stride, piece)
        return piece, x - lookup(starts, piece)

    @cached_property
    def _is_even(self) -> bool:
        even = np.linspace(0, self._span, len(self.knots))
        return bool(abs(self.knots - self.first - even).max() <= _EVEN * self._span)

    def _bucket(self, x: Value) -> Value:
        """It never falls as x rises, also in doubles, so the search is exact."""
        return floor((x - self.first) * (_BUCKETS_PER_KNOT * len(self.knots) / self._span))

    @cached_property
    def _search(self) -> tuple[Table, Table, int]:
        """The earliest piece that meets each bucket, the starts of the pieces, and the halvings that a bucket needs."""
        starts = self.knots[: self.pieces]
        counts = np.bincount(self._bucket(starts[1:]).astype(int), minlength=_BUCKETS_PER_KNOT * len(self.knots) + 1)
        return Table(np.cumsum(counts) - counts), Table(np.append(starts, np.nan)), int(counts.max()).bit_length()
