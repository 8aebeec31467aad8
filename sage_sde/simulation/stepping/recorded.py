"""
The step of an explicit Runge-Kutta method on arrays, recorded once on a tape.

Sorting a table's weights into sums costs more than NumPy's arithmetic on some hundreds of paths. The tape does
none of that, and works out only once what its stages have in common.
"""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache, partial

import numpy as np

from ...codegen.arithmetic import Lazy
from ...codegen.collector import collector_paused
from ...codegen.graph import Graph, Node, Value
from ...codegen.program import Program
from ...codegen.tape import Tape
from ...schemes.contract import Clock, Increments, Piece, Vector
from ...schemes.families import FAMILIES
from ...schemes.method import Method
from .system import BoundSystem, System


def explicit_step(method: Method, bound: BoundSystem, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Return the next state. Only the model and the method decide how, so a path's bits depend on no other path."""
    system = bound.system
    if Node in map(type, x) or not (record := _recorded(method, system, noise.area is not None)):
        return method._step(bound, clock, x, noise, system.is_rough)
    tape, pairs = record
    area = Lazy(lambda n: noise.area[pairs[n]])
    times = *clock[:-1], *clock.piece, noise.h
    banks = {"times": times, "x": x, "p": bound.p, "dW": noise.dW, "I10": noise.I10, "area": area}
    arguments = [banks[bank][index] for bank, index in tape.inputs]
    if Node in map(type, arguments):
        return method._step(bound, clock, x, noise, system.is_rough)
    return _played(tape, arguments)


def _played(tape: Tape, arguments: list[Value]) -> list[Value]:
    """The tape needs arrays of one shape, but a start that all paths share has a single entry."""
    shapes = {value.shape for value in arguments if type(value) is np.ndarray} - {()}
    if shapes == {(1,)}:  # NumPy's numbers are several times as quick as its shortest arrays
        numbers = [value.ravel()[0] if type(value) is np.ndarray else value for value in arguments]
        return list(np.array(tape(numbers))[:, None])
    if len(shapes) > 1:
        shape = np.broadcast_shapes(*shapes)
        arguments = [np.full(shape, value) if np.ndim(value) else value for value in arguments]
    return tape(arguments)


@lru_cache(maxsize=32)
@collector_paused()
def _recorded(method: Method, system: System, has_areas: bool) -> tuple[Tape, list[tuple[int, int]]] | None:
    """Return the tape, and the pairs of noises whose areas it reads. A method with no table gains nothing."""
    if not FAMILIES[method.family].keys:
        return None
    places: dict[tuple[int, int], int] = defaultdict(lambda: len(places))
    with Graph() as graph:
        x, p, dW, I10 = (Lazy(partial(graph.input, bank)) for bank in ("x", "p", "dW", "I10"))
        t, end, h, root, *piece, length = graph.inputs("times", 5 + len(Piece()))
        clock, area = Clock(t, end, h, root, Piece(*piece)), Lazy(lambda pair: graph.input("area", places[pair]))
        noise = Increments(length, dW, I10, area if has_areas else None)
        program = Program.of(method._step(BoundSystem(system, p, clock), clock, x, noise, system.is_rough))
    return Tape(program, overwrites=True), list(places)
