"""What can be asked of a fit's models. The commands and `DRRF` both ask it here.

Each method imports what it needs, since `predict` must start without SciPy.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple, dataclass, field, fields, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from drrf_cli.analysis.applicability import NO_TARGETS, check_level, refusal
from drrf_cli.arrays import Array
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading, Sheet, find_column
from drrf_cli.findings import WARNING, Findings, InputError, by_outcome
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.training import NO_SCORES
from drrf_cli.model import results
from drrf_cli.model.model import Model
from drrf_cli.specification import Columns, Runtime, allowed_by
from drrf_cli.wording import quote

if TYPE_CHECKING:
    from drrf_cli.analysis.policy.policy import Policy
    from drrf_cli.display.briefing import Section

RowAnswers = Callable[[Array], dict[str, Array]]  # From targets × rows, effects × rows by name.
Plot = Callable[[str], bytes]  # It is given a format.
LINE_COLUMNS = [column.name for column in fields(Line)]


@dataclass
class Answer:
    table: pa.Table  # For a program.
    briefings: list[tuple[str, list["Section"]]]  # For a person, each under its title.
    plot: Plot | None = None
    remarks: list[str] = field(default_factory=list)  # For a person who sends the table elsewhere.


def drawn(function: str, *arguments: Any) -> Plot:
    """Name a plot of `display`, so that Matplotlib is loaded only if the plot is wanted."""
    module, _, name = f"drrf_cli.display.{function}".rpartition(".")
    return lambda kind: getattr(import_module(module), name)(*arguments, kind)


def lines_table(model: Model, by_contrast: Mapping[int, list[Line]]) -> pa.Table:
    records = [(c, *astuple(line)) for c, lines in by_contrast.items() for line in lines]
    return results.records_table(model.schema, records, LINE_COLUMNS, text_columns=2)


def doubts_of(model: Model, allowed: frozenset[str]) -> Findings:
    """Return what a model's fit warned of or was allowed, which holds for every answer."""
    doubts = Findings()
    for finding in model.record.findings:
        if finding.code in allowed:
            message = f"Allowed in the fit ({finding.code}): {finding.message}"
            doubts.append(replace(finding, message=message))
        elif finding.level == WARNING:
            doubts.append(finding)
    return doubts


