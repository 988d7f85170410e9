"""Large arrays on a Dask cluster: sent to every worker once, and kept there."""

import io
import weakref
from typing import Any

import numpy as np

from drrf_cli.arrays import Array

SHARED_BYTES = 16_384  # Arrays from this size up are sent once and then referred to.
NO_SUCH_WORKER = "drrf-keeps-this-data"


def never_runs(*needed: object) -> None:
    """A task that only waits."""


class Replicas:
    """Dask's memory manager drops all copies of an array but one for each task that waits for it.

    Between stages none does, so tasks that can never run are left waiting, one for each worker.
    They go when the array or the client does, and no setting of the cluster is changed.
    """

    def __init__(self, client: Any, timeout: float) -> None:
        self.client, self.timeout = client, timeout
        self.sent: dict[int, tuple[Any, list[Any]]] = {}  # By array: its future, and its waiters.
        self.gate = client.submit(never_runs, workers=[NO_SUCH_WORKER], pure=False)

    def future_of(self, array: Array) -> Any:
        if id(array) not in self.sent:
            # A view, so that the cluster's own references do not keep the array alive.
            (future,) = self.client.scatter(
                [array[...]], broadcast=True, hash=False, timeout=self.timeout
            )
            waiters = [
                self.client.submit(never_runs, future, self.gate, pure=False)
                for _ in self.client.nthreads()
            ]
            self.sent[id(array)] = future, waiters
            weakref.finalize(array, self.sent.pop, id(array), None)
        return self.sent[id(array)][0]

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
        return skeleton.getvalue(), list(map(self.future_of, arrays.values()))

    def any_lost(self) -> bool:
        return any(future.status != "finished" for future, _ in list(self.sent.values()))
