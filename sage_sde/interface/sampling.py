"""Monte Carlo."""

from __future__ import annotations

from .simulating import Simulating


class Sampling(Simulating):
    """The methods of ``SDE`` that measure a numerical method against a reference."""
