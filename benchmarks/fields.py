"""
The time to a stated error in each field: our public call as a user would type it, beside the best installed peer.

An error is a root mean square, bias included. Ours is measured over seeds. A peer gets its best settings for free, and
where a row says "scaled", it is timed on fewer paths than the error needs. Compiling is left out on both sides.
Arguments pick fields.
"""

# ruff: noqa: E402 (the core is chosen before the libraries start their threads)

from __future__ import annotations

import contextlib
import io
import math
import multiprocessing
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from timing import over_seeds, paths_for, race, require_mean, use_one_core

use_one_core()

import numpy as np
import sobol
import square_root
from sage.all import SR
from scipy import integrate, linalg, special, stats

from sage_sde import SDE, Event

SEEDS = 6
x = SR.symbol("x")


class Row(NamedTuple):
    """``ours`` is a time and the true error as a share of the stated one; ``theirs`` has the time of each peer."""

    problem: str
    error: str
    call: str
    ours: tuple[float, float]
    theirs: dict[str, float]


def measured(call: Callable[[int], Any], truth: Any, error: Any, seeds: int = SEEDS) -> tuple[float, float]:
    """Return our time and error, after a run that compiles."""
    call(seeds)
    return over_seeds(call, truth, error, seeds)


def means(
    problem: str,
    stated: str,
    estimate: Callable[..., Any],
    truth: float,
    error: float,
    theirs: dict[str, float],
    **given: Any,
) -> Iterator[Row]:
    """Yield the rows of a mean by ``tol``, which asks for no choice, and by ``given`` settings, chosen by hand."""
    for options, seeds in (({"tol": error}, 3), (given, 12)):
        ours = measured(lambda seed, options=options: estimate(seed=seed, **options).mean, truth, error, seeds)
        yield Row(problem, stated, ", ".join(f"{name}={value:.6g}" for name, value in options.items()), ours, theirs)


def within(truth: Any, error: Any) -> Callable[[Any], None]:
    """Return a check of a peer's answer."""

    def check(value: Any) -> None:
        if not np.all(np.abs(value - truth) <= error):
            raise SystemExit(f"wrong answer: {value}, truth {truth}")

    return check


def finance_asian() -> Iterator[Row]:
    """QuantLib has the geometric mean as a control variate built in, so that is its best. We must type it."""
    prices = sobol.ours()
    with contextlib.redirect_stdout(io.StringIO()):
        plain, controlled = sobol.quantlib_seconds(False), sobol.quantlib_seconds(True)
    theirs = {"QuantLib, Sobol with its control": controlled, "QuantLib, Sobol": plain}
    for name, paths, note in (("integral", 2**16, ""), ("control", 2**12, ", with a control")):

        def price(seed: int, name: str = name, paths: int = paths) -> float:
            return prices[name](paths=paths, sampling="sobol", seed=seed).mean

        call = f"Sobol, {paths:,} paths{note}"
        yield Row("Asian call, 64 dates", "0.001", call, measured(price, sobol.PRICE, sobol.ERROR, 12), theirs)


def finance_heston(error: float = 0.05) -> Iterator[Row]:
    """pyfeng's bias is taken to be 0, which favours it. Its spread comes from batches with seeds of their own."""
    import pyfeng

    estimate, batch, prices = square_root.ours(), 2**12, []
    theirs, seeds = square_root.pyfeng(), iter(range(100))
    [time] = race([lambda: theirs(batch, next(seeds))], prices.append, runs=39)
    require_mean(np.array(prices), square_root.PRICE, error)
    parameters = {"vov": square_root.XI, "mr": square_root.KAPPA, "rho": square_root.RHO, "theta": square_root.THETA}
    [formula] = race(
        [lambda: pyfeng.HestonFft(square_root.THETA, **parameters).price(100, 100, square_root.YEARS)],
        within(square_root.PRICE, error),
    )
    others = {"pyfeng, QE, scaled": time * paths_for(np.std(prices), 0, error), "pyfeng, Fourier formula": formula}
    yield from means(
        "Heston call, 10 years", f"{error}", estimate, square_root.PRICE, error, others, steps=40, paths=10**5
    )


