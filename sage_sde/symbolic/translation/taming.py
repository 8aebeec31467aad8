"""
Keep a step bounded beside a pole of the coefficients.

A stage that lands at the distance y from the pole of 1/y would be thrown h/y away. So the terms that hold a pole are
scaled down where they would carry the state much further than the pole is, and are unstable too. That happens only in
a layer that shrinks with the step; everywhere else the coefficients are those of the model.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

from ...codegen.arithmetic import at_least, at_most, equal, maximum, minimum, rarely, sqrt, total, where
from ...codegen.graph import Node, Value
from ...codegen.program import Program
from ...simulation.stepping.system import Fence, Sparse, System
from ..calculus.derivative import derivative
from ..calculus.ito import NoiseTerm, noise_terms
from ..equations.model import Model
from ..tree import Expr, name_of, parts, symbols
from .scope import Scope
from .singularities import Singularity, singularities

#: How many times the distance to its pole the drift, and the noise, may move the state. With much less for the noise,
#: paths would shrink onto the pole.
_DRIFT_ROOM, _NOISE_ROOM = 2.0, 4.0

#: Below this product of the step and the slope, an explicit step is stable.
_STABLE = 2.0

#: For a pole in more states, only each term's slope in its own state is taken.
_MAX_COUPLED = 6

#: A pole with 2ub/v from 1 on is never reached. From this value on it is taken to reflect, as Bessel's process does.
_LEAST_REPULSION = 0.05

#: A pole on a wall is evaluated inside, by this share of the stage's overshoot, and by some rounding errors at least.
_NUDGE, _LEAST_NUDGE, _LEAST_SHARE = 1e-6, 1e-20, 2.0**-48


@dataclass(eq=False)
class _Term:
    """A term of the Ito drift of a state. ``noise`` is there if it is a part of Stratonovich's correction."""

    row: int
    expr: Expr
    noise: NoiseTerm | None = None

    def value(self, scope: Scope) -> Value:
        return scope.noise_term(self.noise) * 0.5 if self.noise else scope.lower(self.expr)


@dataclass(eq=False)
class Pole:
    """The zeros of ``singularity.level``, with the ``terms`` of the drift that have a pole there; and whether G has."""

    singularity: Singularity
    states: list[int]
    terms: list[_Term] = field(default_factory=list)
    is_in_noise: bool = False

    @property
    def moves_its_level(self) -> bool:
        """Whether a term with this pole drives a state that the level holds."""
        return any(term.row in self.states for term in self.terms)


