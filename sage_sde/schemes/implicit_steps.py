"""The step functions of the implicit methods that are not tableaux; see :mod:`.contract`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..codegen.arithmetic import Lazy
from ..codegen.graph import Value
from .contract import Clock, ImplicitCoefficients, Increments, Vector
from .steps import Table, by_column, with_milstein_terms
from .sums import Terms, driven, driven_jointly, mix, updated


def _kicked(system: ImplicitCoefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """Return x + G dW."""
    G, rows = system.diffusion(clock.t, x), system.rows
    return updated(x, len(rows), lambda r: [(noise.dW[k], G[r, k]) for k in rows[r]])


def euler(table: Table, system: ImplicitCoefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """x' = x + h f(x') + G(x) dW."""
    return system.solved(clock.t + clock.h, clock.h, _kicked(system, clock, x, noise), x)[0]


def milstein(table: Table, system: ImplicitCoefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """The implicit Euler step, with Milstein's terms at x."""
    base = with_milstein_terms(_kicked(system, clock, x, noise), system, clock, x, noise)
    return system.solved(clock.t + clock.h, clock.h, base, x)[0]


def trapezoid(table: Table, system: ImplicitCoefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
    """x' = x + h (f(x) + f(x'))/2 + N, where N is the noise of a step from the middle of the drift's way."""
    half, middle = clock.h / 2, clock.t + clock.h / 2
    f = system.drift(clock.t, x)
    random = _pure_noise(system, middle, system.predicted(middle, half, x), clock.root, noise)
    return system.solved(clock.t + clock.h, half, updated(x, len(f), lambda r: [(half, f[r]), *random(r)]), x)[0]


def _pure_noise(
    system: ImplicitCoefficients, t: Value, x: Vector, root: Value, noise: Increments
) -> Callable[[int], Terms]:
    """
    Return, by row, the change in a step without drift, to strong order 1 and weak order 2.

    Column k is read to both sides along itself, where the other noises take the state, and to both sides along the
    areas. Each term has the mean 0 by symmetry or independence, so a root in G adds no false drift.
    """
    G, rows = system.diffusion(t, x), system.rows
    turn = Lazy(lambda k: Lazy(lambda l: (noise.area[l, k] if l < k else -1 * noise.area[k, l]) * (1 / root)))

    def along_itself(sign: int, k: int, r: int) -> Terms:
        return mix([sign], [G], (r, k), root) if k in rows[r] else []

    def along_others(sign: int, by: Callable[[int], Vector], k: int, r: int) -> Terms:
        return driven([sign], [G], r, [l for l in rows[r] if l != k], by(k))

    moves = [partial(along_itself, 1), partial(along_itself, -1), partial(along_others, 1, lambda k: noise.dW)]
    if noise.area is not None:
        moves += [partial(along_others, sign, turn.__getitem__) for sign in (1, -1)]
    weights = [0, 0.25, 0.25, 0.5, 0, 0], [0, 0.5, -0.5, 0, 0, 0], [0, 0, 0, 0, 0.5, -0.5]
    by = noise.dW, Lazy(lambda k: noise.double(k, k) * (1 / root)), Lazy(lambda k: root)
    return driven_jointly(weights, [G, *(by_column(system, t, x, move) for move in moves)], rows, by)
