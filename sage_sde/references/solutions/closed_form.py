"""Derive an exact solution, find where it holds, and check it by Ito's formula."""

from __future__ import annotations

import random
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.utilities.iterables import connected_components, strongly_connected_components

from ..algebra.conversion import SHORT_FRACTION, Term, substituted
from ..algebra.inversion import Inverse
from ..algebra.problem import Problem
from ..algebra.rearranging import denominators, is_zero
from ..algebra.region import SURE_DIGITS, Region, regions
from ..algebra.waves import opened
from .drivers import Drivers
from .linear import as_affine, solve_linear
from .reduction import Scalar, solve_by_reduction

_CHECKS, _MOST_TRIALS = 6, 60
#: Coefficients that were rounded to doubles cannot satisfy an identity to many more digits than this.
_DIGITS_OF_FLOATS = 12


class ClosedForm(NamedTuple):
    """
    A solution, for parameters at which ``positive`` are above zero and ``nonzero`` are not zero.

    It lasts until one of ``margins``, which move with the time and the noise, reaches zero.
    """

    path: list[Term]
    drivers: Drivers
    margins: list[Term]
    positive: list[Term]
    nonzero: list[Term]


def derive(
    problem: Problem, x0: Sequence[Term], t0: Term, preferred: Mapping[str, Term], closed_forms: bool = True
) -> ClosedForm:
    """Return the solution from ``x0`` at ``t0``. Signs are taken as they are at the ``preferred`` values."""
    region = _region_of_start(problem, x0, t0, preferred)
    given = [symbol.name for term in (*x0, t0) for symbol in term.free_symbols]
    taken = {*problem.model.parameters, *problem.model.index, problem.time.name, *given}
    drivers = Drivers(problem.time, t0, problem.noise.cols, taken, region, closed_forms)
    path, margins = list(x0), _time_margins(problem, drivers)
    for block in _independent_blocks(problem):
        for i, (entry, new) in zip(block, _solve_together_or_in_turn(problem, block, x0, drivers)):
            path[i] = entry
            margins += new
    for entry, (low, high) in zip(path, problem.bounds):
        margins += [entry - low] * (not low.is_infinite) + [high - entry] * (not high.is_infinite)
    form = _with_conditions(problem, path, margins, x0, drivers)
    _check_by_ito(problem, form, x0)
    return form


def _region_of_start(problem: Problem, x0: Sequence[Term], t0: Term, preferred: Mapping[str, Term]) -> Region:
    """Find values for the symbols at which the equation is real, and if possible not degenerate."""
    start = dict(zip(problem.state, x0)) | {problem.time: t0}
    coefficients = [entry for entry in (*problem.drift, *problem.noise) if entry != 0]
    room = [gap for x, (low, high) in zip(x0, problem.bounds) for gap in (x - low, high - x) if gap.is_finite]
    for strict in (True, False):
        for region in regions(preferred):
            there = region.at(start)
            values = [there.value(entry) for entry in coefficients]
            if sp.nan in values or any(region.is_positive(-gap) for gap in room):
                continue
            noises = [entry for entry in problem.noise if substituted(entry, start) != 0]
            if not (strict and any(there.value(entry).is_zero for entry in noises)):
                return region
    raise NotImplementedError(f"the coefficients are not real and finite at the start, {list(x0)} at time {t0}")


def _graph(problem: Problem, positions: list[int]) -> tuple[list[int], list[tuple[int, int]]]:
    """Return the states, with a link from each to those that its equation reads."""
    rows = {i: sp.Tuple(problem.drift[i], *problem.noise[i, :]).free_symbols for i in positions}
    return positions, [(i, j) for i in positions for j in positions if problem.state[j] in rows[i]]


def _independent_blocks(problem: Problem) -> list[list[int]]:
    return [sorted(block) for block in connected_components(_graph(problem, list(range(len(problem.state)))))]


