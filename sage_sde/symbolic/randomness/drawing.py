"""Lower expressions that hold random variables: each becomes a draw from its own subkey of one word."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
from sage.symbolic.ring import SR

from ...codegen.graph import Graph, Value
from ...codegen.operations import WORD
from ...noise import distributions
from ...noise.keyed import subkey
from ..lowering.to_graph import Lowering
from ..tree import Expr, replace, same
from .variables import as_random, is_random, numbering, unpacked


def key_input(graph: Graph, index: int = 0) -> Value:
    """Return a word that a program with random variables reads, from the bank ``key``."""
    return graph.input("key", index, WORD, rank=2)


def lower_with_laws(exprs: Iterable[Expr], variables: Mapping[str, Value], key: Value) -> list[Value]:
    """
    Return the values of ``exprs``, in which random variable n, in order of appearance, draws from ``subkey(key, n)``.

    For a ``Scope``, that is ``Program.of(lower_with_laws(exprs, scope.variables, key_input(scope.graph)))``. A variable
    that stands in several places is one draw. A draw is NaN if an argument of its law is out of range. A new state
    may be put on a threshold, so ratios are rounded as they are in a comparison.
    """
    return lower_with_words(exprs, variables, partial(subkey, key))


def lower_with_words(
    exprs: Iterable[Expr], variables: Mapping[str, Value], word: Callable[[int], Value]
) -> list[Value]:
    """Return the same, where random variable n draws from ``word(n)``."""
    exprs = list(exprs)
    numbers, values = numbering(*exprs), dict(variables)
    lower = Lowering(values)
    drawn: list[tuple[Expr, Expr]] = []

    def draw(node: Expr, args: list[Expr]) -> Expr | None:
        if not is_random(node):
            return None
        if (symbol := next((symbol for other, symbol in drawn if same(node, other)), None)) is None:
            variable, symbol = as_random(node), SR.symbol(f"sage_sde_draw_{len(drawn)}")
            sampler = getattr(distributions, variable.law.name)
            with np.errstate(all="ignore"):
                values[str(symbol)] = sampler(word(numbers[variable.tag]), *map(lower, unpacked(args[1:])))
            drawn.append((node, symbol))
        return symbol

    return [lower(replace(expr, draw) if numbers else expr, is_watched=True) for expr in exprs]
