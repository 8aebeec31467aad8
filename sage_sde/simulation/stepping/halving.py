"""
Take a step of the grid in halves, quarters and so on, as the state requires or because an implicit solve has failed.

A rule never sees the noise: then each leaf of the :mod:`.tree` has the law of a fresh step, and no bias enters.
Only a failed solve is judged after the fact, and it is tried again on the same path, of which nothing is discarded.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from ...codegen.arithmetic import Lazy, at_least, at_most, equal, logical_not, where
from ...codegen.graph import Value, apply
from ...codegen.hasty import unless_hasty
from ...codegen.loops import repeat
from ...codegen.memory import Memory
from ...noise.samplers import BrownianSampler, WeakSampler
from ...noise.streams import BRIDGE, HALVES, Draws
from ...noise.substeps import with_areas
from ...schemes.contract import Clock, Increments, Vector
from ...schemes.method import Method
from .move import Exponentials, Layout
from .parts.bulk import with_bulk
from .parts.functionals import Functional
from .step_rules import StepRule
from .system import System
from .tally import ENTRIES, EXHAUSTED, STEPS, TALLY, UNSOLVED
from .tree import Node, Tree
from .tuning import Tuning
from .watching import or_misses_watched

#: The most halvings. With more than the first number, a double could not name the nodes.
_ADAPTIVE_DEPTH, _FALLBACK_DEPTH = 50, 30

#: The most tries within one step of the grid. An adaptive path has an allowance for its whole run instead.
_FALLBACK_STEPS = 2.0**12

#: The halvings around a firing whose time is known ahead.
_FIRING_DEPTH = 20

#: The halvings within a run, and those of them that are written out. So runs are for cheap steps, and low thresholds.
_RUN_DEPTH, _WRITTEN_OUT, _MOST_COST_IN_RUNS, _RUN_THRESHOLD = 4, 3, 200, 1 / 64

#: The leaves of a group. Groups are for cheap steps that have no runs.
_GROUP = 4


class Stepper(Protocol):
    """What is needed here of a ``Walker``."""

    @property
    def system(self) -> System: ...

    @property
    def method(self) -> Method: ...

    @property
    def sampler(self) -> BrownianSampler | WeakSampler: ...

    @property
    def functionals(self) -> tuple[Functional, ...]: ...

    @property
    def antithetic(self) -> bool: ...

    @property
    def tuning_at(self) -> int | None: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def exponential_count(self) -> int: ...

    @property
    def cost(self) -> int: ...

    @property
    def fate(self) -> Callable[[Vector], tuple[Value, Value]]: ...

    @property
    def advance(self) -> Callable[..., list[Value]]: ...


@dataclass(frozen=True)
class _Walk:
    """One path on its way through a tree. ``noise`` and ``exponentials`` are those of the root."""

    walker: Stepper
    tree: Tree
    noise: Increments
    exponentials: Exponentials
    p: Vector
    tuning: Tuning | None

    def is_moving(self, registers: Vector) -> Value:
        return equal(at_most(*self.walker.fate(registers)), math.inf)

    def longest_share(self, registers: Vector, node: Node, most: Value) -> Value:
        """Return the first share, from ``most`` down, that the rule allows."""
        walker, clock, tuning, shortest = self.walker, self.tree.clock, self.tuning, 2.0**-self.tree.depth
        assert tuning
        t, x = clock.t + node.start * clock.h, walker.layout.read(registers, "x")
        rule = StepRule(walker.system, self.p, clock, t, x, tuning)
        rejects: Callable[[Value], Value] = rule.rejects_explicit
        if walker.method._is_implicit:
            watched = walker.system, walker.functionals, self.p, clock, t, x, tuning.threshold_at(clock.h)
            rejects = or_misses_watched(rule.rejects_implicit, *watched)

        def passes_firing(share: Value) -> Value:
            """The rule cannot see the state after a jump, so the step that holds one is made very short."""
            wakes = walker.layout.read(registers, "wake")
            is_coarse = share > apply("power", 0.5, tuning.least_depth + _FIRING_DEPTH)
            return is_coarse & (wakes[0] < t + share * (1.0 - 2.0**-_FIRING_DEPTH) * clock.h) if wakes else False

        def try_share(values: list[Value]) -> tuple[Value, list[Value]]:
            (share,) = values
            is_long = (rejects(share * clock.h) | passes_firing(share)) & (share > shortest)
            return is_long, [where(is_long, share * 0.5, share)]

        longest = tuning.longest * apply("power", 0.5, tuning.least_depth)
        first = at_most(at_most(node.share, most), at_least(longest, shortest))
        return repeat(try_share, [first], limit=self.tree.depth + 1, needed=self.is_moving(registers))[1][0]

    def leaf_step(self, registers: Sequence[Value], node: Node, *, may_be_root: bool) -> list[Value]:
        """Return the registers after a leaf. A step that was not halved has just the values of a fixed one."""
        walker, whole, clock = self.walker, self.noise, self.tree.clock_of(node)
        draws, is_root = self.tree.draws_of(node), node.share >= 1.0 if may_be_root and self.tuning else False
        noise = with_areas(walker.sampler, draws, clock, Increments(clock.h, node.dW, node.I10))
        if (fresh_area := noise.area) is not None:
            noise = noise._replace(area=_either(is_root, whole.area, fresh_area))
        fresh = draws.take(BRIDGE, walker.exponential_count)
        exponentials = self.exponentials._replace(
            given=lambda tracks: _either(is_root, self.exponentials.given(tracks), fresh)
        )
        return walker.advance(registers, clock, noise, exponentials, self.p)

    def begins_run(self, node: Node, target: Value) -> Value:
        """
        Tell whether to take a run of equal steps, with no look at the rule between them.

        Under a low threshold the rate hardly changes from step to step, and a cheap step costs less than choosing it.
        """
        walker, tuning = self.walker, self.tuning
        if not (tuning and _is_cheap(walker)):
            return False
        is_deep = target <= apply("power", 0.5, tuning.least_depth + _RUN_DEPTH)
        is_fine = tuning.threshold_at(self.tree.clock.h) <= _RUN_THRESHOLD
        return is_fine & is_deep & (target < node.share) & (target > 2.0 ** (_RUN_DEPTH - self.tree.depth))

    def leaf_or_run(self, registers: Sequence[Value], node: Node, is_run: Value) -> list[Value]:
        """The node is carried into each branch, or else all work on it would be done ahead of the branch."""
        size, width = len(registers), len(node.flat())

        def one(values: list[Value]) -> tuple[Value, list[Value]]:
            return False, [*self.leaf_step(values[:size], Node.of(values[size:]), may_be_root=True), *values[size:]]

        def first_in_line(values: list[Value]) -> tuple[Value, list[Value]]:
            after, line = values[:size], values[size:]
            for leaf in self.tree.leaves(Node.of(line[:width]), _WRITTEN_OUT):
                after = self.leaf_step(after, leaf, may_be_root=False)
            return True, [*after, *line[width:], *line[-width:]]

        def run(values: list[Value]) -> tuple[Value, list[Value]]:
            line = self.tree.leaves(Node.of(values[size:]), _RUN_DEPTH - _WRITTEN_OUT)
            first = [*values[:size], *(value for each in line for value in each.flat())]
            return False, [*repeat(first_in_line, first, limit=len(line))[1][:size], *values[size:]]

        values = repeat(one, [*registers, *node.flat()], limit=1, needed=logical_not(is_run))[1]
        return repeat(run, values, limit=1, needed=is_run)[1][:size]

    def take_leaf(self, values: list[Value]) -> tuple[Value, list[Value]]:
        """The values are the steps that are left, the longest share to try, the registers, and the node."""
        (left, longest, *rest), size = values, self.walker.layout.size
        before, node = rest[:size], Node.of(rest[size:])
        was_moving = self.is_moving(before)
        target = self.longest_share(before, node, longest) if self.tuning else longest
        is_run = self.begins_run(node, target)
        node = self.tree.cut_down(node, where(is_run, target * 2.0**_RUN_DEPTH, target))
        after = (
            self.leaf_step(before, node, may_be_root=True)
            if is_run is False
            else self.leaf_or_run(before, node, is_run)
        )
        if self.tuning:
            layout = self.walker.layout
            after = layout.pack(with_bulk(layout.unpack(after), node.share * self.tree.clock.h, was_moving))
        goes_on = (node.waiting > 0.0) & self.is_moving(after)
        again, left = goes_on, left - where(was_moving, where(is_run, 2.0**_RUN_DEPTH, 1.0), 0.0)
        longest = node.share * 2.0  # to try longer ones first would cost all lanes a round for each
        if self.walker.method._is_implicit:
            is_retried = was_moving & (self.walker.fate(after)[0] < math.inf) & (node.share > 2.0**-self.tree.depth)
            after = [where(is_retried, old, new) for old, new in zip(before, after)]
            again, longest = goes_on | is_retried, where(is_retried, node.share * 0.5, longest)
        node = self.tree.after(node, goes_on)
        if self.tuning:  # a least halving must act just as a finer grid does, or levels would not add up
            longest = where(goes_on & (node.share >= apply("power", 0.5, self.tuning.least_depth)), 1.0, longest)
        return again & (left >= 0.0), [left, longest, *after, *node.flat()]

    def take_group(self, values: list[Value]) -> tuple[Value, list[Value]]:
        """
        Take a few leaves, but stop before a node that has to be cut many times.

        Lanes wait for the one that cuts most. In this way their deep cuts fall in the same round, and not in every one.
        """
        size = self.walker.layout.size

        def take(inner: list[Value]) -> tuple[Value, list[Value]]:
            again, after = self.take_leaf(inner[1:])
            longest, node = after[1], Node.of(after[2 + size :])
            return again & (node.share < longest * (_GROUP / 2)), [again, *after]

        again, *after = repeat(take, [True, *values], limit=_GROUP)[1]
        return again, after

    def through(self, registers: Sequence[Value], allowed: Value, longest: float) -> tuple[list[Value], Value]:
        """Return the registers at the end of the tree, and what is left of the steps that are ``allowed``."""
        root = self.tree.root(self.noise, bool(self.tuning) or self.walker.method._reads_time_integral)
        is_grouped = self.tuning and self.walker.method._is_implicit and self.walker.cost <= _MOST_COST_IN_RUNS
        body = self.take_group if is_grouped else self.take_leaf
        _, (left, _, *after) = repeat(body, [allowed, longest, *registers, *root.flat()], limit=2**53)
        return after[: len(registers)], left

    def reported(self, before: Vector, after: list[Value], left: Value) -> list[Value]:
        """Note why a path was given up. One with no steps left ends as if it had blown up, so that it misleads none."""
        walker, was_moving = self.walker, self.is_moving(before)
        is_exhausted, named = was_moving & (left < 0.0), walker.layout.unpack(after)
        named["x"] = [where(is_exhausted, math.nan, x) for x in named["x"]]
        named["blow_up"] = [where(is_exhausted, self.tree.clock.end, time) for time in named["blow_up"]]
        has_failed = was_moving & (named["blow_up"][0] < math.inf) if walker.method._is_implicit else is_exhausted

        def note(entries: list[Value]) -> tuple[Value, list[Value]]:
            self.tally.put(entries[0], 1.0)
            return False, entries

        entry = where(is_exhausted, float(EXHAUSTED), float(UNSOLVED)) if self.tuning else float(UNSOLVED)
        repeat(note, [entry], limit=1, needed=has_failed)
        return walker.layout.pack(named)

    @property
    def tally(self) -> Memory:
        return self.tree.draws.memory(TALLY, len(ENTRIES))


def run_length(walker: Stepper, tuning: Tuning) -> int:
    """Return the steps in a run, or 1 if none are taken with this tuning."""
    return 2**_RUN_DEPTH if _is_cheap(walker) and tuning.threshold <= _RUN_THRESHOLD else 1


def _is_cheap(walker: Stepper) -> bool:
    """Tell whether a step is a short formula, with no loop and no random numbers beside dW and I10."""
    system, has_areas = walker.system, getattr(walker.sampler, "pairs", ())
    has_more = system.firings or system.region.faces or system.fences or walker.exponential_count or has_areas
    return not (walker.method._is_implicit or has_more) and walker.cost <= _MOST_COST_IN_RUNS


def _either(condition: Value, chosen: Vector, other: Vector) -> Vector:
    return other if condition is False else Lazy(lambda index: where(condition, chosen[index], other[index]))


def in_halves(
    walker: Stepper,
    registers: Sequence[Value],
    clock: Clock,
    noise: Increments,
    exponentials: Exponentials,
    draws: Draws,
    p: Vector,
) -> list[Value]:
    """Return the registers after a step of the grid, as ``Walker.advance`` does."""
    tuning = None if walker.tuning_at is None else Tuning.read(p, walker.tuning_at, walker.system.d)
    depth, sign = _ADAPTIVE_DEPTH if tuning else _FALLBACK_DEPTH, -1.0 if walker.antithetic else 1.0
    tree = Tree(clock, draws, draws.take(HALVES, 1)[0], walker.sampler.m, depth, sign)
    walk = _Walk(walker, tree, noise, exponentials, p, tuning)
    tally = walk.tally
    if tuning:
        after, left = walk.through(registers, tuning.most_steps - tally.get(STEPS), longest=1.0)
        tally.put(STEPS, tuning.most_steps - left)
        return walk.reported(registers, after, left)

    def in_parts() -> list[Value]:
        return walk.reported(registers, *walk.through(registers, _FALLBACK_STEPS, longest=0.5))

    # The first try stands outside the loop. Its length is then the same in all lanes, which saves work on it.
    after = walker.advance(registers, clock, noise, exponentials, p)
    return unless_hasty(walk.is_moving(registers) & (walker.fate(after)[0] < math.inf), in_parts, after, draws.memory)
