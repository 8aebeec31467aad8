"""
Ask each route for what it can say of a model, and find where two of them disagree.

An answer is an interval that should hold the true value of a quantity. A route that refuses or warns gives none.
"""

import math
import warnings
from collections import Counter
from itertools import combinations
from typing import NamedTuple

import numpy as np
from random_models import draw_case, x
from sage.all import SR, dirac_delta, min_symbolic
from scipy.integrate import trapezoid

from sage_sde import exit_time
from sage_sde.symbolic.lowering.to_graph import values_at
from sage_sde.symbolic.tree import name_of, replace

#: In the model's unit of time: when means are compared, and when a law that has stopped changing counts as stationary.
SOON, LATE = 1, 24
TIMEOUT, DENSITY_TOL, EXACT = 8, 1e-4, 1e-7
#: A sample is drawn again with so many times the steps before it counts as wrong.
SECOND_LOOK = 16
REFUSALS = NotImplementedError, ValueError, FloatingPointError, Warning


class Answer(NamedTuple):
    route: str
    quantity: str
    low: float
    high: float

    def __str__(self):
        return f"{self.route} [{self.low:.9g}, {self.high:.9g}]"


class Report(NamedTuple):
    """The ``faults`` are lines of text. ``pairs`` counts comparisons by routes, and ``refusals`` lists reasons."""

    faults: list
    pairs: Counter
    refusals: list


def around(value, margin):
    return (value, value) if math.isinf(value) else (value - margin, value + margin)


def exactly(value):
    return around(float(value), EXACT * abs(float(value)) + 1e-10)


def observables(case):
    return {"u": case.unit, "u^2": case.unit**2, "1/(1 + u^2)": 1 / (1 + case.unit**2)}


def walls_of(case):
    """Return a test for being on each absorbing wall, by the wall's place in the pair of chances."""
    model, near = case.model._model, abs(case.length) / 10**6
    tests = [x <= model.domain[0][0] + near, x >= model.domain[0][1] - near]
    return {k: tests[k] for k in (0, 1) if model.boundary[0][k] == "absorb"}


def by_moment(case, name):
    mean, t = case.model.moment(observables(case)[name], case.start, timeout=TIMEOUT), case.model.time()
    soon, before, late = (float(mean.subs({t: n * case.duration})) for n in (SOON, 500, 1000))
    yield f"mean of {name}", exactly(soon)
    if abs(late - before) < 1e-10:
        yield f"stationary mean of {name}", exactly(late)


def by_stationary_density(case):
    formula = SR(case.model.stationary_density(params={}, timeout=TIMEOUT))
    spikes = formula.find(dirac_delta(SR.wild()))
    smooth = replace(formula, lambda node, _: 0 if name_of(node) == "dirac_delta" else None)
    atoms = {-spike.operands()[0].subs({x: 0}): formula.coefficient(spike) for spike in spikes}
    sums = [_moments(case, smooth, atoms, depth) for depth in (14, 20)]
    for name, rough, value in zip(["1", *observables(case)], *sums):
        if abs(rough - value) < 1e-4 * abs(value):  # or else an end is too singular for this plain rule
            yield f"stationary mean of {name}", around(value, 1e-6 + 3 * abs(value - rough))


def _moments(case, density, atoms, depth):
    """Integrate in a variable that spreads out the neighbourhood of each end."""
    z = np.linspace(-depth, depth, 2000 * depth + 1)
    if case.ends[1] == 1:
        points, weights = 1 / (1 + np.exp(-z)), 1 / (2 + 2 * np.cosh(z))
    else:
        points, weights = (np.exp(z), np.exp(z)) if case.ends[0] == 0 else (np.sinh(z), np.cosh(z))
    exprs = [SR(1), *observables(case).values()]
    heights, *values = values_at([density, *exprs], {"x": float(case.origin) + float(case.length) * points})
    mass = np.nan_to_num(heights, posinf=0) * weights * abs(float(case.length))
    on_walls = [sum(float(share * expr.subs({x: place})) for place, share in atoms.items()) for expr in exprs]
    return [trapezoid(mass * value, z) + extra for value, extra in zip(values, on_walls)]


def by_definition(case):
    yield "stationary mean of 1", (1, 1)


def _mean_time(case, time, chances):
    """A rare path that is trapped, or wanders off in a heavy tail, makes the mean infinite. No sample can show that."""
    trapped = 1 - float(sum(chances))
    is_hidden = trapped < 1e-2 and (trapped > 1e-12 or not case.has_light_tails)
    return (0, math.inf) if time == math.inf and is_hidden else exactly(time)


def by_exit_quadrature(case):
    for k, chance in enumerate(chances := case.model.exit_probability(case.start, timeout=TIMEOUT)):
        yield f"chance of wall {k}", exactly(chance)
    time = case.model.mean_exit_time(case.start, timeout=TIMEOUT)
    yield "mean exit time", _mean_time(case, float(time) / float(case.duration), chances)


