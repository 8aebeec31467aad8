"""
Hold moments, densities, exit problems and sampling against each other, on random models with one state.

    python tools/cross_check.py FIRST_SEED SECONDS [LOG]

Each disagreement, crash or overrun is appended to the log as a line that starts with its seed. A duration of 0 runs
that one seed again, and also shows what was refused. The status is 1 if anything was logged.
"""

import argparse
import multiprocessing
import sys
import time
from collections import Counter
from itertools import count
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "tests" / "verification")]

from random_models import draw_case  # noqa: E402
from routes import Report, compare  # noqa: E402

#: The seconds that one model may take, and the number of models after which a worker gives back its memory.
LIMIT, MODELS_OF_A_WORKER = 90, 200


def serve(seeds, connection):
    for seed in seeds:
        connection.send(compare(seed))


def reports(first):
    """Yield the report of each seed. They are made in another process, so that a hang or a crash costs only one."""
    context, seed = multiprocessing.get_context("fork"), first
    while True:
        ours, theirs = context.Pipe(duplex=False)
        seeds = range(seed, seed + MODELS_OF_A_WORKER)
        worker = context.Process(target=serve, args=(seeds, theirs))
        worker.start()
        theirs.close()
        try:
            for seed in seeds:  # noqa: B007 (read after the loop)
                if not ours.poll(LIMIT):
                    raise EOFError(f"no answer in {LIMIT} s")
                yield ours.recv()
        except EOFError as error:
            yield Report(
                [f"seed {seed}: {str(error) or 'the process died'}; for {draw_case(seed).text}"], Counter(), []
            )
        finally:
            worker.kill()
            worker.join()
        seed += 1


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first_seed", type=int)
    parser.add_argument("seconds", type=float)
    parser.add_argument("log", type=Path, nargs="?", default=ROOT / "build" / "cross_check.log")
    given = parser.parse_args()
    given.log.parent.mkdir(parents=True, exist_ok=True)
    deadline, pairs, refusals, faulty = time.monotonic() + given.seconds, Counter(), Counter(), 0
    made = reports(given.first_seed)
    for seed, report in zip(count(given.first_seed), made):  # noqa: B007 (read after the loop)
        pairs, faulty = pairs + report.pairs, faulty + bool(report.faults)
        refusals.update({reason.partition(":")[0] for reason in report.refusals})
        with given.log.open("a", encoding="utf-8") as log:
            for line in report.faults:
                print(line, file=log)
                print(line, flush=True)
        if time.monotonic() > deadline:
            break
    made.close()
    if not given.seconds:
        print(draw_case(seed).text, *report.refusals, sep="\n")
    print(f"Seeds {given.first_seed} to {seed}: {faulty} with a fault.")
    print(*(f"{number:8,} comparisons of {routes}" for routes, number in sorted(pairs.items())), sep="\n")
    print(*(f"{number:8,} models partly refused by {route}" for route, number in sorted(refusals.items())), sep="\n")
    return bool(faulty)


if __name__ == "__main__":
    sys.exit(main())
