"""
Take a path through all that fires up to a time.

In each *round* a jump fires and the time of the next is drawn. Only a loop around that one attends to what is rare:
events, the start, and troubles. Round n of a path draws from its key and n alone, and a round that is not due leaves no
trace, so a path is the same whichever times are saved.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from functools import reduce
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np

from ...codegen.arithmetic import Lazy, at_least, at_most, equal, logical_not, to_bits, total, where
from ...codegen.graph import Value, apply
from ...codegen.numpy_source import evaluate
from ...codegen.vector_math import log_normal_range
from ...noise.keyed import exponential, open_uniform, uniform
from ...noise.streams import Draws
from ...noise.xoshiro import splitmix
from ...schemes.contract import Clock, Vector
from ..stepping.boundaries import gap
from ..stepping.firing.instant import CANDIDATES, CUTS, WAITS, any_of, key_for, rounding, witness_now, witnessed
from ..stepping.firing.troubles import Trouble, code_of
from ..stepping.move import Registers
from ..stepping.parts.functionals import Functional, with_records
from ..stepping.system import BoundSystem, System, Wall
from .channels import Channels, states_on_faces
from .network import NEGLIGIBLE, PathNetwork, Sums, moved
from .path import Place, SparseInstant, looped, places_of
from .resting import after_rest
from .windows import look_ahead

#: The rounds between two looks at a path's pace.
_ROUNDS_AT_ONCE = 2**13

#: Events cost about as much as this many rounds.
_ROUNDS_PER_EVENT = 32.0


class Process(Protocol):
    """What the rounds need to know of a process."""

    @property
    def system(self) -> System: ...

    @property
    def functionals(self) -> Sequence[Functional]: ...

    @property
    def channels(self) -> Channels: ...

    @property
    def counted(self) -> Sequence[int]: ...

    @property
    def absorbing_walls(self) -> Sequence[Wall]: ...


def _word(path: Registers, use: int) -> Value:
    """Return a random word for this round. The sum has the number of the round in its last bits."""
    return splitmix(key_for(path, use), to_bits(path["round"][0] + 2.0**52))


def _draw_ahead(path: Registers) -> None:
    """
    Make the uniform and the exponential variable of the next round, and the uniform one behind the wait after that.

    A processor overlaps these three short chains of operations, where it would wait on one long chain.
    """
    path["round"], behind_wait = [path["round"][0] + 1.0], path["drawn"][2]
    path["drawn"] = [uniform(_word(path, CANDIDATES)), -log_normal_range(behind_wait), open_uniform(_word(path, WAITS))]


class Rounds:
    """
    The rounds of one step.

    With a network the state lives in the path's memory. Only the states that anything else reads or sets are
    ``watched``, which means that they are in registers too.
    """

    def __init__(self, process: Process, clock: Clock, draws: Draws, p: Vector) -> None:
        self._process, self._clock, self._p = process, clock, p
        self._channels, self._firings = process.channels, process.system.firings
        self._witness = witness_now()
        self._bound = BoundSystem(process.system, p)
        self._network = PathNetwork(network, draws) if (network := self._channels.network) else None
        self._general = [number for number in self._channels.rates if number not in self._channels.moves]
        self._pushed = states_on_faces(process.system)
        self._watched = self._watched_states() if self._network else list(range(process.system.d))

    def _watched_states(self) -> list[int]:
        process, firings = self._process, self._firings
        updates = [rule.update for rule in (*map(firings.rule, self._channels.rates), *firings.events)]
        programs = [*self._channels.rates.values(), *(each.level for each in firings.conditions.values())]
        programs += [each.program for each in updates] + [each.program for each in process.functionals]
        states = {r for update in updates for r in update.states} | {wall.state for wall in process.absorbing_walls}
        return sorted(states.union(self._pushed, *(program.reads("x") for program in programs)))

    def run(self, path: Registers) -> None:
        """Take ``path`` to the end of the step."""
        is_new = equal(path["round"][0], 0.0)
        path |= {"alarm": [is_new], "arrivals": [], "candidate": []}
        if self._network:
            looped(self._fill, path, places_of(path, "network"), limit=1, needed=is_new)
        is_due = (path["next"][0] <= self._clock.end) | self._has_given_time(path)
        with witnessed(self._tell) if self._witness else nullcontext():
            looped(self._attend, path, self._all_places(path), limit=2**62, needed=is_due & self._is_alive(path))
        if self._network:
            state = self._whole(path["x"])
            path["x"] = [state[r] for r in range(len(path["x"]))]
        self._rest(path, where(self._is_alive(path), at_least(path["now"][0], self._clock.end), path["now"][0]))

    def _whole(self, x: Vector) -> Vector:
        """Return the state, given the registers for it."""
        network, watched = self._network, set(self._watched)
        return Lazy(lambda r: x[r] if r in watched else network.values.get(float(r))) if network else x

    def _tell(self, number: Value, t: Value, before: Vector, after: Vector, *more: Value) -> None:
        if self._witness:
            self._witness(number, t, self._whole(before), self._whole(after), *more)

    def _fill(self, path: Registers) -> Value:
        assert self._network
        path["network"] = list(self._network.fill(path["x"], self._p))
        return False

    def _places_of_round(self, path: Registers) -> list[Place]:
        """Return what a round may change."""
        names = ["now", "next", "round", "drawn", "sums", "outlook", "network", "y", "levels"]
        names += ["exit_time"] * bool(self._process.absorbing_walls or self._pushed) + ["alarm"] * bool(path["levels"])
        names += ["blow_up", "trouble"] * bool(self._general)
        counts = [("counts", number) for number in self._process.counted]
        return [
            *(("x", r) for r in self._watched if r in self._firings.moved or r in self._pushed),
            *counts,
            *places_of(path, *names),
        ]

    def _all_places(self, path: Registers) -> list[Place]:
        others = places_of(path, "exit_time", "alarm", "blow_up", "trouble", "passed", "due", "rest")
        return list(dict.fromkeys([*self._places_of_round(path), *others, ("pace", 0), ("pace", 1)]))

    def _is_alive(self, path: Registers) -> Value:
        return reduce(at_most, [*path["blow_up"], *path["exit_time"]]) >= math.inf

    def _given_time(self, path: Registers) -> Value:
        return reduce(at_most, path["due"]) if path["due"] else math.inf

    def _has_given_time(self, path: Registers) -> Value:
        return self._given_time(path) <= self._clock.end + rounding(self._clock.end) if path["due"] else False

    def _attend(self, path: Registers) -> Value:
        """Answer an alarm, go round until the next one, and tell whether there is more to do."""
        looped(self._wake, path, self._all_places(path), limit=1, needed=path["alarm"][0])
        until = at_most(self._clock.end, self._given_time(path))

        def one_round(own: Registers) -> Value:
            self._round(own)
            goes_on = (
                (own["next"][0] <= until) & logical_not(own["alarm"][0]) if own["levels"] else own["next"][0] <= until
            )
            return goes_on & self._is_alive(own) if self._general or self._process.absorbing_walls else goes_on

        is_due = (path["next"][0] <= until) & self._is_alive(path)
        is_unfinished = looped(one_round, path, self._places_of_round(path), limit=_ROUNDS_AT_ONCE, needed=is_due)
        is_unsound = apply("isnan", path["next"][0]) & self._is_alive(path)
        looped(self._blame, path, places_of(path, "blow_up", "trouble"), limit=1, needed=is_unsound)
        self._take_pace(path)
        if path["due"]:
            has_come = self._has_given_time(path) & logical_not(is_unfinished | path["alarm"][0]) & self._is_alive(path)
            self._rest(path, where(has_come, at_least(self._given_time(path), path["now"][0]), path["now"][0]))
            path["alarm"] = [path["alarm"][0] | has_come]
        return (is_unfinished | path["alarm"][0]) & self._is_alive(path)

    def _wake(self, path: Registers) -> Value:
        """Fire the events that are due, and plan afresh, as a wait has no memory."""
        (now,), before = path["now"], list(path["x"])
        if self._firings.events:
            instant = SparseInstant(self._bound, path, self._all_places(path))
            for number in self._firings.conditions:
                instant.look(number)
            instant.settle(now + rounding(now))
            path |= instant.registers
            self._note_changes(path, before, (r for each in self._firings.events for r in each.update.states))
        path |= {"alarm": [False], "round": [path["round"][0] + _ROUNDS_PER_EVENT]}
        path["drawn"][1:] = exponential(_word(path, CUTS)), open_uniform(_word(path, WAITS))
        self._plan(path, reduce(at_least, path["rest"], now))
        _draw_ahead(path)
        return False

    def _round(self, path: Registers) -> None:
        self._rest(path, path["next"][0])
        self._jump(path)
        if conditions := self._firings.conditions.values():
            # A level that has turned is left as it was, for the events to find.
            new = [evaluate(each.level, t=path["now"], x=path["x"], p=self._p)[0] for each in conditions]
            has_turned = [(old < 0.0) & (level >= 0.0) for old, level in zip(path["levels"], new)]
            path |= {"levels": list(map(where, has_turned, path["levels"], new)), "alarm": [any_of(has_turned)]}
        self._plan(path, path["now"][0])
        _draw_ahead(path)

    def _rest(self, path: Registers, until: Value) -> None:
        bound = BoundSystem(self._process.system, self._p, self._clock, path["counts"])
        path["y"] = after_rest(self._process.functionals, bound, path["now"][0], until, path["x"], path["y"])
        path["now"] = [until]

    def _rates(self, path: Registers, numbers: Sequence[int]) -> list[Value]:
        return [evaluate(self._channels.rates[n], t=path["now"], x=path["x"], p=self._p)[0] for n in numbers]

    def _jump(self, path: Registers) -> None:
        """Fire the jump, if any, at which the sum of the rates passes a uniform share of their bound."""
        channels, steady = self._channels, path["sums"]
        varying = self._rates(path, channels.varying)
        sums = [*steady[:-1], *accumulate([*steady[-1:], *varying])]
        if not sums:
            return
        bound = path["outlook"][0] if path["outlook"] else sums[-1]
        share = path["drawn"][0] * bound
        is_within = [share < each for each in sums]
        is_chosen = [is_within[0], *(now & logical_not(before) for before, now in pairwise(is_within))]
        if varying:  # the state that a jump leaves could hide the fault
            is_sound = reduce(at_most, varying) >= -NEGLIGIBLE * at_most(bound, abs(sums[-1]) + 1e-300)
            is_sound = is_sound | (apply("isnan", sums[-1]) & (bound >= math.inf))
            path["sound"], is_chosen = [is_sound], [flag & is_sound for flag in is_chosen]
        if self._network:
            self._fire_in_network(path, share, is_chosen.pop(0))
        before, chosen = list(path["x"]), dict(zip((*channels.steady, *channels.varying), is_chosen))
        made = {n: self._move(path, before, n, chosen[n]) for n in chosen if n in channels.moves}
        for wall in self._process.absorbing_walls:
            is_hit = gap(wall, self._bound.levels[wall], path["x"]) <= 0.0
            path["x"][wall.state] = self._landed(wall, path["x"])
            path["exit_time"] = [where(is_hit, path["now"][0], path["exit_time"][0])]
        if made and self._witness:
            number = total(where(when, float(n), 0.0) for n, when in made.items())
            self._tell(number, path["now"][0], before, path["x"], any_of(made.values()))
        if self._general:
            instant = SparseInstant(self._bound, path, ())
            for number in self._general:
                instant.fire(number, chosen[number])
            path |= instant.registers | {"levels": path["levels"]}
        self._note_changes(path, before, (r for n in chosen for r in self._firings.jumps[n].update.states))

    def _landed(self, wall: Wall, x: Vector) -> Value:
        level = self._bound.levels[wall]
        return where(gap(wall, level, x) < 0.0, level, x[wall.state])

    def _move(self, path: Registers, before: list[Value], number: int, when: Value) -> Value:
        """Return where the jump is made."""
        new, is_possible = {}, True
        for move in self._channels.moves[number]:
            new[move.state], is_allowed = moved(before[move.state], move.by, move.limit)
            is_possible = is_possible & is_allowed
        for r, value in new.items():  # the inner choice need not wait for the rates
            path["x"][r] = where(when, where(is_possible, value, before[r]), path["x"][r])
        when = when & is_possible
        if number in self._process.counted:
            path["counts"][number] = path["counts"][number] + where(when, 1.0, 0.0)
        return when

    def _fire_in_network(self, path: Registers, share: Value, when: Value) -> None:
        assert self._network
        reaction, has_rate = self._network.chosen(share)
        when, changes = self._network.fire(reaction, when & has_rate)
        if self._witness:
            after = Lazy(lambda r, values=self._network.values: values.get(float(r)))  # type: ignore[misc]
            before = Lazy(lambda r: after[r] - total(where(equal(state, float(r)), by, 0.0) for state, by in changes))
            self._witness(self._network.number(reaction), path["now"][0], before, after, when)
        path["network"] = list(self._network.after_reaction(Sums(*path["network"]), reaction, when))
        for r in self._watched:
            path["x"][r] = self._network.values.get(float(r))
        for index, number in enumerate(self._channels.in_network):
            if number in self._process.counted:
                path["counts"][number] = path["counts"][number] + where(when & equal(reaction, float(index)), 1.0, 0.0)

    def _note_changes(self, path: Registers, before: list[Value], states: Iterable[int]) -> None:
        """Tell the extremes and the network of a new state."""
        bound = BoundSystem(self._process.system, self._p, self._clock, path["counts"])
        path["y"] = with_records(self._process.functionals, bound, path["now"][0], path["x"], path["y"])
        for r in sorted({*states, *self._pushed}) if self._network else ():
            assert self._network
            is_new = apply("ne", path["x"][r], before[r])
            path["network"] = list(self._network.set_state(Sums(*path["network"]), r, path["x"][r], is_new))

    def _plan(self, path: Registers, start: Value) -> None:
        """Draw the time of the next round."""
        rates = self._rates(path, self._channels.steady)
        (is_sound,), earlier = path.pop("sound", [True]), path["sums"][-1:]
        if rates:
            is_sound = is_sound & (reduce(at_most, rates) >= -NEGLIGIBLE * earlier[0])
        if self._network:
            path["network"] = list(sums := self._network.sound(Sums(*path["network"])))
            rates, is_sound = [sums.total, *rates], is_sound & equal(sums.fault, 0.0)
        path["sums"] = list(accumulate(rates))
        rate = path["sums"][-1] if rates else np.float64(0)
        wait = path["drawn"][1]
        is_sound, rate = is_sound & (rate < math.inf), where(rate > 0.0, rate, 0.0)
        if path["outlook"]:
            levels = zip((each.level for each in self._firings.conditions.values()), path["levels"])
            moving = [(program, last) for program, last in levels if program.reads("t")]
            varying = [self._channels.rates[number] for number in self._channels.varying]
            outlook = look_ahead(varying, moving, start, path["outlook"][1], rate, wait, path["x"], self._p)
            due, is_sound = outlook.due, is_sound & logical_not(outlook.is_undefined)
            path["outlook"] = [outlook.bound, outlook.window]
        else:
            due = start + wait / rate
        path["next"] = [where(is_sound, due, math.nan)]

    def _blame(self, path: Registers) -> Value:
        """Give up a path on which a rate is not sound, and find out which."""
        numbers = list(self._channels.rates)
        code: Value = code_of(Trouble.UNDEFINED_RATE, (*self._channels.varying, *numbers, 0)[0])
        suspects = list(zip(numbers, self._rates(path, numbers)))
        if self._network:
            number, rate = self._network.culprit(sums := Sums(*path["network"]))
            suspects.append((number, where(sums.fault > 0.0, rate, 0.0)))
        for number, rate in suspects:
            code = where(rate < math.inf, code, code_of(Trouble.UNDEFINED_RATE, number))
            code = where(rate < 0.0, code_of(Trouble.NEGATIVE_RATE, number), code)
        path |= {"blow_up": path["now"], "trouble": [code]}
        return False

    def _take_pace(self, path: Registers) -> None:
        """Give up a path that has had its grace, and at its latest pace would need more than the budget."""
        (last_round, last_time, horizon, grace, budget), (now,), (rounds,) = path["pace"], path["now"], path["round"]
        is_time = (rounds - last_round >= grace / 8) & self._is_alive(path)
        is_slow = (rounds - last_round) * (horizon - now) > budget * (now - last_time)
        is_hopeless = (is_time & is_slow & (rounds >= grace)) | (
            (rounds > budget + _ROUNDS_PER_EVENT) & self._is_alive(path)
        )
        path["pace"][:2] = where(is_time, rounds, last_round), where(is_time, now, last_time)
        path["blow_up"] = [where(is_hopeless, now, path["blow_up"][0])]
        path["trouble"] = [where(is_hopeless, code_of(Trouble.TOO_MANY, 0), path["trouble"][0])]
