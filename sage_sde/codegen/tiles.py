"""
Apply a program to a tile of paths, one vector lane a path.

A *varying* bank is an array with a row of ``lanes`` doubles for each entry; a *uniform* bank has one double
for each entry, shared by all paths.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext

from .context import may_go_on, spend
from .copies import Stretch, copy, runs_of_inputs
from .jit import Library
from .lane_loop import Tile, lane_loop
from .llvm_printer import Printer, Register, expanded
from .llvm_text import Function, Module
from .operations import BOOL, LIBM, REAL, SPECIAL
from .partition import Part, by_length, partition
from .program import Instruction, Program
from .rolling.joining import with_loops_joined
from .rolling.schedule import Schedule, whole_vectors
from .rolling.shapes import Forest
from .rolling.writing import write_rolled
from .sections import Section, Sections
from .shortcut import Shortcut, each_bit, groups_in_need, shortcut
from .stages import stages

__all__ = ["Tile", "cost", "cost_of_counts", "map_tile", "shortcut_outputs"]

#: Long programs are cut into functions of this length: LLVM's time for one grows faster than its length.
_PART_SIZE = 1200

#: A program is rolled up (:mod:`.rolling`) beyond the second length, where straight code takes seconds to compile.
#: Beyond the first, it is if it repeats itself: if each call then does so much, and its code shrinks so many times.
_MIN_ROLLED, _MAX_STRAIGHT, _MIN_CALL, _MIN_SHRINKING = 2400, 20_000, 20, 5

#: So many outputs that repeat a stretch of a bank are copied in a loop.
_MIN_COPIED = 32

#: The lanes that go together into a loop that is seldom entered.
_NARROW = 4

#: The rounds that a single path takes between two looks at whether to stop.
_ROUNDS = 256


def cost(program: Program | None) -> int:
    """Return the time of a program, very roughly, in simple vector operations a lane. A loop counts as one round."""
    return cost_of_counts(program.every_count if program else {})


def cost_of_counts(counts: Mapping[str, int]) -> int:
    """Do as :func:`cost`, given how often each operation is done."""
    return sum(count * (20_000 if op in SPECIAL else 300 if op in LIBM else 1) for op, count in counts.items())


def map_tile(
    function: Function,
    program: Program,
    tile: Tile,
    banks: Mapping[str, str],
    uniform: Collection[str],
    out: str,
    is_apart: bool = False,
) -> int:
    """
    Write code that runs ``program`` on the pointers in ``banks`` and leaves the outputs in the rows of ``out``.

    ``out`` may be in one of the banks, unless it ``is_apart``. Return the rows that the bank ``scratch`` must have.
    Loops and tables need the bank ``context`` (:mod:`.context`).
    """
    if "loop" in program.counts:
        short = shortcut(program, [bank for bank, pointer in banks.items() if pointer == out])
        if short:
            return _map_with_shortcut(function, program, short, tile, banks, uniform, out)
        return _map_sections(function, program, tile, banks, uniform, out)
    if stretches := _copied(program, tile, banks, uniform, out):
        return _map_with_copies(function, program, stretches, tile, banks, uniform, out)
    if schedule := _rolled(program, tile, uniform, is_apart):
        return write_rolled(function, schedule, tile, banks, uniform, out)
    program = expanded(program)
    is_long = len(program.instructions) > 2 * _PART_SIZE
    pieces = by_length(program, _PART_SIZE) if is_long else stages(program, uniform) if tile.lanes > 1 else []
    if len(pieces) <= 1:
        lane_loop(function, program, tile, banks, uniform, out, range(len(program.outputs)), in_place=True)
        return 0
    parts = partition(program, pieces)
    *early, last = parts
    write = _call_part if is_long else _inline_part
    for part in early:
        write(function, part, tile, banks, uniform)
    if not is_long and len(last.destinations) == len(program.outputs):  # it makes them all, so none needs a copy
        lane_loop(function, last.program, tile, banks, uniform, out, last.destinations, in_place=True)
    else:
        write(function, last, tile, banks, uniform)
        _copy_rows(function, tile, banks["scratch"], out, len(program.outputs))
    return 1 + max(slot for part in parts for slot in part.destinations)


def _copied(
    program: Program, tile: Tile, banks: Mapping[str, str], uniform: Collection[str], out: str
) -> list[Stretch]:
    """Return the long runs of outputs that stay where they are or come from another bank, if they are most outputs."""
    if len(program.outputs) < _MIN_COPIED or tile.part:
        return []
    runs = [run for run in runs_of_inputs(program, _MIN_COPIED) if run.bank not in uniform]
    runs = [run for run in runs if banks[run.bank] != out or run.first == run.outputs.start]
    return runs if 2 * sum(len(run.outputs) for run in runs) > len(program.outputs) else []


def _map_with_copies(
    function: Function,
    program: Program,
    stretches: list[Stretch],
    tile: Tile,
    banks: Mapping[str, str],
    uniform: Collection[str],
    out: str,
) -> int:
    """The other outputs wait in the first rows of ``scratch``, since they may read what ``out`` holds now."""
    edges = [0, *(edge for run in stretches for edge in (run.outputs.start, run.outputs.stop)), len(program.outputs)]
    copies = [(banks[bank], first, outputs) for bank, first, outputs in stretches if banks[bank] != out]
    others: list[int] = []
    for gap in filter(None, map(range, edges[0::2], edges[1::2])):
        copies.append((banks["scratch"], len(others), gap))
        others += gap
    rows = whole_vectors(len(others))
    if others:
        beyond = {**banks, "scratch": function.offset(banks["scratch"], rows * tile.lanes)}
        rows += map_tile(function, program.select(others), tile, beyond, uniform, banks["scratch"])
    for source, first, outputs in copies:
        ends = function.offset(source, first * tile.lanes), function.offset(out, outputs.start * tile.lanes)
        copy(function, *ends, len(outputs) * tile.lanes)
    return rows


def _rolled(program: Program, tile: Tile, uniform: Collection[str], is_apart: bool) -> Schedule | None:
    """Return the program as loops over tables, unless straight code serves it better."""
    size = len(program.instructions) + 2 * len(program.outputs)
    if size <= (_MIN_ROLLED // 4 if is_apart else _MIN_ROLLED):  # rolled code then needs no copy of its outputs
        return None
    schedule = Schedule(Forest(program, uniform), tile.lanes == 1, is_apart)
    if size > _MAX_STRAIGHT:
        return schedule
    code = sum(batch.shape.length for batch in schedule.batches)
    least_call = _MIN_CALL * min(1.0, 2 * (1 - size / _MAX_STRAIGHT))  # the longer the wait, the less is asked
    return schedule if size >= least_call * len(schedule.starts) and size >= _MIN_SHRINKING * code else None


def _map_with_shortcut(
    function: Function,
    program: Program,
    short: Shortcut,
    tile: Tile,
    banks: Mapping[str, str],
    uniform: Collection[str],
    out: str,
) -> int:
    """Only the lanes around one that needs a loop are run in full, in a narrow vector, which is quicker."""
    width = min(tile.width, _NARROW)
    rows, (flag, *values) = shortcut_outputs(function, short, tile, banks, uniform)
    places = [function.offset(out, row * tile.lanes) for row in short.rows]
    with groups_in_need(function, flag, values, places, width) as firsts, each_bit(function, firsts) as lane:
        shared = {*uniform, "context", "scratch"}  # all groups work in one place, which then stays in the cache
        own = {bank: at if bank in shared else function.offset(at, lane) for bank, at in banks.items()}
        narrow, target = Tile(tile.lanes, width, width), function.offset(out, lane)
        return max(rows, _map_sections(function, program, narrow, own, uniform, target))


def shortcut_outputs(
    function: Function, short: Shortcut, tile: Tile, banks: Mapping[str, str], uniform: Collection[str]
) -> tuple[int, list[Register]]:
    """Return the rows of ``scratch`` used, and each output as one vector. A tile of one vector needs no memory."""
    if tile.used == tile.width and "loop" not in short.program.counts:
        program = expanded(short.unpacked)
        printer = lane_loop(function, program, tile, banks, uniform, "", [], in_place=True)
        return 0, [printer.value(position, tile.width) for position in program.outputs]
    found, size, row = banks["scratch"], 1 + len(short.rows), Register("", REAL, tile.used)
    beyond = {**banks, "scratch": function.offset(found, size * tile.lanes)}
    rows = size + map_tile(function, short.program, tile, beyond, uniform, found)
    return rows, [row._replace(name=function.load(row.type, found, n * tile.lanes)) for n in range(size)]


def _any_lane(function: Function, tile: Tile, flags: str) -> str:
    kind, lanes = Register("", REAL, tile.used).type, tile.used
    mask = function.let(f"fcmp ogt {kind} {function.load(kind, flags)}, zeroinitializer")
    bits = function.let(f"bitcast {Register(mask, BOOL, lanes)} to i{lanes}")
    return function.let(f"icmp ne i{lanes} {bits}, 0")


def _map_sections(
    function: Function, program: Program, tile: Tile, banks: Mapping[str, str], uniform: Collection[str], out: str
) -> int:
    """The first rows of ``scratch`` become a bank of their own, named apart from those of outer loops."""
    bank = f"kept{len(banks)}"
    sections = Sections(with_loops_joined(program), bank, tile.lanes == 1)
    banks = {**banks, bank: banks["scratch"], "scratch": function.offset(banks["scratch"], sections.rows * tile.lanes)}
    needed = []
    for section in sections.early:
        rows = function.offset(banks[bank], section.row * tile.lanes)
        if tile.lanes == 1 and _fits_registers(section):
            with _while_any_lane(function, section._replace(limit=(section.limit or 0) // _ROUNDS), tile, banks, rows):
                _rounds_in_registers(function, section, banks, bank, rows)
            continue
        with nullcontext() if section.limit is None else _while_any_lane(function, section, tile, banks, rows):
            needed.append(map_tile(function, section.program, tile, banks, uniform, rows))
    return sections.rows + max(*needed, map_tile(function, sections.last, tile, banks, uniform, out))


def _fits_registers(section: Section) -> bool:
    lines = section.program.instructions
    is_long = section.limit and section.limit % _ROUNDS == 0
    return (
        bool(is_long)
        and len(lines) < _PART_SIZE
        and all(line.op not in ("loop", "fetch", "put", "lookup") for line in lines)
    )


def _rounds_in_registers(function: Function, section: Section, banks: Mapping[str, str], bank: str, rows: str) -> None:
    """Run some rounds of a loop on one lane. With nothing to overlap, it would wait for each store and load."""
    program = expanded(section.program)
    first = [function.load("double", rows, n) for n in range(len(program.outputs))]
    with function.carrying_loop(_ROUNDS, 1, "double", first, while_positive=True) as (done, values):
        held = {(bank, section.row + n): name for n, name in enumerate(values)}

        def read(line: Instruction) -> Register:
            return Register(held.get(line.data) or function.load("double", banks[line.data[0]], line.data[1]), REAL, 1)

        printer = Printer(function, program, read, 1)
        printer.compute(range(len(program.instructions)))
        values[:] = [printer.value(position).name for position in program.outputs]
    for n, name in enumerate(values):
        function.store("double", name, rows, n)
    spend(function, banks["context"], function.integer("mul", done, 4 * cost(program)))


@contextmanager
def _while_any_lane(
    function: Function, section: Section, tile: Tile, banks: Mapping[str, str], flags: str
) -> Iterator[None]:
    lanes, context = tile.used, banks["context"]
    with function.repeat("0") as turn:
        goes_on = _any_lane(function, tile, flags)
        for condition in (function.integer("icmp slt", turn.value, section.limit or 0), may_go_on(function, context)):
            goes_on = function.let(f"and i1 {goes_on}, {condition}")
        with function.when(goes_on):
            yield
            spend(function, context, cost(section.program) * max(lanes, 4))
        turn.value, turn.is_last = function.integer("add", turn.value, 1), function.let(f"xor i1 {goes_on}, true")


def _copy_rows(function: Function, tile: Tile, source: str, target: str, rows: int) -> None:
    kind = Register("", REAL, tile.used).type
    with function.loop(rows * tile.lanes, tile.lanes) as index:
        function.store(kind, function.load(kind, source, index), target, index)


def _inline_part(
    function: Function, part: Part, tile: Tile, banks: Mapping[str, str], uniform: Collection[str]
) -> None:
    lane_loop(function, part.program, tile, banks, uniform, banks["scratch"], part.destinations, in_place=False)


def _call_part(function: Function, part: Part, tile: Tile, banks: Mapping[str, str], uniform: Collection[str]) -> None:
    """Compile a part by itself, since Ctrl-C can act only between calls of the compiler."""
    used = sorted({"scratch", *banks.keys() & {"context", "memory"}, *(bank for bank, _ in part.program.inputs)})
    callee = Module().function("part", dict.fromkeys(used, "ptr"))
    _inline_part(callee, part, tile, {bank: f"%{bank}" for bank in used}, uniform)
    library = Library(callee.module)
    function.module.dependencies.append(library)
    function.call(library.address("part"), *(f"ptr {banks[bank]}" for bank in used))
