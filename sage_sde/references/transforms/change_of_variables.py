"""Rewrite an equation in new variables, and build the equation that a function of the noise solves."""

from __future__ import annotations

import random
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import sympy as sp
from sage.symbolic.ring import SR

from ...alerts import warn
from ...arguments import real
from ...symbolic.calculus import ito as calculus
from ...symbolic.equations.construction import build_model, read_state
from ...symbolic.equations.diffusion import Diffusion, multiply
from ...symbolic.equations.model import Model
from ...symbolic.equations.parameters import read_params
from ...symbolic.expressions.reading import as_expression, as_expressions, as_variable, without_zeros
from ...symbolic.tree import Expr, symbols
from ..algebra.conversion import Term, exact, to_sage
from ..algebra.inversion import invert
from ..algebra.problem import Problem
from ..algebra.rearranging import ROUGH, collected, factored, is_zero, shortest, simpler_forms, without
from ..algebra.region import Region, point_between, regions
from ..algebra.signs import Facts, Sample, Signs, Usual, in_words
from .moved_firings import MovedFirings, require_same_landings
from .moved_walls import moved_walls

_SAMPLES, _BRANCHES = 40, 6


def transform(model: Model, new_variables: Any) -> Model:
    """Return the equation of the new variables, driven by the same noise and in the same calculus."""
    smooth = replace(model, jumps=(), events=())
    definitions, problem = _read_definitions(model, new_variables), Problem(smooth)
    maps, firings = _stand_ins(problem, definitions), MovedFirings(model, definitions)
    drift, diffusion = _differentials(model, list(definitions.values()))
    drift += firings.exprs  # they are rewritten as the drift is
    points = _samples(problem, [*maps.values(), *_coefficients(problem, drift, diffusion)])
    jacobian = sp.Matrix(list(maps.values())).jacobian(problem.state).det()
    if is_zero(jacobian):
        raise ValueError(f"the new variables {definitions} are not independent functions of the state")
    points += _beyond_folds(problem, jacobian, points[0], maps.values())
    signs = problem.signs.guided_by(Sample(points[0]))
    found = _in_new_variables(problem, maps, drift, diffusion, points, signs)
    if found is None:
        raise NotImplementedError(
            f"no inverse of {definitions} was found that holds on the whole domain; "
            "if the map is not one to one, give the equation a domain= on which it is"
        )
    state, walls = tuple(map(to_sage, maps)), moved_walls(problem, maps, points, signs)
    if model.firings:
        require_same_landings(model, not jacobian.has(*problem.state), walls["boundary"])
    terms, options = found[0][: len(state)], walls | firings.options(found[0][len(state) :])
    built = build_model(state, terms, found[1], time=model.time, calculus=model.calculus, **options)
    _warn_of_conditions(_beyond_convention(problem, signs.conditions))
    return replace(built, defaults={name: v for name, v in model.defaults.items() if name in built.parameters})


def from_solution(state: Any, expr: Any, wiener: Any, params: Any, **options: Any) -> Model:
    """Return the equation that ``expr`` solves, on the branch through t = 0 and W = 0."""
    variables, exprs = read_state(state), as_expressions(expr, "expr")
    if len(exprs) != len(variables):
        raise ValueError(f"expr has {len(exprs)} entries, but state has {len(variables)}; give one for each")
    if clash := symbols(*exprs).keys() & set(map(str, variables)):
        raise ValueError(f"expr holds the state {min(clash)}; write it in the time and the noise alone")
    brownian = _brownian_motion(_read_wiener(wiener, exprs), options["time"], options["calculus"])
    problem, given = Problem(brownian), read_params(params, brownian.parameters_of(*exprs))
    maps = _stand_ins(problem, dict(zip(map(str, variables), exprs)))
    drift, diffusion = _differentials(brownian, exprs)
    preferred = {name: exact(real(value, f"the parameter {name}")) for name, value in given.items()}
    points = _near_origin(problem, [*maps.values(), *_coefficients(problem, drift, diffusion)], preferred)
    signs = problem.signs.guided_by(Sample(points[0]))
    found = _in_new_variables(problem, maps, drift, diffusion, points, signs)
    if found is None:
        raise NotImplementedError(
            f"{list(brownian.state)} could not be eliminated from the differential of {exprs}: that takes an "
            "expression that can be solved for the noise near t = 0, W = 0"
        )
    built = build_model(variables, *found, **options)
    _warn_of_conditions(signs.conditions)
    # A constant of integration drops out of the equation, and its default with it.
    return replace(built, defaults={n: as_expression(v, n) for n, v in given.items() if n in built.parameters})


