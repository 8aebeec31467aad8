"""The Taylor series of one step of a tableau, in exact arithmetic, from the step function that the solvers run."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import combinations
from types import SimpleNamespace
from typing import Any

import sympy
from sympy import QQ

from ..codegen.arithmetic import Lazy
from .contract import Clock, Increments
from .exact import each_entry, parse
from .families import FAMILIES
from .formal import DRIFT, formal_step
from .trees import TIME, Forest, Tree, true_mean

#: An element of a SymPy ring, in the random variables of a step and the irrational numbers of a tableau.
Polynomial = Any


class Expansion:
    """
    The weight of each tree in a step of length 1 with ``m`` noises.

    The random variables are the true weights of the trees of dW, I10 and the double integrals. A weak
    method has three-point variables and signs in their place.
    """

    def __init__(self, family: str, entries: Mapping[str, Any], m: int) -> None:
        self._is_weak, self._m = FAMILIES[family].is_weak, m
        numbers = each_entry(entries, _rational_parts)
        self._irrationals = _irrationals(entries)
        self._pairs = list(combinations(range(m), 2))
        self._integrals = [
            *(Tree(k) for k in range(m)),
            *(Tree(DRIFT, (Tree(k),)) for k in range(m)),
            *(Tree(k, (Tree(l),)) for l, k in self._pairs if FAMILIES[family].reads_areas),
        ]
        self._count = len(self._integrals)
        self._ring, *variables = sympy.ring(f"v:{self._count + len(self._irrationals)}", QQ)
        symbols = {sympy.S.One: self._ring.one, **dict(zip(self._irrationals, variables[self._count :]))}
        table = each_entry(numbers, lambda parts: sum(symbols[unit] * share for unit, share in parts.items()))
        one = QQ(1)
        clock = Clock(QQ(0), one, one, one)
        self._step = formal_step(family, SimpleNamespace(**table), m, clock, self._noise(variables))
        self._weights = Lazy(lambda tree: self._combined(self._step.change, tree))
        self._stage_weights = Lazy(lambda key: self._stage_weight(*key))

    def mean(self, forest: Forest) -> Any:
        """Return the mean of the product of the weights of some trees, as a SymPy number."""
        return self._expected(math.prod(self._weights[tree] for tree in forest))

    def mean_square_error(self, tree: Tree) -> Any:
        """Return the mean square of the difference between a tree's weight and its true weight."""
        weight = self._weights[tree]
        true_square = sympy.Rational(true_mean((tree, tree)))
        return self._expected(weight * weight) - 2 * self._expected(weight, (tree,)) + true_square

    def _noise(self, variables: Sequence[Polynomial]) -> Increments:
        m = self._m
        dW, second = variables[:m], variables[m : 2 * m]
        if self._is_weak:
            return Increments(QQ(1), dW, area={(l, k): -second[l] * second[k] / 2 for l, k in self._pairs})
        doubles = zip(self._pairs, variables[2 * m : self._count])
        return Increments(QQ(1), dW, second, {(l, k): double - dW[l] * dW[k] / 2 for (l, k), double in doubles})

    def _combined(self, weights: Mapping[int, Polynomial], tree: Tree) -> Polynomial:
        evaluations, degree = self._step.evaluations, sum(child.colour != TIME for child in tree.children)
        own = (n for n in weights if evaluations[n].column == tree.colour)
        matching = (n for n in own if degree in (evaluations[n].degrees or (degree,)))
        terms = (
            math.prod((self._stage_weights[n, child] for child in tree.children), start=weights[n]) for n in matching
        )
        return sum(terms, self._ring.zero)

    def _stage_weight(self, n: int, tree: Tree) -> Polynomial:
        evaluation = self._step.evaluations[n]
        return evaluation.t if tree.colour == TIME else self._combined(evaluation.shift, tree)

    def _expected(self, polynomial: Polynomial, times: Forest = ()) -> Any:
        by_irrational: dict[tuple[int, ...], Any] = defaultdict(int)
        for powers, coefficient in polynomial.items():
            if moment := self._moment(powers[: self._count], times):
                by_irrational[powers[self._count :]] += coefficient * QQ(moment.numerator, moment.denominator)
        terms = (
            math.prod(map(pow, self._irrationals, powers), start=QQ.to_sympy(share))
            for powers, share in by_irrational.items()
            if share
        )
        return sympy.Add(*terms)

    def _moment(self, powers: Sequence[int], times: Forest) -> Fraction | int:
        if not self._is_weak:
            factors = [tree for tree, power in zip(self._integrals, powers) for _ in range(power)]
            return true_mean(tuple(sorted([*factors, *times])))
        if any(power % 2 for power in powers):
            return 0
        return math.prod(3 ** (power // 2 - 1) for power in powers[: self._m] if power)


@lru_cache(maxsize=1024)
def _rational_parts(text: str) -> dict[Any, Any]:
    """Return a number as rational multiples of 1 and of irrationals. A decimal is taken at its word."""
    parts = sympy.expand(parse(text, sympy.Rational, sympy.sqrt)).as_coefficients_dict()
    return {unit: QQ.from_sympy(sympy.S(share)) for unit, share in parts.items()}


def _irrationals(entries: Mapping[str, Any]) -> list[Any]:
    found: dict[Any, Any] = {}
    each_entry(entries, lambda text: found.update(_rational_parts(text)))
    return [unit for unit in found if unit != 1]
