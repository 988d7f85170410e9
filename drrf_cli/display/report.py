"""One page for a colleague: the decision, the effects, then curves, sensitivity and the details."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import call
from typing import Any

import numpy as np

from drrf_cli.analysis.applicability import is_given, refusal
from drrf_cli.analysis.curves import Curve, curves_along
from drrf_cli.analysis.groups import group_lines
from drrf_cli.analysis.heterogeneity import varies
from drrf_cli.analysis.policy.policy import Policy, recommend
from drrf_cli.analysis.sensitivity import Sensitivity, find_sensitivity
from drrf_cli.analysis.summary import adjusted_lines, summarise
from drrf_cli.arrays import Array
from drrf_cli.display import decision_plots, plots, sentences
from drrf_cli.display.briefing import (
    ALL_AT_ONCE,
    VARIATION,
    Section,
    detail_sections,
    sensitivity_sections,
)
from drrf_cli.display.page import box, page, panel, section_html, table, tag
from drrf_cli.display.plots import MOST_DRIVERS, MOST_GROUPS, draw_design
from drrf_cli.display.readout import LEVEL, learner_facts, question_facts, readout_table
from drrf_cli.display.verdict import Verdict
from drrf_cli.findings import WARNING, Findings, InputError, by_outcome
from drrf_cli.inference.estimate import Line
from drrf_cli.model.model import Model
from drrf_cli.model.results import mean_abs_shap
from drrf_cli.model.sharing import shared_findings
from drrf_cli.specification import allowed_by
from drrf_cli.wording import listing, number
from drrf_cli.workers.threads import Workers, one_thread_each

PICTURE = (8.0, 4.8)  # In inches, as in `summary --plot`, for which its labels are made.
EXPLAINED_ROWS = 2000  # Enough to rank the targets.
# Their tests would give a second p-value for the average, or for whether the effect varies.
RESTATED = (ALL_AT_ONCE, VARIATION)
# More of each would say more, and bury the finding.
CURVED_TARGETS, NAMED_TARGETS = 6, 3
NAMED_IMPORTANCE = 0.33  # Of the leading target's. A weaker one may well be noise.

NO_DIRECTION = (
    "Less of this outcome seems to be better. Say which is, with --minimize or --maximize."
)


@dataclass
class EffectReport:
    """This is all that the page says of one contrast. It has drivers only if the effect varies."""

    model: Model
    contrast: int
    lines: list[Line]
    drivers: dict[str, float]
    answer: list[str]
    curves: list[Curve]
    sensitivity: Sensitivity | None = None

    @property
    def title(self) -> str:
        return self.model.title(self.contrast)

    @property
    def is_flat(self) -> bool:
        """Tell whether variation was looked for, and not found."""
        return bool(self.curves and not self.drivers)


def effect_report(
    model: Model, contrast: int, lines: list[Line], importance: Array, jobs: int | None
) -> EffectReport:
    names = model.schema.target_names
    answer = sentences.effect_sentences(lines, LEVEL, model.estimand.population(model.schema))
    if not names or sentences.is_all_extrapolated(lines):
        return EffectReport(model, contrast, lines, {}, answer, [])
    order, drivers = list(range(len(names))), {}
    if varies(lines):
        order = np.argsort(-importance, kind="stable").tolist()
        drivers = {names[target]: importance[target] for target in order[:MOST_DRIVERS]}
        least = NAMED_IMPORTANCE * importance.max()
        named = [target for target in order[:NAMED_TARGETS] if importance[target] >= least]
        groups = [
            group_lines(model, target, contrast, LEVEL, Findings(), is_shared=True)
            for target in named
        ]
        answer.append(sentences.driver_sentence([names[target] for target in named], groups[0]))
        lines = lines + [line for group in groups if len(group) <= MOST_GROUPS for line in group]
    curves = curves_along(model, order[:CURVED_TARGETS], [contrast], LEVEL, False, jobs)
    return EffectReport(model, contrast, lines, drivers, answer, curves)


def effect_reports(
    model: Model, adjusted: list[list[Line]], findings: Findings, doubts: Findings, jobs: int | None
) -> list[EffectReport]:
    """Analyse each contrast. Arms that were drawn at random have no hidden confounder."""
    summary = summarise(model, None, LEVEL, findings, jobs, adjusted)
    importance = np.empty((0, len(summary)))
    if any(map(varies, summary)):
        some = model.training.first_part
        targets = some.targets[:, :: 1 + len(some) // EXPLAINED_ROWS]
        importance = mean_abs_shap(model, [model.explain(targets, jobs)])
    reports = [
        effect_report(model, c, lines, importance[:, c], jobs) for c, lines in enumerate(summary)
    ]
    is_unmeasured = all(map(sentences.is_all_extrapolated, summary))
    if not (model.schema.is_experiment or is_unmeasured or refusal("sensitivity", model)):
        bounds = find_sensitivity(model, checked := Findings(), level=LEVEL)
        doubts.add(checked.allowing({"narrow_bounds"}))
        if not checked.allowing(model.allowed).errors:
            for report, result in zip(reports, bounds, strict=True):
                report.sensitivity = result
    return reports


def pictures_html(reports: list[EffectReport]) -> list[str]:
    """Draw the pictures of the study's design, such as an event study."""

    pictures = [
        panel(title, draw_design, x.model, x.contrast, LEVEL, size=PICTURE)
        for x in reports
        if (title := x.model.estimand.picture_titles(x.model.schema).get(x.contrast))
    ]
    boxes = [box("div", "panels wide", [picture]) for picture in pictures]
    return [tag("h2", "What the estimate rests on"), *boxes] if boxes else []


