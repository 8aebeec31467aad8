"""
Evaluate the solution of a linear equation along the jumps of a numerical solution.

What the jumps have done so far is carried from each to the next by an equation without noise. It is the state itself if
the model has no noise. Otherwise it is a factor on the solution without jumps, or a term to add to that.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ...symbolic.equations.diffusion import Diffusion
from ..algebra.changes import Change
from ..algebra.conversion import Term, on_arrays, to_sage
from ..algebra.problem import Problem
from ..algebra.rearranging import factored
from ..precision.rounding import DOUBLE, Arithmetic, Rounded, doubles
from .closed_form import derive

#: The largest bound on the rounding error that doubles may leave, as a share of a state's largest value.
_ROUNDING, _MANY_BITS = 1e-11, 512
#: A firing that is this close to a saved time, for the size of that, happened at it.
_SAME_TIME = 1e-14

#: A function of the times, the carried values, and the numerical states before and after, each with a row a firing.
_Rule = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def along_jumps(problem: Problem, calm: np.ndarray | None) -> Callable[[Any], np.ndarray]:
    """Return a function of a ``Solution``. ``calm`` is the solution without jumps, or None if there is no noise."""
    moved, model = problem.moved_by_changes(), problem.model
    scaled = [] if calm is None else [i for i in moved if _is_scaled(problem, i, moved)]
    drift = problem.drift if calm is None else _drift_of_terms(problem, [i for i in moved if i not in scaled], moved)
    changes = [Change.of(firing, model, problem.state, problem.convert) for firing in model.firings]
    rules = [
        {i: _rule(problem, change, i, calm is None, i in scaled) for i in moved if problem.state[i] in change.update}
        for change in changes
    ]
    flow = _Flow(problem, drift)

    def evaluate(sol: Any) -> np.ndarray:
        is_scaled, shape = np.isin(range(len(drift)), scaled), (len(sol.x), len(drift))
        start = np.broadcast_to(np.asarray(sol.x0) if calm is None else is_scaled, shape).astype(float)
        carried = _carried(sol, start, rules, flow)
        result = carried if calm is None else np.where(is_scaled, calm * carried, calm + carried)
        low, high = np.array(problem.bounds, dtype=float).T
        is_lost = ((result < low) | (result > high)).any(axis=2) | (sol.t > np.asarray(sol.exit_time)[:, None])
        result[np.logical_or.accumulate(is_lost, axis=1)] = np.nan
        return result

    return evaluate


def _is_scaled(problem: Problem, i: int, moved: Sequence[int]) -> bool:
    """Tell whether a state is only ever multiplied, by factors that no jump has changed, and drives no other."""
    x, jumping = problem.state[i], [problem.state[j] for j in moved]
    own = [problem.drift[i], *problem.noise[i, :], *(c.update[x] for c in problem.changes if x in c.update)]
    others = [term for j in range(len(problem.state)) if j != i for term in (problem.drift[j], *problem.noise[j, :])]
    is_free = all(end == 0 or end.is_infinite for end in problem.bounds[i])
    return is_free and not sp.Tuple(*others).has(x) and not any(factored(term / x).has(*jumping) for term in own)


def _drift_of_terms(problem: Problem, shifted: Sequence[int], moved: Sequence[int]) -> list[Term]:
    """Return the drift of what jumps have added to the states ``shifted``."""
    drift, jumping = [sp.S.Zero] * len(problem.state), [problem.state[j] for j in moved]
    for i in shifted:
        slopes = [factored(problem.drift[i].diff(x)) for x in jumping]
        if problem.noise[i, :].has(*jumping) or sp.Tuple(*slopes).has(*problem.state):
            raise _needs_noise(problem.state[i])
        if not all(end.is_infinite for end in problem.bounds[i]) and not problem.noise[i, :].is_zero_matrix:
            raise NotImplementedError(f"a path may meet a wall of {problem.state[i]} unseen; remove it from the domain")
        drift[i] = sp.Add(*(slope * x for slope, x in zip(slopes, jumping)))
    return drift


def _needs_noise(x: Term) -> NotImplementedError:
    return NotImplementedError(
        f"the formula for {x} needs the noise at the times of the jumps, which a solution does not keep; "
        "compare means with moment() instead"
    )


def _rule(problem: Problem, change: Change, i: int, is_whole: bool, is_scaled: bool) -> _Rule:
    """Return the new carried value of state ``i``. What was drawn is read off the numerical path."""
    x, new = problem.state[i], change.update[problem.state[i]]
    marks = [mark.symbol for mark in change.marks]
    reads = [*problem.state, *(mark.symbol for mark in change.marks if sp.Tuple(*mark.args).has(*problem.state))]
    if is_whole and not new.has(*marks):
        return lambda t, v, *_: on_arrays([new], {problem.time: t, **dict(zip(problem.state, v.T))})[0]
    if not is_scaled and not factored(new - x).has(*reads):
        return lambda _, v, before, after: v[:, i] + (after - before)[:, i]
    if (is_whole or is_scaled) and not factored(new / x).has(*reads):
        return lambda _, v, before, after: v[:, i] * after[:, i] / np.where(before[:, i], before[:, i], 1.0)
    if is_whole and not new.has(*reads):
        return lambda *args: args[3][:, i]
    if is_whole:
        raise NotImplementedError(f"what was drawn at a jump of {x} cannot be read off the path")
    raise _needs_noise(x)


class _Flow:
    """The solution of an equation without noise, from any state at any time."""

    def __init__(self, problem: Problem, drift: Sequence[Term]) -> None:
        model, d = problem.model, len(drift)
        quiet = replace(model, drift=tuple(map(to_sage, drift)), diffusion=Diffusion((d, 1), {}), calculus="ito")
        plain = Problem(replace(quiet, jumps=(), events=()), problem.values, [(-sp.oo, sp.oo)] * d)
        self._symbols = [plain.time, *sp.symbols(f"sage_sde_start_:{d + 1}", real=True)]
        _, since, *start = self._symbols
        form = derive(plain, start, since, {since.name: problem.span[0]})
        if form.drivers.needed_by(form.path) or sp.Tuple(*form.positive).has(*start):
            raise NotImplementedError("the motion between jumps has no closed form that holds from every state")
        self._path = [sp.powsimp(entry, combine="exp") for entry in form.path]

    def __call__(self, t: np.ndarray, since: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The last axis of ``start``, and of the result, runs over the states."""
        numbers = [t, since, *np.moveaxis(start, -1, 0)]
        for arithmetic in (Arithmetic(), Arithmetic(_MANY_BITS)):
            with arithmetic.in_force(), np.errstate(all="ignore"):
                point = {symbol: Rounded(arithmetic.array(value)) for symbol, value in zip(self._symbols, numbers)}
                results = arithmetic.evaluate(self._path, point)
                values = [np.broadcast_to(doubles(value), since.shape) for value, _ in results]
            bounds = [(np.max(error) * 2.0**-DOUBLE, abs(value).max()) for (_, error), value in zip(results, values)]
            if all(np.isfinite(size) and error <= _ROUNDING * size for error, size in bounds):
                break
        return np.stack(values, axis=-1)


