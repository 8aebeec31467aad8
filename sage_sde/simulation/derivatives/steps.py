"""
What a derivative asks of the steps, beyond what the mean does.

A path that rests at an equilibrium is right with any step, and a pulse of height 0 does nothing. Their derivatives
are another matter.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache

from ...codegen.graph import Graph
from ...codegen.program import Program
from ...codegen.tangents import Dual, tangents
from ..grids.switches import ranked_input
from .pathwise import Key, Place


def slopes_in_time(programs: Iterable[Program], keys: Iterable[Key]) -> Iterator[Program]:
    """Give the derivatives by parameters of those programs that read the time."""
    timed = [program for program in programs if program.reads("t")]
    for key in keys:
        found = timed
        for place in key:
            found = slopes_of(found, place) if place[0] == "p" else []
        yield from found


def slopes_of(programs: Iterable[Program], place: Place) -> list[Program]:
    """Return the derivatives of those programs that have one."""
    return [slope for program in programs if (slope := _slope(program, place))]


@lru_cache(maxsize=128)
def _slope(program: Program, place: Place) -> Program | None:
    graph, lines = Graph(), {line.data: line for line in program.instructions if line.op == "input"}
    duals = tangents(program, lambda *at: Dual(ranked_input(graph, lines[at]), {place: 1.0} if at == place else {}))
    slopes = [dual.slopes[place] for dual in duals if place in dual.slopes]
    return Program.of(slopes) if slopes else None
