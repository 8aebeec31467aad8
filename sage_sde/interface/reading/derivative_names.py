"""Read the argument ``derivatives``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...simulation.derivatives.stencils import Names
from ...symbolic.expressions.reading import is_sequence
from ...symbolic.expressions.sage_names import mistaken_for_variable

# isort: split
from sage.symbolic.expression import Expression

_FORM = "derivatives must list parameters and states, and pairs of them for second derivatives, as in [a, x, (x, x)]"


class Asked(NamedTuple):
    """The variables of each derivative, and ``params`` as they were typed, which shifted copies of a run read anew."""

    names: tuple[Names, ...]
    params: Any


def read_derivatives(derivatives: Any, params: Any) -> Asked | None:
    """Return what was asked for, each once."""
    if isinstance(derivatives, Mapping):
        raise TypeError(f"{_FORM}; their values belong in params and x0")
    found: dict[Names, Names] = {}
    entries = sorted(derivatives, key=str) if isinstance(derivatives, (set, frozenset)) else derivatives
    for entry in entries if is_sequence(entries) else [entries]:
        names = tuple(map(_name, entry if is_sequence(entry) else [entry]))
        if len(names) not in (1, 2):
            raise ValueError(f"{_FORM}; {entry} asks for one of order {len(names)}")
        found.setdefault(tuple(sorted(names)), names)
    return Asked(tuple(found.values()), params) if found else None


def _name(variable: Any) -> str:
    if sage_own := mistaken_for_variable(variable):
        raise ValueError(f"an entry of derivatives is {sage_own}")
    if not (isinstance(variable, str) or (isinstance(variable, Expression) and variable.is_symbol())):
        raise TypeError(f"{_FORM}; {variable!r} is no variable. A parameter must be a symbol, with its value in params")
    return str(variable)
