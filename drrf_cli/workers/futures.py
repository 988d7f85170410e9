"""Tasks on a Dask cluster whose results stay there, for later tasks to use."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from distributed import KilledWorker, Status

from drrf_cli.workers import dask

POLL_SECONDS = 2  # Between looks at whether any worker is left.
FETCH_SECONDS = 300  # Ample for one shard's scores on a slow network.
TASKS_AHEAD = 2  # For each thread of the cluster. More would only wait in the scheduler's memory.


def can_work(dask_worker: Any) -> bool:
    """Dask pauses a worker that is near its memory limit, and it may never come back."""
    return bool(dask_worker.status == Status.running or dask_worker.state.executing_count)


class Futures:
    def __init__(self, client: Any) -> None:
        self.client = client

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Large arguments go through the scheduler, since scattered ones die with their worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(function, *arguments, pure=False, **options)

    def in_order(self, futures: Iterable[Any]) -> Iterator[Any]:
        """The results of futures that are made as they are asked for."""
        pending: deque[Any] = deque()
        ahead = TASKS_AHEAD * sum(self.client.nthreads().values())
        for future in futures:
            pending.append(future)
            if len(pending) > ahead:
                yield self.result(pending.popleft())
        while pending:
            yield self.result(pending.popleft())

    def result(self, future: Any) -> Any:
        last_alive = time.monotonic()
        try:
            while True:
                with suppress(TimeoutError):
                    future.exception(timeout=POLL_SECONDS)  # Waits, but fetches nothing.
                    return future.result(timeout=FETCH_SECONDS)
                if any(self.client.run(can_work, on_error="ignore").values()):
                    last_alive = time.monotonic()
                elif time.monotonic() > last_alive + dask.WORKER_SECONDS:
                    raise ConnectionError("its workers are gone, or out of memory")
        except KilledWorker as error:
            raise ConnectionError(
                "The Dask cluster could not finish the fit: its workers keep dying. Give each of "
                "their threads more memory."
            ) from error
        except (CancelledError, OSError) as error:
            raise ConnectionError(f"The Dask cluster could not finish the fit: {error}.") from error
