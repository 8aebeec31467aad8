"""
One step function for each family of methods; see :mod:`.contract`.

In the formulas, ``f[j]`` and ``G[j]`` are the drift and the diffusion at stage j. Terms with a zero
coefficient are skipped.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ..codegen.arithmetic import Lazy, total
from ..codegen.graph import Value
from .contract import Clock, Coefficients, Entries, Increments, Vector

#: A tableau's coefficients as attributes: vectors ``a``, ``b1``, ``c0``, ... and matrices ``A0``, ``B0``, ...
Table = Any


def _mix(weights: Sequence[Any], stages: Sequence[Vector], key: Any, scale: Value = 1) -> list[Value]:
    """Return the terms weights[j] scale stages[j][key]. The first product is the same for every path."""
    return [weight * scale * stage[key] for weight, stage in zip(weights, stages) if weight]


def _times(terms: list[Value], factor: Vector, key: Any) -> list[Value]:
    """Return the sum of ``terms`` times ``factor[key]`` as one term, or no term; noise is read only if used."""
    return [total(terms) * factor[key]] if terms else []


def _driven(weights: Sequence[Any], G: Sequence[Entries], r: int, noises: Sequence[int], by: Vector) -> list[Value]:
    """Return the terms of row r of (sum_j weights[j] G[j]) times the vector ``by``."""
    return [term for k in noises for term in _times(_mix(weights, G, (r, k)), by, k)]


def _moved(x: Vector, terms: Callable[[int], list[Value]]) -> Vector:
    """Return x plus some terms. They are summed first: they are small, so little is lost to rounding."""
    return Lazy(lambda r: x[r] + total(found) if (found := terms(r)) else x[r])


def _finished(system: Coefficients, x: Vector) -> list[Value]:
    return [x[r] for r in range(len(system.rows))]


def _by_column(system: Coefficients, t: Value, x: Vector, terms: Callable[[int, int], list[Value]]) -> Entries:
    """Return G with column k evaluated at a stage of its own, x + terms(k, .)."""
    columns = (system.column(k, t, _moved(x, partial(terms, k))) for k in range(system.m))
    return {place: entry for column in columns for place, entry in column.items()}


def euler(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """x + h f + G dW."""
    f, G = system.drift(clock.t, x), system.diffusion(clock.t, x)
    moved = _moved(x, lambda r: [clock.h * f[r], *(G[r, k] * noise.dW[k] for k in system.rows[r])])
    return _finished(system, moved)


def milstein(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Euler's step plus the sum of (DG_k) G_l I^{lk}."""
    result = euler(table, system, clock, x, noise)
    for (r, l, k), coefficient in system.noise_derivatives(clock.t, x).items():
        result[r] = result[r] + coefficient * noise.double(l, k)
    return result


