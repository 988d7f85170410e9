from functools import partial

import pytest

from drrf_cli.files.columns import read_column
from drrf_cli.files.readers import isolation
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading


@pytest.fixture
def in_process(monkeypatch):
    """Spare the start of a process for each workbook or statistical file."""

    read_apart = partial(isolation.read_here, allow=lambda size: None)
    monkeypatch.setattr(isolation, "read_apart", read_apart)


@pytest.fixture
def read():
    def sheet_of(source, wanted=(), **options):
        return read_whole(source, wanted, Reading(**options))

    return sheet_of


@pytest.fixture
def understood(read):
    """All that a fit would learn of a table's columns."""

    def describe(source, wanted=(), **options):
        sheet = read(source, wanted, **options)
        columns = {name: read_column(sheet, i) for i, name in enumerate(sheet.names)}
        return {
            name: (cells.kind, cells.labels, list(map(repr, cells.values.tolist())))
            for name, cells in columns.items()
        }

    return describe
