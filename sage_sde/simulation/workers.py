"""Hand blocks of work to threads or an executor, and get the results back in a fixed order."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing
from itertools import islice
from typing import Any

from ..arguments import whole
from .progress import Progress
from .run import Pulse

#: A picklable piece of work. It reports its progress to the pulse that it is given.
Task = Callable[[Pulse], Any]

Results = Generator[Any, None, None]

_POLL_SECONDS = 0.1

#: An executor gets several blocks in a task, to spread its cost per task.
_MAX_BLOCKS_PER_TASK = 32


class _Stopped(Exception):
    """Ends a thread's task once its result is no longer wanted."""


def _perform(tasks: list[Task]) -> list[Any]:
    return [task(lambda _: None) for task in tasks]


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Where a run takes place. Only a few tasks are out at a time, so memory does not grow with their number."""

    def __init__(self, threads: Any, executor: Any, progress: Progress) -> None:
        if executor is not None and threads is not None:
            raise ValueError("give threads or executor, not both: an executor has its own number of workers")
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}")
        self.threads = _available_cores() if threads is None else whole(threads, "threads")
        self.executor, self.progress = executor, progress

    def results(self, tasks: Iterable[tuple[Task, int]], count: int, *, heavy: bool = False) -> closing[Results]:
        """
        Return the results of ``count`` tasks, each given with its number of path-steps, as a context manager.

        ``heavy`` says that the results are large, so that few should travel together.
        """
        if self.executor is not None:
            return closing(self._on_executor(iter(tasks), count, heavy))
        in_turn = self.threads == 1 or count == 1
        return closing((self._in_turn if in_turn else self._on_threads)(task for task, _ in tasks))

    def _in_turn(self, tasks: Iterator[Task]) -> Results:
        def pulse(amount: int) -> None:
            self.progress.done += amount
            self.progress.show()

        for task in tasks:
            yield task(pulse)

    def _on_threads(self, tasks: Iterator[Task]) -> Results:
        stop, lock = threading.Event(), threading.Lock()

        def pulse(amount: int) -> None:
            if stop.is_set():
                raise _Stopped
            with lock:
                self.progress.done += amount

        def outcome(future: Future[Any]) -> Any:
            while not wait([future], _POLL_SECONDS).done:
                self.progress.show()
            self.progress.show()
            return future.result()

        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="sage_sde")
        try:
            yield from _in_order((pool.submit(task, pulse) for task in tasks), 2 * self.threads, outcome)
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)

    def _on_executor(self, tasks: Iterator[tuple[Task, int]], count: int, heavy: bool) -> Results:
        executor = self.executor
        is_dask = hasattr(executor, "nthreads")
        size = max(
            1,
            sum(executor.nthreads().values()) if is_dask else getattr(executor, "_max_workers", self.threads),
        )
        options = {"pure": False} if is_dask else {}  # else Dask would hash every argument
        together = 1 if heavy else max(1, min(_MAX_BLOCKS_PER_TASK, count // (8 * size)))
        amounts: deque[int] = deque()

        def submitted() -> Iterator[Any]:
            while group := list(islice(tasks, together)):
                amounts.append(sum(amount for _, amount in group))
                yield executor.submit(_perform, [task for task, _ in group], **options)

        with closing(_in_order(submitted(), 3 * size, lambda future: future.result())) as groups:
            for results in groups:
                self.progress.done += amounts.popleft()
                self.progress.show()
                yield from results


def _in_order(futures: Iterator[Any], limit: int, outcome: Callable[[Any], Any]) -> Results:
    """Yield the outcomes in order, drawing new futures only while fewer than ``limit`` are pending."""
    pending: deque[Any] = deque()
    try:
        pending.extend(islice(futures, limit))
        while pending:
            result = outcome(pending[0])
            pending.popleft()
            pending.extend(islice(futures, 1))
            yield result
    finally:
        for future in pending:
            future.cancel()
