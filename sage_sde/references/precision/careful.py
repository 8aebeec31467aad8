"""A Sage expression that takes more digits when numbers are put in, and is the plain formula in every other way."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, ClassVar, Self

from sage.arith.numerical_approx import digits_to_bits
from sage.misc.derivative import derivative_parse
from sage.rings.complex_double import ComplexDoubleElement
from sage.rings.integer import Integer
from sage.rings.rational import Rational
from sage.rings.real_double import RealDoubleElement
from sage.rings.real_mpfr import RealField, RealNumber
from sage.symbolic.expression import Expression
from sage.symbolic.ring import SR

from ...pickling import Stored
from ...symbolic.calculus.derivative import derivative
from ...symbolic.expressions import display
from ...symbolic.expressions.zero import rationalize
from ...symbolic.tree import Expr, name_of, replace, subexpressions, substitute

_DOUBLE, _EXTREME = 53, 2000
#: The bits that may cancel: in any formula, and in a delicate one.
_SPARE_BITS = 512, 4096
_FLOATS = (float, RealNumber, RealDoubleElement)
#: Exact operations, whose results cancel as their operands do.
_OPERATORS = ("add", "sub", "mul", "truediv", "pow")
_METHODS = (
    "__neg__", "sqrt", "integral", "integrate", "limit",
    "expand", "factor", "collect", "simplify", "simplify_full", "full_simplify",
)  # fmt: skip


class Careful(Expression, Stored):
    r"""
    A formula whose terms may cancel. ``subs``, calls, ``n`` and ``float`` round only its final value.

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: variance = SDE(x, -x/10^20, 1).moment(x^2, 0); variance
        -50000000000000000000*e^(-1/50000000000000000000*t) + 50000000000000000000
        sage: variance.subs(t=2).n()
        2.00000000000000
    """

    #: Whether doubles would lose most of its digits at ordinary values of its variables.
    is_delicate = False

    _stored: ClassVar[tuple[str, ...]] = ("is_delicate",)
    __setstate__ = Stored.__setstate__

    @classmethod
    def _blank(cls) -> Self:
        return cls(SR, 0)

    def _fields_to_store(self) -> dict[str, Any]:
        arguments = None if self.parent() is SR else self.arguments()  # Sage's own pickle forgets them
        return super()._fields_to_store() | {"formula": Expression(SR, self), "arguments": arguments}

    def _restore(self, fields: dict[str, Any]) -> None:
        formula = fields["formula"] if fields["arguments"] is None else fields["formula"].function(*fields["arguments"])
        Expression.__init__(self, formula.parent(), formula)
        super()._restore(fields)

    def __str__(self) -> str:
        return str(plain(self))

    def _repr_(self) -> str:
        return display.text(plain(self))

    def _latex_(self) -> str:
        return display.tex(plain(self))

    def _like(self, formula: Expr) -> Expr:
        """Return the same function in another ring, with all that this one carries."""
        result = type(self)(formula.parent(), formula)
        result.__dict__.update(self.__dict__)
        return result

    def function(self, *args: Any) -> Expr:
        """Return the formula as a function of these variables."""
        return self._like(plain(self).function(*args))

    def __call__(self, *args: Any, **kwds: Any) -> Any:
        if self.parent() is SR or not all(isinstance(_number(arg), _FLOATS) or _is_exact(arg) for arg in args):
            return Expression.__call__(self, *args, **kwds)
        return self._like(SR(plain(self))).subs(**dict(zip(map(str, self.arguments()), args)) | kwds)

    def subs(self, *args: Any, **kwds: Any) -> Expr:
        """Substitute. Floats for all of the variables give a float."""
        formula, values = plain(self), _by_name(args, kwds)
        if values is None:
            return careful(formula.subs(*args, **kwds), self.is_delicate)
        with suppress(ArithmeticError, TypeError, ValueError):  # what a pole gives is left to Sage
            if (value := self._at_floats(values)) is not None:
                return self.parent()(value)
        exact = {name: self._operand(v) for name, v in values.items()}
        if self.is_delicate and any(map(_may_become_power, subexpressions(SR(formula)))):
            exact = {name: _without_huge_powers(value) for name, value in exact.items()}
        return careful(_substituted(formula, exact), self.is_delicate)

    substitute = subs

    def _at_floats(self, values: Mapping[str, Any]) -> Any:
        names = [str(variable) for variable in self.variables()]
        numbers = {name: _number(values[name]) for name in names if name in values}
        floats = {name: number for name, number in numbers.items() if isinstance(number, _FLOATS)}
        if len(numbers) < len(names) or not floats or not all(map(math.isfinite, floats.values())):
            return None
        shortest = min(floats.values(), key=_bits)
        long = RealField(_bits(shortest) + _SPARE_BITS[self.is_delicate])
        # A literal such as 0.1 would be read again from its digits, and differ from the same double elsewhere.
        point = {name: long(RealField(_bits(n))(n) * 1 if name in floats else n) for name, n in numbers.items()}
        # Sage has limits at an exact zero, as of exp(log(x)), where a float gives NaN.
        point = {name: n or 0 for name, n in point.items()}
        value = long(SR(_substituted(SR(plain(self)), point)).n(long.precision()))
        return float(value) if isinstance(shortest, float) else shortest.parent()(value)

    def _operand(self, value: Any) -> Any:
        """A float would round each term of the formula by itself."""
        number = _number(value)
        is_finite_float = isinstance(number, _FLOATS) and math.isfinite(number)
        if self.is_delicate and (is_finite_float or isinstance(number, Expression)):
            return rationalize(plain(value) if isinstance(value, Expression) else SR(number))
        return plain(value)

    def numerical_approx(self, prec: Any = None, digits: Any = None, algorithm: Any = None) -> Any:
        """Return the value, with all of its digits right."""
        bits = digits_to_bits(digits) if prec is None else prec
        return plain(self).n(bits + _SPARE_BITS[self.is_delicate], algorithm=algorithm).n(bits)

    def _mpfr_(self, field: Any) -> Any:
        with suppress(TypeError, ValueError):
            return field(self.numerical_approx(field.precision()))
        return field(plain(self))

    def _real_double_(self, field: Any) -> Any:
        return field(float(self))

    def __float__(self) -> float:
        with suppress(TypeError, ValueError):
            return float(self.numerical_approx())
        return float(plain(self))

    def _fast_callable_(self, builder: Any) -> Any:
        """Plots and quadratures come this way."""
        if not self.is_delicate:
            return plain(self)._fast_callable_(builder)
        formula, variables = careful(SR(plain(self)), True), self.variables()

        def value(*args: Any) -> Any:
            reals = [u.real() if isinstance(u, ComplexDoubleElement) and not u.imag() else u for u in args]
            return _number(formula.subs(dict(zip(variables, reals))))

        return builder.call(value, *map(builder.var, variables)) if variables else builder.constant(float(self))


def careful(formula: Any, is_delicate: bool = False) -> Any:
    """Return an expression as a :class:`Careful` one; anything in which nothing can cancel, as it is."""
    if not isinstance(formula, Expression) or formula.operator() is None or formula.is_relational():
        return formula
    result = Careful(formula.parent(), formula)
    result.is_delicate = is_delicate
    return result


def plain(value: Any) -> Any:
    """Undo :func:`careful`."""
    return Expression(value.parent(), value) if isinstance(value, Careful) else value


def _may_become_power(node: Expr) -> bool:
    return name_of(node) == "log" or (name_of(node) == "pow" and bool(node.operands()[1].variables()))


def _without_huge_powers(value: Any) -> Any:
    """Sage turns exp(n log u) into u^n, and runs out of memory on a huge whole n. Long floats keep n from that."""
    number = _number(value)
    is_extreme = isinstance(number, (int, Integer, Rational)) and number and not 1 / _EXTREME < abs(number) < _EXTREME
    return RealField(_SPARE_BITS[0])(number) if is_extreme else value


def _substituted(formula: Expr, values: Mapping[str, Any]) -> Expr:
    """Substitute also within ``cases``. Sage does not where the branch stays open, and leaves even 4 < pi open."""

    def holds(condition: Expr) -> bool | None:
        if not condition.is_relational():
            return bool(condition)
        with suppress(ArithmeticError, TypeError, ValueError):
            gap = SR((condition.lhs() - condition.rhs()).subs(**values)).n(_SPARE_BITS[0])
            return bool(condition.operator()(gap, 0))
        return None

    def branch(node: Expr, args: list[Expr]) -> Expr | None:
        for condition, value in zip(args[0::2], args[1::2]) if name_of(node) == "cases" else ():
            if (verdict := holds(condition)) is not False:
                return value if verdict else None
        return None

    if formula.parent() is SR and _has_cases(formula):
        return substitute(replace(formula, branch), values)
    return formula.subs(**values)


def _has_cases(formula: Expr) -> bool:
    return any(name_of(node) == "cases" for node in subexpressions(formula))


def _number(value: Any) -> Any:
    return value.pyobject() if isinstance(value, Expression) and value.is_numeric() else value


def _is_exact(value: Any) -> bool:
    return isinstance(value, (int, Expression)) or hasattr(value, "denominator")


def _bits(number: Any) -> int:
    return number.precision() if isinstance(number, RealNumber) else _DOUBLE


def _by_name(args: Iterable[Any], kwds: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the arguments of ``subs`` by name, unless they do more than give each of some variables one value."""
    pairs, pending = list(kwds.items()), [given for given in args if given is not None]
    while pending:
        given = pending.pop()
        if isinstance(given, (list, tuple)):
            pending += given
            continue
        is_equation = isinstance(given, Expression) and given.operator() is operator.eq
        if not is_equation and not isinstance(given, dict):
            return None
        for key, value in [given.operands()] if is_equation else given.items():
            if not (isinstance(key, Expression) and key.is_symbol()):
                return None
            pairs.append((str(key), value))
    return dict(pairs) if len(dict(pairs)) == len(pairs) else None


