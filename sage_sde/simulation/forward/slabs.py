"""A stretch of time on which the meshes keep their shape. They may move as a whole, to follow a strong drift."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .chains import DIAGONAL, STAGE_SHARES, Solver, stepped, stepped_steadily
from .field import Field
from .meshes import OPEN, Mesh
from .operators import Operator, Stage
from .snapshots import Cloud, Function, Snapshot
from .timeline import Timeline

#: The motion of a mesh in a step is a polynomial, whose slope is right at these shares of the step.
_POWERS = np.arange(8)
_SHARES = (1 + np.polynomial.legendre.leggauss(_POWERS[-1])[0]) / 2
_FIT = np.linalg.inv(_POWERS[1:] * _SHARES[:, None] ** _POWERS[:-1])
_INTEGRAL = _SHARES[:, None] ** _POWERS[1:] @ _FIT
_MOST_ITERATIONS = 20

_MANY_RETURNS = 1e4


class OutOfTime(Exception):
    """The deadline has passed."""


class Task(NamedTuple):
    """
    What is to be solved. ``start`` is in the coordinates, and ``limits`` holds the range that each may take.

    With a ``weight``, the law is wanted to the same accuracy when it is multiplied by that, as for a mean.
    """

    field: Field
    start: Cloud
    limits: tuple[tuple[float, float], ...]
    times: np.ndarray
    timeline: Timeline
    tol: float
    deadline: float
    weight: Function | None = None

    def views(self, snapshot: Snapshot, masses: np.ndarray) -> list[np.ndarray]:
        """Return masses on the nodes of a snapshot as they are, and with the weight if there is one."""
        if self.weight is None:
            return [masses]
        weights = np.nan_to_num(self.weight(self.field.states(snapshot.nodes())), posinf=0.0)
        weighted = masses * weights / max(1.0, abs(snapshot.inside() * weights).sum())
        for k, mesh in enumerate(snapshot.meshes):
            for side in (side for side in (0, 1) if mesh.ends[side] is OPEN):
                if (lost := weighted[snapshot.line(k, side)]).any():
                    lost *= self._lingering(snapshot, k, side)
        return [masses, weighted]

    def _lingering(self, snapshot: Snapshot, k: int, side: int) -> np.ndarray:
        """Return the share of its weight that mass keeps beyond an open end. Paths that return at once keep little."""
        u = [each[snapshot.line(k, side)] if n == k else each for n, each in enumerate(snapshot.nodes())]
        drift, D = self.field.along(k, self.times[-1], u)
        returns = np.maximum((1 - 2 * side) * drift, 0.0) * (abs(drift) / D) * np.ptp(self.times)
        return np.where((D > 0) & (returns > _MANY_RETURNS), _MANY_RETURNS / returns, 1.0)


@dataclass(frozen=True, eq=False)
class Slab:
    """
    ``edges`` are the times of the steps. ``motion`` gives the shift of each mesh in each step, if they move, as the
    coefficients of a polynomial in the share of the step.
    """

    edges: np.ndarray
    meshes: tuple[Mesh, ...]
    fluxes: tuple[str, ...]
    motion: np.ndarray | None = None

    def _stages(self, n: np.ndarray, t: np.ndarray) -> Stage:
        """Return the stages at some times, given the step that each belongs to."""
        if self.motion is None:
            return Stage(t, *np.zeros((2, len(self.meshes), len(t))))
        length = np.diff(self.edges)[n]
        powers = ((t - self.edges[n]) / length)[:, None] ** _POWERS
        velocity = np.einsum("sp,spk->ks", _POWERS[1:] * powers[:, :-1], self.motion[n, 1:]) / length
        return Stage(t, np.einsum("sp,spk->ks", powers, self.motion[n]), velocity)

    def march(
        self, task: Task, snapshot: Snapshot, parts: int, span: tuple[float, float] | None = None
    ) -> Iterator[tuple[float, Snapshot]]:
        """Yield the law at the end of each step, which is taken in some ``parts``, for the whole slab or a ``span``."""
        edges = self.edges if span is None else self.edges.clip(*span)
        n = np.flatnonzero(np.diff(edges))
        operator = Operator(task.field, self.meshes, snapshot.level, self.fluxes, task.tol * 1e-3)
        steps = np.repeat(np.diff(edges)[n] / parts, parts)
        if is_steady := self.motion is None and not task.field.reads_time:
            solvers = _kept(operator, self._stages(n[:1], edges[:1]), DIAGONAL * steps)
        else:
            starts = np.repeat(edges[n], parts) + np.tile(np.arange(parts), len(n)) * steps
            times = task.timeline.within(starts[:, None], steps[:, None], STAGE_SHARES)
            stages = self._stages(np.repeat(n, parts * len(STAGE_SHARES)), times.ravel())
            solvers = operator.solvers(stages, DIAGONAL * np.repeat(steps, len(STAGE_SHARES)))
        masses = snapshot.masses.ravel()
        for end, shift in zip(edges[n + 1].tolist(), self._stages(n, edges[n + 1]).shift.T):
            for _ in range(parts):
                if time.monotonic() > task.deadline:
                    raise OutOfTime
                masses = (
                    stepped_steadily(masses, next(solvers)) if is_steady else stepped(masses, lambda _: next(solvers))
                )
            table = masses.reshape(snapshot.masses.shape)
            yield (
                end,
                Snapshot(self.meshes, snapshot.level, shift, table, snapshot.held, snapshot.lost, operator.sticks),
            )


def _kept(operator: Operator, stage: Stage, steps: np.ndarray) -> Iterator[Solver]:
    """Yield the solver of each step for an operator that never changes. Equal steps share one."""
    last = math.nan
    for step in steps.tolist():
        if not math.isclose(step, last, rel_tol=1e-9):
            last, solver = step, next(operator.solvers(stage, np.array([step])))
        yield solver


def path_of(task: Task, cloud: Cloud, edges: np.ndarray, widths: np.ndarray) -> np.ndarray | None:
    """
    Return the motion of a cloud that its mean drift carries along, unless that runs off within the ``edges``.

    It is found by Gauss's collocation. The dense output of an ODE solver ripples, and the steps would have to follow.
    """
    motion, shift = [], np.zeros(len(widths))
    for start, step in zip(edges, np.diff(edges)):
        slopes = _collocated(partial(_mean_drift, task, cloud, start + step * _SHARES), shift, step, widths)
        if slopes is None:
            return None
        motion.append(np.vstack([shift, _FIT @ slopes]))
        shift = motion[-1].sum(axis=0)
    return np.array(motion)


def _mean_drift(task: Task, cloud: Cloud, times: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    u = [np.clip(each + shift[:, None], *ends) for each, shift, ends in zip(cloud.points, shifts.T, task.limits)]
    return np.array([task.field.along(k, times[:, None], u)[0] @ cloud.weights for k in range(len(u))]).T


def _collocated(
    velocity: Callable[[np.ndarray], np.ndarray], shift: np.ndarray, step: float, widths: np.ndarray
) -> np.ndarray | None:
    """Return the step times the velocity at each share of it, by Newton's method in units of the widths."""
    slopes = np.zeros((len(_SHARES), len(widths)))
    for iteration in range(_MOST_ITERATIONS):
        shifts = shift + _INTEGRAL @ slopes
        wanted = step * velocity(shifts)
        if iteration % 3 == 0:
            changes = np.stack([step * velocity(shifts + nudge) - wanted for nudge in np.diag(widths)], axis=-1)
            matrix = np.einsum("ikl,ij->ikjl", changes / widths[:, None], _INTEGRAL).reshape(slopes.size, -1)
            if not np.isfinite(matrix).all():
                return None
            inverse = np.linalg.pinv(np.eye(slopes.size) - matrix)
        change = (inverse @ ((wanted - slopes) / widths).ravel()).reshape(slopes.shape) * widths
        slopes += change
        if (abs(change) < 1e-7 * widths + 1e-13 * abs(shifts)).all():
            return slopes
    return None


def sweep_of(motion: np.ndarray) -> np.ndarray:
    """Return the least and the greatest shift of each mesh."""
    shifts = (np.linspace(0, 1, 9)[:, None] ** _POWERS) @ motion
    return np.array([shifts.min(axis=(0, 1)), shifts.max(axis=(0, 1))]).T
