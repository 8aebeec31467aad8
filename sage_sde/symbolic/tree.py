"""
Walk and rebuild Sage expressions.

Sage's own ``subs`` and ``diff`` do not look inside ``cases``, and revisit shared subexpressions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import Any, Generic, TypeVar

from sage.functions.other import cases
from sage.symbolic.operators import add_vararg, mul_vararg
from sage.symbolic.ring import SR

from ..codegen.program import post_order

#: An element of Sage's symbolic ring.
Expr = Any

#: Sage prints, hashes and frees expressions by recursion in C, which far deeper ones overflow.
MAX_DEPTH = 1000

PATH_FUNCTIONALS = ("time_integral", "running_max", "running_min")

#: The functions that stand for random variables have names that begin so.
LAW_PREFIX = "sage_sde_law_"

#: With so many expressions of one hash, their parts tell them apart, down to this depth.
_CROWDED, _HASH_DEPTH = 4, 6

_Result = TypeVar("_Result")


def name_of(expr: Expr) -> str:
    """Return the name of the outermost operation: ``add``, ``mul``, ``pow``, ``lt``, ``sin``, ..."""
    if expr.is_symbol():
        return "symbol"
    if (op := expr.operator()) is None:
        return "constant"
    if op is add_vararg or op is mul_vararg:
        return "add" if op is add_vararg else "mul"
    if not hasattr(op, "name"):
        return op.__name__ if hasattr(op, "__name__") else str(op)
    name = op.name()
    # A user's undefined function must not pass for the built-in one of the same name. Ours come back as undefined
    # ones from a pickle that is loaded before this package.
    is_undefined = type(op).__name__ == "NewSymbolicFunction"
    return (
        f"{name} (undefined)"
        if is_undefined and not (name in PATH_FUNCTIONALS or name.startswith(LAW_PREFIX))
        else name
    )


def label_of(variable: Expr) -> str:
    """Return the name of a variable. ``str`` gives the same, but takes six times as long."""
    return variable._repr_()


def parts(expr: Expr) -> list[Expr]:
    """Return the operands. Those of ``cases`` are its conditions and values, alternating."""
    operands = expr.operands()
    if not operands or len(operands) > 2 or operands[0].is_symbol():  # both exceptions begin with a tuple
        return operands
    name = name_of(expr)
    if name == "cases":
        return [part for branch in operands[0].operands() for part in branch.operands()]
    return [] if name == "piecewise" else operands


def rebuild(expr: Expr, new_parts: Sequence[Expr]) -> Expr:
    """Return ``expr`` with other :func:`parts`."""
    if not new_parts:
        return expr
    name = name_of(expr)
    if name == "cases":
        return choose(zip(new_parts[0::2], new_parts[1::2]))
    if name == "tuple":
        return SR._force_pyobject(tuple(new_parts))
    return SR(expr.operator()(*new_parts))


def choose(branches: Iterable[tuple[Any, Expr]]) -> Expr:
    """Return ``cases(branches)``, or the value itself if all branches share it."""
    pairs = [(condition, SR(value)) for condition, value in branches]
    first = pairs[0][1]
    return first if all(same(value, first) for _, value in pairs) else SR(cases(pairs))


def is_gap(expr: Expr) -> bool:
    """Tell the branch in which a piecewise function is not defined."""
    return expr.operator() is None and not expr.is_symbol() and str(expr) == "NaN"


def same(a: Expr, b: Expr) -> bool:
    """Tell whether two expressions are the same tree. Unlike ``==``, this never tries a proof."""
    if a.is_relational() or b.is_relational():
        return a.operator() is b.operator() and same(a.lhs(), b.lhs()) and same(a.rhs(), b.rhs())
    return a.is_trivially_equal(b)


class Walk:
    """
    Each distinct subtree of the expressions that have been taken in, inner ones first.

    Beside each of the ``nodes`` stand its name, among the ``names``, and the positions of its ``parts``.
    """

    def __init__(self) -> None:
        self.nodes: list[Expr] = []
        self.names: list[str] = []
        self.parts: list[tuple[int, ...]] = []
        self._first: dict[int, int] = {}  # by hash
        self._later: dict[int, list[int]] = {}

    def take_in(self, exprs: Iterable[Expr]) -> list[int]:
        """Return the position of each expression. This runs for every operand, so it is written for speed."""
        nodes, first = self.nodes, self._first
        stack: list[tuple[Expr, str, Iterator[Expr], list[int]]] = []
        current, name, waiting = None, "", iter(exprs)
        done: list[int] = []
        while True:
            for child in waiting:
                n = first.get(hash(child))
                if n is not None and (same(child, nodes[n]) or (n := self._find_later(child)) is not None):
                    done.append(n)
                elif len(stack) >= MAX_DEPTH:
                    raise ValueError(f"an expression is nested more than {MAX_DEPTH} deep; write it flatter")
                elif child.is_symbol():
                    done.append(self.add(child, "symbol", ()))
                else:
                    stack.append((current, name, waiting, done))
                    current, name, done = child, name_of(child), []
                    waiting = iter(parts(child) if name in ("cases", "piecewise") else child.operands())
                    break
            else:
                if not stack:
                    return done
                n = self.add(current, name, tuple(done))
                current, name, waiting, done = stack.pop()
                done.append(n)

    def add(self, node: Expr, name: str, own: tuple[int, ...]) -> int:
        """List one more node, and return its position."""
        n = len(self.nodes)
        self.nodes.append(node)
        self.names.append(name)
        self.parts.append(own)
        if self._first.setdefault(hash(node), n) != n:
            self._later.setdefault(self._finer_hash(node, _HASH_DEPTH), []).append(n)
        return n

    def _find_later(self, expr: Expr) -> int | None:
        keys = dict.fromkeys([self._finer_hash(expr, _HASH_DEPTH), hash(expr)])
        return next((n for key in keys for n in self._later.get(key, ()) if same(expr, self.nodes[n])), None)

    def _finer_hash(self, expr: Expr, depth: int) -> int:
        """In Sage's hash the two x of x/(1 + x) cancel, so that it is the same for thousands of variables."""
        if not depth or len(self._later.get(own := hash(expr), ())) + 1 < _CROWDED:
            return hash(expr)
        return hash((own, *(self._finer_hash(part, depth - 1) for part in parts(expr))))


