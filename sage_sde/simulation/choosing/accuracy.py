"""What a solution to a tolerance knows of its own error."""

from __future__ import annotations

import math
from typing import NamedTuple


def one_digit(number: float) -> str:
    """Return a number rounded to one digit, with an exponent only if it is very small or large."""
    return f"{float(f'{number:.1g}'):g}"


class Accuracy(NamedTuple):
    """
    The ``error`` of the paths that pilots have measured, against the ``tol`` that was asked for.

    With a ``window``, the paths are chaotic, and it is the error that they gather in so long a time.
    ``holds_law`` says that the pilots found no error above ``tol`` in the means and the spreads.
    """

    tol: float
    error: float
    window: float | None = None
    holds_law: bool = True

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self.error <= self.tol

    def describe(self) -> str:
        """Return the estimate in words."""
        if not math.isfinite(self.error):
            return f"the tolerance {self.tol:g} was not reached, and the error is unknown"
        shown = f"{self.error:.3g}" if self.tol < self.error < 1.5 * self.tol else one_digit(self.error)
        text = f"estimated error {shown}" if self.error > 1e-14 else "estimated error below 1e-14"
        if self.window is not None:
            text += f" over any time of {self.window:.2g}, as the paths are chaotic"
        if self.converged:
            return f"{text} (tol {self.tol:g})"
        law = " in single paths; none was found in their mean and spread" * self.holds_law
        return f"{text}, above tol {self.tol:g}{law}"
