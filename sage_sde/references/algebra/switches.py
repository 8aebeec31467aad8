"""Cut a formula at its switches, into stretches of one variable on each of which it is smooth."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

import sympy as sp

from .conversion import Term
from .rearranging import ROUGH, factored
from .region import point_between
from .signs import Signs, in_order

_SWITCHES = (sp.Rel, sp.Abs, sp.sign, sp.Heaviside, sp.Max, sp.Min)


class Stretch(NamedTuple):
    """What a formula is between two values of a variable."""

    start: Term
    end: Term
    value: Term


def is_rough(term: Term, variables: Collection[Term]) -> bool:
    """Tell whether ``term`` has a jump or a kink in one of ``variables``."""
    return any(call.has(*variables) for call in term.atoms(*ROUGH))


def levels(term: Term, variables: Collection[Term]) -> Iterator[tuple[Term, Term]]:
    """Yield each innermost switch in ``variables``, with the expression whose sign decides it."""
    for call in sorted(term.atoms(*_SWITCHES), key=sp.default_sort_key):
        level = call.args[0] - call.args[1] if isinstance(call, (sp.Rel, sp.Max, sp.Min)) else call.args[0]
        if call.has(*variables) and not is_rough(level, variables):
            yield call, level


def on_side(call: Term, side: int) -> Term:
    """Return a switch where its level has this sign."""
    if isinstance(call, sp.Rel):
        return call.func(side, 0)
    if isinstance(call, (sp.Max, sp.Min)):
        return call.func(call.args[(side > 0) != isinstance(call, sp.Max)], *call.args[2:])
    return side * call.args[0] if isinstance(call, sp.Abs) else call.func(side)


def stretches(
    whole: Stretch,
    variables: Collection[Term],
    locate: Callable[[Term, tuple[Term, Term]], tuple[list[Term], Callable[[Term], Term]]],
    signs: Signs,
) -> list[Stretch]:
    """
    Return the smooth stretches of ``whole``, in order.

    ``locate(level, ends)`` gives the points between the ends at which a level may change its sign, and a function from
    any other point to a number of that sign.
    """
    done, pending = [], [whole]
    while pending:
        start, end, term = stretch = pending.pop()
        located = {call: locate(level, (start, end)) for call, level in levels(term, variables)}
        if not located:
            if is_rough(term, variables):
                raise NotImplementedError("a floor or the like switches without end; write its first steps by cases()")
            done.append(stretch)
            continue
        cuts = in_order((cut for own, _ in located.values() for cut in own), signs)
        for ends in list(pairwise([start, *cuts, end]))[::-1]:
            middle = point_between(ends)
            sides = {call: 1 if signs.is_positive(value_at(middle)) else -1 for call, (_, value_at) in located.items()}
            pending.append(Stretch(*ends, term.xreplace({call: on_side(call, side) for call, side in sides.items()})))
    return done


def with_plain_kinks(term: Term, x: Term) -> Term:
    """Take squares out of roots, so that the kink of sqrt(x^2 + x^4) shows as abs(x)."""

    def hides_kink(node: Term) -> bool:
        is_root = node.is_Pow and not node.exp.is_integer and not node.exp.has(x)
        return bool(is_root and node.base.is_polynomial(x) and sp.degree(node.base, x) > 1)

    def opened(root: Term) -> Term:
        powers = [factor.as_base_exp() for factor in sp.Mul.make_args(factored(root.base))]
        squares = {base: n for base, n in powers if n.is_even and base.has(x)}
        rest = sp.Mul(*(base**n for base, n in powers if base not in squares)) if squares else root.base
        return rest**root.exp * sp.Mul(*(sp.Abs(base) ** (n * root.exp) for base, n in squares.items()))

    return term.replace(hides_kink, opened)
