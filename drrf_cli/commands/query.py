"""What the commands on a saved model share: batches in, answers out, and perhaps a plot."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.api.analysis import RowAnswers
from drrf_cli.api.answers import Answer, note_first_only
from drrf_cli.arrays import Array
from drrf_cli.columns.queries import QueryReader
from drrf_cli.commands.options import Writing
from drrf_cli.commands.running import Run, is_for_a_person
from drrf_cli.display.preview import Preview
from drrf_cli.files import arrow
from drrf_cli.files.columns import NUMBER
from drrf_cli.files.protection import PICTURE, TABLE
from drrf_cli.files.reading import read_sheets
from drrf_cli.files.sheet import Reading, Sheet, select
from drrf_cli.files.writing import TableWriter
from drrf_cli.findings import Findings, InputError
from drrf_cli.model.queries import ModelReader
from drrf_cli.model.results import Column, labels_of, result_table

if TYPE_CHECKING:
    from drrf_cli.inference.estimate import Line

PLOT_FORMATS = ("png", "svg", "pdf")
PLOTTED_ROWS = 5000  # More would add time, and nothing that the eye can see.


class Query:
    """Checks the destinations, then loads the model."""

    def __init__(
        self,
        run: Run,
        model: str,
        outcome: str | None,
        writing: Writing,
        plot: str | None,
        jobs: int | None,
    ) -> None:
        self.run = run
        destination = run.outputs.add(writing.output, TABLE, hold=run.strict or plot is not None)
        self.for_a_person = is_for_a_person(writing)
        self.writer: TableWriter | Preview = (
            Preview()
            if self.for_a_person
            else TableWriter(destination, writing.format, run.findings, writing.raw_text)
        )
        self.plot_format = os.path.splitext(plot or "")[1][1:].lower()
        if plot is not None and self.plot_format not in PLOT_FORMATS:
            raise InputError(f"Cannot draw {plot}. End its name in .png, .svg or .pdf.")
        self.plot = None if plot is None else run.outputs.add(plot, PICTURE)
        self.analysis = run.analysis(model, outcome, jobs)
        self.model, self.labels = self.analysis.model, labels_of(self.analysis.models)
        self.answer_names = set(self.labels)
        self.reader: QueryReader = ModelReader(self.analysis.models)
        self.plotted = np.empty((1 + len(self.model.schema.targets), 0))
        self.rng = np.random.default_rng(0) if self.plot else None

    def batches(self, data: str, reading: Reading) -> Iterator[tuple[Sheet, Array]]:
        for sheet in read_sheets(data, self.model.schema.target_names, reading):
            targets = self.reader.encode(sheet)
            self.sample_for_plot(targets)
            yield sheet, targets

    def first_pass(self, data: str, reading: Reading) -> Iterator[Array]:
        """The targets alone. It counts and reports nothing."""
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
        if isinstance(self.writer, TableWriter) and not sheet.reading.typed:
            self.writer.mark_untyped(len(kept))
        return [(names[i], columns[i]) for i in kept]

    def answer(
        self, data: str, reading: Reading, keep: list[str] | None, compute: RowAnswers
    ) -> None:
        for sheet, targets in self.batches(data, reading):
            passed = self.passed_through(sheet, targets, keep)
            answers = compute(targets)
            self.answer_names.update(answers)
            self.writer.write(result_table(self.labels, passed, answers, self.run.findings))

    def plot_effects(
        self,
        critical: Array | None = None,
        interval: str = "95% interval",
        tests: "list[list[Line]] | None" = None,
    ) -> None:
        if not self.plot:
            return
        if not (answered := self.model.is_answered(self.plotted[1:]).any(axis=0)).any():
            self.reader.report(self.run.findings)  # It says why they have no answer.
            self.run.findings.judge(self.model.allowed)
            raise InputError("There are no rows to plot. Drop --plot, or give some rows.")
        if not self.model.schema.targets:
            raise InputError("This model has no targets to plot by. Use `drrf summary --plot`.")
        if self.analysis.models[1:]:
            note_first_only("The plot", self.model.schema.outcome, self.run.findings)
        from drrf_cli.display.plots import plot_effects

        image = plot_effects(
            self.model,
            self.plotted[1:, answered],
            critical=self.model.pointwise_critical(0.95) if critical is None else critical,
            interval=interval,
            kind=self.plot_format,
            tests=tests,
        )
        self.plot.write(image)

    def finish(self) -> None:
        self.writer.close()
        self.reader.report(self.run.findings)
        self.run.commit()
        if isinstance(self.writer, Preview) and self.writer.parts:
            self.writer.show(self.answer_names, self.model.schema.target_names)

    def draw(self, answer: Answer) -> None:
        if self.plot and answer.plot:
            self.plot.write(answer.plot(self.plot_format))

    def deliver(self, answer: Answer) -> None:
        """The table for a program, or the briefings for a person."""
        self.draw(answer)
        if not self.for_a_person:
            self.writer.write(answer.table)
            for remark in answer.remarks:
                self.run.findings.notice("answer", remark)
        self.finish()
        if self.for_a_person:
            from drrf_cli.display.terminal import print_briefing

            for title, sections in answer.briefings:
                print_briefing(title, sections)
