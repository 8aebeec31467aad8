"""Autocorrelations and spectra of paths, and the honesty of their bands."""

import numpy as np
import pytest
from sage.all import column_matrix, cos, latex, oo, pi, sin, sqrt
from support import variables

from sage_sde import SDE

x, v, a, c = variables("x v a c")
OU = SDE(x, -a * x, sqrt(2), params={a: 1})
SPRING = SDE([x, v], [v, -4 * x - v / 2], column_matrix([0, 1]))
RUN = {"dt": 0.05, "seed": 1, "threads": 1, "check": False}


def truth(model, found):
    """The closed forms for the two models."""
    if hasattr(found, "omega"):
        w = found.omega
        return 1 / (np.pi * (1 + w**2)) if model is OU else 1 / (2 * np.pi * ((4 - w**2) ** 2 + w**2 / 4))
    u, w = found.lag, np.sqrt(4 - 1 / 16)
    return np.exp(-u) if model is OU else np.exp(-u / 4) * (np.cos(w * u) + np.sin(w * u) / (4 * w)) / 4


def covered(model, found):
    return (found.low <= truth(model, found)) & (truth(model, found) <= found.high)


@pytest.mark.parametrize("model, start", [(OU, 30), (SPRING, [5, 0])])
@pytest.mark.parametrize("paths, end", [(1, 1500), (24, 120)])
def test_bands_hold_the_truth_as_often_as_they_say(model, start, paths, end):
    lags, frequencies, peaks = [], [], []
    for seed in range(25):
        sol = model.solve(start, (0, end), paths=paths, **RUN | {"seed": seed})
        lags.append(covered(model, sol.autocorrelation(x)).mean())
        power = sol.spectrum(x)
        frequencies.append(covered(model, power)[power.omega < 10].mean())
        peaks.append(covered(model, power)[truth(model, power).argmax()])
    assert 0.88 < np.mean(lags) < 0.99 and 0.92 < np.mean(frequencies) < 0.99 and np.mean(peaks) >= 0.8


def test_with_many_paths_the_band_still_holds_aliasing_and_smoothing():
    power = OU.solve(0, (0, 40), paths=3000, **RUN).spectrum(window=12)
    assert covered(OU, power)[0] and covered(OU, power)[-20:].all()
    assert power.value[-1] > 2 * truth(OU, power)[-1] and (power.stderr < 0.02 * power.value).all()


def test_the_spectrum_integrates_to_the_variance_of_exact_reactions():
    model = SDE.from_reactions(x, [(1, 20), (-1, x)], exact=True)
    sol = model.solve(0, (0, 200), save=np.linspace(0, 200, 4001), paths=40, seed=1, threads=1)
    power, noise, memory = sol.spectrum(), model.linear_noise(20), sol.autocorrelation(max_lag=1)
    assert (2 * power.value.sum() - power.value[0]) * power.omega[1] == pytest.approx(20, rel=0.06)
    assert abs(memory.value[-1] - noise.autocovariance(1)[0, 0]) < 4 * memory.stderr[-1]
    assert abs(power.value[8] - float(noise.spectrum(power.omega[8])[0, 0])) < 4 * power.stderr[8]


def test_the_even_part_of_the_saved_times_is_used():
    times = np.unique(np.r_[0, 1.234, np.linspace(10, 60, 501), 33.333, 60.02])
    found = OU.solve(0, (0, 60.02), save=times, paths=20, **RUN).autocorrelation(start=0)
    assert found.interval == (10, 60) and found.lag[1] == pytest.approx(0.1)
    with pytest.raises(ValueError, match="not evenly spaced"):
        OU.solve(0, (0, 60), save=np.geomspace(1, 60, 200), **RUN).spectrum()
    with pytest.raises(ValueError, match="at least 32 saved times"):
        OU.solve(0, (0, 60), save="end", **RUN).spectrum()


def test_absorbed_paths_are_left_out_only_on_request():
    sol = SDE(x, -x, 1, domain={x: (-oo, 2.4)}, boundary="absorb").solve(0, (0, 50), paths=40, **RUN)
    with pytest.raises(ValueError, match="survivors_only=True"):
        sol.spectrum()
    found, absorbed = sol.spectrum(survivors_only=True), np.isfinite(sol.exit_time).sum()
    assert (found.paths, found.absorbed) == (40 - absorbed, absorbed) and "absorbed" in latex(found)


def test_an_angle_may_straddle_its_seam_but_not_go_round():
    def pendulum(noise, **walls):
        return SDE(x, -sin(x), noise, **walls).solve(0.1, (0, 50), paths=16, **RUN)

    circle = {"domain": {x: (0, 2 * pi)}, "boundary": "periodic"}
    np.testing.assert_allclose(*(pendulum(0.3, **each).autocorrelation().value for each in (circle, {})), atol=1e-9)
    turning = pendulum(2, **circle)
    with pytest.raises(ValueError, match="goes round"):
        turning.spectrum(x)
    assert 0.4 < turning.autocorrelation(cos(x)).value[0] < 0.5


def test_doubtful_estimates_warn():
    with pytest.warns(RuntimeWarning, match="not stationary"):
        OU.solve(10, (0, 30), paths=100, **RUN).autocorrelation(start=0)
    with pytest.warns(RuntimeWarning, match="too short"):
        OU.solve(0, (0, 6), **RUN).autocorrelation()
    with pytest.warns(RuntimeWarning, match="save more often"):
        OU.solve(0, (0, 500), save=np.linspace(0, 500, 101), paths=16, **RUN).spectrum()


def test_arguments():
    sol = OU.solve(0, (0, 30), paths=16, **RUN)
    np.testing.assert_allclose(sol.spectrum(c * x, params={c: 2}, timeout=60).value, 4 * sol.spectrum().value)
    assert not sol.autocorrelation(a).value.any()
    for options, reason in [({"params": {a: 2}}, "another value"), ({"max_lag": 40}, "max_lag"), ({"start": 99}, "99")]:
        with pytest.raises(ValueError, match=reason):
            sol.autocorrelation(**options)
    with pytest.raises(ValueError, match="window"):
        sol.spectrum(window=100)
    with pytest.raises(ValueError, match="one expression"):
        sol.spectrum([x, x**2])


def test_plots_show_the_band_and_the_curve():
    power = OU.solve(0, (0, 60), paths=16, **RUN).spectrum()
    picture = power.plot(scale="loglog")
    band, curve = picture
    assert 0 < curve.x[0] < curve.x[-1] < power.omega[-1] / 2 and (band.y[0] <= curve.y).all()
    picture.matplotlib()


def test_a_line_breaks_where_its_state_wraps():
    sol = SDE([x, v], [1, 0], 0, domain={x: (0, 2 * pi)}, boundary="periodic").solve([0, 1], (0, 20), **RUN)
    for drawn in (sol.plot(x)[0].y, sol.plot_phase()[0].x):
        assert np.isnan(drawn).sum() == 3 and np.nanmax(np.abs(np.diff(drawn))) < 0.06
    assert not np.isnan(sol.plot(cos(x))[0].y).any()
