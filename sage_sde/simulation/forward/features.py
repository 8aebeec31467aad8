"""
Find where an expression may jump, bend, peak or have a pole, along lines through the states.

All of that happens where some value on the way to the result vanishes, or comes close to doing so.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...codegen.graph import Graph, Node, apply
from ...codegen.operations import REAL
from ...codegen.program import Program

#: Takes the numbers of some lines and a row of places on each. It returns those values, along a new first axis.
Parts = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: A place that is found may reveal others, as the kink of abs(x) does the ends of abs(x) < 1e-9.
_ROUNDS = 4
_BITS = 52


def parts_of(program: Program) -> Program:
    """Return the program for all the values whose zeros may matter."""
    graph, parts = Graph(), []

    def operate(op: str, *args: Any) -> Any:
        if op in ("lt", "le", "eq", "ne", "maximum", "minimum"):
            parts.append(args[0] - args[1])
        elif op in ("floor", "ceil"):
            parts.append(apply("sin", math.pi * args[0]))
        elif op == "tan":
            parts.append(apply("cos", args[0]))
        elif op == "interpolate":
            spline = getattr(args[0], "data", args[0])
            parts.extend(arg - float(knot) for n, arg in enumerate(args[1:]) for knot in spline.jumps(n))
        is_scaling = op in ("mul", "fma") and not all(isinstance(arg, Node) for arg in args[:2])
        if op not in ("add", "sub", "neg", "where") and not is_scaling:
            parts.extend(args)
        return apply(op, *args)

    program.replay(lambda line: graph.input(line.data[0], line.data[1], line.kind), operate)
    whole = Program.of(dict.fromkeys(part for part in parts if isinstance(part, Node) and part.kind == REAL))
    is_fixed = whole.depends_only_on(["t", "p"])
    return whole.select(n for n, line in enumerate(whole.outputs) if not is_fixed[line])


def features(parts: Parts, nodes: np.ndarray, count: int) -> np.ndarray:
    """Return a row of places for each of ``count`` lines, in order and filled up with NaN."""
    lines, found = np.arange(count), np.empty((count, 0))
    for attempt in range(_ROUNDS):
        u = np.sort(np.hstack([np.tile(nodes, (count, 1)), np.nan_to_num(found, nan=nodes[-1])]))
        values = parts(lines, u)
        signs, is_wide = _signs(values), np.diff(u) > _blur(u[:, 1:], nodes)
        part, line, n = np.nonzero((signs[..., 1:] != signs[..., :-1]) & is_wide)
        new = [(line, each) for each in _narrowed(parts, part, line, u[line, n], u[line, n + 1], is_dip=False)]
        if attempt == 0:
            left, middle, right = (abs(values[..., n : values.shape[-1] - 2 + n]) for n in range(3))
            is_dip = (middle < left) & (middle <= right) & (3 * middle < left + right)
            part, line, n = np.nonzero(is_dip & (signs[..., :-2] == signs[..., 2:]))
            new.append((line, _narrowed(parts, part, line, u[line, n], u[line, n + 2], is_dip=True)[0]))
        line, places = map(np.concatenate, zip(*new))
        if not len(line):
            break
        found = np.hstack([found, _in_rows(line, places, count)])
    return distinct(found, nodes)


def distinct(found: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return rows of places in order, and without those that only rounding tells apart."""
    found = np.sort(found)
    line, n = np.nonzero(np.diff(found, prepend=-np.inf) > _blur(found, nodes))
    return _in_rows(line, found[line, n], len(found))


def _blur(u: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return 1e-15 * abs(u) + 1e-13 * np.interp(u, nodes[1:], np.diff(nodes))


def _signs(values: np.ndarray) -> np.ndarray:
    return (values > 0).view(np.int8) + (values >= 0).view(np.int8)


def _narrowed(
    parts: Parts, part: np.ndarray, line: np.ndarray, low: np.ndarray, high: np.ndarray, *, is_dip: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Close in on a change of sign, or on the least size, of one part in each interval."""
    rows, pieces = np.arange(len(part)), int(np.clip(1000 // (len(part) + 1), 4, 64))
    for _ in range(math.ceil(_BITS / math.log2(pieces / (1 + is_dip))) if len(part) else 0):
        u = np.linspace(low, high, pieces + 1, axis=1)
        values = parts(line, u)[part, rows]
        if is_dip:
            n = abs(values).argmin(axis=1).clip(1, pieces - 1)
        else:
            n = (_signs(values) != _signs(values[:, :1])).argmax(axis=1).clip(1)
        low, high = u[rows, n - 1], u[rows, n + is_dip]
    return low, high


def _in_rows(line: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    order = line.argsort(kind="stable")
    column = np.arange(len(line)) - line[order].searchsorted(line[order])
    rows = np.full((count, column.max(initial=-1) + 1), np.nan)
    rows[line[order], column] = places[order]
    return rows
