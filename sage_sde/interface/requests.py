"""Carry out a Monte Carlo request, on one grid or on many levels."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..noise.samplers import BrownianSampler
from ..schemes.catalog import fitting_method, methods
from ..schemes.method import Method
from ..simulation.checkpoint import Checkpoint
from ..simulation.coupling import Coupled
from ..simulation.driver import ready
from ..simulation.grid import Grid
from ..simulation.memory import require_memory
from ..simulation.monte_carlo import MonteCarlo, running_estimate
from ..simulation.multilevel import Multilevel, Outcome
from ..simulation.progress import Progress
from ..simulation.quantiles import sketch_size
from ..simulation.run import Run
from ..simulation.summary import Summary, Wanted
from ..simulation.walker import Walker
from ..simulation.workers import Workers
from ..symbolic.fingerprint import digest, expressions_fingerprint, model_fingerprint
from ..symbolic.tree import Expr
from .simulating import Simulating

#: Arrays of a block's size, or a sketch's, that are alive at one time; roughly.
_COPIES = 16


@dataclass
class Request:
    """The arguments that ``expectation`` and ``statistics`` share, as the user typed them."""

    equation: Simulating
    exprs: list[Expr]
    x0: Any
    method: Any
    params: Any
    seed: Any
    backend: Any
    threads: Any
    executor: Any
    checkpoint: Any
    progress: Any

    def on_one_grid(self, grid: Grid, paths: Any, wanted: Wanted, antithetic: bool) -> tuple[Summary, Method, int]:
        """Return the summary, the method and the seed."""
        method = fitting_method(self.method or "RI5", self.equation._structure)
        translated = self.equation._observables(self.exprs)
        allow_lattice = translated.is_polynomial and not wanted.quantiles
        walker = self._walker(method, self.equation._sampler(method, allow_lattice=allow_lattice))
        run = self.equation._run(walker, grid, self.x0, paths, self.params, translated.parameters, 0)
        if len(run.paths) < 2:
            raise ValueError("a standard error needs at least 2 paths: give paths=, such as paths=10^5")
        columns = grid.saved_count * walker.outputs
        rows = _COPIES * (sketch_size(columns) if wanted.quantiles else 16)
        require_memory((columns, rows), "the statistics", "Save fewer times, with a list as save.")
        twins = _antithetic_twins(run, walker) if antithetic else [run]
        options = {"paths": len(run.paths), "antithetic": antithetic, **wanted._asdict()}
        with self._sampler(run, method, wanted, options) as sampler:
            runs = [ready(replace(twin, seed=sampler.checkpoint.seed), self.backend) for twin in twins]
            summary = sampler.sample(*runs, describe=lambda so_far: running_estimate(so_far.mean, so_far.stderr))
        return summary, method, runs[0].seed

    def on_levels(self, coarsest: Grid, tol: float, budget: int) -> tuple[Outcome, Method, int]:
        """Return the multilevel estimate, the method and the seed."""
        structure, noise = self.equation._structure, BrownianSampler(self.equation._translation.system.m)
        is_watched = self._walker(methods["SRK2Wm"], noise).track_count > 0
        method = fitting_method(self.method or ("SRK2Wm" if is_watched else None), structure)
        if method._is_weak:
            raise ValueError(
                f"tol couples paths on the same Brownian motion, which the weak method {method.name} does not "
                "follow; leave method out, or give steps and paths in place of tol"
            )
        walker = self._walker(method, noise)
        translated = self.equation._observables(self.exprs)
        run = self.equation._run(walker, coarsest, self.x0, None, self.params, translated.parameters, 0)
        if len(run.x0) > 1:
            raise ValueError("with tol the number of paths is not known ahead, so x0 must be a single point")
        coupled = Coupled(walker, swapped=method._reads_areas and not structure.commutative and not is_watched)
        with self._sampler(run, method, Wanted(), {"tol": tol}) as sampler:
            run = replace(run, seed=sampler.checkpoint.seed)
            prepared = partial(ready, backend=self.backend)
            has_jumps = translated.has_jumps or any(wall.kind == "absorb" for wall in walker.system.walls)
            outcome = Multilevel(
                sampler, run, coupled, prepared, tol=tol, budget=budget, has_jumps=has_jumps
            ).estimate()
        return outcome, method, run.seed

    def _walker(self, method: Method, sampler: Any) -> Walker:
        translated = self.equation._observables(self.exprs)
        return Walker(self.equation._system(method), method, sampler, translated.functionals, translated.program)

    @contextmanager
    def _sampler(self, run: Run, method: Method, wanted: Wanted, options: dict[str, Any]) -> Iterator[MonteCarlo]:
        identity = {} if self.checkpoint is None else self._identity(run, method) | {"tol": None} | options
        with Progress(self.progress) as progress:
            workers = Workers(self.threads, self.executor, progress)
            with Checkpoint(self.checkpoint, identity, self.seed) as checkpoint:
                yield MonteCarlo(workers, checkpoint, wanted)

    def _identity(self, run: Run, method: Method) -> dict[str, Any]:
        grid = run.grid
        return {
            "model": model_fingerprint(self.equation._model),
            "expressions": expressions_fingerprint(self.exprs),
            "method": digest(method.family, sorted(vars(method._table).items()) if method._table else None),
            "params": run.p.tolist(),
            "x0": hashlib.sha256(np.ascontiguousarray(run.x0, "<f8").data).hexdigest(),
            "grid": digest(grid.start, grid.end, grid.h, grid.count, grid.save),
        }


def _antithetic_twins(run: Run, walker: Walker) -> list[Run]:
    if len(run.paths) % 2 or len(run.paths) < 4 or len(run.x0) > 1:
        raise ValueError("antithetic paths come in pairs: give an even number of paths, at least 4, and a single x0")
    half = run.part(0, len(run.paths) // 2)
    return [half, replace(half, process=replace(walker, antithetic=True))]
