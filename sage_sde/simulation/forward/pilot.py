"""
Choose the slabs of a solution by trial on coarse meshes.

A slab is tried, and its meshes are then laid anew from what the trial shows, until they hold the law and resolve it.
A slab that needs too many cells or too many trials is shortened.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .meshes import OPEN, Mesh, graded
from .opening import first_guess, is_pinned
from .operators import CENTRAL, DAMPED, FITTED
from .outlines import Outline, Profile
from .slabs import Slab, Task, path_of, sweep_of
from .snapshots import Cloud, Snapshot

_LEVEL, _MOST_TRIALS, _MOST_SHORTENINGS, _MOST_STEPS = 1, 9, 24, 64

#: A mesh follows a tail to this many widths of the law, and what goes further is lost.
_FARTHEST = 1e14

#: By the number of states: the most cells of a mesh, and the most against those that the end of its slab needs.
_MOST_CELLS, _MOST_EXCESS = {1: 3000, 2: 130}, {1: 4.0, 2: 2.0}

#: The law at the times of a task and at the start of each slab, by the slab and the time.
Run = dict[tuple[int, float], Snapshot]


class Stuck(ArithmeticError):
    """No slab could be found from the time ``args[0]`` on."""


class _Trial(NamedTuple):
    slab: Slab
    snapshots: list[tuple[float, Snapshot]]
    profiles: list[Profile]


class Pilot:
    """
    Finds ``slabs``, and ``time_error``, the sum of the errors that their steps in time make.

    Its ``run`` is the solution on those slabs at its own ``level``, with whole steps.
    """

    level = _LEVEL

    def __init__(self, task: Task) -> None:
        self._task, self._count = task, len(task.limits)
        self._cut, self._step_error = task.tol * 1e-3, task.tol / 8
        self._t, self._law = float(task.times[0]), task.start
        self._state: Snapshot | None = None
        if is_pinned(task):
            raise Stuck(task.times[-1])
        length, self._outlines, self._widths = first_guess(task)
        self._step, self._growth = math.inf, np.ones(self._count)
        self.slabs: list[Slab] = []
        self.run: Run = {}
        self.time_error = 0.0
        while self._t < task.times[-1]:
            length = self._advance(length)

    def _advance(self, length: float) -> float:
        """Add a slab of at most this length, and return a length for the next."""
        for shortenings in range(_MOST_SHORTENINGS):
            end = self._end_within(length)
            if end - self._t < 1e-13 * abs(end):
                break
            if trial := self._settle(end, is_last_chance=shortenings >= 8):
                length = end - self._t if shortenings else length
                self._accept(trial)
                longest = min(3 * (self._t - self._task.times[0]), _MOST_STEPS * self._step)
                return min(length * (1.5 if shortenings else 4), longest)
            length = (end - self._t) / 3
        raise Stuck(self._t)

    def _end_within(self, length: float) -> float:
        times = self._task.times
        last = times[times.searchsorted(self._t + 1.2 * length, "right") - 1]
        return float(last if last > self._t else self._t + length)

    def _edges(self, end: float) -> np.ndarray:
        marks = np.union1d(self._task.times, self._task.timeline.breaks)
        marks = np.concatenate([[self._t], marks[(marks > self._t) & (marks < end)], [end]])
        step = min(
            self._step, (end - self._t) / (1 if self._state else math.ceil(2 - 2.5 * math.log10(self._task.tol)))
        )
        pieces = (np.linspace(a, b, math.ceil((b - a) / step - 1e-6) + 1)[:-1] for a, b in pairwise(marks))
        return np.unique(np.concatenate([marks, *pieces]))

    def _settle(self, end: float, *, is_last_chance: bool) -> _Trial | None:
        """Return a good trial up to a time, or nothing if the slab should be shorter."""
        edges = self._edges(end)
        if (found := self._motion(edges)) is None:
            return None
        motion, outlines = found
        meshes, leaks = self._meshes(outlines, motion), np.zeros((self._count, 2), int)
        for attempt in range(_MOST_TRIALS):
            if not self._is_clear(meshes, motion) or max(m.cells for m in meshes) > 8 * _MOST_CELLS[self._count]:
                return None
            slab = Slab(
                edges, meshes, tuple(self._fluxes(k, mesh, edges, motion) for k, mesh in enumerate(meshes)), motion
            )
            trial = self._try(slab)
            if trial.profiles and (better := self._better_meshes(trial, leaks, attempt)) != meshes:
                is_last = is_last_chance and attempt == _MOST_TRIALS - 1
                if not is_last and (is_last_chance or not self._is_too_long(trial, better)):
                    meshes = better
                    continue
                if not is_last:
                    return None
            # What happens long before the first time that is kept fades as the law spreads.
            error = self._error_of_steps(trial) * (
                0.2 if end - (start := self._task.times[0]) < (self._task.times[1] - start) / 3 else 1
            )
            wanted = np.diff(edges).max() * np.clip(0.8 * (self._step_error / (error + 1e-300)) ** 0.25, 0.2, 16)
            if error <= self._step_error or is_last_chance:
                self.time_error, self._step = self.time_error + error, wanted
                return trial
            self._step = min(wanted, np.diff(edges).max() / 1.5)
            if end - self._t > _MOST_STEPS * self._step * 4:
                return None
            edges = self._edges(end)
            if motion is not None and (motion := self._path(edges, motion.any(axis=(0, 1)))) is None:
                return None
        return None

    def _path(self, edges: np.ndarray, moves: np.ndarray | np.bool_) -> np.ndarray | None:
        path = path_of(self._task, self._law.thinned(24), edges, self._widths)
        return None if path is None else path * moves

    def _motion(self, edges: np.ndarray) -> tuple[np.ndarray | None, list[Outline]] | None:
        """Return the motion of the meshes, if any moves, and a guess at their outlines."""
        outlines = [self._grown(k) for k in range(self._count)]
        is_free = np.array([self._has_room(k, *each.u[[0, -1]]) for k, each in enumerate(outlines)])
        if not self._law.weights.any() or not (moves := is_free & self._is_driven(edges)).any():
            return None, outlines
        if (path := self._path(edges, moves)) is None:
            return None
        for k, (outline, sweep) in enumerate(zip(outlines, sweep_of(path))):
            low, high = outline.u[[0, -1]]
            has_room = self._has_room(k, *(np.array([low, high]) + sweep + 0.3 * (high - low) * np.array([-1, 1])))
            if not has_room and np.ptp(sweep) > high - low:
                return None
            if not has_room or np.ptp(sweep) < 1.5 * self._widths[k] * self._growth[k]:
                path[:, :, k], outlines[k] = 0.0, outline.reaching(low + sweep[0], high + sweep[1], 1.0)
        return path if path.any() else None, outlines

    def _grown(self, k: int) -> Outline:
        outline, growth = self._outlines[k], self._growth[k]
        if growth == 1 or not self._law.weights.any():
            return outline
        middle = self._law.quantiles(k, np.array(0.5))
        low, high = middle + (outline.u[[0, -1]] - middle) * growth
        return outline.reaching(low, high, 1.0 if self._task.weight else growth)

    def _is_driven(self, edges: np.ndarray) -> np.ndarray:
        """Tell the coordinates whose mean drift outweighs both their noise and the spread of their drift."""
        times = edges[:-1] + np.diff(edges) / 2
        u, is_driven = self._law.thinned(24).points, []
        for k, width in enumerate(self._widths * self._growth):
            drift, D = self._task.field.along(k, times[:, None], u)
            speed = abs(drift.mean(axis=1))
            is_strong = speed > 2 * D.mean(axis=1) / width + drift.std(axis=1) / 2
            is_driven.append(is_strong.any() and speed @ np.diff(edges) > 1.5 * width)
        return np.array(is_driven)

    def _has_room(self, k: int, low: float, high: float) -> bool:
        """Tell whether a range meets no wall and no pin. A ring has room to turn while the law travels around it."""
        axis, limits = self._task.field.axes[k], self._task.limits[k]
        if self._is_ring(k):
            return not axis.pins and self._travels(k)
        return bool(limits[0] < low and high < limits[1] and not len(axis.pins_within(low, high)))

    def _is_ring(self, k: int) -> bool:
        return self._state is not None and self._state.meshes[k].is_ring

    def _travels(self, k: int) -> bool:
        """Tell whether the law on a ring is much more uneven than the coefficients, which would stand still."""
        assert self._state
        u, ring = list(self._law.thinned(1).points), self._state.nodes()[k].ravel()
        masses = np.moveaxis(self._state.masses, k, 0).reshape(len(ring), -1).sum(axis=1)
        u[k], density = ring, (masses / np.gradient(ring))[1:-1]
        coefficients = self._task.field.along(k, self._t, u)
        unevenness = max(np.nan_to_num(np.ptp(each) / abs(each).mean()) for each in coefficients)
        return bool(np.ptp(density) > 10 * max(unevenness, self._task.tol) * density.mean())

    def _is_clear(self, meshes: tuple[Mesh, ...], motion: np.ndarray | None) -> bool:
        if motion is None:
            return True
        pairs = enumerate(zip(meshes, sweep_of(motion)))
        return all(
            not sweep.any()
            or (not self._task.field.axes[k].pins if mesh.is_ring else self._has_room(k, *(mesh.base[[0, -1]] + sweep)))
            for k, (mesh, sweep) in pairs
        )

    def _meshes(self, outlines: list[Outline], motion: np.ndarray | None) -> tuple[Mesh, ...]:
        """Return meshes for the outlines. Those of the last slab are kept if the law has come to rest."""
        state, meshes = self._state, []
        for k, outline in enumerate(outlines):
            old = state.meshes[k] if state and not state.shift[k] else None
            rests = old and outline is self._outlines[k] and old.cells < 1.3 * outline.cells + 12
            meshes.append(old if old and rests else outline.mesh(self._task, k, is_ring=self._is_ring(k)))
        return tuple(meshes)

    def _fluxes(self, k: int, mesh: Mesh, edges: np.ndarray, motion: np.ndarray | None) -> str:
        """Choose a chain at a singular wall, and for one state if that adds little noise. Damp where noise is weak."""
        if any(end.is_singular for end in mesh.ends) or not self._law.weights.any():
            return FITTED
        u, weights = self._law.points, self._law.weights / self._law.weights.sum()
        moves, times = motion is not None and motion[:, :, k].any(), (edges[1:] + edges[:-1]) / 2
        drift, D = self._task.field.along(k, times[:, None], self._law.thinned(8).points)
        strengths = abs(drift - moves * drift.mean(axis=1, keepdims=True)).mean(axis=1) / D.mean(axis=1)
        drift, D = self._task.field.along(k, times[strengths.argmax()], u)
        drift = drift - moves * np.nansum(drift * weights)
        carried = abs(drift) * np.interp(u[k], mesh.faces(0), np.diff(mesh.base))
        if self._count == 2:
            return CENTRAL if self._state and weights @ (carried >= 3 * D) < 0.1 else DAMPED
        return FITTED if weights @ (carried >= D) < 0.3 and weights @ (carried > 4 * D) < self._task.tol else DAMPED

    def _start_on(self, slab: Slab, level: int) -> Snapshot:
        return (self._state or self._task.start).on(slab.meshes, level, self._task.field)

    def _try(self, slab: Slab) -> _Trial:
        start = self._start_on(slab, _LEVEL)
        snapshots = [(self._t, start), *slab.march(self._task, start, 1)]
        if not np.isfinite(snapshots[-1][1].masses).all():
            raise Stuck(self._t)
        if abs(start.inside()).sum() < self._cut:  # nothing is left to resolve
            return _Trial(slab, snapshots, [])
        shown = snapshots[len(snapshots) // 2 :] if self._state is None else snapshots
        shown = shown[:: -max(len(shown) // (12 // self._count), 1)][::-1]
        shown = shown if self._state is None else [snapshots[0], *shown]
        return _Trial(slab, snapshots, [Profile(self._task, k, shown, self._cut) for k in range(self._count)])

    def _leaks(self, trial: _Trial, k: int) -> list[float]:
        """Return the mass that each open end of a mesh has lost, or has cut off at the start."""
        last = trial.snapshots[-1][1]
        views = [np.moveaxis(view, k, 0) for view in self._task.views(last, last.masses)]
        if self._state and last.meshes == self._state.meshes and not self._state.shift.any():
            views = [np.moveaxis(view, k, 0) for view in self._task.views(last, last.masses - self._state.masses)]
        ends = enumerate(last.meshes[k].ends)
        return [max(abs(view[-side].sum()) for view in views) * (end is OPEN) for side, end in ends]

    def _better_meshes(self, trial: _Trial, leaks: np.ndarray, attempt: int) -> tuple[Mesh, ...]:
        """Return the meshes of a trial, with new ones for those that leak, or are too coarse or far too fine."""
        meshes = []
        for k, (mesh, profile) in enumerate(zip(trial.slab.meshes, trial.profiles)):
            outline, ends = profile.outline(), list(mesh.base[[0, -1]])
            core = np.array(profile.reach(0.1))
            wanted = list(profile.reach(self._depth(k, trial.slab)))
            is_leaking = False
            for side, leak in enumerate(self._leaks(trial, k)):
                distance = ends[side] - core.mean()
                if leak > self._cut and abs(distance) < _FARTHEST * self._widths[k]:
                    wanted[side] = ends[side] + distance * (0.5 if leak < 1e3 * self._cut else 1.2) * 2.0 ** (
                        leaks[k, side] ** 2
                    )
                    wanted[side] = self._finite_up_to(k, ends[side], wanted[side], trial.snapshots[-1])
                    is_leaking |= wanted[side] != ends[side]
                    leaks[k, side] += 1
                    if self._task.weight and leak > 0.01 and (leaks[k, side] > 4 or wanted[side] == ends[side]):
                        raise Stuck(self._t)  # the weighted tail does not fall, however far it is followed
                elif leaks[k, side] or mesh.is_ring:
                    wanted[side] = ends[side]
            better = outline.reaching(
                wanted[0], wanted[1], (1.0 if self._task.weight else 1.5) if leaks[k].max() < 2 else math.inf
            )
            if not self._task.weight and better.cells > 3 * outline.cells:  # the law ends in a cliff, not a tail
                better = outline.reaching(wanted[0], wanted[1])
            spacing = np.interp(mesh.faces(0), outline.u, graded(*outline))
            is_coarse = (np.diff(mesh.base) > (1.6 + 0.2 * attempt) * spacing).any() and mesh.cells < _MOST_CELLS[
                self._count
            ]
            is_wasteful = attempt < 2 and mesh.cells > (3.5 - self._count) * better.cells + 8 * len(mesh.cuts)
            is_good = not (is_leaking or is_coarse or is_wasteful)
            meshes.append(mesh if is_good else better.mesh(self._task, k, is_ring=mesh.is_ring))
        return tuple(meshes)

    def _finite_up_to(self, k: int, start: float, end: float, last: tuple[float, Snapshot]) -> float:
        """Return how far a mesh can go from ``start`` towards ``end`` before a coefficient overflows."""
        u = list(self._law.thinned(1).points)
        u[k] = start + (end - start) * np.append(0.0, np.geomspace(1e-3, 1, 40))
        places = [each + (last[1].shift[n] if n == k else 0.0) for n, each in enumerate(u)]
        places[k] = places[k].clip(*self._task.limits[k])
        is_finite = np.logical_and.accumulate(np.abs(self._task.field.along(k, last[0], places)).sum(axis=0) < 1e250)
        side = int(end > start)
        is_wall = (places[k] == self._task.limits[k][side]) & np.isfinite(self._task.field.axes[k].ends[side].place)
        return end if is_finite.all() or is_wall[is_finite.sum()] else float(u[k][max(is_finite.sum() - 1, 0)])

    def _depth(self, k: int, slab: Slab) -> float:
        """Return the tail to keep. An open end drains it again in each time of relaxation."""
        D = self._task.field.along(k, slab.edges[[0, -1]].mean(), self._law.thinned(8).points)[1].mean()
        return self._cut / (10 + 100 * np.nan_to_num(D * np.ptp(slab.edges) / (self._widths[k] * self._growth[k]) ** 2))

    def _is_too_long(self, trial: _Trial, meshes: tuple[Mesh, ...]) -> bool:
        if self._state is None:
            return max(mesh.cells for mesh in meshes) > _MOST_CELLS[self._count]
        needs = (
            max(each.outline(only_last=True).cells, old.cells) for each, old in zip(trial.profiles, self._outlines)
        )
        return any(new.cells > _MOST_EXCESS[self._count] * need + 8 * len(new.cuts) for new, need in zip(meshes, needs))

    def _error_of_steps(self, trial: _Trial) -> float:
        """Return the largest change that halving the steps makes, at the times that are kept."""
        slab, task = trial.slab, self._task
        start = self._start_on(slab, _LEVEL if self._count == 1 else 0)
        whole = trial.snapshots[1:] if start.level == _LEVEL else slab.march(task, start, 1)
        kept = {*task.times.tolist(), slab.edges[-1]}
        return max(
            float(abs(view).sum())
            for (t, first), (_, second) in zip(whole, slab.march(task, start, 2))
            if t in kept
            for view in task.views(second, first.masses - second.masses)
        )

    def _accept(self, trial: _Trial) -> None:
        kept = {self._t, *self._task.times.tolist()}
        self.run |= {(len(self.slabs), t): state for t, state in trial.snapshots if t in kept}
        self.slabs.append(trial.slab)
        is_first, (self._t, self._state) = self._state is None, trial.snapshots[-1]
        state, self._law = self._state, self._state.cloud()
        for k, mesh in enumerate(state.meshes):
            if not trial.profiles or self._law.weights.sum() < self._cut:
                self._outlines[k], self._growth[k] = Outline(mesh.faces(0) + state.shift[k], np.diff(mesh.base)), 1.0
                self._law = Cloud(self._law.points, 0 * self._law.weights)
                continue
            width = max(np.ptp(self._law.quantiles(k, np.array([0.07, 0.93]))) / 3, np.diff(mesh.base).min() / 2)
            growth = 2.0 if is_first and len(self._task.start.weights) == 1 else width / self._widths[k]
            self._widths[k], self._growth[k] = width, min(growth, 8.0) if growth > 1.15 else 1.0
            profile = Profile(self._task, k, trial.snapshots[-1:], self._cut)
            reach = mesh.base[[0, -1]] if mesh.is_ring else profile.reach(self._depth(k, trial.slab))
            u, spacing = profile.outline().reaching(*reach)
            self._outlines[k] = Outline(u + state.shift[k], spacing)
        self._step *= 3 if is_first else self._growth.max()  # a law that spreads changes ever more slowly
