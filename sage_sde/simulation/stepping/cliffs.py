"""Mirror a step in a cliff: a part of a reflecting face at which its level leaps over 0, and so shows no normal."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ...codegen.arithmetic import at_least, isfinite, ratio, total, where
from ...codegen.graph import Value
from ...codegen.loops import repeat
from ...codegen.numpy_source import evaluate
from ...schemes.contract import Vector
from .region import Face

_HALVINGS = 32

#: A function leaps if this share of its change along a step is left after the halvings.
_LEAP = 1e-5

#: A cliff is taken to be nearer by this share of the step, so that rounding puts no path beyond it.
_MARGIN = 1e-9


def off_cliffs(
    face: Face, t: Value, start: Sequence[Value], end: Sequence[Value], p: Vector, rebound: Callable[..., Value]
) -> list[Value]:
    """Return the end of a step, turned back if it left by a cliff. ``rebound`` is as for ``pushed_inside``."""
    if not face.cliffs:
        return list(end)

    def point(share: Value) -> list[Value]:
        return [a + share * (b - a) for a, b in zip(start, end)]

    def halve(values: list[Value]) -> tuple[Value, list[Value]]:
        low, high = values
        is_inside = face.level_at(t, point(middle := (low + high) * 0.5), p) >= 0.0
        return True, [where(is_inside, middle, low), where(is_inside, high, middle)]

    has_left = (face.level_at(t, start, p) >= 0.0) & (face.level_at(t, end, p) < 0.0)
    low, high = repeat(halve, [0.0, 1.0], limit=_HALVINGS, needed=has_left)[1]
    foot, image = point(at_least(low - _MARGIN, 0.0)), list(end)
    for cliff in face.cliffs:
        (first, *_), (inside, *slopes), (outside, *_), (last, *_) = (
            evaluate(cliff, t=[t], x=x, p=p) for x in (start, point(low), point(high), end)
        )
        normal = dict(zip(face.states, slopes))
        length = ratio(total(n * (foot[r] - end[r]) for r, n in normal.items()), total(n * n for n in slopes))
        way = {r: length * n for r, n in normal.items()}
        is_met = has_left & (abs(outside - inside) > _LEAP * abs(last - first)) & isfinite(length)
        for r, by in way.items():
            image[r] = where(is_met, end[r] + (1.0 + rebound(way)) * by, image[r])
    return image
