"""What can go wrong with a jump or an event. The path is then lost, as in a blow-up, and keeps a code for the cause."""

from __future__ import annotations

from enum import IntEnum

from ....codegen.graph import Value
from ..rules import Firings


class Trouble(IntEnum):
    """A kind of cause. Code 0 stands for none."""

    NEGATIVE_RATE = 1
    UNDEFINED_RATE = 2
    EXPLODING_RATE = 3
    ENDLESS = 4
    BAD_UPDATE = 5
    UNDEFINED_CONDITION = 6
    BAD_HOLD = 7
    TOO_MANY = 8


_KINDS = 16

_WORDS = {
    Trouble.NEGATIVE_RATE: (
        "the rate of {} became negative. If it is meant to be 0 there, write max_symbolic(rate, 0); if the state "
        "should never get there, give the model a domain, or take smaller steps"
    ),
    Trouble.UNDEFINED_RATE: "the rate of {} had no value. Define it for every state, or give the model a domain",
    Trouble.EXPLODING_RATE: (
        "the rate of {} grew to over a million jumps in one step, so the process probably explodes. "
        "Shorten the interval; or, if such a rate is meant, take smaller steps"
    ),
    Trouble.ENDLESS: (
        "{} fires without end, as a ball does whose bounces die away, or as events do that set each other off. "
        "Let its update move the state clear of its condition, give it a hold, or add an event that stops the path"
    ),
    Trouble.BAD_UPDATE: (
        "the update of {} gave an infinite value or NaN. Look for a root or logarithm of a negative number, "
        "or for a law with an argument out of range"
    ),
    Trouble.UNDEFINED_CONDITION: (
        "the condition of {} had no value. Define it for every state, or give the model a domain"
    ),
    Trouble.BAD_HOLD: "the hold of {} was negative or NaN",
    Trouble.TOO_MANY: "jumps or events fired millions of times in one step. If that is meant, take smaller steps",
}

#: An event that stops cannot fire twice, so only a part of its condition can have turned again and again.
_HOVERING = (
    "the path met an edge of the condition of {} again and again, though the whole condition never held. "
    "Look for an event or a drift that keeps it on that edge, and move the edge a little"
)


def code_of(trouble: Trouble, number: Value) -> Value:
    """Return the code for a trouble with the firing of that number."""
    return number * float(_KINDS) + float(trouble)


def described(code: float, firings: Firings) -> str:
    """Return the cause and the mend."""
    number, kind = divmod(int(code), _KINDS)
    is_event = len(firings.jumps) <= number < len(firings)
    if kind == Trouble.ENDLESS and is_event and firings.event(number).stop:
        return _HOVERING.format(firings.name(number))
    return _WORDS[Trouble(kind)].format(firings.name(number))
