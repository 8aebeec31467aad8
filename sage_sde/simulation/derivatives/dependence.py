"""
Follow a change of some parameters and starts through a model, to see whether it may be differentiated along paths.

That is right if each path moves continuously with the change. It does not where a time of exit or of firing moves, or
where the change passes through a jump. At a root, a pole or a mirror the derivative of a step says little of the limit.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

import numpy as np

from ...codegen.graph import Graph
from ...codegen.intervals import Interval
from ...codegen.operations import REAL, WORD
from ...codegen.program import Instruction, Program
from ...codegen.tangents import Dual, tangents
from ..engines.run import Run
from ..stepping.rules import Condition, EventRule, JumpRule
from ..stepping.system import BoundSystem, System
from ..stepping.walker import Walker
from .pathwise import Place
from .smoothness import ANYTHING, JUMP, KINKED, MOVED, ROUGH, SINGULAR, STILL, Mark, judge, worst

_DRIFT, _NOISE, _FOLLOWED = "the drift", "the noise", "an expression along the path"
_KINKS = ("abs", "maximum", "minimum")

#: A parameter must be this share of its value away from a switch, which may be a guard against rounding.
_ROOM = 1e-8


class Dependence:
    """
    ``mark`` is that of the expressions of ``run``, whose process is ``walker``, under a change of ``places``.

    ``written`` is the model before its roots and poles were treated.
    """

    def __init__(self, run: Run, walker: Walker, written: System, places: Collection[Place]) -> None:
        self._walker, self._written, self._system = walker, written, walker.system
        self._marks: dict[Place, Mark] = dict.fromkeys(places, MOVED)
        self._run, self._ranges = run, _ranges(run, walker.system, places)
        before = None
        while before != self._marks:
            before = dict(self._marks)
            self._through_coefficients()
            self._through_walls()
            self._through_firings()
            self._through_functionals()
        assert walker.observables
        self.mark = worst(*self._judged(walker.observables, "the expression"))

    @property
    def has_stairs(self) -> bool:
        """Whether the value of a path jumps a little each time that a step of the grid passes a switch."""
        moved = [r for r in range(self._system.d) if self._mark("x", r).grade == ROUGH]
        if any(wall.kind == "reflect" and wall.state in moved for wall in self._system.walls):
            return True
        programs = [self._written.drift, *(each.program for each in self._walker.functionals)]
        marks = (
            m for own in programs for m in judge(own, lambda *at: self._input(at, MOVED if at[0] == "x" else STILL), "")
        )
        is_rough = self.mark.grade == ROUGH and not self._system.region.periodic
        return is_rough and any(mark.flaw == JUMP for mark in marks)

    @property
    def has_extremes(self) -> bool:
        """Whether a running extreme moves. Its slope jumps a little each time that it passes to another step."""
        return any(each.side and self._mark("y", n).moves for n, each in enumerate(self._walker.functionals))

    @property
    def has_roots(self) -> bool:
        """Whether the change passes through a root or a pole of the model."""
        return any(mark.flaw == SINGULAR for mark in self._marks.values())

    @property
    def is_plain(self) -> bool:
        """
        Whether the derivatives along paths need no trial.

        They then obey a linear equation that none of the changed states enter, in explicit steps, and meet nothing
        that could be steep. Two kinks can make a steep ramp, and paths without noise can rest on a single one.
        """
        walker, system = self._walker, self._system
        moved = {r for r in range(system.d) if self._mark("x", r).moves}
        is_walled = any(wall.state in moved for wall in system.walls)
        if walker.halves or system.form or self.has_extremes or is_walled or not system.diffusion.places:
            return False
        updates = [system.firings.rule(n).update.program for n in range(len(system.firings))]
        dynamics = [self._written.drift, self._written.diffusion.program, *updates]
        if not all(_is_linear(own, moved) for own in dynamics):
            return False
        assert walker.observables
        shared = [op for own in (*dynamics, *(each.program for each in walker.functionals)) for op in self._bends(own)]
        bends = [shared + self._bends(walker.observables.select([n])) for n in range(walker.outputs)]
        return all(not own or (len(own) == 1 and own[0] in _KINKS and self._is_all_noisy) for own in bends)

    @property
    def _is_all_noisy(self) -> bool:
        run, system = self._run, self._system
        with np.errstate(all="ignore"):
            noise = BoundSystem(system, run.p).diffusion(np.float64(run.grid.start), run.x0[0])
        return all(any(abs(noise[r, k]) > 0 for k in system.rows[r]) for r in range(system.d))

    def _bends(self, program: Program) -> list[str]:
        """Return the operations that no polynomial has, on values that both move and differ from path to path."""
        moves, found = list[bool](), []
        for line, is_fixed in zip(program.instructions, program.depends_only_on(("p", "t"))):
            moves.append(self._mark(*line.data).moves if line.op == "input" else any(moves[n] for n in line.args))
            if moves[-1] and not is_fixed and not _is_polynomial(program, line):
                found.append(line.op)
        return found

    def _mark(self, bank: str, index: int) -> Mark:
        return self._marks.get((bank, index), STILL)

    def _judged(self, program: Program, site: str) -> list[Mark]:
        return judge(program, lambda *place: self._input(place, self._mark(*place)), site)

    def _input(self, place: Place, mark: Mark) -> tuple[Mark, Interval]:
        return mark, self._ranges.get(place, ANYTHING)

    def _moves(self, program: Program) -> bool:
        return worst(*self._judged(program, "")).moves

    def _lower(self, places: Iterable[Place], mark: Mark) -> None:
        for place in places if mark.moves else ():
            self._marks[place] = worst(self._mark(*place), mark)

    def _spoil_all(self, cause: str) -> None:
        sizes = {"x": self._system.d, "y": len(self._walker.functionals), "counts": len(self._system.firings)}
        self._lower([("exit", 0), *((bank, n) for bank in sizes for n in range(sizes[bank]))], Mark(ROUGH, cause))

    def _through_coefficients(self) -> None:
        for r, mark in enumerate(self._judged(self._written.drift, _DRIFT)):
            self._lower([("x", r)], mark)
        for sparse in filter(None, (self._written.diffusion, self._written.noise_derivatives)):
            for (r, *_), mark in zip(sparse.places, self._judged(sparse.program, _NOISE)):
                self._lower([("x", r)], mark)

    def _through_walls(self) -> None:
        for wall, level in zip(self._system.walls, self._judged(self._system.levels, "a wall")):
            if not worst(level, self._mark("x", wall.state)).moves:
                continue
            if wall.kind == "absorb":
                self._spoil_all("an absorbing wall")
            elif wall.kind == "reflect" or wall.power is not None:
                self._lower([("x", wall.state)], Mark(ROUGH, f"a {'singular' if wall.power else 'reflecting'} wall"))
            else:
                self._lower([("x", wall.state)], worst(level, Mark(KINKED, "a wall")))
        if any(self._moves(face.level) for face in self._system.region.faces):
            self._spoil_all("a face of the domain")

    def _through_firings(self) -> None:
        firings = self._system.firings
        for number in range(len(firings)):
            rule = firings.rule(number)
            states = [("x", r) for r in rule.update.states]
            if cause := self._shifts_in_time(rule):
                self._lower([*states, ("counts", number)], Mark(ROUGH, cause))
                if isinstance(rule, EventRule) and (rule.stop or rule.hold):
                    self._spoil_all(cause)
            for state, mark in zip(states, self._judged(rule.update.program, "an update")):
                is_reaction = mark.moves and number < getattr(self._walker, "reactions", 0)
                self._lower([state], Mark(ROUGH, "an exact reaction") if is_reaction else mark)

    def _shifts_in_time(self, rule: JumpRule | EventRule) -> str:
        if isinstance(rule, JumpRule):
            return "the rate of a jump" * self._moves(rule.rate)
        when = rule.when.level if isinstance(rule.when, Condition) else rule.when.values
        return "the time of an event" * any(isinstance(own, Program) and self._moves(own) for own in (when, rule.hold))

    def _through_functionals(self) -> None:
        """An extreme between grid points counts only if it comes before an exit or an event, which is a jump."""
        system = self._system
        is_cut = self._walker.absorbing_walls or system.region.faces or system.firings.conditions
        for n, functional in enumerate(self._walker.functionals):
            (mark,) = self._judged(functional.program, _FOLLOWED)
            if functional.side and mark.moves:
                mark = worst(mark, Mark(ROUGH if is_cut or mark.grade == KINKED else KINKED, "a running extreme"))
            self._lower([("y", n)], mark)


def _ranges(run: Run, system: System, moved: Collection[Place]) -> dict[Place, Interval]:
    ranges: dict[Place, Interval] = {}
    for n, value in enumerate(run.p):
        room = _ROOM * abs(value) if ("p", n) in moved else 0.0
        ranges["p", n] = ANYTHING if math.isnan(value) else Interval(value - room, value + room)
    ranges["t", 0] = Interval(run.grid.start, run.grid.end)
    for wall, level in BoundSystem(system, run.p).levels.items():
        known: Interval = ranges.get(("x", wall.state), ANYTHING)
        if not math.isnan(level):
            ranges["x", wall.state] = Interval(level, known.high) if wall.side < 0 else Interval(known.low, level)
    return ranges


def is_polynomial(program: Program) -> bool:
    """Tell whether a program is a polynomial in all but the parameters and the time."""
    lines = zip(program.instructions, program.depends_only_on(("p", "t")))
    return all(is_fixed or _is_polynomial(program, line) for line, is_fixed in lines)


def _is_polynomial(program: Program, line: Instruction) -> bool:
    if line.op not in ("truediv", "power"):
        return line.op in ("input", "add", "sub", "neg", "mul", "fma")
    last = program.instructions[line.args[1]]
    if line.op == "truediv":
        return program.depends_only_on(("p", "t"))[line.args[1]]
    return last.op == "const" and last.data >= 0 and not last.data % 1


def _is_linear(program: Program, states: Collection[int]) -> bool:
    graph = Graph()

    def read(bank: str, index: int) -> Dual:
        value = graph.input(bank, index, WORD if bank == "key" else REAL, rank=2)
        return Dual(value, {index: 1.0} if bank == "x" and index in states else {})

    jacobian = Program.of(slope for output in tangents(program, read) for slope in output.slopes.values())
    return not any(r in states for r in jacobian.reads("x"))
