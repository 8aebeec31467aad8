"""Carry out a request for a mean together with its derivatives, on one grid or on levels."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ...alerts import warn
from ...results.derivatives import operator_text
from ...simulation.derivatives.dependence import is_polynomial
from ...simulation.derivatives.moves import Sample
from ...simulation.derivatives.stencils import Estimator, Names, Stencil
from ...simulation.engines.run import Run
from ...simulation.ensembles.progress import Progress
from ...simulation.ensembles.workers import Workers
from ...simulation.levels.evidence import Foresight
from ...simulation.levels.ladder import BATCH, Ladder
from ...simulation.levels.multilevel import Multilevel, Outcome
from ...simulation.levels.stability import Strained
from ...simulation.sampling.moments import Moments
from ...simulation.sampling.monte_carlo import MonteCarlo, running_estimate
from ...simulation.sampling.profiles import Profiles
from ...simulation.sampling.scrambles import Scrambles
from ...simulation.sampling.summary import Summary, Wanted
from ..plans.planning import plan
from ..reading.request import Request
from .derivative_checks import step_bias, width_bias
from .estimators import Estimators
from .shifts import Planner, Shifts

#: The fields of the ``Estimate`` of each derivative, where they are not those of the mean.
Found = Mapping[Names, dict[str, Any]]

_Result = TypeVar("_Result")

#: A run whose differences prove too wide is repeated with narrower ones, at most so often.
_REPEATS = 3

#: The pilot of a run to a tolerance takes at least so many steps.
_PILOT_STEPS = 32

#: Whatever the tolerance, the error of a derivative is at most this share of the size of its samples.
_COARSEST_SHARE = 1 / 64


class _Columns:
    """The mean, and then each derivative followed by its checks: each for all expressions, and in a unit of its own."""

    def __init__(self, chosen: Mapping[Names, Estimator], width: int) -> None:
        self.chosen, self._width, self._rows = chosen, width, dict[Names, slice]()
        self._biases: dict[Names, np.ndarray] = {}
        self.stencils: list[Stencil] = [Estimator(()).value]
        for names, estimator in chosen.items():
            self._rows[names] = slice(len(self.stencils), len(self.stencils) + 1 + len(estimator.checks))
            self.stencils += [estimator.value, *estimator.checks]

    def part(self, *more: Any) -> int:
        """Return what keeps the samples of these columns apart from any others in a checkpoint."""
        return (1 + zlib.crc32(repr((self.stencils, more)).encode())) << 32

    @property
    def copies(self) -> int:
        """The copies of each path."""
        return len({shift for stencil in self.stencils for shift, _ in stencil})

    def spread(self, values: Mapping[Names, np.ndarray]) -> np.ndarray:
        """Return a row for each stencil: ones for the mean, and else the value of its derivative."""
        rows = (values[names] for names, own in self._rows.items() for _ in range(own.start, own.stop))
        return np.array([np.ones(self._width), *rows])

    def of(self, names: Names, values: np.ndarray) -> np.ndarray:
        """Return the rows of one derivative."""
        return values.reshape(-1, self._width)[self._rows[names]]

    def add_bias(self, names: Names, bias: np.ndarray) -> None:
        """Note a bias that the checks among the columns do not show."""
        if bias.any():
            self._biases[names] = self._biases.get(names, 0.0) + bias

    def fields(self, names: Names, mean: np.ndarray, stderr: np.ndarray, floor: np.ndarray | None) -> dict[str, Any]:
        """Return those of its ``Estimate``."""
        along, differences, cause = self.chosen[names]
        (value, *checks), (error, *errors) = self.of(names, mean), self.of(names, stderr)
        own = {"by": names, "mean": value, "stderr": error, "estimator": "pathwise"}
        if differences:
            own["bias"] = np.max([abs(checks[0]), *(abs(c) - 2 * e for c, e in zip(checks[1:], errors[1:]))], axis=0)
            own["bias"] = own["bias"] + floor
            own |= {"estimator": "differences" + " of pathwise" * bool(along), "reason": cause}
            if edges := [each.name for each in differences if each.side and not each.centre]:
                own["reason"] += f"; on one side, as {' and '.join(edges)} is at or near the edge of its range"
            own["widths"] = {each.name: each.width for each in differences}
        if names in self._biases:
            own["bias"] = own.get("bias", 0.0) + self._biases[names]
        return own

    def excess(self, names: Names, mean: np.ndarray, error: np.ndarray, floor: np.ndarray) -> float:
        """Return the largest ratio of a check that stands out from its noise to what an estimate can bear."""
        (_, *checks), (own, *errors) = self.of(names, mean), self.of(names, error)
        return float(np.max((np.abs(checks) - 3 * np.array(errors)) / (2 * own + 10 * floor + 1e-300)))

    def kink(self, names: Names, mean: np.ndarray, error: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """Return the size of the even check where it stands out from its noise, and else 0."""
        check, noise = abs(self.of(names, mean)[2:]), self.of(names, error)[2:]
        return np.where(check > 3 * noise + 10 * floor, check, 0.0).sum(axis=0)


def _settled(
    estimators: Estimators, width: int, attempt: Callable[[_Columns], tuple[_Result, np.ndarray, np.ndarray]]
) -> tuple[_Columns, _Result]:
    """The whole run sees an error that its pilot could not. ``attempt`` also returns the means and their errors."""
    chosen, narrowed, kinks = dict(estimators.chosen), dict[Names, None](), dict[Names, np.ndarray]()
    for repeats in range(_REPEATS + 1):
        columns = _Columns(dict(chosen), width)
        result, mean, error = attempt(columns)
        floors = {names: floor for names, floor in estimators.floors.items() if estimators.can_narrow(chosen[names])}
        too_wide = [names for names, floor in floors.items() if columns.excess(names, mean, error, floor) > 1]
        # A kink stays as it is, while the noise of narrower differences grows until it is borne.
        before, kinks = kinks, {names: columns.kink(names, mean, error, floor) for names, floor in floors.items()}
        kinked = [n for n in narrowed if n in kinks and np.any((before[n] > 0) & (kinks[n] > before[n] / 2))]
        if not too_wide or repeats == _REPEATS:
            break
        narrowed |= dict.fromkeys(too_wide)
        kinks |= {names: before[names] for names in narrowed if names not in too_wide}
        chosen |= {names: chosen[names].scaled(0.5) for names in too_wide}
    for names in chosen:
        if flaw := estimators.flaws.get(names):
            warn(f"{operator_text(names)} has no single value here: {flaw}")
        elif chosen[names].differences and names not in too_wide + kinked:
            own = columns.fields(names, mean, error, estimators.floors[names])
            columns.add_bias(names, width_bias(estimators, names, columns.chosen[names], own["mean"], own["bias"]))
    for names in dict.fromkeys(too_wide + kinked):
        warn(
            f"the differences for {operator_text(names)} did not settle as they were narrowed: the mean may have a "
            "kink or an infinite slope at this value, or the step may be too long. The estimate is a slope over the "
            "widths that it names, and its error may be several times its bias"
        )
    return columns, result


def on_grid(request: Request, sampler: MonteCarlo, runs: Sequence[Run], planner: Planner) -> tuple[Summary, Found]:
    """Return the summary of one run or of two twins, and the derivatives, if any were asked for."""
    assert request.averaging

    def sample(own: MonteCarlo, *twins: Run) -> Summary:
        return own.sample(*twins, describe=lambda so_far: running_estimate(so_far.mean, so_far.stderr))

    if not request.averaging.derivatives:
        return sample(sampler, *runs), {}
    # Each copy of a path has its own fate, so derivatives cannot share the weights of a mean over survivors.
    conditional = sample(sampler, *runs) if request.averaging.survivors_only else None
    estimators = Estimators(request, runs[0], planner, _pilots(request), request.paths)

    def attempt(columns: _Columns) -> tuple[Summary, np.ndarray, np.ndarray]:
        own = sampler._replace(wanted=Wanted(), part=sampler.part + columns.part())
        summary = sample(own, *(estimators.bundled(run, columns.stencils) for run in runs))
        return summary, summary.mean, summary.stderr

    width = runs[0].process.outputs
    columns, summary = _settled(estimators, width, attempt)
    if request.execution.check and not request.prepared.model.is_stepless:
        for names, estimator in columns.chosen.items():
            mean, variance = (columns.of(names, own)[0] for own in (summary.mean, summary.moments.variance))
            columns.add_bias(names, step_bias(estimators, names, estimator, Sample(mean, variance, summary.paths)))
    found = {
        names: columns.fields(names, summary.mean, summary.stderr, estimators.floors.get(names))
        for names in columns.chosen
    }
    for names, fields in found.items():
        fields["variance"] = columns.of(names, summary.moments.variance)[0]
    parts = {name: getattr(summary, name) for name in ("moments", "pairs", "scrambles", "profiles")}
    firsts: dict[str, Any] = {name: own and _first(own, width) for name, own in parts.items()}
    cost = summary.steps or summary.paths * runs[0].grid.steps * columns.copies
    return (conditional or summary._replace(**firsts))._replace(steps=cost), found


def allows_lattice(request: Request) -> bool:
    """Paths on a lattice keep coming back to their start, where the slope of a steep coefficient may be far off."""
    if not (request.averaging and request.averaging.derivatives):
        return True
    system = request.prepared.translation.system
    return is_polynomial(system.drift) and is_polynomial(system.diffusion.program)


def nudging(request: Request, run: Run) -> Callable[[Run], Run] | None:
    """Return what shifts the variables in a test of the stability of ``run``, if derivatives are asked for."""
    if not (request.averaging and request.averaging.derivatives) or request.prepared.model.is_stepless:
        return None
    shifts = Shifts(request, run, partial(plan, purpose="levels"))

    def nudged(test: Run) -> Run:
        copy: Any = shifts.nudged(test)
        return replace(copy, process=Strained(copy.process))

    return nudged


def on_levels(
    request: Request, ladder: Ladder, ahead: Foresight, multilevel: Callable[[Ladder, Foresight], Multilevel]
) -> tuple[Outcome, Found]:
    """
    Return the multilevel estimate, and the derivatives, if any were asked for.

    The tolerance is in the unit of the mean. A derivative gets one that is as small beside the spread of its samples.
    """
    averaging, width = request.averaging, len(ahead.ranges)
    assert averaging and averaging.tol
    if not averaging.derivatives:
        return multilevel(ladder, ahead).estimate(), {}
    ladder.start_stable()
    run = ladder.coarsest
    request = replace(request, grid=request.grid.with_steps(run.grid.count >> run.grid.halvings))
    if not request.prepared.model.is_stepless:
        run = replace(run, grid=run.grid.halved(max(1, ((_PILOT_STEPS - 1) // run.grid.count).bit_length())))
    estimators = Estimators(request, request.start.resumed(run), partial(plan, purpose="levels"), _pilots(request))
    units = {names: _unit(estimators, names, averaging.tol) for names in estimators.chosen}

    def attempt(columns: _Columns) -> tuple[Outcome, np.ndarray, np.ndarray]:
        rows = columns.spread(units)
        stencils = [{place: w / row for place, w in own.items()} for own, row in zip(columns.stencils, rows)]
        widened = ladder.widened(rows.size, partial(estimators.bundled, stencils=stencils), columns.part(rows.tolist()))
        if not estimators.is_random:
            widened.most_first_paths = 2 * BATCH
        outcome = multilevel(widened, _foresight(ahead, rows.size, estimators)).estimate()
        outcome = outcome._replace(**{n: getattr(outcome, n) * rows.ravel() for n in ("mean", "stderr", "bias")})
        return outcome, outcome.mean, np.hypot(outcome.stderr, outcome.bias)

    columns, outcome = _settled(estimators, width, attempt)
    found = {
        names: columns.fields(names, outcome.mean, outcome.stderr, estimators.floors.get(names))
        for names in columns.chosen
    }
    for names, fields in found.items():
        fields["bias"] = fields.get("bias", 0.0) + columns.of(names, outcome.bias)[0]
    levels = [own._replace(mean=own.mean[:width], variance=own.variance[:width]) for own in outcome.levels]
    means = {name: getattr(outcome, name)[:width] for name in ("mean", "stderr", "bias")}
    return outcome._replace(**means, levels=levels, cost=outcome.cost * columns.copies), found


def _first(arrays: Moments | Scrambles | Profiles, columns: int) -> Moments | Scrambles | Profiles:
    return type(arrays)(*(part[:, :columns] for part in arrays))


def _pilots(request: Request) -> Workers:
    return Workers(request.execution.threads, None, Progress(False), request.execution.backend)


def _unit(estimators: Estimators, names: Names, tol: float) -> np.ndarray:
    """Return the ratio of a derivative's tolerance to that of the mean, as a power of 2 that rounding cannot move."""
    estimator = estimators.chosen[names]
    values, samples = estimators.samples(Estimator(())), estimators.samples(estimator)
    spread, size = np.maximum(values.std(axis=0), tol), np.sqrt(np.mean(samples**2, axis=0))
    ratio = np.maximum(samples.std(axis=0) / spread, size / np.hypot(values.mean(axis=0), spread))
    ratio = np.minimum(ratio * (2 if estimator.differences else 1), _COARSEST_SHARE * size / tol)
    ratio = np.maximum(ratio, estimators.floors.get(names, 0.0) / tol)  # finer levels would not lower that bias
    return 2.0 ** np.rint(np.log2(np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0)))


def _foresight(ahead: Foresight, columns: int, estimators: Estimators) -> Foresight:
    """The search for rare values is left to the mean, which has them if its derivatives do."""
    width = len(ahead.ranges)
    return ahead._replace(
        has_jumps=ahead.has_jumps or not estimators.is_smooth,
        has_stairs=estimators.spans_stairs and not estimators.is_random,
        ranges=np.r_[ahead.ranges, np.full(columns - width, np.inf)],
        switches=np.r_[ahead.switches, np.zeros(columns - width)],
        is_constant=lambda column, is_noisy: column >= width or ahead.is_constant(column, is_noisy),
    )
