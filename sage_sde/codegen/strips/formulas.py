"""Recognise a program whose outputs are one formula, each in its own state."""

from __future__ import annotations

from functools import lru_cache

from ..graph import COMMUTATIVE
from ..program import Program

#: What a value depends on, if that is no state, or several.
_NONE, _SEVERAL = -1, -2


@lru_cache(maxsize=16)
def common_formula(program: Program) -> Program | None:
    """Return the program of output 0, if each output r is the same with entry r of the bank ``x`` for entry 0."""
    first = program.select([0])
    if set(first.reads("x")) - {0} or "loop" in first.counts:
        return None
    forms, states = _forms_and_states(program)
    form = forms[program.outputs[0]]
    is_common = all(forms[at] == form and states[at] in (r, _NONE) for r, at in enumerate(program.outputs))
    return first if is_common else None


def _forms_and_states(program: Program) -> tuple[list[int], list[int]]:
    """Return for each instruction a number that tells its formula in some one state, and which state that is."""
    numbers: dict[object, int] = {}
    forms, states = list[int](), list[int]()
    key: object
    for position, (op, args, _, data) in enumerate(program.instructions):
        if not args:
            key, state = ("x", data[1]) if op == "input" and data[0] == "x" else (position, _NONE)
        else:
            own, parts = {states[arg] for arg in args} - {_NONE}, [forms[arg] for arg in args]
            key = op, *(sorted(parts) if op in COMMUTATIVE else parts)
            state = _SEVERAL if len(own) > 1 else max(own, default=_NONE)
        forms.append(numbers.setdefault(key, len(numbers)))
        states.append(state)
    return forms, states
