"""
Take a path through all that fires up to a time.

In each *round* a jump fires and the time of the next is drawn. Only a loop around that one attends to what is rare:
events, the start, and troubles. Round n of a path draws from its key and n alone, and a round that is not due leaves no
trace, so a path is the same whichever times are saved.
"""

from __future__ import annotations

import math
from contextlib import nullcontext
from functools import reduce
from itertools import accumulate

import numpy as np

from ...codegen.arithmetic import at_least, at_most, equal, isnan, logical_not, to_bits, where
from ...codegen.graph import Value
from ...codegen.numpy_source import evaluate
from ...codegen.vector_math import log_normal_range
from ...noise.keyed import exponential, open_uniform, uniform
from ...noise.streams import Draws
from ...noise.xoshiro import splitmix
from ...schemes.contract import Clock, Vector
from ..stepping.firing.instant import CANDIDATES, CUTS, WAITS, any_of, key_for, rounding, witnessed
from ..stepping.firing.troubles import Trouble, code_of
from ..stepping.move import Registers
from ..stepping.system import BoundSystem
from .jumping import Jumping, Process
from .network import NEGLIGIBLE, Sums
from .path import Place, SparseInstant, looped, places_of
from .resting import after_rest
from .windows import look_ahead

#: The rounds between two looks at a path's pace.
_ROUNDS_AT_ONCE = 2**13

#: After so many, the lanes of paths that have finished may go to others.
_PAUSE = 64

#: Events cost about as much as this many rounds.
_ROUNDS_PER_EVENT = 32.0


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
    """The rounds of one step."""

    def __init__(self, process: Process, clock: Clock, draws: Draws, p: Vector) -> None:
        self._process, self._clock, self._p, self._jumps = process, clock, p, Jumping(process, clock, draws, p)
        self._channels, self._firings, self._network = process.channels, process.system.firings, self._jumps.network

    def run(self, path: Registers) -> None:
        """Take ``path`` to the end of the step."""
        is_new = equal(path["round"][0], 0.0)
        path |= {"alarm": [is_new], "arrivals": [], "candidate": []}
        if self._network:
            looped(self._fill, path, places_of(path, "network"), limit=1, needed=is_new)
        is_due = (path["next"][0] <= self._clock.end) | self._has_given_time(path)
        with witnessed(self._jumps.tell) if self._jumps.witness else nullcontext():
            looped(self._attend, path, self._all_places(path), limit=2**62, needed=is_due & self._is_alive(path))
        if self._network:
            state = self._jumps.whole(path["x"])
            path["x"] = [state[r] for r in range(len(path["x"]))]
        self._rest(path, where(self._is_alive(path), at_least(path["now"][0], self._clock.end), path["now"][0]))

    def _fill(self, path: Registers) -> Value:
        assert self._network
        path["network"] = list(self._network.fill(path["x"], self._p))
        return False

    def _places_of_round(self, path: Registers) -> list[Place]:
        """Return what a round may change."""
        names = ["now", "next", "round", "drawn", "sums", "outlook", "network", "y", "levels"]
        names += ["exit_time"] * bool(self._process.absorbing_walls or self._jumps.pushed) + ["alarm"] * bool(
            path["levels"]
        )
        names += ["blow_up", "trouble"] * bool(self._jumps.general)
        counts = [("counts", number) for number in self._process.counted]
        states = [("x", r) for r in self._jumps.watched if r in self._firings.moved or r in self._jumps.pushed]
        return [*states, *counts, *places_of(path, *names)]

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
            goes_on = (own["next"][0] <= until) & logical_not(own["alarm"][0] if own["levels"] else False)
            return goes_on & self._is_alive(own) if self._jumps.general or self._process.absorbing_walls else goes_on

        is_due = (path["next"][0] <= until) & self._is_alive(path)
        places = self._places_of_round(path)
        is_unfinished = looped(one_round, path, places, limit=_ROUNDS_AT_ONCE, needed=is_due, pause=_PAUSE)
        is_unsound = isnan(path["next"][0]) & self._is_alive(path)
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
            instant = SparseInstant(BoundSystem(self._process.system, self._p), path, self._all_places(path))
            for place, number in enumerate(self._firings.conditions):
                instant.look(number)
                instant.lose(isnan(instant.registers["levels"][place]), Trouble.UNDEFINED_CONDITION, number)
            instant.settle(now + rounding(now))
            path |= instant.registers
            self._jumps.note_changes(path, before, (r for each in self._firings.events for r in each.update.states))
        path |= {"alarm": [False], "round": [path["round"][0] + _ROUNDS_PER_EVENT]}
        path["drawn"][1:] = exponential(_word(path, CUTS)), open_uniform(_word(path, WAITS))
        self._plan(path, reduce(at_least, path["rest"], now))
        _draw_ahead(path)
        return False

    def _round(self, path: Registers) -> None:
        self._rest(path, path["next"][0])
        self._jumps.fire(path)
        if conditions := self._firings.conditions.values():
            # A level that has turned is left as it was, for the events to find.
            new = [evaluate(each.level, t=path["now"], x=path["x"], p=self._p)[0] for each in conditions]
            has_turned = [((old < 0.0) & (level >= 0.0)) | isnan(level) for old, level in zip(path["levels"], new)]
            path |= {"levels": list(map(where, has_turned, path["levels"], new)), "alarm": [any_of(has_turned)]}
        self._plan(path, path["now"][0])
        _draw_ahead(path)

    def _rest(self, path: Registers, until: Value) -> None:
        bound = BoundSystem(self._process.system, self._p, self._clock, path["counts"])
        path["y"] = after_rest(self._process.functionals, bound, path["now"][0], until, path["x"], path["y"])
        path["now"] = [until]

    def _plan(self, path: Registers, start: Value) -> None:
        """Draw the time of the next round."""
        rates = self._jumps.rates(path, self._channels.steady)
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
        suspects = list(zip(numbers, self._jumps.rates(path, numbers)))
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
        is_spent = (rounds > budget + _ROUNDS_PER_EVENT + 1.0) & self._is_alive(path)
        is_hopeless = (is_time & is_slow & (rounds >= grace)) | is_spent
        path["pace"][:2] = where(is_time, rounds, last_round), where(is_time, now, last_time)
        path["blow_up"] = [where(is_hopeless, now, path["blow_up"][0])]
        path["trouble"] = [where(is_hopeless, code_of(Trouble.TOO_MANY, 0), path["trouble"][0])]
