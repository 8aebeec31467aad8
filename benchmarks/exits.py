"""Time exit problems, the linear-noise approximation and refusals, and check every answer."""

import math
import sys
import time

from timing import seconds, use_one_core, verdict

use_one_core()

from sage.all import SR, exp, oo, pi, sin, sqrt  # noqa: E402
from sympy.core.cache import clear_cache  # noqa: E402

from sage_sde import SDE  # noqa: E402

ANSWER, REFUSAL = 1.0, 2.0
x, m, p, a, b, k, sigma = (SR.symbol(name) for name in ("x", "m", "p", "a", "b", "k", "sigma"))


def walled(drift, noise, low, high):
    return SDE(x, drift, noise, domain={x: (low, high)}, boundary="absorb")


def both(model, start):
    return model.exit_probability(start)[1], model.mean_exit_time(start)


def well(noise):
    return [walled(x - x**3, noise, -oo, 1).mean_exit_time(-1)]


def gene():
    reactions = [({m: 1}, 10), ({m: -1}, m), ({p: 1}, 5 * m), ({p: -1}, p / 10)]
    noise = SDE.from_reactions([m, p], reactions).linear_noise([10, 500])
    return noise.covariance[1, 1], noise.autocovariance(1)[1, 1], noise.spectrum(1)[1, 1]


def stock():
    return [each.subs(x=1, a=0.5, b=2, k=0, sigma=1) for each in both(walled(k * x, sigma * x, a, b), x)]


#: Each call, its true values, and the relative error that their digits allow.
ANSWERS = {
    "double well, noise 1": (lambda: well(1), [6.697757907], 1e-9),
    "double well, noise 0.5": (lambda: well(0.5), [41.03428027], 1e-9),
    "double well, noise 0.1": (lambda: well(0.1), [2.321208686e22], 1e-9),
    "double well, noise 0.001": (lambda: well(0.001), [(pi * sqrt(2) * exp(500_000)).n() * (1 + 0.75e-6)], 1e-8),
    "spring between two walls": (lambda: both(walled(-x, 1, -1, 2), 0), [0.0816426975, 3.566934687], 1e-9),
    "selection, two exits": (
        lambda: both(walled(2 * x * (1 - x), sqrt(x * (1 - x)), 0, 1), 0.1),
        [0.3358309117, 0.79520935],
        1e-8,
    ),
    "firing rate": (lambda: [1 / walled(0.8 - x, 0.3, -oo, 1).mean_exit_time(0)], [0.2566527912], 1e-9),
    "formulas for a stock": (stock, [1 / 3, 2 * math.log(2) / 3], 1e-12),
    "linear noise of a gene": (gene, [2772.72727, 2644.46284, 55.152703], 1e-8),
}

REFUSALS = {
    "exit time of the well": lambda: walled(x - x**3, sigma, a, b).mean_exit_time(x),
    "exit time of a spring": lambda: walled(-k * x, sigma, a, b).mean_exit_time(x),
    "exit of a pendulum": lambda: walled(a - sin(x), sigma, 0, b).exit_probability(x),
    "exit of a square root": lambda: walled(k * (1 - x), sigma * sqrt(x), a, b).exit_probability(x),
    "moment of the well": lambda: SDE(x, x - x**3, sigma).moment(x**2, 1),
    "moment of logistic growth": lambda: SDE(x, x * (a - x), sigma * x).moment(x, 1),
    "moment of a pendulum": lambda: SDE(x, -sin(x), sigma).moment(x**2, 1),
    "moment of predators": lambda: SDE([m, p], [m * (a - p), p * (m - b)], [[m, 0], [0, p]]).moment(m, [1, 1]),
}


def timed(call):
    """Return the seconds on the wall clock and on the processor, and the result."""
    clear_cache()  # or a call would profit from the ones before it
    began = time.process_time()
    taken, result = seconds(call)
    return (taken, time.process_time() - began), result


def is_refused(call):
    try:
        call()
    except NotImplementedError as error:
        return "timeout" not in str(error)
    return False


def main():
    print(f"loading the algebra: {seconds(lambda: walled(0, x, 1, 3).mean_exit_time(2))[0]:.2f} s")
    rows = []
    for name, (call, truths, allowed) in ANSWERS.items():
        taken, values = timed(call)
        if not (error := max(abs(float(value / truth) - 1) for value, truth in zip(values, truths))) <= allowed:
            return f"wrong answer for {name}: {values}, against {truths}"
        rows.append((name, f"error {error:.0e}", taken, ANSWER))
    for name, call in REFUSALS.items():
        taken, is_right = timed(lambda call=call: is_refused(call))
        if not is_right:
            return f"no proper refusal for {name}"
        rows.append((name, "refused", taken, REFUSAL))
    for name, outcome, (taken, cpu), target in rows:
        print(
            f"{name:28}{outcome:13}{taken:6.2f} s ({cpu:.2f} s of CPU), target {target:g} s: {verdict(taken <= target)}"
        )
    return None


if __name__ == "__main__":
    sys.exit(main())
