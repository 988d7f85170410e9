"""What predict, ci and explain share: batches in, answers out, and perhaps a plot."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.commands.options import Writing
from drrf_cli.commands.running import Run
from drrf_cli.design.queries import QueryReader
from drrf_cli.files import arrow
from drrf_cli.files.columns import NUMBER
from drrf_cli.files.reading import read_sheets
from drrf_cli.files.selection import select
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.writing import TableWriter
from drrf_cli.findings import Findings, InputError
from drrf_cli.model.file import read_model
from drrf_cli.model.results import Column, result_table

PLOT_FORMATS = ("png", "svg", "pdf")
PLOTTED_ROWS = 5000


class Query:
    """Checks the destinations, then loads the model."""

    def __init__(self, run: Run, model: str, writing: Writing, plot: str | None = None) -> None:
        self.run = run
        destination = run.outputs.add(writing.output, hold=run.strict or plot is not None)
        self.writer = TableWriter(destination, writing.format, run.findings, writing.raw_text)
        self.plot_format = os.path.splitext(plot or "")[1][1:].lower()
        if plot is not None and self.plot_format not in PLOT_FORMATS:
            raise InputError(f"Cannot draw {plot}. End its name in .png, .svg or .pdf.")
        self.plot = None if plot is None else run.outputs.add(plot)
        self.model = read_model(model)
        self.reader = QueryReader(self.model.schema)
        self.plotted = np.empty((1 + len(self.model.schema.targets), 0))
        self.rng = np.random.default_rng(0) if self.plot else None

    def batches(self, data: str, reading: Reading) -> Iterator[tuple[Sheet, Array]]:
        for sheet in read_sheets(data, self.model.schema.target_names, reading):
            targets = self.reader.encode(sheet)
            self.sample_for_plot(targets)
            yield sheet, targets

    def preview(self, data: str, reading: Reading) -> Iterator[Array]:
        """A first pass over the targets, which counts and reports nothing."""
        schema, silent = self.model.schema, replace(reading, findings=Findings(), settled={})
        return map(QueryReader(schema).encode, read_sheets(data, schema.target_names, silent))

    def sample_for_plot(self, targets: Array) -> None:
        """Keep the rows that get the lowest random keys, which are a fair sample of all batches."""
        if self.rng:
            both = np.hstack(
                [self.plotted, np.vstack([self.rng.random(targets.shape[1]), targets])]
            )
            self.plotted = both[:, np.argsort(both[0])[:PLOTTED_ROWS]]

    def passed_through(
        self, sheet: Sheet, targets: Array, keep: list[str] | None
    ) -> list[tuple[str, Column]]:
        names, columns = sheet.names, sheet.table.columns
        if self.writer.is_typed and not sheet.reading.typed:
            for target, column, values in zip(
                self.reader.targets, self.reader.columns(sheet), targets, strict=True
            ):
                if target.kind == NUMBER:
                    columns[column] = arrow.floats(values)
        kept = list(range(len(names)))
        if keep is not None:
            kept = (
                []
                if keep == ["none"] and "none" not in names
                else list(select(names, sheet.reading.label, keep))
            )
        return [(names[i], columns[i]) for i in kept]

    def answer(
        self,
        data: str,
        reading: Reading,
        keep: list[str] | None,
        compute: Callable[[Array], Mapping[str, Array]],
    ) -> None:
        for sheet, targets in self.batches(data, reading):
            passed = self.passed_through(sheet, targets, keep)
            self.writer.write(
                result_table(self.model.schema, passed, compute(targets), self.run.findings)
            )

    def finish(
        self, critical: Array | None = None, interval: str = "95% interval", drivers: bool = False
    ) -> None:
        self.writer.close()
        self.reader.report(self.run.findings)
        if self.plot:
            if not self.plotted.size:
                raise InputError("There are no rows to plot. Drop --plot, or give some rows.")
            from drrf_cli.display.plots import plot_effects

            critical = self.model.pointwise_critical(0.95) if critical is None else critical
            self.plot.write(
                plot_effects(
                    self.model, self.plotted[1:], critical, interval, self.plot_format, drivers
                )
            )
        self.run.commit()
