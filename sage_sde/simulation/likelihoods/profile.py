"""
The ends of a confidence interval, from the profile of a likelihood.

A point that a search attains proves that a value is inside. That a value is outside rests on the search having
succeeded, so an end is only believed once harder searches there have found nothing better.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .curvature import CONVERGED, Maximum
from .objective import Objective
from .search import approach, ascend, with_value

#: The most values that are tried for one end, and the most leaps outwards among them.
_MAX_TRIALS, _MAX_LEAPS = 80, 18

#: An end is found to this share of the root of the fall: if the profile is nearly a parabola, and if not.
_NEAR, _NEARER = 1e-2, 5e-4

#: A harder search counts if it gains this much.
_GAIN = 5e-3


class End(NamedTuple):
    """
    The ``place`` of an end. It ``is_cut`` if the likelihood cannot be computed beyond it, and has not yet fallen.

    ``best`` is the highest point that was met, and ``gain`` how far it lies above the supposed maximum.
    """

    place: float
    is_cut: bool
    best: np.ndarray
    gain: float


class _Point(NamedTuple):
    """The best parameters with one of them at ``place``. ``excess`` is positive outside the interval."""

    place: float
    theta: np.ndarray
    value: float
    excess: float


class Profile:
    """That of the parameter ``n``. Its interval ends where it has fallen by ``height`` squared over two."""

    def __init__(self, objective: Objective, maximum: Maximum, n: int, height: float) -> None:
        self._objective, self._maximum, self._n, self._height = objective, maximum, n, height
        self._held, self._centre = np.arange(len(maximum.theta)) == n, maximum.theta[n]
        self._reach = height * math.sqrt(maximum.covariance[n, n])
        self._trend = np.nan_to_num(maximum.covariance[n] / maximum.covariance[n, n])
        self._small = 1e-3 * objective.sizes(objective.first)[n]

    @np.errstate(all="ignore")
    def end(self, side: int) -> End:
        """Return the lower end for the side -1, and the upper for 1. One that is not found is the bound."""
        inside = [_Point(self._centre, self._maximum.theta, self._maximum.value, -self._height)]
        place, is_cut = self._walk(side, inside)
        best = max(inside, key=lambda point: point.value)
        return End(float(place), is_cut, best.theta, best.value - self._maximum.value)

    def _walk(self, side: int, inside: list[_Point]) -> tuple[float, bool]:
        """Go outwards, adding to the points ``inside``, and then close in on the end."""
        bound, leaps = (self._objective.low if side < 0 else self._objective.high)[self._n], 0
        outside: _Point | None = None
        for trial in range(_MAX_TRIALS):
            if inside[-1].place == bound or leaps > _MAX_LEAPS:
                break
            is_closed = bool(outside and self._is_closed(inside[-1], outside))
            if outside:
                place = outside.place if is_closed else self._between(inside[-1], outside, trial < 4 or trial % 2 == 0)
            else:
                place, leaps = side * min(side * self._centre + self._leap(inside), side * bound), leaps + 1
            point = self._climbed(place, inside)
            is_regular = trial < 4 and abs(place - self._centre) < 3 * self._reach and place != bound
            tolerance = self._height * (_NEAR if is_regular else _NEARER)
            if is_closed or abs(point.excess) < tolerance:
                better = self._insisted(point, is_regular)
                if better.value > point.value + _GAIN:
                    point, outside = better, None
                elif is_closed and place == bound:
                    break
                elif is_closed and point.excess > 0:
                    return inside[-1].place, bool(np.isnan(self._objective.terms(point.theta)).any())
                elif not is_closed:  # near a parabola, the root of the fall is linear
                    share = self._height / (point.excess + self._height) if is_regular else 1.0
                    return side * min(side * (place + (share - 1) * (place - self._centre)), side * bound), False
            if point.excess > 0:
                outside = point
            else:
                inside.append(point)
                outside = None if is_closed else outside
        return bound, False

    def _leap(self, inside: list[_Point]) -> float:
        """Return the distance from the centre that is tried next, while nothing is known to be outside."""
        if len(inside) == 1:
            return self._reach if self._reach > 0 else max(1e-3 * abs(self._centre), self._small)
        factor = self._height / max(inside[-1].excess + self._height, 1e-9) if len(inside) < 4 else 4.0
        return abs(inside[-1].place - self._centre) * min(4.0, factor)

    def _between(self, inner: _Point, outer: _Point, is_secant: bool) -> float:
        """A bracket may span many powers of ten, so it is halved on a scale that is logarithmic away from 0."""
        if is_secant and outer.excess < 3 * self._height:
            return inner.place + (outer.place - inner.place) * inner.excess / (inner.excess - outer.excess)
        if abs(outer.place - inner.place) < abs(outer.place + inner.place) / 3:
            return (inner.place + outer.place) / 2
        return self._small * math.sinh(sum(math.asinh(own.place / self._small) for own in (inner, outer)) / 2)

    def _is_closed(self, inner: _Point, outer: _Point) -> bool:
        size = min(abs(outer.place - self._centre), max(abs(outer.place), 1e-3 * self._small))
        return abs(outer.place - inner.place) <= max(1e-4 * size, 4 * math.ulp(outer.place))

    def _point(self, theta: np.ndarray) -> _Point:
        value = self._objective.value(theta)
        fall = min(max(self._maximum.value - value, 0.0), 1e3)
        return _Point(theta[self._n], theta, value, math.sqrt(2 * fall) - self._height)

    def _at(self, theta: np.ndarray, place: float) -> np.ndarray:
        return with_value(self._objective.clipped(theta), self._n, place)

    def _climbed(self, place: float, inside: list[_Point]) -> _Point:
        start = max((self._at(guess, place) for guess in self._guesses(place, inside)), key=self._objective.value)
        return self._point(ascend(self._objective, start, self._held, CONVERGED))

    def _guesses(self, place: float, inside: list[_Point]) -> Iterator[np.ndarray]:
        """The others stay, or follow the covariance; or the last two points, along a line or along a power."""
        last = inside[-1]
        yield last.theta
        yield last.theta + self._trend * (place - last.place)
        if len(inside) > 1 and (before := inside[-2]).place != last.place:
            yield last.theta + (last.theta - before.theta) * (place - last.place) / (last.place - before.place)
            power = np.log(abs(place / last.place)) / np.log(abs(last.place / before.place))
            guess = last.theta * abs(last.theta / before.theta) ** power
            yield np.where(np.isfinite(guess), guess, last.theta)

    def _insisted(self, point: _Point, is_regular: bool) -> _Point:
        """Search again in logarithms, and from the user's own start. Near a parabola, only if that is cheap."""
        objective = self._objective
        if self._held.all() or (is_regular and not objective.is_cheap):
            return point
        starts = (approach(objective, self._at(own, point.place), self._held) for own in (point.theta, objective.first))
        found = (self._point(ascend(objective, start, self._held)) for start in starts)
        return max([point, *found], key=lambda own: own.value)
