"""First integrals, changes of variables, and equations built from their solutions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sage.all import SR, arctan2, cases, cos, exp, identity_matrix, log, oo, sin, sinh, sqrt
from scipy.integrate import solve_ivp

from sage_sde import SDE, BrownianPath, models

x, y, z, u, v, t, a, W = (SR.symbol(name) for name in "xyzuvtaW")


def is_same(left, right):
    return (left - right).expand().is_trivial_zero()


def test_predator_and_prey_give_the_terms_of_the_paper():
    model = models.predator_prey()
    a, k1, k2, k3 = model.parameters()
    invariant = model.first_integral()
    assert is_same(invariant, k2 * x - k3 * log(x) + k2 * y - k1 * a * log(y))
    printed = (a * k1 * k3 / x + k2 * k3 * y / x + a * k1 * k2 * x / y + a * k1 * k3 / y) / 2
    assert is_same(model.generator(invariant), printed)


def test_the_scale_does_not_depend_on_names_order_or_floats():
    model = SDE([u, v], [0.05 * u * v - 2.5 * u, 1.5 * v - 0.05 * u * v], 0)
    assert float(model.first_integral().subs({v: 50, u: 30})) == pytest.approx(-10.881854, abs=1e-6)


@pytest.mark.parametrize(
    "drift",
    [
        [y, -sin(x)],
        [x + 2 * y, -y - 3 * x**2],
        [exp(-x) * y, cos(x) * (1 + y**2)],
        [-x * y, x * y - y / 2, y / 2],
        [y * z, -2 * x * z, 0.3 * x * y],
        [x * (y - 1), y * (z - x), z * (1 - y)],
        [x / (1 + z), -2 * y / (1 + z), sin(x)],
    ],
    ids=str,
)
def test_first_integrals_are_constant_along_the_flow(drift):
    state = [x, y, z][: len(drift)]
    model = SDE(state, drift, 0)
    flow = solve_ivp(model.lambdify()[0], (0, 0.5), [0.7, 0.4, 1.2][: len(drift)], rtol=1e-11, atol=1e-12)
    invariant = model.first_integral()
    first, last, aside = (
        float(invariant.subs(dict(zip(state, map(float, point)))))
        for point in (flow.y[:, 0], flow.y[:, -1], flow.y[:, 0] * 1.3)
    )
    assert last == pytest.approx(first, abs=1e-8)
    assert abs(aside - first) > 1e-3


def test_no_first_integral():
    with pytest.raises(NotImplementedError, match="monomials up to degree 4"):
        models.lorenz().first_integral()


S, V = models.heston().state()


@pytest.mark.parametrize(
    ("model", "start", "new"),
    [
        (models.logarithmic_walk(0.1, 0.3), [1], {y: x**2}),
        (SDE(x, -x, x / 4, calculus="stratonovich"), [1], {x: exp(t) * sinh(x)}),
        (SDE(x, 0, x * (1 - x), domain={x: (0, 1)}), [0.4], {y: log(x / (1 - x))}),
        (SDE(x, 0, 0.1), [-1], {y: x**3}),
        (models.cox_ingersoll_ross(), [0.04], {y: sqrt(x)}),
        (models.heston(), [1, 0.04], {y: log(S), V: V}),
        (models.predator_prey(), [50, 30], {u: x / 50, v: y / 30}),
        (SDE.from_reactions([x, y], [([-1, 1], x), ([0, -1], y)]), [90, 70], {u: 2 * x, v: 3 * y}),
        (SDE([x, y], [-y, x], identity_matrix(2) / 8), [2, 0], {u: sqrt(x**2 + y**2), v: arctan2(y, x)}),
    ],
)
def test_transformed_paths_are_the_images_of_the_paths(model, start, new):
    noise = BrownianPath.sample(model.diffusion().ncols(), (0, 0.25), 2048, paths=3, seed=1)
    sol = model.solve(start, (0, 0.25), noise=noise, method="Milstein")
    images = np.stack([sol[expr] for expr in new.values()], axis=-1)
    moved = model.transform(new).solve(images[0, 0], (0, 0.25), noise=noise, method="Milstein")
    np.testing.assert_allclose(moved.x, images, atol=1e-3)


def test_states_that_are_not_mentioned_stay():
    assert str(models.heston().transform({y: log(S)}).state()) == "(y, V)"


def test_walls_move_with_their_state():
    model = SDE(x, 0, 1, domain={x: (0, 1)}, boundary={x: ("reflect", "absorb")})
    assert repr(model.transform({y: 2 - 3 * x})) == "dy = -3 dW\nwith -1 <= y <= 2 (absorb, reflect)"


@pytest.mark.parametrize(
    ("model", "new", "error", "message"),
    [
        (SDE(x, 1, 1), {y: x**2}, NotImplementedError, "one to one"),
        (SDE(x, 1, 1), {y: (x - 500) ** 2}, NotImplementedError, "one to one"),
        (SDE(x, cases([(x > 30, x), (True, 0)]), x), {y: x**2}, NotImplementedError, "one to one"),
        (SDE(x, x, 1), {y: sin(x)}, NotImplementedError, "one to one"),
        (SDE(x, 0, 1), {y: abs(x)}, NotImplementedError, "delta"),
        (SDE(x, 0, 1, domain={x: (0, oo)}, boundary="reflect"), {y: x + t}, NotImplementedError, "walls"),
        (SDE(x, 0, 1, domain={x: (0, oo)}, boundary="reflect"), {y: log(x)}, NotImplementedError, "infinity"),
        (SDE(x, a, 1), {a: 2 * x}, ValueError, "another name"),
        (SDE(x, 0, 1), {y: t}, ValueError, "independent"),
        (SDE(x, 0, 1), log(x), TypeError, "dictionary"),
        (SDE([x, y], [0, 0], 0), {u: x + y}, ValueError, "each of the 2 states"),
    ],
)
def test_bad_changes_of_variables(model, new, error, message):
    with pytest.raises(error, match=message):
        model.transform(new)


def test_tiny_scales_are_still_independent():
    assert is_same(SDE(x, -x, 0).transform({y: x / 10**40}).drift()[0], -y)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.lists(st.integers(-3, 3), min_size=4, max_size=4).filter(lambda m: m[0] * m[3] != m[1] * m[2]))
def test_a_linear_change_conjugates_the_drift(entries):
    p, q, r, s = entries
    moved = SDE([x, y], [y, -2 * x - y], identity_matrix(2)).transform({u: p * x + q * y, v: r * x + s * y})
    M, (f, G) = np.reshape(entries, (2, 2)), moved.lambdify()
    np.testing.assert_allclose(f(0, M @ [1, 2]), M @ [2, -4], atol=1e-12)
    np.testing.assert_allclose(G(0, [0, 0]), M)


def test_equations_from_solutions():
    W1, W2 = SR.symbol("W1"), SR.symbol("W2")
    assert repr(SDE.from_solution(x, (W - 2) ** 2)) == "dx = dt - 2*sqrt(x) dW"
    assert repr(SDE.from_solution(x, exp(W1 + 2 * W2))) == "dx = 5/2*x dt + x dW1 + 2*x dW2"
    assert repr(SDE.from_solution(x, a * exp(z), z, params={a: 2})) == "dx = 1/2*x dt + x dW"
    circle = SDE.from_solution([x, y], [cos(W), sin(W)], calculus="stratonovich")
    assert repr(circle) == "dx = -y o dW\ndy = x o dW"


@pytest.mark.parametrize(
    ("expr", "error", "message"),
    [
        (W**2, NotImplementedError, "eliminated"),
        (t * z, ValueError, "wiener="),
        (x * W, ValueError, "holds the state"),
        (log(W), ValueError, "not real"),
        ([W, W], ValueError, "2 entries"),
    ],
)
def test_solutions_without_an_equation(expr, error, message):
    with pytest.raises(error, match=message):
        SDE.from_solution(x, expr)
