"""The mean of an expression under a snapshot, as one integral along each coordinate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from .axes import ABSORB, EDGE
from .features import distinct, features, parts_of
from .field import Field
from .quadrature import Closure, Rule, Spread, reach_of
from .snapshots import Snapshot
from .tails import Tail, has_tail, keeps_mass, ladder, power_at

#: The inner one of two integrals goes nearer to a pole, or else it would take a near miss of a point for a hit.
_SINGLE, _INNER, _OUTER = Rule(4, 2.0, 24, 40, 1e-4), Rule(2, 3.0, 16, 0, 1e-3), Rule(2, 2.0, 11, 6, 0.02)

_NONE = np.empty((1, 0))


class Average:
    """That of the output of a program. Where it is not finite, a mass below ``faint`` does not count."""

    def __init__(self, field: Field, program: Program, faint: float, *, is_smooth: bool) -> None:
        self._field, self._program, self._faint = field, program, faint
        self._parts = None if is_smooth and not any(axis.period for axis in field.axes) else parts_of(program)
        read = {*program.reads("x"), *(1 - k for k in program.reads("x") if field.shear[k])}
        self._is_single = len(read) < 2
        self._inner = min(read, default=0) if self._is_single or not field.shear[1] else 1
        self._known: dict[tuple[float, ...], np.ndarray] = {}

    def values(self, t: float, x: Sequence[np.ndarray]) -> np.ndarray:
        """Return the expression at some states."""
        return evaluate(self._program, t=[np.float64(t)], x=x, p=self._field.p)[0] + np.zeros(np.broadcast(*x).shape)

    def of(self, t: float, levels: Sequence[Snapshot]) -> np.ndarray:
        """Return a row for each level: the mean, the mean size, and how much the ends of the grid may hide."""
        last, count = levels[-1], len(self._field.axes)
        cloud = last.cloud()
        centre = [float(cloud.quantiles(k, np.array(0.5))) for k in range(count)]
        tails = [[self._tail(t, last, k, side, centre) for side in (0, 1)] for k in range(count)]
        if diverging := sum(self._at_wall(t, k, tail, centre) for k in range(count) for tail in tails[k] if tail):
            return np.tile([diverging, math.inf, 0.0], (len(levels), 1))
        ends = [[self._closure(t, last, k, side, tails[k][side]) for side in (0, 1)] for k in range(count)]
        reaches = [reach_of(u.ravel(), own) for u, own in zip(last.nodes(), ends)]
        k = self._inner
        found = self._features(t, k, reaches[k], np.array(centre[k - 1 : k or None]))
        if not self._is_single:
            # Right on a feature, the value that vanishes there would be rounding error all along the line.
            through = np.append(found[0, : _OUTER.most], centre[k]) + 1e-7 * np.diff(reaches[k]).min()
            found = distinct(self._features(t, 1 - k, reaches[1 - k], through).reshape(1, -1), reaches[1 - k])
        sums = np.array([self._sums(t, each, ends, found, centre) for each in levels])
        unseen = self._too_near(t, last, ends, centre)
        if any(end.tail and end.tail.least_rate < 0.99 * end.tail.rate for own in ends for end in own):
            slower = [[end._replace(tail=end.tail and end.tail.slowest()) for end in own] for own in ends]
            unseen += abs(self._sums(t, last, slower, found, centre)[0] - sums[-1, 0])
        return np.column_stack([sums, np.full(len(levels), 30 * self._on_edges(t, last) + unseen)])

    def _pair(self, k: int, u: np.ndarray, other: np.ndarray | float) -> list[np.ndarray]:
        """Return the coordinates, given coordinate ``k`` and any other."""
        return [u if n == k else np.asarray(other) for n in range(len(self._field.axes))]

    def _along(self, t: float, k: int, u: np.ndarray, other: np.ndarray | float) -> np.ndarray:
        return self.values(t, self._field.states(self._pair(k, u, other)))

    def _features(self, t: float, k: int, nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return those along coordinate ``k``, for each of some values of the other."""
        if (program := self._parts) is None or not program.outputs:
            return _NONE

        def parts(lines: np.ndarray, u: np.ndarray) -> np.ndarray:
            x = self._field.states(self._pair(k, u, others[lines, None]))
            return np.array(np.broadcast_arrays(u, *evaluate(program, t=[np.float64(t)], x=x, p=self._field.p))[1:])

        if not self._is_single or program.reads("t"):
            return features(parts, nodes, len(others))
        if (key := (nodes[0], nodes[-1], len(nodes))) not in self._known:
            self._known[key] = features(parts, nodes, 1)
        return self._known[key]

    def _tail(self, t: float, last: Snapshot, k: int, side: int, centre: list[float]) -> Tail | None:
        """Return the tail towards a wall, if the density is a power there, whether or not the mesh comes so far."""
        if not has_tail(self._field, k, side) or self._field.shear[k]:
            return None
        start, rungs = last.nodes()[k].ravel()[-side], ladder(self._field, k, side)
        rungs = rungs[np.logical_or.accumulate(abs(self._along(t, k, rungs, centre[k - 1]))[::-1] < 1e250)[::-1]][-4:]
        power, is_power = power_at(self._field, t, k, side, self._beside(last, k, side))
        if len(rungs) < 4 or not (is_power & (power > -1)).all():
            return None
        return Tail(start, float(np.median(power)) + 1, float(power.min()) + 1, rungs)

    def _beside(self, last: Snapshot, k: int, side: int) -> list[np.ndarray]:
        """Return places close to a singular wall, across the bulk of the mass that is nearest to it."""
        sign, nodes = 2 * side - 1, [u.ravel() for u in last.nodes()]
        near = sign * min(sign * nodes[k][-side] + 25, sign * self._field.axes[k].limits[side] - 2)
        if len(nodes) == 1:
            return [np.array([near])]
        totals = np.cumsum(abs(np.moveaxis(last.masses, k, 0)[-side]))
        return self._pair(
            k, np.array([near]), nodes[1 - k][totals.searchsorted(totals[-1] * np.array([0.1, 0.5, 0.9]))]
        )

    def _at_wall(self, t: float, k: int, tail: Tail, centre: list[float]) -> float:
        """Return an infinity if the expression outgrows a tail, and else 0."""
        values = self._along(t, k, tail.rungs, centre[k - 1])
        return float(rest) if np.isfinite(values).all() and np.isinf(rest := tail.rest(values)) else 0.0

    def _closure(self, t: float, last: Snapshot, k: int, side: int, tail: Tail | None) -> Closure:
        end, place = last.meshes[k].ends[side], last.nodes()[k].ravel()[-side]
        if end.is_singular and end.kind not in (EDGE, ABSORB):
            is_kept = keeps_mass(self._field, t, k, side, self._beside(last, k, side)).all()
            if last.sticks[side] if len(last.meshes) == 1 else is_kept:
                return Closure((2 * side - 1) * math.inf)
        if end.is_singular and tail and (2 * side - 1) * (tail.rungs[-1] - place) > 0:
            return Closure(place, tail)
        return Closure(place, is_stray=self._field.has_noise(k))

    def _too_near(self, t: float, last: Snapshot, ends: list[list[Closure]], centre: list[float]) -> float:
        """Return what a switch may change that lies too near to a wall for doubles to find it."""
        total = 0.0
        for k, axis in enumerate(self._field.axes):
            for side, tail in ((side, end.tail) for side, end in enumerate(ends[k]) if end.tail):
                nearest = axis.coordinate(np.nextafter(axis.ends[side].place, axis.ends[1 - side].place))
                *_, before, after, final = self._along(t, k, np.append(tail.rungs, nearest), centre[k - 1])
                mass = np.moveaxis(last.masses, k, 0)[-side].sum() * tail.beyond(tail.rungs[-1])
                total += abs(mass * (final - after)) if before == after and np.isfinite(final) else 0.0
        return total

    def _terms(self, values: np.ndarray, masses: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            values = np.where(np.isfinite(values) | (masses > self._faint), values, 0.0)
        return np.array(np.broadcast_arrays(terms := values * masses, abs(terms), masses))

    def _sums(
        self, t: float, snapshot: Snapshot, ends: list[list[Closure]], found: np.ndarray, centre: list[float]
    ) -> np.ndarray:
        """Return the mean and the mean size. The features that were ``found`` are those of the outermost integral."""
        settled, k = snapshot.settled(self._field), self._inner

        def spread(n: int, masses: np.ndarray, rule: Rule) -> Spread:
            return Spread(masses, snapshot.meshes[n], snapshot.level, snapshot.shift[n], ends[n], rule)

        def inner(other: np.ndarray | float, u: np.ndarray, masses: np.ndarray) -> np.ndarray:
            return self._terms(self._along(t, k, u, other), masses)

        def outer(u: np.ndarray, masses: np.ndarray) -> np.ndarray:
            own = self._features(t, k, reach_of(snapshot.nodes()[k].ravel(), ends[k]), u[0])
            own = np.broadcast_to(own, (u.size, own.shape[1])) if own.size else _NONE
            rule = _INNER._replace(most=3 * self._has_poles)
            return spread(k, masses, rule).integral(partial(inner, u.T), own, self._faint)[:, None]

        masses = np.moveaxis(settled.masses, k, 0).reshape(settled.masses.shape[k], -1)
        if self._is_single:
            line = spread(k, masses.sum(axis=1, keepdims=True), _SINGLE)
            total = line.integral(partial(inner, centre[k - 1]), found, self._faint)
        else:
            total = spread(1 - k, masses.T, _OUTER).integral(outer, found, self._faint)
        held = (self._terms(self.values(t, list(each.points)), each.weights).sum(axis=1) for each in settled.held)
        return sum(held, total[:, 0])[:2]

    @property
    def _has_poles(self) -> bool:
        """Whether the expression is more than polynomials that are pieced together."""
        return any(line.op in ("truediv", "pow", "log", "exp", "sqrt") for line in self._program.instructions)

    def _on_edges(self, t: float, snapshot: Snapshot) -> float:
        """Return the size of the terms at the open ends, or where doubles give out before those."""
        masses, values = snapshot.inside(), self.values(t, self._field.states(snapshot.nodes()))
        sizes, is_known, total = abs(masses * values), (abs(masses) > 1e-290) & ~np.isinf(values), 0.0
        for k, mesh in enumerate(snapshot.meshes):
            for side in (side for side in (0, 1) if mesh.ends[side].kind == EDGE):
                rows, known = (np.moveaxis(each, k, 0)[:: 1 - 2 * side] for each in (sizes, is_known))
                first = max(known.reshape(len(known), -1).any(axis=1).argmax() - 1, 0)
                u = mesh.nodes(snapshot.level)[:: 1 - 2 * side][first:]
                count = max(2**snapshot.level // 2 + 1, (abs(u - u[0]) < 2e-3 * np.ptp(u)).sum())
                outermost = rows[first : first + count]
                total += outermost[np.isfinite(outermost)].sum()
        return total
