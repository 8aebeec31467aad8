"""What the formulas of a model and its expressions tell about values that no sample has shown yet."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from ...simulation.engines.run import Run
from ...simulation.ensembles.cases import Cases
from ...simulation.levels.evidence import Foresight
from ...simulation.stepping.system import BoundSystem
from ...simulation.stepping.walker import Walker
from ...symbolic.calculus.ito import generator, noise_loadings
from ...symbolic.equations.firings import Firing
from ...symbolic.equations.model import Model
from ...symbolic.expressions.functionals import SIDES, exit_time
from ...symbolic.expressions.zero import provably_equal
from ...symbolic.translation.programs import Observables
from ...symbolic.tree import Expr, Fold, name_of, parts, subexpressions, substitute, symbols

# isort: split
from sage.rings.real_mpfi import RIF

#: An element of ``RIF``.
Interval = Any

_ANYTHING = RIF(-math.inf, math.inf)

#: States are taken to stay within this size, and its reciprocal is as good as on a wall.
_FAR = 1e30

_STEP_VALUES = {"heaviside": RIF(0, 1), "unit_step": RIF(0, 1), "kronecker_delta": RIF(0, 1), "sgn": RIF(-1, 1)}
_BOUNDED = {"frac": RIF(0, 1), "erf": RIF(-1, 1), "erfc": RIF(0, 2)}
_ENTIRE = {"symbol", "add", "mul", "exp", "sin", "cos", "sinh", "cosh", "tanh", "sech", "arctan", "erf", "erfc"}


def foresight(model: Model, exprs: Sequence[Expr], observed: Observables, run: Run, walker: Walker) -> Foresight:
    """Return what is known ahead of ``run``."""
    known = {name: RIF(value) for name, value in zip(observed.parameters, run.p.tolist())}
    cases = Cases(run) if run.own or run.drawing else None
    spans = {name: cases.box.get(n) for n, name in enumerate(observed.parameters)} if cases else {}
    known |= {name: RIF(*span) for name, span in spans.items() if span}
    x0, is_drawn = (cases.typical if cases else run).x0[0], np.isnan(run.x0[0])
    firings = walker.system.firings
    absorbing = {wall.state for wall in walker.system.walls if wall.kind == "absorb"}
    absorbing |= {r for face in walker.system.region.faces_that("absorb") for r in face.states}
    known[str(exit_time)] = RIF(run.grid.start if absorbing or firings.stops else sys.float_info.max, math.inf)
    known |= dict.fromkeys(model.count_index, RIF(0, math.inf))
    box = np.tile([-math.inf, math.inf], (len(model.state), 1))
    for wall, level in BoundSystem(walker.system, run.p).levels.items():
        box[wall.state, int(wall.side > 0)] = wall.side * math.inf if np.isnan(level) else level
    typical = np.where(x0 == 0, 1.0, x0).clip(*box.T)
    anywhere = known | {name: RIF(*bounds) for name, bounds in zip(model.index, box.tolist())}
    at_start = known | {name: RIF(value) for name, value in zip(model.index, typical.tolist())}
    ranges = np.array([_Enclosure(model, run, anywhere, frees_switches=False).width(expr) for expr in exprs])
    switches = np.array([_Enclosure(model, run, at_start, frees_switches=True).width(expr) for expr in exprs])
    switches[np.isinf(switches)] = 0.0

    @cache
    def is_constant(column: int, is_noisy: tuple[bool, ...]) -> bool:
        if is_drawn[model.states_in(exprs[column])].any() or any(map(spans.get, symbols(exprs[column]))):
            return False
        read = _upstream(walker, {*model.states_in(exprs[column]), *absorbing})
        is_fired = read & firings.moved or firings.stops or firings.holds or model.counted_in(exprs[column])
        if is_fired and (cases or _are_firings_random(walker, is_noisy)):
            return _is_conserved(model, exprs[column])
        return not any(is_noisy[r] or is_drawn[r] or run.own for r in read) or _is_conserved(model, exprs[column])

    # A small change in a path can win or lose it a firing.
    return Foresight(
        observed.has_jumps or bool(model.periods) or bool(firings.watched),
        _is_regular(model, exprs),
        ranges,
        switches,
        is_constant,
    )


class _Enclosure:
    """
    Interval arithmetic on expressions, given an interval for each variable but the time.

    With ``frees_switches``, every step and kink in a state may go either way, whatever its argument.
    """

    def __init__(self, model: Model, run: Run, values: Mapping[str, Interval], *, frees_switches: bool) -> None:
        self._model, self._frees_switches = model, frees_switches
        self._at_end = Fold(lambda node, args: self._visit(node, args, {**values, str(model.time): RIF(run.grid.end)}))
        self._duration = RIF(run.grid.span if values[str(exit_time)].lower() > run.grid.end else 0, run.grid.span)
        times = RIF(run.grid.start, run.grid.end)
        self._along = Fold(lambda node, args: self._visit(node, args, {**values, str(model.time): times}))

    def width(self, expr: Expr) -> float:
        """Return the distance between the least and the greatest value."""
        return float(np.nan_to_num(float(self._at_end(expr).absolute_diameter()), nan=math.inf, posinf=math.inf))

    def is_positive(self, expr: Expr) -> bool:
        """Tell whether an expression is proved to be above 0 at all times."""
        return bool(self._along(expr).lower() > 0)

    def _visit(self, node: Expr, args: list[Interval], values: Mapping[str, Interval]) -> Interval:
        name = name_of(node)
        if name == "symbol":
            return values[str(node)]
        if name in SIDES:
            return self._along(parts(node)[0]) * (1 if SIDES[name] else self._duration)
        is_free = self._frees_switches and bool(self._model.states_in(node))
        try:
            value = _operate(name, node, args, is_free)
        except (ArithmeticError, AttributeError, NotImplementedError, RuntimeError, TypeError, ValueError):
            return _ANYTHING
        return _ANYTHING if value.is_NaN() else value


def _operate(name: str, node: Expr, args: list[Interval], is_free: bool) -> Interval:
    """Return the values of one operation. Those of a comparison are 0 for false and 1 for true."""
    if name == "constant":
        return RIF(float(node))
    if node.is_relational():
        holds, fails = node.operator()(*args), node.negation().operator()(*args)
        return RIF(0, 1) if is_free or holds == fails else RIF(int(holds))
    if name == "cases":
        last = next((n for n, holds in enumerate(args[0::2]) if holds == 1), len(args))
        return _hull([value for holds, value in zip(args[0::2], args[1::2][: last + 1]) if holds.upper() > 0])
    if name in _STEP_VALUES:
        sides = _STEP_VALUES[name]
        is_open = is_free or len(args) > 1 or args[0].contains_zero()
        return sides if is_open else RIF(sides.upper() if args[0] > 0 else sides.lower())
    if name in ("max", "min"):
        value = reduce(lambda a, b: getattr(a, name)(b), args)
        reach = min(filter(None, (a.magnitude() for a in args)), default=0)  # a far cap changes a value by its own size
        return _hull(args).intersection(value + RIF(-reach, reach)) if is_free else value
    if name in _BOUNDED:
        return _BOUNDED[name]
    if name in ("floor", "ceil"):
        return args[0] + (RIF(0, 1) if name == "ceil" else RIF(-1, 0))
    if name in ("add", "mul"):
        return reduce(getattr(operator, name), args)
    if name == "pow":
        base, exponent = args
        return base ** exponent.unique_integer() if exponent.is_int()[0] and exponent.is_exact() else base**exponent
    return RIF(abs(*args) if name == "abs" else getattr(args[0], name)(*args[1:]))


def _hull(intervals: Sequence[Interval]) -> Interval:
    return reduce(lambda a, b: a.union(b), intervals)


def _upstream(walker: Walker, states: set[int]) -> set[int]:
    """Return the states, and all whose values reach them through the drift or the diffusion."""
    system, pending = walker.system, list(states)
    mirrors = [set(face.states) for face in system.region.faces_that("reflect")]
    while pending:
        r = pending.pop()
        row = [n for n, place in enumerate(system.diffusion.places) if place[0] == r]
        new = {*system.drift.select([r]).reads("x"), *system.diffusion.program.select(row).reads("x")}
        new = new.union(*(read for read in mirrors if r in read)) - states
        states, pending = states | new, pending + list(new)
    return states


def _are_firings_random(walker: Walker, is_noisy: tuple[bool, ...]) -> bool:
    """Tell whether chance may decide when something fires, or what that does."""
    firings = walker.system.firings
    return bool(firings.jumps) or any(is_noisy) or any(map(firings.is_random, range(len(firings))))


def _is_conserved(model: Model, expr: Expr) -> bool:
    """Tell whether the differential of an expression is proved to vanish."""
    if str(exit_time) in symbols(expr) or any(name_of(node) in SIDES for node in subexpressions(expr)):
        return False
    if any(kind == "reflect" for _, kind in model.region):
        return False
    if any("reflect" in model.boundary[r] for r in model.states_in(expr)):  # a wall's push is not in the differential
        return False
    if model.counted_in(expr) or any(_is_changed_by(model, firing, expr) for firing in model.firings):
        return False
    try:
        return all(map(provably_equal, noise_loadings(model, expr))) and provably_equal(generator(model, expr))
    except NotImplementedError:
        return False


def _is_changed_by(model: Model, firing: Firing, expr: Expr) -> bool:
    """An event may also stop or hold the path, while the time goes on."""
    if str(model.time) in symbols(expr) and firing in model.events:
        return True
    after = substitute(expr, {model.state[r]: value for r, value in model.new_values(firing).items()})
    return not (after - expr).expand().is_trivial_zero()


def is_regular_inside(model: Model, exprs: Sequence[Expr], observed: Observables, run: Run, walker: Walker) -> bool:
    """Tell whether all is smooth but for square roots in the noise, which vanish only at the walls of ``walker``."""
    box = np.tile([-_FAR, _FAR], (len(model.state), 1))
    for wall, level in BoundSystem(walker.system, run.p).levels.items():
        if wall.is_extinction:
            box[wall.state, int(wall.side > 0)] = level - wall.side * (1 / _FAR + 1e-12 * abs(level))
    known = {name: RIF(value) for name, value in zip(observed.parameters, run.p.tolist())}
    known |= {name: RIF(*bounds) for name, bounds in zip(model.index, box.tolist())}
    inside = _Enclosure(model, run, known | {str(exit_time): _ANYTHING}, frees_switches=False)

    def is_harmless(node: Expr) -> bool:
        if name_of(node) != "pow":
            return False
        base, exponent = parts(node)
        return exponent.is_numeric() and float(exponent) % 1 == 0.5 and float(exponent) > 0 and inside.is_positive(base)

    return _is_regular(model, exprs, is_harmless)


def _is_regular(model: Model, exprs: Sequence[Expr], is_harmless: Callable[[Expr], bool] = lambda _: False) -> bool:
    """Tell whether all that is evaluated along a path is smooth, with no root, pole, kink or jump that does harm."""

    def is_entire(node: Expr) -> bool:
        if name_of(node) != "pow":
            return name_of(node) in _ENTIRE
        exponent = parts(node)[1]
        return exponent.is_numeric() and float(exponent) >= 0 and float(exponent).is_integer()

    followed = [parts(node)[0] for node in subexpressions(*exprs) if name_of(node) in SIDES]
    fired = [expr for firing in model.firings for expr in firing._expressions()]
    noise = (node for node in subexpressions(*model.diffusion.expressions()) if not is_harmless(node))
    nodes = [*subexpressions(*model.drift, *followed, *fired), *noise]
    moving = {str(model.time), *model.index}
    return all(is_entire(node) or moving.isdisjoint(symbols(node)) for node in nodes)
