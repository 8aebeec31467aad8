"""
Find the times at which coefficients jump, have a kink or a pole, or cease to be real.

Each such place is a change in the *side* of some operation on the time and the parameters alone: the sign of a
denominator, say, or the value of a floor. Interval arithmetic rules out every stretch on which no side changes, so no
pulse is too short to be found.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import equal, floor, where
from ...codegen.graph import Graph, Node, Value, apply
from ...codegen.intervals import Interval, enclose
from ...codegen.program import Instruction, Program
from .knots import Knots, direct_changes, is_worth_steps

_MAX_SWITCHES = 2**20

#: Stretches are cut into as many parts as make this many in all: NumPy's cost for a call then stays the smaller one.
_PARTS_AT_ONCE = 512

#: So many stretches that cannot be ruled out, with so few true changes, mean that intervals overestimate.
_FEW_CHANGES = 256

_EPS = np.finfo(float).eps

#: Near the time 0, switches are told apart down to this share of the interval.
_RESOLUTION = 1e-30

#: Zeros of one denominator that lie within this share of the interval are one pole.
_PLATEAU = 1e-7


def _sign(value: Value) -> Value:
    return apply("sign", value)


def _is_negative(value: Value) -> Value:
    return where(value < 0.0, 1.0, 0.0)


#: A kink does not care on which side 0 itself lies, so a mere touch of 0 is none.
_SWITCHES: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(("lt", "le", "eq", "ne"), lambda a, b: _sign(a - b)),
    **dict.fromkeys(("sign", "heaviside", "arctan2"), lambda a, *_: _sign(a)),
    **dict.fromkeys(("abs", "sqrt", "cbrt"), _is_negative),
    **dict.fromkeys(("maximum", "minimum"), lambda a, b: _is_negative(a - b if isinstance(a, Node) else b - a)),
    **dict.fromkeys(("arcsin", "arccos"), lambda a: _is_negative(1.0 - abs(a))),
    "floor": floor,
    "ceil": lambda a: floor(-a),
    "power": lambda base, exponent: _is_negative(where(equal(floor(exponent), exponent), 1.0, base)),
}
_POLES: dict[str, Callable[..., Value]] = {
    "truediv": lambda _, denominator: _sign(denominator),
    "power": lambda base, exponent: _sign(where(exponent < 0.0, base, 1.0)),
    "log": _sign,
    "tan": lambda a: _sign(apply("cos", a)),
    "arctanh": lambda a: _sign(1.0 - abs(a)),
}


class Sides(NamedTuple):
    """Functions of ``t`` and ``p`` that are constant between switches, between poles, and between kinks of tables."""

    switches: tuple[Program, ...]
    poles: tuple[Program, ...]
    kinks: tuple[Program, ...]


def ranked_input(graph: Graph, line: Instruction) -> Node:
    """Return the input, with a rank by which a value tells that it depends on the time (1) or on a state too (2)."""
    bank, index = line.data
    return graph.input(bank, index, rank={"p": 0, "t": 1}.get(bank, 2))


def sides_of(programs: Sequence[Program]) -> Sides:
    """Return the sides of all operations in ``programs`` that depend on the time, and on no state."""
    graph = Graph()
    found: tuple[dict[Node, None], ...] = {}, {}, {}

    def operate(op: str, *args: Value) -> Value:
        for rules, sides in zip((_SWITCHES, _POLES), found):
            side = rules[op](*args) if op in rules else None
            if isinstance(side, Node) and side.rank == 1:
                sides[side] = None
        for n, arg in enumerate(args[1:] if op == "interpolate" else ()):
            if isinstance(arg, Node) and arg.rank == 1:
                spline = args[0]
                for order in range(spline.degree(n) + 1):
                    if len((knots := Knots(spline, n)).places):
                        found[2 if order else 0][apply("passed", knots, arg)] = None
                    spline = spline.derivative(n)
        return apply(op, *args)

    for program in programs:
        if program.reads("t"):
            program.replay(lambda line: ranked_input(graph, line), operate)
    return Sides(*(tuple(Program.of([side]) for side in sides) for sides in found))


def find_breaks(sides: Sides, p: np.ndarray, start: float, end: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """
    Return the times at which a side changes, and how far each may be off; that is infinite for a pole.

    Whether the kinks of a table count depends on the number of ``steps``.
    """
    kinks = [side for side in sides.kinks if is_worth_steps(side, p, start, end, steps)]
    sides = sides._replace(switches=(*sides.switches, *kinks))
    if not (sides.switches or sides.poles):
        return np.empty(0), np.empty(0)
    changes = [_changes(side, p, start, end) for side in sides.switches]
    plateau = _PLATEAU * (end - start)
    changes += [_bridged(*_changes(side, p, start - plateau, end + plateau), plateau) for side in sides.poles]
    is_pole = np.concatenate([np.full(len(low), n >= len(sides.switches)) for n, (low, _) in enumerate(changes)])
    low, high = (np.concatenate(ends) for ends in zip(*changes))
    if not len(low):
        return low, high
    order = low.argsort()
    slack = 8 * _width(low[order], high[order], end - start)
    low, high = low[order] - slack, np.maximum.accumulate(high[order] + slack)
    firsts = np.flatnonzero(np.append(True, low[1:] > high[:-1]))
    low, high = low[firsts], np.maximum.reduceat(high, firsts)
    times = np.where((low <= 0) & (high >= 0), 0.0, (low + high) / 2)
    return times, np.where(
        np.logical_or.reduceat(is_pole[order], firsts), math.inf, np.maximum(high - times, times - low)
    )


def _bridged(low: np.ndarray, high: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Stretch each change to the next if that is near: a denominator such as exp(t) - 1 is 0 for a while in doubles."""
    low, high = np.sort(low), np.sort(high)
    high[:-1] = np.where(low[1:] - high[:-1] < gap, high[1:], high[:-1])
    return low, high


