"""The chances of exit and the mean exit time: as numbers, or as formulas with their conditions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import sympy as sp
from sage.functions.other import cases
from sage.rings.infinity import Infinity
from sage.rings.real_mpfr import RR
from sage.symbolic.ring import SR

from ...alerts import warn
from ...symbolic.tree import Expr, same
from ..algebra.conversion import Term, to_sage
from ..algebra.problem import Problem
from ..algebra.rearranging import collected, factored
from ..algebra.region import Region, regions
from ..algebra.signs import NEGATIVE, NONNEGATIVE, NONZERO, NULL, POSITIVE, Facts, Sample, relations
from ..boundaries.classes import strength_under_root
from ..precision.careful import careful
from ..precision.conditional import Override, provided, undefined_if
from .formulas import Formulas, NoFormula
from .line import Line, Outcome
from .pieces import coefficients_of, pieces_of
from .quadrature import Quadrature
from .rays import WIDE

#: The relative error of a logarithm that the quadrature finds, and the largest power of 2 that MPFR holds.
_ROUNDING, _LARGEST = 1e-14, 2**61
_MOST_CASES = 4


def as_numbers(problem: Problem, starts: Sequence[Term], is_timed: bool) -> list[list[Any]]:
    """Return the mean time, or the two chances, from each start."""
    line = Line(pieces_of(problem, Region()), Quadrature(starts[0]), is_timed)
    outcomes = [next(_outcomes(line, start))[1] for start in starts]
    return [[_real(each.time)] if is_timed else [_real(each.low), _real(each.high)] for each in outcomes]


def _real(number: Any) -> Any:
    """MPFR's exponents go far beyond those of doubles."""
    if number is None:
        return RR(Infinity)
    mantissa, exponent = WIDE.frexp(number)
    if abs(exponent) > _LARGEST:
        raise NotImplementedError(
            f"the answer is about exp({float(WIDE.log(number)):.10g}), which no floating-point number can hold"
        )
    if exponent * _ROUNDING > 1e-3:
        warn(f"of a mean time as long as exp({float(WIDE.log(number)):.10g}), only the logarithm is accurate")
    return RR(float(mantissa)) * RR(2) ** int(exponent)


def _outcomes(line: Line, start: Term) -> Iterator[tuple[Term, Outcome]]:
    """Yield the outcome in each piece that may hold the start, with the high end of that piece."""
    signs = line.pieces[0].problem.signs

    def possible(level: Term) -> frozenset[int]:
        return (NEGATIVE if level > 0 else POSITIVE) if level.is_infinite else signs.possible(start - level)

    for k, level in enumerate([line.pieces[0].ends[0], *(piece.ends[1] for piece in line.pieces)]):
        if possible(level) == NULL:
            if k in (0, len(line.pieces)) and start.is_number and (warning := line.warning_on_wall(int(k > 0))):
                warn(warning, UserWarning)
            yield level, line.from_cut(k)
            return
    found = [k for k, piece in enumerate(line.pieces) if 1 in possible(piece.ends[0]) and -1 in possible(piece.ends[1])]
    for k in [k for k in found if line.pieces[k].is_real] or found:
        yield line.pieces[k].ends[1], line.from_inside(k, start)


def as_formulas(new_problem: Callable[[], Problem], x0: Expr, is_timed: bool) -> list[Expr]:
    """
    Return the mean time, or the two chances. They hold for the case of the parameters that their conditions name.

    That is the case of the defaults, or of positive values; but a case with a finite mean time is preferred.
    """
    tried: list[tuple[Facts, list[Expr]]] = []
    for region in regions(new_problem().defaults):
        problem, guide = new_problem(), Sample(region)
        start = _prepared_start(problem, x0)
        if not _holds(problem.signs.facts, guide, start) or any(_holds(facts, guide, start) for facts, _ in tried):
            continue
        problem.signs.guide = guide
        try:
            facts, found = _formulas(problem, region, start, is_timed, _room(new_problem(), start))
        except NotImplementedError:
            if not tried:
                raise
            break
        tried.append((facts, found))
        if not found[0].is_infinity():
            return tried[-1][1]
        if problem.defaults or len(tried) == _MOST_CASES:
            break
    if not tried:
        raise NotImplementedError("no values were found that meet the assumptions; give the parameters defaults")
    return tried[0][1]


def _holds(facts: Facts, guide: Sample, start: Term) -> bool:
    is_free = start.is_Symbol  # no decision rests on its sample
    return all(guide(term) <= choice for term, choice in facts.items() if not (is_free and term.has(start)))


