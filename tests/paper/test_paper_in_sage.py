"""The paper's interface with Sage's expressions and numbers, and beside ``SDE.solve``."""

import numpy as np
import pytest
from sage.all import QQ, RR, SR, ZZ, cos, matrix, pi, sin, sqrt, vector

from sage_sde import SDE, sde

u, v, k = SR.var("u v k")
DRIFT, DIFFUSION = [sin(u) - v, v * u / 4], [[cos(u), 1, v / 3], [sin(v), u / 2, 0]]


def callable_matrix():
    return [[SR(entry).function(v, u) for entry in row] for row in DIFFUSION]


@pytest.mark.parametrize(
    ("solve", "options", "method"),
    [
        (sde.EulerMaruyamaWm, {}, "Euler"),
        (sde.strongSRKp1Wm, {"name": "SRK2Wm", "seed": ZZ(3)}, "SRK2Wm"),
        (sde.weakSRKp2Wm, {"seed": 3}, "RI5"),
        (sde.weakSRKp2Wm, {"name": "DRI1", "seed": 3}, "DRI1"),
    ],
)
def test_one_seed_gives_the_first_path_of_solve(solve, options, method):
    """The states are not in alphabetical order."""
    core = SDE([v, u], DRIFT, DIFFUSION).solve([1, 0.5], (0, pi), steps=20, method=method, seed=3, backend="numpy")
    h, _, dW, _ = sde.wiener_process(RR(20), ZZ(3), (0, pi), seed=ZZ(3))
    for G in (callable_matrix(), matrix(callable_matrix())):
        path = solve(vector(DRIFT).function(v, u), G, h, vector([1, QQ(1) / 2]), dW, **options)
        np.testing.assert_allclose(path, core.x[0, 1:], atol=1e-11)


def test_python_functions_may_return_sage_objects():
    h, _, dW, _ = sde.wiener_process(4, 2, seed=1)
    f, G = (lambda x: vector(SR, [pi, x[0]])), (lambda x: matrix(SR, [[sqrt(2), x[1]], [0, x[0]]]))
    plain = sde.strongSRKp1Wm(lambda x: [np.pi, x[0]], lambda x: [[2**0.5, x[1]], [0, x[0]]], h, [1, 2], dW, seed=1)
    np.testing.assert_allclose(sde.strongSRKp1Wm(f, G, QQ(1) / 4, [1, 2], dW, seed=1), plain)
    scalar = sde.strongSRKW1(sin, SR(2).function(u), h, pi, dW[:, 0], seed=1)
    np.testing.assert_allclose(scalar, sde.strongSRKW1(np.sin, lambda x: 2, h, np.pi, dW[:, 0], seed=1))


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (2 * u, TypeError, "which variables are the states"),
        ((k * u).function(u), ValueError, "holds k"),
        ((k * u).function(k, u), ValueError, "states alone"),
        ([u.function(u), v.function(v)], ValueError, "different arguments"),
    ],
)
def test_unclear_expressions_are_refused(f, error, message):
    with pytest.raises(error, match=message):
        sde.EulerMaruyama(f, lambda x: 1, 1, 1, [0])
