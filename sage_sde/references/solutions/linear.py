"""Solve linear equations by variation of constants."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import sympy as sp

from ..algebra.conversion import Term
from ..algebra.exponential import exponential
from ..algebra.rearranging import ROUGH, collected, denominators, factored, in_lowest_terms, is_zero, terms_in, without
from .drivers import Drivers


class Affine(NamedTuple):
    """The map from x to ``matrix * x + offset``."""

    matrix: Any
    offset: Any


def as_affine(entries: Sequence[Term], state: Sequence[Term]) -> Affine | None:
    """Return ``entries`` as an affine function of the state, if they are one."""
    if any(call.has(*state) for entry in entries for call in entry.atoms(*ROUGH)):
        return None
    slopes = [without(entry.diff(x), state) for entry in entries for x in state]
    if None in slopes:
        return None
    matrix = sp.Matrix(len(entries), len(state), slopes)
    offsets = [without(rest, state) for rest in sp.Matrix(entries) - matrix * sp.Matrix(state)]
    return None if None in offsets else Affine(matrix, sp.Matrix(offsets))


def solve_linear(drift: Affine, noises: Sequence[Affine], x0: Sequence[Term], drivers: Drivers) -> list[Term]:
    """Solve the Ito equation with this drift and these columns of G."""
    centre = _invariant_centre(drift, noises, drivers.time) if len(x0) == 1 else 0
    if centre != 0 and not sp.S(centre).has(*drivers.moving[1:]):
        unforced, *centred = (Affine(part.matrix, sp.zeros(1, 1)) for part in (drift, *noises))
        return [centre + solve_linear(unforced, centred, [x0[0] - drivers.at_start(centre)], drivers)[0]]
    flow = _Flow(drift.matrix, [noise.matrix for noise in noises], drivers)
    forcing = drift.offset - sum((n.matrix * n.offset for n in noises), sp.zeros(len(x0), 1))
    solution = flow.from_start() * sp.Matrix(x0) + flow.convolve(forcing, None)
    for k, noise in enumerate(noises):
        solution += flow.convolve(noise.offset, k)
    sums = [collected(entry, drivers.moving) if entry.is_Add else entry for entry in solution]
    return [in_lowest_terms(entry, drivers.time, drivers.moving) for entry in sums]


def _invariant_centre(drift: Affine, noises: Sequence[Affine], t: Term) -> Term:
    """Return a solution that no noise moves, if there is one; else 0. The distance to it needs no integral."""
    pairs = [(noise.matrix[0], noise.offset[0]) for noise in noises]
    centre = next((factored(-offset / slope) for slope, offset in pairs if slope != 0), sp.S.Zero)
    gaps = [offset + slope * centre for slope, offset in pairs]
    gaps.append(drift.offset[0] + drift.matrix[0] * centre - centre.diff(t))
    is_smooth = not centre.has(*ROUGH) and not any(pole.has(t) for pole in denominators([centre]))
    return centre if is_smooth and all(map(is_zero, gaps)) else 0


class _Flow:
    """The fundamental matrix: the product of exp(M clock) over commuting constant matrices M."""

    def __init__(self, drift: Any, noises: Sequence[Any], drivers: Drivers) -> None:
        self._drivers, self._size = drivers, drift.rows
        stratonovich = drift - sum((noise * noise for noise in noises), sp.zeros(drift.rows)) / 2
        parts = [
            (matrix, drivers.integrate(speed, noise))
            for noise, whole in [(None, stratonovich), *enumerate(noises)]
            for speed, matrix in _constant_parts(whole, drivers.moving).items()
        ]
        parts = _independent(parts) if drift.rows > 1 else parts
        if not all(all(map(is_zero, a * b - b * a)) for (a, _), (b, _) in combinations(parts, 2)):
            raise NotImplementedError("the equation is linear, but its matrices do not commute")
        self._clocks = {sp.Dummy(real=True): clock for _, clock in parts}
        self._matrix = sp.eye(drift.rows)
        for (matrix, _), clock in zip(parts, self._clocks):
            self._matrix *= exponential(matrix, clock, drivers.region)

    def from_start(self) -> Any:
        """Return the matrix that carries the initial value forward."""
        return self._matrix.xreplace(self._clocks).applyfunc(lambda e: sp.powsimp(e, combine="exp"))

    def convolve(self, forcing: Any, noise: int | None) -> Any:
        """Integrate ``forcing`` at each earlier time, carried forward to the present."""
        drivers = self._drivers
        # The flow between two times, not a product with an inverse, in which fast modes would drown slow ones.
        now = {symbol: sp.Dummy(real=True) for symbol in drivers.moving}
        back = {dummy: symbol for symbol, dummy in now.items()}
        elapsed = {name: clock.xreplace(now) - clock for name, clock in self._clocks.items()}
        result = sp.zeros(self._size, 1)
        for i, entry in enumerate(self._matrix.xreplace(elapsed) * forcing):
            for inner, outer in terms_in(in_lowest_terms(entry, drivers.time, now), now).items():
                result[i] += outer.xreplace(back) * drivers.integrate(inner, noise)
        return result


def _independent(parts: list[tuple[Any, Term]]) -> list[tuple[Any, Term]]:
    """Return the same sum of matrices times clocks, with as few matrices as span them all."""
    if len(parts) < 2:
        return parts
    shares, pivots = sp.Matrix([list(matrix) for matrix, _ in parts]).T.rref(iszerofunc=is_zero, simplify=factored)
    if shares.free_symbols:  # a share could divide by a parameter that is zero
        return parts
    return [(parts[k][0], shares[row, :].dot([clock for _, clock in parts])) for row, k in enumerate(pivots)]


def _constant_parts(matrix: Any, moving: Sequence[Term]) -> dict[Term, Any]:
    """Write ``matrix`` as a sum of functions of the time and the noise, each times a constant matrix."""
    parts: dict[Term, Any] = {}
    for place, entry in matrix.todok().items():
        for speed, coefficient in terms_in(entry, moving).items():
            parts.setdefault(speed, sp.zeros(matrix.rows))[place] = factored(sp.expand(coefficient))
    return parts
