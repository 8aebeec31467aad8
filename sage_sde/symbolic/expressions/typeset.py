"""Objects that a notebook shows as mathematics."""

from __future__ import annotations


class Typeset:
    """A base for objects that a notebook should show as mathematics. Subclasses define ``_latex_``."""

    def _latex_(self) -> str:
        raise NotImplementedError

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self._latex_()}$"
