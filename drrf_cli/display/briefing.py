"""Results as short briefings: headed tables and plain verdicts, for any medium."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from drrf_cli.analysis.curves import Curve
from drrf_cli.analysis.evaluation import Evaluation
from drrf_cli.analysis.groups import value_label
from drrf_cli.analysis.heterogeneity import SIGNIFICANCE, varies
from drrf_cli.analysis.sensitivity import Benchmark, Scenario, Sensitivity
from drrf_cli.display import sentences
from drrf_cli.display.readout import learner_facts
from drrf_cli.inference.estimate import Line
from drrf_cli.model.model import Model
from drrf_cli.wording import number, p_clause, p_value, percent, rounded

MOST_ROWS = 12  # Of the projection. More would bury the clear terms.
LARGEST_GAPS = 5
VARIATION = "Does the effect vary?"
ALL_AT_ONCE = "The same, holding for all outcomes and arms at once"
NAMES = {
    "ate": "everyone",
    "att": "the treated (ATT)",
    "baseline_mean": "mean outcome under the baseline",
    "lift": "effect as a share of that",
    "risk_ratio": "risk ratio",
    "odds_ratio": "odds ratio",
    "out_of_bag_slope": "calibration slope (1 is ideal)",
    "heterogeneity": "slope on held-out rankings",
    "autoc": "gain from targeting (AUTOC)",
    "propensity_p01": "propensity, 1st percentile",
    "propensity_p99": "propensity, 99th percentile",
    "poor_overlap_rows": "rows with poor overlap",
    "uncompared_rows": "rows with no overlap (positivity)",
    "limited_rows": "rows whose weight was limited",
    "dose_r2": "share of the dose that is explained",
    "effective_sample_size": "effective sample size",
    "outcome_r2": "held-out R² of the outcome model",
    "riesz_loss": "held-out Riesz loss (lower is better)",
    "riesz_loss_unadjusted": "Riesz loss with no adjustment",
}

SMOOTH_ROWS, SEPARATE_ROWS = 9, 24  # Of one curve, that a terminal shows.


@dataclass
class Section:
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)


def interval(line: Line, show: Callable[[float], str] = number) -> str:
    return "" if math.isnan(line.ci_lower) else f"{show(line.ci_lower)} to {show(line.ci_upper)}"


def estimates(
    title: str, lines: list[Line], level: float, names: Mapping[str, str] | None = None
) -> Section:
    """Tabulate lines. `names` spells out our terms; without it, the terms are the user's."""
    rows = []
    for line in lines:
        figures = [number(line.estimate), number(line.std_error), interval(line)]
        rows.append([(names or {}).get(line.term, line.term), *figures, p_value(line.p_value)])
    return Section(title, ["", "estimate", "std. error", interval_name(level), "p"], rows)


def in_short(sentences: list[str]) -> Section:
    return Section("In short", [], [], sentences)


def part(lines: list[Line], *sections: str) -> list[Line]:
    return [line for line in lines if line.section in sections]


def arm_names(model: Model) -> dict[str, str]:
    words = {"rows": "rows of", "mean": "mean, had everyone got"}
    return {f"{k}:{arm}": f"{v} {arm}" for k, v in words.items() for arm in model.schema.arms}


def average_sections(lines: list[Line], level: float, model: Model) -> list[Section]:
    # A relative effect restates the average, so a p-value of its own would be a second one.
    lines = [replace(x, p_value=math.nan) if x.section == "relative" else x for x in lines]
    whom = {"ate": model.estimand.population(model.schema)}
    sections = {
        "overlap": ("Average effect where the arms can be compared", {"ate": "those rows"}),
        "average": ("Average effect", {}),
        "comparison": ("Beside it", {"unadjusted": "with no adjustment"}),
        "adjusted": (ALL_AT_ONCE, {}),
        "relative": ("Relative effect", {}),
        "arm": ("Arms", arm_names(model)),
    }
    return [
        estimates(title, part(lines, section), level, NAMES | whom | names)
        for section, (title, names) in (sections | model.estimand.sections).items()
    ]


def groups_section(lines: list[Line], level: float) -> Section:
    section = estimates("By group", part(lines, "group"), level)
    for test in part(lines, "group_test"):
        differ = test.p_value < SIGNIFICANCE
        verdict = "The groups of {} differ" if differ else "No clear difference by {}"
        if not math.isnan(test.p_value):
            section.notes.append(f"{verdict.format(test.term)}{p_clause(test.p_value)}.")
    return section


def projection_section(lines: list[Line], level: float) -> Section:
    """Tabulate the slopes only if the effect varies, or the clearest of many would be noise."""
    slopes = part(lines, "projection") if varies(lines) else []
    clearest = slopes[:1] + sorted(slopes[1:], key=lambda line: line.p_value)[: MOST_ROWS - 1]
    shown = [slope for slope in slopes if slope in clearest]
    section = estimates("Best linear projection on the targets", shown, level)
    if len(slopes) > len(shown):
        section.notes = [f"The clearest {len(shown)} of {len(slopes)} terms; the table has all."]
    return section


def balance_section(lines: list[Line]) -> Section:
    """Tabulate the largest gaps before weighting, and the largest that is left."""
    pairs = sorted(
        zip(part(lines, "balance_before"), part(lines, "balance_after"), strict=False),
        key=lambda pair: -abs(pair[0].estimate),
    )
    shown = pairs[:LARGEST_GAPS] + sorted(pairs, key=lambda pair: -abs(pair[1].estimate))[:1]
    rows = [[b.term, f"{b.estimate:.3f}", f"{a.estimate:.3f}"] for b, a in pairs if (b, a) in shown]
    title = "Largest covariate gaps, in standard deviations"
    return Section(title, ["", "before weighting", "after"], rows)


