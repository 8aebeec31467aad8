"""What every numerical method has, and which noise it fits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ..arguments import real
from ..codegen.graph import Value
from ..pickling import Stored
from .contract import Clock, Coefficients, Increments, Vector
from .exact import each_entry, is_decimal
from .families import FAMILIES
from .steps import Table
from .verdict import Verdict

#: By how much a condition on rounded coefficients may miss.
TOLERANCE = 1e-10


class NoiseStructure(NamedTuple):
    """What is proved of a model's noise. Several of these can hold at once."""

    additive: bool
    scalar: bool
    diagonal: bool
    commutative: bool

    @property
    def name(self) -> str:
        """The first class that holds, else ``"general"``."""
        return next((name for name, holds in zip(self._fields, self) if holds), "general")


@dataclass(frozen=True, repr=False)
class Method(Stored):
    r"""
    A numerical method. An order is ``None`` where none is claimed.

    EXAMPLES::

        sage: from sage_sde import methods
        sage: methods.Milstein
        Milstein: strong order 1, weak order 1, deterministic order 1; for any noise
        sage: methods.RI5.weak_order
        2.0
    """

    name: str
    family: str
    strong_order: float | None
    weak_order: float | None
    deterministic_order: float | None

    _stored: ClassVar[tuple[str, ...]] = ("name", "family", "strong_order", "weak_order", "deterministic_order")

    #: The coefficients as text, by name.
    _entries: ClassVar[tuple[tuple[str, Any], ...]] = ()

    def verify(self, tolerance: Any = None) -> Verdict:
        r"""
        Check the order conditions in exact arithmetic, and name those that fail.

        Each claimed order is checked; where none is claimed, the highest that holds is found. The result
        is true if the method converges and all its claims hold.

        INPUT:

        - ``tolerance`` -- by how much a condition may miss (default: 0, or ``1e-10`` if an entry is a decimal)

        ALGORITHM:

        The step function of the solvers is run on a formal equation, and its Taylor series is compared
        with the true one, rooted tree by rooted tree, for any number of states and noises.

        EXAMPLES::

            sage: from sage_sde import methods
            sage: methods.SRA1.verify()
            SRA1: verified in exact arithmetic
              strong: order 1.5 holds
              weak: order 2 holds (none claimed)
              deterministic: order 2 holds
            sage: methods.SRA1.replace(name='typo', B0=[[0, 0], [1/2, 0]]).verify()
            typo: 2 conditions fail in exact arithmetic
              strong: order 1.5 FAILS; order 1 holds
              weak: order 1 holds (none claimed)
              deterministic: order 2 holds
              - strong order 1.5, term f'(g): its weight is off by 0.385 in root mean square (see B0, a)
              - strong order 1.5, term f''(g, g): its mean weight is 1/18, but must be 1/2 (see B0, a)
        """
        if self._needs:
            raise NotImplementedError(f"{self.name} is for {self._needs} alone; convergence() measures its order")
        from .conditions import Conditions  # it needs SymPy, which is slow to import

        allowed = self._default_tolerance() if tolerance is None else real(tolerance, "tolerance")
        if allowed < 0:
            raise ValueError(f"tolerance must be zero or positive, but is {tolerance}")
        conditions = Conditions(self.family, dict(self._entries), allowed)
        claims = self._orders
        # Claims that all hold must not vouch for a method that does not converge.
        own_kind = "weak" if self._is_weak else "strong"
        findings = {
            kind: conditions.check(kind, claim or (0.5 if kind == own_kind else 0), go_on=claim is None)
            for kind, claim in claims.items()
            if claim or kind != "strong" or not self._is_weak
        }
        return Verdict(self.name, claims, findings, allowed)

    def stability_region(self, plane: str | None = None) -> Any:
        r"""
        Return the steps that are stable in mean square, as a SymPy inequality.

        The equation is `dx = a x\,dt + b x\,dW`. The left side is the factor by which a step of length `h`
        multiplies the mean of `|x|^2`.

        INPUT:

        - ``plane`` -- ``'noise'``, for the variables `p = ah` and `q = b^2 h`; or ``'complex'``, for `b = 0` and
          `ah = p + is`. The second also holds for additive noise, and is the default of the methods for that

        EXAMPLES::

            sage: from sage_sde import methods
            sage: methods.Euler.stability_region()
            p**2 + 2*p + q + 1 < 1
            sage: methods.ImplicitEuler.stability_region()
            (q + 1)/(1 - p)**2 < 1
            sage: methods.ImplicitEuler.stability_region('complex')
            1/(p**2 - 2*p + s**2 + 1) < 1
        """
        from .regions import region  # it needs SymPy, which is slow to import

        return region(self.family, dict(self._entries), self._plane(plane))

    def plot_stability(self, plane: str | None = None, **options: Any) -> Any:
        r"""
        Return a plot of :meth:`stability_region`. Left of its dashed line, the true solution decays.

        The ``options`` are ``color``, ``alpha``, ``legend_label`` and those of ``show``, such as ``xmin``.

        EXAMPLES::

            sage: from sage_sde import methods
            sage: methods.Trapezoid.plot_stability() + methods.Milstein.plot_stability(color='red')
            Graphics object consisting of 4 graphics primitives
        """
        from ..plotting.stability import plot_region  # workers never get here, so they load no Sage

        return plot_region(self.name, self.stability_region(plane), self._plane(plane), options)

    def _plane(self, plane: str | None) -> str:
        if self._needs:
            raise NotImplementedError(
                f"{self.name} is for {self._needs} alone, and dx = a x dt + b x dW is not among them; "
                "docs/read_off.rst tells which of its steps are stable"
            )
        is_additive = "additive" in FAMILIES[self.family].fits
        if plane not in (None, "noise", "complex"):
            raise ValueError(f"plane must be 'noise' or 'complex'; got {plane!r}")
        if is_additive and plane == "noise":
            raise ValueError(f"{self.name} needs additive noise, so its region lies in the plane 'complex'")
        return plane or ("complex" if is_additive else "noise")

    def _default_tolerance(self) -> float:
        texts: list[str] = []
        self._converted(texts.append)
        return TOLERANCE if any(map(is_decimal, texts)) else 0.0

    def _converted(self, convert: Callable[[str], Any]) -> dict[str, Any]:
        return each_entry(dict(self._entries), convert)

    @property
    def _orders(self) -> dict[str, float | None]:
        return {"strong": self.strong_order, "weak": self.weak_order, "deterministic": self.deterministic_order}

    @property
    def _table(self) -> Table:
        return None

    @property
    def _is_weak(self) -> bool:
        """Whether the method follows no Brownian path, only its law."""
        return FAMILIES[self.family].is_weak

    @property
    def _is_implicit(self) -> bool:
        """Whether a step solves an equation. Where that fails, the new state is NaN."""
        return bool(FAMILIES[self.family].implicit_times)

    @property
    def _rings(self) -> bool:
        """Whether a stiff mode changes its sign in each step and hardly decays. That is what keeps its variance."""
        return self.family == "Trapezoid"

    @property
    def _reads_derivatives(self) -> bool:
        return FAMILIES[self.family].reads_derivatives

    @property
    def _reads_areas(self) -> bool:
        return FAMILIES[self.family].reads_areas

    @property
    def _reads_time_integral(self) -> bool:
        return False

    @property
    def _needs(self) -> str:
        return FAMILIES[self.family].needs

    @property
    def _noise_classes(self) -> str:
        return self._needs or " or ".join(FAMILIES[self.family].fits) or "any"

    def _fits(self, structure: NoiseStructure) -> bool:
        classes = FAMILIES[self.family].fits
        return not classes or any(getattr(structure, name) for name in classes)

    def _require_convergent(self) -> None:
        """Refuse a method that approaches the wrong answer, or none."""

    @property
    def _minds_roots(self) -> bool:
        """Whether the step must change where the diffusion is not Lipschitz."""
        return self._reads_derivatives or FAMILIES[self.family].rough_step is not None

    @property
    def _stage_times(self) -> list[float]:
        """The shares of a step at which coefficients are evaluated."""
        nodes = [c for name in ("c0", "c1", "c2") for c in getattr(self._table, name, [0])]
        return [float(c) for c in (*nodes, *FAMILIES[self.family].implicit_times)]

    def _step(
        self, system: Coefficients, clock: Clock, x: Vector, noise: Increments, is_rough: bool = False
    ) -> list[Value]:
        family = FAMILIES[self.family]
        return ((is_rough and family.rough_step) or family.step)(self._table, system, clock, x, noise)

    def __repr__(self) -> str:
        orders = self._orders
        claimed = ", ".join(f"{kind} order {order:g}" for kind, order in orders.items() if order is not None)
        return f"{self.name}: {claimed or 'no order claimed'}; for {self._noise_classes}" + " noise" * (not self._needs)
