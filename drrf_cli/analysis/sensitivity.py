"""All that `sensitivity` reports: robustness values, bounds, and benchmarks."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from drrf_cli.analysis.applicability import admit
from drrf_cli.analysis.bias_bounds import Exposure, strength
from drrf_cli.analysis.exposure import (
    Inside,
    exposure_of,
    warn_of_shrinkage,
)
from drrf_cli.analysis.groups import chosen_targets, grouped_scores, warn_of_small_groups
from drrf_cli.arrays import Array
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.training import Training
from drrf_cli.model.model import Model
from drrf_cli.specification import Columns

DEFAULT_SHARE = 0.03


@dataclass
class Scenario:
    """One set of rows under a confounder of one strength. `name` is empty for all rows."""

    name: str
    exposure: Exposure
    robustness: float
    interval_robustness: float
    lower: Line
    upper: Line


@dataclass
class Benchmark:
    """A confounder as strong as some observed covariates."""

    name: str
    outcome_share: float
    treatment_share: float
    shift: float  # How far the estimate moves when they are left out.
    lower: Line
    upper: Line


@dataclass
class Sensitivity:
    """One contrast's results."""

    outcome_share: float
    treatment_share: float
    level: float
    overall: Scenario
    groups: list[Scenario]
    benchmarks: list[Benchmark] = field(default_factory=list)

    def lines(self) -> list[Line]:
        scenarios, lines = [self.overall, *self.groups], []
        for each in scenarios:
            lines += [
                Line("robustness", f"estimate{suffix(each.name)}", each.robustness),
                Line("robustness", f"interval{suffix(each.name)}", each.interval_robustness),
            ]
        lines += [bound for each in scenarios for bound in (each.lower, each.upper)]
        for mark in self.benchmarks:
            for term in ("outcome_share", "treatment_share", "shift"):
                lines.append(Line("benchmark", term + suffix(mark.name), getattr(mark, term)))
            lines += [mark.lower, mark.upper]
        return lines


def suffix(name: str) -> str:
    return f":{name}" if name else ""


def check_request(outcome_share: float, treatment_share: float, level: float) -> None:
    for option, share in (
        ("--outcome-share", outcome_share),
        ("--treatment-share", treatment_share),
    ):
        if not 0 <= share < 1:
            raise InputError(f"{option} must be from 0 to under 1, such as 0.03, not {share:g}.")
    if not 0.5 < level < 1:
        raise InputError(f"--level must be between 0.5 and 1 for one-sided limits, not {level:g}.")


def compared_groups(
    model: Model, target: int, contrast: int, findings: Findings
) -> Iterator[tuple[str, Inside]]:
    """The name of each that has compared rows, and how to find its rows."""
    groups, (score, cells) = grouped_scores(model, target, contrast)
    warn_of_small_groups(model.schema.targets[target], np.bincount(cells, score.rows), findings)

    def inside(group: int, part: Training) -> Array:
        return np.asarray(groups.of(part.targets[target]) == group)

    for group in np.unique(cells[score.compared]).tolist():
        yield groups.names[group], partial(inside, group)


def find_sensitivity(
    model: Model,
    findings: Findings,
    *,
    outcome_share: float = DEFAULT_SHARE,
    treatment_share: float = DEFAULT_SHARE,
    by: Columns = None,
    level: float = 0.95,
) -> list[Sensitivity]:
    admit("sensitivity", model)
    check_request(outcome_share, treatment_share, level)
    training, bias = model.training, float(strength(outcome_share, treatment_share))
    targets, results = chosen_targets(model.schema, by), []

    def scenario(name: str, exposure: Exposure) -> Scenario:
        values = exposure.robustness(), exposure.interval_robustness(level)
        return Scenario(
            name, exposure, *values, *exposure.bounds("bound", suffix(name), bias, level)
        )

    for contrast in range(len(model.effects)):
        warn_of_shrinkage(model, contrast, findings)
        overall = scenario("", exposure_of(training, contrast))
        others = [
            scenario(name, exposure_of(training, contrast, inside))
            for target in targets
            for name, inside in compared_groups(model, target, contrast, findings)
        ]
        results.append(Sensitivity(outcome_share, treatment_share, level, overall, others))
    return results


def add_benchmark(results: list[Sensitivity], name: str, long: Training, short: Training) -> None:
    """From scores with and without some covariates: what they add, over what is then left."""
    for contrast, result in enumerate(results):
        full, less = (exposure_of(scored, contrast) for scored in (long, short))
        gains = (less.sigma2.value / full.sigma2.value - 1, full.nu2.value / less.nu2.value - 1)
        outcome_share, treatment_share = np.clip(gains, 0, (1, 0.99)).tolist()
        bias = float(strength(outcome_share, treatment_share))
        lower, upper = result.overall.exposure.bounds("benchmark", suffix(name), bias, result.level)
        shift = less.effect.value - full.effect.value
        result.benchmarks.append(
            Benchmark(name, outcome_share, treatment_share, shift, lower, upper)
        )
