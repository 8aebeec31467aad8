"""The generator, and the laws of what is made from it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_mean

from sage_sde import BrownianPath
from sage_sde.noise import laws, streams
from sage_sde.noise.areas import AreaSeries
from sage_sde.noise.fillers import first_path_numbers
from sage_sde.noise.xoshiro import next_word, splitmix


def words(*values):
    return [np.array([value], dtype=np.uint64) for value in values]


def outputs(state, count):
    for _ in range(count):
        word, state = next_word(state)
        yield word


def test_the_published_outputs_of_xoshiro_and_splitmix():
    published = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205, 9973669472204895162]
    assert list(outputs([1, 2, 3, 4], 6)) == published
    assert [int(word[0]) for word in outputs(words(1, 2, 3, 4), 6)] == published
    assert [splitmix(0, n) for n in (1, 2, 3)] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


@settings(max_examples=20)
@given(st.lists(st.integers(0, 5000), max_size=4), st.sampled_from([streams.WIENER, streams.BRIDGE, streams.SIGNS]))
def test_a_stream_is_the_same_however_it_is_read(counts, stream):
    whole = streams.Numbers(1, stream, range(12)).take(sum(counts))[:, :1]
    for reader in (streams.Numbers(1, stream, range(1)), first_path_numbers(1, stream)):
        pieces = np.concatenate([np.empty((0, 1)), *map(reader.take, counts)])
        np.testing.assert_allclose(pieces, whole, rtol=1e-14)


def test_the_largest_exponential_is_within_its_bound():
    largest = laws.exponential(np.zeros(1, np.uint64))[0]
    assert largest == pytest.approx(65 * np.log(2)) and largest < laws.EXPONENTIAL_BOUND


def test_other_laws_and_independent_streams():
    blocks = {s: streams.Numbers(1, s, range(300)).take(399) for s in (streams.BRIDGE, streams.THREE_POINT)}
    assert stats.kstest(blocks[streams.BRIDGE].ravel(), "expon").pvalue > 1e-3
    assert stats.kstest(blocks[streams.THREE_POINT].ravel(), "uniform").pvalue > 1e-3
    assert_mean(blocks[streams.BRIDGE] * blocks[streams.THREE_POINT], 0.5)


@pytest.mark.parametrize(("h", "joined"), [(1, 1), (0.01, 1), (1, 4)])
def test_laws_of_the_iterated_integrals(h, joined):
    path = BrownianPath.sample(3, (0, 100 * h), 100 * joined, paths=4000 // joined, seed=2).coarsen(joined)
    w, I10, I2 = path.dW / h**0.5, path.I10 / h**1.5, path.I2 / h
    assert_mean(I10**2, 1 / 3)
    assert_mean(I10 * w, 1 / 2)
    np.testing.assert_allclose(I2 + I2.swapaxes(2, 3), w[..., None] * w[..., None, :] - np.eye(3), atol=1e-12)
    area, other = (I2[..., 0, 1] - I2[..., 1, 0]) / 2, (I2[..., 0, 2] - I2[..., 2, 0]) / 2
    assert_mean(area**2, 1 / 4)
    assert_mean(area**2 - (1 + w[..., 0] ** 2 + w[..., 1] ** 2) / 12, 0)
    assert_mean(area**4, 5 / 16)
    assert_mean(np.cos(2 * area), 1 / np.cosh(1))
    assert_mean(area * other * w[..., 1] * w[..., 2], 1 / 12)
    # E[W1(s) dW2(s) I10_1 W2(1)] is the integral of s - s^2/2: this pins the index order and the joint law.
    assert_mean(I2[..., 0, 1] * I10[..., 0] * w[..., 1], 1 / 3)
    assert_mean(I2[..., 1, 0] * I10[..., 0] * w[..., 1], 1 / 6)


def test_the_number_of_terms_follows_the_error_bound():
    assert [AreaSeries(m, ()).terms(1e-3, 1) for m in (2, 10)] == [5, 10]
    assert AreaSeries(2, ()).terms(1e-3, 50) == AreaSeries(2, ()).terms(1e-12, 1e-9) == 5


@settings(max_examples=20)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 100))
def test_coarsening_in_two_stages_equals_one(j, k, seed):
    path = BrownianPath.sample(2, (1, 3), 2 * j * k, paths=2, seed=seed)
    for name in ("dW", "I10", "I2"):
        np.testing.assert_allclose(
            getattr(path.coarsen(j).coarsen(k), name), getattr(path.coarsen(j * k), name), atol=1e-13
        )


def test_coarsening_approaches_the_defining_sums():
    path = BrownianPath(np.random.default_rng(1).normal(0, 0.01, (5, 10_000, 2)), (0, 1))
    whole, before = path.coarsen(10_000), path.W[:, :-1]
    np.testing.assert_allclose(whole.I10[:, 0], before.mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(whole.I2[:, 0], np.einsum("psl,psk->plk", before, path.dW), atol=0.03)


def test_given_arrays_are_copied_and_checked():
    dW = np.random.default_rng(1).normal(0, 0.1, (3, 100, 2))
    path = BrownianPath(dW, (0, 1))
    np.testing.assert_array_equal(BrownianPath(dW, (0, 1)).I10, path.I10)
    np.testing.assert_array_equal(BrownianPath(dW, (0, 1), I2=path.I2).I2, path.I2)
    for arguments, message in [
        ({"dW": dW[0]}, "three axes"),
        ({"dW": dW * np.nan}, "finite"),
        ({"dW": dW, "I10": dW[:1]}, "I10 must have shape"),
        ({"dW": dW, "I2": path.I2 - path.I2.swapaxes(2, 3)}, "bare Levy areas"),
    ]:
        with pytest.raises(ValueError, match=message):
            BrownianPath(interval=(0, 1), **arguments)
    with pytest.raises(ValueError, match="divide"):
        path.coarsen(3)
    dW[:] = 0
    assert path.dW.all()
