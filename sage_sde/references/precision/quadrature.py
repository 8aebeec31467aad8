"""Many integrals at once, by halving each panel until its rule agrees with that of its halves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import quad

_NODES, _MOST_HALVINGS = 16, 60
# Lobatto's rule holds the ends of a panel, so that no jump can hide between an end and the first node.
_HIGHEST = legendre.Legendre.basis(_NODES - 1)
_POINTS = np.r_[-1, _HIGHEST.deriv().roots(), 1]
_WEIGHTS = 2 / (_NODES * (_NODES - 1) * _HIGHEST(_POINTS) ** 2)


class Unsettled(ArithmeticError):
    """A number could not be computed to its tolerance."""


class OutOfRange(Unsettled):
    """An integrand has left the range of doubles."""


def from_start(function: Callable[[float], float], edges: np.ndarray) -> float:
    """
    Integrate a costly function of the time, which may change quickly, or like a root, just after the start.

    The rule does not sample the ``edges`` of the pieces, so the function may jump there.
    """
    start, span = edges[0], edges[-1] - edges[0]
    if not span:
        return 0.0
    if np.isinf(last := function(edges[-1])):
        return last

    def in_root(u: float) -> float:
        return 2 * u * function(start + span * u * u)

    points = np.unique(np.r_[8.0 ** -np.arange(1, 5), np.sqrt((edges[1:-1] - start) / span)])
    limit = 50 + 4 * len(points)
    value, error, *_ = quad(in_root, 0, 1, points=points, limit=limit, epsabs=0, epsrel=1e-10, full_output=True)
    if not error <= 1e-8 * max(abs(value), 1e-4 * abs(in_root(0.618))):
        raise Unsettled("an integral over the time did not settle")
    return value * span


def integrals(
    integrand: Callable[[np.ndarray, np.ndarray], np.ndarray],
    edges: np.ndarray,
    count: int,
    tolerance: float,
    most_points: int,
    least_size: float = 0.0,
    cuts: tuple[np.ndarray, np.ndarray] = (np.empty(0, int), np.empty(0)),
) -> np.ndarray:
    """
    Return ``count`` integrals over the range of ``edges``; ``integrand(k, x)`` is the k-th function, for arrays.

    The tolerance is a share of the integral of the absolute value, or of ``least_size`` if that is more. ``cuts``
    holds further edges for single integrals, as an array of their numbers and one of the places.
    """

    def rule(owner: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        if len(owner) * _NODES > most_points:
            raise Unsettled("an integrand varies too quickly")
        x = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * _POINTS
        values = integrand(np.repeat(owner, _NODES), x.ravel()).reshape(x.shape)
        if not np.isfinite(values).all():
            raise OutOfRange("an integrand is not finite")
        return values @ _WEIGHTS * (high - low) / 2

    owner, places = np.r_[np.repeat(np.arange(count), len(edges)), cuts[0]], np.r_[np.tile(edges, count), cuts[1]]
    order = np.lexsort((places, owner))
    owner, places = owner[order], places[order]
    is_panel = (owner[:-1] == owner[1:]) & (places[:-1] < places[1:])
    owner, low, high = owner[1:][is_panel], places[:-1][is_panel], places[1:][is_panel]
    whole, (total, size) = rule(owner, low, high), np.zeros((2, count))
    for _ in range(_MOST_HALVINGS):
        middle = (low + high) / 2
        left, right = np.split(rule(np.r_[owner, owner], np.r_[low, middle], np.r_[middle, high]), 2)
        sizes = size + np.bincount(owner, abs(left) + abs(right), count)
        is_done = abs(left + right - whole) <= tolerance * np.maximum(sizes, least_size)[owner]
        total += np.bincount(owner, (left + right) * is_done, count)
        size += np.bincount(owner, (abs(left) + abs(right)) * is_done, count)
        if is_done.all():
            return total
        halves = (owner, owner), (low, middle), (middle, high), (left, right)
        owner, low, high, whole = (np.r_[first[~is_done], second[~is_done]] for first, second in halves)
    raise Unsettled("an integrand is singular")
