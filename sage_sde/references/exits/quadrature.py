"""The stretches of a piece as numbers: along rays from its ends, and from the points at which much may happen."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from typing import Any

import sympy as sp
from sage.rings.rational_field import QQ
from sage.rings.real_mpfr import RealField

from ..algebra.conversion import DIGITS, Term, exact
from ..algebra.tabulated import Table
from ..precision.long_floats import long_float
from .pieces import Piece
from .rays import WIDE, Ray
from .segments import Segment

_BITS, _SAME = 200, 1e-40
_AT_MILD_POINT = ("ratio", "scale", "speed", "time", "back_time")


class Quadrature:
    """``start`` sets the unit of length beside an infinite end. What is integrated once serves all starts."""

    def __init__(self, start: Term) -> None:
        self._start = start
        self._anchors: dict[Piece, list[Term]] = {}
        self._rays: dict[tuple[Piece, Term, Term], tuple[Ray, Ray]] = {}

    def number(self, term: Term) -> Any:
        """Return a constant with an exponent of any size."""
        return WIDE.mpf(str(term.evalf(30)))

    def segment(self, piece: Piece, start: Term, side: int) -> Segment:
        """Return the stretch from ``start`` to an end of its piece."""
        if piece not in self._anchors:
            self._anchors[piece] = [piece.ends[0], *_landmarks(piece), piece.ends[1]]
        direction, parts = 2 * side - 1, []
        for near, far in pairwise(self._anchors[piece][::direction]):
            if _is_past(far, start, direction):
                behind, ahead = self._rays_of(piece, *(near, far)[::direction])[::direction]
                if not _is_past(start, near, direction):
                    parts += [behind.beyond(0).turned(), ahead.beyond(0)]
                elif (depth := ahead.depth_of(start)) >= 0:
                    parts.append(ahead.beyond(depth))
                else:
                    parts += [behind.before(behind.depth_of(start)).turned(), ahead.beyond(0)]
        return reduce(Segment.then, parts)

    def _rays_of(self, piece: Piece, low: Term, high: Term) -> tuple[Ray, Ray]:
        """Return the rays from a point between two anchors to the low one, and to the high one."""
        if (piece, low, high) not in self._rays:
            if low.is_finite and high.is_finite:
                shapes = [(low, (high - low) / 2, -1), (high, (low - high) / 2, -1)]
            else:
                origin, direction = (low, 1) if low.is_finite else (high, -1)
                reach = direction * next(abs(u) for u in (self._start - origin, origin, sp.S.One) if u != 0)
                shapes = [(origin, reach, -1), (origin, reach, 1)][::direction]
            knots = list(_knots(piece))
            below, above = (Ray(piece, *shape, _finite(piece, end), knots) for shape, end in zip(shapes, (low, high)))
            self._rays[piece, low, high] = below, above
        return self._rays[piece, low, high]


def _is_past(point: Term, other: Term, direction: int) -> bool:
    return bool(point.is_infinite or other.is_infinite or direction * long_float(point - other, _BITS) > 0)


def _finite(piece: Piece, anchor: Term) -> tuple[str, ...]:
    """Return the fields of a stretch that are finite up to an anchor."""
    if anchor not in piece.ends or (edge := piece.edges[piece.ends.index(anchor)]).is_mild:
        return _AT_MILD_POINT
    wanted = edge.attracts, edge.has_finite_speed, edge.is_reached, edge.can_be_left
    return tuple(name for name, is_finite in zip(_AT_MILD_POINT[1:], wanted) if is_finite)


def _landmarks(piece: Piece) -> list[Term]:
    """Return the zeros of the drift and the centres of bumps and ramps, any of which may be too narrow to be seen."""
    x, terms = piece.x, sp.Tuple(piece.drift, piece.variance)
    inner = {arg for call in terms.atoms(sp.Function) for arg in call.args if isinstance(arg, sp.Expr)}
    bases = {power.base for power in terms.atoms(sp.Pow) if not (power.exp.is_Integer and power.exp > 0)}
    found: list[Term] = []
    for term in (piece.drift, *inner, *(each.diff(x) for each in inner | bases if each.is_rational_function(x))):
        for root in _real_roots(term, x):
            is_new = all(abs(root - old) > _SAME * abs(root) for old in (*found, *piece.ends))
            found += [root] if is_new and piece.ends[0] < root < piece.ends[1] else []
    return sorted(found)


def _real_roots(term: Term, x: Term) -> list[Term]:
    if not term.has(x) or not term.is_rational_function(x):
        return []
    above = sp.Poly(term.as_numer_denom()[0], x)
    numbers = (c if c.is_Rational else sp.Rational(c.evalf(DIGITS)) for c in above.all_coeffs())
    polynomial = QQ["x"]([QQ((int(c.p), int(c.q))) for c in numbers][::-1])
    roots = polynomial.radical().roots(RealField(_BITS), multiplicities=False) if polynomial.degree() > 0 else []
    return [sp.Rational(str(root.simplest_rational())) for root in roots]


def _knots(piece: Piece) -> Iterator[Term]:
    """Yield the points at which a table of a linear function of the state has a knot."""
    for call in sp.Tuple(piece.drift, piece.variance).atoms(Table):
        for arg, knots in zip(call.args, call.spline.points):
            if (slope := arg.diff(piece.x)).is_number and slope != 0:
                yield from ((exact(knot) - arg.subs(piece.x, 0)) / slope for knot in knots)
