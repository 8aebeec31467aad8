"""Find the outputs of a program that only repeat a stretch of a bank, and copy them in a loop."""

from __future__ import annotations

from itertools import groupby
from typing import NamedTuple

from .foreign import vector_type
from .llvm_text import Function
from .program import Program

_WIDTH = 8


class Stretch(NamedTuple):
    """The entries of a ``bank`` from ``first`` on, which are these ``outputs`` of a program."""

    bank: str
    first: int
    outputs: range


def runs_of_inputs(program: Program, least: int) -> list[Stretch]:
    """Return the runs of at least so many outputs that are neighbours in one bank."""
    lines = map(program.instructions.__getitem__, program.outputs)
    shifts = [(data[0], data[1] - n) if op == "input" else None for n, (op, _, _, data) in enumerate(lines)]
    found, start = [], 0
    for shift, run in groupby(shifts):
        size = len(list(run))
        if shift and size >= least:
            found.append(Stretch(shift[0], start + shift[1], range(start, start + size)))
        start += size
    return found


def copy(function: Function, source: str, target: str, size: int) -> None:
    """Copy so many doubles, in whole vectors, of which the last may overlap the one before."""
    width = min(size, _WIDTH)
    with function.loop(size, width) as index:
        start, kind = function.integer("min", index, size - width), vector_type("double", width)
        function.store(kind, function.load(kind, source, start), target, start)
