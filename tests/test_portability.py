"""What would build or run here, but not with Microsoft's compiler or on Windows."""

import re

from helpers import ROOT

PACKAGE = ROOT / "drrf_cli"


def offending(patterns, forbidden):
    paths = [path for pattern in patterns for path in PACKAGE.rglob(pattern)]
    assert paths
    code = {p: re.sub(r'(?s)""".*?"""|#[^\n]*', "", p.read_text("utf-8")) for p in paths}
    return {p.name: found for p in paths if (found := re.findall(forbidden, code[p]))}


def test_kernels_use_no_long_and_nothing_of_posix_or_gcc():
    """A long has 32 bits on Windows."""
    forbidden = r"(?<!long )\blong\b(?! long)|\bposix\b|unistd|__builtin|__attribute__|__int128"
    assert not offending(["*.pyx", "*.pxd"], forbidden)


def test_python_names_its_encodings_and_needs_nothing_of_posix():
    forbidden = r"read_text\(\)|np\.u?long\b|%-[dm]|os\.(?:fork|sched_|O_NONBLOCK)|NamedTemporary"
    assert not offending(["*.py"], forbidden)
