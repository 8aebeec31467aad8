"""Copies of a run on the same noise, whose values are combined path by path."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import total
from ..engines.absorption import exit_program
from ..engines.run import Pulse, Run
from ..ensembles.driver import Paths, simulate_block
from ..levels.tails import Gauged
from .stencils import Names, Shift, Stencil


class Survivors(NamedTuple):
    """The share of paths that survive, and their means, as a pilot has found them."""

    share: float
    means: np.ndarray

    def linearized(self, values: np.ndarray, is_alive: np.ndarray) -> np.ndarray:
        """Return values whose plain mean is that over the survivors, up to the product of the errors of the two."""
        return self.means + np.where(is_alive[:, None, None], values - self.means, 0.0) / self.share


class Member(NamedTuple):
    """One copy. It saves the values of its paths, and then their derivatives by each of ``keys`` but the first."""

    run: Run
    keys: tuple[Names, ...]
    survivors: Survivors | None = None

    def simulated(self, pulse: Pulse) -> tuple[np.ndarray, Paths]:
        """Return the values with the axes (path, key, output), and how the paths ended."""
        paths = simulate_block(self.run, None, pulse)
        values = paths.values.reshape(len(paths.values), len(self.keys), -1)
        return self.survivors.linearized(values, paths.exit_time == np.inf) if self.survivors else values, paths


def combined(stencil: Stencil, values: Mapping[tuple[Shift, Names], np.ndarray]) -> np.ndarray:
    """Return the weighted sum. The weights of a difference sum to 0, so equal values give exactly 0."""
    (first, weight), *others = stencil.items()
    if not others:
        return weight * values[first]
    return total(weight * (values[place] - values[first]) for place, weight in others)


@dataclass(frozen=True, eq=False)
class Bundle(Run):
    """
    A run that is carried out by its ``members``, and saves each of ``stencils`` where its process saves a value.

    That process is a walker of ``width`` expressions, or a gauged level of one. All that a level saves is linear in
    the values of its paths, but for its control.
    """

    members: Mapping[Shift, Member] = field(default_factory=dict)
    stencils: Sequence[Stencil] = ()
    width: int = 0

    @classmethod
    def of(cls, run: Run, members: Mapping[Shift, Member], stencils: Sequence[Stencil], width: int) -> Bundle:
        """Return the bundle that stands for ``run``."""
        given = {each.name: getattr(run, each.name) for each in fields(Run)}
        return cls(**given, members=members, stencils=stencils, width=width)

    def part(self, start: int, stop: int) -> Run:
        """Return the run for a slice of the paths."""
        members = {shift: each._replace(run=each.run.part(start, stop)) for shift, each in self.members.items()}
        return Run.part(replace(self, members=members), start, stop)

    def simulated(self, pulse: Pulse) -> Paths:
        """Simulate all members here and now."""
        values, ends = dict[tuple[Shift, Names], np.ndarray](), list[Paths]()
        for shift, member in self.members.items():
            member = member._replace(run=replace(member.run, paths=self.paths))
            own, paths = member.simulated(pulse if not shift else lambda _: pulse(0))
            values |= {(shift, key): own[:, n] for n, key in enumerate(member.keys)}
            ends.append(paths._replace(values=paths.values[:0]))
        with np.errstate(all="ignore"):
            saved = self._saved(values)
        steps = [paths.steps for paths in ends if paths.steps is not None]
        blow_ups = max(paths.blow_ups for paths in ends)
        return Paths(
            saved[:, None], ends[0].exit_time, blow_ups, ends[0].fallback, steps=total(steps) if steps else None
        )

    def _saved(self, values: Mapping[tuple[Shift, Names], np.ndarray]) -> np.ndarray:
        def sums(first: int) -> np.ndarray:
            own = {place: columns[:, first : first + self.width] for place, columns in values.items()}
            return np.hstack([combined(stencil, own) for stencil in self.stencils])

        if not isinstance(self.process, Gauged):
            return sums(0)
        last = self.process.level.outputs - self.width
        shared = int(last > self.width)
        parts, plain = [sums(first) for first in range(0, last - shared, self.width)], sums(last)
        if len(parts) > 1:  # the control of the member that is not shifted serves all
            parts[1] = parts[0] * values[(), ()][:, last - 1 : last]
        scale, *centres = self.p[self.process.offset :]
        terms, deviations = np.hsplit((np.hstack([parts[0], plain]) - centres) * scale, 2)
        can_exit = np.full((len(plain), 1), float(exit_program(self.process.level.walker) is not None))
        return np.hstack([*parts, values[(), ()][:, last - shared : last], plain, terms**2, abs(deviations), can_exit])
