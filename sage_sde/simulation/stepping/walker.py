"""One path of a model under one method. Its step is a short sequence of parts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ...codegen.arithmetic import Lazy
from ...codegen.graph import Value
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...noise.laws import exponential, uniform
from ...noise.samplers import BrownianSampler, WeakSampler, mirrored
from ...noise.streams import BRIDGE, FIRINGS, Draws
from ...schemes.contract import Clock, Increments, Vector
from ...schemes.method import Method
from .boundaries import gap, visible
from .firing.cutting import cut_at_firings
from .firing.schedule import Schedule, seldom_first_key
from .halving import in_halves
from .move import Exponentials, Layout, Move, Part
from .parts.absorption import Rest
from .parts.blow_up import BlowUp
from .parts.bulk import Bulk
from .parts.clamps import Clamps
from .parts.exits import Exits
from .parts.fences import Fences
from .parts.functionals import Functional, Functionals
from .parts.landing import Landing
from .parts.layers import Layers
from .parts.mirrors import Mirrors
from .parts.scheme import Scheme
from .parts.tracks import Tracks
from .projection import after_leaps
from .system import BoundSystem, System, Wall


@dataclass(frozen=True)
class Walker:
    """
    A ``Process``. It saves ``observables``, or the state if there are none.

    They read ``t``, ``x``, ``p``, the functionals as ``y``, and ``exit``. ``antithetic`` negates the noise.
    Its steps are adaptive if it knows where in ``p`` to find its ``Tuning``, which ``tuning_at`` tells.
    """

    system: System
    method: Method
    sampler: BrownianSampler | WeakSampler
    functionals: tuple[Functional, ...] = ()
    observables: Program | None = None
    antithetic: bool = False
    tuning_at: int | None = None

    @property
    def absorbing_walls(self) -> list[Wall]:
        """The walls that were declared absorbing."""
        return [wall for wall in self.system.walls if wall.kind == "absorb" or wall.keeps_starts]

    @cached_property
    def _parts(self) -> list[Part]:
        """The parts in the order in which they act. The state comes first among the registers."""
        absorbing, firings = self.absorbing_walls, self.system.firings
        faces = self.system.region.faces_that("absorb")
        tracks = Tracks(absorbing, faces, self.functionals)
        layered = [wall for wall in self.system.walls if wall.power is not None]
        return [
            Scheme(self.method, self.system.d, has_loops=bool(self.halves or firings or layered)),
            Fences(),
            Layers(layered, absorbing, tracks.exponential_count, self.method),
            *([Landing(), Schedule(firings)] if firings else []),
            tracks,
            *([Exits(absorbing, faces)] if absorbing or faces or firings.stops else []),
            Clamps(),
            Mirrors(),
            Functionals(self.functionals, tracks.of_extreme),
            BlowUp(),
            *([] if self.tuning_at is None else [Bulk(self.system.d)]),
            *([Rest()] if absorbing or faces or firings.stops else []),
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return Walker, tuple(getattr(self, field.name) for field in fields(self))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """A run looks its kernel up several times."""
        return hash(self.__reduce__()[1])

    @cached_property
    def layout(self) -> Layout:
        """The places of the registers."""
        return Layout(self._parts)

    @cached_property
    def exponential_count(self) -> int:
        """The exponential variables that a step takes."""
        return sum(part.exponential_count for part in self._parts)

    @property
    def outputs(self) -> int:
        """The number of saved values."""
        return len(self.observables.outputs) if self.observables else self.system.d

    @cached_property
    def cost(self) -> int:
        """Roughly, the operations in a step."""
        programs = [self.system.drift, self.system.diffusion.program, *(f.program for f in self.functionals)]
        evaluations = 1 if self.method.family == "Euler" else 4
        return (
            evaluations * sum(len(program.instructions) for program in programs)
            + 30 * self.system.m
            + self.system.firings.cost
        )

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        """Return the times at which the path blew up and was absorbed; infinity for never."""
        (blow_up,), (exit_time,) = (
            self.layout.read(registers, name) or [math.inf] for name in ("blow_up", "exit_time")
        )
        return blow_up, exit_time

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        """Return the first registers."""
        bound = BoundSystem(self.system, p)
        return self.layout.pack({name: own for part in self._parts for name, own in part.start(bound, t, x).items()})

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        """Return what is saved."""
        bound = BoundSystem(self.system, p)
        x, y = bound.refunded(self.layout.read(registers, "x")), self.layout.read(registers, "y")
        if self.system.is_switched:
            x = after_leaps(self.system.region, t, x, p, self.fate(registers)[1])
        if self.observables is None:
            return self.system.region.shown(visible(x, bound.levels), p)
        counts = self.layout.read(registers, "counts")
        return evaluate(self.observables, t=[t], x=x, p=p, y=y, exit=[self.fate(registers)[1]], counts=counts)

    @cached_property
    def can_overshoot(self) -> bool:
        """Whether states are saved, and the hidden ones can differ from those that are shown."""
        return self.observables is None and any(wall.kind == "clamp" for wall in self.system.walls)

    def overshoot(self, registers: Vector, p: Vector) -> list[Value] | None:
        """Return how far the hidden states lie from those that are shown, if any is beyond a wall."""
        hidden, bound = self.layout.read(registers, "x"), BoundSystem(self.system, p)
        if not any(np.count_nonzero(gap(wall, level, hidden) < 0.0) for wall, level in bound.levels.items()):
            return None
        return [own - shown for own, shown in zip(hidden, visible(bound.refunded(hidden), bound.levels))]

    def keyed(self, registers: Sequence[Value], draws: Draws) -> list[Value]:
        """Return the registers with the key of the path's firings, which ``advance`` needs."""
        places = self.layout.places.get("key", ())
        return [
            seldom_first_key(value, draws, self.antithetic) if n in places else value
            for n, value in enumerate(registers)
        ]

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        """Return the registers after one step."""
        registers = self.keyed(registers, draws)
        noise, exponentials = self.sampler.increments(draws, clock), self._exponentials(draws)
        return self.cross(registers, clock, mirrored(noise) if self.antithetic else noise, exponentials, draws, p)

    def _exponentials(self, draws: Draws) -> Exponentials:
        if self.halves or not self.system.firings.edges:
            drawn = draws.take(BRIDGE, self.exponential_count)
            return Exponentials(lambda _: drawn)
        # The stream of the path's key is drawn in every step anyway, and the key is used only through a hash.
        others = draws.take(BRIDGE._replace(law="word"), self.exponential_count - 1)
        words = Lazy(lambda n: others[n - 1] if n else draws.take(FIRINGS, 1)[0])
        return Exponentials(lambda _: Lazy(lambda n: exponential(words[n])), True, Lazy(lambda n: uniform(words[n])))

    @property
    def halves(self) -> bool:
        """Whether a step of the grid may be taken in parts."""
        return self.tuning_at is not None or self.method._is_implicit

    def cross(
        self, registers: Vector, clock: Clock, noise: Increments, exponentials: Exponentials, draws: Draws, p: Vector
    ) -> list[Value]:
        """Take a step of the grid on given random numbers. If it is halved, ``draws`` has the key to the rest."""
        if self.halves:
            return in_halves(self, registers, clock, noise, exponentials, draws, p)
        return self.advance(registers, clock, noise, exponentials, p)

    def advance(
        self, registers: Sequence[Value], clock: Clock, noise: Increments, exponentials: Exponentials, p: Vector
    ) -> list[Value]:
        """Take a step on given random numbers."""
        return (cut_at_firings if self.system.firings else Walker.glide)(self, registers, clock, noise, exponentials, p)

    def glide(
        self,
        registers: Sequence[Value],
        clock: Clock,
        noise: Increments,
        exponentials: Exponentials,
        p: Vector,
        landing: Callable[[list[Value]], list[Value]] | None = None,
    ) -> list[Value]:
        """Take a step in which nothing fires."""
        old, new = self.layout.unpack(registers), self.layout.unpack(registers)
        bound = BoundSystem(self.system, p, clock, old.get("counts"))
        move = Move(bound, clock, noise, exponentials, old, new, end=clock.end, landing=landing)
        for part in self._parts:
            part.advance(move)
        return self.layout.pack(move.new)
