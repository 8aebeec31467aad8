"""Straight pieces of the way that a few scouts take, along which the coefficients can be read at any time."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, reduce
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...codegen.graph import Graph
from ...codegen.intervals import Interval, enclose
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ..checking.course import Stretch, course_of
from ..engines.run import Run
from ..stepping.system import System
from ..stepping.walker import Walker
from .pairs import mean_steps, simulated
from .stiffness import Points
from .ways import pilots_of

#: The scouts, the points that each saves, and the values of all.
_SCOUTS, _MOST_POINTS, _MOST_VALUES = 4, 1024, 2**16

#: A state is carried by its drift if that moves it so many times as far as its noise does.
_CARRIED = 5.0

#: Operations that make nothing narrow out of arguments that change steadily.
_TAME = frozenset(("add", "sub", "neg", "mul", "fma", "sqrt", "log", "abs", "maximum", "minimum"))

_NO_STEP = [np.float64(0)]


class Signals(NamedTuple):
    """The coefficients that may be narrow in a state, with the state that each moves, and whether it is a noise."""

    program: Program
    rows: np.ndarray
    is_noise: np.ndarray


@lru_cache(maxsize=32)
def signals_of(system: System) -> Signals | None:
    """Return ``None`` for a model of polynomials and roots."""
    system = system.untamed or system
    both = system.drift, system.diffusion.program
    own = [np.flatnonzero(_are_sharp(each)) for each in both]
    if not len(kept := np.r_[own[0], system.d + own[1]]):
        return None
    programs = [each if len(n) == len(each.outputs) else each.select(n) for each, n in zip(both, own) if len(n)]
    rows = np.array([*range(system.d), *(place[0] for place in system.diffusion.places)])
    return Signals(reduce(_side_by_side, programs), rows[kept], kept >= system.d)


def _side_by_side(*programs: Program) -> Program:
    graph = Graph()
    outputs = (each.replay(lambda line: graph.input(line.data[0], line.data[1], line.kind)) for each in programs)
    return Program.of(chain.from_iterable(outputs))


def _are_sharp(program: Program) -> list[bool]:
    """Tell for each output whether a state passes through an operation that is not tame."""
    lines, is_sharp = program.instructions, list[bool]()
    is_free, is_constant = program.depends_only_on(("t", "p", "h")), program.depends_only_on(("p", "h"))
    for position, (op, args, *_) in enumerate(lines):
        if op == "where" and set(lines[args[0]].args) == set(args[1:]):  # a clamp
            op, args = "maximum", args[1:]
        is_rising_power = op == "power" and lines[args[1]].op == "const" and lines[args[1]].data > 0
        is_tame = op in _TAME or is_rising_power or (op == "truediv" and is_constant[args[1]])
        is_sharp.append(bool(args and not (is_tame or is_free[position])) or any(is_sharp[arg] for arg in args))
    return [is_sharp[output] for output in program.outputs]


class Tracks(NamedTuple):
    """
    Each begins at ``t`` and ``x`` on one of the ``paths`` of ``run``, and keeps its ``velocity`` for a ``duration``.

    One that ``is_fresh`` has no past, as it begins at the start or at a firing. The ``surprise`` is how far each state
    has moved beyond what its drift at the end accounts for.
    """

    run: Run
    signals: Signals
    paths: np.ndarray
    t: np.ndarray
    x: np.ndarray
    velocity: np.ndarray
    duration: np.ndarray
    is_fresh: np.ndarray
    surprise: np.ndarray

    @property
    def are_at_rest(self) -> bool:
        """Whether no signal changes along any of them, as where noise tosses every state about."""
        return not (self.velocity.any() or self.signals.program.reads("t"))

    def values(self, which: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Return the signals by (signal, delay, track), for delays by (delay, track)."""
        x = [self.x[which, r] + delays * self.velocity[which, r] for r in range(self.x.shape[1])]
        p = _for_paths(self.run, self.paths[which]).parameters
        found = evaluate(self.signals.program, t=[self.t[which] + delays], x=x, p=p, h=_NO_STEP)
        return np.array([np.broadcast_to(value, delays.shape) for value in found])

    def bounds(self, which: np.ndarray, early: np.ndarray, late: np.ndarray) -> Interval:
        """Enclose the signals between two delays, by (signal, track)."""
        ends = self.x[which].T + np.array([early, late])[:, None] * self.velocity[which].T
        t, x = Interval(self.t[which] + early, self.t[which] + late), list(map(Interval, ends.min(0), ends.max(0)))
        p = _for_paths(self.run, self.paths[which]).parameters
        found = enclose(self.signals.program, t=[t], x=x, p=p, h=_NO_STEP)
        return Interval(*(np.array([np.broadcast_to(each[n], early.shape) for each in found]) for n in (0, 1)))


