"""What every numerical method has, and which noise it fits."""

from __future__ import annotations

from typing import NamedTuple


class NoiseStructure(NamedTuple):
    """What is proved of a model's noise. Several of these can hold at once."""

    additive: bool
    scalar: bool
    diagonal: bool
    commutative: bool

    @property
    def name(self) -> str:
        """The first class that holds, else ``"general"``."""
        return next((name for name, holds in zip(self._fields, self) if holds), "general")
