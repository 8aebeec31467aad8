"""
A branch that most runs never take, and that is long to compile.

A *hasty* kernel leaves its body out, and only notes where it was needed. If it ever is, the back end takes those paths
again with the whole kernel. Both give the same bits to a path that never takes the branch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from .graph import Value
from .loops import repeat
from .memory import Memory

#: The memory of a hasty kernel, whose one entry turns 1 when a path needs what was left out.
MISSED = "missed"

_is_hasty = ContextVar("is_hasty", default=False)


@contextmanager
def hasty(is_hasty: bool) -> Iterator[None]:
    """Leave the branches of :func:`unless_hasty` out of what is traced meanwhile, or keep them."""
    token = _is_hasty.set(is_hasty)
    try:
        yield
    finally:
        _is_hasty.reset(token)


def unless_hasty(
    needed: Value, body: Callable[[], Sequence[Value]], others: Sequence[Value], memory: Callable[[str, int], Memory]
) -> list[Value]:
    """Return the values of ``body`` where it is ``needed``, and ``others`` elsewhere, or everywhere if hasty."""
    if not _is_hasty.get():
        return repeat(lambda _: (False, body()), others, limit=1, needed=needed)[1]
    memory(MISSED, 1).put(0, 1.0, when=needed)
    return list(others)
