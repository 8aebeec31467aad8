"""The state at time 0 of an SBML file. Its amounts are numbers, which do not follow the size of a compartment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...alerts import warn
from ..tree import Expr


class Concentration(NamedTuple):
    """What the file says of a species: its ``value`` in a ``compartment``, whose size is a parameter."""

    value: float
    compartment: str
    size: float


class FileStart(dict[Expr, float]):
    """It knows which amounts, of states or of constant species, were given as ``concentrations``."""

    def __init__(self, values: Mapping[Expr, float], concentrations: Mapping[str, Concentration]) -> None:
        super().__init__(values)
        self.concentrations, self._first = concentrations, {str(x): value for x, value in values.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def warn_of_resizing(self, params: Mapping[str, Any]) -> None:
        """Warn if a compartment is given another size, and a species in it is left with the amount for the old one."""
        edited = {str(x) for x, value in self.items() if value is not self._first.get(str(x))}
        for name, (value, compartment, size) in self.concentrations.items():
            if name not in {*edited, *params} and not _is_number(params.get(compartment, size), size):
                warn(
                    f"{compartment} is given another size, but {name} keeps the amount {value * size:g}, and so not "
                    f"the file's concentration. To keep that, give {name} the value {value:g}*var('{compartment}') "
                    f"in {'x0' if name in self._first else 'params'}; to keep the amount, pass dict(x0)"
                )
                return


def _is_number(given: Any, number: float) -> bool:
    try:
        return float(given) == number
    except (TypeError, ValueError):
        return False
