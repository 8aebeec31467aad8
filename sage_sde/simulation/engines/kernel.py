"""
The compiled loop around a traced process.

For each tile of paths, and each chunk of steps, it fills cache-sized buffers with noise, takes the steps,
and copies what is saved into the output. A tile whose paths have all ended is only observed.
"""

from __future__ import annotations

import ctypes
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from ...codegen.drafts import Code, Drafted
from ...codegen.jit import host
from ...codegen.llvm_text import Module, Operand
from ...codegen.program import Program
from ...codegen.strips.writing import StripWriter
from ...codegen.tiles import Tile, cost, cost_of_counts, map_tile
from ...codegen.vector_math import VECTOR_MATH
from ...noise.fillers import LANE_UNIT, PADDING, filler
from ...noise.streams import AREA_SERIES, Stream
from ...noise.xoshiro import STATE_SIZE
from .trace import UNIFORM_BANKS, Trace, bank_of, content_of

INFINITY = "0x7FF0000000000000"

_POINTERS = (
    *("registers", "states", "memory", "work", "scratch", "normals"),
    *("out", "hoisted", "sources", "context", "times", "rows", "slots"),
)
_INTEGERS = ("first_path", "paths", "first_step", "steps", "out_stride", "terms")
PARAMETERS = dict.fromkeys(_POINTERS, "ptr") | dict.fromkeys(_INTEGERS, "i64") | {"order": "ptr"}

_SHARED_BANKS = {"scratch": "%scratch", "context": "%context"}


def choose_tile(counts: Mapping[str, int]) -> Tile:
    """
    Return the tile for a step with these counts of operations.

    Small steps need many independent paths to keep the processor busy, as do the long chains of exp and the like.

    Larger steps would then run out of registers, and the largest must fit the cache.
    """
    width = host().width
    if (length := sum(counts.values())) >= 1000:
        return Tile(LANE_UNIT, width)
    has_chains = not counts.keys().isdisjoint(VECTOR_MATH)
    return Tile(32, width * (4 if length < 100 else 2 if length < 150 or has_chains else 1))


