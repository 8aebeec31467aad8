"""One combination of the swept values, and what it shares with the others."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from typing import NamedTuple

from ...simulation.levels.allocation import Allocation
from ...simulation.sampling.monte_carlo import MonteCarlo


class Shared(ExitStack):
    """The workers, the checkpoint and the seed of a sweep. ``identity`` tells its keys and values."""

    def __init__(self, identity: str) -> None:
        super().__init__()
        self.identity = identity
        self._sampler: MonteCarlo | None = None

    def sampler(self, index: int, opened: Callable[[], AbstractContextManager[MonteCarlo]]) -> MonteCarlo:
        """Return the sampler of a point. The first one opens it, and it stays open until the sweep ends."""
        self._sampler = self._sampler or self.enter_context(opened())
        return self._sampler._replace(part=index)


class Point(NamedTuple):
    """``values`` are by name, for parameters and starts. ``allocation`` is the least that a run to ``tol`` takes."""

    position: int
    values: Mapping[str, float]
    shared: Shared
    allocation: Allocation | None = None
