"""Tell whether a derivative moves under a shorter step or a narrower difference, with as few trial paths as will do."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..checking.examination import TOO_FAR

#: In standard errors: what calls for more paths; what is proof of something suspected; and what is proof.
_HINT, _LIKELY, _PROOF = 1.5, 2.5, 4.0

#: The least and the most trial paths.
LEAST_PATHS, _MOST_PATHS = 256, 2**18

#: A move is negligible if it is less than this share of the expression over the size of the variable. One that leaves
#: no digit standing counts down to the second share.
_NEGLIGIBLE, _ROUNDING = 3e-3, 1e-7

#: A move by less than this share of a derivative is not reported.
_NOTABLE = 0.01


class Sample(NamedTuple):
    """The mean and the variance of each expression over some paths."""

    mean: np.ndarray
    variance: np.ndarray
    paths: int

    @classmethod
    def of(cls, samples: np.ndarray) -> Sample:
        """Return that of an array with the axes (path, expression)."""
        return cls(samples.mean(axis=0), samples.var(axis=0), len(samples))


class Move(NamedTuple):
    """From an ``old`` value to a ``new`` one, whose difference has a standard ``error``."""

    old: np.ndarray
    new: np.ndarray
    error: np.ndarray

    @classmethod
    def between(cls, old: Sample, new: Sample) -> Move:
        """Few paths may miss the rare values that make up a mean, so both are given the larger variance."""
        return cls(old.mean, new.mean, np.sqrt(np.fmax(old.variance, new.variance) * (1 / old.paths + 1 / new.paths)))

    @property
    def size(self) -> np.ndarray:
        """The distance."""
        return abs(self.new - self.old)

    def exceeds(self, errors: float, share: float) -> np.ndarray:
        """Tell where it is more than so many standard errors, and more than a share of the value."""
        return self.size > np.maximum(errors * self.error, share * np.maximum(abs(self.old), abs(self.new)))


def counts(first: int, most: int) -> Iterator[int]:
    """Yield growing numbers of trial paths."""
    count, most = min(max(first, LEAST_PATHS), _MOST_PATHS // 4), min(max(most, 16 * LEAST_PATHS), _MOST_PATHS)
    while count < most:
        yield count
        count *= 4
    yield most


class Verdict(NamedTuple):
    """The ``proved`` move of each derivative, or 0; and the old and the new value of one that moves too ``far``."""

    proved: np.ndarray
    far: tuple[float, float] | None


@np.errstate(all="ignore")
def judged(
    measure: Callable[[int], Move],
    paths: Iterator[int],
    unit: np.ndarray,
    floor: np.ndarray | float,
    share: float = TOO_FAR,
    is_suspect: bool = False,
) -> Verdict:
    """
    Take more paths for as long as a derivative seems to move by more than a ``share``, and than a ``floor``.

    ``measure`` gives its move on some paths. ``unit`` is the size of the expression over that of the variable. If it
    ``is_suspect`` on other grounds, less evidence will do.
    """
    for count in paths:
        slope = measure(count)
        is_proved = slope.exceeds(_PROOF, _NOTABLE) | (slope.exceeds(_LIKELY, share) & is_suspect)
        is_hinted = slope.exceeds(_HINT / 2, share) if is_suspect else slope.exceeds(_HINT, share)
        matters = slope.size > floor + unit * np.where(slope.exceeds(0, 0.25), _ROUNDING, _NEGLIGIBLE)
        far = np.flatnonzero(matters & is_proved & slope.exceeds(0, share))
        if len(far) or not np.any(matters & is_hinted):
            break
    proved = np.where(is_proved & (slope.size > floor + unit * _ROUNDING), slope.size, 0.0)
    return Verdict(proved, (float(slope.old[far[0]]), float(slope.new[far[0]])) if len(far) else None)


def size_of(samples: np.ndarray) -> np.ndarray:
    """Return the root mean square, even where the squares would overflow."""
    return np.hypot.reduce(samples, axis=0) / np.sqrt(len(samples))


@np.errstate(all="ignore")
def is_unstable(coarse: np.ndarray, fine: np.ndarray, unit: np.ndarray) -> bool:
    """Unstable steps scatter the samples so widely that their means prove nothing, but their sizes do."""
    (high, most), (fine_high, fine_most) = (np.quantile(abs(own), [0.9, 1], axis=0) for own in (coarse, fine))
    slack = _NEGLIGIBLE * unit
    return bool(np.any((high > _PROOF * fine_most + slack) | (fine_high > _PROOF * most + slack)))
