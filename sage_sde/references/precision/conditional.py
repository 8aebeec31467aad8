"""A formula that carries the conditions on its parameters under which it was derived."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from sage.symbolic.constants import NaN
from sage.symbolic.ring import SR

from ...alerts import warn
from ...symbolic.expressions import display
from ...symbolic.tree import Expr, symbols
from .careful import Careful, careful

#: Two sides that agree to this share are equal: values that meet a condition exactly are often rounded.
_ROUNDING = 1e-14

#: A relation, the value that takes the place of a formula where it holds, and the warning to give there, if any.
Override = tuple[Expr, Expr, str]


class Conditional(Careful):
    r"""
    A Sage expression that holds where all of its ``conditions``, a tuple of relations, do.

    Substituting values that break one gives NaN and a warning. The results of arithmetic carry no conditions.

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: a = var('a')
        sage: mean = SDE(x, a, sqrt(x), domain={x: (0, oo)}).moment(x, 1); mean
        a*t + 1
        if a >= 0
        sage: mean.conditions, mean.subs(a=2)
        ((a >= 0,), 2*t + 1)
    """

    conditions: tuple[Expr, ...] = ()

    #: What holds outside the range of the time or the state, and on its ends. It goes without saying, so is not shown.
    _overrides: tuple[Override, ...] = ()

    _stored = (*Careful._stored, "conditions", "_overrides")
    _version = 2

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore({"overrides": ()} | fields)

    def _repr_(self) -> str:
        note = "\nif " + " and ".join(map(display.text, self.conditions)) if self.conditions else ""
        return super()._repr_() + note

    def _latex_(self) -> str:
        note = r" \quad \text{if } " + r",\ ".join(map(display.tex, self.conditions)) if self.conditions else ""
        return super()._latex_() + note

    def subs(self, *args: Any, **kwds: Any) -> Expr:
        """Substitute in the formula and in its conditions."""
        left = []
        for condition in self.conditions:
            sides = [side.subs(*args, **kwds) for side in (condition.lhs(), condition.rhs())]
            if symbols(*sides):
                left.append(condition.operator()(*sides))
            elif not _holds(condition.operator(), *sides):
                warn(f"this formula holds only if {condition}; derive it again with params=", UserWarning)
                return SR(NaN)
        pending = []
        for relation, value, warning in self._overrides:
            sides = [_put_in(side, args, kwds, relation.operator() is operator.eq) for side in relation.operands()]
            if symbols(*sides):
                pending.append((relation.operator()(*sides), value, warning))
            elif _holds(relation.operator(), *sides):
                if warning:
                    warn(warning, UserWarning)
                return provided(_put_in(value, args, kwds), left, _all_put_in(pending, args, kwds))
        return provided(Careful.subs(self, *args, **kwds), left, _all_put_in(pending, args, kwds))

    substitute = subs

    def _fast_callable_(self, builder: Any) -> Any:
        """A plot or a quadrature of a density may reach beyond its walls."""
        compiled = Careful._fast_callable_(self, builder)
        for relation, value, _ in self._overrides:
            if relation.operator() is operator.lt and value.is_trivial_zero():
                with suppress(ValueError):  # the level of the wall is no argument
                    compiled = builder.call(_zero_if_less, builder(relation.lhs()), builder(relation.rhs()), compiled)
        return compiled


def _put_in(value: Expr, args: Any, kwds: Any, may_cancel: bool = True) -> Expr:
    return (careful(value, is_delicate=True) if may_cancel else value).subs(*args, **kwds)


def _all_put_in(overrides: Sequence[Override], args: Any, kwds: Any) -> list[Override]:
    found = []
    for relation, value, warning in overrides:
        with suppress(ArithmeticError, ValueError, RuntimeError):  # a pole there does no harm elsewhere
            found.append((relation, _put_in(value, args, kwds), warning))
    return found


def _zero_if_less(left: Any, right: Any, value: Any) -> Any:
    if isinstance(left - right, np.ndarray):
        return np.where(left < right, 0.0, value)
    with suppress(TypeError):
        return 0 if _holds(operator.lt, left, right) else value
    return value


def _holds(relation: Any, left: Expr, right: Expr) -> bool:
    try:
        gap, size = float(left - right), abs(float(left)) + abs(float(right))
    except TypeError:
        return False
    return bool(relation(gap if abs(gap) > _ROUNDING * size or math.isinf(gap) else 0.0, 0.0))


def undefined_if(relation: Expr, reason: str) -> Override:
    """Return the override that gives NaN and a warning."""
    return relation, SR(NaN), f"this formula does not hold {reason}"


def provided(formula: Expr, conditions: Sequence[Expr], overrides: Sequence[Override] = ()) -> Expr:
    """Return ``formula`` with its conditions; as it is if there are none. The first override that applies counts."""
    if not conditions and not overrides:
        return formula
    result = Conditional(formula.parent(), formula)
    result.conditions, result.is_delicate = tuple(conditions), isinstance(formula, Careful) and formula.is_delicate
    result._overrides = tuple(overrides)
    return result
