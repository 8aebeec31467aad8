"""
Evaluate a sum or a product as a quotient that is rounded once.

Sage writes (x + y)/10 as 1/10*x + 1/10*y, and 3*0.1 is more than 0.3 in doubles. With whole x and y, a true division
of their sum gives the double nearest to the ratio, which is also what a threshold equal to it was rounded to.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import equal, floor, total, where
from ...codegen.graph import Node, Value
from .literals import Number, Unit, in_one_unit

#: Puts values in the order in which they are to be combined.
Arrange = Callable[[Sequence[Value]], list[Value]]

#: The rank of a value that depends on a state.
_STATE = 2

#: Above this count, too many bounds would stand for a whole number by chance.
_MOST_COUNTED = 2.0**36

#: One part in this is far less than a rounding.
_FINE = 2.0**64


class Monomial(NamedTuple):
    """It is ``number*above/below``."""

    number: Number
    above: Value
    below: Value = 1.0


class Quotient(NamedTuple):
    """It is ``units*unit/below``."""

    units: Value
    unit: Unit
    below: Value = 1.0

    @property
    def value(self) -> Value:
        return self.units * self.unit.times / (self.unit.over * self.below)

    @property
    def holds_state(self) -> bool:
        """Only a state can be a count. A test on the time would pass for a switch, at which the grid must end."""
        return holds_state(self.units)

    def threshold(self, bound: Value) -> Value:
        """Return a fixed bound as the value at the count that it stands for: 21/0.7 is a little more than 30."""
        if not self.holds_state or _rank(bound) > 0 or _rank(self.below) > 0 or self.unit.times != 1:
            return bound
        if not isinstance(self.below, Node) or not (isinstance(bound, Node) or bound):
            return bound
        divisor = self.unit.over * self.below
        count = floor(bound * divisor + 0.5)
        shift = floor((count / divisor - bound) / bound * _FINE) / _FINE  # by a floor, so that it has no derivative
        return bound + bound * where(equal(count / bound, divisor) & (abs(count) < _MOST_COUNTED), shift, 0.0)

    def literal(self, bound: Number) -> Value:
        """Return the same for a number."""
        count = self.unit.count_of(bound) if self.unit.is_guessed and _is_one(self.below) else None
        return self.threshold(np.float64(bound)) if count is None or count % 1 else self._replace(units=count).value

    @property
    def fractional_part(self) -> Value:
        """The remainder is exact, while 1.3 - 1 is not 0.3."""
        whole, divisor = floor(self.value), self.unit.over * self.below
        share = (self.units * self.unit.times - whole * divisor) / divisor
        return where((share >= 0.0) & (share < 1.0), share, self.value - whole)


def holds_state(value: Value) -> bool:
    """Tell a value that depends on a state."""
    return _rank(value) == _STATE


def is_plain(number: Number) -> bool:
    """Tell a factor that holds no division, or only one that is exact."""
    return (number % 1 == 0 and math.fabs(number) < 1e12) or abs(math.frexp(number)[0]) == 0.5


def summed(
    terms: Sequence[Monomial], constant: Number, arrange: Arrange, *, is_level: bool, may_branch: bool
) -> Value | Quotient:
    """
    Add terms over their common denominators. Of a level, only the sign must be exact.

    A smooth expression must not seem to leap, so no value is tested for being whole unless the result ``may_branch``.
    """
    groups, plain = defaultdict[Value, list[Monomial]](list), list[Value]()
    for term in terms:
        if is_plain(term.number) and _is_one(term.below):
            plain.append(float(term.number) * term.above)
        else:
            groups[term.below].append(term)
    quotients = [quotient for group in groups.values() for quotient in _quotients(group, arrange)]
    if len(quotients) != 1:
        return _sum([*(quotient.value for quotient in quotients), *plain], constant, arrange)
    (quotient,) = quotients
    if _is_one(quotient.below) and (count := quotient.unit.count_of(constant)) is not None:
        quotient, constant = quotient._replace(units=quotient.units + count), 0.0
    if not (plain or constant):
        return quotient
    if not _is_one(quotient.below):
        bound = -_sum(plain, constant, arrange)
        return quotient.value - (quotient.threshold(bound) if may_branch or is_level else bound)
    fastest = max(map(_rank, plain), default=-1)
    term, rest = total(arrange([u for u in plain if _rank(u) == fastest])), [u for u in plain if _rank(u) < fastest]
    value = quotient.value + term
    if fastest in (0, _STATE) and quotient.holds_state and quotient.unit.times == 1 and not quotient.unit.over % 1:
        joined = quotient._replace(units=quotient.units + quotient.unit.over * term).value
        if may_branch:  # only a whole term joins the numerator, as 100*0.07 is not 7
            value = where(equal(floor(term), term) & (abs(term) < 2.0**53), joined, value)
        elif is_level and fastest == _STATE and len(plain) > 1:
            value = joined
    return _sum([value, *rest], constant, arrange)


def _quotients(group: Sequence[Monomial], arrange: Arrange) -> list[Quotient]:
    if found := in_one_unit([term.number for term in group]):
        counts, unit = found
        return [Quotient(total(arrange([n * term.above for n, term in zip(counts, group)])), unit, group[0].below)]
    if len(group) == 1:
        return [Quotient(group[0].above, Unit(float(group[0].number), 1.0, False), group[0].below)]
    return [quotient for term in group for quotient in _quotients([term], arrange)]


def _sum(values: Sequence[Value], constant: Number, arrange: Arrange) -> Value:
    """The constant comes last, so that it outlives huge terms that cancel."""
    return total(arrange(values)) + float(constant)


def _is_one(value: Value) -> bool:
    return not isinstance(value, Node) and bool(value == 1)


def _rank(value: Value) -> int:
    return value.rank if isinstance(value, Node) else -1
