"""Turn what users type into plain Sage expressions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from sage.rings.infinity import Infinity
from sage.structure.element import Matrix, Vector
from sage.symbolic.constants import NaN
from sage.symbolic.expression import Expression
from sage.symbolic.ring import SR

from .tree import Expr, choose, name_of, replace


def as_expression(value: Any, name: str) -> Expr:
    """Return a number, polynomial, callable expression or SymPy expression as an element of ``SR``."""
    if isinstance(value, (str, bytes)):
        raise TypeError(f"{name} is the text {value!r}; declare variables with var() and write it unquoted")
    if is_sequence(value) or isinstance(value, (bool, Mapping)) or value is None:
        raise TypeError(f"{name} must be a single expression, not {value!r}")
    if _is_sympy(value):
        from .from_sympy import from_sympy

        value = from_sympy(value, name)
    try:
        expr = SR(value.item() if isinstance(value, (np.generic, np.ndarray)) else value)
    except (TypeError, ValueError):
        hint = "; Python functions go to the solvers in sage_sde.sde" if callable(value) else ""
        raise TypeError(f"{name} must be a Sage expression or a number, not {value!r}{hint}") from None
    if expr.is_relational():
        raise TypeError(f"{name} is the relation {expr}; for its indicator, write cases([({expr}, 1), (True, 0)])")
    return replace(expr, lambda node, _: _piecewise_as_cases(node) if name_of(node) == "piecewise" else None)


def as_variable(value: Any, name: str) -> Expr:
    """Return ``value`` as a symbolic variable."""
    expr = as_expression(value, name)
    if not expr.is_symbol():
        raise TypeError(f"{name} must be a variable made by var(), not {value!r}")
    return expr


def as_expressions(value: Any, name: str) -> list[Expr]:
    """Return one expression, or a flat sequence of them, as a list."""
    if not is_sequence(value):
        return [as_expression(value, name)]
    rows = as_rows(value)
    entries = [row[0] if is_sequence(row) and len(row) == 1 else row for row in rows]
    return [as_expression(entry, f"{name}[{index}]") for index, entry in enumerate(entries)]


def as_entries(value: Any, name: str) -> tuple[tuple[int, int], dict[tuple[int, int], Expr]]:
    """Return the shape and the non-zero entries of a matrix or nested list. A flat list is one row."""
    if isinstance(value, Matrix) and value.is_sparse():
        shape, given = value.dimensions(), value.dict()
    else:
        rows = as_rows(value) if is_sequence(value) else [value]
        rows = [as_rows(row) if is_sequence(row) else [row] for row in rows] if is_nested(value) else [rows]
        if len({len(row) for row in rows}) != 1:
            raise ValueError(f"the rows of {name} differ in length: {[len(row) for row in rows]}")
        shape = len(rows), len(rows[0])
        given = {(i, k): entry for i, row in enumerate(rows) for k, entry in enumerate(row) if not _is_zero(entry)}
    if 0 in shape:
        raise ValueError(f"{name} is empty")
    entries = {(int(i), int(k)): as_expression(given[i, k], f"{name}[{i}, {k}]") for i, k in sorted(given)}
    return (int(shape[0]), int(shape[1])), without_zeros(entries)


def without_zeros(entries: Mapping[Any, Expr]) -> dict[Any, Expr]:
    """Drop the entries that are plainly zero."""
    return {place: entry for place, entry in entries.items() if not entry.is_trivial_zero()}


def is_sequence(value: Any) -> bool:
    """Tell a list, vector, matrix or array from a single value."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    is_sympy_matrix = _is_sympy(value) and getattr(value, "is_Matrix", False)
    return isinstance(value, (list, tuple, range, Vector, Matrix)) or is_sympy_matrix


def is_nested(value: Any) -> bool:
    """Tell a matrix or a list of lists from a flat list or a single value."""
    return is_sequence(value) and (isinstance(value, Matrix) or any(map(is_sequence, as_rows(value))))


def as_rows(value: Any) -> list[Any]:
    """Return the entries of a sequence, or the rows of a matrix."""
    return value.tolist() if _is_sympy(value) else list(value)


def _is_sympy(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "sympy"


def _is_zero(value: Any) -> bool:
    """Spot the common zeros cheaply: a dense matrix of a large model is mostly these."""
    if isinstance(value, Expression):
        return bool(value.is_trivial_zero())
    return type(value).__name__ in ("int", "float", "Integer", "float64") and value == 0


def _piecewise_as_cases(expr: Expr) -> Expr:
    """Return the same function as ``cases``, with NaN where no piece applies."""
    argument = expr.operands()[1]
    pieces = [(interval, value) for support, value in expr.items() for interval in support]
    pieces.sort(key=lambda piece: (float(piece[0].lower()), not piece[0].lower_closed()))
    branches: list[tuple[Any, Expr]] = []
    reached, included = -Infinity, True
    for interval, value in pieces:
        low, high = interval.lower(), interval.upper()
        if float(low) > float(reached) or not (included or interval.lower_closed()):
            branches.append((argument < low if interval.lower_closed() else argument <= low, SR(NaN)))
        within = True if high == Infinity else argument <= high if interval.upper_closed() else argument < high
        branches.append((within, as_expression(value, "a piece")))
        reached, included = high, interval.upper_closed()
    return choose(branches if reached == Infinity else [*branches, (True, SR(NaN))])
