"""Tapes, which run programs on arrays, and the wide blocks of the NumPy back end."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sage.all import SR, exp, sin

from sage_sde import SDE
from sage_sde.codegen.arithmetic import fma, from_bits, to_bits, where
from sage_sde.codegen.graph import Graph
from sage_sde.codegen.program import Program
from sage_sde.codegen.tape import Tape
from sage_sde.simulation.engines import numpy_engine

x, y, a = SR.var("x y a")
OPERATIONS = [
    lambda a, b, c: a + b,
    lambda a, b, c: a - b,
    lambda a, b, c: a * b,
    lambda a, b, c: a / (b * b + 1.5),
    lambda a, b, c: -a,
    fma,
    lambda a, b, c: where((a < b) & (b < c), c, a),
    lambda a, b, c: from_bits(to_bits(a) ^ (to_bits(b) << 63)),
]


@given(st.lists(st.tuples(st.sampled_from(OPERATIONS), *[st.integers(0, 5)] * 3), min_size=1, max_size=12))
def test_overwriting_changes_no_result_and_no_input(choices):
    def outputs(values):
        for operation, *ages in choices:
            values = [operation(*(values[age % len(values)] for age in ages)), *values]
        return values[:2]

    inputs = [np.array([0.2, -0.9]), np.float64(0.3), np.array([0.6, 0.1])]
    truth = outputs(inputs)
    for own in inputs[::2]:
        own.flags.writeable = False
    tape = Tape(Program.of(outputs(Graph().inputs("x", 3, rank=2))), overwrites=True)
    for found, wanted in zip(tape([inputs[index] for _, index in tape.inputs]), truth):
        np.testing.assert_array_equal(found, wanted)


def test_a_view_keeps_its_array_from_being_overwritten():
    u = Graph().input("x")
    square = u * u
    tape = Tape(Program.of([to_bits(square), square + 1.0]), overwrites=True)
    bits, more = tape([np.array([2.0, 3.0])])
    assert (from_bits(bits).tolist(), more.tolist()) == ([4, 9], [5, 10])


def test_a_long_chain_keeps_few_arrays_alive():
    counts = {"alive": 0, "most": 0}

    class Counted:
        def __init__(self):
            counts["alive"] += 1
            counts["most"] = max(counts.values())

        def __del__(self):
            counts["alive"] -= 1

        __add__ = __radd__ = __mul__ = __rmul__ = lambda *_: Counted()

    value = Graph().input("x")
    for n in range(200):
        value = value * value + value * (n + 2.0)
    Tape(Program.of([value]))([Counted()])
    assert 3 <= counts["most"] <= 6


@pytest.mark.parametrize("method", ["SOSRI", "RI6"])
def test_a_path_has_the_same_bits_in_a_part_of_any_width(method, monkeypatch):
    model = SDE([x, y], [a * sin(y) - x, exp(-x) - y], [[x / 3, 0], [0, (1 + y * y) ** 0.3]])
    options = {"steps": 4, "paths": 25, "params": {a: np.linspace(1, 2, 25)}, "seed": 1, "check": False}
    whole = model.solve([1, 0], (0, 1), method=method, backend="numpy", **options).x
    for width in (1, 2, 13):
        monkeypatch.setattr(numpy_engine, "part_size", lambda run, width=width: width)
        np.testing.assert_array_equal(model.solve([1, 0], (0, 1), method=method, backend="numpy", **options).x, whole)


@pytest.mark.parametrize("call", ["solve", "expectation"])
def test_a_long_run_is_stepped_in_one_wide_block(call, monkeypatch):
    class Seen(Exception):
        pass

    def simulate(run, *_):
        raise Seen(len(run.paths))

    monkeypatch.setattr(numpy_engine, "simulate", simulate)
    options = {"steps": 10**5, "paths": 3000, "method": "SOSRI", "backend": "numpy", "check": False, "threads": 1}
    model = SDE(x, -x, x / 2)
    with pytest.raises(Seen, match=r"^3000$"):
        if call == "solve":
            model.solve(1, (0, 1), save="end", **options)
        else:
            model.expectation(x, 1, (0, 1), **options)
