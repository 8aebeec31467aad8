"""
The law of one state as a single polynomial, where the coefficients are smooth and do not depend on the time.

Its error falls faster than any power of the degree, and one exponential of a matrix takes all the steps in time. A law
that would need a high degree, or that meets a kink or a singular wall, is left to the meshes.
"""

from __future__ import annotations

import math
import time
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import expm

from .axes import ABSORB, EDGE, REFLECT, End
from .meshes import OPEN, Mesh
from .polynomials import PROBES, basis_of, degree_of
from .readings import Law, in_states
from .slabs import OutOfTime, Task
from .snapshots import Cloud, Snapshot

#: The numbers of polynomials that are tried. Beyond the last, meshes are quicker.
_SIZES = np.array([40, 48, 56, 64, 72, 80, 92, 104, 116, 128, 144, 160, 176, 196, 216])
_MOST_TRIALS, _MOST_POINTS = 5, 1000

#: Distances from the start, in units of the way that the noise goes until the first time that is kept.
_OFFSETS = np.append(0.0, np.geomspace(1e-3, 90, 300))
_ENERGIES = np.append(0.0, 3.0 ** np.arange(6))[:, None]

_CELLS = 32


class _Range(NamedTuple):
    """The stretch of the coordinate that (-1, 1) stands for."""

    middle: float
    half: float
    ends: tuple[End, End]

    def coefficients(self, task: Task, z: np.ndarray) -> np.ndarray:
        drift, D = task.field.along(0, task.times[0], [np.clip(self.middle + self.half * z, *task.limits[0])])
        return np.array([drift / self.half, D / self.half**2])

    def scaled(self, u: np.ndarray) -> np.ndarray:
        return (u - self.middle) / self.half


class _Course:
    """The means of one basis at the times that are kept, with a column for each time."""

    def __init__(self, task: Task, span: _Range, size: int) -> None:
        if time.monotonic() > task.deadline:
            raise OutOfTime
        self._times, self.basis = task.times, basis_of(size, tuple(end.kind != REFLECT for end in span.ends))
        self._operator = self.basis.operator(*span.coefficients(task, self.basis.points))
        # Rounding gives the slowest modes a false rate, which is far below this share of the fastest.
        self.rounding = 2e-17 * np.linalg.norm(self._operator, 1) * np.ptp(task.times) + 1e-12
        step = expm(self._operator * (np.ptp(task.times) / (len(task.times) - 1)))
        means = [self.basis.means(span.scaled(task.start.points[0]), task.start.weights)]
        for _ in task.times[1:]:
            means.append(step @ means[-1])
        self.kept = np.transpose(means)

    def at(self, t: float) -> np.ndarray:
        n = self._times.searchsorted(t, "right") - 1
        return self.kept[:, n] if t == self._times[n] else expm(self._operator * (t - self._times[n])) @ self.kept[:, n]


class Series:
    """A solution of two degrees. Their difference, with the mass that is ``lost``, is the ``error`` of the higher."""

    is_late = False

    def __init__(self, task: Task, span: _Range, courses: tuple[_Course, _Course]) -> None:
        self.task, self.span, self.courses = task, span, courses
        fine, is_open = courses[1], [end is OPEN for end in span.ends]
        self.lost = float(abs(fine.basis.on_ends(fine.kept[:, -1])[is_open]).sum())
        self.change = self._change([each.kept[:, 1:] for each in courses])
        self.error = self.change + self.lost + fine.rounding

    def _change(self, means: list[np.ndarray]) -> float:
        """Return the largest difference in mass. That of the densities is bounded by its root mean square."""
        coarse, fine = (each.basis.series(own) for each, own in zip(self.courses, means))
        fine[: len(coarse)] -= coarse
        on_ends = np.subtract(*(each.basis.on_ends(own) for each, own in zip(self.courses, means)))
        return float(np.max(np.sqrt(2 / (np.arange(len(fine)) + 0.5) @ fine**2) + abs(on_ends).sum(axis=0)))

    def law(self, t: float) -> SeriesLaw:
        """Return the law at a time after the start."""
        return SeriesLaw(self, [each.at(t) for each in self.courses])

    def resolves(self, t: float, law: Law) -> bool:
        """Tell whether the law at a time that was not kept is as good as at those that were."""
        assert isinstance(law, SeriesLaw)
        return self._change(law.means) <= max(self.change, self.task.tol / 100)


