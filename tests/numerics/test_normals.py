"""The ziggurat: its layers, its rare branches, and the normals that a seed stands for."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import assert_mean, variables

from sage_sde import SDE, BrownianPath
from sage_sde.noise import arrays, ziggurat
from sage_sde.noise.xoshiro import next_word, splitmix

(x,) = variables("x")


def bell(u):
    return np.exp(-u * u / 2)


def documented_edges():
    """The widths of 2,048 layers of one area, in 30 digits."""
    with mpmath.workdps(30):
        edges = [mpmath.mpf(4.2170186970607)]
        area = mpmath.exp(-(edges[0] ** 2) / 2) * (edges[0] + 1 / edges[0])
        while len(edges) < 2047:
            edges.append(mpmath.sqrt(-2 * mpmath.log(mpmath.exp(-(edges[-1] ** 2) / 2) + area / edges[-1])))
        return [float(edge) for edge in (edges[0] + 1 / edges[0], *edges, 0)], float(area)


EDGES, AREA = documented_edges()


def documented_normal(word):
    """The map from a word to a normal, with plain branches."""
    layer = word // 2 % 2048
    size, sign = (word >> 12) / 2**52 * EDGES[layer], (-1) ** (word % 2)
    if size < EDGES[layer + 1]:
        return sign * size
    rise, decay = ((splitmix(word, n) + 0.5) / 2**64 for n in (1, 2))
    if layer == 0:
        size, height = EDGES[1] - math.log(decay) / EDGES[1], rise * decay * bell(EDGES[1])
    else:
        height = bell(EDGES[layer]) + rise * AREA / EDGES[layer]
    return sign * size if height < bell(size) else documented_normal(splitmix(word, 3))


def test_the_layers_have_one_area_and_cover_the_bell():
    edges = ziggurat.EDGES
    areas = edges[1:-1] * np.diff(bell(edges[1:]))
    np.testing.assert_allclose(areas[:-1], AREA, rtol=1e-12)
    assert AREA * (1 - 1e-8) < areas[-1] <= AREA
    assert edges[0] * bell(edges[1]) == pytest.approx(AREA, rel=1e-14)


@given(st.integers(0, 2**64 - 1), st.sampled_from([None, 0, 1, 2046, 2047]))
@example(2**64 - 1, 0)
@example(0, 2047)
def test_a_word_gives_the_documented_normal(word, layer):
    word = word if layer is None else word & ~4094 | 2 * layer
    assert arrays.normals(np.array([word], np.uint64))[0] == pytest.approx(documented_normal(word), abs=1e-13)


@pytest.mark.parametrize(("paths", "backend"), [(2, "llvm"), (40, "llvm"), (40, "numpy")])
def test_the_stream_of_a_seed_is_pinned(paths, backend):
    """So many numbers take every branch: the tail, heights under and above the bell."""
    steps = 30_000
    normals = np.diff(SDE(x, 0, 1).solve(0, (0, steps), steps=steps, paths=paths, seed=1, backend=backend).W[:, :, 0])
    key = np.random.SeedSequence(1, spawn_key=(0,)).generate_state(4, np.uint64).tolist()
    for path in (0, 1, paths - 1):
        state, wanted = [splitmix(word, path) for word in key], []
        for _ in range(steps):
            word, state = next_word(state)
            wanted.append(documented_normal(word))
        np.testing.assert_allclose(normals[path], wanted, atol=1e-12)
    assert np.abs(normals[[0, 1, -1]]).max() > EDGES[1]


@pytest.mark.parametrize("layer", [0, 1, 1000, 2047])
def test_the_slow_branch_keeps_just_what_is_under_the_bell(layer):
    """One draw in 400 comes here, too few for a test of the whole law to see a fault."""
    outer, inner = EDGES[layer], EDGES[layer + 1]
    across = np.random.default_rng(1).integers(math.ceil(inner / outer * 2**52) + 9, 2**52, 10**6, np.uint64)
    values, is_kept, _ = ziggurat.full_try(across << 12 | 2 * layer, np.float64(outer), np.float64(inner))
    floor, end = (bell(outer), outer) if layer else (0.0, np.inf)
    under = integrate.quad(lambda u: bell(u) - floor, inner, end, epsabs=0)[0]
    assert_mean(is_kept, under / (AREA * (1 - inner / outer)))

    def cdf(u):
        return (math.sqrt(2 * math.pi) * (stats.norm.sf(inner) - stats.norm.sf(u)) - floor * (u - inner)) / under

    assert stats.kstest(values[is_kept], cdf).pvalue > 1e-3


def test_normals_and_their_tails():
    z = BrownianPath.sample(1, (0, 5000), 5000, paths=4000, seed=1).dW[:, :, 0]
    assert stats.kstest(z[:200].ravel(), "norm").pvalue > 1e-3
    for level in (1, 2, 3, 4, 4.5):
        for side in (z > level, z < -level):
            assert stats.binomtest(int(side.sum()), z.size, stats.norm.sf(level)).pvalue > 1e-4
    part = z[:1000]
    for a, b in ((part[:, 0::2], part[:, 1::2]), (part[:, 2:], part[:, :-2]), (part[1:], part[:-1])):
        assert_mean(a * b, 0)
        assert_mean(a**2 * b**2, 1)
