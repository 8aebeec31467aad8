"""Solve the slabs of a pilot on finer and finer meshes, until the limit of the levels is good to the tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .pilot import Pilot, Run
from .readings import Law, MeshLaw
from .slabs import OutOfTime, Slab, Task
from .snapshots import Snapshot, between

#: The most nodes of the finest level, by the number of states.
_MOST_NODES = {1: 150_000, 2: 200_000}


def error_of_limit(coarse: np.ndarray, fine: np.ndarray, change: np.ndarray) -> np.ndarray:
    """
    Return the error of a limit, from the sizes of the last two changes between levels and of that between limits.

    If the changes fall by 4, as second order has them, the limits converge much faster than they differ. At first
    order their difference is the error, and below that it is less than the error. If the changes fall faster, the
    coarsest level was too coarse to judge by, and the limit is within half the last change.
    """
    ratio = coarse / np.maximum(fine, 1e-300)
    error = change * np.where((ratio > 3.2) & (ratio < 5), 1 / 3, 1.2 / np.clip(ratio - 1, 0.2, 1))
    return np.where(ratio > 3.2, np.minimum(error, fine / 2), error)


class Evolution:
    """The last three levels of a solution, with the ``error`` of their limit, and the mass that is ``lost``."""

    def __init__(self, task: Task) -> None:
        self.task, pilot = task, Pilot(task)
        self.slabs, self.is_late = pilot.slabs, False
        self._parts = max(math.ceil((pilot.time_error / (task.tol / 3)) ** 0.25), 1)
        self._time_error = pilot.time_error / self._parts**4
        first = int(len(task.limits) == 1 and task.tol < 3e-5)  # level 2 is seldom enough for that
        known = {pilot.level: pilot.run} if self._parts == 1 else {}
        self._runs = [known.get(level) or self._run(level) for level in range(first, first + 3)]
        self.level, self.error = first + 2, math.inf
        try:
            while self._should_refine():
                self._refine()
        except OutOfTime:
            self.is_late = True

    def _should_refine(self) -> bool:
        """Work out the error, and tell whether finer meshes are needed, can be had, and are likely to help."""
        task, last = self.task, self.error
        self.lost = abs(self.at(task.times[-1])[-1].settled(task.field).lost)
        grid_error = max(self._grid_error(n, times) for n, times in self._kept_times().items())
        self.error = grid_error + self._time_error + self.lost
        is_hopeless = grid_error < self.lost / 4 or (self.level > 5 and self.error > last / 1.2)
        nodes = max(math.prod(mesh.cells * 2**self.level * self._factor for mesh in each.meshes) for each in self.slabs)
        return self.error > task.tol and not is_hopeless and nodes <= _MOST_NODES[len(task.limits)]

    @property
    def _factor(self) -> float:
        """The gain in cells to try. With two states a further level costs sevenfold, so a near miss takes less."""
        return 1.4 if len(self.task.limits) == 2 and self.error < 2.5 * self.task.tol else 2.0

    def _refine(self) -> None:
        if (factor := self._factor) == 2:
            self._runs, self.level = [*self._runs[1:], self._run(self.level + 1)], self.level + 1
            return
        finer = {mesh: mesh.finer(factor) for slab in self.slabs for mesh in slab.meshes}
        slabs = [replace(slab, meshes=tuple(map(finer.__getitem__, slab.meshes))) for slab in self.slabs]
        self._runs, self.slabs = [self._run(self.level - n, slabs) for n in (2, 1, 0)], slabs

    def _parts_at(self, level: int) -> int:
        return self._parts + max(level - 4, 0)

    def _run(self, level: int, slabs: Sequence[Slab] = ()) -> Run:
        task, run, kept = self.task, {}, set(self.task.times.tolist())
        state = None
        for n, slab in enumerate(slabs or self.slabs):
            run[n, slab.edges[0]] = start = (state or task.start).on(slab.meshes, level, task.field)
            for t, state in slab.march(task, start, self._parts_at(level)):
                if t in kept:
                    run[n, t] = state
        return run

    def _slab_at(self, t: float) -> int:
        return int(np.searchsorted([slab.edges[-1] for slab in self.slabs], t))

    def _kept_times(self) -> dict[int, list[list[Snapshot]]]:
        found: dict[int, list[list[Snapshot]]] = {}
        for t in self.task.times[1:].tolist():
            found.setdefault(self._slab_at(t), []).append(self.at(t))
        return found

    def _grid_error(self, n: int, times: Sequence[Sequence[Snapshot]]) -> float:
        """Return the largest error at some times of one slab: in all the mass or, for one state, in any cell."""
        tables = [self._on_common_cells(self.slabs[n], level) for level in zip(*times)]
        cells = tuple(range(len(self.task.limits)))
        fullest = np.maximum(abs(tables[2]).max(axis=0), 1 / len(tables[2]))
        survivals = np.array([[each.survival for each in levels] for levels in times]).T
        survivals = survivals.repeat(tables[0].shape[-1] // len(times), axis=1)

        def size(weights: tuple[float, ...]) -> np.ndarray:
            change = abs(np.tensordot(weights, tables, 1))
            whole = np.maximum(change.sum(axis=cells), abs(np.array(weights) @ survivals))
            return np.maximum(whole, change.max(axis=0) / fullest) if len(cells) == 1 else whole

        return float(error_of_limit(size((-1, 1, 0)), size((0, -1, 1)), size((1 / 3, -5 / 3, 4 / 3))).max())

    def _on_common_cells(self, slab: Slab, snapshots: Sequence[Snapshot]) -> np.ndarray:
        """Return the masses of snapshots of one level in the cells of the middle level, with the snapshots last."""
        level = snapshots[0].level
        table = np.stack([view for each in snapshots for view in self.task.views(each, each.inside())], axis=-1)
        for k, mesh in enumerate(slab.meshes):
            moved = between(np.moveaxis(table, k, 0), mesh, level, mesh.faces(self.level - 1))
            if mesh.is_ring:
                moved[0], moved[-1] = moved[0] + moved[-1], 0.0
            table = np.moveaxis(moved, 0, k)
        return table

    def at(self, t: float) -> list[Snapshot]:
        """Return the last three levels at a time, stepping on from the latest that was kept."""
        n = self._slab_at(t)
        if (n, t) in self._runs[0]:
            return [run[n, t] for run in self._runs]
        since, task = (
            max(time for m, time in self._runs[0] if m == n and time < t),
            self.task._replace(deadline=math.inf),
        )
        starts = [run[n, since] for run in self._runs]
        return [
            [*self.slabs[n].march(task, each, self._parts_at(each.level) + 1, (since, t))][-1][1] for each in starts
        ]

    def law(self, t: float) -> MeshLaw:
        """Return the law at a time after the start."""
        return MeshLaw(self.task.field, t, self.at(t))

    def resolves(self, t: float, law: Law) -> bool:
        """Tell whether the law at a time that was not kept is as good as at those that were."""
        n = self._slab_at(t)
        is_early = n == 0 and t < self.slabs[0].edges[-1]
        return not is_early and self._grid_error(n, [law.levels]) <= max(self.error, self.task.tol)
