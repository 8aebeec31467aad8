"""The first terms of a spline at a wall, with numbers or their ranges for coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...codegen.spline_ranges import spline_range
from ...codegen.splines import Spline
from .ranges import bounds_of
from .series import Arithmetic, NoExpansion, Series

#: A value below this share of the data is a zero that was rounded.
_ROUNDING = 1e-14


def spline_series(arithmetic: Arithmetic, spline: Spline, args: Sequence[Series]) -> Series:
    """Return Taylor's series, on the side of a knot from which the one moving argument comes."""
    large, levels, small = zip(*map(arithmetic.split, args))
    moving = [n for n, part in enumerate(small) if part.size is not None] or [0]
    if len(moving) > 1 or any(part.size is not None for part in large):
        raise NoExpansion
    n, ends, numbers = moving[0], list(map(bounds_of, levels)), arithmetic.numbers
    side, span = arithmetic.sign(small[n]), float(np.ptp(spline.points[n])) or 1.0
    beside = [np.nextafter(end, end + side * span) if side else end for end in ends[n]]

    def coefficient(order: int) -> Any:
        derivative = spline
        for _ in range(order):
            derivative = derivative.derivative(n)
        noise = _ROUNDING * abs(spline.values).max() / span ** sum(derivative.orders)
        found = spline_range(derivative, [*ends[:n], (beside[0], beside[1]), *ends[n + 1 :]])
        low, high = (float(end) / math.factorial(order) * bool(abs(end) > noise) for end in found)
        return numbers.between(low, high)  # type: ignore[arg-type]

    return arithmetic.taylor(small[n], coefficient)
