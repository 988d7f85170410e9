"""What can be asked of a fit's models. The commands and `DRRF` both ask it here.

Each method imports what it needs, since `predict` must start without the numeric libraries.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from drrf_cli.analysis.applicability import NO_TARGETS, check_level, refusal
from drrf_cli.analysis.tables import lines_table
from drrf_cli.api.answers import Answer, drawn, joined
from drrf_cli.arrays import Array
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading, find_column
from drrf_cli.findings import WARNING, Findings, InputError, by_outcome
from drrf_cli.inference.training import NO_SCORES
from drrf_cli.model.model import Model
from drrf_cli.model.results import importance_table, mean_abs_shap, stacked, with_outcomes
from drrf_cli.specification import Columns, Runtime, allowed_by
from drrf_cli.wording import quote

if TYPE_CHECKING:
    from drrf_cli.inference.estimate import Line

RowAnswers = Callable[[Array], dict[str, Array]]  # From targets × rows, effects × rows by name.


def doubts_of(model: Model, allowed: frozenset[str]) -> Findings:
    doubts = Findings()
    for found in model.record.findings:
        if found.code in allowed:
            message = f"Allowed in the fit ({found.code}): {found.message}"
            doubts.append(replace(found, message=message))
        elif found.level == WARNING:
            doubts.append(found)
    return doubts


class Analysis:
    """Of all the outcomes, or of the one that is named."""

    def __init__(
        self,
        models: list[Model],
        findings: Findings,
        runtime: Runtime,
        outcome: str | None = None,
        allowed: frozenset[str] = frozenset(),
    ) -> None:
        """It repeats what the fit warned of or was allowed, which holds for every answer."""
        kept = allowed_by(models[0].record.specification)
        self.allowed = allowed | kept
        models = [replace(model, allowed=self.allowed) for model in models]
        self.every_model, self.findings, self.runtime = models, findings, runtime
        if outcome is not None:
            names = [model.schema.outcome for model in models]
            models = [models[find_column(names, outcome, "The model's list of outcomes")]]
        self.models, self.model = models, models[0]  # The first serves where one is needed.
        findings.add(by_outcome({m.schema.outcome: doubts_of(m, kept) for m in models}))

    def reading(self) -> Reading:
        return Reading(findings=self.findings, allowed=self.allowed)

    def each(self, command: str, answer: Callable[[Model, Findings], Answer]) -> Answer:
        """An outcome that the command refuses is passed over, unless it refuses them all."""
        if self.model.is_slim:
            raise InputError(NO_SCORES)
        able = [model for model in self.models if not refusal(command, model)] or self.models
        for model in self.models:
            if able is not self.models and (reason := refusal(command, model)):
                name = model.schema.outcome
                self.findings.notice(
                    "outcome_left_out", f"{quote(name)} is left out. {reason}", name
                )
        own = {model.schema.outcome: Findings() for model in able}
        try:
            answers = {m.schema.outcome: answer(m, own[m.schema.outcome]) for m in able}
        finally:
            self.findings.add(by_outcome(own))
        return joined(answers, self.findings, len(self.models) > 1)

    def by_row(
        self, compute: Callable[[Model, Array], dict[str, Array]], overlap: bool
    ) -> RowAnswers:
        def answers(model: Model, targets: Array) -> dict[str, Array]:
            found = model.with_blanks(compute(model, targets), targets)
            return found | {"overlap": model.has_overlap(targets)} if overlap else found

        return lambda targets: stacked([answers(model, targets) for model in self.models])

    def predict(self, overlap: bool = False) -> RowAnswers:
        return self.by_row(lambda model, rows: model.predict(rows, self.runtime.jobs), overlap)

    def explain(self, overlap: bool = False) -> RowAnswers:
        return self.by_row(lambda model, rows: model.explain(rows, self.runtime.jobs), overlap)

    def critical(
        self, level: float, band_over: Callable[[], Iterable[Array]] | None = None
    ) -> dict[str, Array]:
        """By outcome: for pointwise intervals, or for one band over some batches of targets."""
        check_level(level)
        each = 1 - (1 - level) / len(self.models)
        return {
            m.schema.outcome: m.uniform_critical(band_over(), each)
            if band_over
            else m.pointwise_critical(level)
            for m in self.models
        }

    def ci(self, critical: dict[str, Array], overlap: bool = False) -> RowAnswers:
        jobs = self.runtime.jobs
        return self.by_row(
            lambda m, rows: m.intervals(rows, critical[m.schema.outcome], jobs), overlap
        )

    def importance(self, batches: Iterable[Array]) -> pa.Table:
        if not self.model.schema.targets:
            raise InputError(NO_TARGETS)
        means = mean_abs_shap(self.model, map(self.explain(), batches), len(self.models))
        parts = zip(self.models, np.hsplit(means, len(self.models)), strict=True)
        tables = {m.schema.outcome: importance_table(m.schema, own) for m, own in parts}
        return with_outcomes(tables) if self.models[1:] else tables[self.model.schema.outcome]

    def variation(self) -> list[list["Line"]]:
        """The first outcome's tests. Whoever looks at drivers is told if they may be noise."""
        from drrf_cli.analysis.heterogeneity import heterogeneity_lines, varies
        from drrf_cli.display.sentences import variation_sentence
        from drrf_cli.workers.threads import Workers

        schema, workers = self.model.schema, Workers(self.runtime.jobs)
        tests = [
            heterogeneity_lines(self.model, c, 0.95, workers) for c in range(len(schema.contrasts))
        ]
        for contrast, lines in zip(schema.contrasts, tests, strict=True):
            if not varies(lines):
                lead = f"{schema.outcome}: " * (len(self.models) > 1) + f"{contrast}: " * (
                    len(tests) > 1
                )
                self.findings.notice("answer", lead + variation_sentence(lines))
        return tests

    def summary(self, by: Columns, level: float) -> Answer:
        from drrf_cli.analysis.simultaneous import adjusted_lines
        from drrf_cli.analysis.summary import summarise
        from drrf_cli.display.briefing import brief, learners_section

        check_level(level)
        adjusted = iter(adjusted_lines(self.models, level))

        def answer(model: Model, findings: Findings) -> Answer:
            summary = summarise(model, by, level, findings, self.runtime.jobs, next(adjusted))
            briefs = [(model.title(c), brief(own, level, model)) for c, own in enumerate(summary)]
            learners = learners_section(model)
            briefs[-1][1].append(learners)
            remarks = ["; ".join(": ".join(row) for row in learners.rows)] * bool(learners.rows)
            return Answer(
                lines_table(model.schema, dict(enumerate(summary))), briefs, None, remarks
            )

        plot = drawn("summary_plots", "plot_summary", self.models, level=level)
        return replace(self.each("summary", answer), plot=plot)

    def curve(self, along: Columns, level: float, uniform: bool) -> Answer:
        from drrf_cli.analysis.curves import curves_table, find_curves
        from drrf_cli.display.decisions import curve_section, interval_name

        check_level(level)
        interval = interval_name(level, uniform)
        each = level ** (1 / len(self.models)) if uniform else level

        def answer(model: Model, findings: Findings) -> Answer:
            curves = find_curves(
                model, along, level=each, uniform=uniform, findings=findings, jobs=self.runtime.jobs
            )
            briefs = [
                (model.title(i), [curve_section(c, interval) for c in curves if c.contrast == i])
                for i in range(len(model.effects))
            ]
            options = {"interval": interval, "findings": self.findings}
            plot = drawn("curve_plots", "plot_curves", model, curves, **options)
            return Answer(curves_table(model.schema, curves), briefs, plot)

        return self.each("curve", answer)

    def read_again(self, data: Any, reading: Reading) -> Callable[[Findings], tuple[Any, Reading]]:
        """A table that each outcome scores anew. It is read once, since it may be a pipe."""
        from drrf_cli.columns.roles import plain_names

        if data is None:
            return lambda findings: (None, reading)
        schema = self.model.schema
        sheet = read_whole(data, [*plain_names(schema.outcome), schema.treatment], reading)

        def for_outcome(findings: Findings) -> tuple[Any, Reading]:
            own = replace(sheet.reading, findings=findings)
            return replace(sheet, reading=own), own

        return for_outcome

    def evaluate(
        self,
        data: Any,
        reading: Reading,
        level: float,
        drop_missing: bool,
        ranking: str | None = None,
    ) -> Answer:
        from drrf_cli.display.decisions import brief_evaluation
        from drrf_cli.evaluation import evaluate_table

        check_level(level)
        table = self.read_again(data, reading)

        def answer(model: Model, findings: Findings) -> Answer:
            results = evaluate_table(
                model, self.runtime, *table(findings), level, drop_missing, ranking
            )
            return Answer(
                lines_table(model.schema, {found.contrast: found.lines() for found in results}),
                [(model.title(f.contrast), brief_evaluation(f, level)) for f in results],
                drawn("decision_plots", "plot_evaluation", model, results, level=level),
            )

        return self.each("evaluate", answer)

    def sensitivity(self, benchmark: Columns, data: Any, reading: Reading, **asked: Any) -> Answer:
        from drrf_cli.analysis.sensitivity import find_sensitivity
        from drrf_cli.display.decisions import brief_sensitivity
        from drrf_cli.display.sentences import sensitivity_sentence
        from drrf_cli.evaluation import add_benchmarks

        table = self.read_again(data, reading)

        def answer(model: Model, findings: Findings) -> Answer:
            results, (sheet, own) = find_sensitivity(model, findings, **asked), table(findings)
            add_benchmarks(results, model, self.runtime, columns=benchmark, data=sheet, reading=own)
            return Answer(
                lines_table(model.schema, {c: found.lines() for c, found in enumerate(results)}),
                [(model.title(c), brief_sensitivity(found)) for c, found in enumerate(results)],
                drawn("decision_plots", "plot_sensitivity", model, results),
                [
                    f"{contrast}: " * (len(results) > 1) + sensitivity_sentence(found)
                    for contrast, found in zip(model.schema.contrasts, results, strict=True)
                ],
            )

        return self.each("sensitivity", answer)
