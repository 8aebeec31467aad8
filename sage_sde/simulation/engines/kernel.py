"""
The compiled loop around a traced process.

For each tile of paths, and each chunk of steps, it fills cache-sized buffers with noise, takes the steps,
and copies what is saved into the output. A tile whose paths are all absorbed is only observed.
"""

from __future__ import annotations

import ctypes

from ...codegen.jit import Library, host
from ...codegen.llvm_text import Function, Module, Operand
from ...codegen.program import Program
from ...codegen.shortcut import shortcut
from ...codegen.tiles import Tile, cost, map_tile
from ...codegen.vector_math import VECTOR_MATH
from ...noise.fillers import LANE_UNIT, PADDING, filler
from ...noise.streams import AREA_SERIES, Stream
from ...noise.xoshiro import STATE_SIZE
from .trace import UNIFORM_BANKS, Trace, bank_of, content_of

#: Doubles of noise in a chunk: half of a first-level cache.
_CHUNK_SIZE = 2048

_INFINITY = "0x7FF0000000000000"

_POINTERS = (
    *("registers", "states", "memory", "work", "scratch", "normals"),
    *("out", "hoisted", "sources", "context", "times", "rows", "slots"),
)
_INTEGERS = ("first_path", "paths", "first_step", "steps", "out_stride", "terms")


def _usual(step: Program) -> Program:
    """Return a step without its seldom entered loops, which run in narrow vectors and look for Ctrl-C themselves."""
    short = shortcut(step, ["registers"])
    return short.program if short else step


def _choose_tile(step: Program, one_by_one: bool) -> Tile:
    """
    Small steps need many independent paths to keep the processor busy, as do the long chains of exp and the like.

    Larger steps would then run out of registers, and the largest must fit the cache.
    """
    if one_by_one:
        return Tile(1, 1)
    lines, width = list(step.every_line()), host().width
    if len(lines) >= 1000:
        return Tile(LANE_UNIT, width)
    has_chains = any(line.op in VECTOR_MATH for line in lines)
    return Tile(32, width * (4 if len(lines) < 100 else 2 if len(lines) < 150 or has_chains else 1))


