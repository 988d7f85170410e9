"""Briefings of a curve, an evaluation and a sensitivity analysis."""

from dataclasses import replace

import numpy as np

from drrf_cli.analysis.curves import Curve
from drrf_cli.analysis.evaluation import Evaluation
from drrf_cli.analysis.sensitivity import Benchmark, Scenario, Sensitivity
from drrf_cli.analysis.values import value_label
from drrf_cli.display import sentences
from drrf_cli.display.briefing import NAMES, Section, estimates, in_short, interval
from drrf_cli.wording import number, percent, rounded

SMOOTH_ROWS, OWN_ROWS = 9, 24  # Of one curve, that a terminal shows.


def interval_name(level: float, uniform: bool = False) -> str:
    return f"{level * 100:g}% {'uniform band' if uniform else 'interval'}"


def curve_section(curve: Curve, interval_title: str) -> Section:
    smooth = np.flatnonzero(curve.smooth)
    spaced = np.linspace(0, len(smooth) - 1, min(SMOOTH_ROWS, len(smooth))).round().astype(int)
    shown = np.union1d(smooth[spaced], np.flatnonzero(~curve.smooth)[:OWN_ROWS])
    rows = [
        [
            value_label(curve.target, curve.values[i]),
            number(curve.effect[i]),
            number(curve.std_error[i]),
            f"{number(curve.ci_lower[i])} to {number(curve.ci_upper[i])}"
            * bool(curve.std_error[i] > 0),
        ]
        for i in shown
    ]
    section = Section(
        f"Along {curve.target.name}", ["", "effect", "std. error", interval_title], rows
    )
    if len(shown) < len(curve.values):
        section.notes.append(f"{len(shown)} of {len(curve.values)} values. For all, add -o FILE.")
    return section


def brief_evaluation(found: Evaluation, level: float) -> list[Section]:
    averages = {"ate": "in the new rows", "predicted": "as the model predicts"}
    average = estimates("Average effect", [found.ate, found.mean_prediction], level, averages)
    average.notes.append("The second p-value is for the difference between the two.")
    names = NAMES | {"slope": "calibration slope (1 is ideal)"}
    groups = [
        [group.term.replace("_", " "), number(predicted), number(group.estimate), interval(group)]
        for group, predicted in zip(found.groups, found.predicted, strict=True)
    ]
    header = ["", "predicted", "found", interval_name(level)]
    return [
        in_short(sentences.evaluation_sentences(found, level)),
        average,
        estimates("Does the ranking hold?", [found.slope, found.targeting[0]], level, names),
        Section("By fifths of the predicted effect, from the lowest", header, groups),
        *([ranking_section(found, level)] if found.ranking else []),
    ]


def ranking_section(found: Evaluation, level: float) -> Section:
    areas = [found.targeting[0], *(line for line in found.ranking if line.term == "autoc")]
    names = ("the model", "--ranking", "the model's lead")
    lines = [replace(line, term=name) for line, name in zip(areas, names, strict=True)]
    return estimates("Which ranks better? Area under the targeting curve", lines, level)


def bounds_cells(found: Scenario | Benchmark) -> list[str]:
    return [
        f"{rounded(found.lower.estimate)} to {rounded(found.upper.estimate)}",
        f"{rounded(found.lower.ci_lower)} to {rounded(found.upper.ci_upper)}",
    ]


def sensitivity_sections(found: Sensitivity) -> list[Section]:
    scenarios, limits = [found.overall, *found.groups], f"with {found.level * 100:g}% limits"
    needed = [
        [
            s.name or "everyone",
            number(s.exposure.effect.value),
            *map(percent, (s.robustness, s.interval_robustness)),
        ]
        for s in scenarios
    ]
    bounds = [[s.name or "everyone", *bounds_cells(s)] for s in scenarios]
    marks = [
        [mark.name, percent(mark.outcome_share), percent(mark.treatment_share), *bounds_cells(mark)]
        for mark in found.benchmarks
    ]
    shares = (
        f"With a confounder that explains {percent(found.outcome_share)} of the outcome and "
        f"{percent(found.treatment_share)} of the treatment"
    )
    sections = [
        Section(
            "The share that it takes", ["", "effect", "to reach zero", "to raise doubt"], needed
        ),
        Section(shares, ["", "the effect may be", limits], bounds),
        Section(
            "With a confounder as strong as a covariate",
            ["", "outcome", "treatment", "the effect may be", limits],
            marks,
        ),
    ]
    return [section for section in sections if section.rows and sentences.is_measured(found)]


def brief_sensitivity(found: Sensitivity) -> list[Section]:
    return [in_short([sentences.sensitivity_sentence(found)]), *sensitivity_sections(found)]
