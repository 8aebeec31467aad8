"""Convergence studies."""

from __future__ import annotations

from .simulating import Simulating


class Studies(Simulating):
    """The methods of ``SDE`` that measure a numerical method against a reference."""