def _beyond_convention(problem: Problem, conditions: Facts) -> Facts:
    """Leave out that a parameter has the sign of its default, and that the strength of a noise is positive."""
    factors = {factor.as_base_exp()[0] for entry in problem.noise.values() for factor in sp.Mul.make_args(entry)}
    strengths = {p for factor in factors for p in sp.Mul.make_args(factor) if p.is_Symbol} - {problem.time}
    usual = Usual(problem.defaults)

    def is_understood(term: Term) -> bool:
        is_settled = all(p.is_Symbol and (p in strengths or p.name in problem.defaults) for p in sp.Mul.make_args(term))
        return is_settled and usual(term) <= conditions[term]

    return {term: choice for term, choice in conditions.items() if not is_understood(term)}


def _warn_of_conditions(conditions: Facts) -> None:
    if conditions:
        warn(
            f"the new equation holds only if {in_words(conditions)}; assume() can settle a parameter's sign",
            UserWarning,
        )


def _brownian_motion(noises: tuple[Expr, ...], time: Any, calculus_name: str) -> Model:
    m = len(noises)
    identity = Diffusion((m, m), {(k, k): SR(1) for k in range(m)})
    return build_model(noises, [0] * m, identity, time=time, calculus=calculus_name)


def _read_wiener(wiener: Any, exprs: Sequence[Expr]) -> tuple[Expr, ...]:
    if wiener is not None:
        return tuple(as_variable(w, "wiener") for w in as_expressions(wiener, "wiener"))
    held = {name: w for name, w in symbols(*exprs).items() if name.rstrip("0123456789") == "W"}
    if not held:
        raise ValueError("expr has no variable named W, W1, W2, ...; name the Wiener processes with wiener=")
    return tuple(held[name] for name in sorted(held, key=lambda name: int(name[1:] or 0)))


def _read_definitions(model: Model, new_variables: Any) -> dict[str, Expr]:
    """Return the expression of each new state, by name. States that are not mentioned stay."""
    if not isinstance(new_variables, Mapping) or not new_variables:
        raise TypeError(f"give the new variables as a dictionary such as {{y: log(x)}}; got {new_variables!r}")
    given = {str(as_variable(y, "each key")): as_expression(e, f"the value of {y}") for y, e in new_variables.items()}
    taken = {str(model.time), *model.parameters, *model.parameters_of(*given.values())}
    if clash := given.keys() & taken:
        raise ValueError(f"{min(clash)} is the time or a parameter; give the new variable another name")
    d, held = len(model.state), symbols(*given.values())
    if len(given) == d:
        return given
    replaced = [name for name in model.index if name in given]
    if len(replaced) != len(given):
        replaced = [name for name in model.index if name in held or name in given]
    if len(replaced) != len(given):
        raise ValueError(
            f"{len(given)} new variables cannot replace {replaced}; give one for each of the {d} states, "
            "with {x: x} for a state that stays"
        )
    fresh = iter(name for name in given if name not in model.index)
    names = [next(fresh) if name in replaced and name not in given else name for name in model.index]
    return {name: given.get(name, x) for name, x in zip(names, model.state)}


def _stand_ins(problem: Problem, definitions: Mapping[str, Expr]) -> dict[Term, Term]:
    """Key each definition by a symbol of its own, since a new variable may take the name of an old one."""
    terms = {name: problem.convert(expr) for name, expr in definitions.items()}
    return {sp.Dummy(name, **{"positive" if f.is_nonnegative else "real": True}): f for name, f in terms.items()}


def _differentials(model: Model, exprs: Sequence[Expr]) -> tuple[list[Expr], Diffusion]:
    """Return the drift and the diffusion of ``exprs``, still in the old variables."""
    old = model.diffusion
    jacobian = {(i, j): s for i, expr in enumerate(exprs) for j, s in calculus.gradient(model, expr).items()}
    shape = len(exprs), old.shape[1]
    if old.form == "covariance":  # its factor is not unique, and only this one keeps the same noise
        diffusion = Diffusion(shape, multiply(jacobian, old.entries))
    else:
        diffusion = replace(old, shape=shape, given=multiply(jacobian, old.given))
    # Stratonovich's chain rule is Ito's formula without the noise.
    ordinary = replace(model, diffusion=Diffusion(old.shape, {}), calculus="ito")
    return [calculus.generator(model if model.calculus == "ito" else ordinary, e) for e in exprs], diffusion


