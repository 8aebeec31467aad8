"""Turn what users type into plain Sage expressions."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from sage.rings.infinity import Infinity
from sage.rings.integer import Integer
from sage.rings.rational import Rational
from sage.rings.real_double import RealDoubleElement
from sage.rings.real_mpfr import RealNumber
from sage.structure.element import Matrix, Vector
from sage.symbolic.constants import NaN
from sage.symbolic.expression import Expression
from sage.symbolic.ring import SR

from ...alerts import warn
from ..tree import Expr, Inventory, choose, name_of, replace, subexpressions
from .complex_parts import COMPLEX_FUNCTIONS, holds_complex_number, is_complex_number, needs_real_form, real_form
from .relations import indicator
from .sage_names import advice_to_declare, mistaken_for_variable

#: The functions that a coefficient does not keep.
_REWRITTEN = "piecewise", *COMPLEX_FUNCTIONS


def as_expression(value: Any, name: str) -> Expr:
    """Return a number, polynomial, callable expression or SymPy expression in ``SR``; a relation as its indicator."""
    return _read(value, name)[0]


def as_coefficient(value: Any, name: str) -> Expr:
    """Return a part of a model, in real arithmetic."""
    if isinstance(value, Expression) and value.is_relational():
        # Adding a relation to a sum gives a relation, so the rest of the coefficient would be lost unseen.
        raise TypeError(f"{name} is the relation {value}; for its indicator, write cases([({value}, 1), (True, 0)])")
    expr, nodes = _read(value, name, more=". The solvers in sage_sde.sde take Python functions")
    return real_form(expr, name) if any(map(needs_real_form, nodes)) else expr


def as_coefficients(values: Sequence[Any], name: Callable[[int], str]) -> Inventory:
    """Return :func:`as_coefficient` of each value, given the name of each position. Shared parts are looked at once."""
    if all(map(_is_plain, values)):
        exprs = Inventory([SR(float(value) if type(value) is np.float64 else value) for value in values])
        if not exprs.named(*_REWRITTEN) and not holds_complex_number(exprs):
            return exprs
    return Inventory(as_coefficient(value, name(n)) for n, value in enumerate(values))


def _is_plain(value: Any) -> bool:
    if type(value) is Expression:
        return not value.is_relational()
    return type(value) in (int, float, np.float64) or isinstance(
        value, (Integer, Rational, RealNumber, RealDoubleElement)
    )


def as_observable(value: Any, name: str, variables: Collection[str]) -> Expr:
    """Return an expression to evaluate along the paths of a model with these variables, in real arithmetic."""
    expr, nodes = _read(value, name, variables)
    _check_constants(expr, nodes, name, variables)
    return real_form(expr, name) if any(map(needs_real_form, nodes)) else expr


def _read(value: Any, name: str, variables: Collection[str] = (), more: str = "") -> tuple[Expr, list[Expr]]:
    """Return the expression and its subexpressions. ``more`` is further advice for a Python function."""
    expr = _in_symbolic_ring(value, name, variables, more)
    if expr.is_numeric() and str(expr) == "I":
        raise ValueError(f"{name} is Sage's own I, the complex unit; {advice_to_declare('I')}")
    expr = indicator(expr) if expr.is_relational() else expr
    nodes = subexpressions(expr)
    if all(name_of(node) != "piecewise" for node in nodes):
        return expr, nodes
    expr = replace(expr, lambda node, _: _piecewise_as_cases(node) if name_of(node) == "piecewise" else None)
    return expr, subexpressions(expr)


def _in_symbolic_ring(value: Any, name: str, variables: Collection[str], more: str) -> Expr:
    if type(value).__name__ == "LazyImport" and (sage_own := mistaken_for_variable(value, variables)):
        raise TypeError(f"{name} is {sage_own}")
    if isinstance(value, (str, bytes)):
        raise TypeError(f"{name} is the text {value!r}; declare variables with var() and write it unquoted")
    if isinstance(value, (bool, np.bool_)):
        raise TypeError(
            f"{name} must be a single expression, not {value!r}: a comparison was decided before it got here. "
            f"That happens with Sage's own names, such as I; {advice_to_declare('I')}"
        )
    if is_sequence(value) or isinstance(value, Mapping) or value is None:
        raise TypeError(f"{name} must be a single expression, not {value!r}")
    if _is_sympy(value):
        from .from_sympy import from_sympy

        value = from_sympy(value, name)
    try:
        return SR(value.item() if isinstance(value, (np.generic, np.ndarray)) else value)
    except (TypeError, ValueError):
        if sage_own := mistaken_for_variable(value, variables):
            applied = "; if you mean the function, apply it to a variable" * callable(value)
            raise TypeError(f"{name} is {sage_own}{applied}") from None
        if type(value).__name__ == "Interpolant":
            raise TypeError(f"{name} is an interpolant; apply it to a variable, as in f(t)") from None
        if callable(value):
            raise TypeError(
                f"{name} is a Python function, which cannot be compiled. Write it as a Sage expression in the "
                f"variables, such as x^2, with max_symbolic() and cases() for max and if{more}"
            ) from None
        raise TypeError(f"{name} must be a Sage expression or a number, not {value!r}") from None


def _check_constants(expr: Expr, nodes: list[Expr], name: str, variables: Collection[str]) -> None:
    """Object to a constant of Sage's that has the name of a variable, unless that variable is there too."""
    for suspect in ("I", "i", "e", "pi"):
        if suspect not in variables or any(node.is_symbol() and str(node) == suspect for node in nodes):
            continue
        leaves = (node for node in nodes if all(part.is_numeric() for part in node.operands()))
        if any(is_complex_number(node) if suspect in "Ii" else str(node) == suspect for node in leaves):
            message = f"{name}, {expr}, holds Sage's own {suspect}, not the model's; {advice_to_declare(suspect)}"
            if suspect == "I":
                raise ValueError(message)
            warn(message)