def chemistry_dimers(error: float = 0.1, few: int = 1000) -> Iterator[Row]:
    """rebop and libroadrunner are given the cost of a firing on one long path, where they are quickest."""
    import reactions

    problem, long = reactions.dimers(8.0), reactions.dimers(400.0)
    model, x0 = SDE.from_sbml(reactions.as_sbml(problem), exact=True)
    [loop] = race([lambda: reactions.plain_loop(problem, few)[0]], problem.check, runs=3)
    ends, firings = reactions.plain_loop(problem, few)
    scale = paths_for(ends.std(), 0, error) / few
    times = race([reactions.by_rebop(long), reactions.by_roadrunner(long)], long.check, runs=3)
    rebop, runner = np.array(times) * scale * firings / reactions.plain_loop(long, 1)[1]
    mean = partial(model.expectation, model.state()[-1], x0, (0, problem.end), threads=1)
    theirs = {"a Numba loop, scaled": loop * scale, "rebop, scaled": rebop, "libroadrunner, scaled": runner}
    yield from means("mean of 250 dimers, exact", f"{error}", mean, reactions.DIMERS, error, theirs, paths=9000)


def chemistry_predator_prey() -> Iterator[Row]:
    """``predator_prey.py`` tells how diffrax's settings were found."""
    import predator_prey

    theirs = {"diffrax, Euler, scaled": predator_prey.diffrax_seconds()[0]}
    calls = {f"tol={predator_prey.TOL['tol']}": predator_prey.TOL, "Sobol, 56 steps, 65,536 paths": predator_prey.BEST}
    for name, options in calls.items():
        ours = measured(predator_prey.ours(**options), predator_prey.TRUTH, predator_prey.ERROR)
        yield Row("means of predator-prey", "0.3%", name, ours, theirs)


def spike_count(span: float, threshold: float = 1.0) -> tuple[float, float]:
    """Return the mean and the variance of the spikes by a late time, from renewal theory and Siegert's integrals."""
    import jumps

    low, high = ((level - jumps.DRIVE) / jumps.SIGMA for level in (0, threshold))

    def inner(u: float) -> float:
        return integrate.quad(lambda w: math.exp(u * u - w * w) * special.erfcx(-w) ** 2, -12, u)[0]

    mean = math.sqrt(math.pi) * integrate.quad(lambda u: special.erfcx(-u), low, high)[0]
    irregularity = 2 * math.pi * integrate.quad(inner, low, high)[0] / mean**2
    return span / mean + (irregularity - 1) / 2, irregularity * span / mean


def neurons(share: float = 0.01, span: float = 20, dt: float = 0.005) -> Iterator[Row]:
    """
    Brian2 looks at the threshold only on its grid, which acts as if it were higher by 0.5826 sigma sqrt(dt).

    Its run is checked against that law, and scaled to the cheapest step, at which the bias is half the squared error.
    """
    import jumps

    (truth, variance), spike = spike_count(span), Event(x >= 1, {x: 0})
    error, model = share * truth, SDE(x, jumps.DRIVE - x, jumps.SIGMA, events=[spike])
    script = Path(__file__).with_name("brian_neurons.py")
    arguments = [jumps.OLD_PYTHON, script, jumps.NEURONS, dt, dt, span, jumps.DRIVE, jumps.SIGMA]
    printed = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, check=True).stdout
    time, rate = map(float, printed.split())
    expected = spike_count(span, 1 + 0.5826 * jumps.SIGMA * math.sqrt(dt))[0]
    within(expected, 5 * math.sqrt(variance / jumps.NEURONS))(rate * span)
    refinement = 2 * ((expected - truth) / error) ** 2
    scaled = time * refinement * paths_for(math.sqrt(variance), error / math.sqrt(2), error) / jumps.NEURONS
    count = partial(model.expectation, spike.count, 0, (0, span), threads=1)
    theirs = {f"Brian2, dt = {dt / refinement:.1g}, scaled": scaled}
    yield from means("spikes of a leaky neuron", "1%", count, truth, error, theirs, dt=0.1, paths=1500)


