"""The same bits on threads, processes and a cluster."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from sage.all import log
from support import variables

from sage_sde import BrownianPath, models, running_max

x, y = variables("x y")
model = models.predator_prey()
LOADED_SAGE = "[name for name in __import__('sys').modules if name.partition('.')[0] == 'sage']"


def results(**where):
    common = {"x0": [9, 9], "interval": (0, 1), "seed": 1, **where}
    estimate = model.expectation([log(x), running_max(y)], steps=50, paths=30_000, survivors_only=True, **common)
    table = model.statistics(x, steps=50, paths=30_000, save=[0.5, 1], quantiles=[0.5], antithetic=True, **common)
    levels = model.expectation(x, tol=0.2, **common)
    sol = model.solve(noise=BrownianPath.sample(2, (0, 1), 50, paths=5000, seed=2), **common)
    return [estimate.mean, estimate.stderr, table.quantiles, table.stderr, levels.mean, sol.x, sol.exit_time]


@pytest.fixture(scope="module")
def on_one_thread():
    return results(threads=1)


def assert_same(found, wanted):
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_array_equal(a, b)


def test_threads(on_one_thread):
    assert_same(results(threads=3), on_one_thread)
    with ThreadPoolExecutor(2) as executor:
        assert_same(results(executor=executor), on_one_thread)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_processes(on_one_thread, start):
    with ProcessPoolExecutor(2, multiprocessing.get_context(start)) as executor:
        assert_same(results(executor=executor), on_one_thread)
        assert start == "fork" or executor.submit(eval, LOADED_SAGE).result() == []


def test_only_a_few_tasks_are_out_at_a_time():
    class Counting:
        """An executor that works only when a result is asked for."""

        _max_workers, out, most, total = 2, 0, 0, 0

        def submit(self, function, *arguments):
            self.out, self.total = self.out + 1, self.total + 1
            self.most = max(self.most, self.out)

            def result():
                self.out -= 1
                return function(*arguments)

            return type("Future", (), {"result": staticmethod(result)})

    executor = Counting()
    model.expectation(x, [9, 9], (0, 1), steps=50, paths=200_000, executor=executor)
    assert executor.most <= 6 < executor.total / 2


class KillsAWorker:
    """Passes tasks to a client, and ends one of the cluster's workers while it holds some of them."""

    def __init__(self, client):
        self.client, self.nthreads, self.count = client, client.nthreads, 0

    def submit(self, *arguments, **options):
        self.count += 1
        future = self.client.submit(*arguments, **options)
        if self.count == 9:
            os.kill(next(iter(self.client.run(os.getpid).values())), 9)
        return future


@pytest.mark.skipif(sys.platform == "win32", reason="uses a POSIX signal")
def test_a_dask_cluster_that_loses_a_worker(on_one_thread):
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster, Client(cluster) as client:
        assert_same(results(executor=client), on_one_thread)
        assert list(client.run(eval, LOADED_SAGE).values()) == [[], []]
        long = {"x0": [9, 9], "interval": (0, 1), "steps": 100, "paths": 300_000, "seed": 3}
        before, killer = set(client.nthreads()), KillsAWorker(client)
        assert model.expectation(x, executor=killer, **long).mean == model.expectation(x, **long).mean
        assert killer.count > 12 and not before <= set(client.nthreads())
