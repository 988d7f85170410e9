"""What each finding's code means. Scripts branch on these, so a released code never changes."""

from collections.abc import Iterable

from drrf_cli.findings import InputError, quote

# When each is given, and what to do. The docs print both as Markdown.
WARNINGS: dict[str, tuple[str, str]] = {
    # The study's design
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
    "allocation_changed": (
        "the share treated changed over time, in an experiment or together with the outcome",
        "adjust for the time, without `--randomised`; or give `--propensity`",
    ),
    "repeated_rows": ("several rows of one unit are counted as independent", "`--cluster`"),
    "in_both_arms": (
        "over 0.2% of the users were seen in more than one arm",
        "give them their first arm; `--cluster`, if each row was drawn by itself",
    ),
    # The controls
    "leak": (
        "a few columns all but determine a role's column, such as the outcome",
        "the `--exclude` that it gives",
    ),
    "near_copy": (
        "one column explains over 96% of a role's column, or is bands of it",
        "`--exclude` it",
    ),
    "mediator": (
        "the outcome never varies at one value of a control, which goes with the treatment",
        "`--exclude` it, if it follows from the treatment",
    ),
    "drifting_id": (
        "treatment and outcome both drift along a row counter",
        "name it in `--controls`",
    ),
    "not_adjusted_for": (
        "a control's groups offer too few comparisons, or its text could not be read",
        "coarser groups; plain numbers",
    ),
    "many_rare_levels": ("a column's pooled rare levels hold over 20% of the rows", "merge levels"),
    "most_rows_lost": ("groups without a comparison hold most of the rows", "coarser groups"),
    "assigned_by_cluster": (
        "the treatment goes to whole groups that are not the cluster",
        "`--cluster`",
    ),
    "cluster_confounds": (
        "groups differ in treatment, and the controls leave them out",
        "add it, or `--exclude` it",
    ),
    "poor_overlap": (
        "a region lacks an arm; over 10% of rows had a propensity (probability of an arm) under a "
        "twentieth of that arm's overall rate; or 99.9% of a dose is explained",
        "`--exclude` a column only if it follows from the treatment; else keep comparable rows",
    ),
    "weak_representer": (
        "the rows' weights (the Riesz representer) are poorly estimated",
        "keep only rows that could get either treatment",
    ),
    # The rows
    "influential_rows": (
        "up to three rows each move the average by more than its standard error without them",
        "check them; report both figures",
    ),
    "outliers": (
        "a value in a role's column lies far from the others, or is a code for no answer",
        "mend the file",
    ),
    "row_of_totals": ("a row is the sum of all the others, and was left out", "delete it"),
    "attrition": (
        "`--drop-missing` drops more outcomes from one arm",
        "fill them in, if they mean zero",
    ),
    "duplicate_rows": ("over a tenth of the rows repeat another, far beyond chance", "delete them"),
    "weights_are_counts": ("weights are whole numbers, and no two rows are alike", "`--counts`"),
    "small_arm": ("an arm has under 50 rows (under 10 is refused)", "add data"),
    "few_clusters": ("there are under 30 clusters (under 10 is refused)", "finer clusters"),
    "uneven_weights": (
        "clusters or weights count as under 30 equal ones, and under half their number",
        "even them out with `--weights`",
    ),
    "few_events": ("the outcome or the event is very rare", "add data, or use a commoner one"),
    # The question
    "sample_ratio_mismatch": (
        "an experiment's arms differ in size from its design, beyond chance",
        "check the log, or give `--propensity`",
    ),
    "imbalance": (
        "a column differs between an experiment's arms, beyond chance",
        "`--exclude` it, if it came after the treatment",
    ),
    "mostly_zero_doses": (
        "half of the doses are zero, or a fifth and five times any other value",
        "`--doses`, or compare any against none",
    ),
    "stray_doses": (
        "all rows have one of two treatments, but for under ten or a rare, far code",
        "mend those rows",
    ),
    "piled_doses": (
        "the response bends, and the dose sits on under 100 common values",
        "`--doses`",
    ),
    "rare_dose": ("hardly any row had a dose near one of `--doses`", "ask for commoner doses"),
    "baseline_out_of_reach": (
        "some kinds of row could not have had the baseline of `--doses`, so `policy` refuses",
        "another `--baseline`",
    ),
    "shift_leaves_data": (
        "`--shift` takes many rows to doses that hardly any row like them had",
        "a smaller shift",
    ),
    "weak_instrument": (
        "the instrument hardly moves the treatment",
        "report the Anderson-Rubin set that it gives",
    ),
    "few_followed": ("few rows stay uncensored until the horizon", "an earlier `--horizon`"),
    "pretrend": (
        "a panel's trends were not parallel before adoption",
        "controls that explain the trend; an earlier start",
    ),
    "few_treated": (
        "a panel has too few treated units to show their own noise",
        "add units whose treatment changes",
    ),
    "most_treated_lost": (
        "most treated units have no untreated period, and were left out",
        "add earlier periods",
    ),
    "few_switch_off": (
        "a few units leave the treatment, which changes the estimator",
        "check those rows",
    ),
    "manipulation": (
        "the density of rows jumps at the cutoff",
        "find out whether rows could choose their side",
    ),
    "heaping": ("many rows share one value at or near the cutoff", "fit without them, and compare"),
    "few_rows_at_cutoff": (
        "one side has few rows within the bandwidth",
        "add data near the cutoff",
    ),
    "weak_first_stage": (
        "the treatment hardly jumps at the cutoff",
        "check `--cutoff`; report the Anderson-Rubin set",
    ),
    "covariate_jump": (
        "a covariate jumps at the cutoff, and so was not adjusted for",
        "`--exclude` it, if it follows from the treatment",
    ),
    "not_converged": (
        "several lassos did not converge",
        "leave out controls that nearly repeat others",
    ),
    "respondents_differ": (
        "rows with a blank outcome were dropped, and differ in what the effect varies with",
        "`--attrition`",
    ),
    "few_seen": (
        "some kinds of row hardly ever have a seen outcome",
        "keep only those that sometimes respond",
    ),
    "delayed_entry": (
        "a column looks like the time at which rows entered the study",
        "keep rows that entered at 0, or count time from entry",
    ),
    "doubtful_cause": (
        "a value that may mean censoring was taken for a competing event",
        "recode it as 0",
    ),
    "reversed_flag": (
        "the name of `--event` or `--censored` suggests the other",
        "give it as the other",
    ),
    # The effects
    "constant_target": ("a target has no two common values", "drop it from `--target`"),
    "no_splits": ("the targets are too rare to split on", "use other targets"),
    "impossible_effects": ("over 1% of effects exceed the outcome's whole range", "fewer targets"),
    "small_groups": ("a group is too small for its interval to hold", "merge rare levels"),
    "earlier_fit": (
        "a finding of a model from before there were codes",
        "read its message, or fit again",
    ),
    # New rows
    "out_of_range": (
        "a target lies outside the training range, more often or further than chance allows",
        "check the units",
    ),
    "new_level": ("a target has a level that training never saw", "check the spelling"),
    "new_blanks": ("a target is blank, but never was in training", "fill it in"),
    "extrapolated": (
        "rows lie where training could not compare the arms",
        "mark them with `--overlap`, and do not act on them",
    ),
    "drift": (
        "in new rows, a target's distribution, the average effect or the calibration has moved",
        "fit again on recent data",
    ),
    "arms_differ": ("the new rows and the model have different arms", "check the arms' labels"),
    "ranking_confounds": (
        "the column of `--ranking` goes with the treatment, beyond the controls",
        "fit with it among the controls",
    ),
    "seen_rows": ("`evaluate` was given training rows", "give it new rows"),
    "other_rows": ("`--benchmark` was given rows other than the training rows", "give it those"),
    "over_budget": ("a policy tree would overspend on the new rows", "drop `--depth`"),
    "budget_not_binding": (
        "`--budget` is more than the dearest arm costs",
        "give a mean cost per row, or a share",
    ),
    "needs_python": (
        "`info` cannot give a `moment` or an `outcome_model`",
        "fit again from Python",
    ),
    "sql_inaccurate": (
        "the SQL strays by over a fifth of a standard error, or loses over 1% of a policy's gain",
        "export one `--outcome` at a time, or use `predict`",
    ),
    # Files
    "stray_quote": ("a quote seems to have swallowed other rows", "mend the file"),
    "swapped_dates": (
        "a spreadsheet seems to have swapped day and month in some dates",
        "use the file as it was before",
    ),
    "two_digit_years": ("years from 50 to 68 were read as 2050 to 2068", "write them in full"),
    "missing_value_code": (
        "a labelled code, such as 99, was read as a number",
        "declare it missing in the file",
    ),
    "unreadable_labels": ("a catalogue of value labels could not be read", "`--categorical`"),
    "formulas_without_values": (
        "a workbook's formulas were never worked out",
        "recalculate and save it",
    ),
    "missing_font": ("no font has some characters of a plot", "install one, or draw an `.svg`"),
}

