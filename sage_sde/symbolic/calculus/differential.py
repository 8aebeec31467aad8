"""The result of Ito's formula."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sage.modules.free_module_element import vector
from sage.symbolic.ring import SR

from ...pickling import Stored
from ..equations.printing import Typeset, differential
from ..tree import Expr


class Differential(Typeset, Stored):
    r"""
    An Ito differential: ``drift`` multiplies dt, and ``diffusion[k]`` the k-th dW.

    ``jumps[k]`` multiplies the k-th dN, which is 1 at each firing of the model's k-th jump; its events come after its
    jumps. The state in it is that just before.

    EXAMPLES::

        sage: from sage_sde import SDE
        sage: d = SDE(x, drift=0, diffusion=1).ito(x^2); d
        dt + 2*x dW
        sage: d.drift, d.diffusion
        (1, (2*x))
    """

    _version = 2
    _stored = ("drift", "diffusion", "jumps", "_time")
    jumps: tuple[Expr, ...] = ()

    def __init__(self, drift: Expr, diffusion: Sequence[Expr], time: Expr, jumps: Sequence[Expr] = ()) -> None:
        self.drift, self.diffusion, self.jumps, self._time = drift, vector(SR, diffusion), tuple(jumps), time

    def _restore(self, fields: dict[str, Any]) -> None:
        super()._restore({"jumps": ()} | fields)

    def _format(self, tex: bool) -> str:
        loadings = dict(enumerate(self.diffusion))
        return differential(self.drift, loadings, len(loadings), self._time, tex=tex, jumps=self.jumps)

    def __repr__(self) -> str:
        return self._format(tex=False)

    def _latex_(self) -> str:
        return self._format(tex=True)
