"""The jumps and events of a model as programs, free of Sage. All read the banks ``t``, ``x`` and ``p``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ...codegen.program import Program
from ...codegen.tables import Table


class Update(NamedTuple):
    """``program`` gives the new values of ``states``. Its random variables come from a word in the bank ``key``."""

    states: tuple[int, ...]
    program: Program

    @property
    def is_random(self) -> bool:
        """Whether it draws a mark."""
        return bool(self.program.reads("key"))


class Condition(NamedTuple):
    """
    An inequality, which holds where ``level`` is 0 or more. That of a strict one is less by the smallest of numbers.

    ``slopes`` gives the derivatives of the level in ``states``, and last in the time. If it reads a periodic state,
    ``lifted`` is the same condition with no state wrapped, which goes on smoothly beyond the seam.
    """

    level: Program
    states: tuple[int, ...]
    slopes: Program
    lifted: Condition | None = None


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
    A firing has a number: first come the jumps, and then the events.

    ``unit`` is a time of about the length of the run, by which the candidates for jumps at varying rates are laid out.
    """

    jumps: tuple[JumpRule, ...] = ()
    events: tuple[EventRule, ...] = ()
    unit: float = 1.0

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
        return {n: e.when for n, e in enumerate(self.events, len(self.jumps)) if isinstance(e.when, Condition)}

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
        return f"jumps[{number}]" if number < len(self.jumps) else f"events[{number - len(self.jumps)}]"

    @cached_property
    def moved(self) -> frozenset[int]:
        """The states that some update sets."""
        return frozenset(r for n in range(len(self)) for r in self.rule(n).update.states)

    @cached_property
    def watched(self) -> tuple[Program, ...]:
        """The rates and the levels: what is evaluated all along a path."""
        return (*self.varying.values(), *(condition.level for condition in self.conditions.values()))


NO_FIRINGS = Firings()
