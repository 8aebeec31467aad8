"""Exact reactions beside a plain Numba loop, rebop and libroadrunner; and their cost as a network grows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from timing import race, require_mean, seconds, use_one_core, verdict

use_one_core()

import libsbml  # noqa: E402
import numba  # noqa: E402
import rebop  # noqa: E402
import roadrunner  # noqa: E402
from sage.all import SR  # noqa: E402
from scipy import integrate, linalg  # noqa: E402

from sage_sde import SDE  # noqa: E402

SEEDS = itertools.count(1)
DIMERS = 249.944428


class Problem(NamedTuple):
    """Two reactions by mass action: their reactants, products and constants. The last species is checked."""

    name: str
    reactions: list[tuple[str, str, float]]
    start: dict[str, int]
    end: float
    loop: Callable
    check: Callable[[np.ndarray], None]


@numba.njit
def sir_loop(rng, paths, end, start, infection, recovery):
    """Return the last recovered of each path, and the number of all events."""
    ends, events = np.empty(paths), 0
    for path in range(paths):
        S, I, R = start
        t = 0.0
        while I > 0:
            first = infection * S * I
            total = first + recovery * I
            t += rng.standard_exponential() / total
            if t > end:
                break
            events += 1
            if rng.random() * total < first:
                S, I = S - 1, I + 1
            else:
                I, R = I - 1, R + 1
        ends[path] = R
    return ends, events


@numba.njit
def dimer_loop(rng, paths, end, start, binding, parting):
    """Return the last dimers of each path, and the number of all events."""
    ends, events = np.empty(paths), 0
    for path in range(paths):
        A, B = start
        t = 0.0
        while True:
            first = binding * A * (A - 1)
            total = first + parting * B
            t += rng.standard_exponential() / total
            if t > end:
                break
            events += 1
            if rng.random() * total < first:
                A, B = A - 2, B + 1
            else:
                A, B = A + 2, B - 1
        ends[path] = B
    return ends, events


def sir(size: int, infected: int) -> Problem:
    """The differential equation is right to a few people, and one path to a few times the root of their number."""
    course = integrate.solve_ivp(
        lambda _, u: [-0.3 * u[0] * u[1] / size, 0.3 * u[0] * u[1] / size - 0.1 * u[1], 0.1 * u[1]],
        (0, 250),
        [size - infected, infected, 0],
        rtol=1e-10,
    )

    def check(ends: np.ndarray) -> None:
        require_mean(ends, course.y[2, -1], 2 if ends.size > 1 else 2 * math.sqrt(size))

    reactions, start = [("SI", "II", 0.3 / size), ("I", "R", 0.1)], {"S": size - infected, "I": infected, "R": 0}
    return Problem("SIR", reactions, start, 250.0, sir_loop, check)


def dimers(end: float) -> Problem:
    """The stationary mean follows from detailed balance, and the standard deviation is about 9."""

    def check(ends: np.ndarray) -> None:
        require_mean(ends, DIMERS, 0 if ends.size > 1 else 46)

    return Problem("dimerisation", [("AA", "B", 0.001), ("B", "AA", 1.0)], {"A": 1000, "B": 0}, end, dimer_loop, check)


def as_sbml(problem: Problem) -> str:
    """Return the file that both libroadrunner and this package read."""
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    cell = model.createCompartment()
    cell.setId("cell"), cell.setSize(1)
    for name, amount in problem.start.items():
        species = model.createSpecies()
        species.setId(name), species.setCompartment("cell"), species.setInitialAmount(amount)
        species.setHasOnlySubstanceUnits(True)
    for n, (reactants, products, constant) in enumerate(problem.reactions):
        reaction = model.createReaction()
        reaction.setId(f"r{n}"), reaction.setReversible(False)
        for create, names in ((reaction.createReactant, reactants), (reaction.createProduct, products)):
            for name in names:
                create().setSpecies(name)
        factors = [f"({name} - 1)" if name in reactants[:k] else name for k, name in enumerate(reactants)]
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula("*".join([repr(constant), *factors])))
    return libsbml.writeSBMLToString(document)


def ours(problem: Problem, paths: int) -> Callable[[], np.ndarray]:
    """Return the call of this package."""
    model, x0 = SDE.from_sbml(as_sbml(problem), exact=True)
    return lambda: model.solve(x0, (0, problem.end), paths=paths, save="end", seed=next(SEEDS), threads=1).x[:, 0, -1]


def plain_loop(problem: Problem, paths: int) -> tuple[np.ndarray, int]:
    """Run the Numba loop."""
    start, constants = tuple(map(float, problem.start.values())), (constant for *_, constant in problem.reactions)
    return problem.loop(np.random.default_rng(next(SEEDS)), paths, problem.end, start, *constants)


def by_rebop(problem: Problem) -> Callable[[], np.ndarray]:
    """Return its call for one path."""
    model, last = rebop.Gillespie(), list(problem.start)[-1]
    for reactants, products, constant in problem.reactions:
        model.add_reaction(constant, list(reactants), list(products))
    return lambda: model.run(problem.start, tmax=problem.end, nb_steps=1, rng=next(SEEDS))[last].values[-1:]


def by_roadrunner(problem: Problem) -> Callable[[], np.ndarray]:
    """Return its call for one path."""
    runner = roadrunner.RoadRunner(as_sbml(problem))
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.integrator.seed = 1

    def call() -> np.ndarray:
        runner.reset()
        return np.array(runner.simulate(0, problem.end, 2, [list(problem.start)[-1]]))[-1]

    return call


def compare(long: Problem, short: Problem, paths: int = 10**4) -> None:
    """The peers are at their best on one long path, so that is the rate which many paths are set against."""
    calls = [ours(long, 1), by_rebop(long), by_roadrunner(long)]
    one, rebops, runners = np.array(race(calls, long.check, runs=3)) / plain_loop(long, 1)[1] * 1e9
    calls = [ours(short, paths), lambda: plain_loop(short, paths)[0]]
    many, loops = np.array(race(calls, short.check, runs=3)) / plain_loop(short, paths)[1] * 1e9
    print(f"{long.name}, {paths:,} paths: {many:.2f} ns an event")
    for name, theirs, target in (("a Numba loop", loops, 2), ("rebop", rebops, 3), ("libroadrunner", runners, 20)):
        ratio = theirs / many
        print(f"    {name} {theirs:.1f} ns: {ratio:.1f} times, target {target} {verdict(ratio >= target)}")
    print(f"{long.name}, one path: {one:.1f} ns; {rebops / one:.2f} times rebop, target 1 {verdict(one <= rebops)}")


def network(size: int, paths: int = 256, end: float = 20.0) -> tuple[float, float]:
    """Molecules hop both ways round a ring. Return the time to the first result, and the nanoseconds of an event."""
    count, molecules = size // 2, 1000
    sites, speeds = [SR.symbol(f"u{n}") for n in range(count)], 1 + np.arange(count) / count
    hops = [
        ({sites[n]: -1, sites[(n + way) % count]: 1}, speeds[n] * sites[n]) for n in range(count) for way in (-1, 1)
    ]
    generator = speeds[:, None] * (
        np.eye(count)[np.arange(count) - 1] + np.roll(np.eye(count), 1, 1) - 2 * np.eye(count)
    )
    x0 = np.full(count, molecules // count)
    course = np.array([x0 @ linalg.expm(generator * time) for time in np.linspace(0, end, 11)])
    events = paths * integrate.simpson(course @ (2 * speeds), dx=end / 10)

    def solve(model: SDE) -> tuple[SDE, np.ndarray]:
        return model, model.solve(x0, (0, end), paths=paths, save="end", seed=next(SEEDS), threads=1).x[:, 0] @ speeds

    first, (model, _) = seconds(lambda: solve(SDE.from_reactions(sites, hops, exact=True)))
    [warm] = race([lambda: solve(model)[1]], lambda sums: require_mean(sums, course[-1] @ speeds), runs=1)
    return first - warm, warm / events * 1e9


def growth() -> None:
    """Each reaction touches four, however many there are."""
    costs = {size: network(size) for size in (10, 30, 100, 300, 1000)}
    for size, (ready, cost) in costs.items():
        print(f"{size:,} reactions: {cost:.1f} ns an event; built and compiled in {ready:.1f} s")
    ratio = costs[1000][1] / costs[300][1]
    print(f"from 300 to 1,000 reactions: {ratio:.2f} times the cost, target 1.5 {verdict(ratio <= 1.5)}")


if __name__ == "__main__":
    compare(sir(10**6, 1000), sir(1000, 20))
    compare(dimers(2000.0), dimers(8.0))
    growth()
