"""
Newton's method for the equation of an implicit stage, X = base + w f(X).

A solve that fails gives NaN, and the step is then taken in halves. It fails if it does not settle, or if it meets a
matrix that is not regular (see :mod:`.elimination`), since it might then settle on a root that no short step has.

Each state is judged against its own size and its own move, so units do not matter.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce

from ..codegen.arithmetic import at_least, at_most, isfinite, logical_not, multiply_add, total, where
from ..codegen.graph import Value
from ..codegen.loops import repeat
from .elimination import Place, solve

#: It returns f at a point, and the entries of its Jacobian that are not always zero.
Linearization = Callable[[Sequence[Value]], tuple[Sequence[Value], Mapping[Place, Value]]]

#: Two to four rounds are usual. Far out on a steep drift, or in bisection, each gains only about one bit.
_MAX_ROUNDS = 120

#: The last correction, as a share of the state's move. It is still applied, which about squares the error.
_TOLERANCE = 1e-4

#: What rounding may leave in a correction, as a share of the state; and in a residual, as a share of its terms.
_BLUR, _ROUNDING = 1e-11, 1e-14

#: A bisection also ends at this share of the jump that it has closed in on.
_NARROW = 1e-9

#: The rounds before bisection may begin, and the settled ones in a row that prove a bracket to hold the root.
_FREE_ROUNDS, _PROOF = 3, 3


def linear_root(linearized: Linearization, weight: Value, base: Sequence[Value], point: Sequence[Value]) -> list[Value]:
    """Return the root for the tangent of f at ``point``, which is one round of Newton's method."""
    f, jacobian = linearized(point)
    change, is_regular = solve(_matrix(jacobian, weight, len(base)), _residuals(weight, base, point, f))
    failure = where(is_regular, 0.0, math.nan)
    return [(x + failure) + dx for x, dx in zip(point, change)]


def root(
    linearized: Linearization,
    weight: Value,
    base: Sequence[Value],
    guess: Sequence[Value],
    *,
    is_polynomial: bool,
) -> list[Value]:
    """
    Return the root that Newton's method finds from ``guess``, or NaN.

    At a root, a kink or a saturation of f, the corrections can swing to and fro for ever. At a jump there may be no
    root at all, and the state should rest on the jump. So unless f ``is_polynomial``, a state that swings is bisected.
    """
    d = len(base)

    def one_round(values: list[Value]) -> tuple[Value, list[Value]]:
        x, memory = values[1 : d + 1], values[d + 1 :]
        f, jacobian = linearized(x)
        matrix, residuals = _matrix(jacobian, weight, d), _residuals(weight, base, x, f)
        wanted, is_regular = solve(matrix, residuals)
        is_sound = is_regular & isfinite(total(wanted))
        settled = [
            is_rounding | _is_small(change, start, at + change)
            for is_rounding, change, start, at in zip(_at_rounding(matrix, base, x, residuals), wanted, guess, x)
        ]
        is_done, taken = _all(settled), wanted
        if memory:
            is_done, taken, memory = _bisected(wanted, settled, [at - start for at, start in zip(x, guess)], memory)
        return is_sound & logical_not(is_done), [is_sound & is_done, *map(operator.add, x, taken), *memory]

    first = [False, *guess, *([] if is_polynomial else [0.0, 0.0, *[0.0] * d, *[False] * d])]
    _, (is_found, *values) = repeat(one_round, first, limit=_MAX_ROUNDS)
    return [where(is_found, x, math.nan) for x in values[:d]]


def _matrix(jacobian: Mapping[Place, Value], weight: Value, d: int) -> dict[Place, Value]:
    """Return I - wJ."""
    matrix: dict[Place, Value] = {(r, r): 1.0 for r in range(d)}
    return matrix | {place: multiply_add(-weight, entry, matrix.get(place, 0.0)) for place, entry in jacobian.items()}


def _residuals(weight: Value, base: Sequence[Value], x: Sequence[Value], f: Sequence[Value]) -> list[Value]:
    return [multiply_add(weight, slope, start - at) for start, at, slope in zip(base, x, f)]


def _is_small(change: Value, start: Value, end: Value) -> Value:
    """The move is the scale for a state with a large offset, and the size for one that falls towards a singular 0."""
    return abs(change) <= multiply_add(_TOLERANCE, at_most(abs(end - start), abs(end)), _BLUR * abs(end))


def _at_rounding(
    matrix: Mapping[Place, Value], base: Sequence[Value], x: Sequence[Value], residuals: Sequence[Value]
) -> list[Value]:
    """Tell which equations hold to rounding. This settles a state that is zero because larger ones cancel."""
    sizes = [abs(start) for start in base]
    for (r, j), entry in matrix.items():
        sizes[r] = sizes[r] + abs(entry * x[j])
    return [abs(residual) <= _ROUNDING * size for residual, size in zip(residuals, sizes)]


def _bisected(
    wanted: Sequence[Value], settled: Sequence[Value], moves: Sequence[Value], memory: Sequence[Value]
) -> tuple[Value, list[Value], list[Value]]:
    """
    Return whether the solve is done, the corrections to take, and the next memory.

    A state that turns round has its root behind it, so it goes at most halfway back, and then at most the other half.
    The memory holds the rounds, the settled ones in a row, the last corrections, and which of them were turns.
    """
    rounds, calm, *rest = memory
    taken, turns, narrow = [], [], []
    for change, is_settled, move, last, has_turned in zip(wanted, settled, moves, rest, rest[len(wanted) :]):
        is_turn = (rounds >= _FREE_ROUNDS) & (((change < 0.0) & (last > 0.0)) | ((change > 0.0) & (last < 0.0)))
        room = where(is_turn, 0.5 * abs(last), where(has_turned, abs(last), math.inf))
        taken.append(at_most(at_least(change, -room), room))
        turns.append(is_turn)
        narrow.append(is_settled | (room <= _TOLERANCE * abs(move) + _NARROW * abs(change)))
    is_done, calm = _all(settled), where(_all(narrow), calm + 1.0, 0.0)
    taken = [where(is_done, change, limited) for change, limited in zip(wanted, taken)]
    return is_done | (calm >= _PROOF), taken, [rounds + 1.0, calm, *taken, *turns]


def _all(conditions: Iterable[Value]) -> Value:
    return reduce(operator.and_, conditions)
