"""Where tasks run. Results come back in task order, so the place never changes a result."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from drrf_cli.aliases import Progress

THREADED_SIZE = 15_000  # Rows. Below it, threads lose more at the GIL than they gain.

Task = TypeVar("Task")
Result = TypeVar("Result")


def allowed_cores() -> int:
    """The cores that this process may use, within its affinity mask and container quota."""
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
        if self.progress:
            self.progress(stage, 0, len(tasks))
        for done, result in enumerate(self.run(function, tasks, shared), start=1):
            if self.progress:
                self.progress(stage, done, len(tasks))
            yield result

    def local(self) -> "Workers":
        """Threads of this process, for tasks that are cheaper to do than to send."""
        return Workers(self.jobs, self.progress)

    def unless_small(self, size: int) -> "Workers":
        """For tasks of many short array operations, where threads would only queue for the GIL."""
        return self if size >= THREADED_SIZE else Workers(1, self.progress)

    def run(
        self, function: Callable[..., Result], tasks: list[Task], shared: tuple[Any, ...]
    ) -> Iterator[Result]:
        if len(tasks) <= 1 or self.jobs == 1:
            return (function(task, *shared) for task in tasks)
        from joblib import Parallel, delayed

        jobs = min(self.jobs or allowed_cores(), len(tasks))
        parallel = Parallel(jobs, backend="threading", return_as="generator")
        return parallel(delayed(function)(task, *shared) for task in tasks)


def chunks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