def _is_real(region: Region, terms: Sequence[Term]) -> bool:
    return all(region.value(term) is not sp.nan for term in terms)


def _samples(problem: Problem, terms: Sequence[Term]) -> list[Region]:
    """Return points from all over the domain at which ``terms`` are real."""
    draw, found = random.Random(0), []
    for region in regions(problem.defaults):
        for _ in range(_SAMPLES):
            shares = [sp.Rational(draw.randrange(50, 950), 1009) for _ in problem.state]
            inside = {x: point_between(ends, u) for x, ends, u in zip(problem.state, problem.bounds, shares)}
            if _is_real(point := region.at(inside), terms):
                found.append(point)
        if found:
            return found
    raise ValueError("the new variables are not real anywhere in the domain; check their signs")


def _beyond_folds(problem: Problem, jacobian: Term, first: Region, maps: Collection[Term]) -> list[Region]:
    """Return remote points at which the map has turned over, and so is on another branch."""
    sign = 1 if first.is_positive(jacobian) else -1
    # Nested exponentials cannot be evaluated very far out.
    depths = (2, 3, 4) if jacobian.has(sp.exp, sp.sinh, sp.cosh) else (2, 3, 4, 6, 9, 15)
    shares = [share for n in depths for share in (sp.Rational(1, 10**n), 1 - sp.Rational(1, 10**n))]
    remote = [first.at({x: point_between(ends, u)}) for x, ends in zip(problem.state, problem.bounds) for u in shares]
    return [point for point in remote if point.is_positive(-sign * jacobian) and _is_real(point, list(maps))]


def _near_origin(problem: Problem, terms: Sequence[Term], preferred: Mapping[str, Term]) -> list[Region]:
    draw = random.Random(0)
    for region in regions(preferred):
        sides = [{problem.time: 1} | {w: (-1) ** (n >> k) for k, w in enumerate(problem.state)} for n in range(4)]
        steps = [{v: sp.Rational(s * draw.randrange(1, 999), 10**6) for v, s in side.items()} for side in sides]
        points = list(map(region.at, steps))
        if all(_is_real(point, terms) for point in points):
            return points
    raise ValueError("expr is not real near t = 0, W = 0; shift it so that the path starts there")


def _inverses(maps: Mapping[Term, Term], old: Sequence[Term], points: Sequence[Region]) -> Iterator[Any]:
    """Yield candidates for the old variables in terms of the new."""
    tried = []
    for point in points:
        with suppress(NotImplementedError):
            if (inverse := _eliminate(maps, old, point)) not in tried:
                tried.append(inverse)
                yield inverse
                yield {x: value.replace(sp.Pow, _real_root) for x, value in inverse.items()}
    with suppress(NotImplementedError):
        yield from sp.solve([term - y for y, term in maps.items()], list(old), dict=True, check=False)


def _real_root(base: Term, exponent: Term) -> Term:
    """Extend an odd root to negative numbers."""
    is_odd = exponent.is_Rational and exponent.q > 1 and exponent.q % 2 == 1
    return sp.sign(base) ** abs(exponent.p) * sp.Abs(base) ** exponent if is_odd else base**exponent


def _eliminate(maps: Mapping[Term, Term], old: Sequence[Term], point: Region) -> dict[Term, Term]:
    """Solve one equation at a time, the simplest first."""
    pending, unknowns, solved = dict(maps), list(old), dict[Term, Term]()
    for y, term in maps.items():
        if isinstance(term, sp.atan2):  # an angle fixes both of its arguments, up to their common radius
            radius = sp.Dummy(positive=True)
            pending |= dict(zip((radius * sp.sin(y), radius * sp.cos(y)), pending.pop(y).args))
            point = point.at({radius: sp.sqrt(sum(arg**2 for arg in term.args))})
            unknowns.append(radius)
    while options := [(y, x) for y, term in pending.items() for x in unknowns if term.has(x)]:
        y, x = min(options, key=lambda o: (sum(map(pending[o[0]].has, unknowns)), pending[o[0]].count(o[1])))
        value = invert(pending.pop(y), x, y, point).value
        solved = {other: term.subs(x, value) for other, term in solved.items()} | {x: value}
        pending = {z: shortest(term.subs(x, value)) if term.has(x) else term for z, term in pending.items()}
    return solved


