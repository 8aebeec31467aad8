"""
Join many loops that do not wait for each other, such as one for the random mark of each state, into a single loop.

Its body then repeats a few shapes, as any other long program does. Each of the loops freezes its own values when it is
done, so that the further rounds of the others change nothing.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from dataclasses import replace
from functools import reduce
from itertools import islice

from ..arithmetic import packed, unpacked
from ..graph import Graph, Value, apply
from ..loops import Loop, loop_of
from ..operations import BOOL
from ..program import Program

#: Fewer loops compile quickly enough, and apart they take fewer rounds.
_MANY = 32


def with_loops_joined(program: Program) -> Program:
    """Return the program with each large set of loops that can run side by side as one loop."""
    lines = program.instructions
    if sum(line.op == "loop" for line in lines) < _MANY:
        return program
    waits = _loops_before(program)
    alike = defaultdict(list)
    for position, line in enumerate(lines):
        if line.op == "loop":
            loop = loop_of(program, line)
            alike[waits[position], loop.limit, loop.is_seldom, loop.pause].append(position)
    sets = {position: own for own in alike.values() if len(own) >= _MANY for position in own}
    return _replayed(program, waits, sets) if sets else program


def _loops_before(program: Program) -> list[int]:
    """Return for each line the most loops on a way to it from an input, itself included."""
    waits: list[int] = []
    for line in program.instructions:
        waits.append(max(map(waits.__getitem__, line.args), default=0) + (line.op == "loop"))
    return waits


def _replayed(program: Program, waits: list[int], sets: dict[int, list[int]]) -> Program:
    lines, graph, values, shifts = program.instructions, Graph(), dict[int, Value](), dict[int, int]()
    for position in sorted(range(len(lines)), key=waits.__getitem__):
        op, args, kind, data = lines[position]
        if position in values:
            continue
        if position in sets:
            own = sets[position]
            loops = [loop_of(program, lines[n]) for n in own]
            joined, shift = _joined(graph, loops, [[values[arg] for arg in lines[n].args[1:]] for n in own]), 1
            for n, loop in zip(own, loops):
                values[n], shifts[n], shift = joined, shift, shift + len(loop.body.outputs)
        elif op == "result":
            values[position] = apply(op, values[args[0]], shifts.get(args[0], 0) + lines[args[1]].data)
        elif args:
            values[position] = apply(op, *[values[arg] for arg in args])
        else:
            values[position] = graph.node(data, kind) if op == "const" else graph.input(data[0], data[1], kind)
    return Program.of(values[position] for position in program.outputs)


def _joined(graph: Graph, loops: list[Loop], arguments: list[list[Value]]) -> Value:
    """Record one loop, which carries whether any goes on, and then the values of each."""
    sizes, inner = [len(loop.body.outputs) for loop in loops], Graph()
    firsts = [own[:size] for own, size in zip(arguments, sizes)]
    outer = [value for own, size in zip(arguments, sizes) for value in own[size:]]
    carried = iter(inner.inputs("carried", 1 + sum(sizes), rank=2)[1:])
    captured = iter(inner.inputs("captured", len(outer), rank=1))

    def one_round(loop: Loop, size: int, count: int) -> list[Value]:
        banks = {"carried": list(islice(carried, size)), "captured": list(islice(captured, count - size))}
        return loop.body.replay(lambda line: banks[line.data[0]][line.data[1]])

    body = Program.of(_flagged(inner, list(map(one_round, loops, sizes, map(len, arguments)))))
    return graph.apply("loop", replace(loops[0], body=body), *_flagged(graph, firsts), *outer)


def _flagged(graph: Graph, rows: list[list[Value]]) -> list[Value]:
    goes_on = reduce(operator.or_, (unpacked(graph.node(row[0]), BOOL) for row in rows))
    return [packed(goes_on), *(value for row in rows for value in row)]
