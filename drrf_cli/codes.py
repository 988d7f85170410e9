"""The one table of what each finding means, and whether it is repaired, refused or warned of.

Scripts branch on the codes, so a released code never changes. The docs print this as Markdown.
"""

from enum import Enum


class Verdict(Enum):
    """What is done about a finding that matters. One too slight to matter is only a note."""

    REPAIRED = "repaired"  # The data settle the remedy, so it is applied.
    REFUSED = "refused"  # Only the user can settle it, so nothing is written.
    WARNED = "warning"  # The number is right for what was asked.


# Each code has when it is given, and then what is done or what to do.
Meanings = dict[str, tuple[str, str]]

REPAIRED: Meanings = {
    # The study's design
    "repeated_rows": (
        "several rows of one unit were counted as independent",
        "the unit becomes the `--cluster`",
    ),
    "assigned_by_cluster": (
        "the treatment goes to whole groups that are not the cluster",
        "the groups become the `--cluster`",
    ),
    "allocation_changed": (
        "the share treated changed over time, in an experiment or together with the outcome",
        "rows are compared within periods, or a column of probabilities becomes `--propensity`",
    ),
    "rows_left_out": (
        "comparing within a default control's groups would drop those that have one treatment",
        "groups that do not confound keep all their rows, as clusters. Otherwise as `poor_overlap`",
    ),
    "poor_overlap": (
        "a region lacks an arm, or over 10% of rows had a propensity (probability of an arm) "
        "under a twentieth of that arm's overall rate",
        "`fit` leads with the average where the arms compare, and the interval of the average "
        "over everyone allows for the rest",
    ),
    "weak_instrument": (
        "the instrument hardly moves the treatment",
        "the interval is the Anderson-Rubin set",
    ),
    "weak_first_stage": (
        "the treatment hardly jumps at the cutoff",
        "the interval is the Anderson-Rubin set",
    ),
    # Cells and rows
    "missing_value_code": (
        'a number\'s code is labelled as no answer, as 99 is by "Refused"',
        "it is a blank, and its row is dropped if it is the outcome or the treatment",
    ),
    "row_of_totals": ("a row is the sum of all the others", "it is left out"),
    # New rows
    "new_level": (
        "a target has a level that training never saw",
        "it gets the mean over the levels, with their spread in its interval",
    ),
    "out_of_range": (
        "a target lies outside the training range",
        "a row that is far outside gets a blank, and a near one the effect at the edge",
    ),
    "new_blanks": ("a number is blank, but never was in training", "the row gets a blank"),
    "extrapolated": ("rows lie where training could not compare the arms", "they get a blank"),
}

