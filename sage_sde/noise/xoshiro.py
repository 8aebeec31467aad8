"""
The generator xoshiro256++ of Blackman and Vigna (2021), with a state of its own for each path.

It runs on Python integers, on arrays of ``uint64``, and on graph nodes.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..codegen.graph import ALL_BITS, Value

STATE_SIZE = 4


def _rotated(word: Value, bits: int) -> Value:
    return ((word << bits) & ALL_BITS) | (word >> (64 - bits))


def next_word(state: Sequence[Value]) -> tuple[Value, tuple[Value, ...]]:
    """Return a random 64-bit word and the next state."""
    a, b, c, d = state
    word = (_rotated((a + d) & ALL_BITS, 23) + a) & ALL_BITS
    c, d = c ^ a, d ^ b
    return word, (a ^ d, b ^ c, c ^ ((b << 17) & ALL_BITS), _rotated(d, 45))


def splitmix(key: Value, index: Value) -> Value:
    """Return output ``index``, counted from 1, of the generator SplitMix64 started at ``key``."""
    word = (key + (index * 0x9E3779B97F4A7C15 & ALL_BITS)) & ALL_BITS
    word = ((word ^ (word >> 30)) * 0xBF58476D1CE4E5B9) & ALL_BITS
    word = ((word ^ (word >> 27)) * 0x94D049BB133111EB) & ALL_BITS
    return word ^ (word >> 31)


def first_state(key: Sequence[Value], path: Value) -> list[Value]:
    """
    Return the state of a path, given four random words that all paths share.

    Each word is a one-to-one function of the path's index, so no two paths start alike; with a period of
    2^256 - 1, the chance that their sequences overlap is negligible.
    """
    return [splitmix(word, path) for word in key]