class Fold(Generic[_Result]):
    """Compute ``visit(expr, results for its parts)`` from the leaves up, once for each distinct subtree."""

    def __init__(self, visit: Callable[[Expr, list[_Result]], _Result]) -> None:
        self._visit, self._walk = visit, Walk()
        self._results: dict[int, _Result] = {}
        self._told: list[Iterable[tuple[Expr, _Result]]] = []

    def __call__(self, expr: Expr) -> _Result:
        walk, results = self._walk, self._results
        while self._told:
            results.update((walk.add(node, "", ()), result) for node, result in self._told.pop())
        start, (root,) = len(walk.nodes), walk.take_in((expr,))
        # Earlier nodes have no result yet if a visit has failed, or if this call comes from a visit.
        is_complete = len(results) == start
        for n in range(start, len(walk.nodes)) if is_complete else post_order([root], self._missing_parts):
            if n not in results:
                results[n] = self._visit(walk.nodes[n], [*map(results.__getitem__, walk.parts[n])])
        return results[root]

    def _missing_parts(self, n: int) -> Sequence[int]:
        return () if n in self._results else self._walk.parts[n]

    def tell(self, results: Iterable[tuple[Expr, _Result]]) -> None:
        """Take in results that were found without a walk. They are filed only if another walk follows."""
        self._told.append(results)