def _in_new_variables(
    problem: Problem,
    maps: Mapping[Term, Term],
    drift: Sequence[Expr],
    diffusion: Diffusion,
    points: Sequence[Region],
    signs: Signs,
) -> tuple[list[Expr], Diffusion] | None:
    """Rewrite the coefficients by the first inverse under which they keep their values at all ``points``."""
    old = terms = _coefficients(problem, drift, diffusion)
    points = [point.at(maps) for point in points]
    # A coefficient that is a function of the new variables as it stands needs no branch of an inverse.
    direct = [term.subs({f: y for y, f in maps.items() if not f.is_number}, simultaneous=True) for term in terms]
    terms = [
        new if not new.has(*problem.state) and all(point.agree(new, term) for point in points) else term
        for term, new in zip(terms, direct)
    ]
    for inverse in chain([{}], _inverses(maps, problem.state, points[:_BRANCHES])):
        if not inverse and any(term.has(*problem.state) for term in terms):
            continue
        rewritten = _rewritten(terms, inverse, problem.state, points)
        if rewritten is not None:
            for parameter in _choosing_the_branch(problem, maps, list(zip(old, rewritten)), points):
                signs.settle(partial(Signs.sign, term=parameter))
            results = map(to_sage, rewritten)
            new_drift = [next(results) for _ in drift]
            given = without_zeros({place: next(results) for place in diffusion.given})
            return new_drift, replace(diffusion, given=given, rates=tuple(results))
    return None


def _choosing_the_branch(
    problem: Problem, maps: Mapping[Term, Term], pairs: Sequence[tuple[Term, Term]], points: Sequence[Region]
) -> Iterator[Term]:
    """Yield the parameters of the map for whose other sign the old and the new coefficients, in ``pairs``, differ."""
    parameters = sp.Tuple(*maps.values()).free_symbols - {*problem.state, problem.time}
    for parameter in sorted(parameters, key=str):
        mirrored = [point.at({parameter: -parameter}) for point in points[:_BRANCHES]]
        inside = [point.at(maps) for point in mirrored if _is_real(point, [*maps.values(), *(old for old, _ in pairs)])]
        if not all(point.agree(*pair) for point in inside for pair in pairs):
            yield parameter


def _coefficients(problem: Problem, drift: Sequence[Expr], diffusion: Diffusion) -> list[Term]:
    return [problem.convert(expr) for expr in (*drift, *diffusion.given.values(), *diffusion.rates)]


def _rewritten(
    terms: Sequence[Term], inverse: Mapping[Term, Term], old: Sequence[Term], points: Sequence[Region]
) -> list[Term] | None:
    # A switch can differ between two branches in a range that no sample meets.
    is_rough = any(call.has(*old) for term in terms for call in term.atoms(*ROUGH))
    if is_rough and not all(point.agree(value, x) for x, value in inverse.items() for point in points):
        return None
    results = []
    for term in terms:
        form = without(term.xreplace(inverse), old)
        forms = [] if form is None else sorted([*simpler_forms(form), *_with_merged_powers(form)], key=sp.count_ops)
        right = next((f for f in forms if not f.has(sp.I) and all(p.agree(f, term) for p in points)), None)
        if right is None:
            return None
        results.append(right)
    return results


def _with_merged_powers(term: Term) -> Iterator[Term]:
    """Yield ``term`` as it is if the bases of its symbolic powers are positive, as they are where those are real."""
    bases = {p.base for p in term.atoms(sp.Pow) if p.exp.free_symbols and p.base.is_rational_function()}
    if holders := {base: sp.Dummy(positive=True) for base in bases}:
        held = term.xreplace({p: holders[p.base] ** p.exp for p in term.atoms(sp.Pow) if p.base in holders})
        merged = sp.powsimp(sp.expand_mul(sp.powdenest(held, force=True))).replace(
            sp.Pow, lambda base, n: base ** factored(n)
        )
        parts = sp.Add.make_args(merged.xreplace({holder: base for base, holder in holders.items()}))
        yield collected(sp.Add(*map(factored, parts)), term.atoms(sp.Dummy))
