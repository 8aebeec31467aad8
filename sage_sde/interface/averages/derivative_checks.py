"""Measure how far a derivative is off through its step, or through the width of its differences."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...alerts import warn
from ...results.derivatives import operator_text
from ...simulation.checking.examination import TOO_FAR
from ...simulation.derivatives.moves import LEAST_PATHS, Move, Sample, counts, is_unstable, judged, size_of
from ...simulation.derivatives.stencils import Estimator, Names
from .estimators import Estimators

#: The step is halved so often. A bias of the order 1/2 then shows most for the work.
_HALVINGS = 2

#: That shows only this share of such a bias, which is usual where differences are needed.
_SEEN_IF_ROUGH = 0.5

#: The first trial and the last have these shares of the paths: as a rule, and where the bias is likely to be large.
_SHARES, _SHARES_IF_SUSPECT = (1 / 64, 1.0), (1 / 2, 2.0)

#: Differences are narrowed by this factor, if extrapolation took off more than the second share of their value.
_NARROWER, _BENT = 8, 0.04


def step_bias(estimators: Estimators, names: Names, estimator: Estimator, slope: Sample) -> np.ndarray:
    """Return the bias of the ``slope`` of a run, as far as a finer grid proves it, and warn if that is too large."""

    def measure(count: int) -> Move:
        return Move.between(slope, Sample.of(estimators.trial(estimator, count, _HALVINGS)[1]))

    with suppress(ValueError), np.errstate(all="ignore"):  # paths that blow up are reported with the mean
        (_, coarse), (values, fine) = (estimators.trial(estimator, LEAST_PATHS, own) for own in (0, _HALVINGS))
        unit = size_of(values) / estimators.scale(names, estimator)
        is_suspect = estimators.starts_at_root(names)
        shares = _SHARES_IF_SUSPECT if is_suspect else _SHARES
        paths = counts(*(int(share * slope.paths) for share in shares)) if estimators.is_random else iter([LEAST_PATHS])
        seen = _SEEN_IF_ROUGH if estimator.differences else 1.0
        floor = 3 * estimators.floors.get(names, 0.0)
        proved, far = judged(measure, paths, unit, floor, seen * TOO_FAR, is_suspect)
        if far or is_unstable(coarse, fine, unit):
            change = f"takes it from {far[0]:.3g} to about {far[1]:.2g}" if far else "changes it by more than its size"
            warn(
                f"the step is too long for {operator_text(names)}: a quarter of that step {change}. A derivative can "
                "need shorter steps than its mean, as near a root, a pole or a stiff equilibrium. Take more steps, or "
                "give tol= in place of them"
            )
        return proved / seen
    return np.zeros_like(slope.mean)


def width_bias(
    estimators: Estimators, names: Names, estimator: Estimator, value: np.ndarray, bias: np.ndarray
) -> np.ndarray:
    """
    Return how far much narrower differences are proved to move a ``value``, and warn if its ``bias`` is far less.

    Where the mean goes as a root of the variable, the check of a difference is a small share of it at every width,
    and may hide in its noise.
    """

    def measure(count: int) -> Move:
        old, new = (estimators.trial(own, count)[1] for own in (estimator, estimator.scaled(1 / _NARROWER)))
        return Move(value, value + (new - old).mean(axis=0), (new - old).std(axis=0) / np.sqrt(count))

    is_suspect = np.any(bias > _BENT * abs(value)) or any(each.side for each in estimator.differences)
    if not is_suspect or estimators.spans_stairs or estimators.is_whole(estimator):
        return np.zeros_like(value)
    with suppress(ValueError), np.errstate(all="ignore"):
        unit = size_of(estimators.samples(Estimator(()))) / estimators.scale(names, estimator)
        paths = counts(estimators.paths // 8, 4 * estimators.paths) if estimators.is_random else iter([LEAST_PATHS])
        proved, far = judged(measure, paths, unit, 3 * bias)
        if far:
            warn(
                f"{operator_text(names)} may not exist here: its differences did not settle, but go from "
                f"{far[0]:.3g} to about {far[1]:.3g} when they are {_NARROWER} times as narrow. The mean may have "
                "an infinite slope, as where a Langevin rate or a variance is at the edge 0 of its range. The estimate "
                "is only a slope over the widths that it names; take the derivative away from the edge, or for "
                "reactions, with exact=True"
            )
        return proved
    return np.zeros_like(value)
