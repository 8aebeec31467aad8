"""A model in SymPy's terms and Ito's form, with chosen parameters replaced by their values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import sympy as sp
from sage.symbolic.assumptions import assumptions
from sage.symbolic.expression import Expression

from ...arguments import real
from ...symbolic.calculus.ito import in_calculus
from ...symbolic.equations.diffusion import multiply
from ...symbolic.equations.domain import for_each_state
from ...symbolic.equations.matrix_checks import check_matrices
from ...symbolic.equations.model import Model
from ...symbolic.equations.parameters import read_params
from ...symbolic.expressions.reading import as_expression, as_expressions
from ...symbolic.randomness.variables import check_arguments, random_variables
from ...symbolic.tree import Expr, symbols
from .changes import Change
from .coefficients import Interval, Terms
from .conversion import Term, to_sympy
from .rearranging import ROUGH
from .signs import POSITIVE, RELATIONS, Signs, Usual


class Problem:
    """
    ``values`` replaces parameters, by name. A state whose domain fixes its sign has that sign.

    Set ``span`` to the first and the last time, before asking anything about walls.
    """

    span: tuple[Any, Any] = sp.S.Zero, sp.oo

    def __init__(self, model: Model, values: Mapping[str, Term] = {}, bounds: Sequence[tuple[Term, ...]] = ()) -> None:
        self.model, self.values = model, dict(values)
        self.bounds = list(bounds) or [tuple(to_sympy(bound, values) for bound in pair) for pair in model.domain]
        moved = {name for firing in model.firings for name in firing._update}
        self.state = [_signed(name, name in moved, *pair) for name, pair in zip(model.index, self.bounds)]
        self.time = sp.Symbol(str(model.time), real=True)
        self._known = {**values, **{symbol.name: symbol for symbol in (*self.state, self.time)}}
        self.defaults = {name: to_sympy(value, {}) for name, value in model.fixed_defaults.items()}

    def within(self, bounds: Sequence[tuple[Term, ...]]) -> Problem:
        """Return the problem on a part of its domain. It shares the signs, but has its own symbols for the states."""
        part = Problem(self.model, self.values, bounds)
        part.span, part.signs = self.span, self.signs
        return part

    def convert(self, expr: Expr) -> Term:
        """Return an expression in the model's variables."""
        term = to_sympy(expr, self._known)
        if term.has(sp.zoo):
            raise ValueError(f"{expr} is not finite for the parameters {self.values}; choose other values")
        return term.replace(self._switches_around_states, _with_values_outside)

    @cached_property
    def signs(self) -> Signs:
        """What the user has assumed of the parameters, and the conditions that derivations have added."""
        signs, moving = Signs(guide=Usual(self.defaults)), {*self.model.index, str(self.model.time)}
        for relation in assumptions():
            if isinstance(relation, Expression) and relation.is_relational():
                gap = relation.lhs() - relation.rhs()
                if symbols(gap).keys() & self.model.parameters.keys() and not symbols(gap).keys() & moving:
                    with suppress(NotImplementedError):
                        signs.learn(to_sympy(gap, self._known), RELATIONS[relation.operator()])
        for low, high in self.bounds:
            if not (low.is_infinite or high.is_infinite):
                signs.learn(high - low, POSITIVE)
        return signs

    def _switches_around_states(self, term: Term) -> bool:
        """Spot a switch in time between formulas in the state: it would hide that they are linear."""
        is_switch = isinstance(term, sp.Piecewise) and not term.has(sp.nan)
        return is_switch and term.has(*self.state) and not any(when.has(*self.state) for _, when in term.args)

    @cached_property
    def drift(self) -> list[Term]:
        """The Ito drift."""
        if self.model.calculus == "ito" and self.model.diffusion.rates:
            net = self._changes * self._rates
            return [net[i] + self.convert(entry) for i, entry in enumerate(self.drift_beside_reactions)]
        if self.model.calculus == "ito" or self.noise.has(*ROUGH):
            return [self.convert(entry) for entry in in_calculus(self.model, "ito").drift]
        # Sage would compute the correction in floats, which then would not cancel against the noise.
        drift = [self.convert(entry) for entry in self.model.drift]
        for (i, k), entry in self.noise.todok().items():
            drift[i] += sp.Add(*(entry.diff(x) * self.noise[j, k] for j, x in enumerate(self.state))) / 2
        return drift

    @cached_property
    def drift_beside_reactions(self) -> list[Expr]:
        """The drift less what the reactions give. In Sage's sum of floats, a fast rate swallows a slow one."""
        diffusion = self.model.diffusion
        net = multiply(diffusion.given, {(k, 0): rate for k, rate in enumerate(diffusion.rates)})
        return [entry - net.get((i, 0), 0) for i, entry in enumerate(self.model.drift)]

    @cached_property
    def _changes(self) -> Any:
        return self._matrix(self.model.diffusion.given, *self.model.diffusion.shape)

    @cached_property
    def _rates(self) -> Any:
        return sp.SparseMatrix([self.convert(rate) for rate in self.model.diffusion.rates])

    @cached_property
    def noise(self) -> Any:
        """The matrix G."""
        return self._matrix(self.model.diffusion.entries, *self.model.diffusion.shape)

    @cached_property
    def covariance(self) -> Any:
        """The matrix G G^T."""
        if count := len(self.model.diffusion.rates):
            rates = sp.SparseMatrix(count, count, {(k, k): rate for k, rate in enumerate(self._rates)})
            return self._changes * rates * self._changes.T
        return self._matrix(self.model.diffusion.covariance, len(self.state), len(self.state))

    def _matrix(self, entries: Mapping[tuple[int, int], Expr], rows: int, columns: int) -> Any:
        return sp.SparseMatrix(rows, columns, {at: self.convert(entry) for at, entry in entries.items()})

    @cached_property
    def jumps(self) -> list[Change]:
        """The jumps whose rate is not zero."""
        changes = (Change.of(jump, self.model, self.state, self.convert) for jump in self.model.jumps)
        return [change for change in changes if change.rate != 0]

    @cached_property
    def events(self) -> list[tuple[list[Term], Change]]:
        """The times and the change of each event. A derivation that reads this takes no other kind of event."""
        for event in self.model.events:
            if not event._times or event.stop or not event.hold.is_trivial_zero():
                raise NotImplementedError(
                    f"of events, only those at given times that neither stop nor hold the path have formulas, unlike "
                    f"'{event}'; simulate the model instead"
                )
        return [
            (list(map(self.convert, event._times)), Change.of(event, self.model, self.state, self.convert))
            for event in self.model.events
        ]

    @property
    def changes(self) -> list[Change]:
        """The jumps and the events."""
        return [*self.jumps, *(change for _, change in self.events)]

    def mean_size(self, change: Change, term: Term) -> Term:
        """Return the mean change of ``term`` in a jump or an event."""
        return change.mean_size(term, [self.time, *self.state], self.signs)

    def generator(self, term: Term) -> Term:
        """Return the expected rate of change of a smooth ``term``, between events."""
        return self.drift_of(term) + sp.Add(*(jump.rate * self.mean_size(jump, term) for jump in self.jumps))

    def drift_of(self, term: Term) -> Term:
        """Return the drift in Ito's formula for a smooth ``term``, between jumps."""
        slopes = {i: term.diff(x) for i, x in enumerate(self.state) if term.has(x)}
        first = [slope * self.drift[i] for i, slope in slopes.items()]
        second = [self.covariance[i, j] * slopes[i].diff(self.state[j]) / 2 for i in slopes for j in slopes]
        return sp.Add(term.diff(self.time), *first, *second)

    def is_above_zero(self, term: Term, more: Mapping[Term, Interval], signs: Signs, strictly: bool) -> bool:
        """Tell whether ``term`` is proved not to be negative inside the domain and the ranges of ``more`` variables."""
        ranges = {**dict(zip(self.state, self.bounds)), self.time: self.span, **more}
        terms = Terms(signs, ranges, is_generic=True)
        if not strictly:
            return bool(term.is_nonnegative) or terms.is_nonnegative(term)
        # A second state may rest on its wall, so a strict sign at generic points would not do.
        return bool(term.is_positive) or (sum(map(term.has, self.state)) < 2 and terms.sign(term) == 1)

    def influences(self, terms: Iterable[Term]) -> list[int]:
        """Return the positions of the states that ``terms`` hold, and of those that drive them."""
        found: set[int] = set()
        pending = list(terms)
        while pending:
            held = pending.pop().free_symbols
            new = {i for i, x in enumerate(self.state) if x in held} - found
            found |= new
            pending += [entry for i in new for entry in (self.drift[i], self.covariance[i, i])]
            pending += [cause for i in new for change in self.changes for cause in change.causes_of(self.state[i])]
        return sorted(found)

    def moved_by_changes(self) -> list[int]:
        """Return the positions of the states that a jump or an event changes, and of those that they drive."""
        moved = {x for change in self.changes for x in change.update}
        rows = {x: sp.Tuple(self.drift[i], *self.noise[i, :]).free_symbols for i, x in enumerate(self.state)}
        while driven := {x for x, held in rows.items() if held & moved} - moved:
            moved |= driven
        return [i for i, x in enumerate(self.state) if x in moved]

    def start(self, x0: Iterable[Expr]) -> list[Term]:
        """Return the initial values, after checking that they lie in the domain."""
        values = [to_sympy(value, self.values) for value in x0]
        for x, value, (low, high) in zip(self.state, values, self.bounds):
            if (value - low).is_extended_negative or (value - high).is_extended_positive:
                raise ValueError(f"x0 puts {x} at {value}, outside its domain [{low}, {high}]")
        return values


