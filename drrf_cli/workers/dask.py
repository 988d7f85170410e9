"""Running tasks on an existing Dask cluster, through joblib."""

import io
import logging
import pickle
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cache
from typing import Any

import joblib
from threadpoolctl import threadpool_limits

from drrf_cli import __version__
from drrf_cli.arrays import Array, Progress
from drrf_cli.findings import InputError
from drrf_cli.workers.replicas import Replicas, never_runs
from drrf_cli.workers.threads import Result, Task, Workers

# Longer waits forgive a slow cluster, and delay the error for a wrong address or an empty one.
CONNECT_SECONDS, WORKER_SECONDS = 5, 30
ATTEMPTS = 3  # At a stage, where workers die and take data with them.


def installed_version() -> str:
    return __version__


@cache
def limit_threads() -> None:
    """As in a local fit, so that sums run in the same order."""
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own.

    threadpool_limits(limits=1)


def run_task(
    function: Callable[..., Result], task: bytes, skeleton: bytes, *arrays: Array
) -> Result:
    class Loader(pickle.Unpickler):
        def persistent_load(self, number: int) -> Array:
            return arrays[number]

    shared = Loader(io.BytesIO(skeleton)).load()
    limit_threads()
    return function(pickle.loads(task), *shared)


class ClusterWorkers(Workers):
    """Each large array goes to every worker once, however many stages and objects refer to it."""

    def __init__(self, client: Any, jobs: int | None, progress: Progress | None) -> None:
        super().__init__(jobs, progress)
        self.client = client
        self.replicas = Replicas(client, WORKER_SECONDS)

    def unless_small(self, size: int) -> Workers:
        return self

    def all_agree(self, question: Callable[[], bool]) -> bool:
        return all(
            answer is True for answer in self.client.run(question, on_error="return").values()
        )

    def thread_count(self, n_jobs: int | None = None) -> int:
        return max(2, sum(self.client.nthreads().values()))

    def watched(self, results: Iterator[Result]) -> Iterator[Result]:
        """joblib waits for ever on a task that Dask has given up, so look for those meanwhile."""
        arrivals: queue.Queue[tuple[Any, Exception | None]] = queue.Queue(maxsize=2)

        def pump() -> None:
            try:
                for result in results:
                    arrivals.put((result, None))
                arrivals.put((None, StopIteration()))
            except Exception as error:
                arrivals.put((None, error))

        def abandoned() -> set[str]:
            states = list(self.client.futures.items())
            return {
                key
                for key, state in states
                if state.status in ("error", "cancelled") and never_runs.__name__ not in key
            }

        earlier = abandoned()
        threading.Thread(target=pump, daemon=True).start()
        while True:
            try:
                result, error = arrivals.get(timeout=1)
            except queue.Empty:
                lost = self.replicas.any_lost()
                if self.client.status != "running" or lost or abandoned() - earlier:
                    raise ConnectionError("it lost its scheduler, or its workers") from None
                continue
            if isinstance(error, StopIteration):
                return
            if error:
                raise error
            yield result

    def run(
        self, function: Callable[..., Result], tasks: list[Task], shared: tuple[Any, ...]
    ) -> Iterator[Result]:
        """Dask reruns a dead worker's tasks. If it took data with it, that is sent again here."""
        done = 0
        for attempt in range(1, ATTEMPTS + 1):
            try:
                skeleton, futures = self.replicas.pack(shared)
                with joblib.parallel_config("dask", client=self.client) as config:
                    # joblib would run the tasks here if it saw a cluster of one thread.
                    config["backend"].effective_n_jobs = self.thread_count
                    parallel = joblib.Parallel(-1, return_as="generator", batch_size=1)
                # As bytes, or joblib would put a large task on one worker only, to die with it.
                call = joblib.delayed(run_task)
                calls = [
                    call(function, pickle.dumps(task), skeleton, *futures) for task in tasks[done:]
                ]
                for result in self.watched(parallel(calls)):
                    done += 1
                    yield result
                return
            except (CancelledError, OSError, KeyError) as error:
                if attempt == ATTEMPTS or self.client.status != "running":
                    raise ConnectionError(
                        f"The Dask cluster could not finish the fit: {error}."
                    ) from error
                self.replicas.sent.clear()


@contextmanager
def silenced(name: str) -> Iterator[None]:
    """Dask logs tracebacks for failures that we recover from, or report in a line."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def check_scheduler(client: Any, address: str) -> None:
    """It unpacks each task to plan it, and so needs drrf as much as the workers do."""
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
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask. Install drrf with its `cluster` extra."
        ) from error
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
