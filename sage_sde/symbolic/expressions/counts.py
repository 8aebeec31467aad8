"""
The variables that count the firings of a jump or an event.

The name of such a variable is the identity of its jump or event, in pickles and files too. So no two processes make the
same name, and within a process names sort in the order of their making, which keeps the order of terms in a sum.
"""

from __future__ import annotations

import functools
import itertools
import os
import re

from sage.symbolic.ring import SR

from ..tree import Expr, symbols

COUNT_NAME = re.compile(r"count_[0-9a-f]{10}_([0-9]{6,})")

_serials = itertools.count(1)


@functools.cache
def _mark_of_process(_pid: int) -> str:
    return os.urandom(5).hex()


def new_count() -> Expr:
    """Return a variable that no other jump or event has."""
    return count_named(f"count_{_mark_of_process(os.getpid())}_{next(_serials):06}")


def count_named(name: str) -> Expr:
    """Return the variable of this name."""
    return SR.symbol(name, latex_name=rf"\mathrm{{count}}_{{{int(name.rpartition('_')[2])}}}")


def shortened(text: str) -> str:
    """Return a text with each count called by its number alone."""
    return COUNT_NAME.sub(lambda match: f"count_{int(match[1])}", text)


def is_count(name: str) -> bool:
    """Tell the name of a count from that of any other variable."""
    return COUNT_NAME.fullmatch(name) is not None


def counts_in(*exprs: Expr) -> dict[str, Expr]:
    """Return the counts that the expressions hold, by name."""
    return {name: variable for name, variable in symbols(*exprs).items() if is_count(name)}
