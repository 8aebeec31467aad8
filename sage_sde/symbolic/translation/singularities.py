"""Find from the expressions where, in the state, a coefficient has a pole, a root or a jump."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from sage.functions.min_max import max_symbolic
from sage.functions.trig import cos, sin
from sage.symbolic.constants import pi
from sage.symbolic.ring import SR

from ...codegen.arithmetic import Lazy
from ...codegen.intervals import Interval, enclose
from ...codegen.program import Program, parameters_read
from ..equations.model import Model
from ..lowering.tabulated import jumping_arguments, table_of
from ..tree import Expr, Inventory, name_of, parts
from .scope import Scope

#: What vanishes at the singular points of a function, and the power of it that the function goes as. A logarithm
#: counts as a weak pole, and a jump as the power 0.
_FUNCTIONS: dict[str, Callable[..., tuple[Expr, Expr | float]]] = {
    "pow": lambda base, exponent: (base, exponent),
    "real_nth_root": lambda u, n: (u, 1 / n),
    **dict.fromkeys(("tan", "sec"), lambda u: (cos(u), -1)),
    **dict.fromkeys(("cot", "csc"), lambda u: (sin(u), -1)),
    **dict.fromkeys(("log", "coth", "csch", "gamma", "psi", "bessel_K", "bessel_Y"), lambda *args: (args[-1], -1)),
    "arctanh": lambda u: (1 - u**2, -1),
    **dict.fromkeys(("arcsin", "arccos", "arccosh"), lambda u: (1 - u**2, 0.5)),
    **dict.fromkeys(("sgn", "heaviside", "unit_step"), lambda u: (u, 0)),
    **dict.fromkeys(("floor", "ceil", "frac"), lambda u: (sin(pi * u), 0)),
    **dict.fromkeys(("lt", "le", "gt", "ge"), lambda a, b: (a - b, 0)),
}


#: The least and the greatest value of a variable.
Span = tuple[float, float]

_TINY = 1e-20
_SIGNS = {-1: (-1 / _TINY, -_TINY), 0: (0.0, 0.0), 1: (_TINY, 1 / _TINY)}


class Singularity(NamedTuple):
    """An expression goes as ``level**power`` where ``level`` vanishes."""

    level: Expr
    power: Expr


def singularities(model: Model, exprs: Iterable[Expr], below: float) -> list[Singularity]:
    """Return those whose level holds a state, and whose power may be under ``below``."""
    found, inventory = [], Inventory.of(exprs)
    tables = (name for name, node in inventory.kinds.items() if table_of(node))
    for node in _suspects(inventory, {*_FUNCTIONS, *tables}, below):
        if (rule := _FUNCTIONS.get(name_of(node))) is not None:
            level, power = map(SR, rule(*parts(node)))
            if not (power.is_numeric() and float(power) >= below) and model.states_in(level):
                found.append(Singularity(level, power))
        for arg, knots in jumping_arguments(node) if below > 0 else ():
            if model.states_in(arg):  # this level vanishes from the first jump to the last
                found.append(Singularity(max_symbolic(float(knots[0]) - arg, arg - float(knots[-1]), 0), SR(0)))
    return found


def _suspects(exprs: Inventory, names: Collection[str], below: float) -> Iterator[Expr]:
    """Yield the nodes with one of these names, but for powers whose exponent is a number that is large enough."""
    is_harmless = Lazy(lambda n: exprs.nodes[n].is_numeric() and float(exprs.nodes[n]) >= below)
    for node, name, own in () if exprs.kinds.keys().isdisjoint(names) else zip(exprs.nodes, exprs.names, exprs.parts):
        if name in names and not (name == "pow" and is_harmless[own[1]]):
            yield node


class Census:
    """Tells which singularities lie in a box of states and times, for given parameters."""

    def __init__(self, model: Model, found: Sequence[Singularity], below: float) -> None:
        self._model, self._found, self._below = model, found, below
        self._has_fixed_powers = all(each.power.is_numeric() for each in found)
        self._surveyed = lru_cache(maxsize=16)(self._survey)

    @cached_property
    def _program(self) -> Program:
        scope = Scope(self._model, list(self._model.parameters))
        return scope.program(part for singularity in self._found for part in singularity)

    def survey(self, p: np.ndarray, t: Span, x: tuple[Span, ...]) -> list[tuple[bool, bool]]:
        """Return for each whether its power is low enough to count, and whether its level may vanish."""
        if not self._found:
            return []
        read = np.frombuffer(parameters_read([self._program], p)).tolist()
        # What vanishes for no parameters of these signs needs no second look when a loop changes them.
        if self._has_fixed_powers and all(_TINY <= abs(value) <= 1 / _TINY for value in read if value):
            by_signs = self._surveyed(tuple(_SIGNS[(value > 0) - (value < 0)] for value in read), t, x)
            if not any(vanishes for _, vanishes in by_signs):
                return by_signs
        return self._surveyed(tuple(zip(read, read)), t, x)

    def _survey(self, p: tuple[Span, ...], t: Span, x: tuple[Span, ...]) -> list[tuple[bool, bool]]:
        banks = {
            name: [Interval(*np.array(span)) for span in spans] for name, spans in (("p", p), ("t", [t]), ("x", x))
        }
        ranges = enclose(self._program, **banks)
        return [
            (bool(power.low < self._below), bool(level.holds_zero)) for level, power in zip(ranges[0::2], ranges[1::2])
        ]
