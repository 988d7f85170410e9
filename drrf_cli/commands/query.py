"""What the commands on a saved model share: batches in, answers out, and perhaps a plot."""

import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.api.analysis import Answer, RowAnswers
from drrf_cli.arrays import Array, chunks
from drrf_cli.columns.queries import QueryReader
from drrf_cli.commands.options import Asking, Names, Parsing
from drrf_cli.commands.running import Run, is_terminal
from drrf_cli.display.preview import Preview
from drrf_cli.display.terminal import print_briefing, print_table
from drrf_cli.files import arrow
from drrf_cli.files.columns import NUMBER
from drrf_cli.files.protection import PICTURE, TABLE
from drrf_cli.files.reading import read_sheets
from drrf_cli.files.sheet import Sheet, select
from drrf_cli.files.writing import TableWriter
from drrf_cli.findings import Findings, InputError
from drrf_cli.model.queries import ModelReader
from drrf_cli.model.results import Column, labels_of, result_table, scores_tables
from drrf_cli.wording import number

if TYPE_CHECKING:
    from drrf_cli.analysis.policy.policy import Policy
    from drrf_cli.inference.estimate import Line

PLOT_FORMATS = ("png", "svg", "pdf")
PLOTTED_ROWS = 5000  # More would add time, and nothing that the eye can see.
BATCH_ROWS = 65_536  # Of the training rows. More would be a little faster, and take more memory.


def is_for_a_person(asking: Asking) -> bool:
    return asking.output == "-" and asking.format is None and is_terminal(sys.stdout)