def _prepared_start(problem: Problem, x0: Expr) -> Term:
    """Return the start, and take it as given that it lies inside the domain and that there is noise."""
    x, signs = problem.state[0], problem.signs
    start = problem.convert(x0).xreplace({x: sp.Dummy(x.name, real=True)})
    for level, inward in zip(problem.bounds[0], (1, -1)):
        if level.is_finite:
            if signs.possible(inward * (start - level)) == NEGATIVE:
                raise ValueError(f"x0 puts {x} at {start}, outside its domain {list(problem.bounds[0])}")
            signs.learn(inward * (start - level), POSITIVE)
    signs.learn(factored(coefficients_of(problem)[1]).as_independent(x, as_Add=False)[0], NONZERO)
    if (strength := strength_under_root(problem)) is not None:
        if not signs.possible(strength) & POSITIVE:
            raise ValueError(f"the noise is not real, as {strength} is not positive; change what is assumed")
        signs.require(strength, POSITIVE)
    return start


def _room(problem: Problem, start: Term) -> list[Expr]:
    """Return the conditions on the walls under which a start that is a number lies between them."""
    for level, inward in zip(problem.bounds[0], (1, -1)):
        if level.is_finite and start.is_number:
            problem.signs.require(inward * (start - level), NONNEGATIVE)
    return relations(problem.signs.conditions)


def _formulas(
    problem: Problem, region: Region, start: Term, is_timed: bool, room: list[Expr]
) -> tuple[Facts, list[Expr]]:
    """Return the case of the parameters, and the formulas for it."""
    try:
        line = Line(pieces_of(problem, region), Formulas(), is_timed)
        outcomes = list(_outcomes(line, start))
    except NoFormula as error:
        held = sp.Tuple(start, *coefficients_of(problem), *problem.bounds[0]).free_symbols - {problem.state[0]}
        raise NotImplementedError(
            f"no formula was found, for want of the integral of {error.args[0]}; to get a number, give numbers for "
            f"{', '.join(sorted(symbol.name for symbol in held))}, in x0 and params="
        ) from None

    def shown(term: Term | None) -> Expr:
        return SR(Infinity) if term is None else to_sage(_named(_tidied(sp.S(term), start)))

    def joined(field: str) -> Expr:
        *lower, last = (shown(getattr(outcome, field)) for _, outcome in outcomes)
        tests = (to_sage(_named(start)) < to_sage(level) for level, _ in outcomes)
        return cases([*zip(tests, lower), (True, last)]) if any(not same(each, last) for each in lower) else last

    def overrides(field: str) -> Iterator[Override]:
        for side, level in enumerate(problem.bounds[0]):
            if level.is_finite and (start - level).free_symbols:
                here, wall = to_sage(_named(start)), to_sage(level)
                yield undefined_if(here > wall if side else here < wall, f"for a start beyond the wall at {level}")
                if (outcome := _on_wall(line, side, start, getattr(outcomes[-side][1], field))) is not None:
                    yield here == wall, shown(getattr(outcome, field)), line.warning_on_wall(side)

    facts = dict(problem.signs.conditions)
    conditions, fields = [*relations(facts), *room], ["time"] if is_timed else ["low", "high"]
    return facts, [provided(careful(joined(field)), conditions, list(overrides(field))) for field in fields]


def _on_wall(line: Line, side: int, start: Term, formula: Term | None) -> Outcome | None:
    """Return the outcome from a wall that absorbs, or at which the formula is indeterminate, as x log(x) is."""
    problem, cut = line.pieces[0].problem, side * len(line.pieces)
    if problem.model.boundary[0][side] == "absorb":
        return line.from_cut(cut)
    if formula is not None and sp.S(formula).xreplace({start: problem.bounds[0][side]}).has(sp.nan, sp.zoo):
        with suppress(NoFormula, NotImplementedError, ValueError):
            known, outcome = dict(problem.signs.conditions), line.from_cut(cut)
            return outcome if problem.signs.conditions == known else None
    return None


def _named(term: Term) -> Term:
    return term.xreplace({dummy: sp.Symbol(dummy.name) for dummy in term.atoms(sp.Dummy)})


def _tidied(term: Term, start: Term) -> Term:
    fraction = factored(sp.expand_power_exp(term))
    forms = [_shortened(fraction), term]
    if start.is_Symbol:
        parts = sp.Add.make_args(collected(fraction, [start]))
        forms.insert(0, sp.Add(*(_shortened(factored(part)) for part in parts)))
    return min(forms, key=sp.count_ops)


def _shortened(fraction: Term) -> Term:
    """Multiply out the sums of exponentials, which factor into more than they were."""
    sides = []
    for side in sp.fraction(fraction):
        waves = sp.Mul(*(factor for factor in sp.Mul.make_args(side) if factor.is_Add and factor.has(sp.exp)))
        forms = sp.powsimp(side), sp.powsimp(side / waves) * sp.powsimp(sp.expand_mul(waves))
        sides.append(min(forms, key=sp.count_ops))
    return sides[0] / sides[1]
