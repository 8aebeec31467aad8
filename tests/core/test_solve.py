"""What ``solve`` promises: grids, seeds, back ends, blow-up and interruption."""

import itertools
import signal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import QQ, RR, ZZ, diagonal_matrix, exp, max_symbolic, oo, pi, sin, sqrt
from support import BACKENDS, GENERAL_METHODS, assert_mean, planned, start_python, variables

from sage_sde import SDE, BrownianPath, methods, models
from sage_sde.codegen import llvm_printer, tiles
from sage_sde.simulation.engines import llvm_engine
from sage_sde.simulation.ensembles.driver import ready, simulate_block
from sage_sde.simulation.grids.grid import make_grid
from sage_sde.simulation.stepping.parts import absorption

x, y, t, a = variables("x y t a")
gbm, clock = models.logarithmic_walk(), SDE(x, 1, 0)
PROBLEMS = [
    (SDE([x, y], [sin(y + t), -x * exp(-(y**2))], [[1, t, 0], [0, 0.5, 1]]), [1, 0]),
    (models.lorenz(), [1, 1, 1]),
    (models.predator_prey(), [5, 3]),
]


@pytest.mark.parametrize("name", GENERAL_METHODS)
def test_back_ends_agree_and_bits_ignore_the_number_of_paths(name):
    model, x0 = [problem for problem in PROBLEMS if methods[name]._fits(problem[0]._prepared.structure)][-1]

    def solve(**options):
        return model.solve(x0, (0, 1), steps=70, method=name, seed=3, check=False, **options).x

    many = solve(paths=45)
    np.testing.assert_allclose(solve(paths=45, backend="numpy"), many, rtol=1e-8, atol=1e-9)
    np.testing.assert_array_equal(solve(paths=3), many[:3])
    np.testing.assert_array_equal(solve(paths=33, save="end")[:, 0], many[:33, -1])


@pytest.mark.parametrize("backend", BACKENDS)
def test_bits_ignore_threads_and_blocks(backend):
    model, state = SDE(x, x, x), np.random.get_state()[1].copy()
    one, two = (
        model.solve(0.5, (0, 1), steps=24, paths=100_001, seed=5, save="end", threads=n, backend=backend).x
        for n in (1, 2)
    )
    np.testing.assert_array_equal(one, two)
    assert len(np.unique(one)) == len(one)
    assert_mean(one, 1.359141, allowance=1e-3)
    np.testing.assert_array_equal(np.random.get_state()[1], state)


def test_a_long_run_is_cut_into_calls_without_a_trace():
    few, many = (models.heston().solve([1, 0.1], (0, 400), steps=40_001, paths=n, seed=2).x for n in (1, 40))
    np.testing.assert_array_equal(few[0], many[0])


@pytest.mark.parametrize("paths", [1, 20])
def test_a_program_cut_into_parts_gives_the_same_bits(monkeypatch, paths):
    def solve():
        llvm_engine._compile.cache_clear()
        model = SDE([x, y], [sin(x * t), exp(-x)], diagonal_matrix([sqrt(y), x]), domain={y: (0, 2)}, boundary="absorb")
        return model.solve([1, 1], (0, 1), steps=20, paths=paths, seed=1).x

    whole = solve()
    monkeypatch.setattr(tiles, "_PART_SIZE", 7)
    np.testing.assert_array_equal(solve(), whole)


@pytest.mark.parametrize("name", ["SRK2Wm", "RI6"])
def test_stages_and_skipped_branches_change_no_bit(monkeypatch, name):
    def solve():
        llvm_engine._compile.cache_clear()
        sol = models.predator_prey().solve([10, 6], (0, 1), steps=50, paths=300, seed=1, method=name)
        return sol.x, sol.exit_time

    tuned = solve()
    assert 30 < np.isfinite(tuned[1]).sum() < 270
    monkeypatch.setattr(tiles, "stages", lambda *_: [])
    monkeypatch.setattr(absorption, "rarely", lambda condition, chosen, others: chosen)
    for fast, plain in zip(tuned, solve()):
        np.testing.assert_array_equal(fast, plain)


