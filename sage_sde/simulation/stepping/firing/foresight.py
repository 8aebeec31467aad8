"""
How long a leg may be, if its edges are to be watched one by one, and each by its tangent plane.

The noise has no say in this, so a shorter leg brings no bias.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from ....codegen.arithmetic import Lazy, at_least, at_most, equal, logical_not, ratio, sqrt, total, where
from ....codegen.graph import Value
from ....codegen.intervals import Interval, enclose_in_step
from ....codegen.loops import repeat
from ....schemes.contract import Clock, Vector
from ....schemes.square_roots import SquareRoots
from ..boundaries import gap
from ..bridge import Bridge, Track
from ..rules import Spike
from ..system import BoundSystem
from .edges import View, is_bounce, is_noisy, noisy_speeds, pairs_of
from .instant import any_of

#: A path is likely to stay within so many spreads of the noise, and this multiple of the drift's move.
_SPREADS, _DRIFTS = 3.5, 1.5

#: Beside the wall of a square root the tail is exponential. It is followed to exp(-2 times this).
_TAIL = 6.0

#: Barriers face each other if the square of their negative correlation is above this.
_FACING = 0.8

#: A leg may climb this share of a spike in a table.
_SPIKE_SHARE = 1 / 64

#: The halvings of a step: between two barriers that face each other, beside a bend, and on the way to a bounce.
_GAP_HALVINGS, _BEND_HALVINGS, _COAST_HALVINGS = 10, 24, 4

#: A leg whose likely states span this share of their size moves them by a few doubles.
_GRAINS = 2.0**-48


def likely_states(bound: BoundSystem, t: Value, x: Vector, h: Value) -> Vector:
    """Return an interval for each state, within which the path is likely to stay for the time ``h``."""
    # A leg that goes further is taken again. QE would then take another path, and so lose the tail of its law.
    drift, walls = bound.drift(t, x), bound.levels if isinstance(bound.form, SquareRoots) else ()

    def variance(r: int, point: Vector) -> Value:
        G = bound.diffusion(t, point)
        return h * total(G[r, k] * G[r, k] for k in bound.rows[r])

    def reach(r: int) -> Interval:
        move, here = _DRIFTS * h * drift[r], variance(r, x)
        spread = _SPREADS * sqrt(here)
        ends = {-1: at_most(move, 0.0) - spread, 1: at_least(move, 0.0) + spread}
        for side in {-wall.side for wall in walls if wall.state == r and bound.rows[r]}:
            there = variance(r, [x[row] + ends[side] if row == r else x[row] for row in range(bound.system.d)])
            ends[side] = ends[side] + _TAIL * ratio(where(there > here, there - here, 0.0), ends[side])
        return Interval(x[r] + ends[-1], x[r] + ends[1])

    return Lazy(reach)


def is_too_long(view: View, step: Clock, h: Value) -> Value:
    """Tell whether a leg of length ``h`` could span a gap between two barriers, a bend in an edge, a lap or a spike."""
    spans_gap = any_of(width * width < _SPREADS**2 * h for width in _gaps(view, step))
    spans_bend = any_of(_is_bent(view, n, step, h) for n, edge in view.edges.items() if not edge.is_flat)
    spans_bend = spans_bend | any_of(_is_steep(view, spike, h) for spike in view.bound.system.firings.spikes)
    spans_bend = spans_bend | any_of(_may_lap(view, n, step, h) for n in view.periods)
    coasts = any_of(_may_coast_to(view, n, h) for n in view.edges)
    tests = (spans_gap, _GAP_HALVINGS), (spans_bend, _BEND_HALVINGS), (coasts, _COAST_HALVINGS)
    return any_of(spans & (h > step.h * 2.0**-halvings) for spans, halvings in tests if spans is not False)


def longest_leg(view: View, step: Clock, left: Value) -> Value:
    """Return the longest leg that is not too long, by halving the time that is ``left``; infinity for all of it."""
    if (needed := is_too_long(view, step, left)) is False:
        return math.inf

    def halve(values: list[Value]) -> tuple[Value, list[Value]]:
        return is_too_long(view, step, values[0] * 0.5), [values[0] * 0.5]

    return where(needed, repeat(halve, [left], limit=_BEND_HALVINGS + 1, needed=needed)[1][0], math.inf)


def _gaps(view: View, step: Clock) -> Iterator[Value]:
    """Yield the widths between an edge and a barrier that faces it, in spreads of a unit of time."""
    bound, x = view.bound, view.old["x"]
    bridge, place = Bridge(bound, step._replace(t=view.t), x, x), (bound.time(view.t), x, bound.p)
    mirrors = [
        Track(bridge, {wall.state: float(wall.side)}, gap(wall, level, x))
        for wall, level in bound.levels.items()
        if wall.kind == "reflect" and not wall.is_exact
    ]
    for face in bound.system.region.faces_that("reflect"):
        mirrors.append(Track(bridge, {r: -s for r, s in face.gradient(*place).items()}, face.level_at(*place)))
    tracks = {-1 - n: track for n, track in enumerate(mirrors)}
    tracks |= {n: Track(bridge, start.direction, -view.firsts[n]) for n, start in view.starts.items()}
    for one, other, covariance in pairs_of(tracks):
        if other >= 0:
            a, b = tracks[one], tracks[other]
            is_facing = (covariance < 0.0) & (covariance * covariance > _FACING * a.variance * b.variance)
            is_between = (b.gap > 0.0) & (a.gap > 0.0 if one >= 0 else True)
            width = ratio(a.gap, sqrt(a.variance)) + ratio(b.gap, sqrt(b.variance))
            yield where(is_facing & is_between, width, math.inf)


def _may_lap(view: View, number: int, step: Clock, h: Value) -> Value:
    """Tell whether a path on an edge of a circle may come round to it again, which one leg would not see."""
    start, x = view.starts[number], view.old["x"]
    variance = Track(Bridge(view.bound, step._replace(t=view.t), x, x), start.direction, 0.0).variance
    room = view.periods[number] - _DRIFTS * h * abs(start.speed)
    return equal(view.firsts[number], 0.0) & ((room < 0.0) | (room * room < _SPREADS**2 * h * variance))


def _may_coast_to(view: View, number: int, h: Value) -> Value:
    """Tell whether a noisy speed may carry a path to an edge. The time of that has an error of the order of the leg."""
    edge, first, speed = view.edges[number], view.firsts[number], view.starts[number].speed
    if is_noisy(edge, view.bound) or not noisy_speeds(edge, view.bound):
        return False
    is_heading_there = (first < 0.0) & (-first < _DRIFTS * h * speed)
    if not is_bounce(number, view.bound):
        return is_heading_there
    # A slow path beside a wall meets it by noise that is yet to come, and then again and again, so the errors add up.
    return is_heading_there | (view.is_armed(number) & (-first < h * (speed + 0.5 * _likely_gain(view, number, h))))


def _likely_gain(view: View, number: int, h: Value) -> Value:
    """Return by how much the speed of an edge may rise within the time ``h``, through the noisy states that set it."""
    x, speed = view.old["x"], view.starts[number].speed
    box = likely_states(view.bound, view.t, x, h)

    def gain(r: int, value: Value) -> Value:
        return view.reading(number, view.t, [*x[:r], value, *x[r + 1 :]], is_start=True).speed - speed

    noisy = sorted(noisy_speeds(view.edges[number], view.bound))
    return total(at_least(gain(r, box[r].low), gain(r, box[r].high)) for r in noisy)


def _is_steep(view: View, spike: Spike, h: Value) -> Value:
    bound, t = view.bound, view.t
    box = likely_states(bound, t, view.old["x"], h)
    value, way = enclose_in_step(spike.program, t=[Interval(bound.time(t), bound.time(t + h))], x=box, p=bound.p)
    passes_point = (spike.passed(way.high) > spike.passed(way.low)) & (way.high - way.low > spike.stride)
    return logical_not(view.is_resting) & (passes_point | (value.high - value.low > _SPIKE_SHARE * spike.height))


def _enclosed(view: View, number: int, h: Value) -> tuple[Vector, Interval, list[Interval]]:
    """Return the likely states, and intervals for the level and the slopes of an edge among them."""
    bound, edge = view.bound, view.edges[number]
    box = likely_states(bound, view.t, view.lifted(view.old["x"]) if edge.lifted else view.old["x"], h)
    banks = {"t": [Interval(bound.time(view.t), bound.time(view.t + h))], "x": box, "p": bound.p}
    smooth = edge.lifted or edge
    return box, enclose_in_step(smooth.level, **banks)[0], enclose_in_step(smooth.slopes, **banks)


def is_in_reach(view: View, number: int, h: Value) -> Value:
    """Tell whether intervals allow that a path meets an edge. The tangent of a steep level feigns one nearby."""
    return view.edges[number].is_flat or logical_not(_enclosed(view, number, h)[1].high < 0.0)


def _is_bent(view: View, number: int, step: Clock, h: Value) -> Value:
    """Tell whether the path may meet an edge, whose level may leap, or its slopes change by their size, on the way."""
    level, is_curved, may_leap = _course(view, number, h)
    is_watched = may_leap & (h <= step.h * 2.0**-_GAP_HALVINGS) if view.edges[number].has_seams else False
    return level.holds_zero & (is_curved | may_leap) & logical_not(is_watched | _is_grainy(view, number, h))


def _is_grainy(view: View, number: int, h: Value) -> Value:
    """Tell whether rounding would swallow the noise of a shorter leg, so that a path at a leap could never leave it."""
    edge, x = view.edges[number], view.old["x"]
    if not (edge.may_break and is_noisy(edge, view.bound)):
        return False
    box = likely_states(view.bound, view.t, x, h)
    widths = {r: box[r].high - box[r].low for r in edge.states if view.bound.rows[r]}
    return logical_not(any_of(width > _GRAINS * abs(x[r]) for r, width in widths.items()))


def is_blurred(view: View, number: int, h: Value) -> Value:
    """
    Tell whether a noisy level may leap or pass a pole on a leg, so that it is no Brownian bridge.

    Such a leg is tiny. It is judged by its end alone, since to cut it or take it again would push the path to one side.
    """
    if not (view.edges[number].may_break and is_noisy(view.edges[number], view.bound)):
        return False
    level, _, may_leap = _course(view, number, h)
    return level.holds_zero & (may_leap | (level.high - level.low >= math.inf))


def _course(view: View, number: int, h: Value) -> tuple[Interval, Value, Value]:
    """Return an interval for a level, whether its slopes may change by their size, and whether it may leap."""
    (box, level, slopes), direction = _enclosed(view, number, h), view.starts[number].direction
    widths = {r: view.motion * (box[r].high - box[r].low) for r in direction}
    change = total((slope.high - slope.low) * widths[r] for r, slope in zip(direction, slopes))
    size = total(abs(slope) * widths[r] for r, slope in direction.items())
    smooth = size + change + h * at_least(slopes[-1].high, -slopes[-1].low)
    may_leap = level.high - level.low > 1.5 * smooth if view.edges[number].has_leaps else False
    if branches := (view.edges[number].lifted or view.edges[number]).branches:
        times = Interval(view.bound.time(view.t), view.bound.time(view.t + h))
        may_leap = may_leap | any_of(b.is_wide for b in enclose_in_step(branches, t=[times], x=box, p=view.bound.p))
    return level, change > size, may_leap
