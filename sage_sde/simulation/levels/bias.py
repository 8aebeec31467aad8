"""The bias that is left beyond the finest level, from the rate at which the means of the levels fall."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

#: The orders that are tried: at order a, each mean is 2^-a times the one before.
_ORDERS = np.geomspace(1 / 64, 4, 97)

_MOST_LEVELS = 6

#: The means follow a power of the step only in the limit, so each may stray from it by a share that grows with
#: its distance from the finest level.
_STRAY_AT_FINEST, _STRAY_PER_LEVEL = 0.02, 0.06

#: An order fits if its chi-square is within this of the least.
_SLACK = 2.0

#: Paths that close in on each other at a higher order than this leave no room for a hidden bias.
_CLOSE_ORDER, _LEAST_HIDDEN_ORDER = 0.6, 0.25


class Bias(NamedTuple):
    """The size of the bias, and the order at which it is summed."""

    size: float
    order: float

    @property
    def with_room(self) -> float:
        """The size to plan for. An order above 1 is more easily wrong."""
        return self.size * max(self.order, 1.0)


def remaining_bias(means: np.ndarray, errors: np.ndarray, is_regular: bool, highest: float = 1.0) -> Bias:
    """
    Return the sum of the differences beyond the finest level, at the worst of the orders that fit those measured.

    No order above the ``highest`` is relied on, since a slower term may lie under a fast one. Means that are lost in
    their ``errors`` fit any order; they are given that one if the equation ``is_regular``, and else 1/4.
    """
    means, errors = means[::-1][:_MOST_LEVELS], errors[::-1][:_MOST_LEVELS]
    scale = np.hypot(means, errors).max()
    if not np.isfinite(scale):
        return Bias(np.inf, 1.0)
    if np.hypot(means[:2], errors[:2]).max() <= 1e-100 * scale:
        return Bias(0.0, 1.0)
    for count in range(len(means), 1, -1):  # coarse levels are left out until a power fits the rest
        misfit, finest = _fit(means[:count] / scale, errors[:count] / scale, _ORDERS)
        if misfit.min() <= 2 * (count - 1):
            break
    weight, expected = (4.0, 1.42 * highest) if is_regular else (2.0, 0.5)
    misfit += weight * np.log2(expected / _ORDERS).clip(0)
    fall = 2 ** _ORDERS.clip(max=highest)
    # The fit must not explain away a mean that is plain to see, nor trust one that is just changing its sign.
    # Means that follow no power at all, as where paths cross a jump in the drift, can vanish twice by accident.
    seen = (np.abs(means) - errors)[: 2 if count > 2 else 3]
    sizes = np.max([scale * finest, *(size / fall**n for n, size in enumerate(seen))], axis=0) / (fall - 1)
    worst = np.argmax(np.where(misfit <= misfit.min() + _SLACK, sizes, -1))
    return Bias(float(sizes[worst]), min(float(_ORDERS[worst]), highest))


def hidden_bias(means: np.ndarray, errors: np.ndarray, variances: np.ndarray) -> Bias:
    """
    Return the bias if the finest means fall no faster than the differences between the paths do.

    At a root or a pole, a term that falls so slowly can lie under a fast one on all the coarser levels.
    """
    last = np.log2(variances[-4:])
    order = np.polyfit(np.arange(len(last)), -last / 2, 1)[0] if np.isfinite(last).all() else 1.0
    if order > _CLOSE_ORDER:
        return Bias(0.0, 1.0)
    order = max(order, _LEAST_HIDDEN_ORDER)
    scale = np.hypot(means, errors).max()
    size = scale * _fit(means[:-4:-1] / scale, errors[:-4:-1] / scale, np.array([order]))[1][0]
    return Bias(size / (2**order - 1), order)


def _fit(means: np.ndarray, errors: np.ndarray, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each order the chi-square, and the size of the finest mean with its error. That mean comes first."""
    distance = np.arange(len(means))
    weights = 1 / (errors**2 + ((_STRAY_AT_FINEST + _STRAY_PER_LEVEL * distance) * means) ** 2 + 1e-200)
    shapes = 2 ** np.outer(orders, distance)
    precision = shapes**2 @ weights
    finest = shapes @ (weights * means) / precision
    return (means - finest[:, None] * shapes) ** 2 @ weights, np.sqrt(finest**2 + 1 / precision)
