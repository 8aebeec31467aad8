"""One walk of a model's expressions serves all who ask, and gives what separate walks would."""

import numpy as np
import pytest
from sage.all import QQ, SR, NaN, cases, cosh, diagonal_matrix, floor, heaviside, identity_matrix, oo, sin, sinh, sqrt

from sage_sde import SDE
from sage_sde.codegen.graph import Graph
from sage_sde.codegen.numpy_source import evaluate
from sage_sde.codegen.program import Program
from sage_sde.symbolic.lowering.to_graph import Lowering
from sage_sde.symbolic.tree import Fold, Inventory

SIZE = 36
x, a = [SR.symbol(f"x{n}") for n in range(SIZE)], SR.symbol("a")

ROWS = {
    "lorenz": lambda u, v, w: (w - u) * v - w + 8,
    "quotients": lambda u, v, w: 3 / u - v / w / 7 - 1 / (a + w) + 0.3 * v**2.0,
    "functions": lambda u, v, w: -a * sin(u - v) - sqrt(w) + a * cosh(u) - a * sinh(u),
    "switches": lambda u, v, w: heaviside(u / 10 - 0.15) * v + cases([(w / 3 > a, u), (True, -v)]) + floor(w / 7),
}


def lowering():
    graph = Graph()
    return Lowering(dict(zip(map(str, x), graph.inputs("x", SIZE, rank=2)), a=graph.input("p")))


@pytest.mark.parametrize("row", ROWS.values(), ids=ROWS)
def test_rows_lowered_together_are_those_lowered_one_by_one(row):
    rows = [row(x[n - 2], x[n - 1], x[n]) for n in range(SIZE)]
    together = Program.of(lowering().of_all(Inventory(rows)))
    assert together == Program.of(map(lowering(), rows))
    point = np.linspace(1, 2, SIZE)
    values = dict(zip([*x, a], [*point.tolist(), 0.5]))
    found = evaluate(together, x=point, p=[0.5])
    assert [found[n] for n in (0, 7, -1)] == pytest.approx([float(rows[n].subs(values)) for n in (0, 7, -1)])


@pytest.mark.parametrize("row", [SR(NaN), sin(x[0]) + cases([(x[0] > 0, 1), (x[0] <= 0, NaN)])])
def test_an_undefined_row_is_refused(row):
    with pytest.raises(ValueError, match=r"NaN"):
        lowering().of_all(Inventory([x[1], row]))


def test_a_fold_does_not_visit_what_it_was_told():
    visited = []
    fold = Fold(lambda node, args: visited.append(node) or sum(args) + 1)
    fold.tell([(sin(x[0]), 10), (x[1], 100)])
    assert [fold(sin(x[0]) * x[1]), fold(x[1])] == [111, 100]
    assert len(visited) == 1


def test_a_fold_goes_on_after_a_failure_and_may_call_itself():
    def size(node, sizes):
        if node.is_trivially_equal(x[0]):
            raise ValueError("refused")
        return fold(sin(x[2]) + x[3]) if node.is_trivially_equal(x[1]) else 1 + sum(sizes)

    fold = Fold(size)
    assert fold(x[1] ** sin(x[2])) == 7
    for _ in range(2):
        with pytest.raises(ValueError, match="refused"):
            fold(x[0] ** sin(x[4]))
    assert fold(sin(sin(x[4]))) == 3


def test_an_entry_that_vanishes_on_reading_leaves_the_others_in_place():
    G = diagonal_matrix(SR, [x[0], 1, 3 * x[2]], sparse=True)
    G[1, 1] = x[1].imag_part()
    system = SDE(x[:3], [0, 0, 0], G)._prepared.translation.system
    assert system.diffusion.at(0.0, np.array([2.0, 3.0, 5.0]), []) == {(0, 0): 2.0, (2, 2): 15.0}


def test_states_share_bounds_only_if_these_are_equal():
    pairs = [(0, oo), [0, oo], (1, oo), (0, 1), (0, a), (0, 2 * a), (QQ(1) / 3, 1), (QQ(1) / 4, 1), (0, 1.5)]
    states = x[: len(pairs) + 1]
    model = SDE(states, states, identity_matrix(len(states)), domain=dict(zip(states, pairs)))._model
    assert list(map(str, model.domain)) == [str(tuple(map(SR, pair))) for pair in [*pairs, (-oo, oo)]]
    for bad in None, (False, 1), (0, 1, 2):
        with pytest.raises(TypeError, match="domain of x1"):
            SDE(x[:2], x[:2], identity_matrix(2), domain={x[0]: (0, 1), x[1]: bad})


def test_a_long_program_gives_the_same_bits_however_often_it_has_run():
    program = Program.of(map(lowering(), [ROWS["switches"](x[n - 2], x[n - 1], x[n]) + 1 for n in range(SIZE)]))
    first, *later = (evaluate(program, x=np.linspace(1, 2, SIZE), p=[0.5]) for _ in range(8))
    assert len(program.instructions) > 200 and later == [first] * 7
