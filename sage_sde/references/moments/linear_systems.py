"""Solve linear equations for means in closed form, across the switches of their coefficients and timed events."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.utilities.iterables import strongly_connected_components

from ..algebra.conversion import Term
from ..algebra.exponential import exponential
from ..algebra.problem import Problem
from ..algebra.rearranging import collected, factored, in_lowest_terms, terms_in
from ..algebra.region import Region
from ..algebra.signs import NULL
from ..algebra.switches import Stretch, stretches, with_plain_kinks
from ..boundaries.singular_points import zeros_inside
from ..solutions.drivers import time_integral
from .closing import Combination, System, closed_system


class Kick(NamedTuple):
    """An event at ``time``: each mean just after it, as a combination of the means just before."""

    time: Term
    images: System


def stretches_in_time(problem: Problem, term: Term) -> list[Stretch]:
    """Cut a formula at the switches in time that come after the start."""
    t, signs = problem.time, problem.signs

    def locate(level: Term, ends: tuple[Term, Term]) -> tuple[list[Term], Callable[[Term], Term]]:
        if level.has(*problem.state):
            raise NotImplementedError(f"a coefficient switches with the state, where {level} changes its sign")
        if level.has(sp.sin, sp.cos, sp.tan):
            raise NotImplementedError(f"a coefficient switches without end, with {level}; write it by cases()")
        factors = [factor.as_base_exp()[0] for factor in sp.Mul.make_args(sp.factor(level))]
        return zeros_inside(factors, t, {t: ends}, signs), lambda point: level.xreplace({t: point})

    return stretches(Stretch(problem.span[0], sp.oo, with_plain_kinks(term, t)), [t], locate, signs)


def evolve(
    problem: Problem, system: System, initial: Combination, wanted: Sequence[Combination], kicks: Sequence[Kick] = ()
) -> list[Stretch]:
    """Return the ``wanted`` combinations of the means, as a tuple for each stretch of time."""
    t, region, found = problem.time, Region(problem.defaults), list[Stretch]()
    places = [(row, column) for row in system for column in system[row]]
    steps = [sp.Heaviside(t - kick.time) for kick in kicks]
    for start, end, values in stretches_in_time(problem, sp.Tuple(*(system[i][j] for i, j in places), *steps)):
        for kick in kicks:
            if problem.signs.possible(kick.time - start) == NULL:
                initial = {term: _combined(kick.images[term], initial).xreplace({t: start}) for term in system}
        smooth: System = {term: {} for term in system}
        for (row, column), value in zip(places, values):
            smooth[row] |= {column: value} if value != 0 else {}
        carried = [] if end.is_infinite else [{term: sp.S.One} for term in system]
        # What many stretches have left is a long sum, which the algebra need not look into.
        short = {term: sp.Dummy(real=True) if found and value.is_Add else value for term, value in initial.items()}
        long = {name: initial[term] for term, name in short.items() if name != initial[term]}
        means = [mean.xreplace(long) for mean in _solved(smooth, short, [*wanted, *carried], t, start, region)]
        found.append(Stretch(start, end, sp.Tuple(*means[: len(wanted)])))
        initial = {term: _at_end(mean, t, end) for term, mean in zip(system, means[len(wanted) :])}
    return found


def _combined(weights: Combination, means: Mapping[Term, Term]) -> Term:
    return sp.Add(*(weight * means[term] for term, weight in weights.items()))


def _at_end(mean: Term, t: Term, end: Term) -> Term:
    value = mean.xreplace({t: end})
    if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        raise NotImplementedError(f"the moment equations have a pole at the time {end}, where a coefficient switches")
    # With one term for each exponential, the sum grows with the number of stretches, and does not double at each.
    s, groups = sp.Dummy(real=True), defaultdict(list)
    for product, coefficient in terms_in(value.replace(sp.exp, lambda u: sp.exp(s * u)), [s]).items():
        groups[product.xreplace({s: 1}).replace(sp.exp, lambda u: sp.exp(sp.expand(u)))].append(coefficient)
    return sp.Add(*(factored(sp.Add(*coefficients)) * product for product, coefficients in groups.items()))


def _solved(
    system: System, initial: Combination, wanted: Sequence[Combination], t: Term, t0: Term, region: Region
) -> list[Term]:
    is_timed = any(coefficient.has(t) for rates in system.values() for coefficient in rates.values())
    if is_timed and all(len(block) == 1 for block in _blocks(system)):
        means = _by_quadrature(system, initial, t, t0, region)
        return [in_lowest_terms(collected(_combined(weights, means), [t]), t, [t]) for weights in wanted]
    terms = list(dict.fromkeys(term for weights in wanted for term in weights))
    names = {term: sp.Dummy(real=True) if is_timed else term for term in system}
    if is_timed:  # with the time as one more state, a forcing such as sin(t) or t^2 closes too
        rates = {names[term]: _combined(system[term], names) for term in system}

        def generator(product: Term) -> Term:
            return product.diff(t) + sp.Add(*(product.diff(name) * rates[name] for name in product.free_symbols - {t}))

        try:
            system = closed_system(generator, [names[term] for term in terms], [*rates, t])
        except NotImplementedError:
            raise NotImplementedError(
                "the moment equations close, but their coefficients vary in time in a way that has no closed form; "
                "solve them numerically with moment_equations(order).solve()"
            ) from None
        start = {names[term]: initial[term] for term in names} | {t: t0}
        initial = {product: product.xreplace(start) for product in system}
    means = dict(zip(terms, _by_exponential(system, initial, [names[term] for term in terms], t - t0, region)))
    return [_combined(weights, means) for weights in wanted]


def _blocks(system: System) -> list[list[Term]]:
    """Return the groups of coupled equations, each after those that it reads."""
    return strongly_connected_components((list(system), [(a, b) for a in system for b in system[a]]))


def _by_exponential(
    system: System, initial: Combination, terms: Sequence[Term], elapsed: Term, region: Region
) -> list[Term]:
    if not terms:
        return []
    matrix = sp.Matrix([[system[row].get(column, 0) for column in system] for row in system])
    s = sp.Dummy(real=True)
    rows = sp.Matrix([[int(term == other) for other in system] for term in terms])
    means = exponential(matrix, s, region, rows) * sp.Matrix([initial[term] for term in system])
    return [collected(mean, [s]).subs(s, elapsed) for mean in means]


def closed_integral(integrand: Term, t: Term, t0: Term, region: Region) -> Term:
    """Return the integral from ``t0`` to ``t``."""
    total = sp.S.Zero
    for product, coefficient in terms_in(in_lowest_terms(integrand, t, [t]), [t]).items():
        closed = time_integral(product, t, t0, region)
        if closed is None:
            raise NotImplementedError(
                f"the moment equations close, but {product} has no elementary integral; "
                "solve them numerically with moment_equations(order).solve()"
            )
        total += coefficient * closed
    return total


def _by_quadrature(system: System, initial: Combination, t: Term, t0: Term, region: Region) -> dict[Term, Term]:
    means: dict[Term, Term] = {}
    for (term,) in _blocks(system):
        growth = closed_integral(system[term].get(term, sp.S.Zero), t, t0, region)
        flow = sp.expand_power_exp(sp.exp(sp.expand_mul(growth)))
        forcing = sp.Add(*(rate * means[other] for other, rate in system[term].items() if other != term))
        means[term] = collected(flow * (initial[term] + closed_integral(forcing / flow, t, t0, region)), [t])
    return means
