"""Give a run quasi-random noise, and warn if the bias of its steps then outweighs its standard error."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...alerts import warn
from ...noise.sobol import SCRAMBLES
from ...simulation.engines.quasi import Quasi
from ...simulation.engines.run import Run
from ...simulation.ensembles.drawing import Drawing
from ...simulation.sampling.step_bias import proven_moves
from ...simulation.sampling.summary import Summary
from ...simulation.stepping.walker import Walker
from ..reading.request import Averaging, Request

#: A mean's move is worth a warning from so many standard errors on, unless it is below this share of the spread.
_TOO_MANY_ERRORS, _NEGLIGIBLE = 3, 1e-4

#: So many random starts and parameters are quasi-random. They come before the noise, whose coordinates they worsen.
_MOST_INPUTS = 32


def with_sampling(averaging: Averaging, run: Run) -> Run:
    """Return a run of a walker with the kind of noise that was asked for."""
    if not averaging.is_quasi:
        return run
    walker = run.process
    assert isinstance(walker, Walker)
    m = walker.sampler.m if walker.system.diffusion.places else 0
    inputs = min(run.drawing.variables, _MOST_INPUTS) if isinstance(run.drawing, Drawing) else 0
    if not (m or inputs):
        raise ValueError(
            "sampling='sobol' serves Brownian motion and random starts and parameters, but this run has none of these. "
            "Jumps and reactions are always drawn at random; leave sampling out"
        )
    return replace(run, quasi=Quasi(m, walker.method._reads_time_integral, inputs))


def scrambles_of(averaging: Averaging, paths: int) -> int | None:
    """Return the number of scrambles that so many paths fall into, if they are quasi-random."""
    return min(SCRAMBLES, paths // (1 + averaging.antithetic)) if averaging.is_quasi else None


def _rounding(run: Run, walker: Walker) -> np.ndarray:
    """Return how far rounding errors in the state move each output at the start, unless it leaps there."""
    x, t = run.x0[0], np.float64(run.grid.first_time)

    def moves(share: float) -> np.ndarray:
        points = list(x[:, None] * (1 + share * np.eye(len(x), len(x) + 1, 1)))
        outputs = walker.observe(walker.start(t, points, run.p), t, run.p)
        return np.array([np.ptp(np.asarray(output, float)) for output in outputs])

    with np.errstate(all="ignore"):
        small, large = moves(1e-13), moves(1e-7)
        return np.where(small < 1e-2 * large, small, 0.0)


def check_bias(request: Request, run: Run, summary: Summary) -> None:
    """Warn if halving the step of ``run`` moves a mean by far more than the standard error in its ``summary``."""
    assert request.averaging and isinstance(run.process, Walker)
    spread = np.sqrt(np.nan_to_num(summary.moments.variance)).max(axis=0)
    is_random = spread > 1e-12 * np.nan_to_num(abs(summary.mean)).max(axis=0)  # else no error is claimed to be small
    is_random &= spread > _rounding(run, run.process)
    bearable = np.where(is_random, np.maximum(_TOO_MANY_ERRORS * summary.stderr, _NEGLIGIBLE * spread), math.inf)
    with request.execution.workers() as workers:
        move = proven_moves(run, bearable, request.averaging.survivors_only, workers)
    if not move.any():
        return
    excess = np.nan_to_num(abs(move) / bearable)
    row, column = worst = np.unravel_index(excess.argmax(), excess.shape)
    name = "the mean" if excess.shape[1] == 1 else f"the mean at position {column}"
    when = f" at the time {run.grid.saved_times()[row]:.6g}" * (len(excess) > 1)
    order = 2 if run.process.method._is_weak and not run.process.exponential_count else 1
    halvings = max(1, math.ceil(math.log2(_TOO_MANY_ERRORS * excess[worst]) / order))
    warn(
        f"the bias of the steps outweighs the standard error: halving them moves {name}{when} by about "
        f"{move[worst]:.2g}, while stderr is {summary.stderr[worst]:.2g}. Take about steps={run.grid.count << halvings}"
        ", or call expectation with tol= in place of the steps and the paths, which bounds both errors"
    )
