"""
The exact transitions of dX = (F X + c) dt + G dW with constant coefficients, and its stationary law.

Derivatives ride along as tiny imaginary parts, which plain arithmetic carries without loss.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...codegen.graph import Graph, Value
from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from ...codegen.tangents import Dual, tangents
from .beliefs import Belief, dot, packed_size, pairs, symmetric, times, with_jacobian
from .closure import Dynamics

_NUDGE = 2.0**-200

#: Terms of Taylor's series, which is summed over a time in which the state changes by half at most.
_TERMS = 20


class Coefficients(NamedTuple):
    """F, c, and D = G G^T."""

    F: np.ndarray
    c: np.ndarray
    D: np.ndarray


@lru_cache(maxsize=32)
def _program(dynamics: Dynamics, parameters: int) -> Program:
    """Return F, c and D, and then their derivatives in the direction of the bank ``dp``."""
    graph, origin = Graph(), [np.float64(0)] * dynamics.d
    p, dp = graph.inputs("p", parameters), graph.inputs("dp", parameters)
    c, F = with_jacobian(dynamics.drift, 0.0, origin, p)
    D = symmetric(evaluate(dynamics.variance, p=p), dynamics.d)
    entries = Program.of(entry for row in (*F, c, *D) for entry in row)
    duals = tangents(entries, lambda _, n: Dual(p[n], {0: dp[n]}))
    return Program.of([*(dual.value for dual in duals), *(dual.slopes.get(0, 0.0) for dual in duals)])


def coefficients(dynamics: Dynamics, p: np.ndarray, dp: np.ndarray | None) -> Coefficients:
    """Return them at ``p``: complex if they carry derivatives in the direction ``dp``."""
    d, outputs = dynamics.d, evaluate(_program(dynamics, len(p)), p=p, dp=p if dp is None else dp)
    values, slopes = np.array(outputs, float).reshape(2, 2 * d + 1, d)
    entries = values if dp is None else values + 1j * _NUDGE * slopes
    return Coefficients(entries[:d], entries[d], entries[d + 1 :])


def _with_slopes(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag / _NUDGE], axis=-1) if np.iscomplexobj(values) else values


def transitions(coefficients: Coefficients, gaps: np.ndarray) -> np.ndarray:
    """Return for each gap the matrix that moves the state, and the mean and covariance added; then any derivatives."""
    F, c, D = coefficients
    d, upper = len(c), np.triu_indices(len(c))
    if not all(np.isfinite(part).all() for part in coefficients):
        return _with_slopes(np.full((len(gaps), d * d + packed_size(d, 0)), np.nan, F.dtype))
    rate = np.abs(np.linalg.eigvals(abs(F.real))).max()  # unlike a norm, it is the same in any units of the states
    doublings = np.maximum(np.frexp(4 * rate * gaps)[1], 0)
    short = np.ldexp(gaps, -doublings)
    unit = short.max() or 1.0
    terms = [(F * unit, c * unit, D * unit)]
    for n in range(2, _TERMS + 2 * d):
        step, (E, b, Q) = F * (unit / n), terms[-1]
        terms.append((step @ E, step @ b, step @ Q + Q @ step.T))
    powers = np.vander(short / unit, len(terms) + 1, increasing=True)[:, 1:]
    E, b, Q = (np.tensordot(powers, np.array(own), 1) for own in zip(*terms))
    for n in range(doublings.max()):  # E is the matrix less the identity, which keeps slow rates beside fast ones
        rows = doublings > n
        change = E[rows]
        A = change + np.eye(d)
        Q[rows] += A @ Q[rows] @ A.swapaxes(1, 2)
        b[rows] += (A @ b[rows, :, None])[..., 0]
        E[rows] = change @ change + 2 * change
    return _with_slopes(np.hstack([(E + np.eye(d)).reshape(len(gaps), -1), b, Q[:, upper[0], upper[1]]]))


def stationary(coefficients: Coefficients) -> np.ndarray:
    """Return the packed stationary belief, and then any derivatives. It is NaN if there is none."""
    F, c, D = coefficients
    d, one = len(c), np.eye(len(c))
    if not np.isfinite(F).all() or np.linalg.eigvals(F.real).real.max() >= 0:
        return _with_slopes(np.full(packed_size(d, 0), math.nan, F.dtype))
    covariance = np.linalg.solve(np.kron(F, one) + np.kron(one, F), -D.ravel()).reshape(d, d)
    return _with_slopes(np.concatenate([np.linalg.solve(F, -c), covariance[np.triu_indices(d)]]))


def moved(belief: Belief, transition: Sequence[Value]) -> Belief:
    """Return a belief after one of the :func:`transitions`."""
    d = len(belief.mean)
    A, added = [list(transition[i * d : i * d + d]) for i in range(d)], Belief.unpacked(transition[d * d :], d)
    half = [times(belief.covariance, row) for row in A]
    return Belief(
        [dot(row, belief.mean) + shift for row, shift in zip(A, added.mean)],
        symmetric((dot(half[i], A[j]) + added.covariance[i][j] for i, j in pairs(d)), d),
        [times(A, vector) for vector in belief.flat],
    )
