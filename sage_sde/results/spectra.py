"""The autocorrelation and the spectrum of sample paths."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from ..alerts import warn
from ..arguments import positive
from ..pickling import Stored
from ..symbolic.expressions import display
from ..symbolic.expressions.typeset import Typeset
from . import time_series
from .stationary_part import StationaryPart, stationary_part

#: A plot ends where this share of a spectrum may be aliased.
_MOST_ALIASED = 0.05


class _FromPaths(Typeset, Stored):
    """A curve with its band."""

    _name: ClassVar[str]
    _stored: ClassVar[tuple[str, ...]] = ("expression", "value", "stderr", "low", "high", "interval", "paths")
    _stored += ("absorbed",)

    def __init__(self, part: StationaryPart, curve: time_series.Curve) -> None:
        self.expression, (self.value, self.stderr, self.low, self.high) = part.expr, curve[1:]
        self.interval, self.paths, self.absorbed = (
            (float(part.t[0]), float(part.t[-1])),
            len(part.values),
            part.absorbed,
        )

    def _details(self) -> str:
        raise NotImplementedError

    def _source(self) -> str:
        absorbed = f", without {self.absorbed:,} that were absorbed" if self.absorbed else ""
        first, last = self.interval
        return f"from {self.paths:,} path{'s' * (self.paths > 1)} in [{first:g}, {last:g}]{absorbed}"

    def __repr__(self) -> str:
        return f"{self._name} of {display.text(self.expression)} {self._source()}\n{self._details()}"

    def _latex_(self) -> str:
        title = rf"\text{{{self._name} of }} {display.tex(self.expression)} \text{{ {self._source()}}}"
        details = self._details().replace("+/-", r"} \pm \text{")
        return rf"\begin{{array}}{{l}} {title} \\ \text{{{details}}} \end{{array}}"


class Autocorrelation(_FromPaths):
    r"""
    What ``Solution.autocorrelation`` returns: the covariance of an expression with its own later values.

    Its attributes:

    - ``lag``, ``value``, ``stderr`` -- arrays of the lags from 0 on, the covariances and their standard errors
    - ``low``, ``high`` -- the ends of a band that holds the truth at each lag with a chance of 95%
    - ``expression``, ``interval``, ``paths``, ``absorbed`` -- what was used, and the number of paths left out

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: found = SDE(x, -x, sqrt(2)).solve(0, (0, 100), dt=0.1, paths=200, seed=1).autocorrelation()
        sage: float(found.lag[10]), float(found.value[10])  # abs tol 0.03
        (1.0, 0.37)
    """

    _name = "autocorrelation"
    _stored = (*_FromPaths._stored, "lag")

    def __init__(self, part: StationaryPart, longest: float | None) -> None:
        n = len(part.t)
        lags = min(max(2 * part.memory, 8), n // 2) if longest is None else int(longest / part.gap + 1e-6)
        if not 0 < lags <= 0.9 * n:
            raise ValueError(
                f"max_lag must lie between {part.gap:g}, the gap between saved times, and {int(0.9 * n) * part.gap:g}, "
                f"as the paths are used from {part.t[0]:g} to {part.t[-1]:g}; got {longest:g}"
            )
        curve = time_series.autocovariance(part.values, part.gap, part.slowest, lags + 1)
        super().__init__(part, curve)
        self.lag = curve.argument

    def _details(self) -> str:
        return f"variance {self.value[0]:.4g} +/- {self.stderr[0]:.2g}; {len(self.lag)} lags up to {self.lag[-1]:g}"

    def plot(self, **options: Any) -> Any:
        r"""
        Return the curve within its band. The ``options`` are those of a solution's plots.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, -x, 1).solve(0, (0, 100), dt=0.1, paths=20, seed=1).autocorrelation().plot()
            Graphics object consisting of 2 graphics primitives
        """
        from ..plotting.spectra import plot_estimate

        rows = np.array([self.lag, self.value, self.low, self.high])
        return plot_estimate(self.expression, rows, "lag", "autocovariance", options)


class Spectrum(_FromPaths):
    r"""
    What ``Solution.spectrum`` returns: the two-sided spectral density of an expression.

    Its attributes are those of an :class:`Autocorrelation`, with the angular frequencies ``omega`` in place of the
    lags. They run from 0 to pi over the gap between saved times. The band from ``low`` to ``high`` allows for sampling,
    for the smoothing by the window, and for higher frequencies that are mistaken for lower ones; ``stderr`` is the
    error of sampling alone.

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: found = SDE(x, -x, 1).solve(0, (0, 200), dt=0.1, paths=200, seed=1).spectrum()
        sage: float(found.value[0]*2*pi)  # abs tol 0.15
        1
    """

    _name = "spectrum"
    _stored = (*_FromPaths._stored, "omega", "_clear", "_is_resolved")

    def __init__(self, part: StationaryPart, window: float | None) -> None:
        longest = time_series.usual_window(part.values.shape, len(part.t))
        size = time_series.usual_window(part.values.shape, part.memory)
        if window is not None and not 8 <= (size := 4 * round(window / part.gap / 4)) <= longest:
            raise ValueError(
                f"window must lie between {8 * part.gap:g} and {longest * part.gap:g} for these paths; got {window:g}"
            )
        lost = part.gap * part.peak.lost_in(size) if part.peak else np.zeros(size // 2 + 1)
        curve, aliased = time_series.spectrum(part.values, part.gap, part.memory, part.slowest, size, lost)
        super().__init__(part, curve)
        self.omega, self._is_resolved = curve.argument, bool(size >= 4 * part.memory and lost[0] <= self.value[0] / 5)
        self._clear = 1 + int(np.flatnonzero(aliased <= _MOST_ALIASED * self.value).max(initial=-1))
        if self._clear < 4:
            warn(
                f"{part.expr} changes too much between saved times, which are {part.gap:g} apart, so its spectrum is "
                "mixed with that of higher frequencies; save more often"
            )

    def _details(self) -> str:
        blur = "; narrow peaks are not resolved" * (not self._is_resolved)
        return f"{len(self.omega):,} angular frequencies up to {self.omega[-1]:.4g}, {self.omega[1]:.3g} apart{blur}"

    def plot(self, **options: Any) -> Any:
        r"""
        Return the curve within its band, as far as aliasing is slight, or up to ``xmax``.

        The ``options`` are those of a solution's plots, such as ``scale='loglog'``.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, -x, 1).solve(0, (0, 100), dt=0.1, paths=20, seed=1).spectrum().plot(scale='loglog')
            Graphics object consisting of 2 graphics primitives
        """
        from ..plotting.spectra import plot_estimate

        rows = np.array([self.omega, self.value, self.low, self.high])
        shown = rows if options.get("xmax") is not None or self._clear < 4 else rows[:, : self._clear]
        return plot_estimate(self.expression, shown, r"$\omega$", "spectrum", options)


def estimate(kind: Any, solution: Any, expr: Any, length: tuple[str, Any], timeout: Any, **choices: Any) -> Any:
    """Return an ``Autocorrelation`` or a ``Spectrum``. ``length`` is the name and the value of its own argument."""
    given = None if length[1] is None else positive(length[1], length[0])
    with _limited(timeout, f"the estimate of the {kind._name}"):
        return kind(stationary_part(solution, expr, **choices), given)


@contextmanager
def _limited(timeout: Any, task: str) -> Iterator[None]:
    if timeout is None:
        yield
        return
    from ..references.algebra.time_limit import time_limit  # it loads SymPy, which takes a second

    with time_limit(timeout, task):
        yield