def _with_values_outside(switch: Term) -> Term:
    """Return a piecewise expression as a sum of its values times their indicators."""
    pieces = list(enumerate(switch.args))
    return sp.Add(
        *(value * sp.Piecewise(*((int(i == j), when) for j, (_, when) in pieces)) for i, (value, _) in pieces)
    )


def _signed(name: str, may_rest_on_wall: bool, low: Term, high: Term) -> Term:
    above, below = ("nonnegative", "nonpositive") if may_rest_on_wall else ("positive", "negative")
    sign = above if low.is_nonnegative else below if high.is_nonpositive else "real"
    return sp.Symbol(name, **{sign: True})


def read_values(model: Model, params: Any, *exprs: Expr) -> dict[str, Term]:
    """Return no values for ``None``, and otherwise ``params`` on top of the model's defaults."""
    if params is None:
        return {}
    given = read_params(params, {**model.parameters, **model.parameters_of(*exprs)})
    constants = {name: read_constant(model, value, f"the parameter {name}") for name, value in given.items()}
    values = {**model.fixed_defaults, **constants}
    numbers = {name: float(value) for name, value in values.items() if not symbols(value)}
    check_matrices(model, numbers)
    check_arguments([value for firing in model.firings for value in firing._update.values()], numbers)
    return {name: to_sympy(value, {}) for name, value in values.items()}


def read_constant(model: Model, value: Any, name: str) -> Expr:
    """Return a real number, or an expression in parameters."""
    expr = as_expression(value, name)
    if random_variables(expr):
        raise ValueError(f"{name} is random, {expr}; put a variable in its place, for a formula given its value")
    held = symbols(expr)
    if not held:
        real(expr, name)
    if held.keys() & {str(model.time), *model.index}:
        raise ValueError(f"{name} is {expr}, which holds a state or the time; use a number or a new variable")
    return expr


def read_start(model: Model, x0: Any, name: str = "x0") -> list[Expr]:
    """Return one initial value, a number or an expression, for each state."""
    x0 = for_each_state(x0, model.state, name)
    if getattr(x0, "shape", None) == (1, len(model.state)):
        x0 = x0[0]
    values = as_expressions(x0, name)
    if len(values) != len(model.state):
        raise ValueError(f"{name} has {len(values)} entries, but the states are {list(model.state)}; give one for each")
    return [read_constant(model, value, name) for value in values]
