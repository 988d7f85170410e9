"""Where results go. A file is written beside its destination, and renamed only once it is whole."""

import errno
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import IO, Self

from drrf_cli.files.protection import Access, OutputKind, check_replaceable
from drrf_cli.files.scratch import OutputError, as_scratch_error, remove, temporary_name, unfinished
from drrf_cli.findings import InputError

Sources = Mapping[str, Callable[[], bytes]]  # Each file's name, and what gives its content.
WAITED_SECONDS = 900  # For another writer. Copying the largest folder takes a fraction of this.

HELD_BYTES = 32 * 2**20  # A stream gets nothing before this much is ready, or all is.
STANDARD_OUTPUT = ("-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


class Companion:
    """The files in a folder that an output needs are replaced with it, or not at all.

    A file's name must follow from its content. The new ones then lie beside the old until the
    output itself is renamed into place, and at no moment does the output lack any. Writers take
    turns, from their first file to the removal of the old ones, or each would remove the other's.
    """

    def __init__(
        self, path: str, pattern: re.Pattern[str], sources: Sources, access: Access
    ) -> None:
        self.path, self.pattern, self.sources, self.access = path, pattern, sources, access
        self.added: list[str] = []  # What must go again if the output fails.
        self.turn: ExitStack | None = None  # It holds the lock.

    def add(self, path: str) -> str:
        if not os.path.lexists(path):
            self.added.append(path)
            unfinished[path] = None
        return path

    def wait_for_turn(self) -> None:
        """Take a lock that leaves no file behind, and is broken if its holder has died."""
        from filelock import SoftFileLock, Timeout

        folder, name = os.path.split(self.path)
        lock = os.path.join(folder, f".{name[:200]}.lock")
        turn = ExitStack()
        try:
            turn.enter_context(SoftFileLock(lock, timeout=WAITED_SECONDS))
        except Timeout as error:
            cause = f"another program is writing it. If none is, delete {lock}"
            raise OSError(errno.EBUSY, cause) from error
        unfinished[lock] = None
        turn.callback(unfinished.pop, lock, None)
        self.turn = turn

    def fill(self) -> None:
        if self.sources or os.path.isdir(self.path):
            self.wait_for_turn()
        for name, content in self.sources.items():
            if not os.path.isdir(self.path):
                if os.path.lexists(self.path):
                    raise OSError(errno.EEXIST, f"{self.path} is in the way of its folder")
                os.mkdir(self.add(self.path))
            path = os.path.join(self.path, name)
            with open(self.add(temporary_name(path)), "xb", opener=self.access.opener) as new:
                new.write(content())
                new.flush()
                os.fsync(new.fileno())
            os.replace(new.name, self.add(path))

    def release(self) -> None:
        for path in self.added:
            unfinished.pop(path, None)

    @contextmanager
    def taken_up(self) -> Iterator[None]:
        """Enclose the output's rename. A signal may then leave spare files, but never too few."""
        self.release()
        yield
        self.added = []
        if self.turn is None:  # Any folder is that of a writer who came later.
            return
        with suppress(OSError):
            stale = {*filter(self.pattern.fullmatch, os.listdir(self.path))} - self.sources.keys()
            for name in stale:
                os.unlink(os.path.join(self.path, name))
            if stale and not self.sources:
                os.rmdir(self.path)

    def discard(self) -> None:
        for path in reversed(self.added):
            remove(path)
        self.release()
        self.added = []
        if self.turn:
            self.turn.close()
            self.turn = None


def is_same_file(first: str | int, second: str | int) -> bool:
    try:
        status = os.stat(first)
        return stat.S_ISREG(status.st_mode) and os.path.samestat(status, os.stat(second))
    except (OSError, ValueError):
        return False


def is_stream(path: str) -> bool:
    special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return special or path in STANDARD_OUTPUT or path.startswith(("/dev/fd/", "/dev/stderr"))


class Destination:
    """What is written to this file object counts only after `finish` and `commit`."""

    closed = False

    def __init__(self, path: str) -> None:
        self.path = self.label = path
        self.file: IO[bytes] | None = None
        self.is_over = False  # Arrow's writers still write their endings as they are collected.

    @contextmanager
    def naming_failures(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL and isinstance(self, Stream):
                raise BrokenPipeError from error  # As Windows reports a closed pipe.
            raise OutputError(f"Cannot write {self.label}: {error.strerror}.") from error

    def open(self) -> IO[bytes]:
        raise NotImplementedError

    def write(self, data: bytes) -> int:
        if self.is_over:
            return len(data)
        with self.naming_failures():
            self.file = self.file or self.open()
            return self.file.write(data)

    def flush(self) -> None:
        """Publish nothing, though Arrow's writers call this and `close`."""

    close = flush

    def finish(self) -> None:
        """Do all that can fail short of publishing, so that outputs succeed or fail together."""

    def commit(self) -> None:
        raise NotImplementedError

    def discard(self) -> None:
        if self.file:
            with suppress(OSError):
                self.file.close()
        self.file = None


class AtomicFile(Destination):
    def __init__(self, path: str, kind: OutputKind, access: Access) -> None:
        super().__init__(path)
        self.path = os.path.realpath(path)  # Write through a link, not over it.
        self.access = access
        self.temporary = temporary_name(self.path)
        self.companion: Companion | None = None
        if os.path.isdir(self.path) or path.endswith((os.sep, "/")):
            raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
        check_replaceable(path, kind)
        try:
            with suppress(FileNotFoundError):
                os.close(os.open(self.path, os.O_WRONLY))
            self.file = self.open()
        except OSError as error:
            missing = isinstance(error, FileNotFoundError)
            cause = "its folder does not exist" if missing else error.strerror
            raise InputError(f"Cannot write {path}: {cause}.") from error
        finally:
            self.discard()

    def open(self) -> IO[bytes]:
        unfinished[self.temporary] = None
        file = open(self.temporary, "xb", opener=self.access.opener)  # noqa: SIM115
        unfinished[self.temporary] = file
        with suppress(OSError):
            self.access.restrict(self.temporary, stat.S_IMODE(os.stat(self.path).st_mode))
        return file

    def keep_beside(self, ending: str, pattern: re.Pattern[str], files: Sources) -> None:
        """Put copies of the files in a folder, in place of any whose names match the pattern."""
        self.companion = Companion(self.path + ending, pattern, files, self.access)

    def finish(self) -> None:
        with self.naming_failures():
            if self.companion:
                self.companion.fill()
            self.file = self.file or self.open()
            self.file.flush()
            os.fsync(self.file.fileno())
            self.file.close()

    def commit(self) -> None:
        with self.naming_failures(), self.companion.taken_up() if self.companion else nullcontext():
            os.replace(self.temporary, self.path)

    def discard(self) -> None:
        super().discard()
        if self.companion:
            self.companion.discard()
        with suppress(OSError):
            os.unlink(self.temporary)
        unfinished.pop(self.temporary, None)


class Stream(Destination):
    """Output to a pipe or device is held back until it is whole or, without `hold`, large."""

    def __init__(self, path: str, hold: bool) -> None:
        super().__init__(path)
        self.hold, self.flowing = hold, False
        if path in STANDARD_OUTPUT:
            self.label = "standard output"
        elif not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {path}: it is not open for writing.")

    def open(self) -> IO[bytes]:
        return tempfile.SpooledTemporaryFile(HELD_BYTES if self.hold else 0)  # 0 never spills.

    def write(self, data: bytes) -> int:
        if self.flowing or self.is_over:
            return super().write(data)
        with as_scratch_error():
            self.file = self.file or self.open()
            self.file.write(data)
            self.file.flush()
        if not self.hold and self.file.tell() > HELD_BYTES:
            self.commit()
        return len(data)

    def commit(self) -> None:
        with self.naming_failures():
            if not self.flowing:
                held, self.flowing = self.file or self.open(), True
                standard = self.path in STANDARD_OUTPUT
                place, mode = (1, "wb") if standard else (self.path, "ab")
                self.file = open(place, mode, closefd=not standard)  # noqa: SIM115
                with held:
                    held.seek(0)
                    shutil.copyfileobj(held, self.file)
            if self.file:
                self.file.flush()

    def discard(self) -> None:
        super().discard()
        if not self.flowing and self.path not in STANDARD_OUTPUT:
            with suppress(OSError):  # A reader of a named pipe would wait for ever for its end.
                os.close(os.open(self.path, os.O_WRONLY | getattr(os, "O_NONBLOCK", 0)))


class Outputs:
    """Nothing that a command writes is published unless `commit` is reached."""

    def __init__(self, inputs: Sequence[str] = (), access: Access | None = None) -> None:
        self.inputs, self.access = inputs, access or Access.of(inputs)
        self.destinations: list[Destination] = []

    def add(
        self, path: str, kind: OutputKind, hold: bool = False, holds_rows: bool = True
    ) -> Destination:
        """Check a destination now, long before there is anything to write to it.

        One that holds rows is no more readable than the inputs are.
        """
        for source in self.inputs:
            folder = os.path.join(os.path.realpath(source), "")
            inside = (
                os.path.isdir(source) and path != "-" and os.path.realpath(path).startswith(folder)
            )
            if inside or is_same_file(1 if path == "-" else path, 0 if source == "-" else source):
                relation = "inside" if inside else "the same file as"
                raise InputError(
                    f"The output {path} is {relation} the input {source}. Write elsewhere."
                )
        access = self.access if holds_rows else Access()
        destination = Stream(path, hold) if is_stream(path) else AtomicFile(path, kind, access)
        if any(destination.path == other.path for other in self.destinations):
            raise InputError(f"Two outputs are both {path}. Give each its own file.")
        self.destinations.append(destination)
        return destination

    def commit(self) -> None:
        for destination in self.destinations:
            destination.finish()
        # Files first: a reader that closes its pipe early should not cost the user a plot.
        for destination in sorted(self.destinations, key=lambda d: isinstance(d, Stream)):
            destination.commit()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for destination in self.destinations:
            destination.is_over = True
            destination.discard()
