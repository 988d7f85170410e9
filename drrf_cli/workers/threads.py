"""Where tasks run. Results come back in task order, so the place never changes a result."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from copy import copy
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from drrf_cli.arrays import Progress

THREADED_SIZE = 15_000  # Rows. Below it, threads lose more at the GIL than they gain.
TASKS_AHEAD = 3  # For each thread. More ride out one slow task, and hold more results in memory.

Task = TypeVar("Task")
Result = TypeVar("Result")


def allowed_cores() -> int:
    """Count the cores that this process may use, within its affinity mask and container quota."""
    import joblib

    return int(joblib.cpu_count())


class Workers:
    """Threads of this process. The kernels release the GIL."""

    def __init__(self, jobs: int | None = 1, progress: Progress | None = None) -> None:
        self.jobs = jobs
        self.progress = progress

    def map(
        self, stage: str, function: Callable[..., Result], tasks: Iterable[Task], *shared: Any
    ) -> Iterator[Result]:
        """Yield `function(task, *shared)` for each task."""
        tasks = list(tasks)
        yield from self.counting(stage, self.run(function, tasks, shared), len(tasks))

    def counting(self, stage: str, results: Iterable[Result], count: int) -> Iterator[Result]:
        if self.progress:
            self.progress(stage, 0, count)
        for done, result in enumerate(results, start=1):
            if self.progress:
                self.progress(stage, done, count)
            yield result

    def quietly(self, jobs: int) -> "Workers":
        """Return the same place, with so many jobs and no progress shown."""
        silent = copy(self)
        silent.jobs, silent.progress = jobs, None
        return silent

    def local(self) -> "Workers":
        """Return threads of this process, for tasks that are cheaper to do than to send."""
        return Workers(self.jobs, self.progress)

    def unless_small(self, size: int) -> "Workers":
        """Return one thread for a small job, whose short array operations would only queue for the
        GIL."""
        return self if size >= THREADED_SIZE else Workers(1, self.progress)

    def run(
        self, function: Callable[..., Result], tasks: list[Task], shared: tuple[Any, ...]
    ) -> Iterator[Result]:
        if len(tasks) <= 1 or self.jobs == 1:
            return (function(task, *shared) for task in tasks)
        jobs = min(self.jobs or allowed_cores(), len(tasks))
        return in_threads(lambda task: function(task, *shared), tasks, jobs)


def in_threads(
    function: Callable[[Task], Result], tasks: Iterable[Task], jobs: int, ahead: int = TASKS_AHEAD
) -> Iterator[Result]:
    """Map in threads. joblib's poll for results, which a fit's many short maps would feel."""
    from concurrent.futures import Future, ThreadPoolExecutor

    pool = ThreadPoolExecutor(jobs)
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(function, task))
            if len(pending) > ahead * jobs:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def one_thread_each(library: str | None = None) -> AbstractContextManager[Any]:
    """Give BLAS one thread for each task, which keeps sums in order and cores unshared.

    It holds only for the libraries that are loaded by then.
    """
    return threadpool_limits(limits=1, user_api=library)
