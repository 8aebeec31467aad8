"""
Seeded models with one state, for holding the routes to an answer against each other.

Each is drawn in a variable u and a time of the order of 1, and then moved, mirrored and scaled into x and t.
"""

import random
from typing import Any, NamedTuple

from sage.all import QQ, RR, SR, oo, pi, sin, sqrt

from sage_sde import SDE

x, u = SR.symbol("x"), SR.symbol("u")


class Case(NamedTuple):
    """``unit`` is u in terms of x, which is ``origin`` + ``length`` u. ``duration`` is the unit of time."""

    model: SDE
    start: Any
    unit: Any
    origin: Any
    length: Any
    duration: Any
    ends: tuple
    has_light_tails: bool
    text: str


def _coefficients(draw, shape):
    """Return the ends, a drift and a noise. A half-line starts at 0, and an interval ends at 1."""

    def size(low=2, high=20):
        return QQ(draw.randint(low, high)) / 10

    def signed():
        return draw.choice([-1, 1, 1]) * size()

    a, b, c, s = size(), signed(), size(), size(3, 14)
    drifts = [0, b, b - a * u, b - a * u, b + c * u - a * u**3, b - a * u / (1 + u**2), b * u**2 / (1 + u**2) - a * u]
    noises = [s, s, s * sqrt(1 + u**2) / 2, s / (1 + u**2), s * (1 + u**2 / (1 + u**2))]
    if shape == "line":
        return (-oo, oo), draw.choice(drifts), draw.choice(noises)
    if shape == "circle":
        return (0, 1), b + a * sin(2 * pi * u), s * draw.choice([1, 1 + sin(2 * pi * u) / 2]) / 2
    drifts += [c - a * u, u * (b - a * u), b * u, b * sqrt(u) - a * u, b / (2 * u) - a * u, c / (1 + u) - a * u]
    noises += [s * sqrt(u)] * 3 + [s * u / 2, s * u ** QQ((3, 4)), s * u ** QQ((1, 4)), s * sqrt(u + u**2) / 2]
    if shape == "half-line":
        return (0, oo), draw.choice(drifts), draw.choice([*noises, s * u ** QQ((3, 2)) / 2, s * sqrt(u / (1 + u))])
    drifts += [b * u * (1 - u), a * (1 - u) - c * u, a * (1 - u) - c * u, a / (2 * u) - c / (2 - 2 * u)]
    return (0, 1), draw.choice(drifts), draw.choice([*noises, *[s * sqrt(u * (1 - u))] * 5, s * u * (1 - u)])


def draw_case(seed):
    """Return the model of a seed."""
    draw = random.Random(seed)
    shape = draw.choice(["line"] * 2 + ["half-line"] * 7 + ["interval"] * 6 + ["circle"])
    ends, drift, noise = _coefficients(draw, shape)
    walls = ["clamp" if end in (-oo, oo) else draw.choice(["absorb", "absorb", "reflect", "clamp"]) for end in ends]
    walls = ["periodic"] * 2 if shape == "circle" else walls
    calculus = draw.choice(["ito"] * 4 + ["stratonovich"])
    length, duration = (QQ(10) ** draw.choice([0, draw.randint(-9, 9)]) for _ in range(2))
    length *= draw.choice([1, 1, -1])
    origin, first = length * draw.choice([0, 0, 0, 1, -3, 100]), QQ(draw.randint(1, 9)) / 10
    number = RR if draw.random() < 0.3 else QQ  # users type decimals
    unit = (x - number(origin)) / number(length)
    bounds = [number(origin + length * end) if end not in (-oo, oo) else end * length.sign() for end in ends]
    order = int(length.sign())
    model = SDE(
        x,
        SR(drift).subs({u: unit}) * number(length / duration),
        SR(noise).subs({u: unit}) * number(length) / sqrt(number(duration)),
        domain={x: tuple(bounds[::order])},
        boundary={x: tuple(walls[::order])},
        calculus=calculus,
    )
    text = (
        f"du = ({drift}) dt + ({noise}) dW, {calculus}, on {ends} with {'/'.join(walls)}, from {first}; "
        f"x = {float(origin):g} + {float(length):g} u, unit of time {float(duration):g}"
        + (", in floats" if number is RR else "")
    )
    is_light = ends[1] == 1 or abs(SR(noise).subs({u: 10**8})) < 10**7
    return Case(model, number(origin + length * first), unit, origin, length, duration, ends, bool(is_light), text)
