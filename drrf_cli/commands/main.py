"""The `drrf` process: signals, threads and the exit."""

import gc
import os
import signal
import sys
import threading
from contextlib import suppress
from typing import NoReturn

from drrf_cli.commands.program import app
from drrf_cli.commands.running import is_terminal
from drrf_cli.display.terminal import forgive_encodings
from drrf_cli.files.scratch import remove_unfinished

STACK_BYTES = 16 * 2**20  # A thread's default is too small for deep recursion on some systems.
SIGNAL_SECONDS = 0.1  # Windows handles a signal only between waits, so each is this short.
QUIET_OBJECTS = 500_000  # Between collections. Imports make many objects and little garbage.


def stop(number: int, frame: object) -> NoReturn:
    remove_unfinished()
    if is_terminal(sys.stderr):
        os.write(2, b"\x1b[?25h\n")  # A progress bar hides the cursor.
    os._exit(128 + number)


def main() -> NoReturn:
    """Work on a second thread, so that a signal is handled at once even during a long kernel."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)
    # Parallel work is by task, so BLAS need not start threads of its own.
    # Apple's Accelerate can be told so only in this way, and only before it is loaded.
    for name in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    forgive_encodings()
    gc.set_threshold(QUIET_OBJECTS)
    status = 1

    def work() -> None:
        nonlocal status
        try:
            # On Windows, a pattern of columns such as 's*' would be matched against file names.
            app(prog_name="drrf", windows_expand_args=False)
        except SystemExit as end:
            status = end.code if isinstance(end.code, int) else int(end.code is not None)

    threading.stack_size(STACK_BYTES)
    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(SIGNAL_SECONDS)
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    remove_unfinished()
    os._exit(status)  # Unloading the numeric libraries would take longer than a small query.
