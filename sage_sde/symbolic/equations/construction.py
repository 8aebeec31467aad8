"""Build a checked :class:`Model` from the arguments of ``SDE``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from sage.rings.infinity import Infinity
from sage.symbolic.ring import SR

from ...arguments import choice
from ...codegen.collector import collector_paused
from ...labels import is_frame, is_series, rows_in_order, square_in_order
from ..expressions.reading import (
    as_coefficient,
    as_coefficients,
    as_entries,
    as_expression,
    as_expressions,
    as_variable,
    is_nested,
    is_sequence,
    labelled,
    without_zeros,
)
from ..lowering.to_graph import values_at
from ..randomness.variables import random_variables, require_no_laws
from ..tree import Expr, label_of, symbols
from .diffusion import Diffusion, Entries, multiply
from .domain import by_state, for_each_state, read_domain, with_default_bounds
from .firing_checks import check_firings, read_exact, read_firings
from .firings import Event, Jump
from .matrix_checks import is_equal_but_for_rounding, require_semidefinite, require_symmetric
from .model import Model
from .parameters import check_default, read_params
from .random_times import with_drawn_times

MAX_STATES = 10_000


def read_state(state: Any) -> tuple[Expr, ...]:
    """Return the state variables."""
    variables = tuple(as_variable(x, "each state") for x in (state if is_sequence(state) else [state]))
    if not 0 < len(variables) <= MAX_STATES:
        raise ValueError(f"state must have from 1 to {MAX_STATES:,} variables, but has {len(variables):,}")
    if len(set(map(label_of, variables))) < len(variables):
        raise ValueError(f"state names a variable twice: {list(variables)}")
    return variables


@collector_paused()
def build_model(
    state: tuple[Expr, ...],
    drift: Any,
    diffusion: Diffusion,
    *,
    time: Any = None,
    calculus: str = "ito",
    params: Any = None,
    domain: Any = None,
    boundary: Any = "clamp",
    jumps: Any = None,
    events: Any = None,
    readings: Mapping[str, Expr] = {},
) -> Model:
    """Return the model, given its state and diffusion and the remaining arguments as the user typed them."""
    terms = as_coefficients(*labelled(for_each_state(drift, state, "drift"), "drift"))
    if len(terms) != len(state):
        raise ValueError(f"drift has {len(terms)} entries, but state has {len(state)}; give one for each state")
    jumps, events = read_firings(jumps, Jump), read_firings(events, Event)
    exprs = [*terms, *diffusion.expressions(), *(expr for firing in jumps + events for expr in firing._expressions())]
    clock = _read_time(time, state, exprs)
    where = read_domain(domain, boundary, state, clock)
    for own in (terms, diffusion.expressions(), where.expressions()):
        require_no_laws(own, "the drift, the diffusion or the domain")
    causes = [*(jump.rate for jump in jumps), *(event.when for event in events if not event._times)]
    require_no_laws(causes, "the rate of a jump or the condition of an event")
    if random_variables(*(time for event in events for time in event._times)):
        events, draws = with_drawn_times(events, symbols(*state, clock, *exprs, *where.expressions()))
        params = draws | dict(({} if params is None else params).items())
    calculus = choice(calculus, "calculus", ("ito", "stratonovich"))
    model = Model(state, clock, terms, diffusion, calculus, {}, **where._asdict())
    model = replace(model, jumps=jumps, events=events, readings=tuple(readings.items()))
    check_firings(model)
    defaults = read_params(params, model.parameters)
    for name, value in defaults.items():
        check_default(value, name)
    return model.with_defaults({name: as_expression(value, name) for name, value in defaults.items()})


def _read_time(time: Any, state: Sequence[Expr], exprs: Sequence[Expr]) -> Expr:
    names = set(map(label_of, state))
    if time is not None:
        variable = as_variable(time, "time")
        if str(variable) in names:
            raise ValueError(f"time is {variable}, which is also a state; choose another variable")
        return variable
    if "t" not in names:
        return SR.symbol("t")
    taken = names | symbols(*exprs).keys()
    return SR.symbol(next(name for n in count() if (name := "time" + "_" * n) not in taken))


@collector_paused()
def read_diffusion(state: Sequence[Expr], diffusion: Any, covariance: Any, correlation: Any) -> Diffusion:
    """Return G."""
    d, names = len(state), list(map(label_of, state))
    if (diffusion is None) == (covariance is None):
        raise ValueError("give exactly one of diffusion and covariance; for no noise, give diffusion=0")
    if covariance is not None:
        if correlation is not None:
            raise ValueError("correlation goes with diffusion; a covariance already holds the correlations")
        covariance = square_in_order(covariance, [names], "covariance")
        return Diffusion((d, d), _read_semidefinite(covariance, d, "covariance"), "covariance")
    diffusion, noises = rows_in_order(list(diffusion) if is_series(diffusion) else diffusion, names, "diffusion")
    shape, entries, walked = as_entries(diffusion, "diffusion")
    if not is_sequence(diffusion) and not entries:
        shape = d, 1
    elif d > 1 and not is_nested(diffusion):
        raise ValueError(
            f"diffusion is ambiguous for {d} states unless it is a matrix: write diagonal_matrix([...]) to "
            "give each state its own noise, or column_matrix([...]) to drive all by one"
        )
    if shape[0] != d:
        raise ValueError(f"diffusion has {shape[0]} rows, but state has {d}: it needs a row for each state")
    if is_frame(correlation):
        correlation = square_in_order(correlation, _names_of_noises(names, entries, shape[1], noises), "correlation")
    return Diffusion(shape, entries, correlation=_read_correlation(correlation, shape[1]), walked=walked)


def _names_of_noises(states: list[str], entries: Entries, m: int, columns: list[str]) -> Iterator[list[str]]:
    """Yield the ways to label the noises: as the columns of G are, as they print, and by the state that each drives."""
    if columns and not all(map(str.isdecimal, columns)):
        yield columns
    yield from ([f"{prefix}{k + 1}" for k in range(m)] for prefix in ("W", "dW"))
    driven = {k: states[i] for i, k in entries}
    if len(entries) == len(set(driven.values())) == len(driven) == m:
        yield [driven[k] for k in range(m)]
    else:
        yield states


def _read_correlation(correlation: Any, m: int) -> Entries | None:
    if correlation is None:
        return None
    entries = _read_semidefinite(correlation, m, "correlation")
    if not all(is_equal_but_for_rounding(entries.get((k, k), 0), 1) for k in range(m)):
        raise ValueError("correlation must have 1 all along its diagonal; put the scales into diffusion")
    return entries


def _read_semidefinite(matrix: Any, size: int, name: str) -> Entries:
    shape, entries, _ = as_entries(matrix, name)
    if shape != (size, size):
        raise ValueError(f"{name} must be a {size} x {size} matrix, but is {shape[0]} x {shape[1]}")
    require_symmetric(entries, name)
    if not symbols(*entries.values()):
        require_semidefinite(list(entries), values_at(list(entries.values()), {}), name)
    return entries


def reaction_model(state: Any, reactions: Any, exact: Any = False, drift: Any = None, **options: Any) -> Model:
    """Return the chemical Langevin equation of a list of (change, rate) pairs, with the ``exact`` ones as jumps."""
    variables = read_state(state)
    if not isinstance(reactions, (list, tuple)) or not (reactions or drift is not None):
        raise TypeError("reactions must be a non-empty list of (change, rate) pairs")
    positions = read_exact(exact, len(reactions))
    changes, jumps, is_exact = {}, [], set(positions)
    index = {str(x): i for i, x in enumerate(variables)}
    rates: list[Expr] = []
    for k, reaction in enumerate(reactions):
        if not isinstance(reaction, (list, tuple)) or len(reaction) != 2:
            raise TypeError(f"reaction {k} must be a pair (change, rate); got {reaction!r}")
        moved = _read_change(reaction[0], variables, index, f"the change of reaction {k}")
        rate = as_coefficient(reaction[1], f"the rate of reaction {k}")
        if k in is_exact:
            jumps.append(Jump(rate, {str(variables[i]): variables[i] + entry for i, entry in moved.items()}))
        else:
            changes.update({(i, len(rates)): entry for i, entry in moved.items()})
            rates.append(rate)
    net = multiply(changes, {(k, 0): rate for k, rate in enumerate(rates)})
    further = _read_change({} if drift is None else drift, variables, index, "drift")
    drift = [net.get((i, 0), SR(0)) + further.get(i, 0) for i in range(len(variables))]
    diffusion = Diffusion(
        (len(variables), len(rates) or 1), changes, "reactions" if rates else "matrix", None, (*rates,)
    )
    jumps += read_firings(options.pop("jumps", None), Jump)
    options |= with_default_bounds(options.get("domain"), options.get("boundary", "clamp"), variables, (0, Infinity))
    model = build_model(variables, drift, diffusion, jumps=jumps, **options)
    return replace(model, exact_reactions=positions)


def _read_change(change: Any, state: Sequence[Expr], index: Mapping[str, int], name: str) -> dict[int, Expr]:
    """Return the entries that are not zero. A large network has many states, so only a fault goes through them all."""
    if isinstance(change, Mapping) or (is_series(change) and change.index.dtype.kind not in "iu"):
        given = {str(key): value for key, value in change.items()}
        if len(given) < len(change) or not given.keys() <= index.keys():
            by_state(change, state, name, "1")
        return without_zeros(
            {index[x]: as_coefficient(given[x], f"{name}[{index[x]}]") for x in sorted(given, key=index.__getitem__)}
        )
    entries = as_expressions(list(change) if is_series(change) else change, name, as_coefficient)
    if len(entries) != len(state):
        raise ValueError(f"{name} has {len(entries)} entries, but state has {len(state)}; give one for each")
    return without_zeros(dict(enumerate(entries)))
