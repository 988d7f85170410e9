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
    average = plots.average_of(found.model, found.contrast)
    scale = (average, plots.effect_limits(found.curves))
    note = (
        "The mean effect among the rows with each value, with its 95% interval. The dotted line "
        "is the average."
    )
    if not found.drivers:
        note = f"The tests find no variation, so any bends and gaps here may be noise. {note}"
    panels = (
        panel(f"The effect along {curve.target.name}", plots.draw_curve, curve, *scale)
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
        *map(section_html, sensitivity_sections(found)),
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


def effects_html(models: list[Model], found: list[Study]) -> list[str]:
    """`found` is of the leading outcome. With several arms, what they share is said once."""
    schema, title = found[0].model.schema, found[0].title
    fragility = [each.sensitivity for each in found if each.sensitivity]
    if len(found) == 1:
        texts = [" ".join(found[0].answer), *map(sentences.sensitivity_sentence, fragility)]
    else:
        title = f"The effects on {schema.outcome}"
        flat = all(each.is_flat for each in found)
        texts = ["No clear sign that the effect varies, for any arm."] * flat
        texts += [f"{each.title}. {' '.join(each.answer[flat:])}" for each in found]
        texts += [sentences.joint_sensitivity_sentence(schema, fragility)] if fragility else []
    parts = [tag("h2", title), *(tag("p", text) for text in texts)]
    if models[1:]:
        header, rows = readout_table(models)
        if len(found) == 1 and "arm" in header:  # The title names it.
            for row in rows:
                row[header.index("arm")] = ""
        parts += [
            tag("h3", "The average effect on every outcome"),
            table(header, rows, "readout"),
            tag(
                "p",
                "Each interval holds by itself. The details have ones that hold all at once.",
                "aside",
            ),
        ]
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
    """For tasks with long stretches that use one core. Only one of them may draw."""
    with one_thread_each():
        return [*Workers(jobs).unless_small(len(model.training)).map("", call, tasks)]


def build_report(
    models: list[Model],
    model: Model,
    findings: Findings,
    objective: dict[str, Any],
    jobs: int | None,
) -> str:
    """It shows all of `models`, and decides for `model`, which is one of them."""
    schema, no_policy = model.schema, refusal("policy", model)
    has_objective = any(map(is_given, objective.values()))
    if not (no_policy or has_objective) and model.estimand.is_harm(schema):
        no_policy = None if "direction_needed" in model.allowed else NO_DIRECTION
    if no_policy and has_objective:
        raise InputError(no_policy)
    own = {each.schema.outcome: Findings() for each in models}
    # A doubt about the sensitivity alone goes on the page, and does not fail --strict.
    doubts = {each.schema.outcome: shared_findings(each) for each in models}
    policy = None if no_policy else Policy(model, Findings(), **objective, jobs=jobs)

    def all_studies() -> list[Study]:
        return [
            study
            for each, adjusted in zip(models, adjusted_lines(models, LEVEL), strict=True)
            for study in studies(
                each, adjusted, own[each.schema.outcome], doubts[each.schema.outcome], jobs
            )
        ]

    advice, found = side_by_side(
        model, jobs, lambda: policy and recommend(policy, LEVEL), all_studies
    )
    leading = [each for each in found if each.model is model]
    found = leading + [each for each in found if each.model is not model]
    findings.add(by_outcome(own))
    findings.add(x for x in (policy.findings if policy else []) if x not in own[schema.outcome])
    told = Findings(x for x in (policy.findings if policy else []) if x.level == WARNING)
    told.add(x for x in by_outcome(own) if x.level == WARNING)
    told.add(by_outcome(doubts))

    allowed = allowed_by(model.record.specification)
    warnings = [tag("p", f"Warning: {message}", "warning") for message in told.warnings]
    warnings += [
        tag("p", f"Allowed in the fit: {x.message}", "warning") for x in told if x.code in allowed
    ]
    effects, whom = effects_html(models, leading), list[str]()
    if policy and advice:
        verdict = Verdict(policy, advice, models, any(each.drivers for each in leading))
        headline = verdict.headline()
        consequences, whom = side_by_side(model, jobs, verdict.consequences, verdict.chapter)
        opening = [box("section", "answer", [*headline, *warnings, *consequences]), *effects]
    else:
        opening = [box("section", "answer", [*effects, *warnings])]
    parts = [
        *opening,
        tag("p", model.estimand.assumptions(schema), "aside"),
        *pictures_html(found),
        *whom,
        *chapter("For whom it works", found, [curves_html(x, x.model is not model) for x in found]),
        *chapter("How fragile it is", found, [*map(sensitivity_html, found)]),
        *(part for each in found for part in details_html(each)),
        *facts_html(
            models, model, told.notices + [f"No decision is shown. {no_policy}"] * bool(no_policy)
        ),
    ]
    outcomes = listing((each.schema.outcome for each in models), 4, quoted=False)
    return page(f"How {schema.treatment} affects {outcomes}", parts)
