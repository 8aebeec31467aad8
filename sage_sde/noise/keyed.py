"""
Random variables made from a key, for loops: there a path needs a number of them that no stream could know ahead.

A key is a random word, such as one from a stream of the law ``"word"``. Hashing it with a counter gives as many more as
are needed, each of which depends on the path alone and never on its neighbours.
"""

from __future__ import annotations

import struct

import numpy as np

from ..codegen.arithmetic import polynomial, rarely, sqrt, to_bits, top_bit, where
from ..codegen.graph import ALL_BITS, Node, Value
from ..codegen.vector_math import log_normal_range
from .laws import exponential, open_uniform, uniform
from .xoshiro import splitmix

__all__ = ["exponential", "normal", "normal_above", "open_uniform", "subkey", "uniform"]

# Numerators and denominators of the normal quantile, to 16 digits: M. J. Wichura, algorithm AS 241 (1988).
_CENTRE = (
    (3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946, 45921.95393154987,
     67265.7709270087, 33430.57558358813, 2509.0809287301227),
    (1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751, 21213.794301586597, 39307.89580009271,
     28729.085735721943, 5226.495278852854),
)  # fmt: skip
_TAIL = (
    (1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045, 1.2704582524523684,
     0.2417807251774506, 0.022723844989269184, 0.0007745450142783414),
    (1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851, 0.14810397642748008, 0.015198666563616457,
     0.0005475938084995345, 1.0507500716444169e-09),
)  # fmt: skip
_FAR_TAIL = (
    (6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487, 0.026532189526576124,
     0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07),
    (1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615, 0.0007868691311456133, 1.8463183175100548e-05,
     1.421511758316446e-07, 2.0442631033899397e-15),
)  # fmt: skip


def subkey(key: Value, counter: Value) -> Value:
    """Return a word that is independent of ``key``, and of those for other counters. Any real is a counter."""
    is_shared = not isinstance(counter, Node) and np.ndim(counter) == 0
    bits = struct.unpack("Q", struct.pack("d", float(counter)))[0] if is_shared else to_bits(counter)
    return splitmix(key, ((bits ^ (bits >> 32)) + 1) & ALL_BITS)


def normal(word: Value) -> Value:
    """Return a standard normal variable, by inversion. The top bit is its sign."""
    size = normal_above(open_uniform((word << 1) & ALL_BITS) * 0.5)
    return where(top_bit(word), -size, size)


def normal_above(tail: Value) -> Value:
    """Return the level that a standard normal variable exceeds with the chance ``tail``, which is at most 1/2."""
    middle, depth = 0.5 - tail, sqrt(-log_normal_range(tail))
    is_central, square = middle <= 0.425, 0.180625 - middle * middle
    above = where(is_central, middle * polynomial(_CENTRE[0], square), polynomial(_TAIL[0], depth - 1.6))
    below = where(is_central, polynomial(_CENTRE[1], square), polynomial(_TAIL[1], depth - 1.6))
    above, below = rarely(depth > 5.0, [polynomial(part, depth - 5.0) for part in _FAR_TAIL], [above, below])
    return above / below
