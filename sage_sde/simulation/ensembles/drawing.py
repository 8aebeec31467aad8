"""Draw the starts and the parameters of a block of paths, each path from its own streams."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from ...codegen.arithmetic import Lazy, to_bits
from ...codegen.graph import Value
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...noise import sobol
from ...noise.keyed import subkey, uniform
from ...noise.streams import INPUT_KEYS, INPUT_RANKS, SOBOL_INPUTS, Draws, Numbers
from ...schemes.contract import Clock, Vector
from ..engines.run import Run
from ..grids.grid import make_grid
from ..stepping.boundaries import gap
from ..stepping.system import BoundSystem, System
from .driver import simulate_block
from .memory import require_memory
from .region_checks import require_in_region

#: Takes probabilities to the values of a law. It must pickle, and hold nothing of Sage's.
Quantile = Callable[[np.ndarray], np.ndarray]

_ONE_STEP = make_grid((0, 1), 1, None, "end")
_BLOCK = 2**14


@dataclass(frozen=True)
class _Evaluation:
    """A ``Process`` whose one step evaluates a program of the parameters and of words, the first few ``given``."""

    program: Program
    given: int

    @property
    def outputs(self) -> int:
        return len(self.program.outputs)

    @property
    def cost(self) -> int:
        return len(self.program.instructions)

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        return [0.0] * self.outputs

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        key, given = draws.take(INPUT_KEYS, 1), draws.take(SOBOL_INPUTS, self.given)
        words = Lazy(lambda n: to_bits(given[n]) if n < self.given else subkey(key[0], n))
        return evaluate(self.program, p=p, key=words)

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        return list(registers)

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        return math.inf, math.inf


@dataclass(frozen=True, eq=False)
class Drawing:
    """
    The parameters at the keys of ``quantiles`` are drawn first. Then ``program`` gives those at ``places``, and the
    ``states``. ``labels`` words each of these, in that order, for a user.

    The starts must lie within the walls of ``system``, whose states have the ``names``.
    """

    quantiles: Mapping[int, Quantile]
    program: Program
    places: tuple[int, ...]
    states: tuple[int, ...]
    labels: tuple[str, ...]
    system: System | None = None
    names: Sequence[str] = field(default=())

    @property
    def variables(self) -> int:
        """The number of random variables."""
        return len(self.quantiles) + max(self.program.reads("key"), default=-1) + 1

    def __call__(self, run: Run) -> Run:
        """Return ``run`` with a value for each path in place of what was to be drawn."""
        count = min(self.variables, run.quasi.inputs if run.quasi else 0)  # so many are quasi-random
        words = sobol.words(run.seed, range(count), run.paths) if count else np.empty((0, len(run.paths)), np.uint64)
        run = replace(run, own={**run.own, **self._by_quantiles(run, words[: len(self.quantiles)])}, drawing=None)
        columns = self._by_program(run, words[len(self.quantiles) :])
        for label, column in zip(self.labels, [*(run.own[place] for place in self.quantiles), *columns]):
            if not np.isfinite(column).all():
                raise ValueError(
                    f"{label} has no finite value on some paths. Look for an argument of a law that is out of range, "
                    "a division by zero, or a root or logarithm of a negative number"
                )
        run = replace(run, own={**run.own, **dict(zip(self.places, columns))})
        if self.states:
            x0 = np.broadcast_to(run.x0, (len(run.paths), run.x0.shape[1])).copy()
            x0[:, self.states] = columns[len(self.places) :].T
            run = replace(run, x0=x0)
        if self.system:
            require_inside(run, self.system, self.names)
        return run

    def _by_quantiles(self, run: Run, words: np.ndarray) -> dict[int, np.ndarray]:
        if not self.quantiles:
            return {}
        random = Numbers(run.seed, INPUT_RANKS, run.paths).take(len(self.quantiles))
        ranks = uniform(np.vstack([words, random[len(words) :]])) + 2.0**-53
        return {place: np.asarray(own(row), float) for (place, own), row in zip(self.quantiles.items(), ranks)}

    def _by_program(self, run: Run, words: np.ndarray) -> np.ndarray:
        if not self.program.outputs:
            return np.empty((0, len(run.paths)))
        own = {place: run.own[place] for place in sorted(self.program.reads("p")) if place in run.own}
        process, given = _Evaluation(self.program, len(words)), {SOBOL_INPUTS: words.T.copy().view(float)}
        draws = Run(process, _ONE_STEP, run.p, np.zeros((1, 1)), run.seed, run.paths, run.backend, given=given)
        result = simulate_block(replace(draws, one_by_one=run.one_by_one, own=own), None, lambda _: None)
        return np.ascontiguousarray(result.values[:, 0].T)


def drawn_in_blocks(run: Run) -> Run:
    """Return ``run`` drawn, with little memory beside the result."""
    if run.drawing is None:
        return run
    require_memory((len(run.paths), run.x0.shape[1] + len(run.own)), "the starts and parameters", "Take fewer paths.")
    blocks = [run.part(first, first + _BLOCK).drawn() for first in range(0, len(run.paths), _BLOCK)]
    own = {place: np.concatenate([block.own[place] for block in blocks]) for place in run.own}
    x0 = np.concatenate([block.x0 for block in blocks]) if np.isnan(run.x0[0]).any() else run.x0
    return replace(run, own=own, x0=x0, drawing=None)


def require_inside(run: Run, system: System, names: Sequence[str]) -> None:
    """Refuse a path that starts beyond one of its walls."""
    if run.grid:  # a bare sample of inputs has no time, and is checked case by case
        require_in_region(system.region, names, run.grid.start, run.x0, run.parameters)
    with np.errstate(all="ignore"):
        levels = BoundSystem(system, run.parameters).levels
    for wall, level in levels.items():
        distance, start, place = np.broadcast_arrays(gap(wall, level, run.x0.T), run.x0[:, wall.state], level)
        if len(outside := np.flatnonzero(~(distance >= 0))):
            n, side = outside[0], "below" if wall.side < 0 else "above"
            raise ValueError(
                f"some paths start outside the domain: one has {names[wall.state]} = {start[n]:.6g}, {side} the wall "
                f"at {place[n]:.6g}. Take starts and parameters that keep inside it, such as those of laws.uniform, "
                "laws.lognormal or scipy.stats.truncnorm"
            )


def by_method(distribution: Any, name: str, probabilities: Any) -> np.ndarray:
    """Return quantiles by a method of a distribution. Once Sage is loaded, a bound method would pickle through it."""
    return getattr(distribution, name)(probabilities)


def by_normal_score(curve: Any, probabilities: np.ndarray) -> np.ndarray:
    """Return quantiles from a spline of them against the normal quantiles, which is constant beyond its knots."""
    return curve(np.clip(special.ndtri(probabilities), curve.x[0], curve.x[-1]))