REFUSED: Meanings = {
    # A design that was not declared
    "cutoff_ignored": (
        "a threshold on some column decides the treatment, wholly or in large part",
        "`--running` and `--cutoff`",
    ),
    "panel_ignored": (
        "units adopt the treatment over time, or share shocks that the fit leaves in",
        "`--unit` and `--time`",
    ),
    "offer_ignored": (
        "a column is named as the assignment, and some rows took the other arm",
        "`--instrument`",
    ),
    "censoring_ignored": (
        "the outcome looks like a time, and another column like its status",
        "`--event` or `--censored`, and `--horizon`",
    ),
    "cells_ignored": (
        "the outcome is a rate, a total or a mean over a count in each row",
        "`--counts`, a ratio as the outcome, or `--weights`",
    ),
    "spread_needed": (
        "`--counts` is given with a mean or a total, which hides the spread within cells",
        "a row for each person; or `--weights`, or a ratio",
    ),
    "piled_doses": ("the response bends, and the dose has a dozen values or fewer", "`--doses`"),
    "mostly_zero_doses": (
        "half of the doses are zero, or a fifth and five times any other value",
        "`--doses`, or compare any against none",
    ),
    "delayed_entry": (
        "a column looks like the time at which rows entered the study",
        "keep rows that entered at 0, or count time from entry",
    ),
    "reversed_flag": (
        "the name of `--event` or `--censored` suggests the other",
        "give it as the other",
    ),
    "doubtful_cause": (
        "a value that may mean censoring would be taken for a competing event",
        "recode it as 0",
    ),
    # The controls
    "leak": ("a few columns all but determine the outcome or the treatment", "`--exclude` them"),
    "near_copy": (
        "one column explains over 96% of the outcome or the treatment, or is bands of it",
        "`--exclude` it, or name it in `--controls` if it came first",
    ),
    "mediator": (
        "the outcome never varies at one value of a control, which goes with the treatment",
        "`--exclude` it, if it follows from the treatment",
    ),
    "imbalance": (
        "a target or a control differs between an experiment's arms, beyond chance",
        "`--exclude` it, if it came after the treatment",
    ),
    "drifting_id": (
        "treatment and outcome both drift along a row counter",
        "name it in `--controls`",
    ),
    "not_adjusted_for": (
        "a control that may confound has too few comparisons in its groups, or cannot be read",
        "coarser groups; plain numbers",
    ),
    "cluster_confounds": (
        "groups differ in both treatment and outcome, and the controls leave them out",
        "add them to `--controls`",
    ),
    "controls_matter": (
        "there is no `--controls`, and columns that may explain a panel's trend, or an "
        "experiment's dropout or allocation, would clearly change the answer",
        "name those that came first, or give `--controls none`",
    ),
    # Cells and rows
    "outliers": (
        "a role's column holds a code for no answer, or a dose lies far from all others",
        "drop those rows with `--where`",
    ),
    "stray_doses": (
        "all rows have one of two treatments, but for under ten or a rare, far code",
        "drop those rows with `--where`",
    ),
    "duplicate_rows": ("over a tenth of the rows repeat another, far beyond chance", "delete them"),
    "in_both_arms": (
        "over 5% of an experiment's users were seen in more than one arm",
        "give them their first arm",
    ),
    "stray_quote": ("a quote seems to have swallowed other rows", "mend the file"),
    "swapped_dates": (
        "a spreadsheet seems to have swapped day and month in some dates",
        "use the file as it was before",
    ),
    "two_digit_years": ("years from 50 to 68 could be of either century", "write them in full"),
    "unreadable_labels": ("a catalogue of value labels could not be read", "mend or remove it"),
    "formulas_without_values": (
        "a workbook's formulas were never worked out",
        "recalculate and save it",
    ),
    # Missing outcomes
    "attrition": (
        "`--drop-missing` drops enough more outcomes from one arm to move the average far",
        "`--attrition`, or `--zero-missing` if a blank means zero",
    ),
    "respondents_differ": (
        "rows with a blank outcome were dropped, and differ in what the effect varies with",
        "`--attrition`",
    ),
    "few_seen": (
        "some kinds of row hardly ever have a seen outcome",
        "keep, with `--where`, those that sometimes respond",
    ),
    "few_followed": ("few rows stay uncensored until the horizon", "an earlier `--horizon`"),
    # An assumption that the data reject
    "no_overlap": (
        "hardly any row could have had another treatment, or a panel's treated rows are unlike "
        "all comparisons",
        "`--exclude` a column only if it follows from the treatment",
    ),
    "sample_ratio_mismatch": (
        "an experiment's arms differ in size from its design, beyond chance",
        "check the log, or give `--propensity`",
    ),
    "rare_dose": ("hardly any row had a dose near one of `--doses`", "ask for commoner doses"),
    "shift_leaves_data": (
        "`--shift` takes many rows to doses that hardly any row like them had",
        "a smaller shift",
    ),
    "pretrend": (
        "a panel's trends were not parallel before adoption",
        "controls that explain the trend; an earlier start",
    ),
    "most_treated_lost": ("most treated units have no untreated period", "add earlier periods"),
    "few_switch_off": (
        "a few units leave the treatment, which would change the estimator",
        "mend them, or drop them with `--where`",
    ),
    "negative_weights": (
        "two-way fixed effects would subtract some effects, or mix the arms, by enough to matter",
        "one arm or dose at a time against the untreated",
    ),
    "lasting_effect": (
        "a panel's effect goes on after the treatment is off",
        "a treatment column that stays on",
    ),
    "manipulation": (
        "the density of rows jumps at the cutoff",
        "find out whether rows could choose their side",
    ),
    "heaping": ("many rows share one value at or near the cutoff", "drop them with `--where`"),
    "covariate_jump": (
        "a target or a control jumps at the cutoff",
        "no `--controls`, so that the interval allows for it; `--exclude` it, if it came later",
    ),
    # Using a model
    "other_units": (
        "most rows lie far outside a target's training range, or it is on another scale",
        "give it in the training units",
    ),
    "direction_needed": (
        "a decision is asked on an outcome that is plainly a harm",
        "`--minimize` or `--maximize`",
    ),
    "cost_assumed": ("`--cost` leaves out an arm", "give it `=0`, if it is free"),
    "cost_not_subtracted": (
        "`--cost` and `--budget` are given without `--value`",
        "`--value`, which is 1 if the outcome is money",
    ),
    "narrow_bounds": (
        "the rows' weights are too poorly estimated for `sensitivity` to bound a confounder",
        "keep, with `--where`, only rows that could get either treatment",
    ),
    "ranking_confounds": (
        "the column of `--ranking` goes with the treatment, beyond the controls",
        "fit with it among the controls",
    ),
    "other_rows": ("`--benchmark` was given rows other than the training rows", "give it those"),
    "sql_inaccurate": (
        "the SQL strays by over a standard error, or loses over 5% of a policy's gain",
        "export one `--outcome` at a time, or use `predict`",
    ),
}

