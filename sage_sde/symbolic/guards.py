"""
Two private functions that keep a matrix factor finite where the matrix is singular.

They appear only in the copy of a diffusion that goes to the code generator.
"""

from __future__ import annotations

from sage.symbolic.function import BuiltinFunction


class _Guard(BuiltinFunction):
    def __init__(self, name: str) -> None:
        super().__init__(name, nargs=2)


#: ``guarded_root(u, scale)``: the root of ``u``; 0 if ``u`` is within rounding of 0 on that scale.
guarded_root = _Guard("sage_sde_guarded_root")

#: ``guarded_ratio(a, b)``: ``a/b``; 0 if ``b`` is 0.
guarded_ratio = _Guard("sage_sde_guarded_ratio")
