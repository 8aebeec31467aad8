"""The derivatives of a mean, by the variables that they are taken by."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from sage.misc.latex import latex
from sage.symbolic.ring import SR

from ..pickling import Stored


def _names(key: Any) -> tuple[str, ...]:
    return tuple(map(str, key)) if isinstance(key, (tuple, list)) else (str(key),)


def operator_text(by: tuple[str, ...]) -> str:
    """Return d/da, d^2/da^2 or d^2/da db; nothing for no variable."""
    if len(by) < 2:
        return "".join(f"d/d{name}" for name in by)
    return f"d^2/d{by[0]}^2" if by[0] == by[1] else f"d^2/d{by[0]} d{by[1]}"


def operator_tex(by: tuple[str, ...]) -> str:
    """Return the same in LaTeX."""
    below = [rf"\partial {{{latex(SR.symbol(name))}}}" for name in dict.fromkeys(by)]
    square = "^2" * (len(by) > 1)
    return rf"\frac{{\partial{square}}}{{{' '.join(below)}{square * (len(below) == 1)}}}" * bool(by)


class Derivatives(Stored, Mapping[Any, Any]):
    """Estimates by a variable or a pair of them, in either order. The keys are names, and variables find them too."""

    _stored = ("_estimates",)

    def __init__(self, estimates: Mapping[Any, Any] = {}) -> None:
        self._estimates = {_names(key): estimate for key, estimate in estimates.items()}

    def __getitem__(self, key: Any) -> Any:
        for names in (_names(key), _names(key)[::-1]):
            if names in self._estimates:
                return self._estimates[names]
        known = f"this estimate has {', '.join(map(operator_text, self._estimates))}" if self else "none was asked for"
        raise KeyError(f"there is no derivative by {key}: {known}. Add it to derivatives=[...] in expectation()")

    def __iter__(self) -> Iterator[Any]:
        return (names if len(names) > 1 else names[0] for names in self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values())) or "{}"
