"""A normal law of the state, in arithmetic on graph nodes, and means under it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...codegen.arithmetic import sqrt, total, where
from ...codegen.graph import Value
from ...codegen.program import Program
from ...codegen.tangents import Dual, tangents

Matrix = list[list[Value]]

#: The points on each axis of a Gauss-Hermite rule, by the number of states. More states get two points each.
_ORDERS = {1: 6, 2: 3}


class Belief(NamedTuple):
    """The state is ``mean``, plus noise of the given ``covariance``, plus any multiples of the vectors in ``flat``."""

    mean: list[Value]
    covariance: Matrix
    flat: Matrix

    def packed(self) -> list[Value]:
        """Return all its numbers."""
        upper = (self.covariance[i][j] for i, j in pairs(len(self.mean)))
        return [*self.mean, *upper, *itertools.chain(*self.flat)]

    @classmethod
    def unpacked(cls, values: Sequence[Value], d: int) -> Belief:
        """Undo :meth:`packed`."""
        end = packed_size(d, 0)
        flat = [list(values[first : first + d]) for first in range(end, len(values), d)]
        return cls(list(values[:d]), symmetric(values[d:end], d), flat)


def packed_size(d: int, flats: int) -> int:
    """Return the length of a packed belief."""
    return d + len(pairs(d)) + d * flats


def pairs(d: int) -> list[tuple[int, int]]:
    """Return the places on and above the diagonal, row by row."""
    return list(itertools.combinations_with_replacement(range(d), 2))


def symmetric(upper: Iterable[Value], d: int) -> Matrix:
    """Return the matrix with these entries at its :func:`pairs`."""
    entries = dict(zip(pairs(d), upper, strict=True))
    return [[entries[min(i, j), max(i, j)] for j in range(d)] for i in range(d)]


def dot(a: Iterable[Value], b: Iterable[Value]) -> Value:
    """Return the inner product."""
    return total(x * y for x, y in zip(a, b, strict=True))


def times(matrix: Matrix, vector: Sequence[Value]) -> list[Value]:
    """Return the product of a matrix and a vector."""
    return [dot(row, vector) for row in matrix]


def with_jacobian(program: Program, t: Value, x: Sequence[Value], p: Value) -> tuple[list[Value], Matrix]:
    """Return the outputs of a program, and the gradient of each in the state."""
    banks = {"t": [t], "p": p}
    duals = tangents(program, lambda bank, n: Dual(x[n], {n: 1.0}) if bank == "x" else Dual(banks[bank][n]))
    return [dual.value for dual in duals], [[dual.slopes.get(n, 0.0) for n in range(len(x))] for dual in duals]


def sigma_points(belief: Belief) -> tuple[list[float], Matrix]:
    """Return weights, and offsets from the mean, that give the right mean of every cubic at least."""
    d, root = len(belief.mean), _root(belief.covariance)
    if d in _ORDERS:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_ORDERS[d])
        shares = [math.prod(own) for own in itertools.product((weights / weights.sum()).tolist(), repeat=d)]
        return shares, [times(root, point) for point in itertools.product(nodes.tolist(), repeat=d)]
    return [0.5 / d] * 2 * d, [times(root, point) for point in (np.vstack([np.eye(d), -np.eye(d)]) * d**0.5).tolist()]


def averaged(weights: Sequence[float], vectors: Iterable[Sequence[Value]]) -> list[Value]:
    """Return the weighted mean. An entry that is the same at all points costs nothing."""
    return [own[0] if all(v is own[0] for v in own) else dot(weights, own) for own in zip(*vectors)]


def _root(covariance: Matrix) -> Matrix:
    """Return Cholesky's factor, with a column of zeros wherever the covariance is singular."""
    d = len(covariance)
    root: Matrix = [[0.0] * d for _ in range(d)]
    for j in range(d):
        pivot = covariance[j][j] - dot(root[j][:j], root[j][:j])
        is_regular = pivot > 1e-13 * abs(covariance[j][j])
        inverse = where(is_regular, 1.0 / sqrt(pivot), 0.0)
        for i in range(j, d):
            root[i][j] = (covariance[i][j] - dot(root[i][:j], root[j][:j])) * inverse
    return root
