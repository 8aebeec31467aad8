"""The step functions of the implicit methods that are not tableaux; see :mod:`.contract`."""

from __future__ import annotations

from ..codegen.graph import Value
from .contract import Clock, ImplicitCoefficients, Increments, Vector
from .steps import Table, central_noise, with_milstein_terms
from .sums import updated

#: The weights of dW in the noise of the weak method RI6, for the stages of :func:`.steps.central_noise`.
_WEAK_ORDER_TWO = (0, 0.25, 0.25, 0.25, 0.25)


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
    """
    x' = x + h (f(x) + f(x'))/2 + N, where N is the noise of a step from the middle of the drift's way.

    N has the terms of weak order 2. As it takes the true double integrals, it also has strong order 1.
    """
    half, middle = clock.h / 2, clock.t + clock.h / 2
    f = system.drift(clock.t, x)
    centre = system.predicted(middle, half, x)
    random = central_noise(system, middle, centre, clock.root, noise, _WEAK_ORDER_TWO)
    return system.solved(clock.t + clock.h, half, updated(x, len(f), lambda r: [(half, f[r]), *random(r)]), x)[0]
