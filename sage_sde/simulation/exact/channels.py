"""Sort the jumps of a model by how they are best carried out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

from ...codegen.arithmetic import Lazy, at_least, at_most
from ...codegen.graph import Graph, Node, Value, apply
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ..stepping.rules import Update
from ..stepping.system import System, Wall
from .network import Move, Network, Reaction, fits_tables


@dataclass(frozen=True, eq=False)
class Channels:
    """
    The jumps by number. Those with ``rates`` are written out, and the others are in the ``network``.

    A jump with ``moves`` only adds numbers to the state.
    """

    rates: Mapping[int, Program]
    moves: Mapping[int, tuple[Move, ...]]
    network: Network | None
    in_network: tuple[int, ...]
    all_rates: Program

    @cached_property
    def steady(self) -> list[int]:
        """Those written out whose rates rest between firings."""
        return [number for number, rate in self.rates.items() if not rate.reads("t")]

    @cached_property
    def varying(self) -> list[int]:
        """Those whose rates hold the time."""
        return [number for number, rate in self.rates.items() if rate.reads("t")]


@lru_cache(maxsize=16)
def channels_of(system: System, reactions: int, most_written_out: int) -> Channels:
    """Return the channels of a model whose first jumps are ``reactions``."""
    inside, jumps = _Inside(system), system.firings.jumps
    values = [inside.values(jump.rate)[0] for jump in jumps]
    rates = {number: Program.of([value]) for number, value in enumerate(values)}
    found = {number: inside.moves(jump.update, number < reactions) for number, jump in enumerate(jumps)}
    moves = {number: own for number, own in found.items() if own is not None}
    fitting = {n: reaction for n in moves if fits_tables(reaction := Reaction(n, rates[n], moves[n]))}
    if len(fitting) <= most_written_out:
        return Channels(rates, moves, None, (), Program.of(values))
    others = {number: rate for number, rate in rates.items() if number not in fitting}
    return Channels(others, moves, Network.of(list(fitting.values()), system.d), tuple(fitting), Program.of(values))


def states_on_faces(system: System) -> set[int]:
    """Return the states that the curved faces of the region read, and may push."""
    return {r for face in system.region.faces for r in face.states}


class _Inside:
    """Reads a model's programs for a state that never leaves the domain, so that they need not move it back."""

    def __init__(self, system: System) -> None:
        self._graph = graph = Graph()
        self._on_faces = states_on_faces(system)
        self._x = graph.inputs("x", system.d, rank=2)
        levels = evaluate(system.levels, p=Lazy(lambda index: graph.input("p", index)))
        self._walls: dict[tuple[int, int], tuple[Wall, Value]] = {
            (wall.state, wall.side): (wall, level) for wall, level in zip(system.walls, levels)
        }
        self._unclamped = {
            (at_least if side < 0 else at_most)(self._x[r], level): self._x[r]
            for (r, side), (_, level) in self._walls.items()
        }

    def values(self, program: Program) -> list[Value]:
        def operate(op: str, *args: Value) -> Value:
            value = apply(op, *args)
            return self._unclamped.get(value, value) if isinstance(value, Node) else value

        ranks = {"p": 0, "t": 1}
        return program.replay(
            lambda line: self._graph.input(line.data[0], line.data[1], line.kind, ranks.get(line.data[0], 2)), operate
        )

    def moves(self, update: Update, is_reaction: bool) -> tuple[Move, ...] | None:
        """A reaction that lacks its reactants does not happen; any other jump lands on the wall, and is no move."""
        if update.is_random or self._on_faces.intersection(update.states):
            return None
        moves = []
        for r, new in zip(update.states, self.values(update.program)):
            if not (by := _difference(new, self._x[r])):
                return None
            wall, level = self._walls.get((r, 1 if by > 0 else -1), (None, math.inf))
            if wall is None or wall.kind == "absorb":
                moves.append(Move(r, by, math.copysign(math.inf, by)))
            elif is_reaction and not isinstance(level, Node):
                moves.append(Move(r, by, float(level)))
            else:
                return None
        return tuple(moves)


def _difference(new: Value, old: Node) -> float | None:
    if not isinstance(new, Node) or new.op != "add" or not any(arg is old for arg in new.args):
        return None
    return next((arg.data for arg in new.args if arg.op == "const"), None)
