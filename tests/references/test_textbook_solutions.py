"""Exact solutions of triangular systems and with jumps, densities with a current, and the other symbolic calls."""

import math

import numpy as np
import pytest
from sage.all import QQ, column_matrix, exp, identity_matrix, log, matrix, oo, sin, sqrt, vector
from scipy import integrate, linalg, stats
from support import variables

from sage_sde import SDE, Event, Jump, laws, models

x, y, z, q, p, t, a, b, S, W = variables("x y z q p t a b S W")
RUN = {"steps": 200, "paths": 4, "seed": 1, "threads": 1, "check": False}


@pytest.mark.parametrize(
    "model",
    [
        SDE([x, y], [x / 10, x], column_matrix([x / 3, 0])),
        SDE([x, y], [y * x, 1 - y], [[x / 5, 0], [0, 0.1]]),
        SDE(x, x / 10, x / 5, jumps=[Jump(3, {x: x * laws.lognormal(0, 0.2)})]),
        SDE(x, 1 - x, 1, jumps=[Jump(3, {x: x + laws.exponential(2)})], events=[Event([0, 0.5], {x: x - 1})]),
        SDE([x, y], [-x, x], jumps=[Jump(2, {x: x / 2 + y}), Jump(1, {y: laws.normal(0, 1)})]),
    ],
)
def test_exact_solutions_follow_the_simulated_paths(model):
    start = [1] * len(model.state())
    sol = model.solve(start, (0, 1), **RUN)
    np.testing.assert_allclose(model.exact_solution(start).evaluate(sol), sol.x, atol=1e-3)


def test_shot_noise_over_a_long_time():
    shot = Jump(1, {x: x + 1})
    model = SDE(x, -20 * x, jumps=[shot])
    sol = model.solve(0, (0, 50), **RUN | {"steps": 2000, "save": [25, 50]})
    truth = [[np.exp(20 * (times[times < end] - end)).sum() for end in (25, 50)] for times in sol.times_of(shot)]
    np.testing.assert_allclose(model.exact_solution(0).evaluate(sol)[..., 0], truth, rtol=1e-10)


def test_what_a_solution_with_jumps_cannot_do_is_refused():
    model = SDE(x, x, x, jumps=[Jump(1, {x: x + 1})])
    assert repr(model.exact_solution(1)).splitlines()[1] == "where dK1 = e^(-W - 1/2*t) dN, K1(0) = 1"
    with pytest.raises(NotImplementedError, match="noise at the times"):
        model.exact_solution(1).evaluate(model.solve(1, (0, 1), **RUN))
    with pytest.raises(ValueError, match="other jumps"):
        model.exact_solution(1).evaluate(SDE(x, x, x).solve(1, (0, 1), **RUN))
    with pytest.raises(NotImplementedError, match="linear"):
        SDE(x, x * (1 - x), x, jumps=[Jump(1, {x: x + 1})]).exact_solution(QQ(1) / 2)


def test_sabr_and_the_integral_of_w_dw():
    sabr = SDE([x, y], [0, 0], [[x * y, 0], [0, y]]).exact_solution([1, 1])
    assert repr(sabr).splitlines()[0] == "x = e^(-1/2*J1 + J2)"
    square = SDE([x, y], [0, 0], column_matrix([1, x])).exact_solution([0, 0])
    assert (square.expression[1] - (W**2 - t) / 2).is_trivial_zero() and not square.integrals


def test_many_equal_noises():
    state, ones = vector(variables("x1 x2 x3 x4")), np.ones((4, 4))
    A, B = ones / 20 - 1.55 * np.eye(4), ones / 100 + 0.19 * np.eye(4)
    exact = SDE(state, matrix(A) * state, column_matrix([matrix(B) * state] * 10)).exact_solution([1, 2, 3, 4])
    point = dict.fromkeys(exact.wiener, 0.1) | {t: 1}
    truth = linalg.expm(A - 5 * B @ B + B) @ [1, 2, 3, 4]
    assert [float(entry.subs(point)) for entry in exact.expression] == pytest.approx(truth)


def test_the_density_of_a_linear_system_that_is_no_gradient():
    A, G = np.array([[-1, 2, 0], [-1, -1, 1], [0, 0, -3]]), np.array([[0], [0], [2]])
    density = SDE([x, y, z], matrix(A) * vector([x - 1, y, z]), G.tolist()).stationary_density()
    law = stats.multivariate_normal([1, 0, 0], linalg.solve_continuous_lyapunov(A, -G @ G.T))
    assert float(density.subs(x=1.1, y=0.2, z=0.3)) == pytest.approx(law.pdf([1.1, 0.2, 0.3]))


