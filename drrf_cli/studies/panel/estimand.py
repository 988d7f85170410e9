"""A panel's estimands: a staggered adoption, or else two-way fixed effects.

differences in differences (Callaway and Sant'Anna 2021).
"""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.columns.design import Design, Positivity, Traits
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.roles import COVARIATES, Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import Treatment
from drrf_cli.files.columns import read_labels
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, Scores
from drrf_cli.studies.estimand import UNCHECKED, Estimand, section_lines
from drrf_cli.studies.panel.arranging import EVENT_TIME, PanelTreatment, arrange
from drrf_cli.studies.panel.axes import read_units
from drrf_cli.studies.panel.event_study import drift_p_value, pretrend_p_value, section
from drrf_cli.studies.panel.periods import read_periods
from drrf_cli.studies.scored import ScoredRows

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner

# A category among the controls may have a level for every so many units, within these bounds.
UNITS_PER_LEVEL, LEVEL_RANGE = 5, (12, 200)

STAGGERED_SECTIONS = {
    "event_time": ("Event study: periods since adoption, against the one before it", {}),
    "cohort": ("By cohort: the period of adoption", {}),
    "pretrend": ("Parallel trends", {"test": "test that they held before adoption"}),
}
# Under the first p-value, in either of two tests, trends that differed are refused, and under the
# second they are noted.
CLEAR_PRETREND, DOUBTFUL_PRETREND = 0.003, 0.03
SLIGHT_LEAD = 0.05  # Of the effect. Many units make clear even a gap that changes nothing.


@dataclass(frozen=True, kw_only=True)
class Panel(Estimand):
    unit: str
    time: str
    cross_sections: bool = False  # Whether a unit has several rows in a period.

    needs_auto, needs_memory = True, True

    def __post_init__(self) -> None:
        if self.time is None:
            raise InputError("--unit needs --time, the column of each row's period.")
        if self.unit is None:
            raise InputError(
                "--time needs --unit, the column of who is followed or of the group that is "
                "sampled. To adjust for time alone, name it in --controls."
            )

    @property
    def roles(self) -> dict[str, Role]:
        shared = ("--controls", "--exclude", "--cluster")
        why = "An effect for each unit cannot be told from its noise: use what describes the units."
        return {
            "unit": Role(read_units, shares_with=(*shared, "--treatment"), why_no_covariate=why),
            "cluster": Role(read_labels, shares_with=(*shared, *COVARIATES), stays_a_control=True),
            "time": Role(read_periods, shares_with=(*shared, *COVARIATES)),
        }

    @property
    def traits(self) -> Traits:
        return Traits(
            positivity=Positivity.NONE, compares_changes=True, derived_targets=(EVENT_TIME,)
        )

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        assert isinstance(treatment, PanelTreatment)
        posed, units = super().pose(columns, treatment), treatment.units
        independent = len(units.places) if self.cross_sections else len(units)
        return replace(
            posed,
            clusters=treatment.clusters,
            units=None if self.cross_sections else units.places,
            most_levels=int(np.clip(independent // UNITS_PER_LEVEL, *LEVEL_RANGE)),
        )

    def refusal(self, command: str, schema: Schema) -> str | None:
        return {
            "policy": f"These effects hold only for {self.population(schema)}, so they cannot say "
            "whom else to treat. Use `drrf curve` to see where they were large.",
            "sensitivity": "Its bounds are for a confounder of levels, which a panel removes. What "
            "can go wrong here is a difference in trends: see `drrf summary`, and docs/panels.md.",
        }.get(command)


@dataclass(frozen=True, kw_only=True)
class Staggered(Panel):
    periods: list[str] = field(default_factory=list)  # The labels of the file's, in order.

    kind, sections, picture = "staggered", STAGGERED_SECTIONS, "panel"

    def read_treatment(self, columns: RoleColumns) -> Treatment:
        for option in ("randomised", "propensity", "counts"):
            if getattr(columns.spec, option) not in (None, False):
                message = f"--{option} does not go with --unit and --time. Drop it."
                raise InputError(message, Remedy(set={option: None}))
        return arrange(columns, super().read_treatment(columns))

    def settled(self, treatment: Treatment) -> Estimand:
        assert isinstance(treatment, PanelTreatment)
        if not treatment.is_staggered:
            return Within(unit=self.unit, time=self.time, cross_sections=treatment.cross_sections)
        return replace(self, cross_sections=treatment.cross_sections, periods=treatment.periods)

    def score(self, design: Design, learner: "Learner", findings: Findings) -> ScoredRows:
        from drrf_cli.studies.panel.staggered import score_adoption

        return score_adoption(self, design, learner, findings)

    def check(self, design: Design, scores: list[Scores], findings: Findings) -> None:
        p_value = min(pretrend_p_value(scores[0]), drift_p_value(scores[0]))
        shown = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
        leads = [abs(lead.value) for lead in section(scores[0], "lead").values()]
        if p_value < CLEAR_PRETREND and max(leads) > SLIGHT_LEAD * abs(scores[0][ATE].value):
            findings.report(
                "pretrend",
                f"Trends were not parallel before adoption ({shown}), so the effect may be only a "
                "trend that went on. Add controls that explain the trend or, if units reacted "
                "ahead of time, start the treatment earlier.",
            )
        elif p_value < DOUBTFUL_PRETREND:
            findings.notice(
                "doubtful_pretrend",
                f"Trends may not have been quite parallel before adoption ({shown}). See "
                "`drrf summary --plot`.",
            )

    def lines(self, scores: Scores, level: float) -> list[Line]:
        lines = super().lines(scores, level)
        lines += section_lines(scores, "event_time", level) + section_lines(scores, "cohort", level)
        return [*lines, Line("pretrend", "test", p_value=pretrend_p_value(scores))]

    def description(self, schema: Schema) -> str:
        return f"{super().description(schema)}, by differences in differences"

    def population(self, schema: Schema) -> str:
        return "the treated, from adoption on (ATT)"

    def assumptions(self, schema: Schema) -> str:
        sampled = " The treatment must not change who is sampled, nor their covariates."
        return (
            "These are causal effects only under parallel trends: without the treatment, each "
            f"cohort's {schema.outcome} would have changed as much as that of untreated units with "
            "the same targets and controls. Units must also not react before they adopt, nor to "
            "others' adoption. The data can check the trends only before adoption."
        ) + sampled * self.cross_sections


@dataclass(frozen=True, kw_only=True)
class Within(Panel):
    kind, is_asked = "within", False

    def score(self, design: Design, learner: "Learner", findings: Findings) -> ScoredRows:
        from drrf_cli.studies.panel.within import score_within

        return score_within(self, design, learner, findings)

    def description(self, schema: Schema) -> str:
        return f"{super().description(schema)}, within {self.unit} and {self.time}"

    def population(self, schema: Schema) -> str:
        return f"rows weighted by how far {schema.treatment} moves within unit and period"

    def assumptions(self, schema: Schema) -> str:
        return (
            f"These are causal effects only if whatever else drives both {schema.treatment} and "
            f"{schema.outcome} is fixed for each {self.unit}, shared in each {self.time}, or among "
            "the targets and controls (parallel trends). The treatment must act in its own period "
            f"alone, and change no control. {UNCHECKED}"
        )
