"""A folder of files that an output needs, and that are replaced with it or not at all.

A file's name must follow from its content. The new ones then lie beside the old until the output
itself is renamed into place, and at no moment does the output lack its own.
"""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from drrf_cli.files.scratch import remove, temporary_name, unfinished


class Companion:
    def __init__(self, path: str, pattern: re.Pattern[str], sources: list[str]) -> None:
        self.path, self.pattern, self.sources = path, pattern, sources
        self.added: list[str] = []  # What must go again if the output fails.

    def add(self, path: str) -> str:
        if not os.path.lexists(path):
            self.added.append(path)
            unfinished[path] = None
        return path

    def fill(self) -> None:
        for source in self.sources:
            import shutil

            if not os.path.isdir(self.path):
                if os.path.lexists(self.path):
                    raise OSError(errno.EEXIST, f"{self.path} is in the way of its folder")
                os.mkdir(self.add(self.path))
            path = os.path.join(self.path, os.path.basename(source))
            with open(source, "rb") as old, open(self.add(temporary_name(path)), "xb") as new:
                shutil.copyfileobj(old, new, 2**22)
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
        self.added, kept = [], {*map(os.path.basename, self.sources)}
        with suppress(OSError):
            stale = {*filter(self.pattern.fullmatch, os.listdir(self.path))} - kept
            for name in stale:
                os.unlink(os.path.join(self.path, name))
            if stale and not kept:
                os.rmdir(self.path)

    def discard(self) -> None:
        for path in reversed(self.added):
            remove(path)
        self.release()
        self.added = []
