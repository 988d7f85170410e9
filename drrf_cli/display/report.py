"""One page for a colleague: the answer, then curves, the rule, the sensitivity and the details."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.applicability import refusal
from drrf_cli.analysis.curves import Curve, curves_along
from drrf_cli.analysis.groups import group_lines
from drrf_cli.analysis.heterogeneity import varies
from drrf_cli.analysis.inference import Line
from drrf_cli.analysis.policy.policy import Policy, Valuation
from drrf_cli.analysis.policy.stakes import Cost
from drrf_cli.analysis.sensitivity import Sensitivity, find_sensitivity
from drrf_cli.analysis.summary import summarise
from drrf_cli.display import curve_plots, decision_plots, decisions, sentences
from drrf_cli.display.briefing import Section, detail_sections
from drrf_cli.display.page import box, page, panel, section_html, table, tag
from drrf_cli.display.plots import MOST_DRIVERS, MOST_GROUPS
from drrf_cli.display.wording import contrast_title, question_facts
from drrf_cli.findings import Findings, InputError, number
from drrf_cli.model.model import Model
from drrf_cli.model.results import mean_abs_shap

LEVEL = 0.95
RULE_DEPTH = 2
EXPLAINED_ROWS = 2000  # Enough to rank the targets.
# More of each would say more, and bury the finding.
CURVED_TARGETS, NAMED_TARGETS = 6, 3
NAMED_IMPORTANCE = 0.33  # Of the leading target's. A weaker one may well be noise.
ASSUMPTIONS = (
    "These are causal effects only if the targets and controls include everything that drives "
    "both the treatment and the outcome, and none of them is changed by the treatment. The data "
    "cannot check that."
)


@dataclass
class Finding:
    """All that the page says of one contrast. It has no drivers unless the effect varies."""

    title: str
    lines: list[Line]
    drivers: dict[str, float]
    answer: list[str]
    curves: list[Curve]
    sensitivity: Sensitivity | None


def study(
    model: Model,
    contrast: int,
    lines: list[Line],
    importance: Array,
    sensitivity: Sensitivity | None,
) -> Finding:
    names = model.schema.target_names
    answer = sentences.effect_sentences(lines, LEVEL, model.estimand.population(model.schema))
    order, drivers = list(range(len(names))), {}
    if varies(lines):
        order = np.argsort(-importance, kind="stable").tolist()
        drivers = {names[target]: importance[target] for target in order[:MOST_DRIVERS]}
        least = NAMED_IMPORTANCE * importance.max()
        named = [target for target in order[:NAMED_TARGETS] if importance[target] >= least]
        groups = [group_lines(model, target, contrast, LEVEL, Findings()) for target in named]
        answer.append(sentences.driver_sentence([names[target] for target in named], groups[0]))
        lines = lines + [line for own in groups if len(own) <= MOST_GROUPS for line in own]
    curves = curves_along(model, order[:CURVED_TARGETS], [contrast], LEVEL, False, Findings())
    return Finding(
        contrast_title(model.schema, contrast), lines, drivers, answer, curves, sensitivity
    )


def opening(found: list[Finding], decision: str | None, warnings: list[str]) -> str:
    parts = []
    for each in found:
        parts += [tag("h3", each.title), tag("p", " ".join(each.answer))]
        if decision and len(found) == 1:
            parts.append(tag("p", decision))
        if each.sensitivity:
            parts.append(tag("p", sentences.sensitivity_sentence(each.sensitivity)))
    if decision and len(found) > 1:
        parts += [tag("h3", "Choosing among the arms"), tag("p", decision)]
    parts += [tag("p", f"Warning: {message}", "warning") for message in warnings]
    return box("section", "answer", parts)


def curves_html(model: Model, found: Finding) -> list[str]:
    average = curve_plots.average_of(model, found.curves[0].contrast)
    scale = (average, curve_plots.effect_limits(found.curves))
    note = (
        "The mean effect among the rows with each value, with its 95% interval. The dotted line "
        "is the average."
    )
    if not found.drivers:
        note = f"The tests find no variation, so read these as flat. {note}"
    panels = (
        panel(f"The effect along {curve.target.name}", curve_plots.draw_curve, curve, *scale)
        for curve in found.curves
    )
    return [tag("p", note, "aside"), box("div", "panels", panels)]


def policy_html(policy: Policy, valuation: Valuation, may_pay: bool) -> list[str]:
    schema, parts = policy.model.schema, [tag("h2", "Whom to treat")]
    if may_pay:
        curve = policy.held_out.gain_curve(policy.stakes, LEVEL)
        picture = panel("Gain against budget", decision_plots.draw_gain, policy, valuation, curve)
        parts += [section_html(decisions.rule_section(schema, valuation))]
        parts += [box("div", "panels", [picture])]
    else:
        parts.append(
            tag("p", "No rule is shown: with no clear variation, its splits would be noise.")
        )
    return [*parts, section_html(decisions.value_section(schema, valuation, LEVEL))]


def sensitivity_html(found: Sensitivity) -> list[str]:
    picture = panel("The effect under hidden confounding", decision_plots.draw_contours, found)
    return [
        box("div", "panels", [picture]),
        *map(section_html, decisions.sensitivity_sections(found)),
    ]


def details_html(found: Finding, population: str) -> list[str]:
    sections = detail_sections(found.lines, LEVEL, population)
    if found.drivers:
        rows = [[name, number(value)] for name, value in found.drivers.items()]
        sections.insert(
            -2, Section("Drivers of the effect", ["", "mean absolute SHAP value"], rows)
        )
    return [tag("h2", f"{found.title}: the details"), *map(section_html, sections)]


def chapter(title: str, found: list[Finding], parts: list[list[str]]) -> list[str]:
    """With a heading for each contrast, if there are several."""
    html = [tag("h2", title)]
    for each, own in zip(found, parts, strict=True):
        html += [tag("h3", each.title, "contrast")] * (len(found) > 1) + own
    return html


def build_report(
    model: Model,
    findings: Findings,
    *,
    cost: Cost = None,
    budget: float | None = None,
    minimize: bool = False,
    jobs: int | None = None,
) -> str:
    schema, record, policy = model.schema, model.record, None
    if not (reason := refusal("policy", model)):
        policy = Policy(
            model,
            findings,
            cost=cost,
            budget=budget,
            minimize=minimize,
            depth=RULE_DEPTH,
            jobs=jobs,
        )
    elif cost is not None or budget is not None or minimize:
        raise InputError(reason)
    summary = summarise(model, None, LEVEL, findings, jobs)
    # A doubt about the sensitivity alone goes on the page, and does not fail --strict.
    doubts = Findings(warnings=list(findings.warnings))
    fragility = (
        [] if refusal("sensitivity", model) else find_sensitivity(model, doubts, level=LEVEL)
    )
    targets = model.training.targets[:, :: 1 + len(model.training.rows) // EXPLAINED_ROWS]
    importance = mean_abs_shap(model, [model.explain(targets, jobs)])
    found = [
        study(model, c, lines, importance[:, c], fragility[c] if fragility else None)
        for c, lines in enumerate(summary)
    ]

    decision, body = (
        None,
        chapter("For whom it works", found, [curves_html(model, f) for f in found]),
    )
    if policy:
        valuation = policy.value(LEVEL)
        if valuation.enough_depth:
            policy = policy.at_depth(valuation.enough_depth)
            valuation = policy.value(LEVEL)
        decision = sentences.policy_sentence(schema, policy.stakes, valuation, LEVEL)
        body += policy_html(policy, valuation, valuation.gain_is_clear or any(map(varies, summary)))
    if fragility:
        body += chapter("How fragile it is", found, [*map(sensitivity_html, fragility)])
    parts = [
        opening(found, decision, doubts.warnings),
        tag("p", ASSUMPTIONS, "aside"),
        *body,
        *(part for each in found for part in details_html(each, model.estimand.population(schema))),
        tag("h2", "The question, and how it was answered"),
        table([], [list(fact) for fact in question_facts(model)], "facts"),
        *(tag("p", notice, "aside") for notice in (*record.notices, *doubts.notices)),
        tag("p", f"Fitted by drrf {record.version}.", "aside"),
    ]
    return page(f"How {schema.treatment} affects {schema.outcome}", parts)