class Taming:
    """The poles of a model, and its programs with some of them tamed."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @cached_property
    def _terms(self) -> list[_Term]:
        model = self._model
        written = [
            _Term(r, term) for r, f in enumerate(model.drift) for term in (parts(f) if name_of(f) == "add" else [f])
        ]
        corrections = noise_terms(model, same_noise=True) if model.calculus == "stratonovich" else ()
        return written + [_Term(term.row, term.value / 2, term) for term in corrections]

    @cached_property
    def _terms_of(self) -> dict[int, list[_Term]]:
        rows = defaultdict(list)
        for term in self._terms:
            rows[term.row].append(term)
        return rows

    @cached_property
    def _noises_of(self) -> dict[int, list[int]]:
        rows = defaultdict(list)
        for r, k in self._model.diffusion.guarded:
            rows[r].append(k)
        return rows

    @cached_property
    def poles(self) -> list[Pole]:
        """Every place where a coefficient may be infinite, for some parameters."""
        model, found = self._model, dict[tuple[str, ...], Pole]()

        def poles_in(exprs: Iterable[Expr]) -> list[Pole]:
            return [
                found.setdefault(tuple(map(str, each)), Pole(each, model.states_in(each.level)))
                for each in singularities(model, exprs, below=0)
            ]

        for pole in poles_in(model.diffusion.expressions()):
            pole.is_in_noise = True
        exprs = [term.expr for term in self._terms] if model.calculus == "stratonovich" else model.drift
        if singularities(model, exprs, below=0):
            for term in self._terms:
                for pole in dict.fromkeys(poles_in([term.expr])):
                    pole.terms.append(term)
        return list(found.values())

    @cached_property
    def crowding(self) -> Program:
        """For each pole, a rate: the drift must be tamed where the step times that exceeds 1."""
        scope = self._scope()
        return Program.of(
            abs(self._speed(scope, pole)) / (_DRIFT_ROOM * abs(scope.lower(pole.singularity.level)))
            for pole in self.poles
        )

    def tamed(self, system: System, chosen: Collection[int], is_rough: bool) -> System:
        """Return ``system`` with the poles at these positions tamed, and Milstein's terms bounded."""
        poles, scope = [self.poles[n] for n in chosen], self._scope()
        self._step_off(scope, poles)
        h = scope.graph.input("h")
        G = {place: scope.lower(entry) for place, entry in self._model.diffusion.guarded.items()}
        if shares := [self._noise_share(scope, pole, G, h) for pole in poles if pole.is_in_noise]:
            share = reduce(minimum, shares)
            G = {place: share * entry for place, entry in G.items()}
        if poles:
            drift = self._drift(scope, poles, G, h)
            diffusion = Sparse(tuple(G), Program.of(G.values()))
            system = replace(system, drift=Program.of(drift), diffusion=diffusion, untamed=system)
        return replace(
            system, noise_derivatives=system.noise_derivatives and self._bounded_derivatives(scope, G, h, is_rough)
        )

    def fences(self, chosen: Collection[int]) -> tuple[Fence, ...]:
        """Return a fence for each of these poles whose own terms move its level."""
        if not (poles := [self.poles[n] for n in chosen if self.poles[n].moves_its_level]):
            return ()
        scope = self._scope()
        return tuple(self._fence(scope, pole) for pole in poles)

    def _fence(self, scope: Scope, pole: Pole) -> Fence:
        """With the drift b and the variance v of the level u, Feller's test turns on 2ub/v as u falls to 0."""
        model, level = self._model, pole.singularity.level
        slopes = self._slopes(scope, pole, pole.states)
        push = total(slope * term.value(scope) for r, slope in slopes.items() for term in self._terms_of[r])
        G = {(r, k): scope.lower(model.diffusion.guarded[r, k]) for r in slopes for k in self._noises_of[r]}
        spread = self._spread(scope, pole, G, 1.0)
        repulsion = 2 * scope.lower(level) * push - _LEAST_REPULSION * spread * spread
        gradient = [derivative(level, variable) for variable in (model.time, *(model.state[r] for r in pole.states))]
        is_linear = not any(model.states_in(slope) or str(model.time) in symbols(slope) for slope in gradient)
        return Fence(scope.program([level]), Program.of([repulsion]), is_linear)

    def _scope(self) -> Scope:
        return Scope(self._model, list(self._model.parameters))

    def _slopes(self, scope: Scope, pole: Pole, rows: Iterable[int]) -> dict[int, Value]:
        state, level = self._model.state, pole.singularity.level
        return {r: scope.lower(derivative(level, state[r])) for r in sorted({*rows} & {*pole.states})}

    def _step_off(self, scope: Scope, poles: list[Pole]) -> None:
        """Let a state that a wall would put right on a pole be read a little inside."""
        on_pole = defaultdict(list)
        for pole in poles:
            is_on = equal(scope.lower(pole.singularity.level), 0.0)
            for r in pole.states:
                on_pole[r].append(is_on)
        x = list(scope.x)
        for wall, level in scope.levels.items():
            if (r := wall.state) in on_pole:
                nudge = _NUDGE * abs(scope.hidden[r] - level) + (_LEAST_NUDGE + _LEAST_SHARE * abs(level))
                x[r] = where(
                    reduce(operator.or_, on_pole[r]) & equal(scope.x[r], level), level - wall.side * nudge, x[r]
                )
        scope.read_at(x)

    def _spread(self, scope: Scope, pole: Pole, G: Mapping[tuple[int, int], Value], h: Value) -> Value:
        """Return about how far the noise of a step moves the pole's level."""
        loadings = defaultdict(list)
        for r, slope in self._slopes(scope, pole, (r for r in pole.states if self._noises_of[r])).items():
            for k in self._noises_of[r]:
                loadings[k].append(slope * G[r, k])
        return sqrt(h) * total(abs(total(terms)) for terms in loadings.values())

    def _noise_share(self, scope: Scope, pole: Pole, G: Mapping[tuple[int, int], Value], h: Value) -> Value:
        spread, room = self._spread(scope, pole, G, h), _NOISE_ROOM * abs(scope.lower(pole.singularity.level))
        return where((spread > room) & (scope.lower(pole.singularity.power) < 0.0), room / spread, 1.0)

    def _speed(self, scope: Scope, pole: Pole) -> Value:
        """Return the rate at which a pole's own terms move its level."""
        slopes = self._slopes(scope, pole, (term.row for term in pole.terms))
        return total(slopes[term.row] * term.value(scope) for term in pole.terms if term.row in slopes)

    def _stiffness(self, scope: Scope, pole: Pole) -> Value:
        state, states = self._model.state, pole.states
        return total(
            abs(scope.lower(derivative(term.expr, state[r])))
            for term in pole.terms
            if term.row in states
            for r in (states if len(states) <= _MAX_COUPLED else [term.row])
        )

    def _drift_share(self, scope: Scope, pole: Pole, G: Mapping[tuple[int, int], Value], h: Value) -> Value:
        move = h * abs(self._speed(scope, pole))
        walled = (r for r in pole.states if not all(bound.is_infinity() for bound in self._model.domain[r]))
        slopes = self._slopes(scope, pole, walled)
        beyond = total(abs(slope * (scope.hidden[r] - scope.x[r])) for r, slope in slopes.items())
        least_room = _DRIFT_ROOM * abs(scope.lower(pole.singularity.level))
        room = least_room + _DRIFT_ROOM * beyond + self._spread(scope, pole, G, h)
        try:
            slope = h * self._stiffness(scope, pole)
            if not (isinstance(slope, Node) or slope):  # the pole lies within a switch, which is bounded
                return 1.0
            share = where((move > room) & (slope > _STABLE), maximum(room / move, _STABLE / slope), 1.0)
        except NotImplementedError:  # a special function with no known derivative
            share = where(move > room, room / move, 1.0)
        return rarely(move > least_room, [share], [1.0])[0]

    def _drift(self, scope: Scope, poles: list[Pole], G: Mapping[tuple[int, int], Value], h: Value) -> list[Value]:
        shares, rows = defaultdict(list), defaultdict(list)
        for pole in poles:
            if pole.moves_its_level:
                share = self._drift_share(scope, pole, G, h)
                for term in pole.terms:
                    shares[term].append(share)
        for term in self._terms:
            rows[term.row].append(reduce(minimum, shares[term] or [1.0]) * term.value(scope))
        return [total(rows[r]) for r in range(len(self._model.state))]

    def _bounded_derivatives(
        self, scope: Scope, G: Mapping[tuple[int, int], Value], h: Value, is_rough: bool
    ) -> Sparse:
        """
        Keep Milstein's terms at a root the size of G dW.

        A root's slope is unbounded, and would give the step heavy tails, or move a path on which no noise acts.
        """
        sizes, groups, entries = defaultdict(list), defaultdict(list), self._model.diffusion.entries
        for (r, _), entry in G.items():
            sizes[r].append(abs(entry))
        bounds = {r: total(row) * (1 / sqrt(h)) for r, row in sizes.items()}
        for term in noise_terms(self._model):
            value, bound = scope.noise_term(term), bounds[term.row]
            is_steep = is_rough and singularities(self._model, [entries[term.row, term.outer]], below=1)
            groups[term[:3]].append(at_most(at_least(value, -bound), bound) if is_steep else value)
        return Sparse(tuple(groups), Program.of(map(total, groups.values())))
