"""
The transition densities of dX = (c + F X) dt + s dW plus jumps at steady rates whose sizes do not depend on X.

Their characteristic function has a formula, which one fast Fourier transform for each gap turns into a density. The
part with no jump is a normal density, and is added apart, so that its tails are not lost to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates
from scipy.special import exprel, ndtr, ndtri

from ...codegen.numpy_source import evaluate
from ...codegen.program import Program
from .contract import Transitions

#: Points in a standard deviation of the diffusion, and in all. Nodes of the integral over the time of a jump.
_DENSITY, _MAX_POINTS, _NODES = 8, 2**19, 24

#: The highest frequency that the diffusion leaves, and the shares of it at which the jumps are listened for.
_BAND, _PROBES = 9.0, 2.0 ** -np.arange(0, 60, 0.25)

_TOLERANCE, _FINEST = 1e-3, 8


class Leaps(NamedTuple):
    """
    ``coefficients`` gives c, F, s^2, the total rate, and the sum of each rate times the mean square of its size.

    ``transform`` gives the sum of each rate times the mean of exp(y size), for any complex ``y``.
    """

    coefficients: Program
    transform: Program


class _Law(NamedTuple):
    """
    Transitions of one length: their surprises in standard deviations, and the density of the part that jumps.

    That has ``pitch`` points in a standard deviation.
    """

    rows: np.ndarray
    z: np.ndarray
    deviation: float
    calm: float
    density: np.ndarray
    pitch: float


class LeapLikelihood:
    """A ``TransitionLikelihood``."""

    error, _is_full = 0.0, False

    def __init__(self, leaps: Leaps, transitions: Transitions) -> None:
        self._leaps, self._transitions, self._fineness = leaps, transitions, 1
        gaps = transitions.end - transitions.start
        kinds = np.unique(np.round(np.log(gaps), 9), return_inverse=True)[1]
        self._groups = [
            (rows, gaps[rows].mean()) for rows in np.split(kinds.argsort(), np.bincount(kinds).cumsum()[:-1])
        ]

    def _laws(self, p: np.ndarray) -> Iterator[_Law]:
        c, F, variance, rate, square = map(np.float64, evaluate(self._leaps.coefficients, p=p))
        nodes, weights = np.polynomial.legendre.leggauss(_NODES * self._fineness if F else 1)
        for rows, h in self._groups:
            deviation = np.sqrt(variance * h * exprel(2 * F * h))
            source, target = self._transitions.source[rows], self._transitions.target[rows]
            z = (target - source * np.exp(F * h) - c * h * exprel(F * h)) / deviation
            reach = np.sqrt(square / rate) * (16 + rate * h + 8 * np.sqrt(rate * h)) / deviation if rate else 0.0
            if not (math.isfinite(span := 2 * self._fineness * (abs(z).max() + reach + 10)) and rate >= 0):
                continue
            exponent_at = partial(self._exponent, p, np.exp(F * h * (nodes + 1) / 2) / deviation, h / 2 * weights)
            # Beside a faint noise, smooth sizes need few frequencies. Others are blurred as far as the points demand.
            is_heard = ~(abs(exponent_at(_BAND * _PROBES)) <= 1e-16 * rate * h) if reach > 100 else _PROBES > 0
            wanted = _DENSITY * min(1.0, 1.5 * _PROBES[is_heard].max(initial=_PROBES[-1]))
            pitch = min(wanted, _MAX_POINTS / span)
            self._is_full |= pitch < wanted / 2
            count = fft.next_fast_len(max(int(pitch * span), 16), real=True)
            top = min(_BAND, 2.5 * pitch)
            u = np.arange(int(top * count / (2 * math.pi * pitch))) * (2 * math.pi * pitch / count)
            exponent = np.append(rate * h, exponent_at(u[1:]))
            jumping = (
                np.exp(exponent - rate * h) - np.exp(-rate * h)
                if rate * h > 1
                else np.expm1(exponent) * np.exp(-rate * h)
            )
            blur = 36 * (u / top) ** 12 if pitch < wanted and top < _BAND else 0.0
            density = fft.irfft(jumping * np.exp(-u * u / 2 - blur), count) * pitch
            yield _Law(rows, z, deviation, -rate * h, density, pitch)

    def _exponent(self, p: np.ndarray, scales: np.ndarray, weights: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Integrate the transform over the time of a jump, which ``scales`` its size."""
        decayed = np.outer(scales, -1j * u)
        return weights @ np.broadcast_to(evaluate(self._leaps.transform, y=[decayed], p=p)[0], decayed.shape)

    def terms(self, p: np.ndarray) -> np.ndarray:
        """Return the log density of each transition."""
        terms = np.full(len(self._transitions.end), np.nan)
        with np.errstate(all="ignore"):
            for rows, z, deviation, calm, density, pitch in self._laws(p):
                jumping = map_coordinates(density, [z * pitch], order=5, mode="grid-wrap")
                jumping = np.log(np.where(jumping < 1e-14 * density.max(), 0.0, jumping))  # less would be rounding
                terms[rows] = np.logaddexp(calm - (z * z + math.log(2 * math.pi)) / 2, jumping) - np.log(deviation)
        return terms

    def refine(self, p: np.ndarray) -> bool:
        """Double the range and the nodes until that changes nothing."""
        self._is_full = False
        first, total = self._fineness, self.terms(p).sum()
        while self._fineness < _FINEST and math.isfinite(total):
            self._fineness *= 2
            coarse, total = total, self.terms(p).sum()
            self.error = abs(total - coarse) if math.isfinite(total) or self._is_full else self.error
            if self._is_full or not abs(total - coarse) > _TOLERANCE:  # a wider range would then only blur more
                self._fineness //= 2
                break
        return self._fineness != first

    def residuals(self, p: np.ndarray) -> np.ndarray:
        """Return the normal score of each target in its law."""
        scores = np.full(len(self._transitions.end), np.nan)
        with np.errstate(all="ignore"):
            for rows, z, _, calm, density, pitch in self._laws(p):
                below = np.interp(
                    z * pitch + len(density) // 2 - 0.5, np.arange(len(density)), fft.fftshift(density).cumsum()
                )
                scores[rows] = ndtri((np.exp(calm) * ndtr(z) + below / pitch).clip(1e-15, 1 - 1e-15))
        return scores