WARNED: Meanings = {
    # Little data
    "small_arm": ("an arm has under 50 rows (under 10 is an error)", "add data"),
    "few_clusters": ("there are under 30 clusters (under 10 is an error)", "finer clusters"),
    "uneven_weights": (
        "clusters or weights count as under 30 equal ones, and under half their number",
        "even them out with `--weights`",
    ),
    "few_events": ("the outcome or the event is very rare", "add data, or use a commoner one"),
    "few_treated": (
        "a panel has too few treated units to show their own noise",
        "add units whose treatment changes",
    ),
    "few_rows_at_cutoff": (
        "one side has few rows within the bandwidth",
        "add data near the cutoff",
    ),
    "small_groups": ("a group has under 20 rows", "merge rare levels"),
    # A wide interval
    "influential_rows": (
        "up to three rows, or a few far outcomes, move the average by its standard error",
        "check them; report both figures",
    ),
    "unnamed_jump": (
        "a column that was not named jumps at the cutoff, and would explain some of the effect",
        "`--exclude` it, if it follows from the treatment",
    ),
    "weights_are_counts": ("weights are whole numbers, and no two rows are alike", "`--counts`"),
    "weak_representer": (
        "the paper's method shrinks the rows' weights (the Riesz representer) hard",
        "`--method auto`",
    ),
    "not_converged": (
        "several lassos did not converge",
        "leave out controls that nearly repeat others",
    ),
    # The effects by targets
    "many_rare_levels": ("a column's pooled rare levels hold over 20% of the rows", "merge levels"),
    "most_rows_lost": (
        "a named control's groups without a comparison hold most of the rows",
        "coarser groups",
    ),
    "constant_target": ("a target has no two common values", "drop it from `--target`"),
    "no_splits": ("the targets are too rare to split on", "use other targets"),
    "impossible_effects": ("over 1% of effects exceed the outcome's whole range", "fewer targets"),
    "baseline_out_of_reach": (
        "some kinds of row could not have had the baseline of `--doses`, so `policy` refuses",
        "another `--baseline`",
    ),
    # Using a model
    "earlier_fit": (
        "a finding of a model from before there were codes",
        "read its message, or fit again",
    ),
    "drift": (
        "in new rows, a target's distribution, the average effect or the calibration has moved",
        "fit again on recent data",
    ),
    "arms_differ": ("the new rows and the model have different arms", "check the arms' labels"),
    "seen_rows": ("`evaluate` was given training rows", "give it new rows"),
    "over_budget": ("a policy tree was cut short to keep within the budget", "drop `--depth`"),
    "budget_not_binding": (
        "`--budget` is more than the dearest arm costs",
        "give a mean cost per row, or a share",
    ),
    "needs_python": (
        "`info` cannot give a `moment` or an `outcome_model`",
        "fit again from Python",
    ),
    "reveals_rows": (
        "the export of a model of format 3 or older has thresholds between single rows' values",
        "fit again before you share it",
    ),
    "missing_font": ("no font has some characters of a plot", "install one, or draw an `.svg`"),
}

TABLE = {Verdict.REPAIRED: REPAIRED, Verdict.REFUSED: REFUSED, Verdict.WARNED: WARNED}
VERDICTS = {code: verdict for verdict, meanings in TABLE.items() for code in meanings}
# Allowing the first also allows its special cases.
SPECIAL_CASES = {
    "poor_overlap": ("no_overlap",),
    "out_of_range": ("other_units",),
    "outliers": ("influential_rows",),
    "weak_representer": ("narrow_bounds",),
    "covariate_jump": ("unnamed_jump",),
}
WEAK_CODES = ("weak_instrument", "weak_first_stage")
# Models of earlier formats may hold these, and `--allow` takes them.
RETIRED = {
    "metric_left_out": "a column was taken as measured after the treatment",
    "sql_extrapolates": "the SQL did not mark the rows at which overlap was lacking",
}

