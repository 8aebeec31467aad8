"""Linearize a model about a point, after checking that the point is a stable equilibrium."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sage.rings.complex_mpfr import ComplexField
from scipy.sparse.csgraph import connected_components
from sympy.polys.matrices import DomainMatrix

from ...alerts import warn
from ...symbolic.equations.domain import level_of
from ...symbolic.tree import Expr, subexpressions
from ..algebra.changes import require_positive
from ..algebra.conversion import DIGITS, Term, exact
from ..algebra.marks import mean_over
from ..algebra.problem import Problem
from ..algebra.rearranging import factored, hide_irrationals, is_zero, terms_in
from ..algebra.region import Region, regions
from ..algebra.sides import settled, switches
from ..algebra.signs import NULL, POSITIVE, Sample, relations
from ..algebra.tabulated import Table
from .lyapunov import balanced, characteristic_factors, in_doubles, in_fractions

#: A point may miss the equilibrium by this share of each state, as one that was rounded for typing does.
_ROUNDED = 1e-3
#: Doubles cannot tell from zero a rate of decay below this share of the fastest rate.
_SLOWEST = 1e-14
_MOST_STEPS = 40
#: The most by which rounding may be magnified: in a step of Newton's method, and without a warning in the result.
_POOR_GUIDE, _DOUBTFUL = 1e8, 1e9


class Linearization(NamedTuple):
    """
    The ``jacobian`` at an equilibrium, as a matrix of SymPy.

    Conservation laws may tie some states to others. ``slope`` is then the Jacobian of the free ones, ``noise`` their
    G G^T, and ``lift`` takes their changes to those of all. ``sample`` holds values of the parameters that meet the
    ``conditions``; it is ``None`` if there is no symbol.
    """

    point: list[Term]
    jacobian: Any
    slope: Any
    noise: Any
    lift: Any
    conditions: list[Expr]
    sample: Mapping[str, Term] | None


class _NoEquilibrium(ValueError):
    """The drift does not vanish at the point."""


def has_only_numbers(problem: Problem, point: Sequence[Term]) -> bool:
    """Tell whether no parameter is left as a symbol."""
    return sp.Tuple(*point, *_flow(problem, problem.drift), *_noise(problem).values()).free_symbols <= {*problem.state}


def linearize(problem: Problem, point: list[Term]) -> Linearization:
    """The drift of a Stratonovich model differs from Ito's by less than the approximation resolves, so both serve."""
    try:
        return _linearize(problem, _flow(problem, problem.drift), point)
    except _NoEquilibrium:
        if problem.model.calculus == "ito":
            raise
        return _linearize(problem, _flow(problem, [problem.convert(f) for f in problem.model.drift]), point)


def _flow(problem: Problem, drift: Sequence[Term]) -> list[Term]:
    """Add the mean effect of the jumps."""
    means = [[jump.rate * problem.mean_size(jump, x) for jump in problem.jumps] for x in problem.state]
    return [sp.Add(f, *parts) for f, parts in zip(drift, means)]


def _noise(problem: Problem) -> dict[tuple[int, int], Term]:
    """Return the entries of the covariance that the noise and the jumps add in a unit of time."""
    entries, index = dict(problem.covariance.todok()), {x: i for i, x in enumerate(problem.state)}
    for jump in problem.jumps:
        for x, y in product(jump.update, repeat=2):
            mean, margins = mean_over(jump.size(x) * jump.size(y), jump.marks)
            for margin in margins:
                require_positive(margin, x * y, problem.state, problem.signs)
            entries[index[x], index[y]] = entries.get((index[x], index[y]), 0) + jump.rate * mean
    return entries


