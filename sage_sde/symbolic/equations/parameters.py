"""Read the ``params`` and ``x0`` arguments."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from sage.symbolic.expression import Expression

from ...arguments import real, real_array
from ...labels import aligned, is_keyed
from ..expressions.reading import is_sequence
from ..expressions.sage_names import by_name
from ..randomness.variables import random_variables
from ..tree import symbols
from .domain import for_each_state
from .model import Model


def read_params(params: Any, known: Collection[str]) -> dict[str, Any]:
    """Return the given values by name, unconverted, after checking that each name is in ``known``."""
    if params is None:
        return {}
    if not is_keyed(params):
        raise TypeError(f"params must be a dictionary such as {{mu: 2}}; got {params!r}")

    def unknown(name: str) -> str:
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"; did you mean {close[0]}?" if close else ". States and the time are not parameters."
        listed = f"The parameters are {', '.join(known)}" if known else "There are no parameters"
        return f"params has the unknown parameter {name}{hint} {listed}"

    return by_name(params, "params", list(known), unknown)


def check_default(value: Any, name: str) -> None:
    """Refuse a default that is neither a number nor made of laws and numbers."""
    is_random = isinstance(value, Expression) and random_variables(value)
    if (is_random and symbols(value)) or is_sequence(value) or hasattr(value, "ppf"):
        raise TypeError(
            f"the default of the parameter {name} must be a real number, or one of laws with numbers as its arguments; "
            "give anything else in the params of solve(), expectation() or statistics()"
        )
    if not is_random:
        real(value, f"the parameter {name}")


def parameter_values(model: Model, params: Any, names: Collection[str]) -> dict[str, float]:
    """Return a number for each of ``names``, in their order, from ``params`` or the model's defaults."""
    values = {**model.defaults, **model.default_numbers, **read_params(params, names)}
    require_values(values, names)
    if all(type(value := values[name]) is float and math.isfinite(value) for name in names):
        return {name: values[name] for name in names}
    for name in names:
        if is_sequence(value := values[name]) or (isinstance(value, Expression) and random_variables(value)):
            raise TypeError(
                f"the parameter {name} must be a real number here; only solve(), expectation() and statistics() take "
                "a law, or an array with a value for each path"
            )
    return {name: real(values[name], f"the parameter {name}") for name in names}


def require_values(values: Collection[str], names: Collection[str]) -> None:
    """Refuse to go without a value for one of ``names``."""
    missing = [name for name in names if name not in values]
    if missing:
        example = ", ".join(f"{name}: ..." for name in missing)
        raise ValueError(f"no value for the parameter {', '.join(missing)}: pass params={{{example}}}")


def initial_values(model: Model, x0: Any) -> np.ndarray:
    """Return ``x0`` with shape (1, d), or (paths, d) if each path has its own."""
    d, is_dictionary = len(model.state), isinstance(x0, Mapping)
    if hasattr(x0, "exit_time") and hasattr(x0, "interval"):
        raise TypeError("only solve(), expectation() and statistics() go on from a solution; give its sol.x[:, -1]")
    x0 = for_each_state(x0, model.state, "x0")
    if is_dictionary:
        given = aligned(dict(zip(model.index, x0)), "x0")
        columns = [real_array(given[name], f"x0[{name}]") for name in model.index]
        if len({column.shape for column in columns} - {()}) > 1:
            raise ValueError("the arrays in x0 differ in length; give one value a path for each state")
        x0 = np.stack(np.broadcast_arrays(*columns), axis=-1)
    array = real_array(x0, "x0")
    array = array[:, None] if d == array.ndim == 1 else np.atleast_2d(array)
    if array.ndim != 2 or array.shape[1] != d or not len(array):
        raise ValueError(
            f"x0 has shape {np.shape(x0)}, but the model has {d} state{'s' * (d > 1)}, {list(model.state)}: "
            f"give one value for each, or an array of shape (paths, {d})"
        )
    return array
