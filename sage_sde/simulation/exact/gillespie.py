"""The process of a model with no continuous part. Its grid only says when to save."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from ...codegen.arithmetic import where
from ...codegen.graph import Value
from ...codegen.numpy_source import evaluate
from ...noise.streams import Draws
from ...schemes.contract import Clock, Vector
from ...schemes.method import Method
from ..stepping.firing.schedule import Schedule, first_key
from ..stepping.firing.troubles import Trouble, code_of
from ..stepping.move import Part, Registers
from ..stepping.parts.exits import Exits
from ..stepping.parts.functionals import Functionals
from ..stepping.system import BoundSystem
from ..stepping.walker import Walker
from .channels import Channels, channels_of, states_on_faces
from .network import Sums
from .rounds import Rounds

#: What a solution calls its method. Where the coefficients vanish, it is true to any family.
GILLESPIE = Method("Gillespie", "Euler", None, None, None)

#: The firings that one path may take, by default.
_BUDGET = 1e10


class _Registers(Part):
    """
    Beside those of :class:`.Schedule`, :class:`.Rounds` needs these.

    ============ =====================================================================================================
    ``now``      The time up to which the path is known.
    ``next``     The time of its next round. It is NaN if a rate is not sound.
    ``round``    The rounds so far, which number its random variables.
    ``drawn``    The random variables that are made ahead.
    ``sums``     The partial sums of the rates that rest with the state.
    ``outlook``  The bound and the window of :mod:`.windows`, if the model holds the time.
    ``network``  The sums of :mod:`.network`, if there is one.
    ``pace``     The round and the time at which its pace was last taken; the horizon, the grace, the budget.
    ============ =====================================================================================================
    """

    def __init__(self, sizes: dict[str, int]) -> None:
        self.sizes = sizes


@dataclass(frozen=True, eq=False)
class Gillespie(Walker):
    """
    Gillespie's direct method. The first ``reactions`` of the jumps do not happen if their reactants are lacking.

    After ``grace`` firings, a path whose pace would take it past its ``budget`` before ``horizon`` ends the run.
    Those go into registers, so that they need no new kernel. ``firings_per_step`` is a guess, for the size of blocks.
    """

    reactions: int = 0
    most_written_out: int = 0
    horizon: float = field(default=math.inf, compare=False)
    grace: float = field(default=math.inf, compare=False)
    budget: float = field(default=_BUDGET, compare=False)
    firings_per_step: float = field(default=1.0, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Gillespie, tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        return tuple(getattr(self, each.name) for each in fields(self) if each.compare)

    @cached_property
    def _hash(self) -> int:
        return hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Gillespie) and self._identity == other._identity

    @cached_property
    def channels(self) -> Channels:
        """The jumps, by how they are carried out."""
        return channels_of(self.system, self.reactions, self.most_written_out)

    @cached_property
    def counted(self) -> list[int]:
        """The firings whose counts are kept: those that are read, and those that number their marks by them."""
        firings, programs = self.system.firings, [self.observables, *(each.program for each in self.functionals)]
        drawing = (n for n in range(len(firings)) if firings.is_random(n))
        return sorted({*drawing, *(n for program in programs if program for n in program.reads("counts"))})

    def whole_changes(self) -> np.ndarray:
        """Return what each firing adds to each state; NaN where that is not always the same whole number."""
        system = self.system
        changes = np.zeros((len(system.firings), system.d))
        for number in range(len(system.firings)):
            changes[number, list(system.firings.rule(number).update.states)] = np.nan
            for move in self.channels.moves.get(number, ()):
                changes[number, move.state] = np.nan if move.by % 1 else move.by
        stopped = {*(wall.state for wall in self.absorbing_walls), *states_on_faces(system), *system.region.periodic}
        changes[:, list(stopped)] = np.nan
        return changes

    @cached_property
    def _parts(self) -> list[Part]:
        firings, channels = self.system.firings, self.channels
        holds_time = any(program.reads("t") for program in firings.watched)
        scheduled = Schedule(firings).sizes
        sizes = {
            "x": self.system.d,
            **{name: scheduled[name] for name in ("key", "trouble", "levels", "passed", "due", "rest")},
            **dict.fromkeys(("blow_up", "now", "next", "round"), 1),
            "exit_time": int(bool(self.absorbing_walls or firings.stops or self.system.region.faces_that("absorb"))),
            "y": len(self.functionals),
            "counts": len(self.counted),
            "sums": len(channels.steady) + bool(channels.network),
            "outlook": 2 * holds_time,
            "network": len(Sums()) * bool(channels.network),
            "drawn": 3,
            "pace": 5,
        }
        return [_Registers(sizes)]

    @property
    def cost(self) -> int:
        """Roughly, the operations in a step."""
        each = 100 + 10 * len(self.channels.rates) + 1000 * bool(self.channels.network)
        return int(max(1.0, self.firings_per_step) * each)

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        """Return the first registers."""
        bound, places = BoundSystem(self.system, p), self.layout.places
        path: Registers = Schedule(self.system.firings).start(bound, t, x)
        path |= {name: [np.float64(0)] * len(places[name]) for name in ("round", "drawn", "counts", "sums", "network")}
        path |= Functionals(self.functionals, {}).start(bound, t, x)
        path |= Exits(self.absorbing_walls, self.system.region.faces_that("absorb")).start(bound, t, x)
        path |= {"x": list(x), "now": [t], "next": [t], "blow_up": [np.float64(math.inf)]}
        path["outlook"] = [np.float64(math.inf), np.float64(1)]
        path["pace"] = [np.float64(0), t, self.horizon, self.grace, self.budget]
        return [path[name][index] for name in places for index in range(len(places[name]))]

    def _all_counts(self, registers: Vector) -> list[Value]:
        kept = dict(zip(self.counted, self.layout.read(registers, "counts")))
        return [kept.get(number, 0.0) for number in range(len(self.system.firings))]

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        """Return the registers after all that fires up to the end of a step."""
        path = self.layout.unpack(registers) | {"counts": self._all_counts(registers)}
        path["key"] = [first_key(path["key"][0], draws, self.antithetic)]
        Rounds(self, clock, draws, p).run(path)
        return self.layout.pack(path | {"counts": [path["counts"][number] for number in self.counted]})

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        """Return what is saved."""
        (blow_up, exit_time), y = self.fate(registers), self.layout.read(registers, "y")
        x = [where(blow_up < math.inf, math.nan, value) for value in self.layout.read(registers, "x")]
        if self.observables is None:
            return self.system.region.shown(x, p)
        return evaluate(self.observables, t=[t], x=x, p=p, y=y, exit=[exit_time], counts=self._all_counts(registers))

    def overshoot(self, registers: Vector, p: Vector) -> None:
        """No state hides beyond a clamp."""

    def rounds(self, registers: Vector) -> np.ndarray:
        """Return the work that each path has taken: about its number of firings."""
        return np.asarray(self.layout.read(registers, "round")[0], dtype=np.int64)

    def require_hope(self, registers: Vector) -> None:
        """End the run if some path has too many firings ahead, since all the others might take as long to tell."""
        (codes,), (times,), (rounds,) = (self.layout.read(registers, name) for name in ("trouble", "blow_up", "round"))
        for path in np.flatnonzero(codes == code_of(Trouble.TOO_MANY, 0))[:1]:
            raise ValueError(
                f"a path fired about {rounds[path]:.2g} times by t = {times[path]:.6g}, and at its latest pace would "
                f"need more than the budget of {self.budget:.3g} firings to reach the end. Either the process "
                "explodes, or it is too busy to follow exactly: shorten the interval, or leave the most frequent "
                "reactions out of exact, so that they take the Langevin approximation"
            )
