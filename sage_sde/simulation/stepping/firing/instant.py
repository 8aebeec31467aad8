"""What happens to a path at one instant: a jump, the events that are due, and those that they set off."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce

import numpy as np

from ....codegen.arithmetic import at_least, at_most, equal, isfinite, logical_not, to_bits, total, where
from ....codegen.graph import Value, apply
from ....codegen.loops import repeat
from ....codegen.numpy_source import evaluate
from ....codegen.program import Program
from ....codegen.tables import Table, lookup
from ....noise.keyed import subkey
from ....schemes.contract import Vector
from ..boundaries import gap
from ..logic import holds
from ..move import Registers
from ..projection import nearest_inside
from ..rules import JUST_BELOW, Barrier, Condition, Edge, EventRule, Firings, Times
from ..system import BoundSystem
from .troubles import Trouble, code_of

#: Told of each firing: its number, its time, the states before and after, the lanes in which it happens, and maybe
#: the number of firings before it.
Witness = Callable[..., None]

_witness: ContextVar[Witness | None] = ContextVar("witness", default=None)

#: The uses of a path's key.
MARKS, WAITS, CANDIDATES, CUTS = range(4)

#: Events that still set each other off after so many rounds do so without end.
_MAX_ROUNDS = 1000


@contextmanager
def witnessed(witness: Witness) -> Iterator[None]:
    """Tell ``witness`` of the firings in the steps that are taken, or traced, meanwhile."""
    token = _witness.set(witness)
    try:
        yield
    finally:
        _witness.reset(token)


def witness_now() -> Witness | None:
    """Return the witness, if there is one."""
    return _witness.get()


def any_of(conditions: Iterable[Value]) -> Value:
    """Tell whether one of some truth values holds."""
    return reduce(operator.or_, conditions, False)


def is_going(registers: Registers) -> Value:
    """Tell whether a path is neither lost nor absorbed."""
    return logical_not(any_of(end < math.inf for end in (*registers["blow_up"], *registers.get("exit_time", ()))))


def holds_by(firings: Firings, registers: Registers, number: int) -> Value:
    """Tell whether a condition holds, by the levels that a path keeps."""
    truths = [registers[name][place] >= 0.0 for name, place in firings.homes[number]]
    return holds(firings.conditions[number].formula, truths)


def drawn_if(when: Value, key: Value, draw: Callable[[Value], Sequence[Value]], others: Sequence[Value]) -> list[Value]:
    """Return ``draw(key)`` in some lanes, and ``others`` elsewhere. It is not computed if no lane needs it."""
    # The key is carried into the branch, since what does not vary in a loop would be computed before it.
    return repeat(lambda values: (False, [values[0], *draw(values[0])]), [key, *others], limit=1, needed=when)[1][1:]


def key_for(registers: Registers, use: int) -> Value:
    """Return a key that depends on the path alone, and not on its grid. The register ``key`` holds its bits."""
    return subkey(to_bits(registers["key"][0]), use)


def mark_key(path_key: Value, number: int, earlier: Value) -> Value:
    """Return the key of the random variables of a jump or an event that has had so many ``earlier`` firings."""
    return subkey(subkey(key_for({"key": [path_key]}, MARKS), number), earlier)


def rounding(t: Value) -> Value:
    """Return by how much two ways of computing one time may differ."""
    return abs(t) * 2e-15


def times_until(times: Times, t: Value, p: Vector) -> Value:
    """Return how many of the times are ``t`` or less."""
    if isinstance(times.values, Program):
        return total(where(time <= t, 1.0, 0.0) for time in evaluate(times.values, p=p))
    passed: Value = 0.0
    for power in reversed(range(times.size.bit_length())):
        passed = where(next_time(times, passed + (2**power - 1.0), t, p) <= t, passed + 2.0**power, passed)
    return passed


def next_time(times: Times, passed: Value, last: Value, p: Vector) -> Value:
    """Return the time that comes when so many have ``passed``, up to ``last``; infinity if none is left."""
    if isinstance(times.values, Table):
        return where(passed < times.size, lookup(times.values, passed), math.inf)
    later = reduce(at_most, (where(time > last, time, math.inf) for time in evaluate(times.values, p=p)))
    return where(times_until(times, last, p) > passed, last, later)  # parameters may make two times equal


class Instant:
    """
    A path at the time ``t``. Firings change ``registers``, which are those of :class:`.Schedule` and the state.

    ``pending`` holds, by number, the events whose conditions have turned true, and that have yet to fire.
    """

    def __init__(self, bound: BoundSystem, t: Value, registers: Registers) -> None:
        self.bound, self.t, self.firings = bound, t, bound.system.firings
        self.registers = {name: list(values) for name, values in registers.items()}
        self.pending: dict[int, Value] = dict.fromkeys(self.firings.conditions, False)
        self._is_over: Value = False

    def lose(self, when: Value, trouble: Trouble, number: int) -> None:
        """Give the path up, unless it is lost already."""
        registers = self.registers
        when = when & equal(registers["blow_up"][0], math.inf)
        registers["trouble"] = [where(when, code_of(trouble, number), registers["trouble"][0])]
        registers["blow_up"] = [where(when, self.t, registers["blow_up"][0])]
        registers["x"] = [where(when, math.nan, value) for value in registers["x"]]

    def fire(self, number: int, when: Value) -> None:
        """Carry out a jump or an event in some lanes, and note the conditions that this turns true."""
        registers, rule, before = self.registers, self.firings.rule(number), self.registers["x"]
        when = when & logical_not(self._is_over)
        new = dict(zip(rule.update.states, self._new_values(number, when)))
        is_bad = when & logical_not(isfinite(total(new.values()))) if new else False
        self._put(new, when)
        if witness := _witness.get():
            witness(number, self.t, before, registers["x"], when, total(registers["counts"]))
        registers["counts"][number] = registers["counts"][number] + where(when, 1.0, 0.0)
        self.lose(is_bad, Trouble.BAD_UPDATE, number)
        if isinstance(rule, EventRule):
            self._stop_or_hold(number, rule, when)
        for other, condition in self.firings.conditions.items():
            if not new.keys().isdisjoint(condition.states):
                self.look(other, partial(self.has_moved, before))

    def has_moved(self, before: Vector, inequality: Condition | Edge) -> Value:
        """Tell whether a state that an inequality reads is not what it was."""
        pairs = ((self.registers["x"][r], before[r]) for r in inequality.states)
        return any_of(apply("ne", new, old) for new, old in pairs if new is not old)

    def look(self, number: int, when: Callable[[Condition | Edge], Value] = lambda _: True) -> None:
        """Evaluate a condition and its pieces anew, each in some lanes. If it has turned true, the event is pending."""
        condition, old = self.firings.conditions[number], self._holds(number)
        homes: list[tuple[tuple[str, int], Condition | Edge]] = [
            (("levels", list(self.firings.conditions).index(number)), condition)
        ]
        homes += zip(self.firings.homes[number], condition.pieces if self._is_pieced(number) else ())
        for (name, place), each in homes:
            (level,) = evaluate(each.level, t=[self.bound.time(self.t)], x=self.registers["x"], p=self.bound.p)
            self.registers[name][place] = where(when(each), level, self.registers[name][place])
        self.pending[number] = self.pending[number] | (logical_not(old) & self._holds(number))

    def _is_pieced(self, number: int) -> bool:
        """A path that only jumps meets no edges, and so keeps no pieces."""
        return bool(self.firings.conditions[number].pieces and self.registers.get("pieces"))

    def _holds(self, number: int) -> Value:
        if self._is_pieced(number):
            return holds_by(self.firings, self.registers, number)
        return self.registers["levels"][list(self.firings.conditions).index(number)] >= 0.0

    def arrive(self, number: int, reached: Mapping[int, Value]) -> None:
        """Note that the path has just ``reached`` some edges of a condition, whatever rounding makes of the levels."""
        was_false: Value = True
        for is_past in (False, True):
            self._put_beside_seams(number, reached, is_past)
            for edge, when in reached.items():
                name, place = self.firings.home(edge)
                level = 0.0 if self.firings.edges[edge].literal.is_wanted == is_past else JUST_BELOW
                self.registers[name][place] = where(when, level, self.registers[name][place])
            was_false = was_false if is_past else logical_not(self._holds(number))
        self.pending[number] = self.pending[number] | (any_of(reached.values()) & was_false & self._holds(number))

    def _put_beside_seams(self, number: int, reached: Mapping[int, Value], is_past: bool) -> None:
        """Give the pieces of a condition their levels just before, or just past, the seams that were ``reached``."""
        for edge, when in reached.items():
            if seam := self.firings.edges[edge].seam:
                program = seam.after if is_past else seam.before
                levels = evaluate(program, t=[self.bound.time(self.t)], x=self.registers["x"], p=self.bound.p)
                for piece, level in zip(seam.pieces, levels):
                    name, place = self.firings.homes[number][piece]
                    self.registers[name][place] = where(when, level, self.registers[name][place])

    def settle(self, until: Value) -> None:
        """Fire the pending events and those given for times up to ``until``, in their order, until none is left."""
        names, numbers = list(self.registers), list(self.pending)

        def one_round(values: list[Value]) -> tuple[Value, list[Value]]:
            self._unpack(values, names, numbers)
            for number in sorted([*numbers, *self.firings.timed]):
                self._fire_if_due(number, until)
            return self._is_unsettled(until), self._packed(names, numbers)

        if self.firings.events or self.firings.barriers:
            first, needed = self._packed(names, numbers), self._is_unsettled(until)
            is_endless, last = repeat(one_round, first, limit=_MAX_ROUNDS, needed=needed)
            self._unpack(last, names, numbers)
            for number in numbers:
                self.lose(is_endless & self.pending[number], Trouble.ENDLESS, number)

    def _packed(self, names: list[str], numbers: list[int]) -> list[Value]:
        flat = [value for name in names for value in self.registers[name]]
        return [self._is_over, *(self.pending[number] for number in numbers), *flat]

    def _unpack(self, values: list[Value], names: list[str], numbers: list[int]) -> None:
        remaining = iter(values)
        self._is_over, self.pending = next(remaining), {number: next(remaining) for number in numbers}
        self.registers.update({name: [next(remaining) for _ in self.registers[name]] for name in names})

    def _is_unsettled(self, until: Value) -> Value:
        due = (time <= until for time in self.registers["due"])
        return any_of([*self.pending.values(), *due]) & logical_not(self._is_over)

    def _fire_if_due(self, number: int, until: Value) -> None:
        if number in self.pending:
            when, self.pending[number] = self.pending[number], False
        else:
            place, due, passed = list(self.firings.timed).index(number), self.registers["due"], self.registers["passed"]
            when = due[place] <= until
            passed[place] = passed[place] + where(when, 1.0, 0.0)
            due[place] = next_time(self.firings.timed[number], passed[place], due[place], self.bound.p)
        if number < len(self.firings):
            self.fire(number, when)
        else:
            self._meet(self.firings.barriers[number - len(self.firings)], when & logical_not(self._is_over))

    def _meet(self, barrier: Barrier, when: Value) -> None:
        self._end(when)
        for wall, level in self.bound.levels.items():
            if wall[:2] == barrier.wall:
                self.registers["x"][wall.state] = where(when, level, self.registers["x"][wall.state])

    def _new_values(self, number: int, when: Value) -> list[Value]:
        """The n-th mark of a firing is the same on every grid. It is drawn only if some lane needs it."""
        registers, update = self.registers, self.firings.rule(number).update
        banks = {"t": [self.t], "x": registers["x"], "p": self.bound.p}
        if not update.is_random:
            return evaluate(update.program, **banks)

        def draw(path_key: Value) -> list[Value]:
            return evaluate(update.program, key=[mark_key(path_key, number, registers["counts"][number])], **banks)

        return drawn_if(when, registers["key"][0], draw, [np.float64(0)] * len(update.states))

    def _put(self, new: Mapping[int, Value], when: Value) -> None:
        """A state that is thrown over a wall lands on it, and is absorbed if the wall absorbs."""
        new, before = dict(new), self.registers["x"]
        for wall, level in self.bound.levels.items():
            if wall.state in new:
                is_beyond = gap(wall, level, new) <= 0.0
                new[wall.state] = where(is_beyond, level, new[wall.state])
                if wall.kind == "absorb" or wall.keeps_starts:
                    self._end(when & is_beyond)
        self.registers["x"] = [
            where(when, new[r], old) if r in new else old for r, old in enumerate(self.registers["x"])
        ]
        region, x, t, p = self.bound.system.region, self.registers["x"], self.bound.time(self.t), self.bound.p
        for face in region.faces_that("absorb"):  # beyond a face there is no one place to land, so the path stays
            self._end(when & logical_not(face.level_at(t, x, p) > 0.0))
        self.registers["x"] = nearest_inside(region.faces_that("reflect"), t, x, before, p, when)

    def _end(self, when: Value) -> None:
        (before,) = self.registers["exit_time"]
        self.registers["exit_time"] = [where(when, at_most(before, self.t), before)]

    def _stop_or_hold(self, number: int, event: EventRule, when: Value) -> None:
        registers = self.registers
        if event.stop:
            self._end(when)
            self._is_over = self._is_over | when
        if event.hold:
            key = (
                [mark_key(registers["key"][0], number, registers["counts"][number] - 1.0)]
                if event.hold.reads("key")
                else []
            )
            (length,), (before,) = evaluate(event.hold, p=self.bound.p, key=key), registers["rest"]
            self.lose(when & logical_not(length >= 0.0), Trouble.BAD_HOLD, number)
            registers["rest"] = [where(when, at_least(before, self.t + length), before)]
            # A wait for a jump has no memory, so it simply pauses.
            pause = where(when, at_least(self.t + length - at_least(before, self.t), 0.0), 0.0)
            registers["arrivals"] = [time + pause for time in registers["arrivals"]]
            registers["candidate"][:1] = [where(when, math.nan, time) for time in registers["candidate"][:1]]
