"""
Normals by the ziggurat method of Marsaglia and Tsang (2000), each a function of one 64-bit word.

Layers of equal area cover the half bell exp(-x^2/2). A word picks a sign, a layer and a point across it, from
bits of its own for each. Where the layer lies wholly under the bell, that point is the normal. The other 0.2%
draw a height as well, and start again if it is above the bell. They take the further bits from SplitMix64,
started at the word, so that every path reads its stream at the same pace.
"""

from __future__ import annotations

import math

import numpy as np

from ..codegen.arithmetic import from_bits, to_bits, where
from ..codegen.graph import Value, apply
from .laws import open_uniform, uniform
from .xoshiro import splitmix

LAYERS = 2048

#: Where the tail begins. It is the largest value, to 13 places, for which the layers reach the top of the bell.
TAIL = 4.2170186970607

_TAIL_HEIGHT = math.exp(-(TAIL**2) / 2)

#: The lowest layer is a rectangle up to ``TAIL``, and beyond it the exponential that touches the bell there.
AREA = _TAIL_HEIGHT * (TAIL + 1 / TAIL)


def _edges() -> np.ndarray:
    edges, height = [AREA / _TAIL_HEIGHT, TAIL], _TAIL_HEIGHT
    while len(edges) < LAYERS:
        height += AREA / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


#: Entry i is the width of layer i, its *outer* edge; it is under the bell up to entry i + 1, its *inner* edge.
EDGES = _edges()


def layer_of(word: Value) -> Value:
    """Return the index of a word's layer."""
    return (word >> 1) & (LAYERS - 1)


def _signed(size: Value, word: Value) -> Value:
    return from_bits(to_bits(size) ^ (word << 63))


def quick_try(word: Value, outer: Value, inner: Value) -> tuple[Value, Value]:
    """Return a value, and whether it is the word's normal for certain."""
    size = uniform(word) * outer
    return _signed(size, word), size < inner


def full_try(word: Value, outer: Value, inner: Value) -> tuple[Value, Value, Value]:
    """Return a value, whether it is the word's normal, and the word to go on with if it is not."""
    size, rise, decay = uniform(word) * outer, open_uniform(splitmix(word, 1)), open_uniform(splitmix(word, 2))
    is_inside = size < inner
    is_tail = (outer > TAIL) & (size >= TAIL)
    size = where(is_tail, TAIL - apply("log", decay) * (1 / TAIL), size)
    height = where(is_tail, rise * decay * _TAIL_HEIGHT, _bell(outer) + rise * (AREA / outer))
    return _signed(size, word), is_inside | (height < _bell(size)), splitmix(word, 3)


def _bell(x: Value) -> Value:
    return apply("exp", -0.5 * x * x)