NOTES: dict[str, str] = {
    "adjusted_away": "adjusting removed most of the plain difference",
    "adoption_in_gap": "units that adopted during a gap have no event time",
    "always_treated": "units with no untreated period were left out",
    "answer": "the result, in a sentence",
    "arm_withheld": "a policy gives no arm where it could not be compared with the baseline",
    "borrowed_errors": "small cohorts are taken to be as noisy as the untreated",
    "budget_unspent": "a policy tree leaves part of the budget",
    "cells_expanded": "a rate or a total was read as yes-or-no outcomes, one for each count",
    "clustered_by_unit": "errors are by unit, since units span clusters",
    "column_not_read": "a column of an R file holds objects, and was not read",
    "controls_left_out": "columns were left out of the default controls",
    "cost_assumed": "an arm with no `--cost` is taken to be free",
    "cost_not_subtracted": "under a budget with no `--value`, cost only counts against the budget",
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
    "metric_left_out": "a column of an experiment was taken as measured after the treatment",
    "no_comparison": "treated rows with no untreated unit in their period were left out",
    "no_projection": "there are too few clusters for the linear projection",
    "old_format": "an old model gives some figures only roughly",
    "outcome_left_out": "the command does not apply to one of the outcomes",
    "outliers_as_blanks": "a covariate's wild cells were adjusted for as blanks",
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
    "rows_at_cutoff": "rows exactly at the cutoff were counted as below it",
    "rows_dropped": "rows with a blank, or of no weight, were dropped",
    "seen_once": "units that are seen in one period only were left out",
    "sheet_chosen": "which sheet of a workbook was read",
    "sql_approximate": "the SQL is a smaller model, and differs from `predict` by this much",
    "sql_extrapolates": "the SQL does not mark the rows at which overlap was lacking",
    "step_in_propensity": "the share treated has a step at one value of a control",
    "switches_off": "the treatment also switches off",
    "target_at_cutoff": "a target does not vary at the cutoff",
    "thin_overlap": "overlap is lacking, but too little to warn of",
    "treated_after": "a treatment that never changes was taken to begin in the second period",
    "unbalanced_panel": "some units lack some periods",
    "uneven_periods": "the periods are unevenly spaced",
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


def allowed_codes(lists: Iterable[str]) -> frozenset[str]:
    """From comma-separated lists. A note's code is harmless, since it may once have warned."""
    codes = [code.strip() for each in lists for code in each.split(",") if code.strip()]
    for code in codes:
        if code in ERRORS:
            raise InputError(f"--allow takes warnings, and {quote(code)} is an error. Drop it.")
        if code not in WARNINGS and code not in NOTES:
            from difflib import get_close_matches

            (nearest,) = get_close_matches(code.lower(), WARNINGS, 1, cutoff=0)
            raise InputError(
                f"--allow: no warning has the code {quote(code)}. Did you mean {quote(nearest)}?"
            )
    return frozenset(codes)
