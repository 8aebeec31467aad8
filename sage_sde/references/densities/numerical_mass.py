"""The integral of exp(potential) over a box, by the trapezoidal rule in variables that decay doubly exponentially."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.special import expit, logsumexp

from ..algebra.coefficients import Interval
from ..algebra.conversion import DIGITS, Term, on_arrays
from ..algebra.region import point_between
from ..precision.narrow_terms import narrows_of
from ..precision.narrows import Narrows
from .potential import kinks

_MOST_POINTS, _MOST_ON_A_LINE, _MOST_PEAKS = 2**22, 2**18, 8
_TOLERANCE, _WORST_ROUNDING = 1e-11, 1e-7
#: The nodes come within exp(-2 sinh(depth)) of an end: 1e-39, and 1e-289 of one that is moved to 0.
_DEPTH, _DEPTH_AT_ZERO = 4.5, 6.5
_LONG, _STEEP = 10**4, 0.1
#: No bump is looked for where the potential lies so far below its top.
_NEGLIGIBLE = 1000
_DISTANCES = np.logspace(-30, 30, 6001)


class _Piece(NamedTuple):
    """A part of the integral: exp(``offset``) times that of exp(``potential``) over ``box``."""

    potential: Term
    box: Mapping[Term, Interval]
    offset: Term


def numerical_mass(potential: Term, box: Mapping[Term, Interval]) -> Term:
    """Refine the rule until it settles."""
    is_line = len(box) == 1
    if is_line:
        ((x, ends),) = box.items()
        pieces = [p for smooth, part in between_kinks(potential, x, ends) for p in _from_each_peak(smooth, x, part)]
    else:
        pieces = [_rescaled(potential, box)]
    top = sp.floor(max(piece.offset for piece in pieces))
    points, previous = 32 if is_line else _fewest_points(pieces[0]), np.inf
    while points ** len(box) <= (_MOST_ON_A_LINE if is_line else _MOST_POINTS):
        estimate, allowed = _trapezoidal([piece._replace(offset=piece.offset - top) for piece in pieces], points)
        if abs(estimate - previous) < allowed:
            # A fraction stays in the exponent, where it cannot overflow.
            logarithm = top + sp.Rational(estimate)
            return sp.exp(float(logarithm) if abs(logarithm) < 100 else logarithm)
        points, previous = 2 * points, estimate
    raise NotImplementedError(f"the integral of exp({potential}) was found neither in closed form nor numerically")


def _fraction(number: Term) -> Term:
    return number if number.is_Rational else sp.Rational(str(number.evalf(DIGITS // 2)))


def between_kinks(potential: Term, x: Term, ends: Interval) -> Iterator[tuple[Term, Interval]]:
    """Yield the intervals on which the potential is smooth, each with its formula there."""
    inner = sorted(point for point in kinks(potential, x) if ends[0] < point < ends[1])
    switches = {call.args[0] for call in potential.atoms(sp.Abs, sp.sign) if call.args[0].diff(x).is_number}
    for part in pairwise([ends[0], *inner, ends[1]]):
        sides = {z: sp.sign(z.subs(x, point_between(part))) for z in switches}
        smooth = {sp.sign(z): side for z, side in sides.items()} | {sp.Abs(z): side * z for z, side in sides.items()}
        yield potential.xreplace(smooth), part


def _from_each_peak(potential: Term, x: Term, ends: Interval) -> list[_Piece]:
    """Measure distances from each end and peak. On their logarithms, no width is too small or too large."""
    found = [_fraction(point) for point in peaks(potential, x, ends)]
    if not potential.diff(x).is_rational_function(x):
        bumps = _bumps(potential, x, ends, [float(point) for point in found])
        found += map(sp.Rational, bumps._replace(width=16 * bumps.width).distinct())
    inner = {point for point in found if ends[0] < point < ends[1]}
    if not inner and all(end.is_infinite for end in ends):
        inner = {sp.S.Zero}
    u, pieces = sp.Dummy("u", positive=True), []
    for low, high in pairwise([ends[0], *sorted(inner), ends[1]]):
        for origin, side in ((low, 1), (high, -1)):
            if not origin.is_infinite:
                offset, rest = _multiplied_out(potential.xreplace({x: origin + side * u})).as_independent(
                    u, as_Add=True
                )
                # Sage would take a long denominator out of a power, where it overflows.
                rest = rest.xreplace({r: sp.Float(r, DIGITS) for r in rest.atoms(sp.Rational) if r.q > _LONG})
                pieces.append(_softened(_Piece(rest, {u: (sp.S.Zero, (high - low) / 2)}, _fraction(offset))))
    return pieces


def _bumps(potential: Term, x: Term, ends: Interval, known: Sequence[float] = ()) -> Narrows:
    """Search the range in which the terms that hold ``x`` alone leave any mass, for what is too narrow for a grid."""
    low, high = map(float, ends)
    own = sp.Add(*(term for term in sp.Add.make_args(potential) if term.free_symbols == {x}))
    grid = np.unique([origin + side * _DISTANCES[::100] for origin in (0, low, high, *known[:1]) for side in (1, -1)])
    grid = grid[(grid > low) & (grid < high)]
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(np.broadcast_to(on_arrays([own], {x: grid})[0], grid.shape), nan=-np.inf)
    (held,) = np.nonzero(heights >= heights.max(initial=-np.inf) - _NEGLIGIBLE)
    grid = grid[max(held.min(initial=len(grid)) - 1, 0) : held.max(initial=0) + 2]
    # Points that differ by little more than their rounding would show its steps.
    return narrows_of([own], x, grid[np.diff(grid, prepend=-np.inf) > 1e-7 * abs(grid)])


def _fewest_points(piece: _Piece) -> int:
    """Return the points on each axis that put a few into each narrow bump."""
    points = 32
    for x, (low, high) in piece.box.items():
        _, places, widths = _bumps(piece.potential, x, (low, high))
        while points <= _MOST_ON_A_LINE:
            nodes = _axis(float(low), float(high), points, _DEPTH)[0]
            if not np.any((np.interp(places, nodes[1:], np.diff(nodes)) > 16 * widths) & (widths > 0)):
                break
            points *= 2
    return points


def _softened(piece: _Piece) -> _Piece:
    """Integrate u^(a - 1) in u^a if a is small, as much of the mass then lies closer to 0 than any double."""
    ((u, (low, high)),) = piece.box.items()
    shape = piece.potential.coeff(sp.log(u)) + 1
    if high.is_infinite or not (shape.is_Number and 0 < shape < _STEEP):
        return piece
    rest = piece.potential.xreplace({sp.log(u): 0}).xreplace({u: u ** sp.Float(1 / shape, DIGITS)})
    return _Piece(rest, {u: (low, sp.N(high, DIGITS) ** shape)}, _fraction(piece.offset - sp.log(shape)))


def _multiplied_out(term: Term) -> Term:
    """Expand each polynomial in ``term``, so that its terms cancel exactly."""
    if term.is_polynomial() or not term.args:
        return sp.expand(term)
    return term.func(*map(_multiplied_out, term.args))


def peaks(potential: Term, x: Term, ends: Interval) -> list[Term]:
    """Return the highest local maxima that are found; for a rational slope, all stationary points."""
    slope = potential.diff(x)
    if slope.is_rational_function(x):
        above = sp.Poly(sp.numer(sp.together(slope)), x)
        return list(sp.Poly([_fraction(c) for c in above.all_coeffs()], x).real_roots(radicals=False))
    low, high = map(float, ends)
    grid = np.unique([origin + side * _DISTANCES for origin in (0, low, high) for side in (1, -1)])
    grid = grid[(grid > low) & (grid < high)]
    with np.errstate(all="ignore"):
        heights, slopes = (np.broadcast_to(values, grid.shape) for values in on_arrays([potential, slope], {x: grid}))
        (turns,) = np.nonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
        turns = turns[np.argsort(-heights[turns])[:_MOST_PEAKS]]
        left, right = grid[turns], grid[turns + 1]
        for _ in range(7 if len(turns) else 0):
            finer = np.linspace(left, right, 129)
            first = np.maximum(np.argmax(on_arrays([slope], {x: finer})[0] <= 0, axis=0), 1)
            left, right = (finer[index, range(len(turns))] for index in (first - 1, first))
    return [sp.Rational(float(peak)) for peak in right]


def _rescaled(potential: Term, box: Mapping[Term, Interval]) -> _Piece:
    """Give each state that fills a whole line the unit in which its own terms of the potential have fallen by 1."""
    offset = sp.S.Zero
    for x in (x for x, ends in box.items() if all(end.is_infinite for end in ends)):
        own = sp.Add(*(term for term in sp.Add.make_args(potential) if term.free_symbols == {x}))
        grid = np.concatenate([-_DISTANCES, _DISTANCES])
        with np.errstate(all="ignore"):
            heights = np.nan_to_num(np.broadcast_to(on_arrays([own], {x: grid})[0], grid.shape), nan=-np.inf)
        width = np.abs(grid[heights >= heights.max() - 1]).max()
        if width < _DISTANCES[-1]:
            unit = sp.Integer(2) ** int(np.floor(np.log2(width)))
            potential, offset = potential.xreplace({x: unit * x}), offset + sp.log(unit)
    return _Piece(potential, box, _fraction(offset))


def _trapezoidal(pieces: Sequence[_Piece], points: int) -> tuple[float, float]:
    """Return the logarithm of the integral, and the change that counts as settled: 0 if the grid is too poor."""
    with np.errstate(all="ignore"):
        grids = [_on_grid(piece, points) for piece in pieces]
        estimate = float(logsumexp([logsumexp(logs) for logs, _ in grids]))
        rim = max(np.moveaxis(logs, axis, 0)[[0, -1]].max() for logs, _ in grids for axis in range(logs.ndim))
        is_covered = max(rim, *(_highest_unresolved_peak(logs) for logs, _ in grids)) < estimate + np.log(_TOLERANCE)
        # Large terms that cancel in the potential set a floor that no refinement passes.
        rounding = np.finfo(float).eps * sum(float(np.nansum(np.exp(logs - estimate) * s)) for logs, s in grids)
    return estimate, _TOLERANCE + rounding if is_covered and rounding < _WORST_ROUNDING else 0.0


def _on_grid(piece: _Piece, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithm of each node's share, and the sum of the sizes of the potential's terms there."""
    depth = _DEPTH_AT_ZERO if len(piece.box) == 1 else _DEPTH
    axes = [_axis(float(low), float(high), points, depth) for low, high in piece.box.values()]
    grids = np.meshgrid(*(nodes for nodes, _ in axes), indexing="ij", sparse=True)
    weights = sum(np.meshgrid(*(logs for _, logs in axes), indexing="ij", sparse=True))
    size = sp.Add(*(sp.Abs(term, evaluate=False) for term in sp.Add.make_args(piece.potential)))
    values, sizes = on_arrays([piece.potential, size], dict(zip(piece.box, grids)))
    return np.nan_to_num(values + weights + float(piece.offset), nan=-np.inf, neginf=-np.inf), sizes


