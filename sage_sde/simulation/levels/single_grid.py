"""
Leave the levels for a single fine grid, where that is cheaper.

If the paths of a level part at a wall, as when one dies and the other lives, the differences vary almost as much as the
values, and each level is dearer than the last. A few paths on coarse levels then show the bias, and so which grid is
fine enough.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .bias import Bias
from .evidence import TELLING_LEVELS, Evidence
from .multilevel import _MAX_GROWTH, _SAMPLING_SHARE, Outcome
from .short_sum import LEAST_STEPS, ShortSum

#: The bias is extrapolated over so many halvings at most.
_MOST_HALVINGS = 3

#: The share of the expected cost that may go into measuring the bias, before the choice is made.
_MEASURING_SHARE = 1 / 8

#: The bias that a single grid may keep, as a share of the tolerance. Up to here, more paths cost less than a halving.
_BIAS_SHARE = 0.63


class SumOrSingle(ShortSum):
    """An estimate that may end on one grid. It must be known ahead that no slow bias lies hidden."""

    _biases_left: Sequence[Bias] = ()

    @property
    def _is_single(self) -> bool:
        return len(self._ladder.levels) == 1

    def _evidence(self, differences: Mapping[int, np.ndarray]) -> Evidence:
        evidence = super()._evidence(differences)
        if self._is_single:
            evidence.biases = list(self._biases_left)
        return evidence

    def _allowed(self, bias: Bias) -> float:
        return _BIAS_SHARE * self._tol if self._is_single else super()._allowed(bias)

    def _want_coarsest(self, evidence: Evidence) -> bool:
        return not self._is_single and super()._want_coarsest(evidence)

    def _want_finer(self, evidence: Evidence) -> bool:
        return not self._is_single and super()._want_finer(evidence)

    def _want_paths(self, evidence: Evidence) -> bool:
        return (self._may_choose(evidence) and self._want_single(evidence)) or super()._want_paths(evidence)

    def _may_choose(self, evidence: Evidence) -> bool:
        """Close levels, rare values, and a bias that only the scouts have seen, are left to the sum."""
        is_foretold = np.all(self._biases(evidence) <= [bias.size for bias in evidence.biases])
        return bool(not self._is_single and is_foretold and evidence.has_enough_hits and not self._are_close(evidence))

    def _want_single(self, evidence: Evidence) -> bool:
        """Go over to the grid that is fine enough, or first measure the bias better; unless the sum costs less."""
        ladder, halvings = self._ladder, self._halvings_needed(evidence)
        single, summed = self._costs(evidence, halvings)
        if halvings > 1 and np.any(abs(evidence.means[-1]) > 3 * evidence.errors[-1]) and self._want_finer(evidence):
            return True  # the bias may well fall faster than it is extrapolated
        paths, is_too_coarse = evidence.paths[:, 0].copy(), halvings > _MOST_HALVINGS
        is_cheap = ladder.spent < _MEASURING_SHARE * min(single, summed, ladder.budget)
        is_blurred = paths[-1] < paths[-2] or np.all(abs(evidence.means[-2:]) < 2 * evidence.errors[-2:])
        if (halvings and is_cheap) or (is_too_coarse and is_blurred and single < summed):
            paths[1:][-TELLING_LEVELS:] = 2 * paths[1:][-TELLING_LEVELS:].min()
            return self._ask(paths, _MAX_GROWTH)
        if not single < min(summed, ladder.left / 2):
            return False
        if is_too_coarse or ladder.levels[-1].steps < LEAST_STEPS:
            ladder.add_level(int(paths[-1]))
            return True
        self._biases_left = self._extrapolated(evidence, halvings)
        ladder.keep_only(ladder.levels[-1].halvings + halvings)
        return True

    def _extrapolated(self, evidence: Evidence, halvings: int) -> list[Bias]:
        """Return the biases after more halvings. None is taken to be smaller than the finest level can see."""
        sizes = np.maximum([bias.with_room for bias in evidence.biases], evidence.errors[-1])
        orders = [min(bias.order, self._foresight.extrapolated_order) for bias in evidence.biases]
        return [Bias(size / 2 ** (order * halvings), order) for size, order in zip(sizes.tolist(), orders)]

    def _halvings_needed(self, evidence: Evidence) -> int:
        def is_enough(halvings: int) -> bool:
            return all(bias.size <= _BIAS_SHARE * self._tol for bias in self._extrapolated(evidence, halvings))

        return next(filter(is_enough, range(_MOST_HALVINGS + 1)), _MOST_HALVINGS + 1)

    def _costs(self, evidence: Evidence, halvings: int) -> tuple[float, float]:
        """Return the path-steps that are still to be taken for the single grid, and for a sum that reaches it."""
        variances, target = (evidence.variances * evidence.gains).max(axis=1), (_SAMPLING_SHARE * self._tol) ** 2
        steps = self._ladder.levels[-1].steps << halvings
        single = 2 * steps * evidence.variances_as_coarsest()[-1].max() / target
        efforts = np.sqrt(variances * evidence.costs[:, 0])
        further = efforts[-1] * np.nan_to_num(efforts[-1] / efforts[-2]).clip(max=1.5) ** np.arange(1, halvings + 1)
        return single, (efforts.sum() + further.sum()) ** 2 / target - (evidence.paths * evidence.costs).sum()

    def _outcome(self, evidence: Evidence) -> Outcome:
        outcome = super()._outcome(evidence)
        return outcome._replace(shortfall="sampling") if self._is_single and outcome.shortfall == "bias" else outcome