class Inventory(tuple[Expr, ...]):
    """
    Expressions that are walked once for all the questions about what they hold.

    A walk costs some microseconds for each subtree, and a large model has a million.
    """

    @staticmethod
    def of(exprs: Iterable[Expr]) -> Inventory:
        """Return the expressions themselves if they are an inventory already."""
        return exprs if isinstance(exprs, Inventory) else Inventory(exprs)

    @cached_property
    def _walked(self) -> tuple[Walk, list[int]]:
        walk = Walk()
        return walk, walk.take_in(self)

    @property
    def nodes(self) -> list[Expr]:
        """Each distinct subtree, inner ones first."""
        return self._walked[0].nodes

    @property
    def names(self) -> list[str]:
        """The name of each of the ``nodes``."""
        return self._walked[0].names

    @property
    def parts(self) -> list[tuple[int, ...]]:
        """The positions of the parts of each of the ``nodes``."""
        return self._walked[0].parts

    @property
    def roots(self) -> list[int]:
        """The positions of the expressions themselves among the ``nodes``."""
        return self._walked[1]

    @cached_property
    def kinds(self) -> dict[str, Expr]:
        """One node of each name."""
        return dict(zip(self.names, self.nodes))

    def named(self, *names: str) -> list[Expr]:
        """Return the nodes with one of these names."""
        wanted = self.kinds.keys() & names
        return list(compress(self.nodes, map(wanted.__contains__, self.names))) if wanted else []

    @cached_property
    def functions(self) -> list[Expr]:
        """The nodes that are no variable, number, sum or product."""
        return self.named(*self.kinds.keys() - {"symbol", "constant", "add", "mul"})

    @cached_property
    def symbols_at(self) -> dict[int, str]:
        """The name of each variable, by its position among the ``nodes``."""
        return {n: label_of(self.nodes[n]) for n, name in enumerate(self.names) if name == "symbol"}

    @cached_property
    def symbols(self) -> dict[str, Expr]:
        """The variables by name."""
        return dict(zip(self.symbols_at.values(), map(self.nodes.__getitem__, self.symbols_at)))

    def symbols_in(self, number: int) -> frozenset[str]:
        """Return the names of the variables in one of the expressions."""
        held, parts, roots = self._held, self.parts, self.roots
        stack = [roots[number]]
        while stack:
            if (n := stack.pop()) in held:
                continue
            if missing := [part for part in parts[n] if part not in held]:
                stack += n, *missing
            else:
                own = [held[part] for part in parts[n] if held[part]]
                held[n] = own[0] if len(own) == 1 else frozenset().union(*own)
        return held[roots[number]]

    @cached_property
    def _held(self) -> dict[int, frozenset[str]]:
        return {position: frozenset([name]) for position, name in self.symbols_at.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)


def subexpressions(*exprs: Expr) -> list[Expr]:
    """Return each distinct subtree, inner ones first."""
    walk = Walk()
    walk.take_in(exprs)
    return walk.nodes


def symbols(*exprs: Expr) -> dict[str, Expr]:
    """Return the variables by name, in alphabetical order."""
    found = {label_of(expr): expr for expr in subexpressions(*exprs) if expr.is_symbol()}
    return {name: found[name] for name in sorted(found)}


def replace(expr: Expr, rule: Callable[[Expr, list[Expr]], Expr | None]) -> Expr:
    """Rewrite from the leaves up. ``rule(subtree, its rewritten parts)`` gives ``None`` to change nothing."""

    def visit(node: Expr, results: list[tuple[Expr, bool]]) -> tuple[Expr, bool]:
        # An unchanged part is taken from the node itself: the fold may have met 2 before 2.0, and equates them.
        new_parts = [new if changed else old for (new, changed), old in zip(results, parts(node))]
        new = rule(node, new_parts)
        if new is not None:
            return SR(new), True
        changed = any(changed for _, changed in results)
        return (rebuild(node, new_parts) if changed else node), changed

    return Fold(visit)(expr)[0]


def substitute(expr: Expr, values: Mapping[Any, Any]) -> Expr:
    """Replace variables, given as symbols or names, all at once."""
    by_name = {str(key): value for key, value in values.items()}
    return replace(expr, lambda node, _: by_name.get(str(node)) if node.is_symbol() else None)