class Query:
    """A query checks its destinations, loads the model, and then writes one table."""

    def __init__(
        self, run: Run, model: str, asking: Asking, data: str | None, parsing: Parsing
    ) -> None:
        plot = asking.plot
        destination = run.outputs.add(asking.output, TABLE, hold=run.strict or plot is not None)
        self.for_a_person = is_for_a_person(asking)
        self.writer: TableWriter | Preview = (
            Preview()
            if self.for_a_person
            else TableWriter(destination, asking.format, run.findings, asking.raw_text)
        )
        self.plot_format = os.path.splitext(plot or "")[1][1:].lower()
        if plot is not None and self.plot_format not in PLOT_FORMATS:
            raise InputError(f"Cannot draw {plot}. End its name in .png, .svg or .pdf.")
        self.plot = None if plot is None else run.outputs.add(plot, PICTURE)
        self.run, self.analysis = run, run.analysis(model, asking.outcome, asking.jobs)
        self.data, self.reading = data, run.reading(data or "", parsing)
        self.model, self.labels = self.analysis.model, labels_of(self.analysis.models)
        self.answer_names = set(self.labels)
        self.reader = ModelReader(self.analysis.models)
        self.plotted = np.empty((1 + len(self.model.schema.targets), 0))
        self.rng = np.random.default_rng(0) if self.plot else None
        self.shown: list[Callable[[], None]] = []  # To a person, once nothing is refused.

    def batches(self, is_silent: bool = False) -> Iterator[tuple[Sheet, Array]]:
        """Yield each batch of rows with its targets. A silent pass counts and reports nothing."""
        assert self.data is not None
        reader: QueryReader = self.reader
        reading = self.reading
        if is_silent:
            reader = QueryReader(self.model.schema)
            reading = replace(reading, findings=Findings(), settled={})
        for sheet in read_sheets(self.data, self.model.schema.target_names, reading):
            targets = reader.encode(sheet)
            if not is_silent:
                self.sample_for_plot(targets)
            yield sheet, targets

    def all_targets(self) -> Iterator[Array]:
        return (targets for _, targets in self.batches(is_silent=True))

    def sample_for_plot(self, targets: Array) -> None:
        """Keep the rows that get the lowest random keys, which are a fair sample of all batches."""
        if self.rng:
            keyed = np.vstack([self.rng.random(targets.shape[1]), targets])
            both = np.hstack([self.plotted, keyed])
            self.plotted = both[:, np.argsort(both[0])[:PLOTTED_ROWS]]

    def passed_through(self, sheet: Sheet, targets: Array, keep: Names) -> list[tuple[str, Column]]:
        names, columns = sheet.names, sheet.table.columns
        if self.writer.is_typed and not sheet.reading.typed:
            for target, column, values in zip(
                self.reader.targets, self.reader.columns(sheet), targets, strict=True
            ):
                if target.kind == NUMBER:
                    columns[column] = arrow.floats(values)
        kept = list(range(len(names)))
        if keep == ["none"] and "none" not in names:
            kept = []
        elif keep is not None:
            kept = list(select(names, sheet.reading.label, keep))
        if isinstance(self.writer, TableWriter) and not sheet.reading.typed:
            self.writer.mark_untyped(len(kept))
        return [(names[i], columns[i]) for i in kept]

    def write_rows(self, compute: RowAnswers, keep: Names) -> None:
        for sheet, targets in self.batches():
            passed = self.passed_through(sheet, targets, keep)
            answers = compute(targets)
            self.answer_names.update(answers)
            self.writer.write(result_table(self.labels, passed, answers, self.run.findings))

    def write_assigned(self, policy: "Policy", keep: Names) -> None:
        """Write each row's arm. A budget holds over all the rows, so it takes a first pass."""
        self.reader = ModelReader([self.model])
        has_budget, done = policy.objective.budget is not None, 0
        all_arms = policy.assign_sheets(self.batches(is_silent=True)) if has_budget else None
        for sheet, targets in self.batches():
            if all_arms is None:
                arms = policy.assign_sheets([(sheet, targets)])
            else:
                arms = all_arms[done : done + len(sheet)]
            self.writer.write(policy.table(self.passed_through(sheet, targets, keep), arms))
            done += len(sheet)
        self.answer_names.add("assigned")

    def write_scores(self) -> None:
        for table in scores_tables(self.analysis.models, self.run.findings):
            self.answer_names.update(set(table.column_names) - set(self.model.schema.target_names))
            for part in chunks(len(table), BATCH_ROWS):
                self.writer.write(table[part])

    def write_importance(self) -> None:
        if self.data is None:
            stored = self.model.training.targets
            self.sample_for_plot(stored)
            batches = (stored[:, part] for part in chunks(stored.shape[1], BATCH_ROWS))
        else:
            batches = (targets for _, targets in self.batches())
        table = self.analysis.importance(batches)
        if not self.for_a_person:
            return self.writer.write(table)
        rows = [[*labels, number(value)] for *labels, value in map(dict.values, table.to_pylist())]
        self.shown.append(partial(print_table, table.column_names, rows, table.num_columns - 1))

    def check_plottable(self) -> None:
        if self.plot and not self.model.schema.targets:
            raise InputError("This model has no targets to plot by. Use `drrf summary --plot`.")

    def plot_effects(
        self,
        critical: Array | None = None,
        level: float = 0.95,
        uniform: bool = False,
        tests: "list[list[Line]] | None" = None,
    ) -> None:
        if not self.plot:
            return
        if not (answered := self.model.is_answered(self.plotted[1:]).any(axis=0)).any():
            self.reader.report(self.run.findings)  # It says why they have no answer.
            self.run.findings.judge(self.model.allowed)
            raise InputError("There are no rows to plot. Drop --plot, or give some rows.")
        self.check_plottable()
        self.analysis.note_first_only("The plot")
        from drrf_cli.display.briefing import interval_name
        from drrf_cli.display.plots import plot_effects

        critical = self.model.pointwise_critical(level) if critical is None else critical
        targets, interval = self.plotted[1:, answered], interval_name(level, uniform)
        image = plot_effects(self.model, targets, critical, interval, tests, self.plot_format)
        self.plot.write(image)

    def draw(self, answer: Answer) -> None:
        if self.plot and answer.plot:
            self.plot.write(answer.plot(self.plot_format))

    def deliver(self, answer: Answer) -> None:
        """Write the table for a program, or keep the briefings for a person."""
        self.draw(answer)
        if self.for_a_person:
            self.shown += [partial(print_briefing, *briefing) for briefing in answer.briefings]
            return
        self.writer.write(answer.table)
        for remark in answer.remarks:
            self.run.findings.notice("answer", remark)

    def finish(self) -> None:
        self.writer.close()
        self.reader.report(self.run.findings)
        self.run.commit()
        if isinstance(self.writer, Preview) and self.writer.parts:
            self.writer.show(self.answer_names, self.model.schema.target_names)
        for show in self.shown:
            show()
