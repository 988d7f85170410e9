"""Files and processes that must not outlive the command, even if a signal ends it."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

# Each path, and the file that is open on it, if any.
unfinished: dict[str, IO[bytes] | None] = {}
children: set[Any] = set()  # Each a `subprocess.Popen`.


class OutputError(Exception):
    """A result, or a working copy, could not be written."""


def remove(path: str) -> None:
    if os.path.isdir(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            os.unlink(path)


def temporary_name(path: str) -> str:
    """Return an unused name beside the path, so that a rename can put a file there."""
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:40]}.{os.urandom(6).hex()}.tmp")


def remove_unfinished() -> None:
    """Kill the children and remove the unfinished files of a process that is about to end."""
    for child in list(children):
        child.kill()
    for path, file in list(unfinished.items()):
        remove(path)
        if file and os.path.exists(path):  # Windows does not remove a file that is open.
            with suppress(OSError, ValueError):
                os.close(file.fileno())
            remove(path)


@contextmanager
def scratch_folder() -> Iterator[str]:
    """Give a folder for files that are closed and then opened by name, as Windows requires."""
    with as_scratch_error():
        folder = tempfile.mkdtemp(prefix="drrf-")
    unfinished[folder] = None
    try:
        yield folder
    finally:
        remove(folder)
        del unfinished[folder]


@contextmanager
def scratch_file(held_bytes: int) -> Iterator[IO[bytes]]:
    """Give a file with no name, which stays in memory up to that size."""
    file = tempfile.SpooledTemporaryFile(held_bytes)  # noqa: SIM115
    try:
        yield file
    finally:
        with suppress(OSError):  # On a full disk, closing fails again.
            file.close()


def cause_of(error: Exception) -> str:
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else str(error)


@contextmanager
def as_scratch_error(folder: str | None = None) -> Iterator[None]:
    """Blame a failure to write on the temporary folder, and not on the input or the output."""
    try:
        yield
    except OSError as error:
        place = os.path.dirname(folder) if folder else tempfile.tempdir
        cause = cause_of(error) if place else "none has room, or may be written to"
        raise OutputError(
            f"Cannot keep working copies in {place or 'a temporary folder'}: {cause}. Set TMPDIR "
            "to a folder with more room."
        ) from error
