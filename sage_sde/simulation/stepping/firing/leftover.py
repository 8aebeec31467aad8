"""The noise of a step that is yet to be used. Cutting it keeps the path's Wiener process at the points of the grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from ....codegen.arithmetic import Lazy, at_least, at_most, ratio, sqrt, top_bit, where
from ....codegen.graph import Value
from ....noise.keyed import normal, subkey
from ....noise.samplers import joined
from ....noise.splitting import split
from ....schemes.contract import Increments, Vector


def normals_of(key: Value, sign: float) -> Vector:
    """Return any number of standard normal variables."""
    return Lazy(lambda n: sign * normal(subkey(key, n)))


def cut(whole: Increments, share: Value, normals: Vector) -> tuple[Increments, Increments]:
    """Return the noise of the first ``share`` of a time, and of the rest. I10 is cut too, if there is one."""
    if whole.I10 is not None:
        return split(whole, share, normals)
    spread = sqrt(share * (1.0 - share) * whole.h)
    first = Lazy(lambda k: share * whole.dW[k] + spread * normals[2 * k])
    return Increments(share * whole.h, first), Increments(
        (1.0 - share) * whole.h, Lazy(lambda k: whole.dW[k] - first[k])
    )


def glued(first: Increments, second: Increments) -> Increments:
    """Return the noise of two times in a row."""
    both = joined(first, second)
    return both._replace(I10=None) if first.I10 is None else both


def pushed(noise: Increments, by: dict[int, Value]) -> Increments:
    """Return the noise with some increments raised, evenly over its time."""
    dW = Lazy(lambda k: noise.dW[k] + by.get(k, 0.0))
    I10 = None if noise.I10 is None else Lazy(lambda k: noise.I10[k] + noise.h * 0.5 * by.get(k, 0.0))
    return noise._replace(dW=dW, I10=I10)


def with_area(part: Increments, whole: Increments, key: Value, is_whole: Value = False) -> Increments:
    """
    Return a part of a step with areas of the right mean and size, which are all that weak orders ask for.

    No law splits an area. But few steps are cut, so that costs no strong order.
    """
    if whole.area is None:
        return part
    factor = where(is_whole, 1.0, where(top_bit(key), -1.0, 1.0) * part.h / whole.h)
    return part._replace(area=Lazy(lambda pair: factor * whole.area[pair]))


class Leftover(NamedTuple):
    """
    The noise from now on, in pieces that end at ``ends``.

    There is one piece, but for the coarse path of a multilevel pair: it must meet the fine one's noise at a jump too.
    """

    pieces: Sequence[Increments]
    ends: Sequence[Value]

    def flat(self, m: int) -> list[Value]:
        """Return the numbers that a loop carries."""
        return [vector[k] for piece in self.pieces for vector in piece[1:3] if vector is not None for k in range(m)]

    def at(self, now: Value, values: Sequence[Value]) -> Leftover:
        """Return the noise from ``now`` on, given those numbers."""
        size, pieces = len(values) // len(self.pieces), []
        for n, (start, end) in enumerate(zip([now, *self.ends], self.ends)):
            own, h = values[n * size : (n + 1) * size], at_least(end - at_least(start, now), 0.0)
            has_I10 = self.pieces[0].I10 is not None
            pieces.append(Increments(h, own[: size // 2], own[size // 2 :]) if has_I10 else Increments(h, own))
        return self._replace(pieces=pieces)

    def until(self, time: Value, normals: Vector) -> tuple[Increments, Leftover]:
        """Return the noise up to a time, and what is left then. At most one piece is cut."""
        shares = (1.0 - at_most(at_least(ratio(end - time, piece.h), 0.0), 1.0) for piece, end in zip(*self))
        firsts, rests = zip(*(cut(piece, share, normals) for piece, share in zip(self.pieces, shares)))
        return reduce(glued, firsts), self._replace(pieces=rests)

    def whole(self) -> Increments:
        """Return the noise up to the end of the step."""
        return reduce(glued, self.pieces)