def as_variable(value: Any, name: str) -> Expr:
    """Return ``value`` as a symbolic variable."""
    expr = value if type(value) is Expression and value.is_symbol() else as_expression(value, name)
    if not expr.is_symbol():
        sage_own = mistaken_for_variable(value)
        raise TypeError(
            f"{name} is {sage_own}" if sage_own else f"{name} must be a variable made by var(), not {value!r}"
        )
    return expr


def as_expressions(value: Any, name: str, read: Callable[[Any, str], Expr] = as_expression) -> list[Expr]:
    """Return one expression, or a flat sequence of them, as a list."""
    entries, label = labelled(value, name)
    return [read(entry, label(n)) for n, entry in enumerate(entries)]


def labelled(value: Any, name: str) -> tuple[list[Any], Callable[[int], str]]:
    """Return one value, or the entries of a flat sequence, as a list; and what a message calls each position."""
    if not is_sequence(value):
        return [value], lambda _: name
    return [row[0] if is_sequence(row) and len(row) == 1 else row for row in as_rows(value)], lambda n: f"{name}[{n}]"


def as_entries(value: Any, name: str) -> tuple[tuple[int, int], dict[tuple[int, int], Expr], Inventory]:
    """Return the shape of a matrix or nested list, its non-zero entries and their inventory. A flat list is a row."""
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
    places = [(int(i), int(k)) for i, k in sorted(given)]
    exprs = as_coefficients([given[place] for place in places], lambda n: f"{name}{list(places[n])}")
    return (int(shape[0]), int(shape[1])), without_zeros(dict(zip(places, exprs))), exprs


def without_zeros(entries: Mapping[Any, Expr]) -> dict[Any, Expr]:
    """Drop the entries that are plainly zero."""
    return {place: entry for place, entry in entries.items() if not entry.is_trivial_zero()}


def is_sequence(value: Any) -> bool:
    """Tell a list, vector, matrix or array from a single value."""
    if type(value) is Expression or type(value).__name__ == "LazyImport":  # a question would import it, which can fail
        return False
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
