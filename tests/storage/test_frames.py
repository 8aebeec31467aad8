"""Solutions as pandas tables."""

import sys

import numpy as np
import pytest
from sage.all import SR, oo

from sage_sde import SDE

x, y, t, k, path = (SR.symbol(name) for name in ("x", "y", "t", "k", "path"))


def solve(model, x0):
    return model.solve(x0, (0, 1), steps=2, method="Euler", seed=4, backend="numpy")


def test_rows_are_paths_and_times():
    sol = solve(SDE([x, y], [1, k], 0, params={k: -2}), [[0, 0], [10, 20]])
    frame = sol.to_pandas()
    assert (frame.index.names, list(frame.columns)) == (["path", "t"], ["x", "y"])
    assert frame.loc[(1, 0.5)].tolist() == [10.5, 19]
    assert frame.groupby("t").mean()["y"].tolist() == [10, 9, 8]
    assert frame.attrs == {"model": "dx = dt\ndy = k dt", "params": {"k": -2}, "method": "EulerMaruyama", "seed": 4}
    assert sol.to_pandas(k * x + t).loc[1].to_dict("list") == {"k*x + t": [-20, -20.5, -21]}


def test_the_table_is_a_copy():
    sol = solve(SDE(x, 1, 0), 0)
    frame = sol.to_pandas()
    frame.iloc[0, 0] = 7
    assert sol.x[0, 0, 0] == 0


def test_absorbing_walls_add_the_exit_time():
    sol = solve(SDE(x, 1, 0, domain={x: (-oo, 1)}, boundary="absorb"), [[0.25], [-5]])
    np.testing.assert_allclose(sol.to_pandas()["exit_time"], [0.75] * 3 + [np.inf] * 3)


def test_names_never_collide():
    frame = solve(SDE(path, 1, 0), 0).to_pandas([path, t, t]).reset_index()
    assert list(frame.columns) == ["path_", "t__", "path", "t", "t_"]


def test_without_pandas_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        solve(SDE(x, 1, 0), 0).to_pandas()
