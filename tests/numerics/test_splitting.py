"""The bridge that cuts the noise of a step in two."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sage_sde.noise.samplers import joined
from sage_sde.noise.splitting import split
from sage_sde.noise.substeps import normal_pair
from sage_sde.schemes.contract import Increments


def test_the_normals_of_a_key_are_independent():
    keys = np.random.default_rng(1).integers(0, 2**64, 100_000, np.uint64)
    normals = np.array([*normal_pair(keys, 0), *normal_pair(keys, 1)])
    assert min(stats.kstest(row, "norm").pvalue for row in normals) > 1e-3
    assert np.allclose(np.corrcoef([*normals, *normals**2]), np.eye(8), atol=0.02)


@given(st.floats(0, 1), st.floats(-20, 20))
def test_the_parts_are_independent_brownian_steps_that_make_up_the_whole(share, exponent):
    h, (u, v, *normals) = 10.0**exponent, np.eye(4)  # each value is a row of loadings on four normals
    whole = Increments(h, [h**0.5 * u], [h**1.5 * (u / 2 + v / 12**0.5)])
    parts = split(whole, share, normals)
    rows = np.array([row for part in parts for row in (part.dW[0] / h**0.5, part.I10[0] / h**1.5)])
    expected = np.zeros((4, 4))
    for n, s in ((0, share), (2, 1 - share)):
        expected[n : n + 2, n : n + 2] = [[s, s**2 / 2], [s**2 / 2, s**3 / 3]]
    assert np.allclose(rows @ rows.T, expected, atol=1e-12)
    again = joined(*parts)
    assert np.allclose(again.dW[0] / h**0.5, u) and np.allclose(again.I10[0] / h**1.5, whole.I10[0] / h**1.5)
