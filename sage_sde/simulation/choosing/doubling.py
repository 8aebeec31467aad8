"""The paths of a run in steps twice as long, on the same noise. That is a cheap way to find those that err most."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...codegen.graph import Value
from ...noise.samplers import joined
from ...noise.streams import Draws
from ...schemes.contract import Clock, Vector
from ..engines.run import Run, Wrapper
from ..levels.coupling import _HalfDraws
from ..stepping.move import Exponentials
from ..stepping.walker import Walker
from .ways import has_levy_areas


def is_cheaper_doubled(run: Run) -> bool:
    """Areas cost the same however they are joined, and longer implicit steps take more iterations."""
    assert isinstance(run.process, Walker)
    return run.process.tuning_at is None and not (has_levy_areas(run) or run.process.method._is_implicit)


def doubled(run: Run) -> Run | None:
    """Return the run in double steps, or ``None`` if those would pass over a saved time or a break."""
    assert isinstance(run.process, Walker)
    grid = run.grid
    if not grid.is_uniform or grid.count % 2 or (grid.saved_indices() % 2).any():
        return None
    coarser = replace(grid.with_steps(grid.count // 2), save=tuple(grid.saved_times().tolist()))
    return replace(run, process=_InDoubles(run.process), grid=coarser) if coarser.is_uniform else None


@dataclass(frozen=True)
class Retracing(Wrapper):
    """The base of a ``Process`` that follows the paths of a walker in other steps."""

    process: Walker

    @property
    def walker(self) -> Walker:
        """The process, by the name under which ``require_hope`` looks for it."""
        return self.process


@dataclass(frozen=True)
class _InDoubles(Retracing):
    """Each step takes the random numbers of two steps of the walker."""

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        halves = (self.walker.sampler.increments(_HalfDraws(draws, n), own) for n, own in enumerate(clock.halves()))
        return self.walker.advance(list(registers), clock, joined(*halves), Exponentials(lambda _: ()), p)
