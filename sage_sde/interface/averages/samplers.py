"""Open the workers and the checkpoint of a Monte Carlo request."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ...simulation.engines.run import Run
from ...simulation.sampling.checkpoint import Checkpoint
from ...simulation.sampling.monte_carlo import MonteCarlo
from ...simulation.sampling.summary import Wanted
from ...simulation.stepping.walker import Walker
from ...symbolic.equations.fingerprint import digest, model_fingerprint, observed_fingerprint
from ..checks.faults import explain
from ..reading.inputs import array_fingerprint
from ..reading.request import Averaging, Request
from .dying_out import dies_exactly


@contextmanager
def open_sampler(request: Request, averaging: Averaging, run: Run, walker: Walker) -> Iterator[MonteCarlo]:
    """Give the sampler for a planned run. The points of a sweep share one."""
    opened = partial(_opened, request, averaging, run, walker)
    if averaging.point:
        yield averaging.point.shared.sampler(averaging.point.position, opened)
    else:
        with opened() as sampler:
            yield sampler


@contextmanager
def _opened(request: Request, averaging: Averaging, run: Run, walker: Walker) -> Iterator[MonteCarlo]:
    wanted, path = Wanted(averaging.survivors_only, bool(averaging.probabilities)), averaging.checkpoint
    identity = {} if path is None else _identity(request, averaging, run, walker, wanted)
    # Levels never use the paths of an earlier version.
    is_treated = path is not None and averaging.tol is None and walker.system != request.prepared.system(walker.method)
    time = request.prepared.model.time
    cause = partial(explain, exprs=averaging.exprs, time=time, grid=run.grid, survivors_only=wanted.survivors_only)
    is_extensible = averaging.is_quasi and averaging.tol is None
    is_newly_exact = dies_exactly(run) and not averaging.is_quasi  # quasi-random paths have always died so
    opened = partial(Checkpoint, path, identity, request.seed, is_treated, is_extensible, is_newly_exact)
    with request.execution.workers() as workers, opened() as checkpoint:
        yield MonteCarlo(workers, checkpoint, wanted, cause)


def _identity(request: Request, averaging: Averaging, run: Run, walker: Walker, wanted: Wanted) -> dict[str, Any]:
    """Return that by which a checkpoint knows its run. Stored files fix the keys and how their values are made."""
    grid, method, run = run.grid, walker.method, request.inputs.as_stored(run)
    # More quasi-random paths go on from fewer. Releases that know no such paths find their number wrong, and refuse.
    sample = {
        "paths": None if averaging.is_quasi else len(run.paths),
        "antithetic": averaging.antithetic,
        **wanted._asdict(),
    }
    return {
        "model": model_fingerprint(request.prepared.declared),
        "expressions": observed_fingerprint(request.prepared.model, averaging.exprs),
        "method": digest(method.family, sorted(vars(method._table).items()) if method._table else None),
        "params": [
            None if place in run.own else value for place, value in enumerate(run.p[: walker.tuning_at].tolist())
        ],
        "adaptive": walker.tuning_at is not None or None,
        "x0": array_fingerprint(run.x0),
        "the laws and arrays": request.inputs.identity,
        "sweep": averaging.point.shared.identity if averaging.point else None,
        "derivatives": str(averaging.derivatives.names) if averaging.derivatives else None,
        "the run continued": request.start.identity,
        "grid": digest(grid.start, grid.end, grid.h, grid.count, grid.save),
        "sampling": averaging.sampling if averaging.is_quasi else None,
        "tol": averaging.tol,
        **(sample if averaging.tol is None else {}),
    }
