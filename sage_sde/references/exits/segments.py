"""
The integrals of scale and speed over a stretch of the line, and how those of neighbours add up.

With the drift f and the variance v, the scale density is s = exp(-integral of 2f/v), and the speed density is
m = 2/(v s). Every sum below has positive terms, so a rare exit loses no digit.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple


class Segment(NamedTuple):
    """
    A stretch from a near end to a far one. The default is an empty one.

    ``scale`` and ``speed`` are the integrals of s and m if s is 1 at the near end, and the ``far`` ones if it is 1 at
    the far end. ``ratio`` is s at the far end over s at the near one. ``time`` is the mean time to the far end of a
    path that starts at the near end and is reflected there, and ``back_time`` is that of the way back.
    """

    ratio: Any = 1
    scale: Any = 0
    far_scale: Any = 0
    speed: Any = 0
    far_speed: Any = 0
    time: Any = 0
    back_time: Any = 0

    def turned(self) -> Segment:
        """Return the stretch as seen from its far end."""
        return Segment(
            1 / self.ratio, self.far_scale, self.scale, self.far_speed, self.speed, self.back_time, self.time
        )

    def then(self, beyond: Segment) -> Segment:
        """Return this stretch together with the next."""
        return Segment(
            self.ratio * beyond.ratio,
            self.scale + self.ratio * beyond.scale,
            beyond.far_scale + self.far_scale / beyond.ratio,
            self.speed + beyond.speed / self.ratio,
            beyond.far_speed + self.far_speed * beyond.ratio,
            self.time + beyond.time + self.far_speed * beyond.scale,
            self.back_time + beyond.back_time + self.far_scale * beyond.speed,
        )


# These read no more of each stretch than they need: the rest may be infinite, or have no formula.


def scale_of(row: Sequence[Any]) -> Any:
    """Return the ``scale`` of a row of stretches."""
    return sum(part.scale * _ratio_of(row[:k]) for k, part in enumerate(row))


def speed_of(row: Sequence[Any]) -> Any:
    """Return the ``speed`` of a row of stretches."""
    return sum(part.speed / _ratio_of(row[:k]) for k, part in enumerate(row))


def time_of(row: Sequence[Any]) -> Any:
    """Return the ``time`` of a row of stretches."""
    crossings = (part.far_speed * scale_of(row[k + 1 :]) for k, part in enumerate(row[:-1]))
    return sum(part.time for part in row) + sum(crossings)


def _ratio_of(row: Sequence[Any]) -> Any:
    return row[0].ratio * _ratio_of(row[1:]) if row else 1