def by_exit_formula(case):
    chances = [chance.subs({x: case.start}) for chance in case.model.exit_probability(x, timeout=TIMEOUT)]
    for k, chance in enumerate(chances):
        yield f"chance of wall {k}", exactly(chance)
    time = case.model.mean_exit_time(x, timeout=TIMEOUT).subs({x: case.start})
    time = math.inf if time.is_infinity() else float(time) / float(case.duration)
    yield "mean exit time", _mean_time(case, time, chances)


def by_density(case):
    p = case.model.density(case.start, (0, SOON * case.duration), tol=DENSITY_TOL, timeout=TIMEOUT)
    yield "survival", around(p.survival(p.t[-1]), 3 * DENSITY_TOL)
    for name, expr in reversed(observables(case).items()):
        mean = p.mean(expr, p.t[-1])
        yield f"mean of {name}", around(mean, 10 * DENSITY_TOL * max(1, abs(mean)))


def by_late_density(case):
    p, margin = case.model.density(case.start, (0, LATE * case.duration), tol=DENSITY_TOL, timeout=TIMEOUT), 1e-3
    left = p.survival(p.t[-1])
    if walls := walls_of(case):
        for k, is_there in walls.items():
            chance = p.mean(is_there, p.t[-1])
            yield f"chance of wall {k}", (chance - left - margin, chance + left + margin)
        # The survival falls, so its sums from the left and from the right enclose its integral.
        times = np.r_[0, np.geomspace(0.02, 1, 24)] * LATE
        survival, gaps = p.survival(times * float(case.duration)), np.diff(times)
        yield (
            "mean exit time",
            (survival[1:] @ gaps - LATE * margin, _upper(survival[:-1] @ gaps + LATE * margin, left)),
        )
    for name, expr in reversed(observables(case).items()):
        before, mean = p.mean(expr, [p.t[-1] / 2, p.t[-1]])
        if abs(mean - before) < margin / 10 and (not walls or left > 1 - margin or left < margin):
            yield f"stationary mean of {name}", around(mean, 3 * margin * max(1, abs(mean)))


def _upper(time, left):
    return time if left < 1e-4 else math.inf


def _sampled(case, exprs, span, steps, paths):
    """Return the means and their margins, which allow for the bias that a step four times as long shows."""
    interval = 0, span * case.duration
    coarse, fine = (
        case.model.expectation(exprs, case.start, interval, steps=n, paths=paths, seed=n, threads=1, check=False)
        for n in (steps // 4, steps)
    )
    return fine.mean, 5 * fine.stderr + np.abs(fine.mean - coarse.mean) + 10 / paths


def by_expectation(case, effort):
    named = {f"mean of {name}": expr for name, expr in observables(case).items() if case.has_light_tails or "/" in name}
    named |= {"survival": exit_time > SOON * case.duration} if walls_of(case) else {}
    for quantity, mean, margin in zip(named, *_sampled(case, list(named.values()), SOON, 128 * effort, 10_000)):
        yield quantity, around(mean, margin)


def by_late_expectation(case, effort):
    if walls := walls_of(case):
        end = LATE * case.duration
        exprs = [exit_time > end, min_symbolic(exit_time, end) / case.duration, *walls.values()]
        (left, time, *chances), (doubt, margin, *margins) = _sampled(case, exprs, LATE, 1536 * effort, 2000)
        yield "mean exit time", (time - margin, _upper(time + margin, left))
        for k, chance, own in zip(walls, chances, margins):
            yield (
                f"chance of wall {k}",
                (chance - own - (left and left + doubt), chance + own + (left and left + doubt)),
            )


def compare(seed):
    """Return the report on the model of a seed."""
    case, faults, refusals = draw_case(seed), [], []

    def ask(name, route, *arguments):
        answers = []
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("error", UserWarning)
            try:
                answers.extend(Answer(name, quantity, *ends) for quantity, ends in route(case, *arguments))
            except REFUSALS as refusal:
                refusals.append(f"{name}: {refusal}")
            except Exception as error:
                faults.append(f"{name} failed with {error!r}")
        return answers

    def sampled(effort):
        return ask("expectation", by_expectation, effort) + ask("expectation", by_late_expectation, effort)

    derived = [answer for name in observables(case) if "/" not in name for answer in ask("moment", by_moment, name)]
    derived += ask("stationary_density", by_stationary_density) + ask("definition", by_definition)
    derived += ask("density", by_density) + ask("density", by_late_density)
    if walls_of(case):
        derived += ask("exit quadrature", by_exit_quadrature) + ask("exit formula", by_exit_formula)
    pairs = _pairs(derived + sampled(1))
    if any(b.route == "expectation" and _disagree(a, b) for a, b in pairs):
        pairs = _pairs(derived + sampled(SECOND_LOOK))
    faults += [f"{a.quantity}: {a} against {b}" for a, b in pairs if _disagree(a, b)]
    lines = [" ".join(f"seed {seed}: {fault}; for {case.text}".split()) for fault in faults]
    return Report(lines, Counter(f"{a.route} and {b.route}" for a, b in pairs), refusals)


def _pairs(answers):
    return [(a, b) for a, b in combinations(answers, 2) if a.quantity == b.quantity and a.route != b.route]


def _disagree(a, b):
    return not (a.low <= b.high and b.low <= a.high)
