"""A process that carries the first and second derivatives of its registers along each path."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from operator import or_
from typing import Any

from ...codegen.arithmetic import multiply_add
from ...codegen.graph import Graph, Node, Value, require_room
from ...codegen.program import Instruction, Program
from ...codegen.tangents import LOST, Dual, differentiated, reach
from ...noise.streams import Draws
from ...schemes.contract import Clock, Vector
from ..engines.run import Process
from ..stepping.tally import steps_taken
from .recording import RANKS, Recording, record, run

#: What to differentiate by: an entry of the bank ``x`` of starts, or of the bank ``p`` of parameters.
Place = tuple[str, int]

#: A derivative by one place or by two. With none, it is the value itself.
Key = tuple[Place, ...]

#: A register or an output, and which of its derivatives.
_Slot = tuple[int, Key]


@dataclass(frozen=True)
class Pathwise:
    """
    A ``Process`` that saves what ``level`` saves, and then the derivatives of all that, for one key after the other.

    The step is traced once and differentiated as a program, so it may be that of any method. Only the derivatives
    that can differ from zero, and that can reach what is saved, get a register.
    """

    level: Process
    d: int
    keys: tuple[Key, ...]

    @property
    def outputs(self) -> int:
        """The number of saved values."""
        return self.level.outputs * (1 + len(self.keys))

    @property
    def cost(self) -> int:
        """Roughly, the operations in a step."""
        return self.level.cost * (1 + len(self.keys))

    @property
    def rounds(self) -> Callable[[Vector], Any]:
        """The function that reads the work of each path from the last registers."""
        return getattr(self.level, "rounds", steps_taken)

    @property
    def is_complete(self) -> bool:
        """Whether each operation on the way to what is saved has a derivative."""
        return _layout(self).is_complete

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        """Return the first registers."""
        return [*self.level.start(t, x, p), *run(_layout(self).start, {"t": [t], "x": x, "p": p})]

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        """Return the registers after one step. A kernel is traced anew, as a hasty one leaves branches out."""
        layout = _layout(self)
        if layout.slots:
            recording = layout.derived(record(self.level, self.d)) if isinstance(clock.t, Node) else layout.whole
            return recording.stepped(registers, clock, draws, p)
        return self.level.step(registers, clock, draws, p)

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        """Return what is saved."""
        return run(_layout(self).observe, {"registers": registers, "t": [t], "p": p})

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        """Return the times at which the path blew up and was absorbed."""
        return self.level.fate(registers)


class _Layout:
    """The ``slots`` of the registers that follow those of the level, and the programs that fill them."""

    def __init__(self, process: Pathwise) -> None:
        self._keys, self._recording = process.keys, record(process.level, process.d)
        self._bits = {place: 2 << n for n, place in enumerate(dict.fromkeys(sum(self._keys, ())))}
        self._size, masks = len(self._recording.start.outputs), self._masks()
        self.is_complete = not any(mask & LOST for mask in [masks[-1], *self._reach(self._recording.observe, masks)])
        keys = dict.fromkeys([*((place,) for place in self._bits), *self._keys])
        self.slots = [(n, key) for n in self._needed() for key in keys if all(masks[n] & self._bits[a] for a in key)]

    def _reach(self, program: Program, masks: Sequence[int]) -> list[int]:
        return reach(program, lambda bank, n: masks[n] if bank == "registers" else self._bits.get((bank, n), 0))

    def _masks(self) -> list[int]:
        """Return the places that reach each register, and last the memory, in any number of steps."""
        masks = [*self._reach(self._recording.start, []), 0]
        while (wider := list(map(or_, masks, self._reach(self._recording.step, masks)))) != masks:
            masks = wider
        return masks

    def _needed(self) -> list[int]:
        """Return the registers whose derivatives reach what is saved."""
        step, observe = (
            reach(program, lambda bank, n: 2 << n if bank == "registers" else 0)
            for program in (self._recording.step, self._recording.observe)
        )
        found, mask = list[int](), reduce(or_, observe)
        while (more := [n for n in range(self._size) if mask & 2 << n]) != found:
            found, mask = more, reduce(or_, (step[n] for n in more), mask)
        return found

    @cached_property
    def start(self) -> Program:
        return self._differentiated(self._recording.start, self.slots)

    @cached_property
    def observe(self) -> Program:
        program = self._recording.observe
        return self._differentiated(program, [(n, k) for k in ((), *self._keys) for n in range(len(program.outputs))])

    @cached_property
    def whole(self) -> Recording:
        return self.derived(self._recording)

    def derived(self, recording: Recording) -> Recording:
        """With few states it is cheaper to form the step's Jacobian first, much of which is the same in all steps."""
        copies = 1 + len(self.slots) / self._size
        require_room(len(recording.step.instructions), copies, "for so many derivatives", "Ask for fewer at a time")
        wanted = [*((n, ()) for n in range(self._size)), *self.slots, (self._size, ())]
        is_small = len({n for n, _ in self.slots}) <= len(self._bits) and not recording.memories
        steps = (self._differentiated(recording.step, wanted, by) for by in (False, True)[: 1 + is_small])
        return recording._replace(step=min(steps, key=_work))

    def _differentiated(self, program: Program, wanted: Sequence[_Slot], by_jacobian: bool = False) -> Program:
        """Second derivatives are those of the program of the first."""
        firsts = list(dict.fromkeys((n, key[:1]) for n, key in wanted))
        duals = self._duals(program, self._bits, by_jacobian)
        program = Program.of(_entry(duals[n], key) for n, key in firsts)
        if seconds := dict.fromkeys(key[1] for _, key in wanted if len(key) > 1):
            known = dict(zip(firsts, self._duals(program, seconds)))
            return Program.of(_entry(known[n, key[:1]], key[1:]) for n, key in wanted)
        return program.select(map({slot: n for n, slot in enumerate(firsts)}.__getitem__, wanted))

    def _duals(self, program: Program, places: Iterable[Place], by_jacobian: bool = False) -> list[Dual]:
        graph, slots = Graph(), [*((n, ()) for n in range(self._size)), *self.slots]
        positions = {slot: position for position, slot in enumerate(slots)}

        def carried(bank: str, index: int) -> dict[Place, Value]:
            if bank != "registers":
                return {(bank, index): 1.0} if (bank, index) in places else {}
            n, key = slots[index]
            further = {place: positions.get((n, (*key, place))) for place in places}
            return {place: graph.input(bank, at, rank=2) for place, at in further.items() if at}

        def read(line: Instruction) -> Dual:
            (bank, index), slopes = line.data, carried(*line.data)
            value = graph.input(bank, index, line.kind, RANKS.get(bank, 2))
            return Dual(value, {line.data: 1.0} if by_jacobian and slopes else slopes)

        def chained(dual: Dual) -> Dual:
            slopes: dict[Place, Value] = {}
            for source, partial in dual.slopes.items():
                for place, slope in carried(*source).items():
                    slopes[place] = multiply_add(partial, slope, slopes.get(place, 0.0))
            return Dual(dual.value, slopes)

        duals = (each if isinstance(each, Dual) else Dual(each) for each in program.replay(read, differentiated))
        return [chained(dual) if by_jacobian else dual for dual in duals]


def _work(step: Program) -> int:
    """Count the operations that cannot leave the time loop, those in the bodies of loops too."""
    return sum(1 for _ in step.every_line()) - sum(step.depends_only_on(("p", "h")))


def _entry(dual: Dual, key: Key) -> Value:
    return dual.slopes.get(key[0], 0.0) if key else dual.value


@lru_cache(maxsize=64)
def _layout(process: Pathwise) -> _Layout:
    return _Layout(process)
