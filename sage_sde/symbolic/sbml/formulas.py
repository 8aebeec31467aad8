"""Build Sage expressions from libsbml's trees of MathML. No text is parsed."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise, product
from typing import Any

from sage.functions import all as sage_functions
from sage.rings.rational_field import QQ
from sage.symbolic import constants
from sage.symbolic.operators import add_vararg, mul_vararg
from sage.symbolic.ring import SR

from ..tree import Expr, choose
from .conditions import Condition
from .document import label, libsbml, unsupported

#: What an id stands for.
Names = Callable[[str], Any]

#: Sage works out powers and factorials of integers exactly, however long that takes.
_MAX_EXACT = 170

_TRIGONOMETRIC = map("".join, product(("", "arc"), ("sin", "cos", "tan", "sec", "csc", "cot"), ("", "h")))


def number(value: float) -> Expr:
    """Return a double in ``SR``, as an integer if it is a small one."""
    if math.isnan(value):
        return SR(constants.NaN)
    return SR(int(value) if abs(value) < 2**53 and value % 1 == 0 else value)


def _power(base: Expr, exponent: Expr) -> Expr:
    if base.is_numeric() and exponent.is_numeric() and abs(float(exponent)) > 1:
        return number(math.pow(float(base), float(exponent)))
    return base**exponent


def _factorial(n: Expr) -> Expr:
    if n.is_numeric() and float(n) > _MAX_EXACT:
        raise OverflowError(f"the factorial of {n} is beyond the range of doubles")
    return sage_functions.factorial(n)


def _root(degree: Expr, value: Expr) -> Expr:
    is_odd = degree.is_numeric() and float(degree) > 1 and float(degree) % 2 == 1
    return sage_functions.real_nth_root(value, degree) if is_odd else _power(value, 1 / degree)


def _quotient(a: Expr, b: Expr) -> Expr:
    return choose([(a / b < 0, sage_functions.ceil(a / b)), (True, sage_functions.floor(a / b))])


def _by_type(prefix: str, table: Mapping[str, Any]) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{prefix}{name.upper()}"): entry for name, entry in table.items()}


_CONSTANTS = _by_type(
    "CONSTANT_", {"e": SR(constants.e), "pi": SR(constants.pi), "true": Condition(), "false": Condition().negated()}
)
_RELATIONS = _by_type("RELATIONAL_", {"eq": "eq", "neq": "ne", "lt": "lt", "leq": "le", "gt": "gt", "geq": "ge"})
_FUNCTIONS = _by_type(
    "",
    {
        "plus": lambda *terms: add_vararg(SR(0), *terms),
        "times": lambda *factors: mul_vararg(SR(1), *factors),
        "minus": lambda a, b=None: -a if b is None else a - b,
        "divide": lambda a, b: a / b,
        "power": _power,
    },
) | _by_type(
    "FUNCTION_",
    {
        **{name: getattr(sage_functions, name) for name in (*_TRIGONOMETRIC, "exp", "floor")},
        "abs": abs,
        "ceiling": sage_functions.ceil,
        "factorial": _factorial,
        "ln": sage_functions.log,
        "log": lambda base, value: sage_functions.log(value) / sage_functions.log(base),
        "max": lambda *values: reduce(sage_functions.max_symbolic, values),
        "min": lambda *values: reduce(sage_functions.min_symbolic, values),
        "power": _power,
        "quotient": _quotient,
        "rem": lambda a, b: a - b * _quotient(a, b),
        "root": _root,
    },
)


def _either_but_not_both(a: Condition, b: Condition) -> Condition:
    return Condition(None, [Condition(None, [a, b.negated()]), Condition(None, [a.negated(), b])], needs_all=False)


_CONNECTIVES = _by_type(
    "LOGICAL_",
    {
        "and": lambda *terms: Condition(None, terms),
        "or": lambda *terms: Condition(None, terms, needs_all=False),
        "not": Condition.negated,
        "xor": lambda *terms: reduce(_either_but_not_both, terms) if terms else Condition().negated(),
        "implies": lambda a, b: Condition(None, [a.negated(), b], needs_all=False),
    },
)
_REFUSED = _by_type("FUNCTION_", {"delay": "the function delay", "rate_of": "the function rateOf"})


class Formulas:
    """Reads the ``math`` of the elements of one model, given its function definitions and its time variable."""

    def __init__(self, model: Any, time: Expr) -> None:
        self._definitions, self._time = {each.getId(): each for each in model.getListOfFunctionDefinitions()}, time

    def real(self, element: Any, names: Names, owner: Any = None) -> Expr:
        """Return the formula of an element. A fault is put down to its ``owner``, if it has one."""
        return _as_real(self._read(element, names, owner))

    def condition(self, element: Any, names: Names, owner: Any = None) -> Condition:
        """Return the formula of an element as a truth value."""
        return _as_condition(self._read(element, names, owner))

    def _read(self, element: Any, names: Names, owner: Any) -> Any:
        place = label(element if owner is None else owner)
        if not element.isSetMath() or not element.getMath().isWellFormedASTNode():
            raise ValueError(f"{place} lacks its formula, or gives an operator the wrong number of arguments")
        try:
            return self._value(element.getMath(), names, ())
        except _Refused as refused:
            raise unsupported(f"{refused}, in {place}") from None
        except RecursionError:
            raise ValueError(f"the formula of {place} is nested too deeply; write it flatter") from None
        except KeyError as error:
            raise ValueError(f"{place} uses {error.args[0]}, which the file does not define there") from None
        except ArithmeticError as error:
            raise ValueError(f"the formula of {place} has no value: {error}") from None

    def _value(self, node: Any, names: Names, calls: tuple[str, ...]) -> Any:
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return names(node.getName())
        if kind == libsbml.AST_NAME_TIME:
            return self._time
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            return _literal(node)
        args = [self._value(child, names, calls) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), args, calls)
        return _applied(node, args)

    def _call(self, name: str, args: list[Any], calls: tuple[str, ...]) -> Any:
        definition = self._definitions[name]
        if name in calls:
            raise _Refused(f"the recursive function {name}")
        if definition.getBody() is None or definition.getNumArguments() != len(args):
            raise ValueError(f"the function {name} has no body, or is called with a wrong number of arguments")
        if "/annotations/distribution" in definition.getAnnotationString():
            raise _Refused(f"the random function {name}")
        bound = {definition.getArgument(n).getName(): arg for n, arg in enumerate(args)}
        return self._value(definition.getBody(), bound.__getitem__, (*calls, name))


class _Refused(Exception):
    """A part of a formula that has no counterpart here."""


def _literal(node: Any) -> Expr:
    if node.isInteger():
        return SR(node.getInteger())
    if node.isRational():
        return SR(QQ(node.getNumerator()) / node.getDenominator())
    if node.getType() == libsbml.AST_REAL_E:  # libsbml's own product of the two would round twice
        digits, _, exponent = f"{node.getMantissa()!r}".partition("e")
        return number(float(f"{digits}e{int(exponent or 0) + node.getExponent()}"))
    return number(node.getReal())


def _operands(node: Any) -> list[Any]:
    """libsbml reads a long sum or product as a deep chain of short ones, which is undone here."""
    found, waiting = [], [node]
    is_chain = node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES)
    while waiting:
        current = waiting.pop()
        if current is node or (is_chain and current.getType() == node.getType()):
            waiting += [current.getChild(n) for n in reversed(range(current.getNumChildren()))]
        else:
            found.append(current)
    return found


def _applied(node: Any, args: list[Any]) -> Any:
    kind = node.getType()
    if kind in _FUNCTIONS:
        return SR(_FUNCTIONS[kind](*map(_as_real, args)))
    if kind in _CONNECTIVES:
        return _CONNECTIVES[kind](*map(_as_condition, args))
    if kind in _RELATIONS:
        terms = [Condition.comparing(_RELATIONS[kind], *pair) for pair in pairwise(map(_as_real, args))]
        return terms[0] if len(terms) == 1 else Condition(None, terms)
    if kind == libsbml.AST_FUNCTION_PIECEWISE:
        return _piecewise(args)
    raise _Refused(_REFUSED.get(kind, f"the function {node.getName()}"))


def _piecewise(args: Sequence[Any]) -> Expr:
    value = _as_real(args[-1]) if len(args) % 2 else SR(constants.NaN)
    for piece, condition in reversed(list(zip(args[0::2], args[1::2]))):
        value = _as_condition(condition).choose(_as_real(piece), value)
    return value


def _as_real(value: Any) -> Expr:
    return value.choose(SR(1), SR(0)) if isinstance(value, Condition) else value


def _as_condition(value: Any) -> Condition:
    return value if isinstance(value, Condition) else Condition.comparing("ne", value, SR(0))
