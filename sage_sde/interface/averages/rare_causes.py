"""
The paths that a mean needs in order to see the rare jumps, and the rare values of laws, that its input states.

A few trial paths on which each of these is forced tell whether it could matter at all.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...simulation.engines.run import Run
from ...simulation.ensembles.driver import ready, simulate
from ...symbolic.equations.firings import Jump
from ...symbolic.lowering.to_graph import values_at
from ...symbolic.randomness.families import Choice, Law
from ...symbolic.randomness.variables import as_random, is_random, random_variables
from ...symbolic.tree import Expr, symbols
from ...symbolic.tree import replace as rewritten
from ..plans.choosing import quietly
from ..reading.request import Request

# isort: split
from sage.symbolic.ring import SR

#: The first paths of any run show what is likelier than this. What is rarer should happen so many times.
_RARE, _HITS = 2e-3, 20

#: The share of the tolerance that may go unseen.
_UNSEEN = 1 / 4

_TRIAL_PATHS, _TRIAL_STEPS = 16, 64

#: A quantile is an outlier if it lies this many times further from the median than those for ``_RARE`` do.
_FAR = 30


class _Cause(NamedTuple):
    """What happens on a path with this ``chance``, as the states and parameters that it sets."""

    chance: float
    values: Mapping[str, float]


def paths_for_rare_causes(request: Request, run: Run, tol: float) -> float:
    """Return the paths that show each cause which may move a mean by a good share of ``tol``; 0 if there is none."""
    inputs, model = request.inputs, request.prepared.model
    if not (inputs.drawing or model.firings):
        return 0.0
    case = inputs.cases.typical if inputs.differ else run
    usual = dict(zip([*inputs.names, *model.index], [*case.p.tolist(), *np.median(case.x0, axis=0).tolist()]))
    usual[str(model.time)] = run.grid.start
    causes = [*_of_inputs(request, usual), *_of_firings(request, usual)]
    if not causes:
        return 0.0
    chances = np.sort([cause.chance for cause in causes])
    losses = chances * _effects(request, run, usual, sorted(causes, key=lambda cause: cause.chance))
    needed = chances[losses.cumsum() > _UNSEEN * tol]
    return _HITS / needed[0] if len(needed) else 0.0


def _of_inputs(request: Request, usual: Mapping[str, float]) -> Iterator[_Cause]:
    inputs = request.inputs
    yield from _of_laws(inputs.formulas, usual, 1.0)
    for place, quantile in inputs.drawing.quantiles.items() if inputs.drawing else ():
        low, middle, high = quantile(np.array([_RARE, 0.5, 1 - _RARE]))
        tails = 2.0 ** -np.arange(10, 36)
        for chance, value in zip(np.tile(tails, 2), quantile(np.r_[tails, 1 - tails])):
            if math.isfinite(value) and abs(value - middle) > _FAR * (high - low):
                point = {inputs.names[place]: float(value)}
                held = {name: expr for name, expr in inputs.formulas.items() if inputs.names[place] in symbols(expr)}
                yield _Cause(chance, point | _outcome(held, {**usual, **point}))


def _of_firings(request: Request, usual: Mapping[str, float]) -> Iterator[_Cause]:
    """A count that starts at 0 is taken to be 1 some time, as a rate that waits for it would otherwise seem to be 0."""
    model, grid = request.prepared.model, request.grid
    point: dict = {**usual, **{name: usual[name] or 1.0 for name in model.index}}
    point[str(model.time)] = grid.start + grid.span * (np.arange(64) + 0.5) / 64
    rates = dict(zip(model.jumps, values_at([jump.rate for jump in model.jumps], point)))
    for firing in model.firings:
        expected = float(np.mean(rates[firing])) * grid.span if isinstance(firing, Jump) else 1.0
        if 0 < expected < _RARE:
            yield _Cause(expected, _outcome(firing._update, usual))
        yield from _of_laws(firing._update, usual, expected)


def _of_laws(formulas: Mapping[str, Expr], usual: Mapping[str, float], draws: float) -> Iterator[_Cause]:
    for variable in random_variables(*formulas.values()):
        own = {name: e for name, e in formulas.items() if variable.tag in (v.tag for v in random_variables(e))}
        for chance, value in _rare_values(variable.law, usual):
            if 0 < chance * draws < _RARE:
                yield _Cause(chance * draws, _outcome(own, usual, {variable.tag: value}))


def _rare_values(law: Law, usual: Mapping[str, float]) -> Iterable[tuple[float, float]]:
    """Return the values that may be rare and yet carry much of the mean, each after its probability."""
    args = _numbers(law.args, usual)
    if isinstance(law, Choice):
        values, chances = np.reshape(args, (2, -1))
        shares = chances * (values - values[chances.argmax()]) * (chances < _RARE)
        return [(chances[n], values[n]) for n in {shares.argmin(), shares.argmax()} if shares[n]]
    if law.name == "binomial":
        return [(args[0] * args[1], 1.0), (args[0] * (1 - args[1]), args[0] - 1)]
    if law.name == "gamma":
        return [(args[0], 1 / args[1] if args[1] else math.inf)]
    return {"poisson": [(args[0], 1.0)], "geometric": [(1 - args[0], 1.0)]}.get(law.name, [])


def _outcome(
    formulas: Mapping[str, Expr], usual: Mapping[str, float], forced: Mapping[int, float] = {}
) -> dict[str, float]:
    return dict(zip(formulas, _numbers(formulas.values(), usual, forced)))


def _numbers(exprs: Iterable[Expr], usual: Mapping[str, float], forced: Mapping[int, float] = {}) -> list[float]:
    """Evaluate with the ``forced`` values for some random variables, by tag, and a telling value for each other one."""

    def settled(node: Expr, _: list[Expr]) -> Expr | None:
        if not is_random(node):
            return None
        law, tag = as_random(node).law, as_random(node).tag
        if tag in forced:
            return SR(float(forced[tag]))
        mean, square = _numbers([law.moment(1), law.moment(2)], usual, forced)
        value = math.copysign(math.sqrt(square), mean) if law.name == "normal" else mean
        return SR(value if math.isfinite(value) else 1.0)

    return list(map(float, values_at([rewritten(expr, settled) for expr in exprs], usual)))


def _effects(request: Request, run: Run, usual: Mapping[str, float], causes: list[_Cause]) -> np.ndarray:
    """Return by how much each cause moves the means, if it happens at the start; infinity where that cannot be told."""
    model, names = request.prepared.model, request.inputs.names
    points = [usual, *({**usual, **cause.values} for cause in causes)]
    columns = {name: np.repeat([point[name] for point in points], _TRIAL_PATHS) for name in usual}
    ends = values_at([bound for pair in model.domain for bound in pair if not bound.is_infinity()], columns)
    for name, pair in zip(model.index, model.domain):
        for bound, limited in zip(pair, (np.maximum, np.minimum)):
            columns[name] = columns[name] if bound.is_infinity() else limited(columns[name], ends.pop(0))
    x0, p = np.transpose([columns[name] for name in model.index]), run.p.copy()
    p[: len(names)] = [usual[name] for name in names]
    own = {place: columns[name] for place, name in enumerate(names) if np.ptp(columns[name])}
    grid = run.grid if model.is_stepless else run.grid.halved(((_TRIAL_STEPS - 1) // run.grid.count).bit_length())
    trial = replace(run, grid=grid, p=p, x0=np.ascontiguousarray(x0), own=own, drawing=None, paths=range(len(x0)))
    with quietly(), np.errstate(all="ignore"):
        try:
            values = simulate(ready(trial, request.execution.backend), "trial paths", "").values[:, -1]
        except ValueError:  # too many firings
            return np.full(len(causes), np.inf)
        means = values.reshape(len(points), _TRIAL_PATHS, -1).mean(axis=1)
        return np.nan_to_num(abs(means[1:] - means[0]).max(axis=1), nan=np.inf, posinf=np.inf)
