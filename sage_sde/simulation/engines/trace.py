"""Run a process on graph nodes, and keep the programs that this records."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ...codegen.arithmetic import Lazy, sqrt, to_bits
from ...codegen.collector import collector_paused
from ...codegen.graph import Graph, Value, apply
from ...codegen.memory import TracedMemory
from ...codegen.program import Program, hoist
from ...codegen.splines import with_tables
from ...codegen.tables import Table
from ...noise.laws import LAWS
from ...noise.streams import Series, Stream
from ...schemes.contract import Clock, Piece, Vector
from .run import Process

#: The banks that hold one value for all paths: times, hoisted values, and the weight of a term of a series.
UNIFORM_BANKS = ("t", "hoisted", "weight")

#: Each conversion is written out in the step, so many would be slow to compile.
_MAX_CONVERTED = 8


class Trace(NamedTuple):
    """
    ``step`` and ``observe`` read ``registers``, ``t``, ``hoisted``, ``sums`` and a bank for each stream.

    ``prepare`` computes ``hoisted`` from ``p`` and ``h``, the step's length and then its piece.
    ``term`` adds one term to the ``sums`` of ``series``. ``memories`` gives the rows of each path's arrays. In
    ``step`` and ``observe``, a table is known only by its position in ``tables``.
    """

    prepare: Program
    step: Program
    observe: Program
    streams: dict[Stream, int]
    series: Series | None
    term: Program | None
    memories: dict[str, range]
    tables: tuple[Table, ...]

    @property
    def memory_rows(self) -> int:
        """The length of all of a path's arrays."""
        return sum(map(len, self.memories.values()))


def bank_of(stream: Stream) -> str:
    """Return the name of the bank that holds a step's numbers from ``stream``."""
    return f"stream{stream.number}"


def content_of(stream: Stream, count: int) -> str:
    """Return the law of a bank of ``count`` numbers. A few come as words, which the step converts if it needs them."""
    return "word" if stream.law in LAWS and count <= _MAX_CONVERTED else stream.law


class _TracedDraws:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.streams: dict[Stream, int] = {}
        self.series: Series | None = None
        self.memories: dict[str, range] = {}

    def take(self, stream: Stream, count: int) -> Vector:
        self.streams[stream] = count
        numbers = self._graph.inputs(bank_of(stream), count, rank=2)
        is_raw = content_of(stream, count) == "word"
        return Lazy(lambda n: LAWS[stream.law](to_bits(numbers[n]))) if is_raw else numbers

    def summed(self, series: Series) -> Sequence[Value]:
        self.series = series
        return self._graph.inputs("sums", series.size, rank=2)

    def memory(self, name: str, size: int) -> TracedMemory:
        first = sum(map(len, self.memories.values()))
        return TracedMemory(self._graph, self.memories.setdefault(name, range(first, first + size)))


def _recorded(process: Process, register_count: int) -> tuple[Program, Program, _TracedDraws]:
    with Graph() as graph:
        registers = graph.inputs("registers", register_count, rank=2)
        p, (h, *piece) = Lazy(lambda index: graph.input("p", index)), graph.inputs("h", 1 + len(Piece()))
        t, end = graph.inputs("t", 2, rank=1)
        draws = _TracedDraws(graph)
        first, *others = process.step(registers, Clock(t, end, h, sqrt(h), Piece(*piece)), draws, p)
        step = Program.of([apply("after", first, graph.token) if draws.memories else first, *others])
        return step, Program.of(process.observe(registers, t, p)), draws


@collector_paused()
def trace(process: Process, register_count: int) -> Trace:
    """Return the programs of a process. Streams and series that it does not read are left out."""
    step, observe, draws = _recorded(process, register_count)
    prepare, (step, observe) = hoist([with_tables(step), with_tables(observe)], ("p", "h"), "hoisted")
    banks = {bank for bank, _ in step.inputs}
    streams = {stream: count for stream, count in draws.streams.items() if bank_of(stream) in banks}
    series = draws.series if "sums" in banks else None
    tables = tuple(dict.fromkeys(data for own in (step, observe) for data in own.opaque if isinstance(data, Table)))
    if tables:
        step, observe = (
            own.with_numbers({table: float(n) for n, table in enumerate(tables)}) for own in (step, observe)
        )
    return Trace(prepare, step, observe, streams, series, _term(series) if series else None, draws.memories, tables)


def _term(series: Series) -> Program:
    graph = Graph()
    sums, normals = graph.inputs("sums", series.size), graph.inputs("normals", series.normals)
    return Program.of(series.add_term(sums, normals, graph.input("weight")))