class Kernel:
    """
    A compiled process.

    ``end_time`` reads from ``registers`` the time since which they have been at rest, if the process has one.
    ``has_missed`` turns true once a path needs a branch that was left out (:mod:`...codegen.hasty`).
    """

    has_missed = False

    #: Doubles of noise in a chunk: half of a first-level cache.
    _chunk_size = 2048

    def __init__(self, trace: Trace, one_by_one: bool, end_time: Program | None = None) -> None:
        self.trace, self.end_time = trace, end_time
        in_strips = sum((statement.counts for statement in trace.strips), Counter[str]())
        usual = self._usual_step()
        self.tile = Tile(1, 1) if one_by_one else choose_tile(usual.every_count + in_strips)
        self.sources = [*trace.streams, *([AREA_SERIES] if trace.series else [])]
        #: Quasi-random noise is made for a tile's whole run at once, and made again if another tile has come between.
        self.is_dear_to_resume = any(stream.law == "sobol" for stream in self.sources)
        noise = sum(trace.streams.values())
        self.chunk = max(1, self._chunk_size // (self.tile.lanes * max(noise, 1)))
        self.step_cost, self.term_cost = (
            cost(trace.step) + cost_of_counts(in_strips) + cost(trace.observe) + 30 * noise,
            30 * cost(trace.term),
        )
        self.usual_cost = self.step_cost - cost(trace.step) + cost(usual)
        self.needs_context = bool(trace.tables) or "loop" in trace.step.counts + trace.observe.counts + in_strips
        self.work_rows = self.scratch_rows = 0
        module = Module()
        self._function = module.function("run", PARAMETERS)
        self._write()
        del self._function
        kinds = (ctypes.c_void_p if kind == "ptr" else ctypes.c_int64 for kind in PARAMETERS.values())
        self.code = Drafted(module, "run", *kinds)

    def call(self, *arguments: int, order: int | None = None) -> None:
        """Run on the pointers and integers named above. ``order`` points at the path in each lane, if any moved."""
        self.code(*arguments, order)

    def _usual_step(self) -> Program:
        return self.trace.step

    @contextmanager
    def _writing(self, name: str, parameters: Mapping[str, str]) -> Iterator[None]:
        """Write into a new function meanwhile."""
        caller = self._function
        self._function = caller.module.function(name, parameters)
        yield
        self._function = caller

    def _reserve(self, rows: int) -> str:
        """Return a pointer to rows of the work area that nothing else uses."""
        self.work_rows += rows
        return self._function.offset("%work", (self.work_rows - rows) * self.tile.lanes)

    def _map(self, program: Program, out: str, tile: Tile | None = None, /, **banks: str) -> None:
        banks |= _SHARED_BANKS
        rows = map_tile(self._function, program, tile or self.tile, banks, UNIFORM_BANKS, out)
        self.scratch_rows = max(self.scratch_rows, rows)

    def _write(self) -> None:
        function = self._function
        with function.loop("%paths", self.tile.lanes) as base:
            registers = function.offset("%registers", base, len(self.trace.step.outputs))
            self._start_streams(base)
            self._record(registers, base, 0)
            with function.loop("%steps", self.chunk) as first:
                steps = self._steps_of_chunk(first)
                if self.end_time is None:
                    self._advance(registers, base, first, steps)
                else:
                    have_ended = self._have_all_ended(self.end_time, registers, base)
                    with function.when(function.let(f"xor i1 {have_ended}, true")):
                        self._advance(registers, base, first, steps)
                    with function.when(have_ended):
                        self._only_observe(registers, base, first, steps)

    def _steps_of_chunk(self, first: str) -> str:
        return self._function.integer("min", self._function.integer("sub", "%steps", first), self.chunk)

    def _advance(self, registers: str, base: str, first: str, steps: str) -> None:
        """Take a chunk of steps from the point ``first`` on."""
        function, states, buffers, sums = (
            self._function,
            self._states(base),
            self._noise_buffers(),
            self._reserve_sums(),
        )
        self._fill_buffers(buffers, states, steps)
        with function.loop(steps) as n:
            point = function.integer("add", first, n)
            self._sum_series(sums, states)
            self._step(self._banks(registers, base, point, buffers, n) | sums)
            self._record(registers, base, function.integer("add", point, 1))

    def _step(self, banks: dict[str, str]) -> None:
        writer = StripWriter(self._function, self.tile, banks | _SHARED_BANKS, UNIFORM_BANKS, self._reserve)
        rest = writer.write(self.trace.strips, self.trace.step, "registers")
        self.scratch_rows = max(self.scratch_rows, writer.scratch_rows)
        self._map(rest, banks["registers"], **writer.banks)

    def _only_observe(self, registers: str, base: str, first: str, steps: str) -> None:
        function = self._function
        with function.loop(steps) as n:
            self._record(registers, base, function.integer("add", function.integer("add", first, n), 1))

    def _noise_buffers(self) -> dict[Stream, str]:
        return {stream: self._reserve(self.chunk * count + PADDING) for stream, count in self.trace.streams.items()}

    def _fill_buffers(self, buffers: dict[Stream, str], states: dict[Stream, str], steps: str) -> None:
        for stream, count in self.trace.streams.items():
            self._fill(stream, buffers[stream], states[stream], self._function.integer("mul", steps, count))

    def _banks(self, registers: str, base: str, point: str, buffers: dict[Stream, str], n: str) -> dict[str, str]:
        """Return what the step from ``point`` reads, which is step ``n`` of its chunk."""
        function, trace = self._function, self.trace
        banks = {"registers": registers, **self._uniform(point)}
        for stream, count in trace.streams.items():
            banks[bank_of(stream)] = function.offset(buffers[stream], n, count * self.tile.lanes)
        if trace.memories:
            banks["memory"] = function.offset("%memory", base, trace.memory_rows)
        return banks

    def _have_all_ended(self, end_time: Program, registers: str, base: str) -> str:
        function, times = self._function, self._reserve(1)
        self._map(end_time, times, registers=registers)
        with function.repeat("0") as turn:
            has_ended = function.let(f"fcmp olt double {function.load('double', times, turn.value)}, {INFINITY}")
            turn.value = function.integer("add", turn.value, 1)
            is_last = function.integer("icmp eq", turn.value, self._paths_in_tile(base))
            turn.is_last = function.let(f"select i1 {has_ended}, i1 {is_last}, i1 true")
        return has_ended

    def _paths_in_tile(self, base: str) -> str:
        return self._function.integer("min", self._function.integer("sub", "%paths", base), self.tile.lanes)

    def _uniform(self, point: Operand) -> dict[str, str]:
        function = self._function
        hoisted = function.offset("%hoisted", function.load("i64", "%rows", point), len(self.trace.prepare.outputs))
        return {"t": function.offset("%times", point), "hoisted": hoisted}

    def _states(self, base: str) -> dict[Stream, str]:
        """Return the state of each stream for the tile at ``base``. States last from one call to the next."""
        function = self._function
        tile = function.offset("%states", base, len(self.sources) * STATE_SIZE)
        return {
            stream: function.offset(tile, n * STATE_SIZE * self.tile.lanes) for n, stream in enumerate(self.sources)
        }

    def _start_streams(self, base: str) -> None:
        function = self._function
        path = function.integer("add", "%first_path", base)
        for n, (stream, state) in enumerate(self._states(base).items()):
            first = function.integer("mul", "%first_step", self.trace.streams.get(stream, 1))
            pointers = f"ptr {state}", f"ptr {function.offset('%sources', n * STATE_SIZE)}"
            integers = (f"i64 {number}" for number in (path, first, self.tile.lanes))
            self._filler(stream).call_from(function, "start", *pointers, *integers)

    def _filler(self, stream: Stream) -> Code:
        return filler(content_of(stream, self.trace.streams.get(stream, 1)), self.tile.lanes == 1)

    def _fill(self, stream: Stream, buffer: str, state: str, count: str) -> None:
        arguments = f"ptr {buffer}", f"ptr {state}", f"i64 {count}", f"i64 {self.tile.lanes}"
        self._filler(stream).call_from(self._function, "fill", *arguments)

    def _reserve_sums(self) -> dict[str, str]:
        return {"sums": self._reserve(self.trace.series.size)} if self.trace.series else {}

    def _sum_series(self, banks: dict[str, str], states: dict[Stream, str]) -> None:
        function, series, term = self._function, self.trace.series, self.trace.term
        if not (series and term):
            return
        sums, state, weight = banks["sums"], states[AREA_SERIES], self._reserve(1)
        with function.loop(series.size * self.tile.lanes, self.tile.width) as index:
            function.store(f"<{self.tile.width} x double>", "zeroinitializer", sums, index)
        self._fill(AREA_SERIES, "%normals", state, function.integer("mul", "%terms", series.normals))
        with function.loop("%terms") as n:
            number = function.let(f"sitofp i64 {function.integer('add', n, 1)} to double")
            function.store("double", function.let(f"fdiv double 1.0, {number}"), weight)
            normals = function.offset("%normals", n, series.normals * self.tile.lanes)
            self._map(term, sums, sums=sums, normals=normals, weight=weight)

    def _record(self, registers: str, base: str, point: Operand) -> None:
        function = self._function
        slot = function.load("i64", "%slots", point)
        with function.when(function.integer("icmp sge", slot, 0)):
            uniform = self._uniform(point)
            out = function.offset("%out", slot, len(self.trace.observe.outputs))
            pointers = ("%work", "%scratch", "%context", registers, uniform["t"], uniform["hoisted"], out, "%order")
            integers = (base, self._paths_in_tile(base), "%out_stride")
            function.call(self._recorder(), *(f"ptr {p}" for p in pointers), *(f"i64 {n}" for n in integers))

    def _recorder(self) -> str:
        """Return the name of the function that observes a tile and transposes the result into the output."""
        if "record" not in self._function.module.functions:
            pointers = dict.fromkeys(("work", "scratch", "context", "registers", "t", "hoisted", "out", "order"), "ptr")
            with self._writing("record", pointers | dict.fromkeys(("base", "paths", "stride"), "i64")):
                values = self._reserve(len(self.trace.observe.outputs))
                self._map(self.trace.observe, values, registers="%registers", t="%t", hoisted="%hoisted")
                self._transpose(values, len(self.trace.observe.outputs))
        return "record"

    def _transpose(self, values: str, count: int) -> None:
        function, lanes = self._function, self.tile.lanes
        has_moved = function.let("icmp ne ptr %order, null")
        if count > 1 or lanes == 1:
            self._write_out(values, count, has_moved)
            return
        # A full tile of lone values that lie side by side needs no transposing.
        is_short, is_spread = function.integer("icmp ne", "%paths", lanes), function.integer("icmp ne", "%stride", 1)
        is_scattered = function.let(f"or i1 {has_moved}, {function.let(f'or i1 {is_short}, {is_spread}')}")
        with function.when(function.let(f"xor i1 {is_scattered}, true")):
            kind = f"<{lanes} x double>"
            function.store(kind, function.load(kind, values), "%out", "%base")
        with function.when(is_scattered):
            self._write_out(values, count, has_moved)

    def _write_out(self, values: str, count: int, has_moved: str) -> None:
        function, lanes = self._function, self.tile.lanes
        with function.loop("%paths" if lanes > 1 else 1) as lane:
            own = function.integer("add", "%base", lane)
            # With no order to read, any address will do.
            place = function.let(f"select i1 {has_moved}, ptr {function.offset('%order', own)}, ptr {values}")
            path = function.let(f"select i1 {has_moved}, i64 {function.load('i64', place)}, i64 {own}")
            out = function.offset("%out", path, "%stride")
            with function.loop(count) as n:
                function.store("double", function.load("double", function.offset(values, n, lanes), lane), out, n)