class SeriesLaw:
    """The law at one time, from the ``means`` of both degrees. Tails that hold nothing but ripples are cut off."""

    def __init__(self, solution: Series, means: list[np.ndarray]) -> None:
        self.means, self._task, self._span = means, solution.task, solution.span
        self._bases = [each.basis for each in solution.courses]

    @cached_property
    def _support(self) -> np.ndarray:
        points, masses = self._bases[1].points, self._bases[1].masses(self.means[1])
        found = np.flatnonzero(masses > max(-4 * masses.min(), 1e-15 * masses.max()))
        if not len(found):
            return points[[0, -1]]
        return points[[max(found[0] - 2, 0), min(found[-1] + 2, len(points) - 1)]]

    @property
    def survival(self) -> float:
        """The mass that no wall has absorbed."""
        basis, means = self._bases[1], self.means[1]
        absorbed = basis.on_ends(means)[[end.kind == ABSORB for end in self._span.ends]].sum()
        return float(1 - absorbed if absorbed < 0.5 else 2 * basis.series(means)[0])

    def density(self, x: list[np.ndarray]) -> np.ndarray:
        """Return the density at a flat array of states."""
        field, (low, high) = self._task.field, self._support
        z = self._span.scaled(field.coordinates(x)[0])
        values = legendre.legval(z, self._bases[1].series(self.means[1])) / self._span.half
        is_met = (z >= low - 1e-9) & (z <= high + 1e-9)
        for end in self._span.ends:
            is_met &= (end.kind != ABSORB) | (x[0] != end.place)
        return in_states(field, np.where(is_met, values, 0.0) / field.axes[0].stretch(x[0])[0], x)

    @cached_property
    def levels(self) -> list[Snapshot]:
        """The law on three meshes. The first has the lower degree, so a mean that rests on ripples does not settle."""
        span, support, points = self._span, self._support, self._bases[1].points
        walls = [end if end is OPEN else end._replace(kind=REFLECT) for end in span.ends]
        low, high = (end if abs(z) == 1 else OPEN for end, z in zip(walls, support))
        reach = np.clip(span.middle + span.half * support, *self._task.limits[0])
        base = np.linspace(reach[0], reach[1], _CELLS + 1)
        mesh = Mesh(base, np.array([0, _CELLS]), (low, high))
        cells = max(np.ptp(points.searchsorted(support)), 18 * self._task.tol ** (-1 / 6))
        first = math.ceil(math.log2(max(cells / _CELLS, 1)))
        return [self._snapshot(mesh, first + n, min(n, 1)) for n in range(3)]

    def _snapshot(self, mesh: Mesh, level: int, n: int) -> Snapshot:
        basis, means = self._bases[n], self.means[n]
        series = np.append(basis.series(means) / (2 * np.arange(len(basis.tests)) + 1), [0.0, 0.0])
        integral = np.append(0.0, series[:-2] - series[2:])
        z = self._span.scaled(np.concatenate([mesh.base[:1], mesh.faces(level), mesh.base[-1:]]))
        masses = np.diff(legendre.legval(z, legendre.legtrim(integral, 1e-17 * abs(integral).max())))
        walls = zip(self._span.ends, basis.on_ends(means))
        held = [Cloud(np.array([[end.place]]), np.array([mass])) for end, mass in walls if end.kind == ABSORB]
        # What has been absorbed is held apart, so the node on a wall has only the density beside it, as on a mirror.
        return Snapshot((mesh,), level, np.zeros(1), masses, tuple(held))


def as_series(task: Task) -> Series | None:
    """Return the solution, if the task is one for a polynomial and a few trials show that it is right."""
    field = task.field
    if len(field.axes) > 1 or field.reads_time or field.axes[0].period:
        return None
    if task.weight or len(task.start.weights) > _MOST_POINTS:
        return None
    depth = 13 - math.log(task.tol)
    for _ in range(2):
        if (span := _range(task, depth)) is None or (found := _converged(task, span)) is None:
            return None
        # The change between degrees blurs the mass that is lost.
        if found.lost <= task.tol * 1e-3 + found.change:
            return found if found.error <= task.tol else None
        depth += 3 + math.log(found.lost / task.tol * 1e3)
    return None


def _converged(task: Task, span: _Range) -> Series | None:
    values = span.coefficients(task, PROBES)
    if not (np.isfinite(values).all() and values[1].min() > 0):
        return None
    # Waves that the noise has not damped by the first time that is kept must be resolved, and so must the coefficients.
    z = span.scaled(task.start.points[0]).clip(-1, 1)
    waves = np.sqrt((4 - math.log(task.tol)) / span.coefficients(task, z)[1] / (task.times[1] - task.times[0]))
    least = max(np.max(waves * np.sqrt(1 - z * z)) + 8, degree_of(values) / 2)
    if len(sizes := _SIZES[least <= _SIZES][:_MOST_TRIALS].tolist()) < 2:
        return None
    coarse = _Course(task, span, sizes[0])
    for n, size in enumerate(sizes[1:]):
        found = Series(task, span, (coarse, coarse := _Course(task, span, size)))
        if found.change <= task.tol / 30:
            return found
        if not (found.change < task.tol * 1e3 / 20**n and coarse.rounding < task.tol):
            break
    return None


def _range(task: Task, depth: float) -> _Range | None:
    """Return the range that paths leave with a chance of about exp(-depth), if it has only plain walls and no pin."""
    axis, u = task.field.axes[0], task.start.points[0]
    low, high = _reach(task, u.min(), 0, depth), _reach(task, u.max(), 1, depth)
    if not high - low > 1e-6 * abs(low) or len(axis.pins_within(low, high)):
        return None
    first, last = (end if at == limit else OPEN for end, at, limit in zip(axis.ends, (low, high), task.limits[0]))
    if any(end.is_singular or end.is_sticky or (end.kind == EDGE and end is not OPEN) for end in (first, last)):
        return None
    return _Range((low + high) / 2, (high - low) / 2, (first, last))


def _reach(task: Task, start: float, side: int, depth: float) -> float:
    """
    Return where the least action of a path from the start comes to ``depth``, or a wall before that, or else NaN.

    In units of the noise and of the interval, that action is the largest over E of the integral of
    sqrt(drift^2 + 2 E) - drift, less E.
    """
    field, t, sign, limit = task.field, task.times[0], 2 * side - 1, task.limits[0][side]
    unit = np.sqrt(2 * field.along(0, t, [np.array(start)])[1] * (task.times[1] - t))
    u = np.clip(start + sign * unit * _OFFSETS, *task.limits[0])
    drift, D = field.along(0, t, [(u[1:] + u[:-1]) / 2])
    noise = np.sqrt(2 * D * np.ptp(task.times))
    push = sign * drift * np.ptp(task.times) / noise
    actions = np.cumsum((np.sqrt(push**2 + 2 * _ENERGIES) - push) * abs(np.diff(u)) / noise, axis=1) - _ENERGIES
    is_far = (actions.max(axis=0) > depth) | (u[1:] == limit)
    return float(u[1:][is_far.argmax()]) if is_far.any() else math.nan
