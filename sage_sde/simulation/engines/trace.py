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
from ...codegen.strips.recording import CALL, Statement, Strips, needed
from ...codegen.strips.vectors import Inputs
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
    ``step`` and ``observe``, a table is known only by its position in ``tables``. ``strips`` fill further banks
    before each step.
    """

    prepare: Program
    step: Program
    observe: Program
    streams: dict[Stream, int]
    series: Series | None
    term: Program | None
    memories: dict[str, range]
    tables: tuple[Table, ...]
    strips: tuple[Statement, ...]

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
        numbers = Inputs(self._graph, bank_of(stream))
        is_raw = content_of(stream, count) == "word"
        return Lazy(lambda n: LAWS[stream.law](to_bits(numbers[n]))) if is_raw else numbers

    def summed(self, series: Series) -> Sequence[Value]:
        self.series = series
        return self._graph.inputs("sums", series.size, rank=2)

    def memory(self, name: str, size: int) -> TracedMemory:
        first = sum(map(len, self.memories.values()))
        return TracedMemory(self._graph, self.memories.setdefault(name, range(first, first + size)))


class _Record(NamedTuple):
    step: Program
    observe: Program
    strips: tuple[Statement, ...]
    draws: _TracedDraws

    @property
    def is_sound(self) -> bool:
        """Strips work out again what they share with the rest of a step, so that may have no loop and no memory."""
        programs = [self.step, *(statement.program for statement in self.strips if statement.kind != CALL)]
        return not (self.strips and (self.draws.memories or any("loop" in own.counts for own in programs)))


def _recorded(process: Process, register_count: int, with_strips: bool) -> _Record:
    with Graph() as graph:
        strips = Strips(graph)
        graph.strips = strips if with_strips else None
        registers = graph.inputs("registers", register_count, rank=2)
        p, (h, *piece) = Lazy(lambda index: graph.input("p", index)), graph.inputs("h", 1 + len(Piece()))
        t, end = graph.inputs("t", 2, rank=1)
        draws = _TracedDraws(graph)
        first, *others = process.step(registers, Clock(t, end, h, sqrt(h), Piece(*piece)), draws, p)
        step = Program.of([apply("after", first, graph.token) if draws.memories else first, *others])
        graph.strips = None
        return _Record(step, Program.of(process.observe(registers, t, p)), needed(strips.statements, step.banks), draws)


@collector_paused()
def trace(process: Process, register_count: int, with_strips: bool = True) -> Trace:
    """Return the programs of a process. Streams and series that it does not read are left out."""
    record = _recorded(process, register_count, with_strips)
    step, observe, strips, draws = record if record.is_sound else _recorded(process, register_count, with_strips=False)
    programs = [with_tables(own) for own in (step, observe, *(statement.program for statement in strips))]
    prepare, programs = hoist(programs, ("p", "h"), "hoisted")
    tables = tuple(dict.fromkeys(data for own in programs for data in own.opaque if isinstance(data, Table)))
    numbers = {table: float(n) for n, table in enumerate(tables)}
    step, observe, *programs = (own.with_numbers(numbers) if tables else own for own in programs)
    strips = tuple(statement._replace(program=own) for statement, own in zip(strips, programs))
    banks = step.banks.union(*(statement.reads for statement in strips))
    streams = {stream: count for stream, count in draws.streams.items() if bank_of(stream) in banks}
    series = draws.series if "sums" in banks else None
    term = _term(series) if series else None
    return Trace(prepare, step, observe, streams, series, term, draws.memories, tables, strips)


def _term(series: Series) -> Program:
    graph = Graph()
    sums, normals = graph.inputs("sums", series.size), graph.inputs("normals", series.normals)
    return Program.of(series.add_term(sums, normals, graph.input("weight")))
