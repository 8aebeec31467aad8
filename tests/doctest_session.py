"""
The global names of the doctests, which are those of a Sage session and no more.

Sage loads this module once and then forks for each file, so what is slow here is paid for only once.
"""

import gc as _gc

from sage.repl.ipython_kernel.all_jupyter import *  # noqa: F403


def _warm_up():
    from contextlib import suppress
    from importlib import import_module
    from io import BytesIO
    from pkgutil import walk_packages

    from matplotlib.figure import Figure

    from sage_sde.noise.fillers import filler

    for name in ("sage_sde.equation", "scipy.integrate", "scipy.optimize", "scipy.stats", "sympy.combinatorics"):
        import_module(name)
    for name in ("sage_sde.fitting", "sage_sde.plotting", "sage_sde.references"):
        for module in walk_packages(import_module(name).__path__, f"{name}."):
            import_module(module.name)
    with suppress(ImportError):
        import_module("pandas")
    for law in ("normal", "word"):
        for is_single_path in (False, True):
            filler(law, is_single_path).compile(is_draft=False)
    figure = Figure()  # this loads the fonts, and builds the parser of formulas
    figure.add_subplot().set_xlabel("$x$")
    figure.savefig(BytesIO(), format="png")


_warm_up()
# Graphs and formulas are made of many small objects, which the usual threshold of 700 has searched again and again.
_gc.set_threshold(20_000)
_gc.freeze()
