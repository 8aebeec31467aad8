"""Split the equations of the states that square-root processes drive, as the method QE needs them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from sage.symbolic.ring import SR

from ...codegen.arithmetic import ratio, sqrt
from ...codegen.program import Program
from ...schemes.square_roots import Driver, Factor, SquareRoots
from ..calculus.derivative import derivative
from ..equations.diffusion import Diffusion, Entries
from ..equations.guards import whole
from ..equations.model import Model
from ..translation.scope import Scope
from ..tree import Expr
from .algebra import Misfit, divided, expanded, free_of, slope_of
from .roots import SquareRoot, in_distances

_HALF = SR(1) / 2


def square_roots_form(model: Model, roots: Sequence[SquareRoot]) -> SquareRoots:
    """Return the form of an Ito equation with these uncorrelated factors, or raise ``Misfit``."""
    try:
        return _Splitting(model, roots).form()
    except NotImplementedError as error:
        raise Misfit(str(error)) from None


class _Splitting:
    """The noise of a price is counted per unit of that price, as it is the noise of its logarithm."""

    def __init__(self, model: Model, roots: Sequence[SquareRoot]) -> None:
        self._model, self._roots, self._distances = model, roots, [root.distance for root in roots]
        self._own = [distance.state for distance in self._distances]
        self._others = [r for r in range(len(model.state)) if r not in self._own]
        self._moving = {*model.index, *(str(distance.u) for distance in self._distances)}
        # One over the size of each factor's noise; or 0 if that is 0, which leaves all noise to the remainder.
        self._inverses = [SR.symbol(f"sage_sde_inverse_{r}") for r in self._own]
        self._scope = scope = Scope(model, list(model.parameters))
        for n, (root, inverse) in enumerate(zip(roots, self._inverses)):
            scope.variables[str(root.distance.u)] = scope.graph.input("u", n, rank=2)
            scope.variables[str(inverse)] = ratio(1.0, sqrt(scope.lower(root.variance)))

    def _written(self, expr: Expr) -> Expr:
        return in_distances(self._model, expr, self._distances)

    @cached_property
    def _prices(self) -> frozenset[int]:
        """The states with a rate of growth free of themselves, and a noise that vanishes with them."""

        def is_price(r: int) -> bool:
            x, rows = self._model.state[r], self._model.diffusion
            rate = divided(self._written(self._model.drift[r]), x)
            if rate is None or free_of(rate, [str(x)]) is None or (r, r) not in rows.covariance:
                return False
            if rows.form == "covariance":
                row = [(self._written(entry), 1 + (q == r)) for (i, q), entry in rows.given.items() if i == r]
                return all(divided(entry, x, power) is not None for entry, power in row)
            return all(divided(self._written(entry), x) is not None for (i, _), entry in rows.guarded.items() if i == r)

        return frozenset(filter(is_price, self._others))

    def _per_unit(self, expr: Expr, *states: int) -> Expr:
        """Write an expression in distances, and divide it by those of the states that are prices."""
        expr = self._written(expr)
        for x in (self._model.state[r] for r in states if r in self._prices):
            quotient = divided(expr, x)
            expr = expanded(expr / x) if quotient is None else quotient
        return expr

    def _covariance(self, r: int, q: int) -> Expr:
        return self._per_unit(self._model.diffusion.covariance.get((r, q), SR(0)), r, q)

    def _over_root(self, expr: Expr, n: int) -> Expr:
        """Return the share of the noise of factor ``n`` that an entry of its row stands for."""
        r, side, _, u = self._distances[n]
        if (quotient := divided(expr, u, _HALF)) is None and (quotient := divided(expanded(expr), u, _HALF)) is None:
            raise Misfit(f"the root of {self._model.state[r]} is not a factor of all its noise")
        return -side * self._inverses[n] * quotient

    @cached_property
    def _columns(self) -> list[dict[int, Expr]]:
        """For each factor, the coefficient of its dW in the other states."""
        known = self._model.diffusion.covariance
        return [
            {r: self._over_root(self._covariance(r, own), n) for r in self._others if (r, own) in known}
            for n, own in enumerate(self._own)
        ]

    @cached_property
    def _loadings(self) -> list[dict[int, tuple[Expr, Driver]]]:
        def loading(r: int, entry: Expr, u: Expr) -> tuple[Expr, Driver]:
            if (quotient := divided(entry, u, _HALF)) is None:
                return entry, "wiener"
            if (constant := free_of(quotient, self._moving)) is None:
                return quotient, "martingale"
            return constant, "growth" if r in self._prices or self._is_log_price(r, u) else "martingale"

        return [
            {r: loading(r, entry, distance.u) for r, entry in column.items()}
            for distance, column in zip(self._distances, self._columns)
        ]

    def _is_log_price(self, r: int, u: Expr) -> bool:
        """Tell whether the exponential of a state grows at a rate that is free of a factor."""
        return free_of(self._written(self._model.drift[r]) + self._covariance(r, r) / 2, [str(u)]) is not None

    def _drift(self, r: int) -> Expr:
        """Return the drift, less what moving along the noise of each factor adds to it."""
        drift = self._per_unit(self._model.drift[r], r) - (self._covariance(r, r) / 2 if r in self._prices else 0)
        for root, inverse, column, loadings in zip(self._roots, self._inverses, self._columns, self._loadings):
            if r not in loadings:
                continue
            (c, driver), u = loadings[r], root.distance.u
            if driver == "growth":
                drift += c * c * u / 2
                continue
            scale, state = SR(1) if driver == "wiener" else u**_HALF, self._model.state
            moves = [(state[q], entry * (state[q] if q in self._prices else 1)) for q, entry in column.items()]
            for variable, move in [*moves, (u, root.variance * inverse * u**_HALF)]:
                drift -= expanded(scale * move * derivative(c, variable)) / 2
        return drift

    def _remainder(self) -> Entries:
        """Return the noise of the others that is independent of the factors, by (position among them, noise)."""
        diffusion, others, count = self._model.diffusion, self._others, len(self._own)
        if diffusion.form == "covariance":
            factor = self._cholesky_factor()
            return {(i - count, k - count): entry for (i, k), entry in factor.items() if k >= count}
        places = {r: n for n, r in enumerate(others)}
        result = {(places[r], k): self._per_unit(g, r) for (r, k), g in diffusion.guarded.items() if r in places}
        for n, (own, column) in enumerate(zip(self._own, self._columns)):
            row = {k: self._over_root(self._written(g), n) for (r, k), g in diffusion.guarded.items() if r == own}
            for r, entry in column.items():
                for k, share in row.items():
                    result[places[r], k] = result.get((places[r], k), 0) - entry * share
        return result

    def _cholesky_factor(self) -> Entries:
        """Return the guarded factor of the covariance, with the factors first."""
        order, known = [*self._own, *self._others], self._model.diffusion.covariance
        place = {r: n for n, r in enumerate(order)}
        matrix = {(place[r], place[q]): self._covariance(r, q) for r, q in known}
        for i, k in matrix:  # without its root, the row of a factor keeps its direction on the wall
            for u in (self._distances[n].u for n in (i, k) if n < len(self._own)):
                matrix[i, k] = expanded(matrix[i, k] / u**_HALF)
        identity = {(n, n): SR(1) for n in range(len(order))}
        return Diffusion((len(order), len(order)), identity, correlation=matrix).guarded

    def _length(self, entries: Sequence[Expr]) -> Expr:
        """Return the length of a vector, with the root of the first factor in front if all entries hold it."""
        u = self._distances[0].u
        quotients = [divided(entry, u, _HALF) for entry in entries]
        scale, entries = (SR(1), entries) if any(each is None for each in quotients) else (u**_HALF, quotients)
        return scale * sum(whole(entry) ** 2 for entry in entries) ** _HALF

    def _is_affine(self, drifts: Sequence[Expr]) -> bool:
        known = self._model.diffusion.covariance
        exprs = [*drifts, *(self._covariance(r, q) for r, q in known if r in self._others and q in self._others)]
        are_constant = all(free_of(c, self._moving) is not None for each in self._loadings for c, _ in each.values())
        return are_constant and all(
            not self._model.states_in(expr)
            and all(slope_of(expr, distance.u, self._moving) is not None for distance in self._distances)
            for expr in exprs
        )

    def _factor(self, root: SquareRoot, loadings: dict[int, tuple[Expr, Driver]]) -> Factor:
        lower, (state, side, level, _) = self._scope.lower, root.distance
        terms = Program.of([lower(level), lower(root.inflow), lower(root.rate), sqrt(lower(root.variance))])
        driven = tuple((self._others.index(r), driver) for r, (_, driver) in loadings.items())
        return Factor(state, side, terms, driven, self._scope.program(c for c, _ in loadings.values()))

    def form(self) -> SquareRoots:
        drifts, remainder = [self._drift(r) for r in self._others], self._remainder()
        is_affine = self._is_affine(drifts)
        if is_affine and len(self._others) == 1 < len(remainder):  # one normal then does for all
            remainder = {(0, 0): self._length(list(remainder.values()))}
        noises = {k: n for n, k in enumerate(sorted({k for _, k in remainder}))}
        return SquareRoots(
            tuple(map(self._factor, self._roots, self._loadings)),
            tuple(self._others),
            self._prices,
            len(noises),
            self._scope.program(drifts),
            tuple((n, noises[k]) for n, k in remainder),
            self._scope.program(remainder.values()),
            is_affine,
        )
