"""A band from a few paths holds a slow part of the signal, or the call warns; and ordinary paths get no warning."""

import numpy as np
import pytest
from sage.all import column_matrix, cos, diagonal_matrix, exp, pi, sin, sqrt
from scipy.signal import lfilter
from support import variables

from sage_sde import SDE, Jump, laws
from sage_sde.results.time_series import longest_memory, memory_of

x, y, k, w = variables("x y k w")
#: The states are independent, with the variances 1 and w, and forget their past at the rates 1 and k.
PAIR = SDE([x, y], [-x, -k * y], diagonal_matrix([sqrt(2), sqrt(2 * k * w)]))
WELLS = SDE([x, y], [x - x**3 + k, -y], diagonal_matrix([w, 1]))
RUN = {"dt": 0.2, "seed": 1, "threads": 1, "check": False, "method": "euler"}

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("rate", [3e-3, 1e-3, 1e-7])
@pytest.mark.parametrize("expr", [x + y, x * exp(y)])
def test_a_path_shorter_than_its_slow_part_warns(rate, expr):
    sol = PAIR.solve([0, 0], (0, 3000), params={k: rate, w: 0.1}, **RUN)
    for estimate in (sol.autocorrelation, sol.spectrum):
        with pytest.warns(RuntimeWarning, match="too short"):
            estimate(expr)
    assert sol.autocorrelation(x).stderr[0] < 0.05


def test_many_paths_must_spread_over_the_slow_part():
    options = RUN | {"params": {k: 1e-5, w: 0.3}, "paths": 40}
    with pytest.warns(RuntimeWarning, match="forget their start"):
        PAIR.solve([0, 0], (0, 100), **options).autocorrelation(x + y)
    PAIR.solve([0, laws.normal(0, sqrt(0.3))], (0, 100), **options).autocorrelation(x + y)


@pytest.mark.parametrize(("rate", "share"), [(0.03, 0.04), (1e-3, 0.002)])
def test_bands_hold_a_faint_slow_part(rate, share):
    lags, peaks = [], []
    for seed in range(8):
        sol = PAIR.solve([0, 0], (0, 3000), params={k: rate, w: share}, **RUN | {"seed": seed})
        found, power = sol.autocorrelation(x + y), sol.spectrum(x + y)
        truth = 0.8 ** (found.lag / 0.2) / 0.9 + share * np.exp(-rate * found.lag)  # of Euler's chain
        lags.append(((found.low < truth) & (truth < found.high)).mean())
        peaks.append(power.low[0] < (1 + share / rate) / np.pi < power.high[0])
        assert found.high[0] - found.low[0] < 0.2
    assert np.mean(lags) > 0.85 and sum(peaks) >= 6


def test_block_means_show_a_faint_slow_part():
    fast, slow = (
        lfilter([np.sqrt(1 - a * a)], [1, -a], np.random.default_rng(seed).normal(size=(1, 10**5)))
        for seed, a in enumerate([0.5, 0.999])
    )
    assert longest_memory(fast, 5) == 5 and memory_of(fast + 0.17 * slow) < 20
    assert 1000 < longest_memory(fast + 0.17 * slow, 5) < 10000


@pytest.mark.parametrize("noise", [0.22, 0.28, 0.33])
def test_rare_hops_warn_even_if_none_is_seen(noise):
    sol = WELLS.solve([1, 0], (0, 2000), params={k: 0, w: noise}, **RUN)
    with pytest.warns(RuntimeWarning, match="hops between"):
        sol.autocorrelation(x + y)
    sol.autocorrelation(y)


@pytest.mark.parametrize(("tilt", "noise"), [(0, 0.7), (0.3, 0.35), (0, 0.05)])
def test_frequent_hops_and_wells_that_do_not_count(tilt, noise):
    WELLS.solve([1, 0], (0, 2000), params={k: tilt, w: noise}, **RUN).autocorrelation(x)


def test_states_that_hop_often_need_not_visit_every_pattern():
    z = variables("z0 z1 z2 z3 z4 z5 z6 z7")
    ring = SDE(list(z), [z[n] - z[n] ** 3 + z[n - 1] / 9 for n in range(8)], diagonal_matrix([w] * 8))
    ring.solve([1] * 8, (0, 500), params={w: 1}, **RUN | {"dt": 0.1}).autocorrelation(z[0])
    with pytest.warns(RuntimeWarning, match="too short"):
        ring.solve([1] * 8, (0, 500), params={w: 0.3}, **RUN).autocorrelation(z[0])


def test_a_gene_that_never_switches_on_the_path():
    reactions = [({y: 1}, (1 - y) / 10**5), ({y: -1}, y / 10**5), ({x: 1}, 5 + 5 * y), ({x: -1}, x)]
    model = SDE.from_reactions([x, y], reactions, exact=True)
    sol = model.solve([5, 0], (0, 300), save=np.linspace(0, 300, 901), seed=1, threads=1)
    with pytest.warns(RuntimeWarning, match="too short"):
        sol.autocorrelation(x)


@pytest.mark.parametrize(
    ("model", "expr"),
    [
        (SDE(x, 0, 1), cos(x)),
        (SDE([x, y], [y, 0.5 - y - sin(x)], column_matrix([0, 1])), y),
        (SDE(x, -x / 1000, 1, domain={x: (-1, 1)}, boundary="reflect"), x),
        (SDE(x, -sin(x), 0.5, domain={x: (-pi, pi)}, boundary="periodic"), x),
        (SDE(x, -x, jumps=[Jump(1, {x: x + laws.exponential(1)})]), x),
    ],
)
def test_a_mode_that_only_seems_slow_gives_no_warning(model, expr):
    start = [0] * len(model._model.state)
    model.solve(start, (0, 1000), **RUN).autocorrelation(expr)