def curves_html(report: EffectReport, with_answer: bool) -> list[str]:
    if not report.curves:
        return []
    average = plots.average_of(report.model, report.contrast)
    scale = (average, plots.effect_limits(report.curves))
    note = (
        "The mean effect among the rows with each value, with its 95% interval. The dotted line "
        "is the average."
    )
    if not report.drivers:
        note = f"The tests find no variation, so any bends and gaps here may be noise. {note}"
    panels = (
        panel(f"The effect along {curve.target.name}", plots.draw_curve, curve, *scale)
        for curve in report.curves
    )
    answer = [tag("p", " ".join(report.answer))] * with_answer
    return [*answer, tag("p", note, "aside"), box("div", "panels", panels)]


def sensitivity_html(report: EffectReport) -> list[str]:
    if not (result := report.sensitivity) or not sentences.is_measured(result):
        return []
    picture = panel("The effect under hidden confounding", decision_plots.draw_contours, result)
    return [box("div", "panels", [picture]), *map(section_html, sensitivity_sections(result))]


def details_html(report: EffectReport) -> list[str]:
    schema, lines = report.model.schema, report.lines
    if schema.is_experiment and not schema.propensity:  # The ATT is then the average again.
        lines = [line for line in lines if (line.section, line.term) != ("average", "att")]
    sections = detail_sections(lines, LEVEL, report.model)
    for section in sections:
        if section.title in RESTATED:
            section.rows = [[*row[:-1], ""] for row in section.rows]
    if report.drivers:
        rows = [[name, number(value)] for name, value in report.drivers.items()]
        drivers = Section("Drivers of the effect", ["", "mean absolute SHAP value"], rows)
        sections.insert(-2, drivers)
    return [tag("h2", f"{report.title}: the details"), *map(section_html, sections)]


def chapter(title: str, reports: list[EffectReport], parts: list[list[str]]) -> list[str]:
    """Write a chapter unless it is empty, with a heading for each contrast if there are several."""
    html = []
    for report, part in zip(reports, parts, strict=True):
        html += [tag("h3", report.title, "contrast")] * bool(part and reports[1:]) + part
    return [tag("h2", title), *html] if html else []


def effects_html(models: list[Model], reports: list[EffectReport]) -> list[str]:
    """State the leading outcome's effects. With several arms, what they share is said once."""
    schema, title = reports[0].model.schema, reports[0].title
    fragility = [x.sensitivity for x in reports if x.sensitivity]
    if len(reports) == 1:
        texts = [" ".join(reports[0].answer), *map(sentences.sensitivity_sentence, fragility)]
    else:
        title = f"The effects on {schema.outcome}"
        flat = all(x.is_flat for x in reports)
        texts = ["No clear sign that the effect varies, for any arm."] * flat
        texts += [f"{x.title}. {' '.join(x.answer[flat:])}" for x in reports]
        texts += [sentences.joint_sensitivity_sentence(schema, fragility)] if fragility else []
    parts = [tag("h2", title), *(tag("p", text) for text in texts)]
    if models[1:]:
        header, rows = readout_table(models)
        if len(reports) == 1 and "arm" in header:  # The title names it.
            for row in rows:
                row[header.index("arm")] = ""
        note = "Each interval holds by itself. The details have ones that hold all at once."
        parts.append(tag("h3", "The average effect on every outcome"))
        parts += [table(header, rows, "readout"), tag("p", note, "aside")]
    return parts


