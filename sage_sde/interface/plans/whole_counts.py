"""Warn where a state that exact reactions count in whole molecules is given a fraction of one."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...alerts import warn
from ...codegen.numpy_source import evaluate
from ...noise.streams import FIRINGS, Numbers
from ...simulation.stepping.rules import Firings
from ...symbolic.equations.model import Model
from ..reading.request import Request

#: An update is tried at the start with up to so many molecules more.
_TRIALS = 8


def check_whole_counts(request: Request, firings: Firings) -> None:
    """Look at the starts, and at what the other jumps and the events make of whole counts."""
    model = request.prepared.declared
    if not (request.execution.check and (counts := _counts(model))):
        return
    if not request.start.leg and (found := _fraction({r: request.x0[:, r] for r in counts})):
        _advise(model, "x0 sets", *found, "Start from a whole number, such as a draw of laws.poisson")
        return
    x = list(request.x0[0])
    for r in counts:
        x[r] = np.ceil(x[r]) + np.arange(_TRIALS)
    banks = {"t": [np.float64(request.grid.start)], "x": x, "p": request.p}
    for number in range(len(model.exact_reactions), len(firings)):
        update = firings.rule(number).update
        with np.errstate(all="ignore"):
            new = evaluate(update.program, key=Numbers(0, FIRINGS, range(_TRIALS)).take(1), **banks)
        if found := _fraction({r: value for r, value in zip(update.states, new) if r in counts}):
            mend = "Round it with floor; to share molecules out, take laws.binomial"
            _advise(model, f"'{model.firings[number]}' can set", *found, mend)


@lru_cache(maxsize=8)
def _counts(model: Model) -> frozenset[int]:
    """Return the states that cannot be negative, rest between firings, and that reactions move by whole numbers."""
    moved, others = set[int](), {r for r, _ in model.diffusion.given}
    for jump in model.jumps[: len(model.exact_reactions)]:
        for r, value in model.new_values(jump).items():
            change = value - model.state[r]
            (moved if change.is_numeric() and float(change) % 1 == 0 else others).add(r)
    return frozenset(
        r for r in moved - others if model.domain[r][0].is_trivial_zero() and model.drift[r].is_trivial_zero()
    )


def _fraction(columns: dict[int, np.ndarray]) -> tuple[int, float] | None:
    for r, column in columns.items():
        values = np.ravel(column)
        for value in values[abs(values - np.rint(values)) > 1e-9 * abs(values)][:1]:
            return r, float(value)
    return None


def _advise(model: Model, cause: str, r: int, value: float, mend: str) -> None:
    warn(
        f"{cause} {model.state[r]} to {value:.6g}, but exact reactions move it by whole molecules, so the fraction "
        f"stays and counts in the rates. {mend}; check=False silences this",
        UserWarning,
    )
