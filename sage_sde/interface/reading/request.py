"""The arguments of ``solve``, ``expectation`` and ``statistics``, as one checked request."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arguments import choice, flag, positive, real_array, time_interval, whole
from ...schemes.catalog import fitting_method
from ...schemes.method import Method
from ...simulation.ensembles.progress import Progress
from ...simulation.ensembles.workers import Workers
from ...simulation.grids.grid import Grid, make_grid
from ...symbolic.equations.features import EVENTS, JUMPS, PERIODS, REGION, refuse_unhandled
from ...symbolic.equations.model import Model
from ...symbolic.expressions.reading import as_expressions, is_sequence
from ...symbolic.translation.programs import Observables
from ...symbolic.tree import Expr
from .common_plan import confined_for_all
from .derivative_names import Asked
from .inputs import Inputs, read_inputs
from .preparation import Prepared
from .starts import Start, read_start
from .sweep_points import Point

_MAX_PATHS = 2**48
DEFAULT_BUDGET = 10**10

#: With no step given, ``save='all'`` keeps the ends of so many equal parts of the interval.
SAVED_PARTS = 1000


class Times(NamedTuple):
    """The arguments that make a grid, as they were typed."""

    interval: Any
    steps: Any
    dt: Any
    save: Any = "end"

    def for_model(self, model: Model) -> Times:
        """Return them with a grid of saved times, if the model takes no steps and none is given."""
        return self.or_saved_parts() if model.is_stepless else self

    def or_saved_parts(self) -> Times:
        """Return them with ``SAVED_PARTS`` if no step is given; with fewer, if doubles cannot tell so many apart."""
        if self.steps is not None or self.dt is not None:
            return self
        start, end = time_interval(self.interval)
        distinct = (end - start) / (128 * math.ulp(max(abs(start), abs(end))))
        return self._replace(steps=max(1, int(min(SAVED_PARTS, distinct))))

    def grid(self) -> Grid:
        """Return the grid, before any break is put in."""
        return make_grid(*self)


@dataclass
class Execution:
    """Where and how a run is carried out. None of this changes its result."""

    backend: str
    threads: Any
    executor: Any
    progress: bool | None
    check: bool

    def __post_init__(self) -> None:
        self.backend, self.check = choice(self.backend, "backend", ("auto", "llvm", "numpy")), flag(self.check, "check")

    @contextmanager
    def workers(self) -> Iterator[Workers]:
        """Open the threads or the executor, with their progress bar."""
        with Progress(self.progress) as progress:
            yield Workers(self.threads, self.executor, progress, self.backend)


@dataclass(frozen=True)
class Averaging:
    """What is averaged over the paths, and how. ``is_single`` says that one expression was given, and not a list."""

    exprs: list[Expr]
    antithetic: bool
    survivors_only: bool
    checkpoint: Any
    is_single: bool = False
    probabilities: tuple[float, ...] = ()
    tol: float | None = None
    budget: int = DEFAULT_BUDGET
    point: Point | None = None
    derivatives: Asked | None = None
    sampling: str = "random"

    @property
    def is_quasi(self) -> bool:
        """Whether the noise is quasi-random."""
        return self.sampling != "random"

    @classmethod
    def of_mean(
        cls, prepared: Prepared, expr: Any, antithetic: Any, survivors_only: Any, checkpoint: Any, tol: Any, budget: Any
    ) -> Averaging:
        """Read the arguments of ``expectation``."""
        if tol is None and budget is not None:
            raise ValueError("budget limits a run to a tolerance; give tol too, or leave budget out")
        return cls(
            _read_expressions(prepared, expr, "expr"),
            flag(antithetic, "antithetic"),
            flag(survivors_only, "survivors_only"),
            checkpoint,
            is_single=not is_sequence(expr),
            tol=None if tol is None else positive(tol, "tol"),
            budget=DEFAULT_BUDGET if budget is None else whole(budget, "budget"),
        )

    @classmethod
    def of_statistics(
        cls, prepared: Prepared, exprs: Any, antithetic: Any, survivors_only: Any, checkpoint: Any, quantiles: Any
    ) -> Averaging:
        """Read the arguments of ``statistics``."""
        probabilities = np.atleast_1d(real_array(() if quantiles is None else quantiles, "quantiles"))
        if probabilities.ndim != 1 or np.any((probabilities <= 0) | (probabilities >= 1)):
            raise ValueError("quantiles must be a list of probabilities between 0 and 1, such as [0.05, 0.5, 0.95]")
        return cls(
            _read_expressions(prepared, exprs, "exprs"),
            flag(antithetic, "antithetic"),
            flag(survivors_only, "survivors_only"),
            checkpoint,
            probabilities=tuple(probabilities.tolist()),
        )

    def grid(self, times: Times, paths: Any) -> Grid:
        """Return the grid of a mean; with a tolerance, the coarsest that may be used."""
        if self.tol is None:
            return times.grid()
        if paths is not None or self.antithetic or self.survivors_only:
            raise ValueError("tol chooses its own paths: it goes with none of paths, antithetic and survivors_only")
        return (times._replace(steps=1) if times.steps is None and times.dt is None else times).grid()


def _read_expressions(prepared: Prepared, value: Any, name: str) -> list[Expr]:
    exprs = as_expressions(value, name, prepared.observable)
    if not exprs:
        raise ValueError(f"{name} is empty; give an expression, or a list of them")
    return exprs


@dataclass(frozen=True, eq=False)
class Request:
    """
    What to simulate. ``x0`` has one row, or one for each path; ``start`` tells of the run that it goes on from.

    ``p`` holds the model's parameters and then those of ``observed``. ``method``, ``seed`` and ``adaptive`` are
    ``None`` if they were left out. Where ``inputs`` differ by path, ``p`` and ``x0`` are NaN; only ``plan`` sees
    numbers there.
    """

    prepared: Prepared
    start: Start
    inputs: Inputs
    grid: Grid
    paths: int
    method: Method | None
    seed: int | None
    execution: Execution
    averaging: Averaging | None
    observed: Observables | None
    adaptive: bool | None = None

    @property
    def x0(self) -> np.ndarray:
        """The starts."""
        return self.inputs.x0

    @property
    def p(self) -> np.ndarray:
        """The parameters."""
        return self.inputs.p

    @classmethod
    def read(
        cls,
        prepared: Prepared,
        x0: Any,
        grid: Grid,
        paths: Any,
        method: Any,
        params: Any,
        seed: Any,
        execution: Execution,
        averaging: Averaging | None = None,
        adaptive: Any = None,
    ) -> Request:
        """Check what the user typed. ``paths`` may be ``None`` for as many as ``x0`` has rows."""
        refuse_unhandled(prepared.model, "simulation", handled=(JUMPS, EVENTS, REGION, PERIODS))
        model, observed = prepared.model, prepared.observables(averaging.exprs) if averaging else None
        scheme = None if method is None or _is_gillespie(method, model) else fitting_method(method, prepared.structure)
        start = read_start(model, x0, grid.start)
        swept = averaging.point.values if averaging and averaging.point else {}
        inputs = read_inputs(model, start, params, (observed or model).parameters, grid.start, swept)
        if (confined := confined_for_all(prepared, inputs, (grid.start, grid.end))) is not prepared:
            prepared, observed = confined, confined.observables(averaging.exprs) if averaging else None
        seed = None if seed is None else whole(seed, "seed", least=0)
        count, adaptive = _count(paths, inputs), None if adaptive is None else flag(adaptive, "adaptive")
        return cls(prepared, start, inputs, grid, count, scheme, seed, execution, averaging, observed, adaptive)


def _is_gillespie(method: Any, model: Model) -> bool:
    is_named = isinstance(method, str) and method.lower() == "gillespie"
    if is_named and not model.is_stepless:
        raise ValueError("Gillespie's method needs a model without drift or noise; pass exact=True to from_reactions")
    return is_named


def _count(paths: Any, inputs: Inputs) -> int:
    count, x0 = inputs.rows if paths is None else whole(paths, "paths"), inputs.x0
    if len(x0) not in (1, count):
        raise ValueError(f"x0 has {len(x0)} rows, but there are {count} paths; give one row, or one a path")
    if inputs.rows not in (1, count):
        raise ValueError(
            f"the arrays in params have {inputs.rows} values, but there are {count} paths; give one a path"
        )
    if count > _MAX_PATHS:
        raise ValueError(f"paths is {count:.3g}, but can be at most {_MAX_PATHS:.3g}")
    return count
