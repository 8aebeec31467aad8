"""Build the increments of a step from random streams."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass

from ..codegen.arithmetic import Lazy, to_bits, top_bit, where
from ..codegen.graph import Value
from ..codegen.strips.vectors import Entrywise
from ..schemes.contract import Clock, Increments, Vector
from .areas import AreaSeries
from .streams import AREA_TAIL, GIVEN, SIGNS, THREE_POINT, TIME_INTEGRAL, WIENER, Draws

_SIGNS_PER_DRAW = 48


@dataclass(frozen=True)
class BrownianSampler:
    """
    Increments of ``m`` Wiener processes, with the areas of ``pairs``.

    ``given`` names those of dW, I10 and I2 that are read from the user's arrays; the rest are drawn.
    """

    m: int
    pairs: tuple[tuple[int, int], ...] = ()
    given: tuple[str, ...] = ()

    def increments(self, draws: Draws, clock: Clock) -> Increments:
        """Return dW, I10 and the areas of one step."""
        h, root, m = clock.h, clock.root, self.m
        dW = draws.take(GIVEN["dW"], m) if "dW" in self.given else _scaled(draws.take(WIENER, m), root)
        if "I10" in self.given:
            I10 = draws.take(GIVEN["I10"], m)
        else:
            z = draws.take(TIME_INTEGRAL, m)
            I10 = Entrywise(lambda w, normal: h / 2 * w + h * root / math.sqrt(12) * normal, dW, z)
        return Increments(h, dW, I10, self._areas(draws, clock, dW, I10) if self.pairs else None)

    def _areas(self, draws: Draws, clock: Clock, dW: Vector, I10: Vector) -> Vector:
        m = self.m
        if "I2" in self.given:
            I2 = draws.take(GIVEN["I2"], m * m)
            return Lazy(lambda pair: (I2[pair[0] * m + pair[1]] - I2[pair[1] * m + pair[0]]) / 2)
        series = AreaSeries(m, self.pairs)
        H = Lazy(lambda k: I10[k] * (1 / clock.h) - dW[k] / 2)
        return series.areas(draws.summed(series), draws.take(AREA_TAIL, series.tail_normals), clock, dW, H)


@dataclass(frozen=True)
class WeakSampler:
    """
    The variables of a weak scheme of order 2.

    Three-point increments put paths on a lattice, which is harmless for the moments of a smooth model but
    can spoil anything else; there they are ``gaussian``, which keeps the order.
    """

    m: int
    gaussian: bool = False

    def increments(self, draws: Draws, clock: Clock) -> Increments:
        """Return stand-ins for dW and the areas of one step."""
        if self.gaussian:
            J = _scaled(draws.take(WIENER, self.m), clock.root)
        else:
            J = Entrywise(lambda u: three_point(u, clock.root), draws.take(THREE_POINT, self.m))
        bits = draws.take(SIGNS, math.ceil((self.m - 1) / _SIGNS_PER_DRAW))
        return weak_increments(clock.h, J, Lazy(lambda k: _sign(bits, k - 1) if k else 1.0))


def three_point(u: Value, root: Value) -> Value:
    """Return -sqrt(3h), 0 or sqrt(3h), with probabilities 1/6, 2/3 and 1/6, given a uniform ``u``."""
    size = math.sqrt(3) * root
    return where(u < 1 / 6, -size, where(u < 5 / 6, 0.0, size))


def weak_increments(h: Value, J: Vector, signs: Vector) -> Increments:
    """
    Return the increments for given stand-ins of dW and fair signs.

    The area of (l, k) takes the product of both signs. With the sign of l alone, as the paper has it,
    areas that share an index are correlated and the order drops to 1 from three noises on.
    """
    return Increments(h, J, area=Lazy(lambda pair: -h / 2 * signs[pair[0]] * signs[pair[1]]))


def _sign(uniforms: Vector, index: int) -> Value:
    draw, bit = divmod(index, _SIGNS_PER_DRAW)
    return where(top_bit(to_bits(uniforms[draw] + 1.0) << (12 + bit)), -1.0, 1.0)


def _scaled(vector: Vector, factor: Value) -> Vector:
    return Entrywise(lambda value: factor * value, vector)


def mirrored(noise: Increments) -> Increments:
    """Return the increments of -W. Areas are even in W."""
    return noise._replace(dW=_scaled(noise.dW, -1.0), I10=_scaled(noise.I10, -1.0))


def joined(first: Increments, second: Increments) -> Increments:
    """Return the noise over two steps in a row."""
    dW = Entrywise(operator.add, first.dW, second.dW)
    I10 = Entrywise(lambda a, b, w: a + b + second.h * w, first.I10, second.I10, first.dW)

    def area(pair: tuple[int, int]) -> Value:
        (l, k), a, b = pair, first.dW, second.dW
        return first.area[pair] + second.area[pair] + (a[l] * b[k] - a[k] * b[l]) / 2

    return Increments(first.h + second.h, dW, I10, None if first.area is None else Lazy(area))
