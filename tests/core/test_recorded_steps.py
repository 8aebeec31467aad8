"""The NumPy back end records the step of a Runge-Kutta method."""

import numpy as np
import pytest
from sage.all import SR, cases, sin

from sage_sde import SDE
from sage_sde.codegen.graph import Graph
from sage_sde.codegen.numpy_source import evaluate
from sage_sde.codegen.program import Program
from sage_sde.simulation.stepping import recorded

x, y, t, a = SR.var("x y t a")
DRIFT = [y * cases([(t < 0.4, 1), (True, 2)]), -a * sin(x)]
NOISES = {
    "SRA3": [[t, 0], [1, a]],
    "SOSRI": [[x / 2, 0], [0, y * t]],
    "SRK2Wm": [[y / 2, t], [1, x / 3]],
    "RI6": [[y / 2, t], [1, x / 3]],
}


@pytest.mark.parametrize("method", NOISES)
def test_a_recorded_step_is_the_step_as_it_is_written(method, monkeypatch):
    options = {"steps": 5, "paths": 3, "params": {a: [1, 2, 3]}, "seed": 1, "backend": "numpy", "check": False}
    model = SDE([x, y], DRIFT, NOISES[method])
    first = model.solve([1, 0], (0, 1), method=method, **options).x
    monkeypatch.setattr(recorded, "_recorded", lambda *_: None)
    np.testing.assert_allclose(model.solve([1, 0], (0, 1), method=method, **options).x, first, rtol=0, atol=1e-13)


def test_a_temporary_hides_no_input():
    u, w = Graph().inputs("v", 2)
    assert evaluate(Program.of([(u + w) * (u + w) + u]), v=[2.0, 3.0]) == [27.0]
