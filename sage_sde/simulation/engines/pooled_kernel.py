"""
The kernel of a step with long loops (:mod:`...codegen.phases`): halvings, legs between firings, or exact reactions.

Several tiles are under way at once, each in a *slot* and at a time of its own. A tile takes the rounds of a loop itself
while most of its lanes need them. The last few paths then move to the loop's *pool*, a tile that all slots share, and
their own tile waits for them while others go on. A pool takes a round when it is full, or when all tiles wait.
"""

from __future__ import annotations

from ...codegen.context import may_go_on, spend
from ...codegen.jit import host
from ...codegen.llvm_printer import Register
from ...codegen.llvm_text import Function, Operand
from ...codegen.operations import REAL
from ...codegen.phases import BANK, CARRIED, GOES_ON, Phase, Phases
from ...codegen.program import Program
from ...codegen.shortcut import Shortcut, each_bit, groups_in_need, lane_bits, lowest_bit, shortcut
from ...codegen.tiles import cost, shortcut_outputs
from .kernel import PARAMETERS, Kernel, choose_tile
from .trace import UNIFORM_BANKS, Trace

# The words at the start of a slot: its tile's first lane and point, the phase that is next, the lanes in a pool,
# and the first lanes of the vectors that the shortcut has not taken through the step.
_BASE, _POINT, _PHASE, _AWAY, _BEHIND = range(5)

#: The point of a tile that has not begun, and the phase of one that is between two steps.
_NEW = -1

#: The most slots, and the doubles that they may hold together: half of a second-level cache.
_SLOTS, _ROOM = 32, 2**16

#: A tile hands its paths over once no more than this share of them needs another round.
_FEW = 0.6

#: A body of this cost is run on one vector at a time.
_LONG_BODY = 700


