"""
Coefficients as text, such as ``(6-sqrt(6))/10``: exact, and free of any algebra system.

The text is parsed, never evaluated: numbers, the four operations, powers and ``sqrt`` are all it can hold.
"""

from __future__ import annotations

import ast
import decimal
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_MAX_LENGTH = 500


def as_text(value: Any, name: str) -> str:
    """Return the text of a number of Python, NumPy, Sage or SymPy, or check text given as such."""
    if type(value).__name__ in ("float", "float32", "float64", "RealNumber", "RealLiteral"):
        value = repr(float(value))  # Sage prints 15 digits, which is too few
    text = str(value).strip().replace("^", "**")
    try:
        if len(text) <= _MAX_LENGTH and abs(as_float(text)) < float("inf"):
            return text
    except (SyntaxError, ValueError, ArithmeticError):
        pass
    raise ValueError(
        f"{name} is {value!r}, but must be a finite real number: an integer, a fraction, a decimal, "
        "or a formula in those with sqrt"
    )


def parse(text: str, number: Callable[[str], Any], sqrt: Callable[[Any], Any]) -> Any:
    """Return the value of ``text`` in the arithmetic of ``number`` and ``sqrt``."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float()):
                return number(text[node.col_offset : node.end_col_offset])
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Call(func=ast.Name(id="sqrt"), args=[argument], keywords=[]):
                return sqrt(value(argument))
        raise ValueError(f"{text!r} is not a number")

    return value(ast.parse(text, mode="eval").body)


@lru_cache(maxsize=1024)
def as_float(text: str) -> float:
    """Return the double nearest to the value of ``text``."""
    with decimal.localcontext(decimal.Context(prec=50)):
        return float(parse(text, decimal.Decimal, decimal.Decimal.sqrt))


def is_decimal(text: str) -> bool:
    """Tell a rounded coefficient from an exact one."""
    return "." in text or "e" in text.lower()


def as_sympy(text: str) -> Any:
    """Return the value of ``text`` as a SymPy number; a decimal keeps its digits."""
    import sympy  # slow to import, and not needed for solving

    return parse(text, lambda digits: (sympy.Float if is_decimal(digits) else sympy.Integer)(digits), sympy.sqrt)


def each_entry(entries: Mapping[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    """Return named vectors and matrices as lists, with ``convert`` applied to every entry."""

    def each(item: Any) -> Any:
        return [each(entry) for entry in item] if isinstance(item, (list, tuple)) else convert(item)

    return {key: each(value) for key, value in entries.items()}
