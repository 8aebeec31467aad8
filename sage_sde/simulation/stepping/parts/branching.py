"""
The end of a step of Feller's branching diffusion, as a rising function of the step's own normal variable.

In the right units, a population of some ``size`` dies out with the chance exp(-size), and its new size has the mean
``size`` and the variance 2 ``size``. Here it dies if the normal variable is below the threshold that has this chance.
Else its new size is a quadratic in the excess, fitted to those two moments. The third is then right to 0.4%.

No other random number is used. So paths that share their noise mostly share their fate, which keeps the differences of
a multilevel sum small, and quasi-random points spread the deaths evenly.
"""

from __future__ import annotations

import math

from ....codegen.arithmetic import at_least, at_most, sqrt, where
from ....codegen.graph import Value, apply
from ....noise.keyed import normal_above

#: A smaller population dies out all but surely, and the moments of the excess would lose their digits.
_LEAST_SIZE = 1e-10


def size_after(size: Value, normal: Value) -> Value:
    """Return the new size, which is 0 after a death. It is NaN if the chance of a death underflows."""
    size = at_least(size, _LEAST_SIZE)
    death = apply("exp", -size)
    survival = where(size < 1e-5, size * (1 - size / 2), 1 - death)
    depth = normal_above(at_most(death, survival))
    threshold = where(death < survival, -depth, depth)
    moments = _moments_of_excess(threshold, survival)
    bend, excess = _bend(size, *moments), at_least(normal - threshold, 0.0)
    return where(death > 1e-300, size * excess * ((1 - bend) / moments[0] + bend / moments[1] * excess), math.nan)


def _moments_of_excess(threshold: Value, chance: Value) -> list[Value]:
    """Return the first four moments of what a normal variable has beyond a threshold, which it passes by ``chance``."""
    moments = [chance, apply("exp", threshold * threshold * -0.5) * (1 / math.sqrt(math.tau)) - threshold * chance]
    for n in range(1, 4):
        moments.append(n * moments[n - 1] - threshold * moments[n])
    return moments[1:]


def _bend(size: Value, first: Value, second: Value, third: Value, fourth: Value) -> Value:
    """Return the share of the mean that the square of the excess must carry, for the right variance."""
    linear, mixed, square = second / (first * first), third / (first * second), fourth / (second * second)
    slope, lack = mixed - linear, 1 + 2 / size - linear
    return lack / (slope + sqrt(slope * slope + (square - 2 * mixed + linear) * lack))
