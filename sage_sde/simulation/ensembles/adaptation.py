"""Give a run adaptive steps, and tune them on a few pilot paths."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...schemes.contract import Vector
from ..engines import llvm_engine, numpy_engine
from ..engines.run import Run
from ..stepping.resolution import resolving_step
from ..stepping.system import BoundSystem
from ..stepping.tally import EXHAUSTED, STEPS, tally_of
from ..stepping.tuning import MOST_STEPS, Tuning
from ..stepping.walker import Walker
from .driver import ready

#: The threshold on a grid that is coarse for its model. The levels of a multilevel mean begin with a laxer one.
_THRESHOLD, _FIRST_LEVEL_THRESHOLD = 1 / 16, 1 / 2

#: The steps that a path may take for each one of the grid, beyond its fixed allowance, which is less in NumPy.
_STEPS_PER_STEP, _MOST_STEPS_IN_NUMPY = 256, 2**16

#: The pilot has its own seed and grid, so that a path's steps depend on no other path of its run.
_PILOT_SEED, _PILOT_PATHS, _PILOT_STEPS, _PILOT_ROUNDS = 0x5DE, 9, 16, 4

#: Sizes are settled once a pilot changes none by more than this factor.
_SETTLED = 4

#: A guess passes along a chain of this many states that start at 0, and shrinks so many times at most.
_GUESSES, _SHRINKINGS = 4, 25

#: An implicit pilot begins with this share of the guess, since a state that decays can take a wrong turn once it is
#: lost in the tolerance.
_CAUTION = 2.0**-14

#: Beside a root, such caution may ask for endless steps. So a path first takes only so many, and shows better sizes.
_GLANCE = 2**13


class Hopeless(ValueError):
    """Adaptive steps would be too many."""


def adaptive(run: Run) -> Run:
    """Return a walker's run with adaptive steps, tuned by a first guess."""
    assert isinstance(run.process, Walker)
    if run.process.method._is_weak:
        raise ValueError(
            f"adaptive steps follow a Brownian path, which the weak method {run.process.method.name} does not; "
            "leave method out, or adaptive"
        )
    tuning = Tuning(_THRESHOLD, _guessed_sizes(run, run.process).tolist(), start=run.grid.start, end=run.grid.end)
    return replace(run, process=replace(run.process, tuning_at=len(run.p)), p=np.r_[run.p, tuning.entries()])


def tuning_of(run: Run) -> Tuning:
    """Return the tuning of an adaptive run."""
    assert isinstance(run.process, Walker) and run.process.tuning_at is not None
    return Tuning.read(run.p, run.process.tuning_at, run.process.system.d)


def tuned(run: Run, tuning: Tuning) -> Run:
    """Return an adaptive run with another tuning. It has the same kernel, and walks the same Brownian path."""
    assert isinstance(run.process, Walker) and run.process.tuning_at is not None
    p, first, entries = run.p.copy(), run.process.tuning_at, tuning.entries()
    p[first : first + len(entries)] = entries
    return replace(run, p=p)


def typical_steps(run: Run) -> float:
    """Return about how many steps a path of a piloted run takes."""
    return max(run.grid.steps, run.grid.span / tuning_of(run).full_step)


def proportional(run: Run) -> Run:
    """Return the same run, tuned so that halving its grid also halves any adaptive steps."""
    if _walker_of(run).tuning_at is None:
        return run
    tuning = tuning_of(run)
    return tuned(run, tuning._replace(full_step=max(tuning.full_step, run.grid.h)))


def lax(run: Run) -> Run:
    """Return a piloted run that halves a step only where it must, which is enough for a rough look."""
    return tuned(run, tuning_of(run)._replace(threshold=_FIRST_LEVEL_THRESHOLD, full_step=0.0))


def piloted(
    run: Run, backend: str, *, for_levels: bool = False, patience: float = np.inf, by_lives: bool = True
) -> Run:
    """
    Return an adaptive run with the sizes that its states have, and a threshold that suits its grid.

    On a fine grid the threshold falls until the rule asks for about as many steps as the grid has. So a finer grid
    makes all steps shorter, and the halving about doubles their number, spending them where they are needed.
    A pilot that needs more steps than ``patience`` is hopeless. ``by_lives``, an absorbed path is compared with the
    part of the grid that it lives through, so that its steps do not shrink as the interval grows.
    """
    compiled = ready(run, backend)
    most = (MOST_STEPS if compiled.backend == "llvm" else _MOST_STEPS_IN_NUMPY) + _STEPS_PER_STEP * run.grid.steps
    tuning = tuning_of(run)._replace(most_steps=most)
    if _walker_of(run).method._is_implicit:
        tuning = tuning._replace(sizes=_cautious_sizes(compiled))
    for _ in range(_PILOT_ROUNDS):
        sizes, steps, ends = _pilot(tuned(compiled, tuning._replace(most_steps=min(most, patience))), by_lives)
        is_settled = np.all(abs(np.log(sizes / np.array(tuning.sizes))) <= np.log(_SETTLED))
        tuning = tuning._replace(sizes=sizes.tolist(), full_step=run.grid.span / steps)
        if is_settled:
            break
    if (walker := _walker_of(run)).method._is_implicit and walker.observables:  # a mean may depend on a fast mode
        tuning = tuning._replace(
            last_step=resolving_step(walker.system, _first_parameters(run), run.grid.end, ends, run.grid.span)
        )
    if for_levels:  # each level must differ from the last in all its steps, and the finest take very many
        tuning = tuning._replace(threshold=_FIRST_LEVEL_THRESHOLD, full_step=run.grid.h, most_steps=64 * most)
    return tuned(run, tuning)


