"""Read ``x0`` where it may be a ``Solution`` to go on from."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...alerts import warn
from ...results.firing_times import held_until
from ...results.solution import Solution
from ...simulation.engines.run import Run
from ...simulation.ensembles.continuation import continued, seed_of_leg
from ...simulation.ensembles.used_noise import warn_of_reuse
from ...symbolic.equations.model import Model
from ...symbolic.tree import symbols
from .earlier_draws import with_seed


class Start(NamedTuple):
    """
    ``x0`` in a form that needs no solution, the number of runs that led to it, and its paths' times of exit.

    ``params`` are those that differed by path, and ``origins`` tells the random variables that they were drawn from.
    """

    x0: Any
    leg: int = 0
    exit_time: np.ndarray = np.full(1, np.inf)
    overshoot: np.ndarray | None = None
    params: Mapping[str, Any] = {}
    origins: Mapping[str, str] = {}

    #: The ``when`` of each event that has had its turn at the first time, as text.
    fired: frozenset[str] = frozenset()

    #: Until when an event still holds each path.
    rest: np.ndarray | None = None

    def seeded(self, run: Run, seed: int) -> Run:
        """Return ``run`` with the noise that the user's ``seed`` stands for."""
        return replace(run, seed=seed_of_leg(seed, self.leg))

    def check_noise(self, run: Run, seed: int) -> None:
        """Warn if ``run`` would repeat the noise that led to its own start."""
        if not self.leg:
            warn_of_reuse(seed, run.x0)

    def resumed(self, run: Run) -> Run:
        """Return ``run`` from the hidden states, with the absorbed paths at rest."""
        return continued(run, self.exit_time, self.overshoot, self.rest) if self.leg else run

    @property
    def identity(self) -> str | None:
        """What a checkpoint must know beside the states."""
        return f"{self.leg} {hashlib.sha256(self.exit_time.astype('<f8').data).hexdigest()}" if self.leg else None


def read_start(model: Model, x0: Any, time: float) -> Start:
    """Return the start of a run that begins at ``time``."""
    if not isinstance(x0, Solution):
        return Start(x0)
    earlier = x0.model._model
    if missing := [name for name in model.index if name not in earlier.index]:
        raise ValueError(
            f"x0 is a solution for {', '.join(earlier.index)}, and has no {', '.join(missing)}; give a dictionary such "
            f"as {{{model.state[0]}: sol.x[:, -1, 0], ...}}, with another seed"
        )
    shift = _shift_of_clock(model, x0, time)
    states = x0.x[:, -1, [earlier.index[name] for name in model.index]]
    if broken := np.count_nonzero(~np.isfinite(states).all(axis=1)):
        raise ValueError(
            f"{broken:,} of the {len(states):,} paths in x0 blew up, so they cannot go on; solve them in smaller steps"
        )
    is_absorbed = x0.exit_time <= x0._source.grid.reached_times[-1]
    exit_time = np.where(is_absorbed, np.minimum(x0.exit_time + shift, time), np.inf)
    rest = held_until(earlier, x0._history, x0.params, x0.t[-1], x0._source.seed) if model.events else None
    fired = frozenset(str(event.when) for event in earlier.events if not shift)
    overshoot = x0._overshoot if _has_same_walls(model, earlier) else None
    own = {name: value for name, value in x0.params.items() if np.ndim(value) or name in x0._origins}
    origins = with_seed(x0._origins, x0._source.seed, len(states))
    return Start(states, x0._leg + 1, exit_time, overshoot, own, origins, fired, None if rest is None else rest + shift)


def _has_same_walls(model: Model, earlier: Model) -> bool:
    """Without them, a state that lay beyond a clamp has no meaning."""
    return (model.index, str(model.domain), model.boundary) == (earlier.index, str(earlier.domain), earlier.boundary)


def _shift_of_clock(model: Model, solution: Solution, time: float) -> float:
    """Return by how much the new run sets the clock forward, as it may after a warm-up."""
    (first, end), saved = solution.interval, float(solution.t[-1])

    def is_saved(moment: float) -> bool:
        return math.isclose(moment, saved, rel_tol=1e-14, abs_tol=1e-9 * (end - first))

    if is_saved(time):
        return 0.0
    if not is_saved(end):
        raise ValueError(
            f"x0 is a solution that ended at {end:g}, but was last saved at {saved:g}; begin the interval at "
            f"{saved:g}, or solve again with {end:g} in save"
        )
    if _holds_time(model) and _holds_time(solution.model._model):
        warn(
            f"x0 is a solution that ended at {model.time} = {end:g}, but the interval begins at {time:g}, and the "
            f"model depends on {model.time}; to go on where it stopped, begin the interval at {end:g}"
        )
    return time - saved


def _holds_time(model: Model) -> bool:
    return str(model.time) in symbols(*model.drift, *model.diffusion.expressions())
