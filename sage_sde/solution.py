"""Sample paths, with what is needed to read them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .codegen.numpy_source import evaluate
from .schemes.method import Method
from .simulation.brownian_path import BrownianPath
from .simulation.recorders import NoiseSource
from .symbolic.expressions import as_expression
from .symbolic.translation import observables

if TYPE_CHECKING:
    from .interface.base import Equation

#: Values of an expression computed at once; each subexpression takes an array of this size.
_BLOCK = 2**16


class Solution:
    r"""
    The paths that ``SDE.solve`` returns.

    Its attributes:

    - ``t`` -- the saved times, of shape (n,)
    - ``x`` -- the states, of shape (paths, n, d)
    - ``exit_time`` -- when each path was absorbed, or infinity
    - ``model``, ``x0``, ``interval``, ``params``, ``method``, ``seed`` -- what was solved, and how

    EXAMPLES::

        sage: from sage_sde import models
        sage: sol = models.lorenz().solve([1, 1, 1], (0, 1), dt=1/100, paths=4, seed=7)
        sage: sol.t.shape, sol.x.shape, sol.method, sol.seed
        ((101,), (4, 101, 3), 'SRK1W1', 7)
    """

    def __init__(
        self,
        model: Equation,
        x: np.ndarray,
        exit_time: np.ndarray,
        x0: np.ndarray,
        method: Method,
        params: dict[str, float],
        source: NoiseSource,
        noise: BrownianPath | None = None,
    ) -> None:
        self.model, self.x, self.exit_time, self.x0, self.params = model, x, exit_time, x0, params
        self.t, self.interval = source.grid.saved_times(), (source.grid.start, source.grid.end)
        self.method, self.seed = method.name, source.seed
        self._method, self._source, self._noise = method, source, noise

    def __getitem__(self, expr: Any) -> np.ndarray:
        r"""
        Return an expression in the state, the time and the parameters, with shape (paths, n).

        EXAMPLES::

            sage: from sage_sde import SDE
            sage: t = var('t')
            sage: SDE(x, drift=1, diffusion=0).solve(1, (0, 1), steps=2)[x^2 + t]
            array([[1.  , 2.75, 5.  ]])
        """
        model = self.model._model
        if isinstance(expr, (int, slice)) or type(expr).__name__ == "Integer":
            raise TypeError(
                f"a solution is indexed by an expression, as in sol[{model.state[0]}]; for a path, use sol.x[i]"
            )
        if isinstance(expr, str) and expr in model.index:
            expr = model.state[model.index[expr]]
        translated = observables(model, [as_expression(expr, "the expression")], along_paths=False)
        unknown = [name for name in translated.parameters if name not in self.params]
        if unknown:
            raise ValueError(
                f"{', '.join(unknown)} is not a state, the time or a parameter of the model; substitute a number"
            )
        p = np.array([self.params[name] for name in translated.parameters])
        values, size = np.empty(self.x.shape[:2]), max(1, _BLOCK // len(self.t))
        with np.errstate(all="ignore"):
            for start in range(0, len(values), size):
                x = np.moveaxis(self.x[start : start + size], 2, 0)
                values[start : start + size] = evaluate(translated.program, t=[self.t], x=x, p=p)[0]
        return values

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

    def _strong_source(self, *needed: str) -> NoiseSource:
        if self._method._is_weak:
            raise ValueError(f"{self.method} is a weak method and follows no Brownian path; solve with a strong one")
        if self._noise is None:
            return self._source
        return replace(self._source, given={name: getattr(self._noise, name) for name in needed})

    def _driving_noise(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return all grid times, dW and I10 of some paths on every step, and the indices of the saved times."""
        source, paths = self._strong_source("dW", "I10"), range(len(self.x))[start:stop]
        dW, I10 = (source.increments(name, paths) for name in ("dW", "I10"))
        return source.grid.times(), dW, I10, source.grid.saved_indices()

    def __repr__(self) -> str:
        paths, times, d = self.x.shape
        states = ", ".join(self.model._model.index) if d <= 6 else f"{d} states"
        return (
            f"{paths} path{'s' * (paths > 1)} of ({states}) at {times} time{'s' * (times > 1)} in "
            f"[{self.interval[0]:g}, {self.interval[1]:g}], by {self.method} with seed {self.seed}"
        )