def _linearize(problem: Problem, flow: list[Term], point: list[Term]) -> Linearization:
    state, noise = problem.state, _noise(problem)
    if sp.Tuple(*flow, *noise.values()).has(problem.time):
        raise NotImplementedError("the coefficients depend on the time, so there is no equilibrium; use statistics()")
    free, lift = _free_states(state, flow, noise)
    is_numeric = has_only_numbers(problem, point)
    if is_numeric:
        point = _polished(problem, flow, point, free, lift)
    at = dict(zip(state, point))
    for x, f in zip(state, flow):
        if not is_numeric and not is_zero(left := f.xreplace(at)):
            raise _NoEquilibrium(f"{_place(at)} is no equilibrium: the drift of {x} is {factored(left)} there")
    jacobian = _jacobian(problem, flow, at)
    covariance = sp.SparseMatrix(len(state), len(state), {ij: _level(problem, u, at) for ij, u in noise.items()})
    _require_room(problem, at, covariance)
    if any(entry.is_number and entry < 0 for entry in covariance.diagonal()):
        raise ValueError(f"the noise is not real at {_place(at)}, where a rate or a variance is negative")
    slope, own = jacobian[free, :] * lift, covariance[free, free]
    if is_numeric:
        doubles = np.array(slope.tolist(), dtype=float)
        if not _has_rounded_drift(problem):
            _require_decay(doubles, at, partial(_surely_decays, problem, flow, at, free, lift))
        else:
            _require_decay(doubles, at, lambda: False)
            _warn_of_rounding(doubles)
        return Linearization(point, jacobian, slope, own, lift, [], None)
    slope = slope.applyfunc(factored)
    _assume_stable(problem, slope, at)
    return Linearization(
        point, jacobian, slope, own, lift, relations(problem.signs.conditions), _sample(problem, slope)
    )


def _place(at: Mapping[Term, Term]) -> str:
    return ", ".join(f"{x} = {f'{float(u):.9g}' if u.is_number and u.is_real else u}" for x, u in at.items())


def _value(term: Term, at: Mapping[Term, Term]) -> Term:
    value = sp.S(term.xreplace(at))
    number = value.evalf(DIGITS) if value.is_number else value
    if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo) or (value.is_number and not number.is_Number):
        raise ValueError(f"the model is not real and smooth at {_place(at)}, where {term} is {value}")
    return number if value.has(Table) else value


def _free_states(
    state: Sequence[Term], flow: Sequence[Term], noise: Mapping[tuple[int, int], Term]
) -> tuple[list[int], Any]:
    """Return the positions of states whose changes fix those of all, and the matrix that tells how."""
    moves: dict[tuple[int, Term], dict[int, Term]] = {}
    for (i, column), entry in [*(((i, -1), f) for i, f in enumerate(flow)), *noise.items()]:
        for shape, c in terms_in(entry, state).items():
            moves.setdefault((column, shape), {})[i] = c
    places = [(row, i) for row, move in enumerate(moves.values()) for i in move]
    entries, back = hide_irrationals(c for move in moves.values() for c in move.values())
    changes = sp.SparseMatrix(len(moves), len(state), dict(zip(places, entries)))
    reduced, free = DomainMatrix.from_Matrix(changes).to_field().rref()
    if not free:
        raise ValueError("nothing moves in this model, so no equilibrium is stable")
    return list(free), sp.SparseMatrix(reduced[: len(free), :].to_Matrix().T.xreplace(back))


def _jacobian(problem: Problem, flow: Sequence[Term], at: Mapping[Term, Term]) -> Any:
    entries, index = {}, {x: j for j, x in enumerate(problem.state)}
    for i, f in enumerate(flow):
        branches = list(_branches(problem, f, at))
        for x in f.free_symbols & index.keys():
            entries[i, index[x]], *others = (_value(branch.diff(x), at) for branch in branches)
            jumps = [(branch - branches[0]).xreplace(at) for branch in branches[1:]]
            if not all(map(is_zero, [*jumps, *(other - entries[i, index[x]] for other in others)])):
                raise ValueError(f"the drift of {problem.state[i]} has a kink or a jump at {_place(at)}")
    return sp.SparseMatrix(len(flow), len(flow), entries)


def _level(problem: Problem, noise: Term, at: Mapping[Term, Term]) -> Term:
    """Return an entry of the covariance. If it jumps at the point, the law is not normal however weak the noise is."""
    value, *others = (_value(branch, at) for branch in _branches(problem, noise, at))
    if not all(is_zero(other - value) for other in others):
        raise ValueError(f"the noise has a jump at {_place(at)}, so the fluctuations there are not normal")
    return value


