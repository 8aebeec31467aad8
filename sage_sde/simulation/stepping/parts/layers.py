"""
The step beside a wall at which the noise has a root, or the drift a pole.

There a path looks alike at every scale, so no step is short enough: the error of an ordinary method falls as a small
power of h, such as h^0.1. But if the variance goes as a power b < 2 of the distance y, y^(2 - b) is locally a squared
Bessel process, whose steps and hits of 0 have exact laws. They are taken within a few spreads of the wall.

In units of the step, let ``size`` be half that square, and let the index be nu = 1 - dimension/2. If nu > 0, the path
hits 0 at the share size/g of the step, for g of the law Gamma(nu). If that is beyond the step, it ends as a process of
dimension 2 would from size - g. For nu < 0 it ends as that process would from size, plus Gamma(-nu).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ....codegen.arithmetic import Lazy, at_least, equal, isfinite, logical_not, rarely, sqrt, total, where
from ....codegen.graph import Value, apply
from ....codegen.numpy_source import evaluate
from ....noise.samplers import mirrored
from ....schemes.contract import Increments, Vector
from ....schemes.method import Method
from ..boundaries import clamped, gap
from ..bridge import Bridge, Track
from ..move import MISSED, Move, Part
from ..system import BoundSystem, Wall
from .branching import size_after

#: The exponential variables that a layer takes in a step. One at extinction takes none of its own.
_DRAWS = 6

#: The layer ends at this size, which is eight spreads of a step from the wall.
_EDGE = 32.0

#: At extinction a method's own step is sound much nearer to the wall, and unlike the layer's it may have order 2.
_EXTINCTION_EDGE = 6.0

#: Coefficients are read no nearer to a wall than this, plus a share of its level that leaves the distance some digits.
_NEAREST, _NEAREST_SHARE = 1e-30, 2.0**-40


class Layers(Part):
    """
    Take the step anew for a path in the layer of one of ``walls``, with the exponentials from ``first`` on.

    The ``absorbing`` walls have the first exponentials. A layer at extinction takes that of its wall, which no bridge
    needs then; so paths that stay away from it are the same as without it.
    """

    def __init__(self, walls: Sequence[Wall], absorbing: Sequence[Wall], first: int, method: Method) -> None:
        self._walls, self._firsts = walls, {wall: absorbing.index(wall) for wall in walls if wall.is_extinction}
        others = [wall for wall in walls if not wall.is_extinction]
        self._firsts |= {wall: first + _DRAWS * n for n, wall in enumerate(others)}
        self.exponential_count, self._is_mirrored = _DRAWS * len(others), _follows_mirror_image(method)

    def advance(self, move: Move) -> None:
        end = move.new["x"]
        for wall in self._walls:
            exponentials = move.exponentials.from_position(self._firsts[wall])
            noise = mirrored(move.noise) if self._is_mirrored and wall.is_extinction else move.noise
            move.hits[wall], end = _through_layer(move.bridge, wall, end, noise, exponentials)
        # A layer moves every state that shares its noise, and may so take one beyond a wall that was missed before.
        for wall in (wall for wall in self._walls if wall.is_extinction):
            is_beyond = equal(move.hits[wall], MISSED) & logical_not(gap(wall, move.bound.levels[wall], end) > 0.0)
            move.hits[wall] = where(is_beyond, math.nan, move.hits[wall])
        if self._walls:
            move.aim_at(end)


def _follows_mirror_image(method: Method) -> bool:
    """A weak method may follow -W, as RI5 does. So must the layer, or paths on shared noise would part at its edge."""
    return method.family == "RI" and float(sum(method._table.b1)) < 0


def _through_layer(
    bridge: Bridge, wall: Wall, end: Sequence[Value], noise: Increments, exponentials: Vector
) -> tuple[Value, list[Value]]:
    """Return the share of the step at which the wall is hit, ``MISSED``, or NaN outside the layer; and the end."""
    levels, r = bridge.bound.levels, wall.state
    distance = gap(wall, levels[wall], bridge.start)
    track = Track(bridge, {r: float(wall.side)}, distance)
    share, after = (_feller_step if wall.is_extinction else _bessel_step)(bridge, wall, distance, noise, exponentials)
    moved = {r: levels[wall] - wall.side * after}
    if wall.kind != "reflect":  # at a mirror the difference holds the wall's push, which acts on this state alone
        offsets = track.offsets(gap(wall, levels[wall], end) - after)
        moved = {row: end[row] + offset for row, offset in offsets.items()} | moved
    # A bridge with frozen noise would find hits from beyond the layer, which next to no path makes.
    outside = MISSED if wall.is_extinction else math.nan
    others = [outside, *(end[row] for row in moved)]
    # Where other states switch the noise off, the laws do not apply.
    chosen = [where(isfinite(after), new, old) for new, old in zip([share, *moved.values()], others)]
    share, *states = rarely(is_in_layer(bridge, wall), chosen, others)
    changed = dict(zip(moved, states))
    return share, [changed.get(row, value) for row, value in enumerate(end)]


def is_in_layer(bridge: Bridge, wall: Wall) -> Value:
    """Tell whether a step starts so near to a wall that its layer takes over."""
    levels, r = bridge.bound.levels, wall.state
    distance = gap(wall, levels[wall], bridge.start)
    variance = Track(bridge, {r: float(wall.side)}, distance).variance
    edge = _EXTINCTION_EDGE if wall.is_extinction else _EDGE
    is_inside = _size_times_variance(wall, distance, bridge.clock.h) <= edge * variance
    if wall.is_extinction:  # the dead rest on the wall, and would make all lanes take the dear step
        is_inside = is_inside & (distance > 0.0)
    for other, level in levels.items():
        if (other.state, other.side) == (r, -wall.side):
            is_inside = is_inside & (distance < gap(other, level, bridge.start))
    return is_inside


def _size_times_variance(wall: Wall, distance: Value, h: Value) -> Value:
    assert wall.power is not None
    return distance * distance * (2 / (2 - wall.power) ** 2 / h)


def _bessel_step(
    bridge: Bridge, wall: Wall, distance: Value, noise: Increments, exponentials: Vector
) -> tuple[Value, Value]:
    """Return the share of the step at which the wall is hit, and the distance after the step."""
    assert wall.power is not None
    clock, level, degree = bridge.clock, bridge.bound.levels[wall], 2 - wall.power
    distance = at_least(distance, _NEAREST + _NEAREST_SHARE * abs(level))
    push, variance, kick = _coefficients(bridge.bound, wall, clock.t, bridge.start, distance, noise)
    size, index = (
        _size_times_variance(wall, distance, clock.h) / variance,
        (1 - 2 * distance * push / variance) / degree,
    )
    normal, other_normal = _normals(exponentials[0], exponentials[1])
    gamma = _gamma(abs(index), other_normal, exponentials[2], exponentials[3])
    is_hit = (index > 0.0) & (gamma >= size)
    radius = sqrt(2 * at_least(where(index > 0.0, size - gamma, size), 0.0)) + kick / sqrt(variance * clock.h)
    free = (radius * radius + normal * normal) / 2 + where(index > 0.0, 0.0, gamma)
    share, restarted = size / gamma, 0.0
    if wall.kind == "reflect":  # from 0, the size after the time s is s Gamma(dimension/2)
        restarted = (1 - share) * _gamma(at_least(1 - index, 0.0), normal, exponentials[4], exponentials[5])
    growth = where(is_hit, restarted, free) / size
    return where(is_hit, share, MISSED), distance * (growth if degree == 1 else apply("power", growth, 1 / degree))


def _feller_step(
    bridge: Bridge, wall: Wall, distance: Value, noise: Increments, exponentials: Vector
) -> tuple[Value, Value]:
    """
    Do as :func:`_bessel_step` for Feller's dy = a y dt + s sqrt(y) dW, at any rate a.

    There exp(-a t) y has the index 1, on the clock (1 - exp(-a t))/a. Given a hit, g is the size plus an exponential.
    """
    clock, bound, level = bridge.clock, bridge.bound, bridge.bound.levels[wall]
    distance, drift = at_least(distance, _NEAREST + _NEAREST_SHARE * abs(level)), bound.drift(clock.t, bridge.start)
    # The rates a and s hardly depend on the distance, but they follow the time and the other states.
    middle = clamped([x + clock.h / 2 * drift[r] for r, x in enumerate(bridge.start)], bound.levels)
    push, variance, kick = _coefficients(bound, wall, clock.t + clock.h / 2, middle, distance, noise)
    exponent = push * clock.h / distance
    growth = apply("exp", exponent)
    pace = where(abs(exponent) < 1e-5, 1 - exponent / 2, (growth - 1) / (growth * exponent))
    size = _size_times_variance(wall, distance, clock.h) / (variance * pace)
    after = size_after(size, kick / sqrt(variance * clock.h))
    return where(after > 0.0, MISSED, size / (size + exponentials[0])), distance * growth * after / size


def _coefficients(
    bound: BoundSystem, wall: Wall, t: Value, others: Vector, distance: Value, noise: Increments
) -> tuple[Value, Value, Value]:
    """Return the inward drift, the variance, and the inward noise of the step, with no pole tamed."""
    r = wall.state
    x = Lazy(lambda row: bound.levels[wall] - wall.side * distance if row == r else others[row])
    (drift,), row = (evaluate(program, t=[bound.time(t)], x=x, p=bound.p) for program in bound.system.beside_layers[r])
    kick = total(entry * noise.dW[k] for entry, k in zip(row, bound.rows[r]))
    return -wall.side * drift, total(entry * entry for entry in row), -wall.side * kick


def _normals(first: Value, second: Value) -> tuple[Value, Value]:
    """Return two independent normal variables for two exponential ones, as Box and Muller do."""
    radius, angle = sqrt(2 * first), math.tau * apply("exp", -second)
    return radius * apply("cos", angle), radius * apply("sin", angle)


def _gamma(shape: Value, normal: Value, first: Value, second: Value) -> Value:
    """
    Return a gamma variable with no rejection.

    Wilson and Hilferty's cube is good for shape + 2. Two exact factors lower the shape, and give the law near 0.
    """
    spread = 1 / (9 * (shape + 2))
    root = abs(1 - spread + normal * sqrt(spread))
    return (shape + 2) * root * root * root * apply("exp", -first / (shape + 1) - second / shape)
