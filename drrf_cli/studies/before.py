"""Differences in differences: the effect, on the treated, on the change since an earlier time."""

import re
from dataclasses import dataclass, replace
from shlex import quote as shell_quote
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, Positivity, Traits
from drrf_cli.columns.fixed_roles import read_outcome
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.roles import Kind, Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.sizes import check_outcome
from drrf_cli.columns.treatment import Treatment
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.score import ATE, BASELINE, EFFECT, NU2, Score, Scores
from drrf_cli.studies.arms import Arms, treated_terms
from drrf_cli.studies.estimand import UNCHECKED, DoublyRobust, weighted_by
from drrf_cli.studies.scored import NuisanceFit, plain_difference
from drrf_cli.wording import listing, number, quote

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner

PERIOD_NAME = re.compile(r"(is_?)?(post|after)(_?(period|treat\w*|\d+))?|period|time|wave|year")
MOST_PERIODS = 12
FINER = 6  # An outcome with this many times the values of another is not the same measure.


def is_period(name: str, earlier: Array, outcome: Array) -> bool:
    """Tell whether a column has a few values that the outcome could not have, or a period's
    name."""
    periods, values = np.unique(earlier), np.unique(outcome)
    if not 1 < len(periods) <= MOST_PERIODS:
        return False
    is_apart = periods[0] > values[-1] or periods[-1] < values[0]
    is_counted = not (np.any(periods % 1) or np.ptp(np.diff(periods)))
    is_coarser = len(values) > FINER * len(periods) and (len(periods) == 2 or np.any(values % 1))
    is_named = PERIOD_NAME.fullmatch(name.strip().lower())
    return bool(is_named or (is_counted and (is_coarser or (is_apart and len(values) > 1))))


@dataclass(frozen=True, kw_only=True)
class Before(DoublyRobust):
    before: str

    kind, needs_auto = "before", True
    why_one_outcome = "--before names the earlier value of one outcome"

    @property
    def roles(self) -> dict[str, Role]:
        why = "Adjusting for the earlier outcome would undo the comparison of changes."
        earlier = Role(read_outcome, Kind.EARLIER, shares_with=("--exclude",), why_no_covariate=why)
        return {"before": earlier}

    @property
    def traits(self) -> Traits:
        return Traits(positivity=Positivity.BASELINE)

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        if not treatment.arms:
            name = quote(treatment.name)
            raise InputError(f"--before compares arms, but {name} is a dose. Group it into arms.")
        if is_period(self.before, columns.values["before"], columns.values["outcome"]):
            values = listing(
                map(number, np.unique(columns.values["before"]).tolist()), quoted=False
            )
            raise InputError(
                f"--before takes each row's earlier outcome, but {quote(self.before)} looks like "
                f"a period ({values}). If each row is one period's, drop --before and give "
                f"--time {shell_quote(self.before)} --unit {shell_quote(treatment.name)}.",
                Remedy(set={"before": None, "time": self.before, "unit": treatment.name}),
            )
        change = columns.values["outcome"] - columns.values["before"]
        check_outcome(f"{columns.names['outcome']} less {self.before}", change, columns.findings)
        return EncodedQuestion(treatment, treatment, change)

    def nuisances(
        self, design: Design, learner: "Learner", findings: Findings
    ) -> list[NuisanceFit]:
        """Fit the nuisances of the ATT, which by targets is a ratio over the propensity."""
        from drrf_cli.effect.rough_curves import ratio_curves

        plain = learner.nuisances(design, Arms().moments(design))
        fitted, treated = plain.nuisances, 1.0 * plain.treated
        tops = treated * fitted.plug_in + fitted.treated_representer * fitted.residual
        parts = zip(tops, treated, fitted.treatment_model.mean[1:], strict=True)
        curves = [ratio_curves(plain.task.targets, *part) for part in parts]
        propensity, pilot = np.array([(c.denominator, c.pilot) for c in curves]).swapaxes(0, 1)
        on_treated = replace(
            fitted,
            plug_in=pilot + treated * (fitted.plug_in - pilot) / propensity,
            representer=fitted.treated_representer / propensity,
            applied=(fitted.treated_representer / propensity) ** 2,
            limited=fitted.limited & ~treated.any(axis=0),  # The treated all weigh the same.
            focus=propensity / propensity.mean(axis=1, keepdims=True),
        )
        return [replace(plain, nuisances=on_treated, ratios=curves), plain]

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        (fit, plain), scores = fits, super().scores(fits, contrast)
        att = scores[ATE].of(treated_terms(plain)[contrast], plain.treated[contrast])
        after = att.of(fit.design.outcome + fit.design.roles["before"]).within(
            plain.treated[contrast]
        )
        propensity = fit.ratios[contrast].denominator
        return {
            EFFECT: weighted_by(scores[EFFECT], propensity),
            NU2: att.of(plain.nuisances.treated_representer[contrast] ** 2, att.denominator),
            ATE: att,
            BASELINE: after - att,
        }

    def unadjusted(self, fits: list[NuisanceFit], contrast: int) -> Score:
        return plain_difference(fits[1], contrast)

    def refusal(self, command: str, schema: Schema) -> str | None:
        return {
            "policy": "These effects hold only for rows that were treated, so they cannot say whom "
            "else to treat. Use `drrf curve` to see where they were large."
        }.get(command)

    def title(self, schema: Schema, contrast: int) -> str:
        return f"{super().title(schema, contrast)}, by the change since {self.before}"

    def description(self, schema: Schema) -> str:
        return f"{Arms().description(schema)}, on the treated"

    def population(self, schema: Schema) -> str:
        return "the treated (ATT)"

    def assumptions(self, schema: Schema) -> str:
        return (
            "These are causal effects only under parallel trends: without the treatment, the "
            "treated would have changed as much as untreated rows with the same targets and "
            f"controls. {self.before} must also not yet have been affected. {UNCHECKED}"
        )
