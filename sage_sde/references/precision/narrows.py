"""
Find the narrow peaks, fronts and switches of a function, which a quadrature or a solver with steps could pass over.

Each operation of the function is examined alone, so a small pulse is found beside a large one. Where interval
arithmetic lets an operation stray from its samples, or where it changes within one cell, the search looks more closely.
Any adaptive rule that stops at the places found sees the whole function.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...codegen.graph import apply
from ...codegen.intervals import Interval, enclose_operation
from ...codegen.program import Program
from .quadrature import Unsettled

#: The cells of the first look and of each closer one, and those that are added on either side for comparison.
_FIRST_CELLS, _CELLS, _RIM = 64, 16, 2
_MOST_LOOKS, _MOST_CELLS, _BLOCK = 13, 2**23, 2**15
#: A stray or a step counts if it exceeds this share of the values around it, and is no underflow.
_NOTICED, _LEAST = 1e-5, 1e-190
_STEEP, _OVERFLOW, _EPS = 4.0, 600.0, np.finfo(float).eps

_ARITHMETIC = ("add", "sub", "mul", "fma")
#: These make nothing narrow of operands that are not.
_HARMLESS = (*_ARITHMETIC, "neg", "sin", "cos", "sinh", "cosh", "where", "gate", "and_", "or_", "logical_not", "isnan")
_AT_ZERO, _AT_TIE = ("abs", "sign", "heaviside"), ("lt", "le", "eq", "ne", "maximum", "minimum")


class Narrows(NamedTuple):
    """For each find: the number of its stretch, its place, and a length that resolves it, which is 0 for a switch."""

    owner: np.ndarray
    place: np.ndarray
    width: np.ndarray

    def edges(self, low: float, high: float) -> np.ndarray:
        """Return the ends of the pieces into which the finds cut a stretch. Finds within a width count as one."""
        kept = [low, high]
        for width, place in sorted(zip(self.width, self.place)):
            k, least = bisect(kept, place), max(width, 64 * _EPS * abs(place), 1e-15 * (high - low))
            if 0 < k < len(kept) and min(place - kept[k - 1], kept[k] - place) > least:
                kept.insert(k, place)
        return np.array(kept)

    def distinct(self) -> np.ndarray:
        """Return the places, of which those within a width count as one."""
        reach = 3 * abs(self.place).max(initial=0) + 2 * self.width.max(initial=0)
        return self.edges(-reach, reach)[1:-1]

    def graded_edges(self, low: float, high: float) -> np.ndarray:
        """Return edges for a rule that does not sample the ends of a piece: the pieces shrink towards each find."""
        gaps = self.width[:, None] * 2 * 8.0 ** np.arange(1, 20)
        gaps[gaps > (high - low) / 4] = 0
        places = self.place[:, None] + np.c_[0 * self.width, gaps, -gaps]
        widths = np.c_[4 * self.width, gaps / 2, gaps / 2]
        is_rung = np.c_[np.ones(len(gaps), bool), gaps > 0, gaps > 0]
        return Narrows(self.owner, places[is_rung], widths[is_rung]).edges(low, high)


def narrows(program: Program, low: Any, high: Any, others: Sequence[np.ndarray] = ()) -> Narrows:
    """
    Search the stretches from ``low`` to ``high`` of the first input.

    ``others`` gives further inputs, with a value for each stretch. What reads any input beyond those is left out.
    """
    low, high, *others = np.broadcast_arrays(*(np.atleast_1d(np.asarray(u, float)) for u in (low, high, *others)))
    owner, start, end, budget = np.arange(len(low)), low, high, _MOST_CELLS
    found = [(owner[:0], low[:0], low[:0])]
    for depth in range(_MOST_LOOKS + 1):
        shares, pending = _shares(_CELLS if depth else _FIRST_CELLS), []
        if (budget := budget - len(owner) * len(shares)) < 0:
            raise Unsettled("a function has too many narrow peaks or switches")
        for rows in np.array_split(np.arange(len(owner)), 1 + len(owner) * len(shares) // _BLOCK):
            own = owner[rows, None]
            points = np.clip(start[rows, None] + (end - start)[rows, None] * shares, low[own], high[own])
            with np.errstate(all="ignore"):
                look = _Look(program, points, [u[own] for u in others], (high - low)[own])
            left, right = points[:, _RIM : -_RIM - 1], points[:, _RIM + 1 : -_RIM]
            own = np.broadcast_to(own, left.shape)
            is_last = (right - left < 64 * _EPS * abs(left)) | (depth == _MOST_LOOKS)
            is_open, is_mark = look.is_open & ~is_last, look.is_mark & ~look.is_open & (depth > 0)
            pending.append((own[is_open], left[is_open], right[is_open]))
            found.append((own[is_mark], left[is_mark], (right - left)[is_mark]))
            for chosen, places in [(look.is_open & is_last, left), *((at & ~is_open, x) for at, x in look.switches)]:
                found.append((own[chosen], places[chosen], 0 * places[chosen]))
        owner, start, end = map(np.concatenate, zip(*pending))
        if not len(owner):
            break
    return Narrows(*map(np.concatenate, zip(*found)))


def _shares(cells: int) -> np.ndarray:
    """The cells are uneven, so that no wave has the same phase at all samples."""
    k = np.arange(-_RIM, cells + _RIM + 1)
    return (k + 0.2 * np.sin(k * k) * (k % cells != 0)) / cells


class _Sampled(NamedTuple):
    """A value at the points, its bounds on the cells between them, and the cells on which it holds too fast a wave."""

    values: np.ndarray
    bounds: Interval
    is_blurred: Any = False


class _Look:
    """
    One run of a program on rows of points.

    Of the cells within the rim, ``is_open`` tells which may hide something, and ``is_mark`` where an operation turns or
    is steepest. ``switches`` pairs the cells that hold one with its place there.
    """

    def __init__(self, program: Program, points: np.ndarray, others: Sequence[np.ndarray], span: np.ndarray) -> None:
        self._points, self._widths, self._span = points, np.diff(points), span
        self.is_open, self.is_mark = np.zeros((2, *_inner(self._widths).shape), bool)
        self.switches: list[tuple[np.ndarray, np.ndarray]] = []
        inputs = dict(enumerate([_Sampled(points, Interval(points[:, :-1], points[:, 1:])), *others]))
        program.replay(lambda line: inputs.get(line.data[1]), self._operate)

    def _operate(self, op: str, *args: Any) -> Any:
        if any(arg is None for arg in args):
            return None
        if not any(isinstance(arg, _Sampled) for arg in args):
            return apply(op, *(np.float64(arg) if type(arg) is float else arg for arg in args))
        result = self._result(op, *args)
        if op in (*_AT_ZERO, *_AT_TIE):
            self._find_zeros(args[0] if op in _AT_ZERO else self._result("sub", *args))
        elif op in ("floor", "ceil"):
            self._find_zeros(self._result("sin", self._result("mul", args[0], np.pi)))
        elif op == "exp" and (args[0].values > _OVERFLOW).any():  # a tiny factor may bring a peak back into range
            top = args[0].values.max(axis=1, keepdims=True)
            shift = np.where(top > args[0].values[:, [0, -1]].max(axis=1, keepdims=True), top, np.nan)
            self._judge(self._result(op, self._result("sub", args[0], np.where(top > _OVERFLOW, shift, 0))))
        elif op not in _HARMLESS:
            self._judge(result)
        return result

    def _result(self, op: str, *args: Any) -> _Sampled:
        values = apply(op, *(arg.values if isinstance(arg, _Sampled) else arg for arg in args))
        low, high = enclose_operation(op, *(arg.bounds if isinstance(arg, _Sampled) else arg for arg in args))
        varying = [arg for arg in args if isinstance(arg, _Sampled)]
        is_blurred = reduce(np.logical_or, (arg.is_blurred for arg in varying))
        if op in ("sin", "cos"):
            is_blurred = is_blurred | (abs(np.diff(args[0].values)) > 1)
        if op in (*_ARITHMETIC, "truediv") and len(set(map(id, varying))) > 1:
            # Intervals overestimate where terms cancel. The samples and their bend do not, but lack what operands hide.
            seen = enclose_operation(op, *(_chords(arg.values) if isinstance(arg, _Sampled) else arg for arg in args))
            bend, chords = self._bend(values), _chords(values)
            margin = np.where(is_blurred, np.inf, np.where(chords.high - chords.low > 2 * bend, 0, bend))
            low = np.fmax(low, chords.low - margin - np.maximum(seen.low - low, 0))
            high = np.fmin(high, chords.high + margin + np.maximum(high - seen.high, 0))
        return _Sampled(values, Interval(low, high), is_blurred)

    def _bend(self, values: np.ndarray) -> np.ndarray:
        """Return how far a function that the samples resolve may be from its chord on each cell."""
        turns = abs(np.diff(np.diff(values) / self._widths))
        return np.fmax(np.c_[turns[:, :1], turns], np.c_[turns, turns[:, -1:]]) * self._widths / 2

    def _judge(self, result: _Sampled) -> None:
        values, (low, high), _ = result
        around = sliding_window_view(values, 2 * _RIM + 2, axis=1).transpose(2, 0, 1)
        top, bottom = np.fmax.reduce(list(around)), np.fmin.reduce(list(around))
        least = _NOTICED * np.maximum(abs(top), abs(bottom)) + _LEAST
        self.is_open |= np.maximum(_inner(high) - top, bottom - _inner(low)) > np.maximum((top - bottom) / 16, least)
        rises = np.diff(values)
        slopes = np.where(self._widths > 0, abs(rises) / self._widths, 0.0)
        is_noticed, slope = abs(_inner(rises)) > least, _inner(slopes)
        self.is_open |= is_noticed & (slope > _STEEP * np.maximum(_inner(slopes, -2), _inner(slopes, 2)))
        is_steepest = (slope >= _inner(slopes, -1)) & (slope > _inner(slopes, 1))
        is_turn = np.sign(_inner(rises)) * np.sign(_inner(rises, -1)) < 0
        self.is_mark |= (is_noticed & is_steepest) | (is_turn & (top - bottom > least))

    def _find_zeros(self, level: _Sampled) -> None:
        before, after = _inner(level.values[:, :-1]), _inner(level.values[:, 1:])
        left, widths = _inner(self._points[:, :-1]), _inner(self._widths)
        crosses = abs(np.sign(before) - np.sign(after)) > 0
        error = _inner(self._bend(level.values)) / abs(after - before) * widths
        is_placed = crosses & (error < 1e-14 * self._span + 16 * _EPS * abs(left))
        may_cross = (_inner(level.bounds.low) < -_LEAST) & (_inner(level.bounds.high) > _LEAST)
        self.is_open |= (crosses | may_cross) & ~is_placed
        self.switches.append((is_placed, left + widths * before / (before - after)))


def _chords(values: np.ndarray) -> Interval:
    return Interval(np.minimum(values[:, :-1], values[:, 1:]), np.maximum(values[:, :-1], values[:, 1:]))


def _inner(cells: np.ndarray, shift: int = 0) -> np.ndarray:
    return cells[:, _RIM + shift : cells.shape[1] - _RIM + shift]


def centres(program: Program) -> np.ndarray:
    """
    Return the points of the plane at which a function of two inputs may have a spot that most lines miss.

    They are where two of its linear parts vanish together, and where a quadratic part is stationary.
    """
    u, v = np.random.default_rng(0).uniform(-1, 1, (2, 12))
    basis, lines, points = np.c_[u**0, u, v, u * u / 2, u * v, v * v / 2], [], []
    for values in _arguments(program, u, v):
        c = np.linalg.lstsq(basis, values, rcond=None)[0]
        if abs(basis @ c - values).max() < 1e-9 * abs(values).max():
            if abs(c[3:]).max() < 1e-9 * abs(c[1:3]).max():
                lines.append(c[:3] / abs(c[1:3]).max())
            else:
                points.append(np.linalg.lstsq([c[3:5], c[4:]], -c[1:3], rcond=1e-12)[0])
    pairs = (np.array(pair) for pair in combinations(lines, 2))
    points += [np.linalg.solve(pair[:, 1:], -pair[:, 0]) for pair in pairs if abs(np.linalg.det(pair[:, 1:])) > 1e-9]
    return np.unique(np.reshape(points, (-1, 2)).round(12), axis=0)


def _arguments(program: Program, *inputs: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the values that enter an operation that is not linear."""
    found = []

    def operate(op: str, *args: Any) -> Any:
        if op in _AT_TIE:
            found.append(np.subtract(*args))
        elif op not in _HARMLESS or (op == "mul" and all(map(np.ndim, args))):
            found.extend(args)
        return apply(op, *args)

    with np.errstate(all="ignore"):
        program.replay(lambda line: inputs[line.data[1]], operate)
    return (values for values in found if np.ndim(values) and np.isfinite(values).all())