NOTES: dict[str, str] = {
    "adjusted_away": "adjusting removed most of the plain difference",
    "adoption_in_gap": "units that adopted during a gap have no event time",
    "always_treated": "units with no untreated period were left out",
    "answer": "the result, in a sentence",
    "arm_withheld": "a policy does not give an arm where it could not be compared",
    "borrowed_errors": "small cohorts are taken to be as noisy as the untreated",
    "budget_unspent": "a policy tree leaves part of the budget",
    "cells_expanded": "a rate or a total was read as yes-or-no outcomes, one for each count",
    "clustered_by_unit": "errors are by unit, since `--cluster` is finer than that",
    "cluster_changes": "units that change cluster are counted in their first",
    "column_not_read": "a column of an R file holds objects, and was not read",
    "controls_left_out": "columns were left out of the default controls",
    "doubtful_pretrend": "trends may not have been quite parallel before adoption",
    "encoding_guessed": "the text is not UTF-8, and was read as Windows-1252",
    "endings": "how the rows' follow-up ended",
    "few_adopters": "few units adopt, so little is learned of how the effect varies",
    "few_comparisons": "some cells had too few comparisons to adjust for all the covariates",
    "few_in_both_arms": "a few users were seen in more than one arm",
    "few_shards": "a large fit uses fewer shards, and so more memory",
    "few_units": "there are too few units to cluster by",
    "files_skipped": "some files of a folder were skipped",
    "first_outcome": "of several outcomes, the first was taken",
    "fixed_effects": "how a column of groups was adjusted for",
    "formulas_guarded": "text that a spreadsheet would run got an apostrophe",
    "policy_from_sample": "a policy rests on a random sample of a very large fit's rows",
    "needs_memory": "this kind of fit holds all the rows of a large file in memory",
    "limited_weights": "extreme weights were capped",
    "unlearned_confounding": "intervals were widened for confounding that the rows show in part",
    "lines_skipped": "titles, footnotes or empty rows were skipped",
    "looks_like_codes": "a column that was read as a quantity looks like codes",
    "no_comparison": "treated rows with no untreated unit in their period were left out",
    "no_projection": "there are too few clusters for the linear projection",
    "old_format": "an old model gives some figures only roughly",
    "outcome_left_out": "the command does not apply to one of the outcomes",
    "outliers_as_blanks": "a covariate's outliers were adjusted for as blanks",
    "period_order": "the order in which periods that are labels were put",
    "plot_shortened": "the plot shows only the first targets",
    "rare_levels": "a column's rare levels were pooled",
    "read_as_categories": "digits that are stored as text were read as categories",
    "read_as_codes": "a labelled column was read by its codes",
    "read_as_days": "a column of times was read as days",
    "read_as_dose": "a treatment with few values was read as a dose",
    "read_as_percent": "5% was read as 0.05",
    "read_as_quotes": "a backslash and a quote were read as a quote",
    "read_locally": "this machine read the data for the cluster",
    "renamed": "a column is written under another name",
    "response_rates": "in what share of each arm the outcome is seen",
    "rounded_running": "the interval allows for a running variable that may be rounded",
    "rows_at_cutoff": "rows exactly at the cutoff were counted as below it",
    "rows_dropped": "rows with a blank, or of no weight, were dropped",
    "rows_filtered": "how many rows `--where` left out",
    "seen_once": "units that are seen in one period only were left out",
    "sheet_chosen": "which sheet of a workbook was read",
    "sql_approximate": "the SQL is a smaller model, and differs from `predict` by this much",
    "step_in_propensity": "the share treated has a step at one value of a control",
    "switches_off": "the treatment also switches off",
    "target_at_cutoff": "a target does not vary at the cutoff",
    "thin_overlap": "overlap is lacking, but too little to warn of",
    "treated_after": "a treatment that never changes was taken to begin in the second period",
    "unbalanced_panel": "some units lack some periods",
    "uneven_periods": "the periods are unevenly spaced",
    "unused_columns": "columns that would lower the noise, if they came first, were not named",
    "value_labels": "value labels were taken from a catalogue",
}

ERRORS: dict[str, str] = {
    "wrong_call": "an option or an argument is unknown, missing or malformed (exit 2)",
    "unusable_input": "the data, the model or what was asked of them cannot be used (exit 2)",
    "strict": "`--strict` met a warning, which is listed too (exit 2)",
    "cannot_write": "an output could not be written (exit 1)",
    "no_connection": "the cluster could not be reached, or was lost (exit 1)",
    "out_of_memory": "memory ran out (exit 1)",
    "unexpected_error": "a fault in drrf (exit 1)",
    "unfinished": "the command was killed, or is still running",
}


def meaning(code: str) -> str:
    """Say when a code is given, in words that quote nothing of the data."""
    if code in VERDICTS:
        return TABLE[VERDICTS[code]][code][0]
    return (NOTES | RETIRED).get(code, code)
