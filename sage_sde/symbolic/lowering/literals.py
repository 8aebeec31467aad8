"""
Tell which fractions the numbers in an expression stand for.

Sage writes x/49.0 as 0.02040816326530612*x, and rounds again with each factor that it multiplies in. That is undone
here, once, from the numbers alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from ..tree import Expr, name_of, parts

#: A number as it was typed: exact, or a double.
Number = Fraction | float

#: Sage's own arithmetic on floats may have moved a number by this share.
_ROUNDING = 2.0**-51

#: Hardly any double lies by chance beside a fraction whose two parts have a smaller product than this.
_SIMPLE = 2**36

#: Doubles hold every whole number up to here.
_WHOLE = 2**53


def number_of(expr: Expr) -> Number:
    """Return the value of a numeric constant."""
    value = expr.pyobject()
    if isinstance(value, int) or (hasattr(value, "denominator") and value.parent().is_exact()):
        return Fraction(str(value))
    return float(expr)


def is_near(a: Number, b: Number) -> bool:
    """Tell whether two numbers are equal, or differ only as floats do that Sage has rounded."""
    is_exact = isinstance(a, Fraction) and isinstance(b, Fraction)
    return a == b or (not is_exact and math.fabs(a - b) <= _ROUNDING * math.fabs(a))


def simplest(number: Number) -> Number:
    """Return the simple fraction beside a float, or else the number itself."""
    if isinstance(number, Fraction) or not 1 / _SIMPLE < abs(number) < _SIMPLE:
        return number
    found = Fraction(number).limit_denominator(math.isqrt(int(_SIMPLE / abs(number))))
    return found if is_near(number, found) else number


def as_typed(number: Number) -> Number:
    """Return the fraction of which a float is the nearest double, as 3/10 for 0.3, if that is simple."""
    found = simplest(number)
    return found if float(found) == float(number) else number


def difference(left: Expr, right: Expr) -> Expr:
    """Subtract two sides of a relation. Their constants cancel as they were typed, so that 0.8 - 7/10 is 0.1."""
    ends = [
        [u for u in (parts(side) if name_of(side) == "add" else [side]) if u.is_numeric()] for side in (left, right)
    ]
    if all(ends) and all(u.is_real() and not u.is_infinity() for (u,) in ends):
        (a,), (b,) = ends
        if any(isinstance(number_of(u), float) for u in (a, b)):
            return (left - a) - (right - b) + float(as_typed(number_of(a)) - as_typed(number_of(b)))
    return left - right


class Unit(NamedTuple):
    """The factor ``times/over``. It ``is_guessed`` if it was read from a float."""

    times: float
    over: float
    is_guessed: bool

    def count_of(self, number: Number) -> float | None:
        """Return how many units make up a number, if that is known better than a division of doubles would tell."""
        typed = simplest(number) if self.is_guessed else as_typed(number)
        count = Fraction(typed) * Fraction(self.over) / Fraction(self.times)
        if abs(count) > _WHOLE:
            return float(count) if abs(typed) == 1 == self.times else None
        if self.is_guessed and abs(count) < _SIMPLE and is_near(float(count), round(count)):
            return float(round(count))
        return float(count) if isinstance(typed, Fraction) and self.times == 1 else None


def in_one_unit(numbers: Sequence[Number]) -> tuple[list[float], Unit] | None:
    """Write numbers as whole multiples of one unit, if they have one."""
    least = min(numbers, key=math.fabs)
    ratios = [simplest(number / least) for number in numbers]
    if not all(isinstance(ratio, Fraction) for ratio in ratios):
        return None
    common = math.lcm(*(Fraction(ratio).denominator for ratio in ratios))
    counts, unit = [ratio * common for ratio in ratios], (least if _is_reciprocal(least) else simplest(least)) / common
    is_guessed = any(isinstance(number, float) for number in numbers)
    if isinstance(unit, Fraction):
        counts = [count * unit.numerator for count in counts]
        if max(map(math.fabs, counts)) > _WHOLE or unit.denominator > 1e100:
            return None
        return list(map(float, counts)), Unit(1.0, float(unit.denominator), is_guessed)
    if common > math.isqrt(_SIMPLE):
        return None
    divisor = _divisor(abs(unit))
    found = Unit(1.0, divisor, True) if divisor else Unit(abs(unit), 1.0, True)
    return [float(count if unit > 0 else -count) for count in counts], found


def _is_reciprocal(number: Number) -> bool:
    """Tell the factor of x/0.07. That is 1 where x is 0.07, and 100*x/7 is not."""
    if isinstance(number, Fraction) or _has_digits(number, 12):
        return False
    return (divisor := _divisor(abs(number))) is not None and _has_digits(divisor, 12) and divisor % 1 != 0


def _divisor(factor: float) -> float | None:
    """Return the double of which a factor is the reciprocal, unless that is in doubt or the factor was typed."""
    if not 1e-100 < factor < 1e100:
        return None
    beside = (1 / factor, math.nextafter(1 / factor, 0), math.nextafter(1 / factor, math.inf))
    found = [each for each in beside if 1 / each == factor]
    if short := [each for each in found if _has_digits(each, 12 if _has_digits(factor, 12) else 15)]:
        return short[0]
    return found[0] if len(found) == 1 and not _has_digits(factor, 12) else None


def _has_digits(number: float, digits: int) -> bool:
    return float(f"{number:.{digits}g}") == number
