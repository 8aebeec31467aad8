"""
Tell whether a step is too long, from its length, the time and the state, but never from the noise.

Each test compares a number that is free of units, and proportional to h for short steps, with the threshold. Errors
are measured against the *scale* of each state, which is its typical size plus its present one.

An explicit step must resolve the fastest rate of the drift. An implicit one need only follow what the drift does to
the state: modes that have died out cost it nothing. Both must resolve the slope of the noise, and what happens at a
wall.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from ...codegen.arithmetic import at_least, isfinite, logical_not, sqrt, total, where
from ...codegen.graph import Value
from ...schemes.contract import Clock, Vector
from ...schemes.elimination import Place, solve
from .boundaries import clamped, gap
from .linearized import linearize
from .region import Face
from .resolution import RESOLVED
from .system import BoundSystem, System
from .tuning import Tuning

#: A state within this many standard deviations of where a stiff drift would take it is at rest.
_DEVIATIONS = 4.0

#: Coefficients are probed at this share of a step, which no period of a forcing is likely to divide.
_LATER = (math.sqrt(5) - 1) / 2

#: The slope of the noise is taken over this share of a state's range. Its square is a rate, of which more is allowed.
_SHIFT, _NOISE_ALLOWANCE = 1 / 8, 4.0

#: A border is near if a step covers this many thresholds of the way to it, or of its square.
_NEAR = 2.0

#: The curvature of a face is taken over this share of a state's scale.
_NUDGE = 1e-6

#: At a border, steps shrink to these shares of a threshold: of the time so far at an exit, of the run at a mirror.
_EXIT_SHARE, _MIRROR_SHARE = 1 / 4, 2.0**-12

#: What a step makes of a change: an implicit one damps its stiff part.
_Damping = Callable[[Sequence[Value]], list[Value]]


class _Border(NamedTuple):
    """A wall or a face: a ``distance`` from it in any unit, its gradient, and the rate at which noise bends it."""

    kind: str
    distance: Value
    normal: Mapping[int, Value]
    bend: Value = 0.0


class StepRule:
    """The tests for a path at the state ``x``, in the step of the grid that ``clock`` tells of."""

    def __init__(self, system: System, p: Vector, clock: Clock, t: Value, x: Vector, tuning: Tuning) -> None:
        threshold, sizes, self._tuning = tuning.threshold_at(clock.h), tuning.sizes, tuning
        # Taming would hide a pole, and depends on the very step that is being chosen.
        self._bound, self._clock = BoundSystem(system.untamed or system, p), clock if system.is_switched else None
        self._start, self._threshold, self._sizes = t, threshold, sizes
        self._root = clock.root
        levels = BoundSystem(system, p).levels
        # Within its layer a singular wall is met exactly, so the steps need not shrink any further.
        margins = {wall: 0.0 if wall.power is None else threshold * sizes[wall.state] for wall in levels}
        self._x = clamped(x, {wall: level - wall.side * margins[wall] for wall, level in levels.items()})
        self._scales = [size + abs(value) for size, value in zip(sizes, self._x)]
        self._shape = linearize(self._bound.system.drift)
        self._f, self._jacobian = self._shape.at(self._time(0.0), p, self._x)
        self._G = self._bound.diffusion(self._time(0.0), self._x)
        self._spreads = self._row_norms(self._G)
        walls = (wall for wall in levels if wall.power is None and wall.kind != "clamp")
        self._borders = [
            *(_Border(wall.kind, gap(wall, levels[wall], self._x), {wall.state: -wall.side}) for wall in walls),
            *(self._border_of(face, p) for face in system.region.faces),
        ]

    def _border_of(self, face: Face, p: Vector) -> _Border:
        """The curvature of a face acts as a drift, by Ito's formula. At the centre of a ball there is nothing else."""
        t, x, bend = self._start, self._x, 0.0
        normal = face.gradient(t, x, p)
        for r in (r for r in face.states if self._bound.rows[r]):
            nudge = _NUDGE * self._scales[r]
            slope = face.gradient(t, [value + nudge if n == r else value for n, value in enumerate(x)], p)[r]
            bend = bend + _finite(abs(slope - normal[r]) / nudge) * (0.5 * self._spreads[r] * self._spreads[r])
        return _Border(face.kind, face.level_at(t, x, p), normal, bend)

    def rejects_explicit(self, h: Value) -> Value:
        """Tell whether an explicit step of this length is too long."""
        loops = {place: abs(self._jacobian[place]) for place in self._shape.feedback}
        faults = [_is_faster(loops, self._sizes, h, self._threshold), self._misses_noise(h), self._misses_bend(h, list)]
        # What no loop of feedback drives, such as a forcing or a switch, has no rate. There Euler's error tells.
        if len(loops) < len(self._jacobian) or self._shape.has_switches or self._bound.system.drift.reads("t"):
            later = self._drift(h, [h * f for f in self._f])
            faults.append(self._exceeds([h / 2 * (b - a) for a, b in zip(self._f, later)]))
        return _any([*faults, self._misses_forcing(h, list), self._misses_borders(h, [h * f for f in self._f])])

    def rejects_implicit(self, h: Value) -> Value:
        """
        Tell whether an implicit step of this length is too long, by the error of a linearly implicit Euler step.

        With M = I - hJ, that step moves by k = M^-1 h f. Its error is about M^-1 k - k, which is a transient that has
        yet to die out, and what a second round of Newton's method would add.
        """
        matrix: dict[Place, Value] = {(r, r): 1.0 for r in range(len(self._x))}
        matrix |= {place: matrix.get(place, 0.0) - h * entry for place, entry in self._jacobian.items()}

        def damped(vector: Sequence[Value]) -> list[Value]:
            return solve(matrix, vector)[0]

        move, is_regular = solve(matrix, [h * f for f in self._f])
        second = damped([h * f - k for f, k in zip(self._drift(h, move), move)])
        errors = [
            abs(correction) + at_least(abs(again - k) - stirred, 0.0)
            for correction, again, k, stirred in zip(second, damped(move), move, self._stirred(h, damped))
        ]
        grows = (h * entry > self._threshold for (r, j), entry in self._jacobian.items() if r == j)
        is_sound = is_regular & isfinite(total(errors))
        misses = self._misses_noise(h), self._misses_bend(h, damped), self._misses_forcing(h, damped)
        return _any(
            [
                logical_not(is_sound),
                self._exceeds(errors),
                *grows,
                *misses,
                self._misses_borders(h, move),
                self._misses_end(h),
            ]
        )

    def _misses_end(self, h: Value) -> Value:
        """A fast mode has its true law at the end if it is resolved for the short time that it remembers."""
        return h > self._threshold * at_least(self._tuning.end - self._start, self._tuning.last_step / RESOLVED)

    def _misses_borders(self, h: Value, move: Sequence[Value]) -> Value:
        """
        Tell whether a wall or a face is within reach of a step that is too long for it.

        An exit is timed to a share of the time that has passed. A mirror is right while the noise outweighs the drift.
        """
        tuning, faults = self._tuning, []
        for kind, distance, normal, bend in self._borders:
            push, rows = total(slope * move[r] for r, slope in normal.items()), self._bound.rows
            noises = sorted({k for r in normal for k in rows[r]})
            kicks = [total(slope * self._G[r, k] for r, slope in normal.items() if k in rows[r]) for k in noises]
            variance = h * total(kick * kick for kick in kicks)
            is_near = (
                variance + (at_least(-push, 0.0) + h * bend) * distance >= _NEAR * self._threshold * distance * distance
            )
            if kind == "absorb":
                faults.append(is_near & (h > _EXIT_SHARE * self._threshold * (self._start - tuning.start)))
            else:
                is_coarse = h > _MIRROR_SHARE * self._threshold * (tuning.end - tuning.start)
                drift = abs(push) + h * bend
                faults.append(is_near & is_coarse & (_NEAR * drift * drift > self._threshold * variance))
        return _any(faults)

    def _misses_forcing(self, h: Value, damped: _Damping) -> Value:
        """The drift may have the same value at both ends of a step, and still stray from that line between them."""
        if not self._bound.system.drift.reads("t"):
            return False
        within, end = (self._bound.drift(self._time(delay), self._x) for delay in (_LATER * h, h))
        return self._exceeds(damped([4.0 * h * (b - a - _LATER * (c - a)) for a, b, c in zip(self._f, within, end)]))

    def _stirred(self, h: Value, damped: _Damping) -> list[Value]:
        """Return how far the noise keeps each stiff state from rest. The way back is no transient to be followed."""
        kicks, result = [sqrt(h) * spread for spread in self._spreads], []
        for r, (own, passed_on) in enumerate(zip(kicks, damped(kicks))):
            kept = 1.0 / (1.0 + abs(h * self._jacobian.get((r, r), 0.0)))
            result.append(_DEVIATIONS * (1.0 - kept) * (1.0 - kept) * (own * sqrt(kept) + abs(passed_on)))
        return result

    def _misses_bend(self, h: Value, damped: _Damping) -> Value:
        """Tell whether the noise reaches places where the drift is far from its tangent, as at the foot of a wall."""
        noisy = {r for r, noises in enumerate(self._bound.rows) if noises}
        if not (rows := {r for r, pairs in enumerate(self._shape.curved_in) if any(map(noisy.issuperset, pairs))}):
            return False
        # Nothing warns of a switch before it is met, so one is looked for further off.
        reach = sqrt(h) * (_DEVIATIONS if self._shape.has_switches else 1.0)
        kicks, faults = damped([reach * spread for spread in self._spreads]), []
        slopes = _product(self._jacobian, kicks)
        for sign in (1.0, -1.0):
            moved = [x + sign * kick for x, kick in zip(self._x, kicks)]
            f = self._bound.drift(self._time(0.0), moved)
            bends = [h * (f[r] - self._f[r] - sign * slopes[r]) if r in rows else 0.0 for r in range(len(f))]
            faults += [
                _finite(abs(bend)) > self._threshold * (abs(kick) + self._threshold * scale)
                for r, (bend, kick, scale) in enumerate(zip(damped(bends), kicks, self._scales))
                if r in rows
            ]
        return _any(faults)

    def _misses_noise(self, h: Value) -> Value:
        """The slope of G is taken over a share of each state's range, so that it stays finite at a root."""
        program, changes = self._bound.system.diffusion.program, []
        ranges = [scale + self._root * spread for scale, spread in zip(self._scales, self._spreads)]
        # Unequal shares keep a difference of two states from standing still.
        shifts = [_SHIFT * (1.0 - r * _LATER % 0.5) * own for r, own in enumerate(ranges)]
        for sign in (1.0, -1.0) if program.reads("x") else ():
            changes.append(self._noise_changes(0.0, [x + sign * shift for x, shift in zip(self._x, shifts)]))
        if program.reads("t"):
            changes.append(self._noise_changes(_LATER * h, self._x))
        slopes = (change / shift for own in changes for change, shift in zip(own, shifts))
        steepest = reduce(at_least, slopes, 0.0)
        return h * (steepest * steepest) > _NOISE_ALLOWANCE * self._threshold if changes else False

    def _noise_changes(self, delay: Value, x: Vector) -> list[Value]:
        G = self._bound.diffusion(self._time(delay), x)
        return [_finite(norm) for norm in self._row_norms({place: G[place] - old for place, old in self._G.items()})]

    def _row_norms(self, G: Mapping[Place, Value]) -> list[Value]:
        return [
            abs(total(G[r, k] for k in noises)) if len(noises) < 2 else sqrt(total(G[r, k] * G[r, k] for k in noises))
            for r, noises in enumerate(self._bound.rows)
        ]

    def _exceeds(self, errors: Sequence[Value]) -> Value:
        share = self._threshold * self._threshold
        return _any(_finite(abs(error)) > share * scale for error, scale in zip(errors, self._scales))

    def _drift(self, delay: Value, move: Sequence[Value]) -> Sequence[Value]:
        return self._bound.drift(self._time(delay), list(map(operator.add, self._x, move)))

    def _time(self, delay: Value) -> Value:
        return self._clock.inside(self._start + delay) if self._clock else self._start + delay


def _is_faster(matrix: Mapping[Place, Value], guess: Sequence[Value], h: Value, threshold: Value) -> Value:
    """
    Tell whether h times the spectral radius of a matrix with no negative entry may pass the threshold.

    The bound is that of Collatz and Wielandt, after two rounds of the power method, so that units hardly change it.
    """
    if all(r == j for r, j in matrix):
        return h * reduce(at_least, matrix.values(), 0.0) > threshold
    twice = _product(matrix, _product(matrix, guess))
    again = _product(matrix, _product(matrix, twice))
    return _any(h * h * again[r] > threshold * threshold * twice[r] for r in sorted({r for r, _ in matrix}))


def _product(matrix: Mapping[Place, Value], vector: Sequence[Value]) -> list[Value]:
    terms: list[list[Value]] = [[] for _ in vector]
    for (r, j), entry in matrix.items():
        terms[r].append(entry * vector[j])
    return [total(row) for row in terms]


def _finite(value: Value) -> Value:
    return where(isfinite(value), value, 0.0)


def _any(conditions: Iterable[Value]) -> Value:
    return reduce(operator.or_, conditions, False)
