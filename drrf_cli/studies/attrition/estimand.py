"""The effect on everyone, when some outcomes are missing at random, and Lee bounds in case not."""

from copy import copy
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.copies import Response, shares_explained
from drrf_cli.columns.design import Design
from drrf_cli.columns.fixed_roles import read_outcome
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.roles import Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.sizes import FEW_ARM_ROWS, LEAST_ARM_ROWS
from drrf_cli.columns.treatment import Treatment
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, Score, Scores
from drrf_cli.studies.attrition.lee_bounds import Arm, effect_interval, lee_bounds
from drrf_cli.studies.estimand import Wrapping, section_lines
from drrf_cli.studies.scored import NuisanceFit
from drrf_cli.wording import counted, quote

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner

LOWER, UPPER = "attrition/lower", "attrition/upper"
# Few are seen if this fraction of the rows had under this probability of it. Any strong predictor
# of dropout leaves a few in its tail.
THIN_FRACTION, THIN_PROBABILITY = 0.05, 0.05
TELLING = 0.3  # The R² from which one covariate is named as marking those rows.
SECTIONS = {
    "attrition": (
        "Lee bounds, for those whose outcome is seen in either arm",
        {"lower": "lower bound", "upper": "upper bound", "ate": "the effect"},
    ),
    "response": ("Fraction whose outcome is seen", {}),
}


def count_seen(
    name: str, seen: Array, counts: Array, treatment: Treatment, findings: Findings
) -> None:
    groups = {
        f" of arm {quote(label)}": treatment.values == arm
        for arm, label in enumerate(treatment.arms)
    } or {"": np.ones(len(seen), bool)}
    rates = []
    for whose, members in groups.items():
        count, size = int(counts @ (members & seen)), int(counts @ members)
        rates.append(f"{count:,} of {counted(size, 'row')}{whose} ({count / size:.1%})")
        if count < min(size, LEAST_ARM_ROWS):
            raise InputError(
                f"{quote(name)} is seen in {rates[-1]}, and at least {LEAST_ARM_ROWS} are needed "
                "to stand for the rest. Drop those rows, or add data."
            )
        if count < FEW_ARM_ROWS <= size:
            findings.report(
                "small_arm",
                f"{quote(name)} is seen in only {rates[-1]}, so effects are imprecise. Add data.",
                name,
            )
    findings.notice("response_rates", f"{quote(name)} is seen in {', '.join(rates)}.", name)


def marker_of(design: Design, rows: Array) -> list[str]:
    """Find the covariate that best tells those rows from the others, if one does."""
    marked = [Response(1.0 * rows)]
    shares = {
        encoding.name: shares_explained(values, bool(encoding.levels), marked)[0]
        for encoding, values in zip(design.covariates, design.sample.covariates, strict=True)
    }
    return [name for name in sorted(shares, key=shares.__getitem__)[-1:] if shares[name] > TELLING]


def warn_of_few_seen(design: Design, unlikely: Array, findings: Findings) -> None:
    names = marker_of(design, unlikely)
    marker = "".join(
        f" {quote(name)} marks them: if it was recorded with the outcome, --exclude it."
        for name in names
    )
    findings.report(
        "few_seen",
        f"{unlikely.mean():.0%} of the rows had under a {THIN_PROBABILITY:.0%} probability of a "
        "seen outcome, so theirs would be made up. Keep, with --where, only the kinds of row "
        f"that sometimes respond.{marker}",
        *names,
    )


@dataclass(kw_only=True)
class Respondents(NuisanceFit):
    """A fit, with what the Lee bounds need beside it."""

    rates: Array  # Arms × rows: the probability of being seen, had the row got each.

    def arm(self, rows: Score, contrast: int, arm: int) -> Arm:
        """Return the baseline's means, or those of the contrast's arm."""
        design, signed = self.design, self.representer[contrast] * (1 if arm else -1)
        weights = (design.sample.treatment == arm) * np.maximum(signed, 0)
        if not (design.schema.targets or design.schema.controls):
            return Arm(rows, weights, [])
        mean = self.untreated_fit[contrast] + (arm > 0) * self.plug_in[contrast]
        mean = (mean - design.outcome.mean()) / design.outcome.std()
        return Arm(rows, weights, [self.rates[arm], self.rates[arm] * mean])


@dataclass(frozen=True, kw_only=True)
class Attrition(Wrapping):
    attrition: bool

    kind, wraps = "attrition", ("cate", "marginal", "shift", "policy")
    needs_auto, sections = True, SECTIONS

    @property
    def roles(self) -> dict[str, Role]:
        return self.base.roles | {"outcome": Role(read_outcome, may_be_blank=True)}

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        """Encode the question with blanks at a common value, which no learner gives any weight."""
        name, values = columns.names["outcome"], columns.values["outcome"]
        seen, counts = ~np.isnan(values), columns.values.get("counts", np.ones(len(values)))
        count_seen(name, seen, counts, treatment, columns.findings)
        filled = np.where(seen, values, np.quantile(values[seen], 0.5, method="lower"))
        view = copy(columns)
        view.values = columns.values | {"outcome": filled}
        return self.base.pose(view, treatment)

    def nuisances(
        self, design: Design, learner: "Learner", findings: Findings
    ) -> list[NuisanceFit]:
        from drrf_cli.studies.attrition.dropout import complete

        span, groupings = design.sample.span, design.sample.fixed_effects + design.idle_groups
        found = complete(learner.crossfit(design), design.outcome, design.seen, groupings)
        if (unlikely := found[1] < THIN_PROBABILITY).mean() > THIN_FRACTION:
            warn_of_few_seen(design, unlikely, findings)
        whole = design.with_outcome(found[0], span and span * design.outcome_scaling.scale)
        fit, *others = self.base.nuisances(
            design if design.seen.all() else whole, learner, findings
        )
        same = {field.name: getattr(fit, field.name) for field in fields(NuisanceFit)}
        return [fit, *others, Respondents(**same, rates=found[2:])]

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        *others, fit = fits
        assert isinstance(fit, Respondents)
        scores, design = self.base.scores(others, contrast), fit.design
        if not design.sample.arms:
            return scores
        rows, pair = replace(scores[ATE], extrapolated=None, spread=0.0), (0, contrast + 1)
        for arm in pair:
            rate = rows.of(1.0 * design.seen).within(design.sample.treatment == arm)
            scores[f"response/{design.schema.arms[arm]}"] = rate
        arms = [fit.arm(scores[ATE].measured(), contrast, arm) for arm in pair]
        bounds = lee_bounds(design.response, design.seen, *arms)
        return scores | dict(zip((LOWER, UPPER), bounds, strict=False))

    def lines(self, scores: Scores, level: float) -> list[Line]:
        lines, added = super().lines(scores, level), section_lines(scores, "attrition", level)
        if added:
            low, high = effect_interval(
                added[0], added[1], scores[LOWER].estimate().clusters, level
            )
            added.append(Line("attrition", "ate", ci_lower=low, ci_upper=high))
        added += section_lines(scores, "response", level)
        return lines + [replace(line, p_value=np.nan) for line in added]

    def description(self, schema: Schema) -> str:
        return f"{self.base.description(schema)}, for rows with and without an outcome"

    def assumptions(self, schema: Schema) -> str:
        bounds = (
            " The Lee bounds need instead that the treatment moves everyone's response one way."
        )
        return (
            f"{self.base.assumptions(schema)} Outcomes must also be missing at random: a blank "
            "says nothing of its value, given the treatment, targets and controls."
            + bounds
            * bool(schema.arms)
        )
