"""Time the derivations on the paper's three models, and measure the error of evaluated exact solutions."""

import sys
import time

from sympy.core.cache import clear_cache

from sage_sde import SDE, BrownianPath, models

LIMIT = 5.0


def derivations():
    walk, assets, animals = models.logarithmic_walk(), models.black_scholes(), models.predator_prey()
    (x,), (x1, x2) = walk.state(), assets.state()
    return {
        "logarithmic walk": {
            "exact_solution": lambda: walk.exact_solution(1),
            "moment": lambda: walk.moment(x**2, 1),
            "transform": lambda: walk.transform({x: x.log()}),
            "fokker_planck": walk.fokker_planck,
        },
        "Black-Scholes": {
            "exact_solution": lambda: assets.exact_solution([1, 1]),
            "moment": lambda: assets.moment(x1 * x2, [1, 1]),
            "transform": lambda: assets.transform({x1: x1.log(), x2: x2.log()}),
            "fokker_planck": assets.fokker_planck,
        },
        "predator-prey": {
            "first_integral": animals.first_integral,
            "generator of it": lambda: animals.generator(animals.first_integral()),
            "moment_equations": lambda: animals.moment_equations(2, "normal"),
            "fokker_planck": animals.fokker_planck,
        },
    }


def seconds(call):
    clear_cache()  # or a call would profit from the ones before it
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def print_errors(x):
    """Compare ``evaluate`` and the default method, on 32 steps, with ``evaluate`` on 4096."""
    t = SDE(x, 0, 1).time()
    fine = BrownianPath.sample(1, (0, 1), 4096, paths=200, seed=2)
    for drift, noise, x0 in [(-x, 1, 1), (x * (1 - x), x, 0.5), (1 - x, x, 1), (t, (3 * t).sin(), 1)]:
        model = SDE(x, drift, noise)
        exact = model.exact_solution(x0)
        truth = exact.evaluate(model.solve(x0, (0, 1), noise=fine, save="end"))
        sol = model.solve(x0, (0, 1), noise=fine.coarsen(128), save="end")
        own, method = (abs(values - truth).mean() for values in (exact.evaluate(sol), sol.x))
        print(f"{model!r:36}evaluate {own:.1e}   {sol.method} {method:.1e}")


def main():
    (x,) = models.logarithmic_walk().state()
    print(f"loading the algebra: {seconds(lambda: SDE(x, x**3, x**2).exact_solution(1)):.2f} s")
    totals = []
    for model, calls in derivations().items():
        times = {name: seconds(call) for name, call in calls.items()}
        totals.append(sum(times.values()))
        for name, taken in (times | {"all": totals[-1]}).items():
            print(f"{model:18}{name:18}{taken:6.2f} s")
    print_errors(x)
    return f"a model took more than {LIMIT} s" if max(totals) > LIMIT else None


if __name__ == "__main__":
    sys.exit(main())
