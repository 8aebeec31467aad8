"""
The Brownian path within one step of the grid, as a binary tree of halves, quarters and so on.

Each node is cut by the exact Brownian bridge, with normals that depend on the path, the step and the node alone. So W
at the grid's points stays the seed's, and every way through the tree follows the same path.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...codegen.arithmetic import at_most, from_bits, sqrt, to_bits, where
from ...codegen.graph import ALL_BITS, Value
from ...codegen.loops import repeat
from ...codegen.memory import Memory
from ...noise.keyed import subkey
from ...noise.splitting import split
from ...noise.streams import MIDPOINTS, Draws
from ...noise.substeps import KeyedDraws, normal_pair
from ...schemes.contract import Clock, Increments


class Node(NamedTuple):
    """A ``share`` of the step that begins at the share ``start``, its noise, and the right halves that wait."""

    start: Value
    share: Value
    waiting: Value
    dW: Sequence[Value]
    I10: Sequence[Value]

    def flat(self) -> list[Value]:
        """Return the values that a loop carries."""
        return [self.start, self.share, self.waiting, *self.dW, *self.I10]

    @classmethod
    def of(cls, values: Sequence[Value]) -> Node:
        """Undo :meth:`flat`."""
        (start, share, waiting, *noise), m = values, (len(values) - 3) // 2
        return cls(start, share, waiting, noise[:m], noise[m:])


@dataclass(frozen=True)
class Tree:
    """The Brownian path within one step. ``sign`` is -1 for an antithetic path."""

    clock: Clock
    draws: Draws
    key: Value
    m: int
    depth: int
    sign: float

    def root(self, noise: Increments, has_I10: bool) -> Node:
        """Where the method has no use for I10, it comes from the key, so that only a halved step pays for it."""
        dW, h = [noise.dW[k] for k in range(self.m)], self.clock.h
        if has_I10:
            return Node(0.0, 1.0, 0.0, dW, [noise.I10[k] for k in range(self.m)])
        normals = KeyedDraws(subkey(self.key, 0), self.draws).take(MIDPOINTS, self.m)
        bulge = self.sign * h * self.clock.root / math.sqrt(12)
        return Node(0.0, 1.0, 0.0, dW, [h / 2 * dW[k] + bulge * normals[k] for k in range(self.m)])

    def draws_of(self, node: Node) -> KeyedDraws:
        """The root has the number 1, and the halves of node n have the numbers 2n and 2n + 1."""
        return KeyedDraws(subkey(self.key, (1.0 + node.start) * (1.0 / node.share)), self.draws)

    def clock_of(self, node: Node) -> Clock:
        """Return the times of a node."""
        whole, after = self.clock, node.start + node.share
        h, end = whole.h * node.share, where(after < 1.0, at_most(whole.t + after * whole.h, whole.end), whole.end)
        return Clock(whole.t + node.start * whole.h, end, h, sqrt(h), whole.piece)

    def halves(self, node: Node) -> tuple[Node, Node]:
        """Return the two halves of a node."""
        key, half = self.draws_of(node).key, node.share * 0.5
        normals = [self.sign * normal for k in range(self.m) for normal in normal_pair(key, k)]
        parts = split(Increments(self.clock.h * node.share, node.dW, node.I10), 0.5, normals)
        left, right = (
            Node(start, half, node.waiting, *([vector[k] for k in range(self.m)] for vector in (part.dW, part.I10)))
            for start, part in zip((node.start, node.start + half), parts)
        )
        return left, right

    def leaves(self, node: Node, depth: int) -> list[Node]:
        """Return the nodes so many halvings below one, in their order."""
        return [leaf for half in self.halves(node) for leaf in self.leaves(half, depth - 1)] if depth else [node]

    def cut_down(self, node: Node, longest: Value) -> Node:
        """Return the first node within ``node`` that is short enough, and let the right halves wait."""

        def halve(values: list[Value]) -> tuple[Value, list[Value]]:
            left, right = self.halves(Node.of(values))
            for place, value in zip(self._places(left.waiting), [*right.dW, *right.I10]):
                self._stack.put(place, value)
            return left.share > longest, left._replace(waiting=left.waiting + 1.0).flat()

        return Node.of(repeat(halve, node.flat(), limit=self.depth, needed=node.share > longest)[1])

    def after(self, node: Node, needed: Value) -> Node:
        """Return the node that follows a leaf."""

        def pop(values: list[Value]) -> tuple[Value, list[Value]]:
            start, share, waiting = values[:3]
            # The next node is as long as the lowest bit of its start.
            after = 1.0 + (start + share)
            share_next = after - from_bits(to_bits(after) & (to_bits(after) + ALL_BITS))
            return False, [start + share, share_next, waiting - 1.0, *map(self._stack.get, self._places(waiting - 1.0))]

        return Node.of(repeat(pop, node.flat(), limit=1, needed=needed)[1])

    @property
    def _stack(self) -> Memory:
        return self.draws.memory("right halves", self.depth * 2 * self.m or 1)

    def _places(self, height: Value) -> list[Value]:
        return [height * (2.0 * self.m) + float(n) for n in range(2 * self.m)]