def test_a_large_sparse_model():
    states = variables(" ".join(f"u{n}" for n in range(60)))
    drift = [(states[(n + 1) % 60] - states[n - 2]) * states[n - 1] - states[n] + 8 for n in range(60)]
    model = SDE(states, drift, diagonal_matrix([u / 10 for u in states]))
    compiled, plain = (
        model.solve(np.arange(60) / 9, (0, 0.1), steps=9, paths=11, seed=1, backend=b).x for b in BACKENDS
    )
    np.testing.assert_allclose(compiled, plain, rtol=1e-11)


def test_vector_functions_give_the_same_bits_when_called_out_of_line(monkeypatch):
    def solve():
        llvm_engine._compile.cache_clear()
        return SDE(x, sin(1e9 * x + t) - exp(x), (1 + x**2) ** 0.3).solve(1, (0, 1), steps=9, paths=20, seed=1).x

    inlined = solve()
    monkeypatch.setattr(llvm_printer, "_MAX_INLINED", 0)
    np.testing.assert_array_equal(solve(), inlined)


def test_new_parameters_steps_and_starts_compile_nothing():
    model = models.heston()
    model.solve([1, 0.1], (0, 1), steps=100, paths=20)
    before = llvm_engine._compile.cache_info().misses
    model.solve([2, 0.2], (1, 3), steps=300, paths=70, params={"xi": 0.1}, save=[1.0001, 2])
    assert llvm_engine._compile.cache_info().misses == before


def test_one_seed_gives_every_strong_method_the_same_path():
    path = BrownianPath.sample(1, (0, 1), 50, paths=4, seed=9)
    for name in ("Euler", "Milstein", "SRK2W1", "SRA3", "SRK2Wm"):
        sol = SDE(x, 0, 1).solve(0, (0, 1), steps=50, paths=4, seed=9, method=name)
        np.testing.assert_allclose(sol.x, path.W, atol=1e-13)
        np.testing.assert_array_equal(sol.W, path.W)
    heston = models.heston()
    seeded = heston.solve([1, 0.1], (0, 1), steps=50, paths=4, seed=9)
    followed = heston.solve([1, 0.1], (0, 1), noise=BrownianPath.sample(2, (0, 1), 50, paths=4, seed=9))
    np.testing.assert_allclose(followed.x, seeded.x, rtol=1e-12)
    np.testing.assert_array_equal(followed.W, seeded.W)


def test_the_drawn_seed_repeats_the_run():
    first, second = (gbm.solve(1, (0, 1), steps=4) for _ in range(2))
    assert first.seed != second.seed
    np.testing.assert_array_equal(gbm.solve(1, (0, 1), steps=4, seed=first.seed).x, first.x)


def test_sage_numbers_are_as_good_as_pythons():
    typed = gbm.solve(ZZ(1), (ZZ(0), pi), dt=QQ("1/100"), paths=RR(1e2), seed=ZZ(3), params={"mu": sqrt(2)})
    plain = gbm.solve(1, (0, np.pi), dt=0.01, paths=100, seed=3, params={"mu": 2**0.5})
    assert typed.t.dtype == float
    np.testing.assert_array_equal(typed.x, plain.x)


def test_forms_of_x0():
    model, starts = SDE([x, y], [0, 0], 0), np.arange(80.0).reshape(40, 2)
    assert model.solve({y: 2, "x": 1}, (0, 1), steps=1).x[0, -1].tolist() == [1, 2]
    np.testing.assert_array_equal(model.solve(starts, (0, 1), steps=1).x[:, -1], starts)


def test_grids():
    assert clock.solve(0, (0, 1), dt=0.1).t.tolist() == np.linspace(0, 1, 11).tolist()
    sol = clock.solve(0, (0, 1), dt=0.3)
    np.testing.assert_allclose(sol.t, [0, 0.3, 0.6, 0.9, 1])
    np.testing.assert_allclose(sol[x][0], sol.t)


@settings(max_examples=60)
@given(
    st.floats(-5, 5),
    st.floats(0.01, 1.99),
    st.lists(st.integers(0, 60), min_size=1, max_size=8, unique=True).map(sorted),
    st.sampled_from(BACKENDS),
)
def test_saved_times_are_hit_exactly(start, dt, sixtieths, backend):
    times = start + 2 * np.array(sixtieths) / 60
    sol = SDE(x, 2 * t, 1).solve(start**2, (start, start + 2), dt=dt, save=times, seed=1, backend=backend)
    assert sol.t.tolist() == times.tolist()
    np.testing.assert_allclose(sol[x][0] - sol.W[0, :, 0], times**2, atol=1e-10)


