"""Helpers shared by the tests."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from sage.all import SR

from sage_sde import SDE, methods
from sage_sde.interface.plans.planning import plan
from sage_sde.interface.reading.request import Averaging, Execution, Request
from sage_sde.simulation.ensembles.driver import ready, simulate
from sage_sde.simulation.grids.grid import make_grid

ROOT = Path(__file__).parent.parent
BACKENDS = ["llvm", "numpy"]

#: The methods that need no special form of the model.
GENERAL_METHODS = [name for name, method in methods.items() if not method._needs]

#: The garbage collector would spend half a second on what Sage's import makes, most of it as the process ends.
_LESS_COLLECTING = "import atexit, gc; gc.set_threshold(100_000); atexit.register(gc.freeze)\n"


def variables(names):
    return [SR.symbol(name) for name in names.split()]


def slope(steps, errors):
    """Return the fitted order of errors against numbers of steps."""
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def assert_mean(samples, truth, allowance=0.0):
    """The sample mean lies within four standard errors of the truth, plus an allowance for step bias."""
    samples = np.asarray(samples, dtype=float).ravel()
    assert abs(samples.mean() - truth) <= 4 * samples.std() / np.sqrt(samples.size) + allowance


def assert_estimate(estimate, truth, allowance=0.0):
    assert np.all(np.abs(estimate.mean - np.array(truth)) <= 4 * estimate.stderr + allowance), estimate


def start_python(script, *arguments):
    """Start a fresh interpreter that can import the checkout."""
    command = [sys.executable, "-c", _LESS_COLLECTING + script, *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def run_python(script, *arguments):
    """Return what a script prints in a fresh interpreter."""
    with start_python(script, *arguments) as process:
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output.strip()


def planned(model, x0, grid, paths=None, method=None, exprs=None, params=None):
    """Return the run that a call would make, with seed 0, and its process."""
    prepared, execution = model._prepared, Execution("auto", None, None, False, False)
    averaging = None if exprs is None else Averaging(list(exprs), False, False, None)
    return plan(Request.read(prepared, x0, grid, paths, method, params, None, execution, averaging), "paths")


def compiled_values(exprs, states, points, backend="llvm"):
    """Return each expression at each point as a back end computes it, whether finite or not."""
    points = np.reshape(np.asarray(points, dtype=float), (-1, len(states)))
    still, grid = SDE(states, [0] * len(states), 0), make_grid((0, 1), 1, None, [0])
    run, _ = planned(still, np.zeros_like(points), grid, method="Euler", exprs=exprs)
    return simulate(ready(replace(run, x0=points), backend), "values", "").values[:, 0].T
