"""Order the terms of a sum, or the factors of a product, so that rows which look alike are computed alike."""

from __future__ import annotations

import zlib
from functools import cache
from typing import Any

from ..graph import Node, Value


class Outlines:
    """
    The *outline* of a node is its structure, whatever its constants and whichever entries of a bank it reads.

    A node's digest holds those too, so to sort by it would shuffle the terms of each row in another way.
    """

    def __init__(self) -> None:
        self._known: dict[Node, tuple[int, int]] = {}

    def order(self, value: Value) -> tuple[Any, ...]:
        """Return a key that sorts by rank, then by outline, and then by the sum of the indices that are read."""
        if type(value) is not Node:
            return -1, value
        outline, site = self._known.get(value) or self._find(value)
        return value.rank, outline, site, value.digest

    def _find(self, root: Node) -> tuple[int, int]:
        """A stack replaces recursion, since long sums are deep."""
        known, stack = self._known, [root]
        while stack:
            node = stack[-1]
            name, site = node.data if node.op == "input" else (node.op, 0)
            outline = _label(name)
            for arg in node.args:
                if (own := known.get(arg)) is None:
                    stack.append(arg)
                    break
                outline += own[0]
                if arg.rank == node.rank:
                    site += own[1]
            else:
                known[stack.pop()] = hash((outline,)), site
        return known[root]


@cache
def _label(name: str) -> int:
    return zlib.crc32(name.encode())
