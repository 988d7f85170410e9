"""How far a hidden confounder could move an average effect: robustness values, bounds, benchmarks.

The method is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short". It
needs only the residuals and the representer, so it is the same for every linear estimand.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtrit

from drrf_cli.analysis.applicability import admit, chosen_targets
from drrf_cli.analysis.groups import grouped_scores, warn_of_small_groups
from drrf_cli.arrays import Array
from drrf_cli.columns.design import Positivity
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.estimate import Estimate, Line
from drrf_cli.inference.score import ATE, EFFECT, NU2, Score
from drrf_cli.inference.training import Training
from drrf_cli.model.model import Model
from drrf_cli.specification import Columns

# Floors and ridges shrink the representer. Past this share of rows, or this shortfall of α² from
# m(α), which it should equal on average, they make the result look safer than it is.
LIMITED_SHARE, SHORTFALL = 0.02, 0.25
Inside = Callable[[Training], Array]  # Which of a part's rows are in a group.

DEFAULT_SHARE = 0.03


def strength(outcome_r2: Array | float, treatment_r2: Array | float) -> Array:
    """Return the greatest bias that these partial R² allow, in units of σν."""
    return np.sqrt(np.multiply(outcome_r2, treatment_r2) / np.subtract(1, treatment_r2))


def equal_partial_r2(needed: float) -> float:
    """Return the partial R² which, of both outcome and treatment, has this strength."""
    return 2 / (1 + float(np.sqrt(1 + 4 / needed**2))) if needed > 0 else 0.0


@dataclass
class Exposure:
    """An average effect has a σ² and a ν², whose product's root is the scale of any bias."""

    effect: Estimate
    sigma2: Estimate
    nu2: Estimate

    @property
    def scale(self) -> float:
        return float(np.sqrt(self.sigma2.value * self.nu2.value))

    def moved(self, by: float) -> Estimate:
        """Return the effect plus `by` times σν, with the errors of all three."""
        sigma2, nu2, effect = self.sigma2, self.nu2, self.effect
        if not self.scale > 0:
            return effect
        shifts = (sigma2.value * nu2.shifts + nu2.value * sigma2.shifts) / (2 * self.scale)
        value = effect.value + by * self.scale
        return Estimate(value, effect.shifts + by * shifts, effect.clusters)

    def robustness(self) -> float:
        return equal_partial_r2(abs(self.effect.value) / self.scale) if self.scale > 0 else np.nan

    def interval_robustness(self, level: float) -> float:
        """Return the equal partial R² at which the nearer bound's one-sided limit reaches zero."""
        if not (self.scale > 0 and self.effect.error > 0):
            return np.nan
        sign, critical = np.sign(self.effect.value), stdtrit(self.effect.clusters - 1, level)

        def limit(by: float) -> float:
            bound = self.moved(-sign * by)
            return float(sign * bound.value - critical * bound.error)

        most = 1.000001 * abs(self.effect.value) / self.scale
        return equal_partial_r2(brentq(limit, 0, most)) if limit(0) > 0 else 0.0

    def bounds(self, section: str, suffix: str, by: float, level: float) -> list[Line]:
        """Return both bounds. Each end of a bound's interval is a one-sided limit at `level`."""
        lines = (
            self.moved(sign * by).line(section, name + suffix, 2 * level - 1)
            for name, sign in (("lower", -1), ("upper", 1))
        )
        return [replace(line, p_value=np.nan) for line in lines]


def stored_diagnostic(model: Model, contrast: int, term: str) -> float:
    stored = (d for d in model.record.diagnostics if d.section == "diagnostics")
    return next((d.value for d in stored if (d.contrast, d.term) == (contrast, term)), 0.0)


def exposure_of(training: Training, contrast: int, inside: Inside | None = None) -> Exposure:
    """Estimate σ² and ν². NU2 is 2m(α) − α², whose mean is ν² less only the mean square of the
    representer's error.

    An effect on the treated has their flag as NU2's denominator. Its representer is then over their
    share of the rows, so ν² is over that share squared.
    """

    def means(part: Training) -> list[Score]:
        loss, rows = part.score(contrast, NU2), inside and inside(part)
        squares = (part.residual[contrast] ** 2, part.representer[contrast] ** 2)
        others = (loss.numerator, np.broadcast_to(loss.denominator, len(loss.weights)), *squares)
        scores = [part.score(contrast, ATE if rows is None else EFFECT), *map(loss.of, others)]
        return [(score if rows is None else score.within(rows)).measured() for score in scores]

    effect, nu2, share, sigma2, size = training.pooled(means)
    if np.ndim(training.totals[contrast][NU2].denominator):
        nu2 = nu2 / (share * share) if share.value > 0 else nu2.of(nu2.numerator, share.numerator)
    elif not nu2.value > 0:  # Where the representer is worse than none, only its size is left.
        nu2 = size
    return Exposure(effect.jackknife(), sigma2.jackknife(), nu2.jackknife())


