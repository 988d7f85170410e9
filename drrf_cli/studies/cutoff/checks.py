"""Whether the sides of a cutoff are large enough and alike, and the doubts in its interval."""

from dataclasses import replace
from shlex import quote as shell_quote

import numpy as np

from drrf_cli.arrays import Array, standardise
from drrf_cli.columns.design import Design
from drrf_cli.columns.sizes import FEW_CLUSTERS, FEW_EVENTS
from drrf_cli.files.row_filter import other_than
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.regression import least_squares
from drrf_cli.inference.score import Score
from drrf_cli.studies.cutoff.covariates import covariate_jumps, determined_columns
from drrf_cli.studies.cutoff.histograms import DensityJump, density_jump, find_heap
from drrf_cli.studies.cutoff.local_linear import Running, Window, running_of
from drrf_cli.studies.cutoff.sides import LEAST_SIDE_ROWS, SIDES
from drrf_cli.wording import counted, listing, number, quote

LEAST_CLUSTERS = 8  # On each side, within the bandwidth. With fewer, no error can be measured.
FEW_ROWS = 15  # Of a side. Its height rests on the nearest quarter or so of them.
MANIPULATED, DENSITY_GAP = 0.002, 1.1  # A p-value, and a ratio that could change the answer.
LARGE_JUMP = 0.1  # Of a covariate, in standard deviations: the usual mark of imbalance.

NOTED = 0.5  # Of the standard error. A smaller allowance widens the interval by about a tenth.


def require_rows(design: Design, running: Running, bandwidth: float, is_given: bool) -> None:
    for name, side in zip(SIDES, running.sides, strict=True):
        near = side[running.distance[side] < bandwidth]
        values, clusters = (len(np.unique(v[near])) for v in (running.distance, running.clusters))
        if len(near) < LEAST_SIDE_ROWS or values < 2 or clusters < LEAST_CLUSTERS:
            among = f" in {counted(clusters, 'cluster')}" * (clusters < len(near))
            raise InputError(
                f"Too few rows {name} the cutoff: a bandwidth of {number(bandwidth)} leaves "
                f"{counted(len(near), 'row')}{among}, at {counted(values, 'value')} of "
                f"{quote(design.assignment.name)}. Each side needs {LEAST_SIDE_ROWS} rows"
                f"{f', {LEAST_CLUSTERS} clusters' * bool(among)} and 2 values. "
                + ("Widen --bandwidth, or drop it." if is_given else "Add data near the cutoff."),
                Remedy(set={"bandwidth": None}) if is_given else None,
            )


def require_first_stage(design: Design, window: Window, treatment: Array) -> None:
    if abs(window.jump(treatment)) <= 1e-9 * np.ptp(design.treatment.values):
        raise InputError(
            f"{quote(design.treatment.name)} does not jump at the cutoff, among the "
            f"{len(treatment):,} rows nearest to it. Check --running and --cutoff."
        )


def check_sizes(design: Design, window: Window, findings: Findings) -> None:
    rows = window.rows
    fewest = min(map(len, rows.sides))
    if (clusters := int(rows.clusters.max()) + 1) < min(FEW_CLUSTERS, len(rows)):
        findings.report(
            "few_clusters",
            f"Only {clusters} clusters lie within the bandwidth, so effects are imprecise. "
            "Use finer clusters. The running variable's own values need no --cluster.",
        )
    elif fewest < FEW_ROWS:
        findings.report(
            "few_rows_at_cutoff",
            f"One side has only {fewest} rows within the bandwidth, so effects are imprecise. "
            "Add data near the cutoff.",
        )
    values, counts = np.unique(design.response[window.index], return_counts=True)
    if (unusual := len(rows) - int(counts.max())) < min(FEW_EVENTS, len(rows) / 2):
        findings.report(
            "few_events",
            f"Within the bandwidth, {quote(design.schema.outcome)} is {values[counts.argmax()]:g} "
            f"in all but {counted(unusual, 'row')}, so effects are imprecise. Widen "
            "--bandwidth, or use a commoner outcome.",
            design.schema.outcome,
        )


def without_heap(design: Design, offset: float) -> Remedy:
    value = design.roles["running"][np.argmin(np.abs(design.roles["offset"] - offset))]
    return Remedy(add={"where": other_than(design.assignment.name, np.array([value]))})


def check_density(design: Design, running: Running, findings: Findings) -> DensityJump | None:
    name, found = design.assignment.name, density_jump(running)
    if heap := find_heap(design.roles["offset"], running.clusters):
        place = "at" if heap[0] == 0 else "just above" if heap[0] > 0 else "just below"
        findings.report(
            "heaping",
            f"Heaping: {heap[1]:,} rows share one value of {quote(name)} {place} the cutoff, far "
            "more than at the values around it. If they were rounded or placed there, they bias "
            "the effect. Drop them (a donut).",
            name,
            remedy=without_heap(design, heap[0]),
        )
    elif found and found.p_value < MANIPULATED and max(found.ratio, 1 / found.ratio) > DENSITY_GAP:
        p_value = "< 0.001" if found.p_value < 0.001 else f"= {found.p_value:.3f}"
        findings.report(
            "manipulation",
            f"Possible manipulation: rows are {found.ratio:.2f} times as dense just above the "
            f"cutoff of {quote(name)} as just below it (p {p_value}). If "
            "they could choose their side, or were lost from one, the effect is biased.",
            name,
        )
    return found


