"""The built-in methods, and the choice of one for a model."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from importlib.resources import files
from typing import Any

from .method import Method, NoiseStructure
from .tableau import Tableau
from .tables import html_table

ALIASES = {
    "Euler": "EulerMaruyama", "SRK2W2": "SRK2W1",
    "SRIW1": "SRK1W1", "SRIW2": "SRK2W1", "SRI1": "SRK1Wm", "SRI2": "SRK2Wm",
}  # fmt: skip


class Catalog(Mapping[str, Method]):
    r"""
    The built-in methods, as attributes and by name in any letter case.

    EXAMPLES::

        sage: from sage_sde import methods
        sage: methods.SRK1W1
        SRK1W1: strong order 1.5, deterministic order 2; for scalar or diagonal noise
        sage: methods['sriw1'] is methods.SRK1W1
        True
        sage: 'Trapezoid' in methods
        True
    """

    def __init__(self, members: list[Method]) -> None:
        self._members = {method.name: method for method in members}
        named = self._members | {alias: self._members[name] for alias, name in ALIASES.items()}
        self._lower_case = {name.lower(): method for name, method in named.items()}
        self.__dict__.update(named)

    def __getitem__(self, name: str) -> Method:
        return self._lower_case[str(name).lower()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))

    def _rows(self) -> list[list[str]]:
        """Return the table of methods, header first."""
        header = ["Method", "Also", "Family", "Noise", "Stages", "Strong", "Weak", "Deterministic"]
        return [header, *map(_row, self.values())]

    def _repr_html_(self) -> str:
        header, *rows = self._rows()
        return html_table(header, rows)


def _row(method: Method) -> list[str]:
    aliases = ", ".join(alias for alias, name in ALIASES.items() if name == method.name)
    stages = method.stages if isinstance(method, Tableau) else 1
    orders = ["" if order is None else f"{order:g}" for order in method._orders.values()]
    return [method.name, aliases, method.family, method._noise_classes, str(stages), *orders]


_tables = json.loads(files(__package__).joinpath("tableaux.json").read_text())
methods = Catalog(
    [
        Method("EulerMaruyama", "Euler", 0.5, 1.0, 1.0),
        Method("Milstein", "Milstein", 1.0, 1.0, 1.0),
        *(Tableau(name, **table) for name, table in _tables.items()),
        Method("Trapezoid", "Trapezoid", 1.0, 2.0, 2.0),
        Method("ImplicitEuler", "ImplicitEuler", 0.5, 1.0, 1.0),
        Method("ImplicitMilstein", "ImplicitMilstein", 1.0, 1.0, 1.0),
        Method("BAOAB", "BAOAB", 1.0, 2.0, 2.0),
        Method("QE", "QE", None, 2.0, 2.0),
    ]
)


def find_method(method: Any) -> Method:
    """Return the method that a name stands for, or a tableau itself once it is seen to converge."""
    if isinstance(method, Method):
        method._require_convergent()
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or a Tableau, not {method!r}")
    if method not in methods:
        raise ValueError(f"there is no method {method!r}; choose from {', '.join(methods)}")
    return methods[method]


def fitting_method(method: Any, structure: NoiseStructure) -> Method:
    """Return ``method`` if it fits the noise. For ``None``, return the cheapest of the highest strong order."""
    if method is None:
        return next(methods[name] for name in ("SRA1", "SRK1W1", "SRK2Wm") if methods[name]._fits(structure))
    found = find_method(method)
    if not found._fits(structure):
        fitting = ", ".join(name for name, other in methods.items() if other._fits(structure) and not other._needs)
        raise ValueError(
            f"the method {found.name} needs {found._noise_classes} noise, but this model's noise is "
            f"{structure.name}; these fit: {fitting}"
        )
    return found
