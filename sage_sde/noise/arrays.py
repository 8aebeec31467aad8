"""Make the numbers of a stream with NumPy, in few passes over arrays that stay in the cache."""

from __future__ import annotations

from functools import cache
from operator import itemgetter

import numpy as np

from ..codegen.graph import Graph
from ..codegen.operations import WORD
from ..codegen.program import Program
from ..codegen.tape import Tape
from .laws import LAWS
from .xoshiro import STATE_SIZE, next_word
from .ziggurat import EDGES, full_try, layer_of, quick_try

#: For fewer paths, Python's integers are quicker than NumPy's arrays.
_MIN_PATHS_FOR_ARRAYS = 12

#: So many words are converted at a time.
_PIECE = 16000


@cache
def _generator() -> Tape:
    """The record lacks the masks that only Python's integers need."""
    with Graph() as graph:
        word, state = next_word(graph.inputs("state", STATE_SIZE, WORD))
        return Tape(Program.of([word, *state]), overwrites=True)


def next_words(states: np.ndarray, count: int) -> np.ndarray:
    """Return ``count`` words for each column of ``states``, and advance those."""
    paths = states.shape[1]
    words = np.empty((count, paths), np.uint64)
    if paths < _MIN_PATHS_FOR_ARRAYS:
        for path, state in enumerate(states.T.tolist()):
            for row in range(count):
                words[row, path], state = next_word(state)
            states[:, path] = np.array(state, np.uint64)
        return words
    advance, state = _generator(), list(states)
    in_order = itemgetter(*(index for _, index in advance.inputs))
    for row in range(count):
        words[row], *state = advance(in_order(state))
    states[:] = state
    return words


def numbers_of(law: str, words: np.ndarray) -> np.ndarray:
    """Return the number of each word of a flat array."""
    if law == "word":
        return words
    if law == "normal":
        return normals(words)
    values = np.empty(len(words))
    for piece in _pieces(words):
        values[piece] = LAWS[law](words[piece])
    return values


def normals(words: np.ndarray) -> np.ndarray:
    """Return the normal of each word of a flat array. The few that need more tries get them together."""
    values, is_done = np.empty(len(words)), np.empty(len(words), bool)
    for piece in _pieces(words):
        values[piece], is_done[piece] = quick_try(*_with_edges(words[piece]))
    waiting = np.flatnonzero(~is_done)
    words = words[waiting]
    while len(waiting):
        values[waiting], is_done, words = full_try(*_with_edges(words))
        waiting, words = waiting[~is_done], words[~is_done]
    return values


def _pieces(words: np.ndarray) -> list[slice]:
    return [slice(start, start + _PIECE) for start in range(0, len(words), _PIECE)]


def _with_edges(words: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    layers = layer_of(words).view(np.int64)
    return words, EDGES.take(layers), EDGES[1:].take(layers)
