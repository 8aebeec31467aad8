"""Let whoever takes the step see where it is heading, and change that, before walls and functionals do."""

from __future__ import annotations

from ..move import Move, Part


class Landing(Part):
    """Events use it to hold a path still, or to end a step on the very edge of a condition."""

    def advance(self, move: Move) -> None:
        if move.landing:
            move.aim_at(move.landing(move.new["x"]))
