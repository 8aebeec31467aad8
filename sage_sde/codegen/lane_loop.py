"""Write a short program with no loops of its own as straight code, for each vector of a tile in turn."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from . import indexing
from .llvm_printer import Printer, Register
from .llvm_text import Function
from .operations import REAL
from .program import Instruction, Program


class Tile(NamedTuple):
    """The number of paths that advance together, and how many of them one instruction handles."""

    lanes: int
    width: int

    #: If it is not 0, only so many lanes at the start of each row are worked on.
    part: int = 0

    @property
    def used(self) -> int:
        """The lanes that are worked on."""
        return self.part or self.lanes


def lane_loop(
    function: Function,
    program: Program,
    tile: Tile,
    banks: Mapping[str, str],
    uniform: Collection[str],
    out: str,
    rows: Sequence[int],
    in_place: bool,
) -> Printer:
    """Write ``program`` as one loop over the lanes, with its outputs going to some ``rows`` of ``out``."""
    kind = Register("", REAL, tile.width).type

    def read(line: Instruction) -> Register:
        bank, index = line.data
        if bank in uniform:
            return Register(function.load("double", banks[bank], index), REAL, 1)
        return Register(function.load(kind, function.offset(banks[bank], lane), index * tile.lanes), REAL, tile.width)

    def store(position: int, row: int) -> None:
        function.store(kind, printer.value(position, tile.width).name, function.offset(out, lane), row * tile.lanes)

    def indexed(line: Instruction, args: list[Register]) -> str:
        if line.op == "lookup":
            return indexing.look_up(function, banks["context"], int(program.instructions[line.args[0]].data), args[1])
        memory = function.offset(banks["memory"], lane)
        if (row := program.instructions[line.args[1]]).op == "const":
            return indexing.in_one_row(function, function.offset(memory, int(row.data) * tile.lanes), tile.width, args)
        if line.op == "fetch":
            return indexing.fetch(function, memory, tile.lanes, args[1])
        indexing.put(function, memory, tile.lanes, *args[1:])
        return args[0].name

    printer = Printer(function, program, read, tile.width, indexed)
    printer.compute(position for position, shared in enumerate(program.depends_only_on(uniform)) if shared)
    with function.loop(tile.used, tile.width) as lane:
        if in_place:  # every input is read before the first output is written
            printer.compute(range(len(program.instructions)))
            for position in program.outputs:
                printer.value(position)
        done = 0
        for position, row in sorted(zip(program.outputs, rows)):
            printer.compute(range(done, position + 1))
            done = position
            store(position, row)
    return printer
