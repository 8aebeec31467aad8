"""
The events of an SBML model, as events of ours.

Ours fire in the order of their list, each on the state that the last has left, and none at the start. SBML orders
them by priority, may read their values before any has fired, and may fire one at the start.
"""

from __future__ import annotations

import math
from itertools import permutations
from typing import Any, NamedTuple

from sage.functions.min_max import max_symbolic
from sage.symbolic.ring import SR

from ..equations.firings import Event
from ..tree import Expr, name_of, symbols
from .conditions import Condition
from .document import label, unsupported
from .quantities import Quantities

#: ``time > T`` turns true by this share later than ``time >= T``, so that the state saved at T is the old one.
_JUST_AFTER = 1e-13

_MAX_FIRINGS_AT_START = 1000

#: The value of each state.
State = dict[Expr, float]


class _Given(NamedTuple):
    """An event as the file has it. ``time`` is that of its firing, if the trigger says just that."""

    element: Any
    trigger: Condition
    time: Expr | None
    update: dict[Expr, Expr]
    priority: float

    @property
    def reads_at_trigger(self) -> bool:
        """Whether its values are those of the moment at which it is triggered."""
        return bool(self.element.getUseValuesFromTriggerTime())

    @property
    def is_persistent(self) -> bool:
        """Whether it fires even if another event has made its trigger false."""
        return bool(self.element.getTrigger().getPersistent())

    @property
    def truth(self) -> Expr:
        """1 where the trigger holds, and 0 elsewhere."""
        return self.trigger.choose(SR(1), SR(0))

    def sets(self, *exprs: Expr) -> bool:
        """Tell whether it changes a variable of some expressions."""
        return not symbols(*exprs).keys().isdisjoint(map(str, self.update))


def read_events(model: Any, quantities: Quantities, x0: State) -> tuple[list[Event], State]:
    """Return the events, and ``x0`` after those that fire at once. Further states in it keep values for later."""
    elements = [each for each in model.getListOfEvents() if each.isSetTrigger() and each.getTrigger().isSetMath()]
    given = sorted((_read(each, quantities, len(elements)) for each in elements), key=lambda event: -event.priority)
    _refuse_ties(given)
    x0, early, late = _after_start(given, quantities, x0), [], []
    for position, event in enumerate(given):
        if (when := _when(event, quantities)) is None:
            continue
        rivals = [other for other in given[:position] if _may_coincide(event, other)]
        update = event.update
        if event.reads_at_trigger and any(other.sets(*update.values()) for other in rivals):
            notes = {x: quantities.fresh(f"{event.element.getId() or 'event'}_{x}") for x in update}
            early.append(_ours(when, {notes[x]: value for x, value in update.items()}))
            x0, update = x0 | dict.fromkeys(notes.values(), 0.0), notes
        if not event.is_persistent and any(other.sets(event.truth) for other in rivals):
            update = {x: event.trigger.choose(value, x) for x, value in update.items()}
        late.append(_ours(when, update))
    return [*early, *late], x0


def _ours(when: Expr, update: dict[Expr, Expr]) -> Event:
    event = Event(when, update)
    vars(event)["_may_start_true"] = True
    return event


def _read(element: Any, quantities: Quantities, events: int) -> _Given:
    def formula(part: Any) -> Expr:
        return quantities.formulas.real(part, quantities.meaning, element)

    if element.isSetDelay() and element.getDelay().isSetMath() and not formula(element.getDelay()).is_trivial_zero():
        raise unsupported(f"the delay of {label(element)}")
    priority = -math.inf
    if events > 1 and element.isSetPriority() and element.getPriority().isSetMath():
        if not quantities.is_fixed(level := formula(element.getPriority())):
            raise unsupported(f"the changing priority of {label(element)}", "make it a constant")
        priority = quantities.at_start(level)
    values = {each.getVariable(): formula(each) for each in element.getListOfEventAssignments() if each.isSetMath()}
    update = {quantities.states[name]: value * quantities.volume(name) for name, value in values.items()}
    trigger = quantities.formulas.condition(element.getTrigger(), quantities.meaning, element)
    event = _Given(element, trigger, _time_of(trigger, quantities), update, priority)
    for name in values:
        if event.sets(quantities.volume(name)):
            raise unsupported(
                f"{label(element)}, which sets both the concentration {name} and the size of its compartment",
                'let it set an amount, with hasOnlySubstanceUnits="true"',
            )
    return event


def _time_of(trigger: Condition, quantities: Quantities) -> Expr | None:
    if trigger.relation is None:
        return None
    kind, (left, right) = name_of(trigger.relation), trigger.relation.operands()
    if str(right) == str(quantities.time):
        kind, left, right = {"lt": "gt", "le": "ge", "eq": "eq"}.get(kind, ""), right, left
    if str(left) != str(quantities.time) or kind not in ("gt", "ge", "eq") or not quantities.is_fixed(right):
        return None
    return right * (1 + _JUST_AFTER) if kind == "gt" else right


def _when(event: _Given, quantities: Quantities) -> Expr | None:
    """Return the first argument of ``Event``, or ``None`` if the trigger can never turn true."""
    if event.time is None:
        relation = event.trigger.inequality()
        return None if quantities.is_fixed(relation) else relation
    if not symbols(event.time).keys() <= quantities.defaults.keys() or not quantities.at_start(event.truth):
        return event.time
    # The start has had its turn, which a given time would have again. Other parameters may put the time later.
    return None if event.time.is_numeric() else SR(max_symbolic(quantities.time - event.time, -1)) >= 0


def _may_coincide(a: _Given, b: _Given) -> bool:
    """A condition on the state turns true at a given time only after that time's event, or else by a fluke."""
    if a.time is None or b.time is None:
        return a.time is b.time
    gap = a.time - b.time
    return not gap.is_numeric() or gap.is_trivial_zero()


def _refuse_ties(events: list[_Given]) -> None:
    for a, b in permutations(events, 2):
        if a.priority == b.priority > -math.inf and _may_coincide(a, b):
            read = [*b.update, *([] if b.reads_at_trigger else b.update.values()), *[b.truth] * (not b.is_persistent)]
            if a.sets(*read):
                raise unsupported(
                    f"the random order of {label(a.element)} and {label(b.element)}, which have equal priorities",
                    "give them different ones",
                )


def _after_start(events: list[_Given], quantities: Quantities, x0: State) -> State:
    """Fire the events that count as false before time 0 and are true then, and those that they set off."""
    x0 = dict(x0)

    def values(event: _Given) -> State:
        return {x: quantities.at_start(value, x0) for x, value in event.update.items()}

    if all(event.element.getTrigger().getInitialValue() for event in events):
        return x0
    held = [event.element.getTrigger().getInitialValue() for event in events]
    waiting: list[tuple[int, State]] = []
    for _ in range(_MAX_FIRINGS_AT_START):
        before, held = held, [bool(quantities.at_start(event.truth, x0)) for event in events]
        waiting += [(n, values(event)) for n, event in enumerate(events) if held[n] and not before[n]]
        waiting = sorted(
            (each for each in waiting if held[each[0]] or events[each[0]].is_persistent), key=lambda e: e[0]
        )
        if not waiting:
            return x0
        position, noted = waiting.pop(0)
        x0 |= noted if events[position].reads_at_trigger else values(events[position])
    raise ValueError(f"{label(events[position].element)} fires without end at time 0, as events set each other off")
