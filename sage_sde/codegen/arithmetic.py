"""What formulas need beyond the operators, for numbers, arrays and graph nodes alike."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .graph import Node, Value, apply
from .operations import BOOL, REAL, WORD

where = partial(apply, "where")
sqrt = partial(apply, "sqrt")
floor = partial(apply, "floor")
equal = partial(apply, "eq")
isnan = partial(apply, "isnan")
isfinite = partial(apply, "isfinite")
logical_not = partial(apply, "logical_not")
maximum = partial(apply, "maximum")
minimum = partial(apply, "minimum")
fma = partial(apply, "fma")
to_bits = partial(apply, "to_bits")
from_bits = partial(apply, "from_bits")
top_bit = partial(apply, "top_bit")


def kind_of(value: Value) -> str:
    """Return the kind of a node, an array or a number. Python's integers count as reals."""
    if isinstance(value, Node):
        return value.kind
    return {"b": BOOL, "u": WORD}.get(np.asarray(value).dtype.kind, REAL)


def packed(value: Value) -> Value:
    """Return a value of any kind as a double."""
    kind = kind_of(value)
    return where(value, 1.0, 0.0) if kind == BOOL else from_bits(value) if kind == WORD else value


def unpacked(value: Value, kind: str) -> Value:
    """Undo :func:`packed`."""
    return value > 0.0 if kind == BOOL else to_bits(value) if kind == WORD else value


def total(terms: Iterable[Value]) -> Value:
    """Return the sum from left to right, without the addition of zero that ``sum`` begins with."""
    remaining = iter(terms)
    return reduce(operator.add, remaining, next(remaining, 0))


def multiply_add(a: Value, b: Value, c: Value) -> Value:
    """Return ``c + a*b``: in a graph as one instruction, unless the product is trivial or can leave the time loop."""
    if type(a) is Node:
        if (a.rank or b.rank) if type(b) is Node else (a.rank and abs(b) not in (0, 1)):
            return a.graph.fused(a, b, c)
    elif type(b) is Node and b.rank and abs(a) not in (0, 1):
        return b.graph.fused(a, b, c)
    return c + a * b


def at_least(value: Value, low: Value) -> Value:
    """Return the larger of the two. NaN in ``value`` stays."""
    return where(value < low, low, value)


def at_most(value: Value, high: Value) -> Value:
    """Return the smaller of the two. NaN in ``value`` stays."""
    return where(value > high, high, value)


def rarely(condition: Value, chosen: Sequence[Value], others: Sequence[Value]) -> list[Value]:
    """
    Return ``where`` of each pair, for a condition that seldom holds.

    Compiled code skips what only ``chosen`` needs, unless the condition holds in some lane; see :mod:`.branches`.
    """
    if isinstance(condition, Node):
        condition = apply("gate", condition, *(value for value in (*chosen, *others) if isinstance(value, Node)))
    return [where(condition, value, other) for value, other in zip(chosen, others, strict=True)]


def ratio(numerator: Value, denominator: Value) -> Value:
    """Return the quotient, or 0 where the denominator is 0."""
    with np.errstate(all="ignore"):
        return where(equal(denominator, 0.0), 0.0, numerator / _as_double(denominator))


def _as_double(value: Value) -> Value:
    """Python's own numbers would raise on a division by zero."""
    return np.float64(value) if isinstance(value, (int, float)) else value


def polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """Evaluate a polynomial, lowest power first, as two Horner chains that a processor can overlap."""

    def horner(part: Sequence[float]) -> Value:
        return reduce(lambda value, coefficient: fma(value, square, coefficient), reversed(part))

    square = x * x
    return fma(horner(coefficients[1::2]), x, horner(coefficients[0::2]))


class Lazy(dict[Any, Value]):
    """A vector whose entries are computed when first read, so that sparse models cost only what they use."""

    def __init__(self, entry: Callable[[Any], Value]) -> None:
        self._entry = entry

    def __missing__(self, index: Any) -> Value:
        value = self[index] = self._entry(index)
        return value
