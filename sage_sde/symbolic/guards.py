"""
Two private functions that keep a matrix factor finite where the matrix is singular.

They appear only in the copy of a diffusion that goes to the code generator.
"""

from __future__ import annotations

from sage.symbolic.function import BuiltinFunction


class _Guard(BuiltinFunction):
    def __init__(self, name: str, arguments: int) -> None:
        super().__init__(name, nargs=arguments)


#: ``guarded_root(u, scale)``: the root of ``u``; 0 if ``u`` is within rounding of 0 on that scale.
guarded_root = _Guard("sage_sde_guarded_root", 2)

#: ``guarded_ratio(a, b, scale)``: ``a/b``; if ``b`` is 0, then 0 provided that ``a^2`` is negligible on that scale.
guarded_ratio = _Guard("sage_sde_guarded_ratio", 3)
