"""Files that must not outlive the command, even if a signal ends it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from drrf_cli.findings import InputError

# Each path, and the file that is open on it, if any.
unfinished: dict[str, IO[bytes] | None] = {}


def remove(path: str) -> None:
    if os.path.isdir(path):
        import shutil

        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            os.unlink(path)


def remove_unfinished() -> None:
    """Only for a process that is about to end."""
    for path, file in list(unfinished.items()):
        remove(path)
        if file and os.path.exists(path):  # Windows does not remove a file that is open.
            with suppress(OSError, ValueError):
                os.close(file.fileno())
            remove(path)


@contextmanager
def scratch_folder() -> Iterator[str]:
    """For files that are closed and then opened by name, as Windows requires."""
    import tempfile

    folder = tempfile.mkdtemp(prefix="drrf-")
    unfinished[folder] = None
    try:
        yield folder
    finally:
        remove(folder)
        del unfinished[folder]


@contextmanager
def as_scratch_error(folder: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot keep working copies in {os.path.dirname(folder)}: {error.strerror}. Set "
            "TMPDIR to a folder with more room."
        ) from error
