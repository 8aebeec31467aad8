"""Sample paths, with what is needed to read them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from ..pickling import Stored
from ..schemes.method import Method
from ..schemes.tableau import Tableau
from ..simulation.brownian.brownian_path import BrownianPath
from ..simulation.brownian.recorders import NoiseSource
from ..simulation.brownian.split_noise import split_increments
from ..simulation.choosing.accuracy import Accuracy
from ..simulation.ensembles.history import History
from ..simulation.ensembles.used_noise import remember_ends
from ..simulation.grids.grid import Grid
from ..symbolic.equations.printing import Typeset
from ..symbolic.equations.readings import read_observable
from ..symbolic.expressions.reading import as_rows, is_sequence
from ..symbolic.randomness.variables import random_variables
from ..symbolic.translation.evaluation import values_along
from ..symbolic.translation.programs import Translation
from ..symbolic.tree import Expr
from . import firing_times
from .reference_states import reference_states

# isort: split
from sage.misc.latex import latex

if TYPE_CHECKING:
    from ..plotting.samples import Paths
    from .spectra import Autocorrelation, Spectrum

#: The paths among which to look for ends that would give away a reuse of the seed.
_REMEMBERED = 64

_STORED_OF_GRID = ("start", "end", "h", "count", "save", "breaks", "blurs", "halvings")


def _of_accuracy(name: str) -> Any:
    return property(lambda solution: solution._accuracy and getattr(solution._accuracy, name))


class Solution(Typeset, Stored):
    r"""
    The paths that ``SDE.solve`` returns.

    Its attributes:

    - ``t`` -- the saved times, of shape (n,)
    - ``x`` -- the states, of shape (paths, n, d)
    - ``exit_time`` -- when each path was absorbed, or infinity
    - ``steps_taken`` -- the number of adaptive steps of each path, or ``None`` for fixed steps
    - ``model``, ``x0``, ``interval``, ``params``, ``method``, ``seed`` -- what was solved, and how. Where starts
      or parameters differ by path, ``x0`` has a row for each path, and ``params`` holds arrays over the paths
    - ``tol``, ``error``, ``converged`` -- if the steps were chosen for you: the tolerance, the estimated error, and
      whether that meets it; otherwise ``None``
    - ``window`` -- for chaotic paths, the length of time over which they gather that ``error``; otherwise ``None``

    The ``plot`` methods return Sage Graphics. Their ``options`` are ``color``, ``alpha``, ``thickness``,
    ``linestyle``, ``legend_label`` and those of ``show``. Against time, expressions of unlike size get panels of
    their own, unless ``ymin`` or ``ymax`` is given. Graphics that you add go to the panel that they fit best.

    EXAMPLES::

        sage: from sage_sde import models
        sage: sol = models.lorenz().solve([1, 1, 1], (0, 1), dt=1/100, paths=4, seed=7)
        sage: sol.t.shape, sol.x.shape, sol.method, sol.seed
        ((101,), (4, 101, 3), 'SRK1W1', 7)
    """

    steps_taken: np.ndarray | None = None

    #: The number of runs that this one goes on from.
    _leg = 0

    #: How far the hidden state of each path ended beyond the clamps, if any did.
    _overshoot: np.ndarray | None = None

    #: What pilots found, if they chose the steps.
    _accuracy: Accuracy | None = None

    #: The firings of the jumps and events, if the model has any.
    _history: History | None = None

    tol, error, converged, window = map(_of_accuracy, ("tol", "error", "converged", "window"))

    #: What tells the random variable of each parameter that was drawn.
    _origins: Mapping[str, str] = {}

    #: The class of ``model``. ``SDE`` stands above this module, and puts itself here when it is defined.
    _equation_class: ClassVar[Any]

    _version = 2
    _stored = ("model", "t", "x", "exit_time", "x0", "interval", "params", "seed", "_leg", "_noise")

    def __init__(
        self,
        model: Any,
        x: np.ndarray,
        exit_time: np.ndarray,
        x0: np.ndarray,
        method: Method,
        params: dict[str, Any],
        source: NoiseSource,
        noise: BrownianPath | None = None,
        seed: int | None = None,
        leg: int = 0,
        overshoot: np.ndarray | None = None,
        accuracy: Accuracy | None = None,
        origins: Mapping[str, str] = {},
        history: History | None = None,
        steps_taken: np.ndarray | None = None,
    ) -> None:
        self._history = history
        self.model, self.x, self.exit_time, self.x0, self.params = model, x, exit_time, x0, params
        self.t, self.interval = source.grid.saved_times(), (source.grid.start, source.grid.end)
        self.method, self.seed, self._leg = method.name, source.seed if seed is None else seed, leg
        self._method, self._source, self._noise, self._overshoot = method, source, noise, overshoot
        self._accuracy, self._origins, self.steps_taken = accuracy, dict(origins), steps_taken
        self._remember_ends()

    def _fields_to_store(self) -> dict[str, Any]:
        from ..storage.histories import history_arrays

        source = self._source
        grid = {name: getattr(source.grid, name) for name in _STORED_OF_GRID}
        run = {"method": self._method, "grid": grid, "noise_seed": source.seed, "backend": source.backend}
        run |= {"history": history_arrays(self._history)} if self._history else {}
        accuracy = self._accuracy and self._accuracy._asdict()
        later = {"overshoot": self._overshoot, "accuracy": accuracy, "origins": dict(self._origins)}
        return super()._fields_to_store() | run | later | {"steps_taken": self.steps_taken}

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore(fields)
        self._method, self.method = fields["method"], fields["method"].name
        self._overshoot, m = fields.get("overshoot"), self.model._model.diffusion.shape[1]
        self.steps_taken = fields.get("steps_taken")
        self._source = NoiseSource(m, Grid(**fields["grid"]), fields["noise_seed"], fields["backend"])
        self._history = History.of_arrays(fields["history"]) if fields.get("history") else None
        self._accuracy = Accuracy(**fields["accuracy"]) if fields.get("accuracy") else None
        self._origins = fields.get("origins", {})
        self._remember_ends()

    def _restore_attributes(self, attributes: dict[str, Any]) -> None:
        super()._restore_attributes(attributes)
        self._remember_ends()

    def _remember_ends(self) -> None:
        if self._noise is None:
            driven = sorted({r for r, _ in self.model._model.diffusion.given})
            living = np.flatnonzero(self.exit_time[:_REMEMBERED] == np.inf)
            remember_ends(self.seed, self.x[living, -1][:, driven], self.x0[:_REMEMBERED, driven])

    def __getitem__(self, expr: Any) -> np.ndarray:
        r"""
        Return an expression in the state, the time and the parameters, with shape (paths, n).

        A relation is 1 where it holds, and 0 elsewhere.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: t = var('t')
            sage: SDE(x, drift=1, diffusion=0).solve(1, (0, 1), steps=2)[x^2 + t]
            array([[1.  , 2.75, 5.  ]])
        """
        if type(expr).__name__ in ("int", "slice", "Integer"):
            raise TypeError(
                f"a solution is indexed by an expression, as in sol[{self.model._model.state[0]}]; "
                "for a path, use sol.x[i]"
            )
        return self._values(self._expression(expr))

    def _expression(self, expr: Any) -> Expr:
        expr = read_observable(self.model._model, expr, "the expression")
        if random_variables(expr):
            raise ValueError(f"{expr} holds a law; write the parameter that was drawn from it, or read sol.x0")
        return expr

    def _expressions(self, expr: Any) -> list[Expr]:
        """Return one expression or several as a list; for ``None``, the states."""
        if expr is None:
            return list(self.model._model.state)
        entries = as_rows(expr) if is_sequence(expr) else [expr]
        if not entries:
            raise ValueError("the list of expressions is empty; leave it out for all the states")
        return [self._expression(entry) for entry in entries]

    def _values(self, expr: Expr) -> np.ndarray:
        return values_along(self.model._model, self.params, expr, self.t, self.x)

    def times_of(self, firing: Any) -> list[np.ndarray]:
        r"""
        Return the times at which a ``Jump`` or an ``Event`` of the model fired, as an array for each path.

        They do not depend on the times that were saved. The first call runs the paths again to find them.

        EXAMPLES::

            sage: from sage_sde import SDE, Event
            sage: reset = Event(x >= 1, {x: 0})
            sage: SDE(x, 2/5, 0, events=[reset]).solve(0, (0, 9), steps=4).times_of(reset)
            [array([2.5, 5. , 7.5])]
        """
        return firing_times.times_of(self.model._model, self._history, firing)

    def _states_around(self, firing: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        return firing_times.states_around(self.model._model, self._history, firing, len(self.x))

    @cached_property
    def W(self) -> np.ndarray:
        r"""
        The driving Wiener paths at the saved times, with shape (paths, n, m), made again from the seed.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: sol = SDE(x, drift=0, diffusion=1).solve(0, (0, 1), steps=8, paths=3, method='Euler')
            sage: bool((sol.W == sol.x).all())
            True
        """
        return self._strong_source("dW").wiener(range(len(self.x)))

    @property
    def noise(self) -> BrownianPath | None:
        r"""
        The ``BrownianPath`` that was given to ``solve``, or ``None``.

        EXAMPLES::

            sage: from sage_sde import SDE, BrownianPath
            sage: SDE(x, 0, 1).solve(0, (0, 1), noise=BrownianPath.sample(1, (0, 1), 8)).noise
            1 path of 1 Wiener process, in 8 steps on (0, 1)
        """
        return self._noise

    @property
    def tableau(self) -> Tableau | None:
        r"""
        The ``Tableau`` of the method, be it built in or your own; ``None`` for Euler's and Milstein's.

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, 0, x).solve(1, (0, 1), steps=8).tableau.stages
            4
        """
        return self._method if isinstance(self._method, Tableau) else None

    # The methods below import what they call, so that solving loads neither matplotlib nor pandas.

    def plot(self, expr: Any = None, *, paths: Any = None, panels: bool | None = None, **options: Any) -> Any:
        r"""
        Return the paths against time. A dot ends a path that is absorbed, and a cross one that is not finite.

        INPUT:

        - ``expr`` -- (default: the states) an expression, or a list of them
        - ``paths`` -- (default: up to 1000) the number of paths to draw
        - ``panels`` -- (optional) ``True`` for a panel for each expression, or ``False`` for one pair of axes

        EXAMPLES::

            sage: from sage_sde import models
            sage: sol = models.logarithmic_walk().solve(1, (0, 1), steps=100, paths=20)
            sage: sol.plot(log(x), color='gray') + plot(3/2*x, (x, 0, 1))
            Graphics object consisting of 2 graphics primitives
        """
        from ..plotting.paths import plot_paths

        return plot_paths(self._paths(), self._expressions(expr), paths, panels, options)

    def plot_fan(
        self,
        expr: Any = None,
        *,
        quantiles: Any = (0.05, 0.25, 0.75, 0.95),
        paths: Any = 0,
        survivors_only: bool = False,
        panels: bool | None = None,
        **options: Any,
    ) -> Any:
        r"""
        Return the median over the paths against time, within bands between quantiles.

        INPUT:

        - ``expr`` -- (default: the states) an expression, or a list of them
        - ``quantiles`` -- probabilities, which are paired from the outside in
        - ``paths`` -- (default: 0) the number of paths to draw behind, in grey
        - ``survivors_only`` -- whether to leave a path out once it is absorbed, or to count it where it stopped
        - ``panels`` -- (optional) ``True`` for a panel for each expression, or ``False`` for one pair of axes

        EXAMPLES::

            sage: from sage_sde import models
            sage: models.logarithmic_walk().solve(1, (0, 1), steps=100, paths=200).plot_fan(paths=20)
            Graphics object consisting of 4 graphics primitives
        """
        from ..plotting.fan import plot_fan

        return plot_fan(self._paths(), self._expressions(expr), quantiles, paths, survivors_only, panels, options)

    def plot_phase(
        self, expr: Any = None, *, paths: Any = None, mean: bool = False, survivors_only: bool = False, **options: Any
    ) -> Any:
        r"""
        Return a phase portrait: one expression against another.

        INPUT:

        - ``expr`` -- (default: the states, if there are two) a list of two expressions, the horizontal first
        - ``paths`` -- (default: up to 1000) the number of paths to draw
        - ``mean`` -- whether to draw the means over all paths, in place of the paths
        - ``survivors_only`` -- whether those means leave a path out once it is absorbed

        EXAMPLES::

            sage: from sage_sde import models
            sage: models.lorenz().solve([1, 1, 1], (0, 5), dt=1/100).plot_phase(['x', 'z'])
            Graphics object consisting of 2 graphics primitives
        """
        from ..plotting.paths import plot_phase

        return plot_phase(self._paths(), self._expressions(expr), paths, mean, survivors_only, options)

    def plot_histogram(
        self,
        expr: Any = None,
        *,
        density: Any = None,
        time: Any = None,
        bins: Any = None,
        survivors_only: bool = False,
        **options: Any,
    ) -> Any:
        r"""
        Return the distribution of an expression at one time. The area of a bar is a share of all paths.

        An absorbed path counts where it stopped, unless its value is just the wall's, which no density describes.

        INPUT:

        - ``expr`` -- (default: the state, if there is one) an expression, or ``exit_time``
        - ``density`` -- (optional) a curve to compare with: the result of ``SDE.density``, a Python function of one
          number, or an expression in one variable, the time and the parameters
        - ``time`` -- (default: the last) one of the saved times
        - ``bins`` -- (optional) the number of bars, or their edges
        - ``survivors_only`` -- whether to leave absorbed paths out, and scale the others up to the area 1

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: t = var('t')
            sage: sol = SDE(x, drift=0, diffusion=1).solve(0, (0, 2), steps=2, paths=1000)
            sage: sol.plot_histogram(density=exp(-x^2/(2*t))/sqrt(2*pi*t))
            Graphics object consisting of 2 graphics primitives
        """
        from ..plotting.histogram import plot_histogram

        return plot_histogram(self._paths(), self._expressions(expr), density, time, bins, survivors_only, options)

    def plot_error(self, reference: Any, **options: Any) -> Any:
        r"""
        Return the Euclidean distance to a reference against time, averaged over the paths, on a log scale.

        INPUT:

        - ``reference`` -- what ``exact_solution`` returns, a ``Solution`` in finer steps on the same Brownian
          path, or an array shaped like ``x``

        EXAMPLES::

            sage: from sage_sde import BrownianPath, models
            sage: walk, path = models.logarithmic_walk(), BrownianPath.sample(1, (0, 1), 1024)
            sage: fine = walk.solve(1, (0, 1), noise=path)
            sage: walk.solve(1, (0, 1), noise=path.coarsen(16)).plot_error(fine)
            Graphics object consisting of 1 graphics primitive
        """
        from ..plotting.error import plot_error

        return plot_error(self._paths(), reference_states(self, reference), options)

    def autocorrelation(
        self,
        expr: Any = None,
        *,
        max_lag: Any = None,
        start: Any = None,
        survivors_only: bool = False,
        params: Any = None,
        timeout: Any = None,
    ) -> Autocorrelation:
        r"""
        Return the stationary covariance of an expression with its later values. At the lag 0 it is the variance.

        INPUT:

        - ``expr`` -- (default: the state, if there is one) an expression
        - ``max_lag`` -- (default: twice the time in which the correlation dies out) the longest lag
        - ``start`` -- (default: found from the paths) the time by which the transient is over
        - ``survivors_only`` -- whether to leave out absorbed paths, which are otherwise refused
        - ``params`` -- dictionary of values for variables of ``expr`` that the model does not have
        - ``timeout`` -- (optional) seconds

        OUTPUT: an :class:`~sage_sde.results.spectra.Autocorrelation`

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, -x, 1).solve(0, (0, 100), dt=0.1, paths=50, seed=1).autocorrelation(start=5, max_lag=3)
            autocorrelation of x from 50 paths in [5, 100]
            variance ...; 31 lags up to 3
        """
        from .spectra import Autocorrelation, estimate

        choices = {"start": start, "survivors_only": survivors_only, "params": params}
        return estimate(Autocorrelation, self, expr, ("max_lag", max_lag), timeout, **choices)

    def spectrum(
        self,
        expr: Any = None,
        *,
        window: Any = None,
        start: Any = None,
        survivors_only: bool = False,
        params: Any = None,
        timeout: Any = None,
    ) -> Spectrum:
        r"""
        Return the two-sided spectral density of an expression, whose integral over all omega is the variance.

        INPUT:

        - ``window`` -- (default: chosen from the correlation) the length of time that is transformed at once; a
          longer one gives sharper peaks and more noise

        The other arguments are those of :meth:`autocorrelation`.

        OUTPUT: a :class:`~sage_sde.results.spectra.Spectrum`

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: SDE(x, -x, 1).solve(0, (0, 100), dt=0.1, paths=50, seed=1).spectrum(start=5, window=40)
            spectrum of x from 50 paths in [5, 100]
            201 angular frequencies up to 31.42, 0.157 apart
        """
        from .spectra import Spectrum, estimate

        choices = {"start": start, "survivors_only": survivors_only, "params": params}
        return estimate(Spectrum, self, expr, ("window", window), timeout, **choices)

    def to_pandas(self, expr: Any = None) -> Any:
        r"""
        Return a ``DataFrame`` with a row for each path and time, and a column for each expression.

        A model with an absorbing wall adds the column ``exit_time``. ``attrs`` says what was solved, and how.

        INPUT:

        - ``expr`` -- (default: the states) an expression, or a list of them

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: frame = SDE(x, drift=1, diffusion=0).solve(0, (0, 1), steps=2).to_pandas([x, x^2])
            sage: frame.reset_index()
               path    t    x   x^2
            0     0  0.0  0.0  0.00
            1     0  0.5  0.5  0.25
            2     0  1.0  1.0  1.00
        """
        from ..storage.frames import paths_frame

        exprs, readings = self._expressions(expr), dict(self.model._model.readings)
        typed = exprs if expr is None else as_rows(expr) if is_sequence(expr) else [expr]
        columns = [(str(own) if str(own) in readings else each, self._values(each)) for own, each in zip(typed, exprs)]
        shared = {name: value for name, value in self.params.items() if not np.ndim(value)}
        own = {name: value for name, value in self.params.items() if name not in shared}
        frame = paths_frame(self.model._model, self.t, columns, self.exit_time, own)
        frame.attrs.update(model=repr(self.model), params=shared, method=self.method, seed=self.seed)
        return frame

    def save(self, path: Any) -> None:
        r"""
        Write the paths, and all that made them, to an ``.npz`` file of exactly this name.

        A file that is there already is replaced only once the new one is complete, and never if it is read-only
        or no regular file.

        EXAMPLES::

            sage: from sage_sde import Solution, models
            sage: name = tmp_filename(ext='.npz')
            sage: models.logarithmic_walk().solve(1, (0, 1), steps=10, paths=3, seed=1).save(name)
            sage: Solution.load(name)
            3 paths of (x) at 11 times in [0, 1], by SRK1W1 with seed 1
        """
        from ..storage.solutions import Contents, write_solution

        run = self._method, self.params, self._source, self._noise, self.seed, self._leg, self._overshoot
        later = self._accuracy, self._origins, self._history, self.steps_taken
        write_solution(Contents(self.model._model, self.x, self.exit_time, self.x0, *run, *later), self.t, path)

    @classmethod
    def load(cls, path: Any) -> Self:
        r"""
        Return the solution that :meth:`save` wrote. Nothing in the file is run as code.

        EXAMPLES::

            sage: from sage_sde import Solution, models
            sage: name = tmp_filename(ext='.npz')
            sage: models.logarithmic_walk().solve(1, (0, 1), steps=10).save(name)
            sage: Solution.load(name).model
            dx = mu*x dt + sigma*x dW
        """
        from ..storage.solutions import read_solution

        contents = read_solution(path)
        return cls(cls._equation_class._of(contents.model), *contents[1:])

    def _paths(self) -> Paths:
        from ..plotting.samples import Paths

        model = self.model._model
        on_lattice = bool(self._method._is_weak and model.diffusion.given and Translation(model).is_smooth)
        return Paths(
            model,
            self.params,
            self.t,
            self.x,
            self.exit_time,
            self._source.grid,
            self.method,
            on_lattice,
            self._history,
        )

    def _strong_source(self, *needed: str) -> NoiseSource:
        if self._method._is_weak:
            raise ValueError(f"{self.method} is a weak method and follows no Brownian path; solve with a strong one")
        if self._noise is None:
            return self._source
        splits = self._source.grid.splits
        return replace(self._source, given=split_increments(self._noise, splits, needed))

    def _driving_noise(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return all grid times, dW and I10 of some paths on every step, and the indices of the saved times."""
        source, paths = self._strong_source("dW", "I10"), range(len(self.x))[start:stop]
        # Adaptive steps have seen more of the path than the grid holds.
        parts = self.steps_taken.mean() / source.grid.steps if self.steps_taken is not None and source.m else 1
        return source.in_parts(int(np.log2(np.clip(parts, 1, 16))), paths)

    def __repr__(self) -> str:
        paths, times, d = self.x.shape
        states = ", ".join(self.model._model.index) if d <= 6 else f"{d} states"
        first, last = self.interval
        digits = min(17, max(6, 3 + int(np.log10(max(abs(first), abs(last)) / (last - first)))))
        start, end = (f"{time:.{digits}g}" for time in self.interval)
        return (
            f"{paths} path{'s' * (paths > 1)} of ({states}) at {times} time{'s' * (times > 1)} in "
            f"[{start}, {end}], by {self.method} with seed {self.seed}"
        ) + self._steps_line()

    def _steps_line(self) -> str:
        if self.steps_taken is None:
            return f"\n{self._source.grid.steps:,} steps; {self._accuracy.describe()}" if self._accuracy else ""
        accuracy = f"; {self._accuracy.describe()}" if self._accuracy else ""
        return f"\n{self.steps_taken.mean():,.0f} adaptive steps a path{accuracy}"

    def _latex_(self) -> str:
        symbols, total = self.model._model.parameters, len(self.x)
        values = [_tex_parameter(symbols[name], self.params[name]) for name in symbols]
        lines = [self.model._latex_()]
        if values:
            lines.append(r",\quad ".join(values if len(values) <= 12 else [*values[:12], r"\dots"]))
        absorbed, broken = np.isfinite(self.exit_time).sum(), (~np.isfinite(self.x[:, -1])).any(axis=1).sum()
        fates = [f"{n} of {total} {what}" for n, what in ((absorbed, "absorbed"), (broken, "not finite")) if n]
        lines += [_tex_text(text) for text in (*repr(self).splitlines(), "; ".join(fates)) if text]
        return r"\begin{array}{l} " + r" \\[1ex] ".join(lines) + r" \end{array}"


def _tex_parameter(symbol: Expr, value: Any) -> str:
    low, high = _tex_number(np.min(value)), _tex_number(np.max(value))
    return rf"{latex(symbol)} = {low}" if low == high else rf"{low} \le {latex(symbol)} \le {high}"


def _tex_number(value: float) -> str:
    mantissa, _, exponent = f"{value:g}".partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa


def _tex_text(text: str) -> str:
    """LaTeX and MathJax share no way to escape special characters in text, so those become spaces."""
    return r"\text{" + "".join(c if c.isalnum() or c in ",.;()[]+-" else " " for c in text) + "}"