def detail_sections(lines: list[Line], level: float, model: Model) -> list[Section]:
    checks = [[NAMES.get(d.term, d.term), number(d.estimate)] for d in part(lines, "diagnostics")]
    sections = [
        *average_sections(lines, level, model),
        estimates(VARIATION, part(lines, "calibration", "targeting"), level, NAMES),
        groups_section(lines, level),
        projection_section(lines, level),
        Section("Diagnostics", ["", "value"], checks),
        balance_section(lines),
    ]
    return [section for section in sections if section.rows]


def brief_summary(lines: list[Line], level: float, model: Model) -> list[Section]:
    population = model.estimand.population(model.schema)
    assumed = model.estimand.assumptions(model.schema)
    said = [*sentences.effect_sentences(lines, level, population), assumed]
    return [in_short(said), *detail_sections(lines, level, model)]


def learners_section(model: Model) -> Section:
    rows = [list(fact) for fact in learner_facts(model)]
    return Section("Learners, and their shrinkage weights", ["", "chosen"], rows)


def interval_name(level: float, uniform: bool = False) -> str:
    return f"{level * 100:g}% {'uniform band' if uniform else 'interval'}"


def curve_section(curve: Curve, heading: str) -> Section:
    smooth = np.flatnonzero(curve.smooth)
    spaced = np.linspace(0, len(smooth) - 1, min(SMOOTH_ROWS, len(smooth))).round().astype(int)
    shown = np.union1d(smooth[spaced], np.flatnonzero(~curve.smooth)[:SEPARATE_ROWS])
    section = Section(f"Along {curve.target.name}", ["", "effect", "std. error", heading], [])
    for i in shown:
        limits = f"{number(curve.ci_lower[i])} to {number(curve.ci_upper[i])}"
        figures = [number(curve.effect[i]), number(curve.std_error[i])]
        label = value_label(curve.target, curve.values[i])
        section.rows.append([label, *figures, limits if curve.std_error[i] > 0 else ""])
    if len(shown) < len(curve.values):
        section.notes.append(f"{len(shown)} of {len(curve.values)} values. For all, add -o FILE.")
    return section


def brief_evaluation(evaluation: Evaluation, level: float) -> list[Section]:
    averages = {"ate": "in the new rows", "predicted": "as the model predicts"}
    average = estimates(
        "Average effect", [evaluation.ate, evaluation.mean_prediction], level, averages
    )
    average.notes.append("The second p-value is for the difference between the two.")
    names = NAMES | {"slope": "calibration slope (1 is ideal)"}
    groups = [
        [group.term.replace("_", " "), number(predicted), number(group.estimate), interval(group)]
        for group, predicted in zip(evaluation.groups, evaluation.predicted, strict=True)
    ]
    header = ["", "predicted", "found", interval_name(level)]
    return [
        in_short(sentences.evaluation_sentences(evaluation, level)),
        average,
        estimates(
            "Does the ranking hold?", [evaluation.slope, evaluation.targeting[0]], level, names
        ),
        Section("By fifths of the predicted effect, from the lowest", header, groups),
        *([ranking_section(evaluation, level)] if evaluation.ranking else []),
    ]


def ranking_section(evaluation: Evaluation, level: float) -> Section:
    areas = [
        evaluation.targeting[0],
        *(line for line in evaluation.ranking if line.term == "autoc"),
    ]
    names = ("the model", "--ranking", "the model's lead")
    lines = [replace(line, term=name) for line, name in zip(areas, names, strict=True)]
    return estimates("Which ranks better? Area under the targeting curve", lines, level)


def bounds_cells(result: Scenario | Benchmark) -> list[str]:
    return [
        f"{rounded(result.lower.estimate)} to {rounded(result.upper.estimate)}",
        f"{rounded(result.lower.ci_lower)} to {rounded(result.upper.ci_upper)}",
    ]


def sensitivity_sections(result: Sensitivity) -> list[Section]:
    scenarios, limits = [result.overall, *result.groups], f"with {result.level * 100:g}% limits"
    needed, bounds = [], []
    for s in scenarios:
        name, effect = s.name or "everyone", number(s.exposure.effect.value)
        needed.append([name, effect, percent(s.robustness), percent(s.interval_robustness)])
        bounds.append([name, *bounds_cells(s)])
    marks = [
        [mark.name, percent(mark.outcome_share), percent(mark.treatment_share), *bounds_cells(mark)]
        for mark in result.benchmarks
    ]
    shares = (
        f"With a confounder that explains {percent(result.outcome_share)} of the outcome and "
        f"{percent(result.treatment_share)} of the treatment"
    )
    reach, ranges = ["effect", "to reach zero", "to raise doubt"], ["the effect may be", limits]
    like = "With a confounder as strong as a covariate"
    sections = [
        Section("The share that it takes", ["", *reach], needed),
        Section(shares, ["", *ranges], bounds),
        Section(like, ["", "outcome", "treatment", *ranges], marks),
    ]
    return [section for section in sections if section.rows and sentences.is_measured(result)]


def brief_sensitivity(result: Sensitivity) -> list[Section]:
    return [in_short([sentences.sensitivity_sentence(result)]), *sensitivity_sections(result)]
