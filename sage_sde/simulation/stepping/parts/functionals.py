"""Time integrals and running extremes, carried along with a path."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from ....codegen.arithmetic import at_least, maximum, minimum, where
from ....codegen.graph import Value
from ....codegen.numpy_source import evaluate
from ....codegen.program import Program
from ....schemes.contract import Vector
from ..boundaries import gap
from ..bridge import Bridge, Track, peak
from ..move import Move, Part, Registers
from ..region import pushed_inside
from ..seams import seams_of
from ..system import BoundSystem, Sparse


@dataclass(frozen=True)
class Functional:
    """
    The integral (``side`` 0), maximum (+1) or minimum (-1) over time of ``program``.

    The program reads ``t``, ``x``, ``p`` and, as ``y``, the functionals before it. An extreme also has its
    ``gradient`` in x, and ``state`` if it is that of one state itself.
    """

    side: int
    program: Program
    gradient: Sparse | None = None
    state: int | None = None

    def value(self, bound: BoundSystem, t: Value, x: Vector, y: Sequence[Value]) -> Value:
        """Return the expression whose integral or extreme is taken."""
        return evaluate(self.program, t=[bound.time(t)], x=bound.refunded(x), p=bound.p, y=y, counts=bound.counts)[0]

    def track(self, bridge: Bridge, y: Sequence[Value], record: Value) -> Track:
        """Return the linearised expression along a bridge, signed so that the extreme is a peak."""
        assert self.gradient is not None
        t, x, p = bridge.bound.time(bridge.clock.t), bridge.start, bridge.bound.p
        slopes = evaluate(self.gradient.program, t=[t], x=x, p=p, y=y, counts=bridge.bound.counts)
        direction = {r: self.side * slope for (r,), slope in zip(self.gradient.places, slopes)}
        return Track(bridge, direction, self.side * (record - self.value(bridge.bound, t, x, y)))

    def beyond(self, a: Value, b: Value) -> Value:
        """Return the more extreme of two values."""
        return maximum(a, b) if self.side > 0 else minimum(a, b)

    def between(self, track: Track, exponential: Value, y: Sequence[Value], record: Value, until: Value) -> Value:
        """
        Return the record after the path's peak, if that comes before the share ``until`` of the step.

        The expression itself is evaluated at the state of the peak, so it never leaves its range.
        """
        bridge, clock = track.bridge, track.bridge.clock
        top = peak(track.rise, track.reach(exponential))
        for wall, level in bridge.bound.levels.items():
            if wall.is_exact and (wall.state, wall.side) == (self.state, self.side):
                top = _short_of(top, gap(wall, level, bridge.start), track.rise)
        share = track.share_at(top)
        point = bridge.point(share, track.offsets(top - share * track.rise))
        if faces := bridge.bound.system.region.faces:
            time = bridge.bound.time(clock.t + share * clock.h)
            point = pushed_inside(faces, time, point, bridge.bound.p, len(bridge.end))
        value = self.value(bridge.bound, clock.t + share * clock.h, point, y)
        return where(share > until, record, self.beyond(record, value))


def _short_of(top: Value, distance: Value, rise: Value) -> Value:
    """Bend a peak that comes nearer to a wall than half the gap of its ends, so that it never touches it."""
    half, left = (distance - at_least(rise, 0.0)) / 2, distance - top
    return where((left < half) & (half > 0.0), distance - half * half / (2 * half - left), top)


class Functionals(Part):
    """Its registers ``y`` are the values of the functionals. ``track_of`` gives the track of each extreme."""

    def __init__(self, functionals: Sequence[Functional], track_of: Mapping[int, int]) -> None:
        self._functionals, self._track_of, self.sizes = functionals, track_of, {"y": len(functionals)}

    def start(self, bound: BoundSystem, t: Value, x: Vector) -> Registers:
        y: list[Value] = []
        for functional in self._functionals:
            y.append(functional.value(bound, t, x, y) if functional.side else 0.0)
        return {"y": y}

    def advance(self, move: Move) -> None:
        y: list[Value] = []
        for n, functional in enumerate(self._functionals):
            last = functional.value(move.bound, move.end, move.new["x"], y)
            if functional.side:
                y.append(reduce(functional.beyond, [self._record(move, n), last, *self._at_seams(move, n, last)]))
            else:  # the trapezoidal rule keeps weak order 2
                ends = _first_value(functional, move), last
                y.append(move.old["y"][n] + move.share * move.clock.h / 2 * _twice_the_mean(functional, move, *ends))
        move.new["y"] = y

    def _at_seams(self, move: Move, n: int, last: Value) -> Iterator[Value]:
        """Yield the values on both sides of each seam that the path meets, and else the ``last`` one."""
        functional = self._functionals[n]
        for seam in seams_of(move, functional.program.reads("x"), move.track_exponentials[self._track_of[n]]):
            for point in seam.sides:
                yield where(seam.is_met, functional.value(move.bound, seam.t, point, move.old["y"]), last)

    def _record(self, move: Move, n: int) -> Value:
        """Return an extreme up to, but without, the end of the step."""
        functional, track, y = self._functionals[n], self._track_of[n], move.old["y"]
        # After a switch, the step does not begin with the value that the last one ended with.
        record = functional.beyond(y[n], _first_value(functional, move)) if move.bound.system.is_switched else y[n]
        return functional.between(move.tracks[track], move.track_exponentials[track], y, record, move.share)


def with_records(functionals: Sequence[Functional], bound: BoundSystem, t: Value, x: Vector, y: Vector) -> list[Value]:
    """Return the functionals after a jump to ``x``, which may break a record."""
    new: list[Value] = []
    for functional, old in zip(functionals, y):
        new.append(functional.beyond(old, functional.value(bound, t, x, new)) if functional.side else old)
    return new


def _twice_the_mean(functional: Functional, move: Move, first: Value, last: Value) -> Value:
    """An expression may leap at a seam. Noise smooths that out in the mean; with none, it is weighed by its time."""
    result = first + last
    for seam in seams_of(move, [r for r in functional.program.reads("x") if not move.bound.rows[r]], 0.0):
        before, after = (functional.value(move.bound, seam.t, point, move.old["y"]) for point in seam.sides)
        result = where(seam.is_met, result + (before - after) * (2.0 * seam.share - 1.0), result)
    return result


def _first_value(functional: Functional, move: Move) -> Value:
    return functional.value(move.bound, move.clock.t, move.old["x"], move.old["y"])
