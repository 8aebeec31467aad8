"""
Derivatives over the reals.

Sage differentiates over the complex numbers, has no rule for ``max`` and ``min``, returns nonsense for
``cases``, and has wrong rules for ``arcsec``, ``arccsc``, ``arccsch`` (at negative points) and ``struve_L``.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from sage.functions.bessel import struve_L
from sage.functions.gamma import gamma, psi
from sage.functions.generalized import sgn
from sage.functions.log import exp, log
from sage.functions.other import binomial
from sage.misc.functional import sqrt
from sage.symbolic.constants import pi
from sage.symbolic.ring import SR

from ..lowering.special import MOST_FACTORS
from ..lowering.tabulated import table_of
from ..tree import Expr, Fold, choose, name_of, parts, rebuild, subexpressions, substitute

#: Functions that are constant between their jumps.
STEPS = ("sgn", "heaviside", "unit_step", "floor", "ceil", "kronecker_delta")


def _struve_l_slope(order: Expr, u: Expr) -> Expr:
    rest = (u / 2) ** order / (sqrt(pi) * gamma(order + SR(3) / 2))
    return (struve_L(order - 1, u) + struve_L(order + 1, u) + rest) / 2


def _binomial_slope(node: Expr, n: Expr, k: Expr) -> Expr:
    """Differentiate a polynomial as one: the general formula is 0 times infinity at its roots."""
    if not (k.is_numeric() and k.pyobject() in range(MOST_FACTORS + 1)):
        return node * (psi(n + 1) - psi(n - k + 1))
    roots = range(int(k))
    return SR(sum(math.prod(n - j for j in roots if j != i) for i in roots)) / math.factorial(int(k))


#: The derivative in the last argument, by function and number of arguments.
_SLOPES: dict[tuple[str, int], Callable[..., Expr]] = {
    ("abs", 1): sgn,
    ("frac", 1): lambda u: SR(1),
    ("conjugate", 1): lambda u: SR(1),
    ("real_part", 1): lambda u: SR(1),
    ("arcsec", 1): lambda u: 1 / (u**2 * sqrt(1 - u**-2)),
    ("arccsc", 1): lambda u: -1 / (u**2 * sqrt(1 - u**-2)),
    ("arccsch", 1): lambda u: -1 / (u**2 * sqrt(1 + u**-2)),
    ("gamma", 2): lambda a, u: -(u ** (a - 1)) * exp(-u),
    ("factorial", 1): lambda u: gamma(u + 1) * psi(u + 1),
    ("binomial", 2): lambda n, u: binomial(n, u) * (psi(n - u + 1) - psi(u + 1)),
    ("struve_L", 2): _struve_l_slope,
    ("pow", 2): lambda base, u: base**u * log(base),
}


def derivative(expr: Expr, variable: Expr) -> Expr:
    """Return the derivative wherever it exists. Jumps are ignored: :mod:`.continuity` checks for those."""
    name = str(variable)

    def visit(node: Expr, slopes: list[Expr]) -> Expr:
        if node.is_symbol():
            return SR(int(str(node) == name))
        if node.is_relational() or all(slope.is_trivial_zero() for slope in slopes):
            return SR(0)
        return _chain_rule(node, slopes)

    return Fold(visit)(expr)


def _chain_rule(node: Expr, slopes: list[Expr]) -> Expr:
    name, args = name_of(node), parts(node)
    if name in STEPS:
        return SR(0)
    if name == "add":
        return rebuild(node, slopes)
    if name == "cases":
        return choose(zip(args[0::2], slopes[1::2]))
    if name in ("max", "min"):
        return _extreme_slope(node, args, slopes)
    moving = [index for index, slope in enumerate(slopes) if not slope.is_trivial_zero()]
    return sum((_scaled(_partial(node, args, index), slopes[index]) for index in moving), SR(0))


def _extreme_slope(node: Expr, args: list[Expr], slopes: list[Expr]) -> Expr:
    # Ties go to a constant argument: sqrt(max(x, 0)) then has slope 0 at 0, not infinity.
    ordered = sorted(zip(args, slopes), key=lambda pair: pair[1].is_trivial_zero())
    branches = []
    for index, (arg, slope) in enumerate(ordered[:-1]):
        others = [other for other, _ in ordered[index + 1 :]]
        best = rebuild(node, others) if len(others) > 1 else others[0]
        branches.append((arg > best if name_of(node) == "max" else arg < best, slope))
    return choose([*branches, (True, ordered[-1][1])])


def _partial(node: Expr, args: list[Expr], index: int) -> Expr:
    """Return the derivative of the outermost operation in one of its arguments."""
    name = name_of(node)
    if name == "mul":
        return rebuild(node, [*args[:index], SR(1), *args[index + 1 :]])
    if name == "pow" and index == 0:
        return args[1] * args[0] ** (args[1] - 1)
    if name == "binomial" and index == 0:
        return _binomial_slope(node, *args)
    if table_of(node):
        return node.operator()._derivative_(*args, diff_param=index)
    if index == len(args) - 1 and (name, len(args)) in _SLOPES:
        return _SLOPES[name, len(args)](*args)
    holders = [SR.symbol(f"sage_sde_argument_{position}") for position in range(len(args))]
    outer = rebuild(node, [arg if arg.is_numeric() else holder for arg, holder in zip(args, holders)])
    unknown = NotImplementedError(f"the derivative of {node} in {args[index]} is not known")
    try:
        slope = outer.diff(holders[index])
    except (NotImplementedError, ValueError, RuntimeError):
        raise unknown from None
    if "undefined" not in name and any(hasattr(e.operator(), "parameter_set") for e in subexpressions(slope)):
        raise unknown
    return substitute(slope, dict(zip(holders, args)))


def _scaled(factor: Expr, slope: Expr) -> Expr:
    """Return ``factor*slope``, branch by branch: a flat branch stays 0 where ``factor`` is infinite."""
    name, args = name_of(slope), parts(slope)
    if name == "cases":
        return choose(zip(args[0::2], [_scaled(factor, value) for value in args[1::2]]))
    if name == "add" and any(map(_is_branched, args)):
        return rebuild(slope, [_scaled(factor, term) for term in args])
    if name == "mul" and _is_branched(slope):
        index = next(index for index, arg in enumerate(args) if name_of(arg) == "cases")
        return _scaled(factor * _partial(slope, args, index), args[index])
    return factor * slope


def _is_branched(expr: Expr) -> bool:
    return any(name_of(part) == "cases" for part in (parts(expr) if name_of(expr) == "mul" else [expr]))
