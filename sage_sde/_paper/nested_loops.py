"""The paper's scheme for several noises, sum by sum. It shares no arithmetic with the core, and so can check it."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from ..schemes.steps import Table
from .inputs import Problem


def nested_loops(table: Table, problem: Problem, doubles: np.ndarray) -> np.ndarray:
    """Return the state after each step. ``doubles[n, l, k]`` has ``l`` as the inner index."""
    path, x = np.empty((len(doubles), problem.x0.size)), problem.x0.flatten()
    with np.errstate(all="ignore"):
        for n, (dW, I) in enumerate(zip(problem.dW, doubles)):
            x = path[n] = _step(table, problem, x, dW, I)
    return path.reshape(len(path), *problem.x0.shape)


def _step(table: Table, problem: Problem, x: np.ndarray, dW: np.ndarray, I: np.ndarray) -> np.ndarray:
    s, d, m = len(table.a), len(x), len(dW)
    h, root, shape = problem.h, math.sqrt(problem.h), problem.x0.shape
    f, G = np.empty((s, d)), np.empty((s, d, m))
    for i in range(s):
        X0, X = x.copy(), np.tile(x, (m, 1))
        for j, alpha in product(range(i), range(d)):
            X0[alpha] += table.A0[i][j] * f[j, alpha] * h
            for k in range(m):
                X0[alpha] += table.B0[i][j] * G[j, alpha, k] * dW[k]
                X[k, alpha] += table.A1[i][j] * f[j, alpha] * h
                for l in range(m):
                    X[k, alpha] += table.B1[i][j] * G[j, alpha, l] * I[l, k] / root
        f[i] = np.asarray(problem.f.function(X0.reshape(shape)[()])).reshape(d)
        for k in range(m):
            G[i, :, k] = np.asarray(problem.G.function(X[k].reshape(shape)[()])).reshape(d, m)[:, k]
    end = x.copy()
    for i, alpha in product(range(s), range(d)):
        end[alpha] += table.a[i] * f[i, alpha] * h
        for k in range(m):
            end[alpha] += (table.b1[i] * dW[k] + table.b2[i] * root) * G[i, alpha, k]
    return end
