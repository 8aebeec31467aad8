"""
Forward differentiation of a program, along many directions at once.

A value carries its derivatives by direction, and only those that are not always zero, so a sparse Jacobian costs
no more than its entries. Steps, such as ``floor`` and the condition of a ``where``, count as constant.
So does the number of rounds of a loop, which carries the derivatives of its values beside them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

from .arithmetic import multiply_add, ratio, sqrt, where
from .graph import Graph, Node, Value, apply
from .loops import Loop
from .operations import BOOL, RESULT_KINDS, WORD
from .program import Instruction, Program


class Dual(NamedTuple):
    """A value and its derivatives by direction. A missing direction stands for zero."""

    value: Value
    slopes: Mapping[Any, Value] = {}


_FLAT = frozenset({"sign", "floor", "ceil", "heaviside", "lookup", "passed", "fetch"})
_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)

#: In the masks of :func:`reach`, the bit of a derivative that is lost: in the bits of a number, or in a path's memory.
LOST = 1

#: The share of an argument over which a central difference is the most accurate.
_NUDGE = 6e-6

#: For each argument, the partial derivative as a function of the result ``y`` and of the arguments.
_PARTIALS: dict[str, Sequence[Callable[..., Value] | None]] = {
    "add": [lambda y, a, b: 1.0, lambda y, a, b: 1.0],
    "sub": [lambda y, a, b: 1.0, lambda y, a, b: -1.0],
    "neg": [lambda y, a: -1.0],
    "mul": [lambda y, a, b: b, lambda y, a, b: a],
    "fma": [lambda y, a, b, c: b, lambda y, a, b, c: a, lambda y, a, b, c: 1.0],
    "truediv": [lambda y, a, b: 1.0 / b, lambda y, a, b: -(y * (1.0 / b))],
    "abs": [lambda y, a: apply("sign", a)],
    "sqrt": [lambda y, a: 0.5 / y],
    "cbrt": [lambda y, a: 1.0 / (3.0 * y * y)],
    "power": [
        lambda y, a, b: b * apply("power", a, b - 1.0),
        lambda y, a, b: where(apply("eq", y, 0.0), 0.0, y * apply("log", a)),
    ],
    "exp": [lambda y, a: y],
    "log": [lambda y, a: 1.0 / a],
    "sin": [lambda y, a: apply("cos", a)],
    "cos": [lambda y, a: -apply("sin", a)],
    "tan": [lambda y, a: 1.0 + y * y],
    "sinh": [lambda y, a: apply("cosh", a)],
    "cosh": [lambda y, a: apply("sinh", a)],
    "tanh": [lambda y, a: 1.0 - y * y],
    "arcsin": [lambda y, a: 1.0 / sqrt(1.0 - a * a)],
    "arccos": [lambda y, a: -1.0 / sqrt(1.0 - a * a)],
    "arctan": [lambda y, a: 1.0 / (1.0 + a * a)],
    "arctan2": [lambda y, a, b: ratio(b, a * a + b * b), lambda y, a, b: ratio(-a, a * a + b * b)],
    "arcsinh": [lambda y, a: 1.0 / sqrt(a * a + 1.0)],
    "arccosh": [lambda y, a: 1.0 / sqrt(a * a - 1.0)],
    "arctanh": [lambda y, a: 1.0 / (1.0 - a * a)],
    "erf": [lambda y, a: _TWO_OVER_ROOT_PI * apply("exp", -(a * a))],
    "erfc": [lambda y, a: -_TWO_OVER_ROOT_PI * apply("exp", -(a * a))],
    "erfi": [lambda y, a: _TWO_OVER_ROOT_PI * apply("exp", a * a)],
    "erfinv": [lambda y, a: apply("exp", y * y) / _TWO_OVER_ROOT_PI],
    "gamma": [lambda y, a: y * apply("psi", a)],
    "gammaln": [lambda y, a: apply("psi", a)],
    "psi": [lambda y, a: apply("polygamma", 1.0, a)],
    "polygamma": [None, lambda y, order, a: apply("polygamma", order + 1.0, a)],
    "interpolate": [None, *(lambda y, spline, *args, n=n: spline.slope(n, *args) for n in range(2))],
    "lambert_w": [None, lambda y, branch, a: apply("exp", -y) / (1.0 + y)],
}


def tangents(program: Program, read: Callable[[str, int], Dual]) -> list[Dual]:
    """Return the outputs with their derivatives, given each input by its bank and index."""

    def read_line(line: Instruction) -> Dual:
        return read(*line.data)

    return [_as_dual(output) for output in program.replay(read_line, differentiated)]


def differentiated(op: str, *operands: Dual | Value) -> Dual:
    """Carry out one operation on duals. Anything else counts as a constant."""
    args = [_as_dual(operand) for operand in operands]
    values = [arg.value for arg in args]
    if op == "gate":  # it does not list the derivatives, so they could not wait behind it
        return args[0]
    if op == "loop" and any(arg.slopes for arg in args):
        return _through_loop(values[0], args[1:])
    result = apply(op, *values)
    if op == "result":
        places = args[0].slopes.items()
        return Dual(result, {key: apply(op, values[0], place) for (n, key), place in places if n == values[1]})
    if op in _FLAT or op == "put" or RESULT_KINDS.get(op) in (BOOL, WORD) or not any(arg.slopes for arg in args):
        return Dual(result)
    if op == "where":
        return Dual(result, _chosen(values[0], args[1], args[2]))
    if op in ("maximum", "minimum"):
        return Dual(result, _chosen(apply("eq", result, values[0]), args[0], args[1]))
    slopes: dict[Any, Value] = {}
    for position, arg in enumerate(args):
        partial = _partial(op, position, result, values) if arg.slopes else None
        for key, slope in arg.slopes.items():
            if isinstance(slope, Node) and _levels_off(op, position, values):
                slope = where(apply("eq", partial, 0.0), 0.0, slope)
            slopes[key] = multiply_add(partial, slope, slopes[key]) if key in slopes else partial * slope
    return Dual(result, slopes)


def _levels_off(op: str, position: int, values: Sequence[Value]) -> bool:
    """Tell whether the result stays finite if an argument overflows, as in a logistic function. Its slope is then 0."""
    if op == "power":
        return position == 0 and isinstance(values[1], (int, float)) and values[1] < 0
    return op in ("exp", "tanh", "arctan", "erf", "erfc") or (op, position) == ("truediv", 1)


def reach(program: Program, read: Callable[[str, int], int]) -> list[int]:
    """Return for each output the union of the bit masks of those inputs in which it has a derivative."""
    masks: list[Any] = []
    for line in program.instructions:
        args = [masks[arg] for arg in line.args]
        if line.op == "loop":
            masks.append(_reach_in_loop(program.instructions[line.args[0]].data, args[1:]))
        elif line.op == "result":
            masks.append(args[0][int(program.instructions[line.args[1]].data)])
        elif line.op in ("to_bits", "put"):
            masks.append(LOST if any(args) else 0)
        elif line.op == "input":
            masks.append(read(*line.data))
        else:
            masks.append(0 if line.op in _FLAT or line.kind == BOOL else reduce(or_, args, 0))
    return [masks[output] for output in program.outputs]


def _reach_in_loop(loop: Loop, masks: Sequence[int]) -> list[int]:
    size = len(loop.body.outputs)
    banks = {"carried": list(masks[:size]), "captured": list(masks[size:])}
    while True:
        wider = list(map(or_, banks["carried"], reach(loop.body, lambda bank, index: banks[bank][index])))
        if wider == banks["carried"]:
            return wider
        banks["carried"] = wider


def _through_loop(loop: Loop, args: Sequence[Dual]) -> Dual:
    """Return a loop that carries derivatives too. Its slopes tell where, by the place of a value and a direction."""
    size, graph = len(loop.body.outputs), Graph()
    bits = {key: 2 << n for n, key in enumerate(dict.fromkeys(key for arg in args for key in arg.slopes))}
    masks = _reach_in_loop(loop, [sum(map(bits.__getitem__, arg.slopes)) for arg in args])
    carried = [(n, key) for n in range(size) for key, bit in bits.items() if masks[n] & bit]
    captured = [(n, key) for n, arg in enumerate(args[size:]) for key in arg.slopes]
    places = {
        "carried": {slot: place for place, slot in enumerate(carried, size)},
        "captured": {slot: place for place, slot in enumerate(captured, len(args) - size)},
    }

    def read(bank: str, index: int) -> Dual:
        own, rank = places[bank], 2 if bank == "carried" else 1
        slopes = {key: graph.input(bank, own[index, key], rank=rank) for key in bits if (index, key) in own}
        return Dual(graph.input(bank, index, rank=rank), slopes)

    def flat(duals: Sequence[Dual], slots: Sequence[tuple[int, Any]]) -> list[Value]:
        return [*(dual.value for dual in duals), *(duals[n].slopes.get(key, 0.0) for n, key in slots)]

    longer = replace(loop, body=Program.of(flat(tangents(loop.body, read), carried)))
    return Dual(apply("loop", longer, *flat(args[:size], carried), *flat(args[size:], captured)), places["carried"])


def _as_dual(value: Dual | Value) -> Dual:
    return value if isinstance(value, Dual) else Dual(value)


def _chosen(condition: Value, chosen: Dual, other: Dual) -> dict[Any, Value]:
    """Choose between derivatives, so that an infinite one in the branch not taken does no harm."""
    keys = {**chosen.slopes, **other.slopes}
    return {key: where(condition, chosen.slopes.get(key, 0.0), other.slopes.get(key, 0.0)) for key in keys}


def _partial(op: str, position: int, result: Value, values: list[Value]) -> Value:
    """Return a partial derivative. The rarer special functions get a central difference, good to some ten digits."""
    if op in _PARTIALS and (rule := _PARTIALS[op][position]):
        return rule(result, *values)
    size = abs(values[position])
    nudge = _NUDGE * where(size > 0.0, size, 1.0)
    above, below = (
        apply(op, *values[:position], values[position] + shift, *values[position + 1 :]) for shift in (nudge, -nudge)
    )
    return (above - below) / (2.0 * nudge)
