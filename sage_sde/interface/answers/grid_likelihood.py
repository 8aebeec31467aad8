"""The likelihood of one state that is read exactly, from its Fokker-Planck equation."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...simulation.likelihoods.contract import Transitions
from ...simulation.likelihoods.grid.likelihood import GridLikelihood
from ...symbolic.equations.features import refuse_unhandled
from ...symbolic.translation.fields import declared_field
from ..reading.preparation import Prepared


def grid_likelihood(prepared: Prepared, transitions: Transitions, p: np.ndarray) -> GridLikelihood:
    """Return the likelihood, refined at ``p``, which is in the order of the model's parameters."""
    refuse_unhandled(prepared.model, "the grid likelihood")
    if len(prepared.model.state) != 1:
        raise NotImplementedError("the grid likelihood needs a model with one state; use method='gaussian'")
    timed = prepared.translation.as_typed
    if timed and np.isnan(transitions.source).any():
        raise ValueError("a model that depends on the time has no stationary law; give x0 a value, or leave it out")
    likelihood = GridLikelihood(partial(declared_field, prepared.model, prepared.translation), timed, transitions)
    likelihood.refine(p)
    return likelihood
