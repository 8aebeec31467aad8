"""
Transitions by steps in time, each on its own window of a mesh, and all in one tridiagonal system.

This serves models that depend on the time, and readings so far in a tail that a sum of modes loses them. For those the
masses are weighted by an exponential in the node and in the time, which makes the reading a typical outcome. The
weighting is undone exactly, in logarithms.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri_exp

from ...forward.chains import DIAGONAL, Cells, Chain, Solver, closed, stepped, tridiagonal_solver
from ...forward.field import Field
from ...forward.meshes import WIDTH, Mesh, Stencil
from ...forward.timeline import Timeline
from .lattice import Unfit

#: A window reaches so many spreads beyond the two readings.
_REACH = 3.6

#: The steps across a gap at level 0, and the factor from each level to the next.
_STEPS, _MORE = 5, 1.3

_MOST_NODES = 300_000


class Windows:
    """
    Transitions on one level of a mesh, laid out for ``field``. Densities are those of u, times D at the target.

    ``rows`` holds the starts, the ends, the sources and the targets. An infinite target stands for a wall that keeps.
    """

    def __init__(self, field: Field, mesh: Mesh, level: int, rows: np.ndarray, timeline: Timeline) -> None:
        start, end, source, target = rows
        self._mesh, self._level, self._timeline, self._start, self._gap = mesh, level, timeline, start, end - start
        low, high = (each << level for each in self._extents(field, rows))
        self._sizes = sizes = high - low + 1
        if sizes.sum() > _MOST_NODES + 2000 * len(start) * field.reads_time:
            raise Unfit
        self._firsts = np.cumsum(sizes) - sizes
        self._row = np.repeat(np.arange(len(start)), sizes)
        self._shift = self._firsts - low
        self._node = np.arange(sizes.sum()) - self._shift[self._row]
        nodes, index = mesh.nodes(level), np.arange(len(mesh.nodes(level)), dtype=float)
        self._is_cut = np.stack([low > 0, high < len(nodes) - 1])
        self._is_absorbed = np.stack([target < nodes[0], target > nodes[-1]])
        stencils = mesh.stencil(level, source), mesh.stencil(level, np.clip(target, nodes[0], nodes[-1]))
        self._from, self._to = (stencil(index) for stencil in stencils)
        self._tilt, self._growth = self._weighting(field)
        self._exponents, self._factor = np.append(0.0, np.cumsum(self._tilt)), np.exp(self._tilt)
        self._source, self._first = self._evened(self._in_windows(stencils[0]), self._from, 1)
        self._target, self._last = self._evened(self._in_windows(stencils[1]), self._to, -1)
        # A weight that makes up for a fast decay lets other modes grow as fast, and the steps must follow those.
        self.steps = np.maximum(_STEPS, -self._growth * self._gap / 1.5)
        self._count, self._end = np.ceil(self.steps.max() * _MORE**level), end

    @property
    def work(self) -> float:
        """The nodes times the steps."""
        return float(self._count * len(self._node))

    @cached_property
    def _edges(self) -> np.ndarray:
        return step_edges(self._start, self._end, self._timeline.breaks, int(self._count))

    def _extents(self, field: Field, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _extents(field, self._mesh, rows)

    def _growth_in(self, step: int) -> np.ndarray:
        return self._growth

    def _cells(self, drift: np.ndarray, D: np.ndarray, h: np.ndarray) -> Cells:
        return Cells.of(drift, D, h)

    def _in_windows(self, stencil: Stencil) -> Stencil:
        return Stencil(stencil.places + self._shift[:, None], stencil.weights)

    def _chain(self, field: Field, times: np.ndarray) -> Chain:
        """Return the chain of all windows in a row. What reaches the end of a window stays there."""
        nodes, faces = self._mesh.nodes(self._level), self._mesh.faces(self._level)
        cell, lasts = np.minimum(self._node[:-1], len(faces) - 1), self._firsts + self._sizes - 1
        if field.reads_time:
            cells = self._cells(*field.along(0, times[self._row[:-1]], [faces[cell]]), np.diff(nodes)[cell])
            for pair, places, is_cut in zip((slice(2), slice(-2, None)), (self._firsts, lasts - 1), self._is_cut):
                self._close(field, times[~is_cut], pair, cells, places[~is_cut])
        else:
            cells = Cells(*(each[cell] for each in closed(*field.along(0, 0.0, [faces]), nodes, self._mesh.ends)))
        for values in cells:
            values[lasts[:-1]] = 0.0
        cells.up[self._firsts[self._is_cut[0]]] = cells.down[lasts[self._is_cut[1]] - 1] = 0.0
        return cells.chain()

    def _close(self, field: Field, times: np.ndarray, pair: slice, cells: Cells, places: np.ndarray) -> None:
        """Put an end of the mesh into the windows that reach it."""
        if len(places):
            nodes, side = self._mesh.nodes(self._level), 0 if pair.start is None else -1
            coefficients = field.along(0, times[:, None], [self._mesh.faces(self._level)[pair]])
            own = closed(*coefficients, nodes[-3:] if side else nodes[:3], (self._mesh.ends[side],) * 2)
            for values, end_values in zip(cells, own):
                values[places] = end_values[:, side]

    def _weighting(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """Return the exponents, for each cell and each unit of time, with which hops reach the target on time."""
        chain, cell, row = self._chain(field, self._start + self._gap / 2), self._node[:-1], self._row[:-1]
        near, far = np.minimum(self._from, self._to)[row], np.maximum(self._from, self._to)[row]
        is_open = (chain.up > 0) & (chain.down > 0)
        crossed = np.flatnonzero(is_open & (cell + 1 >= near) & (cell <= far))
        shares = np.minimum(cell + 1, far)[crossed] - np.maximum(cell, near)[crossed]
        mean, decay = np.sqrt(chain.up * chain.down), (np.sqrt(chain.up) - np.sqrt(chain.down)) ** 2
        least = np.full(len(self._gap), np.inf)
        np.minimum.at(least, row[crossed], decay[crossed])
        low, high = np.full((2, len(least)), [[-3.0], [20.0]])
        for _ in range(12):  # the growth is exp(middle)/gap - least, and the faster it is the sooner hops arrive
            growth = np.exp(middle := (low + high) / 2) / self._gap - least
            excess = growth[row[crossed]] + decay[crossed]
            times = shares / np.sqrt(excess * (excess + 4 * mean[crossed]))
            is_late = np.bincount(row[crossed], times, len(least)) > self._gap
            low, high = np.where(is_late, middle, low), np.where(is_late, high, middle)
        onward = np.sign(self._to - self._from)[row] * np.arccosh(1 + np.maximum(growth[row] + decay, 0) / (2 * mean))
        tilt = np.where(is_open, onward + np.log(chain.down / chain.up) / 2, 0.0)
        action = np.bincount(row[crossed], shares * tilt[crossed], len(least)) * np.sign(self._to - self._from)
        is_rare = np.isfinite(growth) & (action - growth * self._gap > 2)
        return np.where(is_rare[row], tilt, 0.0), np.where(is_rare, growth, 0.0)

    def _evened(self, stencil: Stencil, place: np.ndarray, sign: int) -> tuple[Stencil, np.ndarray]:
        """Return a stencil for the weighted masses that takes the exponent as linear, and the exponent at its point."""
        exponents = self._exponents[stencil.places]
        slope = (exponents[:, -1:] - exponents[:, :1]) / (WIDTH - 1)
        line = exponents[:, :1] + slope * np.arange(WIDTH)
        own = exponents[:, 0] + slope[:, 0] * (place + self._shift - stencil.places[:, 0])
        return Stencil(stencil.places, stencil.weights * np.exp(sign * (exponents - line))), own

    def _rates(self, chain: Chain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rates at which weighted mass arrives across each cell, up and down, and leaves each node."""
        leaving = np.append(chain.up, 0.0) + np.append(0.0, chain.down)
        return chain.up * self._factor, chain.down / self._factor, leaving

    def _masses(self, field: Field) -> tuple[np.ndarray, Chain]:
        masses = np.zeros(len(self._node))
        masses[self._source.places] = self._source.weights
        growth = self._growth[self._row]
        chain = self._chain(field, self._start)

        def solver(start: np.ndarray, step: np.ndarray, share: float) -> Solver:
            nonlocal chain
            if field.reads_time:
                chain = self._chain(field, np.asarray(self._timeline.within(start, step, share)))
            length = DIAGONAL * step[self._row]
            up, down, leaving = self._rates(chain)
            return tridiagonal_solver(up * length[:-1], down * length[1:], 1 + length * (growth + leaving))

        fixed = None if field.reads_time else solver(self._start, self._edges[1] - self._edges[0], 0.0)
        for n, (start, end) in enumerate(zip(self._edges, self._edges[1:])):
            growth = growth if fixed else self._growth_in(n)[self._row]
            masses = stepped(masses, (lambda _: fixed) if fixed else partial(solver, start, end - start))
        return masses, chain

    def solve(self, field: Field) -> np.ndarray:
        """Return the log densities. For a target on a wall that keeps paths, return the log of the chance of that."""
        masses, chain = self._masses(field)
        values = self._target(masses / chain.weight)
        for is_absorbed, node in zip(self._is_absorbed, (self._firsts, self._firsts + self._sizes - 1)):
            values = np.where(is_absorbed, masses[node] * np.exp(self._last - self._exponents[node]), values)
        # The last node beside a singular wall may only stand for the stretch beyond it, and then the wall has no mass.
        is_spread = np.stack([chain.up[self._firsts], chain.down[self._firsts + self._sizes - 2]]) > 0
        values[(self._is_absorbed & is_spread).any(axis=0)] = (
            np.nan if any(end.is_sticky for end in self._mesh.ends) else 0.0
        )
        return np.log(values) + self._growth * self._gap - (self._last - self._first)

    def residuals(self, field: Field) -> np.ndarray:
        """Return the normal scores of the targets."""
        masses, row = self._masses(field)[0], self._row
        ahead = self._node - self._to[row]
        side = np.where(self._exponents[self._target.places[:, -1]] > self._exponents[self._target.places[:, 0]], 1, -1)
        share = np.clip(0.5 + side[row] * ahead, 0, 1)
        tail = np.bincount(row, share * masses * np.exp((self._last[row] - self._exponents) * (share > 0)))
        logarithm = np.log(tail) + self._growth * self._gap - (self._last - self._first)
        return -side * ndtri_exp(np.minimum(logarithm, -1e-16))