def _solve_together_or_in_turn(
    problem: Problem, block: list[int], x0: Sequence[Term], drivers: Drivers
) -> list[Inverse]:
    """In a triangular system, the states that are solved already are coefficients of the next equations."""
    named, layers = dict(drivers.integrals), strongly_connected_components(_graph(problem, block))
    try:
        return _solve_block(problem, block, x0, drivers, {})
    except NotImplementedError:
        if len(layers) == 1:
            raise
    drivers.integrals, solved = named, dict[int, Inverse]()
    for layer in map(sorted, layers):
        known = {problem.state[i]: found.value for i, found in solved.items()}
        solved |= zip(layer, _solve_block(problem, layer, x0, drivers, known))
    return [solved[i] for i in block]


def _solve_block(
    problem: Problem, block: list[int], x0: Sequence[Term], drivers: Drivers, known: Mapping[Term, Term]
) -> list[Inverse]:
    state, start = [problem.state[i] for i in block], [x0[i] for i in block]
    columns = [[problem.drift[i] for i in block]]
    columns += [[problem.noise[i, k] for i in block] for k in range(problem.noise.cols)]
    is_driven = any(entry.has(*known) for column in columns for entry in column)
    if is_driven:
        columns = [[opened(substituted(entry, known)) for entry in column] for column in columns]
    maps = [affine for column in columns if (affine := as_affine(column, state)) is not None]
    if len(maps) == len(columns):
        return [Inverse(entry, []) for entry in solve_linear(maps[0], maps[1:], start, drivers)]
    if all(is_zero(substituted(entry, dict(zip(state, start)))) for column in columns for entry in column):
        return [Inverse(value, []) for value in start]
    if len(block) > 1 or is_driven:
        raise NotImplementedError(f"the equations of {[*known, *state]} are coupled and not linear")
    drift, *noises = (column[0] for column in columns)
    return [solve_by_reduction(Scalar(state[0], drift, noises, start[0]), drivers)]


def _time_margins(problem: Problem, drivers: Drivers) -> list[Term]:
    """Return what keeps the time short of the first pole of a coefficient."""
    t, coefficients = problem.time, [*problem.drift, *problem.noise]
    poles = denominators(entry.replace(sp.tan, lambda u: sp.sin(u) / sp.cos(u)) for entry in coefficients)
    start = drivers.region.at({t: drivers.t0})
    return [start.sign(pole) * pole for pole in poles if pole.has(t) and not pole.has(*problem.state)]


def _with_conditions(
    problem: Problem, path: list[Term], margins: list[Term], x0: Sequence[Term], drivers: Drivers
) -> ClosedForm:
    start = dict(zip(problem.state, x0)) | {problem.time: drivers.t0}
    taken = [substituted(term, start) for term in drivers.region.positive]
    signs = _essential(sorted([*taken, *_static_arguments(path, drivers)], key=sp.count_ops))
    known = {term: sp.Dummy(positive=True) for term in signs if term.is_Symbol}
    margins = _essential(margins, known | _positive_integrals(drivers))
    moving = [margin for margin in margins if margin.has(*drivers.moving)]
    positive = _essential([*signs, *(m for m in margins if m not in moving and m != 0)])
    integrands = [integral.integrand for integral in drivers.needed_by([*path, *moving]).values()]
    divisors = [term for term in denominators([*path, *integrands]) if not term.has(*drivers.moving)]
    divisors = list(dict.fromkeys(-term if term.could_extract_minus_sign() else term for term in divisors))
    nonzero = [term for term in divisors if term not in positive and -term not in positive]
    return ClosedForm(path, drivers, moving, positive, nonzero)


def _static_arguments(path: Sequence[Term], drivers: Drivers) -> list[Term]:
    """Return the constants whose logarithm the solution takes, and those to which it raises zero."""
    calls = sorted(sp.Tuple(*path).atoms(sp.log, sp.Pow), key=sp.default_sort_key)
    static = [call for call in calls if not call.has(*drivers.moving)]
    return [call.args[-1] for call in static if not call.is_Pow or call.base == 0]


def _positive_integrals(drivers: Drivers) -> dict[Term, Term]:
    rising = [name for name, j in drivers.integrals.items() if j.noise is None and j.integrand.is_positive]
    return {name: sp.Dummy(nonnegative=True) for name in rising}


