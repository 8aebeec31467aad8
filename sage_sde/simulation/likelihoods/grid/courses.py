"""The rough course of transitions whose coefficients change sharply within the gap, as under a short strong pulse."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ...forward.field import Field
from ...forward.timeline import Timeline
from .lattice import OUTWARD, Unfit
from .windows import step_edges

#: A transition is swept if its drift varies by so many spreads in a gap, or its D by this factor.
_SWING, _BURST = 4.0, 5.0

#: The stretches of a gap at which coefficients are read, besides those that breaks add, and the parts of each.
_STRETCHES, _PARTS = 6, 8

#: A reading so many standard deviations out is made a typical one by a weighting.
_RARE = 2.0


def are_swept(field: Field, rows: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Tell the transitions over which the coefficients change too much for any one time to stand for all."""
    start, end = rows[:2]
    edges = step_edges(start, end, timeline.breaks, _STRETCHES)
    lengths = np.diff(edges, axis=0)
    times = np.where(lengths > 0, edges[:-1] + lengths * 0.382, edges[0] + lengths[0] * 0.382)
    drift, D = field.along(0, times[:, None], [rows[2:].clip(*field.axes[0].limits)])
    swing = np.ptp(drift, axis=0) * np.sqrt((end - start) / (2 * D.mean(axis=0)))
    return ((swing > _SWING) | (D.max(axis=0) > _BURST * D.min(axis=0))).any(axis=0)