def additive(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Family SRA: strong order 1.5 for a diffusion that depends on time alone."""
    t, h, rows = clock.t, clock.h, system.rows
    mean = Lazy(lambda k: noise.I10[k] * (1 / h))
    G = [system.diffusion(t + c * h, x) for c in table.c1]
    f: list[Vector] = []

    def stage(i: int, r: int) -> list[Value]:
        return _mix(table.A0[i], f, r, h) + _driven(table.B0[i], G, r, rows[r], mean)

    def update(r: int) -> list[Value]:
        random = _driven(table.b1, G, r, rows[r], noise.dW) + _driven(table.b2, G, r, rows[r], mean)
        return _mix(table.a, f, r, h) + random

    for i, c in enumerate(table.c0):
        f.append(system.drift(t + c * h, _moved(x, partial(stage, i))))
    return _finished(system, _moved(x, update))


def scalar(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Family SRI: strong order 1.5 where each state feels one noise, shared by all or all its own."""
    t, h, root, rows = clock.t, clock.h, clock.root, system.rows
    mean = Lazy(lambda k: noise.I10[k] * (1 / h))
    double = Lazy(lambda k: noise.double(k, k) * (1 / root))
    triple = Lazy(lambda k: noise.triple(k) * (1 / h))
    f: list[Vector] = []
    G: list[Entries] = []

    def drift_stage(i: int, r: int) -> list[Value]:
        return _mix(table.A0[i], f, r, h) + _driven(table.B0[i], G, r, rows[r], mean)

    def diffusion_stage(i: int, r: int) -> list[Value]:
        return _mix(table.A1[i], f, r, h) + [term for k in rows[r] for term in _mix(table.B1[i], G, (r, k), root)]

    def update(r: int) -> list[Value]:
        weighted = ((table.b1, noise.dW), (table.b2, double), (table.b3, mean), (table.b4, triple))
        return _mix(table.a, f, r, h) + [term for b, by in weighted for term in _driven(b, G, r, rows[r], by)]

    for i, (c0, c1) in enumerate(zip(table.c0, table.c1)):
        f.append(system.drift(t + c0 * h, _moved(x, partial(drift_stage, i))))
        G.append(system.diffusion(t + c1 * h, _moved(x, partial(diffusion_stage, i))))
    return _finished(system, _moved(x, update))


def general(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Family SRIm: strong order 1 for any noise, with a stage for each column of G."""
    t, h, root, rows = clock.t, clock.h, clock.root, system.rows
    into = Lazy(lambda k: Lazy(lambda l: noise.double(l, k) * (1 / root)))
    f: list[Vector] = []
    G: list[Entries] = []

    def drift_stage(i: int, r: int) -> list[Value]:
        return _mix(table.A0[i], f, r, h) + _driven(table.B0[i], G, r, rows[r], noise.dW)

    def diffusion_stage(i: int, k: int, r: int) -> list[Value]:
        return _mix(table.A1[i], f, r, h) + _driven(table.B1[i], G, r, rows[r], into[k])

    def update(r: int) -> list[Value]:
        random = _driven(table.b1, G, r, rows[r], noise.dW)
        return _mix(table.a, f, r, h) + random + _driven(table.b2, G, r, rows[r], Lazy(lambda k: root))

    for i, (c0, c1) in enumerate(zip(table.c0, table.c1)):
        f.append(system.drift(t + c0 * h, _moved(x, partial(drift_stage, i))))
        G.append(_by_column(system, t + c1 * h, x, partial(diffusion_stage, i)))
    return _finished(system, _moved(x, update))


def weak(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Family RI: weak order 2 for any noise."""
    t, h, root, rows = clock.t, clock.h, clock.root, system.rows
    out_of = Lazy(lambda k: Lazy(lambda l: noise.double(k, l) * (1 / root)))
    f: list[Vector] = []
    G: list[Entries] = []

    def drift_stage(i: int, r: int) -> list[Value]:
        return _mix(table.A0[i], f, r, h) + _driven(table.B0[i], G, r, rows[r], noise.dW)

    def own_stage(i: int, k: int, r: int) -> list[Value]:
        return _mix(table.A1[i], f, r, h) + (_mix(table.B1[i], G, (r, k), root) if k in rows[r] else [])

    def cross_stage(i: int, k: int, r: int) -> list[Value]:
        return _mix(table.A2[i], f, r, h) + _driven(table.B2[i], G, r, [l for l in rows[r] if l != k], out_of[k])

    for i, (c0, c1) in enumerate(zip(table.c0, table.c1)):
        f.append(system.drift(t + c0 * h, _moved(x, partial(drift_stage, i))))
        G.append(_by_column(system, t + c1 * h, x, partial(own_stage, i)))
    # B2 may have entries above its diagonal, so these stages wait for all of G.
    cross = [_by_column(system, t + c2 * h, x, partial(cross_stage, i)) for i, c2 in enumerate(table.c2)]
    weighted = (
        (table.b1 + table.b3, G + cross, noise.dW),
        (table.b2, G, Lazy(lambda k: out_of[k][k])),
        (table.b4, cross, Lazy(lambda k: root)),
    )

    def update(r: int) -> list[Value]:
        random = [term for b, stages, by in weighted for term in _driven(b, stages, r, rows[r], by)]
        return _mix(table.a, f, r, h) + random

    return _finished(system, _moved(x, update))
