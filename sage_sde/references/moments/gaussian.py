"""The mean of any function under the normal law of a linear system."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import sympy as sp

from ...symbolic.tree import Expr
from ..algebra.conversion import Term, to_sage
from ..algebra.problem import Problem
from ..algebra.rearranging import factored, terms_in
from ..algebra.signs import NONNEGATIVE, Signs
from ..algebra.switches import Stretch, is_rough, levels
from ..algebra.waves import Wave, real_form, waves
from ..precision.conditional import Override
from ..precision.numerical import normal_mean
from .affine import Affine, NotAffine
from .formulas import Margin, by_derivatives, in_stretches, numerical_part, until_explosion
from .growth import degree
from .linear_systems import Kick, evolve
from .payoffs import along_one_direction

_ALWAYS_SMALL = (sp.sin, sp.cos, sp.tanh, sp.atan, sp.erf, sp.erfc, sp.sign, sp.Heaviside, sp.frac)
_NO_LARGER = (sp.Add, sp.Mul, sp.Abs, sp.Max, sp.Min, sp.floor, sp.ceiling, sp.asinh)


def is_gaussian(form: Affine) -> bool:
    """Tell whether the noise is additive, and nothing else is random."""
    return not (form.jumps or form.covariance.has(*form.variables) or any(event.marks for _, event in form.events))


def gaussian_mean(problem: Problem, form: Affine, target: Term, overrides: list[Override]) -> list[Stretch]:
    """
    Return the mean of ``target`` over each stretch of time: as a term, or in Sage if it needs quadrature.

    The formula for a threshold is 0/0 where the variance vanishes. The value there goes to ``overrides``.
    """
    variables, found, points = [y for y in form.variables if target.has(y)], [], []
    for stretch in _normal_laws(problem, form, variables):
        mean = sp.Matrix(stretch.value[: len(variables)])
        covariance = sp.Matrix(len(variables), len(variables), stretch.value[len(variables) :])
        value = target.xreplace(dict(zip(variables, mean))) if covariance.is_zero_matrix else None
        if value is None:
            with suppress(NotImplementedError):
                value = _closed_form(target, variables, mean, covariance, problem.signs)
        if value is None:
            value = _by_quadrature(target, variables, mean, covariance, problem.signs)
        found.append(stretch._replace(value=value))
        points.append(stretch._replace(value=(covariance.trace(), dict(zip(variables, mean)))))
    if is_rough(target, variables):
        with suppress(NotImplementedError, TypeError, ValueError):
            spread = in_stretches([point._replace(value=to_sage(point.value[0])) for point in points], problem.time)
            values = [point._replace(value=to_sage(target.xreplace(point.value[1]))) for point in points]
            overrides.append((spread == 0, in_stretches(values, problem.time), ""))
    return found


def _normal_laws(problem: Problem, form: Affine, wanted: Sequence[Term]) -> list[Stretch]:
    """Return the means of the variables ``wanted``, and then their covariances, row by row."""
    y, n = form.variables, len(form.variables)
    names = {pair: sp.Dummy(real=True) for pair in combinations_with_replacement(range(n), 2)}
    spread, unknowns = sp.Matrix(n, n, lambda i, j: names[min(i, j), max(i, j)]), [*y, *names.values()]

    def equations(means: Sequence[Term], covariance: Any) -> dict[Term, dict[Term, Term]]:
        sides = [*means, *(covariance[pair] for pair in names)]
        return {unknown: terms_in(side, unknowns) for unknown, side in zip(unknowns, sides)}

    slope, kicks = sp.Matrix(form.drift).jacobian(y), []
    system = equations(form.drift, slope * spread + spread * slope.T + form.covariance) | {sp.S.One: {}}
    for times, event in form.events:
        after = sp.Matrix([event.update.get(variable, variable) for variable in y])
        images = equations(after, after.jacobian(y) * spread * after.jacobian(y).T) | {sp.S.One: {sp.S.One: sp.S.One}}
        kicks += [Kick(time, images) for time in times]
    initial = dict.fromkeys(unknowns, sp.S.Zero) | dict(zip(y, form.start)) | {sp.S.One: sp.S.One}
    asked = [*wanted, *(spread[y.index(a), y.index(b)] for a in wanted for b in wanted)]
    return evolve(problem, system, initial, [{unknown: sp.S.One} for unknown in asked], kicks)


def _closed_form(target: Term, variables: list[Term], mean: Any, covariance: Any, signs: Signs) -> Term:
    """Take polynomials times exponentials of quadratics, between switches that lie across one direction."""
    direction, parts = along_one_direction(target, variables, signs)
    # Plain symbols keep the derivatives and the real parts short.
    m = sp.Matrix([sp.Dummy(real=True) if entry != 0 else 0 for entry in mean])
    names = {entry: sp.Dummy(real=True) for entry in covariance if entry != 0}
    names |= {entry: sp.Dummy(positive=True) for entry in covariance.diagonal() if entry != 0}
    C, along = covariance.applyfunc(lambda e: names.get(e, e)), sp.Matrix([direction.diff(y) for y in variables])
    total, margins = sp.S.Zero, list[Margin]()
    for part in parts:
        for wave in waves(part.value, variables):
            total += wave.weight * _mean_of_wave(wave, variables, m, C, along, part, margins)
    total = total if target.has(sp.I) else real_form(total)
    back = {name: entry for entry, name in names.items()} | {a: b for a, b in zip(m, mean) if a != 0}
    if (total := total.xreplace(back)).has(sp.nan, sp.zoo):
        raise NotAffine
    margins = [own._replace(level=own.level.xreplace(back)) for own in margins if not own.level.is_positive]
    return until_explosion(total, margins, target, signs)


def _mean_of_wave(
    wave: Wave, variables: list[Term], m: Any, C: Any, along: Any, part: Stretch, margins: list[Margin]
) -> Term:
    """The exponential turns the law into another normal one, under which ``part`` has a known probability."""
    exponent, is_cut = wave.exponent, not (part.start.is_infinite and part.end.is_infinite)
    if not (exponent.is_polynomial(*variables) and wave.factor.is_polynomial(*variables)):
        raise NotAffine
    bend = sp.hessian(exponent, variables)
    if bend.has(sp.I, *variables) or (is_cut and (exponent.has(sp.I) or not bend.is_zero_matrix)):
        raise NotAffine
    widening = sp.eye(len(variables)) - C * bend
    # Its eigenvalues are real, and so are all positive if the coefficients alternate.
    if not bend.is_zero_matrix:
        margins += [Margin((-1) ** k * c, wave) for k, c in enumerate(widening.charpoly().all_coeffs())]
    new_C, at_mean = widening.adjugate() * C / widening.det(), dict(zip(variables, m))

    def generating(shifts: Sequence[Term]) -> Term:
        tilted = exponent + sp.Add(*(s * y for s, y in zip(shifts, variables)))
        slope = sp.Matrix([tilted.diff(y) for y in variables]).xreplace(at_mean)
        mass = sp.exp(sp.expand(tilted.xreplace(at_mean) + slope.dot(new_C * slope) / 2)) / sp.sqrt(widening.det())
        return mass * _probability(part, along.dot(m + new_C * slope), along.dot(new_C * along))

    return by_derivatives(wave.factor, variables, generating)


def _probability(part: Stretch, mean: Term, variance: Term) -> Term:
    def beyond(level: Term, side: int) -> Term:
        return sp.erfc(side * (level - mean) / sp.sqrt(2 * variance)) / 2

    if part.start.is_infinite:
        return sp.S.One if part.end.is_infinite else beyond(part.end, -1)
    return beyond(part.start, 1) - (0 if part.end.is_infinite else beyond(part.end, 1))


def _by_quadrature(target: Term, variables: list[Term], mean: Any, covariance: Any, signs: Signs) -> Expr:
    if target.has(sp.I) or not _is_moderate(target, variables, signs, target.has(sp.Piecewise)):
        raise NotImplementedError(
            "the law is normal, but the function was not proved to have a mean: that needs one that is real, has no "
            "pole, and grows no faster than an exponential"
        )
    rows, pivots = sp.Matrix(list(_directions(target, variables))).rref(simplify=factored)
    if len(pivots) > 2:
        raise NotImplementedError(
            f"the law is normal, but this mean needs a quadrature in {len(pivots)} dimensions; use expectation()"
        )
    rows, kept = rows[: len(pivots), :], [variables[k] for k in pivots]
    function = target.xreplace({y: sp.S.Zero for y in variables if y not in kept})
    landmarks = [sp.S.Zero, *_landmarks(function, kept[0], signs)] if len(kept) == 1 else []
    return numerical_part(normal_mean, kept, [function], rows * mean, rows * covariance * rows.T, landmarks)


def _directions(term: Term, variables: Sequence[Term]) -> Iterator[list[Term]]:
    """Yield the gradients of the largest linear parts of ``term``, through which alone it reads the variables."""

    def is_linear(part: Term) -> bool:
        return isinstance(part, sp.Expr) and part.is_polynomial(*variables) and sp.total_degree(part, *variables) <= 1

    args = [term] if is_linear(term) else [arg for arg in term.args if arg.has(*variables)]
    linear = list(filter(is_linear, args))
    for part in [sp.Add(*linear)] if term.is_Add else linear:
        yield [part.diff(y) for y in variables]
    for arg in args:
        if arg not in linear:
            yield from _directions(arg, variables)


def _landmarks(function: Term, y: Term, signs: Signs) -> list[Term]:
    """Return the zeros of the polynomial parts of a function, and the points at which its switches turn."""
    lines = [node for node in function.atoms(sp.Add) if node.is_polynomial(y) and sp.degree(node, y) == 1]
    found = {-line.xreplace({y: 0}) / line.diff(y) for line in lines}
    for curve in (node for node in function.atoms(sp.Add) if node not in lines and _is_plain_polynomial(node, y)):
        found |= {sp.Float(root.real) for root in np.roots([float(c) for c in sp.Poly(curve, y).all_coeffs()])}
    for _, level in levels(function, [y]):
        with suppress(NotImplementedError):
            found |= {part.end for part in along_one_direction(sp.Heaviside(level), [y], signs)[1][:-1]}
    return sorted(found, key=sp.default_sort_key)


def _is_plain_polynomial(term: Term, y: Term) -> bool:
    return term.free_symbols == {y} and bool(term.is_polynomial(y))


def _is_moderate(term: Term, variables: Sequence[Term], signs: Signs, is_guarded: bool) -> bool:
    """Tell whether ``term`` is real and at most an exponential. Conditions may guard the arguments of roots."""

    def check(*parts: Term) -> bool:
        return all(_is_moderate(part, variables, signs, is_guarded) for part in parts)

    def is_linear(part: Term) -> bool:
        growth = signs.settle(lambda own: degree(part, dict.fromkeys(variables, sp.S.One), own))
        return bool((growth - 1).is_extended_nonpositive)

    def is_clear_of_zero(part: Term) -> bool:
        pairs = [summand.as_independent(*variables, as_Add=False) for summand in sp.Add.make_args(part)]
        is_floor = (u == 1 or (isinstance(u, (sp.exp, sp.cosh)) and is_linear(u.args[0])) for _, u in pairs)
        return any(is_floor) and all(u.is_nonnegative and signs.is_positive(c) for c, u in pairs)

    def is_bump(part: Term) -> bool:
        """Spot 1/cosh(p) and 1/(1 + exp(p)), for a polynomial whose zeros the quadrature is told of."""
        constant, rest = part.base.as_independent(*variables, as_Add=True)
        c, u = rest.as_independent(*variables, as_Add=False)
        has_floor = (isinstance(u, sp.cosh) and constant.is_nonnegative) or (u.func is sp.exp and constant.is_positive)
        return bool(has_floor and c.is_positive and any(_is_plain_polynomial(u.args[0], y) for y in variables))

    if term.is_Pow and term.exp.is_negative and len(variables) == 1 and is_bump(term):
        return True
    if term.is_Symbol or not term.has(*variables) or isinstance(term, _ALWAYS_SMALL):
        return True
    if isinstance(term, sp.Piecewise):
        return not term.has(sp.nan) and check(*(value for value, _ in term.args))
    if isinstance(term, (sp.exp, sp.cosh, sp.sinh)):
        rising = [part for part in sp.Add.make_args(term.args[0]) if term.func is not sp.exp or not part.is_nonpositive]
        return is_linear(sp.Add(*rising))
    if isinstance(term, sp.log):
        base, power = term.args[0].as_base_exp()
        line = base.args[0] if isinstance(base, sp.Abs) else base if power.is_even else None
        if (
            line is not None
            and len(variables) == 1
            and not power.has(*variables)
            and not line.diff(*variables).has(*variables)
        ):
            return True  # the pole of a logarithm is integrable
        return is_clear_of_zero(term.args[0]) and check(term.args[0])
    if term.is_Pow and term.exp.has(*variables):
        return not term.base.has(*variables) and signs.is_positive(term.base) and is_linear(term.exp)
    if term.is_Pow:
        is_real = term.exp.is_integer or term.base.is_nonnegative or is_guarded
        is_rising = is_real and signs.settle(lambda own: own.is_in(term.exp, NONNEGATIVE))
        return check(term.base) and (is_rising or is_clear_of_zero(term.base))
    return isinstance(term, _NO_LARGER) and check(*term.args)
