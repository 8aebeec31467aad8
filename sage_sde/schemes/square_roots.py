"""
The method QE: square-root processes, called factors, and the states that they drive.

The equation is split in two. One part moves each factor, and the other states along that factor's noise. The other part
holds the factors still, and moves the other states by their drift and the remaining noise. Half a step of the second
part on either side of the first gives weak order 2.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from ..codegen.arithmetic import Lazy, at_least, ratio, sqrt, total, where
from ..codegen.graph import Value, apply
from ..codegen.program import Program
from . import steps
from .catalog import methods
from .contract import Clock, Entries, FormedCoefficients, Increments, Vector
from .quadratic_exponential import Root, RootStep

#: What a loading multiplies: sqrt(u) dW; the same for the logarithm of a price, whose mean is to be kept; or dW.
Driver = Literal["martingale", "growth", "wiener"]

_NORMALS_OF_A_FACTOR = 3


class Factor(NamedTuple):
    """
    A state at the distance u from a lower (``side`` -1) or an upper wall. ``root`` gives the fields of a ``Root``.

    ``loadings`` has an output for each of ``driven``, which names another state by its position, and its driver.
    """

    state: int
    side: int
    root: Program
    driven: tuple[tuple[int, Driver], ...]
    loadings: Program


class SquareRoots(NamedTuple):
    """
    A model as ``factors`` and ``others``. The programs read the factors' distances from their walls as the bank ``u``.

    Of the others, ``prices`` move by their logarithms. ``drift`` and ``noise``, whose entries lie at ``places``, are
    the part that holds the factors still. With ``is_affine``, its drift and covariance are linear in u and free of the
    others, and the loadings are constant; then the mean of u over a step is all that is needed.
    """

    factors: tuple[Factor, ...]
    others: tuple[int, ...]
    prices: frozenset[int]
    m: int
    drift: Program
    places: tuple[tuple[int, int], ...]
    noise: Program
    is_affine: bool

    @property
    def normals(self) -> int:
        """The normal variables that a step takes. Signs come from normals too, so that two steps join into one."""
        return _NORMALS_OF_A_FACTOR * len(self.factors) + (self.m if self.is_affine else 4 * self.m + 1)

    def step(self, system: FormedCoefficients, clock: Clock, x: Vector, noise: Increments) -> list[Value]:
        """Return the state after one step. ``noise.dW`` holds the normals, times the root of the step."""
        middle, moves, result = clock.t + clock.h / 2, [], [x[r] for r in range(len(system.rows))]
        normals, first = Lazy(lambda n: noise.dW[n] * (1 / clock.root)), _NORMALS_OF_A_FACTOR * len(self.factors)
        for n, factor in enumerate(self.factors):
            root = Root(*system.evaluate(factor.root, middle, x))
            own = [normals[_NORMALS_OF_A_FACTOR * n + k] for k in range(_NORMALS_OF_A_FACTOR)]
            start = at_least(factor.side * (root.level - x[factor.state]), 0.0)
            moves.append(RootStep(root, clock.h, start, own, any(by == "wiener" for _, by in factor.driven)))
            result[factor.state] = root.level - factor.side * moves[-1].end
        rest = _Others(self, system, x, [move.start for move in moves])
        advance = _affine_step if self.is_affine else _split_step
        for r, value in zip(self.others, rest.states(advance(rest, clock, moves, Lazy(lambda n: normals[first + n])))):
            result[r] = value
        return result


class _Others:
    """The ``Coefficients`` of the other states for given ``u``. A price is counted as its logarithmic growth so far."""

    def __init__(self, form: SquareRoots, system: FormedCoefficients, x: Vector, u: Sequence[Value]) -> None:
        self.form, self._system, self._x, self.u, self.m = form, system, x, u, form.m
        self.start = [0.0 if r in form.prices else x[r] for r in form.others]
        self.rows: list[list[int]] = [[] for _ in form.others]
        for n, k in form.places:
            self.rows[n].append(k)

    def at(self, u: Sequence[Value]) -> _Others:
        return _Others(self.form, self._system, self._x, u)

    def _state(self, r: int, value: Value) -> Value:
        return self._x[r] * apply("exp", value) if r in self.form.prices else value

    def states(self, y: Vector) -> list[Value]:
        return [self._state(r, y[n]) for n, r in enumerate(self.form.others)]

    def evaluate(self, program: Program, t: Value, y: Vector) -> Sequence[Value]:
        x = Lazy(lambda r: self._state(r, y[self.form.others.index(r)]))
        return self._system.evaluate(program, t, x, u=self.u)

    def drift(self, t: Value, x: Vector) -> Sequence[Value]:
        return self.evaluate(self.form.drift, t, x)

    def diffusion(self, t: Value, x: Vector) -> Entries:
        return dict(zip(self.form.places, self.evaluate(self.form.noise, t, x)))

    def column(self, k: int, t: Value, x: Vector) -> Entries:
        kept = [n for n, place in enumerate(self.form.places) if place[1] == k]
        return dict(zip((self.form.places[n] for n in kept), self.evaluate(self.form.noise.select(kept), t, x)))

    def noise_derivatives(self, t: Value, x: Vector) -> dict:
        raise NotImplementedError


def _affine_step(rest: _Others, clock: Clock, moves: Sequence[RootStep], normals: Vector) -> list[Value]:
    form, h, t, y = rest.form, clock.h, clock.t + clock.h / 2, rest.start
    mean = rest.at([move.average for move in moves])
    f, G = mean.drift(t, y), mean.diffusion(t, y)
    # The noise in the integral keeps linear invariants. It would cost a price the exactness of its mean.
    noisy = rest.at([move.average + move.integral_noise * (1 / h) for move in moves]).drift(t, y)
    growing = {n for factor in form.factors for n, by in factor.driven if by == "growth"}
    y = [
        y[n]
        + h * (f[n] if r in form.prices or n in growing else noisy[n])
        + clock.root * total(G[n, k] * normals[k] for k in rest.rows[n])
        for n, r in enumerate(form.others)
    ]
    for index, move in enumerate(moves):
        y = _carried(rest, index, move, t, y)
    return y


def _split_step(rest: _Others, clock: Clock, moves: Sequence[RootStep], normals: Vector) -> list[Value]:
    m, middle = rest.m, clock.t + clock.h / 2

    def held(others: _Others, half: Clock, y: list[Value], first: int) -> list[Value]:
        signs = Lazy(lambda k: where(normals[first + m + k] > 0.0, 1.0, -1.0))
        areas = Lazy(lambda pair: -half.h / 2 * signs[pair[0]] * signs[pair[1]])
        noise = Increments(half.h, Lazy(lambda k: half.root * normals[first + k]), area=areas)
        return steps.weak(methods["RI5"]._table, others, half, y, noise)

    def carried(y: list[Value], order: Iterable[int]) -> list[Value]:
        u = list(rest.u)
        for index in order:
            y, u[index] = _carried(rest.at(u), index, moves[index], middle, y), moves[index].end
        return y

    early, late = clock.halves()
    y, order = held(rest, early, rest.start, 0), range(len(moves))
    # The flows of several factors need not commute, and either order alone would be biased.
    y = [where(normals[4 * m] > 0.0, a, b) for a, b in zip(carried(y, order), carried(y, reversed(order)))]
    return held(rest.at([move.end for move in moves]), late, y, 2 * m)


def _carried(rest: _Others, index: int, move: RootStep, t: Value, y: list[Value]) -> list[Value]:
    """Move the others along the noise of one factor, by its flow. On that W, and so the root of u, changes evenly."""
    factor = rest.form.factors[index]
    (low, high), (first, last) = move.flow_ends(), map(sqrt, move.flow_ends(is_stratonovich=True))
    bend = ratio(last - first, last + first)

    def changes(share: float, y: Sequence[Value]) -> list[Value]:
        def loadings(u: Value) -> Sequence[Value]:
            return rest.at([*rest.u[:index], u, *rest.u[index + 1 :]]).evaluate(factor.loadings, t, y)

        root, pace = first + share * (last - first), 1.0 + (2 * share - 1) * bend
        of_wiener, of_martingale = (
            loadings(root * root),
            loadings(low + share * (1 + (share - 1) * bend) * (high - low)),
        )
        result: list[Value] = [0.0] * len(y)
        for (n, by), g, c in zip(factor.driven, of_wiener, of_martingale):
            if by == "wiener":
                result[n] = g * move.wiener
            else:
                result[n] = pace * (move.growth(c) if by == "growth" else c * move.martingale)
        return result

    if not (factor.loadings.reads("x") or factor.loadings.reads("u")):
        return [value + change for value, change in zip(y, changes(0.5, y))]
    stages: list[list[Value]] = [[0.0] * len(y)]
    for share in (0.0, 0.5, 0.5, 1.0):  # the classical Runge-Kutta method
        stages.append(changes(share, [value + share * slope for value, slope in zip(y, stages[-1])]))
    return [value + (a + 2 * (b + c) + d) / 6 for value, a, b, c, d in zip(y, *stages[1:])]