class Ruler(NamedTuple):
    """The distance ``y`` at each of the points ``u``, in units of the typical ``noise`` there."""

    u: np.ndarray
    y: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, field: Field, readings: np.ndarray, times: np.ndarray, gap: float) -> Ruler:
        """Lay one far beyond the readings on both sides, as far as the model has a meaning."""

        def noise_at(u: np.ndarray) -> np.ndarray:
            return np.sqrt(2 * field.along(0, times[:, None], [u])[1].mean(axis=0))

        axis, ends = field.axes[0], np.array([readings.min(), readings.max()])
        units = np.fmin(noise_at(ends) * math.sqrt(gap) / 16, math.inf if axis.is_plain else 0.1)
        pieces = (
            ends[0] - units[0] * OUTWARD,
            np.linspace(ends[0], ends[1], 257),
            readings,
            ends[1] + units[1] * OUTWARD,
        )
        u = np.unique(np.concatenate(pieces).clip(*axis.limits))
        noise = noise_at(u)
        u, noise = (each[np.isfinite(noise) & (noise > 0)] for each in (u, noise))
        if len(u) < 3:
            raise Unfit
        lengths, middle = np.diff(u) * 2 / (noise[1:] + noise[:-1]), min(u.searchsorted(ends[0]), len(u) - 1)
        y = np.concatenate([-np.cumsum(lengths[:middle][::-1])[::-1], [0.0], np.cumsum(lengths[middle:])])
        return cls(u, y, noise)

    def distance(self, u: np.ndarray) -> np.ndarray:
        """Return y at some points."""
        return np.interp(u, self.u, self.y)

    def place(self, y: np.ndarray) -> np.ndarray:
        """Return u at some distances."""
        return np.interp(y, self.y, self.u)

    def coefficients(self, field: Field, t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the drift of y, and the rate at which it gains variance."""
        u, cell = self.place(y), self.y.searchsorted(y).clip(1, len(self.y) - 1)
        (drift, D), noise = field.along(0, t, [u]), np.interp(u, self.u, self.noise)
        slope = (self.noise[cell] - self.noise[cell - 1]) / (self.u[cell] - self.u[cell - 1])
        return np.nan_to_num((drift - D * slope / noise) / noise), np.nan_to_num(2 * D / noise**2)


class Courses:
    """
    The mean and the variance of y at some ``times``, with a column for each transition, as if its drift were linear.

    They only lay out meshes and steps. Masses times exp(``tilt`` y) centre on the target, and grow by ``gain``.
    """

    def __init__(self, field: Field, rows: np.ndarray, timeline: Timeline) -> None:
        (start, end), u = rows[:2], rows[2:].clip(*field.axes[0].limits)
        edges = step_edges(start, end, timeline.breaks, _STRETCHES)
        parts = edges[:-1, None] + np.diff(edges, axis=0)[:, None] * (np.arange(_PARTS) / _PARTS)[:, None]
        self.times, self._breaks = np.vstack([*parts, end]), timeline.breaks
        even = np.linspace(start, end, 19)[1::2, :: len(start) // 4 + 1].ravel()
        self.ruler = Ruler.of(field, u.ravel(), even, (end - start).min())
        source, target = self.ruler.distance(u)
        mean, variance, noise, pull, drift = self._followed(field, source, 0.05 * np.sqrt(end - start))
        self._spread, self._width = np.sqrt(noise[-1]), np.sqrt(np.minimum(variance.max(axis=0), noise[-1]))
        deviation = np.sqrt(np.maximum(variance[-1], 1e-300))
        miss = np.where(np.isfinite(rows[3]), (target - mean[-1]) / deviation, 0.0)
        self.tilt = np.where(abs(miss) > _RARE, miss / deviation, 0.0)
        self._end = mean[-1], deviation, miss
        self.gain = self.tilt * (mean - source) + self.tilt**2 * variance / 2
        centre = mean + self.tilt * variance
        self._hull = np.minimum(centre.min(axis=0), target), np.maximum(centre.max(axis=0), target)
        self._effort = (
            4 * (self.times - start) / (end - start)
            + _travelled(centre) / np.maximum(deviation, self._width / 4)
            + noise / noise[-1]
            + 4 * pull / np.maximum(pull[-1], 2.0)
            + _travelled(drift) / np.maximum(np.ptp(drift, axis=0), self._spread / (end - start))
        )

    def _followed(self, field: Field, source: np.ndarray, nudge: np.ndarray) -> np.ndarray:
        """Return at each time the mean, the variance, all the noise and all the pull so far, and the latest drift."""
        ruler, course = self.ruler, np.zeros((5, *self.times.shape))
        course[0, 0], nudge = source, np.minimum(nudge, np.ptp(ruler.y) / 20)
        for n, (t, h) in enumerate(zip(self.times, np.diff(self.times, axis=0))):
            mean, variance, noise, pull, before = course[:, n]
            # A wall may be singular, so the coefficients are read a little inside.
            y = mean.clip(ruler.y[0] + 2 * nudge, ruler.y[-1] - 2 * nudge) + np.outer([-1, 0, 1], nudge)
            drifts, rates = ruler.coefficients(field, t + h / 2, y)
            growth = np.minimum(np.nan_to_num((drifts[2] - drifts[0]) / (y[2] - y[0])) * h, 1.0)
            course[:, n + 1] = (
                np.clip(mean + drifts[1] * h * exprel(growth), ruler.y[0], ruler.y[-1]),
                variance * np.exp(2 * growth) + rates[1] * h * exprel(2 * growth),
                noise + rates[1] * h,
                pull + abs(growth),
                np.where(h > 0, drifts[1], before),
            )
        course[4, 0] = course[4, 1]
        return course

    def shift_to(self, other: Courses) -> float:
        """Return how far the ends of other courses lie from these, in standard deviations. Rare ones count more."""
        (mean, deviation, miss), (own, width, _) = self._end, other._end
        around = self.ruler.distance(other.ruler.place(own + np.outer([-1, 0, 1], width)))
        shifts = abs(around - self.ruler.distance(self.ruler.place(mean + np.outer([-1, 0, 1], deviation))))
        unit = np.minimum(deviation, np.ptp(around, axis=0)) / np.maximum(1.0, abs(miss) / 3)
        return float((shifts / unit).max())

    def visited(self) -> np.ndarray:
        """Return points that cover the places where paths are likely to go."""
        y = np.linspace((self._hull[0] - 4 * self._width).min(), (self._hull[1] + 4 * self._width).max(), 256)
        return self.ruler.place(y[(self.ruler.y[0] < y) & (y < self.ruler.y[-1])])

    def limits(self) -> np.ndarray:
        """Return for each transition the places between which all paths that matter stay."""
        return self.ruler.place(np.array([self._hull[0] - 6 * self._spread, self._hull[1] + 6 * self._spread]))

    def steps(self, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the times of steps of even effort that cross no break, and the gain up to each of them."""
        columns = []
        for times, effort, gain in zip(self.times.T, self._effort.T, self.gain.T):
            inner = self._breaks[(times[0] < self._breaks) & (self._breaks < times[-1])]
            marks = np.interp([times[0], *inner, times[-1]], times, effort)
            counts = np.append(0, np.cumsum(np.ceil(np.maximum(np.diff(marks), 0.3) * factor)))
            if not counts[-1] < 20_000:
                raise Unfit
            edges = np.interp(np.interp(np.arange(counts[-1] + 1), counts, marks), effort, times)
            columns.append(np.array([edges, np.interp(edges, times, gain)]))
        most = max(own.shape[1] for own in columns)
        edges, gains = np.stack([np.pad(own, ((0, 0), (0, most - own.shape[1])), "edge") for own in columns], axis=2)
        return edges, gains


def _travelled(values: np.ndarray) -> np.ndarray:
    return np.cumsum(abs(np.diff(values, axis=0, prepend=values[:1])), axis=0)
