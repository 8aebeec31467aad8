"""Expand a formula as a series, given a series for each of its variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from .series import CONSTANT, ZERO, Arithmetic, Coefficients, NoExpansion, Order, Series
from .splines import spline_series

LOGARITHM = Order(logs=1)

_SIGNS_THAT_HOLD = {"lt": (-1,), "le": (-1, 0), "gt": (1,), "ge": (0, 1), "eq": (0,), "ne": (-1, 1)}


class Formula:
    """A function, by its name in Sage, of other formulas; or a ``"leaf"``, which only its maker can read."""

    __slots__ = ("args", "content", "name")

    def __init__(self, name: str, args: Sequence[Formula] = (), content: Any = None) -> None:
        self.name, self.args, self.content = name, args, content


class Expansion(Arithmetic):
    """Call it on a formula. ``leaf`` turns the content of a leaf into a series."""

    def __init__(self, numbers: Coefficients, leaf: Callable[[Any], Series]) -> None:
        super().__init__(numbers)
        self._leaf = leaf
        self._known: dict[Formula, Series] = {}

    def __call__(self, formula: Formula) -> Series:
        found = self._known.get(formula)
        if found is None:
            found = self._known[formula] = self._expand(formula)
        return found

    def _expand(self, formula: Formula) -> Series:
        if formula.name == "leaf":
            return self._leaf(formula.content)
        if formula.name == "cases":
            return self._cases(formula.args)
        args = [self(arg) for arg in formula.args]
        if formula.name == "interpolant":
            return spline_series(self, formula.content, args)
        if formula.name in _SIGNS_THAT_HOLD:
            signs = _SIGNS_THAT_HOLD[formula.name]
            return self.step(self.subtract(*args), *(2 * (sign in signs) for sign in (-1, 0, 1)))
        if formula.name in _RULES:
            return _RULES[formula.name](self, *args)
        return self.special(formula, args)

    def special(self, formula: Formula, args: Sequence[Series]) -> Series:
        """Expand a function that has no rule here."""
        return self.term(self.numbers.call(formula.name, *map(self.constant, args)))

    def constant(self, series: Series) -> Any:
        """Return the value of a series that is free of u."""
        if series.rest is not None or any(order != CONSTANT for order, _ in series.terms):
            raise NoExpansion
        return series.terms[0][1] if series.terms else self.numbers.ratio(0)

    def _cases(self, args: Sequence[Formula]) -> Series:
        if not args:
            raise NoExpansion
        holds = self(args[0])
        if holds.size is None:
            return self._cases(args[2:])
        if holds == self.one:
            return self(args[1])
        return self.add(self.multiply(holds, self(args[1])), self.multiply(self.less(holds), self._cases(args[2:])))

    def less(self, series: Series) -> Series:
        """Return 1 less the series."""
        return self.subtract(self.one, series)

    def step(self, series: Series, *halves: int) -> Series:
        """Return one of three values, counted in halves, for a negative, a zero and a positive series."""
        sign = self.sign(series)
        if sign is None:
            return self.term(self.numbers.between(min(halves) // 2, max(halves) // 2))
        return self.ratio(halves[sign + 1], 2)

    def root(self, series: Series) -> Series:
        """Return the square root."""
        return self.power(series, self.numbers.ratio(1, 2))

    def raised(self, base: Series, exponent: Series) -> Series:
        """Return any power."""
        if exponent.rest is None and all(o == CONSTANT and self.numbers.is_fixed(c) for o, c in exponent.terms):
            return self.power(base, self.constant(exponent))
        return self.exp(self.multiply(exponent, self.log(base)))

    def abs(self, series: Series) -> Series:
        """Return the absolute value."""
        if (sign := self.sign(series)) is not None:
            return self.multiply(series, self.ratio(sign))
        head = tuple((order, self.numbers.call("abs", c)) for order, c in series.terms[:1])
        return Series(head, series.tail.size if head else series.rest)

    def extreme(self, side: int, a: Series, b: Series) -> Series:
        """Return the larger of two series for ``side`` 1, and the smaller for -1."""
        gap = self.multiply(self.subtract(a, b), self.ratio(side))
        if (sign := self.sign(gap)) is not None:
            return a if sign > 0 else b
        head = tuple((order, self.numbers.call("positive_part", c)) for order, c in gap.terms[:1])
        return self.add(b, self.multiply(Series(head, gap.tail.size if head else gap.rest), self.ratio(side)))

    def exp(self, series: Series) -> Series:
        """Return the exponential."""
        large, level, small = self.split(series)
        if large.rest is not None:
            raise NoExpansion
        order, compare = CONSTANT, self.numbers.compare
        for size, c in large.terms:
            if size.decay or not self.numbers.is_fixed(c):
                raise NoExpansion
            if not self.smallness(size, LOGARITHM):
                order = order.times(Order(-c))
            elif not compare(size.logs, 0):
                order = order.times(Order(decay=((-size.power, -c),)))
            else:
                raise NoExpansion
        head = self.term(self.numbers.call("exp", level), order)
        return self.multiply(head, self.taylor(small, lambda k: self.numbers.ratio(1, math.factorial(k))))

    def log(self, series: Series) -> Series:
        """Return the logarithm."""
        series, numbers = self.trimmed(series), self.numbers
        if not series.terms or numbers.compare(series.terms[0][0].logs, 0):
            raise NoExpansion
        order, first = series.terms[0]
        return self.add(
            *(self.term(-w, Order(-k)) for k, w in order.decay),
            self.term(-order.power * numbers.ratio(1), LOGARITHM),
            self.term(numbers.call("log", first)),
            self.taylor(self.relative_tail(series), lambda k: numbers.ratio(-((-1) ** k), k) if k else 0),
        )

    def wave(self, series: Series, quarters: int) -> Series:
        """Return the sine, so many quarter turns on."""
        numbers = self.numbers
        large, level, small = self.split(series)
        if large.terms:
            return self.term(numbers.between(-1, 1))

        def coefficient(k: int) -> Any:
            half_turns, is_cosine = divmod(k + quarters, 2)
            value = numbers.call("cos" if is_cosine else "sin", level)
            return numbers.multiply(value, numbers.ratio((-1) ** half_turns, math.factorial(k)))

        return self.taylor(small, coefficient)

    def arctan(self, series: Series) -> Series:
        """Return the inverse tangent."""
        numbers = self.numbers
        large, level, small = self.split(series)
        if large.terms:
            if not (sign := self.sign(large)):
                raise NoExpansion
            start, small = numbers.call("arctan", numbers.ratio(1)) * 2 * sign, self.divide(self.ratio(-1), series)
        else:
            start = numbers.call("arctan", level)
            small = self.divide(small, self.add(self.one, self.multiply(self.term(level), series)))
        return self.taylor(small, lambda k: numbers.ratio(k % 2 * (-1) ** (k // 2), k) if k else start)

    def erf(self, series: Series) -> Series:
        """Return the error function, to first order."""
        numbers = self.numbers
        large, level, small = self.split(series)
        bell = self.exp(self.multiply(self.ratio(-1), *[series if large.terms else self.term(level)] * 2))
        if large.terms:
            if not (sign := self.sign(large)):
                raise NoExpansion
            return Series(self.ratio(sign).terms, self.divide(bell, series).size)
        height = self.term(numbers.power(numbers.call("arctan", numbers.ratio(1)), numbers.ratio(-1, 2)))
        rest = Series((), small.size and small.size.to_the(2))
        return self.add(self.term(numbers.call("erf", level)), self.multiply(height, bell, small), rest)

    def hyperbolic(self, series: Series, sign: int) -> Series:
        """Return cosh for ``sign`` 1, and sinh for -1."""
        falling = self.multiply(self.exp(self.multiply(series, self.ratio(-1))), self.ratio(sign))
        return self.multiply(self.add(self.exp(series), falling), self.ratio(1, 2))

    def tanh(self, series: Series) -> Series:
        """Return the hyperbolic tangent, by the exponential that does not overflow."""
        side = self.sign(series) or 1
        small = self.exp(self.multiply(series, self.ratio(-2 * side)))
        return self.multiply(self.ratio(-side), self.less(self.divide(self.ratio(2), self.add(self.one, small))))

    def arcsin(self, series: Series) -> Series:
        """Return the inverse sine."""
        cosine = self.root(self.less(self.multiply(series, series)))
        return self.multiply(self.ratio(2), self.arctan(self.divide(series, self.add(self.one, cosine))))

    def floor(self, series: Series) -> Series:
        """Return the whole part; of a series that grows, or varies, only to within 1."""
        large, level, small = self.split(series)
        if not large.terms and small.size is None:
            return self.term(self.numbers.call("floor", level))
        if large.terms or not self.numbers.is_fixed(level):
            return self.subtract(series, self.term(self.numbers.between(0, 1)))
        whole = self.numbers.call("floor", level)
        return self.add(self.term(whole), ZERO if self.numbers.compare(whole, level) else self.step(small, -2, 0, 0))

    def real_root(self, series: Series, index: Series) -> Series:
        """Return the real root of a whole index."""
        return self.multiply(self.step(series, -2, 0, 2), self.power(self.abs(series), 1 / self.constant(index)))


def _reciprocal(name: str) -> Callable[..., Series]:
    return lambda e, s: e.divide(e.one, _RULES[name](e, s))


def _area(e: Expansion, s: Series, sign: int) -> Series:
    return e.log(e.add(s, e.root(e.add(e.multiply(s, s), e.ratio(sign)))))


_RULES: dict[str, Callable[..., Series]] = {
    "add": Expansion.add,
    "mul": Expansion.multiply,
    "pow": Expansion.raised,
    "real_nth_root": Expansion.real_root,
    **{name: getattr(Expansion, name) for name in ("abs", "exp", "log", "arctan", "arcsin", "erf", "tanh", "floor")},
    "max": lambda e, *args: reduce(lambda a, b: e.extreme(1, a, b), args),
    "min": lambda e, *args: reduce(lambda a, b: e.extreme(-1, a, b), args),
    "sgn": lambda e, s: e.step(s, -2, 0, 2),
    "heaviside": lambda e, s, *_: e.step(s, 0, 1, 2),
    "unit_step": lambda e, s: e.step(s, 0, 2, 2),
    "ceil": lambda e, s: e.subtract(ZERO, e.floor(e.subtract(ZERO, s))),
    "frac": lambda e, s: e.subtract(s, e.floor(s)),
    "sin": lambda e, s: e.wave(s, 0),
    "cos": lambda e, s: e.wave(s, 1),
    "tan": lambda e, s: e.divide(e.wave(s, 0), e.wave(s, 1)),
    "cot": lambda e, s: e.divide(e.wave(s, 1), e.wave(s, 0)),
    "sinh": lambda e, s: e.hyperbolic(s, -1),
    "cosh": lambda e, s: e.hyperbolic(s, 1),
    "sec": _reciprocal("cos"),
    "csc": _reciprocal("sin"),
    "sech": _reciprocal("cosh"),
    "csch": _reciprocal("sinh"),
    "coth": _reciprocal("tanh"),
    "arccos": lambda e, s: e.subtract(e.arcsin(e.one), e.arcsin(s)),
    "arcsinh": lambda e, s: _area(e, s, 1),
    "arccosh": lambda e, s: _area(e, s, -1),
    "arctanh": lambda e, s: e.multiply(e.ratio(1, 2), e.subtract(e.log(e.add(e.one, s)), e.log(e.less(s)))),
    "erfc": lambda e, s: e.less(e.erf(s)),
    "conjugate": lambda e, s: s,
    "real_part": lambda e, s: s,
}