def _staying_careful(operation: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Careful, *args: Any, **kwds: Any) -> Any:
        is_delicate = any(isinstance(operand, Careful) and operand.is_delicate for operand in (self, *args))
        return careful(operation(plain(self), *map(self._operand, args), **kwds), is_delicate)

    method.__doc__ = operation.__doc__
    return method


def _derivative(formula: Expr, *args: Any) -> Expr:
    """Sage's own derivative of ``cases`` is nonsense."""
    if not _has_cases(formula):
        return formula.derivative(*args)
    for variable in derivative_parse(args):
        if variable is None and len(formula.variables()) != 1:
            raise ValueError("name the variable of the derivative")
        formula = derivative(formula, formula.variables()[0] if variable is None else variable)
    return formula


_derivative.__doc__ = Expression.derivative.__doc__
for _name in ("derivative", "diff", "differentiate"):
    setattr(Careful, _name, _staying_careful(_derivative))
for _name in _METHODS:
    setattr(Careful, _name, _staying_careful(getattr(Expression, _name)))
for _name in _OPERATORS:
    _operation = getattr(operator, _name)
    setattr(Careful, f"__{_name}__", _staying_careful(_operation))
    setattr(Careful, f"__r{_name}__", _staying_careful(lambda a, b, operation=_operation: operation(b, a)))
