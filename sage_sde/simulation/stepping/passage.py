"""When a level that starts below 0 first reaches it within a step: the time as a share of the step, or ``MISSED``."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

from ...codegen.arithmetic import at_least, at_most, logical_not, ratio, sqrt, where
from ...codegen.graph import Value
from ...codegen.loops import repeat
from .move import MISSED

_MOST_ROUNDS, _CLOSE = 200, 1e-13


def bridge_passage(before: Value, after: Value, variance: Value, normal: Value, uniform: Value) -> Value:
    """
    Return when a Brownian bridge of this ``variance`` first covers the gap ``before``, given that it does.

    It ends at the distance ``after`` from there. The odds share/(1 - share) have the inverse Gaussian law, which is
    drawn as Michael, Schucany and Haas do, in a form that holds for no gap and no variance.
    """
    product, spread = before * after, normal * normal * variance * 0.5
    root = product + spread + sqrt(spread * (spread + 2.0 * product))
    early, late = ratio(before * before, before * before + root), 1.0 - ratio(after * after, after * after + root)
    return where((uniform * (root + product) < root) | (before <= 0.0), early, late)


class Rise(NamedTuple):
    """The stretch from ``low`` to ``high`` on which a curve rises through 0, at ``share``, from the value ``depth``."""

    share: Value
    low: Value
    high: Value
    depth: Value


class Cubic(NamedTuple):
    """A level with no noise: its values at the ends of a step, and its slopes there times the step."""

    first: Value
    first_slope: Value
    last: Value
    last_slope: Value

    @property
    def keeps_its_side(self) -> Value:
        """Whether it surely stays below 0, or surely does not go there. The curve lies in the hull of four values."""
        hull = self.first, self.first + self.first_slope * (1 / 3), self.last - self.last_slope * (1 / 3)
        is_below, is_above = self.last < 0.0, self.last >= 0.0
        for value in hull:
            is_below, is_above = is_below & logical_not(value >= 0.0), is_above & logical_not(value < 0.0)
        return is_below | is_above

    @property
    def may_graze(self) -> Value:
        """Whether it can reach 0 between two ends that lie below."""
        return (self.first_slope >= -3.0 * self.first) | (self.last_slope <= 3.0 * self.last)

    def graze(self) -> Value:
        """Return the share at which it does so on its way to a single peak, or else NaN. It takes no loop."""
        early, late = self._turns()
        turn = where(early > 0.0, early, late)
        top = self._at(turn)[0]
        share = turn * (1.0 - sqrt(at_least(ratio(top, top - self.first), 0.0)))  # exact for a parabola
        share = newton_or_middle(share, *self._at(share), 0.0, turn)
        has_peak = (self.first < 0.0) & (self.last < 0.0) & (self.first_slope > 0.0) & (self.last_slope < 0.0)
        return where(has_peak & (top >= 0.0), share, math.nan)

    def first_rise(self) -> Rise:
        """Return where it first passes from below 0 to 0 or more."""
        ends = [0.0, *self._turns(), 1.0]
        inner = (where(end < 1.0, where(end > 0.0, self._at(end)[0], self.first), self.last) for end in ends[1:3])
        values = [self.first, *inner, self.last]
        rise = Rise(MISSED, 0.0, 1.0, 0.0)
        for (low, high), (a, b) in reversed(list(zip(pairwise(ends), pairwise(values)))):
            own = Rise(low + (high - low) * ratio(a, a - b), low, high, a)
            rise = Rise(*(where((a < 0.0) & (b >= 0.0), new, old) for new, old in zip(own, rise)))
        _, (share, _, _) = repeat(self._narrowed, rise[:3], limit=_MOST_ROUNDS, needed=rise.share < MISSED)
        return rise._replace(share=share)

    def _coefficients(self) -> tuple[Value, Value, Value]:
        rise, slope = self.last - self.first, self.first_slope
        return slope, 3.0 * rise - 2.0 * slope - self.last_slope, slope + self.last_slope - 2.0 * rise

    def _at(self, share: Value) -> tuple[Value, Value]:
        b, c, d = self._coefficients()
        return self.first + share * (b + share * (c + share * d)), b + share * (2.0 * c + 3.0 * d * share)

    def _turns(self) -> tuple[Value, Value]:
        """Return two shares in order, between which the curve is monotone. Where a slope is infinite, both are 0."""
        b, c, d = self._coefficients()
        root = sqrt(at_least(c * c - 3.0 * b * d, 0.0))
        q = -(c + where(c < 0.0, -root, root))
        one, other = (where(share > 0.0, at_most(share, 1.0), 0.0) for share in (ratio(q, 3.0 * d), ratio(b, q)))
        return at_most(one, other), at_least(one, other)

    def _narrowed(self, values: list[Value]) -> tuple[Value, list[Value]]:
        share, low, high = values
        value, slope = self._at(share)
        low, high = where(value < 0.0, share, low), where(value < 0.0, high, share)
        better = newton_or_middle(share, value, slope, low, high)
        return abs(better - share) > _CLOSE * share, [better, low, high]


def newton_or_middle(share: Value, value: Value, slope: Value, low: Value, high: Value) -> Value:
    """Return Newton's next guess at a root, unless that leaves the bracket."""
    guess = share - ratio(value, slope)
    return where((slope > 0.0) & (guess >= low) & (guess <= high), guess, (low + high) * 0.5)
