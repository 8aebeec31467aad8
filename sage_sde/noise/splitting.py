"""
Cut the noise of a step in two, by the exact law of the Brownian bridge given dW and I10.

With H = I10/h - dW/2, the two parts have independent pairs (dW, H), and together they make up the whole again.
"""

from __future__ import annotations

import math

from ..codegen.arithmetic import Lazy, ratio, sqrt
from ..codegen.graph import Value
from ..schemes.contract import Increments, Vector


def split(whole: Increments, share: Value, normals: Vector) -> tuple[Increments, Increments]:
    """
    Return dW and I10 over the first ``share`` of a step, and over the rest. Either may have the length 0.

    Noise k takes the standard ``normals`` 2k and 2k + 1. Areas have no such law, so the parts have none.
    """
    a, b, h = share, 1.0 - share, whole.h
    norm, spread, per_time = sqrt(a * a * a + b * b * b), sqrt(a * b) * sqrt(h), ratio(1.0, h)
    H = Lazy(lambda k: whole.I10[k] * per_time - whole.dW[k] * 0.5)
    first = Lazy(lambda k: a * whole.dW[k] + 6.0 * a * b * H[k] + spread * norm * normals[2 * k])

    def part(own: Value, other: Value, dW: Vector) -> Increments:
        def time_integral(k: int) -> Value:
            fresh = other / math.sqrt(12) * normals[2 * k + 1] - own * own / 2 * normals[2 * k]
            return own * h * (own * own * H[k] + spread / norm * fresh + dW[k] * 0.5)

        return Increments(own * h, dW, Lazy(time_integral))

    return part(a, b, first), part(b, -a, Lazy(lambda k: whole.dW[k] - first[k]))