class Analysis:
    """An analysis answers for all of a fit's outcomes, or for the one that is named."""

    def __init__(
        self,
        models: list[Model],
        findings: Findings,
        runtime: Runtime,
        outcome: str | None = None,
        allowed: frozenset[str] = frozenset(),
    ) -> None:
        saved = allowed_by(models[0].record.specification)
        self.allowed = allowed | saved
        models = [replace(model, allowed=self.allowed) for model in models]
        self.every_model, self.findings = models, findings
        self.runtime, self.jobs = runtime, runtime.jobs
        if outcome is not None:
            names = [model.schema.outcome for model in models]
            models = [models[find_column(names, outcome, "The model's list of outcomes")]]
        self.models, self.model = models, models[0]  # The first serves where one is needed.
        findings.add(by_outcome({m.schema.outcome: doubts_of(m, saved) for m in models}))

    def reading(self) -> Reading:
        return Reading(findings=self.findings, allowed=self.allowed)

    def note_first_only(self, what: str, model: Model | None = None) -> None:
        if self.models[1:]:
            outcome = quote((model or self.model).schema.outcome)
            message = f"{what} is for {outcome}. Choose another with --outcome."
            self.findings.notice("first_outcome", message)

    def for_each_outcome(self, command: str, answer: Callable[[Model, Findings], Answer]) -> Answer:
        """Join the outcomes' answers, with the first one's plot.

        An outcome that the command refuses is passed over, unless it refuses them all.
        """
        if self.model.is_slim:
            raise InputError(NO_SCORES)
        able = [model for model in self.models if not refusal(command, model)] or self.models
        for model in self.models:
            if able is not self.models and (reason := refusal(command, model)):
                name = model.schema.outcome
                message = f"{quote(name)} is left out. {reason}"
                self.findings.notice("outcome_left_out", message, name)
        findings = {model.schema.outcome: Findings() for model in able}
        try:
            answers = {m.schema.outcome: answer(m, findings[m.schema.outcome]) for m in able}
        finally:
            self.findings.add(by_outcome(findings))
        first = answers[able[0].schema.outcome]
        if len(self.models) == 1:
            return first

        def plot(kind: str) -> bytes:
            self.note_first_only("The plot", able[0])
            return first.plot(kind) if first.plot else b""

        return Answer(
            results.with_outcomes({name: part.table for name, part in answers.items()}),
            [briefing for part in answers.values() for briefing in part.briefings],
            plot,
            [f"{name}: {remark}" for name, part in answers.items() for remark in part.remarks],
        )

    def by_row(
        self, compute: Callable[[Model, Array], dict[str, Array]], overlap: bool
    ) -> RowAnswers:
        def answers(model: Model, targets: Array) -> dict[str, Array]:
            columns = model.with_blanks(compute(model, targets), targets)
            return columns | {"overlap": model.has_overlap(targets)} if overlap else columns

        return lambda targets: results.stacked([answers(model, targets) for model in self.models])

    def predict(self, overlap: bool = False) -> RowAnswers:
        return self.by_row(lambda model, rows: model.predict(rows, self.jobs), overlap)

    def explain(self, overlap: bool = False) -> RowAnswers:
        return self.by_row(lambda model, rows: model.explain(rows, self.jobs), overlap)

    def critical(
        self, level: float, band_over: Callable[[], Iterable[Array]] | None = None
    ) -> dict[str, Array]:
        """Return each outcome's critical values: pointwise, or for one band over some targets."""
        check_level(level)
        if not band_over:
            return {m.schema.outcome: m.pointwise_critical(level) for m in self.models}
        bonferroni = 1 - (1 - level) / len(self.models)
        return {m.schema.outcome: m.uniform_critical(band_over(), bonferroni) for m in self.models}

    def ci(self, critical: dict[str, Array], overlap: bool = False) -> RowAnswers:
        return self.by_row(
            lambda m, rows: m.intervals(rows, critical[m.schema.outcome], self.jobs), overlap
        )

    def importance(self, batches: Iterable[Array]) -> pa.Table:
        if not self.model.schema.targets:
            raise InputError(NO_TARGETS)
        means = results.mean_abs_shap(self.model, map(self.explain(), batches), len(self.models))
        parts = zip(self.models, np.hsplit(means, len(self.models)), strict=True)
        tables = {m.schema.outcome: results.importance_table(m.schema, shap) for m, shap in parts}
        return results.with_outcomes(tables) if self.models[1:] else tables.popitem()[1]

    def variation(self) -> list[list[Line]]:
        """Test the first outcome for heterogeneity, and say where its drivers may be noise."""
        from drrf_cli.analysis.heterogeneity import heterogeneity_lines, varies
        from drrf_cli.display.sentences import variation_sentence
        from drrf_cli.workers.threads import Workers

        schema, tests = self.model.schema, []
        for number, contrast in enumerate(schema.contrasts):
            tests.append(lines := heterogeneity_lines(self.model, number, 0.95, Workers(self.jobs)))
            if not varies(lines):
                lead = f"{schema.outcome}: " * (len(self.models) > 1)
                lead += f"{contrast}: " * (len(schema.contrasts) > 1)
                self.findings.notice("answer", lead + variation_sentence(lines))
        return tests

    def summary(self, by: Columns, level: float) -> Answer:
        from drrf_cli.analysis.summary import adjusted_lines, summarise
        from drrf_cli.display.briefing import brief_summary, learners_section

        check_level(level)
        adjusted = iter(adjusted_lines(self.models, level))

        def answer(model: Model, findings: Findings) -> Answer:
            lines = dict(
                enumerate(summarise(model, by, level, findings, self.jobs, next(adjusted)))
            )
            briefs = [(model.title(c), brief_summary(lines[c], level, model)) for c in lines]
            briefs[-1][1].append(learners := learners_section(model))
            remarks = ["; ".join(": ".join(row) for row in learners.rows)] * bool(learners.rows)
            return Answer(lines_table(model, lines), briefs, None, remarks)

        plot = drawn("plots.plot_summary", self.models, level)
        return replace(self.for_each_outcome("summary", answer), plot=plot)

    def curve(self, along: Columns, level: float, uniform: bool) -> Answer:
        from drrf_cli.analysis.curves import curves_table, find_curves
        from drrf_cli.display.briefing import curve_section, interval_name

        check_level(level)
        interval = interval_name(level, uniform)
        sidak = level ** (1 / len(self.models)) if uniform else level

        def answer(model: Model, findings: Findings) -> Answer:
            curves = find_curves(
                model, along, level=sidak, uniform=uniform, findings=findings, jobs=self.jobs
            )
            briefs = [
                (model.title(i), [curve_section(c, interval) for c in curves if c.contrast == i])
                for i in range(len(model.effects))
            ]
            plot = drawn("plots.plot_curves", model, curves, interval, self.findings)
            return Answer(curves_table(model.schema, curves), briefs, plot)

        return self.for_each_outcome("curve", answer)

    def read_once(self, data: Any, reading: Reading) -> Sheet:
        """Read a table that each outcome will score anew, since it may be a pipe."""
        from drrf_cli.columns.roles import plain_names

        schema = self.model.schema
        return read_whole(data, [*plain_names(schema.outcome), schema.treatment], reading)

    def evaluate(
        self, data: Any, reading: Reading, level: float, drop_missing: bool, ranking: str | None
    ) -> Answer:
        from drrf_cli.api.rescoring import evaluate_sheet, reporting_to
        from drrf_cli.display.briefing import brief_evaluation

        check_level(level)
        sheet = self.read_once(data, reading)

        def answer(model: Model, findings: Findings) -> Answer:
            rows = reporting_to(findings, sheet)
            evaluations = evaluate_sheet(model, self.runtime, rows, level, drop_missing, ranking)
            return Answer(
                lines_table(model, {e.contrast: e.lines() for e in evaluations}),
                [(model.title(e.contrast), brief_evaluation(e, level)) for e in evaluations],
                drawn("decision_plots.plot_evaluation", model, evaluations, level),
            )

        return self.for_each_outcome("evaluate", answer)

    def sensitivity(self, benchmark: Columns, data: Any, reading: Reading, **asked: Any) -> Answer:
        from drrf_cli.analysis.sensitivity import find_sensitivity
        from drrf_cli.api.rescoring import add_benchmarks, reporting_to
        from drrf_cli.display.briefing import brief_sensitivity
        from drrf_cli.display.sentences import sensitivity_sentence

        if (data is None) != (not benchmark):
            raise InputError(
                "--benchmark and --data go together: covariates, and the training file."
            )
        sheet = None if data is None else self.read_once(data, reading)

        def answer(model: Model, findings: Findings) -> Answer:
            bounds, names = find_sensitivity(model, findings, **asked), model.schema.contrasts
            if sheet is not None:
                add_benchmarks(
                    bounds, model, self.runtime, benchmark, reporting_to(findings, sheet)
                )
            leads = [f"{name}: " * (len(names) > 1) for name in names]
            return Answer(
                lines_table(model, {c: result.lines() for c, result in enumerate(bounds)}),
                [(model.title(c), brief_sensitivity(result)) for c, result in enumerate(bounds)],
                drawn("decision_plots.plot_sensitivity", model, bounds),
                [leads[c] + sensitivity_sentence(result) for c, result in enumerate(bounds)],
            )

        return self.for_each_outcome("sensitivity", answer)

    def policy(self, level: float, **options: Any) -> "Policy":
        """Choose a policy for the first outcome."""
        from drrf_cli.analysis.policy.policy import Policy

        check_level(level)
        policy = Policy(self.model, self.findings, **options, jobs=self.jobs)
        self.note_first_only("The policy")
        return policy

    def value_policy(self, policy: "Policy", level: float) -> Answer:
        """Say what a policy gains, and what it does to the fit's other outcomes."""
        from drrf_cli.analysis.policy.policy import changes
        from drrf_cli.display.policy_wording import brief_policy, policy_remarks

        model, valued, arms = policy.model, policy.value(level), policy.model.schema.arms
        others = changes([m for m in self.every_model if m is not model], model, valued, level)
        doubts = {
            m.schema.outcome: Findings(
                x for x in m.record.findings if x.level == WARNING and x not in self.findings
            )
            for m in self.every_model
            if not any(m is asked for asked in self.models)
        }
        self.findings.add(by_outcome(doubts))
        lines = [
            *(valued.policy, valued.best_constant, valued.gain),
            *(Line("share", arm, share) for arm, share in zip(arms, valued.shares, strict=True)),
            *(Line("rule", f"{x.condition} -> {arms[x.arm]}", x.share) for x in valued.leaves),
            *(change.line for change in others),
        ]
        title = f"Whom to give {model.schema.treatment}"
        return Answer(
            lines_table(model, {0: lines}).select(LINE_COLUMNS),  # They are of no one contrast.
            [(title, brief_policy(policy, valued, others, level))],
            drawn("decision_plots.plot_policy", policy, valued, level),
            policy_remarks(policy, valued, others, level),
        )

    def report(self, **objective: Any) -> bytes:
        from drrf_cli.display.report import build_report

        if not refusal("policy", self.model):
            self.note_first_only("The decision")
        page = build_report(self.every_model, self.model, self.findings, objective, self.jobs)
        return page.encode()
