"""
One row of the Gaussian filter as a compiled scan, with or without derivatives in one direction of the parameters.

A row holds the time, the gap before it, whether it starts a series, the readings, and whether each event fires. Each
bank holds its values and then their derivatives. The bank ``p`` has the parameters, followed
by the packed belief of the stationary states, and by the slack of each column.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from ...codegen.arithmetic import at_least, at_most, isfinite, total, where
from ...codegen.graph import Graph, Value
from ...codegen.loops import repeat
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...codegen.scan import Scan
from ...codegen.tangents import Dual, tangents
from . import linear
from .beliefs import Belief, packed_size, pairs, with_jacobian
from .closure import Dynamics, next_length, trial_step
from .updates import Channel, updated

#: The most steps in one gap, and the least share of it that a step takes: if the drift is smooth, and if it jumps.
_MAX_STEPS, _LEAST_SHARE, _LEAST_IF_ROUGH = 50_000, 1e-8, 1 / 256


class Design(NamedTuple):
    """
    All that a filter is compiled from. ``start`` gives the packed belief at the start of a series.

    The states in ``flat`` start flat instead, and those in ``settled`` from the stationary law of ``settling``.
    Each of ``kicks`` is an event that is affine in the state: it gives the packed belief after it, from a known ``x``.
    """

    dynamics: Dynamics
    channels: tuple[Channel, ...]
    parameters: int
    start: Program
    flat: tuple[int, ...] = ()
    settled: tuple[int, ...] = ()
    settling: Dynamics | None = None
    kicks: tuple[Program, ...] = ()

    @property
    def has_formula(self) -> bool:
        """Whether its transitions are known in closed form."""
        return self.dynamics.is_linear and self.dynamics.is_autonomous

    @property
    def size(self) -> int:
        """The length of a packed belief."""
        return packed_size(self.dynamics.d, len(self.flat))


@lru_cache(maxsize=32)
def compiled(design: Design, has_slopes: bool) -> Scan:
    """
    Return the scan. Its results are the log density and its derivative; or else the log density, the residuals, and
    the mean and the variance of each state, which is infinite while it is flat.
    """
    graph, d = Graph(), design.dynamics.d

    def bank(name: str, count: int, rank: int) -> list[Dual]:
        inputs = graph.inputs(name, 2 * count, rank=rank)
        return _duals(inputs if has_slopes else inputs[:count], count)

    p = bank("p", design.parameters + packed_size(len(design.settled), 0) + len(design.channels), 0)
    belief, row = (
        bank("carried", design.size, 2),
        graph.inputs("row", 3 + len(design.channels) + len(design.kicks), rank=1),
    )
    if design.has_formula:
        transition = bank("shared", d * d + packed_size(d, 0), 1)
        belief = _carried_out(lambda z, a: linear.moved(Belief.unpacked(z, d), a).packed(), belief, transition)
    else:
        belief = _integrated(design.dynamics, belief, row[0], row[1], p, has_slopes)
    results = _carried_out(lambda *banks: _read_row(design, *banks), belief, list(map(Dual, row)), p)
    carried, shown = _flat(results[: design.size], has_slopes), results[design.size :]
    return Scan(Program.of([*carried, *_flat(shown[:1] if has_slopes else shown, has_slopes)]), len(carried))


def _duals(values: Sequence[Value], count: int) -> list[Dual]:
    return [Dual(values[n], {0: values[count + n]} if len(values) > count else {}) for n in range(count)]


def _flat(duals: Sequence[Dual], has_slopes: bool) -> list[Value]:
    return [*(dual.value for dual in duals), *(dual.slopes.get(0, 0.0) for dual in duals if has_slopes)]


def _carried_out(function: Callable[..., list[Value]], *arguments: Sequence[Dual]) -> list[Dual]:
    """Apply a function of lists of values to lists of duals."""
    graph = Graph()
    program = Program.of(function(*(graph.inputs(str(n), len(own), rank=1) for n, own in enumerate(arguments))))
    return tangents(program, lambda bank, index: arguments[int(bank)][index])


def _integrated(
    dynamics: Dynamics, belief: list[Dual], end: Value, gap: Value, p: list[Dual], has_slopes: bool
) -> list[Dual]:
    """The derivatives go along the steps that the values choose."""
    least = gap * (_LEAST_IF_ROUGH if dynamics.is_rough else _LEAST_SHARE)

    def advance(values: list[Value]) -> tuple[Value, list[Value]]:
        left, h, *old = values
        h = at_most(at_least(h, least), left)
        *duals, error = _carried_out(
            lambda clock, z, q: trial_step(dynamics, clock[0], clock[1], z, q),
            [Dual(end - left), Dual(h)],
            _duals(old, len(belief)),
            p,
        )
        is_taken = (error.value <= 1.0) | (h <= least)
        new = [where(is_taken, a, b) for a, b in zip(_flat(duals, has_slopes), old)]
        left = where(is_taken, left - h, left)
        return (left > 0.0) & isfinite(total(new[: len(belief)])), [left, next_length(h, error.value), *new]

    is_lost, (_, _, *new) = repeat(advance, [gap, gap, *_flat(belief, has_slopes)], limit=_MAX_STEPS, needed=gap > 0.0)
    return _duals([where(is_lost, math.nan, value) for value in new], len(belief))


def _read_row(design: Design, moved: list[Value], row: list[Value], p: list[Value]) -> list[Value]:
    (t, _, is_first, *readings), d = row, design.dynamics.d
    first = _first_belief(design, t, p).packed()
    belief = Belief.unpacked([where(is_first > 0.0, a, b) for a, b in zip(first, moved, strict=True)], d)
    for kick, fires in zip(design.kicks, readings[len(design.channels) :]):
        after, jacobian = with_jacobian(kick, t, belief.mean, p)
        centred = belief._replace(mean=[0.0] * d)
        kicked = linear.moved(centred, [*(entry for own in jacobian[:d] for entry in own), *after]).packed()
        belief = Belief.unpacked([where(fires > 0.0, a, b) for a, b in zip(kicked, belief.packed())], d)
    terms, residuals = [], []
    for channel, y, slack in zip(design.channels, readings, p[len(p) - len(design.channels) :]):
        belief, term, residual = updated(channel, belief, t, y, p, slack)
        terms.append(term)
        residuals.append(residual)
    belief = belief._replace(mean=design.dynamics.inside(belief.mean, p))
    is_flat = [total(abs(vector[i]) for vector in belief.flat) > 0.0 for i in range(d)]
    variances = [where(is_flat[i], math.inf, belief.covariance[i][i]) for i in range(d)]
    return [*belief.packed(), total(terms), *residuals, *belief.mean, *variances]


def _first_belief(design: Design, t: Value, p: list[Value]) -> Belief:
    d, places = design.dynamics.d, design.settled
    mean, covariance, _ = Belief.unpacked(evaluate(design.start, t=[t], p=p), d)
    if places:
        settled = Belief.unpacked(p[design.parameters : len(p) - len(design.channels)], len(places))
        for i, j in pairs(len(places)):
            mean[places[i]] = settled.mean[i]
            covariance[places[i]][places[j]] = covariance[places[j]][places[i]] = settled.covariance[i][j]
    return Belief(mean, covariance, [[float(i == r) for i in range(d)] for r in design.flat])
