"""Find a finite set of functions that the generator maps into their own span."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import sympy as sp

from ..algebra.conversion import Term
from ..algebra.rearranging import ROUGH, factored, terms_in

#: The weight of each function of the state.
Combination = dict[Term, Term]
#: For each function of the state, the rate of change of its mean, as coefficients of the others' means.
System = dict[Term, Combination]

_MOST_EQUATIONS = 150
#: A product that the generator has made out of so many of its own factors is taken to grow for ever.
_MOST_ENLARGEMENTS = 4
#: So is a threshold that jumps have shifted so many times.
_MOST_SHIFTS = 40
_MOST_WHOLE_FUNCTIONS = 4


def closed_system(
    generator: Callable[[Term], Term],
    terms: Iterable[Term],
    variables: Sequence[Term],
    maps: Sequence[Callable[[Term], Term]] = (),
    most_enlargements: int = _MOST_ENLARGEMENTS,
) -> System:
    """Return the equations of ``terms`` and of all products that the generator, or one of ``maps``, leads to."""
    system: System = {}
    pending: dict[Term, tuple[Term, ...]] = dict.fromkeys(terms, ())
    largest = 30 + 3 * max(map(sp.count_ops, pending), default=0)
    while pending:
        term = next(iter(pending))
        origins = pending.pop(term)
        if len(system) + len(pending) >= _MOST_EQUATIONS:
            raise _endless(system, term)
        system[term] = terms_in(generator(term), variables)
        led_to = [*system[term], *(new for image in maps for new in terms_in(image(term), variables))]
        for new in (new for new in led_to if new not in system and new not in pending):
            pending[new] = (*origins, term)
            enlargements = sum(_is_enlargement(new, origin, variables) for origin in pending[new])
            is_drifting = len(origins) > _MOST_SHIFTS and new.has(*ROUGH)
            if is_drifting or sp.count_ops(new) > largest or enlargements >= most_enlargements:
                raise _endless(system, new)
    return system


def _endless(system: System, term: Term) -> NotImplementedError:
    return NotImplementedError(
        f"the moment equations did not close: the generator led to {', '.join(map(str, list(system)[:4]))}"
        f" and on to {term}. Approximate them with moment_equations(order, closure='normal')"
    )


def _is_enlargement(term: Term, origin: Term, variables: Sequence[Term]) -> bool:
    """Tell whether ``term`` has all factors of ``origin``, each to a power that may be as far from zero."""
    (shape, switch), (old_shape, old_switch) = (u.as_independent(*ROUGH, as_Add=False) for u in (term, origin))
    if switch != 1 and old_switch != 1 and shape != old_shape:  # jumps shift a threshold, which hides the growth
        term, origin = shape, old_shape
    powers = term.as_powers_dict()
    return all(
        (powers[base] / n - 1).is_nonnegative is not False
        for base, n in ((base, sp.S(n)) for base, n in origin.as_powers_dict().items())
        if sp.Tuple(base, n).has(*variables)
    )


def system_of_whole(
    generator: Callable[[Term], Term], target: Term, state: Sequence[Term], t: Term
) -> tuple[System, Combination] | None:
    """
    Apply the generator to ``target`` as a whole, for sums such as an energy, whose products do not close one by one.

    Return the equations, and the target as a combination of their functions.
    """
    span = _Span(state, t)
    system: System = {sp.S.One: {}}
    weights = span.combination(target)
    while pending := [function for function in span.functions if function not in system]:
        if len(span.functions) > _MOST_WHOLE_FUNCTIONS or any(function.has(t) for function in pending):
            return None
        system[pending[0]] = span.combination(generator(pending[0]))
    return system, weights


class _Span:
    """Functions of the state, with an echelon form: rows of coefficients by product, and what each row combines."""

    def __init__(self, state: Sequence[Term], t: Term) -> None:
        self._state, self._t, self.functions = state, t, [sp.S.One]
        self._rows: list[tuple[Combination, Combination]] = [({sp.S.One: sp.S.One}, {sp.S.One: sp.S.One})]

    def combination(self, term: Term) -> Combination:
        """Write ``term`` by the functions, with weights that may hold the time; add what functions that takes."""
        total: Combination = {}
        for speed, part in terms_in(term, [self._t]).items():
            in_time, in_state = speed.as_independent(*self._state, as_Add=False)
            total = _added(total, in_time, self._constant_combination(part * in_state))
        return total

    def _constant_combination(self, term: Term) -> Combination:
        rest, weights = terms_in(term, self._state), Combination()
        for row, meaning in self._rows:
            pivot = next(iter(row))
            share = rest.get(pivot, 0) / row[pivot]
            rest, weights = _added(rest, -share, row), _added(weights, share, meaning)
        if not rest:
            return weights
        self.functions.append(term)
        self._rows.append((rest, _added({term: sp.S.One}, -sp.S.One, weights)))
        return {term: sp.S.One}


def _added(first: Combination, factor: Term, second: Combination) -> Combination:
    if factor == 0:
        return first
    sums = first | {key: factored(first.get(key, 0) + factor * value) for key, value in second.items()}
    return {key: value for key, value in sums.items() if value != 0}
