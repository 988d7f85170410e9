"""The order in which designs are recognised. The first that fits gives the only advice."""

from drrf_cli.arrays import is_nested
from drrf_cli.checks.recognition import draws, panels, periods, units
from drrf_cli.checks.recognition.cells import recognise_cells
from drrf_cli.checks.recognition.dependence import (
    Suspect,
    Suspects,
    are_units_ignored,
    report_panel,
)
from drrf_cli.checks.recognition.durations import recognise_duration
from drrf_cli.checks.recognition.survey import Column, Survey
from drrf_cli.checks.recognition.thresholds import recognise_cutoff
from drrf_cli.checks.recognition.unused import check_assigned_together, note_unused, unnamed_numbers
from drrf_cli.columns.design import Positivity
from drrf_cli.columns.schema import adjusting_also
from drrf_cli.findings import Findings
from drrf_cli.specification import adjusts_by_default

EARLIER_OUTCOME = "before"


def is_allowed_for(survey: Survey, time: Column) -> bool:
    """Tell whether the fit compares within its periods, or it is a covariate that may be no
    time."""
    schema = survey.design.schema
    levelled = [*schema.categorical, *(each.name for each in schema.targets if each.levels)]
    if time.name not in survey.covariates:
        return time.name in survey.design.counters  # These have a check of their own.
    return time.name in levelled or time.levels == 2 or not periods.has_periods(time)


def panel_suspects(survey: Survey, panel: panels.Panel, findings: Findings) -> Suspects:
    time, unit = survey.in_full(panel.time), units.read_units(survey, panel.unit)
    if not (time and unit):
        return Suspects()
    remedy = panel.remedy(survey, [])
    who, when = Suspect(unit.name, unit.groups, remedy), Suspect(time.name, time.groups, remedy)
    if are_units_ignored(survey.design, who, when):
        report_panel(survey.design, who, when, findings)
        return Suspects()
    return Suspects([when], [who], is_panel=True)


def loose_suspects(survey: Survey, findings: Findings) -> Suspects:
    design, found = survey.design, Suspects()
    times = periods.moving_times(survey)
    if design.schema.is_experiment:
        periods.check_allocation(survey, times, findings)
        found.counters = periods.drifting_counters(survey)
    else:
        found.periods = [
            Suspect(time.name, periods.spans(time), periods.adjusting_for(survey, time))
            for time in times
            if not is_allowed_for(survey, time)
        ]
    people = units.find_units(survey)
    for each in people:
        units.check_crossing(survey, each, findings)
    if any(units.check_assigned(survey, each, findings) for each in people):
        return Suspects()
    for each in people:
        is_held = each.name in design.schema.fixed_effects
        is_cluster = is_nested(each.groups, design.sample.clusters)
        adjusting = None
        if units.may_confound(survey, each):
            adjusting = adjusting_also(design.schema, each.name)
            adjusting.set["cluster"] = design.schema.cluster or each.name
        if not is_held and (adjusting or not is_cluster):
            remedy = units.clustering_by(each)
            found.units.append(Suspect(each.name, each.groups, remedy, adjusting))
    return found


def recognise(survey: Survey, findings: Findings) -> Suspects:
    """Report a design that the command ignores. What only the scores can judge is given back."""
    design, roles = survey.design, survey.roles
    traits = design.traits
    if traits.compares_changes:
        check_assigned_together(survey, findings)
    elif survey.spec.controls is None and not adjusts_by_default(survey.spec):
        note_unused(survey, findings)
    if traits.positivity is Positivity.NONE:
        return Suspects(bystanders=unnamed_numbers(survey) if "running" in design.roles else {})
    if EARLIER_OUTCOME in design.roles:
        panels.refuse_period_as_outcome(survey, EARLIER_OUTCOME)
    is_levels = traits.positivity is Positivity.EVERY_ARM and traits.has_whole_response
    is_plain = is_levels and traits.is_one_column and traits.assigned_role == "treatment"
    is_alone = is_plain and len(roles.outcome_columns) == 1
    pairs = list(panels.candidates(survey)) if is_plain else []
    wider = survey.with_rows_left_out() if is_plain and design.sample.arms == 2 else survey
    wider_pairs = pairs if wider is survey else list(panels.candidates(wider))
    if (
        panels.recognise_adoption(wider, wider_pairs, findings)
        or (is_levels and recognise_cutoff(survey, findings))
        or (is_plain and panels.recognise_two_periods(survey, findings))
        or (is_plain and draws.recognise_offer(survey, findings))
        or draws.recognise_propensity(survey, findings)
        or (is_alone and recognise_duration(survey, findings))
        or (is_alone and recognise_cells(survey, findings))
    ):
        return Suspects()
    is_drawn = design.schema.is_experiment or "counts" in design.roles
    if not is_drawn and (panel := panels.find_long_panel(survey, pairs)):
        return panel_suspects(survey, panel, findings)
    return loose_suspects(survey, findings)
