"""Running tasks on an existing Dask cluster, through joblib."""

import io
import logging
import pickle
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cache
from typing import Any

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from drrf_cli import __version__
from drrf_cli.aliases import Array, Progress
from drrf_cli.findings import InputError
from drrf_cli.workers.threads import Result, Task, Workers

CONNECT_SECONDS = 5
WORKER_SECONDS = 30
SHARED_BYTES = 16_384  # Arrays from this size up are sent once and then referred to.
ATTEMPTS = 3


def installed_version() -> str:
    return __version__


@cache
def limit_threads() -> None:
    """As in a local fit, so that sums run in the same order."""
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
        self.sent: dict[int, Any] = {}

    def unless_small(self, size: int) -> Workers:
        return self

    def thread_count(self, n_jobs: int | None = None) -> int:
        return max(2, sum(self.client.nthreads().values()))

    def pack(self, shared: tuple[Any, ...]) -> tuple[bytes, list[Any]]:
        """The shared arguments without their large arrays, and a future for each of those."""
        import cloudpickle

        arrays: dict[int, Array] = {}

        class Packer(cloudpickle.Pickler):
            def persistent_id(self, value: object) -> int | None:
                if not isinstance(value, np.ndarray) or value.nbytes < SHARED_BYTES:
                    return None
                arrays[id(value)] = value
                return list(arrays).index(id(value))

        skeleton = io.BytesIO()
        Packer(skeleton).dump(shared)
        for key, array in arrays.items():
            if key not in self.sent:
                # A view, so that the cluster's own references do not keep the array alive.
                (self.sent[key],) = self.client.scatter(
                    [array[...]], broadcast=True, hash=False, timeout=WORKER_SECONDS
                )
                weakref.finalize(array, self.sent.pop, key, None)
        return skeleton.getvalue(), [self.sent[key] for key in arrays]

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
            return {key for key, state in states if state.status in ("error", "cancelled")}

        earlier = abandoned()
        threading.Thread(target=pump, daemon=True).start()
        while True:
            try:
                result, error = arrivals.get(timeout=1)
            except queue.Empty:
                lost = any(future.status != "finished" for future in list(self.sent.values()))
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
                skeleton, futures = self.pack(shared)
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
                self.sent.clear()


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
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}. Check the address, such as "
            "tcp://HOST:8786, and that `dask scheduler` is running."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
            versions = set(client.run(installed_version, on_error="return").values())
        except TimeoutError as error:
            raise InputError(
                f"The scheduler at {address} has no workers. Start `dask worker {address}`."
            ) from error
        if versions != {__version__}:
            raise InputError(
                f"Every Dask worker needs drrf {__version__} installed, and some lack it."
            )
        yield ClusterWorkers(client, jobs, progress)
