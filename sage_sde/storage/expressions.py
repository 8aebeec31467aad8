"""
Sage expressions as a JSON list of nodes, each an operation and the positions of earlier nodes.

Only the operations listed here are ever applied, and no text is parsed by Sage.
"""

from __future__ import annotations

import operator
import reprlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from sage.functions import all as sage_functions
from sage.functions.other import cases
from sage.rings.rational import Rational
from sage.symbolic.operators import add_vararg, mul_vararg
from sage.symbolic.ring import SR

from ..symbolic.lowering.functions import RULES
from ..symbolic.lowering.tabulated import table_of
from ..symbolic.randomness.variables import FUNCTIONS as _LAWS
from ..symbolic.tree import MAX_DEPTH, Expr, Fold, name_of, parts
from .constants import KINDS, read_constant, write_constant
from .fields import position, require
from .interpolants import FIELDS, INTERPOLANT, read_fields, write_fields

_EXPORTED_AS = {"max": "max_symbolic", "min": "min_symbolic", "abs": "abs_symbolic"}

#: The functions that a model can hold. They are held unevaluated, so they come back as they were written.
_FUNCTIONS = {name: found for name in RULES if (found := getattr(sage_functions, _EXPORTED_AS.get(name, name), None))}
_FUNCTIONS |= _LAWS

_OPERATORS: dict[str, Callable[..., Expr]] = {
    "add": add_vararg,
    "mul": mul_vararg,
    "cases": lambda *args: cases(list(zip(args[0::2], args[1::2], strict=True))),
    **{name: getattr(operator, name) for name in ("pow", "lt", "le", "eq", "ne", "gt", "ge")},
}

#: A few nodes can stand for a formula, or a power for a number, that no machine could write out.
_MAX_SIZE = 10**8

#: The most nodes that are visited one by one, which takes a few seconds.
_MAX_WALK = 10**5


class Writer:
    """Collects the ``nodes`` of expressions, none twice; each call returns the position of one."""

    def __init__(self) -> None:
        self.symbols: dict[str, Expr] = {}
        self._positions: dict[tuple[Any, ...], int] = {}
        self._size: Fold[int] = Fold(lambda _, sizes: 1 + sum(sizes))

    @property
    def nodes(self) -> list[list[Any]]:
        """The nodes so far, operands first."""
        return [list(node) for node in self._positions]

    def __call__(self, expr: Expr) -> int:
        # Fold visits a shared subtree once, but takes 2 and 2.0 for the same: it serves only where it must.
        expr = SR(expr)
        return self._walk(expr) if self._size(expr) <= _MAX_WALK else Fold(self._visit)(expr)

    def _walk(self, expr: Expr) -> int:
        visits, pending = [], [expr]
        while pending:
            current = pending.pop()
            visits.append((current, len(operands := parts(current))))
            pending += operands
        done: list[int] = []
        for current, count in reversed(visits):
            first = len(done) - count
            done[first:] = [self._visit(current, done[first:])]
        return done[0]

    def _visit(self, expr: Expr, operands: list[int]) -> int:
        name = name_of(expr)
        if name == "tuple":  # an argument of a constant such as hypergeometric(...), which is stored by its value
            return -1
        if name == "symbol":
            self.symbols[str(expr)] = expr
            node: list[Any] = ["symbol", str(expr)]
        elif table := table_of(expr):
            node = [INTERPOLANT, *write_fields(table), *operands]
        else:
            node = [name, *operands] if name in _OPERATORS or name in _FUNCTIONS else write_constant(expr)
        return self._positions.setdefault(tuple(node), len(self._positions))


class _Built(NamedTuple):
    """An expression, with bounds on its depth, its nodes and the bits of the numbers that it can produce."""

    expr: Expr
    depth: int = 1
    size: int = 1
    bits: int = 0


def read_nodes(nodes: list[Any]) -> list[Expr]:
    """Return the expression of each node."""
    built: list[_Built] = []
    for node in nodes:
        require(isinstance(node, list) and node and isinstance(node[0], str), f"{reprlib.repr(node)} is not a node")
        if node[0] == "symbol":
            built.append(_Built(_symbol(*node[1:])))
        elif node[0] in KINDS:
            number = read_constant(node)
            bits = Rational(number).height().nbits() - 1 if node[0] == "rational" else 0
            built.append(_Built(number, bits=int(bits)))
        else:
            function = read_fields(node[1 : 1 + FIELDS])() if node[0] == INTERPOLANT else _FUNCTIONS.get(node[0])
            places = node[1 + FIELDS * (node[0] == INTERPOLANT) :]
            built.append(_applied(node[0], function, [built[position(k, len(built), "an operand")] for k in places]))
    return [entry.expr for entry in built]


def _symbol(name: Any) -> Expr:
    # Sage hands names to Maxima as text.
    require(isinstance(name, str) and name.isidentifier(), f"the variable {name!r} is not named as var() would")
    return SR.symbol(name)


def _applied(name: str, function: Any, operands: Sequence[_Built]) -> _Built:
    require(name in _OPERATORS or function is not None, f"the operation {name!r} is unknown to this sage_sde")
    require(operands, f"the operation {name} has no operands")
    args = [part.expr for part in operands]
    depth, size = 1 + max(part.depth for part in operands), 1 + sum(part.size for part in operands)
    bits = sum(part.bits for part in operands)
    if name == "pow" and args[-1].is_numeric() and args[-1].is_exact():
        bits = operands[0].bits * int(abs(args[-1].pyobject()).ceil())
    require(depth <= MAX_DEPTH and max(size, bits) <= _MAX_SIZE, "an expression is too deep or too large")
    expr = _OPERATORS[name](*args) if name in _OPERATORS else function(*args, hold=True)
    return _Built(SR(expr), depth, size, bits)
