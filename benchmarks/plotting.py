"""
Time ``sol.plot()`` on 500 paths of 2,000 points, against a bare matplotlib ``LineCollection`` in the same style.

Run it as ``sage -python benchmarks/plotting.py``. Times are CPU seconds from the arrays to a PNG file.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from sage_sde import Solution, models

PATHS, POINTS, REPEATS = 500, 2000, 5
ALPHA, THICKNESS, SIZE = 0.15, 0.5, (6.4, 4.0)


def with_sage_sde(sol: Solution, file: Path) -> None:
    sol.plot(alpha=ALPHA, thickness=THICKNESS, figsize=SIZE).save(str(file))


def with_matplotlib(sol: Solution, file: Path) -> None:
    figure = Figure(figsize=SIZE)
    axes = figure.add_subplot()
    segments = np.stack(np.broadcast_arrays(sol.t, sol.x[:, :, 0]), axis=-1)
    axes.add_collection(LineCollection(list(segments), alpha=ALPHA, linewidth=THICKNESS))
    axes.autoscale()
    figure.savefig(file, dpi=100)


def seconds(draw: Callable[[Solution, Path], None], sol: Solution, file: Path) -> float:
    start = time.process_time()
    draw(sol, file)
    return time.process_time() - start


def main() -> None:
    sol = models.ornstein_uhlenbeck().solve(0, (0, 1), steps=POINTS - 1, paths=PATHS, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "paths.png")
        rounds = [[seconds(draw, sol, file) for draw in (with_sage_sde, with_matplotlib)] for _ in range(REPEATS)]
    ours, bare = np.min(rounds, axis=0)
    print(f"{PATHS} paths of {POINTS} points, best of {REPEATS}")
    print(f"sol.plot()      {ours:.2f} s\nLineCollection  {bare:.2f} s\nratio           {ours / bare:.2f}")


if __name__ == "__main__":
    main()
