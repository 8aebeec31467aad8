"""The arguments of ``fit`` and ``log_likelihood``, as one checked question."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arguments import choice, real, seed_or_fresh, whole
from ..interface.reading.distributions import is_distribution, is_multivariate_normal, normal_variables
from ..labels import is_keyed, is_series
from ..simulation.likelihoods.contract import Readings
from ..symbolic.equations.domain import by_state
from ..symbolic.equations.fingerprint import expressions_fingerprint
from ..symbolic.equations.model import Model
from ..symbolic.equations.parameters import parameter_values, read_params
from ..symbolic.equations.readings import read_observable
from ..symbolic.expressions.counts import is_count
from ..symbolic.expressions.functionals import exit_time
from ..symbolic.expressions.reading import as_coefficient, as_rows, is_sequence
from ..symbolic.expressions.sage_names import by_name
from ..symbolic.randomness.variables import check_arguments, random_variables
from ..symbolic.tree import PATH_FUNCTIONALS, Expr, name_of, subexpressions, symbols
from .data import Data, read_data
from .table import Table

FLAT, STATIONARY = "flat", "stationary"
METHODS = ("gaussian", "grid", "particle")

_KEPT_FORMS = 16
_Result = TypeVar("_Result")


class Typed(NamedTuple):
    """The arguments as they were typed."""

    data: Any
    params: Any
    time: Any
    observed: Any
    x0: Any
    fixed: Any
    bounds: Any
    by: Any
    unit: Any
    method: Any
    seed: Any
    particles: Any


@dataclass(frozen=True, eq=False)
class Question:
    """
    ``observed`` goes with the columns of the data. ``starts`` has an expression or a word for each state.

    ``values`` holds the model's parameters, and then those that only ``observed`` and ``starts`` hold.
    """

    model: Model
    data: Data
    observed: tuple[Expr, ...]
    starts: tuple[Expr | str, ...]
    values: Mapping[str, float]
    fixed: tuple[str, ...]
    bounds: Mapping[str, tuple[float, float]]
    method: str | None
    seed: int
    particles: int | None

    @property
    def names(self) -> list[str]:
        """The names of all parameters."""
        return list(self.values)

    @property
    def free(self) -> list[str]:
        """The names of those to estimate."""
        return [name for name in self.values if name not in self.fixed]

    @property
    def p(self) -> np.ndarray:
        """The values of all parameters."""
        return np.array(list(self.values.values()), float)

    def starting(self, word: str) -> tuple[int, ...]:
        """Return the positions of the states whose start is ``FLAT``, or ``STATIONARY``."""
        return tuple(r for r, start in enumerate(self.starts) if isinstance(start, str) and start == word)

    @cached_property
    def readings(self) -> Readings:
        """The readings. If nothing is known of the start, a series begins only when something is read."""
        t, values, is_first = self.data.readings
        if len(self.starting(FLAT)) < len(self.starts) or not np.isnan(values[is_first]).all(axis=1).any():
            return self.data.readings
        is_first, is_blank = is_first.copy(), np.isnan(values).all(axis=1)
        for series in self.data.readings.series:
            is_first[series.start : series.start + 1 + is_blank[series].argmin()] = True
            is_first[series] |= is_blank[series].all()
        return Readings(t, values, is_first)

    @cached_property
    def is_positive(self) -> tuple[bool, ...]:
        """Whether most readings of each column are positive."""
        return tuple(bool(np.sum(own > 0) > np.sum(own <= 0)) for own in self.data.readings.values.T)

    @cached_property
    def form(self) -> Hashable:
        """All that its translation into programs depends on."""
        words = tuple(start if isinstance(start, str) else "" for start in self.starts)
        exprs = [*self.observed, *(start for start in self.starts if not isinstance(start, str))]
        return (
            self.model,
            _fingerprint(_Same(exprs)),
            words,
            self.data.columns,
            tuple(self.values),
            self.is_positive,
        )

    def at(self, p: np.ndarray) -> Question:
        """Return the question with other values."""
        return replace(self, values=dict(zip(self.values, p.tolist())))


class _Same(tuple[Expr, ...]):
    """Expressions that equal only the very same objects. Sage's own ``==`` builds a relation."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and list(map(id, self)) == list(map(id, other))

    def __hash__(self) -> int:
        return hash(tuple(map(id, self)))


