"""Staggered adoption: the ATT, against the never and the not yet treated, by doubly robust
differences in differences (Callaway and Sant'Anna 2021)."""

from dataclasses import dataclass, field, replace

from drrf_cli.design import panels
from drrf_cli.design.design import Design
from drrf_cli.design.panels import Adoption
from drrf_cli.design.posing import Posed, RoleColumns
from drrf_cli.design.schema import Schema
from drrf_cli.design.treatment import Treatment
from drrf_cli.estimands.estimand import Estimand, section_lines
from drrf_cli.estimands.learner import Learner, NuisanceFit
from drrf_cli.estimands.panel.event_study import pretrend_p_value, section
from drrf_cli.estimands.panel.panel import EVENT_TIME, Panel, axes
from drrf_cli.estimands.panel.within import Within
from drrf_cli.findings import Findings, InputError, quote
from drrf_cli.scores.estimate import Line
from drrf_cli.scores.linear import ATE, Scores

SECTIONS = {
    "event_time": ("Event study: periods since adoption, against the one before it", {}),
    "cohort": ("By cohort: the period of adoption", {}),
    "pretrend": ("Parallel trends", {"test": "test that they held before adoption"}),
}
# Under the first p-value trends that differed are a warning, and under the second a note.
CLEAR_PRETREND, DOUBTFUL_PRETREND = 0.01, 0.05
SLIGHT_LEAD = 0.05  # Of the effect. Many units make clear even a gap that changes nothing.


@dataclass(frozen=True, kw_only=True)
class Staggered(Panel):
    periods: list[str] = field(default_factory=list)  # The labels of the file's, in order.

    kind, sections = "staggered", SECTIONS

    def read_treatment(self, columns: RoleColumns) -> Treatment:
        """A group that is given as both unit and treatment is treated in the second period."""
        for option in ("propensity", "counts"):
            if getattr(columns.spec, option) is not None:
                raise InputError(f"--{option} does not go with --unit and --time. Drop it.")
        treatment, (units, periods) = super().read_treatment(columns), axes(columns)
        panels.check_axes(units, periods)
        if treatment.name != self.unit:
            return treatment
        if len(periods) > 2 or len(treatment.arms) != 2:
            raise InputError(
                f"{quote(self.unit)} is both the unit and the treatment, which is clear only for "
                "two groups and two periods. Give as --treatment a column that is 1 from adoption."
            )
        columns.findings.notice(
            "treated_after",
            f"{quote(self.unit)} = {treatment.arms[1]} is taken to be treated in period "
            f"{periods.labels[1]}, and not yet in {periods.labels[0]}.",
            self.unit,
        )
        return replace(treatment, values=treatment.values * periods.places)

    def settled(self, columns: RoleColumns, treatment: Treatment) -> Estimand:
        units, periods = axes(columns)
        sections = panels.are_cross_sections(units, periods, columns.sheet.rows[columns.index])
        adoption = Adoption.of(units, periods, treatment.values > 0)
        if len(treatment.arms) != 2 or adoption.switches_off.any():
            return Within(unit=self.unit, time=self.time, cross_sections=sections)
        return replace(self, cross_sections=sections, periods=columns.cells["time"].labels)

    def pose(self, columns: RoleColumns, treatment: Treatment) -> Posed:
        (units, periods), treated = axes(columns), treatment.values > 0
        panels.check_comparable(units, periods, treated, treatment.name)
        adoption = Adoption.of(units, periods, treated)
        kept = panels.usable_units(units, periods, adoption, columns.findings)[units.places]
        posed = self.posed(columns, treatment, kept, rows_will_do=self.cross_sections)
        units, periods = axes(columns)
        adoption = Adoption.of(units, periods, posed.treatment.values > 0)
        panels.note_gaps(units, periods, adoption, columns.findings)
        since = periods.places - adoption.first_treated[units.places]
        columns.derive(EVENT_TIME, since * posed.treatment.values)
        return posed

    def nuisances(self, design: Design, learner: Learner, findings: Findings) -> list[NuisanceFit]:
        from drrf_cli.estimands.panel.adopting import fit_adoption

        return [fit_adoption(design, learner, self.periods, self.cross_sections, findings)]

    def check(self, design: Design, scores: list[Scores], findings: Findings) -> None:
        p_value = pretrend_p_value(scores[0])
        shown = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
        leads = [abs(lead.value) for lead in section(scores[0], "lead").values()]
        if p_value < CLEAR_PRETREND and max(leads) > SLIGHT_LEAD * abs(scores[0][ATE].value):
            findings.warn(
                "pretrend",
                f"Trends were not parallel before adoption ({shown}), so the effect may be only a "
                "trend that went on. See `drrf summary --plot`. Add controls that explain the "
                "trend or, if units reacted ahead of time, start the treatment earlier.",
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
        return f"{super().description(schema)}, on the treated, by differences in differences"

    def population(self, schema: Schema) -> str:
        return "the treated, from adoption on (ATT)"

    def assumptions(self, schema: Schema) -> str:
        return (
            "These are causal effects only under parallel trends: without the treatment, each "
            f"cohort's {schema.outcome} would have changed as much as that of untreated units with "
            "the same targets and controls. Units must also not react before they adopt, nor to "
            "others' adoption. The data can check the trends only before adoption."
        )
