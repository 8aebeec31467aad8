"""
Random variables as parts of Sage expressions.

A variable is a held function of a *tag* and the arguments of its law. The tag tells it from every other variable, also
from those of other sessions, and grows with the time of its making. Nothing but the order of tags affects a result.
"""

from __future__ import annotations

import secrets
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sage.rings.integer import Integer
from sage.symbolic.function import BuiltinFunction
from sage.symbolic.ring import SR

from ...pickling import Stored
from ..expressions import display
from ..lowering.to_graph import values_at
from ..tree import LAW_PREFIX, Expr, Inventory, name_of, parts, replace, subexpressions, symbols
from .families import FAMILIES, Choice, Law

_RANDOM_BITS = 40
_PAIR = LAW_PREFIX + "pair"

#: A longer list of choices is printed with a gap.
_MAX_SHOWN = 8


class LawFamily(Stored):
    """Calling it gives the function of this family, which is how that unpickles."""

    _stored = ("name",)

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self) -> _Function:
        return _function(self.name)


class _Function(BuiltinFunction):
    def __init__(self, family: str) -> None:
        self._family = family
        super().__init__(LAW_PREFIX + family, nargs=1 + len(FAMILIES[family].argument_names))

    def __reduce__(self) -> tuple[Any, ...]:
        return LawFamily(self._family), ()

    def _print_(self, _tag: Expr, *args: Expr) -> str:
        return f"{self._family}({self._listed(args, display.text, '[{}]', '...')})"

    def _print_latex_(self, _tag: Expr, *args: Expr) -> str:
        listed = self._listed(args, display.tex, r"\left[{}\right]", r"\ldots")
        return rf"\operatorname{{{self._family}}}\left({listed}\right)"

    def _listed(self, args: Sequence[Expr], show: Callable[[Expr], str], brackets: str, gap: str) -> str:
        if self._family != Choice.name:
            return ", ".join(map(show, args))

        def shortened(entries: Sequence[Expr]) -> list[str]:
            is_short = len(entries) <= _MAX_SHOWN
            return list(map(show, entries)) if is_short else [*map(show, entries[:3]), gap, show(entries[-1])]

        return ", ".join(brackets.format(", ".join(shortened(unpacked([half])))) for half in args)


class _Pair(BuiltinFunction):
    """A list is a tree of pairs, since Sage unpickles only functions with a fixed number of arguments."""

    def __init__(self) -> None:
        super().__init__(_PAIR, nargs=2)


_LAWS = {LAW_PREFIX + family: _Function(family) for family in FAMILIES}

#: The functions of which random variables are made, by the names that they have in expressions.
FUNCTIONS: dict[str, Any] = {**_LAWS, _PAIR: _Pair()}

_last_time = 0


def _function(family: str) -> _Function:
    return FUNCTIONS[LAW_PREFIX + family]


class RandomVariable(NamedTuple):
    """A random variable: the subexpression that it is, its tag, and its law."""

    expr: Expr
    tag: int
    law: Law


def new_variable(law: Law) -> Expr:
    """Return a variable of this law that is independent of all others."""
    global _last_time
    _last_time = max(_last_time + 1, time.time_ns())
    return tagged_variable(law, _last_time << _RANDOM_BITS | secrets.randbits(_RANDOM_BITS))


def tagged_variable(law: Law, tag: int) -> Expr:
    """Return the variable with this tag. None of :func:`new_variable` is below 2^96."""
    _check(law, {})
    args = map(_packed, (law.values, law.probabilities)) if isinstance(law, Choice) else law.args
    return _function(law.name)(SR(Integer(tag)), *args, hold=True)


def _packed(entries: Sequence[Expr]) -> Expr:
    half = len(entries) // 2
    return FUNCTIONS[_PAIR](_packed(entries[:half]), _packed(entries[half:]), hold=True) if half else entries[0]


def unpacked(args: Iterable[Expr]) -> list[Expr]:
    """Return the arguments of a law, given the operands of a variable that follow its tag."""
    return [entry for arg in args for entry in (unpacked(parts(arg)) if name_of(arg) == _PAIR else [arg])]


