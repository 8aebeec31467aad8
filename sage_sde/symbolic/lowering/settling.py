"""
Work out sums and products of parameters as the fractions that they stand for.

A parameter arrives as a double, so 0.07*100 comes to 7.000000000000001. Each such value has a bound on what rounding
can have added to it, and it *settles* on a simple fraction that lies within that bound. This is done once for a run,
outside the loop over time, and new values of the parameters compile nothing.
"""

from __future__ import annotations

import math

from ...codegen.arithmetic import equal, floor, where
from ...codegen.graph import Node, Value
from ...codegen.program import post_order

#: A fraction is simple if its denominator divides this. That takes in six decimals, and thirds to sixteenths.
_FINEST = 10**6 * 9 * 7 * 11 * 13

#: Large values have fewer digits to spare, and settle on multiples of one over this, or else on whole numbers.
_COARSE = 9000

#: A bound on rounding may cover this share of the gap between two fractions.
_SHARE = 2.0**-7

#: The relative error of one rounding, with room for products of errors.
_ROUNDING = 1.01 * 2.0**-53

#: A rounding error times this is a whole number.
_HUGE = 2.0**200

_ARITHMETIC = ("add", "sub", "mul", "truediv", "neg")


def is_fixed(value: Value) -> bool:
    """Tell a value that depends on parameters and on nothing else."""
    return isinstance(value, Node) and value.rank == 0


def settled(value: Value) -> Value:
    """Return the double nearest to the simple fraction that a fixed value stands for, or else the value itself."""
    if not is_fixed(value) or value.op not in _ARITHMETIC:
        return value
    if value.op == "neg":
        return -settled(value.args[0])
    if value.op == "mul" and any(arg.op == "const" and abs(math.frexp(arg.data)[0]) == 0.5 for arg in value.args):
        return settled(value.args[0]) * settled(value.args[1])  # a power of 2 is not rounded
    slack = _slack(value)
    parts = where(slack < _SHARE / _FINEST, float(_FINEST), where(slack < _SHARE / _COARSE, float(_COARSE), 1.0))
    miss = floor(value * parts + 0.5) / parts - value
    return value + where((abs(miss) <= slack) & (slack < _SHARE), _without_derivative(miss), 0.0)


def as_fraction(value: Value) -> tuple[Value, Value]:
    """Return a fixed value as a whole numerator and denominator if it is a simple fraction, or else over 1."""
    above, below = value, 1.0
    for parts in map(float, (_FINEST, _COARSE)):  # the smaller numerator leaves more room for a count
        scaled = value * parts
        whole = floor(scaled + 0.5)
        fits = equal(whole / parts, value) & (abs(whole) < 2.0**40) & (floor(value) < value)
        above, below = where(fits, scaled + _without_derivative(whole - scaled), above), where(fits, parts, below)
    return above, below


def _without_derivative(rounding: Value) -> Value:
    return floor(rounding * _HUGE) * (1 / _HUGE)


def _slack(root: Node) -> Value:
    """Bound the error of a value, if each operation and each of its inputs was rounded once."""
    errors: dict[Node, Value] = {}
    for node in post_order([root], lambda each: each.args if each.op in _ARITHMETIC else ()):
        errors[node] = errors[node.args[0]] if node.op == "neg" else abs(node) + _inherited(node, errors)
    return _ROUNDING * (errors[root] + abs(root))  # the fraction is rounded too


def _inherited(node: Node, errors: dict[Node, Value]) -> Value:
    if node.op not in _ARITHMETIC:
        return 0.0
    a, b = node.args
    if node.op == "mul":
        return errors[a] * abs(b) + errors[b] * abs(a)
    return (errors[a] + errors[b] * abs(node)) / abs(b) if node.op == "truediv" else errors[a] + errors[b]
