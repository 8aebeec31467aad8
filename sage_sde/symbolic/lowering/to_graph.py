"""Lower Sage expressions to the graph, by a direct walk of their trees."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sage.symbolic.expression import Expression

from ...alerts import warn
from ...codegen.arithmetic import equal, isnan, total, where
from ...codegen.graph import Graph, Node, Value, apply
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...codegen.rolling.outlines import Outlines
from ..tree import PATH_FUNCTIONALS, Expr, Fold, Inventory, label_of, name_of, parts, same
from .functions import RULES
from .tabulated import table_of
from .ties import RELATIONS, STEPS, Ties, Walls, is_switch

#: With so many variables, a model's rows are likely to be compiled as a loop, and must order their terms alike.
_MANY_VARIABLES = 32

_HOLDS_NAN = "an expression holds NaN; give a finite value"

_Order = Callable[[Value], tuple[Any, ...]]


class _Condition(NamedTuple):
    holds: Value
    undefined: Value


class Lowering:
    """
    Turns expressions into graph values, given the value of each variable by name.

    The names stop here: the graph knows inputs by position alone.
    """

    def __init__(self, variables: Mapping[str, Value], walls: Walls | None = None) -> None:
        self.variables = variables
        self._order = Outlines().order if len(variables) >= _MANY_VARIABLES else _pace
        self._met: set[str] = set()
        self._fold: Fold[Value] = Fold(self._visit)
        self._has_switches = bool(walls)
        self._ties = Ties(self._fold, self._visit, lambda values: _slowest_first(values, self._order), walls or {})

    def __call__(self, expr: Expr, *, is_level: bool = False, is_watched: bool = False) -> Value:
        """Lower an expression. Ratios keep their ties in one that ``is_watched`` by a condition, and in a level."""
        if type(expr) is not Expression and getattr(expr, "is_delicate", False):
            warn(f"compiled code has only doubles, in which {expr} may lose digits; evaluate it in Sage to keep them")
        with np.errstate(all="ignore"):
            value = _defined(self._fold(expr))
            may_tie = (self._has_switches or is_level or is_watched) and not expr.is_numeric()
            return self._ties.lower(expr, is_level, is_watched) if may_tie else value

    def of_all(self, exprs: Inventory) -> list[Value]:
        """Lower expressions that have been walked already."""
        values: list[Value] = []
        value_at = values.__getitem__
        with np.errstate(all="ignore"):
            for name, node, own in zip(exprs.names, exprs.nodes, exprs.parts):
                values.append(self.operate(name, node, [*map(value_at, own)]))
        self._fold.tell(zip(exprs.nodes, values))
        if self._has_switches or set(map(type, exprs)) - {Expression}:
            return list(map(self, exprs))
        return [_defined(values[root]) for root in exprs.roots]

    def ignores_context(self, exprs: Inventory) -> bool:
        """Tell whether each operation in them is lowered from the values of its parts alone, in whatever order."""
        has_switch = any(is_switch(name, node) or name in ("cases", "cosh") for name, node in exprs.kinds.items())
        return not (self._has_switches or has_switch or set(map(type, exprs)) - {Expression})

    def level(self, expr: Expr) -> Value:
        """Lower an expression whose sign matters, so that it is exactly 0 at a tie."""
        return self(expr, is_level=True)

    def _visit(self, expr: Expr, args: list[Value]) -> Value:
        return self.operate(name_of(expr), expr, args)

    def operate(self, name: str, expr: Expr, args: list[Value]) -> Value:
        """Lower the outermost operation of an expression, which has this name, given the values of its parts."""
        if name == "symbol":
            return self.variables[label_of(expr)]
        if name == "constant":
            return _constant(expr)
        if name == "cases":
            return _cases(expr, args)
        if name not in self._met:
            self._met.add(name)
            self._has_switches |= is_switch(name, expr)
        for arg in args:
            if arg is None:
                raise ValueError(_HOLDS_NAN)
        if name == "add":
            terms = self._with_exponentials(parts(expr), args) if "cosh" in self._met else args
            value = total(_slowest_first(terms, self._order))
        elif name == "mul":
            value = _product(args, self._order)
            if not self._met.isdisjoint(STEPS):
                value = _switched_off(value, parts(expr), args)
        elif name in RELATIONS:
            return _compare(name, *args)
        else:
            value = _operate(name, expr, args)
        if isinstance(value, Node):
            return value
        if not math.isfinite(value):
            raise ValueError(_not_real(expr))
        return np.float64(value)

    def _with_exponentials(self, terms: list[Expr], values: list[Value]) -> list[Value]:
        """Sage turns exp(-u) into cosh(u) - sinh(u) if u holds pi and a float. That cancels, so turn it back."""
        kept = dict(enumerate(values))
        for n, term in enumerate(terms):
            factors = parts(term) if name_of(term) == "mul" else [term]
            if (
                n not in kept
                or (position := next((k for k, f in enumerate(factors) if name_of(f) == "cosh"), None)) is None
            ):
                continue
            (u,) = parts(factors.pop(position))
            for sign, other in product((1, -1), list(kept)):
                if other in kept and same(terms[other], math.prod(factors, start=sign * u.sinh())):
                    kept[n] = math.prod(map(self._fold, factors), start=apply("exp", sign * self._fold(u)))
                    del kept[other]
        return list(kept.values())


def _not_real(expr: Expr) -> str:
    return (
        f"{expr} is complex or not finite, and models are real: write real and imaginary parts as two "
        "states, and an odd root as real_nth_root(x, 3)"
    )


def _constant(expr: Expr) -> Value:
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(value := float(expr)):
            return np.float64(value)
    if str(expr) != "NaN":
        raise ValueError(_not_real(expr))
    return None  # allowed as a branch of cases, where it marks a gap between pieces


def _defined(value: Value) -> Value:
    if value is None:
        raise ValueError(_HOLDS_NAN)
    return value


def _operate(name: str, expr: Expr, args: list[Value]) -> Value:
    if name == "tuple":  # part of a function such as hypergeometric, which is refused next, by its name
        return 0.0
    if name in RULES:
        return RULES[name](*args)
    if table := table_of(expr):
        return table.spline(*args)
    if name in PATH_FUNCTIONALS:
        raise ValueError(f"{name} depends on the whole path: it belongs in expectation() or statistics()")
    if not expr.variables() and "undefined" not in name:
        return _constant(expr)
    raise ValueError(
        f"no code can be generated for the function {name}, in {expr}; "
        "write it with the functions listed in docs/models.rst"
    )


def _slowest_first(values: Sequence[Value], order: _Order) -> list[Value]:
    """Put constants and parameters first, so that their part can leave the time loop."""
    return sorted(values, key=order if len(values) > 2 else _pace)


def _pace(value: Value) -> tuple[int, Any]:
    return (value.rank, value.digest) if type(value) is Node else (-1, value)


def _product(factors: Sequence[Value], order: _Order) -> Value:
    """Multiply. Sage writes x/y as x*y^-1; a true division rounds once, and x/x is exactly 1."""
    if (
        len(factors) == 2
        and type(node := factors[0]) is Node
        and type(factors[1]) is np.float64
        and node.op != "truediv"
    ):
        return -node if factors[1] == -1.0 else node * factors[1]  # by far the commonest product
    above: list[Value] = []
    below: list[Value] = []
    for factor in factors:
        if type(factor) is Node and factor.op == "truediv" and factor.args[0].data == 1 and factor.rank > 0:
            below.append(factor.args[1])
        else:
            above.append(factor)
    above = _slowest_first(above, order)
    negative = bool(above) and type(above[0]) is not Node and above[0] == -1
    value = reduce(operator.mul, (above[1:] if negative else above) or [1.0])
    if below:
        value = reduce(operator.truediv, _slowest_first(below, order), value)
    return -value if negative else value


def _switched_off(product: Value, factors: Sequence[Expr], values: Sequence[Value]) -> Value:
    """A step that is 0 makes a product 0, even where another factor overflows or is not real."""
    names = list(map(name_of, factors))
    if set(names) - {*STEPS, "symbol", "constant"}:
        for value in (value for name, value in zip(names, values) if name in STEPS):
            product = where(equal(value, 0.0), 0.0, product)
    return product


def _compare(name: str, left: Value, right: Value) -> _Condition:
    if name in ("gt", "ge"):
        name, left, right = name.replace("g", "l"), right, left
    return _Condition(apply(name, left, right), isnan(left) | isnan(right))


def _cases(expr: Expr, args: list[Value]) -> Value:
    values = [math.nan if value is None else value for value in args[1::2]]
    *conditions, last = args[0::2]
    if isinstance(last, (_Condition, Node)) or not last:
        raise ValueError(f"{expr} has no value when no condition holds: end the list with (True, value)")
    result = values[-1]
    for condition, value in zip(reversed(conditions), reversed(values[:-1])):
        if not isinstance(condition, _Condition):
            raise ValueError(f"each condition of {expr} must be a comparison, such as x > 0")
        # Every comparison with NaN is false, which would silently pick a later branch.
        result = where(condition.undefined, math.nan, where(condition.holds, value, result))
    return result if isinstance(result, Node) else np.float64(result)


def values_at(exprs: Sequence[Expr], point: Mapping[str, Any], *, is_watched: bool = False) -> list[Value]:
    """Evaluate expressions, given a number or an array for each name. What ``is_watched`` holds only parameters."""
    graph = Graph()
    lower = Lowering(dict(zip(point, graph.inputs("x", len(point), rank=0 if is_watched else 2))))
    program = Program.of([lower(expr, is_watched=is_watched) for expr in exprs])
    with np.errstate(all="ignore"):
        return evaluate(program, x=[np.asarray(value, dtype=float) for value in point.values()])
