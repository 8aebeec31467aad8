"""The bounds that parameters have by their place in a model: rates, variances, sizes of noise, probabilities."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..symbolic.randomness.variables import random_variables
from ..symbolic.tree import Expr, name_of, parts, same, subexpressions, substitute, symbols
from .question import Question

_UNIT_LAWS = ("p", "probabilities")


def bounds_of(question: Question) -> np.ndarray:
    """Return a pair for each free parameter: the user's, or else the one that is implied, if its start lies within."""
    bounds = dict.fromkeys(question.names, (-math.inf, math.inf))
    for name, low, high in _implied(question):
        if name in bounds and low <= question.values[name] <= high:
            bounds[name] = max(low, bounds[name][0]), min(high, bounds[name][1])
    return np.array([question.bounds.get(name, bounds[name]) for name in question.free], float).reshape(-1, 2)


def _implied(question: Question) -> Iterator[tuple[str, float, float]]:
    model, diffusion = question.model, question.model.diffusion
    starts = [start for start in question.starts if not isinstance(start, str)]
    others = [
        *model.drift,
        *question.observed,
        *starts,
        *(e for firing in model.firings for e in firing._expressions()),
    ]
    amounts = [*diffusion.rates, *(jump.rate for jump in model.jumps)]
    amounts += [entry for (i, j), entry in diffusion.given.items() if i == j and diffusion.form == "covariance"]
    for node in subexpressions(*others, *diffusion.expressions()):
        if name_of(node) == "pow" and parts(node)[1].is_numeric() and not float(parts(node)[1]).is_integer():
            amounts.append(parts(node)[0])
            if (rest := (1 - parts(node)[0]).expand()).operator() and len(held := symbols(rest)) == 1:
                yield from ((name, -1.0, 1.0) for name, variable in held.items() if same(rest, variable**2))
    for demand in (demand for variable in random_variables(*others) for demand in variable.law.demands()):
        amounts.append(demand.value)
        if demand.name.startswith(_UNIT_LAWS) and demand.value.is_symbol():
            yield str(demand.value), 0.0, 1.0
    yield from ((name, 0.0, math.inf) for amount in amounts for name in _factors(amount))
    yield from ((str(entry), -1.0, 1.0) for entry in (diffusion.correlation or {}).values() if entry.is_symbol())
    for name in {name for entry in diffusion.given.values() for name in _factors(entry)}:
        if name in model.parameters and diffusion.form == "matrix" and _sign_is_free(question, name, others):
            yield name, 0.0, math.inf


def _factors(expr: Expr) -> list[str]:
    """Return the variables of which an expression is a multiple, or a multiple of the inverse."""
    factors = parts(expr) if name_of(expr) == "mul" else [expr]
    bases = (parts(own)[0] if name_of(own) == "pow" and str(parts(own)[1]) == "-1" else own for own in factors)
    return [str(base) for base in bases if base.is_symbol()]


def _sign_is_free(question: Question, name: str, others: list[Expr]) -> bool:
    """Tell whether changing the sign of a parameter only changes the signs of whole noises."""
    given, variable = question.model.diffusion.given, question.model.parameters[name]
    noises = {k for (_, k), entry in given.items() if name in symbols(entry)}
    pairs = [(entry, -entry) for (_, k), entry in given.items() if k in noises]
    pairs += [(expr, expr) for expr in others if name in symbols(expr)]
    return all(same(substitute(expr, {name: -variable}), wanted) for expr, wanted in pairs)
