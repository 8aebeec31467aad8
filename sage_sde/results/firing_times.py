"""Read the history of a solution's jumps and events."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..codegen.numpy_source import evaluate
from ..noise.streams import FIRINGS, Numbers
from ..simulation.ensembles.history import History
from ..simulation.stepping.firing.instant import mark_key
from ..simulation.stepping.firing.schedule import key_of_word
from ..symbolic.equations.firings import Firing
from ..symbolic.equations.model import Model
from ..symbolic.translation.holds import hold_program
from ..symbolic.translation.scope import Scope


def times_of(model: Model, history: History | None, firing: Any) -> list[np.ndarray]:
    """Return the times of one jump or event, for each path."""
    number = _number_of(model, firing)
    return _known(history).times.of(number, 0)


def states_around(
    model: Model, history: History | None, firing: Any, paths: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the states just before and just after each of its firings, for each path."""
    number, log, d = _number_of(model, firing), _known(history).with_states(paths), len(model.state)
    if log.paths < paths:
        raise ValueError(
            f"this solution was stored with the sizes of the jumps of only {log.paths:,} paths; solve it again"
        )
    return [(rows[:, :d], rows[:, d:]) for rows in log.of(number, slice(2, None))]


def held_until(
    model: Model, history: History | None, params: Mapping[str, Any], time: float, seed: int
) -> np.ndarray | None:
    """Return the end of the last hold that began by ``time``, for each path; ``None`` if no event holds."""
    holds = {n: e for n, e in enumerate(model.events, len(model.jumps)) if not e.hold.is_trivial_zero()}
    if not holds:
        return None
    known = _known(history)
    log = known.times
    ends, paths = np.full(log.paths, -np.inf) if known.rest is None else known.rest.copy(), log.path_of_rows()
    keys = key_of_word(Numbers(seed, FIRINGS, range(log.paths)).take(1)[0])
    for number, event in holds.items():
        rows = (log.rows[:, 1] == number) & (log.rows[:, 0] <= time)
        own = paths[rows]
        earlier = (np.arange(len(own)) - own.searchsorted(own)).astype(float)
        p = [np.broadcast_to(params[name], log.paths)[own] for name in model.parameters]
        program = hold_program(model, Scope(model, list(model.parameters)), event)
        with np.errstate(all="ignore"):
            (lengths,) = evaluate(program, p=p, key=[mark_key(keys[own], number, earlier)])
        np.maximum.at(ends, own, log.rows[rows, 0] + lengths)
    return ends


def _known(history: History | None) -> History:
    if history is None:
        raise ValueError(
            "this solution was stored without the times of its jumps and events; solve it again with the same seed. "
            "To store millions of them, call times_of before saving"
        )
    return history


def _number_of(model: Model, firing: Any) -> int:
    if not isinstance(firing, Firing):
        raise TypeError(f"times_of takes a Jump or an Event of the model, such as sol.model.jumps()[0]; got {firing!r}")
    if firing not in model.firings:
        raise ValueError(
            f"'{firing}' is not in the model, even if one there looks like it; "
            "take the model's own from sol.model.jumps() or sol.model.events()"
        )
    return model.firings.index(firing)
