"""What is worked out once for a model, and kept for all its calls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...codegen import graph
from ...codegen.arithmetic import Lazy
from ...noise.samplers import BrownianSampler, WeakSampler
from ...schemes.langevin import Langevin
from ...schemes.method import Method, NoiseStructure
from ...simulation.stepping.system import System
from ...symbolic.calculus.noise_structure import noise_structure
from ...symbolic.calculus.size import Size, variety_of
from ...symbolic.equations.fingerprint import expressions_fingerprint
from ...symbolic.equations.model import Model
from ...symbolic.equations.readings import read_observable
from ...symbolic.expressions.reading import as_expression
from ...symbolic.feller.walls import Walls
from ...symbolic.forms.factors import Factors
from ...symbolic.forms.langevin import langevin_form
from ...symbolic.randomness.variables import require_no_laws
from ...symbolic.translation.confinement import Confinement
from ...symbolic.translation.programs import Observables, Translation, observables
from ...symbolic.translation.treatment import Treatment
from ...symbolic.tree import Expr

_KEPT_EXPRESSIONS = 32

#: Each pair of noises that do not commute costs some 20 operations a step.
_MAX_AREAS = 20_000

#: If this share of the Jacobian's entries differ in so many rows, the other rows are taken to be like them.
_NO_REPEATS, _GLIMPSED_ROWS = 0.9, 8


class Prepared:
    """A model with its proofs and programs, each made when first needed. ``declared`` lacks any implied clamps."""

    def __init__(self, model: Model, declared: Model | None = None) -> None:
        self.model, self.declared, self._confinement = model, declared or model, Confinement(model)
        self._confined = Lazy(lambda clamps: Prepared(self._confinement.clamped(clamps), model))
        self._translated: dict[str, Observables] = {}

    def confined(self, values: Mapping[str, float], x0: np.ndarray, interval: tuple[float, float]) -> Prepared:
        """Return the model with a clamp at each zero of its noise that paths from ``x0`` never cross."""
        clamps = self._confinement.clamps(values, x0, interval)
        return self._confined[clamps] if clamps else self

    @cached_property
    def structure(self) -> NoiseStructure:
        """What is proved of the noise."""
        return noise_structure(self.model)

    @cached_property
    def translation(self) -> Translation:
        """The programs of the coefficients."""
        return Translation(self.model)

    @cached_property
    def treatment(self) -> Treatment:
        """The programs for given parameters, with walls, roots and poles treated."""
        return Treatment(self.model, self.translation)

    @cached_property
    def langevin(self) -> Langevin:
        """The positions and the momenta, if the model has them."""
        return langevin_form(self.model)

    @cached_property
    def factors(self) -> Factors:
        """The square-root processes among the states."""
        return Factors(self.model)

    @property
    def has_conditions(self) -> bool:
        """Whether an event waits for a condition."""
        return bool(self.model.firings and self.translation.system.firings.conditions)

    @cached_property
    def _size(self) -> Size:
        return Size(self.model)

    @cached_property
    def _operations(self) -> Lazy:
        return Lazy(lambda key: self._size.step(key[0], has_areas=key[1], variety=key[2]))

    def operations(self, method: Method, *, with_areas: bool = True, variety: float = 1.0) -> float:
        """Return an estimate of the length of a step. It translates nothing."""
        return self._operations[method, with_areas and method._reads_areas and not self.structure.commutative, variety]

    @cached_property
    def feller(self) -> Walls:
        """How the drift and the variance behave at each wall."""
        return Walls(self.model)

    @cached_property
    def affords_areas(self) -> bool:
        """Whether a step of strong order 1 is within the limit on Levy areas."""
        return self.structure.commutative or not self._size.has_more_areas_than(_MAX_AREAS)

    def require_room(self, method: Method, *, copies: float = 1, with_areas: bool = True) -> None:
        """Refuse a kernel that would be too long, with so many ``copies`` of a step."""
        if with_areas and method._reads_areas:
            self._require_areas()
        operations = partial(self.operations, method, with_areas=with_areas)
        is_in_doubt = operations(variety=0.0) < graph.MAX_OPERATIONS / copies <= operations()
        graph.require_room(operations(variety=self._variety if is_in_doubt else 1.0), copies)

    @cached_property
    def _variety(self) -> float:
        """A few rows are enough to show that nothing repeats, and a refusal then need not wait for the others."""
        glimpse = variety_of(self.translation.first_rows(_GLIMPSED_ROWS))
        return glimpse if glimpse > _NO_REPEATS else variety_of(self.translation.system.drift)

    def _require_areas(self) -> None:
        if not self.affords_areas:
            raise ValueError(
                f"strong order 1 would take more than {_MAX_AREAS:,} Levy areas a step for this model, which is the "
                "limit; use method='EulerMaruyama'"
            )

    @cached_property
    def _area_pairs(self) -> tuple[tuple[int, int], ...]:
        self._require_areas()
        return () if self.structure.commutative else self.translation.system.area_pairs()

    @cached_property
    def _variables(self) -> frozenset[str]:
        return frozenset([*self.model.index, *self.model.parameters])

    def observable(self, value: Any, name: str) -> Expr:
        """Read an expression to evaluate along paths."""
        expr = read_observable(self.model, value, name)
        self.model.counted_in(expr)
        require_no_laws([expr], name)
        return expr

    def function(self, value: Any) -> Expr:
        """Read an expression for Ito's formula. It may be complex, unless the model has an ``I`` of its own."""
        return self.observable(value, "expr") if "I" in self._variables else as_expression(value, "expr")

    def observables(self, exprs: Sequence[Expr]) -> Observables:
        """Return the programs of expressions along paths. The latest few are kept, for calls in a loop."""
        key = expressions_fingerprint(exprs)
        if key not in self._translated:
            if len(self._translated) >= _KEPT_EXPRESSIONS:
                del self._translated[next(iter(self._translated))]
            self._translated[key] = observables(self.model, exprs, along_paths=True)
        return self._translated[key]

    def system(self, method: Method) -> System:
        """Return the untreated programs that a method needs."""
        return self.translation.milstein_system if method._reads_derivatives else self.translation.system

    def sampler(
        self, method: Method, *, allow_lattice: bool = True, with_areas: bool = True
    ) -> BrownianSampler | WeakSampler:
        """Return the source of a method's increments."""
        system = self.translation.system
        if method._is_weak:
            return WeakSampler(system.m, gaussian=not (allow_lattice and self.translation.is_smooth))
        return BrownianSampler(system.m, self._area_pairs if method._reads_areas and with_areas else ())