def _width(low: np.ndarray, high: np.ndarray, span: float) -> np.ndarray:
    """Return the width below which a stretch is not cut further."""
    return _EPS * np.maximum(abs(low), abs(high)) + _RESOLUTION * span


def _changes(side: Program, p: np.ndarray, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of narrow stretches outside which ``side`` does not change."""
    if (known := direct_changes(side, p, start, end)) is not None:
        return known
    low, high = np.array([start]), np.array([end])
    lows, highs = [low[:0]], [high[:0]]
    while len(low):
        is_open = np.broadcast_to(enclose(side, t=[Interval(low, high)], p=p)[0].is_wide, low.shape)
        low, high = low[is_open], high[is_open]
        if len(low) + sum(map(len, lows)) > _MAX_SWITCHES:
            low, high = _true_changes(side, p, low, high, start, end)
        is_narrow = high - low <= _width(low, high, end - start)
        lows.append(low[is_narrow])
        highs.append(high[is_narrow])
        low, high = cut(low[~is_narrow], high[~is_narrow], max(3, _PARTS_AT_ONCE // max(len(low), 1)))
    return np.concatenate(lows), np.concatenate(highs)


def cut(low: np.ndarray, high: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the equal ``parts`` of each stretch."""
    edges = low[:, None] + (high - low)[:, None] * (np.arange(parts + 1) / parts)
    edges[:, -1] = high
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def _true_changes(
    side: Program, p: np.ndarray, low: np.ndarray, high: np.ndarray, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Keep the stretches whose ends differ. Intervals cannot rule the rest out where terms cancel, as in |t| - t."""
    before, after = (enclose(side, t=[Interval(time, time)], p=p)[0].low for time in (low, high))
    differs = abs(before - after) > 0
    if not len(low) or differs.sum() > _FEW_CHANGES:
        raise ValueError(
            f"the coefficients switch about a million times or more between t = {start:.6g} and {end:.6g}, and a step "
            "must end at each switch. Shorten the interval, or replace the fast switching by its average"
        )
    return low[differs], high[differs]