def _carried(sol: Any, start: np.ndarray, rules: Sequence[Mapping[int, _Rule]], flow: _Flow) -> np.ndarray:
    """Return the carried values at the saved times."""
    times, kinds, before, after = _history(sol)
    values = np.repeat(start[:, None], times.shape[1], axis=1)
    for n in range(1, times.shape[1]):
        (rows,) = np.nonzero(kinds[:, n] >= 0)
        values[rows, n] = reached = flow(times[rows, n], times[rows, n - 1], values[rows, n - 1])
        for kind in np.unique(kinds[rows, n]):
            own, old = rows[kinds[rows, n] == kind], reached[kinds[rows, n] == kind]
            for i, rule in rules[kind].items():
                values[own, n, i] = rule(times[own, n], old, before[own, n], after[own, n])
    t, rows = np.asarray(sol.t), np.arange(len(start))[:, None]
    last = np.array([np.searchsorted(own, t + _SAME_TIME * abs(t), "right") - 1 for own in times])
    last[:, t == sol.interval[0]] = 0  # a solution holds its start as it was given
    return flow(np.broadcast_to(t, last.shape), times[rows, last], values[rows, last])


def _history(sol: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return, with a row a path and a column a firing after one for the start: times, positions and states around."""
    firings = sol.model._model.firings
    found = [(sol.times_of(firing), sol._states_around(firing)) for firing in firings]
    counts = np.sum([[len(own) for own in times] for times, _ in found], axis=0)
    shape = len(counts), 1 + counts.max()
    times, kinds, (before, after) = np.full(shape, np.inf), np.full(shape, -1), np.zeros((2, *shape, sol.x.shape[2]))
    times[:, 0] = sol.interval[0]
    for path, count in enumerate(counts):
        own = [(when[path], np.full(len(when[path]), k), *around[path]) for k, (when, around) in enumerate(found)]
        columns = [np.concatenate(parts) for parts in zip(*own)]
        order = np.argsort(columns[0], kind="stable")
        for table, column in zip((times, kinds, before, after), columns):
            table[path, 1 : 1 + count] = column[order]
    return times, kinds, before, after
