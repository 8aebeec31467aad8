"""Read from a trial solution how far the mesh of a coordinate should reach, and how fine it should be where."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .axes import EDGE, PERIODIC, Axis
from .meshes import OPEN, Mesh, cells_up_to, graded
from .slabs import Task
from .snapshots import Snapshot

#: By the number of states: the root of the error of level 0, and the most that a tail falls in a cell, in powers of e.
_COARSENESS, _FALL = {1: 0.33, 2: 0.55}, {1: 2.0, 2: 3.5}

#: The least number of cells across a mesh, by the number of states.
_LEAST_CELLS = {1: 20, 2: 14}

#: A mesh ends short of the whole circle by this share, or else becomes the circle.
_OPEN_SHARE = 0.9


class Outline(NamedTuple):
    """The spacing wanted at some increasing points, which may be infinite. The mesh runs from the first to the last."""

    u: np.ndarray
    spacing: np.ndarray

    @property
    def cells(self) -> float:
        """The number of cells that it asks for."""
        return float(cells_up_to(*self.filled())[-1])

    def filled(self) -> Outline:
        """Add points in wide gaps, where the spacing is free to grow."""
        h, gaps = graded(self.u, self.spacing), np.diff(self.u)
        more = []
        for n in np.flatnonzero(gaps > 4 * np.minimum(h[1:], h[:-1])):
            for origin, sign in ((n, 1), (n + 1, -1)):
                offsets = h[origin] * 1.3 ** np.arange(max(math.log(gaps[n] / 2 / h[origin], 1.3), 0))
                more.append(self.u[origin] + sign * offsets)
        return self.joined(Outline(u := np.concatenate(more), np.full(len(u), math.inf))) if more else self

    def joined(self, other: Outline) -> Outline:
        """Return the outline that meets the demands of both."""
        u, places = np.unique(np.concatenate([self.u, other.u]), return_inverse=True)
        spacing = np.full(len(u), math.inf)
        np.minimum.at(spacing, places, np.concatenate([self.spacing, other.spacing]))
        return Outline(u, spacing)

    def reaching(self, low: float, high: float, coarser: float = math.inf) -> Outline:
        """Return it cut or stretched to a range. New parts are so much ``coarser`` than the old ends."""
        h, is_kept = graded(self.u, self.spacing), (self.u > low) & (self.u < high)
        result = Outline(self.u[is_kept], h[is_kept])
        for place, last, is_new in ((low, 0, low < self.u[0]), (high, -1, high > self.u[-1])):
            u = np.linspace(self.u[last], place, 24)[1:] if is_new else np.array([place])
            result = result.joined(
                Outline(u, np.full(len(u), h[last] * coarser) if is_new else np.interp(u, self.u, h))
            )
        return result

    def mesh(self, task: Task, k: int, *, is_ring: bool = False) -> Mesh:
        """Return its mesh within the limits of coordinate ``k``. One that comes near a wall goes on to that."""
        axis, limits, (low, high) = task.field.axes[k], task.limits[k], self.u[[0, -1]]
        if axis.period and (is_ring or high - low > _OPEN_SHARE * axis.period):
            outline, ends = self._wrapped(axis), axis.ends
        else:
            near = 0.05 * (high - low)
            low, high = limits[0] if low - near < limits[0] else low, limits[1] if high + near > limits[1] else high
            outline = self.reaching(low, high)
            ends = axis.low if low == limits[0] else OPEN, axis.high if high == limits[1] else OPEN
        u, spacing = outline.filled()
        spacing = np.minimum(spacing, (u[-1] - u[0]) / _LEAST_CELLS[len(task.limits)])
        return Mesh.spaced(u, np.maximum(spacing, 1e-12 * abs(u)), axis.pins_within(u[0], u[-1]), ends)

    def _wrapped(self, axis: Axis) -> Outline:
        ends = np.array([axis.low.place, axis.high.place])
        u = ends[0] + (self.u - ends[0]) % axis.period
        around = Outline(ends, np.full(2, math.inf))
        for turn in (-1, 0, 1):
            around = around.joined(Outline(u + turn * axis.period, self.spacing))
        return around.reaching(*ends)


class Profile:
    """What some snapshots on one mesh show of coordinate ``k``. Tails below ``cut`` do not count."""

    def __init__(self, task: Task, k: int, snapshots: Sequence[tuple[float, Snapshot]], cut: float) -> None:
        self._task, self._k, self._cut, (self._t, self._last) = task, k, cut, snapshots[-1]
        self._mesh, count = self._last.meshes[k], len(task.limits)
        self._u = self._mesh.nodes(self._last.level)
        views = [view for _, each in snapshots for view in task.views(each, each.inside())]
        masses = np.array([np.moveaxis(view, k, 0).reshape(len(self._u), -1) for view in views])
        marginals = abs(masses.sum(axis=2))
        self._scales = np.clip(marginals.sum(axis=1, keepdims=True), 100 * task.tol, 1.0)
        self._tails = np.cumsum(marginals, axis=1), np.cumsum(marginals[:, ::-1], axis=1)[:, ::-1]
        bending = self._bending(masses) / _COARSENESS[count]
        falling = (self._falling() + 4 * self._rising()) / _FALL[count]
        self._needs = np.maximum(bending, np.minimum(falling, 6 * bending.max()))  # a cliff would have no end of cells

    def _bending(self, masses: np.ndarray) -> np.ndarray:
        """Return the cells for each unit of length that make the integral of h^2 |p''| least, and equal to 1."""
        h = np.diff(self._u)
        widths = (h[1:] + h[:-1]) / 2
        slopes = np.diff(masses[:, 1:-1] / widths[:, None], axis=1) / h[1:-1, None]
        bends = np.zeros(masses.shape[:2])
        bends[:, 2:-2] = abs(np.diff(slopes, axis=1)).sum(axis=2) / widths[1:-1]
        for cut in self._mesh.cuts[1:-1] << self._last.level:
            bends[:, cut - 1 : cut + 2] = 0.0
        bends[:, :2], bends[:, -2:] = bends[:, 2:3], bends[:, -3:-2]
        roots = np.cbrt(bends / self._scales)
        return roots * np.sqrt(roots[:, 1:-1] @ widths)[:, None]

    def _falling(self) -> np.ndarray:
        """Return the rate at which the tails fall towards open ends."""
        rates = np.zeros(self._tails[0].shape)
        for tail, end in zip(self._tails, self._mesh.ends):
            if end is OPEN:
                slopes = abs(np.gradient(np.log(tail + 10 * self._cut), self._u, axis=1))
                rates = np.maximum(rates, slopes * (tail < 0.05 * self._scales))
        return rates

    def _rising(self) -> np.ndarray | float:
        """Return the rate at which the weight grows. It magnifies any ripple in a tail that falls as fast."""
        if self._task.weight is None:
            return 0.0
        weights = np.broadcast_to(
            self._task.weight(self._task.field.states(self._last.nodes())), self._last.masses.shape
        )
        largest = np.moveaxis(weights, self._k, 0).reshape(len(self._u), -1).max(axis=1)
        slopes = np.nan_to_num(abs(np.diff(np.log1p(largest))) / np.diff(self._u), posinf=0.0)
        return np.minimum(np.append(slopes, slopes[-1]), np.append(slopes[0], slopes))

    def reach(self, depth: float) -> tuple[float, float]:
        """Return the range outside which every tail is below ``depth``."""
        below, above = (tail.max(axis=0) > depth for tail in self._tails)
        first, last = max(below.argmax() - 2, 0), min(len(above) - above[::-1].argmax() + 1, len(above) - 1)
        return float(self._u[first]), float(self._u[last])

    def outline(self, *, only_last: bool = False) -> Outline:
        """Return the spacing for all the snapshots, or for the last one alone."""
        needs = self._needs[-1 - (self._task.weight is not None) :] if only_last else self._needs
        spacing = np.minimum(1 / needs.max(axis=0), self._u[-1] - self._u[0])
        is_met = np.minimum(*self._tails).max(axis=0) > self._cut
        if len(self._task.limits) == 1:
            spacing = np.where(is_met, np.minimum(spacing, self._for_coefficients()), spacing)
        for side, end in enumerate(self._mesh.ends):
            if end.is_singular and self._tails[side][:, -side].max() > self._task.tol:
                spacing[-side] = min(spacing[-side], 2 * _COARSENESS[len(self._task.limits)])
        for node, thickness in self._layers():
            spacing[node] = min(spacing[node], thickness)
        return Outline(self._u, spacing)

    def _for_coefficients(self) -> np.ndarray:
        """Return the spacing at which a narrow bump in a coefficient is seen, though no node has met it yet."""
        parts, level = 8, self._last.level
        u = self._mesh.faces(level + 3)
        drift, D = self._task.field.along(0, self._t, [u + self._last.shift[0]])
        h, odds = np.gradient(u), drift / D
        bends = np.zeros((2, len(u)))
        bends[:, 1:-1] = abs(np.diff(np.diff([odds, np.log(D)]) / np.diff(u))) / h[1:-1]
        for cut in self._mesh.cuts[1:-1] << (level + 3):
            bends[:, cut - 1 : cut + 1] = 0.0
        spacing = np.fmin(np.cbrt(0.2 / bends[0]), np.sqrt(0.3 / bends[1]))
        least = np.ptp(self.reach(0.01)) / 1000
        spacing = (
            np.where(abs(odds) * spacing < 10, np.maximum(spacing, least), math.inf).reshape(-1, parts).min(axis=1)
        )
        return np.append(spacing, spacing[-1])

    def _layers(self) -> list[tuple[int, float]]:
        """Return the nodes of walls and pins at which drift and noise make a thin layer, with the spacing for it."""
        walls = [
            n for n, end in zip((0, len(self._u) - 1), self._mesh.ends) if _is_plain_wall(end.kind, end.is_singular)
        ]
        layers, cloud = [], self._last.cloud()
        if not cloud.weights.any():
            return []
        for node in [*walls, *(self._mesh.cuts[1:-1] << self._last.level)]:
            beside = np.clip([node - 1, node + 1], 0, len(self._u) - 1)
            if min(self._tails[0][:, beside[1]].max(), self._tails[1][:, beside[0]].max()) > self._task.tol / 10:
                u = list(cloud.thinned(16).points)
                u[self._k] = (0.99 * self._u[node] + 0.01 * self._u[beside[beside != node]])[:, None]
                drift, D = (abs(each).mean(axis=1) for each in self._task.field.along(self._k, self._t, u))
                thickness = np.min(D / drift, initial=math.inf, where=D > 0) * 1.5 * _COARSENESS[len(u)]
                layers.append((node, max(thickness, 1e-9 * (self._u[-1] - self._u[0]))))
        return layers


def _is_plain_wall(kind: str, is_singular: bool) -> bool:
    return kind not in (EDGE, PERIODIC) and not is_singular
