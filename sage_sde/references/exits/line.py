"""
Follow one state to the ends that it can meet, and combine the integrals on the way into the law of its exit.

See Karlin and Taylor, A Second Course in Stochastic Processes, 15.3 and 15.6.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import sympy as sp

from ..algebra.conversion import Term
from .edges import Edge
from .pieces import Piece
from .segments import Segment, scale_of, speed_of, time_of


class Integrals(Protocol):
    """A way to integrate: in closed form, or numerically."""

    def segment(self, piece: Piece, start: Term, side: int) -> Any:
        """Return the stretch from ``start`` to an end of its piece."""

    def number(self, term: Term) -> Any:
        """Return a constant in the kind of number that the stretches hold."""


class Outcome(NamedTuple):
    """The chances of leaving by each wall, and the mean time or ``None`` for infinity. Only what is asked for holds."""

    low: Any = 0
    high: Any = 0
    time: Any = None


class _Way(NamedTuple):
    """
    All that lies to one side of a start.

    ``after`` is the outcome for a path that tends to the end; it is ``None`` if paths come back from there, and
    ``is_quick`` then tells whether they do so in a finite mean time. ``beyond`` is what a clamp adds.
    """

    legs: list[tuple[Piece, Term, int]]
    after: Outcome | None
    is_quick: bool = True
    beyond: Segment | None = None


class Line:
    """The pieces of a domain. With ``is_timed`` the mean time is asked for, and otherwise the chances."""

    def __init__(self, pieces: Sequence[Piece], integrals: Integrals, is_timed: bool) -> None:
        self.pieces, self._integrals, self._is_timed = pieces, integrals, is_timed
        self._x, self._walls = pieces[0].x, pieces[0].problem.model.boundary[0]

    def from_inside(self, k: int, start: Term) -> Outcome:
        """Return the outcome from a point of piece ``k``, or from an end of it that paths can leave."""
        ways = [self._way(k, start, side) for side in (0, 1)]
        goals = [way.after for way in ways if way.after is not None]
        is_timed, is_slow = self._is_timed, not all(way.is_quick for way in ways)
        if all(goal == Outcome() for goal in goals) or (is_timed and (is_slow or any(g.time is None for g in goals))):
            return Outcome()
        if len(goals) == 1:
            if not is_timed:
                return goals[0]
            onward, back = map(self._row, ways if ways[0].after else ways[::-1])
            detour = speed_of(back) * scale_of(onward) if back else 0
            return goals[0]._replace(time=time_of(onward) + detour + goals[0].time)
        rows = [self._row(way) for way in ways]
        below, above = map(scale_of, rows)
        chances = above / (below + above), below / (below + above)
        low, high = (sum(chance * goal[side] for chance, goal in zip(chances, goals)) for side in (0, 1))
        times = (chance * (time_of(row) + goal.time) for chance, row, goal in zip(chances, rows, goals))
        return Outcome(low, high, sum(times) if is_timed else None)

    def from_cut(self, k: int) -> Outcome:
        """Return the outcome from the point below piece ``k``; the high wall lies below a piece that does not exist."""
        if k in (0, len(self.pieces)):
            side = int(k > 0)
            if self._walls[side] == "absorb":
                return _absorbed(side)
            piece = self.pieces[k - side]
            self._check(piece, piece.ends[side])
            edge = piece.edges[side]
            is_held = self._walls[side] == "clamp" and edge.is_reached and edge.is_still and edge.push < 1
            return self.from_inside(k - side, edge.level) if edge.can_be_left and not is_held else Outcome()
        level = self.pieces[k].ends[0]
        if self._is_crossed(k):
            return self.from_inside(k, level)
        edges = {k - side: self.pieces[k - side].edges[side] for side in (0, 1) if self.pieces[k - side].is_real}
        open_to = [j for j, edge in edges.items() if edge.can_be_left]
        is_lost = len(edges) < 2 and all(edge.push < 0 for edge in edges.values())
        if len(open_to) > 1 or is_lost or any(edges[j].is_reached and edges[j].push < 1 for j in open_to):
            raise self._undecided(level)
        return self.from_inside(open_to[0], level) if open_to else Outcome()

    def warning_on_wall(self, side: int) -> str:
        """Return what to tell of a start on a wall that absorbs no path from the inside, but could be left."""
        edge = self.pieces[-side].edges[side]
        with suppress(NotImplementedError):
            if self._walls[side] == "absorb" and edge.can_be_left and not edge.is_reached:
                return (
                    f"a path that starts on the absorbing wall {self._x} = {edge.level} stops at once, although no "
                    "other reaches it; make that wall 'reflect' to let the path enter the domain"
                )
        return ""

    def _row(self, way: _Way) -> list[Any]:
        return [*(self._integrals.segment(*leg) for leg in way.legs), *([way.beyond] if way.beyond else [])]

    def _is_crossed(self, k: int) -> bool:
        """Tell whether paths pass the point below piece ``k`` as they pass any other."""
        sides = [(self.pieces[k - side], side) for side in (0, 1)]
        return all(piece.is_real and piece.variance != 0 and piece.edges[side].is_mild for piece, side in sides)

    def _way(self, k: int, start: Term, side: int) -> _Way:
        legs = []
        while True:
            piece, cut = self.pieces[k], k + side
            self._check(piece, start)
            legs += [(piece, start, side)] if start != piece.ends[side] else []
            if cut in (0, len(self.pieces)) or not self._is_crossed(cut):
                break
            k, start = k + 2 * side - 1, piece.ends[side]
        edge, is_wall = piece.edges[side], cut in (0, len(self.pieces))
        if is_wall and self._walls[side] == "reflect" and edge.level.is_finite and edge.has_finite_speed:
            return _Way(legs, None)
        if not edge.attracts:
            return _Way(legs, None, self._is_timed and edge.has_finite_speed)
        if not edge.is_reached:
            return _Way(legs, Outcome())
        if is_wall and self._walls[side] == "absorb":
            return _Way(legs, _absorbed(side))
        if not edge.has_finite_speed:
            return _Way(legs, Outcome() if is_wall else self.from_cut(cut))
        if is_wall:
            return self._at_clamp(legs, piece, edge)
        other = self.pieces[k + 2 * side - 1]
        if edge.push > 0 and other.is_real and not other.edges[1 - side].can_be_left:
            return _Way(legs, None)
        raise self._undecided(edge.level)

    def _at_clamp(self, legs: list[tuple[Piece, Term, int]], piece: Piece, edge: Edge) -> _Way:
        """If the drift points inward or is zero, the hidden state moves on beyond a clamp as it does on the wall."""
        if edge.push < 1 and (edge.is_still or not edge.is_mild):
            return _Way(legs, Outcome())
        if edge.push < 0 or not edge.is_mild:  # under an outward drift, each step starts from the wall itself
            return _Way(legs, None)
        if not edge.push:
            return _Way(legs, None, is_quick=False)
        return _Way(legs, None, beyond=Segment(speed=self._integrals.number(edge.inward / edge.limit(piece.drift))))

    def _check(self, piece: Piece, start: Term) -> None:
        low, high = (sp.S(end) for end in piece.ends)
        if piece.hidden_singularity is not None:
            raise NotImplementedError(
                f"the equation is singular at the zeros of {piece.hidden_singularity}, which were not found; "
                "give a domain= that lies between two of them"
            )
        if not piece.is_real:
            raise ValueError(
                f"the drift or the noise is not real for {low} < {self._x} < {high}, where x0 = {start} lies; "
                "start elsewhere, or mend the model"
            )
        if piece.variance == 0:
            raise NotImplementedError(
                f"there is no noise for {low} < {self._x} < {high}, so scale and speed are not defined; use solve()"
            )

    def _undecided(self, level: Term) -> NotImplementedError:
        place = level.evalf(8) if level.is_Float else level
        return NotImplementedError(
            f"paths reach {self._x} = {place}, where the equation does not say how they go on; "
            "put a wall there with domain= and boundary="
        )


def _absorbed(side: int) -> Outcome:
    return Outcome(1 - side, side, 0)
