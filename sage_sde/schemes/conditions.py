"""
The order conditions: comparisons of a step's Taylor series with that of the true solution.

By Milstein's theorems, strong order p takes equal terms up to h^p and equal means at h^(p + 1/2), and weak
order p takes equal means of all products of terms up to h^(p + 1/2).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from typing import Any

import sympy

from ..codegen.arithmetic import Lazy
from .expansion import Expansion
from .families import FAMILIES
from .formal import DRIFT
from .trees import TIME, Forest, colourings, forest_shapes, nodes, noise_count, term_name, tree_shapes, true_mean
from .verdict import Failure, Finding

#: Conditions multiply so fast beyond these orders that the first failure there ends the check.
_LISTED_UP_TO = {"strong": 1.5, "weak": 2, "deterministic": 5}
_DIGITS = 60


class Conditions:
    """The order conditions of one tableau. ``entries`` holds its coefficients as text."""

    def __init__(self, family: str, entries: Mapping[str, Any], tolerance: float) -> None:
        self._family, self._tolerance, self._keys = family, tolerance, tuple(entries)
        self._expansions = Lazy(lambda m: Expansion(family, entries, max(m, 1)))

    def check(self, kind: str, required: float, go_on: bool) -> Finding:
        """Check a kind of order up to ``required``, and then, if ``go_on``, for as long as it holds."""
        if kind == "strong" and FAMILIES[self._family].is_weak:
            return Finding(0.0, (Failure(kind, 0.5, "g", "a weak method follows no Brownian path", ()),))
        rise = 1.0 if kind == "deterministic" else 0.5
        held, failures = 0.0, list[Failure]()
        for order in count(rise, rise):
            is_required = order - rise < required
            is_listed = is_required and order <= _LISTED_UP_TO[kind]
            if not is_listed and (failures or not (is_required or go_on)):
                break
            found = self._failures(kind, order)
            first = next(found, None)
            if first and not is_required:
                break
            if first:
                failures += [first, *(found if is_listed else ())]
            held = held if failures else order
        return Finding(held, tuple(failures))

    def _failures(self, kind: str, order: float) -> Iterator[Failure]:
        """Yield what fails among the conditions that ``order`` adds to those of the order below."""
        halves = round(2 * order)
        if kind == "strong":
            for forest in self._terms((tree,) for tree in tree_shapes(halves, True)):
                square = self._expansions[noise_count(forest)].mean_square_error(forest[0])
                if not _vanishes(square, self._tolerance**2):
                    detail = f"its weight is off by {_decimal(square) ** 0.5:.3g} in root mean square"
                    yield self._failure(kind, order, forest, detail)
        for forest in self._terms(_shapes_of_means(kind, halves)):
            found, wanted = self._expansions[noise_count(forest)].mean(forest), sympy.Rational(true_mean(forest))
            if not _vanishes(found - wanted, self._tolerance):
                weight = "weight" if kind == "deterministic" else "mean weight"
                yield self._failure(kind, order, forest, f"its {weight} is {_shown(found)}, but must be {wanted}")

    def _terms(self, shapes: Iterable[Forest]) -> Iterator[Forest]:
        """Yield the terms that do not vanish for the noise that the family fits."""
        fits = FAMILIES[self._family].fits
        for shape in shapes:
            if "additive" in fits and any(child != TIME for _, child in _edges_below_noise(shape)):
                continue
            for forest in colourings(shape):
                if "diagonal" not in fits or all(l < 0 or l == k for k, l in _edges_below_noise(forest)):
                    yield forest

    def _failure(self, kind: str, order: float, forest: Forest, detail: str) -> Failure:
        names = {name for tree in forest for name in (["a"] if tree.colour == DRIFT else ["b1", "b2", "b3", "b4"])}
        for node in nodes(forest):
            letters = [{TIME: "c", DRIFT: "A"}.get(child.colour, "B") for child in node.children]
            names |= {letter + stage for letter in letters for stage in ("0" if node.colour == DRIFT else "12")}
        names |= {"BW"} if "B0" in names else set()
        involved = tuple(key for key in self._keys if key in names)
        return Failure(kind, order, term_name(forest), detail, involved)


def _shapes_of_means(kind: str, halves: int) -> list[Forest]:
    if kind == "weak":
        return [*(forest_shapes(1, True) if halves == 1 else ()), *forest_shapes(halves + 1, True)]
    trees = tree_shapes(halves + 1, True) if kind == "strong" else tree_shapes(halves, False)
    return [(tree,) for tree in trees]


def _edges_below_noise(forest: Forest) -> Iterator[tuple[int, int]]:
    return ((node.colour, child.colour) for node in nodes(forest) if node.colour >= 0 for child in node.children)


def _decimal(number: Any) -> float:
    return float(number.evalf(_DIGITS))


def _vanishes(number: Any, tolerance: float) -> bool:
    if number.is_Rational:
        return bool(abs(number) <= sympy.Rational(tolerance))
    magnitude = abs(_decimal(number))
    if tolerance or magnitude > 10.0**-_DIGITS:
        return magnitude <= tolerance
    return bool(number.equals(0))  # nested roots can cancel unseen


def _shown(number: Any) -> str:
    text = str(number)
    return text if len(text) <= 24 else f"{_decimal(number):.15g}"
