"""What an output may replace, and who may read it."""

import os
import re
import stat
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from drrf_cli.findings import InputError

HEAD_BYTES = 200
EVERYONE = 0o666  # The mode of a new file, before the umask.


@dataclass(frozen=True)
class OutputKind:
    """A file is of this kind if it starts as ours do, or if it has one of the endings."""

    name: str
    start: bytes | None
    endings: tuple[str, ...] = ()

    def is_written_in(self, head: bytes) -> bool:
        return self.start is not None and bool(re.match(self.start, head))


MODEL = OutputKind("a drrf model", rb"\x89DRRF", (".drrf",))
QUERY = OutputKind("an SQL query", rb"-- Written by drrf", (".sql",))
PAGE = OutputKind("a web page", rb"(?i)<!doctype html", (".html", ".htm"))
CONFIG = OutputKind("a config file", rb"# Fitted by drrf", (".toml",))
PICTURE = OutputKind("a picture", None, (".png", ".svg", ".pdf"))
# Data may end in .json too, so only the content tells.
FINDINGS = OutputKind("a file of findings", rb'\s*(\{\s*"(status|findings)"|(\{\s*\}\s*)?$)')
TABLE = OutputKind("a table", None)  # Any file that is none of the others.


def may_replace(path: str, kind: OutputKind) -> bool:
    """Say whether the path is free, empty, or a file of this kind."""
    try:
        with open(path, "rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError:
        return True  # Opening it for writing names the cause.
    if not head.strip() or path.lower().endswith(kind.endings):
        return True
    if kind is TABLE:
        return not any(other.is_written_in(head) for other in (MODEL, QUERY, CONFIG, FINDINGS))
    return kind.is_written_in(head)


def check_replaceable(path: str, kind: OutputKind) -> None:
    if not may_replace(path, kind):
        raise InputError(
            f"{path} exists, and is not {kind.name}, so it is not replaced. Write elsewhere, or "
            "delete it first."
        )


@dataclass(frozen=True)
class Access:
    """Others may do no more than this with a file that holds rows of some inputs."""

    mode: int = 0o777
    groups: frozenset[int] = frozenset()  # Of the inputs that not everyone may read.

    @classmethod
    def of(cls, inputs: Iterable[str]) -> "Access":
        """Return what the inputs allow. A pipe says nothing of who may read its source."""
        mode, groups = cls.mode, set()
        for source in inputs:
            with suppress(OSError, ValueError):
                status = os.stat(0 if source == "-" else source)
                if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
                    continue
                if not status.st_mode & stat.S_IROTH:
                    mode &= ~stat.S_IRWXO
                    groups.add(status.st_gid)
                    mode &= ~stat.S_IRWXG if not status.st_mode & stat.S_IRGRP else mode
        return cls(mode, frozenset(groups))

    def mode_in(self, group: int) -> int:
        """Return the mode for a file of this group, which may not be the inputs' group."""
        return self.mode if self.groups <= {group} else self.mode & ~stat.S_IRWXG

    def opener(self, path: str, flags: int) -> int:
        """Open a file for `open`. It is still empty when it gets its final mode."""
        descriptor = os.open(path, flags, EVERYONE & self.mode)
        self.restrict(path)
        return descriptor

    def restrict(self, path: str, wanted: int | None = None) -> None:
        """Give the file as much of the wanted mode as it may have."""
        with suppress(OSError):
            status = os.stat(path)
            wanted = stat.S_IMODE(status.st_mode) if wanted is None else wanted
            os.chmod(path, wanted & self.mode_in(status.st_gid))
