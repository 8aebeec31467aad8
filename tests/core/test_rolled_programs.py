"""A program that is compiled as loops over tables must give the bits of straight code."""

import ctypes
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sage_sde.codegen import tiles
from sage_sde.codegen.arithmetic import at_most, fma, from_bits, maximum, rarely, sqrt, to_bits, total, where
from sage_sde.codegen.context import Context
from sage_sde.codegen.graph import Graph, apply
from sage_sde.codegen.jit import Library
from sage_sde.codegen.llvm_text import Module
from sage_sde.codegen.loops import repeat
from sage_sde.codegen.memory import TracedMemory
from sage_sde.codegen.program import Program
from sage_sde.codegen.rolling import joining, schedule
from sage_sde.codegen.rolling.routines import Routines
from sage_sde.codegen.rolling.shapes import Forest
from sage_sde.codegen.tables import Table, lookup

TABLE, MEMORY_ROWS = Table(np.linspace(-1.0, 2.0, 5)), 4
TILES = [tiles.Tile(1, 1), tiles.Tile(1, 1), tiles.Tile(16, 8), tiles.Tile(32, 2), tiles.Tile(16, 4, 4)]


def remembered(a, b, c, k):
    memory = TracedMemory(a.graph, range(MEMORY_ROWS))
    memory.put(apply("floor", abs(b) * 2.0), a, when=c > 0.0)
    return memory.get(int(7 * k) % MEMORY_ROWS) + a


def shared_truth(a, b, c, k):
    is_less = a < b
    return where(is_less, c, k) * where(is_less & (c > -k), a, b)


def halved(a, b, c, k):
    is_unfinished, [small] = repeat(lambda old: (abs(old[0]) > k, [old[0] / 2.0 + c / 8.0]), [a], limit=2, needed=b > 0)
    return where(is_unfinished, -small, small)


# Each takes three earlier values, and a constant of its row.
RULES = [
    lambda a, b, c, k: a + b,
    lambda a, b, c, k: (a + b) * (b + c) - k * a,
    lambda a, b, c, k: fma(a, k, c) / (1.0 + b * b),
    lambda a, b, c, k: at_most(maximum(a, b), k) - sqrt(abs(c)) / 4.0,
    lambda a, b, c, k: apply("sin", a - b) + apply("tanh", c * k),
    lambda a, b, c, k: apply("power", abs(a), k) - apply("lambert_w", 0.0, abs(b)),
    lambda a, b, c, k: from_bits(to_bits(a) ^ int(1000 * k) ^ 2**63) + c,
    lambda a, b, c, k: lookup(TABLE, abs(a) + k) * b,
    lambda a, b, c, k: total(rarely(a > 1.5, [sqrt(abs(b + c) + k) * a, b * c], [b, c])),
    lambda a, b, c, k: a,
    shared_truth,
    remembered,
    halved,
]
layers = st.tuples(st.lists(st.sampled_from(RULES), min_size=1, max_size=2), st.sampled_from(["ring", "net", "mean"]))


def layered_program(recipe, size, has_loop, seed):
    """Rows of one or two kinds read their neighbours on a ring, random rows, or the mean of all."""
    graph, generator = Graph(), np.random.default_rng(seed)
    x, p = graph.inputs("x", size, rank=2), graph.inputs("p", size)

    def layer(values, rules, coupling):
        mean, pool, rows = total(values) / size, [*values, *x, *p], []
        for n, own in enumerate(values):
            near = {"ring": [values[n - 1], p[n]], "mean": [mean, p[0]]}.get(coupling)
            near = near or [pool[index] for index in generator.integers(len(pool), size=2)]
            rows.append(rules[generator.integers(len(rules))](own, *near, generator.uniform(0.5, 2.0)))
        return rows

    values = x
    for rules, coupling in recipe:
        values = layer(values, rules, coupling)
    if has_loop:
        _, values = repeat(lambda old: (old[0] > 0.0, layer(old, *recipe[0])), values, limit=2, needed=x[0] > -1.0)
    outputs = [apply("after", values[0], graph.token), *values[1:], x[0], p[0], 2.5]
    return Program.of(outputs).with_numbers({TABLE: 0.0})


def results(program, tile, is_rolled, is_apart=False):
    """Return the banks ``x`` and ``apart``, one of which the outputs overwrite, and the memory."""
    module, names = Module(), ("x", "apart", "memory", "p", "scratch", "context")
    banks, out = {name: f"%{name}" for name in names}, "%apart" if is_apart else "%x"
    function = module.function("run", dict.fromkeys(names, "ptr"))
    least = 2 if is_rolled else 10**9
    with patch.multiple(tiles, _MIN_ROLLED=least, _MAX_STRAIGHT=0), patch.object(joining, "_MANY", least):
        rows = tiles.map_tile(function, program, tile, banks, ["p"], out, is_apart)
    generator, size, context = np.random.default_rng(1), len(program.outputs), Context([TABLE], lambda: None)
    x, p = generator.normal(size=(size, tile.lanes)), generator.normal(size=size)
    memory, scratch = np.zeros((MEMORY_ROWS, tile.lanes)), np.full((rows + 16, tile.lanes), np.nan)
    library, arrays = Library(module), [x, np.zeros_like(x), memory, p, scratch, context.words]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)(library.address("run"))(*(array.ctypes.data for array in arrays))
    assert np.isnan(scratch[rows:]).all()
    return np.vstack(arrays[:3])


@settings(max_examples=10)
@given(
    st.lists(layers, min_size=1, max_size=3),
    st.integers(2, 18),
    st.booleans(),
    st.integers(0, 99),
    st.sampled_from(TILES),
    st.sampled_from([30, 2000]),
    st.booleans(),
)
def test_rolled_and_straight_code_agree(recipe, size, has_loop, seed, tile, window, is_apart):
    program = layered_program(recipe, size, has_loop, seed)
    with patch.multiple(schedule, _WINDOW=window, _WIDE_WINDOW=10 * window, _SMALL_GROUP=seed % 4):
        np.testing.assert_array_equal(*(results(program, tile, is_rolled, is_apart) for is_rolled in (True, False)))


@pytest.mark.parametrize("tile", TILES[1:3])
def test_every_rule_agrees_in_rows_that_fill_a_vector(tile):
    program = layered_program([([rule], "ring") for rule in RULES], 9, False, 1)
    np.testing.assert_array_equal(results(program, tile, True), results(program, tile, False))


def ring(size):
    """Two stages of a lattice, with a constant for each row."""
    values = Graph().inputs("x", size)
    for _ in range(2):
        values = [(values[n - 1] + values[(n + 1) % size]) * sqrt(x) + (n + 2.0) * x for n, x in enumerate(values)]
    return Program.of(values)


def test_the_code_of_a_lattice_does_not_grow_and_its_vectors_need_no_collecting():
    def sizes(rows):
        routines = Routines(schedule.Schedule(Forest(ring(rows), []), is_single=True), 1, []).routines
        code = sum(len(routine.program.instructions) for routine in routines if routine.program)
        return code, sum(len(routine.table) for routine in routines if not routine.program)

    (code, _), (more_code, collected) = sizes(80), sizes(800)
    assert more_code == code < 50
    assert collected < 20  # of 800 vectors of operands, those at the seam of the ring