def _extents(field: Field, mesh: Mesh, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last node of each window, at level 0."""
    (start, end, source, target), faces, h = rows, mesh.faces(0), np.diff(mesh.base)
    times = start + (end - start) * np.linspace(0.01, 0.99, 5)[:, None]
    typical = field.along(0, times[:, :: len(start) // 16 + 1].reshape(-1, 1), [faces])[1].mean(axis=0)
    distance = np.append(0.0, np.cumsum(h / np.sqrt(2 * typical)))
    u = np.clip([source, target], mesh.base[0], mesh.base[-1])
    drift, D = field.along(0, times[:, None], [u])
    usual, places = np.interp(u, faces, typical), np.interp(u, mesh.base, distance)
    spread = np.sqrt((end - start) * np.maximum((D / usual).max(axis=(0, 1)), 1.0))
    carried = drift / np.sqrt(2 * usual) * (end - start)
    # The drift bends the way between two readings as far as it differs from its mean, or as it pulls on both.
    bend = np.minimum(abs(carried).max(axis=(0, 1)), 4 * _REACH * spread) / 2
    reach = _REACH * spread + bend
    low = np.minimum(distance.searchsorted(places.min(axis=0) - reach), mesh.base.searchsorted(u.min(axis=0)) - WIDTH)
    high = np.maximum(distance.searchsorted(places.max(axis=0) + reach), mesh.base.searchsorted(u.max(axis=0)) + WIDTH)
    return np.maximum(low - 1, 0), np.minimum(high, mesh.cells)


def step_edges(start: np.ndarray, end: np.ndarray, breaks: np.ndarray, steps: int) -> np.ndarray:
    """Return the times of all steps, with a column for each transition. Those with few breaks end on empty steps."""
    edges = np.linspace(start, end, steps + 1)
    first, last = breaks.searchsorted(start, "right"), breaks.searchsorted(end)
    places = first + np.arange((last - first).max())[:, None]
    more = np.where(places < last, breaks[np.minimum(places, len(breaks) - 1)], end) if len(places) else edges[:0]
    return np.sort(np.vstack([edges, more]), axis=0)
