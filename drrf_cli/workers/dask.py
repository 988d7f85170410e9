"""Running tasks on an existing Dask cluster.

Every value there is the result of a task, so Dask can make again what a dead worker held. Data that
is scattered would die with its worker instead.
"""

import io
import logging
import pickle
import time
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import cloudpickle
import numpy as np
from distributed import Client, KilledWorker, Status

from drrf_cli import __version__
from drrf_cli.arrays import Array, Progress
from drrf_cli.findings import InputError
from drrf_cli.workers.threads import Result, Task, Workers, one_thread_each

# Longer waits forgive a slow cluster, and delay the error for a wrong address or an empty one.
CONNECT_SECONDS, WORKER_SECONDS = 5, 30
POLL_SECONDS = 2  # Between looks at whether any worker is left.
TASKS_AHEAD = 2  # For each thread of the cluster. More would only wait in the scheduler's memory.
SHARED_BYTES = 16_384  # Arrays from this size up are sent once and then referred to.


def installed_version() -> str:
    return __version__


def can_work(dask_worker: Any) -> bool:
    """Tell whether a worker runs. Dask pauses one near its memory limit, perhaps for good."""
    return bool(dask_worker.status == Status.running or dask_worker.state.executing_count)


@cache
def limit_threads() -> None:
    """Give BLAS one thread, as a local fit does, so that sums run in the same order."""
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own.

    one_thread_each()


def run_task(task: bytes, call: bytes, *arrays: Array) -> Any:
    class Loader(pickle.Unpickler):
        def persistent_load(self, number: int) -> Array:
            return arrays[number]

    function, shared = Loader(io.BytesIO(call)).load()
    limit_threads()
    return function(pickle.loads(task), *shared)


class ClusterWorkers(Workers):
    """A cluster's workers. Each large array is sent once, however many stages refer to it."""

    def __init__(self, client: Client, jobs: int | None, progress: Progress | None) -> None:
        super().__init__(jobs, progress)
        self.client, self.sent, self.fetcher = client, dict[int, Any](), ThreadPoolExecutor(1)

    def unless_small(self, size: int) -> Workers:
        return self

    def all_agree(self, question: Callable[[], bool]) -> bool:
        answers = self.client.run(question, on_error="return")
        return all(answer is True for answer in answers.values())

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(function, *arguments, pure=False, **options)

    def future_of(self, array: Array) -> Any:
        if id(array) not in self.sent:
            self.sent[id(array)] = self.submit(pickle.loads, pickle.dumps(array, protocol=5))
            weakref.finalize(array, self.sent.pop, id(array), None)
        return self.sent[id(array)]

    def run(
        self, function: Callable[..., Result], tasks: list[Task], shared: tuple[Any, ...]
    ) -> Iterator[Result]:
        arrays: dict[int, Array] = {}

        class Packer(cloudpickle.Pickler):
            def persistent_id(self, value: object) -> int | None:
                if not isinstance(value, np.ndarray) or value.nbytes < SHARED_BYTES:
                    return None
                arrays[id(value)] = value
                return list(arrays).index(id(value))

        Packer(call := io.BytesIO()).dump((function, shared))
        given = (call.getvalue(), *map(self.future_of, arrays.values()))
        return self.in_order(self.submit(run_task, pickle.dumps(task), *given) for task in tasks)

    def in_order(self, futures: Iterable[Any]) -> Iterator[Any]:
        """Yield the results of futures that are made as they are asked for."""
        pending: deque[Any] = deque()
        ahead = TASKS_AHEAD * sum(self.client.nthreads().values())
        for future in futures:
            pending.append(future)
            if len(pending) > ahead:
                yield self.result(pending.popleft())
        while pending:
            yield self.result(pending.popleft())

    def result(self, future: Any) -> Any:
        """Wait for a result as long as any worker is left. Dask itself would wait for ever."""
        last_alive, fetch = time.monotonic(), self.fetcher.submit(future.result)
        try:
            while True:
                with suppress(TimeoutError):
                    return fetch.result(POLL_SECONDS)
                if any(self.client.run(can_work, on_error="ignore").values()):
                    last_alive = time.monotonic()
                elif time.monotonic() > last_alive + WORKER_SECONDS:
                    raise ConnectionError("its workers are gone, or out of memory")
        except KilledWorker as error:
            raise ConnectionError(
                "The Dask cluster could not finish the fit: its workers keep dying. Give each of "
                "their threads more memory."
            ) from error
        except (CancelledError, OSError) as error:
            raise ConnectionError(f"The Dask cluster could not finish the fit: {error}.") from error


@contextmanager
def silenced(name: str) -> Iterator[None]:
    """Silence a log. Dask logs tracebacks for failures that we recover from, or report in a
    line."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def check_scheduler(client: Any, address: str) -> None:
    """Refuse a scheduler without this drrf, which it needs to unpack each task."""
    try:
        version = client.run_on_scheduler(installed_version)
    except (ImportError, AttributeError):
        version = None
    if version != __version__:
        raise InputError(
            f"The Dask scheduler at {address} needs drrf {__version__} installed, as its workers "
            "do. Install it there, and start the scheduler again."
        )


def check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
        versions = set(client.run(installed_version, on_error="return").values())
    except TimeoutError as error:
        raise InputError(
            f"The scheduler at {address} has no workers. Start `dask worker {address}`."
        ) from error
    if versions != {__version__}:
        raise InputError(f"Every Dask worker needs drrf {__version__} installed, and some lack it.")


@contextmanager
def cluster_workers(
    address: str, jobs: int | None, progress: Progress | None
) -> Iterator[ClusterWorkers]:
    with silenced("distributed"):
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address}. Check the address, such as "
                "tcp://HOST:8786, and that `dask scheduler` is running."
            ) from error
        with client:
            check_scheduler(client, address)
            check_workers(client, address)
            yield ClusterWorkers(client, jobs, progress)
