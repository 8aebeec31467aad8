"""The errors of a multilevel estimate, as far as its samples and its formulas tell them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from .bias import Bias, hidden_bias, remaining_bias
from .ladder import Ladder
from .tails import ENOUGH_HITS, Tails, blindness, cautious, hit_sizes

#: The share of the budget that may go into a search for what may not exist: a hit, or a hidden bias.
SEARCH_SHARE = 1 / 16

#: The finest levels that get more paths when the bias is to be measured better.
TELLING_LEVELS = 3

#: A fine level's variance is at least that of the level before over this.
_FASTEST_FALL = 8

#: On fewer steps, errors of several orders are still alike in size, and no order above 1 is relied on.
_SETTLED_STEPS = 64


class Foresight(NamedTuple):
    """
    What the formulas tell before any path is run. Arrays have an entry for each expression.

    ``has_jumps`` says that a small change in a path can change a value by much, and ``is_regular`` that the bias must
    fall at least as the step does. ``ranges`` bounds how far two values can lie apart, and ``switches`` is roughly
    what a switch can change. ``is_constant`` proves that there is nothing to miss, given the states that feel noise.
    """

    has_jumps: bool
    is_regular: bool
    ranges: np.ndarray
    switches: np.ndarray
    is_constant: Callable[[int, tuple[bool, ...]], bool]

    #: The paths that show what the input itself says to be rare, and what matters.
    least_paths: float = 0.0

    #: Whether the levels follow no power of the step, though they stay within a multiple of it.
    has_stairs: bool = False

    #: The highest order at which the bias is taken to fall on grids that no level has tried.
    extrapolated_order: float = 1.0

    #: The highest order at which it is taken to fall beyond the finest level.
    highest_order: float = 1.0


class Evidence:
    """
    What the samples so far say. Arrays have a row for each level, and a column for each expression.

    ``differences`` holds by halvings the mean, error and variance of each level of differences. It takes over those
    from ``earlier`` that have left the sum, since they still show how the bias falls.
    ``gains`` are the shares of the ``variances`` that count, which are 1 unless the noise is quasi-random.
    While a run ``is_wary``, its bias includes what may lie hidden.
    """

    def __init__(self, ladder: Ladder, foresight: Foresight, earlier: Mapping[int, np.ndarray]) -> None:
        levels = ladder.levels
        self.paths = np.array([[level.paths] for level in levels], dtype=float)
        self.costs = np.array([[level.cost] for level in levels], dtype=float)
        self.means, self.variances = np.array([level.term for level in levels]).swapaxes(0, 1)
        self._plain_variances = np.array([level.plain_variance for level in levels])
        self.gains, self._plain_gains = np.array([level.gains for level in levels]).swapaxes(0, 1)
        tails = Tails(*np.array([level.tails for level in levels]).swapaxes(0, 1))
        self.tails = tails.without_offsets(self._plain_variances, self.paths)
        ranges, has_few = foresight.ranges.copy(), self.tails.plain_hits.max(axis=0) < ENOUGH_HITS
        ranges[[n for n in np.flatnonzero(has_few).tolist() if foresight.is_constant(n, ladder.is_noisy)]] = 0.0
        # What has hardly varied may yet take any value in its range, as a narrow kernel far out does.
        self.switches = np.where(has_few & np.isfinite(ranges), ranges, np.minimum(foresight.switches, ranges))
        self.is_unbounded = has_few & np.isinf(ranges)
        self.is_unseen = self.is_unbounded & ~(self.tails.plain_hits.any(axis=0) | self.tails.hits.any(axis=0))
        self.sizes = hit_sizes(self.tails, foresight.has_jumps or any(level.has_exits for level in levels), ranges)
        self.errors = np.sqrt(self.variances_at(self.paths) / self.paths)
        self.stderr = np.sqrt((self.errors**2).sum(axis=0))
        rows = np.stack([self.means, self.errors, self.variances], axis=1)
        self.differences = {**earlier, **{level.halvings: row for level, row in zip(levels[1:], rows[1:])}}
        self._is_quasi = ladder.is_quasi
        self._foresight = foresight
        self.highest_order = foresight.highest_order if levels[-1].steps >= _SETTLED_STEPS else 1.0
        self.is_wary = not foresight.is_regular and ladder.spent < SEARCH_SHARE * ladder.budget
        self.biases = [self.bias(n) for n in range(len(ranges))]

    def variances_at(self, paths: np.ndarray) -> np.ndarray:
        """Return the variances to reckon with, once the levels have so many paths."""
        variances = self.variances.copy()
        for n in range(3, len(variances)):
            variances[n] = np.maximum(variances[n], variances[n - 1] / _FASTEST_FALL)
        return cautious(variances * self.gains, self.sizes, paths)

    @property
    def finest_spread(self) -> np.ndarray:
        """The standard deviation of single samples of the finest level, however even the noise is."""
        return np.maximum(self.errors[-1] * np.sqrt(self.paths[-1]), np.sqrt(self.variances[-1]))

    @property
    def has_enough_hits(self) -> bool:
        """Whether no expression rests on rare values, on the finest level."""
        return bool(self.tails.plain_hits[-1].min() >= ENOUGH_HITS)

    def variances_as_coarsest(self) -> np.ndarray:
        """Return the variance that each finer level would have as the coarsest, if pairs gain as much there."""
        plain, tails = self._plain_variances, self.tails
        gain = np.nan_to_num(self.variances[0] / plain[0], nan=1.0).clip(0.25, 1.0)
        # A small sample understates a variance that rests on hits; but no level varies less than the triangle allows.
        size = np.maximum(tails.plain_size, blindness(tails) * tails.plain_size.max(axis=0))
        least = (np.sqrt(plain[0]) - np.cumsum(np.sqrt(self.variances[1:]), axis=0)).clip(0) ** 2
        # Quasi-random noise does no better on a finer grid, though the few scrambles of its level may make it seem so.
        shares = gain * self._plain_gains[1:]
        if self._is_quasi:
            present = np.nan_to_num(self.variances_at(self.paths)[0] / plain[0])
            shares = np.maximum(shares, present.clip(max=1.0))
        return shares * np.maximum(cautious(plain, size, self.paths)[1:], least)

    def rests_on_few_hits(self, column: int) -> bool:
        """Tell whether a few samples make up most of the sampling error of an expression."""
        level = np.argmax(self.errors[:, column])
        return bool(self.sizes[level, column] ** 2 > self.paths[level, 0] * self.variances[level, column] / 10)

    def bias(self, column: int, growth: float = 1.0) -> Bias:
        """Return the bias of an expression, or what it would seem if the finest levels had that ``growth``."""
        if not self.differences:  # exact paths have a single level
            return Bias(0.0, 1.0)
        means, errors, variances = np.array(list(self.differences.values()))[:, :, column].T
        if self._foresight.has_stairs:
            return Bias(max(abs(mean) / 2**n for n, mean in enumerate(means[:-5:-1])), 1.0)
        errors[-min(TELLING_LEVELS, len(self.paths) - 1) :] /= math.sqrt(growth)  # those that left the sum cannot grow
        bias = remaining_bias(means, errors, self._foresight.is_regular, self.highest_order)
        return max(bias, hidden_bias(means, errors, variances)) if self.is_wary else bias

    def paths_for(self, target: np.ndarray) -> np.ndarray:
        """Return the numbers of paths that bring the variance of each sum to ``target`` at least cost."""
        paths = self.paths
        for _ in range(8):  # the variances fall as the paths grow, so half steps keep this from swinging
            variances = self.variances_at(paths)
            best = np.sqrt(variances / self.costs) * np.sqrt(variances * self.costs).sum(axis=0) / target
            best = np.maximum(1.03 * best.max(axis=1, keepdims=True), self.paths)
            paths = np.sqrt(paths * best)
        return np.nan_to_num(best[:, 0], nan=np.inf)
