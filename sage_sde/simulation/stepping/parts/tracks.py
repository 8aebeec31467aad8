"""Watch the path between grid points, for the absorbing walls and the running extremes."""

from __future__ import annotations

from collections.abc import Sequence

from ..boundaries import gap
from ..bridge import Track, shared_exponentials
from ..move import Move, Part
from ..region import Face
from ..system import Wall
from .exits import face_track
from .functionals import Functional


class Tracks(Part):
    """
    Lay a track for each wall, for each face and then for each extreme, and give each its exponential variable.

    An extreme of a state shares the track of its wall, so that the two agree.
    """

    def __init__(self, walls: Sequence[Wall], faces: Sequence[Face], functionals: Sequence[Functional]) -> None:
        self._walls, self._faces, self._functionals = walls, faces, functionals
        self.exponential_count = len(walls) + len(faces)
        self.of_extreme: dict[int, int] = {}
        places: list[tuple[int | None, int]] = [(wall.state, wall.side) for wall in walls]
        for n, functional in enumerate(functionals):
            if (place := (functional.state, functional.side)) in places:
                self.of_extreme[n] = places.index(place)
            elif functional.side:
                self.of_extreme[n], self.exponential_count = self.exponential_count, self.exponential_count + 1

    def advance(self, move: Move) -> None:
        bridge, y = move.bridge, move.old["y"]
        tracks = {
            n: Track(bridge, {wall.state: float(wall.side)}, gap(wall, move.bound.levels[wall], bridge.start))
            for n, wall in enumerate(self._walls)
        }
        tracks |= {n: face_track(bridge, face) for n, face in enumerate(self._faces, len(self._walls))}
        tracks |= {track: self._functionals[n].track(bridge, y, y[n]) for n, track in self.of_extreme.items()}
        move.tracks = list(tracks.values())
        move.track_exponentials = shared_exponentials(move.tracks, move.exponentials.given(move.tracks))