def _walker_of(run: Run) -> Walker:
    assert isinstance(run.process, Walker)
    return run.process


def _pilot_paths(run: Run) -> Run:
    return replace(run.part(0, 1), seed=_PILOT_SEED, paths=range(_PILOT_PATHS)).drawn()


def _first_parameters(run: Run) -> list[float]:
    return [np.ravel(value)[0] for value in _pilot_paths(run).parameters]


def _cautious_sizes(run: Run) -> list[float]:
    """Return the sizes with which an implicit pilot begins."""
    tuning = tuning_of(run)
    sizes = [_CAUTION * size for size in tuning.sizes]
    if not any(line.op in ("sqrt", "power") for line in _walker_of(run).system.diffusion.program.every_line()):
        return sizes
    glance = tuned(run, tuning._replace(sizes=sizes, most_steps=_GLANCE))
    last = _last_registers(glance)
    return list(_mean_sizes(glance, last)) if tally_of(last)[EXHAUSTED].any() else sizes


def _last_registers(run: Run) -> Vector:
    pilot = replace(_pilot_paths(run), grid=replace(run.grid.with_steps(_PILOT_STEPS), save="end"))
    engine = llvm_engine if run.backend == "llvm" else numpy_engine
    return engine.simulate(pilot, np.empty(pilot.shape), lambda _: None)


def _mean_sizes(run: Run, last: Vector) -> np.ndarray:
    time, *bulk = _walker_of(run).layout.read(last, "bulk")
    with np.errstate(all="ignore"):
        sizes = np.sum(bulk, axis=1) / np.sum(time)
    return _rounded(np.where(np.isfinite(sizes) & (sizes > 0), sizes, tuning_of(run).sizes))


def _pilot(run: Run, by_lives: bool) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the mean size of each state, the steps of a typical path, and the last states."""
    walker, last = _walker_of(run), _last_registers(run)
    tally = tally_of(last)
    if tally.size and tally[EXHAUSTED].all():
        raise Hopeless(_hopeless(walker, tuning_of(run)))
    lived = np.minimum((walker.fate(last)[1] - run.grid.start) / run.grid.span, 1.0) if by_lives else 1.0
    steps = np.median(tally[STEPS] / np.where(lived > 0, lived, 1.0)) if tally.size else 0.0
    return (
        _mean_sizes(run, last),
        float(_rounded(np.maximum(steps, _PILOT_STEPS))),
        np.transpose(walker.layout.read(last, "x")),
    )


def _rounded(values: np.ndarray) -> np.ndarray:
    """Keep the last bits, which differ between processors and back ends, from deciding anything."""
    return 2.0 ** (np.rint(4 * np.log2(values)) / 4)


def _hopeless(walker: Walker, tuning: Tuning) -> str:
    mend = "" if walker.method._is_implicit else "If the model is stiff, take an implicit method, such as 'Trapezoid'. "
    return (
        f"with adaptive steps, {walker.method.name} needs more than {tuning.most_steps:,.0f} steps a path here. {mend}"
        "A finer grid raises that limit; a shorter interval needs fewer"
    )


def _guessed_sizes(run: Run, walker: Walker) -> np.ndarray:
    """A state that starts at 0 is guessed from how the others move it, up to where its own drift would hold it."""
    x, bound = _pilot_paths(run).x0[0].copy(), BoundSystem(walker.system, _first_parameters(run))
    time = run.grid.span / _PILOT_STEPS

    def drift_and_variance(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t, variance = np.float64(run.grid.start + time), np.zeros(len(at))
        for (r, _), entry in bound.diffusion(t, at).items():
            variance[r] += entry * entry
        return np.array(bound.drift(t, at), float), variance

    with np.errstate(all="ignore"):
        for _ in range(_GUESSES):
            drift, variance = drift_and_variance(x)
            is_new, moves = x == 0, drift * time + np.copysign(np.sqrt(variance * time), drift)
            x[is_new] = np.where(np.isfinite(moves), moves, 0.0)[is_new]
            for _ in range(_SHRINKINGS):
                if not (is_held := is_new & (-drift_and_variance(x)[0] * x > variance)).any():
                    break
                x[is_held] /= 4
    return np.where(x == 0, abs(x).max() or 1.0, abs(x))