_fingerprint = lru_cache(maxsize=_KEPT_FORMS)(expressions_fingerprint)


def kept_by_form(translate: Callable[[Question], _Result]) -> Callable[[Question], _Result]:
    """Remember the latest results of a function that reads only a question's ``form``, for calls in a loop."""
    kept: dict[Hashable, _Result] = {}

    @wraps(translate)
    def remembered(question: Question) -> _Result:
        if question.form not in kept:
            if len(kept) >= _KEPT_FORMS:
                del kept[next(iter(kept))]
            kept[question.form] = translate(question)
        return kept[question.form]

    return remembered


def read_question(model: Model, typed: Typed) -> tuple[Question, Table]:
    """Check what the user typed. The table serves to name rows."""
    if typed.observed is not None and not (isinstance(typed.observed, Mapping) and typed.observed):
        raise TypeError(f"observed must be a dictionary such as {{'column': {model.state[0]}}}; got {typed.observed!r}")
    table = Table(typed.data, _lone_name(model, typed))
    given = _states_by_name(model, table) if typed.observed is None else typed.observed
    observed = {str(column): _read_observed(model, value, str(column)) for column, value in given.items()}
    _require_own_noises(observed)
    starts = _read_starts(model, typed.x0)
    exprs = _Same([*observed.values(), *(start for start in starts if not isinstance(start, str))])
    data = read_data(
        table, list(observed), typed.time, typed.by, typed.unit, str(model.time), _is_timeless(model, exprs)
    )
    names = list(_parameter_names(model, exprs))
    fixed = _read_fixed(typed.fixed, names)
    held = {name: value for name, value in fixed.items() if value is not None}
    values = parameter_values(model, read_params(typed.params, names) | held, names)
    check_arguments(exprs, values)
    method = None if typed.method is None else choice(typed.method, "method", METHODS)
    particles = None if typed.particles is None else whole(typed.particles, "particles", least=32)
    bounds, seed = _read_bounds(typed.bounds, values), seed_or_fresh(typed.seed)
    parts = model, data, tuple(observed.values()), starts, values, tuple(fixed), bounds, method, seed, particles
    return Question(*parts), table


@lru_cache(maxsize=_KEPT_FORMS)
def _parameter_names(model: Model, exprs: _Same) -> tuple[str, ...]:
    return tuple({**model.parameters, **model.parameters_of(*exprs)})


@lru_cache(maxsize=_KEPT_FORMS)
def _is_timeless(model: Model, more: _Same) -> bool:
    """Tell whether the origin of time surely means nothing to a model and to some more expressions."""
    fired = (expr for firing in model.jumps for expr in firing._expressions())
    walls = (*(end for ends in model.domain for end in ends), *(expr for expr, _ in model.region))
    exprs = *model.drift, *model.diffusion.expressions(), *fired, *walls, *more
    return not model.events and str(model.time) not in symbols(*exprs)


def _lone_name(model: Model, typed: Typed) -> str | None:
    """A Series need not be named after the one thing that it can be."""
    if not is_series(typed.data):
        return None
    if typed.observed is not None:
        return str(next(iter(typed.observed))) if typed.data.name is None else None
    return str(model.state[0]) if len(model.state) == 1 else None


def _states_by_name(model: Model, table: Table) -> dict[str, Expr]:
    for name in model.index:
        if name not in table.columns and (other := table.spelt_like(name)) and other not in model.index:
            raise ValueError(
                f"the column {other!r} is named almost as the state {name}; rename it, or say what is read by "
                f"observed={{{other!r}: {name}}}"
            )
    if found := {name: state for name, state in zip(model.index, model.state) if name in table.columns}:
        return found
    example = next(reversed(table.columns), "column")
    raise ValueError(
        f"no column is named as a state, {' or '.join(model.index)}; say what is read, as in "
        f"observed={{{example!r}: {model.state[0]}}}. {table.listing()}"
    )


def _read_observed(model: Model, value: Any, column: str) -> Expr:
    label = f"observed[{column!r}]"
    if is_distribution(value):
        raise TypeError(f"{label} must be an expression; for noise, use laws, as in laws.normal({model.state[0]}, sd)")
    expr = read_observable(model, value, label)
    _require_readable(model, _Same([expr]), label)
    return expr


