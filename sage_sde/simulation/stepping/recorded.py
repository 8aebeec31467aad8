"""
The step of an explicit Runge-Kutta method on arrays, recorded once as a program.

Sorting a table's weights into sums costs more than NumPy's arithmetic on some hundreds of paths. The program does
none of that, and works out only once what its stages have in common.
"""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache, partial

from ...codegen.arithmetic import Lazy
from ...codegen.graph import Graph, Node, Value
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...schemes.contract import Clock, Increments, Piece, Vector
from ...schemes.families import FAMILIES
from ...schemes.method import Method
from .system import BoundSystem, System

#: Larger models take their steps as they are written, since a record of them would be long to make and to keep.
_MAX_SIZE = 20_000


def explicit_step(method: Method, bound: BoundSystem, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Return the next state. Only the model and the method decide how, so a path's bits depend on no other path."""
    system = bound.system
    if Node in map(type, x) or not (record := _recorded(method, system, noise.area is not None)):
        return method._step(bound, clock, x, noise, system.is_rough)
    program, pairs = record
    area = Lazy(lambda n: noise.area[pairs[n]])
    times = *clock[:-1], *clock.piece, noise.h
    return evaluate(program, times=times, x=x, p=bound.p, dW=noise.dW, I10=noise.I10, area=area)


def _size(system: System) -> int:
    """The sums of a step grow with the square of the noises that drive a state."""
    sums = sum(len(row) for row in system.rows) ** 2 // system.d
    return len(system.drift.instructions) + len(system.diffusion.program.instructions) + sums


@lru_cache(maxsize=32)
def _recorded(method: Method, system: System, has_areas: bool) -> tuple[Program, list[tuple[int, int]]] | None:
    """Return the program, and the pairs of noises whose areas it reads. A method with no table gains nothing."""
    if not FAMILIES[method.family].keys or _size(system) > _MAX_SIZE:
        return None
    places: dict[tuple[int, int], int] = defaultdict(lambda: len(places))
    with Graph() as graph:
        x, p, dW, I10 = (Lazy(partial(graph.input, bank)) for bank in ("x", "p", "dW", "I10"))
        t, end, h, root, *piece, length = graph.inputs("times", 5 + len(Piece()))
        clock, area = Clock(t, end, h, root, Piece(*piece)), Lazy(lambda pair: graph.input("area", places[pair]))
        noise = Increments(length, dW, I10, area if has_areas else None)
        return Program.of(method._step(BoundSystem(system, p, clock), clock, x, noise, system.is_rough)), list(places)
