"""
A sum of few levels, for a method whose bias is small on coarse grids.

Each level then takes a good share of the cost, so one too many is dear. The grids are settled while the coarsest level
has only its first paths, and can still give way to a finer one.
"""

from __future__ import annotations

import numpy as np

from .evidence import Evidence
from .ladder import Rung
from .multilevel import _MAX_GROWTH, Multilevel

#: The finest level has so many steps at least.
LEAST_STEPS = 32

#: Its levels are well measured, so sampling may take more of the tolerance than is usual.
_CLOSE_SAMPLING_SHARE = 0.8

#: Levels are close if the finest difference costs less than this share of what its grid would alone.
_CLOSE = 1 / 2

#: Where quasi-random noise leaves more than this share of a variance, a whole pattern of points is hardly better than a
#: part of one. The paths then come in such parts of a power of 2.
_SLIGHT_GAIN, _PARTS = 1 / 4, 16


class ShortSum(Multilevel):
    """An estimate that acts so while its levels are close. It must be known ahead that no slow bias lies hidden."""

    def _are_close(self, evidence: Evidence) -> bool:
        levels = self._ladder.levels
        if len(levels) == 1 or not evidence.has_enough_hits:
            return False
        difference = (evidence.variances * evidence.gains)[-1].max() * levels[-1].cost
        return bool(difference < _CLOSE * evidence.variances_as_coarsest()[-1].max() * 2 * levels[-1].steps)

    def _levels_above(self, evidence: Evidence) -> int:
        """Those that leave the sum still tell how the bias falls."""
        return 1 if self._are_close(evidence) else super()._levels_above(evidence)

    def _sampling_share(self, evidence: Evidence) -> float:
        return _CLOSE_SAMPLING_SHARE if self._are_close(evidence) else super()._sampling_share(evidence)

    def _rounded(self, level: Rung, paths: float) -> int:
        return self._ladder.rounded(paths, _PARTS if level.gains[0].min() > _SLIGHT_GAIN else 1)

    def _want_paths(self, evidence: Evidence) -> bool:
        return (self._are_close(evidence) and self._want_settled(evidence)) or super()._want_paths(evidence)

    def _want_settled(self, evidence: Evidence) -> bool:
        """Add a level that is plainly needed. While one may be, give the differences their paths first."""
        ladder, paths = self._ladder, evidence.paths[:, 0]
        allowed = np.array([self._allowed(bias) for bias in evidence.biases])
        is_open = np.array([bias.size for bias in evidence.biases]) > allowed
        wanted = evidence.paths_for(np.array((self._sampling_share(evidence) * self._tol) ** 2))
        if wanted @ evidence.costs[:, 0] > ladder.left / 2:  # the budget may not pay for a finer level
            return False
        if ladder.levels[-1].steps < LEAST_STEPS or np.any(is_open & (_plain_biases(evidence) > allowed)):
            ladder.add_level(int(paths[-1]))
            return True
        return bool(is_open.any()) and self._ask(np.r_[0, np.minimum(wanted, 2 * paths)[1:]], _MAX_GROWTH)


def _plain_biases(evidence: Evidence) -> np.ndarray:
    """Return the biases that more paths would not explain away."""
    fall, (*_, before, last) = 2**evidence.highest_order, evidence.differences.values()
    return np.maximum(abs(last[0]) - 2 * last[1], (abs(before[0]) - before[1]) / fall) / (fall - 1)
