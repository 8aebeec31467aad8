"""The least and the greatest value of a spline between given ends."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from .arithmetic import at_least, at_most, where
from .splines import Spline
from .tables import Table, lookup

Ends = tuple[Any, Any]

#: In a box narrower than any piece, the values at its corners are widened by this share of their range.
_MARGIN = 0.5


def spline_range(spline: Spline, ends: Sequence[Ends]) -> Ends:
    """Return the range for each box: exactly for one argument, and else a wider one that closes in as boxes shrink."""
    arrays = np.broadcast_arrays(*(np.asarray(end, dtype=float) for pair in ends for end in pair))
    ends = list(zip(arrays[0::2], arrays[1::2]))
    corners = np.array([spline(*corner) for corner in itertools.product(*ends)])
    low, high = corners.min(axis=0), corners.max(axis=0)
    if len(ends) == 1:
        return _with_turns(spline, *ends[0], low, high)
    gaps = [np.diff(knots).min(initial=math.inf) for knots in spline.points]
    is_narrow = np.all([last - first <= gap / 4 for (first, last), gap in zip(ends, gaps)], axis=0)
    (least, greatest), margin = _whole_range(spline), _MARGIN * (high - low)
    return np.where(is_narrow, np.maximum(low - margin, least), least), np.where(
        is_narrow, np.minimum(high + margin, greatest), greatest
    )


def _with_turns(spline: Spline, first: np.ndarray, last: np.ndarray, low: np.ndarray, high: np.ndarray) -> Ends:
    places, values = _turns(spline)
    begin, end = places.searchsorted(first.ravel()), places.searchsorted(last.ravel(), "right")
    low, high, holding = np.array(low).ravel(), np.array(high).ravel(), np.flatnonzero(begin < end)
    holding = holding[begin[holding].argsort()]  # reduceat also runs through the gaps
    if len(holding):
        cuts = np.column_stack([begin[holding], end[holding]]).ravel()
        low[holding] = np.minimum(low[holding], np.minimum.reduceat(values, cuts)[::2])
        high[holding] = np.maximum(high[holding], np.maximum.reduceat(values, cuts)[::2])
    return low.reshape(first.shape)[()], high.reshape(first.shape)[()]


def range_in_kernel(spline: Spline, ends: Sequence[Ends]) -> Ends:
    """Return a range in plain arithmetic, which runs on graph nodes too. It closes in as the box shrinks."""
    values = [spline(*corner) for corner in itertools.product(*ends)]
    if len(ends) > 1:
        values.append(spline(*((first + last) * 0.5 for first, last in ends)))
        gaps = [float(np.diff(knots).min(initial=math.inf)) for knots in spline.points]
        is_narrow = reduce(operator.and_, (last - first <= gap / 4 for (first, last), gap in zip(ends, gaps)))
        low, high, (least, greatest) = reduce(at_most, values), reduce(at_least, values), _whole_range(spline)
        return where(is_narrow, low - (high - low), least), where(is_narrow, high + (high - low), greatest)
    # Between two turns, it cannot stray further than its variation there allows it to go and come back.
    passed, heights, variation = _variation(spline)
    first, last = passed(ends[0][0]), passed(ends[0][1]) - 1.0
    middle = (lookup(heights, first) + lookup(heights, last)) * 0.5
    reach = (lookup(variation, last) - lookup(variation, first)) * 0.5
    values += [where(first <= last, middle + sign * reach, values[0]) for sign in (-1.0, 1.0)]
    return reduce(at_most, values), reduce(at_least, values)


@lru_cache(maxsize=32)
def _variation(spline: Spline) -> tuple[Spline, Table, Table]:
    """Return the number of turns up to a point, the value at each, and the total variation up to each."""
    places = np.unique(_turns(spline)[0])
    points, heights = np.append(places[0] - max(1.0, abs(places[0])), places), spline(places)
    passed = Spline([points], np.arange(len(points), dtype=float), ["previous"])
    return passed, Table(heights), Table(np.append(0.0, abs(np.diff(heights)).cumsum()))


@lru_cache(maxsize=32)
def _turns(spline: Spline) -> tuple[np.ndarray, np.ndarray]:
    """Return the points at which an extreme may lie, in order; and the values there, with a spare one at the end."""
    knots, places = spline.points[0], [spline.points[0]]
    if spline.degree(0) > 1:
        from scipy.interpolate import PPoly  # slow to import

        roots = (
            PPoly(spline.pieces.coefficients[::-1], knots).derivative().roots(discontinuity=False, extrapolate=False)
        )
        places.append(roots[np.isfinite(roots)])
    ordered = np.sort(np.concatenate(places))
    return ordered, np.append(spline(ordered), 0.0)


@lru_cache(maxsize=32)
def _whole_range(spline: Spline) -> tuple[float, float]:
    """A polynomial lies between its coefficients in Bernstein's basis."""
    control, count = spline.pieces.coefficients, len(spline.points)
    for n, knots in enumerate(spline.points):
        if (degree := spline.degree(n)) > 0:
            powers = range(degree + 1)
            basis = np.array([[math.comb(j, k) / math.comb(degree, k) for k in powers] for j in powers])
            scaled = np.moveaxis(control, (count + n, n), (-2, -1)) * np.diff(knots)[:, None] ** np.array(powers)
            control = np.moveaxis(scaled @ basis.T, (-2, -1), (count + n, n))
    values = np.append(control, [0.0] * any(spline.orders))
    return float(values.min()), float(values.max())
