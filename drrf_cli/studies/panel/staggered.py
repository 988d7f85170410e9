"""Staggered adoption: the ATT, against the never and the not yet treated, by doubly robust
differences in differences (Callaway and Sant'Anna 2021)."""

from dataclasses import dataclass, field, replace

from drrf_cli.columns.design import Design
from drrf_cli.columns.posing import RoleColumns
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import Treatment
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, Scores
from drrf_cli.studies.estimand import Estimand, section_lines
from drrf_cli.studies.learner import Learner, NuisanceFit
from drrf_cli.studies.panel.arranging import PanelTreatment, arrange
from drrf_cli.studies.panel.event_study import drift_p_value, pretrend_p_value, section
from drrf_cli.studies.panel.panel import Panel
from drrf_cli.studies.panel.within import Within

SECTIONS = {
    "event_time": ("Event study: periods since adoption, against the one before it", {}),
    "cohort": ("By cohort: the period of adoption", {}),
    "pretrend": ("Parallel trends", {"test": "test that they held before adoption"}),
}
# Under the first p-value, in either of two tests, trends that differed are refused, and under the
# second they are noted.
CLEAR_PRETREND, DOUBTFUL_PRETREND = 0.003, 0.03
SLIGHT_LEAD = 0.05  # Of the effect. Many units make clear even a gap that changes nothing.


@dataclass(frozen=True, kw_only=True)
class Staggered(Panel):
    periods: list[str] = field(default_factory=list)  # The labels of the file's, in order.

    kind, sections, picture = "staggered", SECTIONS, "panel"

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

    def nuisances(self, design: Design, learner: Learner, findings: Findings) -> list[NuisanceFit]:
        from drrf_cli.studies.panel.adopting import fit_adoption

        return [fit_adoption(design, learner, self.periods, self.cross_sections, findings)]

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