def _branches(problem: Problem, term: Term, at: Mapping[Term, Term]) -> Iterator[Term]:
    """Yield each smooth formula that ``term`` follows beside the point."""
    if not (found := switches(term, problem.state)):
        yield term
        return
    call = next(iter(found))

    def sign(level: Term, side: int) -> int:
        value = level.xreplace(at)
        return problem.signs.settle(lambda own: own.sign(value)) or side

    for value in {settled(call, partial(sign, side=side)) for side in (1, -1)}:
        yield from _branches(problem, term.xreplace({call: value}), at)


def _polished(problem: Problem, flow: Sequence[Term], point: list[Term], free: list[int], lift: Any) -> list[Term]:
    """Return the equilibrium that the point is but for rounding, by Newton's method."""
    given = dict(zip(problem.state, point))
    at, moves, size = given, np.array(lift.tolist(), dtype=float), float(max(abs(u) for u in point))
    for _ in range(_MOST_STEPS):
        try:
            drift = sp.Matrix([_value(flow[i], at) for i in free])
            if not any(map(float, drift)):
                break
            step = moves @ _solved(_jacobian(problem, flow, at)[free, :] * lift, drift)
        except ValueError:  # the error of a singular matrix is one too
            raise _not_at_rest(flow, given, None) from None
        # A state that rests at zero, as an extinct species does, must not be stirred by the rounding of the others.
        rests = [at[x] == 0 and f.xreplace(at) == 0 for x, f in zip(at, flow)]
        step[np.logical_and(rests, np.abs(step) < 1e-14 * size)] = 0
        before, at = at, {x: exact(float(u) - change) for (x, u), change in zip(at.items(), step)}
        if all(abs(at[x] - before[x]) <= 1e-14 * (abs(at[x]) if given[x] != 0 else size) for x in at):
            break
    else:
        raise _not_at_rest(flow, given, None)
    if any(abs(at[x] - u) > (_ROUNDED * abs(u) if u != 0 and at[x] != 0 else 1e-9 * size) for x, u in given.items()):
        raise _not_at_rest(flow, given, at)
    return list(at.values())


def _solved(slope: Any, drift: Any) -> np.ndarray:
    doubles = np.array(slope.tolist(), dtype=float)
    if _magnification(doubles) < _POOR_GUIDE:
        return np.linalg.solve(doubles, [float(u) for u in drift])
    return in_doubles(in_fractions(slope).solve_right(in_fractions(drift)))[:, 0]


def _magnification(slope: np.ndarray) -> float:
    """Return by how much the inverse magnifies relative errors of the entries, whatever the units are."""
    try:
        return float((abs(np.linalg.inv(slope)) * abs(slope.T)).sum(axis=1).max())
    except np.linalg.LinAlgError:
        return np.inf


def _has_rounded_drift(problem: Problem) -> bool:
    """Tell whether Sage may have added floats in the drift before it was read."""
    drift = problem.drift_beside_reactions if problem.model.calculus == "ito" else problem.model.drift
    if all(entry.is_trivial_zero() for entry in drift):
        return False
    numbers = (node.pyobject() for node in subexpressions(*problem.model.drift) if node.is_numeric())
    return not all(hasattr(number, "denominator") for number in numbers)


def _warn_of_rounding(slope: np.ndarray) -> None:
    if (factor := _magnification(slope)) > _DOUBTFUL:
        warn(
            "the slow rates are small differences of floats in the drift, whose rounding may change the result by "
            f"{4e-15 * factor:.0g} of its size; write the rates as fractions, or as parameters with values in params=",
            UserWarning,
        )


def _surely_decays(problem: Problem, flow: Sequence[Term], at: Mapping[Term, Term], free: list[int], lift: Any) -> bool:
    """Find the slowest decay with many digits. It must not come from the rounding of the point."""
    rates = []
    for shift in (0, sp.Rational(1, 10**12)):
        moved = {x: u * (1 + shift * (k + 1)) for k, (x, u) in enumerate(at.items())}
        roots = (
            in_fractions(_jacobian(problem, flow, moved)[free, :] * lift).charpoly().radical().roots(ComplexField(400))
        )
        rates.append(max(root.real() for root, _ in roots))
    size = max(abs(root) for root, _ in roots)
    return bool(rates[0] < -1e-45 * size and abs(rates[1] / rates[0] - 1) < 1e-3)


