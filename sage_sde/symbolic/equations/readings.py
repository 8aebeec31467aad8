"""Read what is to be evaluated along the paths of a model, where names may stand for expressions."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from typing import Any

from ..expressions.reading import as_observable
from ..tree import Expr, same, substitute
from .model import Model


def read_observable(model: Model, value: Any, name: str) -> Expr:
    """Return an expression, or the state, parameter or reading of a name. A reading's name is also its variable."""
    readings = dict(model.readings)
    if issubclass(type(value), str):
        known = {**model.parameters, **dict(zip(model.index, model.state)), **readings}
        if value in known:
            return known[value]
        if readings:
            close = difflib.get_close_matches(value, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else "for an expression, declare its variables with var()"
            raise ValueError(f"{name} is {value!r}, which names nothing in the model; {hint}")
    expr = as_observable(value, name, {*model.index, *model.parameters})
    readings.pop("exit_time", None)  # as a variable, that is ours
    return substitute(expr, readings) if readings else expr


def readings_among(model: Model, exprs: Sequence[Expr]) -> tuple[tuple[str, Expr], ...]:
    """Return the readings that are among the expressions. A variable comes first, under its own name."""
    found = [(name, value) for name, value in model.readings if any(same(value, expr) for expr in exprs)]
    return (*((str(value), value) for _, value in found if value.is_symbol()), *found)