def is_random(node: Expr) -> bool:
    """Tell whether an expression is itself a random variable."""
    return name_of(node) in _LAWS


def as_random(node: Expr) -> RandomVariable:
    """Return the random variable that an expression is."""
    family, (tag, *args) = FAMILIES[name_of(node).removeprefix(LAW_PREFIX)], parts(node)
    args = unpacked(args)
    fits = args and not len(args) % 2 if family is Choice else len(args) == len(family.argument_names)
    if not fits or not tag.is_numeric() or not isinstance(tag.pyobject(), (int, Integer)):
        raise ValueError(f"the random variable {node} is damaged, as by n(); make it anew with laws.{family.name}")
    return RandomVariable(node, int(tag), family(*args))


def random_variables(*exprs: Expr) -> list[RandomVariable]:
    """
    Return the random variables in order of appearance: by expression, and within one in the order of their making.

    A variable comes after those in its arguments. Copies that ``subs`` gave other arguments are listed one by one; they
    share their tag, and so their random numbers.
    """
    found: list[RandomVariable] = []
    places: dict[int, list[RandomVariable]] = {}

    def note(variable: RandomVariable) -> None:
        copies = places.setdefault(variable.tag, [])
        if not any(variable.expr.is_trivially_equal(copy.expr) for copy in copies):
            copies.append(variable)
            for arg in variable.law.args:
                note_all(arg)
            found.append(variable)

    def note_all(expr: Expr) -> None:
        if expr.operator() is not None:
            for variable in sorted(map(as_random, filter(is_random, subexpressions(expr))), key=lambda v: v.tag):
                note(variable)

    for expr in exprs:
        note_all(expr)
    return found


def numbering(*exprs: Expr) -> dict[int, int]:
    """Return the number of each tag, from 0 in order of appearance."""
    return {tag: n for n, tag in enumerate(dict.fromkeys(variable.tag for variable in random_variables(*exprs)))}


def renumbered(exprs: Iterable[Expr]) -> list[Expr]:
    """Return the expressions with their :func:`numbering` for tags: the same in every session, for fingerprints."""
    exprs = list(exprs)
    if not any(map(is_random, subexpressions(*exprs))):
        return exprs
    numbers = numbering(*exprs)

    def rule(node: Expr, args: list[Expr]) -> Expr | None:
        return FUNCTIONS[name_of(node)](SR(numbers[int(args[0])]), *args[1:], hold=True) if is_random(node) else None

    return [replace(expr, rule) for expr in exprs]


def require_no_laws(exprs: Iterable[Expr], place: str) -> None:
    """Refuse a random variable where it is not clear how often it would be drawn."""
    if (node := next(iter(Inventory.of(exprs).named(*_LAWS)), None)) is not None:
        raise ValueError(
            f"{place} holds the random variable {node}, but laws belong in x0, params and updates. To draw it once for "
            f"each path, write a parameter a in its place, and pass params={{a: laws.{node}}}"
        )


def check_arguments(exprs: Iterable[Expr], values: Mapping[str, Any]) -> None:
    """Name an argument of a law that is out of range, as far as numbers or arrays for some variables decide it."""
    for variable in random_variables(*exprs):
        _check(variable.law, values)


def _check(law: Law, values: Mapping[str, Any]) -> None:
    for name, expr, holds, wanted in law.demands():
        if expr.is_numeric() and holds(float(expr)):  # a choice may have thousands of these
            continue
        held = symbols(expr)
        if held.keys() <= values.keys() and not any(map(is_random, subexpressions(expr))):
            numbers = np.ravel(values_at([expr], {key: values[key] for key in held})[0])
            wrong = numbers[~np.asarray(holds(numbers))]
            if len(wrong):
                found = f"{expr} = {wrong[0]:.12g}" if held else f"{wrong[0]:.12g}"
                raise ValueError(f"in laws.{law.name}, {name} must be {wanted}, but is {found}")
