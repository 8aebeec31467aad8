"""A model in Ito form as programs, free of Sage."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import at_least
from ...codegen.graph import Value
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...schemes.contract import Clock, Entries, Vector
from ...schemes.langevin import Langevin
from ...schemes.square_roots import SquareRoots
from .region import NO_REGION, Region
from .rules import NO_FIRINGS, Firings

_NO_STEP = np.float64(0)


class Wall(NamedTuple):
    """
    A bound on a state: from below (``side`` -1) or above (+1). ``kind`` is clamp, absorb or reflect.

    A wall with a ``power`` has a layer (:mod:`.parts.layers`), where the variance goes as that power of the distance.
    One that ``keeps_starts`` was declared absorbing, but is out of reach: it stops only the paths that start on it.
    ``is_exact`` says that a path touches the wall only if it is absorbed there, whatever a Brownian bridge would do.
    At one that ``is_extinction``, the drift and the variance both vanish as the distance does, or the drift faster.
    """

    state: int
    side: int
    kind: str
    power: float | None = None
    keeps_starts: bool = False
    is_exact: bool = False
    is_extinction: bool = False


class Fence(NamedTuple):
    """A pole where ``level`` changes its sign. Beside it, ``repulsion`` is positive if paths cannot cross."""

    level: Program
    repulsion: Program
    is_linear: bool


class Refund(NamedTuple):
    """For each unit by which ``state`` lies below its clamp, the states are shown moved by these ``shares``."""

    state: int
    shares: tuple[tuple[int, float], ...]


class Sparse(NamedTuple):
    """A program whose outputs are the entries of a sparse array at ``places``."""

    places: tuple[tuple[int, ...], ...]
    program: Program

    def at(self, t: Value, x: Vector, p: Vector, h: Value = _NO_STEP) -> dict:
        """Return the entries by place."""
        return dict(zip(self.places, evaluate(self.program, t=[t], x=x, p=p, h=[h])))


@dataclass(frozen=True)
class System:
    """
    The programs read the banks ``t``, ``x`` and ``p``, and move x into the domain themselves. If poles are tamed,
    they also read the step ``h``, and ``untamed`` is the model as it was written.

    ``levels`` gives the position of each of ``walls``. ``noise_derivatives`` is there for Milstein's method only.
    ``is_rough`` says that G is not Lipschitz where paths go, and ``is_switched`` that the grid has breaks.
    """

    m: int
    drift: Program
    diffusion: Sparse
    walls: tuple[Wall, ...]
    levels: Program
    noise_derivatives: Sparse | None = None
    is_rough: bool = False
    is_switched: bool = False
    untamed: System | None = None
    fences: tuple[Fence, ...] = ()
    refunds: tuple[Refund, ...] = ()
    form: Langevin | SquareRoots | None = None
    firings: Firings = NO_FIRINGS
    region: Region = NO_REGION

    @property
    def d(self) -> int:
        """The number of states."""
        return len(self.drift.outputs)

    @cached_property
    def rows(self) -> list[list[int]]:
        """The noises that drive each state."""
        rows: list[list[int]] = [[] for _ in range(self.d)]
        for r, k in self.diffusion.places:
            rows[r].append(k)
        return rows

    @cached_property
    def columns(self) -> list[Sparse]:
        """Each column of G."""
        places, program = self.diffusion
        positions: list[list[int]] = [[] for _ in range(self.m)]
        for position, (_, k) in enumerate(places):
            positions[k].append(position)
        return [Sparse(tuple(places[n] for n in column), program.select(column)) for column in positions]

    @cached_property
    def beside_layers(self) -> dict[int, tuple[Program, Program]]:
        """The untamed programs of the drift and of the row of G, for each state that has a wall with a layer."""
        system = self.untamed or self
        places, program = system.diffusion
        positions = defaultdict(list)
        for position, (r, _) in enumerate(places):
            positions[r].append(position)
        return {
            r: (system.drift.select([r]), program.select(positions[r]))
            for r in {wall.state for wall in self.walls if wall.power is not None}
        }

    def area_pairs(self) -> tuple[tuple[int, int], ...]:
        """Return the pairs of noises of which one moves a state that the other's column reads."""
        pairs = set[tuple[int, int]]()
        for k, column in enumerate(self.columns):
            others = set[int]().union(*(self.rows[r] for r in column.program.reads("x"))) - {k}
            pairs.update((k, l) if k < l else (l, k) for l in others)
        return tuple(sorted(pairs))


class BoundSystem:
    """A system with values for its parameters, within one step if there is a ``clock``: the ``Coefficients``."""

    def __init__(self, system: System, p: Vector, clock: Clock | None = None, counts: Vector = None) -> None:
        self.counts = counts or defaultdict(float)
        self.system, self.p, self.rows, self.m = system, p, system.rows, system.m
        self._clock, self._h = clock, clock.h if clock else _NO_STEP

    def time(self, t: Value) -> Value:
        """Return the time that a coefficient sees: one on the step's own side of every switch."""
        return self._clock.inside(t) if self._clock and self.system.is_switched else t

    @property
    def form(self) -> Langevin | SquareRoots | None:
        """What a method that is read off the model steps by."""
        return self.system.form

    def evaluate(self, program: Program, t: Value, x: Vector, **banks: Vector) -> Sequence[Value]:
        """Return the outputs of one of the form's programs."""
        return evaluate(program, t=[self.time(t)], x=x, p=self.p, **banks)

    def drift(self, t: Value, x: Vector) -> Sequence[Value]:
        """Return f."""
        return evaluate(self.system.drift, t=[self.time(t)], x=x, p=self.p, h=[self._h])

    def diffusion(self, t: Value, x: Vector) -> Entries:
        """Return G."""
        return self.system.diffusion.at(self.time(t), x, self.p, self._h)

    def column(self, k: int, t: Value, x: Vector) -> Entries:
        """Return column ``k`` of G."""
        return self.system.columns[k].at(self.time(t), x, self.p, self._h)

    def noise_derivatives(self, t: Value, x: Vector) -> Mapping[tuple[int, int, int], Value]:
        """Return entry r of (DG_k) G_l under the key (r, l, k)."""
        assert self.system.noise_derivatives is not None
        return self.system.noise_derivatives.at(self.time(t), x, self.p, self._h)

    def refunded(self, x: Vector) -> Vector:
        """Return the state with the reactions undone that took it beyond a clamp. One undoing can call for another."""
        if not self.system.refunds:
            return x
        lows = {wall.state: level for wall, level in self.levels.items() if wall.side < 0}
        shown = [x[r] for r in range(self.system.d)]
        for r, shares in 2 * self.system.refunds:
            excess = at_least(lows[r] - shown[r], 0.0)
            for j, share in shares:
                shown[j] = shown[j] + share * excess
        return shown

    @cached_property
    def levels(self) -> dict[Wall, Value]:
        """The position of each wall."""
        walls = self.system.walls
        return dict(zip(walls, evaluate(self.system.levels, p=self.p))) if walls else {}
