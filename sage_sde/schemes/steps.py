"""
One step function for each family of methods; see :mod:`.contract`.

In the formulas, ``f[j]`` and ``G[j]`` are the drift and the diffusion at stage j. Terms with a zero
coefficient are skipped.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from ..codegen.arithmetic import Lazy
from ..codegen.graph import Value
from .contract import Clock, Coefficients, Entries, FormedCoefficients, Increments, Vector
from .sums import Terms, carried, driven, driven_jointly, mix, stage_at, updated

#: A tableau's coefficients as attributes: vectors ``a``, ``b1``, ``c0``, ... and matrices ``A0``, ``B0``, ...
Table = Any


class _Drifts(list[Vector]):
    """The drift at each stage so far. A stage with an entry on the diagonal of A0 is solved for."""

    def __init__(self, table: Table, system: Any, clock: Clock, x: Vector) -> None:
        self._table, self._system, self._clock, self._x, self._guess = table, system, clock, x, x

    def add(self, terms: Callable[[int, int], Terms]) -> None:
        """Append the next drift, given the terms of each stage and state without the stage's own."""
        i, h = len(self), self._clock.h
        t, own = self._clock.t + self._table.c0[i] * h, self._table.A0[i][i]
        known = stage_at(self._x, partial(terms, i))
        if not own:
            self.append(self._system.drift(t, known))
            return
        base = [known[r] for r in range(len(self._system.rows))]
        self._guess, drift = self._system.solved(t, own * h, base, self._guess)
        self.append(drift)


def by_column(system: Coefficients, t: Value, x: Vector, terms: Callable[[int, int], Terms]) -> Entries:
    """Return G with column k evaluated at a stage of its own, x + terms(k, .)."""
    columns = (system.column(k, t, stage_at(x, partial(terms, k))) for k in range(system.m))
    return {place: entry for column in columns for place, entry in column.items()}


def _without_areas(noise: Increments, root: Value) -> tuple[Vector, Vector] | None:
    """Return a and b such that I^{lk}/root is a[k] b[l] for l != k, if there are such."""
    return None if noise.area is not None else (Lazy(lambda k: noise.dW[k] * (1 / (2 * root))), noise.dW)


