"""
What a path does between two grid points.

With the coefficients frozen at the start of the step, any linear function of the state is a Brownian
bridge, whose maximum has a known law. Sampling it makes the bias of walls and extremes O(h), not O(sqrt h).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce

from ...codegen.arithmetic import Lazy, logical_not, maximum, minimum, ratio, sqrt, total, where
from ...codegen.graph import Value
from ...codegen.strips.recording import are_finite
from ...schemes.contract import Clock, Increments, Vector
from .system import BoundSystem

_NEARLY_ONE = 1 - 1e-9

#: Keeps the cost linear in the number of walls.
_MAX_COMPARISONS = 16


class Bridge:
    """The path from ``start`` to ``end`` over one step."""

    def __init__(self, bound: BoundSystem, clock: Clock, start: Sequence[Value], end: Sequence[Value]) -> None:
        self.bound, self.clock, self.start, self.end = bound, clock, start, end
        self.change = Lazy(lambda r: end[r] - start[r])
        self.is_finite = are_finite(end)

    @cached_property
    def G(self) -> Mapping[tuple[int, int], Value]:
        """The frozen diffusion."""
        return self.bound.diffusion(self.clock.t, self.start)

    def point(self, share: Value, offsets: Mapping[int, Value]) -> Vector:
        """Return the point at a share of the chord, moved by ``offsets``."""
        return Lazy(lambda r: total([self.start[r], share * self.change[r], *([offsets[r]] if r in offsets else [])]))


class Track:
    """
    The rise of ``direction`` . x along a bridge.

    ``gap`` is the rise at which something happens: a wall is hit, or a record broken.
    """

    def __init__(self, bridge: Bridge, direction: Mapping[int, Value], gap: Value) -> None:
        self.bridge, self.gap = bridge, gap
        self.rise = total(weight * bridge.change[r] for r, weight in direction.items())
        terms = defaultdict(list)
        for r, weight in direction.items():
            for k in bridge.bound.rows[r]:
                terms[k].append(weight * bridge.G[r, k])
        self.loadings = {k: total(parts) for k, parts in terms.items()}
        self.variance = total(loading * loading for loading in self.loadings.values())

    def reach(self, exponential: Value) -> Value:
        """Return peak (peak - rise): this product is exponential, with the mean variance h/2."""
        return self.variance * (self.bridge.clock.h / 2 * exponential)

    def share_at(self, level: Value) -> Value:
        """Return when, as a share of the step, the path has risen by ``level``."""
        return ratio(level, level + abs(level - self.rise))

    def offsets(self, rise: Value) -> dict[int, Value]:
        """
        Return how far the states move when the track rises by this much more.

        Every state moves by its regression on the track, which keeps the model's linear invariants.
        """
        bridge, pull, terms = self.bridge, ratio(rise, self.variance), defaultdict(list)
        for k, loading in self.loadings.items():
            for r, _ in bridge.bound.system.columns[k].places:
                terms[r].append(bridge.G[r, k] * loading)
        return {r: pull * total(parts) for r, parts in terms.items()}


def peak(rise: Value, reach: Value) -> Value:
    """Return the maximum of a bridge from 0 to ``rise``."""
    return (rise + sqrt(rise * rise + 4.0 * reach)) / 2


def shared_exponentials(tracks: Sequence[Track], exponentials: Vector) -> list[Value]:
    """
    Give tracks that rise and fall together the same exponential, as they have the same bridge.

    Two walls on states with a conserved sum are such a case; two chances at one hit would bias it by O(sqrt h).
    """
    result: list[Value] = []
    alike: dict[frozenset[int], list[int]] = defaultdict(list)
    for n, track in enumerate(tracks):
        value, earlier = exponentials[n], alike[frozenset(track.loadings)]
        for j in earlier[:_MAX_COMPARISONS] if track.loadings else ():
            product = total(loading * tracks[j].loadings[k] for k, loading in track.loadings.items())
            is_parallel = (product > 0.0) & (product * product >= _NEARLY_ONE * (track.variance * tracks[j].variance))
            value = where(is_parallel, result[j], value)
        earlier.append(n)
        result.append(value)
    return result


def coarse_exponentials(
    tracks: Sequence[Track], halves: Sequence[Increments], fine: Sequence[Vector], through_midpoint: bool
) -> Vector:
    """
    Return exponentials for a step that make its peaks follow those of its two halves.

    They must stay independent, or the levels of a multilevel sum would not telescope. So only the track
    that is nearest to its event passes through the fine path's midpoint; the others use no shared noise.
    """
    plain = Lazy(lambda n: 2.0 * minimum(fine[0][n], fine[1][n]))
    if not through_midpoint or not tracks:
        return plain
    distances = [where(track.variance > 0.0, ratio(track.gap * track.gap, track.variance), 1e300) for track in tracks]
    nearest, taken, result = reduce(minimum, distances), False, []
    for n, track in enumerate(tracks):
        chosen = True if len(tracks) == 1 else (_NEARLY_ONE * distances[n] <= nearest) & logical_not(taken)
        result.append(where(chosen, _through_midpoint(track, halves, fine[0][n], fine[1][n]), plain[n]))
        taken = chosen | taken
    return Lazy(lambda n: result[n] if n < len(result) else plain[n])


def _through_midpoint(track: Track, halves: Sequence[Increments], first: Value, second: Value) -> Value:
    sag = total(loading * (halves[0].dW[k] - halves[1].dW[k]) for k, loading in track.loadings.items())
    middle = (track.rise + sag) / 2
    top = maximum(peak(middle, track.reach(first) / 2), middle + peak(track.rise - middle, track.reach(second) / 2))
    return ratio(maximum(top * (top - track.rise), 0.0), track.reach(1.0))