def shrinkage_cause(model: Model, contrast: int) -> str | None:
    """Say why ν² is too small, if it is. Known propensities need no floor, and an effect on the
    treated needs no row to be treated."""
    training, most = model.training, LIMITED_SHARE * model.record.rows_used
    if stored_diagnostic(model, contrast, "limited_rows") > most:
        return "Overlap is poor, so the largest weights were limited"
    if model.schema.is_experiment:
        return None
    if model.estimand.traits.positivity is Positivity.BASELINE:
        is_poor = any(finding.code == "poor_overlap" for finding in model.record.findings)
    else:
        is_poor = stored_diagnostic(model, contrast, "poor_overlap_rows") > most
    # Since format 4, such rows are not among those that the bounds are for.
    if is_poor and (model.record.first_format < 4 or not training.totals[contrast][ATE].is_partial):
        return "Overlap is poor, so the largest weights are seldom seen"
    loss = training.totals[contrast][NU2].measured()
    squares = training.pooled(
        lambda part: [part.score(contrast, NU2).measured().of(part.representer[contrast] ** 2)]
    )[0].value
    applied = (loss.value + squares) / 2
    if not np.ndim(loss.denominator) and abs(squares - applied) > SHORTFALL * max(squares, applied):
        return "The representer fits held-out rows poorly"
    return None


def warn_of_shrinkage(model: Model, contrast: int, findings: Findings) -> None:
    if model.overlap is None:
        findings.notice(
            "old_format",
            "This model is of the first format, which kept the Riesz loss only as a mean. The "
            "errors of bounds, and the figures of groups, are therefore approximate. A new fit "
            "has them all.",
        )
    if cause := shrinkage_cause(model, contrast):
        findings.report(
            # A model of an earlier release gives its old numbers, with its old warning.
            "narrow_bounds" if model.record.first_format >= 4 else "weak_representer",
            f"{cause}. The robustness values are then too high and the bounds too narrow: a weaker "
            "confounder may be enough. "
            "Keep, with --where, only rows that could get either treatment.",
        )


@dataclass
class Scenario:
    """A scenario puts some rows under a confounder of one strength. All rows have no `name`."""

    name: str
    exposure: Exposure
    robustness: float
    interval_robustness: float
    lower: Line
    upper: Line


@dataclass
class Benchmark:
    """A benchmark supposes a confounder as strong as some observed covariates."""

    name: str
    outcome_share: float
    treatment_share: float
    shift: float  # How far the estimate moves when they are left out.
    lower: Line
    upper: Line


@dataclass
class Sensitivity:
    outcome_share: float
    treatment_share: float
    level: float
    overall: Scenario
    groups: list[Scenario]
    benchmarks: list[Benchmark] = field(default_factory=list)

    def lines(self) -> list[Line]:
        scenarios, lines = [self.overall, *self.groups], []
        for scenario in scenarios:
            lines += [
                Line("robustness", f"estimate{suffix(scenario.name)}", scenario.robustness),
                Line(
                    "robustness", f"interval{suffix(scenario.name)}", scenario.interval_robustness
                ),
            ]
        lines += [bound for scenario in scenarios for bound in (scenario.lower, scenario.upper)]
        for mark in self.benchmarks:
            for term in ("outcome_share", "treatment_share", "shift"):
                lines.append(Line("benchmark", term + suffix(mark.name), getattr(mark, term)))
            lines += [mark.lower, mark.upper]
        return lines


def suffix(name: str) -> str:
    return f":{name}" if name else ""


def check_request(outcome_share: float, treatment_share: float, level: float) -> None:
    shares = {"--outcome-share": outcome_share, "--treatment-share": treatment_share}
    for option, share in shares.items():
        if not 0 <= share < 1:
            raise InputError(f"{option} must be from 0 to under 1, such as 0.03, not {share:g}.")
    if not 0.5 < level < 1:
        raise InputError(f"--level must be between 0.5 and 1 for one-sided limits, not {level:g}.")


def compared_groups(
    model: Model, target: int, contrast: int, findings: Findings
) -> Iterator[tuple[str, Inside]]:
    """Yield the name of each group that has compared rows, and how to find its rows."""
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
        bounds = exposure.bounds("bound", suffix(name), bias, level)
        return Scenario(name, exposure, *values, *bounds)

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
    """Measure what some covariates add, over what is then left, from scores with and without."""
    for contrast, result in enumerate(results):
        full, less = (exposure_of(scored, contrast) for scored in (long, short))
        gains = (less.sigma2.value / full.sigma2.value - 1, full.nu2.value / less.nu2.value - 1)
        outcome_share, treatment_share = np.clip(gains, 0, (1, 0.99)).tolist()
        bias = float(strength(outcome_share, treatment_share))
        lower, upper = result.overall.exposure.bounds("benchmark", suffix(name), bias, result.level)
        shift = less.effect.value - full.effect.value
        benchmark = Benchmark(name, outcome_share, treatment_share, shift, lower, upper)
        result.benchmarks.append(benchmark)
