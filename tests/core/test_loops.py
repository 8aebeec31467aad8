"""Loops, memory, tables and keyed variables, on both back ends, against plain Python."""

import math
import os
import signal
import threading
from dataclasses import dataclass
from functools import reduce
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import BACKENDS

from sage_sde.codegen import tiles
from sage_sde.codegen.arithmetic import equal, floor, rarely, sqrt, where
from sage_sde.codegen.graph import Graph
from sage_sde.codegen.loops import repeat
from sage_sde.codegen.numpy_source import evaluate
from sage_sde.codegen.operations import WORD
from sage_sde.codegen.program import Program
from sage_sde.codegen.tables import Table, lookup
from sage_sde.noise import keyed
from sage_sde.noise.streams import Stream
from sage_sde.simulation.engines import llvm_engine, numpy_engine
from sage_sde.simulation.engines.run import Run
from sage_sde.simulation.ensembles.driver import ready
from sage_sde.simulation.grids.grid import make_grid

KEYS = Stream(99, "word")


@dataclass(frozen=True)
class Formula:
    """A process whose one register goes through ``rule(x, draws, p)`` in each step."""

    rule: object
    outputs, cost = 1, 100

    def start(self, t, x, p):
        return [x[0]]

    def step(self, registers, clock, draws, p):
        return [self.rule(registers[0], draws, p)]

    def observe(self, registers, t, p):
        return list(registers)

    def fate(self, registers):
        return math.inf, math.inf


def applied(rule, starts, backend, *, steps=1, first=0, key=0, pulse=lambda _: None):
    x0, grid = np.array(starts, dtype=float)[:, None], make_grid((0, 1), steps, None, "end")
    run = ready(Run(Formula(rule), grid, np.array([3.0]), x0, 1, range(first, first + len(x0)), backend), backend)
    return (llvm_engine if backend == "llvm" else numpy_engine).simulate(run, np.empty(run.shape), pulse)[key].copy()


def collatz(x, draws=None, p=(3.0,), limit=60):
    def body(values):
        n, count = values
        n = where(equal(floor(n / 2), n / 2), n / 2, p[0] * n + 1.0)
        return n > 1.0, [n, count + 1.0]

    is_unfinished, (_, count) = repeat(body, [x, 0.0], limit=limit, needed=x > 1.0)
    return where(is_unfinished, -1.0, count)


def collatz_in_python(n):
    for count in range(61):
        if n <= 1:
            return count
        n = 3 * n + 1 if n % 2 else n // 2
    return -1


def summed_collatz(x, draws, p):
    def body(values):
        n, total, is_odd = values
        (term,) = rarely(is_odd, [sqrt(collatz(n, draws, p) + x * x)], [1.0])
        return n < x, [n + 1.0, total + term, where(is_odd, False, n > 0.0)]

    return repeat(body, [1.0, 0.0, True], limit=1000, needed=x > 0.0)[1][1] + collatz(x, draws, p)


@pytest.mark.parametrize("backend", BACKENDS)
@settings(max_examples=15)
@given(starts=st.lists(st.integers(0, 40), min_size=1, max_size=70))
def test_each_lane_stops_for_itself(backend, starts):
    assert applied(collatz, starts, backend).tolist() == list(map(collatz_in_python, starts))


@pytest.mark.parametrize(("backend", "part_size"), [("numpy", 1200), ("llvm", 1200), ("llvm", 3)])
def test_loops_nest_and_follow_each_other(backend, part_size):
    def truth(x):
        terms = [math.sqrt(collatz_in_python(n) + x * x) if n % 2 else 1 for n in range(1, x + 1)]
        return sum(terms) + collatz_in_python(x)

    with patch.object(tiles, "_PART_SIZE", part_size):
        values = applied(lambda *args: summed_collatz(*args), range(37), backend)
    np.testing.assert_allclose(values, list(map(truth, range(37))), rtol=1e-14)


def test_a_program_with_a_loop_runs_on_arrays():
    program = Program.of([summed_collatz(Graph().input("x"), None, [3.0])])
    np.testing.assert_array_equal(evaluate(program, x=[np.arange(9.0)])[0], summed_collatz(np.arange(9.0), None, [3.0]))


