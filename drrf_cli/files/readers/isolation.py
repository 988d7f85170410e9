"""Reading a workbook, or a Stata, SPSS, SAS or R file, in a process of its own.

A damaged file can make a compiled reader abort, spin, or ask for terabytes. In a process apart,
that is only a file to refuse. A pool of `concurrent.futures` would run the caller's script again.
"""

import ctypes
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from drrf_cli.files import signatures
from drrf_cli.files.readers.batches import first_line
from drrf_cli.files.scratch import children
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError

# What any reader gets. More would only delay the refusal of a bad file.
BASE_BYTES, BASE_SECONDS = 2**30, 120
BYTES_PER_SECOND = 2 * 2**20  # Of allowed memory. A sound reading fills it over ten times faster.
START = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {__name__} as m"
# Arrow's own allocator and BLAS's threads reserve memory that would count against the reader.
ENVIRONMENT = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}
PR_SET_PDEATHSIG = 1

# Called with the bytes that a sound file of this size could need.
Allow = Callable[[int], None]


def allow(size: int) -> None:
    """Bound this process. Memory is bounded only where the system can do that."""
    faulthandler.dump_traceback_later(BASE_SECONDS + size / BYTES_PER_SECOND, exit=True)
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
            resource.setrlimit(resource.RLIMIT_DATA, (BASE_BYTES + size, hard))


def read_here(kind: str, path: str, wanted: Sequence[str], reading: Reading, allow: Allow) -> Sheet:
    """Read the file whole, loading only the library that its format needs."""
    if kind == signatures.WORKBOOK:
        from drrf_cli.files.readers.workbooks import read_workbook

        return read_workbook(path, wanted, reading, allow)
    if kind == signatures.R_DATA:
        from drrf_cli.files.readers.r_data import read_r_data

        return read_r_data(path, wanted, reading, allow)
    from drrf_cli.files.readers.statistical import read_statistical

    return read_statistical(kind, path, reading, allow)


def serve() -> None:
    """Answer the parent with a sheet, an error to raise, or the cause of a failure."""
    if sys.platform == "linux":  # End with the parent, even if that is killed outright.
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not reach the answer.
    kind, path, wanted, reading = pickle.load(sys.stdin.buffer)
    allow(0)
    try:
        answer: object = read_here(kind, path, wanted, reading, allow)
    except (InputError, ImportError) as error:
        answer = error
    except MemoryError:
        os._exit(1)
    except BaseException as error:  # A panic in Rust is not an Exception.
        answer = first_line(error) or type(error).__name__
    with answers:
        pickle.dump(answer, answers)
    os._exit(0)


def read_apart(kind: str, path: str, wanted: Sequence[str], reading: Reading) -> Sheet:
    """Return the file as one sheet, and add what its reader found out to `reading`."""
    request = pickle.dumps(sys.path) + pickle.dumps((kind, os.path.abspath(path), wanted, reading))
    with subprocess.Popen(
        [sys.executable, "-P", "-c", f"{START}; m.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | ENVIRONMENT,
    ) as child:
        children.add(child)
        try:
            pickled = child.communicate(request)[0]
        finally:
            child.kill()
            children.discard(child)
    answer = None if child.returncode else pickle.loads(pickled)
    if isinstance(answer, Exception):
        raise answer
    if not isinstance(answer, Sheet):
        cause = answer or "it is damaged, or needs far more memory than a file of its size should"
        raise InputError(
            f"Cannot read {reading.label} as {kind}: {cause.rstrip('.')}. Save the table afresh, "
            "or as CSV."
        )
    reading.adopt(answer.reading)
    return Sheet(answer.table, answer.rows, reading)
