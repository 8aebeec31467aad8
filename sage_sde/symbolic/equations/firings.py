"""Jumps and events: what changes the state at an instant."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from sage.symbolic.expression import Expression
from sage.symbolic.ring import SR

from ...arguments import flag, real
from ...labels import is_keyed, is_series
from ...pickling import Stored
from ..expressions.counts import count_named, counts_in, new_count
from ..expressions.reading import as_coefficient, as_expressions, as_variable, is_sequence
from ..expressions.sage_names import advice_to_declare
from ..expressions.typeset import Typeset
from ..lowering.literals import difference
from ..randomness.variables import random_variables
from ..tree import PATH_FUNCTIONALS, Expr, name_of, subexpressions, symbols
from .firing_lines import event_line, jump_line


class Firing(Typeset, Stored):
    """A jump or an event. Two are equal if one is a copy of the other, and never because they look alike."""

    _name: str
    _update: dict[str, Expr]

    @property
    def count(self) -> Expr:
        r"""
        The number of firings so far, as a variable for use in ``expectation``, ``statistics`` and ``moment``.

        EXAMPLES::

            sage: from sage_sde import Jump
            sage: first, second = Jump(1, {x: x + 1}), Jump(1, {x: x + 1})
            sage: len((first.count + second.count).variables())
            2
        """
        return count_named(self._name)

    @property
    def update(self) -> dict[Expr, Expr]:
        r"""
        The new value of each state that changes, in terms of the values just before.

        EXAMPLES::

            sage: from sage_sde import Jump
            sage: Jump(1, {x: 2*x}).update
            {x: 2*x}
        """
        return {SR.symbol(name): value for name, value in self._update.items()}

    def _expressions(self) -> list[Expr]:
        """Return everything that the user typed."""
        raise NotImplementedError

    def _with(self, **fields: Any) -> Any:
        """Return the same jump or event, with the same count, as it reads in other variables."""
        copy = self._blank()
        copy._restore(self._fields_to_store() | fields)
        return copy

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"this {type(self).__name__} is immutable; build a new one")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Firing) and other._name == self._name

    def __hash__(self) -> int:
        return hash(self._name)


class Jump(Firing):
    r"""
    A change of the state at random times, for ``SDE(..., jumps=[...])``.

    INPUT:

    - ``rate`` -- the mean number of jumps in a unit of time: an expression in the state, the time and parameters
    - ``update`` -- dictionary from states to their new values, which are all read before the jump. A random variable
      from ``laws`` in it is drawn anew at each jump

    The drift of the model stays as it was typed: nothing is subtracted from it to make up for the jumps.

    EXAMPLES::

        sage: from sage_sde import SDE, Jump
        sage: x, k = var('x k')
        sage: SDE(x, -x, jumps=[Jump(k, {x: x + 1})])
        dx = -x dt
        at rate k: x -> x + 1
    """

    rate: Expr
    _stored = ("_name", "rate", "_update")

    def __init__(self, rate: Any, update: Any) -> None:
        intensity = _read_amount(rate, "the rate of a jump")
        self._restore({"name": str(new_count()), "rate": intensity, "update": _read_update(update)})

    def _expressions(self) -> list[Expr]:
        return [self.rate, *self._update.values()]

    def __repr__(self) -> str:
        return jump_line(self, tex=False)

    def _latex_(self) -> str:
        return jump_line(self, tex=True)


class Event(Firing):
    r"""
    A change of the state at given times or on a condition, for ``SDE(..., events=[...])``.

    INPUT:

    - ``when`` -- an inequality in the state and the time, which fires on turning true; or a time, or a list of
      times, which may hold parameters, and laws that are drawn once for each path
    - ``update`` -- (optional) dictionary from states to their new values, as for :class:`Jump`
    - ``stop`` -- (default: ``False``) whether the path ends here, as at an absorbing wall
    - ``hold`` -- (default: 0) how long the path rests afterwards; it may hold parameters, and laws that are drawn
      anew at each firing

    Events that fall on one moment fire in the order in which the model lists them.

    EXAMPLES::

        sage: from sage_sde import SDE, Event
        sage: v, a = var('v a')
        sage: SDE(v, a - v, 1, events=[Event(v >= 1, {v: 0}, hold=1/10), Event([2, 4], {v: v + 1/2})])
        dv = (a - v) dt + dW
        when v >= 1: v -> 0, hold for 1/10
        at times 2, 4: v -> v + 1/2
    """

    #: The inequality, or a tuple of times.
    when: Any
    stop: bool
    hold: Expr

    #: Whether its maker knows that a condition which holds at the start does not fire then, and needs no warning.
    _may_start_true = False
    _stored = ("_name", "when", "_update", "stop", "hold")

    def __init__(self, when: Any, update: Any = None, *, stop: bool = False, hold: Any = 0) -> None:
        is_condition = isinstance(when, Expression) and when.is_relational()
        fields = {
            "when": _read_condition(when) if is_condition else _read_times(when),
            "update": _read_update({} if update is None else update),
            "stop": flag(stop, "stop"),
            "hold": _read_amount(hold, "hold"),
        }
        if fields["stop"] and not fields["hold"].is_trivial_zero():
            raise ValueError("an event that stops the path cannot also hold it for a while; give stop or hold")
        self._restore(fields | {"name": str(new_count())})

    @property
    def _times(self) -> tuple[Expr, ...]:
        """The given times, increasing if they are all numbers; none for an inequality."""
        return self.when if isinstance(self.when, tuple) else ()

    @property
    def _level(self) -> Expr | None:
        """What is positive where the inequality holds and negative where it fails; ``None`` for given times."""
        if self._times:
            return None
        gap = difference(self.when.lhs(), self.when.rhs())
        return gap if name_of(self.when) in ("gt", "ge") else -gap

    @property
    def _is_strict(self) -> bool:
        """Whether the inequality fails where the level is zero."""
        return not self._times and name_of(self.when) in ("gt", "lt")

    def _expressions(self) -> list[Expr]:
        return [*(self._times or [self.when]), *self._update.values(), self.hold]

    def __repr__(self) -> str:
        return event_line(self, tex=False)

    def _latex_(self) -> str:
        return event_line(self, tex=True)


def _read_part(value: Any, name: str) -> Expr:
    expr = as_coefficient(value, name)
    if expr.is_numeric() or expr.is_infinity() or str(expr) == "NaN":
        real(expr, name)
    elif (
        counts_in(expr)
        or "exit_time" in symbols(expr)
        or any(name_of(node) in PATH_FUNCTIONALS for node in subexpressions(expr))
    ):
        raise ValueError(
            f"{name} holds a count or another function of the whole path, which a model cannot read; "
            "add a state that keeps track of it"
        )
    return expr


def _read_amount(value: Any, name: str) -> Expr:
    expr = _read_part(value, name)
    if expr.is_numeric() and float(expr) < 0:
        raise ValueError(f"{name} cannot be negative, but is {float(expr):g}")
    return expr


def _read_update(update: Any) -> dict[str, Expr]:
    if not is_keyed(update):
        raise TypeError(f"update must be a dictionary of new values, such as {{x: x + 1}}; got {update!r}")
    values: dict[str, Expr] = {}
    for key, value in update.items():
        name = key if isinstance(key, str) and key.isidentifier() else str(as_variable(key, "each key of update"))
        if name in values:
            raise ValueError(f"update names {name} twice")
        values[name] = _read_part(value, f"the new value of {name}")
    return values


def _read_condition(relation: Expr) -> Expr:
    if name_of(relation) in ("eq", "ne"):
        raise ValueError(
            f"when is {relation}, but must be an inequality, such as {relation.lhs() >= relation.rhs()}, "
            "which fires on turning true; for a given time, pass the time itself"
        )
    return relation.operator()(*(_read_part(side, "a side of when") for side in relation.operands()))


def _read_times(when: Any) -> tuple[Expr, ...]:
    if isinstance(when, (bool, np.bool_)):
        raise TypeError(
            f"when is {when}: the comparison was decided before it got here. That happens between numbers, and "
            f"with Sage's own names, such as I; {advice_to_declare('I')}"
        )
    if isinstance(when, Mapping) or when is None:
        raise TypeError(f"when must be an inequality, a time or a list of times; got {when!r}")
    given = list(when) if is_series(when) or isinstance(when, (set, frozenset)) else when
    if is_sequence(given) and any(isinstance(entry, Expression) and entry.is_relational() for entry in given):
        raise TypeError(
            "when takes one inequality, not a list of them; for 'a > 0 and b > 0' write min_symbolic(a, b) > 0, "
            "and for 'or' use max_symbolic"
        )
    times = as_expressions(given, "when", _read_part)
    if not times:
        raise ValueError("when is empty; give an inequality, a time or a list of times")
    if all(time.is_numeric() or time.is_constant() for time in times) and not random_variables(*times):
        times.sort(key=float)
        for earlier, later in pairwise(map(float, times)):
            if earlier == later:
                raise ValueError(f"when lists the time {later:g} twice; to fire twice at once, give two events")
    return tuple(times)