class PooledKernel(Kernel):
    """Each slot has a work area of its own. The pools lie in one more, at the rows of their loops."""

    _chunk_size = 1024

    def __init__(self, trace: Trace, one_by_one: bool, end_time: Program | None = None) -> None:
        self._short = shortcut(trace.step, ["registers"])
        is_fixed = trace.prepare.depends_only_on(("p",))
        self._phases = Phases(
            trace.step, {("hoisted", n) for n, at in enumerate(trace.prepare.outputs) if is_fixed[at]}
        )
        super().__init__(trace, one_by_one, end_time)

    def _usual_step(self) -> Program:
        return self._short.program if self._short else self.trace.step

    def _write(self) -> None:
        phases, lanes = self._phases, self.tile.lanes
        self._long_tile = self.tile._replace(width=min(self.tile.width, choose_tile(self.trace.step.every_count).width))
        # A row of words comes first. Each pool needs three more: its busy lanes, and the slot and lane of each path.
        self._first_row = 1 + 3 * len(phases.early)
        self.work_rows = self._first_row + phases.rows
        for number, phase in enumerate(phases.early):
            with self._writing(
                f"round{number}", dict.fromkeys((BANK, "memory", "hoisted", "scratch", "context"), "ptr")
            ):
                self._write_round(phase)
            with self._writing(f"turn{number}", PARAMETERS):
                self._write_turn(number, phase)
        with self._writing("advance", PARAMETERS):
            self._write_advance()
        size = self.work_rows * lanes
        slots = 1 if self.is_dear_to_resume else max(4, min(_SLOTS, _ROOM // size))
        self._write_schedule(slots, size)
        self.work_rows *= 1 + slots

    def _call(self, name: str, work: str = "%work") -> None:
        self._function.call(
            name, *(f"{kind} {work if key == 'work' else '%' + key}" for key, kind in PARAMETERS.items())
        )

    def _is(self, slot: str, word: int, value: Operand) -> str:
        return self._function.integer("icmp eq", self._function.load("i64", slot, word), value)

    def _rows(self, slot: str, row: int = 0) -> str:
        return self._function.offset(slot, (self._first_row + row) * self.tile.lanes)

    def _pool(self, number: int) -> list[str]:
        """Return the place of a pool's busy lanes, and the rows that tell the slot and the lane of each path."""
        return [self._function.offset("%work", (1 + 3 * number + n) * self.tile.lanes) for n in range(3)]

    def _positive(self, row: str) -> str:
        flags = Register("", REAL, self.tile.lanes)
        return lane_bits(self._function, flags._replace(name=self._function.load(flags.type, row)))

    def _copy_lane(self, source: str, target: str, rows: range) -> None:
        function, lanes = self._function, self.tile.lanes
        source, target = (function.offset(place, rows.start * lanes) for place in (source, target))
        with function.loop(len(rows) * lanes, lanes) as row:
            function.store("i64", function.load("i64", source, row), target, row)

    def _write_round(self, phase: Phase) -> None:
        """A long body keeps the processor busy on a single vector, so it skips those that no path needs."""
        function, tile = self._function, self._long_tile
        part = host().width if cost(phase.body) >= _LONG_BODY else tile.lanes
        lanes = self._positive(function.offset(f"%{BANK}", GOES_ON * tile.lanes))
        with function.loop(tile.lanes, part) as lane:
            own = function.integer("and", function.integer("lshr", lanes, lane), 2**part - 1)
            with function.when(function.integer("icmp ne", own, 0)):
                banks = {name: function.offset(f"%{name}", lane) for name in (BANK, "memory")}
                narrow = tile._replace(part=part, width=min(part, tile.width))
                self._map(phase.body, banks[BANK], narrow, hoisted="%hoisted", **banks)
                spend(function, "%context", cost(phase.body) * part)

    def _take_round(self, number: int, rows: str, memory: str) -> None:
        self._function.call(f"round{number}", *(f"ptr {p}" for p in (rows, memory, "%hoisted", "%scratch", "%context")))

    def _write_turn(self, number: int, phase: Phase) -> None:
        """Take a round of a pool, and send the paths home that have finished."""
        function, rows, (busy, slots, places) = self._function, self._rows("%work", phase.row), self._pool(number)
        self._take_round(number, rows, "%memory")
        before, after = function.load("i64", busy), self._positive(function.offset(rows, GOES_ON * self.tile.lanes))
        function.store("i64", after, busy)
        with each_bit(function, function.integer("xor", before, after)) as lane:
            slot, place = function.load("ptr", slots, lane), function.load("i64", places, lane)
            home = function.offset(self._rows(slot, phase.row), place)
            self._copy_lane(function.offset(rows, lane), home, range(CARRIED, len(phase.body.outputs)))
            _flip(function, function.offset(slot, _AWAY), place)

    def _write_advance(self) -> None:
        """Take the tile of a slot on, until it has to wait or has reached the end."""
        function = self._function
        base = function.load("i64", "%work", _BASE)
        registers = function.offset("%registers", base, len(self.trace.step.outputs))
        with function.when(self._is("%work", _POINT, _NEW)):
            self._start_streams(base)
            self._record(registers, base, 0)
            function.store("i64", "0", "%work", _POINT)
        states, buffers, sums = self._states(base), self._noise_buffers(), self._reserve_sums()
        with function.repeat(function.load("i64", "%work", _POINT)) as turn:
            point, n = turn.value, function.integer("urem", turn.value, self.chunk)
            banks = self._banks(registers, base, point, buffers, n) | sums
            with function.when(self._is("%work", _PHASE, _NEW)):
                with function.when(function.integer("icmp eq", n, 0)):
                    self._leave_if_ended(registers, base, point)
                    self._fill_buffers(buffers, states, self._steps_of_chunk(point))
                self._sum_series(sums, states)
                self._begin_step(self._short, banks)
            with function.when(function.let(f"xor i1 {self._is('%work', _PHASE, _NEW)}, true")):
                self._go_through_phases(banks | {BANK: self._rows("%work")}, point)
            turn.value = function.integer("add", point, 1)
            self._record(registers, base, turn.value)
            turn.is_last = function.integer("icmp eq", turn.value, "%steps")
        self._leave_at("%steps")

    def _leave_at(self, point: str) -> None:
        self._function.store("i64", point, "%work", _POINT)
        self._function.do("ret void")

    def _leave_if_ended(self, registers: str, base: str, point: str) -> None:
        if self.end_time:
            with self._function.when(self._have_all_ended(self.end_time, registers, base)):
                self._only_observe(registers, base, point, self._function.integer("sub", "%steps", point))
                self._leave_at("%steps")

    def _begin_step(self, short: Shortcut | None, banks: dict[str, str]) -> None:
        """Take the step by its shortcut in the vectors that need no loop. For any others, the first phase is next."""
        function, lanes = self._function, self.tile.lanes
        if not short:
            function.store("i64", "0", "%work", _PHASE)
        else:
            banks = banks | {"scratch": "%scratch", "context": "%context"}
            rows, (is_needed, *values) = shortcut_outputs(function, short, self.tile, banks, UNIFORM_BANKS)
            self.scratch_rows = max(self.scratch_rows, rows)
            places = [function.offset(banks["registers"], row * lanes) for row in short.rows]
            with groups_in_need(function, is_needed, values, places, host().width) as firsts:
                function.store("i64", firsts, "%work", _BEHIND)
                function.store("i64", "0", "%work", _PHASE)
                for phase in self._phases.early:
                    function.store(f"<{lanes} x double>", "zeroinitializer", self._rows("%work", phase.row + GOES_ON))

    def _map_behind(self, program: Program, out: str, banks: dict[str, str]) -> None:
        """Run a part of the step on the vectors that have yet to take it."""
        if not self._short:
            return self._map(program, out, self._long_tile, **banks)
        function, vector = self._function, self.tile._replace(width=host().width, part=host().width)
        with each_bit(function, function.load("i64", "%work", _BEHIND)) as lane:
            own = {bank: at if bank in UNIFORM_BANKS else function.offset(at, lane) for bank, at in banks.items()}
            self._map(program, function.offset(out, lane), vector, **own)

    def _go_through_phases(self, banks: dict[str, str], point: str) -> None:
        function = self._function
        for number, phase in enumerate(self._phases.early):
            with function.when(self._is("%work", _PHASE, number)):
                rows = self._rows("%work", phase.row)
                self._map_behind(phase.before, rows, banks)
                left = self._rounds_at_home(number, rows, banks.get("memory", "%memory"))
                function.store("i64", str(number + 1), "%work", _PHASE)
                with function.when(function.integer("icmp ne", left, 0)):
                    function.store("i64", left, "%work", _AWAY)
                    self._leave_at(point)
        self._map_behind(self._phases.last, banks["registers"], banks)
        function.store("i64", str(_NEW), "%work", _PHASE)

    def _rounds_at_home(self, number: int, rows: str, memory: str) -> str:
        """Return the lanes that are left for the pool. A lone tile has nothing to gain there."""
        function, lanes = self._function, self.tile.lanes
        few = function.let(f"select i1 {function.integer('icmp sgt', '%paths', lanes)}, i64 {int(_FEW * lanes)}, i64 0")
        with function.repeat("0") as turn:
            left = self._positive(function.offset(rows, GOES_ON * lanes))
            is_busy = function.integer("icmp sgt", function.call("llvm.ctpop.i64", f"i64 {left}", result="i64"), few)
            goes_on = function.let(f"and i1 {is_busy}, {may_go_on(function, '%context')}")
            with function.when(goes_on):
                self._take_round(number, rows, memory)
            turn.is_last = function.let(f"xor i1 {goes_on}, true")
        return left

    def _write_schedule(self, slots: int, size: int) -> None:
        """Go round the slots until all is done. The first words of the pools' area note the next tile, and progress."""
        function, lanes = self._function, self.tile.lanes
        with function.loop((self._first_row + self._phases.rows) * lanes, lanes) as row:
            function.store(f"<{lanes} x double>", "zeroinitializer", "%work", row)
        with function.loop(slots * size, size) as start:
            for word, value in ((_POINT, "%steps"), (_PHASE, str(_NEW)), (_AWAY, "0")):
                function.store("i64", value, function.offset("%work", start), size + word)
        with function.repeat("0") as turn:
            function.store("i64", "0", "%work", _POINT)
            with function.loop(self._slots_in_use(slots, size), size) as start:
                slot = function.offset(function.offset("%work", start), size)
                with function.when(self._is(slot, _AWAY, 0)):
                    self._visit(slot)
            with function.when(self._is("%work", _POINT, 0)):
                for number in range(len(self._phases.early)):
                    with function.when(function.integer("icmp ne", function.load("i64", self._pool(number)[0]), 0)):
                        self._turn(number)
            turn.is_last = self._is("%work", _POINT, 0)

    def _slots_in_use(self, slots: int, size: int) -> str:
        function = self._function
        return function.integer("min", function.integer("mul", "%paths", size // self.tile.lanes), slots * size)

    def _turn(self, number: int) -> None:
        function = self._function
        self._call(f"turn{number}")
        function.store("i64", "1", "%work", _POINT)
        with function.when(function.let(f"xor i1 {may_go_on(function, '%context')}, true"), rarely=True):
            function.do("ret void")

    def _visit(self, slot: str) -> None:
        """Give a free slot the next tile, take its tile on, and move the paths that it leaves to their pool."""
        function, base = self._function, self._function.load("i64", "%work", _BASE)
        with (
            function.when(self._is(slot, _POINT, "%steps")),
            function.when(function.integer("icmp slt", base, "%paths")),
        ):
            function.store("i64", base, slot, _BASE)
            function.store("i64", str(_NEW), slot, _POINT)
            function.store("i64", function.integer("add", base, self.tile.lanes), "%work", _BASE)
        with function.when(function.integer("icmp slt", function.load("i64", slot, _POINT), "%steps")):
            self._call("advance", slot)
            function.store("i64", "1", "%work", _POINT)
            for number, phase in enumerate(self._phases.early):
                away = function.load("i64", slot, _AWAY)
                with function.when(self._is(slot, _PHASE, number + 1)), each_bit(function, away) as place:
                    self._enter_pool(number, phase, slot, place)

    def _enter_pool(self, number: int, phase: Phase, slot: str, place: str) -> None:
        function, lanes, (busy, slots, places) = self._function, self.tile.lanes, self._pool(number)
        with function.repeat("0") as turn:
            free = function.integer("xor", function.load("i64", busy), 2**lanes - 1)
            turn.is_last = function.integer("icmp ne", free, 0)
            with function.when(function.integer("icmp eq", free, 0)):
                self._turn(number)
        lane = lowest_bit(function, free)
        _flip(function, busy, lane)
        function.store("ptr", slot, slots, lane)
        function.store("i64", place, places, lane)
        target = function.offset(self._rows("%work", phase.row), lane)
        self._copy_lane(function.offset(self._rows(slot, phase.row), place), target, range(phase.size))
        if phase.uses_memory:
            first = function.integer("mul", function.load("i64", slot, _BASE), self.trace.memory_rows)
            distance = function.integer("add", first, function.integer("sub", place, lane))
            rows = function.let(f"fdiv double {function.let(f'sitofp i64 {distance} to double')}, {lanes}.0")
            function.store("double", rows, target, (phase.size - 1) * lanes)


def _flip(function: Function, place: str, bit: str) -> None:
    function.store("i64", function.integer("xor", function.load("i64", place), function.integer("shl", 1, bit)), place)