def tally(x, draws, p):
    counts = draws.memory("counts", 6)

    def body(values):
        counts.put(values[0], counts.get(values[0]) + 1.0, when=values[0] > 0.0)
        return values[0] < x, [values[0] + 1.0]

    repeat(body, [0.0], limit=100, needed=x > -1.0)
    return x


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("paths", [3, 50])
def test_memory_lasts_and_frozen_lanes_write_nothing(backend, paths):
    starts = np.arange(paths) % 9
    truth = [2 * np.bincount(np.minimum(np.arange(1, x + 1), 5), minlength=6) for x in starts]
    np.testing.assert_array_equal(applied(tally, starts, backend, steps=2, key="counts"), truth)


@pytest.mark.parametrize("backend", BACKENDS)
def test_new_tables_compile_nothing(backend):
    def reader(table):
        def rule(x, draws, p):
            return repeat(lambda v: (True, [lookup(table, v[0]) + lookup(table, p[0])]), [x], limit=1)[1][0]

        return rule

    starts = [-5, 0, 1.5, 2, 1e300, math.nan] * 2
    assert applied(reader(Table([1, 2, 3])), starts, backend).tolist() == [4, 4, 5, 6, 6, 4] * 2
    with patch.object(llvm_engine, "Kernel", None):
        assert applied(reader(Table([5, 6, 7, 10, 20])), starts, backend).tolist() == [15, 15, 16, 17, 30, 15] * 2


def normal_above_one(x, draws, p):
    key = draws.take(KEYS, 1)[0]

    def body(values):
        z = keyed.normal(keyed.subkey(values[2], values[1]))
        return z < 1.0, [z, values[1] + 1.0, values[2]]

    return repeat(body, [x, 0.0, key], limit=1000)[1][0]


def test_keyed_variables_have_their_law_whatever_their_neighbours():
    values = applied(normal_above_one, np.zeros(20_000), "llvm")
    assert stats.kstest(values, stats.truncnorm(1, math.inf).cdf).pvalue > 0.01
    np.testing.assert_array_equal(applied(normal_above_one, np.zeros(3), "llvm", first=41), values[41:44])
    np.testing.assert_allclose(applied(normal_above_one, np.zeros(100), "numpy"), values[:100], rtol=1e-13)


def test_a_word_that_all_lanes_share_keeps_its_bits_in_a_program():
    def hashed(key, counter):
        def body(values):
            return values[0] < 3.0, [values[0] + 1.0, keyed.subkey(values[1], values[0])]

        return repeat(body, [counter, keyed.subkey(key, counter)], limit=10)[1][1]

    graph, keys = Graph(), np.array([1, 2**63 + 5], np.uint64)
    program = Program.of([hashed(graph.input("key", kind=WORD), graph.input("counter"))])
    with np.errstate(over="ignore"):
        words = evaluate(program, key=[keys], counter=[1.0])[0]
    assert words.tolist() == [reduce(keyed.subkey, [1.0, 1.0, 2.0, 3.0], key) for key in keys.tolist()]


def test_the_keyed_normal_is_the_quantile():
    words = (2.0 ** np.linspace(0, 62.9, 500)).astype(np.uint64)
    np.testing.assert_allclose(keyed.normal(words), -special.ndtri((2.0 * words + 0.5) / 2.0**65), rtol=1e-14)


def endless(x, draws, p):
    return repeat(lambda v: (v[0] > 0.0, [v[0] + 1.0]), [x], limit=2**62)[1][0]


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_endless_loop_can_be_stopped(backend):
    def pulse(_):
        raise LookupError

    with pytest.raises(LookupError):
        applied(endless, np.ones(40), backend, pulse=pulse)
    applied(endless, -np.ones(40), backend)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        applied(endless, np.ones(40), backend)


@pytest.mark.parametrize("has_plain_loop", [False, True])
def test_a_shortcut_steps_each_lane_once_whatever_its_neighbours_need(has_plain_loop):
    def rule(x, draws, p):
        x = repeat(lambda v: (False, [v[0] + 1.0]), [x], limit=1, needed=x >= 0.0)[1][0] if has_plain_loop else x + 1.0
        return repeat(lambda v: (v[0] >= 200.0, [v[0] - 100.0]), [x], limit=9, needed=x >= 100.0, is_seldom=True)[1][0]

    starts = np.random.default_rng(1).integers(1, 100, 150) + 300 * (np.arange(150) % 37 == 0)
    assert list(applied(rule, starts, "llvm", steps=7)) == [(start + 7) % 100 for start in starts]
