"""
Integrals along a Brownian path that is known only by its increments and their time integrals.

Given those, the path within a step is a parabola plus an independent Gaussian remainder. Each integral is
replaced by its conditional mean: Gauss's rule along the parabola, with a term for the remainder's variance.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .conversion import Term, on_arrays


class Accumulator(NamedTuple):
    """
    The process dY = (drift - decay Y) dt + loading o dW, for the W of index ``noise``.

    The remainder adds half of ``bracket`` times its variance to the drift.
    """

    drift: Term
    bracket: Term
    loading: Term
    noise: int
    decay: float


class Window(NamedTuple):
    """Consecutive steps: ``times`` (n + 1), ``W`` (paths, n + 1, m), and ``dW`` and ``I10`` (paths, n, m)."""

    times: np.ndarray
    W: np.ndarray
    dW: np.ndarray
    I10: np.ndarray


@cache
def _rule(nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Gauss's nodes and weights on (0, 1), and the matrix that integrates up to each node."""
    points, weights = legendre.leggauss(nodes)
    cardinal = np.linalg.inv(legendre.legvander(points, nodes - 1))
    return (points + 1) / 2, weights / 2, legendre.legval(points, legendre.legint(cardinal, lbnd=-1)) / 2


def accumulate(
    accumulators: Mapping[Term, Accumulator],
    clock: list[Term],
    window: Window,
    fixed: Mapping[Term, np.ndarray],
    nodes: int,
) -> dict[Term, np.ndarray]:
    """
    Return each accumulator at the times of ``window``, with shape (paths, n + 1).

    ``clock`` holds the symbols of the time and the noises. ``fixed`` gives a value a path for every other
    symbol; that of an accumulator is its value at the start of the window.
    """
    u, weights, partial = _rule(nodes)
    h = np.diff(window.times)[:, None]
    at_nodes = {symbol: value[:, None, None] for symbol, value in fixed.items()}
    at_nodes[clock[0]] = window.times[:-1, None] + h * u
    speeds = []
    for k, wiener in enumerate(clock[1:]):
        dW = window.dW[..., k, None]
        bulge = 6 * (window.I10[..., k, None] / h - dW / 2)
        at_nodes[wiener] = window.W[:, :-1, k, None] + dW * u + bulge * u * (1 - u)
        speeds.append(dW + bulge * (1 - 2 * u))
    variance = h * u * (1 - u) * (1 - 3 * u * (1 - u))
    results = {}
    for name, (*terms, noise, decay) in accumulators.items():
        drift, bracket, loading = on_arrays(terms, at_nodes)
        growth = np.exp(decay * (at_nodes[clock[0]] - window.times[0]))
        rate = ((drift + bracket * variance / 2) * h + loading * speeds[noise]) * growth
        rate = np.broadcast_to(rate, (*window.dW.shape[:2], nodes))
        totals = np.cumsum(np.concatenate([fixed[name][:, None], rate @ weights], axis=1), axis=1)
        at_nodes[name] = (totals[:, :-1, None] + rate @ partial) / growth
        results[name] = totals * np.exp(-decay * (window.times - window.times[0]))
    return results