def test_split_steps_get_noise_of_their_own_length():
    sol = SDE(x, 0, 1).solve(0, (0, 1), steps=2, paths=50_000, save=[0.1, 0.15, 0.5, 0.9], seed=1)
    for n, time in enumerate(sol.t):
        assert_mean(sol[x][:, n] ** 2, time)


def test_saving_grid_times_changes_no_bit():
    every, some = (gbm.solve(1, (0, 1), steps=10, paths=3, seed=1, save=save).x for save in ("all", [0.3, 0.7]))
    np.testing.assert_array_equal(some, every[:, [3, 7]])


@pytest.mark.parametrize("backend", BACKENDS)
def test_blow_up_gives_one_warning_with_count_and_time(backend):
    value, first = np.float64(10), 0.0
    with np.errstate(all="ignore"):
        while np.isfinite(value):
            value, first = value - 0.1 * value**3, first + 0.1
    with pytest.warns(RuntimeWarning, match=f"2 of 3 paths blew up.*t = {first:.1f}") as caught:
        options = {"dt": 0.1, "method": "Euler", "seed": 1, "backend": backend}
        sol = SDE(x, -(x**3), 1).solve([[10], [0], [10]], (0, 2), **options)
    assert len(caught) == 1
    assert np.isfinite(sol.x[:, -1, 0]).tolist() == [False, True, False]


def test_milstein_on_a_truncated_root():
    for diffusion in (sqrt(max_symbolic(x, 0)), sqrt(max_symbolic(0, x)) * (1 + x**2), 1 + sqrt(max_symbolic(0, x))):
        sol = SDE(x, -x, diffusion / 2).solve(0.0, (0, 1), steps=50, paths=500, method="Milstein", seed=1)
        assert np.isfinite(sol.x).all()


def test_auto_warns_when_it_falls_back(monkeypatch):
    def no_compiler(*_):
        raise OSError("no executable memory")

    monkeypatch.setattr(llvm_engine, "kernel_for", no_compiler)
    with pytest.warns(RuntimeWarning, match="NumPy back end"):
        assert clock.solve(0, (0, 1), steps=2).x[0, -1, 0] == 1
    with pytest.raises(ValueError, match="backend='numpy'"):
        clock.solve(0, (0, 1), steps=2, backend="llvm")


def test_progress_bar(capsys):
    gbm.solve(1, (0, 1), steps=10, progress=True)
    assert "steps" in capsys.readouterr().err
    gbm.solve(1, (0, 1), steps=10)
    assert capsys.readouterr().err == ""


def test_ctrl_c_ends_runs_that_would_take_days():
    cases = list(itertools.product([1, 64], [1, 2]))
    script = f"""
from sage_sde import models
model = models.ornstein_uhlenbeck()
for paths, threads in {cases}:
    try:
        model.solve(0, (0, 1), steps=10**12, paths=paths, threads=threads, save='end', progress=True)
    except KeyboardInterrupt:
        print(model.solve(0, (0, 1), steps=2).x.shape[1], flush=True)
"""
    with start_python(script) as process:
        for _ in cases:
            seen = ""
            while not (seen.endswith("steps/s]") and "<?" not in seen[-25:]):  # the bar has moved, so work is under way
                seen += process.stderr.read(1) or pytest.fail(seen)
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "3\n"
        process.communicate()


@pytest.mark.parametrize("paths", [1, 32, 100])
def test_a_later_run_leaves_earlier_results_alone(paths):
    """Kernels reuse their memory, so nothing that is returned may lie in it."""
    model = SDE(x, -1, 0, domain={x: (0, oo)}, boundary="absorb")
    runs = [ready(planned(model, x0, make_grid((0, 1), 8, None), paths, "Euler")[0], "llvm") for x0 in (0.3, 0.7)]
    blocks = [simulate_block(run, None, lambda _: None) for run in runs]
    np.testing.assert_allclose([block.exit_time for block in blocks], [[0.3] * paths, [0.7] * paths])
