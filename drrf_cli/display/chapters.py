"""The chapters of the report, below its opening."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.curves import Curve, curves_along
from drrf_cli.analysis.groups import group_lines
from drrf_cli.analysis.heterogeneity import varies
from drrf_cli.analysis.policy.policy import Policy
from drrf_cli.analysis.sensitivity import Sensitivity
from drrf_cli.display import curve_plots, decision_plots, decisions, policy_wording, sentences
from drrf_cli.display.briefing import Section, detail_sections
from drrf_cli.display.page import box, panel, section_html, tag
from drrf_cli.display.plots import MOST_DRIVERS, MOST_GROUPS
from drrf_cli.findings import Findings, number
from drrf_cli.model.model import Model
from drrf_cli.scores.estimate import Line

LEVEL = 0.95
EXAMPLE_BUDGET = 0.25  # A share of the rows, for a report that was given no costs.
# More of each would say more, and bury the finding.
CURVED_TARGETS, NAMED_TARGETS = 6, 3
NAMED_IMPORTANCE = 0.33  # Of the leading target's. A weaker one may well be noise.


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
    return Finding(model.title(contrast), lines, drivers, answer, curves, sensitivity)


def curves_html(model: Model, found: Finding) -> list[str]:
    average = curve_plots.average_of(model, found.curves[0].contrast)
    scale = (average, curve_plots.effect_limits(found.curves))
    note = (
        "The mean effect among the rows with each value, with its 95% interval. The dotted line "
        "is the average."
    )
    if not found.drivers:
        note = f"The tests find no variation, so any bends and gaps here may be noise. {note}"
    panels = (
        panel(f"The effect along {curve.target.name}", curve_plots.draw_curve, curve, *scale)
        for curve in found.curves
    )
    return [tag("p", note, "aside"), box("div", "panels", panels)]


def policy_part(policy: Policy, any_varies: bool) -> tuple[list[str], list[str]]:
    """Sentences for the opening, and the chapter, with the shallowest rule that does as well."""
    schema, valuation = policy.model.schema, policy.value(LEVEL)
    if valuation.enough_depth:
        policy = policy.varied(valuation.enough_depth, policy.stakes)
        valuation = policy.value(LEVEL)
    said = [policy_wording.policy_sentence(policy, valuation, LEVEL)]
    parts = [tag("h2", "Whom to treat")]
    if any_varies or valuation.gain_is_clear:
        curve = policy.gain_curve(LEVEL)
        picture = panel("Gain against budget", decision_plots.draw_gain, policy, valuation, curve)
        parts += [
            section_html(policy_wording.rule_section(schema, valuation)),
            box("div", "panels", [picture]),
        ]
        if not (valuation.gain_is_clear or any(policy.stakes.costs)):
            # What is free and helps all should go to all. Targeting then pays only under a limit.
            limited = policy.varied(
                None,
                replace(
                    policy.stakes,
                    costs=[0.0, *[1.0] * len(schema.contrasts)],
                    budget=EXAMPLE_BUDGET,
                ),
            )
            said.append(policy_wording.policy_sentence(limited, limited.value(LEVEL), LEVEL))
    else:
        parts.append(
            tag("p", "No rule is shown: with no clear variation, its splits would be noise.")
        )
    return said, [*parts, section_html(policy_wording.value_section(policy, valuation, LEVEL))]


def sensitivity_html(found: Sensitivity) -> list[str]:
    picture = panel("The effect under hidden confounding", decision_plots.draw_contours, found)
    return [
        box("div", "panels", [picture]),
        *map(section_html, decisions.sensitivity_sections(found)),
    ]


def details_html(found: Finding, model: Model) -> list[str]:
    sections = detail_sections(found.lines, LEVEL, model)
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
