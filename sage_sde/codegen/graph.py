"""A graph that records arithmetic, merging equal subexpressions as it goes."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any

from .operations import BOOL, OPAQUE, REAL, WORD, numpy_function, result_kind

#: A number, an array of numbers, or a :class:`Node`. Schemes are written for all three at once.
Value = Any

#: Compiling this many operations takes minutes.
MAX_NODES = 1_000_000

ALL_BITS = 2**64 - 1

_COMMUTATIVE = frozenset({"add", "mul", "eq", "ne", "and_", "or_", "xor"})
_INVERSES = {"neg": "neg", "to_bits": "from_bits", "from_bits": "to_bits"}


def _binary(op: str, reflected: bool = False) -> Callable[[Node, Value], Value]:
    if reflected:
        return lambda self, other: self.graph.apply(op, other, self)
    return lambda self, other: self.graph.apply(op, self, other)


class Opaque:
    """A constant that is no number: a table, or the body of a loop. It is hashable, and its ``repr`` tells it apart."""

    @property
    def programs(self) -> tuple[Any, ...]:
        """The programs inside."""
        return ()

    def with_programs(self, change: Callable[[Any], Any]) -> Opaque:
        """Return it with each program inside changed."""
        return self


class Node:
    """
    One recorded value.

    ``rank`` is the highest rank of an input that it depends on. ``digest`` orders nodes by their
    structure alone, so that one model rounds the same way in every process.
    """

    __slots__ = ("args", "data", "digest", "graph", "kind", "op", "rank")
    __array_ufunc__ = None  # makes NumPy scalars defer to the reflected operators

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], kind: str, data: Any, rank: int) -> None:
        self.graph, self.op, self.args, self.kind, self.data, self.rank = graph, op, args, kind, data, rank
        label = op if data is None or kind == OPAQUE else repr(data)
        self.digest: int = hash((zlib.crc32(label.encode()), *[arg.digest for arg in args]))

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("truediv"), _binary("truediv", True)
    __and__, __rand__ = _binary("and_"), _binary("and_", True)
    __or__, __ror__ = _binary("or_"), _binary("or_", True)
    __xor__, __rxor__ = _binary("xor"), _binary("xor", True)
    __lshift__, __rshift__ = _binary("lshift"), _binary("rshift")
    __lt__, __gt__ = _binary("lt"), _binary("lt", True)
    __le__, __ge__ = _binary("le"), _binary("le", True)

    def __neg__(self) -> Value:
        return self.graph.apply("neg", self)

    def __abs__(self) -> Value:
        return self.graph.apply("abs", self)

    def __bool__(self) -> bool:
        raise TypeError("a recorded value has no truth value: branch with where()")


class Graph:
    """
    The owner of a set of nodes, no two of which are the same operation on the same arguments.

    While loops are recorded, it knows their ``depth`` and which lanes are ``running``. ``token`` stands for all that
    has been done to :mod:`.memory` so far.
    """

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self.loops = self.depth = 0
        self.running: Value = True
        self.token = self.input("memory", rank=2)

    def input(self, bank: str, index: int = 0, kind: str = REAL, rank: int = 0) -> Node:
        """Return the node for entry ``index`` of the group of inputs called ``bank``."""
        return self._intern(("input", bank, index), "input", (), kind, (bank, index), rank)

    def inputs(self, bank: str, count: int, kind: str = REAL, rank: int = 0) -> list[Node]:
        """Return the first ``count`` inputs of a bank."""
        return [self.input(bank, index, kind, rank) for index in range(count)]

    def node(self, value: Value, kind: str = REAL) -> Node:
        """Return ``value`` itself if it is a node, else a constant of the given kind."""
        if isinstance(value, Node):
            return value
        if isinstance(value, Opaque):
            return self._intern(("const", value), "const", (), OPAQUE, value, 0)
        number = {REAL: float, WORD: int, BOOL: bool}[kind](value)
        # Keyed by repr, which tells 0.0 from -0.0 and finds NaN again.
        return self._intern(("const", repr(number)), "const", (), kind, number, 0)

    def apply(self, op: str, *args: Value) -> Value:
        """Record ``op``. The result is a plain number where the arguments decide it, as in ``0*x``."""
        simpler = _simplify(op, args)
        if simpler is not None:
            return simpler
        nodes = self._as_nodes(op, args)
        if op in _COMMUTATIVE and (nodes[0].rank, nodes[0].digest) > (nodes[1].rank, nodes[1].digest):
            nodes = nodes[::-1]
        kind = result_kind(op, [node.kind for node in nodes])
        return self._intern((op, *nodes), op, nodes, kind, None, max([node.rank for node in nodes]))

    def _as_nodes(self, op: str, args: tuple[Value, ...]) -> tuple[Node, ...]:
        # Constants take the kind of the nodes beside them; a condition says nothing about its branches.
        values = args[1:] if op == "where" else args
        kind = next((v.kind for v in reversed(values) if isinstance(v, Node) and v.kind != OPAQUE), REAL)
        return tuple([self.node(arg, kind) for arg in args])

    def _intern(self, key: tuple[Any, ...], op: str, args: tuple[Node, ...], kind: str, data: Any, rank: int) -> Node:
        node = self._nodes.get(key)
        if node is None:
            require_room(len(self._nodes))
            node = self._nodes[key] = Node(self, op, args, kind, data, rank)
        return node


def require_room(operations: int) -> None:
    """Refuse a step that is too long to compile."""
    if operations >= MAX_NODES:
        raise ValueError(
            f"the model is too large: one step takes more than {MAX_NODES:,} operations. "
            "Use fewer states or noises, or the cheapest method, 'EulerMaruyama'"
        )


def apply(op: str, *args: Value) -> Value:
    """Record ``op`` if an argument is a node; else compute it with NumPy."""
    for arg in args:
        if isinstance(arg, Node):
            return arg.graph.apply(op, *args)
    return numpy_function(op)(*args)


def _equals(value: Value, number: float) -> bool:
    return not isinstance(value, Node) and bool(value == number)


def _is_negation(value: Value) -> bool:
    return isinstance(value, Node) and value.op == "neg"


def _simplify(op: str, args: tuple[Value, ...]) -> Value | None:
    """Return a cheaper value that is the same to the last bit for finite arguments, if there is one."""
    if op in _COMMUTATIVE:
        simpler = _simplify_commutative(op, *args)
        return _simplify_commutative(op, *args[::-1]) if simpler is None else simpler
    if op == "where":
        condition, chosen, other = args
        if not isinstance(condition, Node):
            return chosen if condition else other
        return chosen if chosen is other else None
    if op in _INVERSES and isinstance(args[0], Node) and args[0].op == _INVERSES[op]:
        return args[0].args[0]
    if (op == "sub" and _equals(args[1], 0)) or (op == "truediv" and _equals(args[1], 1)):
        return args[0]
    if op == "sub" and _is_negation(args[1]):
        return args[0] + args[1].args[0]
    return None


def _simplify_commutative(op: str, a: Value, b: Value) -> Value | None:
    if op == "add" and _is_negation(b):
        return a - b.args[0]
    if op == "mul" and _is_negation(b) and b.rank > 0:  # the sign then cancels, or turns a sum into a difference
        return -(a * b.args[0])
    if op in ("add", "or_", "xor") and _equals(b, 0):
        return a
    if op == "mul" and not isinstance(b, Node):
        return 0.0 if b == 0 else a if b == 1 else -a if b == -1 else None
    if op == "and_" and not isinstance(b, Node) and a.kind == BOOL:
        return a if b else False
    if op == "and_" and _equals(b, ALL_BITS):
        return a
    return None
