"""Weighted sums over shifted copies of a path, which stand for a derivative or measure the error of one."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import product
from typing import NamedTuple

#: The names that are shifted, in alphabetical order, each with its offset. None is 0.
Shift = tuple[tuple[str, float], ...]

#: The names by which a derivative is taken.
Names = tuple[str, ...]

#: A weight for each copy of a path and each derivative along it.
Stencil = Mapping[tuple[Shift, Names], float]

#: Weights by multiple of the width, for first and second derivatives with an error of the order 2.
_CENTRAL = {1: {-1: -0.5, 1: 0.5}, 2: {-1: 1.0, 0: -2.0, 1: 1.0}}
_ONE_SIDED = {1: {0: -1.5, 1: 2.0, 2: -0.5}, 2: {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0}}

#: A central difference is blind to what is even, such as a kink or a narrow peak at the centre. This is not.
_EVEN = {-2: 1 / 12, -1: -4 / 12, 0: 6 / 12, 1: -4 / 12, 2: 1 / 12}


class Difference(NamedTuple):
    """
    A difference of an ``order`` in one name. ``side`` is 0 if it is central, and else where it reaches.

    It is taken at the offset ``centre``, which is 0 but beside a kink or a jump of the mean.
    """

    name: str
    order: int
    width: float
    side: int = 0
    centre: float = 0.0

    def weights(self, stretch: float) -> dict[float, float]:
        """Return the weights by offset, at a multiple of the width."""
        step, table = stretch * self.width * (self.side or 1), _ONE_SIDED if self.side else _CENTRAL
        return {self.centre + n * step: weight / step**self.order for n, weight in table[self.order].items()}


class Estimator(NamedTuple):
    """The ``differences`` of the derivative by the names ``along`` each path. ``cause`` says why any are needed."""

    along: Names
    differences: tuple[Difference, ...] = ()
    cause: str = ""

    @property
    def value(self) -> Stencil:
        """The estimate. Two widths are extrapolated to none (Richardson), which leaves an error of higher order."""
        return self._blend(4 / 3, -1 / 3) if self.differences else {((), self.along): 1.0}

    @property
    def checks(self) -> list[Stencil]:
        """What the extrapolation took off, which exceeds what it leaves; and perhaps a measure of a kink."""
        if not self.differences:
            return []
        (name, order, width, side, _), *others = self.differences
        even = {(_shift({name: n * width}), self.along): weight / width for n, weight in _EVEN.items()}
        return [self._blend(1 / 3, -1 / 3), *([] if others or side or order > 1 else [even])]

    @property
    def shifts(self) -> list[Shift]:
        """The copies that it needs, the path itself first."""
        return list(dict.fromkeys([(), *(shift for shift, _ in self.value)]))

    @property
    def origin(self) -> Shift:
        """The copy at which the derivative is taken."""
        return _shift({each.name: each.centre for each in self.differences})

    def scaled(self, factor: float) -> Estimator:
        """Return it with all widths multiplied."""
        return self._replace(differences=tuple(each._replace(width=each.width * factor) for each in self.differences))

    def on_sides(self, sides: Iterable[int]) -> Estimator:
        """Return it with a side for each difference."""
        return self._replace(differences=tuple(each._replace(side=s) for each, s in zip(self.differences, sides)))

    def corners(self, stretch: float) -> dict[Shift, float]:
        """Return the weights of the plain differences, at a multiple of their widths."""
        names = [each.name for each in self.differences]
        found = (zip(*corner) for corner in product(*(each.weights(stretch).items() for each in self.differences)))
        return {_shift(dict(zip(names, offsets))): math.prod(weights) for offsets, weights in found}

    def _blend(self, near: float, far: float) -> Stencil:
        stencil: dict[tuple[Shift, Names], float] = defaultdict(float)
        for stretch, share in ((1, near), (2, far)):
            for shift, weight in self.corners(stretch).items():
                stencil[shift, self.along] += share * weight
        return dict(stencil)


def _shift(offsets: Mapping[str, float]) -> Shift:
    return tuple(sorted((name, offset) for name, offset in offsets.items() if offset))
