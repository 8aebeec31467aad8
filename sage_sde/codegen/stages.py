"""
Cut a step into stages after its square roots, each to be a loop of its own over a tile.

A processor looks only a short way ahead for work. In one long loop it waits on a chain of these slow operations;
in a short one it finds the next vector of paths, which is independent. The operations stay the same, and so do the
bits of the result.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from itertools import pairwise

from .branches import asks_gate, gates_of
from .operations import LIBM, SPECIAL
from .program import Program

#: A shorter program, or one with fewer roots in a row, waits too little to repay the stores between stages.
_MIN_SIZE, _MIN_WAITS = 100, 3

#: So many roots side by side keep the divider busy; more would run out of registers.
_ROOTS = 4


def stages(program: Program, uniform: Collection[str]) -> list[list[int]]:
    """Return the positions of the operations in each stage. Calls outweigh any wait, and leave a program whole."""
    lines, work = program.instructions, program.work
    if len(work) <= _MIN_SIZE or any(line.op in LIBM or line.op in SPECIAL for line in lines):
        return [work]
    # What follows the last roots stays with them, so that it runs while the divider works.
    levels = [max(waits, 1) for waits in _waits_ahead(program, uniform)]
    if max(levels) < _MIN_WAITS:
        return [work]
    by_level: dict[int, list[int]] = defaultdict(list)
    for position in work:
        by_level[levels[position]].append(position)
    *early, last = (by_level[level] for level in sorted(by_level, reverse=True))
    return [*(piece for stage in early for piece in _few_roots_each(program, stage)), last]


def _few_roots_each(program: Program, stage: list[int]) -> list[list[int]]:
    """Cut a stage after every few roots; but not one with a gate, which must stay with its branch."""
    ops = [program.instructions[position].op for position in stage]
    ends = [] if "gate" in ops else [n + 1 for n, op in enumerate(ops) if op == "sqrt"]
    cuts = [0, *ends[_ROOTS - 1 : -1 : _ROOTS], len(stage)]
    return [stage[start:stop] for start, stop in pairwise(cuts)]


def _waits_ahead(program: Program, uniform: Collection[str]) -> list[int]:
    """
    Return for each instruction the most waits on a way from it to an output.

    Stages that count from the end put work off until it is needed, so few values are stored between them.
    """
    lines, gates, is_shared = program.instructions, gates_of(program), program.depends_only_on(uniform)
    waits = [0] * len(lines)
    for position, line in reversed(list(enumerate(lines))):
        if position in gates:
            waits[position] = waits[gates[position]]
        for arg in line.args:
            is_wait = lines[arg].op == "sqrt" and arg not in gates and not is_shared[arg]
            waits[arg] = max(waits[arg], waits[position] + is_wait)
    for position, line in enumerate(lines):
        if asks_gate(program, line):  # a value stored for later could not be skipped
            waits[position] = min(waits[arg] for arg in line.args if lines[arg].args)
    return waits
