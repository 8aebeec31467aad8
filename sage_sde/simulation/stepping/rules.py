"""The jumps and events of a model as programs, free of Sage. All read the banks ``t``, ``x`` and ``p``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple

from ...codegen.program import Program
from ...codegen.splines import Spline
from ...codegen.tables import Table
from .logic import Formula, Literal

#: What is kept as the level of an inequality that has just turned false. It is 0 for one that has just turned true.
JUST_BELOW = -1e-305


class Update(NamedTuple):
    """``program`` gives the new values of ``states``. Its random variables come from a word in the bank ``key``."""

    states: tuple[int, ...]
    program: Program

    @property
    def is_random(self) -> bool:
        """Whether it draws a mark."""
        return bool(self.program.reads("key"))


class Seam(NamedTuple):
    """The numbers of the ``pieces`` of a condition that leap at one place, and their levels on its two sides."""

    pieces: tuple[int, ...]
    before: Program
    after: Program


class Edge(NamedTuple):
    """
    A plain inequality, which holds where ``level`` is 0 or more. That of a strict one is less by a tiny number.

    ``slopes`` gives the derivatives of the level in ``states``, and last in the time. As the level rises through 0,
    the ``literal`` of its condition turns true. On a circle it does so at each multiple of a ``period``. If it reads a
    periodic state in another way, ``lifted`` is the same edge with no state wrapped, which goes on beyond the seam.
    An edge may be a ``seam`` itself. If it ``may_break``, its level can change sign without passing through 0.
    One that ``has_seams`` leaps only where other edges watch. Its ``branches`` change where it leaps.
    """

    level: Program
    states: tuple[int, ...]
    slopes: Program
    is_flat: bool
    is_strict: bool
    has_leaps: bool = False
    literal: Literal = Literal(0, True)
    period: Program | None = None
    lifted: Edge | None = None
    seam: Seam | None = None
    may_break: bool = False
    has_seams: bool = False
    branches: Program | None = None


class Condition(NamedTuple):
    """
    An inequality as it was typed, which holds where ``level`` is 0 or more, and can turn true only at its ``edges``.

    Unless it is plain itself, it holds where the ``formula`` of its ``pieces`` does.
    """

    level: Program
    states: tuple[int, ...]
    edges: tuple[Edge, ...]
    pieces: tuple[Edge, ...]
    formula: Formula


class Barrier(NamedTuple):
    """
    A condition that is no event: that a path has met an absorbing ``wall`` or ``face``.

    A wall is known by its state and side, and a face by its place among those that absorb.
    """

    when: Condition
    wall: tuple[int, int] | None = None
    face: int | None = None


class Spike(NamedTuple):
    """
    A table of the state with a narrow spike of this ``height``. ``program`` gives its value and its argument.

    ``passed`` counts the points of the spike up to an argument. A leg over one of them is at most a ``stride`` long.
    """

    program: Program
    height: float
    passed: Spline
    stride: float


class Times(NamedTuple):
    """The outputs of a program of the parameters, in any order; or a table of increasing numbers."""

    values: Program | Table

    @property
    def size(self) -> int:
        """The number of times."""
        return len(self.values.outputs if isinstance(self.values, Program) else self.values.values)


class JumpRule(NamedTuple):
    """A jump."""

    rate: Program
    update: Update

    @property
    def is_steady(self) -> bool:
        """Whether the rate holds only parameters."""
        return not (self.rate.reads("x") or self.rate.reads("t"))


class EventRule(NamedTuple):
    """An event. One that ``skips_start`` has fired at the first time already, in the run that this one goes on from."""

    when: Condition | Times
    update: Update
    stop: bool
    hold: Program | None
    skips_start: bool = False


@dataclass(frozen=True)
class Firings:
    """
    A firing has a number: first come the jumps, and then the events. The ``barriers`` are numbered after them.

    ``unit`` is a time of about the length of the run, by which the candidates for jumps at varying rates are laid out.
    """

    jumps: tuple[JumpRule, ...] = ()
    events: tuple[EventRule, ...] = ()
    unit: float = 1.0
    barriers: tuple[Barrier, ...] = ()
    spikes: tuple[Spike, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.jumps or self.events or self.barriers or self.spikes)

    def __len__(self) -> int:
        return len(self.jumps) + len(self.events)

    @cached_property
    def steady(self) -> dict[int, Program]:
        """The rates that hold only parameters, by number."""
        return {n: jump.rate for n, jump in enumerate(self.jumps) if jump.is_steady}

    @cached_property
    def varying(self) -> dict[int, Program]:
        """The other rates."""
        return {n: jump.rate for n, jump in enumerate(self.jumps) if not jump.is_steady}

    @cached_property
    def conditions(self) -> dict[int, Condition]:
        """The inequalities, by number."""
        whens = [*(event.when for event in self.events), *(barrier.when for barrier in self.barriers)]
        return {n: when for n, when in enumerate(whens, len(self.jumps)) if isinstance(when, Condition)}

    @cached_property
    def edges(self) -> dict[int, Edge]:
        """The edges of all conditions, by numbers of their own."""
        return dict(enumerate(edge for condition in self.conditions.values() for edge in condition.edges))

    @cached_property
    def owners(self) -> list[int]:
        """The number of the condition of each edge."""
        return [number for number, condition in self.conditions.items() for _ in condition.edges]

    @cached_property
    def homes(self) -> dict[int, list[tuple[str, int]]]:
        """For each condition, the registers that keep the levels of its pieces, or its own if it is plain."""
        places = count()
        return {
            number: [("pieces", next(places)) for _ in condition.pieces] or [("levels", place)]
            for place, (number, condition) in enumerate(self.conditions.items())
        }

    def home(self, edge: int) -> tuple[str, int]:
        """Return the register of the inequality that changes at an edge."""
        return self.homes[self.owners[edge]][self.edges[edge].literal.number]

    @cached_property
    def timed(self) -> dict[int, Times]:
        """The given times, by number."""
        return {n: e.when for n, e in enumerate(self.events, len(self.jumps)) if isinstance(e.when, Times)}

    @property
    def cost(self) -> int:
        """Roughly, the operations that they add to a step."""
        return (
            10 * len(self) + 100 * bool(self.varying) + 4 * sum(len(program.instructions) for program in self.watched)
        )

    @property
    def stops(self) -> bool:
        """Whether an event ends a path."""
        return any(event.stop for event in self.events)

    @property
    def holds(self) -> bool:
        """Whether an event makes a path rest."""
        return any(event.hold for event in self.events)

    def rule(self, number: int) -> JumpRule | EventRule:
        """Return a jump or an event."""
        return self.jumps[number] if number < len(self.jumps) else self.event(number)

    def is_random(self, number: int) -> bool:
        """Tell whether a firing draws a mark, for its update or for its hold."""
        hold = getattr(self.rule(number), "hold", None)
        return self.rule(number).update.is_random or bool(hold and hold.reads("key"))

    def event(self, number: int) -> EventRule:
        """Return an event."""
        return self.events[number - len(self.jumps)]

    def name(self, number: int) -> str:
        """Return what a message calls it."""
        if number >= len(self):
            return "the domain"
        return f"jumps[{number}]" if number < len(self.jumps) else f"events[{number - len(self.jumps)}]"

    @cached_property
    def moved(self) -> frozenset[int]:
        """The states that some update sets."""
        return frozenset(r for n in range(len(self)) for r in self.rule(n).update.states)

    @cached_property
    def watched(self) -> tuple[Program, ...]:
        """The rates and the levels: what is evaluated all along a path."""
        conditions = self.conditions.values()
        pieces = (piece.level for condition in conditions for piece in condition.pieces)
        return (*self.varying.values(), *(condition.level for condition in conditions), *pieces)


NO_FIRINGS = Firings()
