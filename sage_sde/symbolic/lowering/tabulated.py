"""Splines as functions in Sage expressions. Each has a function of its own, which is named by its data."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from sage.misc.latex import latex, latex_variable_name
from sage.symbolic.function import BuiltinFunction
from sage.symbolic.ring import SR

from ...codegen.splines import Spline
from ...pickling import Stored
from ..tree import Expr, symbols

_PREFIX = "sage_sde_table_"


class Tabulated(Stored):
    """A spline and the ``name`` by which it prints. Calling it gives its Sage function, which is how that unpickles."""

    _stored = ("spline", "name")

    def __init__(self, spline: Spline, name: str) -> None:
        self.spline, self.name = spline, name

    def __call__(self) -> Any:
        key = _PREFIX + hashlib.sha256(f"{self.spline.digest} {self.name}".encode()).hexdigest()[:32]
        if key not in _functions:
            _functions[key] = _Function(key, self)
        return _functions[key]

    def derivative(self, position: int) -> Tabulated:
        """Return the derivative in one argument, wherever it exists."""
        return Tabulated(self.spline.derivative(position), self.name)

    def label(self, is_latex: bool = False) -> str:
        """Return the name, with the derivatives as primes, or as Sage writes them for several arguments."""
        name, orders = latex_variable_name(self.name) if is_latex else self.name, self.spline.orders
        if len(orders) == 1 or not any(orders):
            return (f"{{{name}}}" if is_latex else name) + "'" * orders[0]
        positions = ", ".join(str(n) for n, order in enumerate(orders) for _ in range(order))
        return rf"\mathrm{{D}}_{{{positions}}}{{{name}}}" if is_latex else f"D[{positions}]({name})"


class _Function(BuiltinFunction):
    def __init__(self, key: str, table: Tabulated) -> None:
        self.table = table
        super().__init__(key, nargs=len(table.spline.points))

    def __reduce__(self) -> tuple[Any, ...]:
        return self.table, ()

    def _value(self, *args: Any) -> float | None:
        numbers = _numbers(args)
        return None if numbers is None else float(self.table.spline(*numbers))

    def _eval_(self, *args: Any) -> float | None:
        return self._value(*args)

    def _evalf_(self, *args: Any, parent: Any = None, algorithm: Any = None) -> Any:
        value = self._value(*args)  # Sage replaces _eval_ by a method that calls this one
        if value is None:
            raise TypeError(f"{self._print_(*args)} has no value: an interpolant takes real numbers")
        return value if parent is None else parent(value)

    def _eval_numpy_(self, *args: Any) -> np.ndarray:
        return self.table.spline(*(np.asarray(arg, dtype=float) for arg in args))

    def _derivative_(self, *args: Expr, diff_param: int) -> Expr:
        return SR(self.table.derivative(diff_param)()(*args) if self.table.spline.degree(diff_param) > 0 else 0)

    def _conjugate_(self, *args: Expr) -> Expr:
        return self(*args)

    def _real_part_(self, *args: Expr) -> Expr:
        return self(*args)

    def _imag_part_(self, *args: Expr) -> int:
        return 0

    def _print_(self, *args: Expr) -> str:
        return f"{self.table.label()}({', '.join(map(str, args))})"

    def _print_latex_(self, *args: Expr) -> str:
        return rf"{self.table.label(is_latex=True)}\left({', '.join(str(latex(arg)) for arg in args)}\right)"


_functions: dict[str, _Function] = {}


def _numbers(args: Sequence[Any]) -> list[np.float64] | None:
    if symbols(*map(SR, args)):
        return None
    try:
        return [np.float64(float(arg)) for arg in args]
    except (TypeError, ValueError):  # a complex number, or a random variable
        return None


def table_of(node: Expr) -> Tabulated | None:
    """Return the table that is the outermost operation of an expression, if one is."""
    operator = node.operator()
    return operator.table if isinstance(operator, _Function) else None


def jumping_arguments(node: Expr) -> list[tuple[Expr, np.ndarray]]:
    """Return each argument in which a table jumps, with the knots where it does; nothing for any other expression."""
    if (table := table_of(node)) is None:
        return []
    return [(arg, knots) for n, arg in enumerate(node.operands()) if len(knots := table.spline.jumps(n))]
