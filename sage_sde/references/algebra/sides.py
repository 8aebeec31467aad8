"""The smooth formula that an expression with jumps or kinks follows on one side of them."""

from __future__ import annotations

from collections.abc import Callable, Collection
from itertools import combinations

import sympy as sp

from .conversion import Term
from .rearranging import ROUGH

_SWITCHES = (sp.Abs, sp.sign, sp.Heaviside, sp.Max, sp.Min, sp.Rel)


def switches(term: Term, variables: Collection[Term]) -> dict[Term, list[Term]]:
    """Return the innermost switches in ``variables``, each with the expressions at whose zeros it turns."""
    found = {}
    for call in sorted(term.atoms(*_SWITCHES), key=sp.default_sort_key):
        if call.has(*variables) and not any(own.has(*variables) for arg in call.args for own in arg.atoms(*ROUGH)):
            is_comparison = isinstance(call, (sp.Max, sp.Min, sp.Rel))
            found[call] = [a - b for a, b in combinations(call.args, 2)] if is_comparison else [call.args[0]]
    return found


def settled(call: Term, sign: Callable[[Term], int]) -> Term:
    """Return what a switch equals where the expressions at which it turns have the given signs."""
    first = call.args[0]
    if isinstance(call, sp.Rel):
        return call.func(sign(first - call.args[1]), 0)
    if isinstance(call, (sp.Max, sp.Min)):
        for other in call.args[1:]:
            first = first if (sign(first - other) > 0) == isinstance(call, sp.Max) else other
        return first
    return sign(first) * first if isinstance(call, sp.Abs) else call.func(sign(first), *call.args[1:])
