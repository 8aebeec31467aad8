"""
What a derivative asks of the steps, beyond what the mean does.

A path that rests at an equilibrium is right with any step, and a pulse of height 0 does nothing. Their derivatives
are another matter.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from ...codegen.graph import Graph
from ...codegen.program import Program
from ...codegen.tangents import Dual, tangents
from ..checking.examination import TOO_FAR
from ..grids.switches import ranked_input
from .pathwise import Key, Place

#: A change is negligible if, over the size of the variable, it comes to less than this share of the expression.
_NEGLIGIBLE = 3e-3

#: In standard errors; and the factor by which a tenth of one sample must exceed all of another.
_PROOF = 4.0


def slopes_in_time(programs: Iterable[Program], keys: Iterable[Key]) -> Iterator[Program]:
    """Give the derivatives by parameters of those programs that read the time."""
    timed = [program for program in programs if program.reads("t")]
    for key in keys:
        found = timed
        for place in key:
            found = slopes_of(found, place) if place[0] == "p" else []
        yield from found


def slopes_of(programs: Iterable[Program], place: Place) -> list[Program]:
    """Return the derivatives of those programs that have one."""
    return [slope for program in programs if (slope := _slope(program, place))]


@lru_cache(maxsize=128)
def _slope(program: Program, place: Place) -> Program | None:
    graph, lines = Graph(), {line.data: line for line in program.instructions if line.op == "input"}
    duals = tangents(program, lambda *at: Dual(ranked_input(graph, lines[at]), {place: 1.0} if at == place else {}))
    slopes = [dual.slopes[place] for dual in duals if place in dual.slopes]
    return Program.of(slopes) if slopes else None


@np.errstate(all="ignore")
def step_move(values: list[np.ndarray], slopes: list[np.ndarray], scale: float, floor: np.ndarray | float) -> float:
    """
    Return the share of its size by which halving the step moves a derivative, if that is too far; and else 0.

    Each list holds samples on the grid and on the halved one. What moves the mean as much is left to the mean's check.
    """
    moves = _move(*slopes, slack=_NEGLIGIBLE * _size(values[1]) / scale + 3 * floor)
    return float(np.max(np.where(moves > TOO_FAR + 2 * _move(*values, slack=0.0), moves, 0.0)))


def _size(samples: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(samples, axis=0) / math.sqrt(len(samples))


def _move(coarse: np.ndarray, fine: np.ndarray, *, slack: np.ndarray | float) -> np.ndarray:
    """Unstable steps scatter the samples so widely that their means prove nothing, but their sizes do."""
    size = np.maximum(_size(coarse), _size(fine)) + 1e-300
    coarse, fine, slack = coarse / size, fine / size, slack / size
    error = np.sqrt((coarse.var(axis=0) + fine.var(axis=0)) / len(fine))
    (high, most), (fine_high, fine_most) = (np.quantile(abs(own), [0.9, 1], axis=0) for own in (coarse, fine))
    is_gross = (high > _PROOF * fine_most + slack) | (fine_high > _PROOF * most + slack)
    return np.maximum(abs(coarse.mean(axis=0) - fine.mean(axis=0)) - _PROOF * error - slack, is_gross)