class Kernel:
    """
    A compiled process. ``call`` takes the pointers and the integers named above, in that order.

    ``exit_time`` reads the time of absorption from ``registers``, if the process has one.
    ``has_missed`` turns true once a path needs a branch that was left out (:mod:`...codegen.seldom`).
    """

    has_missed = False

    def __init__(self, trace: Trace, one_by_one: bool, exit_time: Program | None = None) -> None:
        usual = _usual(trace.step)
        self.trace, self.tile, self.exit_time = trace, _choose_tile(usual, one_by_one), exit_time
        self.sources = [*trace.streams, *([AREA_SERIES] if trace.series else [])]
        noise = sum(trace.streams.values())
        self.chunk = max(1, _CHUNK_SIZE // (self.tile.lanes * max(noise, 1)))
        self.step_cost, self.term_cost = (
            cost(trace.step) + cost(trace.observe) + 30 * noise,
            30 * cost(trace.term),
        )
        self.usual_cost = self.step_cost - cost(trace.step) + cost(usual)
        self.needs_context = bool(trace.tables) or any(
            line.op == "loop" for program in (trace.step, trace.observe) for line in program.instructions
        )
        self.work_rows = self.scratch_rows = 0
        module = Module()
        self._function = module.function("run", dict.fromkeys(_POINTERS, "ptr") | dict.fromkeys(_INTEGERS, "i64"))
        self._write(self._function)
        self._library = Library(module)
        del self._function
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_POINTERS), *[ctypes.c_int64] * len(_INTEGERS))
        self.call = signature(self._library.address("run"))

    def _reserve(self, rows: int) -> str:
        """Return a pointer to rows of the work area that nothing else uses."""
        self.work_rows += rows
        return self._function.offset("%work", (self.work_rows - rows) * self.tile.lanes)

    def _map(self, program: Program, out: str, **banks: str) -> None:
        banks |= {"scratch": "%scratch", "context": "%context"}
        rows = map_tile(self._function, program, self.tile, banks, UNIFORM_BANKS, out)
        self.scratch_rows = max(self.scratch_rows, rows)

    def _write(self, function: Function) -> None:
        trace, lanes = self.trace, self.tile.lanes
        with function.loop("%paths", lanes) as base:
            registers = function.offset("%registers", base, len(trace.step.outputs))
            states = self._start_streams(base)
            self._record(registers, base, 0)
            with function.loop("%steps", self.chunk) as first:
                steps = function.integer("min", function.integer("sub", "%steps", first), self.chunk)
                if self.exit_time is None:
                    self._advance(registers, states, base, first, steps)
                else:
                    living = self._count_living(self.exit_time, registers, base)
                    with function.when(function.integer("icmp ne", living, 0)):
                        self._advance(registers, states, base, first, steps)
                    with function.when(function.integer("icmp eq", living, 0)), function.loop(steps) as n:
                        self._record(registers, base, function.integer("add", function.integer("add", first, n), 1))

    def _advance(self, registers: str, states: dict[Stream, str], base: str, first: str, steps: str) -> None:
        """Take a chunk of steps from the point ``first`` on."""
        function, trace, lanes = self._function, self.trace, self.tile.lanes
        buffers = {stream: self._reserve(self.chunk * count + PADDING) for stream, count in trace.streams.items()}
        for stream, count in trace.streams.items():
            self._fill(stream, buffers[stream], states[stream], function.integer("mul", steps, count))
        with function.loop(steps) as n:
            banks = {
                bank_of(stream): function.offset(buffers[stream], n, count * lanes)
                for stream, count in trace.streams.items()
            }
            point = function.integer("add", first, n)
            if trace.memories:
                banks["memory"] = function.offset("%memory", base, trace.memory_rows)
            if trace.series:
                banks["sums"] = self._sum_series(states[AREA_SERIES])
            self._map(trace.step, registers, registers=registers, **self._uniform(point), **banks)
            self._record(registers, base, function.integer("add", point, 1))

    def _count_living(self, exit_time: Program, registers: str, base: str) -> str:
        """Return the number of paths in the tile at ``base`` that are not absorbed."""
        function, times = self._function, self._reserve(1)
        self._map(exit_time, times, registers=registers)
        with function.carrying_loop(self._paths_in_tile(base), 1, "i64", ["0"]) as (lane, count):
            is_alive = function.let(f"fcmp uge double {function.load('double', times, lane)}, {_INFINITY}")
            count[0] = function.integer("add", count[0], function.let(f"zext i1 {is_alive} to i64"))
        return count[0]

    def _paths_in_tile(self, base: str) -> str:
        return self._function.integer("min", self._function.integer("sub", "%paths", base), self.tile.lanes)

    def _uniform(self, point: Operand) -> dict[str, str]:
        function = self._function
        hoisted = function.offset("%hoisted", function.load("i64", "%rows", point), len(self.trace.prepare.outputs))
        return {"t": function.offset("%times", point), "hoisted": hoisted}

    def _start_streams(self, base: str) -> dict[Stream, str]:
        """Return the state of each stream for the tile at ``base``. States last from one call to the next."""
        function, lanes, states = self._function, self.tile.lanes, {}
        path = function.integer("add", "%first_path", base)
        for n, stream in enumerate(self.sources):
            tile = function.offset("%states", base, len(self.sources) * STATE_SIZE)
            states[stream] = function.offset(tile, n * STATE_SIZE * lanes)
            first = function.integer("mul", "%first_step", self.trace.streams.get(stream, 1))
            pointers = f"ptr {states[stream]}", f"ptr {function.offset('%sources', n * STATE_SIZE)}"
            start = self._filler(stream).address("start")
            function.call(start, *pointers, f"i64 {path}", f"i64 {first}", f"i64 {lanes}")
        return states

    def _filler(self, stream: Stream) -> Library:
        return filler(content_of(stream, self.trace.streams.get(stream, 1)), self.tile.lanes == 1)

    def _fill(self, stream: Stream, buffer: str, state: str, count: str) -> None:
        fill = self._filler(stream).address("fill")
        self._function.call(fill, f"ptr {buffer}", f"ptr {state}", f"i64 {count}", f"i64 {self.tile.lanes}")

    def _sum_series(self, state: str) -> str:
        function, series, term = self._function, self.trace.series, self.trace.term
        assert series and term
        sums, weight = self._reserve(series.size), self._reserve(1)
        with function.loop(series.size * self.tile.lanes, self.tile.width) as index:
            function.store(f"<{self.tile.width} x double>", "zeroinitializer", sums, index)
        self._fill(AREA_SERIES, "%normals", state, function.integer("mul", "%terms", series.normals))
        with function.loop("%terms") as n:
            number = function.let(f"sitofp i64 {function.integer('add', n, 1)} to double")
            function.store("double", function.let(f"fdiv double 1.0, {number}"), weight)
            normals = function.offset("%normals", n, series.normals * self.tile.lanes)
            self._map(term, sums, sums=sums, normals=normals, weight=weight)
        return sums

    def _record(self, registers: str, base: str, point: Operand) -> None:
        function = self._function
        slot = function.load("i64", "%slots", point)
        with function.when(function.integer("icmp sge", slot, 0)):
            uniform = self._uniform(point)
            out = function.offset(function.offset("%out", base, "%out_stride"), slot, len(self.trace.observe.outputs))
            paths = self._paths_in_tile(base)
            pointers = ("%work", "%scratch", "%context", registers, uniform["t"], uniform["hoisted"], out)
            function.call(self._recorder(), *(f"ptr {p}" for p in pointers), f"i64 {paths}", "i64 %out_stride")

    def _recorder(self) -> str:
        """Return the name of the function that observes a tile and transposes the result into the output."""
        caller, observe, lanes = self._function, self.trace.observe, self.tile.lanes
        if "record" not in caller.module.functions:
            pointers = dict.fromkeys(("work", "scratch", "context", "registers", "t", "hoisted", "out"), "ptr")
            function = self._function = caller.module.function("record", pointers | {"paths": "i64", "stride": "i64"})
            values = self._reserve(len(observe.outputs))
            self._map(observe, values, registers="%registers", t="%t", hoisted="%hoisted")
            # A full tile of lone values that lie side by side needs no transposing.
            is_full, is_dense = function.integer("icmp eq", "%paths", lanes), function.integer("icmp eq", "%stride", 1)
            is_vector, kind = function.let(f"and i1 {is_full}, {is_dense}"), f"<{lanes} x double>"
            with function.when(is_vector):
                function.store(kind, function.load(kind, values), "%out")
            is_scalar = function.let(f"xor i1 {is_vector}, true")
            with function.when(is_scalar), function.loop("%paths") as lane, function.loop(len(observe.outputs)) as n:
                value = function.load("double", function.offset(values, n, lanes), lane)
                function.store("double", value, function.offset("%out", lane, "%stride"), n)
            self._function = caller
        return "record"
