"""
Integrate scale and speed along the logarithm of the distance to a point, in which no width is too small or too large.

Powers of the distance are exponentials of that variable. So the last stretch before a singular end has a formula,
and the quadrature stops at the depth from which that formula is good enough.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Sequence
from functools import cache, cached_property, reduce
from itertools import pairwise, takewhile
from typing import Any

import numpy as np
import sympy as sp
from mpmath.ctx_mp import MPContext
from sage.rings.real_mpfr import RealField

from ..algebra.conversion import Term
from ..algebra.rearranging import ROUGH
from ..algebra.tabulated import Table
from ..precision.long_floats import long_float, long_values
from ..precision.narrow_terms import narrows_of
from .panels import NODES, integrate
from .pieces import Piece
from .segments import Segment

#: Numbers whose exponent has no limit, and whose precision is not the user's to change.
WIDE = MPContext()
WIDE.prec = 64

#: The depths at which the quadrature may stop. The coefficients are probed at those that lie ahead.
_MARKS = [*range(4), *range(4, 16, 2), *range(16, 128, 4), *range(128, 900, 32)]
_AHEAD, _FEWEST_AHEAD = 100, 6
#: A point that is known to 60 digits cannot be approached more closely.
_DEEPEST_FROM_FLOAT = 100
#: Doubles, in which narrow bumps are looked for, tell points apart to about this depth.
_DEEPEST_BUMP = 24
_TOLERANCE, _NARROWEST, _MOST_PANELS = 1e-12, 1e-13, 20_000


class Ray:
    """
    The points ``origin`` + ``reach`` exp(``growth`` z) of a piece, for depths z from 0 on.

    With the ``growth`` -1 they approach the origin, and with 1 infinity. ``finite`` names the fields of a ``Segment``
    that are wanted up to there, and ``breaks`` are points at which panels must end.
    """

    def __init__(
        self, piece: Piece, origin: Term, reach: Term, growth: int, finite: Collection[str], breaks: Sequence[Term]
    ) -> None:
        self._piece, self._origin, self._reach, self._growth, self._finite = piece, origin, reach, growth, finite
        self._log_reach = float(long_float(abs(reach), 64).log())
        self._spare = max(0.0, float(long_float(abs(origin / reach), 64).log())) if origin != 0 else 0.0
        self._breaks = sorted(z for z in map(self.depth_of, breaks) if 0 < z < math.inf)
        terms = sp.Tuple(piece.drift, piece.variance)
        self._may_jump = terms.has(Table, *ROUGH)
        self._has_waves = growth > 0 and terms.has(sp.sin, sp.cos, sp.tan, sp.floor, sp.ceiling, sp.frac)
        self._marks = [z for z in _MARKS if z <= _DEEPEST_FROM_FLOAT or not origin.has(sp.Float)]
        # All starts share what lies between the marks.
        self.beyond, self._span, self._rest = cache(self._beyond), cache(self._new_span), cache(self._new_rest)
        self._probes: list[tuple[Any, Any]] = []

    def depth_of(self, point: Term) -> float:
        """Return the depth of a point; it is negative or NaN for one that is not on the ray."""
        share = long_float((point - self._origin) / self._reach, 128)
        return self._growth * float(share.log()) if share > 0 else math.nan

    def before(self, depth: float) -> Segment:
        """Return the stretch from the depth 0 to ``depth``."""
        stops = [*self._marks[: bisect_left(self._marks, depth)], depth]
        return reduce(Segment.then, map(self._span, pairwise(stops)), Segment(WIDE.one))

    def _beyond(self, depth: float) -> Segment:
        """Return the stretch from ``depth`` to the end. Only the fields that are ``finite`` mean anything."""
        total = Segment(WIDE.one)
        for k in range(bisect_right(self._marks, depth), len(self._marks) - _FEWEST_AHEAD):
            before, total, depth = total, total.then(self._span((depth, self._marks[k]))), self._marks[k]
            if self._has_waves:  # no rate is steady, and the far panels are many
                if all(getattr(total, name) <= (1 + _TOLERANCE) * getattr(before, name) for name in self._finite):
                    return total
            elif (found := self._rest(k)) is not None:
                whole, doubt = total.then(found[0]), max(found[1], float(depth < self._bumps.max(initial=0)))
                if all(_share(name, total, whole) * doubt <= _TOLERANCE for name in self._finite):
                    return whole
        end = sp.sign(self._reach) * sp.oo if self._growth > 0 else self._origin
        raise NotImplementedError(
            f"the integrals of scale and speed converge too slowly at {self._piece.x} = {end}; "
            "move the end of domain= away from it"
        )

    def _coefficients(self, depths: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray]:
        """Return -s'/s and the logarithm of s m, for the densities in the depth."""
        distance = np.exp(depths * self._growth) * np.array(long_float(self._reach, bits), dtype=object)
        x = distance + np.array(long_float(self._origin, bits), dtype=object)
        drift, variance = (long_values(term, x, bits) for term in (self._piece.drift, self._piece.variance))
        share, blank = (distance + distance) / variance, RealField(bits)(math.nan)
        logarithms = np.frompyfunc(lambda u: u.log() if u > 0 else blank, 1, 1)(share * distance)
        return (drift * share - 1) * self._growth, logarithms

    def _bits(self, depth: float) -> int:
        """Coefficients may cancel to a power of the distance, as x^2 - 2x + 1 does."""
        return 64 * (2 + int(5 * (depth + self._spare) / 64))

    @cached_property
    def _bumps(self) -> np.ndarray:
        return self._bumps_between(0, _DEEPEST_BUMP - self._spare)

    def _bumps_between(self, low: float, high: float) -> np.ndarray:
        """Return the depths at which a coefficient has a narrow peak or front. Those of fractions are origins."""
        x, terms = self._piece.x, sp.Tuple(self._piece.drift, self._piece.variance)
        if high <= low or all(term.is_rational_function(x) for term in terms):
            return np.empty(0)
        ends = [float(self._origin) + float(self._reach) * np.exp(self._growth * z) for z in np.linspace(low, high, 13)]
        places = narrows_of(terms, x, np.sort(ends)).place
        with np.errstate(all="ignore"):
            depths = self._growth * np.log((places - float(self._origin)) / float(self._reach))
        return depths[np.isfinite(depths)]

    def _new_span(self, ends: tuple[float, float]) -> Segment:
        bumps = self._bumps_between(*ends) if self._has_waves else self._bumps
        inner = sorted({z for z in (*self._breaks, *bumps) if ends[0] < z < ends[1]})
        with np.errstate(all="ignore"):
            found = self._resolved(np.array(list(pairwise([ends[0], *inner, ends[1]])), dtype=float))
        return reduce(Segment.then, (self._in_state(*panel) for panel in sorted(found)))

    def _resolved(self, panels: np.ndarray) -> list[tuple[float, float, list[float]]]:
        """Halve the panels until each is resolved."""
        bits, found, heaviest, tried = self._bits(panels[-1, 1]), [], None, 0
        long = np.frompyfunc(RealField(bits), 1, 1)
        nodes = long(NODES)
        while len(panels):
            low, width = panels[:, :1], np.diff(panels)
            slope, weight = (v.astype(float) for v in self._coefficients(long(low) + long(width) * nodes, bits))
            logs, is_done = integrate(slope * width, weight)
            heaviest = weight.max() if heaviest is None else heaviest
            is_narrow = width[:, 0] < _NARROWEST * np.maximum(1, low[:, 0])
            if self._may_jump:  # unlike a pole, a jump leaves nothing in a narrow panel
                is_done |= is_narrow & (np.abs(logs[:, 0]) < 1e-6) & (weight.max(axis=1) < heaviest + 10)
            tried += len(panels)
            is_bad = (is_narrow & ~is_done) | ~np.isfinite(slope + weight).all(axis=1)
            if is_bad.any() or tried > _MOST_PANELS:
                raise self._unresolved(panels[is_bad.argmax(), 0])
            found += [(a, b, row) for (a, b), row in zip(panels[is_done].tolist(), logs[is_done].tolist())]
            left, right = panels[~is_done].T
            panels = np.column_stack([left, (left + right) / 2, (left + right) / 2, right]).reshape(-1, 2)
        return found

    def _unresolved(self, depth: float) -> NotImplementedError:
        place = float(self._origin + self._reach * sp.exp(self._growth * depth))
        return NotImplementedError(
            f"scale and speed cannot be integrated near {self._piece.x} = {place:.6g}, where the noise vanishes or a "
            "coefficient is singular, not real or too wild; end domain= there"
        )

    def _in_state(self, low: float, high: float, logs: Sequence[float]) -> Segment:
        """Go from the densities on a unit panel to those in the state."""
        width, (near, far) = math.log(high - low), (self._log_reach + self._growth * z for z in (low, high))
        units = near - far, width + near, width + far, width - near, width - far, 2 * width, 2 * width
        return Segment(*(WIDE.exp(WIDE.mpf(value) + unit) for value, unit in zip(logs, units)))

    def _new_rest(self, k: int) -> tuple[Segment, float] | None:
        """Return the stretch beyond mark ``k`` if its rates of decay held, and a bound on its relative error."""
        marks = self._marks[k : max(bisect_right(self._marks, self._marks[k] + _AHEAD), k + _FEWEST_AHEAD)]
        if missing := self._marks[len(self._probes) : k + len(marks)]:
            bits = self._bits(missing[-1])
            with np.errstate(all="ignore"):
                self._probes += zip(*self._coefficients(np.frompyfunc(RealField(bits), 1, 1)(missing), bits))
        probes = list(takewhile(lambda pair: abs(pair[0] + pair[1]) < math.inf, self._probes[k : k + len(marks)]))
        if len(probes) < 3:
            return None
        slopes, weights = map(list, zip(*probes))

        def decay(logarithms: Sequence[Any]) -> list[Any]:
            return [(a - b) / (z - y) for (a, b), (y, z) in zip(pairwise(logarithms), pairwise(marks))]

        rates = {"scale": [slopes], "speed": [[total - own for total, own in zip(decay(weights), slopes)]]}
        for name, inner in (("time", slopes), ("back_time", rates["speed"][0])):
            rates[name] = [inner, decay([weight - abs(rate).log() for weight, rate in zip(weights, inner)])]
        wanted = {name: rows for name, rows in rates.items() if name in self._finite}
        if not all(rate > 0 for rows in wanted.values() for row in rows for rate in row):
            return None
        doubt = max(float(row[0] / min(row) - row[0] / max(row)) for rows in wanted.values() for row in rows)
        if "ratio" in self._finite and any(abs(slope - 1) > _TOLERANCE / 10 for slope in slopes):
            return None
        distance, weight = self._log_reach + self._growth * marks[0], float(weights[0])
        sizes = {"scale": distance, "speed": weight - distance, "time": weight, "back_time": weight}
        rest = {name: WIDE.exp(sizes[name] - float(sum(r[0].log() for r in rows))) for name, rows in wanted.items()}
        return Segment(WIDE.one, far_scale=rest.get("scale", 0), far_speed=rest.get("speed", 0), **rest), doubt


def _share(name: str, part: Segment, whole: Segment) -> float:
    """Return the share of a field of ``whole`` that ``part`` lacks."""
    return float(1 - getattr(part, name) / getattr(whole, name))
