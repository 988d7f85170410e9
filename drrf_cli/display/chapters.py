"""The chapters of the report, below its opening."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.analysis.applicability import refusal
from drrf_cli.analysis.curves import Curve, curves_along
from drrf_cli.analysis.groups import group_lines
from drrf_cli.analysis.heterogeneity import varies
from drrf_cli.analysis.sensitivity import Sensitivity, find_sensitivity
from drrf_cli.analysis.summary import summarise
from drrf_cli.arrays import Array
from drrf_cli.display import curve_plots, decision_plots, decisions, sentences
from drrf_cli.display.briefing import ALL_AT_ONCE, VARIATION, Section, detail_sections
from drrf_cli.display.page import box, panel, section_html, tag
from drrf_cli.display.plots import MOST_DRIVERS, MOST_GROUPS
from drrf_cli.display.readout import LEVEL
from drrf_cli.display.summary_plots import draw_design
from drrf_cli.findings import Findings
from drrf_cli.inference.estimate import Line
from drrf_cli.model.model import Model
from drrf_cli.model.results import mean_abs_shap
from drrf_cli.wording import number

PICTURE = (8.0, 4.8)  # In inches, as in `summary --plot`, for which its labels are made.
EXPLAINED_ROWS = 2000  # Enough to rank the targets.
# Their tests would give a second p-value for the average, or for whether the effect varies.
RESTATED = (ALL_AT_ONCE, VARIATION)
# More of each would say more, and bury the finding.
CURVED_TARGETS, NAMED_TARGETS = 6, 3
NAMED_IMPORTANCE = 0.33  # Of the leading target's. A weaker one may well be noise.


@dataclass
class Study:
    """All that the page says of one contrast. It has no drivers unless the effect varies."""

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
        """Whether variation was looked for, and not found."""
        return bool(self.curves and not self.drivers)


def study(
    model: Model, contrast: int, lines: list[Line], importance: Array, jobs: int | None
) -> Study:
    names = model.schema.target_names
    answer = sentences.effect_sentences(lines, LEVEL, model.estimand.population(model.schema))
    if not names or sentences.is_all_extrapolated(lines):
        return Study(model, contrast, lines, {}, answer, [])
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
        lines = lines + [line for own in groups if len(own) <= MOST_GROUPS for line in own]
    curves = curves_along(model, order[:CURVED_TARGETS], [contrast], LEVEL, False, jobs)
    return Study(model, contrast, lines, drivers, answer, curves)


def studies(
    model: Model, adjusted: list[list[Line]], findings: Findings, doubts: Findings, jobs: int | None
) -> list[Study]:
    """Of each contrast. Arms that were drawn at random have no hidden confounder."""
    summary = summarise(model, None, LEVEL, findings, jobs, adjusted)
    importance = np.empty((0, len(summary)))
    if any(map(varies, summary)):
        some = model.training.first_part
        targets = some.targets[:, :: 1 + len(some) // EXPLAINED_ROWS]
        importance = mean_abs_shap(model, [model.explain(targets, jobs)])
    found = [study(model, c, lines, importance[:, c], jobs) for c, lines in enumerate(summary)]
    is_unmeasured = all(map(sentences.is_all_extrapolated, summary))
    if not (model.schema.is_experiment or is_unmeasured or refusal("sensitivity", model)):
        bounds = find_sensitivity(model, checked := Findings(), level=LEVEL)
        doubts.add(checked.allowing({"narrow_bounds"}))
        if not checked.allowing(model.allowed).errors:
            for each, own in zip(found, bounds, strict=True):
                each.sensitivity = own
    return found


def pictures_html(found: list[Study]) -> list[str]:
    """The estimand's own, such as an event study."""

    pictures = [
        panel(title, draw_design, x.model, x.contrast, LEVEL, size=PICTURE)
        for x in found
        if (title := x.model.estimand.picture_titles(x.model.schema).get(x.contrast))
    ]
    boxes = [box("div", "panels wide", [picture]) for picture in pictures]
    return [tag("h2", "What the estimate rests on"), *boxes] if boxes else []


def curves_html(found: Study, with_answer: bool) -> list[str]:
    if not found.curves:
        return []
    average = curve_plots.average_of(found.model, found.contrast)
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
    answer = [tag("p", " ".join(found.answer))] * with_answer
    return [*answer, tag("p", note, "aside"), box("div", "panels", panels)]


def sensitivity_html(study: Study) -> list[str]:
    if not (found := study.sensitivity) or not sentences.is_measured(found):
        return []
    picture = panel("The effect under hidden confounding", decision_plots.draw_contours, found)
    return [
        box("div", "panels", [picture]),
        *map(section_html, decisions.sensitivity_sections(found)),
    ]


def details_html(found: Study) -> list[str]:
    schema, lines = found.model.schema, found.lines
    if schema.is_experiment and not schema.propensity:  # The ATT is then the average again.
        lines = [line for line in lines if (line.section, line.term) != ("average", "att")]
    sections = detail_sections(lines, LEVEL, found.model)
    for section in sections:
        if section.title in RESTATED:
            section.rows = [[*row[:-1], ""] for row in section.rows]
    if found.drivers:
        rows = [[name, number(value)] for name, value in found.drivers.items()]
        sections.insert(
            -2, Section("Drivers of the effect", ["", "mean absolute SHAP value"], rows)
        )
    return [tag("h2", f"{found.title}: the details"), *map(section_html, sections)]


def chapter(title: str, found: list[Study], parts: list[list[str]]) -> list[str]:
    """With a heading for each contrast, if there are several. It is left out if it is empty."""
    html = []
    for each, own in zip(found, parts, strict=True):
        html += [tag("h3", each.title, "contrast")] * bool(own and found[1:]) + own
    return [tag("h2", title), *html] if html else []
