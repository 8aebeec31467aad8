"""The algebra that likelihoods need: undoing a reading, means over laws, and telling what is affine."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from ..codegen.graph import Graph, Value
from ..codegen.program import Program
from ..symbolic.calculus.derivative import STEPS
from ..symbolic.equations.model import Model
from ..symbolic.lowering.tabulated import jumping_arguments
from ..symbolic.lowering.to_graph import Lowering
from ..symbolic.randomness.drawing import key_input, lower_with_laws
from ..symbolic.randomness.families import Choice, LogNormal, Normal
from ..symbolic.randomness.variables import RandomVariable, as_random, is_random, random_variables, tagged_variable
from ..symbolic.tree import Expr, name_of, parts, replace, same, subexpressions, symbols

# isort: split
from sage.functions.log import exp, log
from sage.symbolic.ring import SR


def reading(column: int = 0) -> Expr:
    """Return the variable that stands for the entry of a column."""
    return SR.symbol(f"sage_sde_reading_{column}")


class Unsuited(NotImplementedError):
    """A likelihood cannot take this model or these readings. The message says what stands in its way."""


class Unstarted(ValueError):
    """The first readings of a series, at ``row``, do not tell where some flat ``states`` are."""

    def __init__(self, states: list[int], row: int) -> None:
        super().__init__()
        self.states, self.row = states, row


class Bench:
    """Lowers expressions in the states, the time, the parameters ``names`` and the first ``columns`` readings."""

    def __init__(self, model: Model, names: Sequence[str], columns: int = 1) -> None:
        graph = self.graph = Graph()
        self.x, self.y = graph.inputs("x", len(model.state), rank=2), graph.inputs("y", columns, rank=1)
        self.variables: dict[str, Value] = dict(zip(names, graph.inputs("p", len(names))))
        self.variables |= dict(zip(model.index, self.x)) | {str(model.time): graph.input("t", rank=1)}
        self.variables |= {str(reading(k)): y for k, y in enumerate(self.y)}
        self.lower = Lowering(self.variables)

    def program(self, exprs: Iterable[Expr]) -> Program:
        """Return the program of some expressions. Their random variables are drawn from the bank ``key``."""
        return Program.of(lower_with_laws(map(SR, exprs), self.variables, key_input(self.graph)))


class Undone(NamedTuple):
    """An equation ``inner == value``, and the derivative of ``value`` in what it was undone from."""

    inner: Expr
    value: Expr
    slope: Expr


def undone(expr: Expr, value: Expr, is_unknown: Callable[[Expr], bool], is_goal: Callable[[Expr], bool]) -> Undone:
    """Undo the outer operations of ``expr == value`` that are one to one, until what is left ``is_goal``."""
    slope = SR(1)
    while not is_goal(expr):
        name, args = name_of(expr), parts(expr)
        unknown, known = [arg for arg in args if is_unknown(arg)], [arg for arg in args if not is_unknown(arg)]
        if len(unknown) != 1:
            break
        if name == "add":
            value = value - sum(known)
        elif name == "mul":
            value, slope = value / math.prod(known), slope / math.prod(known)
        elif name == "exp" or (name == "pow" and is_unknown(args[1])):
            factor = log(args[0]) if name == "pow" else 1
            value, slope = log(value, hold=True) / factor, slope / value / factor
        elif name == "log":
            value, slope = exp(value), slope * exp(value)
        elif name == "pow" and same(args[1], SR(-1)):
            value, slope = 1 / value, slope / value**2
        elif name == "pow" and args[1].is_numeric() and not float(args[1]).is_integer():
            new = exp(log(value, hold=True) / args[1], hold=True)
            value, slope = new, slope * new / value / args[1]
        else:
            break
        (expr,) = unknown
    return Undone(expr, value, slope)


def logarithm(expr: Expr) -> Expr:
    """Return the logarithm of a positive expression, factor by factor."""
    name, args = name_of(expr), parts(expr)
    if is_random(expr) and isinstance((variable := as_random(expr)).law, LogNormal):
        return tagged_variable(Normal(*variable.law.args), variable.tag)
    if name == "mul" and any(name_of(arg) == "exp" or is_random(arg) for arg in args):
        return SR(sum(map(logarithm, args)))
    return args[0] if name == "exp" else log(expr, hold=not expr.is_numeric())


def holds(names: Collection[str]) -> Callable[[Expr], bool]:
    """Return the test of whether an expression holds one of some variables."""
    return lambda expr: any(name in names for name in symbols(expr))


def has_laws(expr: Expr) -> bool:
    """Tell whether an expression holds a random variable."""
    return any(map(is_random, subexpressions(expr)))


def degree(expr: Expr, is_unknown: Callable[[Expr], bool]) -> float:
    """Return the degree of an expression as it is written; infinity if it is no polynomial in the unknowns."""
    if not is_unknown(expr):
        return 0
    name, args = name_of(expr), parts(expr)
    if name == "symbol" or is_random(expr):
        return 1
    if name in ("add", "mul"):
        degrees = [degree(arg, is_unknown) for arg in args]
        return max(degrees) if name == "add" else sum(degrees)
    if name == "cases" and not any(map(is_unknown, args[0::2])):
        return max(degree(arg, is_unknown) for arg in args[1::2])
    is_power = name == "pow" and args[1].is_numeric() and float(args[1]) > 0 and float(args[1]).is_integer()
    return degree(args[0], is_unknown) * float(args[1]) if is_power else math.inf


def jumps_with(names: Collection[str], *exprs: Expr) -> bool:
    """Tell whether an expression may jump as one of some variables changes."""
    for node in subexpressions(*exprs):
        name = name_of(node)
        causes = parts(node)[0::2] if name == "cases" else parts(node) if name in (*STEPS, "frac") else []
        if any(map(holds(names), [*causes, *jumping_arguments(node)])):
            return True
    return False


def is_kinked(names: Collection[str], expr: Expr) -> bool:
    """Tell whether an expression or its slope may jump as one of some variables changes."""
    kinks = (node for node in subexpressions(expr) if name_of(node) in ("abs", "max", "min"))
    return jumps_with(names, expr) or any(map(holds(names), kinks))


def is_stepwise(names: Collection[str], expr: Expr) -> bool:
    """Tell whether an expression changes with some variables only by jumps, so that each value has a chance."""
    name, args = name_of(expr), parts(expr)
    if name in STEPS or not holds(names)(expr):
        return True
    return not expr.is_symbol() and all(is_stepwise(names, arg) for arg in (args[1::2] if name == "cases" else args))


def without(variable: RandomVariable, expr: Expr, value: Expr) -> Expr:
    """Return an expression with ``value`` in the place of a random variable."""
    return replace(expr, lambda node, _: value if is_random(node) and same(node, variable.expr) else None)


def mean_of(expr: Expr) -> Expr:
    """Return the mean over the random variables in an expression, if it is made of their powers and exponentials."""
    while variables := random_variables(expr):
        outer = variables[-1]  # no other has it in its arguments
        if isinstance(outer.law, Choice):
            expr = outer.law.mean_of(lambda value, outer=outer, expr=expr: without(outer, expr, value))  # type: ignore[misc]
        elif same(expr, outer.expr):
            expr = outer.law.mean()
        else:
            expanded = without(outer, expr, _DRAW).expand()
            terms = parts(expanded) if name_of(expanded) == "add" else [expanded]
            expr = SR(sum(_mean_of_term(term, outer) for term in terms))
    return expr


_DRAW = SR.symbol("sage_sde_outer_draw")


def _mean_of_term(term: Expr, variable: RandomVariable) -> Expr:
    is_drawn, law = holds([str(_DRAW)]), variable.law
    factors = parts(term) if name_of(term) == "mul" else [term]
    drawn, rest = list(filter(is_drawn, factors)), math.prod(own for own in factors if not is_drawn(own))
    if not drawn:
        return term
    name, args = name_of(drawn[0]), parts(drawn[0])
    if len(drawn) == 1 and (name == "symbol" or (name == "pow" and args[0].is_symbol() and not is_drawn(args[1]))):
        power = args[1] if args else SR(1)
        if isinstance(law, LogNormal):
            return rest * law.moment(power)
        if degree(drawn[0], is_drawn) < math.inf:
            return rest * law.moment(int(power))
    if len(drawn) == 1 and name == "exp" and degree(args[0], is_drawn) == 1:
        shift = args[0].subs({_DRAW: 0})
        if (mean := law.mgf((args[0].subs({_DRAW: 1}) - shift).expand())) is not None:
            return rest * exp(shift) * mean
    raise Unsuited(f"the mean of {term.subs({_DRAW: variable.expr})} has no formula")


def covariance_of(a: Expr, b: Expr) -> Expr:
    """Return the covariance. Where both are affine in independent variables, no large terms cancel in it."""
    variables = random_variables(a, b)
    is_nested = any(has_laws(arg) for variable in variables for arg in variable.law.args)
    if is_nested or max(degree(a, has_laws), degree(b, has_laws)) > 1:
        return (mean_of(a * b) - mean_of(a) * mean_of(b)).expand()
    return SR(sum(weight_in(a, own) * weight_in(b, own) * own.law.variance() for own in variables))


def weight_in(expr: Expr, variable: RandomVariable) -> Expr:
    """Return the factor of a random variable in an expression that is affine in it."""
    return without(variable, expr, _DRAW).diff(_DRAW)