def test_gibbs_density():
    density = SDE([q, p], [p / 2, q - q**3 - p], column_matrix([0, 2])).stationary_density()
    weight = integrate.quad(lambda v: math.exp(v**2 / 2 - v**4 / 4), -9, 9)[0]
    assert float(density.subs(q=1, p=1)) == pytest.approx(math.exp(1 / 4) / weight * stats.norm(0, 2**0.5).pdf(1))


@pytest.mark.parametrize("force", [-sin(q) - p, q**3 - p, -q + p, -q + (1 - q**2) * p, q - p, -q])
def test_motions_with_no_such_density_are_refused(force):
    with pytest.raises(NotImplementedError):
        SDE([q, p], [p, force], column_matrix([0, 1])).stationary_density()


@pytest.mark.parametrize("mutation", [0.1, 0.001])
def test_wright_and_fisher_with_selection(mutation):
    model, power = SDE(x, a * x * (1 - x) + b * (1 - 2 * x), sqrt(x * (1 - x)), domain={x: (0, 1)}), 2 * mutation - 1
    mass = integrate.quad(lambda v: math.exp(2 * v), 0, 1, weight="alg", wvar=(power, power))[0]
    truth = math.e * 0.25**power / mass
    assert float(model.stationary_density({a: 1, b: mutation}).subs(x=0.5)) == pytest.approx(truth)
    assert float(model.stationary_density().subs(a=1, b=mutation, x=0.5)) == pytest.approx(truth)


def test_reflected_geometric_motion():
    density = SDE(x, a * x, x, domain={x: (1, b)}, boundary="reflect").stationary_density()
    assert float(density.subs(a=2, b=2, x=1.5)) == pytest.approx(3 * 1.5**2 / 7)


def test_lampertis_map_of_constant_elasticity():
    with pytest.warns(UserWarning, match="b < 1"):
        new = SDE(x, a * x, x**b, domain={x: (0, oo)}).transform({y: x ** (1 - b) / (1 - b)})
    assert (new.drift()[0] - a * (1 - b) * y + b / (2 * (1 - b) * y)).normalize().is_trivial_zero()


def test_new_variables_carry_jumps_and_events_along():
    model = models.merton()
    logarithm = model.transform({y: log(S)})
    assert repr(logarithm.jumps()) == "(at rate lam: y -> y + normal(m, s),)" and logarithm.jumps() == model.jumps()
    neuron = SDE(x, 1, 1, events=[Event(x >= 1, {x: 0}, hold=2)]).transform({y: exp(x)})
    assert repr(neuron.events()) == "(when log(y) >= 1: y -> 1, hold for 2,)"
    assert model.to_stratonovich().to_ito().jumps() == model.jumps()
    with pytest.raises(NotImplementedError, match="beyond the wall"):
        SDE(x, 1, x, jumps=[Jump(1, {x: x - 1})], domain={x: (0, oo)}).transform({y: sqrt(x)})


def test_the_other_calls_handle_jumps_or_refuse_them():
    assert str(models.sir(exact=True).first_integral()) == "I + R + S"
    poisson = SDE(x, 0, jumps=[Jump(a, {x: x + 1})])
    assert str(poisson.fokker_planck().rhs()) == "a*p(t, x - 1) - a*p(t, x)"
    with pytest.raises(NotImplementedError, match="none"):
        SDE([x, y], [y, -y], jumps=[Jump(1, {x: x + 1}), Jump(1, {x: x - 1})]).first_integral()
    for model in (models.merton(), models.integrate_and_fire()):
        for call in (model.stationary_density, model.boundary_types, model.fokker_planck, model.lambdify):
            with pytest.raises(NotImplementedError, match=r"jumps|events"):
                call()
        with pytest.raises(NotImplementedError, match="kind='weak'"):
            model.convergence(1, (0, 1))


def test_a_study_chooses_its_method_and_its_paths():
    study = SDE(x, -0.02 * x, [x, 2 * x]).convergence(1, (0, 1), method="Milstein", seed=1, threads=1)
    assert study.order == pytest.approx(1, abs=0.15)
    assert SDE([x, y], [y, -x], identity_matrix(2)).convergence([1, 0], (0, 1), paths=50, seed=1).order > 1.3
    model = SDE(x, 2 * x, jumps=[Jump(1, {x: x + 0.01})])
    weak = model.convergence(1, (0, 1), kind="weak", method="Euler", expr=x, steps=[16, 32, 64], paths=4000, seed=1)
    assert weak.reference == "the exact mean" and weak.order == pytest.approx(1, abs=0.15)
