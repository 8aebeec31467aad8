"""Paths change lanes when others end or wait. A lone path never does, and so tells what the bits must be."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import diagonal_matrix, exp, oo
from scipy import stats
from support import assert_estimate, variables

from sage_sde import SDE, BrownianPath, Event, Jump, exit_time, laws, time_integral
from sage_sde.codegen.arithmetic import floor
from sage_sde.codegen.loops import repeat
from sage_sde.noise.keyed import uniform
from sage_sde.noise.streams import FIRINGS
from sage_sde.simulation.engines import llvm_engine, numpy_engine, packing
from sage_sde.simulation.engines.run import Run
from sage_sde.simulation.ensembles.driver import block_size
from sage_sde.simulation.grids.grid import make_grid
from sage_sde.simulation.levels.coupling import Mirrored

x, y, a, t = variables("x y a t")
ruin = SDE(x, a, 1, domain={x: (-1, 1)}, boundary="absorb", params={a: 0})
PATHS = 150


@pytest.fixture
def runs(monkeypatch):
    """The runs that reach the compiled back end, which packs as often as it may."""
    seen, simulate = [], llvm_engine.simulate
    monkeypatch.setattr(llvm_engine, "simulate", lambda run, *rest: seen.append(run) or simulate(run, *rest))
    monkeypatch.setattr(packing, "_LEAST_COST", 1)
    return seen


def outcome(run, engine=llvm_engine):
    out = np.full(run.shape, -7.0)
    last = engine.simulate(run, out, lambda _: None)
    return np.hstack([out.reshape(len(out), -1), np.transpose(np.broadcast_arrays(*run.process.fate(last)))])


@pytest.mark.filterwarnings("ignore:.*blew up")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (ruin, {"steps": 600, "params": {a: np.linspace(-2, 2, PATHS)}, "save": [0, 0.3, 0.31, 1, 2.5, 6]}),
        (ruin, {"noise": lambda: BrownianPath.sample(1, (0, 6), 200, PATHS, seed=2)}),
        (SDE(x, x - x**3, 2), {"steps": 12, "adaptive": True}),
        (
            SDE(x, -x, 1, jumps=[Jump(3 * x**2, {x: x * laws.normal(0, 1)})], events=[Event(x > 1.5, stop=True)]),
            {"steps": 60},
        ),
        (SDE.from_reactions(x, [(1, 20 * x + 1 / 4), (-1, 20 * x)], exact=True), {"save": [1, 3, 6], "method": None}),
        (SDE(x, exp(x), x + 1), {"steps": 1500, "save": [0.2, 1.5, 2, 6]}),
    ],
    ids=["absorbed", "given noise", "adaptive", "jumps", "reactions", "blown up"],
)
def test_a_path_has_the_bits_that_it_has_alone(runs, model, options):
    options = {"interval": (0, 6), "paths": PATHS, "seed": 1, "method": "Euler"} | options
    if "noise" in options:
        options = {"interval": (0, 6), "noise": options["noise"](), "method": "Euler"}
    model.solve(0, **options, threads=1, check=False)
    run = runs[-1]
    assert len(run.paths) == PATHS
    np.testing.assert_array_equal(outcome(run), outcome(replace(run, one_by_one=True)))


@pytest.mark.filterwarnings("ignore:.*blew up")
def test_only_what_is_wholly_lost_stops_at_a_blow_up(runs):
    common = {"interval": (0, 6), "steps": 2000, "paths": 40, "seed": 1, "save": "end", "check": False}
    ends = SDE([x, y], [exp(x), 1], diagonal_matrix([x + 1, 0])).solve([1, 0], **common).x[:, 0]
    assert np.isnan(ends[:, 0]).sum() > 30
    np.testing.assert_allclose(ends[:, 1], 6)
    SDE(x, exp(x), x + 1).solve(1, **common)
    block = llvm_engine._Block(runs[-1], np.empty(runs[-1].shape), lambda _: None)
    block.advance(0, runs[-1].grid.window(0, 2000))
    assert block.lanes.living < 10


class Counting:
    """Two long loops in a row, of a random number of rounds, which add to the path's memory from a loop inside."""

    outputs, cost = 2, 50

    def start(self, t, x, p):
        return [x[0], 0.0]

    def step(self, registers, clock, draws, p):
        memory, (size, total) = draws.memory("counts", 3), registers
        wanted = size * uniform(draws.take(FIRINGS, 1)[0])

        def count(values):
            def note(inner):
                memory.put(inner[0], memory.get(inner[0]) + clock.end)
                return inner[0] < 2.0, [inner[0] + 1.0]

            repeat(note, [floor(values[0] * 0.25)], limit=3)
            return values[0] + 1.0 < wanted, [values[0] + 1.0, values[1] + clock.h * memory.get(1.0)]

        for needed in (wanted > 1.0, wanted > 5.0):
            total = repeat(count, [0.0, total], limit=2**40, needed=needed)[1][1]
        return [size, total]

    def observe(self, registers, t, p):
        return list(registers)

    def fate(self, registers):
        return np.inf + 0 * registers[0], np.inf


COUNTING = Counting()


@settings(max_examples=12, deadline=None)
@given(paths=st.integers(10, 1200), steps=st.integers(1, 40), spread=st.floats(0, 1.2))
def test_long_loops_find_their_own_memory_and_time_in_any_lane(paths, steps, spread):
    sizes = np.exp(spread * np.random.default_rng(paths).standard_normal((paths, 1))).clip(0, 12)
    grid = make_grid((0, 1), steps, None, [0.37, 1])
    run = Run(COUNTING, grid, np.zeros(1), sizes, 1, range(5, 5 + paths), "llvm")
    np.testing.assert_array_equal(outcome(run), outcome(run, numpy_engine))


def test_blocks_grow_if_paths_end_soon(runs):
    sizes = []
    for start, horizon in ((0, 100), (0, 0.001)):
        ruin.solve(start, (0, horizon), steps=10**4, paths=32, save="end", method="Euler", check=False)
        sizes.append(block_size(replace(runs[-1], paths=range(10**5))))
    assert sizes[0] > 5 * sizes[1]


def test_levels_rest_with_their_paths():
    result = ruin.expectation([exit_time, time_integral(x**2)], 0, (0, oo), tol=0.03, seed=1, threads=1)
    assert_estimate(result, [1, 1 / 6], allowance=0.02)


def test_the_control_of_a_pair_at_rest_keeps_its_law(runs):
    ruin.solve(0.5, (0, 20), steps=400, paths=4000, save="end", seed=1, method="Euler", check=False)
    pairs = outcome(replace(runs[-1], process=Mirrored(runs[-1].process), paths=range(4000)))
    assert pairs[:, -1].mean() < 2
    assert stats.kstest(pairs[:, 2] + 1, stats.chi2(1).cdf).pvalue > 1e-3
