"""Drafts give the bits of finished code, and give way to it when a run is long."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sage.all import SR, diagonal_matrix, exp, identity_matrix, log, oo, sin, sqrt
from support import variables

from sage_sde import SDE, interpolant, models, running_max
from sage_sde.codegen import drafts
from sage_sde.simulation.engines import llvm_engine

x, y, t, a = variables("x y t a")
WAVY = SDE(x, a * sin(x) - log(1 + x**2), exp(-x * x), params={a: 1})
BIRTHS = SDE.from_reactions([x], [({x: 1}, 1000), ({x: -1}, x)], exact=True)
SHORT = {"interval": (0, 1), "steps": 32, "paths": 128, "seed": 1, "check": False}


@pytest.fixture
def codes(monkeypatch):
    """The code of the kernels that the test makes, from an empty cache and with patience that never ends."""
    made, compile_anew = {}, llvm_engine._compile.__wrapped__

    def compile_once(*key):
        return made[key] if key in made else made.setdefault(key, compile_anew(*key))

    monkeypatch.setattr(llvm_engine, "_compile", compile_once)
    monkeypatch.setattr(llvm_engine, "_kernels_of_shape", lambda *_: [])
    monkeypatch.setattr(drafts, "PATIENCE", 1e9)
    return lambda: [kernel.code for kernel in made.values()]


def paths(model, x0, **options):
    sol = model.solve(x0, **SHORT | options)
    return np.append(sol.x, sol.exit_time)


def mean(expr, **options):
    estimate = WAVY.expectation(expr, 1, method="Euler", **SHORT | options)
    return np.array([estimate.mean, *(estimate.derivatives[key].mean for key in options.get("derivatives", []))])


def ring(size):
    u = [SR.symbol(f"u{n}") for n in range(size)]
    drift = [(u[(n + 1) % size] - u[n - 2]) * u[n - 1] - u[n] + 8 for n in range(size)]
    return SDE(u, drift, diagonal_matrix(SR, [each / 10 for each in u], sparse=True))


FEATURES = {
    "one path": lambda: paths(WAVY, 1, method="SOSRI", paths=1),
    "implicit": lambda: paths(WAVY, 1, method="Trapezoid"),
    "adaptive": lambda: paths(SDE(x, x - x**3, x), 1, method="Euler", adaptive=True),
    "absorbing walls": lambda: paths(models.predator_prey(), [10, 6], method="RI6"),
    "a root": lambda: paths(SDE(x, 0.04, sqrt(x), domain={x: (0, oo)}, boundary="reflect"), 0.04, method="SRK1W1"),
    "areas": lambda: paths(SDE([x, y], [-x, 0], [[1, y], [x, 1]]), [1, 0], method="Milstein"),
    "QE": lambda: paths(models.heston(), [1, 0.04], method="QE"),
    "jumps": lambda: paths(models.merton(), 1, method="Euler"),
    "events": lambda: paths(models.integrate_and_fire(), 0.9, method="Euler"),
    "reactions": lambda: paths(BIRTHS, 0),
    "a region": lambda: paths(
        SDE([x, y], [0, 0], identity_matrix(2), domain=[x**2 + y**2 <= 1], boundary="reflect"), [0, 0], method="Euler"
    ),
    "a table": lambda: paths(SDE(x, interpolant([-1, 0, 1, 3], [2, 0, 1, -4], "cubic")(x), 1), 0, method="Euler"),
    "a ring": lambda: paths(ring(60), np.arange(60) / 9, method="SOSRI", paths=16, interval=(0, 0.1)),
    "one path of a ring": lambda: paths(ring(300), np.arange(300) / 99, method="SOSRI", paths=1, interval=(0, 0.1)),
    "sobol": lambda: mean(running_max(x), sampling="sobol", paths=1024),
    "derivatives": lambda: mean(x**2, derivatives=[a, x]),
}


@pytest.mark.parametrize("feature", FEATURES)
def test_a_draft_has_the_bits_of_the_finished_code(codes, monkeypatch, feature):
    drafted = FEATURES[feature]()
    assert codes() and not any(code.is_finished for code in codes())
    monkeypatch.setattr(drafts, "PATIENCE", 0)
    assert FEATURES[feature]().tobytes() == drafted.tobytes()
    assert any(len(code._libraries) == 2 for code in codes())


def test_a_long_run_makes_no_draft(codes, monkeypatch):
    monkeypatch.setattr(drafts, "PATIENCE", 2)
    SDE(x, -x, 1).solve(0, (0, 1), steps=2000, paths=20_000, method="Euler", save="end", check=False)
    assert [(code.is_finished, len(code._libraries)) for code in codes()] == [(True, 1)]


def test_the_code_is_finished_in_the_middle_of_a_run(codes, monkeypatch):
    def solve(_=None):
        return paths(WAVY, 1, steps=3 * llvm_engine._MAX_WINDOW, method="Euler", paths=1)

    drafted, (code,) = solve(), codes()
    monkeypatch.setattr(drafts, "_OPERATION", 0)
    monkeypatch.setattr(drafts, "PATIENCE", (1 + 1e-9) * code._run_time / code._compile_time)
    with ThreadPoolExecutor(3) as pool:
        for each in pool.map(solve, range(3)):
            np.testing.assert_array_equal(each, drafted)
    assert code.is_finished and len(code._libraries) == 2


def test_one_long_call_does_not_stay_in_the_draft(codes, monkeypatch):
    def solve():
        return BIRTHS.solve(0, (0, 500), paths=16, save="end", seed=1, threads=1).x

    monkeypatch.setattr(drafts, "_OPERATION", 0)
    monkeypatch.setattr(drafts, "PATIENCE", 1e-9)
    begun_again, (code,) = solve(), codes()
    assert code._run_time == np.inf and code.is_finished
    np.testing.assert_array_equal(begun_again, solve())
