"""
The weighted sums that steps are made of, written with few operations.

A sum is a list of terms, and a term is a pair of factors. They stay apart until the sum is taken, so that
compiled code can multiply and add in one instruction.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from ..codegen.arithmetic import Lazy, multiply_add
from ..codegen.graph import Node, Value
from .contract import Entries, Vector

Terms = list[tuple[Value, Value]]

_FEW_NOISES = 6


def mix(weights: Sequence[Any], stages: Sequence[Vector], key: Any, scale: Value = 1) -> Terms:
    """Return the sum of weights[j] scale stages[j][key]. Equal and opposite weights share one product."""
    joined: dict[Node | float | tuple[int], tuple[Any, Value]] = {}
    for j, stage in enumerate(stages):  # _distinct for one vector of weights: every entry of every stage comes here
        if weight := weights[j]:
            value = stage[key]
            name = value if type(value) is Node or type(value) is float else (j,)
            joined[name] = joined[name][0] + weight if name in joined else weight, value
    groups: dict[Any, Value] = {}
    for weight, value in joined.values():
        if not weight:
            continue
        if weight in groups:
            groups[weight] = groups[weight] + value
        elif -weight in groups:
            groups[-weight] = groups[-weight] - value
        else:
            groups[weight] = value
    return [(weight * scale, value) for weight, value in groups.items()]


def _distinct(weights: Sequence[Sequence[Any]], stages: Sequence[Vector], key: Any) -> list[tuple[list[Any], Value]]:
    """
    Return each stage that counts: its entry of every vector of ``weights``, and its value.

    Stages that are the same node or the same constant are joined, and then may cancel. NumPy's numbers are not
    constants: they may be equal by chance, and a step must not read other noise than the step before.
    """
    joined: dict[Node | float | tuple[int], tuple[list[Any], Value]] = {}
    for j, (stage, *own) in enumerate(zip(stages, *weights)):
        if any(own):
            value = stage[key]
            name = value if isinstance(value, Node) or type(value) is float else (j,)
            joined[name] = [a + b for a, b in zip(joined[name][0], own)] if name in joined else own, value
    return [(own, value) for own, value in joined.values() if any(own)]


def driven(weights: Sequence[Any], G: Sequence[Entries], r: int, noises: Sequence[int], by: Vector) -> Terms:
    """Return row r of (sum_j weights[j] G[j]) times the vector ``by``, which is read only where it is used."""
    return [_times(terms, by[k]) for k in noises if (terms := mix(weights, G, (r, k)))]


def carried(
    G: Sequence[Entries], rows: Sequence[Sequence[int]], by: Vector, *, with_own: bool, rank_one: Any = None
) -> Callable[[Sequence[Any], int, int], Terms]:
    """
    Return, by weights, column k and row, :func:`driven` by ``by[k]``: what the noises carry into a stage of column k.

    With many noises this is most of a step, so all stages then share one sum. Where ``rank_one`` gives two vectors
    such that by[k][l] is a[k] b[l] for l != k, all columns share it too. ``G`` may still grow.
    """

    def noises(k: int, r: int) -> Sequence[int]:
        return rows[r] if with_own else [l for l in rows[r] if l != k]

    @cache
    def shared(j: int, r: int) -> Value:
        return _summed([(rank_one[1][l], G[j][r, l]) for l in rows[r]])

    def total(j: int, k: int, r: int) -> Value:
        stage, own = G[j], by[k]
        if rank_one is None:
            return _summed([(own[l], stage[r, l]) for l in noises(k, r)])
        a, b = rank_one[0][k], rank_one[1][k]
        rest = [((own[k] if with_own else 0) - a * b, stage[r, k])] if (r, k) in stage else []
        return _summed([(a, shared(j, r)), *rest])

    totals = Lazy(lambda j: Lazy(lambda place: total(j, *place)))

    def terms(weights: Sequence[Any], k: int, r: int) -> Terms:
        if len(rows[r]) <= _FEW_NOISES:
            return driven(weights, G, r, noises(k, r), by[k])
        return mix(weights, [totals[j] for j in range(len(G))], (k, r))

    return terms


def driven_jointly(
    weights: Sequence[Sequence[Any]], G: Sequence[Entries], rows: Sequence[Sequence[int]], by: Sequence[Vector]
) -> Callable[[int], Terms]:
    """Return, by row, the sum of :func:`driven` over ``weights`` and ``by``. Rows share each stage's random weight."""

    @cache
    def random_weight(k: int, *own: Any) -> Value:
        return _summed([(weight, vector[k]) for weight, vector in zip(own, by) if weight])

    return lambda r: [(random_weight(k, *own), value) for k in rows[r] for own, value in _distinct(weights, G, (r, k))]


def _times(terms: Terms, factor: Value) -> tuple[Value, Value]:
    if len(terms) > 1:
        return factor, _summed(terms)
    [(weight, value)] = terms
    return weight * factor, value  # the first product serves every row


def _summed(terms: Terms) -> Value:
    (a, b), *rest = terms
    return _added(a * b, rest)


def _added(start: Value, terms: Terms) -> Value:
    """Return ``start`` plus each term in turn."""
    for a, b in terms:
        start = multiply_add(a, b, start)
    return start


def stage_at(x: Vector, terms: Callable[[int], Terms]) -> Vector:
    """Return x plus some terms, added in turn: stages that begin alike then share that work."""
    return Lazy(lambda r: _added(x[r], terms(r)))


def updated(x: Vector, d: int, terms: Callable[[int], Terms]) -> list[Value]:
    """Return the next state. Its rounding errors last, so the terms, which are small, are summed first."""
    return [x[r] + _summed(found) if (found := terms(r)) else x[r] for r in range(d)]
