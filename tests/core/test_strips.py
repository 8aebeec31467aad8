"""A step that is traced once for all states must give the paths of the NumPy back end, which takes each by itself."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import SR, cos, exp, heaviside, matrix, oo, sin, sqrt
from support import assert_estimate, planned, variables

from sage_sde import SDE, interpolant, running_max, time_integral
from sage_sde.codegen.strips.formulas import common_formula
from sage_sde.simulation.engines.llvm_engine import _Block, kernel_for
from sage_sde.simulation.grids.grid import make_grid

a, t = variables("a t")
BUMP = interpolant([0, 1, 3], [0.1, 0.3, 0.2])

DRIFTS = {
    "ring": lambda x, r: (x[r - 1] - x[r - 2]) * x[r - 3] / 4 - x[r] + 1,
    "uncoupled": lambda x, r: a - x[r] ** 3,
    "forced": lambda x, r: sin(3 * t + r) * exp(a) - x[r] + x[r - 1] / (r + 2),
    "switched": lambda x, r: heaviside(t - 0.13) - x[r] + BUMP(x[r - 1]),
    "mean field": lambda x, r: sum(x) / len(x) - x[r] if r else SR(0),
}

#: The entries of each row of G by noise, and the methods that fit them.
NOISES = {
    "constant": (lambda x, r: {r: a / 4}, ["SRA1", "SRA3", "RI5", "EulerMaruyama"]),
    "graded": (lambda x, r: {r: cos(t) * r / 100}, ["SRA1", "SRK1W1", "RI6"]),
    "shared by neighbours": (lambda x, r: {r: 0.2, (r + 1) % len(x): -a / 9}, ["SRA1", "EulerMaruyama"]),
    "proportional": (lambda x, r: {r: x[r] / 5}, ["SRK1W1", "SOSRI", "RI5", "SRK2Wm"]),
    "dear": (lambda x, r: {r: sqrt(1 + x[r] ** 2) * BUMP(x[r]) * a}, ["SRK1W1", "RI6"]),
    "with gaps": (lambda x, r: {r: sin(x[r]) / (r + 3)} if r % 7 else {}, ["SOSRI", "RI5"]),
    "reversed": (lambda x, r: {len(x) - 1 - r: x[r] / (r + 3)}, ["RI5", "SRK2Wm"]),
    "one for all": (lambda x, r: {0: x[r - 1] / 9}, ["SRK1W1", "RI5", "SRK2Wm"]),
    "none": (lambda x, r: {}, ["SRA1"]),
}


def lattice(size, drift="ring", noise="proportional", **options):
    x = variables(" ".join(f"x{r}" for r in range(size)))
    rows = [NOISES[noise][0](x, r) for r in range(size)]
    noises = range(1 + max(max(row, default=0) for row in rows))
    G = [[row.get(k, 0) for k in noises] for row in rows]
    options = {name: option(x) if callable(option) else option for name, option in options.items()}
    return SDE(x, [DRIFTS[drift](x, r) for r in range(size)], G, **options)


def start(model):
    return np.linspace(0.2, 1.4, len(model.state()))


def values(model, value=0.7):
    return {a: value} if a in model.parameters() else {}


def assert_agree(model, method, **options):
    options = {"steps": 4, "seed": 3, "method": method, "check": False, "params": values(model)} | options
    many, arrays = (model.solve(start(model), (0, 0.3), paths=19, backend=b, **options) for b in ("llvm", "numpy"))
    np.testing.assert_allclose(many.x, arrays.x, rtol=1e-11, atol=1e-13)
    np.testing.assert_array_equal(model.solve(start(model), (0, 0.3), **options).x[0], many.x[0])


@settings(max_examples=6)
@given(st.integers(32, 45), st.sampled_from(list(DRIFTS)), st.sampled_from(list(NOISES)), st.integers(0, 11))
def test_any_lattice_agrees_with_arrays_and_alone(size, drift, noise, choice):
    methods = NOISES[noise][1]
    assert_agree(lattice(size, drift, noise), methods[choice % len(methods)])


@pytest.mark.parametrize(("noise", "drift"), list(zip(NOISES, 2 * list(DRIFTS))))
def test_each_kind_of_noise_and_of_drift(noise, drift):
    assert_agree(lattice(35, drift, noise), NOISES[noise][1][0])


def test_a_long_drift_is_rolled_and_writes_its_outputs_in_their_place():
    assert_agree(lattice(125), "SRK1W1")


@pytest.mark.parametrize("boundary", ["reflect", "absorb"])
def test_walls_see_the_states_before_and_after(boundary):
    assert_agree(
        lattice(33, noise="constant", domain=lambda x: dict.fromkeys(x[:9], (0.15, oo)), boundary=boundary), None
    )


def test_functionals_and_parameters_of_each_path():
    model = lattice(33, "forced", "dear")
    x, options = model.state(), {"steps": 4, "paths": 20, "seed": 1, "params": {a: np.linspace(0, 1, 20)}}
    payoffs = [time_integral(x[0] * x[32]), running_max(x[5]), x[7]]
    compiled, arrays = (
        model.expectation(payoffs, start(model), (0, 0.3), backend=b, check=False, **options) for b in ("llvm", "numpy")
    )
    np.testing.assert_allclose(compiled.mean, arrays.mean, rtol=1e-11)


def test_coupled_levels_find_the_mean_square_of_linear_rows():
    x = variables(" ".join(f"x{r}" for r in range(32)))
    rates = np.linspace(0.5, 2, 32)
    model = SDE(x, [-rate * own for rate, own in zip(rates, x)], matrix(SR, {(r, r): x[r] / 2 for r in range(32)}))
    estimate = model.expectation(sum(own**2 for own in x), [1] * 32, (0, 1), tol=0.02, seed=1)
    assert_estimate(estimate, np.exp(0.25 - 2 * rates).sum(), 0.02)


@pytest.mark.parametrize("paths", [1, 20])
@pytest.mark.parametrize("row", [0, 34])
def test_one_state_that_blows_up_is_noticed(paths, row):
    x = variables(" ".join(f"x{r}" for r in range(35)))
    model, x0 = SDE(x, [own**2 for own in x], matrix(SR, 35, 1)), np.where(np.arange(35) == row, 1.0, 0.1)
    with pytest.warns(match=r"t = 1\.0"):  # 1/(1 - t)
        model.solve(x0, (0, 2), steps=200, paths=paths, check=False)


def test_the_trace_of_a_lattice_holds_its_drift_once():
    model = lattice(100)
    run, _ = planned(model, start(model), make_grid((0, 1), 4, None), paths=1, method="SOSRI")
    trace = kernel_for(run, 101).trace
    programs = {trace.step, *(statement.program for statement in trace.strips)}
    assert sum(len(program.work) for program in programs) < len(run.process.system.drift.work) + 200


def test_only_rows_that_differ_by_their_own_state_have_a_common_formula():
    def formula(noise):
        model = lattice(32, noise=noise)
        run, _ = planned(model, start(model), make_grid((0, 1), 4, None), paths=1, params=values(model))
        return common_formula(run.process.system.diffusion.program)

    assert [noise for noise in list(NOISES)[:-1] if formula(noise)] == ["constant", "proportional", "dear"]


@pytest.mark.filterwarnings("ignore:.*blew up")
def test_a_lattice_that_is_wholly_lost_gives_its_lane_away():
    x = variables(" ".join(f"x{r}" for r in range(32)))
    model = SDE(x, [x[r] ** 2 + x[r - 1] - x[r - 2] for r in range(32)], np.eye(32).tolist())
    run, _ = planned(model, [1] * 32, make_grid((0, 6), 1100, None), paths=40)
    block = _Block(run, np.empty(run.shape), lambda _: None)
    block.advance(0, run.grid.window(0, 1100))
    assert block.kernel.trace.strips
    assert block.lanes.living == 0
