"""Exact solutions, invariants, moments and densities."""

from __future__ import annotations

from .base import Equation


class Derivations(Equation):
    """The methods of ``SDE`` that derive references symbolically."""
