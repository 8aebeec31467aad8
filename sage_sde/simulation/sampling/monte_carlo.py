"""Stream the statistics of a batch of paths, block by block, in memory that does not grow with the paths."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..engines.run import Run
from ..ensembles.driver import summed_block_size
from ..ensembles.workers import Workers
from .checkpoint import Checkpoint
from .summary import Fault, Summary, Wanted, summarise

#: Once a path has failed, counting goes on only up to this much work: about a second.
_WORK_TO_COUNT_FAILURES = 2**33

#: No index of a path has more bits.
_PART_BITS = 64


class NotFinite(ValueError):
    """Some paths, or the expressions on them, were infinite or NaN."""


class MonteCarlo(NamedTuple):
    """
    Where batches run, where their progress is kept, what is gathered, and what words the cause of a fault.

    Runs on the same paths that share a checkpoint, as those of a sweep do, each have a ``part`` of it.
    """

    workers: Workers
    checkpoint: Checkpoint
    wanted: Wanted = Wanted()
    explain: Callable[[Fault], str] = lambda fault: f"The first is at the time {fault.time:.6g}"
    part: int = 0

    def sample(self, *runs: Run, describe: Callable[[Summary], str] | None = None) -> Summary:
        """Return the summary of one run, or of two antithetic twins. ``describe`` words the running estimate."""
        first, progress = runs[0], self.workers.progress
        batch = range(first.paths.start + (self.part << _PART_BITS), first.paths.stop + (self.part << _PART_BITS))
        summary, steps = self.checkpoint.get(batch), len(runs) * first.grid.steps
        size = summed_block_size(first, is_sketched=self.wanted.quantiles)
        done = summary.paths // len(runs) if summary else 0
        starts = range(done, len(first.paths), size)
        progress.total += len(first.paths) * steps
        progress.done += done * steps
        blocks = (tuple(run.part(start, start + size) for run in runs) for start in starts)
        tasks = ((partial(summarise, block, self.wanted), len(block[0].paths) * steps) for block in blocks)
        with self.workers.results(tasks, len(starts), heavy=self.wanted.quantiles) as results:
            for result in results:
                self.workers.report_fallback(result.fallback)
                summary = summary.merged(result) if summary else result
                if summary.is_sound:
                    self.checkpoint.update(batch, summary)
                    progress.note = partial(describe, summary) if describe else progress.note
                elif summary.paths * first.grid.steps * first.process.cost > _WORK_TO_COUNT_FAILURES:
                    break
        assert summary is not None
        _require_sound(summary, len(runs) * len(first.paths), self.explain)
        return summary


def running_estimate(mean: np.ndarray, stderr: np.ndarray) -> str:
    """Return the first expression's last value, for the progress bar."""
    return f"{np.atleast_2d(mean)[-1, 0]:.6g} +- {np.atleast_2d(stderr)[-1, 0]:.2g}"


def _require_sound(summary: Summary, asked: int, explain: Callable[[Fault], str]) -> None:
    stopped = f" (The run was stopped there, short of its {asked:,} paths.)" * (summary.paths < asked)
    if summary.blow_ups.paths:
        raise NotFinite(f"{summary.blow_ups.describe(summary.paths)}.{stopped}")
    if summary.fault:
        raise NotFinite(
            f"an expression is infinite or NaN on {summary.not_finite:,} of {summary.paths:,} paths, so it has no "
            f"mean. {explain(summary.fault)}.{stopped}"
        )
