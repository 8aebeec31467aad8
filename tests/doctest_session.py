"""
The global names of the doctests, which are those of a Sage session and no more.

Sage loads this module once and then forks for each file, so the slow imports here are paid for only once.
"""

import gc as _gc
from importlib import import_module as _import_module

from sage.repl.ipython_kernel.all_jupyter import *  # noqa: F403

for _name in ("sage_sde.equation", "matplotlib.figure", "scipy.integrate", "scipy.optimize", "scipy.stats", "sympy"):
    _import_module(_name)
_gc.freeze()
