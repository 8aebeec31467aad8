"""``Tableau.verify`` against the literature, the paper's misprints, and one tiny step of a concrete equation."""

import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from verification.local_orders import measured_orders

from sage_sde import Tableau, methods
from sage_sde.schemes.formal import DRIFT
from sage_sde.schemes.trees import Tree, colourings, tree_shapes, true_mean

TABLES = [method for method in methods.values() if isinstance(method, Tableau)]
EXACT = [table for table in TABLES if not table.name.startswith("SOS")]
CAPS = {"strong": 1.5, "weak": 2, "deterministic": 3}


def unclaimed(table, **changes):
    return table.replace(strong_order=None, weak_order=None, deterministic_order=None, **changes)


def capped(orders):
    return {kind: min(order, CAPS[kind]) for kind, order in orders.items()}


@pytest.mark.parametrize("table", TABLES, ids=lambda table: table.name)
def test_shipped_tables_have_their_orders_and_no_more(table):
    verdict, found = table.verify(), unclaimed(table).verify().orders
    assert verdict and not verdict.failures
    assert verdict.tolerance == (0 if table in EXACT else 1e-10)
    assert all(found[kind] == claim for kind, claim in table._orders.items() if claim)


@pytest.mark.parametrize("table", EXACT, ids=lambda table: table.name)
def test_found_orders_are_those_of_a_concrete_step(table):
    assert capped(unclaimed(table).verify().orders) == measured_orders(table)


def test_the_papers_misprints_fail():
    A0 = methods.SRK2W1.coefficients()["A0"]
    A0[1][0] = "3/4"
    verdict = methods.SRK2W1.replace(A0=A0).verify()
    assert not verdict and verdict.orders["strong"] == verdict.orders["deterministic"] == 1
    assert "term f'(f): its weight is 11/24, but must be 1/2 (see A0, a)" in repr(verdict)
    zero = [[0, 0], [0, 0]]
    for table, strong in [
        (methods.KlPl.replace(A1=zero, B1=zero, b3=[1, 0]), 0),
        (methods.KlPl.replace(B1=zero), 0.5),
        (methods.SRK1Wm.replace(b2=[0, "1/2", "1/2"]), 0),
    ]:
        assert not table.verify() and table.verify().orders["strong"] == strong


@st.composite
def perturbed_tables(draw):
    """Shift one entry, or move weight between two of a row, which keeps the conditions of lowest order."""
    table = draw(st.sampled_from(EXACT))
    entries = table.coefficients()
    key = draw(st.sampled_from(sorted(entries)))
    row, free = entries[key], table.stages
    if key[0].isupper():
        is_full = key in ("A2", "B2")
        i = draw(st.integers(0 if is_full else 1, table.stages - 1))
        row, free = row[i], table.stages if is_full else i
    shift = sympy.Rational(draw(st.sampled_from([-5, -1, 2, 3])), draw(st.sampled_from([1, 7, 1000])))
    for j, sign in zip(draw(st.lists(st.integers(0, free - 1), min_size=1, max_size=2, unique=True)), (1, -1)):
        row[j] += sign * shift
    return table.replace(**entries)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(perturbed_tables())
def test_a_perturbation_is_caught_exactly_when_it_lowers_an_order(table):
    verdict, measured = table.verify(), measured_orders(table)
    claims = {kind: claim for kind, claim in table._orders.items() if claim}
    assert bool(verdict) == all(measured[kind] >= claim for kind, claim in claims.items())
    assert capped(verdict.orders) == {kind: min(order, claims.get(kind, order)) for kind, order in measured.items()}


def test_exact_tables_get_no_tolerance_and_decimal_ones_the_stated_one():
    assert not methods.SRA1.replace(c0=[0, "3/4 + 1/10^30"]).verify()
    assert not methods.SRA1.replace(c0=[0, "3/4 + sqrt(2)/10^90"]).verify()
    assert methods.SRA1.replace(c0=[0, "3/4 + sqrt(3 + 2*sqrt(2)) - 1 - sqrt(2)"]).verify()
    rounded = methods.SRA1.replace(a=[0.3333333, 0.6666667])
    assert not rounded.verify() and rounded.verify(tolerance=1e-6)
    assert not methods.SOSRI.verify(tolerance=0)
    with pytest.raises(ValueError, match="tolerance"):
        rounded.verify(-1)


def test_no_claim_vouches_for_a_method_that_does_not_converge():
    assert not unclaimed(methods.SRA1, b1=[2, 0]).verify()
    assert not methods.SRA1.replace(strong_order=None, b1=[2, 0]).verify()
    assert not unclaimed(methods.RI6, a=[1, 1, 0]).verify()


def test_impossible_claims_fail_without_a_long_search():
    assert "no Brownian path" in repr(methods.RI5.replace(strong_order=1).verify())
    verdict = methods.SRK1W1.replace(strong_order=50, weak_order=50, deterministic_order=50).verify()
    assert {failure.kind for failure in verdict.failures} == set(CAPS)


def test_the_classical_runge_kutta_method_has_order_four():
    nodes, zero = [0, "1/2", "1/2", 1], [0] * 4
    A0 = [zero, ["1/2", 0, 0, 0], [0, "1/2", 0, 0], [0, 0, 1, 0]]
    weights = {"a": ["1/6", "1/3", "1/3", "1/6"], "b1": [1, 0, 0, 0], "b2": zero}
    table = Tableau("RK4", "SRA", c0=nodes, c1=zero, A0=A0, B0=[zero] * 4, **weights)
    assert table.verify().orders == {"strong": 1, "weak": 1, "deterministic": 4}


def test_trees_are_counted_and_weighed_as_in_the_literature():
    def plain(tree):
        return tree.colour == 0 and all(map(plain, tree.children))

    assert [sum(map(plain, tree_shapes(n, True))) for n in range(1, 7)] == [1, 1, 2, 4, 9, 20]
    assert len(colourings((Tree(0),) * 5)) == 7  # the partitions of 5
    dW, I10, I12 = Tree(0), Tree(DRIFT, (Tree(0),)), Tree(1, (Tree(0),))
    means = [true_mean(forest) for forest in [(dW,) * 6, (I10, I10), (I10, dW), (I12,) * 4]]
    assert means == [15, Fraction(1, 3), Fraction(1, 2), Fraction(7, 4)]


def test_displays():
    array = methods.SRK1W1._latex_()
    assert r"\frac{1}{4} & 0 & 0 & \frac{1}{4} & 0 & -5 & 3 & \frac{1}{2} & 0" in array
    for table in TABLES:
        rows = table._latex_().split(r"\\")
        assert {row.count("&") for row in rows} == {3 * table.stages}
    html = methods.SRA1.replace(name="<b>", a=[1, 0]).verify()._repr_html_()
    assert "&lt;b&gt;" in html and "FAILS" in html
    assert methods._repr_html_().count("<tr>") == len(methods) + 1


def test_schemes_need_no_sage_and_sympy_only_to_verify():
    script = """
import sys
from sage_sde import methods
methods._repr_html_()
assert "sympy" not in sys.modules
assert methods.KlPl.verify() and "sage" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60, cwd=Path(__file__).parents[2])
