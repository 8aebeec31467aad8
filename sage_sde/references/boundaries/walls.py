"""Find the walls that would change a moment, because paths reach them and are stopped or pushed there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ...symbolic.feller.series import NoExpansion
from ..algebra.conversion import Term
from ..algebra.problem import Problem
from ..algebra.signs import NULL, Depends, Signs
from .classes import Beside
from .leaps import land_inside

#: The kind of an end at a pole, or where a root ceases to be real. It does no harm where a clamp would do none.
SINGULAR = "singular"


class Wall(NamedTuple):
    """A finite end of the domain of one state. ``inward`` is 1 at the lower end and -1 at the upper."""

    position: int
    x: Term
    level: Term
    inward: int
    kind: str
    #: The condition on the parameters under which it would leave a mean alone, if one is known.
    harmless_if: str = ""

    def __str__(self) -> str:
        return f"{self.x} = {self.level} ({self.kind})"


def walls_of(problem: Problem) -> Iterator[Wall]:
    """Yield every finite end. One that the model's domain does not have is a singular point of its equation."""
    for i, (x, bounds, kinds) in enumerate(zip(problem.state, problem.bounds, problem.model.boundary)):
        for level, given, inward, kind in zip(bounds, problem.model.domain[i], (1, -1), kinds):
            if not level.is_infinite:
                yield Wall(i, x, level, inward, kind if level == problem.convert(given) else SINGULAR)


def walls_that_matter(problem: Problem, terms: Sequence[Term], x0: Sequence[Term] = ()) -> list[Wall]:
    """
    Return the walls that are not proved to leave the means of ``terms`` as Ito's formula has them.

    The proofs cover the times of ``problem.span``, and leave their conditions in ``problem.signs``.
    """
    held, found = problem.influences(terms), []
    for wall in walls_of(problem):
        # Absorption stops the whole path, so it reaches states that the absorbed one does not drive.
        if wall.position in held or (held and wall.kind == "absorb"):
            try:
                found += [] if problem.signs.prove(partial(_is_harmless, problem, wall, terms, x0)) else [wall]
            except Depends as doubt:
                found.append(wall._replace(harmless_if=doubt.when(True)))
    return found


def is_out_of_reach(problem: Problem, wall: Wall, signs: Signs) -> bool:
    """Tell whether paths that start inside are proved never to touch the wall."""
    try:
        return Beside(problem, wall.position, wall.level, wall.inward, signs, is_generic=False).end().is_out_of_reach()
    except NoExpansion:
        return False


def _is_harmless(problem: Problem, wall: Wall, terms: Sequence[Term], x0: Sequence[Term], signs: Signs) -> bool:
    lands = partial(land_inside, problem, wall.position, wall.level, wall.inward, x0, signs)
    if not lands():
        return False
    with suppress(NoExpansion):
        if _adds_nothing(problem, wall, terms, Beside(problem, wall.position, wall.level, wall.inward, signs)):
            return True
    if not (is_out_of_reach(problem, wall, signs) and lands(strictly=True)):
        return False
    return wall.kind != "absorb" or not x0 or not signs.is_in(x0[wall.position] - wall.level, NULL)


def _adds_nothing(problem: Problem, wall: Wall, terms: Sequence[Term], near: Beside) -> bool:
    """Tell whether Ito's formula holds for ``terms`` as it stands, even on paths that meet the wall."""
    end = near.end()
    if wall.kind == "absorb":  # the means must stand still there, as they do on a stopped path
        rates = [problem.generator(u) - u.diff(problem.time) for u in terms]
        rates += [event.size(u) for _, event in problem.events for u in terms]
        return all(end.tends_to_zero(near.series(rate)) for rate in rates)
    if end.is_still() and end.never_pushes_out() and (wall.kind != "reflect" or end.has_no_local_time()):
        return True
    # Reflection adds the slope times a local time, unless an infinite drift holds paths on the wall.
    is_flat = wall.kind == "reflect" and all(end.tends_to_zero(near.series(u.diff(wall.x))) for u in terms)
    return is_flat and (end.has_bounded_push() or end.has_finite_speed())
