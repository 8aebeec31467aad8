"""
Find the instructions that can wait behind a branch.

``gate(condition, *values)`` has the value of its condition; ``values`` are both sides of each ``where`` that asks it.
As they are its arguments, all that they need comes before the gate in a program, and can be put off until there.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from .program import Instruction, Program


class Branch(NamedTuple):
    """The positions of the instructions that wait for a gate, and of each ``where`` that asks it."""

    work: list[int]
    choices: list[int]


def asks_gate(program: Program, line: Instruction) -> bool:
    """Tell whether an instruction is a ``where`` whose condition is a gate."""
    return line.op == "where" and program.instructions[line.args[0]].op == "gate"


def gates_of(program: Program) -> dict[int, int]:
    """Return, by position, the gate of each instruction whose value matters only where that gate holds."""
    lines = program.instructions
    if "gate" not in program.counts:
        return {}
    gates: dict[int, int | None] = dict.fromkeys(program.outputs)
    for position, line in reversed(list(enumerate(lines))):
        for index, arg in enumerate(line.args):
            gate = gates.get(position)
            if gate is None and line.op == "gate" and index > 0:
                gate = position
            elif gate is None and index == 1 and asks_gate(program, line):
                gate = line.args[0]
            gates[arg] = gate if gates.get(arg, gate) == gate else None
    return {position: gate for position, gate in gates.items() if gate is not None and lines[position].args}


def branches(program: Program, gates: Mapping[int, int]) -> dict[int, Branch]:
    """Return the branch of each gate, given the result of :func:`gates_of`."""
    found = {position: Branch([], []) for position, line in enumerate(program.instructions) if line.op == "gate"}
    for position, line in enumerate(program.instructions if found else ()):
        if position in gates:
            found[gates[position]].work.append(position)
        elif asks_gate(program, line):
            found[line.args[0]].choices.append(position)
    return found