def _essential(terms: Iterable[Term], signed: Mapping[Term, Term] = {}) -> list[Term]:
    """Drop the terms, and the factors of terms, that are positive always or by the terms before them."""
    known, kept = dict(signed), []
    for term in map(_without_common_exponential, terms):
        factors = [_base_of_sign(f) for f in sp.Mul.make_args(sp.factor_terms(term))]
        factors = [f for f in factors if not (f.xreplace(known).is_positive or f.xreplace(signed).is_positive)]
        core = sp.Mul(*(sp.sign(f.evalf()) if f.is_number else f for f in factors))
        if core != 1 and not term.xreplace(signed).is_positive:
            kept.append(term if term.is_Add and len(factors) == 1 and not term.has(sp.exp) else core)
            known[core] = sp.Dummy(positive=True)
    return list(dict.fromkeys(kept))


def _base_of_sign(factor: Term) -> Term:
    """Return the base of a root or a reciprocal, which is positive just where that is."""
    is_same = factor.is_Pow and (factor.exp == -1 or not factor.exp.is_integer)
    return factor.base if is_same else factor


def _without_common_exponential(term: Term) -> Term:
    first = sp.Mul.make_args(sp.Add.make_args(term)[0])
    common = sp.Mul(*(factor for factor in first if isinstance(factor, sp.exp)))
    quotients = [
        sp.powsimp(summand / common).replace(sp.exp, _expanded_exponential) for summand in sp.Add.make_args(term)
    ]
    return term if any(quotient.has(sp.exp) for quotient in quotients) else sp.Add(*quotients)


def _expanded_exponential(exponent: Term) -> Term:
    return sp.exp(sp.expand(exponent))


def _check_by_ito(problem: Problem, form: ClosedForm, x0: Sequence[Term]) -> None:
    """Compare both sides of the equation in high precision, at the start and at points of the valid region."""
    drivers, on_path = form.drivers, dict(zip(problem.state, form.path))
    sides = [(drivers.drift(entry), substituted(f, on_path)) for entry, f in zip(form.path, problem.drift)]
    for i, entry in enumerate(form.path):
        sides += [(drivers.loading(entry, k), substituted(g, on_path)) for k, g in enumerate(problem.noise[i, :])]
    region = _generic_region(form)
    numbers = sp.Tuple(*problem.drift, *problem.noise).atoms(sp.Rational)
    digits = _DIGITS_OF_FLOATS if any(abs(n.p * n.q) > SHORT_FRACTION for n in numbers) else SURE_DIGITS
    starts_right = all(region.agree(drivers.at_start(entry), value) for entry, value in zip(form.path, x0))
    points = list(_valid_points(form, region))
    if not (starts_right and points and all(point.agree(*pair, digits) for point in points for pair in sides)):
        raise NotImplementedError(f"the candidate {form.path} did not pass the check by Ito's formula")


def _generic_region(form: ClosedForm) -> Region:
    """Move the symbols a little off their sample values, which may be singular or hide a wrong term."""
    region, draw = form.drivers.region, random.Random(0)
    held = sp.Tuple(*form.path, *form.positive, *(j.integrand for j in form.drivers.integrals.values()))
    free = sorted(held.free_symbols - set(form.drivers.moving), key=str)
    for trial in range(_MOST_TRIALS):
        size = 10.0 ** -(2 + trial // 6)
        moved = region.at({p: p + (abs(p) + size) * sp.Rational(draw.uniform(-size, size)) for p in free})
        if all(map(moved.is_positive, form.positive)) and sp.nan not in map(moved.value, held):
            return moved
    return region


def _valid_points(form: ClosedForm, region: Region) -> Iterable[Region]:
    drivers, draw, found = form.drivers, random.Random(0), 0
    for trial in range(_MOST_TRIALS):
        reach = 2 * 0.6**trial
        values = {symbol: sp.Rational(draw.uniform(-reach, reach)) for symbol in drivers.moving}
        point = region.at(values | {drivers.time: drivers.t0 + abs(values[drivers.time])})
        if all(map(point.is_positive, form.margins)) and sp.nan not in map(point.value, form.path):
            yield point
            found += 1
        if found == _CHECKS:
            return