def facts_html(models: list[Model], model: Model, notices: list[str]) -> list[str]:
    facts = dict(question_facts(model)) | {"outcome": ", ".join(m.schema.outcome for m in models)}
    if "where" in facts:  # A condition may name a row.
        facts["where"] = "only some rows were kept"
    facts |= dict(learner_facts(model))
    return [
        tag("h2", "The question, and how it was answered"),
        table([], [list(fact) for fact in facts.items()], "facts"),
        *(tag("p", notice, "aside") for notice in notices),
        tag("p", f"Fitted by drrf {model.record.version}.", "aside"),
    ]


def side_by_side(model: Model, jobs: int | None, *tasks: Callable[[], Any]) -> list[Any]:
    """Run tasks that have long stretches on one core at the same time. Only one of them may
    draw."""
    with one_thread_each():
        return [*Workers(jobs).unless_small(len(model.training)).map("", call, tasks)]


def build_report(
    models: list[Model],
    model: Model,
    findings: Findings,
    objective: dict[str, Any],
    jobs: int | None,
) -> str:
    """Write a page that shows all of `models`, and decides for `model`, which is one of them."""
    schema, no_policy = model.schema, refusal("policy", model)
    has_objective = any(map(is_given, objective.values()))
    if not (no_policy or has_objective) and model.estimand.is_harm(schema):
        no_policy = None if "direction_needed" in model.allowed else NO_DIRECTION
    if no_policy and has_objective:
        raise InputError(no_policy)
    new = {m.schema.outcome: Findings() for m in models}
    # A doubt about the sensitivity alone goes on the page, and does not fail --strict.
    doubts = {m.schema.outcome: shared_findings(m) for m in models}
    policy = None if no_policy else Policy(model, Findings(), **objective, jobs=jobs)

    def all_reports() -> list[EffectReport]:
        reports = []
        for m, adjusted in zip(models, adjusted_lines(models, LEVEL), strict=True):
            name = m.schema.outcome
            reports += effect_reports(m, adjusted, new[name], doubts[name], jobs)
        return reports

    advice, reports = side_by_side(
        model, jobs, lambda: policy and recommend(policy, LEVEL), all_reports
    )
    leading = [report for report in reports if report.model is model]
    reports = leading + [report for report in reports if report.model is not model]
    findings.add(by_outcome(new))
    findings.add(x for x in (policy.findings if policy else []) if x not in new[schema.outcome])
    told = Findings(x for x in (policy.findings if policy else []) if x.level == WARNING)
    told.add(x for x in by_outcome(new) if x.level == WARNING)
    told.add(by_outcome(doubts))

    allowed = allowed_by(model.record.specification)
    warnings = [tag("p", f"Warning: {message}", "warning") for message in told.warnings]
    warnings += [
        tag("p", f"Allowed in the fit: {x.message}", "warning") for x in told if x.code in allowed
    ]
    effects, whom = effects_html(models, leading), list[str]()
    if policy and advice:
        verdict = Verdict(policy, advice, models, any(report.drivers for report in leading))
        headline = verdict.headline()
        consequences, whom = side_by_side(model, jobs, verdict.consequences, verdict.chapter)
        opening = [box("section", "answer", [*headline, *warnings, *consequences]), *effects]
    else:
        opening = [box("section", "answer", [*effects, *warnings])]
    notices = told.notices + [f"No decision is shown. {no_policy}"] * bool(no_policy)
    parts = [
        *opening,
        tag("p", model.estimand.assumptions(schema), "aside"),
        *pictures_html(reports),
        *whom,
        *chapter(
            "For whom it works", reports, [curves_html(x, x.model is not model) for x in reports]
        ),
        *chapter("How fragile it is", reports, [*map(sensitivity_html, reports)]),
        *(part for report in reports for part in details_html(report)),
        *facts_html(models, model, notices),
    ]
    outcomes = listing((m.schema.outcome for m in models), 4, quoted=False)
    return page(f"How {schema.treatment} affects {outcomes}", parts)
