"""Tell the positions and the momenta of a Langevin equation."""

from __future__ import annotations

from ...schemes.langevin import Langevin
from ..equations.model import Model
from ..translation.scope import Scope
from .algebra import Misfit, slope_of


def langevin_form(model: Model) -> Langevin:
    """Return the form, or raise ``Misfit``. Whatever is no position counts as a momentum, a coloured noise too."""
    reads = [set(model.states_in(f)) for f in model.drift]
    positions = _positions(model, reads)
    momenta = [r for r in range(len(reads)) if r not in positions]
    names = {str(model.state[r]) for r in momenta}
    for (r, _), entry in model.diffusion.entries.items():
        if others := [model.state[n] for n in model.states_in(entry) if n not in positions]:
            raise Misfit(f"the noise of {model.state[r]} depends on {others[0]}, which is not a position")
    frictions = []
    for r in momenta:
        p = model.state[r]
        if (slope := slope_of(model.drift[r], p, names)) is None:
            raise Misfit(f"the drift of {p} is not a force less a friction times {p}, with a friction set by positions")
        if not all(bound.is_infinity() for bound in model.domain[r]):
            raise Misfit(f"the momentum {p} has a wall")
        frictions.append(-slope)
    coupled = [r for r in momenta if reads[r] - positions - {r}]
    felt = {n for r in coupled for n in reads[r]} | {*coupled}
    kicks = [tuple(r for r in momenta if r not in felt), *((r,) for r in momenta if r in felt)]
    by_state = dict(zip(momenta, frictions))
    program = Scope(model, list(model.parameters)).program(by_state[r] for group in kicks for r in group)
    return Langevin(tuple(sorted(positions)), tuple(filter(None, kicks)), program)


def _positions(model: Model, reads: list[set[int]]) -> set[int]:
    """A position has no noise, and a velocity that holds momenta but no position. The plainest velocities go first."""
    noisy = {r for r, _ in model.diffusion.entries}
    candidates = [r for r, read in enumerate(reads) if r not in noisy and read and r not in read]

    def intricacy(r: int) -> tuple[bool, bool, int]:
        is_linear = all(slope_of(model.drift[r], model.state[n], model.index) is not None for n in reads[r])
        return not reads[r].isdisjoint(candidates), not is_linear, len(reads[r])

    positions: set[int] = set()
    momenta: set[int] = set()
    for r in sorted(candidates, key=intricacy):
        if r not in momenta and reads[r].isdisjoint(positions):
            positions.add(r)
            momenta |= reads[r]
    if not positions:
        raise Misfit("no state is a position, which has no noise, and a drift that depends on momenta alone")
    return positions
