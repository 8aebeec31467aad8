"""Order the terms of a sum, or the factors of a product, so that rows which look alike are computed alike."""

from __future__ import annotations

import zlib
from typing import Any

from ..graph import Node, Value
from ..program import post_order


class Outlines:
    """
    The *outline* of a node is its structure, whatever its constants and whichever entries of a bank it reads.

    A node's digest holds those too, so to sort by it would shuffle the terms of each row in another way.
    """

    def __init__(self) -> None:
        self._known: dict[Node, tuple[int, int]] = {}

    def order(self, value: Value) -> tuple[Any, ...]:
        """Return a key that sorts by rank, then by outline, and then by the sum of the indices that are read."""
        if not isinstance(value, Node):
            return -1, value
        known = self._known
        if value not in known:
            for node in post_order([value], lambda node: [arg for arg in node.args if arg not in known]):
                known[node] = self._of(node)
        return value.rank, *known[value], value.digest

    def _of(self, node: Node) -> tuple[int, int]:
        name, site = node.data if node.op == "input" else (node.op, 0)
        outline = zlib.crc32(name.encode())
        for arg in node.args:
            own, own_site = self._known[arg]
            outline, site = outline + own, site + own_site * (arg.rank == node.rank)
        return hash((outline,)), site
