"""The matrix G of a model, from each of the ways in which users can give it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sage.functions.min_max import max_symbolic
from sage.symbolic.ring import SR

from ..expressions.reading import without_zeros
from ..expressions.zero import is_float, provably_equal, rationalize
from ..tree import Expr, Inventory, symbols
from .guards import determinant_root, guarded_ratio, guarded_root, root_scale, whole

#: A sparse matrix: its non-zero entries by (row, column).
Entries = Mapping[tuple[int, int], Expr]

#: From this size on, Sage's arithmetic is too slow to factor a full matrix.
_LARGE = 16

_ROUNDING_BELOW, _ROUNDING_ABOVE = 1e-6, 1e-14


class _Arithmetic(NamedTuple):
    root: Callable[[Expr, Expr], Expr]
    ratio: Callable[[Expr, Expr, Expr], Expr]
    determinant_root: Callable[[Expr, Expr, Expr], Expr]
    root_scale: Callable[[Expr, Expr, Expr], Expr]
    whole: Callable[[Expr], Expr]


def _guard_ratio(a: Expr, b: Expr, scale: Expr) -> Expr:
    return a if a.is_trivial_zero() else a / b if b.is_numeric() else guarded_ratio(a, b, scale)


_PLAIN = _Arithmetic(
    root=lambda value, scale: value.sqrt(),
    ratio=lambda a, b, scale: a / b,
    determinant_root=lambda a, b, c: (a * c - b * b).sqrt(),
    root_scale=lambda a, c, s: 1 / (a + c + 2 * s).sqrt(),
    whole=lambda value: value,
)
_GUARDED = _Arithmetic(guarded_root, _guard_ratio, determinant_root, root_scale, whole)


@dataclass(frozen=True, eq=False)
class Diffusion:
    """
    A d x m diffusion matrix, kept in the form in which it was given.

    ``form`` says what ``given`` holds: G itself (``"matrix"``), G G^T (``"covariance"``), or the changes of
    state, a column a reaction, whose ``rates`` stand beside it (``"reactions"``). ``walked`` is the inventory of
    ``given``, if reading it has made one.
    """

    shape: tuple[int, int]
    given: Entries
    form: str = "matrix"
    correlation: Entries | None = None
    rates: tuple[Expr, ...] = ()
    walked: Inventory = field(default=Inventory(), repr=False)

    @cached_property
    def entries(self) -> Entries:
        """G as a formula, with any correlation folded in."""
        return self._factor(_PLAIN, self.rates)

    @cached_property
    def given_rows(self) -> dict[int, dict[int, Expr]]:
        """What was ``given``, by row and then by column."""
        rows: dict[int, dict[int, Expr]] = {}
        for (i, k), entry in self.given.items():
            rows.setdefault(i, {})[k] = entry
        return rows

    @cached_property
    def inventory(self) -> Inventory:
        """The values of the ``entries``."""
        return self._typed if self.entries is self.given else Inventory(self.entries.values())

    @cached_property
    def guarded(self) -> Entries:
        """G for the code generator: finite where a covariance is singular or a rate dips below zero."""
        factored = self.given if self.form == "covariance" else self.correlation or {}
        if not self.rates and not symbols(*factored.values()):
            return self.entries
        entries = self._factor(_GUARDED, [max_symbolic(rate, 0) for rate in self.rates])
        return {place: entries[place] for place in self.entries}

    @cached_property
    def covariance(self) -> Entries:
        """D = G G^T, without the roots that G may hold."""
        if self.form == "covariance":
            return self.given
        m = self.shape[1]
        middle = self.correlation or {(k, k): self.rates[k] if self.rates else SR(1) for k in range(m)}
        return multiply(multiply(self.given, middle), {(k, i): entry for (i, k), entry in self.given.items()})

    @property
    def semidefinite(self) -> dict[str, Entries]:
        """The matrices that must be positive semidefinite, by the name of their argument."""
        matrices = {"covariance": self.given if self.form == "covariance" else None, "correlation": self.correlation}
        return {name: entries for name, entries in matrices.items() if entries}

    def expressions(self) -> Inventory:
        """Return everything that the user typed."""
        return self._typed

    @cached_property
    def _typed(self) -> Inventory:
        typed = Inventory([*self.given.values(), *(self.correlation or {}).values(), *self.rates])
        return self.walked if list(map(id, self.walked)) == list(map(id, typed)) else typed

    def _factor(self, arithmetic: _Arithmetic, rates: Iterable[Expr]) -> Entries:
        d = self.shape[0]
        if self.form == "reactions":
            return multiply(self.given, {(k, k): SR(rate).sqrt() for k, rate in enumerate(rates)})
        if self.form == "covariance":
            is_coupled_pair = d == 2 and (0, 1) in self.given
            return (_symmetric_root if is_coupled_pair else _cholesky)(_provable(self.given), arithmetic)
        return (
            multiply(self.given, _cholesky(_provable(self.correlation), arithmetic)) if self.correlation else self.given
        )


def multiply(left: Entries, right: Entries) -> Entries:
    """Return the product of two sparse matrices."""
    rows = defaultdict(list)
    for (j, k), entry in right.items():
        rows[j].append((k, entry))
    product: dict[tuple[int, int], Expr] = {}
    for (i, j), entry in left.items():
        for k, other in rows[j]:
            product[i, k] = product.get((i, k), 0) + entry * other
    return without_zeros({place: product[place] for place in sorted(product)})


def _provable(matrix: Entries) -> Entries:
    """Make the floats of a symbolic matrix exact, so that a pivot that should vanish can be proved to."""
    return {place: rationalize(entry) for place, entry in matrix.items()} if symbols(*matrix.values()) else matrix


def _vanishes(pivot: Expr, scale: Expr) -> bool:
    """Tell whether a pivot is zero. A constant matrix was checked to be semidefinite up to rounding."""
    if symbols(pivot, scale):
        return provably_equal(pivot)
    return -_ROUNDING_BELOW * float(scale) <= float(pivot) <= _ROUNDING_ABOVE * float(scale)


def _symmetric_root(matrix: Entries, arithmetic: _Arithmetic) -> Entries:
    """Return (D + s)/sqrt(trace + 2s), where s^2 is the determinant: by Cayley-Hamilton it squares to D."""
    a, b, c = (matrix.get(place, SR(0)) for place in ((0, 0), (0, 1), (1, 1)))
    s = SR(0) if _vanishes(a * c - b * b, a * c) else arithmetic.determinant_root(a, b, c)
    scale = arithmetic.root_scale(a, c, s)
    a, b, c = map(arithmetic.whole, (a, b, c))
    return without_zeros({(0, 0): (a + s) * scale, (0, 1): b * scale, (1, 0): b * scale, (1, 1): (c + s) * scale})


def _cholesky(matrix: Entries, arithmetic: _Arithmetic) -> Entries:
    """Return a lower triangular factor. A zero pivot gives a zero column, so the matrix may be singular."""
    size = 1 + max((i for i, _ in matrix), default=-1)
    if size >= _LARGE and 8 * len(matrix) > size**2 and all(entry.is_numeric() for entry in matrix.values()):
        return _cholesky_of_numbers(matrix, size)
    below: dict[int, dict[int, Expr]] = defaultdict(dict)
    for (i, k), entry in matrix.items():
        if i >= k:
            below[k][i] = entry
    # The guarded copy cannot be proved zero, so the plain factor decides which columns vanish.
    plain = None if arithmetic is _PLAIN else _cholesky(matrix, _PLAIN)
    factor = {}
    for k in range(size):
        column = below[k]
        pivot, scale = column.pop(k, SR(0)), matrix.get((k, k), SR(0))
        if _vanishes(pivot, scale) if plain is None else (k, k) not in plain:
            if plain is None and not all(not symbols(entry) or provably_equal(entry) for entry in column.values()):
                raise ValueError(
                    f"the covariance or correlation is not positive semidefinite: row {k} depends wholly on the rows "
                    "before it, but its entries beyond the diagonal do not; check those entries"
                )
            continue
        root = factor[k, k] = arithmetic.root(pivot, scale)
        scaled = {i: arithmetic.ratio(entry, root, scale * matrix.get((i, i), 0)) for i, entry in column.items()}
        factor.update({(i, k): entry for i, entry in scaled.items()})
        for i, j in ((i, j) for i in scaled for j in scaled if i >= j):
            below[j][i] = below[j].get(i, 0) - scaled[i] * scaled[j]
    return without_zeros(factor)


def _cholesky_of_numbers(matrix: Entries, size: int) -> Entries:
    """Do the same for a full matrix of numbers, in an array. Fractions stay exact."""
    is_exact = not any(map(is_float, matrix.values()))
    rest = np.zeros((size, size), dtype=object if is_exact else float)
    for (i, k), entry in matrix.items():
        rest[i, k] = entry.pyobject() if is_exact else float(entry)
    factor = {}
    for k in range(size):
        pivot, column = SR(rest.item(k, k)), rest[k + 1 :, k]
        if _vanishes(pivot, matrix.get((k, k), SR(0))):
            continue
        root = factor[k, k] = pivot.sqrt()
        factor.update({(i, k): SR(entry) / root for i, entry in enumerate(column.tolist(), k + 1) if entry})
        rest[k + 1 :, k + 1 :] -= np.outer(column, column * ((1 / pivot).pyobject() if is_exact else 1 / float(pivot)))
    return factor