def _highest_unresolved_peak(logs: np.ndarray) -> float:
    """Bound the peaks that are narrower than the grid, which two refinements in a row could both miss."""
    inner = (slice(1, -1),) * logs.ndim
    centre = logs[inner]
    is_peak, bend = np.isfinite(centre), np.zeros_like(centre)
    for axis in range(logs.ndim):
        for shift in (-1, 1):
            drop = centre - np.roll(logs, shift, axis)[inner]
            is_peak &= drop >= 0
            bend += drop
    return float((centre + bend)[is_peak & (bend > logs.ndim)].max(initial=-np.inf))


def _axis(low: float, high: float, points: int, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes that lie strictly between the ends, and the logarithms of their weights."""
    u, step = np.linspace(-depth, _DEPTH, points + 1, retstep=True)
    v, speed = np.sinh(u), np.cosh(u) * step
    if np.isinf(low) and np.isinf(high):
        nodes, weights = np.sinh(v), np.cosh(v) * speed
    elif np.isinf(low) or np.isinf(high):
        distance = np.exp(2 * v)
        nodes, weights = (low + distance if np.isinf(high) else high - distance), 2 * distance * speed
    else:
        width, below, above = high - low, expit(2 * v), expit(-2 * v)
        nodes, weights = np.where(v < 0, low + width * below, high - width * above), 2 * width * below * above * speed
    inside = (nodes > low) & (nodes < high)
    return nodes[inside], np.log(weights[inside])