@lru_cache(maxsize=_KEPT_FORMS)
def _require_readable(model: Model, exprs: _Same, label: str) -> None:
    (expr,), nodes = exprs, subexpressions(*exprs)
    names = {str(node) for node in nodes if node.is_symbol()}
    if str(exit_time) in names or any(map(is_count, names)) or any(name_of(n) in PATH_FUNCTIONALS for n in nodes):
        raise NotImplementedError(
            f"{label} depends on the whole path, but a reading can depend only on the state and the time; "
            "add a state that keeps the integral or the count"
        )
    if not names & model.index.keys():
        raise ValueError(f"{label} is {expr}, which holds none of the states {', '.join(model.index)}")


def _require_own_noises(observed: Mapping[str, Expr]) -> None:
    owners: dict[int, str] = {}
    for column, expr in observed.items() if len(observed) > 1 else ():
        for variable in random_variables(expr):
            if owners.setdefault(variable.tag, column) != column:
                raise NotImplementedError(
                    f"the columns {owners[variable.tag]!r} and {column!r} share the random variable {variable.expr}, "
                    "but each reading needs a noise of its own; call laws once for each"
                )


def _read_starts(model: Model, x0: Any) -> tuple[Expr | str, ...]:
    d = len(model.state)
    if x0 is None or isinstance(x0, str):
        entries = [x0] * d
    elif is_multivariate_normal(x0):
        entries = list(normal_variables(x0, d, "x0"))
    elif is_keyed(x0):
        given = by_state(x0, model.state, "x0", "1")
        entries = [given.get(name) for name in model.index]
    elif len(entries := as_rows(x0) if is_sequence(x0) else [x0]) != d:
        raise ValueError(
            f"x0 must give a value or a law for each of the states {list(model.state)}, or be a dictionary"
        )
    return tuple(_read_start(model, entry, f"the start of {name}") for entry, name in zip(entries, model.index))


def _read_start(model: Model, entry: Any, label: str) -> Expr | str:
    if entry is None or isinstance(entry, str):
        return FLAT if entry is None else choice(entry, label, (FLAT, STATIONARY))
    if is_distribution(entry):
        raise TypeError(f"{label} is a distribution of SciPy, which fitting does not take; use one of laws")
    expr = as_coefficient(entry, label)
    if model.states_in(expr):
        raise ValueError(f"{label} is {expr}, but may hold no state; to estimate it, write a new parameter there")
    if expr.is_numeric():
        real(expr, label)
    return expr


def _known(given: Any, what: str, names: list[str]) -> dict[str, Any]:
    listed = ", ".join(names)
    return by_name(given, what, names, lambda name: f"{what} names {name}, which is not among the parameters {listed}")


def _read_fixed(fixed: Any, names: list[str]) -> dict[str, Any]:
    """Return the names, each with its value if a dictionary gave one."""
    if not is_keyed(fixed):
        keys = () if fixed is None else fixed if isinstance(fixed, (set, frozenset)) or is_sequence(fixed) else [fixed]
        fixed = dict.fromkeys(keys)
    return _known(fixed, "fixed", names)


def _read_bounds(bounds: Any, values: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    if bounds is not None and not is_keyed(bounds):
        raise TypeError(f"bounds must be a dictionary such as {{k: (0, oo)}}; got {bounds!r}")
    found = {}
    for name, pair in _known({} if bounds is None else bounds, "bounds", list(values)).items():
        if not is_sequence(pair) or len(pair) != 2:
            raise TypeError(f"the bounds of {name} must be a pair (low, high), such as (0, oo); got {pair!r}")
        ends = zip(pair, (-math.inf, math.inf))
        low, high = (far if end is None else real(end, f"a bound of {name}", finite=False) for end, far in ends)
        if not low < high:
            raise ValueError(f"the bounds of {name} are ({low:g}, {high:g}); put the lower first, or name it in fixed")
        if not low <= values[name] <= high:
            raise ValueError(
                f"{name} starts at {values[name]:g}, outside its bounds ({low:g}, {high:g}); change params"
            )
        found[name] = low, high
    return found
