"""Keep what a process does as programs, and run those again on arrays or on the nodes of another graph."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...codegen.arithmetic import Lazy, packed
from ...codegen.graph import Graph, Value, apply
from ...codegen.loops import Loop, repeat
from ...codegen.memory import Memory
from ...codegen.numpy_source import evaluate
from ...codegen.operations import REAL, WORD
from ...codegen.program import Program
from ...noise.streams import Draws, Series, Stream
from ...schemes.contract import Clock, Piece, Vector
from ..engines.run import Process

#: The ranks of the inputs that are the same on all paths; any other has rank 2. They are those of a kernel.
RANKS = {"p": 0, "h": 0, "t": 1}


class Recording(NamedTuple):
    """
    The three functions of a process. The last output of ``step`` stands for all that it does to the ``memories``.

    They read ``registers``, ``x``, ``p``, ``t`` and ``h``, and a bank for each of the ``sources`` of random numbers.
    """

    start: Program
    step: Program
    observe: Program
    sources: Mapping[str, Callable[[Draws], Vector]]
    memories: Sequence[tuple[str, int]]

    def stepped(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        """Return the registers after one step."""
        banks = {bank: source(draws) for bank, source in self.sources.items()}
        banks |= {"registers": registers, "p": p, "t": clock[:2], "h": [clock.h, clock.root, *clock.piece]}
        memories = Lazy(lambda number: draws.memory(*self.memories[number]))
        return run(self.step, banks | {"memory": [0.0]}, memories)[:-1]


class _NotedMemory(NamedTuple):
    """Each access names the memory by its ``number``, in a last argument."""

    graph: Graph
    number: float

    def get(self, index: Value) -> Value:
        value = apply("fetch", self.graph.token, index, self.number)
        self.graph.token = apply("after", self.graph.token, value)
        return value

    def put(self, index: Value, value: Value, when: Value = True) -> None:
        self.graph.token = apply("put", self.graph.token, index, value, packed(self.graph.running & when), self.number)


class _NotedDraws:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.sources: dict[str, Callable[[Draws], Vector]] = {}
        self.memories: dict[tuple[str, int], int] = {}

    def take(self, stream: Stream, count: int) -> Vector:
        bank = f"{stream.law}{stream.number}_"
        self.sources[bank] = lambda draws: draws.take(stream, count)
        return self._graph.inputs(bank, count, WORD if stream.law == "word" else REAL, rank=2)

    def summed(self, series: Series) -> Sequence[Value]:
        self.sources["sums"] = lambda draws: draws.summed(series)
        return self._graph.inputs("sums", series.size, rank=2)

    def memory(self, name: str, size: int) -> Memory:
        return _NotedMemory(self._graph, float(self.memories.setdefault((name, size), len(self.memories))))


def record(process: Process, d: int) -> Recording:
    """Return the programs of a process of ``d`` states."""
    graph = Graph()
    p, (h, root, *piece) = Lazy(lambda index: graph.input("p", index)), graph.inputs("h", 2 + len(Piece()))
    (t, end), draws = graph.inputs("t", 2, rank=1), _NotedDraws(graph)
    first = process.start(t, graph.inputs("x", d, rank=2), p)
    registers = graph.inputs("registers", len(first), rank=2)
    after = process.step(registers, Clock(t, end, h, root, Piece(*piece)), draws, p)
    programs = map(Program.of, (first, [*after, graph.token], process.observe(registers, t, p)))
    return Recording(next(programs), next(programs), next(programs), draws.sources, list(draws.memories))


def run(program: Program, banks: Mapping[str, Vector], memories: Mapping[int, Memory] = {}) -> list[Value]:
    """Return the outputs of a recorded program."""

    def read(bank: str, index: int) -> Value:
        return _as_double(banks[bank][index])

    def operate(op: str, *args: Any) -> Any:
        if op == "loop":
            return _looped(args[0], args[1:], memories)
        if op == "result":
            return args[0][int(args[1])]
        if op == "fetch":
            return memories[int(args[2])].get(args[1])
        if op == "put":
            memories[int(args[4])].put(args[1], args[2], args[3] > 0.0)
        return args[0] if op in ("put", "after") else apply(op, *args)

    if _is_straight(program):  # NumPy is then given source, which is quicker
        return evaluate(program, **{bank: Lazy(partial(read, bank)) for bank in banks})
    return program.replay(lambda line: read(*line.data), operate)


@lru_cache(maxsize=256)
def _is_straight(program: Program) -> bool:
    return not any(line.op in ("loop", "fetch", "put") for line in program.instructions)


def _as_double(value: Value) -> Value:
    """Python's own numbers would raise on a division by zero."""
    return np.float64(value) if type(value) in (int, float) else value


def _looped(loop: Loop, args: Sequence[Value], memories: Mapping[int, Memory]) -> list[Value]:
    size = len(loop.body.outputs)

    def body(values: list[Value]) -> tuple[Value, list[Value]]:
        again, *new = run(loop.body, {"carried": [1.0, *values], "captured": args[size:]}, memories)
        return again > 0.0, new

    is_unfinished, values = repeat(body, args[1:size], limit=loop.limit, needed=args[0] > 0.0, is_seldom=loop.is_seldom)
    return [packed(is_unfinished), *values]
