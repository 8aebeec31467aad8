"""The results of Monte Carlo runs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ..arguments import real
from ..pickling import Stored
from ..simulation.levels.multilevel import LevelReport
from ..symbolic.equations.printing import Typeset
from ..symbolic.expressions import display
from ..symbolic.expressions.reading import as_observable
from ..symbolic.expressions.relations import as_typed
from ..symbolic.tree import Expr, same, symbols
from .derivatives import Derivatives, operator_tex, operator_text

#: An error below this share of a mean comes from the rounding of equal samples.
_ROUNDING = 1e-14


def with_error(mean: float, stderr: float) -> tuple[str, str]:
    """Return both as text, down to the second digit of the error."""
    if not (math.isfinite(mean) and 1e-12 * abs(mean) < stderr < math.inf):
        return f"{mean:.12g}", "0" if stderr < _ROUNDING * abs(mean) else f"{stderr:.2g}"
    decimals = 1 - math.floor(math.log10(stderr))
    if 0 <= decimals <= 8:
        return f"{mean:.{decimals}f}", f"{stderr:.{decimals}f}"
    if decimals > 0 and abs(mean) >= 1e-3:
        return f"{mean:.{decimals}f}", f"{stderr:.1e}"
    digits = decimals + math.floor(math.log10(max(abs(mean), stderr)))
    return f"{mean:.{digits}e}", f"{stderr:.1e}"


def tex_number(text: str) -> str:
    """Return a printed number in LaTeX."""
    mantissa, _, exponent = text.partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else text


def tex_note(text: str) -> str:
    """Return a line of text in LaTeX, with spaces for what would need escaping."""
    return r"\text{" + "".join(letter if letter.isalnum() or letter in " ,.;:()=+-" else " " for letter in text) + "}"


def operator_of(expr: Expr) -> str:
    """Return the letter of a probability, or of a mean."""
    return "P" if expr.is_relational() else "E"


def paths_text(paths: int, scrambles: int | None) -> str:
    """Return the number of paths, and their kind."""
    return f"{paths:,} {'quasi-random (Sobol) ' * bool(scrambles)}paths"


class _Means(Typeset, Stored):
    """Prints a line for each expression, and a last line about the run."""

    expressions: Sequence[Expr]
    survivors_only: bool
    mean: Any
    stderr: Any
    scrambles: int | None

    def confidence_interval(self, level: Any = 0.95) -> tuple[Any, Any]:
        r"""
        Return the lower and the upper ends of an interval for each mean. It allows for the sampling error alone.

        With ``sampling='sobol'`` it takes Student's t, as ``stderr`` then rests on a few scrambles.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: mean = SDE(x, 0, 1).expectation(cos(x), 0, (0, 1), steps=1, paths=2^12, sampling='sobol', seed=1)
            sage: mean.confidence_interval(0.99)  # abs tol 0.002
            (0.6060, 0.6070)
        """
        if not 0 < (share := real(level, "level")) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
        below = (1 + share) / 2
        width = float(special.stdtrit(self.scrambles - 1, below) if self.scrambles else special.ndtri(below))
        return self.mean - width * self.stderr, self.mean + width * self.stderr

    def _last_values(self) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _footnote(self) -> str:
        raise NotImplementedError

    def _rows(self) -> list[tuple[Expr, str, str]]:
        rows = zip(self.expressions, *self._last_values())
        return [(as_typed(expr), *with_error(*values)) for expr, *values in rows]

    def _text_lines(self) -> list[str]:
        given = " | survival" * self.survivors_only
        return [
            f"{operator_of(expr)}[{display.text(expr)}{given}] = {mean} +- {error}"
            for expr, mean, error in self._rows()
        ]

    def _tex_lines(self) -> list[str]:
        given = r" \mid \text{survival}" * self.survivors_only
        return [
            rf"\mathbb{{{operator_of(expr)}}}\left[{display.tex(expr)}{given}\right] = "
            rf"{tex_number(mean)} \pm {tex_number(error)}"
            for expr, mean, error in self._rows()
        ]

    def __repr__(self) -> str:
        return "\n".join([*self._text_lines(), self._footnote()])

    def _latex_(self) -> str:
        lines = [f"&{line}" for line in (*self._tex_lines(), tex_note(self._footnote()))]
        return r"\begin{aligned} " + r" \\ ".join(lines) + r" \end{aligned}"


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(_Means):
    r"""
    What ``SDE.expectation`` returns. Values are floats for one expression, and arrays for a list.

    - ``mean``, ``stderr`` -- the estimate and its sampling error, as one standard deviation
    - ``paths``, ``cost`` -- the number of paths, and of steps summed over them
    - ``method``, ``seed``, ``expressions`` -- what was run
    - ``scrambles`` -- with ``sampling='sobol'``: the number of independent scrambles, from which ``stderr`` comes
    - ``variance``, ``survival`` -- without ``tol``: the variance of the expression, and the share not absorbed
    - ``bias``, ``converged``, ``levels`` -- with ``tol``: the estimated size of the error due to the steps;
      whether the tolerance was met; and ``steps``, ``paths``, ``mean`` and ``variance`` of each level
    - ``derivatives`` -- an ``Estimate`` for each of those asked for, as in ``derivatives[a]`` and ``derivatives[a, x]``

    The estimate of a derivative also has these. Its ``bias`` includes that of any differences.

    - ``by`` -- the names of the one or two variables
    - ``estimator`` -- ``'pathwise'``, ``'differences'`` or ``'differences of pathwise'``
    - ``reason``, ``widths`` -- for differences: why they were needed, and the shift of each variable

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: SDE(x, drift=0, diffusion=1).expectation(x^2, 0, (0, 1), steps=10, paths=10^5, seed=1)
        E[x^2] = ... +- 0.004...
        100,000 paths by RI5, seed 1
    """

    expressions: Sequence[Expr]
    mean: Any
    stderr: Any
    paths: int
    cost: int
    method: str
    seed: int
    survivors_only: bool = False
    variance: Any = None
    survival: float | None = None
    bias: Any = None
    converged: bool | None = None
    levels: Sequence[LevelReport] = ()
    derivatives: Derivatives = field(default_factory=Derivatives)
    by: tuple[str, ...] = ()
    estimator: str | None = None
    reason: str | None = None
    widths: Mapping[str, float] | None = None
    scrambles: int | None = None

    _version = 3
    _stored = (
        "expressions", "mean", "stderr", "paths", "cost", "method", "seed", "survivors_only", "variance", "survival",
        "bias", "converged", "by", "estimator", "reason", "widths", "scrambles",
    )  # fmt: skip

    def _fields_to_store(self) -> dict[str, Any]:
        levels = [level._asdict() for level in self.levels]
        return super()._fields_to_store() | {"levels": levels, "derivatives": list(self.derivatives.values())}

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore({"by": (), "estimator": None, "reason": None, "widths": None, "scrambles": None} | fields)
        vars(self)["levels"] = [LevelReport(**level) for level in fields["levels"]] or ()
        vars(self)["derivatives"] = Derivatives({each.by: each for each in fields.get("derivatives", ())})

    def _restore_attributes(self, attributes: dict[str, Any]) -> None:
        super()._restore_attributes({"derivatives": Derivatives(), **attributes})

    def __float__(self) -> float:
        r"""
        Return the mean of the one expression.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: float(SDE(x, drift=1, diffusion=0).expectation(x, 0, (0, 2), steps=4, paths=2))
            2.0
        """
        if len(self.expressions) != 1:
            raise TypeError(f"this estimate has {len(self.expressions)} means; take one, as in estimate.mean[0]")
        return float(np.ravel(self.mean)[0])

    def _last_values(self) -> tuple[np.ndarray, np.ndarray]:
        return np.atleast_1d(self.mean), np.atleast_1d(self.stderr)

    def _how(self) -> str:
        bias = f"; bias about {np.max(self.bias):.2g}" if self.bias is not None else ""
        return f"({self.estimator}{f', for {self.reason}' if self.reason else ''}{bias})"

    def _text_lines(self) -> list[str]:
        if self.by:
            return [f"{operator_text(self.by)} {line} {self._how()}" for line in super()._text_lines()]
        return [*super()._text_lines(), *(line for each in self.derivatives.values() for line in each._text_lines())]

    def _tex_lines(self) -> list[str]:
        if self.by:
            return [rf"{operator_tex(self.by)} {line} \quad {tex_note(self._how())}" for line in super()._tex_lines()]
        return [*super()._tex_lines(), *(line for each in self.derivatives.values() for line in each._tex_lines())]

    def _footnote(self) -> str:
        note = f"{paths_text(self.paths, self.scrambles)} by {self.method}, seed {self.seed}"
        if self.converged is False and self.by:
            return f"{note}; TOLERANCE NOT REACHED"
        if self.levels:
            if (count := len(self.levels)) > 1 or np.any(self.bias):
                note += f"; {count} level{'s' * (count > 1)}, bias about {np.max(self.bias):.2g}"
            return note if self.converged else f"{note}; TOLERANCE NOT REACHED"
        return note if self.survival in (1, None) else f"{note}; survival {self.survival:.4g}"


@dataclass(frozen=True, repr=False, eq=False)
class Statistics(_Means):
    r"""
    What ``SDE.statistics`` returns, for n times and k expressions.

    - ``t`` -- the times, of shape (n,)
    - ``mean``, ``variance``, ``stderr`` -- of shape (n, k); NaN where too few paths survive to count
    - ``quantiles`` -- of shape (n, k, q), for the q ``probabilities``
    - ``quantile_error`` -- a bound on the sketch's error: each quantile is the sample's own for a probability
      at most this far off. Sampling error comes on top
    - ``tail_error`` -- the same bound as a share of the nearer tail's mass, which is the tighter one far out
    - ``survival`` -- the share of paths not yet absorbed, of shape (n,)
    - ``paths``, ``cost`` -- the number of paths, and of steps summed over them
    - ``method``, ``seed``, ``expressions`` -- what was run
    - ``scrambles`` -- as in an ``Estimate``

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: stats = SDE(x, 0, 1).statistics([x, x^2], 0, (0, 1), steps=4, paths=1000, quantiles=[1/4, 3/4])
        sage: stats.mean.shape, stats.quantiles.shape
        ((5, 2), (5, 2, 2))
    """

    expressions: Sequence[Expr]
    t: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    stderr: np.ndarray
    probabilities: np.ndarray
    quantiles: np.ndarray
    quantile_error: float
    survival: np.ndarray
    paths: int
    method: str
    seed: int
    survivors_only: bool
    _time: Expr = field(default=None)
    tail_error: float = math.inf
    cost: int | None = None

    #: The names, such as ``[A]``, that the model has for some of the expressions.
    _readings: tuple[tuple[str, Expr], ...] = ()
    scrambles: int | None = None

    _version = 3
    _stored = (
        "expressions", "t", "mean", "variance", "stderr", "probabilities", "quantiles", "quantile_error", "tail_error",
        "survival", "paths", "method", "seed", "survivors_only", "_time", "cost", "_readings", "scrambles",
    )  # fmt: skip

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore({"cost": None, "readings": (), "scrambles": None} | fields)

    def __getitem__(self, expr: Any) -> np.ndarray:
        r"""
        Return the mean of one of the ``expressions`` at each time, with shape (n,). A state may be given by name.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: stats = SDE(x, drift=1, diffusion=0).statistics([x, x^2], 0, (0, 2), steps=2, paths=2)
            sage: stats[x^2]
            array([0., 1., 4.])
        """
        if type(expr).__name__ in ("int", "slice", "Integer"):
            raise TypeError("statistics are indexed by an expression, as in stats[x]; for a time, use stats.mean[i]")
        expr = dict(self._readings).get(str(expr), expr)
        if issubclass(type(expr), str):
            matches = [expr in (str(own), display.text(own)) for own in map(as_typed, self.expressions)]
        else:
            wanted = as_observable(expr, "the expression", symbols(*self.expressions))
            matches = [same(own, wanted) for own in self.expressions]
        if not any(matches):
            known = ", ".join(display.text(as_typed(own)) for own in self.expressions)
            raise KeyError(
                f"these statistics are of {known}, and not of {display.text(expr)}; add it to the expressions "
                "that you give to statistics()"
            )
        return self.mean[:, matches.index(True)].copy()

    def to_pandas(self) -> Any:
        r"""
        Return a ``DataFrame`` with a row for each time.

        Each expression has the columns ``mean``, ``variance`` and ``stderr``, and one for each quantile, such as
        ``5%``. The last column is ``survival``. ``attrs`` says what was run.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: stats = SDE(x, drift=1, diffusion=0).statistics(x, 0, (0, 2), steps=2, paths=2, quantiles=[1/2])
            sage: stats.to_pandas()['x'].reset_index()
                 t  mean  variance  stderr  50%
            0  0.0   0.0       0.0     0.0  0.0
            1  1.0   1.0       0.0     0.0  1.0
            2  2.0   2.0       0.0     0.0  2.0
        """
        from ..storage.frames import statistics_frame

        tables = {"mean": self.mean, "variance": self.variance, "stderr": self.stderr}
        tables |= {f"{100 * p:.12g}%": self.quantiles[:, :, j] for j, p in enumerate(self.probabilities)}
        names = [next((name for name, e in self._readings if same(e, own)), own) for own in self.expressions]
        frame = statistics_frame(self._time, self.t, names, tables, self.survival)
        frame.attrs.update(paths=self.paths, method=self.method, seed=self.seed, survivors_only=self.survivors_only)
        return frame

    def plot(self, *, panels: bool | None = None, **options: Any) -> Any:
        r"""
        Return the means over time as Sage Graphics, within the quantiles or else one standard deviation.

        ``panels`` and ``options`` are those of ``Solution.plot``.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, 0, 1).statistics(x, 0, (0, 1), steps=20, paths=1000).plot()
            Graphics object consisting of ... graphics primitives
        """
        from ..plotting.statistics import Summaries, plot_statistics

        return plot_statistics(
            Summaries(*(getattr(self, name) for name in Summaries._fields)), self._time, panels, options
        )

    def _last_values(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean[-1], self.stderr[-1]

    def _times_note(self) -> str:
        return f"at {self._time} = {self.t[-1]:g}" + f", the last of {len(self.t)} times" * (len(self.t) > 1)

    def _footnote(self) -> str:
        survival = f"; survival {self.survival[-1]:.4g}" * bool(self.survival[-1] < 1)
        paths = paths_text(self.paths, self.scrambles)
        return f"{self._times_note()}; {paths} by {self.method}, seed {self.seed}{survival}"
