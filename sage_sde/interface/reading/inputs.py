"""Read ``x0`` and ``params`` where they may hold arrays, laws, distributions, and formulas in other parameters."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arguments import real, real_array
from ...codegen.graph import Graph
from ...codegen.program import Program
from ...labels import aligned, is_frame, is_keyed, is_series, positions
from ...simulation.engines.run import Run
from ...simulation.ensembles.cases import Cases
from ...simulation.ensembles.drawing import Drawing, Quantile
from ...symbolic.equations.domain import for_each_state
from ...symbolic.equations.fingerprint import digest, exact_fingerprint, expressions_fingerprint
from ...symbolic.equations.model import Model
from ...symbolic.equations.parameters import initial_values, parameter_values, read_params, require_values
from ...symbolic.expressions.reading import as_coefficient, is_sequence
from ...symbolic.lowering.to_graph import values_at
from ...symbolic.randomness.drawing import key_input, lower_with_words
from ...symbolic.randomness.variables import FUNCTIONS, as_random, check_arguments, is_random, random_variables
from ...symbolic.sbml.start import FileStart
from ...symbolic.tree import Expr, name_of, substitute, symbols
from ...symbolic.tree import replace as rewritten
from .distributions import is_distribution, is_multivariate_normal, normal_variables, quantile_function
from .earlier_draws import drawn_again, notes_in, notes_of
from .starts import Start

# isort: split
from sage.structure.element import Vector
from sage.symbolic.expression import Expression
from sage.symbolic.ring import SR

#: A start from another library's distribution is drawn as a parameter, whose name begins so.
_HIDDEN = "sage_sde_start_"

#: A distribution is known by its quantiles for these probabilities.
_MARKS = np.array([1e-4, 0.01, 0.1, 0.27, 0.5, 0.73, 0.9, 0.99, 1 - 1e-4])

_MAX_LABEL = 80

_PLAIN = frozenset({"int", "float", "float64", "Integer", "Rational", "RealLiteral", "RealNumber"})


@dataclass(frozen=True, eq=False)
class Inputs:
    """
    The starts and the parameters, as the fields of a ``Run`` with the same names.

    ``names`` goes with ``p``: those that were asked for, and then those that only starts and parameters hold.
    ``origins`` tells the random variable of each drawn parameter, and ``identity`` is what a checkpoint must know.
    """

    names: tuple[str, ...]
    p: np.ndarray
    x0: np.ndarray
    own: Mapping[int, np.ndarray] = field(default_factory=dict)
    drawing: Drawing | None = None
    origins: Mapping[str, str] = field(default_factory=dict)
    identity: str | None = None

    #: The parameters and the states that the drawing computes, by name.
    formulas: Mapping[str, Expr] = field(default_factory=dict)

    #: What each formula in numbers gives, and what it gives when k/10 is taken as 0.1*k, as checkpoints hold it.
    roundings: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def as_stored(self, run: Run) -> Run:
        """Return ``run`` with the starts and parameters by which a checkpoint knows it."""
        p, x0 = run.p.copy(), run.x0.copy()
        starts = ((f"{_HIDDEN}{r}", column) for r, column in enumerate(x0.T))
        for name, values in (*zip(self.names, p[:, None]), *starts) if self.roundings else ():
            if name in self.roundings:
                values[values == self.roundings[name][0]] = self.roundings[name][1]
        return replace(run, p=p, x0=x0)

    @property
    def rows(self) -> int:
        """The number of paths for which values are given; 1 if all share them."""
        return max([len(self.x0), *map(len, self.own.values())])

    @property
    def differ(self) -> bool:
        """Whether a parameter differs by path, or anything is drawn."""
        return bool(self.own or self.drawing)

    @property
    def varying(self) -> dict[int, str]:
        """The names of the parameters that differ by path, by their places."""
        return {place: self.names[place] for place in self.own if not self.names[place].startswith(_HIDDEN)}

    @cached_property
    def cases(self) -> Cases:
        """A few paths that stand for all. They have no process and no grid."""
        nothing: Any = None
        return Cases(self.put_into(Run(nothing, nothing, self.p, self.x0, 0, range(self.rows), "numpy")))

    def put_into(self, run: Run) -> Run:
        """Return ``run`` with these starts and parameters."""
        return replace(run, p=self.p, x0=self.x0, own=self.own, drawing=self.drawing)

    def shown(self, own: Mapping[int, np.ndarray], always: Collection[str]) -> dict[str, Any]:
        """Return the parameters that a solution tells, given the values of each path."""
        varying = self.varying
        return {
            name: np.array(own[place]) if place in own else float(self.p[place])
            for place, name in enumerate(self.names)
            if name in always or place in varying
        }


def read_inputs(
    model: Model,
    start: Start,
    params: Any,
    names: Collection[str],
    time: float,
    swept: Mapping[str, float],
    change: Callable[[dict[str, Any], dict[int, Any]], None] | None = None,
) -> Inputs:
    """
    Return the inputs of a run from ``time`` that needs the parameters ``names``. ``swept`` goes before all else.

    ``change`` may edit the values of the parameters, and the starts that are no plain numbers, before they are read.
    """
    if not (swept or start.params or start.origins or change) and _are_plain(model, start.x0, params):
        p = np.array(list(parameter_values(model, params, names).values()))
        return Inputs(tuple(names), p, initial_values(model, start.x0))
    x0, starts = split_start(model, start.x0)
    given = _ungrouped(params)
    held = [name for value in (*_values(given), *starts.values()) for name in _held(value)]
    known = [*names, *(name for name in dict.fromkeys(held) if name not in names and _is_parameter(model, name))]
    values = _with_inherited({**model.defaults}, read_params(given, known), start) | dict(swept)
    _require_sweepable(model, swept, known, start)
    if isinstance(start.x0, FileStart):
        start.x0.warn_of_resizing(read_params(given, known) | dict(swept))
    starts |= {model.index[name]: values.pop(name) for name in swept if name in model.index}
    if change:
        change(values, starts)
    if not starts and all(_is_number(values.get(name)) for name in names):
        require_values(values, names)
        p = np.array([real(values[name], f"the parameter {name}") for name in names])
        return Inputs(tuple(names), p, initial_values(model, x0), origins=notes_in(start.origins))
    reader = _Reader(model, _in_one_order(values, x0, model), time, start.origins)
    inputs = reader.inputs(names, initial_values(model, x0), starts)
    kept = {name: origin for name, origin in start.origins.items() if values.get(name) is start.params.get(name)}
    return replace(inputs, origins={**inputs.origins, **kept})


def _are_plain(model: Model, x0: Any, params: Any) -> bool:
    """Tell the usual call, with nothing but numbers, by their types alone. Calls in a loop feel anything more."""
    if not (params is None or type(params) is dict) or len(model.fixed_defaults) < len(model.defaults):
        return False
    entries = x0 if type(x0) in (list, tuple) and len(x0) == len(model.state) else [x0]
    return all(type(value).__name__ in _PLAIN for value in (*entries, *(params or {}).values()))


def _require_sweepable(model: Model, swept: Collection[str], known: Sequence[str], start: Start) -> None:
    for name in swept:
        if name not in known and name not in model.index:
            raise ValueError(
                f"sweep names {name}, which is neither a parameter nor a state; they are "
                f"{', '.join([*known, *model.index])}"
            )
        if name in model.index and start.leg:
            raise ValueError(f"sweep sets the start of {name}, but x0 is a solution; give its sol.x[:, -1] instead")


def _is_formula(value: Any) -> bool:
    return isinstance(value, Expression) and not value.is_numeric() and bool(symbols(value) or random_variables(value))


def _is_number(value: Any) -> bool:
    """Tell what is either one number or a fault."""
    return type(value) in (int, float) or not (
        _is_formula(value) or is_sequence(value) or is_series(value) or is_distribution(value)
    )


def _is_parameter(model: Model, name: str) -> bool:
    return name not in model.index and name != str(model.time)


def _held(value: Any) -> Collection[str]:
    return symbols(value) if isinstance(value, Expression) and not value.is_numeric() else ()


def _values(params: Any) -> list[Any]:
    return [value for _, value in params.items()] if is_keyed(params) else []


def _ungrouped(params: Any) -> Any:
    """Return ``params`` with a key for each name, given a table or a tuple of names with a joint law."""
    if is_frame(params):
        return {name: params[name] for name in params.columns}
    if not isinstance(params, Mapping) or not any(isinstance(key, tuple) for key in params):
        return params
    single = {str(key): value for key, value in params.items() if not isinstance(key, tuple)}
    for keys, value in params.items():
        if isinstance(keys, tuple):
            if not is_multivariate_normal(value):
                raise TypeError(f"params takes the key {keys} only with a scipy.stats.multivariate_normal")
            for key, variable in zip(keys, normal_variables(value, len(keys), f"params[{keys}]")):
                if single.setdefault(str(key), variable) is not variable:
                    raise ValueError(f"params gives {key} twice; keep one")
    return single


def split_start(model: Model, x0: Any) -> tuple[Any, dict[int, Any]]:
    """Return ``x0`` with 0 for each entry that is drawn or computed, and those entries by position."""
    d = len(model.state)
    if is_multivariate_normal(x0):
        x0 = normal_variables(x0, d, "x0")
    if isinstance(x0, Mapping) or (is_series(x0) and x0.dtype == object):
        entries = list(for_each_state(x0, model.state, "x0"))
    elif isinstance(x0, (list, tuple, Vector)):
        entries = list(x0) if len(x0) == d else []
    else:
        entries = [x0]
    found = {r: entry for r, entry in enumerate(entries) if _is_formula(entry) or is_distribution(entry)}
    if not found:
        return x0, {}
    if len(entries) != d:
        raise ValueError(f"x0 must give a value or a law for each of the states {list(model.state)}, as in a list")
    rest = [0.0 if r in found else entry for r, entry in enumerate(entries)]
    return dict(zip(model.index, rest)), found


def _origin(value: Any) -> str | None:
    """Return what tells a random variable, or a distribution, from all others."""
    if is_distribution(value) and not is_multivariate_normal(value):
        return digest([f"{mark:.9g}" for mark in quantile_function(value, "a value in params")(_MARKS)])
    return exact_fingerprint(value) if _is_formula(value) and random_variables(value) else None


def _with_inherited(defaults: dict[str, Any], given: dict[str, Any], start: Start) -> dict[str, Any]:
    """A path that goes on keeps its own parameters, unless they are given anew, and not by the same variable."""

    def is_same(name: str) -> bool:
        is_changed = any(other in given for other in _held(given[name]))
        return name in start.origins and _origin(given[name]) == start.origins[name] and not is_changed

    kept = {name: column for name, column in start.params.items() if name not in given or is_same(name)}
    return defaults | given | kept


def _in_one_order(values: dict[str, Any], x0: Any, model: Model) -> dict[str, Any]:
    """Put Series in the order of the rows of ``x0``, where those have labels."""
    if is_frame(x0) and positions(x0.index, list(model.index), "x0") is None:
        first = [x0.iloc[:, 0]]
    else:
        first = [column for column in x0.values() if is_series(column)][:1] if isinstance(x0, Mapping) else []
    return aligned({**dict(zip([""], first)), **values}, "x0 and params")


class _Reader:
    """Sorts the parameters into numbers, arrays, distributions, and formulas in the first three."""

    def __init__(self, model: Model, values: dict[str, Any], time: float, earlier: Mapping[str, str]) -> None:
        self._model, self._given, self._time, self._earlier = model, values, time, earlier
        self._numbers: dict[str, float] = {}
        self._roundings: dict[str, tuple[float, float]] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._quantiles: dict[str, Quantile] = {}
        self._formulas: dict[str, Expr] = {}
        self._labels: dict[str, str] = {}
        self._pending: list[str] = []

    def inputs(self, names: Collection[str], x0: np.ndarray, starts: Mapping[int, Any]) -> Inputs:
        require_values(self._given, names)
        for name in names:
            self._read(name, self._given[name], f"the parameter {name}")
        for r, entry in starts.items():
            self._read(f"{_HIDDEN}{r}", entry, f"the start of {self._model.state[r]}")
        x0, states = x0.copy(), {}
        for r in starts:
            name = f"{_HIDDEN}{r}"
            x0[:, r] = self._numbers.pop(name, np.nan)
            if np.isnan(x0[0, r]):
                states[r] = self._formulas.pop(name, SR.symbol(name))
        order = list(dict.fromkeys([*names, *self._numbers, *self._arrays, *self._quantiles, *self._formulas]))
        self._require_one_length(x0)
        exprs = [*self._formulas.values(), *states.values()]
        check_arguments(exprs, self._numbers | self._arrays)
        p = np.array([self._numbers.get(name, np.nan) for name in order])
        own = {n: self._arrays.get(name, p[n : n + 1]) for n, name in enumerate(order) if name not in self._numbers}
        origins = {name: found for name in order if (found := _origin(self._given.get(name)))} | notes_of(exprs)
        drawing = self._drawing(order, exprs, list(states)) if exprs or self._quantiles else None
        identity = self._identity(exprs) if own or drawing else None
        formulas = self._formulas | {str(self._model.state[r]): expr for r, expr in states.items()}
        return Inputs(tuple(order), p, x0, own, drawing, origins, identity, formulas, self._roundings)

    def _read(self, name: str, value: Any, label: str) -> None:
        if name in self._labels:
            if name in self._pending:
                raise ValueError(f"the values of {' and '.join(self._pending)} are given in terms of themselves")
            return
        self._labels[name] = label
        value = normal_variables(value, 1, label)[0] if is_multivariate_normal(value) else value
        if _is_number(value):
            self._numbers[name] = real(value, label)
        elif is_distribution(value):
            self._quantiles[name] = quantile_function(value, label)
        elif _is_formula(value):
            self._read_formula(name, as_coefficient(value, label), label)
        elif (array := real_array(value, label)).ndim != 1 or not len(array):
            raise ValueError(
                f"{label} has shape {array.shape}; give one number, or a flat array with one for each path"
            )
        elif len(array) == 1:
            self._numbers[name] = float(array[0])
        else:
            self._arrays[name] = array

    def _read_formula(self, name: str, expr: Expr, label: str) -> None:
        self._labels[name] = f"{label}, {expr}," if len(str(expr)) <= _MAX_LABEL else label
        expr = substitute(expr, {self._model.time: self._time})
        self._pending.append(name)
        for other in symbols(expr):
            if other not in self._given:
                mend = "it may hold no state" if other in self._model.index else f"give {other} a value in params"
                raise TypeError(f"{label} must be a real number or a law, but holds the variable {other}; {mend}")
            self._read(other, self._given[other], f"the parameter {other}")
        self._pending.pop()
        expr = substitute(expr, self._formulas)
        expr = rewritten(expr, self._as_drawn_before) if self._earlier else expr
        if random_variables(expr) or not symbols(expr).keys() <= self._numbers.keys():
            self._formulas[name] = expr
        else:
            self._numbers[name] = real(values_at([expr], self._numbers, is_watched=True)[0], self._labels[name])
            stored = self._numbers | {other: value for other, (_, value) in self._roundings.items()}
            self._roundings[name] = self._numbers[name], float(values_at([expr], stored)[0])

    def _as_drawn_before(self, node: Expr, args: list[Expr]) -> Expr | None:
        """Return a hidden parameter in place of a variable that an earlier run has drawn."""
        if not is_random(node):
            return None
        variable = as_random(FUNCTIONS[name_of(node)](*args, hold=True))
        if (column := drawn_again(variable, self._earlier, self._numbers | self._arrays)) is None:
            return None
        name = f"{_HIDDEN}drawn_{len(self._labels)}"
        self._read(name, column, str(node))
        return SR.symbol(name)

    def _require_one_length(self, x0: np.ndarray) -> None:
        lengths = {name: len(array) for name, array in self._arrays.items()} | ({"x0": len(x0)} if len(x0) > 1 else {})
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
            raise ValueError(f"arrays need one value for each path, but {listed}")

    def _drawing(self, order: Sequence[str], exprs: Sequence[Expr], states: Sequence[int]) -> Drawing:
        graph, place = Graph(), {name: n for n, name in enumerate(order)}
        variables = dict(zip(order, graph.inputs("p", len(order))))
        drawn = [*self._quantiles, *self._formulas, *(f"{_HIDDEN}{r}" for r in states)]
        return Drawing(
            {place[name]: function for name, function in self._quantiles.items()},
            Program.of(lower_with_words(exprs, variables, lambda n: key_input(graph, n))),
            tuple(place[name] for name in self._formulas),
            tuple(states),
            tuple(self._labels[name] for name in drawn),
        )

    def _identity(self, exprs: Sequence[Expr]) -> str:
        arrays = [(name, array_fingerprint(array)) for name, array in self._arrays.items()]
        laws = [(name, [f"{mark:.9g}" for mark in function(_MARKS)]) for name, function in self._quantiles.items()]
        return digest(arrays, laws, list(self._formulas), expressions_fingerprint(exprs))


def array_fingerprint(array: np.ndarray) -> str:
    """Return a hash of the doubles in an array."""
    return hashlib.sha256(np.ascontiguousarray(array, "<f8").data).hexdigest()
