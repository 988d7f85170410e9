"""Running a compiled reader in a process of its own.

A damaged file can make such a reader abort, spin, or ask for terabytes. In a process apart, that
is only a file to refuse.
"""

import faulthandler
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from drrf_cli.files.readers.batches import first_line
from drrf_cli.files.scratch import children
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError

# What any reader gets. More would only delay the refusal of a bad file.
BASE_BYTES, BASE_SECONDS = 2**30, 120
BYTES_PER_SECOND = 2 * 2**20  # Of allowed memory. A sound reading fills it over ten times faster.
START = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {__name__} as m"
STARTED = b"started"
# Arrow's own allocator and BLAS's threads reserve memory that would count against the reader.
ENVIRONMENT = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}
PR_SET_PDEATHSIG = 1

# Called with the bytes that a sound file of this size could need.
Allow = Callable[[int], None]
Reader = Callable[[str, Sequence[str], Reading, Allow], Sheet]


def allow(size: int) -> None:
    """Bound this process. Memory is bounded only where the system can do that."""
    faulthandler.dump_traceback_later(BASE_SECONDS + size / BYTES_PER_SECOND, exit=True)
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
            resource.setrlimit(resource.RLIMIT_DATA, (BASE_BYTES + size, hard))


def end_with_parent() -> None:
    """Even if that is killed outright. Only Linux offers this."""
    if sys.platform == "linux":
        with suppress(ImportError, OSError, AttributeError):
            import ctypes

            ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))


def serve() -> None:
    """In the other process: answer with a sheet, an error to raise, or the cause of a failure."""
    end_with_parent()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not reach the answer.
    reader, arguments = pickle.load(sys.stdin.buffer)
    answers.write(STARTED)
    answers.flush()
    allow(0)
    try:
        answer = reader(*arguments, allow)
    except (InputError, ImportError) as error:
        answer = error
    except MemoryError:
        os._exit(1)
    except BaseException as error:  # A panic in Rust is not an Exception.
        answer = first_line(error) or type(error).__name__
    with answers:
        pickle.dump(answer, answers)
    os._exit(0)


@contextmanager
def other_process() -> Iterator[Any]:
    child = subprocess.Popen(
        [sys.executable or "", "-P", "-c", f"{START}; m.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | ENVIRONMENT,
    )
    children.add(child)
    with child:
        try:
            yield child
        finally:
            child.kill()
            children.discard(child)


def ask(request: bytes) -> object:
    """The answer: None if the other process died at its work, and False if it never began."""
    with suppress(OSError), other_process() as child:
        child.stdin.write(request)
        child.stdin.close()
        if child.stdout.read(len(STARTED)) == STARTED:
            try:
                return pickle.load(child.stdout)
            except (EOFError, pickle.UnpicklingError):
                return None
    return False


def read_apart(
    reader: Reader, path: str, wanted: Sequence[str], reading: Reading, kind: str
) -> Sheet:
    """The reader's sheet, with what it found out added to `reading`."""
    answer = ask(pickle.dumps(sys.path) + pickle.dumps((reader, (path, wanted, reading))))
    if answer is False:  # As where Python is part of another program.
        return reader(path, wanted, reading, lambda size: None)
    if isinstance(answer, Exception):
        raise answer
    if not isinstance(answer, Sheet):
        cause = answer or "it is damaged, or needs far more memory than a file of its size should"
        raise InputError(
            f"Cannot read {reading.label} as {kind}: {str(cause).rstrip('.')}. Save the table "
            "afresh, or as CSV."
        )
    reading.adopt(answer.reading)
    return Sheet(answer.table, answer.rows, reading)
