"""What Windows, macOS and old terminals do differently, imitated here."""

import errno
import io
import os
import subprocess
import sys

import pytest

from drrf_cli.display.terminal import forgive_encodings, print_table
from drrf_cli.files import scratch
from drrf_cli.files.destinations import AtomicFile, Stream
from drrf_cli.files.protection import TABLE, Access

MAIN = """
import os
from drrf_cli.commands import main
main.app = lambda **options: print(options, os.environ["VECLIB_MAXIMUM_THREADS"])
main.main()
"""


def test_patterns_are_not_expanded_and_accelerate_gets_one_thread(monkeypatch):
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    said = subprocess.run([sys.executable, "-c", MAIN], capture_output=True, text=True).stdout
    assert "'windows_expand_args': False} 1" in said


def test_a_latin_1_terminal_gets_stand_ins_in_straight_columns(monkeypatch):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "latin-1"))
    forgive_encodings()
    print_table(["term", "n"], [["x ≤ 5", "1"], ["東 é", "2"]])
    sys.stdout.flush()
    *_, first, second = sys.stdout.buffer.getvalue().decode("latin-1").splitlines()
    assert "x <= 5" in first and "\\u6771 é" in second and len(first) == len(second)


def test_a_closed_pipe_on_windows_is_a_closed_pipe(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(BrokenPipeError), Stream("-", hold=False).naming_failures():
        raise OSError(errno.EINVAL, "Invalid argument")


def test_a_device_needs_no_posix_flag(drrf, model, monkeypatch):
    monkeypatch.delattr(os, "O_NONBLOCK", raising=False)
    assert drrf("predict", model, "absent.csv", "-o", os.devnull).refused("absent.csv")


def test_an_open_file_is_closed_so_that_it_can_be_removed(monkeypatch):
    monkeypatch.setattr("drrf_cli.files.scratch.unfinished", unfinished := {})
    monkeypatch.setattr("drrf_cli.files.destinations.unfinished", unfinished)
    destination, closed, unlink = AtomicFile("out.csv", TABLE, Access()), [], os.unlink
    destination.write(b"half")

    def as_on_windows(path):
        if destination.file.fileno() not in closed:
            raise PermissionError(path)
        unlink(path)

    with monkeypatch.context() as windows:
        windows.setattr(os, "unlink", as_on_windows)
        windows.setattr(os, "close", closed.append)
        scratch.remove_unfinished()
    assert os.listdir() == []
    destination.discard()
