"""Find the walls that would change a moment, because paths reach them and are stopped or pushed there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from .algebra import factored, is_zero
from .conversion import Term
from .problem import Problem


class Wall(NamedTuple):
    """A finite end of the domain of one state. ``inward`` is 1 at the lower end and -1 at the upper."""

    position: int
    x: Term
    level: Term
    inward: int
    kind: str

    def __str__(self) -> str:
        return f"{self.x} = {self.level} ({self.kind})"


def walls_of(problem: Problem) -> Iterator[Wall]:
    """Yield every wall of the domain."""
    for i, (x, bounds, kinds) in enumerate(zip(problem.state, problem.bounds, problem.model.boundary)):
        for level, inward, kind in zip(bounds, (1, -1), kinds):
            if not level.is_infinite:
                yield Wall(i, x, level, inward, kind)


def walls_that_matter(problem: Problem, terms: Sequence[Term], x0: Sequence[Term] = ()) -> list[Wall]:
    """Return the walls that are not proved to leave the means of ``terms`` as Ito's formula has them."""
    held = problem.influences(terms)
    # Absorption stops the whole path, so it reaches states that the absorbed one does not drive.
    near = [wall for wall in walls_of(problem) if wall.position in held or (held and wall.kind == "absorb")]
    return [wall for wall in near if not _is_harmless(problem, wall, terms, x0)]


def _is_harmless(problem: Problem, wall: Wall, terms: Sequence[Term], x0: Sequence[Term]) -> bool:
    def at_wall(term: Term) -> Term:
        return factored(term).subs(wall.x, wall.level)

    variance = problem.covariance[wall.position, wall.position]
    push = wall.inward * problem.drift[wall.position]
    is_still = is_zero(at_wall(variance))
    if wall.kind == "absorb":
        feller = push - wall.inward * variance.diff(wall.x) / 2
        is_smooth = at_wall(push.diff(wall.x)).is_finite
        starts_there = bool(x0) and x0[wall.position] == wall.level
        is_out_of_reach = is_still and is_smooth and not starts_there and _is_nonnegative(problem, at_wall(feller))
        return bool(is_out_of_reach) or all(_rests(problem, term, at_wall) for term in terms)
    if is_still and _is_nonnegative(problem, at_wall(push)):
        return True
    return wall.kind == "reflect" and all(is_zero(at_wall(term.diff(wall.x))) for term in terms)


def _rests(problem: Problem, term: Term, at_wall: Term) -> bool:
    """Tell whether the mean of ``term`` would stand still at the wall, as it does on a stopped path."""
    return is_zero(at_wall(problem.generator(term) - term.diff(problem.time)))


def _is_nonnegative(problem: Problem, term: Term) -> bool:
    """Judge with each parameter at its default; one without is taken positive, unless assumed negative."""
    parameters = term.free_symbols - {*problem.state, problem.time}
    guess = {p: p if p.is_negative else problem.defaults.get(p.name, sp.Dummy(positive=True)) for p in parameters}
    term = term.xreplace(guess | {problem.time: sp.Dummy(nonnegative=True)})
    return bool(term.is_nonnegative or sp.expand(term).is_nonnegative or factored(term).is_nonnegative)
