"""Expressions as text and LaTeX for a reader. Only Sage's text is rewritten, so no value or order of terms changes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

from sage.misc.latex import latex
from sage.symbolic.expression import Expression

from ..tree import Expr, name_of, parts, subexpressions
from .counts import shortened

#: A decimal that is no part of a name: its whole part, its digits less the zeros that end them, and its exponent.
_DECIMAL = re.compile(r"(?<![\w.])(\d+)\.(?! [A-Z][a-z])(\d*?)0*(?!\d)(e[-+]?\d+)?")


def text(value: Any) -> str:
    """Return ``str(value)``, with 0.05 for 0.0500000000000000 and with ``cases`` in words."""
    return _rewritten(value, str, _cases_text)


def tex(value: Any) -> str:
    """Return ``latex(value)``, with 0.05 for 0.0500000000000000 and with "otherwise" in ``cases``."""
    return _rewritten(value, lambda part: str(latex(part)), lambda node: _cases_tex(node, node is not value))


def _rewritten(value: Any, show: Callable[[Any], str], show_cases: Callable[[Expr], str]) -> str:
    shown = show(value)
    if isinstance(value, Expression) and "cases" in shown:
        for node in reversed(subexpressions(value)):  # an outer one first, while the text of those inside is Sage's
            if name_of(node) == "cases":
                shown = shown.replace(show(node), show_cases(node))
    return _DECIMAL.sub(_short_decimal, shortened(shown))


def _short_decimal(match: re.Match[str]) -> str:
    whole, digits, exponent = match.groups("")
    return f"{whole}{exponent}" if exponent and not digits else f"{whole}.{digits or 0}{exponent}"


def _branches(node: Expr) -> Iterator[tuple[Expr, Expr | None]]:
    """Yield each value with its condition, which is ``None`` where it always holds."""
    args = parts(node)
    for condition, value in zip(args[0::2], args[1::2]):
        yield value, None if str(condition) in ("1", "True") else condition


def _cases_text(node: Expr) -> str:
    lines = [f"{value} otherwise" if when is None else f"{value} if {when}" for value, when in _branches(node)]
    return f"cases({', '.join(lines)})"


def _cases_tex(node: Expr, is_part: bool) -> str:
    """As a part of a formula it needs brackets, since its one brace does not show where it ends."""
    lines = [
        f"{latex(value)} & " + (r"\text{otherwise}" if when is None else rf"\text{{if }} {latex(when)}")
        for value, when in _branches(node)
    ]
    table = r"\begin{cases} " + r" \\ ".join(lines) + r" \end{cases}"
    return rf"\left({table}\right)" if is_part else table
