"""A mean to a tolerance from exact paths: one level, on which only the number of paths is to be chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...codegen.graph import Value
from ...noise.streams import Draws
from ...schemes.contract import Clock, Vector
from ..exact.gillespie import Gillespie
from .evidence import Evidence
from .ladder import _DIFFERENCE, BATCH, Ladder
from .multilevel import Multilevel, Outcome

_FIRST_PATHS = 4096


@dataclass(frozen=True)
class Plain:
    """A ``Process`` in the place of a level. Its term is the plain value; between the two, it saves its rounds."""

    walker: Gillespie

    @property
    def outputs(self) -> int:
        """The number of saved values."""
        return 2 * self.walker.outputs + 1

    @property
    def cost(self) -> int:
        """Roughly, the operations in a step."""
        return self.walker.cost

    #: The ladder asks for these, as it would of two paths that differ.
    steps_per_step = 1

    def start(self, t: Value, x: Vector, p: Vector) -> list[Value]:
        """Return the first registers."""
        return self.walker.start(t, x, p)

    def step(self, registers: Sequence[Value], clock: Clock, draws: Draws, p: Vector) -> list[Value]:
        """Return the registers after one step."""
        return self.walker.step(registers, clock, draws, p)

    def observe(self, registers: Sequence[Value], t: Value, p: Vector) -> list[Value]:
        """Return the values, the rounds, and the values again."""
        values = self.walker.observe(registers, t, p)
        return [*values, *self.walker.layout.read(registers, "round"), *values]

    def fate(self, registers: Vector) -> tuple[Value, Value]:
        """Return the times at which the path was lost and was absorbed."""
        return self.walker.fate(registers)


class OneRung(Ladder):
    """A ladder for a ``Plain`` level. The steps of a path are its rounds."""

    def start_stable(self) -> None:
        """Find the cost of a path from a first few."""
        walker, rung = self._coupled.walker, self._rung(_DIFFERENCE, 1, BATCH)
        rounds = max(1, round(self._sample(replace(rung, cost=0), slice(0, BATCH)).mean[0, rung.width]))
        self.levels = [replace(rung, steps=1, cost=rounds, wanted=self._pilot(_FIRST_PATHS, rounds))]
        self.spent, self.is_noisy = BATCH * rounds, (True,) * walker.system.d

    def retreat_from(self, error: ValueError) -> None:
        """No grid is to blame for a value that is not finite."""
        raise error


class Unbiased(Multilevel):
    """An estimate on ``OneRung``."""

    def _want_coarsest(self, evidence: Evidence) -> bool:
        return False

    def _want_scouted(self, evidence: Evidence) -> bool:
        return False

    def _want_finer(self, evidence: Evidence) -> bool:
        return False

    def _outcome(self, evidence: Evidence) -> Outcome:
        outcome = super()._outcome(evidence)
        return outcome._replace(shortfall="sampling") if outcome.shortfall == "bias" else outcome
