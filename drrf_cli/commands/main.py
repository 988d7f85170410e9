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
from drrf_cli.files.scratch import remove_unfinished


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
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # Imports make many objects and little garbage.
    status = 1

    def work() -> None:
        nonlocal status
        try:
            app(prog_name="drrf")
        except SystemExit as end:
            status = end.code if isinstance(end.code, int) else int(end.code is not None)

    threading.stack_size(16 * 2**20)
    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.1)
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    remove_unfinished()
    os._exit(status)  # Unloading the numeric libraries would take longer than a small query.
