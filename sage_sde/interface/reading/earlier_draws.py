"""
One variable is one draw, also in a run that goes on from another.

So the ``origins`` of a solution note which random numbers each variable took: its place among the variables of its
run, and then the seed and the number of paths of that run.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...noise import distributions
from ...noise.keyed import subkey
from ...noise.streams import INPUT_KEYS, Numbers
from ...symbolic.lowering.to_graph import values_at
from ...symbolic.randomness.variables import RandomVariable, check_arguments, numbering, random_variables
from ...symbolic.tree import Expr, symbols

#: With its space, this begins the name of no parameter.
_PREFIX = "variable "


def notes_of(exprs: Iterable[Expr]) -> dict[str, str]:
    """Return the notes on the variables that a run draws for these expressions."""
    return {f"{_PREFIX}{tag}": str(number) for tag, number in numbering(*exprs).items()}


def notes_in(origins: Mapping[str, str]) -> dict[str, str]:
    """Return the part of ``origins`` that is about variables."""
    return {name: note for name, note in origins.items() if name.startswith(_PREFIX)}


def with_seed(origins: Mapping[str, str], seed: int, paths: int) -> dict[str, str]:
    """Return the origins of a solution, with the notes on its own draws completed."""
    return {
        **origins,
        **{name: f"{note} {seed} {paths}" for name, note in notes_in(origins).items() if " " not in note},
    }


def drawn_again(variable: RandomVariable, origins: Mapping[str, str], values: Mapping[str, Any]) -> np.ndarray | None:
    """Return a variable of an earlier run on each path, by the same random numbers and the present ``values``."""
    if (note := origins.get(f"{_PREFIX}{variable.tag}")) is None:
        return None
    (number, seed, paths), args = map(int, note.split()), variable.law.args
    if random_variables(*args) or not symbols(*args).keys() <= values.keys():
        raise ValueError(
            f"{variable.expr} was drawn for the solution in x0, but now has an argument that is drawn anew. Give that "
            f"argument as an array, or make a new variable with laws.{variable.law.name}"
        )
    check_arguments([variable.expr], values)
    key = subkey(Numbers(seed, INPUT_KEYS, range(paths)).take(1)[0], number)
    with np.errstate(all="ignore"):
        return np.atleast_1d(getattr(distributions, variable.law.name)(key, *values_at(args, values)))
