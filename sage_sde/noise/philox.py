"""
The Philox4x32-10 generator of Salmon, Moraes, Dror and Shaw (2011), which passes BigCrush.

It is a keyed function of a counter, so any number of any path can be had without those before it.
Words are held in 64 bits, where the product of two fits.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..codegen.graph import Value

LOW = 0xFFFFFFFF
ROUNDS = 10
_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_INCREMENTS = 0x9E3779B9, 0xBB67AE85


def round_keys(key: Sequence[int]) -> list[int]:
    """Return two words for each round, given the two words of the key."""
    return [(word + n * increment) & LOW for n in range(ROUNDS) for word, increment in zip(key, _KEY_INCREMENTS)]


@lru_cache(maxsize=64)
def keys_of_seed(seed: int) -> tuple[int, ...]:
    """Return the round keys for a seed of any size. Hashing makes neighbouring seeds unrelated."""
    return tuple(round_keys(np.random.SeedSequence(seed).generate_state(2, np.uint32).tolist()))


def philox(counter: Sequence[Value], keys: Sequence[Value]) -> tuple[Value, Value]:
    """Return the four output words for a counter of four, packed in order into two 64-bit words."""
    a, b, c, d = counter
    for n in range(ROUNDS):
        # What lies above bit 32 of a word is masked only where it would matter.
        first, second = (a & LOW) * _MULTIPLIERS[0], (c & LOW) * _MULTIPLIERS[1]
        a, b, c, d = (second >> 32) ^ (b ^ keys[2 * n]), second, (first >> 32) ^ (d ^ keys[2 * n + 1]), first
    return (a << 32) | (b & LOW), (c << 32) | (d & LOW)