def well_mean() -> float:
    """Return the mean at the time 1 in the double well, from -1, by the backward equation on a fine grid."""
    u, du = np.linspace(-3.5, 3.5, 701, retstep=True)
    up, down = (0.5 / du**2 + way * (u - u**3) / (2 * du) for way in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return float((linalg.expm(generator - np.diag(generator.sum(axis=1))) @ u)[250])


def physics_well(error: float = 1e-3, batch: int = 2**13) -> Iterator[Row]:
    """Euler, SEA and SRA1 need more time than these two. Their biases are measured on quasi-random noise."""
    import diffrax
    import jax.numpy as jnp
    import peers

    truth, well, theirs = well_mean(), SDE(x, x - x**3, 1), {}
    equation = lambda t, u, _: u - u**3, lambda t, u, _: jnp.ones(()), -1.0
    for solver, steps in ((diffrax.Heun(), 28), (diffrax.ShARK(), 16)):
        w, z = np.split(stats.norm.ppf(stats.qmc.Sobol(2 * steps, seed=1).random(2**16)), 2, axis=1)
        ends = peers.diffrax_along(*equation, solver, w / steps**0.5, (w / 2 + z / 12**0.5) / steps**1.5)
        call = peers.diffrax_ends(*equation, (), solver, batch, steps)
        [time] = race([call], lambda own: require_mean(own, truth, error))
        name = f"diffrax, {type(solver).__name__}, {steps} steps, scaled"
        theirs[name] = time * paths_for(ends.std(), ends.mean() - truth, error) / batch
    calls = {
        f"tol={error}": lambda seed: well.expectation(x, -1, (0, 1), tol=error, seed=seed, threads=1).mean,
        f"density, tol={error}": lambda _: well.density(-1, (0, 1), tol=error).mean(x)[-1],
    }
    for name, mean in calls.items():
        yield Row("mean in a double well", f"{error}", name, measured(mean, truth, error), theirs)


def fitting_cir(error: float = 0.02) -> Iterator[Row]:
    """The error is that of the largest log-likelihood. SciPy's non-central chi-square law gives the true one."""
    import fitting

    data = fitting.rates(10_000)

    def likelihood(fit: list[float]) -> float:
        k, theta, sigma = fit[:3]
        scale = sigma**2 * -math.expm1(-k * fitting.GAP) / (4 * k)
        shift = data["x"][:-1] * math.exp(-k * fitting.GAP) / scale
        return stats.ncx2.logpdf(data["x"][1:], 4 * k * theta / sigma**2, shift, scale=scale).sum()

    truth = max(likelihood(fit(data)) for fit in (fitting.fit_cir, fitting.pymle_cir))
    [theirs] = race([lambda: fitting.pymle_cir(data)[-1]], within(truth, error), runs=3)
    ours = over_seeds(lambda _: fitting.fit_cir(data)[-1], truth, error, 3)
    yield Row("CIR fit, 10,000 points", f"{error}", "fit", ours, {"pymle, closed form": theirs})


def fitting_nile(share: float = 1e-3) -> Iterator[Row]:
    """The truth is the published pair of variances. Both fits give standard errors too."""
    import fitting
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    data = dict(zip(("t", "volume"), np.loadtxt(fitting.NILE, delimiter=",", skiprows=1).T))
    names, truth = list(fitting.NILE_VALUES), np.array(list(fitting.NILE_VALUES.values()))

    def ours(_: int) -> list[float]:
        fit = fitting.LEVEL.fit(data, dict(zip(names, (1000, 10_000))), observed=fitting.NOISY)
        return [fit.params[name] for name in names]

    def theirs() -> np.ndarray:
        model = UnobservedComponents(data["volume"], "llevel", use_exact_diffuse=True)
        return model.fit([10_000, 1000], disp=False, pgtol=1e-8, factr=1e3).params[::-1]

    [time] = race([theirs], within(truth, share * truth))
    yield Row("Nile fit, 100 points", "0.1%", "fit", measured(ours, truth, share * truth), {"statsmodels": time})


FIELDS = {
    "finance": (finance_asian, finance_heston),
    "chemistry": (chemistry_dimers, chemistry_predator_prey),
    "neurons": (neurons,),
    "physics": (physics_well,),
    "fitting": (fitting_cir, fitting_nile),
}


def print_field(field: str) -> None:
    """Print its rows, with a line for each peer."""
    for problem, error, call, (time, share), theirs in (row for rows in FIELDS[field] for row in rows()):
        lead = f"{field:10}{problem:27}{error:7}{call:36}{share:5.2f}{time:9.3f}"
        for peer, other in theirs.items():
            print(f"{lead}  {peer:36}{other:9.3f}{other / time:9.3g}" + "  SLOWER" * int(other < time), flush=True)
            lead = " " * len(lead)


def main(fields: list[str]) -> None:
    """Each field has a process and imports of its own, since QuantLib crashes where libsbml is loaded too."""
    ours = f"{'our call':36}{'true':>5}{'ours, s':>9}"  # the measured error, as a share of the stated one
    print(f"{'field':10}{'problem':27}{'error':7}{ours}  {'peer':36}theirs, s    ratio", flush=True)
    for field in fields or FIELDS:
        process = multiprocessing.get_context("fork").Process(target=print_field, args=(field,))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"the rows of {field} failed")


if __name__ == "__main__":
    main(sys.argv[1:])
