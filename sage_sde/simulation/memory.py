"""Refuse a result that cannot fit, before any work is done."""

from __future__ import annotations

import math
from pathlib import Path

#: Smaller results are not worth asking the operating system about.
_SMALL = 2**27


class TooLarge(ValueError, MemoryError):
    """A result would not fit in memory."""


def _available_bytes() -> int:
    import psutil

    available = psutil.virtual_memory().available
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:  # a container or a batch job sees the whole machine's memory, but may use only this much
            available = min(available, int(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    return int(available)


def require_memory(shape: tuple[int, ...], what: str, alternatives: str) -> None:
    """Refuse an array of doubles that is larger than the free memory."""
    size = 8 * math.prod(shape)
    if size > _SMALL and size > (available := _available_bytes()):
        raise TooLarge(
            f"{what} would have shape {shape} and take {size / 1e9:,.1f} GB, "
            f"but {available / 1e9:,.1f} GB are free. {alternatives}"
        )
