"""Branches, stages and parts must not change what a program computes."""

import ctypes
from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sage_sde.codegen import stages, tiles
from sage_sde.codegen.arithmetic import at_most, rarely, sqrt
from sage_sde.codegen.branches import gates_of
from sage_sde.codegen.graph import Graph
from sage_sde.codegen.jit import Library
from sage_sde.codegen.llvm_text import Module
from sage_sde.codegen.program import Program

ROWS, TILE = 3, tiles.Tile(32, 4)
RULES = [
    lambda a, b, c: [a + b],
    lambda a, b, c: [at_most(abs(a * b), 9.0) - c],
    lambda a, b, c: [sqrt(abs(a))],
    lambda a, b, c: rarely(a > 1.5, [sqrt(abs(b + c)), b * c], [b, c]),
    lambda a, b, c: rarely(a < b - 2.0, [c, a + c], [1.0, b]),
]
recent = st.integers(1, 6)
recipes = st.lists(st.tuples(st.sampled_from(RULES), recent, recent, recent), min_size=1, max_size=14)


def follow(recipe, inputs):
    values = list(inputs)
    for rule, *back in recipe:
        values += rule(*(values[-min(n, len(values))] for n in back))
    return values[-ROWS:]


def compiled(program, x, t):
    module, names = Module(), ("x", "t", "scratch")
    function = module.function("run", dict.fromkeys(names, "ptr"))
    rows = tiles.map_tile(function, program, TILE, {name: f"%{name}" for name in names}, ["t"], "%x")
    library, arrays = Library(module), [x.copy(), np.array([t]), np.full((rows, TILE.lanes), np.nan)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(library.address("run"))(*(array.ctypes.data for array in arrays))
    return arrays[0]


@settings(max_examples=150)
@given(recipes, st.sampled_from([3, 1200]), st.sampled_from([0.5, 2.0]))
def test_a_program_equals_its_formula_on_arrays(recipe, part_size, t):
    graph, x = Graph(), np.random.default_rng(1).normal(size=(ROWS, TILE.lanes))
    program = Program.of(follow(recipe, [graph.input("t"), *graph.inputs("x", ROWS)]))
    with patch.multiple(stages, _MIN_SIZE=0, _MIN_WAITS=1, _ROOTS=1), patch.object(tiles, "_PART_SIZE", part_size):
        np.testing.assert_array_equal(compiled(program, x, t), follow(recipe, [np.full(TILE.lanes, t), *x]))


def test_only_what_nothing_else_needs_waits_for_a_gate():
    a, b = Graph().inputs("x", 2)
    program = Program.of([*rarely(a > 1.0, [sqrt(a * b)], [b]), a * b])
    assert [program.instructions[position].op for position in gates_of(program)] == ["sqrt"]


def test_stages_end_after_each_root_but_the_last(monkeypatch):
    monkeypatch.setattr(stages, "_MIN_SIZE", 0)
    a, b = Graph().inputs("x", 2)
    program = Program.of([sqrt(sqrt(sqrt(a + b)) * a) - b])
    ops = [[program.instructions[position].op for position in stage] for stage in stages.stages(program, [])]
    assert ops == [["add", "sqrt"], ["sqrt"], ["mul", "sqrt", "sub"]]
