"""What a path that halves its steps notes about itself, in the memory of this name."""

from __future__ import annotations

import numpy as np

from ...schemes.contract import Vector

TALLY = "tally"

#: The entries: the steps that an adaptive path took, and 1 if it ended in a failed solve, or ran out of steps.
STEPS, UNSOLVED, EXHAUSTED = ENTRIES = range(3)

_CAUSES = {
    UNSOLVED: (
        "an implicit solve failed, even with the step halved many times. Either the solution explodes there; or a "
        "coefficient is undefined (a root or logarithm of a negative number), and the model needs a domain; or the "
        "step is far too long, which adaptive=True mends"
    ),
    EXHAUSTED: (
        "the adaptive steps ran out, as they do at a singularity, or with an explicit method on a stiff model. Take an "
        "implicit method if it is stiff; a finer grid allows more steps"
    ),
}


def tally_of(last: Vector) -> np.ndarray:
    """Return the tally from what a back end gave: a row for each entry, and no column if steps are never halved."""
    try:
        return last[TALLY].T
    except KeyError:
        return np.zeros((len(ENTRIES), 0))


def steps_taken(last: Vector) -> np.ndarray | None:
    """Return the adaptive steps of each path, if any were taken."""
    steps = tally_of(last)[STEPS]
    return steps.astype(np.int64) if steps.any() else None


def cause_of_halt(last: Vector) -> str:
    """Return why paths were given up, and the mend; nothing if none was."""
    tally = tally_of(last)
    return ". Also, ".join(cause for entry, cause in _CAUSES.items() if tally[entry].any())
