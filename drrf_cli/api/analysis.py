"""What can be asked of a model. The commands and `DRRF` both ask it here.

Each method imports what it needs, since `predict` must start without the numeric libraries.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from drrf_cli.aliases import Array
from drrf_cli.analysis.applicability import check_level
from drrf_cli.analysis.tables import lines_table
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import Findings
from drrf_cli.model.model import Model
from drrf_cli.specification import Columns, Runtime

if TYPE_CHECKING:
    from drrf_cli.analysis.policy.policy import Policy
    from drrf_cli.display.briefing import Section
    from drrf_cli.scores.estimate import Line

RowAnswers = Callable[[Array], dict[str, Array]]  # From targets × rows, contrasts × rows by name.


@dataclass
class Answer:
    table: pa.Table  # For a program.
    briefings: list[tuple[str, list["Section"]]]  # For a person, each under its title.
    plot: Callable[[str], bytes] | None = None  # Given a format.
    remarks: list[str] = field(default_factory=list)  # For a person who sends the table elsewhere.


def drawn(module: str, function: str, *arguments: Any, **options: Any) -> Callable[[str], bytes]:
    """Matplotlib is loaded only if the plot is wanted."""
    return lambda kind: getattr(import_module(f"drrf_cli.display.{module}"), function)(
        *arguments, kind=kind, **options
    )


@dataclass
class Analysis:
    model: Model
    findings: Findings
    runtime: Runtime

    def titled(self, briefs: Iterable[list["Section"]]) -> list[tuple[str, list["Section"]]]:
        return [(self.model.title(contrast), brief) for contrast, brief in enumerate(briefs)]

    def by_row(
        self, compute: Callable[..., dict[str, Array]], overlap: bool, *more: Any
    ) -> RowAnswers:
        def answers(targets: Array) -> dict[str, Array]:
            found = compute(targets, *more, self.runtime.jobs)
            return found | {"overlap": self.model.has_overlap(targets)} if overlap else found

        return answers

    def predict(self, overlap: bool = False) -> RowAnswers:
        return self.by_row(self.model.predict, overlap)

    def explain(self, overlap: bool = False) -> RowAnswers:
        return self.by_row(self.model.explain, overlap)

    def critical(self, level: float, band_over: Iterable[Array] | None = None) -> Array:
        """For pointwise intervals, or for a uniform band over some batches of targets."""
        check_level(level)
        if band_over is None:
            return self.model.pointwise_critical(level)
        return self.model.uniform_critical(band_over, level)

    def ci(self, critical: Array, overlap: bool = False) -> RowAnswers:
        return self.by_row(self.model.intervals, overlap, critical)

    def variation(self) -> list[list["Line"]]:
        """Each contrast's tests. Whoever looks at drivers is told if they may be noise."""
        from drrf_cli.analysis.heterogeneity import heterogeneity_lines, varies
        from drrf_cli.display.sentences import variation_sentence
        from drrf_cli.workers.threads import Workers

        contrasts, workers = self.model.schema.contrasts, Workers(self.runtime.jobs)
        tests = [heterogeneity_lines(self.model, c, 0.95, workers) for c in range(len(contrasts))]
        for contrast, lines in zip(contrasts, tests, strict=True):
            if not varies(lines):
                arm = f"{contrast}: " * (len(tests) > 1)
                self.findings.notice("answer", arm + variation_sentence(lines))
        return tests

    def summary(self, by: Columns, level: float) -> Answer:
        from drrf_cli.analysis.summary import summarise
        from drrf_cli.display.briefing import brief

        check_level(level)
        summary = summarise(self.model, by, level, self.findings, self.runtime.jobs)
        table = lines_table(self.model.schema, dict(enumerate(summary)))
        return Answer(table, self.titled(brief(lines, level, self.model) for lines in summary))

    def curve(self, along: Columns, level: float, uniform: bool) -> Answer:
        from drrf_cli.analysis.curves import curves_table, find_curves
        from drrf_cli.display.decisions import curve_section, interval_name

        check_level(level)
        model, findings, interval = self.model, self.findings, interval_name(level, uniform)
        curves = find_curves(model, along, level=level, uniform=uniform, findings=findings)
        briefs = (
            [curve_section(curve, interval) for curve in curves if curve.contrast == contrast]
            for contrast in range(len(model.effects))
        )
        plot = drawn(
            "curve_plots", "plot_curves", model, curves, interval=interval, findings=findings
        )
        return Answer(curves_table(model.schema, curves), self.titled(briefs), plot)

    def policy(self, level: float, **stakes: Any) -> "Policy":
        from drrf_cli.analysis.policy.policy import Policy

        check_level(level)
        return Policy(self.model, self.findings, **stakes, jobs=self.runtime.jobs)

    def value(self, policy: "Policy", level: float) -> Answer:
        from drrf_cli.display.decisions import brief_policy
        from drrf_cli.display.sentences import depth_sentence, policy_sentence

        schema, stakes, found = self.model.schema, policy.stakes, policy.value(level)
        remarks = [policy_sentence(schema, stakes, found, level)]
        remarks += [depth_sentence(found.enough_depth)] if found.enough_depth else []
        briefing = (f"Whom to give {schema.treatment}", brief_policy(schema, stakes, found, level))
        plot = drawn("decision_plots", "plot_policy", policy, found, level=level)
        return Answer(found.table(schema), [briefing], plot, remarks)

    def evaluate(self, data: Any, reading: Reading, level: float, drop_missing: bool) -> Answer:
        from drrf_cli.display.decisions import brief_evaluation
        from drrf_cli.fitting.rescoring import evaluate_table

        check_level(level)
        results = evaluate_table(self.model, self.runtime, data, reading, level, drop_missing)
        return Answer(
            lines_table(self.model.schema, {found.contrast: found.lines() for found in results}),
            [(self.model.title(f.contrast), brief_evaluation(f, level)) for f in results],
            drawn("decision_plots", "plot_evaluation", self.model, results, level=level),
        )

    def sensitivity(self, benchmark: Columns, data: Any, reading: Reading, **asked: Any) -> Answer:
        from drrf_cli.analysis.sensitivity import find_sensitivity
        from drrf_cli.display.decisions import brief_sensitivity
        from drrf_cli.display.sentences import sensitivity_sentence
        from drrf_cli.fitting.rescoring import add_benchmarks

        model, results = self.model, find_sensitivity(self.model, self.findings, **asked)
        add_benchmarks(results, model, self.runtime, columns=benchmark, data=data, reading=reading)
        return Answer(
            lines_table(model.schema, {c: found.lines() for c, found in enumerate(results)}),
            self.titled(map(brief_sensitivity, results)),
            drawn("decision_plots", "plot_sensitivity", model, results),
            [
                f"{contrast}: " * (len(results) > 1) + sensitivity_sentence(found)
                for contrast, found in zip(model.schema.contrasts, results, strict=True)
            ],
        )

    def report(self, **stakes: Any) -> bytes:
        from drrf_cli.display.report import build_report

        return build_report(self.model, self.findings, **stakes, jobs=self.runtime.jobs).encode()
