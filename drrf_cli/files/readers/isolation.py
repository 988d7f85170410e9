"""Running a compiled reader in a process of its own.

A damaged file can make such a reader abort, spin, or ask for terabytes. In a process apart, that
is only a file to refuse.
"""

import faulthandler
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import IO

from drrf_cli.files.readers.batches import first_line
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError

# What any reader gets. More would only delay the refusal of a bad file.
BASE_BYTES, BASE_SECONDS = 2**30, 120
BYTES_PER_SECOND = 2 * 2**20  # Of allowed memory. A sound reading fills it over ten times faster.
START = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {__name__} as m"
STARTED = b"started"
# Arrow's own allocator and BLAS's threads reserve memory that would count against the reader.
ENVIRONMENT = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}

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


def serve() -> None:
    """In the other process: answer with a sheet, an error to raise, or the cause of a failure."""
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


def ask(request: bytes, answers: IO[bytes]) -> bool:
    """Whether the other process ended well."""
    try:
        ended = subprocess.run(
            [sys.executable or "", "-P", "-c", f"{START}; m.serve()"],
            input=request,
            stdout=answers,
            stderr=subprocess.DEVNULL,
            env=os.environ | ENVIRONMENT,
        )
    except OSError:
        return False
    return ended.returncode == 0


def read_apart(
    reader: Reader, path: str, wanted: Sequence[str], reading: Reading, kind: str
) -> Sheet:
    """The reader's sheet, with what it found out added to `reading`."""
    request = pickle.dumps(sys.path) + pickle.dumps((reader, (path, wanted, reading)))
    with tempfile.TemporaryFile() as answers:
        ended_well = ask(request, answers)
        answers.seek(0)
        if answers.read(len(STARTED)) != STARTED:  # As where Python is part of another program.
            return reader(path, wanted, reading, lambda size: None)
        answer = pickle.load(answers) if ended_well else None
    if isinstance(answer, Exception):
        raise answer
    if not isinstance(answer, Sheet):
        cause = answer or "it is damaged, or needs far more memory than a file of its size should"
        raise InputError(
            f"Cannot read {reading.label} as {kind}: {cause.rstrip('.')}. Save the table afresh, "
            "or as CSV."
        )
    reading.findings.add(answer.reading.findings)
    reading.typed, reading.value_labels = answer.reading.typed, answer.reading.value_labels
    return Sheet(answer.table, answer.rows, reading)
