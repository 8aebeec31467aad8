"""Choose the jump of a round, and carry it out."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Protocol

from ...codegen.arithmetic import Lazy, at_most, equal, isnan, logical_not, total, where
from ...codegen.graph import Value, apply
from ...codegen.numpy_source import evaluate
from ...noise.streams import Draws
from ...schemes.contract import Clock, Vector
from ..stepping.boundaries import gap
from ..stepping.firing.instant import any_of, witness_now
from ..stepping.move import Registers
from ..stepping.parts.functionals import Functional, with_records
from ..stepping.system import BoundSystem, System, Wall
from .channels import Channels, states_on_faces
from .network import NEGLIGIBLE, PathNetwork, Sums, moved
from .path import SparseInstant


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


class Jumping:
    """
    The jumps of a model, as they act on the registers of a path.

    With a network the state lives in the path's memory. Only the states that anything else reads or sets are
    ``watched``, which means that they are in registers too.
    """

    def __init__(self, process: Process, clock: Clock, draws: Draws, p: Vector) -> None:
        self._process, self._clock, self._p = process, clock, p
        self._channels, self._firings = process.channels, process.system.firings
        self.witness = witness_now()
        self._bound = BoundSystem(process.system, p)
        self.network = PathNetwork(network, draws) if (network := self._channels.network) else None
        self.general = [number for number in self._channels.rates if number not in self._channels.moves]
        self.pushed = states_on_faces(process.system)
        self.watched = self._watched_states() if self.network else list(range(process.system.d))

    def _watched_states(self) -> list[int]:
        process, firings = self._process, self._firings
        updates = [rule.update for rule in (*map(firings.rule, self._channels.rates), *firings.events)]
        programs = [*self._channels.rates.values(), *(each.level for each in firings.conditions.values())]
        programs += [each.program for each in updates] + [each.program for each in process.functionals]
        states = {r for update in updates for r in update.states} | {wall.state for wall in process.absorbing_walls}
        return sorted(states.union(self.pushed, *(program.reads("x") for program in programs)))

    def whole(self, x: Vector) -> Vector:
        """Return the state, given the registers for it."""
        network, watched = self.network, set(self.watched)
        return Lazy(lambda r: x[r] if r in watched else network.values.get(float(r))) if network else x

    def tell(self, number: Value, t: Value, before: Vector, after: Vector, when: Value, _earlier: Value = None) -> None:
        """Pass a firing on to the witness, with the whole state. Few firings are counted here, so it must count."""
        if self.witness:
            self.witness(number, t, self.whole(before), self.whole(after), when)

    def rates(self, path: Registers, numbers: Sequence[int]) -> list[Value]:
        """Return the rates of some jumps that are written out."""
        return [evaluate(self._channels.rates[n], t=path["now"], x=path["x"], p=self._p)[0] for n in numbers]

    def fire(self, path: Registers) -> None:
        """Fire the jump that this round chooses, if any."""
        channels = self._channels
        if not self._firings.jumps:
            return
        share, is_chosen = self._choice(path)
        if self.network:
            self._fire_in_network(path, share, is_chosen.pop(0))
        before, chosen = list(path["x"]), dict(zip((*channels.steady, *channels.varying), is_chosen))
        made = {n: self._move(path, before, n, chosen[n]) for n in chosen if n in channels.moves}
        for wall in self._process.absorbing_walls:
            is_hit = gap(wall, self._bound.levels[wall], path["x"]) <= 0.0
            path["x"][wall.state] = self._landed(wall, path["x"])
            path["exit_time"] = [where(is_hit, path["now"][0], path["exit_time"][0])]
        if made and self.witness:
            number = total(where(when, float(n), 0.0) for n, when in made.items())
            self.tell(number, path["now"][0], before, path["x"], any_of(made.values()))
        if self.general:
            instant = SparseInstant(self._bound, path, ())
            for number in self.general:
                instant.fire(number, chosen[number])
            path |= instant.registers | {"levels": path["levels"]}
        self.note_changes(path, before, (r for n in chosen for r in self._firings.jumps[n].update.states))

    def _choice(self, path: Registers) -> tuple[Value, list[Value]]:
        """Return a uniform share of the bound on the rates, and whether their sum passes it at each."""
        channels, steady = self._channels, path["sums"]
        varying = self.rates(path, channels.varying)
        sums = [*steady[:-1], *accumulate([*steady[-1:], *varying])]
        bound = path["outlook"][0] if path["outlook"] else sums[-1]
        share = path["drawn"][0] * bound
        is_within = [share < each for each in sums]
        is_chosen = [is_within[0], *(now & logical_not(before) for before, now in pairwise(is_within))]
        if varying:  # the state that a jump leaves could hide the fault
            is_sound = reduce(at_most, varying) >= -NEGLIGIBLE * at_most(bound, abs(sums[-1]) + 1e-300)
            is_sound = is_sound | (isnan(sums[-1]) & (bound >= math.inf))
            path["sound"], is_chosen = [is_sound], [flag & is_sound for flag in is_chosen]
        return share, is_chosen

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
        assert self.network
        reaction, has_rate = self.network.chosen(share)
        when, changes = self.network.fire(reaction, when & has_rate)
        if self.witness:
            values = self.network.values
            after = Lazy(lambda r: values.get(float(r)))
            before = Lazy(lambda r: after[r] - total(where(equal(state, float(r)), by, 0.0) for state, by in changes))
            self.witness(self.network.number(reaction), path["now"][0], before, after, when)
        path["network"] = list(self.network.after_reaction(Sums(*path["network"]), reaction, when))
        for r in self.watched:
            path["x"][r] = self.network.values.get(float(r))
        for index, number in enumerate(self._channels.in_network):
            if number in self._process.counted:
                path["counts"][number] = path["counts"][number] + where(when & equal(reaction, float(index)), 1.0, 0.0)

    def note_changes(self, path: Registers, before: list[Value], states: Iterable[int]) -> None:
        """Tell the extremes and the network of a new state."""
        bound = BoundSystem(self._process.system, self._p, self._clock, path["counts"])
        path["y"] = with_records(self._process.functionals, bound, path["now"][0], path["x"], path["y"])
        for r in sorted({*states, *self.pushed}) if self.network else ():
            assert self.network
            is_new = apply("ne", path["x"][r], before[r])
            path["network"] = list(self.network.set_state(Sums(*path["network"]), r, path["x"][r], is_new))
