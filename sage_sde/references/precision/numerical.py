"""
Parts of a formula that have no closed form, and are computed when all of their variables have numbers.

Each is a held Sage function whose arguments hold the whole problem, so that it survives ``subs`` and pickling.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise, product
from typing import Any

import numpy as np
from sage.functions.generalized import sgn
from sage.rings.complex_mpfr import ComplexField
from sage.rings.infinity import Infinity
from sage.rings.real_mpfr import RR, RealField
from sage.symbolic.function import BuiltinFunction
from sage.symbolic.ring import SR

from ...alerts import warn
from ...codegen.graph import Graph
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...pickling import Stored
from ...symbolic.expressions import display
from ...symbolic.lowering.to_graph import Lowering
from ...symbolic.tree import Expr, name_of, parts, replace, same, subexpressions, substitute, symbols
from .careful import careful, plain
from .gaussian_means import NormalLaw, gaussian_mean, mean_by_logarithms
from .logarithms import in_logarithms
from .narrows import narrows
from .quadrature import OutOfRange, Unsettled, from_start
from .riccati_means import Formula, Riccati

_BITS = 600
#: In standard deviations: the middle and the rims of a normal law, which pass the narrow parts of a function in turn.
_RIMS = (0, -8, 8)
_COMPLEX: dict[str, Callable[..., Any]] = {
    "add": lambda *args: functools.reduce(operator.add, args),
    "mul": lambda *args: functools.reduce(operator.mul, args),
    "pow": lambda base, n: (base + 0j) ** n,
    **{name: getattr(np, name) for name in ("exp", "sinh", "cosh")},
}


class _Bound(BuiltinFunction):
    """The k-th variable of a numerical part. It is no variable of the formula around it."""

    def __init__(self) -> None:
        super().__init__("sage_sde_bound", nargs=1)

    def _print_(self, k: Expr) -> str:
        return f"Z{int(k) + 1}"

    def _print_latex_(self, k: Expr) -> str:
        return f"Z_{{{int(k) + 1}}}"


class _Pair(BuiltinFunction):
    """The first entry of a list, and the list of the others; 0 is the empty list."""

    def __init__(self) -> None:
        super().__init__("sage_sde_pair", nargs=2)


class NumericalPart(Stored):
    """Calling it gives the function of this name, which is how that unpickles."""

    _stored = ("name",)

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self) -> _Numerical:
        functions = (normal_mean, riccati_mean, fourier_tail, _time_quadrature)
        return {function.name(): function for function in functions}[f"sage_sde_{self.name}"]


class _Numerical(BuiltinFunction):
    """Its arguments are lists."""

    def __init__(self, name: str, nargs: int, compute: Callable[..., complex], shown: Callable[..., str]) -> None:
        self._compute, self._shown = compute, shown
        super().__init__(name, nargs=nargs, evalf_params_first=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return NumericalPart(self.name().removeprefix("sage_sde_")), ()

    def of(self, *lists: Sequence[Any]) -> Expr:
        """Return the function, held."""
        return self(*map(_as_list, lists), hold=True)

    def _eval_(self, *_: Expr) -> None:
        return None

    def _evalf_(self, *args: Expr, parent: Any = None, algorithm: Any = None) -> Any:
        if symbols(*map(SR, args)):
            raise TypeError("cannot evaluate symbolic expression numerically")
        try:
            with np.errstate(all="ignore"):
                value = ComplexField()(self._compute(*map(_entries, args)))
        except Unsettled as error:
            warn(f"this mean could not be computed, since {error}; estimate it with expectation()", UserWarning)
            value = ComplexField()(np.nan)
        bits = parent.precision() if hasattr(parent, "precision") else 53
        return ComplexField(bits)(value) if value.imag() else RealField(bits)(value.real())

    def _print_(self, *args: Expr) -> str:
        return self._shown(display.text, *map(_entries, args))

    def _print_latex_(self, *args: Expr) -> str:
        name, bracket, rest = self._shown(display.tex, *map(_entries, args)).partition("(")
        return rf"\operatorname{{{name.replace('_', '-')}}}{bracket}{rest}"


bound, _pair = _Bound(), _Pair()


def _as_list(entries: Sequence[Any]) -> Expr:
    return functools.reduce(lambda rest, entry: _pair(SR(entry), rest, hold=True), reversed(entries), SR(0))


def _entries(listed: Any) -> list[Expr]:
    found = []
    while SR(listed).operator() is not None:
        entry, listed = listed.operands()
        found.append(entry)
    return found


def _is_bound(node: Expr) -> bool:
    return name_of(node).startswith(bound.name())


def _number(expr: Expr) -> complex:
    return complex(expr.n(_BITS))


def _reals(exprs: Sequence[Expr]) -> list[float]:
    return [_number(expr).real for expr in exprs]


def _program(expr: Expr, arguments: int) -> Program:
    """Return any function that a model may hold, of the first bound variables."""
    names = [f"sage_sde_argument_{k}" for k in range(arguments)]
    lower = Lowering(dict(zip(names, Graph().inputs("x", arguments, rank=1))))
    opened = replace(expr, lambda node, args: SR.symbol(names[int(args[0])]) if _is_bound(node) else None)
    return Program.of([lower(opened)])


def _on_arrays(program: Program) -> Callable[..., np.ndarray]:
    return lambda *args: evaluate(program, x=[np.asarray(arg, dtype=float) for arg in args])[0]


def _with_bound(expr: Expr, values: Sequence[Expr]) -> Expr:
    """Put values for the first bound variables."""
    return replace(expr, lambda node, k: values[int(k[0])] if _is_bound(node) and int(k[0]) < len(values) else None)


def _course(exprs: Sequence[Expr], time: Expr) -> Program:
    """Return a program of the real parts of ``exprs`` that depend on the variable ``time`` alone."""
    lower, found = Lowering({str(time): Graph().inputs("x", 1, rank=1)[0]}), []

    def visit(node: Expr) -> None:
        if str(time) not in symbols(node):
            return
        if not any(map(_is_bound, subexpressions(node))):
            with suppress(ValueError):
                return found.append(lower(sgn(node.lhs() - node.rhs(), hold=True) if node.is_relational() else node))
        for part in _stand_ins(node, time):
            visit(part)

    for expr in exprs:
        visit(expr)
    return Program.of(found)


def _stand_ins(node: Expr, time: Expr) -> Iterator[Expr]:
    """Yield expressions of which one changes quickly in time wherever ``node`` does."""
    kind = node.operator()
    if kind is normal_mean:
        (function,), mean, covariance, _ = map(_entries, node.operands())
        spreads = [variance.sqrt() for variance in covariance[:: len(mean) + 1]]
        for steps in product(_RIMS, repeat=len(mean)):
            yield _with_bound(function, [m + k * spread for m, k, spread in zip(mean, steps, spreads)])
    elif kind is _time_quadrature:
        integrand, variable = _entries(node.operands()[0])
        yield replace(integrand, lambda part, _: time if same(part, variable) else None)
    elif kind is riccati_mean or kind is fourier_tail:
        yield from (_with_bound(entries, [time]) for entries in node.operands())
    else:
        yield from parts(node)


def _complex_function(expr: Expr) -> Formula:
    """Return a function of all bound variables. Only the first, which is real, may stand in special functions."""
    if _is_bound(expr):
        return operator.itemgetter(int(parts(expr)[0]))
    if not any(map(_is_bound, subexpressions(expr))):
        number = _number(expr)
        value = np.complex128(number) if number.imag else np.float64(number.real)
        return lambda _: value
    if name_of(expr) not in _COMPLEX:
        of_time = _on_arrays(_program(expr, 1))
        return lambda point: of_time(point[0])
    outer, inner = _COMPLEX[name_of(expr)], [_complex_function(part) for part in parts(expr)]
    return lambda point: outer(*[function(point) for function in inner])


def _normal_mean(function: list[Expr], mean: list[Expr], covariance: list[Expr], landmarks: list[Expr]) -> complex:
    program = _program(function[0], len(mean))
    law = NormalLaw(_reals(mean), _reals(covariance), _reals(landmarks), program)
    try:
        return gaussian_mean(_on_arrays(program), law)
    except OutOfRange:
        signed = in_logarithms(function[0], lambda part: _on_arrays(_program(part, len(mean))))
        digits, logarithm = mean_by_logarithms(signed, law)
        return RR(digits) * RR(logarithm).exp()


def over_time(integrand: Expr, t: Expr, times: Sequence[Expr]) -> Expr:
    """Return the integral over ``t`` from the first of ``times`` to the last. The others are its switches."""
    taken = [int(parts(node)[0]) for node in subexpressions(integrand) if _is_bound(node)]
    variable = bound(max(taken, default=-1) + 1, hold=True)
    return _time_quadrature.of([substitute(integrand, {t: variable}), variable], times)


def _integral(function: list[Expr], times: list[Expr]) -> complex:
    (integrand, variable), s = function, SR.symbol("sage_sde_time")
    formula = careful(replace(integrand, lambda node, _: s if same(node, variable) else None))
    first, *breaks, last = _reals(times)
    edges = [first, *sorted({time for time in breaks if first < time < last}), last]
    course = _course([plain(formula)], s)
    pieces = (narrows(course, *ends).graded_edges(*ends) for ends in pairwise(edges))
    return sum(from_start(lambda time: float(formula.subs({s: time})), piece) for piece in pieces)


def _show_integral(show: Callable[[Expr], str], function: list[Expr], times: list[Expr]) -> str:
    return f"quadrature({', '.join(map(show, [*function, times[0], times[-1]]))})"


def _show_normal_mean(show: Callable[[Expr], str], *lists: list[Expr]) -> str:
    function, mean, covariance = (", ".join(map(show, entries)) for entries in lists[:3])
    return f"normal_mean({function}; mean {mean}; {'co' * (len(lists[1]) > 1)}variance {covariance})"


def _riccati(times: list[Expr], *lists: list[Expr]) -> Riccati:
    first, *breaks, last = _reals(times)
    if last < first:
        raise Unsettled("the time is before the start")
    initial, rates, margins, (factor, exponent) = ([_complex_function(expr) for expr in part] for part in lists[:4])
    units = [1 / size if 0 < size < Infinity else 1.0 for size in map(abs, _reals(lists[4]))]
    s, edges = SR.symbol("sage_sde_time"), [first, *sorted(time for time in breaks if first < time < last), last]
    course = _course([_with_bound(expr, [s]) for expr in (*lists[1], *lists[2])], s)
    stops = [first, *(time for ends in pairwise(edges) for time in narrows(course, *ends).edges(*ends)[1:])]
    return Riccati(stops, initial, rates, np.array(units), margins, factor, exponent, bool(course.outputs))


def _show_riccati(name: str, show: Callable[[Expr], str], times: list[Expr], *lists: list[Expr]) -> str:
    others = symbols(*(expr for part in lists[:4] for expr in part)).items()
    shown = [times[-1], *(variable for key, variable in others if key not in symbols(times[-1]))]
    return f"{name}{int(lists[5][0])}({', '.join(map(show, shown))})"


#: Of the lists: a function of the bound variables; their means; their covariances; points where it varies quickly.
normal_mean = _Numerical("sage_sde_normal_mean", 4, _normal_mean, _show_normal_mean)

#: Of the lists: a function and its bound variable; the start, the switches and the time.
_time_quadrature = _Numerical("sage_sde_quadrature", 2, _integral, _show_integral)

#: Of the lists: the start, the switches and the time; the initial values, the rates and the margins of a
#: :class:`Riccati`; its factor and exponent; the reciprocals of its units; and a number to print it by.
riccati_mean = _Numerical(
    "sage_sde_riccati_mean", 7, lambda *lists: _riccati(*lists).mean(), functools.partial(_show_riccati, "riccati_mean")
)
fourier_tail = _Numerical(
    "sage_sde_fourier_tail",
    7,
    lambda *lists: _riccati(*lists).part_beyond_level(),
    functools.partial(_show_riccati, "fourier_tail"),
)
