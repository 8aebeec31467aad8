"""
Levy areas, by the method of Mrongowius and Roessler (2022).

With V_k and U_k the normalised Fourier coefficients of the Brownian bridge, and H = I10/h - dW/2,

    A = H dW^T - dW H^T + h/(2 pi) sum_k (V_k U_k^T - U_k V_k^T)/k,    H = sqrt(h/2)/pi sum_k V_k/k.

The tails of both sums are replaced by Gaussians of the same variance. H is drawn first, and the V_k are
conditioned on it, so that dW, I10 and A belong to one path.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..codegen.arithmetic import Lazy, sqrt
from ..codegen.graph import Value
from ..schemes.contract import Clock, Vector

_ZETA_2 = math.pi**2 / 6


@dataclass(frozen=True)
class AreaSeries:
    """The series for the areas of ``pairs`` (l, k), l < k, among ``m`` noises."""

    m: int
    pairs: tuple[tuple[int, int], ...]

    @property
    def size(self) -> int:
        """The sums: of V_k/k and U_k/k^2 for each noise, one for each pair, and that of 1/k^2."""
        return 2 * self.m + len(self.pairs) + 1

    @property
    def normals(self) -> int:
        """V_k and U_k."""
        return 2 * self.m

    @property
    def tail_normals(self) -> int:
        """One for each noise, and one for each pair."""
        return self.m + len(self.pairs)

    def terms(self, h: float, span: float) -> int:
        """
        Return the least n for which the error bound h sqrt(m/12)/(pi n) is below h^1.5.

        The errors of the steps then add up to h over a unit of time. A shorter ``span`` has fewer steps, which
        may err more; else a model in nanoseconds would take a million terms a step.
        """
        return max(1, math.ceil(math.sqrt(self.m * min(span, 1.0) / (12 * h)) / math.pi))

    def add_term(self, sums: Sequence[Value], normals: Sequence[Value], weight: Value) -> list[Value]:
        """Return the sums with the term of this weight added."""
        V = [normals[k] * weight for k in range(self.m)]
        U = [normals[self.m + k] for k in range(self.m)]
        square = weight * weight
        terms = [*V, *(u * square for u in U), *(V[l] * U[k] - V[k] * U[l] for l, k in self.pairs), square]
        return [old + term for old, term in zip(sums, terms)]

    def areas(self, sums: Sequence[Value], tail: Vector, clock: Clock, dW: Vector, H: Vector) -> Vector:
        """Return the area of each pair. Pairs that were not asked for get 0."""
        m, rest = self.m, sqrt(_ZETA_2 - sums[-1])
        scale = math.pi * math.sqrt(2) / clock.root
        shift = [(H[k] * scale - sums[k] - rest * tail[k]) * (1 / _ZETA_2) for k in range(m)]
        areas = Lazy(lambda pair: 0.0)
        for n, (l, k) in enumerate(self.pairs):
            conditioned = sums[2 * m + n] + shift[l] * sums[m + k] - shift[k] * sums[m + l]
            series = conditioned + math.sqrt(2) * rest * tail[m + n]
            areas[l, k] = H[l] * dW[k] - H[k] * dW[l] + clock.h / (2 * math.pi) * series
        return areas
