"""The data sets, whose credits are in data/README.rst, and the variables of the tests of fitting."""

from pathlib import Path

import pandas as pd
from sage.all import SR, oo, sqrt

from sage_sde import SDE, laws

x, y, v, t, k, a, b, q, r, theta, sigma = map(SR.symbol, "x y v t k a b q r theta sigma".split())  # noqa: SIM905

VASICEK = SDE(x, k * (theta - x), sigma)
CIR = SDE(x, k * (theta - x), sigma * sqrt(x), domain={x: (0, oo)})
LEVEL = SDE(x, 0, sqrt(q))
RATE = {"observed": {"rate": x}}
VOLUME = {"time": "year", "observed": {"volume": laws.normal(x, sqrt(r))}}


def table(name):
    return pd.read_csv(Path(__file__).parent / "data" / f"{name}.csv")