def euler(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """x + h f + G dW."""
    f, G = system.drift(clock.t, x), system.diffusion(clock.t, x)
    return updated(x, len(f), lambda r: [(clock.h, f[r]), *((noise.dW[k], G[r, k]) for k in system.rows[r])])


def milstein(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Euler's step plus the sum of (DG_k) G_l I^{lk}."""
    return with_milstein_terms(euler(table, system, clock, x, noise), system, clock, x, noise)


def with_milstein_terms(
    result: list[Value], system: Coefficients, clock: Clock, x: Vector, noise: Increments
) -> list[Value]:
    """Add the sum of (DG_k) G_l I^{lk} to ``result``."""
    for (r, l, k), coefficient in system.noise_derivatives(clock.t, x).items():
        result[r] = result[r] + coefficient * noise.double(l, k)
    return result


def of_form(table: Table, system: FormedCoefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """The step of a method that is read off the model; see :mod:`.langevin` and :mod:`.square_roots`."""
    return system.form.step(system, clock, x, noise)


def additive(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Family SRA: strong order 1.5 for a diffusion that depends on time alone."""
    t, h, rows = clock.t, clock.h, system.rows
    mean = Lazy(lambda k: noise.I10[k] * (1 / h))
    G = [system.diffusion(t + c * h, x) for c in table.c1]
    f = _Drifts(table, system, clock, x)

    def stage(i: int, r: int) -> Terms:
        kick = driven(table.BW[i], G, r, rows[r], noise.dW) if hasattr(table, "BW") else []
        return mix(table.A0[i], f, r, h) + driven(table.B0[i], G, r, rows[r], mean) + kick

    def update(r: int) -> Terms:
        random = driven(table.b1, G, r, rows[r], noise.dW) + driven(table.b2, G, r, rows[r], mean)
        return mix(table.a, f, r, h) + random

    for _ in table.c0:
        f.add(stage)
    return updated(x, len(rows), update)


def scalar(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Family SRI: strong order 1.5 where each state feels one noise, shared by all or all its own."""
    t, h, root, rows = clock.t, clock.h, clock.root, system.rows
    mean = Lazy(lambda k: noise.I10[k] * (1 / h))
    double = Lazy(lambda k: noise.double(k, k) * (1 / root))
    triple = Lazy(lambda k: noise.triple(k) * (1 / h))
    f = _Drifts(table, system, clock, x)
    G: list[Entries] = []

    def drift_stage(i: int, r: int) -> Terms:
        return mix(table.A0[i], f, r, h) + driven(table.B0[i], G, r, rows[r], mean)

    def diffusion_stage(i: int, r: int) -> Terms:
        return mix(table.A1[i], f, r, h) + [term for k in rows[r] for term in mix(table.B1[i], G, (r, k), root)]

    def update(r: int) -> Terms:
        weighted = ((table.b1, noise.dW), (table.b2, double), (table.b3, mean), (table.b4, triple))
        return mix(table.a, f, r, h) + [term for b, by in weighted for term in driven(b, G, r, rows[r], by)]

    for i, c1 in enumerate(table.c1):
        f.add(drift_stage)
        G.append(system.diffusion(t + c1 * h, stage_at(x, partial(diffusion_stage, i))))
    return updated(x, len(rows), update)


def general(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Family SRIm: strong order 1 for any noise, with a stage for each column of G."""
    t, h, root, rows = clock.t, clock.h, clock.root, system.rows
    into = Lazy(lambda k: Lazy(lambda l: noise.double(l, k) * (1 / root)))
    f = _Drifts(table, system, clock, x)
    G: list[Entries] = []
    into_column = carried(G, rows, into, with_own=True, rank_one=_without_areas(noise, root))

    def drift_stage(i: int, r: int) -> Terms:
        return mix(table.A0[i], f, r, h) + driven(table.B0[i], G, r, rows[r], noise.dW)

    def diffusion_stage(i: int, k: int, r: int) -> Terms:
        return mix(table.A1[i], f, r, h) + into_column(table.B1[i], k, r)

    def update(r: int) -> Terms:
        random = driven(table.b1, G, r, rows[r], noise.dW)
        return mix(table.a, f, r, h) + random + driven(table.b2, G, r, rows[r], Lazy(lambda k: root))

    for i, c1 in enumerate(table.c1):
        f.add(drift_stage)
        G.append(by_column(system, t + c1 * h, x, partial(diffusion_stage, i)))
    return updated(x, len(rows), update)


def general_at_roots(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """
    Family SRIm where G is not Lipschitz: its stages of the drift, and Milstein's terms by central differences.

    The usual stages move by I^{kk}, which is skewed, so near a root their difference has a mean: a false drift that no
    step size cures. Here I^{kk} is only a factor, and the other integrals are symmetric, so the noise has mean 0.
    """
    t, h, root, rows = clock.t, clock.h, clock.root, system.rows
    into = Lazy(lambda k: Lazy(lambda l: noise.double(l, k) * (1 / root)))
    G = system.diffusion(t, x)
    f = _Drifts(table, system, clock, x)
    into_column = carried([G], rows, into, with_own=False, rank_one=_without_areas(noise, root))

    def drift_stage(i: int, r: int) -> Terms:
        return mix(table.A0[i], f, r, h) + driven([sum(table.B0[i])], [G], r, rows[r], noise.dW)

    def own_stage(sign: int, k: int, r: int) -> Terms:
        return mix([sign], [G], (r, k), root) if k in rows[r] else []

    def cross_stage(sign: int, k: int, r: int) -> Terms:
        return into_column([sign], k, r)

    for _ in table.c0:
        f.add(drift_stage)
    stages = [by_column(system, t, x, partial(stage, sign)) for stage in (own_stage, cross_stage) for sign in (1, -1)]
    weights = [1, 0, 0, 0, 0], [0, 0.5, -0.5, 0, 0], [0, 0, 0, 0.5, -0.5]
    by = noise.dW, Lazy(lambda k: into[k][k]), Lazy(lambda k: root)
    random = driven_jointly(weights, [G, *stages], rows, by)
    return updated(x, len(rows), lambda r: mix(table.a, f, r, h) + random(r))


def weak(table: Table, system: Coefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Family RI: weak order 2 for any noise."""
    t, h, root, rows = clock.t, clock.h, clock.root, system.rows
    out_of = Lazy(lambda k: Lazy(lambda l: noise.double(k, l) * (1 / root)))
    f = _Drifts(table, system, clock, x)
    G: list[Entries] = []
    into_column = carried(G, rows, out_of, with_own=False)

    def drift_stage(i: int, r: int) -> Terms:
        return mix(table.A0[i], f, r, h) + driven(table.B0[i], G, r, rows[r], noise.dW)

    def own_stage(i: int, k: int, r: int) -> Terms:
        return mix(table.A1[i], f, r, h) + (mix(table.B1[i], G, (r, k), root) if k in rows[r] else [])

    def cross_stage(i: int, k: int, r: int) -> Terms:
        return mix(table.A2[i], f, r, h) + into_column(table.B2[i], k, r)

    for i, c1 in enumerate(table.c1):
        f.add(drift_stage)
        G.append(by_column(system, t + c1 * h, x, partial(own_stage, i)))
    # B2 may have entries above its diagonal, so these stages wait for all of G.
    cross = [by_column(system, t + c2 * h, x, partial(cross_stage, i)) for i, c2 in enumerate(table.c2)]
    unused = [0] * len(G)
    weights = [*unused, *table.b4], [*table.b1, *table.b3], [*table.b2, *unused]
    by = Lazy(lambda k: root), noise.dW, Lazy(lambda k: out_of[k][k])
    random = driven_jointly(weights, G + cross, rows, by)
    return updated(x, len(rows), lambda r: mix(table.a, f, r, h) + random(r))
