"""The linear-noise approximation, against published values and the identities of its three matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import QQ, column_matrix, identity_matrix, latex, matrix, oo, pi, sin, sqrt, vector
from scipy.integrate import quad
from support import variables

from sage_sde import SDE, Event, Jump, interpolant, laws

x, y, z, m, p, t, a, b, c, k, lag, omega = variables("x y z m p t a b c k lag omega")


def gene(made=10, lost=1, translated=5, decayed=QQ((1, 10)), **options):  # noqa: B008
    reactions = [({m: 1}, made), ({m: -1}, lost * m), ({p: 1}, translated * m), ({p: -1}, decayed * p)]
    return SDE.from_reactions([m, p], reactions, **options)


def numbers(entries):
    return np.array([[complex(entry) for entry in row] for row in entries])


@pytest.mark.parametrize("exact", [False, True, [0, 1]])
def test_the_gene(exact):
    noise = gene(exact=exact).linear_noise([10, 500])
    np.testing.assert_allclose(numbers(noise.covariance), [[10, 45.454545], [45.454545, 2772.72727]], rtol=1e-7)
    assert noise.autocovariance(1)[1, 1] == pytest.approx(2644.46284, rel=1e-8)
    assert float(noise.spectrum(1)[1, 1]) == pytest.approx(55.152703, rel=1e-8)


def test_the_gene_in_symbols_has_its_fano_factor():
    noise = gene(a, b, c, k).linear_noise({m: a / b, p: a * c / (b * k)})
    assert (noise.covariance[1, 1] / noise.point[1] - 1 - c / (b + k)).normalize().is_trivial_zero()
    values, known = {a: 10, b: 1, c: 5, k: QQ((1, 10))}, gene().linear_noise([10, 500])
    for at in (-2, 0, 1):
        for found in (noise, known):
            np.testing.assert_allclose(
                numbers(found.autocovariance(lag).subs(values | {lag: at})), numbers(known.autocovariance(at))
            )
            np.testing.assert_allclose(
                numbers(found.spectrum(omega).subs(values | {omega: at})), numbers(known.spectrum(at))
            )
    assert "k > 0" in repr(noise) and r"\operatorname{Cov}" in latex(noise)


def test_the_later_state_comes_first_and_the_spectrum_is_the_transform():
    noise = gene().linear_noise([10, 500])
    assert noise.autocovariance(1)[0, 1] == pytest.approx(500 / 11 * np.exp(-1))  # RNA forgets the protein
    parts = (lambda u, f=f: f(noise.autocovariance(u)[0, 1] * np.exp(-0.5j * u)) for f in (np.real, np.imag))
    real, imaginary = (quad(part, -250, 250, points=[0], limit=200)[0] / (2 * np.pi) for part in parts)
    assert complex(noise.spectrum(0.5)[0, 1]) == pytest.approx(real + 1j * imaginary, rel=1e-6)


def test_an_oscillator_has_equipartition_and_names_its_conditions():
    noise = SDE([x, y], [y, -k * sin(x) - b * y], column_matrix([0, sqrt(2 * b * c)])).linear_noise([0, 0])
    assert noise.covariance.list() == [c / k, 0, 0, c] and set(map(str, noise.conditions)) == {"k > 0", "b > 0"}
    assert (noise.spectrum(omega)[0, 0] - b * c / pi / ((k - omega**2) ** 2 + (b * omega) ** 2)).normalize() == 0
    with pytest.warns(UserWarning, match="holds only if"):
        noise.covariance.subs(k=-1)


def test_a_feedback_loop_gets_hurwitzs_condition():
    loop = SDE([x, y, z], [-x - a * z, x - y, y - z], identity_matrix(3))
    assert "a < 8" in map(str, loop.linear_noise([0, 0, 0]).conditions)
    with pytest.raises(ValueError, match="no stable equilibrium"):
        loop.linear_noise([0, 0, 0], params={a: 8})


def test_a_conserved_total_gives_the_binomial_law():
    model = SDE.from_reactions([x, y], [([-1, 1], a * x), ([1, -1], b * y)], exact=True)
    noise = model.linear_noise([75, 25], params={a: 1, b: 3})
    np.testing.assert_allclose(numbers(noise.covariance), 18.75 * np.array([[1, -1], [-1, 1]]))
    assert model.linear_noise([b * c / (a + b), a * c / (a + b)]).covariance[0, 0] == a * b * c / (a + b) ** 2


def test_shot_noise_follows_campbells_theorem():
    noise = SDE(x, -k * x, jumps=[Jump(a, {x: x + laws.exponential(b)})]).linear_noise(a / (b * k))
    assert noise.covariance[0, 0] == a / (b**2 * k)


@pytest.mark.parametrize(
    "model, point, variance",
    [
        (SDE(x, 2 - x**3, 1), 1.26, 1 / (6 * 2 ** (2 / 3))),
        (SDE(x, -x - x * abs(x), 1), 0, 0.5),
        (SDE(x, sin(x), 1, domain={x: (0, 2 * pi)}, boundary="periodic"), 3.1416, 0.5),
        (SDE(x, -x, 1, domain=[x**2 <= 9], boundary="reflect"), 0, 0.5),
        (SDE(x, 1 - x, x / 10, calculus="stratonovich"), 1, 0.005),
        (SDE(x, interpolant([0, 1, 3], [2, 1, -3])(x), 1), 1.5, 0.25),
        (SDE(x, -x, sqrt(x), domain={x: (0, oo)}), 0, 0),
    ],
)
def test_kinds_of_points(model, point, variance):
    assert model.linear_noise(point).covariance[0, 0] == pytest.approx(variance, rel=1e-12)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4))
def test_units_do_not_matter(powers):
    *sizes, rate = (QQ(10) ** power for power in powers)
    slope, units = matrix([[-1, 0, 0], [2, -1, -3], [0, 1, -2]]), matrix.diagonal(sizes)

    def found(units, rate):
        drift = rate * units * slope * units.inverse() * vector([x, y, z])
        noise = SDE([x, y, z], list(drift), sqrt(rate) * units).linear_noise([0, 0, 0])
        return numbers(noise.autocovariance(1 / rate)), numbers(noise.spectrum(rate)) * float(rate)

    for scaled, plain in zip(found(units, rate), found(identity_matrix(3), QQ(1))):
        np.testing.assert_allclose(scaled / np.outer(sizes, sizes).astype(float), plain, rtol=1e-9)


@pytest.mark.parametrize(
    "model, point, reason",
    [
        (gene(), [10, 400], "there is one at m = 10, p = 500"),
        (gene(a), [a, 400], "the drift of p is"),
        (gene(), [10], "point has 1 entries"),
        (SDE(x, 1 + x**2, 1), 0, "no equilibrium"),
        (SDE(x, x - x**3, 1), 0, "real part is positive"),
        (SDE(x, -(x**3), 1), 0, "zero to rounding"),
        (SDE([x, y], [x * (1 - y), y * (x - 1)], identity_matrix(2)), [1, 1], "zero to rounding"),
        (SDE([x, y], [x * (a - y), y * (x - b)], identity_matrix(2)), [b, a], "does not decay"),
        (SDE(x, a * x, 1), 0, "assume"),
        (SDE(x, -2 * x - abs(x), 1), 0, "kink"),
        (SDE(x, -x, 1, domain={x: (0, oo)}, boundary="reflect"), 0, "lies on the wall"),
        (SDE(x, -x, 1, domain={x: (1, oo)}), 0, "beyond the wall"),
        (SDE(x, sin(t) - x, 1), 0, "depend on the time"),
        (SDE(x, -x, 1, domain=[x <= 1 + t], boundary="reflect"), 0, "moving region"),
        (SDE(x, -x, 1, events=[Event(x > 1, {x: 0})]), 0, "events"),
    ],
)
def test_refusals_name_their_cause(model, point, reason):
    with pytest.raises((ValueError, NotImplementedError), match=reason):
        model.linear_noise(point)


@pytest.mark.parametrize("fast", [1e3, 1e6, 1e9, 1e15])
def test_very_fast_exchange_keeps_the_slow_rate(fast):
    """Linear reactions have independent Poisson laws, and the total decays at half the rate of y."""
    reactions = [({x: 1}, 1e-2), ({x: -1, y: 1}, fast * x), ({x: 1, y: -1}, fast * y), ({y: -1}, 1e-4 * y)]
    noise = SDE.from_reactions([x, y], reactions).linear_noise([100, 100])
    assert noise.covariance.list() == pytest.approx([100 + 0.01 / fast, 0, 0, 100], abs=1e-11)
    assert noise.autocovariance(2e4)[0, 0] == pytest.approx(50 / np.e, rel=1e-12 + 1e-3 / fast)
    assert float(noise.spectrum(0)[0, 0]) == pytest.approx(1e6 / np.pi, rel=1e-12 + 1e-3 / fast)


def test_a_slow_rate_that_was_typed_beside_a_fast_float_is_doubted():
    with pytest.warns(UserWarning, match="small differences of floats"):
        SDE([x, y], [1e8 * (y - x), 1e8 * (x - y) - 1e-4 * y], [[1, 0], [0, 1]]).linear_noise([0, 0])
