"""Stochastic Runge-Kutta methods as exact data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from ..arguments import positive
from .butcher import butcher_array
from .exact import as_float, as_sympy, as_text
from .families import FAMILIES
from .method import TOLERANCE, Method

#: Read after every other stage is known, so they need not be lower triangular.
_MAY_BE_FULL = {"SRA": ("B0", "BW"), "RI": ("A2", "B2")}

#: A diagonal in A0 makes a stage implicit in its own drift, which A1 may then use.
_MAY_HAVE_DIAGONAL = ("A0", "A1")


@dataclass(frozen=True, repr=False, init=False)
class Tableau(Method):
    r"""
    A stochastic Runge-Kutta method, usable wherever the name of a method is.

    Entries on the diagonal of ``A0`` make it implicit in the drift.

    INPUT:

    - ``name`` -- string
    - ``family`` -- ``'SRA'`` (additive noise), ``'SRI'`` (scalar or diagonal noise), ``'SRIm'`` (any noise)
      or ``'RI'`` (weak); ``docs/methods.rst`` has their formulas
    - ``strong_order``, ``weak_order``, ``deterministic_order`` -- (optional) the orders that are claimed
    - ``literature_name`` -- (optional) another name, for display
    - ``coefficients`` -- the family's vectors and matrices; entries are integers, fractions, decimals or
      formulas with ``sqrt``, as numbers or as strings

    EXAMPLES::

        sage: from sage_sde import Tableau, models
        sage: mine = Tableau('mine', 'SRA', strong_order=3/2, c0=[0, 3/4], c1=[1, 0],
        ....:                A0=[[0, 0], [3/4, 0]], B0=[[0, 0], [3/2, 0]],
        ....:                a=[1/3, 2/3], b1=[1, 0], b2=[-1, 1])
        sage: mine
        mine: strong order 1.5; for additive noise
        sage: models.ornstein_uhlenbeck().solve(1, (0, 1), steps=10, method=mine).method
        'mine'
    """

    literature_name: str | None
    _entries: tuple[tuple[str, Any], ...]  # type: ignore[misc]

    _stored = (*Method._stored, "literature_name", "_entries")

    def __init__(
        self,
        name: str,
        family: str,
        *,
        strong_order: Any = None,
        weak_order: Any = None,
        deterministic_order: Any = None,
        literature_name: str | None = None,
        **coefficients: Any,
    ) -> None:
        if not isinstance(name, str):
            raise TypeError(f"the name of a tableau must be a string, not {name!r}")
        orders = {
            "strong_order": strong_order,
            "weak_order": weak_order,
            "deterministic_order": deterministic_order,
        }
        self.__dict__.update(
            {key: None if order is None else positive(order, key) for key, order in orders.items()},
            name=name,
            family=family,
            literature_name=literature_name,
            _entries=_read_entries(family, coefficients),
        )

    @property
    def stages(self) -> int:
        r"""
        The number of stages.

        EXAMPLES::

            sage: from sage_sde import methods
            sage: methods.SRK1W1.stages
            4
        """
        return len(self._table.a)

    def coefficients(self) -> dict[str, Any]:
        r"""
        Return the vectors and matrices by name, as lists of SymPy numbers.

        EXAMPLES::

            sage: from sage_sde import methods
            sage: methods.DRI1.coefficients()['B0'][1]
            [3/5 - sqrt(6)/10, 0, 0]
        """
        return self._converted(as_sympy)

    def replace(self, **changes: Any) -> Tableau:
        r"""
        Return a copy with some arguments of the constructor changed.

        EXAMPLES::

            sage: from sage_sde import methods
            sage: methods.KlPl.replace(name='shifted', c1=[0, 1]).coefficients()['c1']
            [0, 1]
        """
        kept = ("family", "strong_order", "weak_order", "deterministic_order")
        arguments = {"name": f"{self.name} (changed)", **{key: getattr(self, key) for key in kept}}
        return Tableau(**{**arguments, **dict(self._entries), **changes})

    def _latex_(self) -> str:
        return butcher_array(dict(self._entries))

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self._latex_()}$"

    @cached_property
    def _table(self) -> SimpleNamespace:
        return SimpleNamespace(**self._converted(as_float))

    @cached_property
    def _is_implicit(self) -> bool:
        return any(row[i] for i, row in enumerate(self._table.A0))

    @property
    def _reads_time_integral(self) -> bool:
        weights = {"SRA": "b2", "SRI": "b3"}.get(self.family)
        return weights is not None and any(map(any, [getattr(self._table, weights), *self._table.B0]))

    def _require_convergent(self) -> None:
        for group, wanted in FAMILIES[self.family].sums.items():
            found = math.fsum(weight for key in group.split(" and ") for weight in getattr(self._table, key))
            # The noise of a weak method is symmetric, so its sign is free.
            if abs((abs(found) if self._is_weak and group != "a" else found) - wanted) > TOLERANCE:
                raise ValueError(
                    f"the tableau {self.name} does not converge: the weights {group} sum to {found:g}, "
                    f"but must sum to {wanted}. Its verify() lists every condition that fails"
                )


def _read_entries(family: Any, given: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    families = [name for name, known in FAMILIES.items() if known.keys]
    if family not in families:
        raise ValueError(f"family must be one of {', '.join(map(repr, families))}; got {family!r}")
    keys, optional = FAMILIES[family].keys, FAMILIES[family].optional_keys
    faults = {
        "lacks": [key for key in keys if key not in given],
        "has no use for": sorted(given.keys() - {*keys, *optional}),
    }
    for fault, names in faults.items():
        if names:
            raise ValueError(f"the tableau {fault} {', '.join(names)}: family {family} takes {', '.join(keys)}")
    keys += tuple(key for key in optional if key in given)
    stages = len(_sequence(given["a"], "a", None))
    entries = {key: (_matrix if key[0].isupper() else _vector)(given[key], key, stages) for key in keys}
    for key in keys:
        if key[0].isupper() and key not in _MAY_BE_FULL.get(family, ()):
            _require_triangular(entries[key], key)
    return tuple(entries.items())


def _sequence(value: Any, name: str, stages: int | None) -> list[Any]:
    try:
        items = [] if isinstance(value, str) else list(value.tolist() if hasattr(value, "tolist") else value)
    except TypeError:
        items = []
    if not items or stages not in (None, len(items)):
        length = "" if stages is None else f" of length {stages}, like a"
        raise ValueError(f"{name} must be a list{length}, with one entry a stage; got {value!r}")
    return items


def _vector(value: Any, name: str, stages: int) -> tuple[Any, ...]:
    return tuple(as_text(entry, f"{name}[{j}]") for j, entry in enumerate(_sequence(value, name, stages)))


def _matrix(value: Any, name: str, stages: int) -> tuple[Any, ...]:
    return tuple(_vector(row, f"{name}[{i}]", stages) for i, row in enumerate(_sequence(value, name, stages)))


def _require_triangular(matrix: tuple[Any, ...], name: str) -> None:
    has_diagonal = name in _MAY_HAVE_DIAGONAL
    for i, row in enumerate(matrix):
        for j in range(i + has_diagonal, len(row)):
            if as_float(row[j]):
                raise ValueError(
                    f"{name}[{i}][{j}] is {row[j]}, but a stage can be implicit only in its own drift; "
                    f"{name} must be zero {'above' if has_diagonal else 'on and above'} its diagonal"
                )
