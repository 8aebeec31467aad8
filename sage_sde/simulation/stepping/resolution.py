"""The step that resolves the fastest mode which feels noise."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ...codegen.program import Program
from ...schemes.contract import Vector
from .boundaries import gap
from .system import BoundSystem, System

#: A step resolves a mode if its length times the rate is below this.
RESOLVED = 0.25

#: The halvings that are tried, the points at which they are, and the share of those that may need a shorter step.
_HALVINGS, _POINTS, _FASTER = 56, 32, 0.2

#: A step does not resolve the room between mirrors if so many of its kicks lead out of it on both sides.
_TO_WALLS = 2.5

#: Nor a coefficient that turns so often at these multiples of a kick, which are uneven so as to match no period.
_TURNS, _ALONG = 4, np.linspace(-8, 8, 17) + 0.3 * np.sin(np.arange(17) ** 2)

#: The operations that may go up and down without end. Tables, and states that wrap around, use them too.
_WAVY = frozenset({"sin", "cos", "tan", "floor", "ceil", "lookup", "loop"})

#: A drift keeps paths at a mirror if it brings them there within this share of the interval.
_SOON = 1 / 8

_ROUNDING, _LEAST_ULPS = 1e-9, 2**10


def resolving_step(system: System, p: Vector, t: float, states: np.ndarray, longest: float) -> float:
    """
    Return a step, up to ``longest``, in which the drift undoes little of the noise near most of the ``states``.

    A kick of the noise changes the drift, and that change does so in turn. The second change is compared with the kick
    and with the first, so a mere coupling is no rate, but an oscillation is. Unlike a Jacobian, these secants also see
    a drift that is flat at its resting point and steep where the noise leads.
    """
    if not len(states := _some(states)):
        return longest
    h = _halved(longest)
    with np.errstate(all="ignore"):
        at = _Surroundings(system, p, t, states)
        x, kick, variance = at.x + 0 * h, at.kick * np.sqrt(h), at.variance * h
        f = at.drift(x)
        first = h * (at.drift(x + kick) - f)
        second = h * (at.drift(x + first) - f)
        room = RESOLVED**2 * np.sqrt(variance) + RESOLVED * abs(first) * (variance == 0)
        return _first_short(longest, ((abs(second) > room) & (room > 0)).any(axis=0))


def may_fold(system: System) -> bool:
    """Tell whether a noisy model has a mirror, or a coefficient that may go up and down with the state."""
    has_mirror = any(wall.kind == "reflect" for wall in system.walls) or system.region.faces_that("reflect")
    return bool(system.diffusion.places and (has_mirror or _may_wave(system.drift, system.diffusion.program)))


def folding_step(system: System, p: Vector, t: float, states: np.ndarray, longest: float) -> float:
    """
    Return a step, up to ``longest``, whose noise crosses little of a fold near most of the ``states``.

    That is the room between mirrors, the layer in which a drift keeps the paths at one, or a coefficient's period.
    """
    if not (may_fold(system) and len(states := _some(states))):
        return longest
    h = _halved(longest)
    with np.errstate(all="ignore"):
        at = _Surroundings(system, p, t, states)
        step = _first_short(longest, at.spans_a_fold(h) | (h * at.pressing_rate(longest * _SOON) > RESOLVED))
    return max(step, _LEAST_ULPS * math.ulp(t))


def spans_a_fold(system: System, p: Vector, t: float, states: np.ndarray, h: float) -> bool:
    """Tell at little cost whether the noise of a step crosses too much of the room between mirrors, or of a period."""
    if not (may_fold(system) and len(states := _some(states))):
        return False
    with np.errstate(all="ignore"):
        return bool(_Surroundings(system, p, t, states).spans_a_fold(np.array([[h]])).mean() > _FASTER)


def _some(states: np.ndarray) -> np.ndarray:
    return np.asarray(states[np.isfinite(states).all(axis=1)][:_POINTS])


def _halved(longest: float) -> np.ndarray:
    return longest * 0.5 ** np.arange(_HALVINGS)[:, None]


def _first_short(longest: float, is_long: np.ndarray) -> float:
    halvings = (is_long * np.arange(1, _HALVINGS + 1)[:, None]).max(axis=0)
    return longest * 0.5 ** math.ceil(np.quantile(halvings, 1 - _FASTER))


@lru_cache(maxsize=128)
def _may_wave(*programs: Program) -> bool:
    return any(
        line.op in _WAVY and not is_fixed
        for program in programs
        if not _WAVY.isdisjoint(program.counts)
        for line, is_fixed in zip(program.instructions, program.depends_only_on(("t", "p", "h")))
    )


class _Surroundings:
    """A ``kick`` of the noise in unit time at each point ``x``. Arrays have the axes (state, step, point)."""

    def __init__(self, system: System, p: Vector, t: float, states: np.ndarray) -> None:
        self._system, self._t, self.x = system.untamed or system, np.float64(t), states.T[:, None]
        self._bound, self._faces = BoundSystem(self._system, p), system.region.faces_that("reflect")
        self._walls = {wall: level for wall, level in BoundSystem(system, p).levels.items() if wall.kind == "reflect"}
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (system.m, len(states)))
        self.kick, self.variance = np.zeros((2, *self.x.shape))
        for (r, k), entry in self._bound.diffusion(self._t, states.T).items():
            self.kick[r] += entry * signs[k]
            self.variance[r] += entry * entry

    def drift(self, x: np.ndarray) -> np.ndarray:
        return np.array([np.broadcast_to(entry, x.shape[1:]) for entry in self._bound.drift(self._t, x)])

    def spans_a_fold(self, h: np.ndarray) -> np.ndarray:
        kick = self.kick * np.sqrt(h)
        return np.asarray(self._is_walled_in(kick) | self._turns_over(kick))

    def _gaps(self, x: np.ndarray) -> list[Any]:
        gaps = [gap(wall, level, x) for wall, level in self._walls.items()]
        return gaps + [face.level_at(self._t, x, self._bound.p) for face in self._faces]

    def _is_walled_in(self, kick: np.ndarray) -> np.ndarray:
        is_out = np.zeros((2, *kick.shape[1:]), dtype=bool)
        for room in self._gaps(self.x[:, None] + np.stack([kick, -kick], axis=1) * _TO_WALLS):
            is_out |= ~(room >= 0)
        return np.asarray(is_out.all(axis=0))

    def _turns_over(self, kick: np.ndarray) -> np.ndarray:
        result = np.zeros(kick.shape[1:], dtype=bool)
        if _may_wave(self._system.drift, self._system.diffusion.program):
            x = self.x[:, None] + kick[:, None] * _ALONG[:, None, None]
            for values in (*self._bound.drift(self._t, x), *self._bound.diffusion(self._t, x).values()):
                if np.ndim(values):
                    rises = np.diff(values, axis=0)
                    rises[abs(rises) <= _ROUNDING * abs(values[1:])] = 0.0
                    result |= (rises[1:] * rises[:-1] < 0).sum(axis=0) >= _TURNS
        return result

    def pressing_rate(self, within: float) -> np.ndarray:
        """Return the rate of the layer at a mirror, for each point that the drift brings there ``within`` a time."""
        normals: list[dict[int, Any]] = [{wall.state: -wall.side} for wall in self._walls]
        normals += [face.gradient(self._t, self.x, self._bound.p) for face in self._faces]
        rates, f = np.zeros(self.x.shape[1:]), self.drift(self.x)
        for room, slopes in zip(self._gaps(self.x), normals):
            normal = np.array([slopes.get(r, 0.0) + 0 * rates for r in range(len(f))])
            foot = self.x - normal * room / (normal * normal).sum(axis=0)
            push, noises = -(normal * self.drift(foot)).sum(axis=0), np.zeros((self._system.m, *rates.shape))
            for (r, k), entry in self._bound.diffusion(self._t, foot).items():
                noises[k] += normal[r] * entry
            rate = push**2 / (noises * noises).sum(axis=0)
            is_pressed = (push > 0) & (room < -within * (normal * f).sum(axis=0)) & np.isfinite(rate)
            rates = np.maximum(rates, np.where(is_pressed, rate, 0.0))
        return rates