class Scouting(NamedTuple):
    """The ``tracks``, the root mean square of each state, and the steps that a path took."""

    tracks: Tracks
    sizes: np.ndarray
    steps: float


def scouted(run: Run) -> Scouting | None:
    """Walk a few paths of a run that saves its states, unless nothing in its model can be narrow."""
    assert isinstance(run.process, Walker)
    system, course = run.process.system, course_of(run.grid)
    if not (signals := signals_of(system)):
        return None
    count = min(course.steps, _MOST_POINTS, max(32, _MOST_VALUES // (_SCOUTS * system.d)))
    points = np.linspace(0, course.steps, count + 1).round().astype(int)
    grid = course.grid_of(Stretch(0, course.steps), tuple(points.tolist()), 1)[0]
    scouts = replace(pilots_of(run, _SCOUTS), grid=grid, seed=0, paths=range(_SCOUTS))
    walked, times = simulated(scouts), grid.saved_times()
    is_sound = np.isfinite(walked.values).all(axis=2) & (walked.exit_time[:, None] > times)
    paths, n = np.nonzero(is_sound[:, :-1] & is_sound[:, 1:])
    if not len(n):
        return None
    ends = (Points(_for_paths(scouts, paths), times[k], walked.values[paths, k]) for k in (n, n + 1))
    tracks = _tracks(scouts, signals, paths, *ends)
    return Scouting(tracks, np.sqrt(np.mean(walked.values[is_sound] ** 2, axis=0)), mean_steps(scouts, walked))


def _for_paths(run: Run, paths: np.ndarray) -> Run:
    return replace(run, own={place: column[paths] for place, column in run.own.items()})


def _tracks(run: Run, signals: Signals, paths: np.ndarray, first: Points, last: Points) -> Tracks:
    """
    A state follows its chord if the drift explains that, and a steady drift if it has jumped. Any other stands still.

    A path that is tossed about by noise meets a narrow place as often as it should, so pilots do see that.
    """
    (f, noise), (later, _) = (end.coefficients(end.t, end.x) for end in (first, last))
    duration = last.t - first.t
    slope = (last.x - first.x) / duration[:, None]
    blur = _CARRIED * noise / np.sqrt(duration[:, None])
    is_explained = np.maximum(abs(slope - f), abs(slope - later)) <= 0.5 * abs(slope)
    is_steady = (abs(later - f) <= 0.1 * abs(f)) & (slope != 0)
    velocity = np.where(is_explained, slope, np.where(is_steady, f, 0.0))
    velocity = np.where(abs(velocity) > blur, velocity, 0.0)
    has_jumped = abs(slope - (f + later) / 2) > abs(later - f) + 0.1 * abs(f) + blur
    which, x = [np.arange(len(paths))], [first.x]
    firings = first.walker.system.firings
    for update in (firings.rule(number).update for number in range(len(firings))):
        fired = np.flatnonzero(has_jumped[:, list(update.states)].any(axis=1))
        if len(fired) and not update.is_random:
            p, after = _for_paths(run, paths[fired]).parameters, first.x[fired]
            for r, value in zip(update.states, evaluate(update.program, t=[first.t[fired]], x=first.x[fired].T, p=p)):
                after[:, r] = value
            which, x = [*which, fired], [*x, after]
    n = np.concatenate(which)
    is_fresh = (np.arange(len(n)) >= len(paths)) | (first.t[n] == run.grid.start)
    surprise = abs(slope - later) * duration[:, None]
    return Tracks(run, signals, paths[n], first.t[n], np.vstack(x), velocity[n], duration[n], is_fresh, surprise[n])
