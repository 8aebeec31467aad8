"""A likelihood that is conditional on the first readings of each series, times the density of those readings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from .contract import Filtered, Readings


class Opened:
    """
    A ``Likelihood``. ``densities`` scores the first entry of some columns, by their positions.

    If ``inner`` has no term for each row, the terms of the first readings follow its own.
    """

    def __init__(self, inner: Any, densities: Mapping[int, Program], readings: Readings) -> None:
        self._inner, self._densities, self._is_first = inner, densities, readings.is_first
        self._t, self._values = readings.t[readings.is_first], readings.values[readings.is_first]

    @property
    def error(self) -> float:
        """That of the conditional likelihood."""
        return float(self._inner.error)

    @np.errstate(all="ignore")
    def terms(self, p: np.ndarray) -> np.ndarray:
        """Return the log density of each row."""
        terms, first = self._inner.terms(p).copy(), np.zeros(len(self._t))
        for k, density in self._densities.items():
            first += evaluate(density, t=[self._t], y=[self._values[:, k]], p=p)[0]
        if len(terms) != len(self._is_first):
            return np.append(terms, first)
        terms[self._is_first] += first
        return terms

    def refine(self, p: np.ndarray) -> bool:
        """Refine the conditional likelihood."""
        return bool(self._inner.refine(p))

    def is_far_off(self, p: np.ndarray) -> bool:
        """Tell whether the conditional likelihood, if it is approximate, shows signs of that."""
        return bool(self._inner.is_far_off(p))

    def filtered(self, p: np.ndarray) -> Filtered:
        """Return the states and the residuals, on which the law of a state that is read at once has no bearing."""
        return self._inner.filtered(p)