def _not_at_rest(flow: Sequence[Term], at: Mapping[Term, Term], found: Mapping[Term, Term] | None) -> _NoEquilibrium:
    drift = ", ".join(f"{float(_value(f, at)):.6g}" for f in flow)
    mend = f"there is one at {_place(found)}" if found else "find one with solve() or find_root() on the drift"
    return _NoEquilibrium(f"{_place(at)} is no equilibrium, as the drift there is ({drift}); {mend}")


def _require_room(problem: Problem, at: Mapping[Term, Term], covariance: Any) -> None:
    """A wall on the point itself would cut off half of the fluctuations."""
    signs, model = problem.signs, problem.model
    walls = [
        (inward * (x - level), f"the wall {x} = {level}")
        for x, ends in zip(problem.state, problem.bounds)
        for level, inward in zip(ends, (1, -1))
        if level.is_finite
    ]
    walls += [(problem.convert(level_of(face)), f"the face of {face}") for face, _ in model.region]
    for level, name in walls:
        if level.has(problem.time):
            raise NotImplementedError(f"linear_noise() does not handle a moving region, such as {name}")
        distance = factored(level.xreplace(at))
        if distance == 0:
            stirred = problem.influences([level])
            if any(covariance[i, i] != 0 for i in stirred):
                raise ValueError(f"{_place(at)} lies on {name}, so the fluctuations there are not normal")
        elif not signs.possible(distance) & (POSITIVE | NULL):
            raise ValueError(f"{_place(at)} lies beyond {name}; choose an equilibrium inside the domain")
        elif not signs.possible(distance) <= POSITIVE | NULL:
            signs.require(distance, POSITIVE)


def _require_decay(slope: np.ndarray, at: Mapping[Term, Term], is_proved: Callable[[], bool]) -> None:
    """A group of coupled states has rates of its own, which the rounding of faster groups does not touch."""
    count, labels = connected_components(slope != 0, connection="strong")
    for k in range(count):
        rates = np.linalg.eigvals(balanced(slope[np.ix_(labels == k, labels == k)])[0])
        worst = rates[rates.real.argmax()]
        if worst.real < -_SLOWEST * np.abs(rates).max():
            continue
        is_neutral = worst.real <= _SLOWEST * np.abs(rates).max()
        if is_neutral and is_proved():
            return
        raise ValueError(
            f"{_place(at)} is no stable equilibrium: the Jacobian has the eigenvalue {worst:.6g}, whose real part is "
            f"{'zero to rounding' if is_neutral else 'positive'}, so the fluctuations do not settle. Use statistics()"
        )


def _assume_stable(problem: Problem, slope: Any, at: Mapping[Term, Term]) -> None:
    """Make Hurwitz's criterion a condition, unless it fails for the defaults or for all positive parameters."""
    signs = problem.signs
    for factor in characteristic_factors(slope):
        n, c = len(factor) - 1, dict(enumerate(factor))
        hurwitz = sp.Matrix(n, n, lambda i, j, c=c: c.get(2 * j - i + 1, 0))
        for margin in map(factored, [factor[-1], *(hurwitz[:k, :k].det(method="berkowitz") for k in range(1, n))]):
            possible = signs.possible(margin)
            if not possible & POSITIVE or (possible != POSITIVE and signs.guide and not signs.guide(margin) & POSITIVE):
                mend = "; if it is, say so with assume() or params=" if possible & POSITIVE else ""
                reason = f"{margin} would have to be positive{mend}" if margin.free_symbols else "a mode does not decay"
                raise ValueError(f"{_place(at)} is no stable equilibrium, as {reason}")
            signs.require(margin, POSITIVE)


def _sample(problem: Problem, slope: Any) -> dict[str, Term]:
    """Return values that meet what is known. They decide whether formulas in the lag oscillate."""
    facts = problem.signs.facts.items()
    fitting = (own for own in regions(problem.defaults) if all(Sample(own)(term) <= signs for term, signs in facts))
    region = next(fitting, Region(problem.defaults))
    return {symbol.name: region.value(symbol) for symbol in slope.free_symbols}
