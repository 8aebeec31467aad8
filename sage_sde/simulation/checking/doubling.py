"""
The error of single steps: from visited states, one step against two halves on the same noise.

Each state gets the four combinations of signs of the two half steps' noise. The mean and the variance over those are
the ones of the step, nearly free of sampling error, so a few states are enough.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import Lazy, maximum, minimum, where
from ...codegen.graph import Graph, Node, Value
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...noise.samplers import joined
from ...schemes.contract import Clock, Increments, Piece, Vector
from ..stepping.move import Exponentials
from ..stepping.region import NO_REGION
from ..stepping.rules import NO_FIRINGS
from ..stepping.system import Wall
from ..stepping.walker import Walker
from .course import Course, evenly_scattered
from .pilots import Pilots
from .scouting import Visits

#: The errors at which the answer may move by some hundredths: in the mean and in the variance of a step, against
#: its length; and summed over the steps, against the state.
_MEAN_ERROR, _VARIANCE_ERROR, _SUMMED_ERROR = 0.03, 0.07, 0.04

_MIN_SAMPLES, _NUDGE, _ROUNDING = 48, 1e-6, 1e-12
_SECONDS_PER_OPERATION = 3e-6

#: Samples times operations; every operation of a step may hold an array at the same time.
_MAX_LIVE_VALUES = 2**23


class LocalErrors(NamedTuple):
    """
    Errors in units of what deserves a closer look: that of a ``single`` step, and all of them ``summed``.

    ``worst`` holds the visits at which a single step errs most.
    """

    single: float
    summed: float
    worst: np.ndarray


def doubling_seconds(walker: Walker) -> float:
    """Return the nominal cost of :func:`local_errors`."""
    return _SECONDS_PER_OPERATION * walker.cost


@lru_cache(maxsize=128)
def _stepper(walker: Walker) -> tuple[Walker, Program]:
    """
    Return the walker that is probed, and its step as one program, which NumPy runs three times as fast.

    Its walls neither absorb nor have layers: both draw numbers of their own, which would pass for an error.
    """
    walls = tuple(Wall(w.state, w.side, "clamp" if w.kind == "absorb" else w.kind) for w in walker.system.walls)
    system = replace(walker.system, walls=walls, firings=NO_FIRINGS, region=NO_REGION)
    walker, graph, m = replace(walker, system=system), Graph(), walker.sampler.m
    t, end, h, root, *piece = graph.inputs("clock", 8, rank=2)
    clock = Clock(t, end, h, root, Piece(*piece))
    noise = Increments(h, graph.inputs("dW", m, rank=2), graph.inputs("I10", m, rank=2))
    registers, p = graph.inputs("registers", walker.layout.size, rank=2), Lazy(lambda n: graph.input("p", n))
    after = walker.advance(registers, clock, noise, Exponentials(lambda tracks: [1.0] * len(tracks)), p)
    return walker, Program.of(after).rewrite({"where": _quicker_choice})


def _quicker_choice(condition: Value, chosen: Value, other: Value) -> Value:
    """NumPy bounds an array by a number several times as fast as it compares and chooses."""
    if isinstance(condition, Node) and condition.op == "lt" and isinstance(chosen, float) and not math.isnan(chosen):
        sides = [side.data if side.op == "const" else side for side in condition.args]
        for (value, bound), extreme in ((sides, maximum), (sides[::-1], minimum)):
            if value is other and isinstance(bound, float) and bound == chosen:
                return extreme(other, chosen)
    return where(condition, chosen, other)


class _Setting(NamedTuple):
    """
    The steps that are probed. Times and lengths have the axes (the whole step or a part, 1, sample).

    ``dW`` and ``I10`` have the axes (noise, the whole step or a part, combination of signs, sample).
    """

    clock: np.ndarray
    piece: Piece
    dW: np.ndarray
    I10: np.ndarray


def _setting(course: Course, visited: tuple[int, ...], paths: int, m: int) -> _Setting:
    # Each state is tried at a time of its own near its visit, so that a forcing is seen in all its phases. The parts
    # are unequal for the same reason.
    scatter = evenly_scattered(len(visited) * paths)
    steps = abs(np.repeat(visited, paths) + (scatter - 0.5) * (course.steps / len(visited)))
    whole = course.clocks(np.minimum(steps, 2 * course.steps - 1 - steps).astype(int))
    early = whole.h * (0.3 + 0.4 * scatter[::-1])
    t, h = np.array([[whole.t, whole.t, whole.t + early], [whole.h, early, whole.h - early]])[:, :, None]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, m, 2, 1, len(steps)))
    dW, rest = signs * np.array([[1, 1, -1, -1], [1, -1, 1, -1]])[:, :, None] * np.sqrt(h[1:])
    I10 = h[1:] / 2 * dW + h[1:] / math.sqrt(12) * rest
    both = joined(*(Increments(h[1 + n], dW[:, n], I10[:, n]) for n in (0, 1)))
    noise = (
        np.array([[whole[k], *parts[k]] for k in range(m)]).reshape(m, 3, 4, len(steps))
        for whole, parts in ((both.dW, dW), (both.I10, I10))
    )
    return _Setting(np.array([t, t + h, h, np.sqrt(h)]).repeat(4, axis=2), whole.piece, *noise)


_kept_setting = lru_cache(maxsize=16)(_setting)


class _Probe:
    """Steps from all visited states at once. Arrays have the axes (register, combination of signs, sample)."""

    def __init__(self, pilots: Pilots, visits: Visits) -> None:
        self._walker, self._program = _stepper(pilots.walker)
        (count, paths, d), m = visits.states.shape, self._walker.sampler.m
        room = max(1, _MAX_LIVE_VALUES // (8 * count * self._walker.cost))
        states = visits.states.repeat(-(-_MIN_SAMPLES // (count * paths)), axis=1)[:, :room]
        self.x, self._p = states.reshape(-1, d).T, pilots.run.p
        setting = _kept_setting if pilots.course.is_short and m <= 8 else _setting
        self._setting = setting(pilots.course, tuple(visits.steps.tolist()), states.shape[1], m)
        integrals = [n for n, f in zip(self._walker.layout.places["y"], self._walker.functionals) if not f.side]
        self._watched = [*range(d), *integrals]

    def doubled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the states and integrals at the start, after one step, and after its two parts."""
        both = self._step(self._first_registers(self.x, 2), slice(0, 2))
        start = np.zeros((len(self._watched), 1, self.x.shape[1]))
        start[: len(self.x), 0] = self.x
        return start, both[self._watched, 0], self._step(both[:, 1], 2)[self._watched]

    def _first_registers(self, x: np.ndarray, parts: int) -> list[Value]:
        """NumPy is quickest on arrays of one shape."""
        spread = np.empty((len(x), parts, 4, x.shape[1]))
        spread[:] = x[:, None, None]
        return self._walker.start(self._setting.clock[0, :parts], spread, self._p)

    def from_nudged(self, nudge: np.ndarray) -> np.ndarray:
        """Return the states after one step from nudged ones."""
        return self._step(self._first_registers(self.x + nudge, 1), slice(0, 1))[: len(self.x), 0]

    def _step(self, registers: Vector, part: int | slice) -> np.ndarray:
        clock, piece, dW, I10 = self._setting
        banks = {"registers": registers, "clock": [*clock[:, part], *piece], "dW": dW[:, part], "I10": I10[:, part]}
        result = np.empty((len(registers), *clock[0, part].shape))
        for n, value in enumerate(evaluate(self._program, p=self._p, **banks)):
            result[n] = value
        return result