def note_determined(design: Design, columns: list[int], findings: Findings) -> None:
    count, running = len(design.targets), design.assignment.name
    for name in (design.covariates[column].name for column in columns if column < count):
        what = "is the running variable" if name == running else f"follows from {quote(running)}"
        findings.notice(
            "target_at_cutoff",
            f"The target {quote(name)} {what}, so the effect is measured at one value of it, and "
            "is given as the same for all. How it varies with that cannot be told.",
            name,
        )
    if names := [design.covariates[column].name for column in columns if column >= count]:
        findings.notice(
            "controls_left_out",
            f"Left out of the controls, since they follow from {quote(running)}: {listing(names)}.",
            *names,
        )


def unusable_covariates(
    design: Design, running: Running, bandwidth: float, findings: Findings
) -> tuple[list[int], list[int]]:
    """Find the covariates that follow from the running variable, and those that jump at the cutoff.

    The jump in the outcome needs no covariate, so leaving one out can cost only precision.
    """
    columns, levels = design.sample.covariates, design.sample.levels
    determined = determined_columns(design.roles["offset"], running.clusters, columns, levels)
    note_determined(design, determined, findings)
    others = np.setdiff1d(np.arange(len(levels)), determined)
    window = Window.of(running, bandwidth)
    jumps = covariate_jumps(running, window, columns[others], levels[others])
    jumping = [int(others[jump.column]) for jump in jumps]
    if jumps:
        names, size = [design.covariates[c].name for c in jumping], max(abs(j.size) for j in jumps)
        targets = [design.covariates[c].name for c in jumping if c < len(design.targets)]
        advice = (
            "drop it from --target and --exclude it, since effects by it mean nothing"
            if targets
            else f"add --exclude {shell_quote(','.join(names))}"
        )
        (findings.report if size > LARGE_JUMP else findings.notice)(
            "covariate_jump",
            f"At the cutoff there is a jump of up to {size:.2f} standard deviations in "
            f"{listing(names)}. If such a column was fixed before the treatment, the "
            f"two sides are not alike, and the effect may be biased. If it came after, {advice}.",
            *names,
            # Excluding them would hide a bias. With no controls, the interval allows for them.
            remedy=Remedy({"controls": None}, drop={"targets": targets}),
        )
    return determined, jumping


def rounding_bias(window: Window, outcome: Array) -> float:
    """Estimate the bias from a rounded running variable. With age in whole years, the line between
    the sides lies midway between two values, and not at either. A change of slope then passes for a
    jump (Dong 2015)."""
    below, above = (window.rows.distance[side].min() for side in window.rows.sides)
    # Slopes are in the distance, so their sum is the change of slope in the running variable.
    return float(abs((below - above) / 2 * window.lines(outcome)[:, 1].sum()))


def unnamed_jumps(design: Design, window: Window, outcome: Array) -> tuple[list[str], float]:
    """Find the unnamed numbers that jump at the cutoff, and how much of the outcome's jump they
    explain.

    They may be other outcomes, or a sign that the two sides are not alike.
    """
    if not design.bystanders:
        return [], 0.0
    names, running = list(design.bystanders), running_of(design)
    columns = np.array([standardise(values)[0] for values in design.bystanders.values()])
    levels = np.zeros(len(names), int)
    determined = determined_columns(design.roles["offset"], running.clusters, columns, levels)
    others = np.setdiff1d(np.arange(len(names)), determined)
    jumps = covariate_jumps(running, window, columns[others], levels[others])
    jumping = [int(others[jump.column]) for jump in jumps if abs(jump.size) > LARGE_JUMP]
    if not jumping:
        return [], 0.0
    near = np.nan_to_num(columns[jumping][:, window.index])
    terms = np.column_stack([values - window.trend(values) for values in near])
    slopes = least_squares(terms, outcome - window.trend(outcome))
    return [names[c] for c in jumping], float(abs(slopes @ [*map(window.jump, near)]))


def with_doubts(
    design: Design, window: Window, outcome: Array, average: Score, findings: Findings
) -> Score:
    """Widen the average for rounding and for unnamed jumps. `outcome` has all the design's rows."""
    treatment, error = design.treatment.values[window.index], average.estimate().error
    rest, stage = outcome[window.index] - average.value * treatment, abs(window.jump(treatment))
    running, rounding = design.assignment.name, rounding_bias(window, rest) / stage
    if rounding > NOTED * error:
        findings.notice(
            "rounded_running",
            f"{quote(running)} comes in steps, and the slope changes at the cutoff. If it is "
            f"rounded, {number(rounding)} of the effect is not real. The interval allows for that.",
            running,
        )
    names, explained = unnamed_jumps(design, window, rest)
    if (explained := explained / stage) < error or "unnamed_jump" in design.allowed:
        explained = 0.0
    else:
        findings.report(
            "unnamed_jump",
            f"At the cutoff there is also a jump in {listing(names)}. If that was fixed before the "
            f"treatment, the sides are not alike, and {number(explained)} of the effect is not "
            "real, which the interval allows for. If it came after, --exclude it.",
            *names,
            remedy=Remedy(add={"exclude": names}),
        )
    allowance = np.linalg.norm([average.bias_allowance, rounding, explained])
    return replace(average, bias_allowance=float(allowance))
