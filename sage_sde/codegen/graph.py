"""A graph that records arithmetic, merging equal subexpressions as it goes."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from .operations import BOOL, OPAQUE, REAL, RESULT_KINDS, WORD, numpy_function

#: A number, an array of numbers, or a :class:`Node`. Schemes are written for all three at once.
Value = Any

#: A step of this many operations takes about a minute and some gigabytes to compile. One estimated to be longer
#: is refused. Estimates are rough, so a graph may hold twice as many before it gives up.
MAX_OPERATIONS = 3_000_000

ALL_BITS = 2**64 - 1

COMMUTATIVE = frozenset({"add", "mul", "eq", "ne", "and_", "or_", "xor"})
_INVERSES = {"neg": "neg", "to_bits": "from_bits", "from_bits": "to_bits"}
_SIMPLIFIED = frozenset({"where", *_INVERSES})
_NUMBERS = frozenset({int, float, np.float64})
_TYPES = {REAL: float, WORD: int, BOOL: bool}


def _binary(op: str, reflected: bool = False) -> Callable[[Node, Value], Value]:
    if reflected:
        return lambda self, other: self.graph.binary(op, other, self)
    return lambda self, other: self.graph.binary(op, self, other)


def _label(text: str) -> int:
    return zlib.crc32(text.encode())


class _Labels(dict[str, int]):
    def __missing__(self, op: str) -> int:
        return self.setdefault(op, _label(op))


_LABELS = _Labels()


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

    def __init__(
        self, graph: Graph, op: str, args: tuple[Node, ...], kind: str, data: Any, rank: int, digest: int
    ) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.kind = kind
        self.data = data
        self.rank = rank
        self.digest = digest
        graph.size += 1
        if graph.size > 2 * MAX_OPERATIONS:
            require_room(graph.size)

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
        return self.args[0] if self.op == "neg" else self.graph.unary("neg", self)

    def __abs__(self) -> Value:
        return self.graph.apply("abs", self)

    def __bool__(self) -> bool:
        raise TypeError("a recorded value has no truth value: branch with where()")


class Graph:
    """
    The owner of a set of nodes, no two of which are the same operation on the same arguments.

    While loops are recorded, it knows their ``depth`` and which lanes are ``running``. ``token`` stands for all that
    has been done to :mod:`.memory` so far. If what is recorded may hold :mod:`.strips`, ``strips`` keeps them.
    """

    def __init__(self) -> None:
        self._leaves: dict[Any, Node] = {}
        self._ordinary: dict[float, Node] = {}  # the real constants that simplify nothing
        self._operations: defaultdict[str, dict[tuple[Node, ...], Node]] = defaultdict(dict)
        self.size = self.loops = self.depth = 0
        self.running: Value = True
        self.strips: Any = None
        self.token = self.input("memory", rank=2)

    def __enter__(self) -> Graph:
        return self

    def __exit__(self, *exception: object) -> None:
        """Let go of the nodes. They point back at the graph, so only the garbage collector could free them else."""
        self.strips = None
        self._leaves.clear()
        self._ordinary.clear()
        self._operations.clear()

    def input(self, bank: str, index: int = 0, kind: str = REAL, rank: int = 0) -> Node:
        """Return the node for entry ``index`` of the group of inputs called ``bank``."""
        return self._leaf((bank, index), "input", kind, (bank, index), rank)

    def inputs(self, bank: str, count: int, kind: str = REAL, rank: int = 0) -> list[Node]:
        """Return the first ``count`` inputs of a bank."""
        return [self.input(bank, index, kind, rank) for index in range(count)]

    def node(self, value: Value, kind: str = REAL) -> Node:
        """Return ``value`` itself if it is a node, else a constant of the given kind."""
        if type(value) is Node:
            return value
        if kind == REAL and isinstance(value, float) and (known := self._leaves.get(value)) is not None:
            return known
        if isinstance(value, Opaque):
            return self._leaf(value, "const", OPAQUE, value, 0)
        number = _TYPES[kind](value)
        # Unlike ==, repr tells 0.0 from -0.0 and 1 from 1.0, and finds NaN again. But it is slow.
        is_plain = kind == REAL and (number > 0 or number < 0)
        node = self._leaf(number if is_plain else repr(number), "const", kind, number, 0)
        if is_plain and abs(number) != 1:
            self._ordinary[number] = node
        return node

    def _leaf(self, key: Any, op: str, kind: str, data: Any, rank: int) -> Node:
        node = self._leaves.get(key)
        if node is None:
            digest = hash((_label(op if kind == OPAQUE else repr(data)),))
            node = self._leaves[key] = Node(self, op, (), kind, data, rank, digest)
        return node

    def apply(self, op: str, *args: Value) -> Value:
        """Record ``op``. The result is a plain number where the arguments decide it, as in ``0*x``."""
        if len(args) == 2:
            return self.binary(op, *args)
        if op == "fma":
            return self.fused(*args)
        if op in _SIMPLIFIED and (simpler := _simplify(op, args)) is not None:
            return simpler
        if len(args) == 1 and type(args[0]) is Node:
            return self.unary(op, args[0])
        nodes, known = self._as_nodes(op, args), self._operations[op]
        node = known.get(nodes)
        if node is None:
            rank, digests = 0, [_LABELS[op]]
            for arg in nodes:
                rank = arg.rank if arg.rank > rank else rank
                digests.append(arg.digest)
            kind = RESULT_KINDS.get(op) or nodes[-1].kind
            node = known[nodes] = Node(self, op, nodes, kind, None, rank, hash(tuple(digests)))
        return node

    def unary(self, op: str, a: Node) -> Node:
        """Record ``op`` of one node, with no attempt to simplify it."""
        nodes, known = (a,), self._operations[op]
        node = known.get(nodes)
        if node is None:
            kind = RESULT_KINDS.get(op) or a.kind
            node = known[nodes] = Node(self, op, nodes, kind, None, a.rank, hash((_LABELS[op], a.digest)))
        return node

    def binary(self, op: str, a: Value, b: Value) -> Value:
        """Do as :meth:`apply`, for two arguments. Most of the time of tracing goes here, so it avoids all loops."""
        if op == "add" and type(b) is Node and b.op == "neg":
            op, b = "sub", b.args[0]
        if type(a) is not Node:
            if type(a) in _NUMBERS and type(b) is Node and b.kind == REAL and b.op != "neg":
                a = self._ordinary.get(a, a)
        elif type(b) in _NUMBERS and a.kind == REAL and a.op != "neg":
            b = self._ordinary.get(b, b)
        if type(a) is not Node or type(b) is not Node or a.op == "neg" or b.op == "neg":
            if (simpler := _simplify_pair(op, a, b)) is not None:
                return simpler
            if type(a) is not Node:
                a = self.node(a, b.kind if type(b) is Node and b.kind != OPAQUE else REAL)
            if type(b) is not Node:
                b = self.node(b, a.kind if a.kind != OPAQUE else REAL)
        if op in COMMUTATIVE and (a.digest > b.digest if a.rank == b.rank else a.rank > b.rank):
            a, b = b, a
        nodes, known = (a, b), self._operations[op]
        node = known.get(nodes)
        if node is None:
            kind, rank = RESULT_KINDS.get(op) or b.kind, a.rank if a.rank > b.rank else b.rank
            node = known[nodes] = Node(self, op, nodes, kind, None, rank, hash((_LABELS[op], a.digest, b.digest)))
        return node

    def fused(self, a: Value, b: Value, c: Value) -> Node:
        """Record ``a*b + c`` as one operation. The sums of a scheme consist of these."""
        if type(a) is not Node or type(b) is not Node or type(c) is not Node:
            a, b, c = self.node(a), self.node(b), self.node(c)
        nodes, known = (a, b, c), self._operations["fma"]
        node = known.get(nodes)
        if node is None:
            digest = hash((_LABELS["fma"], a.digest, b.digest, c.digest))
            node = known[nodes] = Node(self, "fma", nodes, REAL, None, max(a.rank, b.rank, c.rank), digest)
        return node

    def _as_nodes(self, op: str, args: tuple[Value, ...]) -> tuple[Node, ...]:
        # Constants take the kind of the nodes beside them; a condition says nothing about its branches.
        kind = REAL
        for value in args[1:] if op == "where" else args:
            if type(value) is Node and value.kind != OPAQUE:
                kind = value.kind
        return tuple([arg if type(arg) is Node else self.node(arg, kind) for arg in args])


def require_room(
    operations: float,
    copies: float = 1,
    purpose: str = "for its steps to be chosen",
    mend: str = "Give steps or dt, and neither tol nor adaptive",
) -> None:
    """Refuse a step that is too long to compile, in a kernel that holds so many ``copies`` of it for a ``purpose``."""
    if operations >= MAX_OPERATIONS:
        raise ValueError(
            f"the model is too large: one step takes more than {MAX_OPERATIONS:,} operations. "
            "Use fewer states or noises, or the cheapest method, 'EulerMaruyama'"
        )
    if copies * operations >= MAX_OPERATIONS:
        raise ValueError(
            f"the model is too large {purpose}: that takes more than {MAX_OPERATIONS:,} operations a step. {mend}"
        )


def apply(op: str, *args: Value) -> Value:
    """Record ``op`` if an argument is a node; else compute it with NumPy."""
    for arg in args:
        if type(arg) is Node:
            return arg.graph.binary(op, *args) if len(args) == 2 else arg.graph.apply(op, *args)
    return numpy_function(op)(*args)


def _simplify(op: str, args: tuple[Value, ...]) -> Value | None:
    """Return a cheaper value that is the same to the last bit for finite arguments, if there is one."""
    if op == "where":
        condition, chosen, other = args
        if type(condition) is not Node:
            return chosen if condition else other
        return chosen if chosen is other else None
    return args[0].args[0] if type(args[0]) is Node and args[0].op == _INVERSES[op] else None


def _simplify_pair(op: str, a: Value, b: Value) -> Value | None:
    """Do as :func:`_simplify`, for two arguments."""
    if op in COMMUTATIVE:
        simpler = _simplify_commutative(op, a, b)
        return _simplify_commutative(op, b, a) if simpler is None else simpler
    if type(b) is Node:
        return a + b.args[0] if op == "sub" and b.op == "neg" else None
    return a if (op == "sub" and b == 0) or (op == "truediv" and b == 1) else None


def _simplify_commutative(op: str, a: Value, b: Value) -> Value | None:
    if type(b) is Node:
        if b.op != "neg":
            return None
        if op == "mul" and b.rank > 0:  # the sign then cancels, or turns a sum into a difference
            return -(a * b.args[0])
        return a - b.args[0] if op == "add" else None
    if op == "mul":
        return 0.0 if b == 0 else a if b == 1 else -a if b == -1 else None
    if op == "and_":
        return (a if b else False) if a.kind == BOOL else a if b == ALL_BITS else None
    return a if op in ("add", "or_", "xor") and b == 0 else None