def local_errors(pilots: Pilots, visits: Visits) -> LocalErrors:
    """Return the errors of steps from the visited states."""
    probe, count = _Probe(pilots, visits), len(visits.steps)
    start, coarse, fine = probe.doubled()
    moves = np.array([coarse, fine]) - start
    means, squares = moves.sum(axis=2) / 4, (moves * moves).sum(axis=2) / 4
    bias, variances = means[0] - means[1], squares - means * means
    by_sample = np.array([bias * bias, variances[0] - variances[1], squares[1], start[:, 0] ** 2])
    biases, excess, lengths, sizes = by_sample.reshape(4, len(bias), count, -1).sum(axis=3)
    lengths = _with_typical(lengths) + _ROUNDING**2 * sizes
    errors = np.maximum(biases / lengths / _MEAN_ERROR**2, (excess / lengths / _VARIANCE_ERROR) ** 2)
    errors[np.isnan(errors)] = math.inf
    single, d = math.sqrt(errors.sum(axis=1).max() / count), len(probe.x)
    sizes = _with_typical(sizes[:d]) + lengths[:d]
    summed = math.sqrt((biases[:d] / sizes).sum(axis=1).max() / count) / _SUMMED_ERROR
    steps = min(pilots.steps, 3 * visits.lifetime)
    if summed * steps > 1 and single < 1:
        scales = np.sqrt(sizes * count / bias.shape[1]).repeat(bias.shape[1] // count, axis=1)
        steps = min(steps, _memory(probe, bias[:d], scales, coarse[:d]))
    worst = errors.max(axis=0)
    return LocalErrors(single, summed * steps if summed >= 0 else math.inf, np.flatnonzero(worst >= worst.max() / 4))


def _with_typical(squares: np.ndarray) -> np.ndarray:
    """Blend in the median over the visits, since a state that rests for a moment gives no scale."""
    middle = squares.shape[1] // 2
    return (squares + np.sort(squares, axis=1)[:, middle : middle + 1]) / 2 + 1e-300


def _memory(probe: _Probe, bias: np.ndarray, scales: np.ndarray, coarse: np.ndarray) -> float:
    """Return the number of steps within which the equation surely forgets an error like ``bias``."""
    direction = bias / scales
    norm = np.sqrt((direction * direction).sum(axis=0))
    is_used = norm > 0
    direction /= norm + 1e-300
    kept = (probe.from_nudged(_NUDGE * scales * direction) - coarse).sum(axis=1) / (4 * _NUDGE * scales)
    lost = 1 - (kept * direction).sum(axis=0)[is_used]
    rate = lost.mean() - 2 * lost.std() / math.sqrt(len(lost))
    return 1 / rate if rate > 0 else math.inf
