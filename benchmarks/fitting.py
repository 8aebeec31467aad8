"""Fitting against the peers, on one core: pymle, statsmodels and particles; and how the time grows with the data."""

# ruff: noqa: E402 (the core is chosen before the libraries start their threads)

from timing import race, use_one_core, verdict

use_one_core()

import contextlib
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
from fit_coverage import CIR, exact_cir, k, sigma, theta, x
from pymle.core.TransitionDensity import ExactDensity
from pymle.fit.AnalyticalMLE import AnalyticalMLE
from pymle.models import CIR as TheirCIR
from sage.all import SR, sqrt
from statsmodels.tsa.statespace.structural import UnobservedComponents

from sage_sde import SDE, laws

q, r = SR.symbol("q"), SR.symbol("r")
LEVEL, NOISY, NILE_VALUES = SDE(x, 0, sqrt(q)), {"volume": laws.normal(x, sqrt(r))}, {q: 1469.18, r: 15098.5}
NILE, NILE_LIKELIHOOD = Path(__file__).parents[1] / "tests" / "fitting" / "data" / "nile.csv", -632.545625

OLD_PYTHON = Path(sys.prefix) / "old-numpy" / "bin" / "python"
GAP, PARTICLES = 0.25, 10_000

#: From much farther off, pymle's density overflows.
START = (0.7, 1.3, 0.6)


def require(is_right: bool, what: str) -> None:
    """Stop the benchmark at a wrong answer."""
    if not is_right:
        raise SystemExit(f"wrong answer: {what}")


def rates(count: int) -> dict[str, np.ndarray]:
    """Return readings of a CIR process."""
    return {"t": GAP * np.arange(count), "x": exact_cir(np.random.default_rng(1), 1, count, GAP)[0]}


def levels(count: int) -> dict[str, np.ndarray]:
    """Return noisy readings of a Brownian level."""
    steps, noise = np.random.default_rng(1).normal(size=(2, count)) * np.sqrt([[NILE_VALUES[q]], [NILE_VALUES[r]]])
    return {"t": np.arange(float(count)), "volume": steps.cumsum() + noise}


def fit_cir(data: dict[str, np.ndarray]) -> list[float]:
    """Return our estimates and the log-likelihood."""
    fit = CIR.fit(data, dict(zip((k, theta, sigma), START)))
    return [fit.params[k], fit.params[theta], fit.params[sigma], fit.log_likelihood]


def pymle_cir(data: dict[str, np.ndarray]) -> list[float]:
    """Return the same from pymle."""
    estimator = AnalyticalMLE(data["x"], [(0.01, 10)] * 3, GAP, density=ExactDensity(TheirCIR()))
    with contextlib.redirect_stdout(io.StringIO()):
        result = estimator.estimate_params(np.array(START))
    return [*result.params, result.log_like]


def cir() -> None:
    """Print the row of the CIR fit. Ours includes the standard errors and the residuals, which pymle lacks."""
    data, answers = rates(10_000), []

    own, other = race([lambda: fit_cir(data), lambda: pymle_cir(data)], answers.append, runs=3)
    require(np.allclose(*answers[:2], rtol=0, atol=[3e-3, 1e-3, 4e-4, 0.02]), f"the CIR fits {answers[:2]}")
    print(f"CIR fit, 10,000 points: {own:.2f} s; pymle {other:.2f} s (target level: {verdict(own <= other)})")


def kalman() -> None:
    """Print the row of the Kalman filter. Ours includes reading the data; statsmodels has built its model already."""
    data, answers = levels(100_000), []
    peer = UnobservedComponents(data["volume"], "llevel", use_exact_diffuse=True, loglikelihood_burn=1)
    contenders = [
        lambda: LEVEL.log_likelihood(data, NILE_VALUES, observed=NOISY),
        lambda: peer.loglike(np.array([NILE_VALUES[r], NILE_VALUES[q]])),
    ]
    own, other = (1e4 * time for time in race(contenders, answers.append, runs=9))
    require(abs(answers[0] - answers[1]) < 1e-3, f"the log-likelihoods {answers[:2]}")
    print(
        f"Kalman filter, 100,000 readings: {own:.0f} ns a reading; statsmodels {other:.0f} ns; "
        f"{other / own:.1f} times as fast (target 3: {verdict(other >= 3 * own)})"
    )


def by_particles(data: dict[str, np.ndarray]) -> float:
    """Return the log-likelihood from one run of the particle filter."""
    return LEVEL.log_likelihood(data, NILE_VALUES, observed=NOISY, particles=PARTICLES, seed=1)


def particle_filter() -> None:
    """Print the row of the particle filter."""
    data = dict(zip(("t", "volume"), np.loadtxt(NILE, delimiter=",", skiprows=1).T))

    def check(value: float) -> None:
        require(abs(value - NILE_LIKELIHOOD) < 0.5, f"the log-likelihood {value}")

    (own,) = race([lambda: by_particles(data)], check, runs=11)
    arguments = [OLD_PYTHON, Path(__file__).with_name("particles_nile.py"), NILE, PARTICLES, *NILE_VALUES.values()]
    printed = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, check=True).stdout
    other, value = map(float, printed.split())
    check(value)
    each = 1e9 / (PARTICLES * (len(data["t"]) - 1))
    print(
        f"Particle filter, {PARTICLES:,} particles: {own * each:.1f} ns a particle-step; particles "
        f"{other * each:.0f} ns; {other / own:.1f} times as fast (target 5: {verdict(other >= 5 * own)})"
    )


def growth() -> None:
    """Print how much longer ten times the readings take, for each likelihood."""
    cases = {
        "Gaussian fit": (lambda data: LEVEL.fit(data, NILE_VALUES, observed=NOISY).log_likelihood, levels, 10_000),
        "grid fit": (lambda data: fit_cir(data)[-1], rates, 2_000),
        "particle filter": (by_particles, levels, 100),
    }
    for name, (work, make, count) in cases.items():
        contenders = [lambda work=work, data=data: work(data) for data in (make(count), make(10 * count))]
        short, long = race(contenders, lambda value: require(np.isfinite(value), "no likelihood"), runs=3)
        print(
            f"Ten times the readings, {name} from {count:,}: {long / short:.1f} times the time "
            f"(target at most 12: {verdict(long <= 12 * short)})"
        )


if __name__ == "__main__":
    cir()
    kalman()
    particle_filter()
    growth()
