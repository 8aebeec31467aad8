"""Give several multilevel estimates the same levels and paths, so that under one seed they share all their noise."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .ladder import Ladder


class Allocation(NamedTuple):
    """The steps of the coarsest level, and the paths of each level from there on."""

    steps: int
    paths: tuple[int, ...]

    @classmethod
    def covering(cls, allocations: Sequence[Allocation]) -> Allocation:
        """Return the least allocation that is as fine as each of ``allocations``, and has as many paths."""
        steps = max(allocation.steps for allocation in allocations)
        differences = [allocation.paths[(steps // allocation.steps).bit_length() :] for allocation in allocations]
        finer = (max(own[n] for own in differences if n < len(own)) for n in range(max(map(len, differences))))
        return cls(steps, (max(allocation.paths[0] for allocation in allocations), *finer))

    @classmethod
    def of(cls, levels: Iterable[Any]) -> Allocation:
        """Return the allocation of levels that have ``steps`` and ``paths``."""
        steps, paths = zip(*((level.steps, level.paths) for level in levels))
        return cls(steps[0], paths)

    @property
    def cost(self) -> int:
        """Roughly, its path-steps."""
        return sum(2 * (self.steps << n) * paths for n, paths in enumerate(self.paths))

    def impose_on(self, ladder: Ladder) -> bool:
        """Ask ``ladder`` for what it lacks of this allocation, and tell whether it lacks anything."""
        coarsest = ladder.levels[0]
        if halvings := max(0, (self.steps // coarsest.steps).bit_length() - 1):
            ladder.start_at(coarsest.halvings + halvings)
        while len(ladder.levels) < len(self.paths):
            ladder.add_level()
        for level, paths in zip(ladder.levels, self.paths):
            level.wanted = max(level.paths, paths)
        return any(level.wanted > level.paths for level in ladder.levels)
