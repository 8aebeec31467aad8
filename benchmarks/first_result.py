"""The wait from a new small model to its first result, in a fresh process with the imports done."""

from __future__ import annotations

import statistics
import subprocess
import sys

from timing import require_mean, seconds, use_one_core, verdict

PATHS, STEPS = 1000, 100


def ours() -> float:
    """Time everything from the expressions on. Not even the generator of normals is compiled yet."""
    from sage.all import SR

    from sage_sde import SDE

    def work() -> object:
        x, rate = SR.symbol("x"), SR.symbol("rate")
        model = SDE(x, rate * (1 - x), x / 2, params={rate: 2})
        return model.solve(1, (0, 1), steps=STEPS, paths=PATHS, method="Euler", save="end").x

    elapsed, ends = seconds(work)
    require_mean(ends, 1)
    return elapsed


def theirs() -> float:
    """The same equation and method."""
    import diffrax
    import peers

    drift, diffusion = (lambda t, x, _: 2 * (1 - x)), (lambda t, x, _: x / 2)
    elapsed, ends = seconds(lambda: peers.diffrax_ends(drift, diffusion, 1, (), diffrax.Euler(), PATHS, STEPS)())
    require_mean(ends, 1)
    return elapsed


def main() -> None:
    """Print the medians of five processes each."""
    use_one_core()
    if sys.argv[1:]:
        print({"ours": ours, "theirs": theirs}[sys.argv[1]]())
        return
    runs = [
        [float(subprocess.check_output([sys.executable, __file__, side])) for side in ("ours", "theirs")]
        for _ in range(5)
    ]
    mine, other = map(statistics.median, zip(*runs))
    ratio = other / mine
    print(
        f"first result: ours {mine:.3f} s, diffrax {other:.2f} s, ratio {ratio:.1f}, target 10 {verdict(ratio >= 10)}"
    )


if __name__ == "__main__":
    main()
