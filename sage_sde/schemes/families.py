"""The families of methods: a step function, the coefficients that it reads, and the noise that it fits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..codegen.graph import Value
from . import implicit_steps, steps


class Family(NamedTuple):
    """
    ``fits`` lists classes of noise, of which one must hold; none means any noise.

    ``sums`` gives the total that each group of weights must have for the method to converge at all.
    ``rough_step`` takes the place of a ``step`` that has a wrong limit where the diffusion is not Lipschitz.
    ``implicit_times`` are the shares of a step at which a family without a table solves for the drift.
    ``needs`` names the special form that a model must have.
    """

    step: Callable[..., list[Value]]
    keys: tuple[str, ...] = ()
    sums: Mapping[str, float] = {}
    fits: tuple[str, ...] = ()
    reads_areas: bool = False
    is_weak: bool = False
    rough_step: Callable[..., list[Value]] | None = None
    optional_keys: tuple[str, ...] = ()
    reads_derivatives: bool = False
    implicit_times: tuple[float, ...] = ()
    needs: str = ""


FAMILIES = {
    "Euler": Family(steps.euler),
    "Milstein": Family(steps.milstein, reads_areas=True, reads_derivatives=True),
    "ImplicitEuler": Family(implicit_steps.euler, implicit_times=(1,)),
    "ImplicitMilstein": Family(implicit_steps.milstein, reads_areas=True, reads_derivatives=True, implicit_times=(1,)),
    "Trapezoid": Family(implicit_steps.trapezoid, reads_areas=True, implicit_times=(0.5, 1)),
    "BAOAB": Family(steps.of_form, needs="Langevin equations"),
    "QE": Family(steps.of_form, is_weak=True, needs="square-root processes"),
    "SRA": Family(
        steps.additive,
        keys=("c0", "c1", "A0", "B0", "a", "b1", "b2"),
        sums={"a": 1, "b1": 1, "b2": 0},
        fits=("additive",),
        optional_keys=("BW",),
    ),
    "SRI": Family(
        steps.scalar,
        keys=("c0", "c1", "A0", "A1", "B0", "B1", "a", "b1", "b2", "b3", "b4"),
        sums={"a": 1, "b1": 1, "b2": 0, "b3": 0, "b4": 0},
        fits=("scalar", "diagonal"),
    ),
    "SRIm": Family(
        steps.general,
        keys=("c0", "c1", "A0", "A1", "B0", "B1", "a", "b1", "b2"),
        sums={"a": 1, "b1": 1, "b2": 0},
        reads_areas=True,
        rough_step=steps.general_at_roots,
    ),
    "RI": Family(
        steps.weak,
        keys=("c0", "c1", "c2", "A0", "A1", "A2", "B0", "B1", "B2", "a", "b1", "b2", "b3", "b4"),
        sums={"a": 1, "b1 and b3": 1, "b2": 0, "b4": 0},
        is_weak=True,
    ),
}
