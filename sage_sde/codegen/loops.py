"""
A loop that repeats while any lane needs it, for numbers, arrays and graph nodes alike.

Lanes that are done stay frozen, so what a path gets does not depend on how long its neighbours go on. In a graph a loop
is one operation, ``loop(Loop, *first, *captured)``, whose values are read by ``result(loop, index)``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from .arithmetic import kind_of, packed, unpacked, where
from .graph import Graph, Node, Opaque, Value, apply
from .program import Instruction, Program, post_order

#: It takes the values of one round, and returns whether another is needed, and the new values.
Body = Callable[[list[Value]], tuple[Value, Sequence[Value]]]

#: The lanes that still run in the innermost loop on arrays. A graph keeps its own.
running_lanes: ContextVar[Value] = ContextVar("running_lanes", default=True)

_pulse: ContextVar[Callable[[], None]] = ContextVar("pulse", default=lambda: None)

#: Ranks above those of all inputs tell what varies in a loop, and at which depth.
_OUTSIDE = 10


@dataclass(frozen=True)
class Loop(Opaque):
    """``body`` maps the banks ``carried`` and ``captured`` to the next ``carried``, whose first entry says to go on."""

    body: Program
    limit: int
    is_seldom: bool = False
    pause: int = 0

    @property
    def programs(self) -> tuple[Program, ...]:
        """The programs inside."""
        return (self.body,)

    def with_programs(self, change: Callable[[Program], Program]) -> Loop:
        """Return the loop with its body changed."""
        return replace(self, body=change(self.body))

    def __call__(self, *args: Value) -> list[Value]:
        size = len(self.body.outputs)
        banks = {"carried": list(args[:size]), "captured": list(args[size:])}
        for _ in range(self.limit):
            if not np.any(banks["carried"][0]):
                break
            banks["carried"] = self.body.replay(
                lambda line: np.asarray(banks[line.data[0]][line.data[1]])[()], _apply_with_typed_words
            )
        return banks["carried"]


def _apply_with_typed_words(op: str, *args: Value) -> Value:
    """Give constant words their type, since NumPy 1 takes a single word and a Python integer to a double."""
    return apply(op, *[np.uint64(arg) if type(arg) is int else arg for arg in args])


@contextmanager
def each_round(pulse: Callable[[], None]) -> Iterator[None]:
    """Call ``pulse`` in each round of a loop on arrays. It may raise, which is how a thread hears of Ctrl-C."""
    token = _pulse.set(pulse)
    try:
        yield
    finally:
        _pulse.reset(token)


def repeat(
    body: Body, first: Sequence[Value], *, limit: int, needed: Value = True, is_seldom: bool = False, pause: int = 0
) -> tuple[Value, list[Value]]:
    """
    Run ``body`` on ``first`` where it is ``needed``, and then on its own values as long as it asks for that.

    Return where it still asked after ``limit`` rounds, and the last values. With a limit of 1 this is a branch.

    The body may read any outer value; what does not vary is computed once, before the loop. Nothing computed in the
    body may leave it but through its values, so beware of caches. Each value keeps the kind that it has in ``first``.
    A loop that ``is_seldom`` entered costs compiled code less where it is not (:mod:`.shortcut`).
    If a loop around it takes up what is unfinished, it may stop after ``pause`` rounds, to free lanes (:mod:`.phases`).
    If ``first`` and ``needed`` are all plain numbers, the first round is written out apart from the loop.
    """
    values, outer = list(first), running_lanes.get()
    for done in range(limit):
        if graph := next((value.graph for value in (needed, *values) if isinstance(value, Node)), None):
            return _recorded(graph, body, values, needed, limit - done, is_seldom, pause)
        if not np.any(needed := needed & outer):
            break
        _pulse.get()()
        token = running_lanes.set(needed)
        try:
            again, new = body(list(values))
        finally:
            running_lanes.reset(token)
        if np.all(needed):
            needed, values = again, list(new)
        else:
            needed, values = needed & again, [where(needed, a, b) for a, b in zip(new, values, strict=True)]
    return needed, values


def _recorded(
    graph: Graph, body: Body, first: list[Value], needed: Value, limit: int, is_seldom: bool, pause: int
) -> tuple[Value, list[Value]]:
    outer, token = graph.running, graph.token
    first = [outer & needed if isinstance(needed, Node) else outer if needed else False, *first]
    rank, kinds = _OUTSIDE + graph.depth, list(map(kind_of, first))
    graph.loops, graph.depth = graph.loops + 1, graph.depth + 1
    *carried, inner_token = graph.inputs(f"carried{graph.loops}", len(first) + 1, rank=rank)
    running, *old = (unpacked(value, kind) for value, kind in zip(carried, kinds))
    graph.running, graph.token = running, inner_token
    try:
        again, new = body(old)
        last_token = graph.token
    finally:
        graph.running, graph.token, graph.depth = outer, token, graph.depth - 1
    new = [graph.node(value, kind) for value, kind in zip([again, *new], kinds, strict=True)]
    outputs = [packed(running & new[0]), *(where(running, packed(a), b) for a, b in zip(new[1:], carried[1:]))]
    starts = [graph.node(packed(value)) for value in first]
    if last_token is not inner_token:
        outputs, starts = [*outputs, last_token], [*starts, token]
    program, captured = _closed([graph.node(value) for value in outputs], rank, [*carried, inner_token])
    loop = apply("loop", Loop(program, limit, is_seldom, pause), *starts, *captured)
    if last_token is not inner_token:
        graph.token = apply("result", loop, len(first))
    is_unfinished, *values = (unpacked(apply("result", loop, n), kind) for n, kind in enumerate(kinds))
    return is_unfinished, values


def _closed(outputs: list[Node], rank: int, carried: list[Node]) -> tuple[Program, list[Value]]:
    """Return the program of what varies in the loop, and the values from outside that it reads."""
    graph, captured = Graph(), list[Value]()
    values: dict[Node, Value] = dict(zip(carried, graph.inputs("carried", len(carried), rank=2)))
    for node in post_order(outputs, lambda node: node.args if node.rank >= rank else ()):
        if node.op == "const":
            values[node] = graph.node(node.data, node.kind)
        elif node.rank < rank:
            values[node] = unpacked(graph.input("captured", len(captured), rank=1), node.kind)
            captured.append(packed(node))
        elif node.args:
            values[node] = graph.apply(node.op, *[values[arg] for arg in node.args])
        elif node not in values:
            raise RuntimeError("a value has left the body of a loop, as it may through a cache")
    return Program.of(values[node] for node in outputs), captured


def loop_of(program: Program, line: Instruction) -> Loop:
    """Return the loop that an instruction runs."""
    return program.instructions[line.args[0]].data
