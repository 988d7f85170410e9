"""A folder of files that an output needs, and that are replaced with it or not at all.

A file's name must follow from its content. The new ones then lie beside the old until the output
itself is renamed into place, and at no moment does the output lack its own. Writers take turns,
from their first file to the removal of the old ones, or each would remove the other's.
"""

import errno
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

from drrf_cli.files.protection import Access
from drrf_cli.files.scratch import remove, temporary_name, unfinished

Sources = Mapping[str, Callable[[], bytes]]  # Each file's name, and what gives its content.
WAITED_SECONDS = 900  # For another writer. Copying the largest folder takes a fraction of this.


class Companion:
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
        """This kind of lock leaves no file behind, and is broken if its holder has died."""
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
        """Around the output's rename. A signal may then leave spare files, but never too few."""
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
