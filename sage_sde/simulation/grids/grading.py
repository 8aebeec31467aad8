"""Steps that shrink geometrically towards a time. Their number grows only as the logarithm of the shortest."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from .fitting import with_more
from .grid import Grid


def graded(grid: Grid, times: Iterable[float], shortest: float, *, side: int = -1, per_halving: int = 4) -> Grid:
    """
    Return the grid with steps down to ``shortest`` before each of the ``times``; or after them, on the ``side`` 1.

    A mode forgets what happened more than a few of its relaxation times ago. Within that time before the end of such
    steps it is resolved, whatever its rate, so it arrives there with its true law.
    """
    ratio = 0.5 ** (1 / per_halving)
    # This is where the steps grow as long as the grid's own. It is a multiple of none, which would leave a sliver.
    longest, more = min(grid.h / (1 - ratio), 0.9 * grid.span), []
    for time in times:
        least = max(shortest, 2**8 * math.ulp(max(abs(time), abs(grid.start))))
        own = time + side * longest * ratio ** np.arange(
            max(0, math.ceil(per_halving * math.log2(longest / least)) + 1)
        )
        more.append(own[(own > grid.start) & (own < grid.end)])
    return with_more(grid, more) if shortest < grid.h else grid
