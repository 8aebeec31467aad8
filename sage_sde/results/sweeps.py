"""The results of Monte Carlo runs for each combination of some swept values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..arguments import real
from ..pickling import Stored
from ..symbolic.expressions import display
from ..symbolic.expressions.relations import as_typed
from ..symbolic.expressions.sage_names import by_name
from ..symbolic.expressions.typeset import Typeset
from .derivatives import Derivatives, operator_tex, operator_text
from .estimates import operator_of, paths_text, tex_note, tex_number, with_error

# isort: split
from sage.misc.latex import latex
from sage.symbolic.ring import SR

#: A longer table is printed with a gap in its middle.
_MAX_ROWS = 24


def _shown(part: Any) -> list[Any]:
    return [part, *getattr(part, "derivatives", {}).values()]


def _cells(part: Any) -> list[tuple[str, str]]:
    return [cell for each in _shown(part) for cell in map(with_error, *each._last_values())]


class _Swept(Typeset, Stored):
    """``parts`` holds a result for each combination, with the last key running fastest."""

    _stored = ("sweep", "_parts")

    #: The attributes of the parts that get the leading axes, and those that all parts share.
    _stacked: tuple[str, ...] = ()
    _shared: tuple[str, ...] = ("expressions", "seed", "survivors_only")

    mean: np.ndarray
    stderr: np.ndarray
    survival: Any
    expressions: Sequence[Any]
    survivors_only: bool
    seed: int

    def __init__(self, sweep: Mapping[str, np.ndarray], parts: Sequence[Any]) -> None:
        self.sweep, self._parts = dict(sweep), list(parts)
        self._gather()

    def _gather(self) -> None:
        first = self._parts[0]
        vars(self).update({name: getattr(first, name) for name in self._shared})
        for name in self._stacked:
            values = [getattr(part, name) for part in self._parts]
            known = [np.zeros_like(first.mean) if value is None else value for value in values]
            vars(self)[name] = None if all(value is None for value in values) else self._with_axes(known)
        self.paths = max(part.paths for part in self._parts)
        self.cost = sum(part.cost for part in self._parts)
        self.method = ", ".join(dict.fromkeys(part.method for part in self._parts))

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore(fields)
        self._gather()

    def _with_axes(self, values: Sequence[Any]) -> np.ndarray:
        return np.reshape(values, (*map(len, self.sweep.values()), *np.shape(values[0])))

    def at(self, values: Any) -> Any:
        r"""
        Return the result for one combination, as the call would without ``sweep``.

        INPUT:

        - ``values`` -- a dictionary with one of the swept values for each key; or that value, if there is one key

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: a = var('a')
            sage: means = SDE(x, a, 0).expectation(x, 0, (0, 2), steps=1, paths=2, sweep={a: [1, 3]})
            sage: means.at({a: 3}).mean, means.at(1).mean
            (6.0, 2.0)
        """
        names = list(self.sweep)
        given = values if isinstance(values, Mapping) else {names[0]: values}
        given = by_name(given, "values", names, lambda label: f"{label} was not swept; the keys are {', '.join(names)}")
        position = 0
        for name, swept in self.sweep.items():
            if name not in given:
                raise ValueError(f"give a value for each of {', '.join(names)}, in a dictionary")
            gaps = abs(swept - real(given[name], f"the value of {name}"))
            if gaps.min() > 1e-12 * abs(swept).max():
                raise ValueError(f"{name} = {given[name]} is not among the swept values, {swept}")
            position = position * len(swept) + int(gaps.argmin())
        return self._parts[position]

    def _table(self) -> list[tuple[list[str], list[tuple[str, str]]] | None]:
        """Return the swept values and the means with their errors, by row; ``None`` stands for rows left out."""
        rows = list(zip(product(*self.sweep.values()), self._parts))
        shown = rows if len(rows) <= _MAX_ROWS else [*rows[: _MAX_ROWS // 2], None, *rows[-_MAX_ROWS // 2 :]]
        return [row and ([f"{value:g}" for value in row[0]], _cells(row[1])) for row in shown]

    def _columns(self) -> list[tuple[tuple[str, ...], Any]]:
        """Return the variables of a derivative, if it is one, and the expression, for each column of means."""
        return [(getattr(each, "by", ()), as_typed(e)) for each in _shown(self._parts[0]) for e in self.expressions]

    def _footnote(self) -> str:
        return f"{paths_text(self.paths, self._parts[0].scrambles)} for each value by {self.method}, seed {self.seed}"

    def _survival_note(self, survival: np.ndarray) -> str:
        return f"; survival from {survival.min():.4g} to {survival.max():.4g}" * bool(survival.min() < 1)

    def __repr__(self) -> str:
        given = " | survival" * self.survivors_only
        head = list(self.sweep)
        head += [f"{operator_text(by)} {operator_of(e)}[{display.text(e)}{given}]".strip() for by, e in self._columns()]
        rows = [head, *([*row[0], *map(" +- ".join, row[1])] if row else ["..."] * len(head) for row in self._table())]
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, self._footnote()])

    def _latex_(self) -> str:
        given = r" \mid \text{survival}" * self.survivors_only
        head = [str(latex(SR.symbol(name))) for name in self.sweep]
        head += [
            rf"{operator_tex(by)}\mathbb{{{operator_of(e)}}}\left[{display.tex(e)}{given}\right]"
            for by, e in self._columns()
        ]
        rows = [
            [*map(tex_number, row[0]), *(r" \pm ".join(map(tex_number, pair)) for pair in row[1])]
            if row
            else [r"\vdots"]
            for row in self._table()
        ]
        body = r" \\ ".join(" & ".join(row) for row in rows)
        table = rf"\begin{{array}}{{{'l' * len(head)}}} {' & '.join(head)} \\ \hline {body} \end{{array}}"
        return rf"\begin{{array}}{{l}} {table} \\ {tex_note(self._footnote())} \end{{array}}"

    def _plot(self, mean: np.ndarray, error: np.ndarray, against: Any, panels: Any, options: Mapping[str, Any]) -> Any:
        from ..plotting.sweeps import plot_sweep

        shape = (*map(len, self.sweep.values()), len(self.expressions))
        return plot_sweep(
            self.sweep, self.expressions, mean.reshape(shape), error.reshape(shape), against, panels, options
        )

    def _described(self, frame: Any) -> Any:
        frame.attrs.update(paths=self.paths, method=self.method, seed=self.seed, survivors_only=self.survivors_only)
        return frame


class SweptEstimate(_Swept):
    r"""
    What ``SDE.expectation`` returns with ``sweep``.

    - ``sweep`` -- the swept values, as an array for each name
    - ``mean``, ``stderr``, ``variance``, ``survival``, ``bias`` -- as in an ``Estimate``, with a leading axis for each
      key of ``sweep``
    - ``converged`` -- with ``tol``, whether the tolerance was met for all values
    - ``derivatives`` -- a ``SweptEstimate`` for each of those asked for; its ``estimator`` names all that were used
    - ``paths``, ``cost`` -- the number of paths for one value, and of steps summed over all values and paths
    - ``method``, ``seed``, ``expressions`` -- what was run

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: a = var('a')
        sage: means = SDE(x, a, 1).expectation(x, 0, (0, 1), steps=1, paths=10^4, sweep={a: [1, 2, 4]}, seed=1); means
        a  E[x]
        1  0.9957 +- 0.0100
        2  1.9957 +- 0.0100
        4  3.9957 +- 0.0100
        10,000 paths for each value by RI5, seed 1
        sage: (means.mean - means.mean[0]).round(12)
        array([0., 1., 3.])
    """

    _stacked = ("mean", "stderr", "variance", "survival", "bias")
    _derived = (*_stacked, *_Swept._shared, "paths", "method", "cost", "converged", "derivatives", "estimator")

    bias: Any
    variance: Any

    def _gather(self) -> None:
        super()._gather()
        parts = self._parts
        self.converged = None if parts[0].converged is None else all(part.converged for part in parts)
        self.estimator = ", ".join(dict.fromkeys(part.estimator for part in parts)) if parts[0].by else None
        self.derivatives = Derivatives(
            {by: SweptEstimate(self.sweep, [part.derivatives[by] for part in parts]) for by in parts[0].derivatives}
        )

    def _footnote(self) -> str:
        notes = [super()._footnote() + ("" if self.survival is None else self._survival_note(self.survival))]
        notes += [f"{operator_text(own._parts[0].by)}: {own.estimator}" for own in _shown(self) if own.estimator]
        notes += [] if self.bias is None else [f"bias up to about {self.bias.max():.2g}"]
        return "; ".join(notes + ["TOLERANCE NOT REACHED"] * (self.converged is False))

    def to_pandas(self) -> Any:
        r"""
        Return a ``DataFrame`` with a row for each combination of the swept values.

        Each expression has the columns ``mean``, ``variance`` and ``stderr``, and the last column is ``survival``.
        With ``tol``, each has ``mean``, ``stderr`` and ``bias``. ``attrs`` says what was run.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: a = var('a')
            sage: means = SDE(x, a, 0).expectation(x, 0, (0, 2), steps=1, paths=2, sweep={a: [1, 3]})
            sage: means.to_pandas()['x'].reset_index()
                 a  mean  variance  stderr
            0  1.0   2.0       0.0     0.0
            1  3.0   6.0       0.0     0.0
        """
        from ..storage.frames import sweep_frame

        arrays = {name: getattr(self, name) for name in ("mean", "variance", "stderr", "bias")}
        tables = {name: array.reshape(len(self._parts), -1) for name, array in arrays.items() if array is not None}
        survival = None if self.survival is None else self.survival.ravel()
        return self._described(sweep_frame(self.sweep, self.expressions, tables, survival))

    def plot(self, *, against: Any = None, panels: bool | None = None, **options: Any) -> Any:
        r"""
        Return the means against a swept value as Sage Graphics, with bars of two standard errors.

        With ``tol``, the bars also count the estimated bias.

        INPUT:

        - ``against`` -- (default: the first) the key on the horizontal axis; the values of the others get a curve each
        - ``panels``, ``options`` -- those of ``Solution.plot``

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: a = var('a')
            sage: SDE(x, -a*x, 1).expectation(x^2, 0, (0, 1), steps=20, paths=1000, sweep={a: [0, 1, 2]}).plot()
            Graphics object consisting of ... graphics primitives
        """
        error = self.stderr if self.bias is None else np.hypot(self.stderr, self.bias)
        return self._plot(self.mean, error, against, panels, options)


class SweptStatistics(_Swept):
    r"""
    What ``SDE.statistics`` returns with ``sweep``.

    - ``sweep`` -- the swept values, as an array for each name
    - ``mean``, ``variance``, ``stderr``, ``quantiles``, ``survival`` -- as in ``Statistics``, with a leading axis for
      each key of ``sweep``
    - ``t``, ``probabilities``, ``quantile_error``, ``tail_error``, ``paths``, ``method``, ``seed``, ``expressions`` --
      as in ``Statistics``

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: a = var('a')
        sage: stats = SDE(x, a, 1).statistics([x, x^2], 0, (0, 1), steps=4, paths=100, sweep={a: [0, 1, 2]})
        sage: stats.mean.shape
        (3, 5, 2)
    """

    _stacked = ("mean", "variance", "stderr", "quantiles", "survival")
    _shared = (*_Swept._shared, "t", "probabilities")
    _derived = (*_stacked, *_shared, "paths", "method", "cost", "quantile_error", "tail_error")

    t: np.ndarray

    def _gather(self) -> None:
        super()._gather()
        self.quantile_error = max(part.quantile_error for part in self._parts)
        self.tail_error = max(part.tail_error for part in self._parts)

    def _footnote(self) -> str:
        return f"{self._parts[0]._times_note()}; {super()._footnote()}{self._survival_note(self.survival[..., -1])}"

    def __getitem__(self, expr: Any) -> np.ndarray:
        r"""
        Return the mean of one of the ``expressions``, with an axis for each key and a last one for the times.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: a = var('a')
            sage: SDE(x, a, 0).statistics(x, 0, (0, 2), steps=2, paths=2, sweep={a: [1, 3]})[x]
            array([[0., 1., 2.],
                   [0., 3., 6.]])
        """
        return self._with_axes([part[expr] for part in self._parts])

    def to_pandas(self) -> Any:
        r"""
        Return the table of ``Statistics.to_pandas``, with a row for each combination of the swept values and each time.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: a = var('a')
            sage: stats = SDE(x, a, 0).statistics(x, 0, (0, 2), steps=1, paths=2, sweep={a: [1, 3]})
            sage: stats.to_pandas()['x'].reset_index()
                 a    t  mean  variance  stderr
            0  1.0  0.0   0.0       0.0     0.0
            1  1.0  2.0   2.0       0.0     0.0
            2  3.0  0.0   0.0       0.0     0.0
            3  3.0  2.0   6.0       0.0     0.0
        """
        from ..storage.frames import stacked_frames

        return self._described(stacked_frames(self.sweep, [part.to_pandas() for part in self._parts]))

    def plot(self, *, time: Any = None, against: Any = None, panels: bool | None = None, **options: Any) -> Any:
        r"""
        Return the means at one time against a swept value as Sage Graphics, with bars of two standard errors.

        ``time`` is one of the saved times, by default the last. The other arguments are those of
        :meth:`SweptEstimate.plot`. For the course over time at one value, use ``stats.at(value).plot()``.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: a = var('a')
            sage: SDE(x, -a*x, 1).statistics(x^2, 0, (0, 1), steps=20, paths=1000, sweep={a: [0, 1, 2]}).plot(time=1/2)
            Graphics object consisting of ... graphics primitives
        """
        gaps = abs(self.t - (self.t[-1] if time is None else real(time, "time")))
        if gaps.min() > 1e-9 * abs(self.t).max():
            raise ValueError(f"time = {time} was not saved; the nearest saved time is {self.t[gaps.argmin()]:g}")
        column = gaps.argmin()
        return self._plot(self.mean[..., column, :], self.stderr[..., column, :], against, panels, options)
